"""Eager calls on a new count of points, without a new compilation.

``jit`` compiles once for each shape, and so does every eager operation, even a slice. A user who
evaluates at 90 points and then at 91 would wait each time. So the points are padded to one of a
few counts, and on a CPU the padding and the final slice are done in NumPy.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, is_traced, round_up, under_trace
from .._base.tuning import tuning

# Up to the last of these counts, a call costs next to nothing.
_SMALL_COUNTS = (16, 256, 512)
# Beyond this many points, padding would cost a repeated call more than it could save.
_MOST_PADDED = 2**15


def call_padded(run: Callable[[Array], jax.Array], points: Array, data: object) -> jax.Array:
    """Return ``run(points)``, where ``run`` treats each of the points ``(..., d)`` on its own.

    ``data`` is what else ``run`` reads. Traced or sharded work is not padded.
    """
    shape = points.shape[:-1]
    count = math.prod(shape)
    if not 1 < count <= _MOST_PADDED or under_trace(points, data) or _is_sharded(points, data):
        return run(points)
    on_host = tuning().on_host
    values = run(_padded(points, _padded_count(count), on_host))
    if not on_host or is_traced(values):
        return values[:count].reshape(shape + values.shape[1:])
    kept = np.asarray(values)[:count].reshape(shape + values.shape[1:])
    return jax.device_put(kept, values.sharding if values.committed else None)


def _is_sharded(*trees: object) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return any(len(array.sharding.device_set) > 1 for array in arrays)


def _padded_count(count: int) -> int:
    """Round up: coarsely for few points, and else by a quarter at most."""
    if count <= _SMALL_COUNTS[-1]:
        return next(size for size in _SMALL_COUNTS if count <= size)
    return round_up(count, 2 ** (count.bit_length() - 3))


def _padded(points: Array, count: int, on_host: bool) -> Array:
    """Return ``(count, d)`` points, the last being repeated."""
    if isinstance(points, jax.Array) and (not on_host or points.committed):
        return _repeat_last(points, count)
    rows = np.asarray(points).reshape(-1, points.shape[-1])
    return rows.take(np.arange(count), 0, mode="clip")


@partial(jax.jit, static_argnums=1)
def _repeat_last(points: jax.Array, count: int) -> jax.Array:
    rows = points.reshape(-1, points.shape[-1])
    return jnp.pad(rows, ((0, count - len(rows)), (0, 0)), mode="edge")
