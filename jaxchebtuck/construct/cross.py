"""Cross approximation from fibres, after Chebfun3F (Dolgov, Kressner and Strössner, 2021).

Each axis has a basis of sampled fibres, and the core is the function at the product of the
bases' pivots. New fibres are found by testing the bases at a few rows between their pivots,
so that no full grid, not even a coarse one, is ever sampled.
"""

import math

import numpy as np

from .._base.arrays import mode_products, unfold
from .._base.limits import memory_limit
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients, to_values
from ..chebyshev.series import values_at
from ..tensor.cross import CrossBasis, telling_columns
from ..tensor.formats import Tucker
from ..tensor.to_tolerance import Rounded
from .target import FIRST_NODES, MOST_NODES, Target, tail_size

# Two places on no grid, at which a fibre's series is tested against aliasing.
_OFF_GRID = np.array([-0.357998918959666, 0.036785641195074])


class Cross:
    """The state of a cross approximation."""

    def __init__(self, target: Target) -> None:
        self._target, self._axes = target, range(target.ndim)
        self._bases = [CrossBasis(m) for m in target.nodes or [FIRST_NODES] * target.ndim]
        self._core = np.zeros([0] * target.ndim)

    @property
    def nodes(self) -> list[int]:
        """The present nodes per axis."""
        return [len(basis.columns) for basis in self._bases]

    @property
    def ranks(self) -> list[int]:
        """The present ranks."""
        return [len(basis.pivots) for basis in self._bases]

    def _unit(self, axis: int, rows: np.ndarray) -> np.ndarray:
        return chebyshev_nodes(self.nodes[axis])[rows]

    def _pivots(self) -> list[np.ndarray]:
        return [self._unit(axis, basis.pivots) for axis, basis in enumerate(self._bases)]

    def _lines(self, axis: int, unit: np.ndarray, through: np.ndarray) -> np.ndarray:
        """Sample the ``(n, K)`` values at ``unit`` on lines through ``(K, d)`` points."""
        points = np.tile(through, (len(unit), 1, 1))
        points[..., axis] = unit[:, None]
        return self._target(points)

    def _affords(self, count: float, axis: int = 0, more: int = 0) -> bool:
        """Tell whether ``count`` samples leave room for a core with ``more`` rank on an axis."""
        core = math.prod(rank + more * (a == axis) for a, rank in enumerate(self.ranks))
        return self._target.affords(count + core - self._core.size) and 64 * core < memory_limit()

    def _resolved_fibres(self, axis: int, through: np.ndarray) -> np.ndarray:
        """Sample fibres, doubling the axis's nodes while they need it."""
        target, basis = self._target, self._bases[axis]
        fibres = self._lines(axis, chebyshev_nodes(self.nodes[axis]), through)
        if target.nodes is not None:
            target.see_slopes(axis, fibres)
            return fibres
        extra = self._lines(axis, _OFF_GRID, through)
        while True:
            miss = np.abs(values_at(to_coefficients(fibres), _OFF_GRID) - extra).max()
            if target.resolves(axis, fibres) and target.accepts(miss):
                return fibres
            count = 2 * len(fibres) - 1
            if count > MOST_NODES or not self._affords(fibres.size, axis, len(through)):
                target.unresolved = max(target.unresolved, tail_size(fibres), miss / 10)
                return fibres
            finer = np.empty((count, len(through)))
            finer[::2], finer[1::2] = (
                fibres,
                self._lines(axis, chebyshev_nodes(count)[1::2], through),
            )
            # The earlier fibres were resolved, so their series stand in for new samples.
            columns = to_values(to_coefficients(basis.columns), count)
            columns[::2] = basis.columns
            fibres, basis.columns, basis.pivots = finer, columns, 2 * basis.pivots

    def _add(self, axis: int, through: np.ndarray) -> int:
        """Put the fibres through these points into one basis. Return the rank gained."""
        if self.ranks[axis]:
            while len(through) and not self._affords(
                len(through) * (self.nodes[axis] + 2), axis, len(through)
            ):
                through = through[: len(through) // 2]
        if not len(through):
            return 0
        fibres, target = self._resolved_fibres(axis, through), self._target
        if not self.ranks[axis]:
            return self._bases[axis].absorb(fibres, np.abs(fibres).max() / 2 or 1.0, 0.0)
        return self._bases[axis].absorb(fibres, target.level, target.noise)

    def _test(self, axis: int, rows: np.ndarray, through: np.ndarray, known: np.ndarray) -> int:
        """Test a basis at ``rows`` of the lines whose values at the pivots are ``known``."""
        basis, target = self._bases[axis], self._target
        residual = self._lines(axis, self._unit(axis, rows), through) - basis.columns[rows] @ known
        allowed = basis.allowance(target.level, target.noise, rows)
        return self._add(axis, through[telling_columns(residual, allowed)])

    def _landmarks(self, count: int) -> np.ndarray:
        """Return random points whose coordinates are pivots or lie between them."""
        rng, columns = self._target.rng, []
        for axis, basis in enumerate(self._bases):
            rows = np.concatenate([basis.pivots, basis.between_pivots(rng)])
            columns.append(self._unit(axis, rng.choice(rows, count)))
        return np.stack(columns, 1)

    def _explore(self, axis: int) -> int:
        """Test one basis on a random few lines."""
        basis = self._bases[axis]
        rows = basis.between_pivots(self._target.rng)
        through = np.unique(self._landmarks(3 * len(basis.pivots) + 16), axis=0)
        if not len(rows) or not self._affords(2 * len(through) * len(rows)):
            return 0
        return self._test(axis, rows, through, self._lines(axis, self._pivots()[axis], through))

    def _extend_core(self) -> None:
        pivots = self._pivots()
        for axis in self._axes:
            axes = [own[:count] for own, count in zip(pivots, self._core.shape, strict=True)]
            axes[axis] = pivots[axis][self._core.shape[axis] :]
            self._core = np.concatenate([self._core, self._target.on_grid(axes)], axis)

    def _confirm(self, axis: int) -> int:
        """Test one basis, at a few rows, on every line that the core lies on."""
        self._extend_core()
        rows, pivots = self._bases[axis].between_pivots(self._target.rng), self._pivots()
        rows = rows[self._target.rng.integers(3) % max(len(rows), 1) :: max(len(rows) // 4, 1)]
        lines = np.meshgrid(*pivots[:axis], [0.0], *pivots[axis + 1 :], indexing="ij")
        if not len(rows) or not self._affords(len(rows) * lines[0].size):
            return 0
        through = np.stack(lines, -1).reshape(-1, len(pivots))
        return self._test(axis, rows, through, unfold(self._core, axis))

    def _series(self) -> Tucker:
        self._extend_core()
        return Tucker(self._core, tuple(to_coefficients(basis.columns) for basis in self._bases))

    def run(self, may_give_way: bool) -> tuple[Rounded, float] | None:
        """Return the series and its largest error; or, if allowed, None where a grid is better."""
        target = self._target
        peak = target.points[[np.argmax(np.abs(target.values))]]
        if not all(self._add(axis, peak) for axis in self._axes):
            zero = Tucker(np.zeros([1] * target.ndim), tuple(np.eye(m, 1) for m in self.nodes))
            return target.polish(zero, lambda series: float(target.errors(series).max()))
        while True:
            grid = math.prod(self.nodes)
            dense = 2**target.ndim * math.prod(self.ranks) > grid
            if may_give_way and dense and target.affords(8 * grid) and 640 * grid < memory_limit():
                return None
            if sum(map(self._explore, self._axes)) or sum(map(self._confirm, self._axes)):
                continue
            if self._affords(256):
                near = self._landmarks(256)
                if target.nodes is None:  # off the grid, by a fraction of its spacing
                    turns = target.rng.uniform(-0.5, 0.5, near.shape) * np.pi / self.nodes
                    near = np.cos(np.arccos(near) + turns)
                target.watch(near)
            errors = target.errors(self._series())
            worst = target.points[np.argsort(-errors)[:4]]
            if target.accepts(2 * errors.max()) or not sum(self._add(a, worst) for a in self._axes):
                return target.polish(self._series(), self._measure)

    def _measure(self, series: Tucker) -> float:
        on_core = mode_products(series.core, list(map(values_at, series.factors, self._pivots())))
        return float(max(np.abs(on_core - self._core).max(), self._target.errors(series).max()))
