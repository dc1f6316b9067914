"""The lowest local minima of a scalar series on a fine grid: the starts of a global search.

The grid is never held whole. It is a bundle of lines along the last axis, and a first pass keeps
only each line's lowest value. The most promising lines are then evaluated again, and searched for
local minima. In NumPy the results have the lengths that the data give. A trace needs fixed lengths,
so there the first entry is repeated, and ``found`` tells how many are real.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, magnitude, matmul, mode_products, namespace, norm, unfold
from .._jax.loops import map_blocks
from ..chebyshev.nodes import chebyshev_nodes
from ..tensor.formats import Tucker
from .line_search import lines_through

_GRID_POINTS = 2**26
# An axis keeps this many of the grid's nodes, unless there are too many variables for that.
_LEAST_NODES = 5
# The lines of each kind that are evaluated again, and the values that they should have at most.
_LEAST_LINES = 256
_MOST_LINES = 1024
_MOST_LINE_VALUES = 2**22
# For each line that is lower than its neighbours, so many others are searched for hidden minima.
_OTHER_LINES = 4
# With more variables than this, the grid is too coarse to show a hidden minimum.
_MOST_RESOLVED = 4


class Minima(NamedTuple):
    """Local minima, the lowest first: ``(n, d)`` points of [-1, 1]^d, and their values."""

    points: Array
    heights: Array
    found: Array


def _grid_counts(fine: Sequence[Array]) -> list[int]:
    """Return how many of each axis's fine nodes the grid can afford."""
    lengths = [len(values) for values in fine]
    share = (_GRID_POINTS / math.prod(lengths)) ** (1 / len(lengths))
    counts = [min(length, max(_LEAST_NODES, int(share * length))) for length in lengths]
    while math.prod(counts) > 2 * _GRID_POINTS:
        counts[counts.index(max(counts))] -= 1
    return counts


def _grid_rows(series: Tucker, fine: Array, axis: int, count: int) -> Array:
    """Pick ``count`` fine nodes: half evenly, half by how fast the function changes along it."""
    xp = namespace(fine)
    if count >= len(fine):
        return xp.arange(len(fine))
    triangle = xp.linalg.qr(unfold(series.core, axis).T, mode="r")
    speed = norm(matmul(fine[1:] - fine[:-1], triangle.T), 1)
    path = xp.pad((speed / magnitude(speed.sum()) + 1 / len(speed)).cumsum(), (1, 0))
    marks = np.linspace(0, 1, count, dtype=path.dtype) * path[-1]
    # A node that came twice would pass for a minimum. So count the nodes skipped before each mark,
    # and let that count never fall.
    skipped = (path.searchsorted(marks) - np.arange(count)).clip(0, len(fine) - count)
    skipped = np.maximum.accumulate(skipped) if xp is np else jax.lax.cummax(jnp.asarray(skipped))
    return skipped + np.arange(count)


def _is_local_minimum(heights: Array, axes: Sequence[int]) -> Array:
    """Flag the entries below their neighbours along these axes. Of a plateau, the first counts."""
    flags: Array = np.ones(heights.shape, bool)
    for axis in axes:
        rises = namespace(heights).diff(heights, axis=axis, prepend=np.inf, append=np.inf)
        leading = (slice(None),) * axis
        flags = flags & (rises[(*leading, np.s_[:-1])] < 0) & (rises[(*leading, np.s_[1:])] >= 0)
    return flags


def _lowest(heights: Array, flags: Array, most: int) -> tuple[Array, Array]:
    """Return the ``(n, ndim)`` indices of the lowest flagged entries, and how many are real."""
    if isinstance(heights, np.ndarray):
        flat = np.flatnonzero(flags)
        if len(flat) > most:
            flat = np.sort(flat[np.argpartition(heights.flat[flat], most)[:most]])
        flat = flat[np.argsort(heights.flat[flat], kind="stable")]
        return np.stack(np.unravel_index(flat, heights.shape), 1), np.array(len(flat))
    # Only in float32 does a CPU find the largest entries without sorting them all.
    depths = jnp.where(flags, heights.min() - heights, -jnp.inf).astype(np.float32).ravel()
    depths, index = jax.lax.top_k(depths, min(most, heights.size))
    real = depths > -jnp.inf
    index = jnp.where(real, index, index[0])
    return jnp.stack(jnp.unravel_index(index, heights.shape), 1), real.sum()


