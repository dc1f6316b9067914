"""Listed pairs as bits on the pairs of tiles, so that the short range never sums them.

To sum a close pair and subtract it again would leave its rounding error, which in float32 can be
larger than all that remains. So each listed pair is looked up in the listing: its two charges
give two tiles and two lanes, the tiles give an entry, and the lanes give one bit of that entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.tuning import Tuning
from .._jax.access import take
from .columns import Columns
from .listing import Listing
from .sorting import BEYOND, find, indices_of, stride_for, values_at
from .tiles import TileBounds, Tiles


class Exclusions(NamedTuple):
    """Pairs of charges, the ``(P, 3)`` periods by which the second is shifted, and which count."""

    first: Array
    second: Array
    images: Array
    live: Array


class ExclusionBits(NamedTuple):
    """The entries that hold exclusions, ascending, and for each a row of bits per lane."""

    entries: jax.Array
    bits: jax.Array
    coarse: jax.Array


class _Meeting(NamedTuple):
    """Where a pair stands among the runs, which list each pair of tiles from one side only.

    Attributes:
        flipped: Whether it is listed from the side of its second charge.
        step: The step from that side's column to the other's.
        along: The other side's tile, counted up its column.
        in_reach: Whether there is such a step.
    """

    flipped: Array
    step: jax.Array
    along: jax.Array
    in_reach: jax.Array


def _is_negative(*digits: Array) -> Array:
    """Tell whether the first of these that is not zero is negative."""
    negative = digits[-1] < 0
    for digit in reversed(digits[:-1]):
        negative = (digit < 0) | ((digit == 0) & negative)
    return negative


def _meeting_in_columns(
    columns: Columns, bounds: TileBounds, slots: jax.Array, lanes: int, images: Array
) -> _Meeting:
    """Return where pairs meet, given the ``(2, P)`` slots of their charges."""
    tiles = slots // lanes
    homes = take(bounds.homes, tiles)
    bases = take(bounds.firsts, homes)
    counts = take(bounds.firsts, homes + 1) - bases
    x, y = jnp.divmod(homes, columns.shape[1])
    across = x[1] - x[0] + images[:, 0] * columns.shape[0]
    sideways = y[1] - y[0] + images[:, 1] * columns.shape[1]
    upward = images[:, 2]

    flipped = _is_negative(across, sideways, upward, slots[1] - slots[0])
    heights = tiles - bases
    along = jnp.where(flipped, heights[0] - upward * counts[0], heights[1] + upward * counts[1])
    in_reach = (abs(across) <= columns.reach[0]) & (abs(sideways) <= columns.reach[1])
    step = jnp.where(in_reach, abs(across * (2 * columns.reach[1] + 1) + sideways), 0)
    return _Meeting(flipped, step, along, in_reach)


def exclusion_bits(
    exclusions: Exclusions,
    tiles: Tiles,
    listing: Listing,
    sorting: tuple[Columns, TileBounds] | None,
    tuning: Tuning,
) -> ExclusionBits:
    """Return the bits of all entries. With no ``sorting``, all tiles meet."""
    lanes = tiles.members.shape[1]
    slots = take(tiles.slots, jnp.stack([exclusions.first, exclusions.second]))
    if sorting is None:
        later_tile = slots.max(0) // lanes
        everywhere = jnp.ones(later_tile.shape, bool)
        meeting = _Meeting(slots[1] < slots[0], jnp.zeros_like(later_tile), later_tile, everywhere)
    else:
        meeting = _meeting_in_columns(*sorting, slots, lanes, exclusions.images)
    our_tile, our_lane = jnp.divmod(jnp.where(meeting.flipped, slots[1], slots[0]), lanes)
    their_lane = jnp.where(meeting.flipped, slots[0], slots[1]) % lanes

    runs = listing.runs
    run = our_tile * runs.lengths.shape[1] + meeting.step
    place = meeting.along - take(runs.begins.ravel(), run)
    in_run = (place >= 0) & (place < take(runs.lengths.ravel(), run))
    is_listed = exclusions.live & meeting.in_reach & in_run
    entry = jnp.where(is_listed, take(listing.offsets, run) + place, BEYOND)

    ordered = jax.lax.sort(entry, is_stable=False)
    is_new = jnp.diff(ordered, prepend=np.int32(-1)) > 0
    distinct = values_at(ordered, indices_of(is_new, tuning))
    row = jnp.searchsorted(distinct, entry, method="scan_unrolled" if tuning.unroll else "scan")
    stride = stride_for(len(entry))
    bits = jnp.zeros((len(entry), lanes), np.uint32)
    bits = bits.at[row, our_lane].add(np.uint32(1) << their_lane.astype(np.uint32))
    return ExclusionBits(distinct, bits, distinct[stride - 1 :: stride])


def bits_of_step(excluded: ExclusionBits, batch: int, step: jax.Array) -> jax.Array:
    """Return the ``(batch, lanes)`` rows of bits for one step."""
    stride = stride_for(len(excluded.entries))
    start = step * batch
    skipped = find(excluded.coarse, stride, start)
    # A slice that would pass the end starts earlier, and so still holds all that counts.
    width = min(batch + stride, len(excluded.entries))
    entries = jax.lax.dynamic_slice_in_dim(excluded.entries, skipped, width)
    bits = jax.lax.dynamic_slice_in_dim(excluded.bits, skipped, width)
    rows = jnp.where(entries < start, batch, entries - start)
    found = jnp.zeros((batch, bits.shape[1]), np.uint32).at[rows]
    return found.set(bits, mode="drop", wrap_negative_indices=False)
