"""The solvent-excluded surface as a level set on the grid.

The level at a point is the probe's radius, less the distance to the nearest place where the probe's
centre can be. It is positive in the solvent, and near the surface it is the signed distance to it.
That nearest place is on an exposed face, straight out from an atom, or else on an arc::

    level = max(|y - x| - r over the atoms whose face y is under,  probe - distance to any arc)

Where the probe's centre is free, the level goes on as the clearance, min(|y - x| - r). Each atom
and each short piece of an arc is painted into a window around it, so no node needs a list.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates

from ..layout import Atoms, SolventLayout
from .arcs import Arcs, find_arcs
from .caps import Caps, find_caps, rounding_margin
from .lists import Vector, components, dot, minus, root, select
from .painting import Brush, Strokes, owners, paint

#: The level is exact down to this many spacings inside the surface, and constant below.
DEPTH = 2.05
#: The longest piece of an arc, in Å.
PIECE = 1.5


class Surface(NamedTuple):
    """What the search finds.

    Attributes:
        level: On the grid, in three dimensions.
        clearance: The signed distance from the atoms' spheres, up to the layout's ``reach``.
        arcs: On which the probe rolls.
        pieces: Where those were painted.
        depths: How far each atom's centre is inside the surface; exact only while that is little.
        needs: The length that each list had to have.
    """

    level: jax.Array
    clearance: jax.Array
    arcs: Arcs
    pieces: Strokes
    depths: jax.Array
    needs: dict[str, jax.Array]


def _atom_brush(
    atoms: Atoms, flags: jax.Array, side: int, values: Callable[[jax.Array, Vector], jax.Array]
) -> Brush:
    chosen = select(flags, len(flags))
    strokes = Strokes(atoms.positions[chosen.indices], chosen.indices, chosen.total)
    return Brush(strokes, side, values)


def _sphere_brush(layout: SolventLayout, atoms: Atoms) -> Brush:
    """Return the brush of minus the clearance."""

    def values(atom: jax.Array, point: Vector) -> jax.Array:
        gap = minus(point, components(atoms.positions[atom]))
        return atoms.radii[atom] - root(dot(gap, gap))

    return _atom_brush(atoms, atoms.radii > 0, layout.sizes.windows.atom, values)


def _face_brush(layout: SolventLayout, atoms: Atoms, caps: Caps, rolled_on: jax.Array) -> Brush:
    """Return the brush of the level under the exposed faces, given the atoms that have arcs."""
    probe = layout.constants.probe
    exposed = (~jnp.any(caps.cosines < 1, 1)).at[rolled_on].set(True, mode="drop")

    def values(atom: jax.Array, point: Vector) -> jax.Array:
        gap = minus(point, components(atoms.positions[atom]))
        distance = root(dot(gap, gap))
        axes = components(caps.axes[atom][:, None, None, None])
        cosines = caps.cosines[atom][:, None, None, None]
        under_cap = dot(axes, tuple(part[None] for part in gap)) > cosines * distance[None]
        level = probe - jnp.abs(distance - atoms.radii[atom] - probe)
        return jnp.where(under_cap.any(0), -jnp.inf, level)

    return _atom_brush(atoms, exposed & ~caps.hidden, layout.sizes.windows.face, values)


def _pieces(layout: SolventLayout, arcs: Arcs, real: jax.Array) -> Strokes:
    """Cut the real arcs into equal pieces, each of which fits a window."""
    lengths = 2 * arcs.half_angle * arcs.radius
    parts = jnp.where(real, jnp.floor(lengths / PIECE).astype(jnp.int32) + 1, 0)
    ends = jnp.cumsum(parts)
    numbers = jnp.arange(layout.sizes.capacities.pieces, dtype=jnp.int32)
    labels = jnp.minimum(jnp.searchsorted(ends, numbers, side="right"), len(ends) - 1)
    own = arcs.take(labels)
    remaining = (ends[labels] - numbers).astype(lengths.dtype)
    share = (remaining - 0.5) / jnp.maximum(parts[labels], 1)
    return Strokes(own.point(own.half_angle * (1 - 2 * share)), labels.astype(jnp.int32), ends[-1])


def _arc_brush(layout: SolventLayout, arcs: Arcs, pieces: Strokes) -> Brush:
    """Return the brush of the level around the arcs."""

    def values(arc: jax.Array, point: Vector) -> jax.Array:
        return -arcs.take(arc).distance(point) + layout.constants.probe

    return Brush(pieces, layout.sizes.windows.piece, values)


# Under a plain vmap, each step of a painting loop would copy the whole grid.
@jax.custom_batching.sequential_vmap
def _search(layout: SolventLayout, atoms: Atoms) -> Surface:
    grid = layout.grid
    constants = layout.constants
    caps, cap_needs = find_caps(layout, atoms)
    arcs, arc_needs = find_arcs(layout, atoms, caps)
    real = jnp.arange(len(arcs.radius)) < arc_needs["arcs"]
    pieces = _pieces(layout, arcs, real)
    rolled_on = jnp.where(real[:, None], arcs.atoms[:, :2], len(atoms.radii))

    far = jnp.full(grid.shape, -constants.reach)
    clearance = -paint(layout, far, _sphere_brush(layout, atoms))
    level = jnp.full(grid.shape, -DEPTH * grid.spacing)
    level = paint(layout, level, _face_brush(layout, atoms, caps, rolled_on))
    level = paint(layout, level, _arc_brush(layout, arcs, pieces))
    level = jnp.where(clearance >= constants.probe, clearance, level)

    # The level has a kink at each atom's centre, where interpolation would fall short.
    cells = components(jnp.asarray(grid.in_cells(atoms.positions)))
    depths = jnp.maximum(caps.depths, -map_coordinates(level, cells, order=1, mode="nearest"))
    needs = cap_needs | arc_needs | {"pieces": pieces.total}
    return Surface(level, clearance, arcs, pieces, depths, needs)


def find_surface(layout: SolventLayout, atoms: Atoms) -> Surface:
    """Search for the surface. The result is a constant: ``levels_at`` gives it a derivative."""
    return _search(*jax.lax.stop_gradient((layout, atoms)))


def rounding_slack(layout: SolventLayout) -> jax.Array:
    """Return by how much rounding can part two evaluations of one distance."""
    core = jnp.asarray(layout.grid.core)
    return rounding_margin(core.dtype) * (1 + core.max() / 4)


@jax.custom_batching.sequential_vmap
def find_owners(
    layout: SolventLayout, atoms: Atoms, surface: Surface
) -> tuple[jax.Array, jax.Array]:
    """Return for each node the nearest atom, and the arc that sets the level; -1 for none."""
    slack = rounding_slack(layout)
    nearest = owners(layout, -surface.clearance, _sphere_brush(layout, atoms), slack)
    arc = owners(layout, surface.level, _arc_brush(layout, surface.arcs, surface.pieces), slack)
    return nearest.ravel(), arc.ravel()
