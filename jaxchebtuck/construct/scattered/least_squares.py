"""Alternating least squares for a series on scattered samples. For NumPy and JAX alike."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._base.arrays import (
    Array,
    matmul,
    mode_product,
    namespace,
    norm,
    pad_rows,
    row_products,
    unfold,
)
from ..._base.loops import add_blocks
from ...tensor import fixed_rank
from ...tensor.formats import Tucker
from ...tensor.subspace import left_singular


class Samples(NamedTuple):
    """Per axis the ``(P, m)`` polynomials, or their slopes, at the samples; and the data."""

    bases: Sequence[Array]
    data: Array


def _columns(series: Tucker, samples: Samples) -> list[Array]:
    return [matmul(b[:, : len(f)], f) for b, f in zip(samples.bases, series.factors, strict=True)]


def _mix(core: Array, columns: Sequence[Array], axis: int) -> Array:
    others = [column for other, column in enumerate(columns) if other != axis]
    return matmul(row_products(others or [1 + 0 * columns[0][:, :1]]), unfold(core, axis).T)


def residual(series: Tucker, samples: Samples) -> Array:
    """Return the data minus the series."""
    columns = _columns(series, samples)
    return samples.data - (_mix(series.core, columns, 0) * columns[0]).sum(1)


def _correction(parts: Sequence[Array], misfit: Array) -> Array:
    """Solve for the change that best removes ``misfit``; a row's design is its parts' product.

    The normal equations are damped. They give a change, so repeating them removes both the
    damping's bias and their own rounding.
    """
    xp, size = namespace(parts, misfit), math.prod(part.shape[1] for part in parts)

    def add(total: Array, block: Sequence[Array]) -> Array:
        design = xp.hstack([row_products(block[:-1]), block[-1][:, None]])
        return total + matmul(design.T, design)

    total, rows, step = xp.zeros((size + 1,) * 2, misfit.dtype), [*parts, misfit], 2**22 // size + 1
    if xp is np:
        for start in range(0, len(misfit), step):
            total = add(total, [part[start : start + step] for part in rows])
    else:
        total = add_blocks(add, total, rows, step)
    diagonal = xp.diagonal(total)[:-1]
    eps = float(np.finfo(misfit.dtype).eps)
    scale = 1 / xp.sqrt(diagonal + eps * diagonal.max() + eps**4)
    gram = total[:-1, :-1] * scale[:, None] * scale[None]
    gram = gram + max(1e-9, 300 * eps) * xp.eye(size, dtype=misfit.dtype)
    linalg = scipy.linalg if xp is np else jax.scipy.linalg
    return scale * linalg.cho_solve(linalg.cho_factor(gram), scale * total[:-1, -1])


def fit_core(series: Tucker, samples: Samples) -> Tucker:
    """Make the core the best one for the factors."""
    change = _correction(_columns(series, samples), residual(series, samples))
    return Tucker(series.core + change.reshape(series.ranks), series.factors)


def _fit_factors(series: Tucker, samples: Samples) -> Tucker:
    xp, core = namespace(series, samples), series.core
    factors, columns = list(series.factors), _columns(series, samples)
    for axis, factor in enumerate(factors):
        if factor.shape[0] == factor.shape[1]:
            continue
        # With the core's slices orthonormal, weak terms are found as quickly as strong ones.
        slices, triangle = xp.linalg.qr(unfold(core, axis).T)
        others = core.shape[:axis] + core.shape[axis + 1 :]
        core = xp.moveaxis(slices.T.reshape(-1, *others), 0, axis)
        factor, basis = matmul(factor, triangle.T), samples.bases[axis][:, : len(factor)]
        mix = _mix(core, columns, axis)
        misfit = samples.data - (matmul(basis, factor) * mix).sum(1)
        factor = factor + _correction([basis, mix], misfit).reshape(factor.shape)
        factors[axis], triangle = xp.linalg.qr(factor)
        core, columns[axis] = mode_product(core, triangle, axis), matmul(basis, factors[axis])
    return Tucker(core, tuple(factors))


def alternate(series: Tucker, samples: Samples, sweeps: int) -> Tucker:
    """Run ``sweeps`` sweeps; on the host, fewer if the misfit stops falling."""

    def sweep(_: Array, series: Tucker) -> Tucker:
        return _fit_factors(fit_core(series, samples), samples)

    if namespace(series, samples) is jnp:
        return jax.lax.fori_loop(0, sweeps, sweep, series)
    misfit = math.inf
    for turn in range(sweeps):
        series, before = sweep(turn, series), misfit
        misfit = norm(residual(series, samples))
        if not misfit < (0.995 if series.core.size < 200 else 0.9) * before:
            break
    return series


def resized(series: Tucker, nodes: Sequence[int], ranks: Sequence[int]) -> Tucker:
    """Pad to more nodes, and cut or pad to these ranks. Factors stay orthonormal."""
    xp, core, factors = namespace(series), series.core, []
    ranks = fixed_rank.clip_ranks(ranks, nodes)
    for axis, (factor, count, rank) in enumerate(zip(series.factors, nodes, ranks, strict=True)):
        factor = pad_rows(factor, count)
        if rank < factor.shape[1]:
            vectors = left_singular(unfold(core, axis))[0][:, :rank]
            factor, core = matmul(factor, vectors), mode_product(core, vectors.T, axis)
        # New columns start smooth: low degrees are the likeliest to be missing.
        fresh = np.random.default_rng(axis).standard_normal((count, rank - factor.shape[1]))
        fresh = (fresh * 0.8 ** np.minimum(np.arange(count), 2 * rank + 20)[:, None]).astype(
            core.dtype
        )
        basis, triangle = xp.linalg.qr(xp.hstack([factor, fresh]))
        core = mode_product(core, triangle[:, : factor.shape[1]], axis)
        factors.append(basis)
    return Tucker(core, tuple(factors))


def dense_start(samples: Samples, nodes: Sequence[int]) -> Tucker:
    """Fit a full tensor of as many of the ``nodes`` as the samples fix well: a linear problem."""
    xp, dtype, shape = namespace(samples), samples.data.dtype, list(nodes)
    while math.prod(shape) > max(min(len(samples.data) / 5, 730), 1):
        shape[int(np.argmax(shape))] -= 1
    empty = Tucker(xp.zeros(shape, dtype), tuple(xp.eye(count, dtype=dtype) for count in shape))
    return fit_core(empty, samples)


def at_sizes(samples: Samples, nodes: Sequence[int], ranks: Sequence[int]) -> Tucker:
    """Start from the dense fit, and raise the nodes in steps, which avoids most local minima."""
    series = dense_start(samples, nodes)
    while True:
        step = [
            min(goal, math.ceil(1.7 * now)) for goal, now in zip(nodes, series.shape, strict=True)
        ]
        last = step == list(nodes)
        series = alternate(resized(series, step, ranks), samples, 40 if last else 10)
        if last:
            return series


def unknowns(nodes: Sequence[int], ranks: Sequence[int]) -> int:
    """Return the degrees of freedom of a series."""
    ranks = fixed_rank.clip_ranks(ranks, nodes)
    return math.prod(ranks) + sum((m - r) * r for m, r in zip(nodes, ranks, strict=True))


def search_sizes(
    samples: Samples,
    error: Callable[[Tucker], float],
    nodes: Sequence[int] | None,
    ranks: Sequence[int] | None,
    goal: float,
) -> Tucker:
    """Raise the nodes that are not given, and the ranks up to any given, while ``error`` falls."""
    ndim, most = len(samples.bases), [basis.shape[1] for basis in samples.bases]
    start = dense_start(samples, nodes or [min(9, count) for count in most])
    caps = ranks or most
    best = current = at_sizes(samples, nodes or start.shape, [1] * ndim)
    failures = 0
    while error(best) > goal and failures < 3:
        more = [min(cap, math.ceil(1.35 * m)) for cap, m in zip(most, current.shape, strict=True)]
        higher = [min(cap, r + 1 + r // 5) for cap, r in zip(caps, current.ranks, strict=True)]
        options = [(more, list(current.ranks)), (list(current.shape), higher), (more, higher)]
        trials = []
        for shape, size in options[2:] if failures else options[:2]:
            size = list(fixed_rank.clip_ranks(size, shape))
            grows = (tuple(shape), tuple(size)) != (current.shape, current.ranks)
            if grows and 2 * unknowns(shape, size) <= len(samples.data) and math.prod(size) <= 1800:
                trials.append(alternate(resized(current, shape, size), samples, 12))
                if size != list(current.ranks) and all(np.less_equal(size, start.shape)):
                    trials.append(alternate(resized(start, shape, size), samples, 12))
        current = min(trials, key=error, default=current)
        failures = 0 if error(current) < 0.8 * error(best) else failures + 1
        best = best if failures else current
    return alternate(best, samples, 40)
