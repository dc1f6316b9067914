"""From a series to a Table: cells that follow the function, and the terms that matter. Eager."""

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
_BINS, _MOST_CELLS = 2**18, 4096
# A larger table is built only where no degree gives one of this size.
_COMFORTABLE = 2.5e8


def _local_series(factor: np.ndarray, edges: np.ndarray, count: int) -> np.ndarray:
    """Return the ``(count, cells, r)`` Chebyshev coefficients of the columns on each cell."""
    unit = edges[:-1] + np.diff(edges) * (chebyshev_nodes(count)[:, None] + 1) / 2
    return to_coefficients(values_at(factor, unit.ravel()).reshape(*unit.shape, -1))


def _edges(curve: np.ndarray, degree: int, error: float) -> np.ndarray:
    """Cut [-1, 1] so that on each cell, the next degrees of a curve have about this length."""
    edges = chebyshev_nodes(max(2, len(curve) // degree))
    for _ in range(4):
        tails = np.linalg.norm(_local_series(curve, edges, degree + 3)[degree + 1 :], axis=2).sum(0)
        shares = np.append(0, np.cumsum(np.maximum((tails / error) ** (1 / (degree + 1)), 0.25)))
        count = min(math.ceil(shares[-1]), _MOST_CELLS)
        edges = np.interp(np.linspace(0, shares[-1], count + 1), shares, edges)
    bins = min(2 ** math.ceil(math.log2(32 / np.diff(edges).min())), _BINS)
    return np.unique(np.rint(edges * bins / 2)) * 2 / bins


class _Layout(NamedTuple):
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
        missed = max(0.0, 1 - 1.6e7 / size)  # the share of look-ups that miss the cache
        return max(size, min(_COMFORTABLE, memory_limit() / 4)), (
            0.6 + missed
        ) * self.terms + 100 * missed


def _layout(series: Tucker, tol: float, itemsize: int) -> _Layout:
    """Return the cheapest cells, and the local nodes that show what a cell's terms leave out.

    Here and below, the core has one value axis, and components of one size.
    """
    curves = []
    for axis, factor in enumerate(series.factors):
        mix = np.transpose(np.linalg.qr(unfold(series.core, axis).T, mode="r"))
        curve = np.asarray(factor) @ mix
        peak = np.linalg.norm(values_at(curve, chebyshev_nodes(len(curve))), axis=1).max()
        curves.append(curve / (peak or 1.0))
    options: list[_Layout] = []
    for degree in reversed(_DEGREES):
        counts = [min(len(curve), degree + 3) for curve in curves]
        terms = min(math.comb(degree + 2 + len(curves), len(curves)), math.prod(counts))
        edges = [_edges(curve, degree, 0.05 * tol) for curve in curves]
        if options and max(map(len, edges)) > _MOST_CELLS // 2:
            break
        options.append(_Layout(edges, counts, terms * series.core.shape[-1]))
        if options[-1].cost(itemsize)[0] > 2 * options[0].cost(itemsize)[0]:
            break
    return min(options, key=lambda option: option.cost(itemsize))


def _slabs(series: Tucker, layout: _Layout) -> Iterator[np.ndarray]:
    """Yield the local coefficients of a few cells at a time: ``(*counts, cells, components)``."""
    core, ndim = np.asarray(series.core), len(series.factors)
    first, *others = map(_local_series, to_host(series.factors), layout.edges, layout.counts)
    whole = layout.cells * math.prod(layout.counts) * core.shape[-1]
    step = max(1, 2**18 * first.shape[1] // whole)
    for start in range(0, first.shape[1], step):
        local = [first[:, start : start + step], *others]
        matrices = [each.reshape(-1, each.shape[2]) for each in local]
        slab = np.stack([mode_products(part, matrices) for part in np.moveaxis(core, -1, 0)])
        slab = slab.reshape(-1, *(size for each in local for size in each.shape[:2]))
        order = [*range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2), 0]
        yield slab.transpose(order).reshape(*layout.counts, -1, core.shape[-1])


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
    bins, cells = [], []
    for own in edges:
        count = next(2**k for k in range(1, 30) if not (own * 2 ** (k - 1) % 1).any())
        middles = (2 * np.arange(count) + 1) / count - 1
        bins.append(np.searchsorted(own, middles).astype(np.int32) - 1)
        cells.append(np.stack([(own[1:] + own[:-1]) / 2, 2 / np.diff(own)], 1))
    return tuple(bins), tuple(cells)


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
    series, remedy = Tucker(core, factors), "pass a larger tol, or restrict the function"
    for tighter in 8.0 ** -np.arange(6):
        layout = _layout(series, max(tol * tighter, 1e-13), dtype.itemsize)
        what = f"A table of {layout.cells} cells for tol={tol:g}"
        slab = (
            24 * scales.size * layout.cells * math.prod(layout.counts) / (len(layout.edges[0]) - 1)
        )
        check_memory(max(layout.cells * layout.terms * dtype.itemsize / 2, slab), what, remedy)
        peaks = np.max([np.abs(each).max(-2) for each in _slabs(series, layout)], 0)
        # A cell's mean is no more than the largest value; the last degree stands for all beyond.
        peaks = components.over(peaks, components.peaks(peaks, len(factors))).max(-1)
        last = [peaks.take(-1, a).sum() for a, m in enumerate(series.shape) if m > layout.counts[a]]
        if sum(last) <= tol / 6:
            break
    else:
        raise ValueError(f"The function varies too fast for a table at tol={tol:g}; {remedy}.")
    kept = _needed(peaks, tol / 2)
    check_memory(2 * layout.cells * int(kept.sum()) * scales.size * dtype.itemsize, what, remedy)
    exponents = np.argwhere(kept)
    change = np.prod(
        [_to_powers(m)[np.ix_(e, e)] for m, e in zip(layout.counts, exponents.T, strict=True)], 0
    )
    slabs = (mode_product(each[kept], change, 0) for each in _slabs(series, layout))
    rows = np.concatenate(
        [(each * scales).swapaxes(0, 1).astype(dtype, order="C") for each in slabs]
    )
    rows = rows.reshape(rows.shape[:2] + value_shape(tucker))
    table, bins, cells = to_device((rows, *_index(layout.edges)), dtype)
    return Table(table, bins, cells, tuple(map(tuple, exponents.tolist())), domain)
