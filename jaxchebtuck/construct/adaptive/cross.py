"""Cross approximation from fibres, after Chebfun3F (Dolgov, Kressner and Strössner, 2021).

Each axis has a basis of sampled fibres, and the core is the function at the product of the
bases' pivots. New fibres are found by testing the bases at a few rows between their pivots,
so that no full grid, not even a coarse one, is ever sampled. A line of a function with several
components gives one fibre for each.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import unfold
from ...chebyshev.nodes import chebyshev_nodes, to_coefficients, to_values, unit_nodes
from ...chebyshev.series import basis as polynomials
from ...tensor.cross import CrossBasis, telling_columns
from ...tensor.formats import Tucker
from ..sampling.host_series import line_coordinates, series_at
from .evidence import Evidence, Patch
from .polishing import Approximation, polish
from .refinement import COPIES
from .target import largest, tail_size

# Two places on no grid, at which a fibre's series is tested against aliasing.
_OFF_GRID = np.array([-0.357998918959666, 0.036785641195074])
# The core, the samples beside it, and the work of rounding it hold about this many copies of it.
_CORE_COPIES = 8


class Cross:
    """The state of a cross approximation, which starts with ``nodes`` on its axes."""

    def __init__(self, evidence: Evidence, nodes: Sequence[int]) -> None:
        self._evidence, self._target, self._axes = evidence, evidence.target, range(len(nodes))
        self._bases = [CrossBasis(count) for count in nodes]
        self._core = np.zeros([0] * len(nodes) + [len(self._target.scale)])

    @property
    def nodes(self) -> list[int]:
        """The present nodes per axis."""
        return [len(basis.columns) for basis in self._bases]

    @property
    def ranks(self) -> list[int]:
        """The present ranks."""
        return [len(basis.pivots) for basis in self._bases]

    def _unit(self, axis: int, rows: np.ndarray) -> np.ndarray:
        return unit_nodes(rows, self.nodes[axis])

    def _pivots(self) -> list[np.ndarray]:
        return [self._unit(axis, basis.pivots) for axis, basis in enumerate(self._bases)]

    def _kept_lines(self, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
        values = self._target.on_lines(axis, along, through)
        return self._evidence.keep(Patch(line_coordinates(axis, along, through), values, axis))

    def _kept_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self._evidence.keep(Patch(axes, self._target.on_grid(axes)))

    def _permits(self, count: float, axis: int = 0, more: int = 0, nodes: int = 0) -> bool:
        """Tell whether ``count`` samples leave room for a core with ``more`` rank on an axis."""
        core = math.prod(rank + more * (a == axis) for a, rank in enumerate(self.ranks))
        unsampled = core - math.prod(self._core.shape[:-1])
        return self._target.permits(count + unsampled, _CORE_COPIES * max(core, count), nodes)

    def _reserve(self, axis: int, lines: int) -> int:
        """Return the samples that other axes need for their first fibres, and for a first core."""
        waiting = [self.nodes[a] for a in self._axes if a != axis and not self.ranks[a]]
        per_line = sum(count + len(_OFF_GRID) + 1 for count in waiting)
        return lines * per_line + lines ** len(self._axes) if waiting else 0

    def _resolved_fibres(self, axis: int, through: np.ndarray) -> np.ndarray:
        """Sample ``(n, K, C)`` fibres, doubling the axis's nodes while they need it."""
        target, basis = self._target, self._bases[axis]
        fibres = target.on_lines(axis, chebyshev_nodes(self.nodes[axis]), through)
        if target.nodes is not None:
            target.see_slopes(axis, fibres)
            return fibres
        # A line may have been chosen for a peak at its point, which the nodes can step over.
        extra, own = target.on_lines(axis, _OFF_GRID, through), target.at(through)
        while True:
            series = to_coefficients(fibres)
            fitted = series_at(unfold(series, 0), _OFF_GRID).reshape(extra.shape)
            at_own = np.einsum("nk,nkc->kc", polynomials(through[:, axis], len(series)), series)
            miss = np.maximum(largest(fitted - extra), largest(at_own - own))
            if target.resolves(axis, fibres) and target.accepts(miss):
                return fibres
            count = 2 * len(fibres) - 1
            needed = len(fibres) * len(through) + self._reserve(axis, len(through))
            if not self._permits(needed, axis, len(through), count):
                target.give_up_on(np.maximum(tail_size(fibres), miss / 10))
                return fibres
            finer = np.empty((count, *fibres.shape[1:]))
            finer[::2] = fibres
            finer[1::2] = target.on_lines(axis, chebyshev_nodes(count)[1::2], through)
            # The earlier fibres were resolved, so their series stand in for new samples.
            columns = to_values(to_coefficients(basis.columns), count)
            columns[::2] = basis.columns
            fibres, basis.columns, basis.pivots = finer, columns, 2 * basis.pivots

    def _allowance(self, axis: int, lines: int, rows: np.ndarray | slice) -> np.ndarray:
        level, noise = np.tile(self._target.level, lines), np.tile(self._target.noise, lines)
        return self._bases[axis].allowance(level, noise, rows)

    def _add(self, axis: int, through: np.ndarray) -> int:
        """Put the fibres through these points into one basis. Return the rank gained."""
        target, basis = self._target, self._bases[axis]
        while self.ranks[axis] and len(through):
            if self._permits(len(through) * (self.nodes[axis] + 3), axis, len(through)):
                break
            through = through[: len(through) // 2]
        if not len(through):
            return 0
        fibres = self._resolved_fibres(axis, through)
        columns, along = unfold(fibres, 0), chebyshev_nodes(len(fibres))
        self._evidence.watch_worst(
            Patch(line_coordinates(axis, along, through), fibres, axis),
            (basis.columns @ columns[basis.pivots]).reshape(fibres.shape),
        )
        level, noise = target.level, target.noise
        if not self.ranks[axis]:  # the first fibre is taken, however small
            level, noise = np.where(largest(fibres) > 0, largest(fibres) / 2, 1), 0 * noise
        most = next(
            more
            for more in range(columns.shape[1], 0, -1)
            if more <= len(through) or self._permits(0, axis, more)
        )
        return basis.absorb(
            columns, np.tile(level, len(through)), np.tile(noise, len(through)), most
        )

    def _test(
        self, axis: int, rows: np.ndarray, through: np.ndarray, found: np.ndarray, known: np.ndarray
    ) -> int:
        """Test a basis on lines, given their values at ``rows`` and at the pivots as columns."""
        residual = found - self._bases[axis].columns[rows] @ known
        telling = telling_columns(residual, self._allowance(axis, len(through), rows))
        lines = dict.fromkeys(column // self._core.shape[-1] for column in telling)
        return self._add(axis, through[list(lines)])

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
        along = self._unit(axis, np.concatenate([rows, basis.pivots]))
        if not len(rows) or not self._permits(len(through) * len(along)):
            return 0
        found, known = np.split(unfold(self._kept_lines(axis, along, through), 0), [len(rows)])
        return self._test(axis, rows, through, found, known)

    def _extend_core(self) -> None:
        pivots = self._pivots()
        for axis in self._axes:
            axes = [own[:count] for own, count in zip(pivots, self._core.shape, strict=False)]
            axes[axis] = pivots[axis][self._core.shape[axis] :]
            self._core = np.concatenate([self._core, self._kept_grid(axes)], axis)

    def _confirm(self, axis: int) -> int:
        """Test one basis, at a few rows, on every line that the core lies on."""
        self._extend_core()
        rows, pivots = self._bases[axis].between_pivots(self._target.rng), self._pivots()
        rows = rows[self._target.rng.integers(3) % max(len(rows), 1) :: max(len(rows) // 4, 1)]
        lines = np.meshgrid(*pivots[:axis], [0.0], *pivots[axis + 1 :], indexing="ij")
        if not len(rows) or not self._permits(len(rows) * lines[0].size):
            return 0
        found = self._kept_grid([*pivots[:axis], self._unit(axis, rows), *pivots[axis + 1 :]])
        through = np.stack(lines, -1).reshape(-1, len(pivots))
        return self._test(axis, rows, through, unfold(found, axis), unfold(self._core, axis))

    def _series(self) -> Tucker:
        self._extend_core()
        return Tucker(self._core, tuple(to_coefficients(basis.columns) for basis in self._bases))

    def _start(self) -> bool:
        """Take fibres through the largest value seen of each component. False if all are zero."""
        evidence = self._evidence
        seen = np.abs(evidence.values[:, largest(evidence.values) > 0])
        peaks = evidence.points[np.unique(seen.argmax(0))[:4] if seen.size else [0]]
        return all(self._add(axis, peaks) for axis in self._axes)

    def _follow(self, errors: np.ndarray) -> int:
        """Add the fibres through the worst of the watched points. Return the rank gained."""
        worst = self._evidence.points[self._evidence.worst(errors)]
        return sum(self._add(axis, worst) for axis in self._axes)

    def _grid_is_better(self) -> bool:
        grid = math.prod(self.nodes)
        core, room = math.prod(self.ranks), 8 * grid
        dense = 2 ** len(self.nodes) * core > grid
        if grid <= self._target.sampler.cheap_grid:  # time counts here, and not samples
            dense, room = dense or 64 * core > grid, 4 * grid
        return dense and self._target.affords(room, 2 * COPIES * room)

    def run(self, may_give_way: bool) -> Approximation | None:
        """Return the approximation; or, if allowed, None where a grid is better."""
        target, evidence = self._target, self._evidence
        if not self._start():
            core = np.zeros([1] * target.ndim + [len(target.scale)])
            return polish(evidence, Tucker(core, tuple(np.eye(m, 1) for m in self.nodes)))
        while True:
            if may_give_way and self._grid_is_better():
                return None
            if sum(map(self._explore, self._axes)) or sum(map(self._confirm, self._axes)):
                continue
            if target.affords(256 + math.prod(self.ranks)):
                near = self._landmarks(256)
                if target.nodes is None:  # off the grid, by a fraction of its spacing
                    turns = target.rng.uniform(-0.5, 0.5, near.shape) * np.pi / self.nodes
                    near = np.cos(np.arccos(near) + turns)
                evidence.watch(near)
            errors = evidence.errors(self._series())
            if not target.accepts(2 * errors) and self._follow(errors):
                continue
            result = polish(evidence, self._series())
            if target.accepts(result.errors) or not self._follow(evidence.errors(result.series)):
                return result
