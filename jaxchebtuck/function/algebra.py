"""Sums, stacks and products of series held as Tucker tensors.

Eager results are rounded on the host, so ranks do not creep. Traced results have shapes that the
operands' shapes fix; they are exact, and no rank passes the count of nodes.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.arrays import (
    Array,
    all_finite,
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
# What the host's own arithmetic leaves in a sum, in roundings of its terms.
_HOST_ROUNDINGS = 4


def _roundable(operands: Sequence[Tucker]) -> bool:
    return not under_trace(operands) and all_finite(operands)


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
    spans = {}
    start = 0
    for key, factor in distinct.items():
        spans[key] = slice(start, start + factor.shape[1])
        start += factor.shape[1]
    padded = [pad_rows(factor, max(map(len, factors))) for factor in distinct.values()]
    if is_traced(padded):
        columns = with_auto_sharding(jnp.hstack, padded)
    else:
        columns = namespace(padded).hstack(padded)
    return _Joined(columns, [spans[id(factor)] for factor in factors])


def _aligned_exactly(terms: Sequence[Tucker], dtype: np.dtype) -> list[Tucker]:
    """Give all terms the same factors: theirs side by side, or if too many, the identity."""
    cores = [to_device(term.core, dtype) for term in terms]
    factors = []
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
    rounded = round_tucker(series, 2 * np.finfo(dtype).eps, _HOST_ROUNDINGS * _EPS * sizes)
    return to_device(rounded.tucker, dtype)


def _host_sum(terms: Sequence[Tucker]) -> tuple[Tucker, np.ndarray]:
    """Return the sum with orthonormal factors, and per component the sum of the terms' norms."""
    total = np.zeros(())
    sizes = np.zeros(())
    for core, factors in _aligned_on_host(terms):
        total = total + core
        sizes = sizes + components.norms(core, len(factors))
    return Tucker(total, factors), sizes


def _constant_and_variation(series: Tucker) -> tuple[np.ndarray, np.ndarray]:
    """Return the constant coefficient and the norm of all others, given orthonormal factors."""
    ndim = len(series.factors)
    core = np.asarray(series.core)
    variation = np.zeros(())
    for axis, factor in enumerate(to_host(series.factors)):
        higher = mode_product(core, factor[1:], axis)
        variation = np.hypot(variation, components.norms(higher, ndim))
        core = mode_product(core, factor[:1], axis)
    return core, variation


def _flattened(total: Tucker, terms: Sequence[Tucker], sizes: np.ndarray, eps: float) -> Tucker:
    """Make those components of a sum constant in which all variation has cancelled.

    What varies in (f + 1) - f is the rounding of f, which later steps would take for a signal. The
    measure is the terms' variation and not their size, since 1e9 + x loses nothing of x.
    """
    noise = eps + 2 * _HOST_ROUNDINGS * _EPS
    constant, variation = _constant_and_variation(total)
    suspect = (variation > 0) & (variation <= noise * sizes)
    # Where all terms have the same factors, as in f - c * f, the rounding of those does not enter.
    if not suspect.any() or len({tuple(map(id, term.factors)) for term in terms}) == 1:
        return total
    cancelled = sum(_constant_and_variation(term)[1] for term in _aligned_on_host(terms))
    flat = variation <= noise * cancelled
    if not flat.any():
        return total
    varying = Tucker(np.where(flat, 0, total.core), total.factors)
    constants = Tucker(np.where(flat, constant, 0), [np.ones((1, 1))] * len(total.factors))
    return _host_sum([constants, varying])[0]


def add(terms: Sequence[Tucker], dtype: np.dtype) -> Tucker:
    """Return the sum of series on one box. The shapes of their values broadcast."""
    shape = common_shape(*map(value_shape, terms))
    terms = [widened(term, shape) for term in terms]
    _check_aligned(terms, shape, "A sum")
    if not _roundable(terms):
        terms = _aligned_exactly(terms, dtype)
        return Tucker(reduce(operator.add, (term.core for term in terms)), terms[0].factors)
    total, sizes = _host_sum(terms)
    return _rounded(_flattened(total, terms, sizes, float(np.finfo(dtype).eps)), sizes, dtype)


def stack(terms: Sequence[Tucker], axis: int, dtype: np.dtype) -> Tucker:
    """Join series on one box, whose values have one shape, along a new value axis."""
    _check_aligned(terms, (len(terms), *value_shape(terms[0])), "A stack")
    ndim = len(terms[0].factors)
    eager = _roundable(terms)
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
        pairs = left.ranks[axis] * right.ranks[axis]
        if pairs > count:
            cores = [mode_product(c, v, axis) for c, v in zip(cores, values, strict=True)]
            factors.append(to_coefficients(jnp.eye(count, dtype=left.core.dtype)))
        else:
            rows = np.divmod(np.arange(pairs), right.ranks[axis])
            cores = [jnp.take(c, index, axis) for c, index in zip(cores, rows, strict=True)]
            factors.append(to_coefficients(row_products(values)))
    return Tucker(cores[0] * cores[1], tuple(factors))


def _weighted_values(series: Tucker, axis: int, count: int) -> Array:
    """Return one axis's functions at the nodes, each scaled by its share in the series."""
    core = components.balanced(series.core, len(series.factors))[0]
    vectors, sizes = left_singular(unfold(core, axis))
    return to_values(series.factors[axis] @ (vectors * sizes), count)


def _sampled_product(left: Tucker, right: Tucker, nodes: Sequence[int], eps: float) -> Tucker:
    """Return the product, without the core of ranks r * s that all pairs of columns would need.

    Per axis, the products of two columns span a space of far fewer than r * s dimensions. A pivoted
    QR picks as many nodes, at which a function of that space is fixed by its values. With the
    cardinal functions of those nodes as factors, the core is the product of the operands' values.
    """
    factors = []
    points = []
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
    left = widened(left, shape)
    right = widened(right, shape)
    nodes = [a + b - 1 for a, b in zip(left.shape, right.shape, strict=True)]
    if not _roundable((left, right)):
        exact = partial(_exact_product, nodes=nodes)
        return with_auto_sharding(exact, *to_device((left, right), dtype))
    eps = float(np.finfo(dtype).eps)
    product = _sampled_product(orthonormal(to_host(left)), orthonormal(to_host(right)), nodes, eps)
    tol = max(2 * eps, 3 * _HOST_ROUNDINGS * _EPS)
    core, factors = round_tucker(product, tol).tucker
    alike = Tucker(components.balanced(core, len(factors))[0], factors)
    return to_device(Tucker(core, chopped(alike, tol).factors), dtype)
