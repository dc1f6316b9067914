"""A system of equations on [-1, 1]^d, in units of its own error, and Newton's method for it."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import mode_products, to_host
from ...chebyshev.nodes import to_values
from ...tensor import components
from ...tensor.formats import Tucker
from ...tensor.to_tolerance import orthonormal, round_tucker
from ..local import linearised

# A series shorter than this is taken for an exact polynomial.
_SHORTEST_CHOPPED = 8


class System(NamedTuple):
    """Equations, each divided by its error, so that a value below 1 cannot be told from zero.

    Attributes:
        series: A host series with one value axis.
        noise: The largest of those errors, relative to its component's largest value.
    """

    series: Tucker
    noise: float


def _peaks(series: Tucker) -> np.ndarray:
    """Estimate each component's largest value, from a million of the nodes at most."""
    most = round(1e6 ** (1 / len(series.factors)))
    rows = [to_values(np.asarray(f), len(f))[:: len(f) // most + 1] for f in series.factors]
    values = mode_products(np.asarray(series.core), rows)
    return np.abs(components.columns(values, len(rows))).max(0)


def _chopping_error(series: Tucker, sizes: np.ndarray, most: float) -> np.ndarray:
    """Estimate each component's relative error, by continuing the decay of its coefficients.

    Where they end above ``most``, nothing was chopped off: the series is an exact polynomial.
    """

    def part(axis: int, degrees: slice) -> np.ndarray:
        factors = list(series.factors)
        factors[axis] = kept = np.zeros(factors[axis].shape)
        kept[degrees] = series.factors[axis][degrees]
        return _peaks(Tucker(series.core, tuple(factors))) / sizes

    error = np.zeros(len(sizes))
    for axis, factor in enumerate(series.factors):
        if len(factor) >= _SHORTEST_CHOPPED:
            last, before = part(axis, slice(-2, None)), part(axis, slice(-4, -2))
            beyond = last * last / np.maximum(np.maximum(before, last), 1e-300)
            error = np.maximum(error, np.where(beyond < most, beyond, 0))
    return error


def as_system(tucker: Tucker, tol: float | None) -> System:
    """Scale a series by ``tol``, or else by its estimated error, times each component's size."""
    ndim, single = len(tucker.factors), tucker.core.dtype == np.float32
    core, factors = orthonormal(to_host(tucker))
    core = components.balanced(np.reshape(core, (*core.shape[:ndim], ndim)), ndim)[0]
    series = Tucker(core, factors)
    sizes = np.maximum(_peaks(series), 1)  # no series is smaller than its coefficients
    if tol is None:
        floor, most = (1e-6, 1e-4) if single else (2e-14, 1e-5)
        noise = np.maximum(10 * _chopping_error(series, sizes, most), floor)
    else:
        noise = np.full(ndim, max(tol, 2e-15))
    # This turns the factors so that the core decays, which bounds by its absolute values need.
    core, factors = round_tucker(series, 2e-16).tucker
    return System(Tucker(components.over(core, sizes * noise), factors), float(noise.max()))


def settle(series: Tucker, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Move points onto zeros that may be singular, in steps of half of ``reach`` at most.

    This is Levenberg's method, damped by the residual. It leaves alone the directions in which a
    step changes little, so a point does not slide along a curve of zeros.
    """
    points, moving = points.copy(), np.arange(len(points))
    for _ in range(40):
        values, jacobians = linearised(series, points[moving])
        far = np.abs(values).max(1) > 1
        moving, values, jacobians = moving[far], values[far], jacobians[far]
        if not len(moving):
            break
        left, sizes, right = np.linalg.svd(jacobians * reach)
        damping = np.sum(values**2, 1, keepdims=True) + 100
        lengths = np.einsum("pij,pi->pj", left, values) * sizes / (sizes**2 + damping)
        steps = reach * np.einsum("pj,pjk->pk", lengths, right)
        points[moving] = np.clip(points[moving] - steps, -1, 1)
    return points


def polish(series: Tucker, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Take Newton's steps within these radii, for as long as they shrink as at a simple zero."""

    def step(points: np.ndarray) -> np.ndarray:
        values, jacobians = linearised(series, points)
        return np.einsum("pij,pj->pi", np.linalg.pinv(jacobians), values)

    steps = step(points)
    for _ in range(6):
        trials = np.clip(points - steps, -1, 1)
        later = step(trials)
        good = (np.abs(steps) <= radii).all(1) & (np.abs(later).max(1) < np.abs(steps).max(1) / 4)
        if not good.any():
            break
        points, steps = np.where(good[:, None], (trials, later), (points, steps))
    return points
