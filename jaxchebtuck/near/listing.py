"""The list of all pairs of tiles that meet. It is never written out, so it cannot overflow.

The runs are laid end to end, and each pair of tiles is one *entry*::

    lengths of the runs   2     0   3         1
    entries               0  1      2  3  4   5

A step of a sweep takes a batch of consecutive entries. It finds the run of each by counting the
runs that end before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tuning import Tuning
from .._jax.access import take
from .runs import Runs
from .sorting import (
    BEYOND,
    count_up_to,
    find,
    indices_of,
    running_sum,
    small_divmod,
    stride_for,
    values_at,
)


class Listing(NamedTuple):
    """Runs, laid end to end.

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

    def steps(self, batch: int) -> jax.Array:
        """Return how many batches hold all entries."""
        return (self.total + batch - 1) // batch


def lay_out(runs: Runs, batch: int, tuning: Tuning) -> Listing:
    """Lay out the runs for steps of ``batch`` entries. Runs that overflow give an empty list."""
    lengths = runs.lengths.ravel()
    ends = running_sum(lengths, tuning)
    filled = indices_of(lengths > 0, tuning)
    filled_ends = values_at(ends, filled)
    stride = stride_for(len(lengths))
    return Listing(
        runs=runs,
        offsets=ends - lengths,
        filled=filled,
        ends=jnp.pad(filled_ends, (0, batch + stride), constant_values=BEYOND),
        coarse=filled_ends[stride - 1 :: stride],
        total=jnp.where(runs.overflows, 0, ends[-1]),
    )


class Entries(NamedTuple):
    """Pairs of tiles, with the periods by which theirs is shifted along each edge, if it can be."""

    ours: jax.Array
    theirs: jax.Array
    images: tuple[jax.Array, ...]
    live: jax.Array


def entries(
    listing: Listing, batch: int, step: jax.Array, periodic: bool, tuning: Tuning
) -> Entries:
    """Return the entries of one step. Beyond the end of the list they are not ``live``."""
    runs = listing.runs
    start = step * batch
    entry = start + jnp.arange(batch, dtype=np.int32)
    live = entry < listing.total

    # No run here is empty, so a batch touches at most ``batch`` of them.
    stride = stride_for(len(listing.filled))
    skipped = find(listing.coarse, stride, start)
    ends = jax.lax.dynamic_slice_in_dim(listing.ends, skipped, batch + stride)
    ended = skipped + count_up_to(ends - start, batch, tuning)
    last = len(listing.filled) - 1
    run = jnp.minimum(take(listing.filled, jnp.minimum(ended, last)), last)

    def of_run(array: jax.Array) -> jax.Array:
        return take(array.ravel(), run)

    along = jnp.where(live, of_run(runs.begins) + entry - of_run(listing.offsets), 0)
    images: tuple[jax.Array, ...] = ()
    if periodic:
        upward, along = small_divmod(along, of_run(runs.counts))
        images = (of_run(runs.images[0]), of_run(runs.images[1]), upward)
    ours = jax.lax.div(run, np.int32(runs.lengths.shape[1]))
    theirs = jnp.where(live, of_run(runs.bases) + along, 0)
    return Entries(ours, theirs, images, live)
