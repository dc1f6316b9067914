"""The short range among the charges themselves, with the neighbours found inside traced code.

Charges are sorted into columns and cut, by height, into tiles. Each pair of tiles within the
cutoff is visited once, as a small dense matrix that serves both its rows and its columns.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Array, einsum, namespace, round_up
from .._base.devices import sum_shards
from .._base.loops import repeat
from ..kernels.split import ShortRange
from .columns import Columns, make_columns, search, sort_keys
from .direct import with_slope

_LAYERS = 2**16
_PAIRS_PER_STEP = 2**16
#: How many times more pairs of tiles than at planning there is room for.
HEADROOM = 3


class Arrangement(NamedTuple):
    """Tiles, and per tile and step between columns the run of tiles that it meets."""

    order: Array
    members: Array
    real: Array
    begins: Array
    lengths: Array


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Columns, the charges per tile, and the room for pairs of tiles."""

    columns: Columns
    size: int
    capacity: int

    def arrange(self, offsets: Array) -> Arrangement:
        """Sort the charges into tiles, and find which tiles meet."""
        xp, columns, count = namespace(offsets), self.columns, len(offsets)
        scaled = columns.scaled(offsets)
        column, layer = columns.bins(scaled)
        keys, order = sort_keys(column * _LAYERS + layer)
        bounds = search(keys, np.arange(columns.count + 1, dtype=np.int32) * _LAYERS)
        per_column = (xp.diff(bounds) + self.size - 1) // self.size
        ends = xp.cumsum(per_column, dtype=np.int32)
        tile = xp.arange(count // self.size + min(count, columns.count), dtype=np.int32)
        used, home = tile < ends[-1], xp.minimum(search(ends, tile, "right"), columns.count - 1)
        first = bounds[home] + (tile - (ends - per_column)[home]) * self.size
        slots = first[:, None] + np.arange(self.size, dtype=np.int32)[None]
        real = used[:, None] & (slots < bounds[home + 1][:, None])
        # Spare slots repeat the last charge of their tile, with no strength.
        slots = xp.maximum(xp.minimum(slots, bounds[home + 1][:, None] - 1), 0)
        members = order[slots]

        steps = columns.steps()
        steps = steps[len(steps) // 2 :]
        corners = scaled[members]
        target, left = columns.around(home, corners.min(1), corners.max(1), steps)
        rise = xp.minimum(xp.sqrt(xp.maximum(left, 0)) / columns.height + 1, _LAYERS).astype(
            np.int32
        )
        bottom, top = (xp.where(used, keys[slots[:, end]], 2**30) for end in (0, -1))
        floor = target * _LAYERS
        begins = search(top, floor + xp.maximum(bottom[:, None] % _LAYERS - rise, 0))
        begins = xp.concatenate([tile[:, None], begins[:, 1:]], 1)
        stops = search(
            bottom, floor + xp.minimum(top[:, None] % _LAYERS + rise, _LAYERS - 1), "right"
        )
        lengths = xp.where(used[:, None] & (left > 0), xp.maximum(stops - begins, 0), 0)
        return Arrangement(order, members, real, begins, lengths)

    def overflows(self, arrangement: Arrangement) -> Array:
        """Tell whether more tiles meet than there is room for."""
        # The first test cannot wrap around, and the second is exact.
        rough = arrangement.lengths.astype(np.float32).sum()
        return (rough > 1.5 * self.capacity) | (arrangement.lengths.sum() > self.capacity)

    def sums(
        self,
        arrangement: Arrangement,
        short: ShortRange,
        positions: Array,
        charges: Array,
        jet: bool,
        mesh: Mesh | None,
    ) -> Array:
        """Return each charge's short range from the others: ``(N, 1)``, or ``(N, 4)`` for a jet."""
        _, members, real, begins, lengths = arrangement
        devices = 1 if mesh is None else mesh.size
        batch = min(_PAIRS_PER_STEP // self.size**2, round_up(self.capacity / 4, 8))
        trips = -(-self.capacity // (batch * devices))
        flat = lengths.ravel()
        ends = jnp.cumsum(flat, dtype=jnp.int32)
        # Each entry of the list of pairs finds its run by counting the runs that end before it.
        runs = jnp.zeros(trips * batch * devices, jnp.int32).at[ends[:-1]].add(1, mode="drop")
        runs = jnp.cumsum(runs, dtype=jnp.int32).reshape(-1, batch)
        tiles = (*(axis[members] for axis in positions.T), jnp.where(real, charges[members], 0))
        data = (tiles, short, runs, begins.ravel() - (ends - flat), ends[-1])

        def share(data: tuple, device: Array) -> Array:
            step = partial(_add_pairs, jet, lengths.shape[1], devices)
            total = jnp.zeros((len(members), 4 if jet else 1, self.size), charges.dtype)
            count = -(-data[-1] // (batch * devices))
            return repeat(step, trips, (*data, device[0]), total, count)

        total = sum_shards(share, mesh, data, jnp.arange(devices, dtype=jnp.int32))
        total = jnp.where(real[..., None], total.swapaxes(1, 2), 0)
        return jnp.zeros((len(charges), total.shape[-1]), total.dtype).at[members].add(total)


def _add_pairs(
    jet: bool, steps: int, devices: int, data: tuple, total: Array, trip: Array
) -> Array:
    tiles, short, runs, shifts, count, device = data
    row, batch, size = trip * devices + device, runs.shape[1], tiles[0].shape[1]
    entry = row * batch + jnp.arange(batch, dtype=jnp.int32)
    live = entry < count
    first = jnp.where(live, runs[row] // steps, 0)
    second = jnp.where(live, shifts[runs[row]] + entry, 0)
    # A tile that meets itself sees each pair from both sides.
    weight = jnp.where(live, jnp.where(first == second, 0.5, 1), 0).astype(total.dtype)[:, None]
    ours, theirs = (
        [leaf.at[i].get(mode="promise_in_bounds") for leaf in tiles] for i in (first, second)
    )
    gaps = [a[:, :, None] - b[:, None, :] for a, b in zip(ours[:3], theirs[:3], strict=True)]
    own = (first == second)[:, None, None] & np.eye(size, dtype=bool)[None]
    pair = partial(short, own=None if short.kernel.singular else own.ravel())
    # One long loop over stored squares vectorises far better than many of a tile's length.
    squares = jax.lax.optimization_barrier(jnp.ravel(sum(gap * gap for gap in gaps)))
    if jet:
        values, slopes = (flat.reshape(own.shape) for flat in with_slope(pair, squares))
        matrices = [values] + [slopes * gap for gap in gaps]
    else:
        matrices = [pair(squares).reshape(own.shape)]
    rows = [einsum("bij,bj->bi", matrix, theirs[3] * weight) for matrix in matrices]
    columns = [einsum("bij,bi->bj", matrix, ours[3] * weight) for matrix in matrices]
    columns[1:] = [-column for column in columns[1:]]
    total = total.at[first].add(jnp.stack(rows, 1), mode="promise_in_bounds")
    return total.at[second].add(jnp.stack(columns, 1), mode="promise_in_bounds")


def tile_size(neighbours: float) -> int:
    """Return the charges per tile, given how many lie within the cutoff of one."""
    return 8 if neighbours < 100 else 16 if neighbours < 3000 else 32


def visits(neighbours: float) -> float:
    """Model the pairs visited per charge: tiles reach beyond the cutoff's sphere."""
    return 0.5 * (1.1 * neighbours ** (1 / 3) + 1.7 * tile_size(neighbours) ** (1 / 3)) ** 3


def make_tiling(
    offsets: np.ndarray, lengths: tuple[float, ...], cutoff: float, neighbours: float
) -> Tiling:
    """Return the tiling that visits the fewest pairs for these charges, with room to spare."""
    size = tile_size(neighbours)
    options = [
        Tiling(make_columns(lengths, cutoff, parts, _LAYERS), size, 0) for parts in (1, 2, 3)
    ]
    pairs = [int(option.arrange(offsets).lengths.sum(dtype=np.int64)) for option in options]
    best = int(np.argmin(np.array(pairs) * [1, 1.03, 1.1]))
    return dataclasses.replace(options[best], capacity=HEADROOM * pairs[best] + 256)
