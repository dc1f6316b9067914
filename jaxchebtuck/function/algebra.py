"""Sums, stacks and products of series held as Tucker tensors.

Eager results are rounded on the host, so ranks do not creep. Traced results have shapes that the
operands' shapes fix; they are exact, and no rank passes the count of nodes.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.arrays import (
    Array,
    is_traced,
    mode_product,
    mode_products,
    namespace,
    pad_rows,
    row_products,
    to_device,
    to_host,
    under_trace,
    unfold,
)
from .._base.limits import check_memory
from .._jax.sharding import with_auto_sharding
from ..chebyshev.nodes import to_coefficients, to_values
from ..tensor import components
from ..tensor.formats import Tucker, value_shape
from ..tensor.subspace import left_singular
from ..tensor.to_tolerance import orthonormal, round_tucker
from .chopping import chopped

_EPS = float(np.finfo(np.float64).eps)


def _roundable(operands: Sequence[Tucker]) -> bool:
    leaves = jax.tree.leaves(operands)
    return not under_trace(leaves) and all(np.isfinite(leaf).all() for leaf in leaves)


def _check_core(shape: Sequence[int], what: str) -> None:
    remedy = "truncate the operands first"
    check_memory(24 * math.prod(shape), f"{what} with a core of shape {tuple(shape)}", remedy)


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape to which the values of some operands broadcast."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The operands have values of the shapes {' and '.join(map(str, shapes))}, which do "
            "not match; index or stack them to shapes that broadcast, as arrays do."
        ) from None


def widened(series: Tucker, shape: tuple[int, ...]) -> Tucker:
    """Insert value axes of length 1, so that the core broadcasts against values of ``shape``."""
    own = value_shape(series)
    if len(own) >= len(shape):
        return series
    core = series.core.reshape(series.ranks + (1,) * (len(shape) - len(own)) + own)
    return Tucker(core, series.factors)


class _Joined(NamedTuple):
    """The factors of several terms on one axis, side by side. One that they share comes once."""

    columns: Array
    spans: list[slice]


def _joined(factors: Sequence[Array], convert: Callable[[Array], Array]) -> _Joined:
    distinct = {id(factor): convert(factor) for factor in factors}
    ends = itertools.accumulate(factor.shape[1] for factor in distinct.values())
    spans = {
        key: slice(end - f.shape[1], end)
        for (key, f), end in zip(distinct.items(), ends, strict=True)
    }
    padded = [pad_rows(factor, max(map(len, factors))) for factor in distinct.values()]
    join = (
        partial(with_auto_sharding, jnp.hstack) if is_traced(padded) else namespace(padded).hstack
    )
    return _Joined(join(padded), [spans[id(factor)] for factor in factors])


def _aligned_exactly(terms: Sequence[Tucker], dtype: np.dtype) -> list[Tucker]:
    """Give all terms the same factors: theirs side by side, or if too many, the identity."""
    cores, factors = [to_device(term.core, dtype) for term in terms], []
    for axis, own in enumerate(zip(*(term.factors for term in terms), strict=True)):
        columns, spans = _joined(own, partial(to_device, dtype=dtype))
        count, width = columns.shape
        factors.append(jnp.eye(count, dtype=dtype) if width > count else columns)
        for index, (core, span) in enumerate(zip(cores, spans, strict=True)):
            if width > count:
                cores[index] = mode_product(core, columns[:, span], axis)
            else:
                pads = [(0, 0)] * core.ndim
                pads[axis] = (span.start, width - span.stop)
                cores[index] = jnp.pad(core, pads)
    return [Tucker(core, tuple(factors)) for core in cores]


def _aligned_on_host(terms: Sequence[Tucker]) -> Iterator[Tucker]:
    """Yield the terms with the same orthonormal factors."""
    joined = [_joined(own, to_host) for own in zip(*(term.factors for term in terms), strict=True)]
    bases, maps = zip(*(np.linalg.qr(each.columns) for each in joined), strict=True)
    for index, term in enumerate(terms):
        own = [whole[:, each.spans[index]] for whole, each in zip(maps, joined, strict=True)]
        yield Tucker(mode_products(to_host(term.core), own), bases)


def _check_aligned(terms: Sequence[Tucker], shape: tuple[int, ...], what: str) -> None:
    ranks = [
        min(max(map(len, own)), sum({id(factor): factor.shape[1] for factor in own}.values()))
        for own in zip(*(term.factors for term in terms), strict=True)
    ]
    _check_core((*ranks, *shape), what)


def _rounded(series: Tucker, sizes: Array | float, dtype: np.dtype) -> Tucker:
    """Drop what is noise in a host series whose components were made from terms of these sizes."""
    return to_device(round_tucker(series, 2 * np.finfo(dtype).eps, 4 * _EPS * sizes).tucker, dtype)


def add(terms: Sequence[Tucker], dtype: np.dtype) -> Tucker:
    """Return the sum of series on one box. The shapes of their values broadcast."""
    shape = common_shape(*map(value_shape, terms))
    terms = [widened(term, shape) for term in terms]
    _check_aligned(terms, shape, "A sum")
    if not _roundable(terms):
        terms = _aligned_exactly(terms, dtype)
        return Tucker(reduce(operator.add, (term.core for term in terms)), terms[0].factors)
    total, sizes = np.zeros(()), np.zeros(())
    for core, factors in _aligned_on_host(terms):
        total, sizes = total + core, sizes + components.norms(core, len(factors))
    return _rounded(Tucker(total, factors), sizes, dtype)


def stack(terms: Sequence[Tucker], axis: int, dtype: np.dtype) -> Tucker:
    """Join series on one box, whose values have one shape, along a new value axis."""
    _check_aligned(terms, (len(terms), *value_shape(terms[0])), "A stack")
    ndim, eager = len(terms[0].factors), _roundable(terms)
    terms = list(_aligned_on_host(terms)) if eager else _aligned_exactly(terms, dtype)
    core = namespace(terms).stack([term.core for term in terms], ndim + axis)
    series = Tucker(core, terms[0].factors)
    return _rounded(series, components.norms(core, ndim), dtype) if eager else series


def _product_shape(left: Tucker, right: Tucker) -> tuple[int, ...]:
    return common_shape(value_shape(left), value_shape(right))


def _exact_product(left: Tucker, right: Tucker, nodes: Sequence[int]) -> Tucker:
    """Per axis, take all products of two columns, or if those are more, the values at nodes."""
    cores = [left.core, right.core]
    factors: list[Array] = []
    ranks = [min(count, a * b) for count, a, b in zip(nodes, left.ranks, right.ranks, strict=True)]
    _check_core((*ranks, *_product_shape(left, right)), "A traced product")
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
    core = components.balanced(series.core, len(series.factors))[0]
    vectors, sizes = left_singular(unfold(core, axis))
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
    _check_core((*map(len, points), *_product_shape(left, right)), "A product")
    first, second = (
        mode_products(
            core, [to_values(f, m)[r] for f, m, r in zip(own, nodes, points, strict=True)]
        )
        for core, own in (left, right)
    )
    return Tucker(first * second, tuple(factors))


def multiply(left: Tucker, right: Tucker, dtype: np.dtype) -> Tucker:
    """Return the pointwise product of series on one box. The shapes of their values broadcast."""
    shape = _product_shape(left, right)
    left, right = widened(left, shape), widened(right, shape)
    nodes = [a + b - 1 for a, b in zip(left.shape, right.shape, strict=True)]
    if not _roundable((left, right)):
        return with_auto_sharding(
            partial(_exact_product, nodes=nodes), *to_device((left, right), dtype)
        )
    eps = float(np.finfo(dtype).eps)
    product = _sampled_product(orthonormal(to_host(left)), orthonormal(to_host(right)), nodes, eps)
    tol = max(2 * eps, 12 * _EPS)
    core, factors = round_tucker(product, tol).tucker
    alike = Tucker(components.balanced(core, len(factors))[0], factors)
    return to_device(Tucker(core, chopped(alike, tol).factors), dtype)
