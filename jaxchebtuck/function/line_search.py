"""The global minimum of a scalar series along lines parallel to its axes.

On such a line the series is a polynomial in x = -cos t, and so a sum of cosines in t. Its values
at the fine nodes are even samples in t, eight to the shortest period. They alone cannot rank two
valleys of nearly one depth, since a sample may miss the floor by a hundredth of the amplitude. So
every valley is polished, on the polynomial through the 17 samples around it.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from .._base.arrays import Array, einsum, matmul, namespace
from .._jax.loops import repeat
from ..chebyshev.nodes import to_values
from ..chebyshev.series import values_at
from ..tensor.contractions import all_but
from ..tensor.formats import Tucker
from .local import in_blocks, rows_at

# The fine nodes are this many times as dense as the series' own.
_REFINEMENT = 4
# The samples that a valley is polished on, counted from its lowest.
_OFFSETS = np.arange(-8, 9)
_POLISHING_STEPS = 4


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
    runs = xp.pad(lines, ((0, 0), (0, _REFINEMENT - 1)), constant_values=np.inf)
    runs = runs.reshape(len(lines), -1, _REFINEMENT)
    centres = runs.argmin(2) + np.arange(0, last + 1, _REFINEMENT)[None]
    # Beyond its ends, a sum of cosines is its own mirror image.
    around = abs((centres[..., None] + _OFFSETS[None, None] + last) % (2 * last) - last)
    samples = lines[line[:, None, None], around]
    polynomials = einsum("dks,pcs->kdpc", _taylor_matrices().astype(lines.dtype), samples)

    def polish(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shifts = state[0]
        height, slope, bend = xp.polyval(polynomials, shifts[None])
        return (shifts - slope / xp.where(bend > 0, bend, np.inf)).clip(-1, 1), height

    zeros = xp.zeros_like(samples[..., 0])
    shifts, heights = repeat(_POLISHING_STEPS, polish, (zeros, zeros), on_host=xp is np)
    best = heights.argmin(1)
    return -xp.cos((centres.astype(lines.dtype) + shifts)[line, best] * (np.pi / last))


def along_axes(series: Tucker, fine: Sequence[Array], points: Array) -> Array:
    """Move each point to the minimum of its line along each axis in turn."""
    xp = namespace(points)

    def block(points: Array) -> Array:
        rows = rows_at(series, points)
        columns = list(points.T)
        for axis, factor in enumerate(series.factors):
            if len(factor) == 1:
                continue
            weights = all_but(series.core, rows, [axis])
            places = _lowest_places(matmul(weights, fine[axis].T))
            moved = values_at(factor, places)
            lower = (weights * (moved - rows[axis])).sum(1) < 0
            columns[axis] = xp.where(lower, places, columns[axis])
            rows[axis] = xp.where(lower[:, None], moved, rows[axis])
        return xp.stack(columns, 1)

    width = max(series.core.size // min(series.ranks), 3 * len(_OFFSETS) * max(series.shape))
    return in_blocks(block, points, width)
