"""The choice of nodes and ranks for a fit: they grow while the expected error falls. Host code."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, unfold
from ...tensor.fixed_rank import clip_ranks
from ...tensor.formats import Tucker
from .estimate import leverage
from .least_squares import Samples, alternate, at_sizes, dense_start, residual, resized, unknowns

# The normal equations of a larger core take too long.
_LARGEST_CORE = 1800
# A step counts if it brings some component's error down to this share; so many others end it.
_GAIN, _PATIENCE = 0.8, 3


class Shape(NamedTuple):
    """The sizes of a series."""

    nodes: tuple[int, ...]
    ranks: tuple[int, ...]


class Trial(NamedTuple):
    """A series, and each component's expected RMS error as a multiple of its goal, from 1 up."""

    series: Tucker
    misses: np.ndarray

    @property
    def score(self) -> float:
        """A sum of logarithms, so that a component which is noisy does not stall the others."""
        return float(np.log(self.misses).sum())


class Search(NamedTuple):
    """Samples to fit and to check by, the most that sizes may be, and each component's goal.

    ``probes`` holds the polynomials at ``layout.probes``, or None to go by the samples alone.
    """

    training: Samples
    check: Samples
    probes: Sequence[Array] | None
    most: Shape
    goal: Array

    def run(self, nodes: Sequence[int] | None) -> Tucker:
        """Raise the ranks, and the nodes unless they are given."""
        start = dense_start(self.training, nodes or [min(9, count) for count in self.most.nodes])
        first = at_sizes(self.training, nodes or start.shape, [1] * len(start.shape))
        best = current = self._judged(first)
        failures = 0
        while best.score > 0 and failures < _PATIENCE:
            trials = map(self._judged, self._larger(current.series, start, failures > 0))
            current = min(trials, key=lambda trial: trial.score, default=current)
            gained = (current.misses <= np.maximum(_GAIN * best.misses, 1)) & (best.misses > 1)
            failures = 0 if gained.any() and current.score < best.score else failures + 1
            best = best if failures else current
        # Further sweeps lower the misfit, but with few samples they may raise the error.
        polished = self._judged(alternate(best.series, self.training, 40))
        return min(polished, best, key=lambda trial: trial.score).series

    def _judged(self, series: Tucker) -> Trial:
        errors = np.sqrt(np.mean(np.square(residual(series, self.check)), 0))
        if self.probes is not None:
            found = leverage(series, self.training, self.probes)
            # Held-out samples may well miss the places where the fit is least certain.
            errors *= math.inf if found.blind.any() else math.sqrt(1 + found.variance.mean())
        return Trial(series, np.maximum(errors / self.goal, 1))

    def _larger(self, series: Tucker, start: Tucker, both: bool) -> Iterator[Tucker]:
        """Yield fits with more nodes and with higher ranks, or else with ``both`` at once."""
        now = Shape(series.shape, series.ranks)
        pairs = zip(self.most.nodes, now.nodes, strict=True)
        more = tuple(min(cap, math.ceil(1.35 * count)) for cap, count in pairs)
        options = [Shape(more, now.ranks), self._higher(series, now.nodes)]
        for shape in [self._higher(series, more)] if both else options:
            if shape != now and self._affordable(shape):
                yield alternate(resized(series, *shape), self.training, 12)
                if shape.ranks != now.ranks and all(np.less_equal(shape.ranks, start.shape)):
                    yield alternate(resized(start, *shape), self.training, 12)

    def _higher(self, series: Tucker, nodes: tuple[int, ...]) -> Shape:
        """Raise all ranks; if that is too much, those whose last term is largest."""
        axes = range(len(nodes))
        last = [np.linalg.svd(unfold(series.core, axis), compute_uv=False)[-1] for axis in axes]
        caps = [min(cap, count) for cap, count in zip(self.most.ranks, nodes, strict=True)]
        rising = sorted((a for a in axes if series.ranks[a] < caps[a]), key=lambda a: -last[a])
        while rising:
            ranks = [
                min(caps[axis], rank + 1 + rank // 5) if axis in rising else rank
                for axis, rank in enumerate(series.ranks)
            ]
            shape = Shape(nodes, clip_ranks(ranks, (*nodes, series.core.shape[-1])))
            if self._affordable(shape):
                return shape
            rising.pop()
        return Shape(nodes, series.ranks)

    def _affordable(self, shape: Shape) -> bool:
        data = self.training.data
        determined = 2 * unknowns(*shape, data.shape[1]) <= data.size
        return determined and math.prod(shape.ranks) <= _LARGEST_CORE
