"""The short range at arbitrary points.

Each column lists, by height, every charge within the cutoff of it. A charge is thus stored many
times, and in return the neighbours of any point are one contiguous run.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, namespace, pad_rows, round_up
from .._base.loops import repeat
from ..kernels.split import ShortRange
from .columns import MOST_BINS, Columns, make_columns, search, sort_keys
from .direct import row_sums

#: A step of the loop takes this many points, and this many neighbours of each.
_POINTS, CHUNK = 1024, 64


def neighbour_columns(lengths: tuple[float, ...], cutoff: float, count: int) -> Columns:
    """Return the columns for ``count`` charges. Narrow ones are faster, wide ones smaller."""
    layers = min(math.ceil(8 * lengths[2] / cutoff), MOST_BINS)
    return make_columns(lengths, cutoff, 2 if count <= 200_000 else 1, layers)


def index_charges(columns: Columns, offsets: Array) -> tuple[Array, Array]:
    """Return the charge behind each entry of the lists, and where each bin's entries start."""
    xp, steps, scaled = namespace(offsets), columns.steps(), columns.scaled(offsets)
    column, layer = columns.bins(scaled)
    target, left = columns.around(column, scaled, scaled, steps)
    total = columns.count * columns.layers
    keys, order = sort_keys(
        xp.where(left > 0, target * columns.layers + layer[:, None], total).ravel()
    )
    starts = search(keys, np.arange(total + 1, dtype=np.int32))
    order = order // len(steps)
    return (order[: starts[-1]] if xp is np else order), starts


def _runs(columns: Columns, starts: Array, column: Array, layer: Array) -> tuple[Array, Array]:
    """Return the start and the length of the run of neighbours for these bins."""
    xp = namespace(starts, column)
    reach = min(math.ceil(columns.cutoff / columns.height), columns.layers)
    first = starts[column * columns.layers + xp.maximum(layer - reach, 0)]
    return first, starts[
        column * columns.layers + xp.minimum(layer + reach + 1, columns.layers)
    ] - first


def longest_run(columns: Columns, starts: Array) -> Array:
    """Return the most neighbours that any point must visit."""
    bins = namespace(starts).arange(columns.count * columns.layers, dtype=np.int32)
    return _runs(columns, starts, bins // columns.layers, bins % columns.layers)[1].max()


def separations(points: Sequence[Array], sources: Sequence[Array]) -> list[Array]:
    """Subtract lists of 3 coordinates, or of 6 where remainders come along."""
    gaps = [points[axis] - sources[axis] for axis in range(3)]
    for sign, parts in ((1, points), (-1, sources)):
        if len(parts) == 6:
            gaps = [gap + sign * rest for gap, rest in zip(gaps, parts[3:], strict=True)]
    return gaps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Neighbours:
    """Charges, and their lists. No run may be longer than ``longest``."""

    positions: Array
    charges: Array
    order: Array
    starts: Array
    #: The charge, then the coordinates, of each entry.
    entries: tuple[Array, ...]
    columns: Columns = dataclasses.field(metadata={"static": True})
    longest: int = dataclasses.field(metadata={"static": True})

    def sums(
        self, short: ShortRange, points: Array, offsets: Array, slack: Array, jet: bool
    ) -> Array:
        """Return the short range at points: ``(P, 1)``, or with its gradient ``(P, 4)``."""
        first, length = _runs(
            self.columns, self.starts, *self.columns.bins(self.columns.scaled(offsets))
        )
        count, size = len(points), min(len(points), _POINTS)
        chunks, most = (length + CHUNK - 1) // CHUNK, math.ceil(self.longest / CHUNK)
        # With the points in order of their work, each block loops no longer than it must.
        order = sort_keys(jnp.maximum(most - chunks, 0))[1]
        rows = jax.tree.map(
            lambda leaf: pad_rows(leaf[order], round_up(count, size)).reshape(
                -1, size, *leaf.shape[1:]
            ),
            (points, slack, first, length),
        )
        trips = chunks[order[::size]]
        ends = jnp.cumsum(trips, dtype=jnp.int32)
        total = jnp.zeros((len(trips), size, 4 if jet else 1), points.dtype)
        data = (self.entries, short, rows, ends, ends - trips)
        total = repeat(partial(_add_chunk, jet), len(trips) * most, data, total, ends[-1])
        total = total.reshape(-1, total.shape[-1])[:count]
        return jnp.zeros_like(total).at[order].set(total, unique_indices=True)


def _add_chunk(jet: bool, data: tuple, total: Array, step: Array) -> Array:
    entries, short, rows, ends, begins = data
    block = jnp.sum(ends[:-1] <= step, dtype=jnp.int32)
    points, slack, first, length = (leaf[block] for leaf in rows)
    done = (step - begins[block]) * CHUNK

    def window(entry: Array) -> Array:
        numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))
        return jax.lax.gather(entry, (first + done)[:, None], numbers, (CHUNK,), mode="clip")

    charges, *sources = map(window, entries)
    live = done + jnp.arange(CHUNK, dtype=jnp.int32)[None] < length[:, None]
    gaps = separations([column[:, None] for column in points.T], sources)
    sums = row_sums(partial(short, slack=slack[:, None]), gaps, jnp.where(live, charges, 0), jet)
    return jax.lax.dynamic_update_index_in_dim(total, total[block] + sums, block, 0)


def list_charges(
    positions: Array, charges: Array, order: Array, starts: Array, columns: Columns, longest: int
) -> Neighbours:
    """Write out the lists that ``index_charges`` laid out."""
    entries = tuple(pad_rows(row[order], len(order) + CHUNK) for row in (charges, *positions.T))
    return Neighbours(positions, charges, order, starts, entries, columns, longest)
