"""Which tiles meet: for each tile and each column in reach, one run of that column's tiles.

Along a periodic column the tiles are numbered on through its images, so a run may pass through
any number of them. The list of pairs is never written out, so it has no capacity to overflow:
each step of a loop works out its own entries.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tuning import Tuning
from .._jax.access import take
from .columns import Columns, metric
from .sorting import BEYOND, count_up_to, find, kept, picked, running, stride_for
from .tiles import Places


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
        """Whether more tiles meet than 32 bits can count."""
        return self.lengths.astype(np.float32).sum() > 2e9


def all_pairs(count: int) -> Runs:
    """Return the runs in which each of ``count`` tiles meets itself and all later ones."""
    tile = jnp.arange(count, dtype=np.int32)[:, None]
    zeros = jnp.zeros_like(tile)
    return Runs(tile, count - tile, zeros, zeros + count, (zeros, zeros))


def _gap(low: jax.Array, high: jax.Array) -> jax.Array:
    """Return how far an interval is from zero."""
    return jnp.maximum(jnp.maximum(low, -high), 0)


def _wrapped(index: jax.Array, count: int, periodic: bool) -> tuple[jax.Array, jax.Array]:
    """Return the image that holds a bin, and the bin in it."""
    if not periodic:
        return jnp.zeros_like(index), jnp.clip(index, 0, count - 1)
    return jnp.divmod(index, count)


def meeting(
    columns: Columns, edges: jax.Array, ours: Places, theirs: Places, size: int, half: bool
) -> Runs:
    """Return the runs of ``theirs``, with ``size`` points a tile, within the cutoff of ``ours``.

    With ``half`` the two are the same, and each pair of tiles is listed once.
    """
    measure, steps, dtype = metric(jax.lax.stop_gradient(edges)), columns.steps(half), edges.dtype
    tile = jnp.arange(len(ours.homes), dtype=np.int32)
    exists, images, bins, spans = (tile < ours.firsts[-1])[:, None], [], [], []
    for axis, home in enumerate(jnp.divmod(ours.homes, columns.shape[1])):
        index, count = home[:, None] + steps[None, :, axis], columns.shape[axis]
        image, inside = _wrapped(index, count, columns.pbc[axis])
        if not columns.pbc[axis]:
            exists = exists & (index == inside)
        side = index.astype(dtype)
        low, high = side - ours.high[:, axis, None], side + 1 - ours.low[:, axis, None]
        images.append(image)
        bins.append(inside)
        spans.append((low / count, high / count))
    slanted = [measure.slant * end for end in spans[0]]
    sideways = _gap(spans[1][0] + jnp.minimum(*slanted), spans[1][1] + jnp.maximum(*slanted))
    left = columns.cutoff**2 - (measure.across[0] * _gap(*spans[0])) ** 2
    left = left - (measure.across[1] * sideways) ** 2

    layers, column = columns.layers, bins[0] * columns.shape[1] + bins[1]
    rise = jnp.sqrt(jnp.maximum(left, 0)) * (layers / measure.height)
    lift = layers * (
        images[0].astype(dtype) * measure.lean[0] + images[1].astype(dtype) * measure.lean[1]
    )
    bases = take(theirs.firsts, column)
    counts = take(theirs.firsts, column + 1) - bases
    before = take(theirs.starts, column * layers)
    points = take(theirs.starts, (column + 1) * layers) - before

    def rank(height: jax.Array, past: int) -> tuple[jax.Array, jax.Array]:
        """Return the image at a height, and how many of its points lie before that layer."""
        index = jnp.floor(jnp.clip(jnp.nan_to_num(height - lift), -1e9, 1e9)).astype(np.int32)
        image, layer = _wrapped(index, layers, columns.pbc[2])
        return image, take(theirs.starts, column * layers + layer + past) - before

    low_image, low_rank = rank(ours.low[:, 2, None] - rise, 0)
    high_image, high_rank = rank(ours.high[:, 2, None] + rise, 1)
    begins = low_image * counts + jnp.where(low_rank < points, low_rank // size, counts)
    stops = high_image * counts + (high_rank + size - 1) // size
    exists = exists & (left > 0) & ((high_image - low_image) * points + high_rank > low_rank)
    if half:
        begins = jnp.where((steps[None] == 0).all(2), tile[:, None] - bases, begins)
    lengths = jnp.where(exists, jnp.maximum(stops - begins, 0), 0)
    return Runs(begins, lengths, bases, jnp.maximum(counts, 1), (images[0], images[1]))


class Listing(NamedTuple):
    """Runs, laid end to end as the entries of one list.

    Attributes:
        runs: The runs.
        offsets: The first entry of each.
        filled: The numbers of the runs that are not empty.
        ends: The entry after each of those.
        coarse: Every so many ends, for ``find``.
        total: The number of entries.
    """

    runs: Runs
    offsets: jax.Array
    filled: jax.Array
    ends: jax.Array
    coarse: jax.Array
    total: jax.Array


def listing(runs: Runs, batch: int, tuning: Tuning) -> Listing:
    """Lay out the runs for steps of ``batch`` entries. Runs that overflow give an empty list."""
    lengths = runs.lengths.ravel()
    ends, filled = running(lengths, tuning), kept(lengths > 0, tuning)
    in_order, stride = picked(ends, filled), stride_for(len(lengths))
    padded = jnp.pad(in_order, (0, batch + stride), constant_values=BEYOND)
    total = jnp.where(runs.overflows, 0, ends[-1])
    return Listing(runs, ends - lengths, filled, padded, in_order[stride - 1 :: stride], total)


class Entries(NamedTuple):
    """Pairs of tiles, with the ``(B, 3)`` periods by which the second is shifted."""

    first: jax.Array
    second: jax.Array
    images: jax.Array
    live: jax.Array


def entries(
    listed: Listing, batch: int, step: jax.Array, periodic: bool, tuning: Tuning
) -> Entries:
    """Return the entries of one step. Beyond the end of the list they are not ``live``."""
    runs, stride, start = listed.runs, stride_for(len(listed.filled)), step * batch
    skipped = find(listed.coarse, stride, start)
    ends = jax.lax.dynamic_slice_in_dim(listed.ends, skipped, batch + stride)
    number, last = skipped + count_up_to(ends - start, batch, tuning), len(listed.filled) - 1
    run = jnp.minimum(take(listed.filled, jnp.minimum(number, last)), last)
    entry = start + jnp.arange(batch, dtype=np.int32)
    live = entry < listed.total

    def field(array: jax.Array) -> jax.Array:
        return take(array.ravel(), run)

    along = jnp.where(live, field(runs.begins) + entry - field(listed.offsets), 0)
    images = jnp.zeros((batch, 3), np.int32)
    if periodic:
        image, along = jnp.divmod(along, field(runs.counts))
        images = jnp.stack([*map(field, runs.images), image], 1)
    second = jnp.where(live, field(runs.bases) + along, 0)
    return Entries(jax.lax.div(run, np.int32(runs.lengths.shape[1])), second, images, live)
