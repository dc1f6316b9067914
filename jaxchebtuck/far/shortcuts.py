"""A CPU's quick steps for ``transfer.py``, which never write out a point's window.

A window holds order^3 numbers. To store it and to load it again takes several times as long as
the arithmetic on it. So here it is consumed where it is made. These steps give the same sums as
the plain ones, which remain the source of all derivatives.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import add_at, round_up
from .._jax.fusion import one_kernel, unfused
from .._jax.polynomials import horner
from .._jax.sweep import Pieces
from .window import Splines

#: The bytes of the vectors in XLA's loops. A loop that does not fill them takes single numbers.
_VECTOR_BYTES = 32
#: The orders of the derivatives by x and y that go with each of ``_upright_lines``.
_ORDERS_ACROSS = ((0, 0), (1, 0), (0, 1))


class Place(Protocol):
    """Where a block of points starts, and the ``(P, 3)`` corners of their windows."""

    @property
    def start(self) -> jax.Array: ...

    @property
    def corners(self) -> jax.Array: ...


def _total(terms: Iterable[jax.Array]) -> jax.Array:
    return reduce(lax.add, terms)


def _block(array: jax.Array, place: Place) -> jax.Array:
    size = len(place.corners)
    return lax.dynamic_slice_in_dim(array, place.start, size, allow_negative_indices=False)


def _weights(splines: Splines, derivatives: int, places: jax.Array) -> jax.Array:
    """Return the splines at places as ``(3, 1 + derivatives, order, P)``."""
    coefficients = np.stack(splines.polynomials(derivatives), 1).astype(places.dtype)

    def evaluate(by_axis: jax.Array) -> jax.Array:
        return jnp.asarray(horner(coefficients[:, None, :, :, None], by_axis[:, None, None]))

    return unfused(evaluate, unfused(jnp.transpose, places))


def suit(splines: Splines, steps: int) -> bool:
    """Tell whether these steps can serve a sweep.

    ``one_kernel`` needs a real loop, and corners that matter: a window that fills the mesh can lie
    in one place only. A single block is also too little work to repay the longer compilation.
    """
    return steps > 1 and max(splines.shape) > splines.order


def spread_step(splines: Splines, place: Place, arrays: Pieces, sums: Pieces) -> Pieces:
    """Add the windows of a block to the mesh, one point after another, in one kernel."""

    def factors(place: Place, arrays: Pieces) -> tuple[jax.Array, list[jax.Array]]:
        sources = {name: _block(array, place) for name, array in arrays.items()}
        weights = _weights(splines, int("dipoles" in sources), sources.pop("places"))
        return weights, _upright_lines(weights[2], **sources)

    weights, lines = unfused(factors, place, arrays)
    return {"mesh": one_kernel(_add_windows, sums["mesh"], place.corners, weights, lines)}


def _upright_lines(
    w: jax.Array, charges: jax.Array, dipoles: jax.Array | None = None
) -> list[jax.Array]:
    """Return the factors along z, with the channels in them, as ``(order * C, P)``.

    A window is u (x) v (x) the first. For dipoles, add u' (x) v (x) the second and u (x) v' (x) the
    third.
    """

    def line(weights: jax.Array, strengths: jax.Array) -> jax.Array:
        return (weights[:, None] * strengths.T[None]).reshape(-1, len(strengths))

    if dipoles is None:
        return [line(w[0], charges)]
    x, y, z = jnp.unstack(dipoles, axis=2)
    return [line(w[0], charges) + line(w[1], z), line(w[0], x), line(w[0], y)]


def _add_windows(
    mesh: jax.Array, corners: jax.Array, weights: jax.Array, lines: list[jax.Array]
) -> jax.Array:
    def add_one(mesh: jax.Array, point: jax.Array) -> tuple[jax.Array, None]:
        def own(array: jax.Array, axis: int) -> jax.Array:
            return lax.dynamic_index_in_dim(array, point, axis, False, allow_negative_indices=False)

        u, v, _ = own(weights, 3)
        window = _total(
            u[x, :, None, None] * v[y, None, :, None] * own(line, 1)[None, None]
            for (x, y), line in zip(_ORDERS_ACROSS, lines, strict=False)
        )
        return add_at(mesh, window, tuple(own(corners, 0))), None

    return lax.scan(add_one, mesh, jnp.arange(len(corners), dtype=np.int32))[0]


def gather_step(
    splines: Splines, jet: np.ndarray, place: Place, arrays: Pieces, sums: Pieces
) -> Pieces:
    """Contract the windows of a block with their weights, for these rows of orders of derivatives.

    One loop sums each window's order^2 upright lines, and reads each line straight from the table.
    XLA does so only if each number that it looks up has one use. So each *kind* of weights across,
    such as u' (x) v, looks the lines up for itself.
    """
    order = splines.order
    kinds, kind_of_row = np.unique(jet[:, :2], axis=0, return_inverse=True)
    weights = _weights(splines, int(jet.max()), _block(arrays["places"], place))
    lines = _summed_lines(splines, kinds, arrays["table"], place.corners, weights)
    lines = lines.reshape(*lines.shape[:2], order, -1)
    rows = [
        _total(lines[:, kind, z] * weights[2, upward, z, :, None] for z in range(order))
        for kind, upward in zip(kind_of_row.ravel(), jet[:, 2], strict=True)
    ]
    corner = (place.start, jnp.int32(0), jnp.int32(0))
    return {"jets": add_at(sums["jets"], jnp.stack(rows, 1), corner)}


def _summed_lines(
    splines: Splines, kinds: np.ndarray, table: jax.Array, corners: jax.Array, weights: jax.Array
) -> jax.Array:
    """Return ``(P, kinds, order * C)``: the windows, contracted along x and y.

    A line is read with spare numbers that fill a vector. They are those before it in the flat
    table; or at the table's start, where there are too few, those after it.
    """
    _, depth, full_height = table.shape
    height = splines.order * full_height // splines.shape[2]
    steps = np.arange(splines.order)
    offsets = (steps[:, None] * depth + steps) * full_height
    spare = round_up(height, _VECTOR_BYTES // table.dtype.itemsize) - height
    if offsets.max() + height + 2 * spare > table.size:
        spare = 0
    firsts = (corners[:, 0] * depth + corners[:, 1]) * full_height + corners[:, 2]
    is_led = firsts >= spare

    def by_kind(weights: jax.Array, starts: jax.Array) -> tuple[jax.Array, ...]:
        u = jnp.stack([weights[0, derivative].T for derivative in kinds[:, 0]], 1)
        v = jnp.stack([weights[1, derivative].T for derivative in kinds[:, 1]], 1)
        return jnp.broadcast_to(starts[:, None, None], (len(starts), len(kinds), 1)), u, v

    factors = unfused(by_kind, weights, jnp.where(is_led, firsts - spare, firsts))
    lines = unfused(partial(_weighted_lines, offsets, height + spare), table, *factors)
    return jnp.where(is_led[:, None, None], lines[..., spare:], lines[..., :height])


def _weighted_lines(
    offsets: np.ndarray,
    length: int,
    table: jax.Array,
    starts: jax.Array,
    u: jax.Array,
    v: jax.Array,
) -> jax.Array:
    """Return the sum of u[i] v[j] times the flat table's line at ``starts + offsets[i, j]``."""
    flat = table.ravel()
    numbers = lax.GatherDimensionNumbers((2,), (), (0,))
    shape = (*starts.shape[:2], length)

    def widened(weights: jax.Array) -> list[jax.Array]:
        return [lax.broadcast_in_dim(each, shape, (0, 1)) for each in jnp.unstack(weights, axis=2)]

    def line(offset: int) -> jax.Array:
        where = lax.add(starts, np.int32(offset))
        return lax.gather(flat, where, numbers, (length,), mode="promise_in_bounds")

    along_y = widened(v)
    planes = [_total(map(lax.mul, along_y, map(line, row))) for row in offsets]
    return _total(map(lax.mul, widened(u), planes))
