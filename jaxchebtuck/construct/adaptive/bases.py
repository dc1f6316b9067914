"""One basis of sampled fibres for each axis: the factors of a cross approximation.

A fibre is the function along one axis, with the other variables fixed. A line of a function with
several components gives one fibre for each. An axis gets more nodes whenever a new fibre needs
them, and a basis interpolates any fibre that it holds from the values at its pivots.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import unfold
from ...chebyshev.nodes import chebyshev_nodes, to_coefficients, to_values, unit_nodes
from ...chebyshev.series import basis as polynomials
from ...tensor.cross import CrossBasis
from ..sampling.host_series import line_coordinates, series_at
from .evidence import Evidence, Patch
from .target import largest, tail_size, tail_values

# Two places on no grid, at which a fibre's series is tested against aliasing.
_OFF_GRID = np.array([-0.357998918959666, 0.036785641195074])
# A fibre costs its nodes, those places, and the point that it was laid through.
_BEYOND_NODES = len(_OFF_GRID) + 1
# The first fibres pass through at most this many points.
_MOST_FIRST_LINES = 4
# A small budget may lower the nodes of the first fibres, down to this.
_FEWEST_NODES = 3
# A train spends no more samples on a tail that stays above this share of what it was, if it is
# below this multiple of tol. Simulators often have such noise.
_STAGNANT = 0.7
_HARMLESS = 3
# The median of such a tail is at least this share of its peak. That of a kink is far less.
_EVERYWHERE = 1 / 8


class CoreCost(NamedTuple):
    """What a core of some ranks would need: samples not yet taken, and values held in memory."""

    samples: float
    held: float


class FibreBases:
    """The bases of all axes, which start empty with these ``nodes``.

    ``core_cost`` maps ranks to what their core would need. No basis grows beyond what leaves room
    for that.
    """

    def __init__(
        self,
        evidence: Evidence,
        nodes: Sequence[int],
        core_cost: Callable[[Sequence[int]], CoreCost],
    ) -> None:
        self._evidence = evidence
        self._target = evidence.target
        self._core_cost = core_cost
        self._bases = [CrossBasis(count) for count in nodes]

    def __getitem__(self, axis: int) -> CrossBasis:
        return self._bases[axis]

    @property
    def nodes(self) -> list[int]:
        """The present nodes per axis."""
        return [len(basis.columns) for basis in self._bases]

    @property
    def ranks(self) -> list[int]:
        """The present ranks."""
        return [len(basis.pivots) for basis in self._bases]

    def coordinates(self, axis: int, rows: np.ndarray) -> np.ndarray:
        """Return the places on [-1, 1] of some nodes of an axis."""
        return unit_nodes(rows, len(self[axis].columns))

    def pivots(self, axis: int) -> np.ndarray:
        """Return the places on [-1, 1] of an axis's pivots."""
        return self.coordinates(axis, self[axis].pivots)

    def factor(self, axis: int) -> np.ndarray:
        """Return the Chebyshev coefficients of an axis's basis."""
        return to_coefficients(self[axis].columns)

    def permits(self, count: float, axis: int = 0, more: int = 0, nodes: int = 0) -> bool:
        """Tell whether ``count`` samples leave room for the core, with ``more`` rank on an axis."""
        ranks = self.ranks
        ranks[axis] += more
        core = self._core_cost([max(rank, 1) for rank in ranks])
        return self._target.permits(count + core.samples, max(core.held, count), nodes)

    def start(self) -> bool:
        """Take fibres through the largest value seen of each component.

        Returns false if there are none to take: all are zero, or the budget is too small.
        """
        evidence = self._evidence
        seen = np.abs(evidence.values[:, largest(evidence.values) > 0])
        rows = np.unique(seen.argmax(0))[:_MOST_FIRST_LINES] if seen.size else [0]
        peaks = evidence.points[rows[: 1 if self._target.by_train else None]]
        while not self._target.permits(self._first_cost(len(peaks))):
            longest = int(np.argmax(self.nodes))
            if len(peaks) > 1:
                peaks = peaks[:-1]
            elif self._target.nodes is None and self.nodes[longest] > _FEWEST_NODES:
                self._bases[longest] = CrossBasis((self.nodes[longest] // 2) | 1)
            else:
                return False
        for axis in range(len(self._bases)):
            if not self.add(axis, peaks):
                return False
            if self._target.by_train:
                # In many variables a random point may be far down a peak. This one climbs it.
                peaks[:, axis] = self.pivots(axis)[0]
        return True

    def _first_cost(self, lines: int, done: int | None = None) -> float:
        """Return the samples of the first core, and of the empty bases but for the one ``done``."""
        empty = [axis for axis, rank in enumerate(self.ranks) if not rank and axis != done]
        if not empty:
            return 0
        per_line = sum(self.nodes[axis] + _BEYOND_NODES for axis in empty)
        return lines * per_line + self._core_cost([lines] * len(self._bases)).samples

    def add(self, axis: int, through: np.ndarray) -> int:
        """Put the fibres through ``(K, d)`` points into one basis. Return the rank gained."""
        target = self._target
        basis = self[axis]
        is_first = not len(basis.pivots)
        per_line = self.nodes[axis] + _BEYOND_NODES
        while not is_first and len(through):
            if self.permits(len(through) * per_line, axis, len(through)):
                break
            through = through[: len(through) // 2]
        if not len(through):
            return 0

        fibres = self._resolved_fibres(axis, through)
        columns = unfold(fibres, 0)
        lines = line_coordinates(axis, chebyshev_nodes(len(fibres)), through)
        fitted = (basis.columns @ columns[basis.pivots]).reshape(fibres.shape)
        self._evidence.watch_worst(Patch(lines, fibres, axis), fitted)

        negligible = target.negligible
        noise = target.noise
        if is_first:  # the first fibre is taken, however small
            negligible = np.where(largest(fibres) > 0, largest(fibres) / 2, 1)
            noise = np.zeros_like(noise)
        waiting = self._first_cost(len(through), axis)
        most = columns.shape[1]
        while most > is_first and not self.permits(waiting, axis, most):
            most -= 1
        return basis.absorb(
            columns, np.tile(negligible, len(through)), np.tile(noise, len(through)), most
        )

    def _resolved_fibres(self, axis: int, through: np.ndarray) -> np.ndarray:
        """Sample ``(n, K, C)`` fibres, doubling the axis's nodes while they need it."""
        target = self._target
        fibres = target.on_lines(axis, chebyshev_nodes(self.nodes[axis]), through)
        if target.nodes is not None:
            target.see_slopes(axis, fibres)
            return fibres
        off_grid = target.on_lines(axis, _OFF_GRID, through)
        # A line may have been chosen for a peak at its point, which the nodes can step over.
        own = target.at(through)
        earlier = np.full_like(target.scale, np.inf)
        while True:
            series = to_coefficients(fibres)
            at_off_grid = series_at(unfold(series, 0), _OFF_GRID).reshape(off_grid.shape)
            at_own = np.einsum("nk,nkc->kc", polynomials(through[:, axis], len(series)), series)
            miss = np.maximum(largest(at_off_grid - off_grid), largest(at_own - own))
            if target.resolves(axis, fibres) and target.accepts(miss):
                return fibres
            tail = np.maximum(tail_size(fibres), miss / 10)
            if target.by_train and self._is_noise(fibres, tail, earlier):
                target.give_up_on(tail)
                return fibres
            earlier = tail
            count = 2 * len(fibres) - 1
            needed = len(fibres) * len(through) + self._first_cost(len(through), axis)
            if not self.permits(needed, axis, len(through), count):
                target.give_up_on(tail)
                return fibres
            finer = np.empty((count, *fibres.shape[1:]))
            finer[::2] = fibres
            finer[1::2] = target.on_lines(axis, chebyshev_nodes(count)[1::2], through)
            fibres = finer
            self._double(axis)

    def _is_noise(self, fibres: np.ndarray, tail: np.ndarray, earlier: np.ndarray) -> bool:
        """Tell whether a tail is too small to matter, all along the fibres, and not shrinking."""
        target = self._target
        is_small = tail < _HARMLESS * target.tol * target.scale
        is_everywhere = np.median(np.abs(tail_values(fibres)), (0, 1)) > _EVERYWHERE * tail
        is_noise = is_small & is_everywhere & (tail > _STAGNANT * earlier)
        return bool((is_noise | (tail <= target.negligible + target.noise)).all())

    def _double(self, axis: int) -> None:
        """Put nodes between an axis's own. Its fibres were resolved, so their series give those."""
        basis = self[axis]
        columns = to_values(to_coefficients(basis.columns), 2 * len(basis.columns) - 1)
        columns[::2] = basis.columns
        basis.columns = columns
        basis.pivots = 2 * basis.pivots
