"""Values and derivatives of a series at a few points of [-1, 1]^d, and Newton's descent from them.

The searches use these. They run in NumPy for a host series, and in JAX otherwise.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .._base.arrays import Array, SameArray, einsum, matmul, namespace, norm
from .._jax.loops import map_blocks
from ..chebyshev.series import derivative, values_at
from ..tensor.contractions import all_axes
from ..tensor.formats import Tucker

# The numbers in the largest array of a block of points.
_BLOCK_NUMBERS = 2**22
_NEWTON_STEPS = 12
# The shares of a Newton step that are tried. With the last, the value never rises.
_STEP_LENGTHS = np.array([1, 1 / 4, 1 / 16, 1 / 64, 1 / 256, 0])
# A point that moves by less than this has arrived.
_ARRIVED = 1e-12


def in_blocks(fn: Callable[[Any], Any], points: Array, width: int) -> Any:
    """Apply ``fn`` to blocks of points, each of which needs ``width`` numbers."""
    size = max(_BLOCK_NUMBERS // width, 1)
    return map_blocks(fn, points, size, on_host=isinstance(points, np.ndarray))


def rows_at(series: Tucker, points: Array) -> list[Array]:
    """Return the ``(P, r)`` values of each axis's functions."""
    return [values_at(factor, points[:, axis]) for axis, factor in enumerate(series.factors)]


def values(series: Tucker, points: Array) -> Array:
    """Return the ``(P, *shape)`` values."""
    return all_axes(series.core, rows_at(series, points))


@lru_cache(maxsize=64)
def _orders(ndim: int, most: int) -> list[tuple[int, ...]]:
    """Return the orders per variable of all derivatives up to a total order, in lexical order."""
    if not ndim:
        return [()]
    return [(*head, k) for head in _orders(ndim - 1, most) for k in range(most + 1 - sum(head))]


def _derivatives(series: Tucker, points: Array, most: int) -> Array:
    """Return the derivatives that ``_orders`` lists, as ``(P, derivatives, *shape)``.

    The axes are contracted in turn, each with its functions and with their derivatives. Mixed
    derivatives of too high an order are dropped at once, or their count would be exponential.
    """
    stacked = []
    for factor in series.factors:
        columns = [factor]
        for _ in range(most):
            columns.append(derivative(columns[-1]))
        stacked.append(namespace(factor).hstack(columns))

    def block(points: Array) -> Array:
        count = len(points)
        mixed = series.core
        for axis, rank in enumerate(series.ranks):
            rows = values_at(stacked[axis], points[:, axis])
            if axis:
                earlier = mixed.reshape(*mixed.shape[:2], rank, -1)
                mixed = matmul(rows.reshape(count, 1, -1, rank), earlier)
            else:
                mixed = matmul(rows.reshape(-1, rank), mixed.reshape(rank, -1))
            wanted = [
                sum(head) + k <= most for head in _orders(axis, most) for k in range(most + 1)
            ]
            mixed = mixed.reshape(count, len(wanted), *series.core.shape[axis + 1 :])
            mixed = mixed if all(wanted) else mixed[:, np.flatnonzero(wanted)]
        return mixed

    return in_blocks(block, points, (most + 1) * series.core.size // series.ranks[0])


@lru_cache(maxsize=64)
def _gradient_and_hessian_places(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where ``_derivatives`` of up to the second order puts these."""
    place = {order: index for index, order in enumerate(_orders(ndim, 2))}
    once = np.eye(ndim, dtype=int)
    gradient = [place[tuple(row)] for row in once]
    hessian = [[place[tuple(row + column)] for column in once] for row in once]
    return np.array(gradient, np.int32), np.array(hessian, np.int32)


def linearised(series: Tucker, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(P, C)`` values and the ``(P, C, d)`` Jacobians of a host series."""
    jet = np.asarray(_derivatives(series, points, 1))
    # In lexical order, the derivative by the last variable comes first.
    return jet[:, 0], jet[:, :0:-1].swapaxes(1, 2)


def free_slopes(series: Tucker, points: Array) -> tuple[Array, Array]:
    """Return ``(P, d)`` gradients and ``(P, d, d)`` Hessians, zero where a face holds back."""
    xp = namespace(series, points)
    found = _derivatives(series, points, 2)
    gradient, hessian = (found[:, each] for each in _gradient_and_hessian_places(points.shape[1]))
    free = ~((xp.abs(points) >= 1) & (points * gradient < 0))
    return xp.where(free, gradient, 0), xp.where(free[:, None] & free[..., None], hessian, 0)


def _newton_step(series: Tucker, points: SameArray) -> SameArray:
    """Take one step downhill, at the best of several lengths.

    The Hessian's eigenvalues are made positive, so a saddle repels. A share of the gradient's
    length is added to them, which bounds the step and vanishes at the minimum.
    """
    xp = namespace(points)
    eps = np.finfo(points.dtype).eps
    gradient, hessian = free_slopes(series, points)
    curvatures, modes = xp.linalg.eigh(xp.nan_to_num(hessian))
    curvatures = abs(curvatures) + norm(gradient, 1)[:, None] / 4 + eps**2
    step = einsum("pij,pj->pi", modes, einsum("pij,pi->pj", modes, gradient) / curvatures)
    lengths = _STEP_LENGTHS.astype(points.dtype)[:, None]
    trials = xp.clip(points[None] - lengths[:, None] * step[None], -1, 1)
    heights = values(series, trials.reshape(-1, points.shape[1])).reshape(len(lengths), -1)
    # Near the minimum, values no longer tell steps apart, and the full one is right.
    heights = xp.where(lengths == 1, heights - 4 * eps * xp.abs(heights).max(), heights)
    return trials[heights.argmin(0), np.arange(len(points))]


def descend(series: Tucker, points: Array) -> Array:
    """Move each point towards a local minimum of a scalar series, within the cube."""
    if not isinstance(points, np.ndarray):
        return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, p: _newton_step(series, p), points)
    points = points.copy()
    moving = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        before = points[moving]
        points[moving] = _newton_step(series, before)
        moving = moving[np.abs(points[moving] - before).max(1) > _ARRIVED]
        if not len(moving):
            break
    return points
