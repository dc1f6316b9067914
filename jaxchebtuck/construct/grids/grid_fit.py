"""How well polynomials hold grid data: checked axes, the choice of nodes, and measured errors."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, mode_products, namespace, to_host
from ...chebyshev.nodes import chebyshev_nodes, to_coefficients
from ...chebyshev.series import values_at
from ...chebyshev.splines import DEGREES, GridAxis
from ...tensor.fibres import fibres, probe_indices
from ...tensor.formats import CP, Tucker

_LADDER = sorted({1, 2, 3, *(k * 2**p + 1 for k in (2, 3) for p in range(1, 14))})


def as_grid(axes: Any, shape: Sequence[int], domain: Any, interpolation: Any) -> list[GridAxis]:
    """Check coordinate vectors against the shape of the data and against the box."""
    degree = DEGREES[checks.choice(interpolation, DEGREES, "interpolation")]
    try:
        vectors = [axes] if len(shape) == 1 and np.ndim(axes[0]) == 0 else list(axes)
    except (TypeError, IndexError):
        vectors = []
    if len(vectors) != len(shape):
        raise ValueError(
            f"axes has {len(vectors)} entries, but the data has shape {tuple(shape)}; "
            "give a list with one coordinate vector per axis."
        )
    box = None if domain is None else checks.as_domain(domain, len(shape))
    grid = []
    for index, (vector, count) in enumerate(zip(vectors, shape, strict=True)):
        name = f"axes[{index}]"
        points = checks.host_array(vector, name)
        _check_coordinates(points, name, count, degree, interpolation)
        span = (float(points.min()), float(points.max()))
        grid.append(GridAxis(points, span if box is None else box[index], degree))
        _check_interval(grid[-1], index)
    return grid


def _check_coordinates(points: np.ndarray, name: str, count: int, degree: int, kind: str) -> None:
    if points.shape != (count,):
        raise ValueError(
            f"{name} has shape {points.shape}, but the data has {count} entries on that axis; "
            f"give a vector of {count} coordinates."
        )
    if count < max(degree + 1, 2):
        raise ValueError(
            f"{name} has {count} grid points, but {kind} interpolation needs at least "
            f"{max(degree + 1, 2)}; give more points, or a lower order of interpolation."
        )
    steps = np.diff(points) * (1 if points[-1] > points[0] else -1)
    if not (steps > 0).all():
        at = int(np.argmin(steps > 0))
        fault = "repeats a coordinate" if len(np.unique(points)) < count else "is not in order"
        raise ValueError(
            f"{name} {fault}: entries {at} and {at + 1} are {points[at]:g} and {points[at + 1]:g}; "
            "coordinates must strictly ascend or strictly descend."
        )


def _check_interval(axis: GridAxis, index: int) -> None:
    points, (low, high) = np.sort(axis.coordinates), axis.interval
    beyond = max(
        (points[0] - low) / (points[1] - points[0]), (high - points[-1]) / (points[-1] - points[-2])
    )
    if beyond > 1.001 or not len(axis.inside):
        raise ValueError(
            f"domain is [{low:g}, {high:g}] on axis {index}, but the grid spans [{points[0]:g}, "
            f"{points[-1]:g}]; it must hold a grid point, and end within one spacing of the grid."
        )


def unit_rows(axis: GridAxis) -> np.ndarray:
    """Return the grid points that lie in the interval, on [-1, 1]."""
    return np.clip(axis.unit(axis.coordinates[axis.inside]), -1, 1)


def _cropped(source: Any, rows: Sequence[np.ndarray]) -> Any:
    if all(len(kept) == count for kept, count in zip(rows, source.shape, strict=True)):
        return source
    if isinstance(source, CP | Tucker):
        factors = [factor[kept] for factor, kept in zip(source.factors, rows, strict=True)]
        return source._replace(factors=tuple(factors))
    return source[tuple(slice(kept[0], kept[-1] + 1) for kept in rows)]


@jax.jit
def _worst_entry(values: Array, approximation: Tucker) -> tuple[Array, Array]:
    errors = jnp.abs(mode_products(*approximation) - values)
    rows = errors.reshape(len(errors), -1)
    row = jnp.argmax(rows.max(1))  # one argmax over the whole is several times slower
    index = jnp.unravel_index(row * rows.shape[1] + jnp.argmax(rows[row]), values.shape)
    return rows.max(), jnp.stack(index)


def grid_error(source: Any, result: Tucker, grid: Sequence[GridAxis]) -> tuple[Array, Array | None]:
    """Return the largest error at the grid points in the box, and for full data its index there.

    For a CP or a Tucker tensor, the error is taken along the fibres of ``probe_indices``.
    """
    source = _cropped(source, [axis.inside for axis in grid])
    pairs = zip(result.factors, grid, strict=True)
    factors = tuple(values_at(f, unit_rows(axis).astype(f.dtype)) for f, axis in pairs)
    approximation = Tucker(result.core, factors)
    if not isinstance(source, CP | Tucker):
        return _worst_entry(source, approximation)
    through, xp = probe_indices(source), namespace(source, result)
    errors = [
        xp.abs(fibres(source, axis, through) - fibres(approximation, axis, through)).max()
        for axis in range(len(grid))
    ]
    return xp.stack(errors).max(), None


class Survey:
    """Host copies of some fibres of concrete data, on which counts of nodes are tried."""

    def __init__(self, source: Any, grid: Sequence[GridAxis]) -> None:
        self._grid, self._rows = grid, [axis.inside for axis in grid]
        self.source = to_host(source) if isinstance(source, CP | Tucker) else np.asarray(source)
        self._fibres = [np.zeros((count, 0)) for count in source.shape]
        self.scale = 0.0
        self.add(probe_indices(_cropped(self.source, self._rows)))

    def add(self, through: Array) -> None:
        """Also watch the fibres through these ``(K, d)`` indices of grid points in the box."""
        index = np.stack([r[i] for r, i in zip(self._rows, np.asarray(through).T, strict=True)], 1)
        for axis, known in enumerate(self._fibres):
            self._fibres[axis] = np.hstack([known, fibres(self.source, axis, index)])
            self.scale = max(self.scale, np.abs(self._fibres[axis][self._rows[axis]]).max())

    def error(self, axis: int, nodes: int) -> float:
        """Return the largest error at grid points that interpolation along one axis causes."""
        line, data = self._grid[axis], self._fibres[axis]
        series = to_coefficients(line.spline(data)(chebyshev_nodes(nodes)))
        return float(np.abs(values_at(series, unit_rows(line)) - data[line.inside]).max())

    def uncertainty(self, axis: int) -> float:
        """Estimate the spline's own error between grid points, by a spline of another degree."""
        line, data = self._grid[axis], self._fibres[axis]
        other = max(3, line.degree + 2)
        if len(data) <= other:
            return 0.0
        unit = line.unit((line.coordinates[1:] + line.coordinates[:-1]) / 2)
        return float(np.abs(line.spline(data)(unit) - line.spline(data, other)(unit)).max())

    def most_nodes(self, axis: int) -> int:
        """Return the most nodes that are tried without being asked for."""
        count = len(self._rows[axis])
        return max(65, min(4 * count + 1, 2**26 // count))

    def choose(self, axis: int, allowed: float) -> int:
        """Return the fewest nodes within ``allowed``; failing that, where more stop helping."""
        errors: dict[int, float] = {}
        # A few grid points alone could be matched by chance.
        least = 1 if len(self._rows[axis]) > 8 else 9
        for nodes in (m for m in _LADDER if least <= m <= self.most_nodes(axis)):
            errors[nodes] = self.error(axis, nodes)
            if errors[nodes] <= allowed:
                return nodes
        best = min(errors.values(), default=math.inf)
        return next(nodes for nodes, error in errors.items() if not error > 3 * best)
