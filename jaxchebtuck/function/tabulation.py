"""From a series to a Table: cells that follow the function, and the terms that matter. Eager.

1. For each of several degrees, each axis is cut into cells on which that degree is enough. The
   partition whose look-ups should be fastest is taken.
2. The function is expanded in a Chebyshev series on each cell, a slab of cells at a time. If the
   last degrees are not small everywhere, the cells are made finer.
3. Terms that are small in every cell are dropped, and the rest are turned into monomials.

From step 1 on, the core has one value axis, and components of one size.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import mode_product, mode_products, to_device, to_host, unfold
from .._base.checks import Domain
from .._base.limits import check_memory, memory_limit
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from ..chebyshev.series import values_at
from ..tensor import components
from ..tensor.formats import Tucker, value_shape
from ..tensor.to_tolerance import orthonormal
from .table import Table

_DEGREES = (2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14)
# Cells end on multiples of 2 / _BINS at the finest, and an axis has only so many.
_BINS = 2**18
_MOST_CELLS = 4096
# The narrowest cell spans about this many bins, so that moving its edges onto them changes little.
_BINS_PER_CELL = 16
# A larger table, in bytes, is built only where no degree gives one of this size.
_COMFORTABLE = 2.5e8
# The model of a look-up: the bytes of the cache, and the nanoseconds for a term and for a miss.
_CACHE_BYTES = 1.6e7
_TERM_TIME = 0.6
_MISS_TIME = 100
# The shares of the tolerance: for cutting an axis, for the last degrees, and for dropped terms.
_EDGE_SHARE = 0.05
_TAIL_SHARE = 1 / 6
_DROPPED_SHARE = 1 / 2
# Each further attempt cuts the axes for an error that is this much smaller.
_TIGHTENINGS = 8.0 ** -np.arange(6)
_LEAST_ERROR = 1e-13
_SLAB_NUMBERS = 2**18
_REMEDY = "pass a larger tol, or restrict the function"


def _local_series(factor: np.ndarray, edges: np.ndarray, count: int) -> np.ndarray:
    """Return the ``(count, cells, r)`` Chebyshev coefficients of the columns on each cell."""
    unit = edges[:-1] + np.diff(edges) * (chebyshev_nodes(count)[:, None] + 1) / 2
    return to_coefficients(values_at(factor, unit.ravel()).reshape(*unit.shape, -1))


def _edges(curve: np.ndarray, degree: int, error: float) -> np.ndarray:
    """Cut [-1, 1] so that on each cell, the next degrees of a curve have about this length.

    That length grows as the width to the power degree + 1. So its root, over that of ``error``,
    says into how many parts a cell should go, and the edges are moved to share those out evenly.
    """
    edges = chebyshev_nodes(max(2, len(curve) // degree))
    for _ in range(4):
        tails = np.linalg.norm(_local_series(curve, edges, degree + 3)[degree + 1 :], axis=2).sum(0)
        shares = np.append(0, np.cumsum(np.maximum((tails / error) ** (1 / (degree + 1)), 0.25)))
        count = min(math.ceil(shares[-1]), _MOST_CELLS)
        edges = np.interp(np.linspace(0, shares[-1], count + 1), shares, edges)
    bins = min(2 ** math.ceil(math.log2(2 * _BINS_PER_CELL / np.diff(edges).min())), _BINS)
    return np.unique(np.rint(edges * bins / 2)) * 2 / bins


class _Partition(NamedTuple):
    edges: list[np.ndarray]
    counts: list[int]
    # The expected count of numbers in a cell's row, over all components.
    terms: int

    @property
    def cells(self) -> int:
        return math.prod(len(edges) - 1 for edges in self.edges)

    def cost(self, itemsize: int) -> tuple[float, float]:
        """Rank by any excess of memory, then by the modelled nanoseconds of a look-up."""
        size = self.cells * self.terms * itemsize
        missed = max(0.0, 1 - _CACHE_BYTES / size)  # the share of look-ups that miss the cache
        time = (_TERM_TIME + missed) * self.terms + _MISS_TIME * missed
        return max(size, min(_COMFORTABLE, memory_limit() / 4)), time


def _cheapest_partition(series: Tucker, tol: float, itemsize: int) -> _Partition:
    """Return the cheapest cells, and the local nodes that show what a cell's terms leave out."""
    # An axis's functions, weighted by the core, trace a curve that is as hard as the function.
    curves = []
    for axis, factor in enumerate(series.factors):
        mix = np.transpose(np.linalg.qr(unfold(series.core, axis).T, mode="r"))
        curve = np.asarray(factor) @ mix
        peak = np.linalg.norm(values_at(curve, chebyshev_nodes(len(curve))), axis=1).max()
        curves.append(curve / (peak or 1.0))
    options: list[_Partition] = []
    for degree in reversed(_DEGREES):
        counts = [min(len(curve), degree + 3) for curve in curves]
        terms = min(math.comb(degree + 2 + len(curves), len(curves)), math.prod(counts))
        edges = [_edges(curve, degree, _EDGE_SHARE * tol) for curve in curves]
        if options and max(map(len, edges)) > _MOST_CELLS // 2:
            break
        options.append(_Partition(edges, counts, terms * series.core.shape[-1]))
        if options[-1].cost(itemsize)[0] > 2 * options[0].cost(itemsize)[0]:
            break
    return min(options, key=lambda option: option.cost(itemsize))


