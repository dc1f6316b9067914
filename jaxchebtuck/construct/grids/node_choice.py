"""How many nodes polynomials need to hold concrete grid data."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import Array, to_host
from ...chebyshev.nodes import chebyshev_nodes, to_coefficients
from ...chebyshev.series import values_at
from ...chebyshev.splines import GridAxis
from ...tensor import components
from ...tensor.fibres import probe_indices
from ...tensor.formats import CP, Tensor, Tucker, value_shape
from .axes import unit_rows
from .errors import cropped, whole_fibres

# The counts of nodes that are tried: 1, 2, 3, 5, 7, 9, 13, 17, 25, 33 and so on.
_LADDER = sorted({1, 2, 3, *(k * 2**p + 1 for k in (2, 3) for p in range(1, 14))})
# Of data with many components, fibres are thinned to about this many columns.
_MOST_COLUMNS = 1024


class NodeChooser:
    """Host copies of some fibres of the data, on which counts of nodes are tried.

    Errors are relative to each component's largest value, and those of the worst component.

    Attributes:
        source: The data on the host.
        through: The ``(K, d)`` points that the fibres pass, counted within the box.
        scale: Each component's largest absolute value, or 1 for zeros.
    """

    def __init__(self, source: Tensor, grid: Sequence[GridAxis]) -> None:
        ndim = len(grid)
        self._grid = grid
        self.source = to_host(source) if isinstance(source, CP | Tucker) else np.asarray(source)
        inner = cropped(self.source, grid)
        self._peaks = np.zeros(value_shape(inner, ndim))
        if self._peaks.ndim and isinstance(inner, np.ndarray):
            self._peaks += np.abs(components.columns(inner, ndim)).max(0).reshape(self._peaks.shape)
        self._fibres = [np.zeros((len(axis.coordinates), 0)) for axis in grid]
        self.through = np.zeros((0, ndim), int)
        self.add(probe_indices(inner, ndim))

    def add(self, through: Array) -> None:
        """Also watch the fibres through these ``(K, d)`` indices of grid points in the box."""
        through = np.asarray(through)
        grid = self._grid
        found = [
            np.asarray(whole_fibres(self.source, axis, through, grid), float)
            for axis in range(len(grid))
        ]
        if not len(self.through):
            seen = [np.abs(each[a.inside]).max((0, 1)) for each, a in zip(found, grid, strict=True)]
            peaks = np.max([self._peaks, *seen], 0)
            self.scale = np.where(peaks > 0, peaks, 1)
        self.through = np.vstack([self.through, through])
        for axis, each in enumerate(found):
            columns = _roughest(components.columns(each / self.scale, 1))
            self._fibres[axis] = np.hstack([self._fibres[axis], columns])

    def error(self, axis: int, nodes: int) -> float:
        """Return the largest error at grid points that interpolation along one axis causes."""
        line = self._grid[axis]
        data = self._fibres[axis]
        series = to_coefficients(line.spline(data)(chebyshev_nodes(nodes)))
        return float(np.abs(values_at(series, unit_rows(line)) - data[line.inside]).max())

    def uncertainty(self, axis: int) -> float:
        """Estimate the spline's own error between grid points, by a spline of another degree."""
        line = self._grid[axis]
        data = self._fibres[axis]
        other = max(3, line.degree + 2)
        if len(data) <= other:
            return 0.0
        unit = line.unit((line.coordinates[1:] + line.coordinates[:-1]) / 2)
        return float(np.abs(line.spline(data)(unit) - line.spline(data, other)(unit)).max())

    def most_nodes(self, axis: int) -> int:
        """Return the most nodes that are tried without being asked for."""
        count = len(self._grid[axis].inside)
        return max(65, min(4 * count + 1, 2**26 // count))

    def choose(self, axis: int, allowed: float) -> int:
        """Return the fewest nodes within ``allowed``; failing that, where more stop helping."""
        errors: dict[int, float] = {}
        # A few grid points alone could be matched by chance.
        least = 1 if len(self._grid[axis].inside) > 8 else 9
        for nodes in (m for m in _LADDER if least <= m <= self.most_nodes(axis)):
            errors[nodes] = self.error(axis, nodes)
            if errors[nodes] <= allowed:
                return nodes
        best = min(errors.values(), default=math.inf)
        return next(nodes for nodes, error in errors.items() if not error > 3 * best)


def _roughest(columns: np.ndarray) -> np.ndarray:
    """Thin fibres to those with the largest fourth differences."""
    if columns.shape[1] <= _MOST_COLUMNS:
        return columns
    wiggle = np.abs(np.diff(columns, min(4, len(columns) - 1), axis=0)).max(0)
    return columns[:, np.argsort(-wiggle)[:_MOST_COLUMNS]]
