"""Splines through grid data, as a linear map from that data to Chebyshev coefficients."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from .._base.arrays import Array, mode_product, move_axis, namespace
from .._jax.loops import add_blocks
from .nodes import chebyshev_nodes, to_coefficients

#: The degree of each kind of spline. All have not-a-knot ends.
DEGREES = {"cubic": 3, "linear": 1, "nearest": 0, "quintic": 5, "septic": 7}

# A sample's weight falls by at least 0.54 per knot, so it is below rounding halfway across this.
_WINDOW = 192
# A map of more entries than this is kept as a band.
_LARGEST_DENSE = 2**21


class Resampler(NamedTuple):
    """A dense ``(m, n)`` matrix to coefficients, or a band of weights to values at the nodes."""

    weights: Array
    columns: Array | None

    def __call__(self, data: Array, axis: int = 0) -> Array:
        """Return the Chebyshev coefficients of the splines through the fibres along ``axis``."""
        weights = self.weights.astype(data.dtype)
        if self.columns is None:
            return mode_product(data, weights, axis)
        xp = namespace(data, weights)
        rows = xp.moveaxis(data, axis, 0)
        bands = (weights.reshape(weights.shape + (1,) * (data.ndim - 1)), self.columns)

        def add(total: Array, block: tuple[Array, Array]) -> Array:
            for weight, index in zip(*block, strict=True):
                total = total + weight * rows[index]
            return total

        zeros = xp.zeros(weights.shape[1:2] + rows.shape[1:], data.dtype)
        values = add_blocks(add, zeros, bands, 1, on_host=xp is np)
        return move_axis(to_coefficients(values), 0, axis)


@dataclasses.dataclass(frozen=True, eq=False)
class GridAxis:
    """Strictly monotonic float64 coordinates, the interval to cover, and the spline's degree."""

    coordinates: np.ndarray
    interval: tuple[float, float]
    degree: int

    def unit(self, coordinates: np.ndarray) -> np.ndarray:
        """Map the interval onto [-1, 1]."""
        low, high = self.interval
        return (coordinates - (low / 2 + high / 2)) / ((high - low) / 2)

    @property
    def inside(self) -> np.ndarray:
        """The indices of the grid points that lie in the interval."""
        low, high = self.interval
        return np.flatnonzero((self.coordinates >= low) & (self.coordinates <= high))

    def spline(self, data: np.ndarray, degree: int | None = None) -> Callable[..., np.ndarray]:
        """Return the splines through the columns of ``data``, as a function on [-1, 1]."""
        step = 1 if self.coordinates[1] > self.coordinates[0] else -1
        knots = self.unit(self.coordinates)[::step]
        data = data[::step]
        degree = self.degree if degree is None else degree
        if degree:
            return make_interp_spline(knots, data, degree, check_finite=False)
        return lambda unit: data[np.searchsorted((knots[1:] + knots[:-1]) / 2, unit, "right")]

    def resampler(self, nodes: int) -> Resampler:
        """Return the map to ``nodes`` coefficients."""
        return _resampler(self.coordinates.tobytes(), self.interval, self.degree, nodes)

    def variation(self, data: np.ndarray) -> np.ndarray:
        """Return, per column, the total variation of a cubic spline's third derivative."""
        knots = np.sort(self.unit(self.coordinates))
        return np.abs(np.diff(self.spline(data)((knots[1:] + knots[:-1]) / 2, 3), axis=0)).sum(0)


@lru_cache(maxsize=12)
def _resampler(raw: bytes, interval: tuple[float, float], degree: int, nodes: int) -> Resampler:
    """Return the weight that each sample has in the spline's value at each node.

    A sample's weight dies out within half a window. So samples a window apart do not see each
    other, and one spline through a comb of them gives the weights of all.
    """
    axis = GridAxis(np.frombuffer(raw), interval, degree)
    count = len(axis.coordinates)
    targets = chebyshev_nodes(nodes)
    width = min(count, _WINDOW)
    combs = axis.spline(np.eye(width)[np.arange(count) % width])(targets)
    nearest = axis.spline(np.arange(count), 0)(targets)
    columns = np.clip(nearest - width // 2, 0, count - width)[:, None] + np.arange(width)
    weights = np.take_along_axis(combs, columns % width, 1)
    if nodes * count > _LARGEST_DENSE:
        return Resampler(weights.T.copy(), columns.T.astype(np.int32))
    dense = np.zeros((nodes, count))
    np.put_along_axis(dense, columns, weights, 1)
    return Resampler(to_coefficients(dense), None)
