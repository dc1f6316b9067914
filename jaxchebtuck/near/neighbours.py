"""The short range at arbitrary points, which are sorted into tiles as the charges are."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.access import Rows, Whole
from .._base.arrays import round_up
from .._base.lanes import lane_dot, settled
from .._base.limits import check_memory
from .._base.parts import Parts
from .._base.pytrees import serializable
from .._base.sweep import Read, Write, sweep
from .._base.tuning import Tuning
from .._base.vectors import Flags, times
from ..kernels.short_range import ShortRange
from . import runs
from .columns import Columns, make_columns
from .pair_sums import image_slack
from .tiles import Places, Tiles, arrange

_SIZE = 8


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Neighbours:
    """Wrapped charges, and their tiles. With no charges there are none."""

    positions: Parts
    charges: jax.Array
    tiles: Tiles | None
    places: Places | None
    columns: Columns = dataclasses.field(metadata={"static": True})

    def sums(
        self,
        short: ShortRange,
        points: Parts,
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
        pairs = size * _SIZE
        most = round_up(2 * meeting.lengths.size, 8)
        batch = min(tuning.rows(pairs, tuning.cached // pairs), most)
        listed = runs.listing(meeting, batch, tuning)
        in_parts = points.rest is not None or self.positions.rest is not None

        def packed(tiles: Tiles, parts: Parts) -> jax.Array:
            rest = jnp.zeros_like(parts.rounded) if parts.rest is None else parts.rest
            return tiles.coordinates(jnp.hstack([parts.rounded, rest][: 1 + in_parts]))

        def compute(place: runs.Entries, *pieces: jax.Array) -> list[jax.Array]:
            polynomial, edges, ours, slack, theirs, charges = pieces
            rounded = theirs[:, :3]
            if periodic:
                shifts = times(place.images.astype(edges.dtype), edges)
                rounded = settled(rounded + shifts[..., None])
                slack = slack + image_slack(edges)
            # The points run along the last axis, so that sums over the charges vectorise.
            gaps = ours[:, :3, None, :] - rounded[..., None]
            if in_parts:
                gaps = gaps + (ours[:, 3:, None, :] - theirs[:, 3:, :, None])
            x, y, z = jnp.unstack(gaps, axis=1)
            own = dataclasses.replace(short, polynomial=polynomial)
            values, slopes = own(x * x + y * y + z * z, slack[:, None], place.live[:, None, None])
            charges = charges[:, None, :, None]
            results = [lane_dot(values[:, None], charges, 2, tuning)]
            return results + [lane_dot(slopes[:, None] * charges, gaps, 2, tuning)] * jet

        first, second = Rows("first"), Rows("second")
        found = sweep(
            lambda listed, step: runs.entries(listed, batch, step, periodic, tuning),
            compute,
            listed,
            (listed.total + batch - 1) // batch,
            [
                Read(Whole(), jnp.asarray(short.polynomial)),
                Read(Whole(), edges),
                Read(first, packed(tiles, points)),
                Read(first, slack[tiles.members]),
                Read(second, packed(self.tiles, self.positions)),
                Read(second, self.tiles.strengths(self.charges)),
            ],
            [Write(first, (len(tiles.members), width, size)) for width in (1, 3)[: 1 + jet]],
            tuning,
        )
        poison = jnp.where(meeting.overflows, np.nan, 1).astype(unit.dtype)
        return tiles.by_point(jnp.concatenate(found, 1)) * poison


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
    positions: Parts,
    charges: jax.Array,
    unit: jax.Array,
    edges: jax.Array,
) -> Neighbours:
    """Sort wrapped charges into tiles, given also their multiples of the edges."""
    tiles, places = arrange(columns, _SIZE, unit, edges, tuning) if len(charges) else (None, None)
    return Neighbours(positions, charges, tiles, places, columns)
