"""Which tiles meet: for each tile and each column in reach, one run of that column's tiles.

Tiles follow each other up a column, so those within the cutoff of a tile are consecutive: a *run*.
The farther the column is, the less of the cutoff is left for the height, and the shorter the run::

    |     |  9  |     |
    |  4  |#  8#|# 13#|      tile 7 meets the run 2, 3 of the column to its left,
    |# 3 #|[ 7 ]|# 12#|      the run 6, 7, 8 of its own,
    |# 2 #|#  6#|# 11#|      and the run 11, 12, 13 of the column to its right
    |  1  |  5  |  10 |

Along a periodic column the tiles are numbered on through its images, so a run may pass through
any number of them. ``listing.py`` lays the runs end to end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.access import take
from .columns import Columns, Metric, metric
from .sorting import MOST_QUOTIENT
from .tiles import TileBounds

#: More pairs of tiles than this cannot be counted in 32 bits.
_MOST_ENTRIES = 2e9
#: Heights are clipped to this many layers before their cast. No cell that is served comes near it.
_MOST_LAYERS = 1e9


class Runs(NamedTuple):
    """Arrays with one row per tile and one entry per step between columns.

    Attributes:
        begins: The first tile of the run, counted from the first of its column.
        lengths: The tiles in the run.
        bases: The first tile of the column.
        counts: The tiles in the column, and at least one.
        images: By how many periods the column is shifted, along the first and the second edge.
    """

    begins: jax.Array
    lengths: jax.Array
    bases: jax.Array
    counts: jax.Array
    images: tuple[jax.Array, jax.Array]

    @property
    def overflows(self) -> jax.Array:
        """Whether more tiles meet than 32 bits can count, or more images than float32 can."""
        lengths = self.lengths.astype(np.float32)
        too_long = lengths > MOST_QUOTIENT * self.counts.astype(np.float32)
        return jnp.where(too_long, np.inf, lengths).sum() > _MOST_ENTRIES


def all_pairs(count: int) -> Runs:
    """Return the runs in which each of ``count`` tiles meets itself and all later ones."""
    tile = jnp.arange(count, dtype=np.int32)[:, None]
    zeros = jnp.zeros_like(tile)
    return Runs(tile, count - tile, zeros, zeros + count, (zeros, zeros))


class _Side(NamedTuple):
    """Along one edge, for each tile and step: the column that is reached, and how far away it is.

    ``low`` and ``high`` bound the fractional distance from the tile's points to the column's.
    """

    image: jax.Array
    column: jax.Array
    exists: jax.Array
    low: jax.Array
    high: jax.Array


def _wrapped(index: jax.Array, count: int, periodic: bool) -> tuple[jax.Array, jax.Array]:
    """Return the image that holds a bin, and the bin in it."""
    if not periodic:
        return jnp.zeros_like(index), jnp.clip(index, 0, count - 1)
    return jnp.divmod(index, count)


def _side(columns: Columns, ours: TileBounds, steps: np.ndarray, axis: int) -> _Side:
    home = jnp.divmod(ours.homes, columns.shape[1])[axis]
    count = columns.shape[axis]
    reached = home[:, None] + steps[None, :, axis]
    image, index = _wrapped(reached, count, columns.periodic[axis])
    exists = (reached == index) | columns.periodic[axis]
    wall = reached.astype(ours.low.dtype)
    low = (wall - ours.high[:, axis, None]) / count
    high = (wall + 1 - ours.low[:, axis, None]) / count
    return _Side(image, index, exists, low, high)


def _gap(low: jax.Array, high: jax.Array) -> jax.Array:
    """Return how far an interval is from zero."""
    return jnp.maximum(jnp.maximum(low, -high), 0)


def _squared_distance(measure: Metric, first: _Side, second: _Side) -> jax.Array:
    """Return a lower bound on the squared distance across, from a tile to a column."""
    slanted = (measure.slant * first.low, measure.slant * first.high)
    sideways = _gap(second.low + jnp.minimum(*slanted), second.high + jnp.maximum(*slanted))
    across = _gap(first.low, first.high)
    return (measure.across[0] * across) ** 2 + (measure.across[1] * sideways) ** 2


def runs_in_reach(
    columns: Columns, edges: jax.Array, ours: TileBounds, theirs: TileBounds, lanes: int, half: bool
) -> Runs:
    """Return the runs of ``theirs``, with ``lanes`` points a tile, within the cutoff of ``ours``.

    With ``half`` the two are the same, and each pair of tiles is listed once.
    """
    measure = metric(jax.lax.stop_gradient(edges))
    steps = columns.steps(half)
    layers = columns.layers
    first = _side(columns, ours, steps, 0)
    second = _side(columns, ours, steps, 1)

    # By Pythagoras, this much of the cutoff is left for the height, which goes in layers.
    left = columns.cutoff**2 - _squared_distance(measure, first, second)
    rise = jnp.sqrt(jnp.maximum(left, 0)) * (layers / measure.height)
    # The image of a column in a skewed cell stands higher or lower than the column itself.
    lift = first.image.astype(edges.dtype) * measure.lean[0]
    lift = layers * (lift + second.image.astype(edges.dtype) * measure.lean[1])

    column = first.column * columns.shape[1] + second.column
    bases = take(theirs.firsts, column)
    counts = take(theirs.firsts, column + 1) - bases
    points_before = take(theirs.starts, column * layers)
    points = take(theirs.starts, (column + 1) * layers) - points_before

    def rank_at(height: jax.Array, inclusive: bool) -> tuple[jax.Array, jax.Array]:
        """Return the image at a height, and how many of its points lie below that layer."""
        height = jnp.clip(jnp.nan_to_num(height - lift), -_MOST_LAYERS, _MOST_LAYERS)
        image, layer = _wrapped(jnp.floor(height).astype(np.int32), layers, columns.periodic[2])
        return image, take(theirs.starts, column * layers + layer + int(inclusive)) - points_before

    low_image, low_rank = rank_at(ours.low[:, 2, None] - rise, inclusive=False)
    high_image, high_rank = rank_at(ours.high[:, 2, None] + rise, inclusive=True)
    begins = low_image * counts + jnp.where(low_rank < points, low_rank // lanes, counts)
    stops = high_image * counts + (high_rank + lanes - 1) // lanes

    tile = jnp.arange(len(ours.homes), dtype=np.int32)[:, None]
    if half:
        is_own_column = (steps[None] == 0).all(2)
        begins = jnp.where(is_own_column, tile - bases, begins)
    has_points = (high_image - low_image) * points + high_rank > low_rank
    exists = (tile < ours.firsts[-1]) & first.exists & second.exists & (left > 0) & has_points
    lengths = jnp.where(exists, jnp.maximum(stops - begins, 0), 0)
    return Runs(begins, lengths, bases, jnp.maximum(counts, 1), (first.image, second.image))
