"""The box that a lattice spans, and wrapping points into it without losing digits.

A box has three edges, the rows of a matrix. The periodic ones are a reduced basis. The open ones
stand at right angles on all others. *Fractional* coordinates are multiples of the edges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, SameArray, namespace
from .._base.coordinates import Coordinates
from .vectors import Flags, cross, dot, inverse, length, times

#: Added to the direction cosines of a wire, so that no symmetric direction is a tie among them.
_PREFERENCE = np.array([0.0, 0.013, 0.029])
#: By the bytes of a float: the binary digits kept in the coarse part of an edge, and the count of
#: periods up to which their products are exact.
_COARSE_BITS = {4: 10, 8: 20}
_MOST_PERIODS = {4: 2**12, 8: 2**31}


def box_edges(rows: Array, count: int | Array, lengths: Array) -> Array:
    """Complete ``count`` periodic rows, which come first, by open edges of these ``lengths``."""
    if isinstance(count, int) and count == 3:
        return rows
    xp = namespace(rows, count, lengths)
    axes = np.eye(3, dtype=rows.dtype)
    first = xp.where(count >= 1, rows[0], axes[0] * lengths[0])
    cosines = abs(first) / length(first) + _PREFERENCE.astype(rows.dtype)
    least_parallel = xp.asarray(axes)[xp.argmin(cosines)]
    across = cross(cross(first, least_parallel), first)
    second = xp.where(count >= 2, rows[1], across * (lengths[1] / length(across)))
    normal = cross(first, second)
    third = xp.where(count >= 3, rows[2], normal * (lengths[2] / length(normal)))
    return xp.stack([first, second, third])


def lean(edges: Array) -> Array:
    """Return how far the first two edges reach along the third, in multiples of it."""
    return dot(edges[:2], edges[None, 2]) / dot(edges[2], edges[2])


def images(fractional: SameArray, edges: Array, periodic: Flags | Array) -> SameArray:
    """Return the periods that wrap ``(N, 3)`` fractional coordinates into the columns of a box.

    Those stand at right angles on their ends, so the third period goes by the true height.
    """
    xp = namespace(fractional, edges, periodic)
    flags = xp.asarray(periodic).astype(fractional.dtype)
    across = xp.round(fractional[:, :2]) * flags[None, :2]
    height = fractional[:, 2] + dot(fractional[:, :2] - across, lean(edges)[None])
    return xp.column_stack([across, xp.round(height) * flags[2]])


def wrapped_on_host(
    points: np.ndarray, edges: np.ndarray, periodic: Flags, near: Array
) -> np.ndarray:
    """Return the images of float64 points in the cell around ``near``."""
    with np.errstate(invalid="ignore"):
        fractional = (points.reshape(-1, 3) - near) @ inverse(edges)
        return points - (images(fractional, edges, periodic) @ edges).reshape(points.shape)


def power_of_two(values: Array) -> Array:
    """Round positive numbers down to a power of two, by which it is exact to divide."""
    if isinstance(values, np.ndarray | np.generic):
        return np.ldexp(np.ones_like(values), np.frexp(values)[1] - 1)
    digits = jnp.finfo(values.dtype).nmant
    whole = np.dtype(f"uint{8 * values.dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), whole)
    return jax.lax.bitcast_convert_type(bits >> digits << digits, values.dtype)


class Shifts(NamedTuple):
    """Lattice vectors as an exact coarse part and a small fine one, and which are too long."""

    coarse: Array
    fine: Array
    too_far: Array


def lattice_shifts(periods: Array, edges: Coordinates) -> Shifts:
    """Return ``(N, 3)`` whole periods times the edges, with no rounding error that grows with them.

    As in Cody and Waite's reduction of an angle, the edges are cut into a coarse part of few
    digits, whose multiples are exact, and the rest. Derivatives pass through the rest.
    """
    xp = namespace(periods, edges)
    size = periods.dtype.itemsize
    fixed = edges.rounded if xp is np else jax.lax.stop_gradient(jnp.asarray(edges.rounded))
    grain = power_of_two(xp.abs(fixed).max(1, keepdims=True)) * 2.0 ** -_COARSE_BITS[size]
    grain = xp.where(xp.any(periods != 0, 0)[:, None], grain, 0).max()
    grain = xp.where(grain > 0, grain, 1)
    coarse = xp.round(fixed / grain) * grain
    fine = edges.minus(Coordinates(coarse))
    too_far = xp.any(xp.abs(periods) > float(_MOST_PERIODS[size]), 1)
    return Shifts(times(periods, coarse), times(periods, fine), too_far)


def combined(combination: Array, cell: Coordinates) -> Coordinates:
    """Return whole combinations of a cell's rows, with no digits lost where they cancel."""
    coarse, fine, _ = lattice_shifts(combination, cell)
    rounded = coarse + fine
    return Coordinates(rounded, None if cell.rest is None else (coarse - rounded) + fine)


class Wrapped(NamedTuple):
    """Offsets from an anchor, wrapped into a box; and which were too many periods away for that."""

    offsets: jax.Array
    too_far: jax.Array


def wrap_around(
    points: Coordinates, anchor: jax.Array, edges: Coordinates, periodic: Flags | Array
) -> Wrapped:
    """Wrap ``(N, 3)`` points into the box around a ``(1, 3)`` anchor, which is not differentiated.

    Wrapped around one of its own atoms, a molecule in a large cell keeps its digits.
    """
    fixed, fixed_edges = jax.lax.stop_gradient((jnp.asarray(points.rounded), edges.rounded))
    # Knuth's two-sum gives what the subtraction of the anchor rounds away.
    rough = fixed - anchor
    taken = fixed - rough
    lost = (fixed - (rough + taken)) + (taken - anchor)
    periods = images(times(rough, inverse(fixed_edges)), fixed_edges, periodic)
    shifts = lattice_shifts(periods, edges)
    small = lost - shifts.fine if points.rest is None else lost + points.rest - shifts.fine
    offsets = ((points.rounded - anchor) - shifts.coarse) + small
    return Wrapped(jnp.asarray(offsets), jnp.asarray(shifts.too_far))
