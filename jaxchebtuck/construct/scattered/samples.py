"""The samples of a fit: checked, merged where they repeat, and turned into rows to fit."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, is_traced, matmul, namespace, norm
from ..._base.checks import Domain
from ...chebyshev.series import basis, derivative
from ...function.calculus import half_lengths
from ...function.points import frame, is_float32, is_outside, to_unit, walls
from .least_squares import Samples


class Data(NamedTuple):
    """``(P, d)`` points, ``(P, K)`` values, any ``(P, K, d)`` slopes, and any ``(P,)`` weights."""

    points: Array
    values: Array
    slopes: Array | None = None
    weights: Array | None = None

    def take(self, rows: Array) -> "Data":
        """Return these samples."""
        return jax.tree.map(lambda array: array[rows], self)


def checked(
    points: ArrayLike, values: ArrayLike, gradients: ArrayLike | None, box: Domain
) -> tuple[Data, tuple[int, ...]]:
    """Return the samples with the components on one axis, and the shape of a value."""
    places, data = checks.real_array(points, "points"), checks.real_array(values, "values")
    slopes = None if gradients is None else checks.real_array(gradients, "gradients")
    count, shape, ndim = len(places) if places.ndim else 0, data.shape[1:], len(box)
    for name, array, expected in (
        ("points", places, (count, ndim)),
        ("values", data, (count, *shape)),
        ("gradients", slopes, (count, *shape, ndim)),
    ):
        if array is None:
            continue
        brief = expected[:-1] if ndim == 1 and name != "values" else expected
        if not array.size or array.shape not in (expected, brief):
            raise ValueError(
                f"{name} has shape {array.shape}; for P >= 1 samples in {ndim} dimensions, pass "
                f"points (P, {ndim}), values (P, *shape) and gradients (P, *shape, {ndim}), where "
                "shape is that of one value: () for a number."
            )
        checks.check_finite(array, name)
    places = places.reshape(count, ndim)
    if not is_traced(places):
        host = np.asarray(places)
        strays = np.flatnonzero(is_outside(host, walls(box, np.dtype(float), is_float32(host))))
        if len(strays):
            raise ValueError(
                f"points[{strays[0]}] = {checks.format_point(host[strays[0]])} is outside the "
                f"domain {checks.format_domain(box)}; pass a domain that holds every point."
            )
    slopes = None if slopes is None else slopes.reshape(count, -1, ndim)
    return Data(places, data.reshape(count, -1), slopes), shape


def unit_points(points: Array, box: Domain) -> Array:
    """Map points onto [-1, 1] per axis. Those outside the box become NaN."""
    outside = is_outside(points, walls(box, points.dtype, True))[:, None]
    return namespace(points).where(outside, np.nan, to_unit(points, frame(box, points.dtype)))


def merged(data: Data) -> Data:
    """Give each concrete point once, with the mean of its data and the weight of its count."""
    points = np.asarray(data.points) + 0.0  # adding zero removes the sign of -0
    _, first, group, counts = np.unique(
        points, return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    if len(first) == len(data.points):
        return data
    group = group.ravel()

    def mean(array: Array) -> Array:
        # A mean of differences leaves equal values exactly as they are.
        shares = (1 / counts[group]).astype(array.dtype).reshape(-1, *[1] * (array.ndim - 1))
        start, spread = array[first], (array - array[first][group]) * shares
        if not isinstance(start, np.ndarray):
            return start.at[group].add(spread)
        np.add.at(start, group, spread)
        return start

    weights = np.sqrt(counts / counts.mean()).astype(data.values.dtype)
    slopes = None if data.slopes is None else mean(data.slopes)
    return Data(data.points[first], mean(data.values), slopes, weights)


def polynomials(unit: Array, nodes: Sequence[int]) -> list[Array]:
    """Return per axis the ``(P, m)`` Chebyshev polynomials at points on [-1, 1]."""
    return [basis(unit[:, axis], count).T for axis, count in enumerate(nodes)]


def conditions(coordinates: Array, nodes: int, slopes: bool) -> Array:
    """Return the rows that samples give along one axis: polynomials, and perhaps their slopes."""
    rows = basis(coordinates, nodes).T
    if not slopes:
        return rows
    steep = matmul(rows, derivative(np.eye(nodes, dtype=rows.dtype))) / nodes
    return namespace(rows).concatenate([rows, steep])


def value_rows(data: Data, nodes: Sequence[int]) -> Samples:
    """Return one row per sample on [-1, 1], for measuring errors."""
    return Samples(polynomials(data.points.astype(data.values.dtype), nodes), data.values)


def training_rows(data: Data, nodes: Sequence[int], box: Domain) -> Samples:
    """Return one weighted row per value, and one per slope, the two kinds counting alike."""
    xp, dtype, ndim = namespace(data), data.values.dtype, len(box)
    bases, values = value_rows(data, nodes)
    if data.slopes is not None:
        slopes = data.slopes * np.array([[half_lengths(box)]], dtype)
        spread, steep = norm(values - values.mean(0, keepdims=True)), norm(slopes)
        weight = xp.where((spread > 0) & (steep > 0), spread / xp.where(steep > 0, steep, 1), 1)
        stacked = []
        for axis, plain in enumerate(bases):
            sloped = weight * matmul(plain, derivative(np.eye(nodes[axis], dtype=dtype)))
            stacked.append(
                xp.concatenate([plain] + [sloped if k == axis else plain for k in range(ndim)])
            )
        bases, values = stacked, xp.concatenate([values, *xp.moveaxis(weight * slopes, 2, 0)])
    if data.weights is None:
        return Samples(bases, values)
    weights = np.tile(data.weights, len(values) // len(data.weights))[:, None]
    return Samples([weights * bases[0], *bases[1:]], weights * values)
