"""The short range at arbitrary points, which are sorted into tiles as the charges are."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import einsum, round_up
from .._base.coordinates import Coordinates
from .._base.limits import check_memory
from .._base.tuning import Tuning
from .._jax.access import Rows, Whole
from .._jax.fusion import force_threads, weighted_gaps
from .._jax.registration import serializable
from .._jax.sweep import Read, Write, sweep
from ..kernels.short_range import ShortRange
from ..space.vectors import Flags
from . import runs
from .columns import Columns, make_columns
from .pair_sums import image_slack, shifted
from .tiles import Places, Tiles, arrange

_SIZE = 8


def _total(terms: list[jax.Array]) -> jax.Array:
    return sum(terms[1:], terms[0])


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Neighbours:
    """Wrapped charges, and their tiles. With no charges there are none."""

    positions: Coordinates
    charges: jax.Array
    tiles: Tiles | None
    places: Places | None
    columns: Columns = dataclasses.field(metadata={"static": True})

    def sums(
        self,
        short: ShortRange,
        points: Coordinates,
        unit: jax.Array,
        edges: jax.Array,
        slack: jax.Array,
        jet: bool,
        tuning: Tuning,
    ) -> jax.Array:
        """Return the short range at wrapped points: ``(P, 1)``, or with its gradient ``(P, 4)``.

        Within the squared distance ``slack``, a point is on top of a charge.
        """
        if self.tiles is None or self.places is None:
            return jnp.zeros((len(unit), 4 if jet else 1), unit.dtype)
        periodic, size = any(self.columns.pbc), min(_SIZE, len(unit))
        tiles, places = arrange(self.columns, size, unit, edges, tuning)
        meeting = runs.meeting(self.columns, edges, places, self.places, _SIZE, half=False)
        pairs, dtype = size * _SIZE, unit.dtype
        most = round_up(2 * meeting.lengths.size, 8)
        batch = min(tuning.cached_rows(pairs, dtype), most)
        listed = runs.listing(meeting, batch, tuning)
        has_rest = points.rest is not None or self.positions.rest is not None

        def packed(tiles: Tiles, parts: Coordinates, fourth: jax.Array) -> list[jax.Array]:
            rest = jnp.zeros_like(parts.rounded) if parts.rest is None else parts.rest
            return [tiles.packed(each, fourth) for each in (parts.rounded, rest)[: 1 + has_rest]]

        def locate(listed: runs.Listing, step: jax.Array) -> runs.Entries:
            return runs.entries(listed, batch, force_threads(step, dtype, tuning), periodic, tuning)

        def compute(place: runs.Entries, *pieces: jax.Array) -> list[jax.Array]:
            polynomial, edges, charges, *sides = pieces
            ours, theirs = sides[: 1 + has_rest], sides[1 + has_rest :]
            slack, charges = ours[0][:, 3, None, :], charges[:, :, None]
            if periodic:
                theirs[0] = shifted(theirs[0], place.images, edges)
                slack = slack + image_slack(edges)
            # The points run along the last axis, so that sums over the charges vectorise.
            parts = list(zip(theirs, ours, strict=True))
            x, y, z = (
                _total([b[:, k, None, :] - a[:, k, :, None] for a, b in parts]) for k in range(3)
            )
            own = dataclasses.replace(short, polynomial=polynomial)
            values, pulls = own(x * x + y * y + z * z, slack, place.live[:, None, None], charges)
            results = [einsum("bcp,bc->bp", values, charges[..., 0])[:, None]]
            if jet:
                results.append(_total([weighted_gaps(pulls, *part, 1, tuning) for part in parts]))
            return results

        first, second = Rows("first"), Rows("second")
        nothing = jnp.zeros(len(self.charges), dtype)
        found = sweep(
            locate,
            compute,
            listed,
            (listed.total + batch - 1) // batch,
            [
                Read(Whole(), jnp.asarray(short.polynomial)),
                Read(Whole(), edges),
                Read(second, self.tiles.alone(self.charges)),
                *(Read(first, each) for each in packed(tiles, points, slack)),
                *(Read(second, each) for each in packed(self.tiles, self.positions, nothing)),
            ],
            [Write(first, (len(tiles.members), width, size)) for width in (1, 4)[: 1 + jet]],
            tuning,
        )
        poison = jnp.where(meeting.overflows, np.nan, 1).astype(unit.dtype)
        return tiles.by_point(jnp.concatenate(found, 1))[:, :4] * poison


def columns_for(edges: np.ndarray, periodic: Flags, cutoff: float, count: int) -> Columns:
    """Return the columns for ``count`` charges in a box that will not change."""
    columns = make_columns([edges], periodic, cutoff, cutoff / 2, max(count, 512), room=1.0)
    steps = math.prod(2 * reach + 1 for reach in columns.reach)
    what = f"A search of {steps} columns for cutoff={cutoff:.3g}"
    check_memory(4000.0 * steps, what, "pass a smaller cutoff")
    return columns


@partial(jax.jit, static_argnums=(0, 1))
def neighbours(
    columns: Columns,
    tuning: Tuning,
    positions: Coordinates,
    charges: jax.Array,
    unit: jax.Array,
    edges: jax.Array,
) -> Neighbours:
    """Sort wrapped charges into tiles, given also their multiples of the edges."""
    tiles, places = arrange(columns, _SIZE, unit, edges, tuning) if len(charges) else (None, None)
    return Neighbours(positions, charges, tiles, places, columns)
