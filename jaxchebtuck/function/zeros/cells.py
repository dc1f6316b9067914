"""Cells of a halved box, with local series that show where there is no zero, or one at most."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import pad_rows, unfold
from ..._jax.loops import map_blocks
from ...chebyshev.nodes import chebyshev_nodes, to_coefficients
from ...chebyshev.series import values_at
from ...tensor.formats import Tucker

# A cell's series has this many degrees per axis. The rest is bounded.
_DEGREES = 6
#: Local series reach past their cell by this share of its width, so that a zero on a wall between
#: cells is well inside for both.
OVERLAP = 1 / 16
#: Where all values are within this many times their error, halving can tell no more.
FLAT = 4.0

# A cell has one zero at most if the mixed equations' slopes are within this of the identity's, and
# their unknown part is below the second.
_MOST_SLOPE = 0.6
_MOST_SLACK = 0.25
# The numbers in the largest array of a block of cells.
_BLOCK_NUMBERS = 2**23
_EPS = float(np.finfo(float).eps)


def _ends(index: np.ndarray, count: int) -> np.ndarray:
    """Return the ``(2, n)`` ends of some among ``count`` intervals, with their overlap."""
    return np.clip(np.stack([index - OVERLAP, index + 1 + OVERLAP]) * (2 / count) - 1, -1, 1)


class LocalSeries(NamedTuple):
    """One axis's functions on some of its equal intervals.

    Attributes:
        intervals: A power of two.
        numbers: The intervals that are held, ascending.
        series: Their local coefficients, ``(degrees, intervals, rank)``.
    """

    intervals: int
    numbers: np.ndarray
    series: np.ndarray

    def halved(self, index: np.ndarray) -> "LocalSeries":
        """Return these intervals of the next level. Each series comes from its parent's."""
        parents = self.series[:, np.searchsorted(self.numbers, index // 2)]
        low, high = _ends(index // 2, self.intervals)
        within = (_ends(index, 2 * self.intervals) - low) / (high - low) * 2 - 1
        spans, kinds = np.unique(within, axis=1, return_inverse=True)
        series = np.empty_like(parents)
        for kind, span in enumerate(spans.T):
            own = parents[:, kinds.ravel() == kind]
            # Without the constant term, rounding errors shrink with the interval.
            constant = own[0].copy()
            own[0] = 0
            values = values_at(own.reshape(len(own), -1), chebyshev_nodes(len(own), span))
            own = to_coefficients(values).reshape(own.shape)
            own[0] += constant
            series[:, kinds.ravel() == kind] = own
        series[np.abs(series) < _EPS * np.maximum(np.abs(series).sum(0), 0.25)] = 0
        used = np.flatnonzero(series.any((1, 2))).max(initial=0)
        return LocalSeries(2 * self.intervals, index, series[: used + 1])

    def head(self) -> np.ndarray:
        """Return the low degrees, ``(intervals, degrees, rank)``."""
        return pad_rows(self.series[:_DEGREES], _DEGREES).swapaxes(0, 1)

    def bounds(self) -> np.ndarray:
        """Bound the low degrees and the rest, ``(intervals, 2, rank)``.

        The rest is weighted so that, by Markov's inequality, ``_DEGREES**2`` times its bound holds
        for its slope.
        """
        weights = np.maximum(np.arange(len(self.series)) / _DEGREES, 1) ** 2
        sizes = np.abs(self.series) * weights[:, None, None]
        return np.stack([sizes[:_DEGREES].sum(0), sizes[_DEGREES:].sum(0)], 1)


class Cells(NamedTuple):
    """Some cells of one grid, by their ``(n, d)`` indices, and the grid's ``(d,)`` widths."""

    numbers: np.ndarray
    width: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        """The ``(n, d)`` middles."""
        return (self.numbers + 0.5) * self.width - 1

    def only(self, chosen: np.ndarray) -> "Cells":
        """Return some of the cells."""
        return Cells(self.numbers[chosen], self.width)

    def ends(self) -> np.ndarray:
        """Return the ``(2, n, d)`` corners, with the overlap."""
        pairs = zip(self.numbers.T, self.width, strict=True)
        return np.stack([_ends(index, round(2 / width)) for index, width in pairs], -1)


def whole_box(series: Tucker) -> tuple[Cells, list[LocalSeries]]:
    """Return the grid of one cell."""
    axes = [LocalSeries(1, np.zeros(1, np.int64), np.asarray(f)[:, None]) for f in series.factors]
    return Cells(np.zeros((1, len(axes)), np.int64), np.full(len(axes), 2.0)), axes


def halve(
    cells: Cells, axes: Sequence[LocalSeries], core: np.ndarray
) -> tuple[Cells, list[LocalSeries]]:
    """Halve cells along all axes, or while some are far from resolved, along those alone."""
    unresolved = []
    for number, axis in enumerate(axes):
        weights = np.linalg.norm(unfold(core, number), axis=1)
        held = np.isin(axis.numbers, cells.numbers[:, number])
        head, rest = (axis.bounds()[held] @ weights).T
        unresolved.append(np.mean(rest > head) >= 0.5)
    cut = np.array(unresolved) if any(unresolved) else np.ones(len(axes), bool)
    corners = np.array(list(itertools.product(*(range(1 + each) for each in cut))))
    index = ((cells.numbers << cut)[:, None] + corners).reshape(-1, len(axes))
    index = index[np.lexsort(index.T[::-1])]
    pairs = zip(axes, index.T, cut, strict=True)
    finer = [axis.halved(np.unique(own)) if wanted else axis for axis, own, wanted in pairs]
    return Cells(index, cells.width / (1 + cut)), finer


def _contracted(core: np.ndarray, rows: Sequence[np.ndarray], places: np.ndarray) -> np.ndarray:
    """Apply each cell's ``(k, rank)`` matrices, giving ``(n, k**d, components)``.

    ``places`` picks them from ``rows``. It is sorted, and neighbours share their first products.
    """
    partial = core[None]
    owner = np.zeros(len(places), int)
    for axis, matrices in enumerate(rows):
        fresh = np.append(True, np.diff(places[:, : axis + 1], axis=0).any(1))
        earlier = partial.reshape(len(partial), matrices.shape[1] ** axis, core.shape[axis], -1)
        if axis:
            earlier = earlier[owner[fresh]]
        partial = matrices[places[fresh, axis], None] @ earlier
        owner = np.cumsum(fresh) - 1
    return partial.reshape(len(places), -1, core.shape[-1])


def _keeps_sign(terms: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Flag the cells where some column's constant term outweighs all else."""
    return (2 * np.abs(terms[:, 0]) > np.abs(terms).sum(1) + slack).any(1)


def _mixed(terms: np.ndarray, slack: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return terms @ mix, (slack[:, None] @ np.abs(mix))[:, 0]


def _steadiest(terms: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the mix of the equations that varies least beside its mean, ``(n, d, 1)``."""
    varying = np.concatenate([terms[:, 1:], slack[:, None] * np.eye(slack.shape[1])], 1)
    inverse = np.linalg.inv(np.linalg.qr(varying, mode="r"))
    return inverse @ (terms[:, :1] @ inverse).swapaxes(1, 2)


class CellKinds(NamedTuple):
    """Flags for each cell. One with no flag has no zero.

    Attributes:
        simple: It has one zero at most, to which Newton's method leads.
        flat: All values are within their error of zero.
        open: It must be halved.
    """

    simple: np.ndarray
    flat: np.ndarray
    open: np.ndarray


def _classify(terms: np.ndarray, rest: np.ndarray, error: np.ndarray) -> CellKinds:
    """Sort cells by their ``(n, terms, d)`` low coefficients, and ``(n, d)`` bounds on the rest.

    No Chebyshev polynomial exceeds 1, so a series whose constant term outweighs all others has no
    zero. The slope of T_k is k^2 at most, which bounds how far a series is from linear.
    """
    ndim = rest.shape[1]
    flat = (np.abs(terms).sum(1) + rest <= FLAT).all(1)
    kinds = CellKinds(np.zeros_like(flat), flat, np.zeros_like(flat))
    left = np.flatnonzero(~flat & ~_keeps_sign(terms, rest + error))
    terms = terms[left]
    rest = rest[left]
    # Mixed by the inverse of their linear part, the equations are nearly x = c, y = c', ...
    linear = _DEGREES ** np.arange(ndim)[::-1]
    inverse = np.linalg.pinv(terms[:, linear])
    slack = rest + error[left]
    mixes = np.concatenate([inverse, _steadiest(terms, slack)], 2)
    empty = _keeps_sign(*_mixed(terms, slack, mixes))
    # If their slopes stay that near to the identity's, no two points have the same values.
    mixed, slack = _mixed(terms, rest + 1, inverse)
    mixed[:, linear] -= np.eye(ndim)
    steepness = (np.indices((_DEGREES,) * ndim) ** 2).sum(0).ravel()
    slopes = steepness @ np.abs(mixed) + ndim * _DEGREES**2 * _mixed(terms, rest, inverse)[1]
    simple = ((slopes < _MOST_SLOPE) & (slack < _MOST_SLACK)).all(1)
    kinds.simple[left] = simple & ~empty
    kinds.open[left] = ~simple & ~empty
    return kinds


def classify(
    cells: Cells, axes: Sequence[LocalSeries], core: np.ndarray, errors: np.ndarray
) -> CellKinds:
    """Sort cells, which must be in lexical order, given the error of the values in each."""
    pairs = zip(axes, cells.numbers.T, strict=True)
    places = np.stack([np.searchsorted(axis.numbers, own) for axis, own in pairs], 1)
    heads = [axis.head() for axis in axes]
    bounds = [axis.bounds() for axis in axes]
    sizes = np.abs(core)

    def block(rows: tuple[np.ndarray, np.ndarray]) -> CellKinds:
        places, errors = rows
        rest = _contracted(sizes, bounds, places)[:, 1:].sum(1)
        return _classify(_contracted(core, heads, places), rest, errors[:, None])

    width = _DEGREES * math.prod(max(rank, _DEGREES) for rank in core.shape[1:])
    return map_blocks(block, (places, errors), 1 + _BLOCK_NUMBERS // width, on_host=True)
