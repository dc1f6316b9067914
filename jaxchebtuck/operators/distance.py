"""The largest value of a series, or of the difference of two, without forming their grid.

A coarse subgrid gives the starts. From each, the search moves to the largest entry of a whole line
along x, then y, then z, as rook pivoting does. It is an estimate from below.
"""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array, magnitude, matmul, mode_products, namespace
from ..chebyshev.nodes import to_values
from ..tensor.formats import Tucker
from .series import AXES

# Per axis, the subgrid has this many evenly spread planes, and this many where there is detail.
_EVEN_PLANES = 17
_DETAILED_PLANES = 11
_STARTS = 8


def _planes(values: Array) -> Array:
    """Pick rows of a factor's values."""
    xp = namespace(values)
    count = len(values)
    if count <= _EVEN_PLANES + _DETAILED_PLANES + 5:
        return xp.arange(count)
    # An error that is zero on a face is often largest just inside it.
    even = np.linspace(0, count - 1, _EVEN_PLANES).round()
    fixed = np.concatenate([even, [1, count - 2]]).astype(np.int32)
    # Orthonormal columns crowd where the function has narrow features.
    crowding = ((values / magnitude(values, 0)[None]) ** 2).sum(1)
    length = -(-count // _DETAILED_PLANES)
    stretches = xp.pad(crowding, (0, -count % length)).reshape(-1, length)
    detailed = stretches.argmax(1) + length * np.arange(len(stretches), dtype=np.int32)
    return xp.concatenate([fixed, detailed])


def _lines(grid: Tucker, places: Sequence[Array], axis: int) -> Array:
    """Return ``(starts, count, components)`` values on the lines along ``axis`` through places."""
    first, second = (other for other in range(AXES) if other != axis)
    core = grid.core.transpose(first, second, axis, AXES)
    rows = grid.factors[first][places[first]]
    planes = matmul(rows, core.reshape(len(core), -1)).reshape(len(rows), core.shape[1], -1)
    lines = matmul(grid.factors[second][places[second]][:, None], planes)
    return matmul(grid.factors[axis][None], lines.reshape(len(rows), core.shape[2], -1))


def largest(series: Tucker, less: Tucker | None = None) -> Array:
    """Return each component's largest ``|series - less|``, at the nodes and between them."""
    xp = namespace(series, less)
    terms = [series] if less is None else [series, Tucker(-less.core, less.factors)]
    counts = [2 * max(term.shape[axis] for term in terms) - 1 for axis in range(AXES)]
    grids = [
        Tucker(xp.asarray(core), tuple(map(to_values, map(xp.asarray, factors), counts)))
        for core, factors in terms
    ]
    planes = [_planes(values) for values in grids[0].factors]
    parts = [
        mode_products(core, [values[rows] for values, rows in zip(factors, planes, strict=True)])
        for core, factors in grids
    ]
    subgrid = xp.abs(sum(parts)).reshape(-1, series.core.shape[AXES])
    found = subgrid.max(0)
    scales = xp.where(found > 0, found, 1)
    heights = (subgrid / scales[None]).max(1)
    # The best entry of each of several slabs, so that the starts do not share one peak.
    length = -(-len(heights) // _STARTS)
    slabs = xp.pad(heights, (0, -len(heights) % length)).reshape(-1, length)
    starts = slabs.argmax(1) + length * np.arange(len(slabs), dtype=np.int32)
    indices = xp.unravel_index(starts, [len(rows) for rows in planes])
    places = [rows[index] for rows, index in zip(planes, indices, strict=True)]
    for axis in (0, 1, 2, 0):
        lines = xp.abs(sum(_lines(grid, places, axis) for grid in grids))
        found = xp.maximum(found, lines.max((0, 1)))
        places[axis] = (lines / scales[None, None]).max(2).argmax(1)
    return found
