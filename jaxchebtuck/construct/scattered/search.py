"""The choice of nodes and ranks for a fit: they grow while the expected error falls. Host code.

Growth ends on a plateau, where a few larger sizes in a row bring nothing. What is left may be
noise, or it may be a wave too short for all the nodes tried so far. So one more term is fitted to
it, at each count of nodes that the samples allow. If that helps, growth starts again from there.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, pad_rows, unfold
from ...tensor.fixed_rank import clip_ranks
from ...tensor.formats import Tucker
from ...tensor.to_tolerance import round_tucker
from .estimate import leverage, rms
from .least_squares import (
    FINAL_SWEEPS,
    Equations,
    alternate,
    at_sizes,
    dense_start,
    residual,
    resized,
    unknowns,
)

_FIRST_NODES = 9
# A step multiplies the nodes by this, and fits by this many sweeps at most.
_NODE_GROWTH = 1.35
_TRIAL_SWEEPS = 12
# The normal equations of a larger core take too long.
_LARGEST_CORE = 1800
# A step counts if it brings some component's error down to this share; so many others end growth.
_GAIN = 0.8
_PATIENCE = 3
# A term beyond a plateau is taken up if it leaves this share of the held-out error.
_PROMISING = 0.9


class SeriesSize(NamedTuple):
    """The nodes and the ranks of a series."""

    nodes: tuple[int, ...]
    ranks: tuple[int, ...]


class _Trial(NamedTuple):
    """A series, and each component's expected RMS error as a multiple of its goal, from 1 up."""

    series: Tucker
    misses: np.ndarray

    @property
    def score(self) -> float:
        """A sum of logarithms, so that a component which is noisy does not stall the others."""
        return float(np.log(self.misses).sum())

    def gains_on(self, other: "_Trial") -> bool:
        """Tell whether this is better on the whole, and clearly so in some component."""
        gained = (self.misses <= np.maximum(_GAIN * other.misses, 1)) & (other.misses > 1)
        return bool(gained.any()) and self.score < other.score


