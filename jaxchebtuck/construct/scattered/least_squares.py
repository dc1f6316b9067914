"""Alternating least squares for a series on scattered samples. For NumPy and JAX alike.

The series is linear in its core, and in each factor. A sweep solves for each of them in turn, with
the others fixed, by damped normal equations.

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
from ...tensor.contractions import all_but
from ...tensor.fixed_rank import clip_ranks
from ...tensor.formats import Tucker
from ...tensor.subspace import left_singular

# The entries of a design matrix that a CPU forms at a time.
_BLOCK = 2**22
# The most coefficients of the full tensor from which a fit starts: 9 nodes in three dimensions.
_LARGEST_START = 730
# That tensor has at least this many equations for each coefficient.
_START_SURPLUS = 5
# From there the nodes grow by this factor a step, with a few sweeps each and more at the end.
_NODE_GROWTH = 1.7
_STEP_SWEEPS = 10
FINAL_SWEEPS = 40
# On the host, sweeps end when one leaves this share of the misfit: for a small core, and a large.
_STALLED_SMALL = 0.995
_STALLED_LARGE = 0.9
_SMALL_CORE = 200


class Equations(NamedTuple):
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
    return all_but(core, columns, [axis]).swapaxes(1, 2)


def _combined(column: Array, mix: Array) -> Array:
    return (column[:, :, None] * mix).sum(1)


def residual(series: Tucker, equations: Equations) -> Array:
    """Return the ``(P, K)`` data minus the series."""
    columns = factor_values(series, equations.bases)
    return equations.data - _combined(columns[0], partners(series.core, columns, 0))


def factor_design(basis: Array, mix: Array) -> list[Array]:
    """Return the parts of the design for one factor, with a row per sample and component."""
    rows = namespace(basis, mix).repeat(basis, mix.shape[2], 0)
    return [rows, mix.swapaxes(1, 2).reshape(len(rows), -1)]


def normal_equations(parts: Sequence[Array], misfit: Array) -> tuple[Normal, Array]:
    """Return the equations and their scaled right sides. A row's design is its parts' product."""
    xp = namespace(parts, misfit)
    size = math.prod(part.shape[1] for part in parts)

    def add(total: Array, block: Sequence[Array]) -> Array:
        design = xp.hstack([row_products(block[:-1]), block[-1]])
        return total + matmul(design.T, design)

    # With the misfit as further columns, one Gram matrix holds both sides.
    rows = [*parts, misfit]
    width = size + misfit.shape[1]
    total = xp.zeros((width, width), misfit.dtype)
    step = _BLOCK // width + 1
    step = step if xp is np else tuning().rows(width, step)
    total = add_blocks(add, total, rows, step, on_host=xp is np)
    eps = float(np.finfo(misfit.dtype).eps)
    diagonal = xp.diagonal(total)[:size]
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


def fit_core(series: Tucker, equations: Equations) -> Tucker:
    """Make the core the best one for the factors."""
    change = _correction(factor_values(series, equations.bases), residual(series, equations))
    return Tucker(series.core + change.reshape(series.core.shape), series.factors)


def orthonormal_slices(core: Array, axis: int) -> tuple[Array, Array]:
    """Return a core with orthonormal slices along an axis, and the matrix that restores it."""
    xp = namespace(core)
    slices, triangle = xp.linalg.qr(unfold(core, axis).T)
    others = core.shape[:axis] + core.shape[axis + 1 :]
    return xp.moveaxis(slices.T.reshape(-1, *others), 0, axis), triangle.T


def _fit_factors(series: Tucker, equations: Equations) -> Tucker:
    xp = namespace(series, equations)
    core = series.core
    factors = list(series.factors)
    columns = factor_values(series, equations.bases)
    for axis, factor in enumerate(factors):
        if factor.shape[0] == factor.shape[1]:
            continue
        # With the core's slices orthonormal, weak terms are found as quickly as strong ones.
        core, weights = orthonormal_slices(core, axis)
        factor = matmul(factor, weights)
        basis = equations.bases[axis][:, : len(factor)]
        mix = partners(core, columns, axis)
        misfit = equations.data - _combined(matmul(basis, factor), mix)
        change = _correction(factor_design(basis, mix), misfit.reshape(-1, 1))
        factors[axis], triangle = xp.linalg.qr(factor + change.reshape(factor.shape))
        core = mode_product(core, triangle, axis)
        columns[axis] = matmul(basis, factors[axis])
    return Tucker(core, tuple(factors))


def alternate(series: Tucker, equations: Equations, sweeps: int) -> Tucker:
    """Run ``sweeps`` sweeps; on the host, fewer if the misfit stops falling."""

    def sweep(series: Tucker) -> Tucker:
        return _fit_factors(fit_core(series, equations), equations)

    if namespace(series, equations) is jnp:
        return jax.lax.fori_loop(0, sweeps, lambda _, now: sweep(now), vary_like(series, equations))
    stalled = _STALLED_SMALL if math.prod(series.ranks) < _SMALL_CORE else _STALLED_LARGE
    misfit = math.inf
    for _ in range(sweeps):
        before = misfit
        series = sweep(series)
        misfit = float(norm(residual(series, equations)))
        if not misfit < stalled * before:
            break
    return series


def resized(series: Tucker, nodes: Sequence[int], ranks: Sequence[int]) -> Tucker:
    """Pad to more nodes, and cut or pad to these ranks. Factors stay orthonormal."""
    xp = namespace(series)
    core = series.core
    factors = []
    ranks = clip_ranks(ranks, (*nodes, core.shape[-1]))
    for axis, (factor, count, rank) in enumerate(zip(series.factors, nodes, ranks, strict=True)):
        factor = pad_rows(factor, count)
        if rank < factor.shape[1]:
            vectors = left_singular(unfold(core, axis))[0][:, :rank]
            factor = matmul(factor, vectors)
            core = mode_product(core, vectors.T, axis)
        # New columns start smooth: low degrees are the likeliest to be missing.
        decay = 0.8 ** np.minimum(np.arange(count), 2 * rank + 20)[:, None]
        fresh = decay * np.random.default_rng(axis).standard_normal((count, rank - factor.shape[1]))
        basis, triangle = xp.linalg.qr(xp.hstack([factor, fresh.astype(core.dtype)]))
        core = mode_product(core, triangle[:, : factor.shape[1]], axis)
        factors.append(basis)
    return Tucker(core, tuple(factors))


def dense_start(equations: Equations, nodes: Sequence[int]) -> Tucker:
    """Fit a full tensor of as many of the ``nodes`` as the samples fix well: a linear problem."""
    xp = namespace(equations)
    dtype = equations.data.dtype
    shape = list(nodes)
    while math.prod(shape) > max(min(len(equations.data) / _START_SURPLUS, _LARGEST_START), 1):
        shape[int(np.argmax(shape))] -= 1
    core = xp.zeros((*shape, equations.data.shape[1]), dtype)
    return fit_core(Tucker(core, tuple(xp.eye(count, dtype=dtype) for count in shape)), equations)


def at_sizes(equations: Equations, nodes: Sequence[int], ranks: Sequence[int]) -> Tucker:
    """Start from the dense fit, and raise the nodes in steps, which avoids most local minima."""
    series = dense_start(equations, nodes)
    while True:
        step = [
            min(goal, math.ceil(_NODE_GROWTH * now))
            for goal, now in zip(nodes, series.shape, strict=True)
        ]
        last = step == list(nodes)
        series = alternate(
            resized(series, step, ranks), equations, FINAL_SWEEPS if last else _STEP_SWEEPS
        )
        if last:
            return series


def unknowns(nodes: Sequence[int], ranks: Sequence[int], components: int) -> int:
    """Return the degrees of freedom of a series."""
    ranks = clip_ranks(ranks, (*nodes, components))
    in_factors = sum((m - r) * r for m, r in zip(nodes, ranks, strict=True))
    return math.prod(ranks) * components + in_factors
