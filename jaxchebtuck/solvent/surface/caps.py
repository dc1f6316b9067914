"""The caps that atoms cut from each other's accessible spheres.

The centre of the probe stays outside the accessible sphere of each atom, whose radius is the atom's
plus the probe's. Where two such spheres meet, one hides a cap of the other: the directions n from
its centre with n . axis > cosine. The rest of a sphere is its exposed face.

Neighbours are found in bins as wide as two spheres, so the cost is linear in the atoms.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.loops import map_blocks
from ..layout import Atoms, SolventLayout
from .lists import Vector, components, dot, minus, root

#: A cap is dropped if it lies inside one of this many largest. Any that stay only cost time.
_LARGEST = 48
#: The cosine of a cap that hides nothing.
NO_CAP = 2.0
#: Candidates for neighbours in one step on a CPU.
_CACHED = 2**17


class Caps(NamedTuple):
    """The caps of each atom.

    Attributes:
        others: ``(N, K)`` atoms that cut them.
        axes: ``(N, K, 3)`` unit vectors.
        cosines: ``(N, K)`` of their half angles, and ``NO_CAP`` in spare places.
        hidden: ``(N,)`` whether the atom has no volume, or lies inside another.
        depths: ``(N,)`` how deep its centre is in any one atom, its own included.
    """

    others: jax.Array
    axes: jax.Array
    cosines: jax.Array
    hidden: jax.Array
    depths: jax.Array


def rounding_margin(dtype: np.dtype) -> float:
    """Return by how much one cap must overlap another to hide it. Twins then both stay."""
    return 16 * float(jnp.finfo(dtype).eps)


def _cap(gap: Vector, own: jax.Array, other: jax.Array) -> tuple[Vector, jax.Array]:
    """Return the axis and cosine of the cap on a sphere, given the gap to another, and radii."""
    square = dot(gap, gap)
    distance = root(square)
    cosine = (square + (own - other) * (own + other)) / (2 * distance * own)
    return tuple(part / distance for part in gap), cosine


def _bins(layout: SolventLayout, atoms: Atoms) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the atoms in each bin, padded with -1; the bin of each atom; and the largest count."""
    shape = layout.sizes.bins
    total = math.prod(shape)
    counts = np.array([shape], np.int32)
    fractions = atoms.positions / (2 * layout.grid.core[None]) + 0.5
    places = jnp.clip((fractions * counts).astype(jnp.int32), 0, counts - 1)
    numbers = (places[:, 0] * shape[1] + places[:, 1]) * shape[2] + places[:, 2]
    numbers = jnp.where(atoms.radii > 0, numbers, total)
    order = jnp.argsort(numbers).astype(jnp.int32)
    filled = jnp.zeros(total, jnp.int32).at[numbers].add(1, mode="drop")
    slots = jnp.arange(layout.sizes.capacities.bin, dtype=jnp.int32)[None]
    members = order.at[(jnp.cumsum(filled) - filled)[:, None] + slots].get(mode="clip")
    return jnp.where(slots < filled[:, None], members, -1), places, filled.max()


def _bins_around(shape: tuple[int, ...], places: jax.Array) -> jax.Array:
    """Return the numbers of at most 27 bins that hold all neighbours of atoms in these places."""
    spans = np.minimum(shape, 3)
    first = jnp.clip(places - 1, 0, (shape - spans)[None].astype(np.int32))
    offsets = np.ravel_multi_index(tuple(np.indices(tuple(spans)).reshape(3, -1)), shape)
    corner = (first[:, 0] * shape[1] + first[:, 1]) * shape[2] + first[:, 2]
    return corner[:, None] + np.array([offsets], np.int32)


def _nested(axes: Vector, cosines: jax.Array) -> jax.Array:
    """Flag the ``(B, K)`` caps, largest first, that lie inside a larger one.

    One does if the angle between the axes is below the difference of the half angles.
    """
    sines = root(1 - cosines**2)
    small = [part[:, None, :] for part in (*axes, cosines, sines)]
    large = [part[:, :_LARGEST, None] for part in (*axes, cosines, sines)]
    excess = dot(tuple(small), tuple(large)) - small[3] * large[3] - small[4] * large[4]
    return jnp.any((large[3] < small[3]) & (excess > rounding_margin(cosines.dtype)), 1)


def find_caps(layout: SolventLayout, atoms: Atoms) -> tuple[Caps, dict[str, jax.Array]]:
    """Return the caps, and the capacities that they need."""
    sizes = layout.sizes
    probe = layout.constants.probe
    members, places, fullest = _bins(layout, atoms)
    centres = components(atoms.positions)

    def block(rows: tuple[Atoms, jax.Array]) -> tuple[Caps, jax.Array, jax.Array]:
        own, place = rows
        centre = components(own.positions[:, None])
        sphere = jnp.where(own.radii > 0, own.radii + probe, 1)[:, None]

        def gaps(others: jax.Array) -> Vector:
            return minus(tuple(part[others] for part in centres), centre)

        def caps_by(others: jax.Array) -> tuple[Vector, jax.Array]:
            gap = gaps(others)
            other = atoms.radii[others] + probe
            axis, cosine = _cap(gap, sphere, other)
            twin = (dot(gap, gap) == 0) & (other == sphere)
            meets = (others >= 0) & (own.radii[:, None] > 0) & (cosine < 1) & ~twin
            return axis, jnp.where(meets, cosine, NO_CAP)

        candidates = members[_bins_around(sizes.bins, place)].reshape(len(place), -1)
        gap = gaps(candidates)
        depths = jnp.where(candidates >= 0, atoms.radii[candidates] - root(dot(gap, gap)), -jnp.inf)
        cosines = caps_by(candidates)[1]
        meeting = jnp.sum(cosines < 1, 1)
        hidden = (own.radii <= 0) | (cosines.min(1) <= -1)

        neighbours = _first(candidates, cosines, sizes.capacities.neighbours)
        axes, cosines = caps_by(neighbours)
        cosines = jnp.where(_nested(axes, cosines) | hidden[:, None], NO_CAP, cosines)
        others = _first(jnp.where(cosines < 1, neighbours, -1), cosines, sizes.capacities.caps)
        kept = jnp.sum(cosines < 1, 1)
        axes, cosines = caps_by(others)
        return Caps(others, jnp.stack(axes, 2), cosines, hidden, depths.max(1)), meeting, kept

    width = math.prod(np.minimum(sizes.bins, 3)) * sizes.capacities.bin
    width = max(width, sizes.capacities.neighbours * _LARGEST // 4)
    rows = sizes.tuning.rows(4 * width, _CACHED // width)
    caps, meeting, kept = map_blocks(block, (atoms, places), rows)
    return caps, {"bin": fullest, "neighbours": meeting.max(), "caps": kept.max()}


def _first(others: jax.Array, cosines: jax.Array, count: int) -> jax.Array:
    """Return the atoms of the ``count`` largest caps in each row."""
    # Only float32 has a fast top_k. Rounding reorders caps, but never puts one behind NO_CAP.
    order = jax.lax.top_k(-cosines.astype(jnp.float32), min(count, others.shape[1]))[1]
    return jnp.take_along_axis(others, order, 1)
