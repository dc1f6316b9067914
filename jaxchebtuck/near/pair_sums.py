"""The short range among the charges themselves.

Each pair of tiles is visited once, as a small dense matrix that serves both its rows, which are
*ours*, and its columns, which are *theirs*. The direct sum is the case in which all tiles meet and
the cutoff is infinite.
"""

import dataclasses
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import round_up
from .._base.tuning import Tuning
from .._jax.access import Rows, Whole
from .._jax.devices import Devices
from .._jax.fusion import force_threads
from .._jax.sweep import Read, Write, sweep
from ..kernels.short_range import ShortRange
from ..kernels.sources import PairSums, Sources, Wanted
from .columns import Columns
from .exclusions import ExclusionBits, Exclusions, bits_of_step, exclusion_bits
from .listing import Listing, entries, lay_out
from .runs import all_pairs, runs_in_reach
from .tile_pairs import SIDES, TilePairs, any_sources, point_charges
from .tiles import Tiles, in_given_order, sort_into_tiles


class Arrangement(NamedTuple):
    """What a search found: the tiles, which of them meet, and the pairs to leave out there."""

    tiles: Tiles
    listing: Listing
    excluded: ExclusionBits | None


@dataclasses.dataclass(frozen=True)
class Tiling:
    """The columns, or None for a direct sum; the charges per tile; about how many tiles meet."""

    columns: Columns | None
    lanes: int
    entries: int

    @property
    def is_periodic(self) -> bool:
        """Whether tiles meet images."""
        return self.columns is not None and any(self.columns.periodic)

    def _batch(self, dtype: np.dtype, tuning: Tuning, devices: Devices | None = None) -> int:
        """Return how many pairs of tiles a step takes at most."""
        share = self.entries / (1 if devices is None else len(devices.numbers))
        return min(tuning.cached_rows(self.lanes**2, dtype), round_up(share, 8))

    def arrange(
        self,
        fractional: jax.Array,
        edges: jax.Array,
        mask: jax.Array | None,
        tuning: Tuning,
        exclusions: Exclusions | None = None,
    ) -> Arrangement:
        """Search for neighbours: sort wrapped charges into tiles, and find which tiles meet."""
        if self.columns is None:
            tiles = in_given_order(len(fractional), self.lanes)
            runs = all_pairs(len(tiles.members))
            sorting = None
        else:
            columns = self.columns
            tiles, bounds = sort_into_tiles(columns, self.lanes, fractional, edges, tuning, mask)
            runs = runs_in_reach(columns, edges, bounds, bounds, self.lanes, half=True)
            sorting = (columns, bounds)
        listing = lay_out(runs, self._batch(fractional.dtype, tuning), tuning)
        if exclusions is None:
            return Arrangement(tiles, listing, None)
        excluded = exclusion_bits(exclusions, tiles, listing, sorting, tuning)
        return Arrangement(tiles, listing, excluded)

    def sums(
        self,
        arrangement: Arrangement,
        short: ShortRange,
        positions: jax.Array,
        sources: Sources,
        edges: jax.Array,
        wanted: Wanted,
        tuning: Tuning,
        devices: Devices | None = None,
    ) -> PairSums:
        """Return the slopes of the short range's energy, without the excluded pairs."""
        tiles, listing, excluded = arrangement
        dtype = positions.dtype
        arrays = sources.named()
        channels = arrays["charges"].shape[1]
        # The fourth row of the coordinates is free, and one channel of charges can ride in it.
        rides = sources.are_point_charges and channels == 1 and wanted.positions
        fourth = arrays.pop("charges")[:, 0] if rides else jnp.zeros(len(positions), dtype)
        by_tile = {name: tiles.by_tile(array) for name, array in arrays.items()}
        by_tile["positions"] = tiles.packed(positions, fourth)

        reads = {
            "polynomial": Read(Whole(), jnp.asarray(short.polynomial)),
            "edges": Read(Whole(), edges),
        }
        shapes = {name: getattr(sources, name).shape[1:] for name in wanted.of_sources}
        if wanted.positions:
            shapes["positions"] = (4 if sources.are_point_charges else 3,)
        writes = {"edges": Write(Whole(), (3, 3))} if wanted.edges else {}
        for side in SIDES:
            for name, array in by_tile.items():
                reads[f"{side} {name}"] = Read(Rows(side), array)
            for name, shape in shapes.items():
                writes[f"{side} {name}"] = Write(Rows(side), (len(tiles.real), *shape, self.lanes))

        batch = max(self._batch(dtype, tuning, devices) // _load(sources, wanted), 1)
        step = point_charges if sources.are_point_charges else any_sources
        found = sweep(
            partial(self._locate, batch, tuning),
            partial(step, short.blank(), wanted, tuning),
            (listing, excluded),
            listing.steps(batch),
            reads,
            writes,
            in_turn=tuning.on_host,
            devices=devices,
        )

        totals = {
            name: tiles.by_point(found[f"ours {name}"] + found[f"theirs {name}"]) for name in shapes
        }
        by_positions = totals.pop("positions", jnp.zeros_like(positions))[:, :3]
        by_sources = jax.tree.map(jnp.zeros_like, sources)._replace(**totals)
        return PairSums(by_sources, by_positions, found.get("edges", jnp.zeros_like(edges)))

    def _locate(
        self,
        batch: int,
        tuning: Tuning,
        lists: tuple[Listing, ExclusionBits | None],
        step: jax.Array,
    ) -> TilePairs:
        listing, excluded = lists
        step = force_threads(step, tuning)
        ours, theirs, images, live = entries(listing, batch, step, self.is_periodic, tuning)
        meets_itself = reduce(jnp.logical_and, [each == 0 for each in images], ours == theirs)
        lag = jnp.where(meets_itself, np.int32(0), np.int32(-self.lanes))
        bits = None if excluded is None else bits_of_step(excluded, batch, step)
        return TilePairs(ours, theirs, images, jnp.where(live, lag, self.lanes), bits)


def _load(sources: Sources, wanted: Wanted) -> int:
    """Return about how many times more memory a pair takes than for one channel of charges."""
    channels = sources.charges.shape[1]
    if sources.are_point_charges:
        return 1 + channels // 8
    return 2 * channels if wanted.of_sources else 2
