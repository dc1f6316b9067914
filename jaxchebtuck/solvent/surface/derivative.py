"""How the level at a node changes with the atoms.

The search has no derivative, and needs none. The probe that is nearest to a node y has its centre c
on the accessible spheres of one, two or three atoms, whose unit normals there are n. Since c is
nearest, the direction from y to c is a sum of those normals, with Lagrange multipliers m. Then

    d level = -sum over those atoms m (n . dx + dr).
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..layout import Atoms, SolventLayout
from .arcs import Arcs
from .level import Surface, find_owners, rounding_slack
from .lists import components, dot, root


def _inner(left: jax.Array, right: jax.Array) -> jax.Array:
    return dot(components(left), components(right))


def _unit(vectors: jax.Array) -> jax.Array:
    return vectors / root(_inner(vectors, vectors))[..., None]


def _on_arcs(atoms: Atoms, arcs: Arcs, points: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the ``(P, 3)`` atoms that the nearest probe on each arc touches, with n and m."""
    gap = points - arcs.centre
    angle = jnp.arctan2(_inner(gap, arcs.side), _inner(gap, arcs.middle))
    at_end = (jnp.abs(angle) > arcs.half_angle)[:, None]
    probe = arcs.point(jnp.clip(angle, -arcs.half_angle, arcs.half_angle))
    touched = jnp.where(angle[:, None] < 0, arcs.atoms[:, :3], arcs.atoms[:, [0, 1, 3]])
    normals = _unit(probe[:, None] - atoms.positions[touched])
    # Within an arc, its tangent stands in for the third normal, and gets no multiplier.
    spare = (jnp.arange(3) == 2)[None] & ~at_end
    basis = jnp.where(spare[..., None], jnp.cross(arcs.axis, probe - arcs.centre)[:, None], normals)
    duals = jnp.cross(jnp.roll(basis, -1, 1), jnp.roll(basis, -2, 1))
    volume = _inner(basis[:, :1], duals[:, :1])
    flat = jnp.abs(volume) < jnp.finfo(volume.dtype).eps
    multipliers = _inner(duals, _unit(probe - points)[:, None]) / volume
    return touched, normals, jnp.where(spare | flat, 0, multipliers)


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
    layout: SolventLayout, surface: Surface, near: jax.Array, far: jax.Array, atoms: Atoms
) -> tuple[jax.Array, jax.Array]:
    """Return the level at the flat nodes ``near``, and the clearance at those ``far``.

    Both can be differentiated once by the atoms.
    """
    return surface.level.ravel()[near], surface.clearance.ravel()[far]


@levels_at.defjvp
def _levels_at_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    layout, surface, near, far, atoms = primals
    level, clearance = levels_at(layout, surface, near, far, _no_further(atoms))
    atoms = jax.lax.stop_gradient(atoms)
    nearest, arc = find_owners(layout, atoms, surface)
    moves = jnp.hstack([tangents[-1].positions, tangents[-1].radii[:, None]])

    def change(touched: jax.Array, normals: jax.Array, multipliers: jax.Array) -> jax.Array:
        weights = jnp.concatenate([normals, jnp.ones_like(normals[..., :1])], -1)
        return -jnp.sum(multipliers[..., None] * weights * moves[touched], (1, 2))

    nodes = jnp.concatenate([near, far])
    points = jnp.stack(layout.grid.points(nodes), 1)
    atom = nearest[nodes][:, None]
    by_sphere = change(atom, _unit(points[:, None] - atoms.positions[atom]), atom >= 0)
    touched, normals, multipliers = _on_arcs(
        atoms, surface.arcs.take(arc[near]), points[: len(near)]
    )
    by_arc = change(touched, normals, jnp.where(arc[near][:, None] >= 0, multipliers, 0))
    on_face = jnp.abs(level - surface.clearance.ravel()[near]) <= rounding_slack(layout)
    by_face, by_clearance = jnp.split(by_sphere, [len(near)])
    return (level, clearance), (jnp.where(on_face, by_face, by_arc), by_clearance)