def _best(trials: Sequence[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.score)


def _plus_term(series: Tucker, term: Tucker) -> Tucker:
    """Add a series of rank one, which has at least as many nodes. The factors are orthonormal."""
    ndim = len(series.factors)
    core = np.pad(series.core, [(0, 1)] * ndim + [(0, 0)])
    core[(-1,) * ndim] = term.core.ravel()
    pairs = zip(series.factors, term.factors, strict=True)
    factors = [np.hstack([pad_rows(old, len(new)), new]) for old, new in pairs]
    return round_tucker(Tucker(core, factors)).tucker


class SizeSearch(NamedTuple):
    """Equations to fit and to check by, the most that sizes may be, and each component's goal.

    ``probes`` holds the polynomials at ``coverage.probes``, or None to go by the samples alone.
    """

    training: Equations
    check: Equations
    probes: Sequence[Array] | None
    most: SeriesSize
    goal: Array

    def run(self, nodes: Sequence[int] | None) -> Tucker:
        """Raise the ranks, and the nodes unless they are given."""
        few = [min(_FIRST_NODES, count) for count in self.most.nodes]
        start = dense_start(self.training, nodes or few)
        first = at_sizes(self.training, nodes or start.shape, [1] * len(start.shape))
        best = self._grown(self._judged(first), start)
        while best.score > 0 and (finer := self._past_plateau(best.series)) is not None:
            found = self._grown(finer, start)
            if not found.gains_on(best):
                break
            best = found
        # Further sweeps lower the misfit, but with few samples they may raise the error.
        polished = self._judged(alternate(best.series, self.training, FINAL_SWEEPS))
        return _best([polished, best]).series

    def _grown(self, best: _Trial, start: Tucker) -> _Trial:
        """Take larger sizes until the goal or a plateau is reached."""
        current = best
        failures = 0
        while best.score > 0 and failures < _PATIENCE:
            larger = self._larger(current.series, start, both=failures > 0)
            current = _best(list(map(self._judged, larger)) or [current])
            if current.gains_on(best):
                best = current
                failures = 0
            else:
                failures += 1
        return best

    def _past_plateau(self, series: Tucker) -> _Trial | None:
        """Return a fit with more nodes, if a term with those explains some of the misfit."""
        training = Equations(self.training.bases, residual(series, self.training))
        check = Equations(self.check.bases, residual(series, self.check))
        before = np.maximum(rms(check.data), self.goal)
        least = _PROMISING
        best_term = None
        for term in self._terms(series.shape, training):
            share = np.min(np.maximum(rms(residual(term, check)), self.goal) / before)
            if share < least:
                least = share
                best_term = term
        if best_term is None:
            return None
        joined = _plus_term(series, best_term)
        higher = tuple(map(min, joined.ranks, self.most.ranks))
        sizes = [SeriesSize(joined.shape, ranks) for ranks in dict.fromkeys([series.ranks, higher])]
        trials = [self._judged(self._refit(joined, size)) for size in sizes if self._affords(size)]
        return _best(trials) if trials else None

    def _terms(self, nodes: tuple[int, ...], misfit: Equations) -> Iterator[Tucker]:
        """Yield fits of rank one, with ever more nodes than these."""
        rng = np.random.default_rng(0)
        ranks = (1,) * len(nodes)
        core = np.zeros((*ranks, misfit.data.shape[1]))
        while (more := self._more_nodes(nodes)) != nodes and self._affords(SeriesSize(more, ranks)):
            nodes = more
            # A start with a constant part and all degrees is orthogonal to no likely factor.
            factors = [np.eye(m, 1) + rng.standard_normal((m, 1)) / math.sqrt(m) for m in nodes]
            yield alternate(Tucker(core, factors), misfit, _TRIAL_SWEEPS)

    def _judged(self, series: Tucker) -> _Trial:
        errors = np.asarray(rms(residual(series, self.check)))
        if self.probes is not None:
            found = leverage(series, self.training, self.probes)
            # Held-out samples may well miss the places where the fit is least certain.
            errors *= math.inf if found.blind.any() else math.sqrt(1 + found.variance.mean())
        return _Trial(series, np.maximum(errors / self.goal, 1))

    def _refit(self, series: Tucker, size: SeriesSize) -> Tucker:
        return alternate(resized(series, *size), self.training, _TRIAL_SWEEPS)

    def _more_nodes(self, nodes: Sequence[int]) -> tuple[int, ...]:
        pairs = zip(self.most.nodes, nodes, strict=True)
        return tuple(min(cap, math.ceil(_NODE_GROWTH * count)) for cap, count in pairs)

    def _larger(self, series: Tucker, start: Tucker, both: bool) -> Iterator[Tucker]:
        """Yield fits with more nodes and with higher ranks, or else with ``both`` at once."""
        now = SeriesSize(series.shape, series.ranks)
        more = self._more_nodes(now.nodes)
        if both:
            sizes = [self._higher(series, more)]
        else:
            sizes = [SeriesSize(more, now.ranks), self._higher(series, now.nodes)]
        for size in sizes:
            if size != now and self._affords(size):
                yield self._refit(series, size)
                # The dense fit is a second start, in case the first is in a local minimum.
                if size.ranks != now.ranks and np.less_equal(size.ranks, start.shape).all():
                    yield self._refit(start, size)

    def _higher(self, series: Tucker, nodes: tuple[int, ...]) -> SeriesSize:
        """Raise all ranks; if that is too much, those whose last term is largest."""
        axes = range(len(nodes))
        last = [np.linalg.svd(unfold(series.core, axis), compute_uv=False)[-1] for axis in axes]
        caps = list(map(min, self.most.ranks, nodes))
        rising = sorted((a for a in axes if series.ranks[a] < caps[a]), key=lambda a: -last[a])
        while rising:
            ranks = [
                min(caps[axis], rank + 1 + rank // 5) if axis in rising else rank
                for axis, rank in enumerate(series.ranks)
            ]
            size = SeriesSize(nodes, clip_ranks(ranks, (*nodes, series.core.shape[-1])))
            if self._affords(size):
                return size
            rising.pop()
        return SeriesSize(nodes, series.ranks)

    def _affords(self, size: SeriesSize) -> bool:
        data = self.training.data
        determined = 2 * unknowns(*size, data.shape[1]) <= data.size
        return determined and math.prod(size.ranks) <= _LARGEST_CORE
