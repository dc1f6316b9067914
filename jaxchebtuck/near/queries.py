"""The short range of a Potential at query points, which are sorted into tiles as charges are."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import nan_unless, round_up
from .._base.coordinates import Coordinates
from .._base.limits import check_memory
from .._base.tuning import Tuning
from .._jax.access import Rows, Whole
from .._jax.compilation import jitted
from .._jax.fusion import force_threads, lane_dot, weighted_gaps
from .._jax.registration import serializable
from .._jax.sweep import Pieces, Read, Write, sweep
from ..kernels.short_range import ShortRange
from ..space.vectors import Flags
from .columns import Columns, make_columns
from .listing import Entries, Listing, entries, lay_out
from .runs import runs_in_reach
from .tile_pairs import image_slack, shifted
from .tiles import TileBounds, Tiles, sort_into_tiles

_LANES = 8
#: The memory that a search takes for each column in reach.
_BYTES_PER_COLUMN = 4000.0


class Queries(NamedTuple):
    """Wrapped points at which a short range is wanted.

    Attributes:
        points: Shape ``(P, 3)``, in the user's units.
        fractional: Their multiples of the edges.
        edges: The edges of the box, in the short range's unit.
        slack: In that unit, the squared distance within which a point is on top of a charge.
    """

    points: Coordinates
    fractional: jax.Array
    edges: jax.Array
    slack: jax.Array


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SortedCharges:
    """Wrapped charges, and their tiles. With no charges there are none."""

    positions: Coordinates
    charges: jax.Array
    tiles: Tiles | None
    bounds: TileBounds | None
    columns: Columns = dataclasses.field(metadata={"static": True})

    def sums(self, short: ShortRange, queries: Queries, jet: bool, tuning: Tuning) -> jax.Array:
        """Return the short range in its own units: ``(P, 1)``, or with its gradient ``(P, 4)``."""
        points, fractional, edges, slack = queries
        dtype = fractional.dtype
        if self.tiles is None or self.bounds is None:
            return jnp.zeros((len(fractional), 4 if jet else 1), dtype)
        periodic = any(self.columns.periodic)
        lanes = min(_LANES, len(fractional))
        tiles, bounds = sort_into_tiles(self.columns, lanes, fractional, edges, tuning)
        runs = runs_in_reach(self.columns, edges, bounds, self.bounds, _LANES, half=False)
        batch = min(tuning.cached_rows(lanes * _LANES, dtype), round_up(2 * runs.lengths.size, 8))
        listing = lay_out(runs, batch, tuning)

        reads = {
            "polynomial": Read(Whole(), jnp.asarray(short.polynomial)),
            "edges": Read(Whole(), edges),
            "charges": Read(Rows("theirs"), self.tiles.by_tile(self.charges)),
        }
        has_rest = points.rest is not None or self.positions.rest is not None
        parts = ("rounded", "rest") if has_rest else ("rounded",)
        sides = {
            "ours": (tiles, points, slack),
            "theirs": (self.tiles, self.positions, jnp.zeros(len(self.charges), dtype)),
        }
        for side, (own_tiles, coordinates, fourth) in sides.items():
            for part in parts:
                array = getattr(coordinates, part)
                array = jnp.zeros_like(coordinates.rounded) if array is None else array / short.unit
                reads[f"{side} {part}"] = Read(Rows(side), own_tiles.packed(array, fourth))
        writes = {"values": Write(Rows("ours"), (len(tiles.members), 1, lanes))}
        if jet:
            writes["gradients"] = Write(Rows("ours"), (len(tiles.members), 4, lanes))

        def locate(listing: Listing, step: jax.Array) -> Entries:
            return entries(listing, batch, force_threads(step, tuning), periodic, tuning)

        compute = partial(_step, short.blank(), parts, jet, tuning)
        steps = listing.steps(batch)
        found = sweep(locate, compute, listing, steps, reads, writes, in_turn=tuning.on_host)
        jets = tiles.by_point(jnp.concatenate(list(found.values()), 1))[:, :4]
        return jets * nan_unless(~runs.overflows, dtype)

    def saved(self) -> dict[str, np.ndarray]:
        """Return what defines the charges, as entries of a file."""
        positions = np.hstack(jax.tree.leaves(self.positions))
        return {"positions": positions, "charges": np.asarray(self.charges)}


def _total(terms: list[jax.Array]) -> jax.Array:
    return sum(terms[1:], terms[0])


def _step(
    short: ShortRange,
    parts: tuple[str, ...],
    jet: bool,
    tuning: Tuning,
    place: Entries,
    pieces: Pieces,
) -> Pieces:
    """Return what a batch of pairs of tiles adds. Our tiles hold points, and theirs charges."""
    ours = [pieces[f"ours {part}"] for part in parts]
    theirs = [pieces[f"theirs {part}"] for part in parts]
    charges = pieces["charges"]
    slack = ours[0][:, 3, None, :]
    if place.images:
        theirs[0] = shifted(theirs[0], place.images, pieces["edges"])
        slack = slack + image_slack(pieces["edges"])

    # The points run along the last axis, so that sums over the charges vectorise.
    both = list(zip(theirs, ours, strict=True))
    x, y, z = (
        _total([point[:, axis, None, :] - charge[:, axis, :, None] for charge, point in both])
        for axis in range(3)
    )
    short = short.with_polynomial(pieces["polynomial"])
    live = place.live[:, None, None]
    squares = x * x + y * y + z * z
    weights = charges[:, :, None]
    results = {}
    if jet:
        values, pulls = short(squares, slack, live, weights)
        results["gradients"] = _total([weighted_gaps(pulls, *part, 1, tuning) for part in both])
    else:  # each value is read once, so no division need keep it from being computed again
        values = short.remainder(squares, None, slack, live)
    return {"values": lane_dot(values, weights, 1, tuning)[:, None]} | results


def columns_for(edges: np.ndarray, periodic: Flags, short: ShortRange, count: int) -> Columns:
    """Return the columns for ``count`` charges in a box that will not change."""
    cutoff = float(short.cutoff)
    boxes = [edges / float(short.unit)]
    columns = make_columns(boxes, periodic, cutoff, cutoff / 2, max(count, 512), squeeze=1.0)
    what = f"A search of {columns.in_reach} columns for cutoff={cutoff * short.unit:.3g}"
    check_memory(_BYTES_PER_COLUMN * columns.in_reach, what, "pass a smaller cutoff")
    return columns


@jitted(static_argnums=(0, 1))
def sort_charges(
    columns: Columns,
    tuning: Tuning,
    positions: Coordinates,
    charges: jax.Array,
    fractional: jax.Array,
    edges: jax.Array,
) -> SortedCharges:
    """Sort wrapped charges into tiles, given also their multiples of the edges."""
    if not len(charges):
        return SortedCharges(positions, charges, None, None, columns)
    tiles, bounds = sort_into_tiles(columns, _LANES, fractional, edges, tuning)
    return SortedCharges(positions, charges, tiles, bounds, columns)