def _nodes(fine: Array) -> Array:
    return namespace(fine).asarray(chebyshev_nodes(len(fine)), fine.dtype)


def _floors(core: Array, grid: Sequence[Array]) -> Array:
    """Return the lowest value of each line, given each axis's functions at the grid's nodes."""

    def slab(row: Array) -> Array:
        rest = matmul(row, core.reshape(len(core), -1)).reshape(core.shape[1:])
        return mode_products(rest, grid[1:]).min(-1)[None]

    return map_blocks(slab, grid[0], 1, on_host=isinstance(core, np.ndarray))


def _on_best_lines(series: Tucker, fine: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return a point ``(L, d)`` of each promising line, its values, and flags on the minima."""
    xp = namespace(series)
    last = len(fine) - 1
    rows = [_grid_rows(series, fine[a], a, count) for a, count in enumerate(_grid_counts(fine))]
    floors = _floors(series.core, [values[kept] for values, kept in zip(fine, rows, strict=True)])

    def lines_at(index: Array) -> tuple[Array, Array]:
        places = [_nodes(fine[axis])[rows[axis][index[:, axis]]] for axis in range(last)]
        points = xp.pad(xp.stack(places, 1), ((0, 0), (0, 1)))
        return points, lines_through(series, fine[last], points, last)

    most = int(np.clip(_MOST_LINE_VALUES // len(fine[last]), _LEAST_LINES, _MOST_LINES))
    below_neighbours = _is_local_minimum(floors, range(last))
    index, found = _lowest(floors, below_neighbours, most)
    real = np.arange(len(index)) < found
    if len(fine) > _MOST_RESOLVED:
        points, heights = lines_at(index)
        return points, heights, _is_local_minimum(heights, [1]) & real[:, None]

    # A minimum is hidden where a neighbouring line is lower at some other place. So on other low
    # lines, each value is compared with those next to it on all sides.
    most = min(most, _OTHER_LINES * int(found)) if xp is np else most
    others, others_found = _lowest(floors, ~below_neighbours, most)
    steps = np.vstack([np.eye(last), -np.eye(last)]).astype(others.dtype)
    ends = np.array([floors.shape], others.dtype) - 1
    around = [(others + step[None]).clip(0, ends) for step in steps]
    points, heights = lines_at(xp.vstack([index, others, *around]))
    count = len(index) + len(others)
    sides = heights[count:].reshape(len(steps), len(others), heights.shape[1])
    hidden = heights[len(index) : count] <= sides.min(0)
    hidden = hidden & (np.arange(len(others)) < others_found)[:, None]
    allowed = xp.vstack([xp.broadcast_to(real[:, None], (len(index), heights.shape[1])), hidden])
    return points[:count], heights[:count], _is_local_minimum(heights[:count], [1]) & allowed


def grid_minima(series: Tucker, fine: Sequence[Array], most: int) -> Minima:
    """Return up to ``most`` minima, given each axis's functions at its fine nodes."""
    xp = namespace(series)
    if len(fine) == 1:
        points = xp.zeros((1, 1), series.core.dtype)
        heights: Array = matmul(fine[0], series.core)[None]
        flags = _is_local_minimum(heights, [1])
    else:
        points, heights, flags = _on_best_lines(series, fine)
    index, found = _lowest(heights, flags, most)
    line, node = index.T
    points = xp.column_stack([points[line, :-1], _nodes(fine[-1])[node]])
    return Minima(points, heights[line, node], found)