def _slabs(series: Tucker, partition: _Partition) -> Iterator[np.ndarray]:
    """Yield the local coefficients of a few cells at a time: ``(*counts, cells, components)``."""
    core = np.asarray(series.core)
    ndim = len(series.factors)
    first, *others = map(_local_series, to_host(series.factors), partition.edges, partition.counts)
    whole = partition.cells * math.prod(partition.counts) * core.shape[-1]
    step = max(1, _SLAB_NUMBERS * first.shape[1] // whole)
    for start in range(0, first.shape[1], step):
        local = [first[:, start : start + step], *others]
        matrices = [each.reshape(-1, each.shape[2]) for each in local]
        slab = np.stack([mode_products(part, matrices) for part in np.moveaxis(core, -1, 0)])
        slab = slab.reshape(-1, *(size for each in local for size in each.shape[:2]))
        order = [*range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2), 0]
        yield slab.transpose(order).reshape(*partition.counts, -1, core.shape[-1])


def _needed(peaks: np.ndarray, error: float) -> np.ndarray:
    """Flag terms so that the peaks of the others add up to ``error`` at most."""
    envelope = peaks
    for axis in range(peaks.ndim):  # a term that is kept keeps all below it
        envelope = np.flip(np.maximum.accumulate(np.flip(envelope, axis), axis), axis)
    order = np.argsort(envelope, axis=None)
    dropped = min(int(np.sum(np.cumsum(peaks.ravel()[order]) <= error)), peaks.size - 1)
    kept = envelope >= max(envelope.ravel()[order[dropped]], np.finfo(float).tiny)
    kept.flat[0] = True
    return kept


def _to_powers(count: int) -> np.ndarray:
    columns = map(np.polynomial.chebyshev.cheb2poly, np.eye(count))
    return np.array([np.pad(column, (0, count - len(column))) for column in columns]).T


def _index(edges: Sequence[np.ndarray]) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """Return the bins and the cells of each axis."""
    bins = []
    cells = []
    for own in edges:
        count = next(2**k for k in range(1, 30) if not (own * 2 ** (k - 1) % 1).any())
        middles = (2 * np.arange(count) + 1) / count - 1
        bins.append(np.searchsorted(own, middles).astype(np.int32) - 1)
        cells.append(np.stack([(own[1:] + own[:-1]) / 2, 2 / np.diff(own)], 1))
    return tuple(bins), tuple(cells)


def _check_bytes(needed: float, partition: _Partition, tol: float) -> None:
    check_memory(needed, f"A table of {partition.cells} cells for tol={tol:g}", _REMEDY)


def _resolved(series: Tucker, tol: float, itemsize: int) -> tuple[_Partition, np.ndarray]:
    """Return cells that resolve the series, and each term's largest relative size in any cell."""
    for tighter in _TIGHTENINGS:
        partition = _cheapest_partition(series, max(tol * tighter, _LEAST_ERROR), itemsize)
        slab_cells = partition.cells / (len(partition.edges[0]) - 1)
        slab_bytes = 24 * series.core.shape[-1] * math.prod(partition.counts) * slab_cells
        _check_bytes(
            max(partition.cells * partition.terms * itemsize / 2, slab_bytes), partition, tol
        )
        peaks = np.max([np.abs(each).max(-2) for each in _slabs(series, partition)], 0)
        # A cell's mean is no more than the largest value; the last degree stands for all beyond.
        peaks = components.over(peaks, components.peaks(peaks, len(series.factors))).max(-1)
        cut = [axis for axis, count in enumerate(series.shape) if count > partition.counts[axis]]
        if sum(peaks.take(-1, axis).sum() for axis in cut) <= _TAIL_SHARE * tol:
            return partition, peaks
    raise ValueError(f"The function varies too fast for a table at tol={tol:g}; {_REMEDY}.")


def tabulate(tucker: Tucker, domain: Domain, tol: float | None) -> Table:
    """Return a table whose largest error in each component is ``tol`` times its largest value."""
    checks.require_eager("tabulate", "call it outside, and use the table inside", tucker)
    dtype = tucker.core.dtype
    floor, default = (2e-6, 1e-5) if dtype == np.float32 else (1e-12, 1e-6)
    tol = default if tol is None else checks.reachable(checks.tolerance(tol), floor, dtype)
    for leaf in (tucker.core, *tucker.factors):
        checks.check_finite(leaf, "The function")
    core, factors = orthonormal(to_host(tucker))
    core, scales = components.balanced(core.reshape(*core.shape[: len(factors)], -1), len(factors))
    series = Tucker(core, factors)

    partition, peaks = _resolved(series, tol, dtype.itemsize)
    kept = _needed(peaks, _DROPPED_SHARE * tol)
    _check_bytes(
        2 * partition.cells * int(kept.sum()) * scales.size * dtype.itemsize, partition, tol
    )
    exponents = np.argwhere(kept)
    per_axis = zip(partition.counts, exponents.T, strict=True)
    to_powers = np.prod([_to_powers(count)[np.ix_(own, own)] for count, own in per_axis], 0)
    slabs = []
    for slab in _slabs(series, partition):
        monomials = mode_product(slab[kept], to_powers, 0) * scales
        slabs.append(monomials.swapaxes(0, 1).astype(dtype, order="C"))
    rows = np.concatenate(slabs).reshape(partition.cells, len(exponents), *value_shape(tucker))
    table, bins, cells = to_device((rows, *_index(partition.edges)), dtype)
    return Table(table, bins, cells, tuple(map(tuple, exponents.tolist())), domain)
