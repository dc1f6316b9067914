"""Alternating least squares for a series on scattered samples. For NumPy and JAX alike.

A core here always has one value axis, of the K components; a scalar has K = 1.
"""

import math
from collections.abc import Sequence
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
from ..._base.tuning import tuning
from ..._jax.loops import add_blocks
from ..._jax.sharding import vary_like
from ...tensor.fixed_rank import clip_ranks
from ...tensor.formats import Tucker
from ...tensor.subspace import left_singular

# The entries of a design matrix that a CPU forms at a time.
_BLOCK = 2**22
# The most coefficients of the full tensor from which a fit starts: 9 nodes in three dimensions.
_LARGEST_START = 730


class Samples(NamedTuple):
    """Per axis the ``(P, m)`` polynomials, or their slopes, at the samples; and ``(P, K)`` data."""

    bases: Sequence[Array]
    data: Array


class Normal(NamedTuple):
    """Damped normal equations, scaled by ``scale`` to a unit diagonal, as a Cholesky factor."""

    triangle: Array
    scale: Array
    damping: float

    def solve(self, right: Array) -> Array:
        """Solve the scaled equations for each column."""
        if namespace(self.triangle, right) is np:
            return scipy.linalg.cho_solve((self.triangle, True), right, check_finite=False)
        return jax.scipy.linalg.cho_solve((self.triangle, True), right)


def factor_values(series: Tucker, bases: Sequence[Array]) -> list[Array]:
    """Return per axis the ``(P, r)`` values of the factor's columns."""
    return [matmul(b[:, : len(f)], f) for b, f in zip(bases, series.factors, strict=True)]


def partners(core: Array, columns: Sequence[Array], axis: int) -> Array:
    """Return the ``(P, r, K)`` numbers by which the series multiplies one axis's columns."""
    others = [column for other, column in enumerate(columns) if other != axis]
    slices = namespace(core).moveaxis(core, axis, -2)
    rows = row_products(others or [1 + 0 * columns[0][:, :1]])
    return matmul(rows, slices.reshape(rows.shape[1], -1)).reshape(len(rows), *slices.shape[-2:])


def _combined(column: Array, mix: Array) -> Array:
    return (column[:, :, None] * mix).sum(1)


def residual(series: Tucker, samples: Samples) -> Array:
    """Return the ``(P, K)`` data minus the series."""
    columns = factor_values(series, samples.bases)
    return samples.data - _combined(columns[0], partners(series.core, columns, 0))


def factor_design(basis: Array, mix: Array) -> list[Array]:
    """Return the parts of the design for one factor, with a row per sample and component."""
    rows = namespace(basis, mix).repeat(basis, mix.shape[2], 0)
    return [rows, mix.swapaxes(1, 2).reshape(len(rows), -1)]


def normal_equations(parts: Sequence[Array], misfit: Array) -> tuple[Normal, Array]:
    """Return the equations and their scaled right sides. A row's design is its parts' product."""
    xp, size = namespace(parts, misfit), math.prod(part.shape[1] for part in parts)

    def add(total: Array, block: Sequence[Array]) -> Array:
        design = xp.hstack([row_products(block[:-1]), block[-1]])
        return total + matmul(design.T, design)

    width, rows = size + misfit.shape[1], [*parts, misfit]
    total, step = xp.zeros((width, width), misfit.dtype), _BLOCK // width + 1
    if xp is np:
        for start in range(0, len(misfit), step):
            total = add(total, [part[start : start + step] for part in rows])
    else:
        total = add_blocks(add, total, rows, tuning().rows(width, step))
    diagonal, eps = xp.diagonal(total)[:size], float(np.finfo(misfit.dtype).eps)
    scale = (1 / xp.sqrt(diagonal + eps * diagonal.max() + eps**4))[:, None]
    damping = max(1e-9, 300 * eps)
    gram = total[:size, :size] * scale * scale.T + damping * xp.eye(size, dtype=misfit.dtype)
    return Normal(xp.linalg.cholesky(gram), scale, damping), scale * total[:size, size:]


def _correction(parts: Sequence[Array], misfit: Array) -> Array:
    """Solve for the change that best removes ``misfit``.

    As it is a change, repeating this removes both the damping's bias and the equations' rounding.
    """
    normal, right = normal_equations(parts, misfit)
    return normal.scale * normal.solve(right)


