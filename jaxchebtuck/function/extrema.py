"""The global minimum of a series: a grid search, then Newton's method from many starts.

The same steps run in NumPy for an eager call, as each new size would cost seconds of compilation.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import (
    Array,
    einsum,
    magnitude,
    matmul,
    mode_products,
    namespace,
    norm,
    to_device,
    to_host,
    under_trace,
    unfold,
)
from .._jax.sharding import with_auto_sharding
from ..chebyshev.nodes import chebyshev_nodes, to_values
from ..chebyshev.series import values_at
from ..tensor.formats import Tucker
from .evaluation import all_but, mixed_derivatives

_GRID_POINTS, _STARTS, _NEWTON_STEPS = 2**26, 256, 12


def _columns(series: Tucker, points: Array) -> list[Array]:
    return [values_at(factor, points[:, axis]) for axis, factor in enumerate(series.factors)]


def _values(series: Tucker, points: Array) -> Array:
    columns = _columns(series, points)
    left = list(range(max(len(columns) // 2, 1)))
    values = all_but(series.core, columns, left)
    for axis in reversed(left):
        values = einsum("p...k,pk->p...", values, columns[axis])
    return values


def _free_slopes(series: Tucker, points: Array) -> tuple[Array, Array]:
    """Return ``(P, d)`` gradients and ``(P, d, d)`` Hessians, zero where a face holds back."""
    xp, mixed = namespace(series, points), mixed_derivatives(series, points, 2)
    strides = 3 ** np.arange(points.shape[1])[::-1]
    gradient, hessian = mixed[:, strides], mixed[:, strides[:, None] + strides[None]]
    free = ~((xp.abs(points) >= 1) & (points * gradient < 0))
    return xp.where(free, gradient, 0), xp.where(free[:, None] & free[..., None], hessian, 0)


def _newton(series: Tucker, points: Array) -> Array:
    """Take one damped step, with curvatures made positive, at the best of several lengths."""
    xp, (gradient, hessian) = namespace(points), _free_slopes(series, points)
    curvatures, modes = xp.linalg.eigh(xp.nan_to_num(hessian))
    eps = np.finfo(points.dtype).eps
    curvatures = xp.abs(curvatures) + norm(gradient, 1)[:, None] / 4 + eps**2
    step = einsum("pij,pj->pi", modes, einsum("pij,pi->pj", modes, gradient) / curvatures)
    lengths = np.append(4.0 ** -np.arange(5), 0).astype(points.dtype)[:, None]
    trials = xp.clip(points[None] - lengths[:, None] * step[None], -1, 1)
    values = _values(series, trials.reshape(-1, points.shape[1])).reshape(len(lengths), -1)
    # Near the minimum, values no longer tell steps apart, and the full one is right.
    best = xp.argmin(xp.where(lengths == 1, values - 4 * eps * xp.abs(values).max(), values), 0)
    return trials[best, xp.arange(len(points))]


def _descend(series: Tucker, points: Array) -> Array:
    if namespace(points) is jnp:
        return jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, p: _newton(series, p), points)
    # The host can drop starts that have met, and stop those that have arrived.
    points = np.array(points[np.unique(np.round(points, 9), axis=0, return_index=True)[1]])
    moving = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        before = points[moving]
        points[moving] = _newton(series, before)
        moving = moving[np.abs(points[moving] - before).max(1) > 1e-12]
        if not len(moving):
            break
    return points


def _along_axes(series: Tucker, fine: Sequence[Array], points: Array, axes: Sequence[int]) -> Array:
    """Move each point to the lowest fine node on its lines along these axes, if that is lower."""
    xp = namespace(points)
    for axis in axes:
        columns = _columns(series, points)
        mix = xp.broadcast_to(all_but(series.core, columns, [axis]), columns[axis].shape)
        line = matmul(mix, fine[axis].T)
        lower = line.min(1) < xp.sum(mix * columns[axis], 1)
        nodes = xp.asarray(chebyshev_nodes(len(fine[axis])), points.dtype)
        moved = lower[:, None] & (np.arange(len(fine)) == axis)[None]
        points = xp.where(moved, nodes[line.argmin(1)][:, None], points)
    return points


def _telling_rows(series: Tucker, fine: Array, axis: int, count: int) -> Array:
    """Pick ``count`` fine nodes: half evenly, half by how fast the function changes along it."""
    xp = namespace(fine)
    if count >= len(fine):
        return xp.arange(len(fine))
    triangle = xp.linalg.qr(unfold(series.core, axis).T, mode="r")
    speed = norm(matmul(xp.diff(fine, axis=0), triangle.T), 1)
    path = xp.pad(xp.cumsum(speed / magnitude(speed.sum()) + 1 / len(speed)), (1, 0))
    marks = xp.linspace(0, 1, count, dtype=path.dtype) * path[-1]
    return xp.minimum(xp.searchsorted(path, marks), len(fine) - 1)


def _each(fn: Callable[[Array], Array], rows: Array) -> Array:
    return jax.lax.map(fn, rows) if namespace(rows) is jnp else np.stack([*map(fn, rows)])


def _lowest_minima(heights: Array) -> Array:
    """Return the flat indices of the lowest local minima. A trace fills up with other points."""
    xp, lowest = namespace(heights), np.ones(heights.shape, bool)
    for axis in range(heights.ndim):
        rises = xp.diff(heights, axis=axis, prepend=np.inf, append=np.inf)
        before, after = (rises[(np.s_[:],) * axis + (part,)] for part in (np.s_[:-1], np.s_[1:]))
        lowest = lowest & (before < 0) & (after >= 0)
    if xp is jnp:
        depths = jnp.where(lowest, -heights, -jnp.inf).ravel()
        return jax.lax.top_k(depths, min(_STARTS, heights.size))[1]
    return np.flatnonzero(lowest)[np.argsort(heights[lowest], kind="stable")[:_STARTS]]


def _starts(series: Tucker, fine: Sequence[Array]) -> Array:
    """Return the lowest local minima of a grid, mapped with its last axis reduced."""
    xp, ndim, core = namespace(series), len(fine), series.core
    share = (_GRID_POINTS / math.prod(map(len, fine))) ** (1 / ndim)
    counts = [max(min(len(f), 5), int(share * len(f))) for f in fine]
    rows = [_telling_rows(series, fine[axis], axis, counts[axis]) for axis in range(ndim)]
    first, *others = (values[kept] for values, kept in zip(fine, rows, strict=True))

    def slab(row: Array) -> Array:
        rest = matmul(row, core.reshape(len(core), -1)).reshape(core.shape[1:])
        return mode_products(rest, others).min(-1)

    heights = _each(slab, first) if others else matmul(first, core)
    found = xp.unravel_index(_lowest_minima(heights), heights.shape)
    columns = [
        xp.asarray(chebyshev_nodes(len(fine[axis])), core.dtype)[rows[axis][index]]
        for axis, index in enumerate(found)
    ]
    points = xp.pad(xp.stack(columns, 1), ((0, 0), (0, ndim - len(columns))))
    return _along_axes(series, fine, points, range(len(columns), ndim))


def _search(series: Tucker) -> Array:
    """Return the ``(1, d)`` place of the least value."""
    xp = namespace(series)
    bases, maps = zip(*map(xp.linalg.qr, series.factors), strict=True)
    core = mode_products(series.core, maps)
    series = Tucker(core / magnitude(core), bases)
    fine = [to_values(basis, 4 * len(basis) - 3) for basis in bases]

    def explore(turn: Array | int, points: Array) -> Array:
        moved = _along_axes(series, fine, points, range(len(fine)))
        return _descend(series, xp.where(turn == 1, moved, points))

    points = _starts(series, fine)
    if xp is jnp:
        points = jax.lax.fori_loop(0, 3, explore, points)
    else:
        points = explore(2, explore(1, explore(0, points)))
    return points[xp.argmin(_values(series, points))][None]


@jax.jit
def _traced_minimum(series: Tucker) -> tuple[Array, Array]:
    point = _search(jax.lax.stop_gradient(series))
    # A Newton step of length zero carries the place's derivative, by the implicit function theorem.
    gradient, hessian = _free_slopes(series, point)
    scale = magnitude(hessian)
    inverse = jnp.linalg.pinv(
        jnp.nan_to_num(jax.lax.stop_gradient(hessian[0] / scale)), hermitian=True
    )
    point = point - matmul((gradient - jax.lax.stop_gradient(gradient)) / scale, inverse)
    return _values(series, point)[0], point[0]


def minimum(series: Tucker) -> tuple[jax.Array, jax.Array]:
    """Return the least value and its place in [-1, 1]^d, both with their derivatives."""
    if under_trace(series):
        return with_auto_sharding(_traced_minimum, series)
    host, dtype = to_host(series), series.core.dtype
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(host)):
        return to_device((np.full((), np.nan), np.full(len(series.factors), np.nan)), dtype)
    point = _search(host)
    return to_device((_values(host, point)[0], point[0]), dtype)
