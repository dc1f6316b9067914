"""Listed pairs as bits on the pairs of tiles, so that the short range never sums them.

To sum a close pair and subtract it again would leave its rounding error, which in float32 can be
larger than all that remains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tuning import Tuning
from .._jax.access import take
from .columns import Columns
from .runs import Listing
from .sorting import BEYOND, find, kept, picked, stride_for
from .tiles import Places, Tiles


class Omitted(NamedTuple):
    """Pairs of charges, the ``(P, 3)`` periods by which the second is shifted, and which count."""

    first: jax.Array
    second: jax.Array
    images: jax.Array
    live: jax.Array


class Marks(NamedTuple):
    """The entries that hold such pairs, ascending, and for each a row of bits per lane."""

    entries: jax.Array
    bits: jax.Array
    coarse: jax.Array


def _is_negative(*digits: jax.Array) -> jax.Array:
    """Tell whether the first of these that is not zero is negative."""
    negative = digits[-1] < 0
    for digit in reversed(digits[:-1]):
        negative = (digit < 0) | ((digit == 0) & negative)
    return negative


def _entries(
    omitted: Omitted, tiles: Tiles, listed: Listing, where: tuple[Columns, Places] | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the entry of each pair, or ``BEYOND`` if it has none, and its two lanes there."""
    size, runs = tiles.members.shape[1], listed.runs
    slots = [take(tiles.slots, index) for index in (omitted.first, omitted.second)]
    tile, lane = zip(*(jnp.divmod(slot, size) for slot in slots), strict=True)
    step, live = jnp.zeros_like(slots[0]), omitted.live
    if where is None:
        flip = slots[1] < slots[0]
        along = jnp.maximum(*tile)
    else:
        columns, places = where
        home = [take(places.homes, each) for each in tile]
        base = [take(places.firsts, each) for each in home]
        count = [
            take(places.firsts, each + 1) - first for each, first in zip(home, base, strict=True)
        ]
        x, y = zip(*(jnp.divmod(each, columns.shape[1]) for each in home), strict=True)
        across = x[1] - x[0] + omitted.images[:, 0] * columns.shape[0]
        sideways = y[1] - y[0] + omitted.images[:, 1] * columns.shape[1]
        upward = omitted.images[:, 2]
        flip = _is_negative(across, sideways, upward, slots[1] - slots[0])
        along = jnp.where(
            flip, tile[0] - base[0] - upward * count[0], tile[1] - base[1] + upward * count[1]
        )
        live = live & (abs(across) <= columns.reach[0]) & (abs(sideways) <= columns.reach[1])
        step = jnp.where(live, abs(across * (2 * columns.reach[1] + 1) + sideways), 0)
    run = jnp.where(flip, tile[1], tile[0]) * runs.lengths.shape[1] + step
    place = along - take(runs.begins.ravel(), run)
    live = live & (place >= 0) & (place < take(runs.lengths.ravel(), run))
    entry = jnp.where(live, take(listed.offsets, run) + place, BEYOND)
    return entry, jnp.where(flip, lane[1], lane[0]), jnp.where(flip, lane[0], lane[1])


def mark(
    omitted: Omitted,
    tiles: Tiles,
    listed: Listing,
    where: tuple[Columns, Places] | None,
    batch: int,
    tuning: Tuning,
) -> Marks:
    """Return the marks for steps of ``batch`` entries. ``where`` is None if all tiles meet."""
    entry, row, column = _entries(omitted, tiles, listed, where)
    ordered = jax.lax.sort(entry, is_stable=False)
    distinct = picked(ordered, kept(jnp.diff(ordered, prepend=np.int32(-1)) > 0, tuning))
    slot = jnp.searchsorted(distinct, entry, method="scan_unrolled" if tuning.unroll else "scan")
    stride = stride_for(len(entry))
    bits = jnp.zeros((len(entry) + batch + stride, tiles.members.shape[1]), np.uint32)
    bits = bits.at[slot, row].add(np.uint32(1) << column.astype(np.uint32))
    padded = jnp.pad(distinct, (0, batch + stride), constant_values=BEYOND)
    return Marks(padded, bits, distinct[stride - 1 :: stride])


def marked(marks: Marks, pairs: int, batch: int, step: jax.Array) -> jax.Array:
    """Return the ``(batch, size)`` rows of bits for one step, if ``pairs`` were listed."""
    stride, start = stride_for(pairs), step * batch
    skipped, width = find(marks.coarse, stride, start), min(batch + stride, pairs)
    rows, bits = (jax.lax.dynamic_slice_in_dim(each, skipped, width) for each in marks[:2])
    found = jnp.zeros((batch, bits.shape[1]), np.uint32).at[
        jnp.where(rows < start, batch, rows - start)
    ]
    return found.set(bits, mode="drop", wrap_negative_indices=False)
