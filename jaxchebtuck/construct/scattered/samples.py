"""The samples of a fit: checked, merged where they repeat, and turned into equations."""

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
from .least_squares import Equations


class Samples(NamedTuple):
    """``(P, d)`` points, ``(P, K)`` values, any ``(P, K, d)`` slopes, and any ``(P,)`` weights."""

    points: Array
    values: Array
    slopes: Array | None = None
    weights: Array | None = None

    def take(self, rows: Array) -> "Samples":
        """Return these samples."""
        return jax.tree.map(lambda array: array[rows], self)


def checked_samples(
    points: ArrayLike, values: ArrayLike, gradients: ArrayLike | None, box: Domain
) -> tuple[Samples, tuple[int, ...]]:
    """Return the samples with the components on one axis, and the shape of a value."""
    places = checks.real_array(points, "points")
    data = checks.real_array(values, "values")
    slopes = None if gradients is None else checks.real_array(gradients, "gradients")
    count = len(places) if places.ndim else 0
    shape = data.shape[1:]
    ndim = len(box)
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
    return Samples(places, data.reshape(count, -1), slopes), shape


def unit_points(points: Array, box: Domain) -> Array:
    """Map points onto [-1, 1] per axis. Those outside the box become NaN."""
    outside = is_outside(points, walls(box, points.dtype, True))[:, None]
    return namespace(points).where(outside, np.nan, to_unit(points, frame(box, points.dtype)))


def merged(samples: Samples) -> Samples:
    """Give each concrete point once, with the mean of its data and the weight of its count."""
    points = np.asarray(samples.points) + 0.0  # adding zero removes the sign of -0
    _, first, group, counts = np.unique(
        points, return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    if len(first) == len(samples.points):
        return samples
    group = group.ravel()

    def mean(array: Array) -> Array:
        # A mean of differences leaves equal values exactly as they are.
        shares = (1 / counts[group]).astype(array.dtype).reshape(-1, *[1] * (array.ndim - 1))
        start = array[first]
        spread = (array - start[group]) * shares
        if not isinstance(start, np.ndarray):
            return start.at[group].add(spread)
        np.add.at(start, group, spread)
        return start

    weights = np.sqrt(counts / counts.mean()).astype(samples.values.dtype)
    slopes = None if samples.slopes is None else mean(samples.slopes)
    return Samples(samples.points[first], mean(samples.values), slopes, weights)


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


def value_equations(samples: Samples, nodes: Sequence[int]) -> Equations:
    """Return one equation per sample on [-1, 1], for measuring errors."""
    return Equations(
        polynomials(samples.points.astype(samples.values.dtype), nodes), samples.values
    )


def training_equations(samples: Samples, nodes: Sequence[int], box: Domain) -> Equations:
    """Return one weighted equation per value, and one per slope, the two kinds counting alike."""
    xp = namespace(samples)
    dtype = samples.values.dtype
    ndim = len(box)
    bases, values = value_equations(samples, nodes)
    if samples.slopes is not None:
        slopes = samples.slopes * np.array([[half_lengths(box)]], dtype)
        spread = norm(values - values.mean(0, keepdims=True))
        steep = norm(slopes)
        weight = xp.where((spread > 0) & (steep > 0), spread / xp.where(steep > 0, steep, 1), 1)
        stacked = []
        for axis, plain in enumerate(bases):
            sloped = weight * matmul(plain, derivative(np.eye(nodes[axis], dtype=dtype)))
            stacked.append(
                xp.concatenate([plain] + [sloped if k == axis else plain for k in range(ndim)])
            )
        bases = stacked
        values = xp.concatenate([values, *xp.moveaxis(weight * slopes, 2, 0)])
    if samples.weights is None:
        return Equations(bases, values)
    weights = np.tile(samples.weights, len(values) // len(samples.weights))[:, None]
    return Equations([weights * bases[0], *bases[1:]], weights * values)
