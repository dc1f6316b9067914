"""Evaluation of a series in NumPy, where a new rank costs no compilation.

A core has one axis of components, last. Coordinates are on [-1, 1].
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._base.arrays import Array, mode_products, pad_rows, row_products, to_host, unfold
from ..._jax.loops import map_blocks
from ...chebyshev.nodes import chebyshev_nodes, to_values
from ...chebyshev.series import values_at
from ...function.chebtuck import ChebTuck
from ...tensor import components
from ...tensor.contractions import all_but
from ...tensor.formats import Tucker
from ...tensor.train import Train, slice_weights

#: A series on the host. In many variables its core is a tensor train.
HostSeries: TypeAlias = Tucker | Train

# From this many nodes on, forming every polynomial at every point is the main cost of a build.
_LONG = 512
# For this few points, the recurrence spends its time in Python's loop over the degrees.
_FEW = 256
# About how many numbers a temporary holds: of a long series, and of a contraction of the core.
_SERIES_BLOCK = 2**17
_CORE_BLOCK = 2**20


def flat_series(function: ChebTuck) -> Tucker:
    """Return a function's series with its components on one axis."""
    return Tucker(function.core.reshape(*function.ranks, -1), function.factors)


def series_of(function: ChebTuck) -> Tucker:
    """Return that series on the host."""
    return flat_series(to_host(function))


def _on_circle(unit: np.ndarray) -> np.ndarray:
    return unit + 1j * np.sqrt((1 - unit) * (1 + unit))


def _powers(base: np.ndarray, count: int) -> np.ndarray:
    return np.vander(base, count, increasing=True)


def series_at(coefficients: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Evaluate ``(m, r)`` series at ``(P,)`` points, giving ``(P, r)``.

    With x = cos a and z = exp(i a), T_k(x) is the real part of z^k. Writing k = j s + l for a
    stride s near sqrt(m), a long series needs only the powers z^l and z^(j s).
    """
    count, width = coefficients.shape
    if count < _LONG:
        if len(unit) > _FEW:
            return values_at(coefficients, unit)
        return np.ascontiguousarray(_powers(_on_circle(unit), count).real) @ coefficients
    stride = math.isqrt(count - 1) + 1
    blocks = pad_rows(coefficients, stride**2).reshape(stride, stride, width)
    table = unfold(blocks, 1)
    size = max(1, _SERIES_BLOCK // (stride * width))
    values = np.empty((len(unit), width))
    for start in range(0, len(unit), size):
        near = _powers(_on_circle(unit[start : start + size]), stride + 1)
        far = _powers(near[:, -1], stride)
        parts = np.stack([near.real[:, :-1], near.imag[:, :-1]]) @ table
        turns = np.stack([far.real, -far.imag])[:, :, None]
        values[start : start + size] = (turns @ parts.reshape(2, -1, stride, width)).sum((0, 2))
    return values


def columns_at(series: HostSeries, coordinates: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the ``(n, r)`` values of each axis's functions at that axis's coordinates."""
    distinct = zip(series.factors, map(np.unique_inverse, coordinates), strict=True)
    return [series_at(np.asarray(factor), places)[index] for factor, (places, index) in distinct]


def _contracted(
    contract: Callable[[Sequence[np.ndarray]], Array], columns: Sequence[np.ndarray], width: int
) -> np.ndarray:
    """Contract a few points at a time, given the ``width`` of a point's temporary."""
    return map_blocks(contract, columns, max(1, _CORE_BLOCK // width), on_host=True)


def join_lines(core: np.ndarray, columns: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Return ``(n, K, C)`` values from ``columns`` of n rows on one axis and K on the others."""
    # The axis that is kept takes no part in the contraction, so any K rows stand in for its own.
    per_line = list(columns)
    per_line[axis] = columns[axis - 1] if len(columns) > 1 else columns[0][:1]
    width = math.prod(core.shape[:-1]) // core.shape[axis]
    rest = _contracted(partial(all_but, core, kept=[axis]), per_line, width)
    return np.tensordot(columns[axis], rest, (1, 2))


def line_coordinates(axis: int, along: np.ndarray, through: np.ndarray) -> list[np.ndarray]:
    """Return each axis's coordinates for lines through ``(K, d)`` points."""
    return [along if other == axis else column for other, column in enumerate(through.T)]


def at_points(series: HostSeries, unit: np.ndarray) -> np.ndarray:
    """Return the ``(P, C)`` values at ``(P, d)`` points."""
    if isinstance(series, Train):
        width = max(car[..., 0].size for car in series.cars)
        return _contracted(series.contracted, columns_at(series, list(unit.T)), width)
    core = np.asarray(series.core)
    half = max(len(series.factors) // 2, 1)

    def contract(columns: Sequence[np.ndarray]) -> np.ndarray:
        rest = all_but(core, columns, range(half)).reshape(len(columns[0]), core.shape[-1], -1)
        return np.einsum("pcr,pr->pc", rest, row_products(columns[:half]))

    width = max(math.prod(series.ranks[half:]), math.prod(series.ranks[:half]) * core.shape[-1])
    return _contracted(contract, columns_at(series, list(unit.T)), width)


def on_lines(series: Tucker, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
    """Return the ``(n, K, C)`` values at ``n`` places on lines through ``(K, d)`` points."""
    columns = columns_at(series, line_coordinates(axis, along, through))
    values = join_lines(np.asarray(series.core), columns, axis)
    return np.broadcast_to(values, (len(along), len(through), values.shape[-1]))


def on_grid(series: Tucker, axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the ``(n1, ..., nd, C)`` values on a product grid."""
    return mode_products(np.asarray(series.core), columns_at(series, axes))


def _column_weights(series: HostSeries) -> list[np.ndarray]:
    """Return per axis how much each column of the factor counts, with all components alike."""
    if isinstance(series, Train):
        return slice_weights(series.scaled(1 / components.balanced(series.cars[-1], 2)[1]))
    core = components.balanced(np.asarray(series.core), len(series.factors))[0]
    return [np.linalg.norm(unfold(core, axis), axis=1) for axis in range(len(series.factors))]


def roughest_point(series: HostSeries) -> np.ndarray:
    """Return the point at which the high degrees gather: that of a cusp, if there is one."""
    point = []
    for factor, weights in zip(series.factors, _column_weights(series), strict=True):
        high = np.asarray(factor) * weights
        high[: len(high) // 2] = 0
        count = 2 * len(high) + 1
        point.append(chebyshev_nodes(count)[np.square(to_values(high, count)).sum(1).argmax()])
    return np.array(point)
