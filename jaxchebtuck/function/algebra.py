"""Sums and products of series held as Tucker tensors.

Eager results are rounded on the host, so ranks do not creep. Traced results have shapes that the
operands' shapes fix; they are exact, and no rank passes the count of nodes.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.arrays import (
    Array,
    magnitude,
    mode_product,
    mode_products,
    namespace,
    norm,
    pad_rows,
    row_products,
    to_device,
    to_host,
    under_trace,
    unfold,
)
from .._base.limits import check_memory
from ..chebyshev.nodes import to_coefficients, to_values
from ..tensor.formats import Tucker
from ..tensor.subspace import left_singular
from ..tensor.to_tolerance import orthonormal, round_tucker
from .chopping import chopped

_EPS = float(np.finfo(np.float64).eps)


def _roundable(operands: Sequence[Tucker]) -> bool:
    leaves = jax.tree.leaves(operands)
    return not under_trace(leaves) and all(np.isfinite(leaf).all() for leaf in leaves)


def _check_core(ranks: Sequence[int], what: str) -> None:
    remedy = "truncate the operands first"
    check_memory(24 * math.prod(ranks), f"{what} with a core of shape {tuple(ranks)}", remedy)


def _stacked(terms: Sequence[Tucker]) -> Tucker:
    """Return the sum with the factors side by side; where they are too many, with the identity."""
    xp, ndim = namespace(terms), terms[0].core.ndim
    nodes = np.max([term.shape for term in terms], 0).tolist()
    widths = np.sum([term.ranks for term in terms], 0).tolist()
    _check_core(list(map(min, nodes, widths)), "A sum")
    total, starts, dtype = 0, [0] * ndim, terms[0].core.dtype
    for core, factors in terms:
        pads = [(0, 0)] * ndim
        for axis, factor in enumerate(factors):
            if widths[axis] > nodes[axis]:
                core = mode_product(core, pad_rows(factor, nodes[axis]), axis)
            else:
                pads[axis] = (starts[axis], widths[axis] - starts[axis] - factor.shape[1])
                starts[axis] += factor.shape[1]
        total = total + xp.pad(core, pads)
    joined = [
        xp.eye(count, dtype=dtype)
        if width > count
        else xp.hstack([pad_rows(term.factors[axis], count) for term in terms])
        for axis, (count, width) in enumerate(zip(nodes, widths, strict=True))
    ]
    return Tucker(total, tuple(joined))


def add(terms: Sequence[Tucker], dtype: np.dtype) -> Tucker:
    """Return the sum of series on one box."""
    if not _roundable(terms):
        return _stacked(to_device(terms, dtype))
    host = [orthonormal(term) for term in to_host(terms)]
    noise = 4 * _EPS * sum(float(norm(term.core)) for term in host)
    return to_device(round_tucker(_stacked(host), 2 * np.finfo(dtype).eps, noise).tucker, dtype)


def _exact_product(left: Tucker, right: Tucker, nodes: Sequence[int]) -> Tucker:
    """Per axis, take all products of two columns, or if those are more, the values at nodes."""
    cores, factors = [left.core, right.core], []
    ranks = [min(count, a * b) for count, a, b in zip(nodes, left.ranks, right.ranks, strict=True)]
    _check_core(ranks, "A traced product")
    for axis, count in enumerate(nodes):
        values = [to_values(side.factors[axis], count) for side in (left, right)]
        a, b = left.ranks[axis], right.ranks[axis]
        if a * b > count:
            cores = [mode_product(c, v, axis) for c, v in zip(cores, values, strict=True)]
            factors.append(to_coefficients(jnp.eye(count, dtype=left.core.dtype)))
        else:
            rows = np.divmod(np.arange(a * b), b)
            cores = [jnp.take(c, index, axis) for c, index in zip(cores, rows, strict=True)]
            factors.append(to_coefficients(row_products(values)))
    return Tucker(cores[0] * cores[1], tuple(factors))


def _weighted_values(series: Tucker, axis: int, count: int) -> Array:
    """Return one axis's functions at the nodes, each scaled by its share in the series."""
    vectors, sizes = left_singular(unfold(series.core / magnitude(series.core), axis))
    return to_values(series.factors[axis] @ (vectors * sizes), count)


def _sampled_product(left: Tucker, right: Tucker, nodes: Sequence[int], eps: float) -> Tucker:
    """Find the span of the products of columns, and sample the core at its interpolation points."""
    factors, points = [], []
    for axis, count in enumerate(nodes):
        products = row_products([_weighted_values(side, axis, count) for side in (left, right)])
        vectors, sizes = left_singular(products)
        span = vectors[:, : max(1, np.count_nonzero(sizes > max(eps / 8, _EPS) * sizes[0]))]
        rows = scipy.linalg.qr(span.T, mode="r", pivoting=True)[1][: span.shape[1]]
        factors.append(to_coefficients(np.linalg.solve(span[rows].T, span.T).T))
        points.append(rows)
    _check_core([len(rows) for rows in points], "A product")
    first, second = (
        mode_products(
            core, [to_values(f, m)[r] for f, m, r in zip(own, nodes, points, strict=True)]
        )
        for core, own in (left, right)
    )
    return Tucker(first * second, tuple(factors))


def multiply(left: Tucker, right: Tucker, dtype: np.dtype) -> Tucker:
    """Return the pointwise product of series on one box."""
    nodes = [a + b - 1 for a, b in zip(left.shape, right.shape, strict=True)]
    if not _roundable((left, right)):
        return _exact_product(to_device(left, dtype), to_device(right, dtype), nodes)
    eps = float(np.finfo(dtype).eps)
    product = _sampled_product(orthonormal(to_host(left)), orthonormal(to_host(right)), nodes, eps)
    tol = max(2 * eps, 12 * _EPS)
    rounded = round_tucker(product, tol).tucker
    return to_device(chopped(rounded, tol * float(norm(rounded.core))), dtype)