def fit_core(series: Tucker, samples: Samples) -> Tucker:
    """Make the core the best one for the factors."""
    change = _correction(factor_values(series, samples.bases), residual(series, samples))
    return Tucker(series.core + change.reshape(series.core.shape), series.factors)


def orthonormal_slices(core: Array, axis: int) -> tuple[Array, Array]:
    """Return a core with orthonormal slices along an axis, and the matrix that restores it."""
    xp = namespace(core)
    slices, triangle = xp.linalg.qr(unfold(core, axis).T)
    others = core.shape[:axis] + core.shape[axis + 1 :]
    return xp.moveaxis(slices.T.reshape(-1, *others), 0, axis), triangle.T


def _fit_factors(series: Tucker, samples: Samples) -> Tucker:
    xp, core = namespace(series, samples), series.core
    factors, columns = list(series.factors), factor_values(series, samples.bases)
    for axis, factor in enumerate(factors):
        if factor.shape[0] == factor.shape[1]:
            continue
        # With the core's slices orthonormal, weak terms are found as quickly as strong ones.
        core, weights = orthonormal_slices(core, axis)
        factor, basis = matmul(factor, weights), samples.bases[axis][:, : len(factor)]
        mix = partners(core, columns, axis)
        misfit = samples.data - _combined(matmul(basis, factor), mix)
        change = _correction(factor_design(basis, mix), misfit.reshape(-1, 1))
        factors[axis], triangle = xp.linalg.qr(factor + change.reshape(factor.shape))
        core, columns[axis] = mode_product(core, triangle, axis), matmul(basis, factors[axis])
    return Tucker(core, tuple(factors))


def alternate(series: Tucker, samples: Samples, sweeps: int) -> Tucker:
    """Run ``sweeps`` sweeps; on the host, fewer if the misfit stops falling."""

    def sweep(series: Tucker) -> Tucker:
        return _fit_factors(fit_core(series, samples), samples)

    if namespace(series, samples) is jnp:
        return jax.lax.fori_loop(0, sweeps, lambda _, now: sweep(now), vary_like(series, samples))
    misfit = math.inf
    for _ in range(sweeps):
        series, before = sweep(series), misfit
        misfit = float(norm(residual(series, samples)))
        if not misfit < (0.995 if math.prod(series.ranks) < 200 else 0.9) * before:
            break
    return series


def resized(series: Tucker, nodes: Sequence[int], ranks: Sequence[int]) -> Tucker:
    """Pad to more nodes, and cut or pad to these ranks. Factors stay orthonormal."""
    xp, core, factors = namespace(series), series.core, []
    ranks = clip_ranks(ranks, (*nodes, core.shape[-1]))
    for axis, (factor, count, rank) in enumerate(zip(series.factors, nodes, ranks, strict=True)):
        factor = pad_rows(factor, count)
        if rank < factor.shape[1]:
            vectors = left_singular(unfold(core, axis))[0][:, :rank]
            factor, core = matmul(factor, vectors), mode_product(core, vectors.T, axis)
        # New columns start smooth: low degrees are the likeliest to be missing.
        decay = 0.8 ** np.minimum(np.arange(count), 2 * rank + 20)[:, None]
        fresh = decay * np.random.default_rng(axis).standard_normal((count, rank - factor.shape[1]))
        basis, triangle = xp.linalg.qr(xp.hstack([factor, fresh.astype(core.dtype)]))
        core = mode_product(core, triangle[:, : factor.shape[1]], axis)
        factors.append(basis)
    return Tucker(core, tuple(factors))


def dense_start(samples: Samples, nodes: Sequence[int]) -> Tucker:
    """Fit a full tensor of as many of the ``nodes`` as the samples fix well: a linear problem."""
    xp, dtype, shape = namespace(samples), samples.data.dtype, list(nodes)
    while math.prod(shape) > max(min(len(samples.data) / 5, _LARGEST_START), 1):
        shape[int(np.argmax(shape))] -= 1
    core = xp.zeros((*shape, samples.data.shape[1]), dtype)
    return fit_core(Tucker(core, tuple(xp.eye(count, dtype=dtype) for count in shape)), samples)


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


def unknowns(nodes: Sequence[int], ranks: Sequence[int], components: int) -> int:
    """Return the degrees of freedom of a series."""
    ranks = clip_ranks(ranks, (*nodes, components))
    in_factors = sum((m - r) * r for m, r in zip(nodes, ranks, strict=True))
    return math.prod(ranks) * components + in_factors
