"""The global minimum of a scalar series. It is a search, and no proof.

1. The local minima of a fine grid are listed, the lowest first.
2. Newton's method descends from them, a batch at a time. It goes on while the next of them could
   still win, by falling a few times as far as any start has fallen so far.
3. From the best points, each axis is searched from end to end, and Newton's method descends again,
   for as long as that gains anything. This finds what a grid in many variables is too coarse for.

An eager call takes the same steps in NumPy, as each new size would cost seconds of compilation.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import (
    Array,
    all_finite,
    magnitude,
    matmul,
    mode_products,
    namespace,
    to_device,
    to_host,
    under_trace,
)
from .._base.checks import Domain
from .._jax.loops import while_loop
from .._jax.sharding import vary_like, with_auto_sharding
from ..tensor.formats import Tucker, value_shape
from . import local
from .grid_minima import Minima, grid_minima
from .line_search import along_axes, at_fine_nodes

_BATCH = 256
_MOST_BATCHES = 32
# Beyond the first batch, the starts times the numbers that each one reads stay below this.
_MOST_WORK = 2**25
_MOST_LINE_ROUNDS = 8
# The first starts are those that the grid happened to hit best, so later ones may fall further.
_FURTHER = 4
# A fall of fewer roundings than this is no gain.
_NO_GAIN = 32


class _Search(NamedTuple):
    """The state between two rounds.

    Attributes:
        points: The best so far, in ascending order of ``heights``.
        used: How many starts have been taken.
        fall: The most that Newton's method has lowered a start.
        line_rounds: How many rounds have searched along lines.
        from_grid: Whether the next round takes new starts from the grid.
        going: Whether there is a next round.
    """

    points: Array
    heights: Array
    used: Array
    fall: Array
    line_rounds: Array
    from_grid: Array
    going: Array


def _most_starts(series: Tucker) -> int:
    # An entry of a factor costs a step of the recurrence, and one of the core only a product.
    work = series.core.size + 4 * sum(factor.size for factor in series.factors)
    return _BATCH * int(np.clip(_MOST_WORK // (work * _BATCH), 1, _MOST_BATCHES))


def _best(points: Array, heights: Array, most: int) -> tuple[Array, Array]:
    """Return the lowest points in order. The host also drops those that are repeated or unused."""
    order = heights.argsort()
    if isinstance(points, np.ndarray):
        order = order[np.isfinite(heights[order])]
        order = order[np.sort(np.unique(points[order].round(9), axis=0, return_index=True)[1])]
    return points[order[:most]], heights[order[:most]]


def _round(series: Tucker, fine: Sequence[Array], starts: Minima, state: _Search) -> _Search:
    """Descend from the grid's next batch, or from the minima of the lines through the best."""
    xp = namespace(series)
    last = len(starts.points) - 1
    size = min(_BATCH, last + 1)
    batch = (state.used + np.arange(size)).clip(0, last)
    points = starts.points[batch]
    before = starts.heights[batch]
    if xp is not np:
        # JAX cannot batch a lax.cond here inside shard_map, so a trace computes both choices.
        points = jnp.where(state.from_grid, points, along_axes(series, fine, state.points))
        before = jnp.where(state.from_grid, before, state.heights)
    elif not state.from_grid:
        points = along_axes(series, fine, state.points)
        before = state.heights
    points = local.descend(series, points)
    heights = local.values(series, points)
    gain = (before - heights).max()
    # A line search replaces the points that it began from.
    earlier = xp.where(state.from_grid, state.heights, np.inf)
    points, heights = _best(xp.vstack([points, state.points]), xp.append(heights, earlier), size)

    used = state.used + size
    fall = xp.maximum(state.fall, gain)
    noise = _NO_GAIN * np.finfo(heights.dtype).eps * xp.maximum(abs(heights[0]), 1)
    could_win = starts.heights[xp.minimum(used, last)] - _FURTHER * fall < heights[0] - noise
    from_grid = state.from_grid & (used < starts.found) & could_win
    line_rounds = xp.where(state.from_grid, 0, state.line_rounds + 1)
    going = state.from_grid | ((gain > noise) & (line_rounds < _MOST_LINE_ROUNDS))
    return _Search(points, heights, used, fall, line_rounds, from_grid, going)


def _search(series: Tucker) -> Array:
    """Return the ``(1, d)`` place of the least value."""
    xp = namespace(series)
    bases, maps = zip(*map(xp.linalg.qr, series.factors), strict=True)
    core = mode_products(series.core, maps)
    series = Tucker(core / magnitude(core), bases)
    fine = [at_fine_nodes(basis) for basis in bases]
    starts = grid_minima(series, fine, _most_starts(series))
    first = _Search(
        points=starts.points[:_BATCH],
        heights=xp.full_like(starts.heights[:_BATCH], np.inf),
        used=xp.zeros((), int),
        fall=xp.zeros((), core.dtype),
        line_rounds=xp.zeros((), int),
        from_grid=xp.asarray(True),
        going=xp.asarray(True),
    )
    step = partial(_round, series, fine, starts)
    return while_loop(lambda state: state.going, step, first, on_host=xp is np).points[:1]


@jax.jit
def _traced_minimum(series: Tucker) -> tuple[Array, Array]:
    point = _search(vary_like(jax.lax.stop_gradient(series)))
    # A Newton step of length zero carries the place's derivative, by the implicit function theorem.
    gradient, hessian = local.free_slopes(series, point)
    scale = magnitude(hessian)
    fixed = jnp.nan_to_num(jax.lax.stop_gradient(hessian[0] / scale))
    inverse = jnp.linalg.pinv(fixed, hermitian=True)
    point = point - matmul((gradient - jax.lax.stop_gradient(gradient)) / scale, inverse)
    return local.values(series, point)[0], point[0]


def _host_minimum(series: Tucker) -> tuple[Array, Array]:
    if not all_finite(series):
        return np.full((), np.nan), np.full(len(series.factors), np.nan)
    point = _search(series)
    return local.values(series, point)[0], point[0]


def minimum(series: Tucker, domain: Domain) -> tuple[jax.Array, jax.Array]:
    """Return the least value and its place in the box, both with their derivatives."""
    if shape := value_shape(series):
        raise ValueError(
            f"An extremum needs a scalar function, but the values have shape {shape}; "
            "take one component with f[i], or the squared length with f.dot(f)."
        )
    dtype = series.core.dtype
    if under_trace(series):
        value, unit = with_auto_sharding(_traced_minimum, series)
    else:
        value, unit = to_device(_host_minimum(to_host(series)), dtype)
    low, high = np.array(domain, dtype).T
    # The last term makes the place NaN where the value is.
    return value, (low * (1 - unit) + high * (1 + unit)) / 2 + 0 * value
