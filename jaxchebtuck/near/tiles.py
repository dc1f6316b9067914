"""Points sorted into columns and cut, by height, into tiles. All of it runs inside traced code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.tuning import Tuning
from .._jax.access import take
from .._jax.registration import serializable
from .columns import Columns, metric
from .sorting import count_up_to, running, sort_keys


@serializable
class Tiles(NamedTuple):
    """Which points each tile holds. Spare lanes repeat a point of their tile.

    Attributes:
        members: ``(T, size)`` indices of points.
        real: Which of those are no repeats.
        slots: Per point, its place in ``members`` when that is flattened.
        order: The points in the order of the tiles.
    """

    members: jax.Array
    real: jax.Array
    slots: jax.Array
    order: jax.Array

    def packed(self, positions: Array, strengths: jax.Array) -> jax.Array:
        """Return positions, and a number for each, as ``(T, 4, size)``. Spare lanes get a zero.

        A sweep can be transposed only in a whole array. So one that is linear in those numbers
        must read them ``alone``.
        """
        rows = take(jnp.column_stack([positions, strengths]), self.members).swapaxes(1, 2)
        return jnp.where(self.real[:, None] | (np.arange(4) < 3)[None, :, None], rows, 0)

    def alone(self, strengths: jax.Array) -> jax.Array:
        """Return a number for each point as ``(T, size)``. Spare lanes get a zero."""
        return jnp.where(self.real, take(strengths, self.members), 0)

    def by_point(self, sums: jax.Array) -> jax.Array:
        """Return ``(T, k, size)`` sums as ``(N, k)``."""
        return take(sums.swapaxes(1, 2).reshape(-1, sums.shape[1]), self.slots)


@serializable
class Places(NamedTuple):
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


def in_given_order(count: int, size: int) -> Tiles:
    """Return tiles of consecutive points."""
    slots = jnp.arange(-(-count // size) * size, dtype=np.int32).reshape(-1, size)
    order = jnp.arange(count, dtype=np.int32)
    return Tiles(jnp.minimum(slots, count - 1), slots < count, order, order)


def _in_bins(columns: Columns, unit: jax.Array, edges: jax.Array) -> jax.Array:
    """Return coordinates in bins, the third being the true height along the columns."""
    unit, lean = jax.lax.stop_gradient((unit, metric(edges).lean))
    heights = unit[:, 2] + unit[:, 0] * lean[0] + unit[:, 1] * lean[1]
    scaled = jnp.clip(jnp.nan_to_num(jnp.column_stack([unit[:, :2], heights])) + 0.5, 0, 1)
    return scaled * np.array([columns.shape], unit.dtype)


def _keys(columns: Columns, scaled: jax.Array) -> jax.Array:
    """Return the bin of each point, counted up one column after another."""
    index = jnp.minimum(scaled.astype(np.int32), np.array([columns.shape], np.int32) - 1)
    return (index[:, 0] * columns.shape[1] + index[:, 1]) * columns.layers + index[:, 2]


def tile_order(columns: Columns, unit: jax.Array, edges: jax.Array) -> jax.Array:
    """Return the ``order`` that ``arrange`` finds. XLA sorts once for both."""
    keys = _keys(columns, _in_bins(columns, unit, edges))
    return sort_keys(keys, columns.count * columns.layers)[1]


def arrange(
    columns: Columns,
    size: int,
    unit: jax.Array,
    edges: jax.Array,
    tuning: Tuning,
    mask: jax.Array | None = None,
) -> tuple[Tiles, Places]:
    """Sort wrapped points, given in multiples of the edges. Those that are masked take no room."""
    count, bins = len(unit), columns.count * columns.layers
    scaled = _in_bins(columns, unit, edges)
    keys = _keys(columns, scaled)
    keys, order = sort_keys(keys if mask is None else jnp.where(mask, keys, bins), bins)
    starts = count_up_to(keys + 1, bins + 1, tuning)
    bounds = starts[:: columns.layers]
    firsts = jnp.pad(running((jnp.diff(bounds) + size - 1) // size, tuning), (1, 0))

    tile = jnp.arange(count // size + min(count, columns.count), dtype=np.int32)
    homes = jnp.minimum(count_up_to(firsts[1:], len(tile), tuning), columns.count - 1)
    begin, end = take(bounds, homes), take(bounds, homes + 1)
    lowest = begin + (tile - take(firsts, homes)) * size
    ranks = lowest[:, None] + np.arange(size, dtype=np.int32)[None]
    real = ranks < end[:, None]
    members = take(order, jnp.maximum(jnp.minimum(ranks, end[:, None] - 1), 0))
    lanes = jnp.arange(real.size, dtype=np.int32).reshape(real.shape)
    slots = jnp.zeros(count, np.int32).at[jnp.where(real, members, count)].set(lanes, mode="drop")
    corners = take(scaled, members)
    places = Places(homes, corners.min(1), corners.max(1), firsts, starts)
    return Tiles(members, real, slots, order), places
