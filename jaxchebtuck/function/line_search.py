"""The global minimum of a scalar series along lines parallel to its axes.

On such a line the series is a polynomial in x = -cos t, and so a sum of cosines in t. Its values
at the fine nodes are even samples in t, eight to the shortest period. They alone cannot rank two
valleys of nearly one depth, since a sample may miss the floor by a hundredth of the amplitude. So
every valley is polished, on the polynomial through the 17 samples around it.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from .._base.arrays import Array, einsum, matmul, namespace
from ..chebyshev.nodes import to_values
from ..chebyshev.series import values_at
from ..tensor.contractions import all_but
from ..tensor.formats import Tucker
from .local import in_blocks, rows_at

# The fine nodes are this many times as dense as the series' own.
_REFINEMENT = 4
# The samples that a valley is polished on, counted from its lowest.
_OFFSETS = np.arange(-8, 9)
_POLISHING_STEPS = 3


def at_fine_nodes(factor: Array) -> Array:
    """Return the values of one axis's functions at its fine nodes."""
    return to_values(factor, _REFINEMENT * (len(factor) - 1) + 1)


def lines_through(series: Tucker, fine: Array, points: Array, axis: int) -> Array:
    """Return the ``(P, F)`` values at the fine nodes of each point's line along an axis."""

    def block(points: Array) -> Array:
        return matmul(all_but(series.core, rows_at(series, points), [axis]), fine.T)

    return in_blocks(block, points, series.core.size // series.ranks[axis])


@cache
def _taylor_matrices() -> np.ndarray:
    """Return the maps from samples to the powers, highest first, of p, p' and p''."""
    columns = []
    for offset in _OFFSETS:
        others = _OFFSETS[offset != _OFFSETS]
        columns.append(polyfromroots(others) / np.prod(offset - others, dtype=float))
    powers = np.transpose(columns)
    differentiate = np.diag(np.arange(1.0, len(powers)), 1)
    slopes = differentiate @ powers
    return np.stack([powers, slopes, differentiate @ slopes])[:, ::-1]


def _lowest_places(lines: Array) -> Array:
    """Return where in [-1, 1] each line is lowest, given its ``(P, F)`` values."""
    xp = namespace(lines)
    last = lines.shape[1] - 1
    line = np.arange(len(lines))
    # Valleys are a period apart, so half a period holds one at most: polish the lowest of each.
    runs = np.minimum(np.arange(last + _REFINEMENT), last).reshape(-1, _REFINEMENT)
    centres = (lines[:, runs].argmin(2) + runs[None, :, 0]).clip(0, last)
    # Beyond its ends, a sum of cosines is its own mirror image.
    around = abs((centres[..., None] + _OFFSETS[None, None] + last) % (2 * last) - last)
    samples = lines[line[:, None, None], around]
    matrices = _taylor_matrices().astype(lines.dtype)
    height, slope, curvature = einsum("dks,pcs->dkpc", matrices, samples)
    shifts = xp.zeros(centres.shape, lines.dtype)
    for _ in range(_POLISHING_STEPS):
        bend = xp.polyval(curvature, shifts)
        step = xp.polyval(slope, shifts) / xp.where(bend > 0, bend, np.inf)
        shifts = (shifts - step).clip(-1, 1)
    best = xp.polyval(height, shifts).argmin(1)
    return -xp.cos((centres.astype(lines.dtype) + shifts)[line, best] * (np.pi / last))


def _along_axis(series: Tucker, fine: Array, axis: int, points: Array) -> Array:
    rows = rows_at(series, points)
    weights = all_but(series.core, rows, [axis])
    places = _lowest_places(matmul(weights, fine.T))
    change = (weights * (values_at(series.factors[axis], places) - rows[axis])).sum(1)
    moved = (change < 0)[:, None] & (np.arange(len(rows)) == axis)[None]
    return namespace(points).where(moved, places[:, None], points)


def along_axes(series: Tucker, fine: Sequence[Array], points: Array) -> Array:
    """Move each point to the minimum of its line along each axis in turn."""
    for axis, (count, rank) in enumerate(zip(series.shape, series.ranks, strict=True)):
        if count > 1:
            width = max(series.core.size // rank, 3 * len(_OFFSETS) * count)
            points = in_blocks(partial(_along_axis, series, fine[axis], axis), points, width)
    return points
