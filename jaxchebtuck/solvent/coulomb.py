"""The Coulomb sum of a molecule at points: direct for few atoms, and by a ``Plan`` for many."""

from typing import Any

import jax
import jax.numpy as jnp

from .._base.arrays import matmul
from .._base.tuning import Tuning
from .._jax.loops import map_blocks
from .layout import SolventLayout

#: From this many atoms, a plan repays its compilation. It also keeps the cost linear in the atoms.
DIRECT_LIMIT = 6000
#: The relative error of a plan's potentials: far below the grid's, and within reach of float32.
PLAN_TOL = 1e-5
#: Pairs in one step on a CPU.
_CACHED = 2**18


@jax.custom_jvp
def _squared_distances(points: jax.Array, positions: jax.Array) -> jax.Array:
    x, y, z = (points[:, axis, None] - positions[None, :, axis] for axis in range(3))
    return x * x + y * y + z * z


@_squared_distances.defjvp
def _squared_distances_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # Multiplied out, 2 (y - x) . (dy - dx) is two matrix products, whose transposes are quick.
    def term(own: jax.Array, change: jax.Array, other: jax.Array) -> tuple[jax.Array, jax.Array]:
        moving = jnp.hstack([jnp.sum(own * change, 1, keepdims=True), -change])
        return 2 * moving, jnp.hstack([jnp.ones_like(other[:, :1]), other])

    points, positions = primals
    by_points, from_positions = term(points, tangents[0], positions)
    by_positions, from_points = term(positions, tangents[1], points)
    change = matmul(by_points, from_positions.T) + matmul(from_points, by_positions.T)
    return _squared_distances(points, positions), change


def direct_sum(
    positions: jax.Array, charges: jax.Array, points: jax.Array, tuning: Tuning
) -> jax.Array:
    """Return the potential in vacuum at ``(P, 3)`` points. A charge on a point is left out."""

    def block(points: jax.Array) -> jax.Array:
        square = _squared_distances(points, positions)
        return matmul(jax.lax.rsqrt(jnp.where(square == 0, jnp.inf, square)), charges)

    return map_blocks(block, points, tuning.rows(len(charges), max(8, _CACHED // len(charges))))


def coulomb_sum(
    layout: SolventLayout,
    positions: jax.Array,
    charges: jax.Array,
    present: jax.Array,
    points: jax.Array,
) -> jax.Array:
    """Return the potential in vacuum at ``(P, 3)`` points in the core of the grid."""
    if layout.coulomb is None:
        return direct_sum(positions, charges, points, layout.sizes.tuning)
    return layout.coulomb.potential(positions, charges, mask=present)(points)
