"""Cross approximation in Tucker form, after Chebfun3F (Dolgov, Kressner and Strössner, 2021).

With bases u, v, w that interpolate at pivots x_i, y_j, z_k,

    f(x, y, z) ≈ sum of f(x_i, y_j, z_k) u_i(x) v_j(y) w_k(z),

so the core is the function at the product of the pivots. Missing fibres are found by testing the
bases at a few rows between their pivots, so that no full grid, not even a coarse one, is sampled.
Each test is dearer than the one before, and runs only when that finds nothing:

1. explore: on a few random lines;
2. confirm: on every line that the core lies on;
3. follow: at the watched points, where the whole approximation is compared with the function.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import unfold
from ...tensor.cross import telling_columns
from ...tensor.formats import Tucker
from ..sampling.host_series import line_coordinates
from .bases import CoreCost, FibreBases
from .evidence import Evidence, Patch
from .polishing import Approximation, polish
from .refinement import GRID_COPIES

# The core, the samples beside it, and the work of rounding it hold about this many copies of it.
_CORE_COPIES = 8
# A basis is explored on this many lines per unit of its rank, and so many more.
_LINES_PER_RANK = 3
_EXTRA_LINES = 16
# It is confirmed at about this many rows.
_CONFIRMED_ROWS = 4
# Before each check of the whole, this many points near the pivots are added to the watched ones.
_NEAR_POINTS = 256


class TuckerCross:
    """The state of a cross approximation, which starts with ``nodes`` on its axes."""

    def __init__(self, evidence: Evidence, nodes: Sequence[int]) -> None:
        self._evidence = evidence
        self._target = evidence.target
        self._axes = range(len(nodes))
        self._bases = FibreBases(evidence, nodes, self._core_cost)
        self._core = np.zeros([0] * len(nodes) + [len(self._target.scale)])

    def run(self, may_give_way: bool) -> Approximation | None:
        """Return the approximation. Return None if there are no fibres, or a grid is better.

        The latter only with ``may_give_way``.
        """
        target = self._target
        evidence = self._evidence
        if not self._bases.start():
            return None
        while True:
            if may_give_way and self._grid_is_better():
                return None
            if sum(map(self._explore, self._axes)) or sum(map(self._confirm, self._axes)):
                continue
            self._watch_near_pivots()
            errors = evidence.errors(self._series())
            if not target.accepts(2 * errors) and self._follow(errors):
                continue
            result = polish(evidence, self._series())
            if target.accepts(result.errors) or not self._follow(evidence.errors(result.series)):
                return result

    def _core_cost(self, ranks: Sequence[int]) -> CoreCost:
        size = math.prod(ranks)
        return CoreCost(size - math.prod(self._core.shape[:-1]), _CORE_COPIES * size)

    def _kept_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self._evidence.keep(Patch(axes, self._target.on_grid(axes)))

    def _extend_core(self) -> None:
        """Sample the slabs that new pivots have added to the core."""
        pivots = list(map(self._bases.pivots, self._axes))
        for axis in self._axes:
            axes = [own[:count] for own, count in zip(pivots, self._core.shape, strict=False)]
            axes[axis] = pivots[axis][self._core.shape[axis] :]
            self._core = np.concatenate([self._core, self._kept_grid(axes)], axis)

    def _series(self) -> Tucker:
        self._extend_core()
        return Tucker(self._core, tuple(map(self._bases.factor, self._axes)))

    def _near_pivots(self, count: int) -> np.ndarray:
        """Return random points whose coordinates are pivots or lie between them."""
        rng = self._target.rng
        columns = []
        for axis in self._axes:
            basis = self._bases[axis]
            rows = np.concatenate([basis.pivots, basis.between_pivots(rng)])
            columns.append(self._bases.coordinates(axis, rng.choice(rows, count)))
        return np.stack(columns, 1)

    def _test(
        self, axis: int, rows: np.ndarray, through: np.ndarray, found: np.ndarray, known: np.ndarray
    ) -> int:
        """Add the lines that a basis fails on, and return the rank gained.

        ``found`` and ``known`` have a column per line and component: its values at ``rows``, and
        at the pivots.
        """
        basis = self._bases[axis]
        negligible = np.tile(self._target.negligible, len(through))
        noise = np.tile(self._target.noise, len(through))
        residual = found - basis.columns[rows] @ known
        telling = telling_columns(residual, basis.allowance(negligible, noise, rows))
        lines = dict.fromkeys(column // self._core.shape[-1] for column in telling)
        return self._bases.add(axis, through[list(lines)])

    def _explore(self, axis: int) -> int:
        """Test one basis on a few random lines."""
        basis = self._bases[axis]
        rows = basis.between_pivots(self._target.rng)
        through = self._near_pivots(_LINES_PER_RANK * len(basis.pivots) + _EXTRA_LINES)
        through = np.unique(through, axis=0)
        along = self._bases.coordinates(axis, np.concatenate([rows, basis.pivots]))
        if not len(rows) or not self._bases.permits(len(through) * len(along)):
            return 0
        values = self._target.on_lines(axis, along, through)
        self._evidence.keep(Patch(line_coordinates(axis, along, through), values, axis))
        found, known = np.split(unfold(values, 0), [len(rows)])
        return self._test(axis, rows, through, found, known)

    def _confirm(self, axis: int) -> int:
        """Test one basis, at a few rows, on every line that the core lies on."""
        self._extend_core()
        rng = self._target.rng
        rows = self._bases[axis].between_pivots(rng)
        first = rng.integers(3) % max(len(rows), 1)
        rows = rows[first :: max(len(rows) // _CONFIRMED_ROWS, 1)]
        axes = list(map(self._bases.pivots, self._axes))
        axes[axis] = np.zeros(1)
        through = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        if not len(rows) or not self._bases.permits(len(rows) * len(through)):
            return 0
        axes[axis] = self._bases.coordinates(axis, rows)
        found = unfold(self._kept_grid(axes), axis)
        return self._test(axis, rows, through, found, unfold(self._core, axis))

    def _watch_near_pivots(self) -> None:
        """Watch points where the function is known to vary, which random ones may all miss."""
        target = self._target
        if not target.affords(_NEAR_POINTS + math.prod(self._bases.ranks)):
            return
        near = self._near_pivots(_NEAR_POINTS)
        if target.nodes is None:  # off the grid, by a fraction of its spacing
            turns = target.rng.uniform(-0.5, 0.5, near.shape) * np.pi / self._bases.nodes
            near = np.cos(np.arccos(near) + turns)
        self._evidence.watch(near)

    def _follow(self, errors: np.ndarray) -> int:
        """Add the fibres through the worst of the watched points. Return the rank gained."""
        worst = self._evidence.points[self._evidence.worst(errors)]
        return sum(self._bases.add(axis, worst) for axis in self._axes)

    def _grid_is_better(self) -> bool:
        """Tell whether the ranks are about half the nodes, and a finer grid can be afforded."""
        grid = math.prod(self._bases.nodes)
        core = math.prod(self._bases.ranks)
        is_dense = 2 ** len(self._axes) * core > grid
        room = 8 * grid
        if grid <= self._target.sampler.cheap_grid:  # time counts here, and not samples
            is_dense = is_dense or 64 * core > grid
            room = 4 * grid
        return is_dense and self._target.affords(room, 2 * GRID_COPIES * room)
