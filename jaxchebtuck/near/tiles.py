"""Points sorted into columns and cut, by height, into tiles. All of it runs inside traced code.

A *tile* is a fixed number of points that follow each other up one column. Each point is a *lane*.
Only the last tile of a column has spare lanes. With four lanes, from the side::

     column 0    column 1
    |    o     |          |
    |- - - - - |   o      |    tile 1 has one point, and three spare lanes
    |  o     o |      o   |
    |     o    | o        |    tile 2 is taller than tile 0, since its column is emptier
    | o        |        o |
     tiles 0, 1   tile 2

So however the points crowd, the tiles are at most N / lanes and one more for each column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.tuning import Tuning
from .._jax.access import take
from .._jax.registration import serializable
from ..space.boxes import lean
from .columns import Columns
from .sorting import count_up_to, running_sum, sort_keys


@serializable
class Tiles(NamedTuple):
    """Which points each tile holds. Spare lanes repeat a point of their tile.

    Attributes:
        members: ``(T, lanes)`` indices of points.
        real: Which of those are no repeats.
        slots: Per point, its place in ``members`` when that is flattened.
        order: The points in the order of the tiles.
    """

    members: jax.Array
    real: jax.Array
    slots: jax.Array
    order: jax.Array

    def packed(self, positions: Array, fourth: jax.Array) -> jax.Array:
        """Return positions, and a fourth number for each, as ``(T, 4, lanes)``.

        In spare lanes that number is zero. A sweep can be transposed only in a whole array, so one
        that is linear in those numbers must read them ``by_tile`` instead.
        """
        rows = take(jnp.column_stack([positions, fourth]), self.members).swapaxes(1, 2)
        is_position = np.arange(4) < 3
        return jnp.where(self.real[:, None] | is_position[None, :, None], rows, 0)

    def by_tile(self, values: jax.Array) -> jax.Array:
        """Return ``(N, ...)`` values as ``(T, ..., lanes)``, with zeros in spare lanes."""
        real = self.real.reshape(self.real.shape + (1,) * (values.ndim - 1))
        return jnp.moveaxis(jnp.where(real, take(values, self.members), 0), 1, -1)

    def by_point(self, sums: jax.Array) -> jax.Array:
        """Return ``(T, ..., lanes)`` sums as ``(N, ...)``."""
        return take(jnp.moveaxis(sums, -1, 1).reshape(-1, *sums.shape[1:-1]), self.slots)


@serializable
class TileBounds(NamedTuple):
    """Where the tiles are.

    Attributes:
        homes: The column of each tile.
        low: ``(T, 3)`` least coordinates of its points, in bins.
        high: The greatest.
        firsts: The first tile of each column, and the count of tiles in use.
        starts: How many points come before each bin, and the count of all.
    """

    homes: jax.Array
    low: jax.Array
    high: jax.Array
    firsts: jax.Array
    starts: jax.Array


def in_given_order(count: int, lanes: int) -> Tiles:
    """Return tiles of consecutive points."""
    slots = jnp.arange(-(-count // lanes) * lanes, dtype=np.int32).reshape(-1, lanes)
    order = jnp.arange(count, dtype=np.int32)
    return Tiles(jnp.minimum(slots, count - 1), slots < count, order, order)


def _in_bins(columns: Columns, fractional: jax.Array, edges: jax.Array) -> jax.Array:
    """Return coordinates in bins, the third being the true height along the columns.

    A point outside the box gets the nearest bin. Its caller reports it.
    """
    fractional, leaning = jax.lax.stop_gradient((fractional, lean(edges)))
    heights = fractional[:, 2] + fractional[:, 0] * leaning[0] + fractional[:, 1] * leaning[1]
    upright = jnp.nan_to_num(jnp.column_stack([fractional[:, :2], heights]))
    return jnp.clip(upright + 0.5, 0, 1) * np.array([columns.shape], fractional.dtype)


def _bin_numbers(columns: Columns, in_bins: jax.Array) -> jax.Array:
    """Return the bin of each point, counted up one column after another."""
    index = jnp.minimum(in_bins.astype(np.int32), np.array([columns.shape], np.int32) - 1)
    return (index[:, 0] * columns.shape[1] + index[:, 1]) * columns.layers + index[:, 2]


def tile_order(
    columns: Columns, fractional: jax.Array, edges: jax.Array, tuning: Tuning
) -> jax.Array:
    """Return the ``order`` that ``sort_into_tiles`` finds. XLA sorts once for both."""
    keys = _bin_numbers(columns, _in_bins(columns, fractional, edges))
    return sort_keys(keys, columns.count * columns.layers, tuning)[0]


def sort_into_tiles(
    columns: Columns,
    lanes: int,
    fractional: jax.Array,
    edges: jax.Array,
    tuning: Tuning,
    mask: jax.Array | None = None,
) -> tuple[Tiles, TileBounds]:
    """Sort wrapped points by their bins, and cut each column. Masked points take no room."""
    count = len(fractional)
    bins = columns.count * columns.layers
    in_bins = _in_bins(columns, fractional, edges)
    keys = _bin_numbers(columns, in_bins)
    if mask is not None:
        keys = jnp.where(mask, keys, bins)
    order, starts = sort_keys(keys, bins, tuning)

    column_starts = starts[:: columns.layers]
    tiles_per_column = (jnp.diff(column_starts) + lanes - 1) // lanes
    firsts = jnp.pad(running_sum(tiles_per_column, tuning), (1, 0))
    tile = jnp.arange(count // lanes + min(count, columns.count), dtype=np.int32)
    homes = jnp.minimum(count_up_to(firsts[1:], len(tile), tuning), columns.count - 1)

    # A rank is a point's place in the sorted order.
    lowest_rank = take(column_starts, homes) + (tile - take(firsts, homes)) * lanes
    column_end = take(column_starts, homes + 1)[:, None]
    ranks = lowest_rank[:, None] + np.arange(lanes, dtype=np.int32)[None]
    real = ranks < column_end
    members = take(order, jnp.maximum(jnp.minimum(ranks, column_end - 1), 0))

    every_slot = jnp.arange(real.size, dtype=np.int32).reshape(real.shape)
    owners = jnp.where(real, members, count)
    slots = jnp.zeros(count, np.int32).at[owners].set(every_slot, mode="drop")
    corners = take(in_bins, members)
    bounds = TileBounds(homes, corners.min(1), corners.max(1), firsts, starts)
    return Tiles(members, real, slots, order), bounds
