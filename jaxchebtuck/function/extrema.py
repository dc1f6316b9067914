"""The global minimum of a series: a grid search, then Newton's method from many starts."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, einsum, magnitude, matmul, mode_products, norm, unfold
from ..chebyshev.nodes import chebyshev_nodes, to_values
from ..chebyshev.series import derivative, values_at
from ..tensor.formats import Tucker
from .evaluation import all_but

_GRID_POINTS, _STARTS, _NEWTON_STEPS = 2**26, 256, 12


def _columns(series: Tucker, points: Array) -> list[Array]:
    return [values_at(factor, points[:, axis]) for axis, factor in enumerate(series.factors)]


def _values(series: Tucker, points: Array) -> Array:
    columns = _columns(series, points)
    return jnp.sum(all_but(series.core, columns, [0]) * columns[0], 1)


def _slopes(series: Tucker, points: Array) -> tuple[Array, Array]:
    """Return the ``(P, d)`` gradients and the ``(P, d, d)`` Hessians."""
    jets = []
    for axis, factor in enumerate(series.factors):
        three = jnp.hstack([factor, derivative(factor), derivative(derivative(factor))])
        jets.append(values_at(three, points[:, axis]).reshape(len(points), 3, -1))
    mixed = jax.vmap(lambda *rows: mode_products(series.core, rows).ravel())(*jets)
    strides = 3 ** np.arange(len(jets))[::-1]
    return mixed[:, strides], mixed[:, strides[:, None] + strides[None]]


def _free(points: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Zero the coordinates that a face holds back."""
    free = ~((jnp.abs(points) >= 1) & (points * gradient < 0))
    return jnp.where(free, gradient, 0), jnp.where(free[:, None] & free[..., None], hessian, 0)


def _newton(series: Tucker, points: Array) -> Array:
    """Take one damped step, with curvatures made positive, at the best of several lengths."""
    gradient, hessian = _free(points, *_slopes(series, points))
    curvatures, modes = jnp.linalg.eigh(jnp.nan_to_num(hessian))
    eps = jnp.finfo(points.dtype).eps
    curvatures = jnp.abs(curvatures) + norm(gradient, 1)[:, None] / 4 + eps**2
    step = einsum("pij,pj->pi", modes, einsum("pij,pi->pj", modes, gradient) / curvatures)
    lengths = np.append(4.0 ** -np.arange(5), 0).astype(points.dtype)
    trials = jnp.clip(points[None] - lengths[:, None, None] * step[None], -1, 1)
    values = _values(series, trials.reshape(-1, points.shape[1])).reshape(len(lengths), -1)
    # Near the minimum, values no longer tell steps apart, and the full one is right.
    best = jnp.argmin(values.at[0].add(-4 * eps * jnp.abs(values).max()), 0)
    return trials[best, jnp.arange(len(points))]


def _along_axes(series: Tucker, fine: Sequence[Array], points: Array, axes: Sequence[int]) -> Array:
    """Move each point to the lowest fine node on its lines along these axes, if that is lower."""
    for axis in axes:
        columns = _columns(series, points)
        mix = jnp.broadcast_to(all_but(series.core, columns, [axis]), columns[axis].shape)
        line = matmul(mix, fine[axis].T)
        lower = line.min(1) < jnp.sum(mix * columns[axis], 1)
        nodes = jnp.asarray(chebyshev_nodes(len(fine[axis])), points.dtype)
        points = points.at[:, axis].set(jnp.where(lower, nodes[line.argmin(1)], points[:, axis]))
    return points


def _telling_rows(series: Tucker, fine: Array, axis: int, count: int) -> Array:
    """Pick ``count`` fine nodes: half evenly, half by how fast the function changes along it."""
    if count >= len(fine):
        return jnp.arange(len(fine))
    triangle = jnp.linalg.qr(unfold(series.core, axis).T, mode="r")
    speed = norm(matmul(jnp.diff(fine, axis=0), triangle.T), 1)
    path = jnp.pad(jnp.cumsum(speed / magnitude(speed.sum()) + 1 / len(speed)), (1, 0))
    marks = jnp.linspace(0, 1, count, dtype=path.dtype) * path[-1]
    return jnp.minimum(jnp.searchsorted(path, marks), len(fine) - 1)


def _starts(series: Tucker, fine: Sequence[Array]) -> Array:
    """Return the lowest local minima of a grid, mapped with its last axis reduced."""
    ndim = len(fine)
    share = (_GRID_POINTS / math.prod(map(len, fine))) ** (1 / ndim)
    counts = [max(min(len(f), 5), int(share * len(f))) for f in fine]
    rows = [_telling_rows(series, fine[axis], axis, counts[axis]) for axis in range(ndim)]
    first, *others = (values[kept] for values, kept in zip(fine, rows, strict=True))

    def slab(row: Array) -> Array:
        return mode_products(jnp.tensordot(row, series.core, 1, precision="highest"), others).min(
            -1
        )

    heights = jax.lax.map(slab, first) if others else matmul(first, series.core)
    lowest = jnp.ones(heights.shape, bool)
    for axis in range(heights.ndim):
        rises = jnp.diff(heights, axis=axis, prepend=jnp.inf, append=jnp.inf)
        before, after = (
            jax.lax.slice_in_dim(rises, i, i + heights.shape[axis], 1, axis) for i in (0, 1)
        )
        lowest &= (before < 0) & (after >= 0)
    flat = jax.lax.top_k(jnp.where(lowest, -heights, -jnp.inf).ravel(), min(_STARTS, heights.size))[
        1
    ]
    points = jnp.zeros((len(flat), ndim), heights.dtype)
    for axis, index in enumerate(jnp.unravel_index(flat, heights.shape)):
        nodes = jnp.asarray(chebyshev_nodes(len(fine[axis])), points.dtype)
        points = points.at[:, axis].set(nodes[rows[axis][index]])
    return _along_axes(series, fine, points, range(heights.ndim, ndim))


@jax.jit
def minimum(series: Tucker) -> tuple[Array, Array]:
    """Return the least value and its place in [-1, 1]^d, both with their derivatives."""
    fixed = jax.lax.stop_gradient(series)
    bases, maps = zip(*map(jnp.linalg.qr, fixed.factors), strict=True)
    core = mode_products(fixed.core, maps)
    fixed = Tucker(core / magnitude(core), bases)
    fine = [to_values(basis, 4 * len(basis) - 3) for basis in bases]

    def descend(_: Array, points: Array) -> Array:
        return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, p: _newton(fixed, p), points)

    def explore(turn: Array, points: Array) -> Array:
        moved = _along_axes(fixed, fine, points, range(len(fine)))
        return descend(turn, jnp.where(turn == 1, moved, points))

    points = jax.lax.fori_loop(0, 3, explore, _starts(fixed, fine))
    point = points[jnp.argmin(_values(fixed, points))][None]
    # A Newton step of length zero carries the place's derivative, by the implicit function theorem.
    gradient, hessian = _free(point, *_slopes(series, point))
    scale = magnitude(hessian)
    inverse = jnp.linalg.pinv(
        jnp.nan_to_num(jax.lax.stop_gradient(hessian[0] / scale)), hermitian=True
    )
    point = point - matmul((gradient - jax.lax.stop_gradient(gradient)) / scale, inverse)
    return _values(series, point)[0], point[0]
