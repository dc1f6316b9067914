"""The solvent-excluded surface as a level set on the grid, and its derivative.

The level at a point is the probe's radius, less the distance to the nearest place where the probe's
centre can be. It is positive in the solvent, and near the surface it is the signed distance to it.
That nearest place is on an exposed face, straight out from an atom, or else on an arc::

    level = max(|y - x| - r over the atoms whose face y is under,  probe - distance to any arc)

Where the probe's centre is free, the level goes on as the clearance, min(|y - x| - r). Each atom
and each short piece of an arc is painted into a window around it, so no node needs a list.

The search has no derivative, and needs none: the level at a node is a smooth function of the at
most three atoms that the probe touches there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates

from ..layout import Atoms, SolventLayout
from .arcs import Arcs, Contacts, find_contacts, place_arcs
from .caps import Caps, find_caps, rounding_margin
from .lists import Vector, components, dot, minus, root, select
from .painting import Brush, owners, paint

#: The level is exact down to this many spacings inside the surface, and constant below.
DEPTH = 2.05
#: The longest piece of an arc, in Å.
PIECE = 1.5


class Surface(NamedTuple):
    """What the search finds.

    Attributes:
        level: On the grid, in three dimensions.
        clearance: The signed distance from the atoms' spheres, up to the layout's ``reach``.
        contacts: The atoms of each arc.
        depths: How far each atom's centre is inside the surface; exact only while that is little.
        needs: The length that each list had to have.
    """

    level: jax.Array
    clearance: jax.Array
    contacts: Contacts
    depths: jax.Array
    needs: dict[str, jax.Array]


def _take(tree: Any, index: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _clearance(atom: Atoms, point: Vector) -> jax.Array:
    gap = minus(point, components(atom.positions))
    return root(dot(gap, gap)) - atom.radii


def _atom_brush(
    atoms: Atoms, flags: jax.Array, side: int, values: Callable[[jax.Array, Vector], jax.Array]
) -> Brush:
    chosen = select(flags, len(flags))
    centres = components(atoms.positions[chosen.indices])
    return Brush(centres, chosen.indices, chosen.count, side, values)


def _spheres(layout: SolventLayout, atoms: Atoms) -> Brush:
    """Return the brush of minus the clearance."""

    def values(atom: jax.Array, point: Vector) -> jax.Array:
        return -_clearance(_take(atoms, atom), point)

    return _atom_brush(atoms, atoms.radii > 0, layout.sizes.windows.atom, values)


def _faces(
    layout: SolventLayout, atoms: Atoms, caps: Caps, contacts: Contacts, arcs: jax.Array
) -> Brush:
    """Return the brush of the level under the exposed faces, given how many arcs there are."""
    count = len(atoms.radii)
    probe = layout.constants.probe
    real = jnp.arange(len(contacts.first)) < arcs
    exposed = ~jnp.any(caps.cosines < 1, 1)
    for touched in (contacts.first, contacts.second):
        exposed = exposed.at[jnp.where(real, touched, count)].set(True, mode="drop")

    def values(atom: jax.Array, point: Vector) -> jax.Array:
        gap = minus(point, components(atoms.positions[atom]))
        distance = root(dot(gap, gap))
        axes = tuple(part[atom][:, None, None, None] for part in caps.axes)
        cosines = caps.cosines[atom][:, None, None, None]
        under_cap = dot(axes, tuple(part[None] for part in gap)) > cosines * distance[None]
        level = probe - jnp.abs(distance - atoms.radii[atom] - probe)
        return jnp.where(under_cap.any(0), -jnp.inf, level)

    return _atom_brush(atoms, exposed & ~caps.hidden, layout.sizes.windows.face, values)


def _pieces(layout: SolventLayout, arcs: Arcs, count: jax.Array) -> Brush:
    """Return the brush of the level around the first ``count`` arcs."""
    real = jnp.arange(len(arcs.radius)) < count
    lengths = 2 * arcs.half_angle * arcs.radius
    parts = jnp.where(real, jnp.floor(lengths / PIECE).astype(jnp.int32) + 1, 0)
    ends = jnp.cumsum(parts)
    numbers = jnp.arange(layout.sizes.capacities.pieces, dtype=jnp.int32)
    labels = jnp.minimum(jnp.searchsorted(ends, numbers, side="right"), len(ends) - 1)
    own = _take(arcs, labels)
    remaining = (ends[labels] - numbers).astype(lengths.dtype)
    share = (remaining - 0.5) / jnp.maximum(parts[labels], 1)
    centres = own.point(own.half_angle * (1 - 2 * share))

    def values(arc: jax.Array, point: Vector) -> jax.Array:
        return layout.constants.probe - _take(arcs, arc).distance(point)

    return Brush(centres, labels.astype(jnp.int32), ends[-1], layout.sizes.windows.piece, values)


# Under a plain vmap, each step of a painting loop would copy the whole grid.
@jax.custom_batching.sequential_vmap
def _search(layout: SolventLayout, atoms: Atoms) -> Surface:
    grid, constants = layout.grid, layout.constants
    caps, cap_needs = find_caps(layout, atoms)
    contacts, arc_needs = find_contacts(layout, caps)
    arcs = place_arcs(atoms, constants.probe, contacts)
    pieces = _pieces(layout, arcs, arc_needs["arcs"])

    clearance = -paint(layout, jnp.full(grid.shape, -constants.reach), _spheres(layout, atoms))
    level = jnp.full(grid.shape, -DEPTH * grid.spacing)
    level = paint(layout, level, _faces(layout, atoms, caps, contacts, arc_needs["arcs"]))
    level = paint(layout, level, pieces)
    level = jnp.where(clearance >= constants.probe, clearance, level)
    needs = cap_needs | arc_needs | {"pieces": pieces.count}
    # The level has a kink at each atom's centre, where interpolation would fall short.
    cells = components(grid.in_cells(atoms.positions))
    depths = jnp.maximum(caps.depths, -map_coordinates(level, cells, order=1, mode="nearest"))
    return Surface(level, clearance, contacts, depths, needs)


def find_surface(layout: SolventLayout, atoms: Atoms) -> Surface:
    """Search for the surface. The result is a constant: ``levels_at`` gives it a derivative."""
    return _search(*jax.lax.stop_gradient((layout, atoms)))


@jax.custom_batching.sequential_vmap
def _owners(layout: SolventLayout, atoms: Atoms, surface: Surface) -> tuple[jax.Array, jax.Array]:
    """Return for each node the nearest atom, and the arc that sets the level; -1 for none."""
    slack = _slack(layout)
    arcs = place_arcs(atoms, layout.constants.probe, surface.contacts)
    pieces = _pieces(layout, arcs, surface.needs["arcs"])
    nearest = owners(layout, -surface.clearance, _spheres(layout, atoms), slack)
    return nearest.ravel(), owners(layout, surface.level, pieces, slack).ravel()


def _slack(layout: SolventLayout) -> jax.Array:
    """Return by how much rounding can part two evaluations of one distance."""
    core = jnp.asarray(layout.grid.core)
    return rounding_margin(core.dtype) * (1 + core.max() / 4)


@jax.custom_jvp
def _no_further(atoms: Atoms) -> Atoms:
    return atoms


@_no_further.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "The solvation energy has no second derivative by positions or radii, since the surface "
        "crosses the grid in kinks; take first derivatives by those, and any order by the charges."
    )


@jax.custom_jvp
def levels_at(
    layout: SolventLayout, surface: Surface, nodes: jax.Array, atoms: Atoms
) -> tuple[jax.Array, jax.Array]:
    """Return the level at these nodes and the clearance at all, differentiable once by atoms."""
    return surface.level.ravel()[nodes], surface.clearance.ravel()


@levels_at.defjvp
def _levels_at_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    layout, surface, nodes, atoms = primals
    atoms = _no_further(atoms)
    grid, probe = layout.grid, layout.constants.probe
    level, clearance = levels_at(layout, surface, nodes, atoms)
    nearest, arc = _owners(layout, jax.lax.stop_gradient(atoms), surface)
    on_face = (jnp.abs(level - clearance[nodes]) <= _slack(layout)) & (nearest[nodes] >= 0)
    points = components(grid.points(nodes))
    everywhere = jnp.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij")

    def smooth(atoms: Atoms) -> tuple[jax.Array, jax.Array]:
        arcs = _take(place_arcs(atoms, probe, surface.contacts), arc[nodes])
        by_arc = jnp.where(arc[nodes] >= 0, -arcs.distance(points), 0)
        by_face = _clearance(_take(atoms, nearest[nodes]), points)
        outer = _clearance(_take(atoms, nearest), tuple(part.ravel() for part in everywhere))
        return jnp.where(on_face, by_face, by_arc), jnp.where(nearest >= 0, outer, 0)

    return (level, clearance), jax.jvp(smooth, (atoms,), (tangents[-1],))[1]
