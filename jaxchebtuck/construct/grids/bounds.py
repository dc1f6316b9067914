"""The paper's computable bounds on the error of Algorithm 3 at the grid points.

The paper's statements assume normalised columns, so they are normalised here: to a largest entry
of 1 for the interpolation term, and to a 2-norm of 1 for the truncation term. Weights enter by
their absolute values. Where they have value axes, each component has its own bound.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import Array, is_traced, magnitude, matmul, namespace, norm, to_host
from ...chebyshev.splines import GridAxis
from ...tensor import components, to_tolerance
from ...tensor.fixed_rank import unit_columns
from ...tensor.formats import CP, Tucker
from ...tensor.subspace import left_singular
from .axes import unit_rows
from .errors import factor_at


def interpolation_bounds(data: CP, series: CP, grid: Sequence[GridAxis]) -> dict[str, Array]:
    """Return delta, the 1-norm of the weights, and the bound of Lemma 3.4 on the interpolant.

    The proof needs delta at the grid points only, and there it is known exactly.
    """
    xp = namespace(data, series)
    weights = xp.abs(data.weights)
    deltas = []
    for column, coefficients, axis in zip(data.factors, series.factors, grid, strict=True):
        top = magnitude(column, 0)
        weights = weights * xp.abs(column).max(0).reshape((-1,) + (1,) * (weights.ndim - 1))
        fitted = factor_at(coefficients, unit_rows(axis))
        deltas.append((xp.abs(fitted - column[axis.inside]).max(0) / top).max())
    delta = xp.stack(deltas).max()
    bound = weights.sum(0) * xp.expm1(len(grid) * xp.log1p(delta))
    return {"delta": delta, "weight_sum": weights.sum(0), "interpolation_bound": bound}


def variation_bound(data: CP, grid: Sequence[GridAxis], nodes: Sequence[int]) -> float:
    """Return the a-priori bound of Lemma 3.6 on delta. Its m is the degree, here nodes - 1."""
    bounds = [
        4 * axis.variation(column / magnitude(column, 0)).max() / (3 * math.pi * (count - 4) ** 3)
        for column, axis, count in zip(to_host(data.factors), grid, nodes, strict=True)
    ]
    return float(max(bounds))


def cp_bounds(
    data: CP, series: CP, result: Tucker, grid: Sequence[GridAxis], eps: float
) -> tuple[Array, dict[str, Array]]:
    """Return the bound on the error of ``result``, a projection of ``series``, and its parts.

    Each is the largest over the components.
    """
    xp = namespace(data, series, result)
    ndim = len(grid)
    details = interpolation_bounds(data, series, grid)
    weights, columns = unit_columns(series)
    pairs = zip(result.factors, columns, strict=True)
    tails = sum(norm(side - matmul(basis, matmul(basis.T, side))) for basis, side in pairs)
    size = math.sqrt(math.prod(series.shape))
    # The theorem goes on from this sum over terms, by Cauchy-Schwarz, to ``norm(weights) * tails``.
    truncation = size * to_tolerance.side_error(series, result.factors)
    rounding = eps * sum(series.shape) * details["weight_sum"]
    theorem = details["weight_sum"] * math.e * details["delta"] * ndim
    theorem += size * components.norms(weights, 1) * tails
    details |= {
        "truncation_bound": truncation,
        "rounding": rounding,
        # Theorem 3.8 holds for delta d < 1 alone. The sum of the lemmas always does, and is less.
        "theorem_bound": xp.where(details["delta"] * ndim < 1, theorem, math.inf),
    }
    bound = (details["interpolation_bound"] + truncation + rounding).max()
    details = {name: part.max() for name, part in details.items()}
    if grid[0].degree == 3 and min(series.shape) > 4 and not is_traced(data):
        details["delta_bound"] = np.asarray(variation_bound(data, grid, series.shape))
    return bound, details


def ranks_from_bound(series: CP, allowed: np.ndarray) -> Tucker:
    """Return the RHOSVD of the fewest ranks whose bound is within ``allowed`` (Remark 3.9)."""
    series = unit_columns(to_host(series))
    size = (
        math.sqrt(math.prod(series.shape)) * (components.norms(series.weights, 1) / allowed).max()
    )
    svds = [left_singular(np.asarray(side)) for side in series.factors]
    return to_tolerance.project_sides(series, svds, 1 / (len(svds) * (float(size) or 1.0))).tucker
