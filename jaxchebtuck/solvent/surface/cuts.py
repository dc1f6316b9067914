"""Where the edges of the grid cross the surface.

Along an edge, the level is the cubic through four nodes, sampled at the ends of ``_PARTS`` equal
parts and straight between. A part whose ends differ in sign holds a cut::

    o-----------o--+--+-x+--o-----------o

So an edge may have several cuts, and pairs of them appear at one point. That keeps the energy
continuous as the surface moves over the nodes.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array
from ..layout import Atoms, SolventLayout
from .derivative import levels_at
from .level import Surface
from .lists import select

_PARTS = 4
#: The level changes by at most a spacing from node to node, so no edge is cut that starts farther
#: than this many spacings from the surface.
_BAND = 1.05
#: The nodes of an edge's cubic, counted from its low end.
_STENCIL = (-1, 0, 1, 2)

Values = TypeVar("Values", jax.Array, np.ndarray)


class Cuts(NamedTuple):
    """Crossings of the surface.

    Attributes:
        axes: The axis along which each edge runs.
        nodes: Its low end.
        signs: 1 where it enters the solvent, -1 where it leaves it, and 0 for padding.
        fractions: How far along it the cut is.
        points: ``(P, 3)`` positions.
    """

    axes: jax.Array
    nodes: jax.Array
    signs: jax.Array
    fractions: jax.Array
    points: jax.Array


def _lagrange_weights(t: Array | float) -> list[Any]:
    """Return the weights of the nodes -1, 0, 1 and 2 in the cubic's value at ``t``."""
    return [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]


def _cubic(values: list[Values], t: Array | float) -> Values:
    terms = [weight * value for weight, value in zip(_lagrange_weights(t), values, strict=True)]
    return terms[0] + terms[1] + terms[2] + terms[3]


def in_band(level: Values, spacing: Array) -> Values:
    """Flag the nodes at which a cut edge may start."""
    return abs(level) <= _BAND * spacing


def in_solvent(level: Values, nodes: Values, stride: int) -> list[Values]:
    """Tell for each end of a part whether it is in the solvent, on the edges from these nodes."""
    values = [level[nodes + step * stride] for step in _STENCIL]
    return [_cubic(values, part / _PARTS) > 0 for part in range(_PARTS + 1)]


def find_cuts(
    layout: SolventLayout, surface: Surface, atoms: Atoms, far: jax.Array
) -> tuple[Cuts, jax.Array, dict[str, jax.Array]]:
    """Return the cuts, the clearance at the nodes ``far``, and the capacities needed."""
    grid = layout.grid
    capacities = layout.sizes.capacities
    level = surface.level.ravel()
    band = select(in_band(level, grid.spacing), capacities.band)
    wet = jnp.stack([jnp.stack(in_solvent(level, band.indices, step)) for step in grid.strides])
    changes = (wet[:, 1:].astype(jnp.int8) - wet[:, :-1]) * band.real[None, None]
    found = select(changes != 0, capacities.cuts)
    axes, parts, members = jnp.unravel_index(found.indices, changes.shape)
    nodes = band.indices[members]
    signs = jnp.where(found.real, changes.ravel()[found.indices], 0).astype(level.dtype)

    strides = jnp.asarray(grid.strides, jnp.int32)[axes]
    stencils = jnp.stack([nodes + step * strides for step in _STENCIL])
    values, clearance = levels_at(layout, surface, stencils.ravel(), far, atoms)
    values = values.reshape(stencils.shape)
    start = parts.astype(level.dtype) / _PARTS
    before = _cubic(list(values), start)
    drop = before - _cubic(list(values), start + 1 / _PARTS)
    within = jnp.clip(before / jnp.where(drop == 0, 1, drop), 0, 1)
    fractions = start + jnp.where(found.real, within, 0) / _PARTS
    along = axes[:, None] == jnp.arange(3)[None]
    points = jnp.stack(grid.points(nodes), 1) + grid.spacing * fractions[:, None] * along
    needs = {"band": band.total, "cuts": found.total}
    return Cuts(axes, nodes, signs, fractions, points), clearance, needs
