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
# The nodes from which a component's largest value is estimated.
_MOST_NODES = 1e6
# Relative errors, by the bytes of the dtype: the least assumed, and the most believed.
_LEAST_ERROR = {4: 1e-6, 8: 2e-14}
_MOST_ERROR = {4: 1e-4, 8: 1e-5}
_SAFETY = 10
_LEAST_TOL = 2e-15
_LEVENBERG_STEPS = 40
_LEAST_DAMPING = 100
_POLISHING_STEPS = 6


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
    most = round(_MOST_NODES ** (1 / len(series.factors)))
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
            last = part(axis, slice(-2, None))
            before = part(axis, slice(-4, -2))
            beyond = last * last / np.maximum(np.maximum(before, last), 1e-300)
            error = np.maximum(error, np.where(beyond < most, beyond, 0))
    return error


def as_system(tucker: Tucker, tol: float | None) -> System:
    """Scale a series by ``tol``, or else by its estimated error, times each component's size."""
    ndim = len(tucker.factors)
    itemsize = tucker.core.dtype.itemsize
    core, factors = orthonormal(to_host(tucker))
    core = components.balanced(np.reshape(core, (*core.shape[:ndim], ndim)), ndim)[0]
    series = Tucker(core, factors)
    sizes = np.maximum(_peaks(series), 1)  # no series is smaller than its coefficients
    if tol is None:
        chopped = _chopping_error(series, sizes, _MOST_ERROR[itemsize])
        noise = np.maximum(_SAFETY * chopped, _LEAST_ERROR[itemsize])
    else:
        noise = np.full(ndim, max(tol, _LEAST_TOL))
    # This turns the factors so that the core decays, which bounds by its absolute values need.
    core, factors = round_tucker(series, 2e-16).tucker
    return System(Tucker(components.over(core, sizes * noise), factors), float(noise.max()))


def onto_zeros(series: Tucker, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Move points onto zeros that may be singular, in steps of half of ``reach`` at most.

    This is Levenberg's method, damped by the residual. It leaves alone the directions in which a
    step changes little, so a point does not slide along a curve of zeros.
    """
    points = points.copy()
    moving = np.arange(len(points))
    for _ in range(_LEVENBERG_STEPS):
        values, jacobians = linearised(series, points[moving])
        far = np.abs(values).max(1) > 1
        moving = moving[far]
        if not len(moving):
            break
        left, sizes, right = np.linalg.svd(jacobians[far] * reach)
        damping = np.sum(values[far] ** 2, 1, keepdims=True) + _LEAST_DAMPING
        lengths = np.einsum("pij,pi->pj", left, values[far]) * sizes / (sizes**2 + damping)
        steps = reach * np.einsum("pj,pjk->pk", lengths, right)
        points[moving] = np.clip(points[moving] - steps, -1, 1)
    return points


def polish(series: Tucker, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Take Newton's steps within these radii, for as long as they shrink as at a simple zero."""

    def step(points: np.ndarray) -> np.ndarray:
        values, jacobians = linearised(series, points)
        return np.einsum("pij,pj->pi", np.linalg.pinv(jacobians), values)

    steps = step(points)
    for _ in range(_POLISHING_STEPS):
        trials = np.clip(points - steps, -1, 1)
        later = step(trials)
        good = (np.abs(steps) <= radii).all(1) & (np.abs(later).max(1) < np.abs(steps).max(1) / 4)
        if not good.any():
            break
        points = np.where(good[:, None], trials, points)
        steps = np.where(good[:, None], later, steps)
    return points
