"""The short range among the charges themselves.

Each pair of tiles is visited once, as a small dense matrix that serves both its rows and its
columns. The direct sum is the case in which all tiles meet and the cutoff is infinite.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import einsum, round_up
from .._base.tuning import Tuning
from .._jax.access import Rows, Whole
from .._jax.devices import Devices
from .._jax.fusion import computed_once, force_threads, lane_dot, weighted_gaps
from .._jax.sweep import Read, Write, sweep
from ..kernels.short_range import ShortRange
from ..space.vectors import length, times
from . import marks, runs
from .columns import Columns
from .marks import Omitted
from .runs import Runs
from .tiles import Places, Tiles, arrange, in_given_order


class Wanted(NamedTuple):
    """Which sums to take."""

    potentials: bool = False
    gradients: bool = False
    by_edges: bool = False


class Sums(NamedTuple):
    """The energy's slopes: by the ``(N,)`` charges, the ``(N, 3)`` positions, and the edges.

    Those that were not wanted are zero, and cost nothing.
    """

    potentials: jax.Array
    gradients: jax.Array
    by_edges: jax.Array


class Arrangement(NamedTuple):
    """Tiles, where they are if they were sorted, and which of them meet."""

    tiles: Tiles
    places: Places | None
    runs: Runs


class _Place(NamedTuple):
    """The entries of a step, and for each lane of the first tile the lanes that it leaves out."""

    first: jax.Array
    second: jax.Array
    images: jax.Array
    bits: jax.Array


@dataclasses.dataclass(frozen=True)
class Tiling:
    """The columns, or None for a direct sum; the charges per tile; about how many tiles meet."""

    columns: Columns | None
    size: int
    entries: int

    def arrange(
        self, unit: jax.Array, edges: jax.Array, mask: jax.Array | None, tuning: Tuning
    ) -> Arrangement:
        """Sort wrapped charges into tiles, and find which tiles meet."""
        if self.columns is None:
            tiles = in_given_order(len(unit), self.size)
            return Arrangement(tiles, None, runs.all_pairs(len(tiles.members)))
        tiles, places = arrange(self.columns, self.size, unit, edges, tuning, mask)
        meeting = runs.meeting(self.columns, edges, places, places, self.size, half=True)
        return Arrangement(tiles, places, meeting)

    def sums(
        self,
        arrangement: Arrangement,
        short: ShortRange,
        positions: jax.Array,
        charges: jax.Array,
        edges: jax.Array,
        omitted: Omitted | None,
        wanted: Wanted,
        tuning: Tuning,
        devices: Devices | None,
    ) -> Sums:
        """Return each charge's short range from all others, but for the ``omitted`` pairs."""
        tiles, places, meeting = arrangement
        periodic = self.columns is not None and any(self.columns.pbc)
        share = self.entries / (1 if devices is None else len(devices.numbers))
        batch = min(tuning.cached_rows(self.size**2, charges.dtype), round_up(share, 8))
        listed, marked = runs.listing(meeting, batch, tuning), None
        if omitted is not None:
            where = None if self.columns is None or places is None else (self.columns, places)
            marked = marks.mark(omitted, tiles, listed, where, batch, tuning)
        pairs, dtype = 0 if omitted is None else len(omitted.first), charges.dtype

        def locate(lists: tuple[runs.Listing, marks.Marks | None], step: jax.Array) -> _Place:
            step = force_threads(step, dtype, tuning)
            first, second, images, live = runs.entries(lists[0], batch, step, periodic, tuning)
            # In a tile that meets itself, each lane takes only the later ones.
            earlier = (2 ** np.arange(1, self.size + 1, dtype=np.uint64) - 1).astype(np.uint32)
            itself = (first == second) & (images == 0).all(1)
            bits = jnp.where(itself[:, None], earlier[None], np.uint32(0))
            if lists[1] is not None:
                bits = bits | marks.marked(lists[1], pairs, batch, step)
            return _Place(first, second, images, jnp.where(live[:, None], bits, earlier[-1]))

        def compute(place: _Place, *pieces: jax.Array) -> list[jax.Array]:
            polynomial, edges, *of_tiles = pieces
            own = dataclasses.replace(short, polynomial=polynomial)
            return _of_entries(own, wanted, tuning, place, edges if periodic else None, *of_tiles)

        linear = not wanted.gradients
        packed = tiles.packed(positions, jnp.zeros_like(charges) if linear else charges)
        sides, count = (Rows("first"), Rows("second")), len(packed)
        reads = [Read(Whole(), jnp.asarray(short.polynomial)), Read(Whole(), edges)]
        reads += [Read(side, packed) for side in sides]
        reads += [Read(side, tiles.alone(charges)) for side in sides if linear]
        widths = [1] * wanted.potentials + [4] * wanted.gradients
        writes = [Write(side, (count, width, self.size)) for width in widths for side in sides]
        writes += [Write(Whole(), (3, 3))] * wanted.by_edges
        steps = (listed.total + batch - 1) // batch
        found = iter(
            sweep(locate, compute, (listed, marked), steps, reads, writes, tuning, devices)
        )
        sums = Sums(jnp.zeros_like(charges), jnp.zeros_like(positions), jnp.zeros_like(edges))
        if wanted.potentials:
            sums = sums._replace(potentials=tiles.by_point(next(found) + next(found))[:, 0])
        if wanted.gradients:
            sums = sums._replace(gradients=tiles.by_point(next(found) + next(found))[:, :3])
        return sums._replace(by_edges=next(found)) if wanted.by_edges else sums


def image_slack(edges: jax.Array) -> jax.Array:
    """Return the squared distance below which two images differ only by rounding."""
    return (2 * float(jnp.finfo(edges.dtype).eps) * length(jax.lax.stop_gradient(edges)).sum()) ** 2


def shifted(packed: jax.Array, images: jax.Array, edges: jax.Array) -> jax.Array:
    """Return packed tiles, each moved by its ``(3,)`` periods."""
    shifts = jnp.pad(times(images.astype(edges.dtype), edges), ((0, 0), (0, 1)))
    return computed_once(packed + shifts[:, :, None])


def _of_entries(
    short: ShortRange,
    wanted: Wanted,
    tuning: Tuning,
    place: _Place,
    edges: jax.Array | None,
    ours: jax.Array,
    theirs: jax.Array,
    *alone: jax.Array,
) -> list[jax.Array]:
    """Return what one step adds, for ``(B, 4, size)`` coordinates and charges.

    If the charges of both sides come ``alone``, those count.
    """
    images, slack = place.images.astype(ours.dtype), 0.0 if edges is None else image_slack(edges)
    if edges is not None:
        theirs = shifted(theirs, images, edges)
    lanes = np.uint32(1) << np.arange(ours.shape[2], dtype=np.uint32)
    keep = place.bits[:, :, None] & lanes[None, None] == 0
    x, y, z = (ours[:, k, :, None] - theirs[:, k, None, :] for k in range(3))
    charges = alone or (ours[:, 3], theirs[:, 3])
    our_charges, their_charges = charges[0][:, :, None], charges[1][:, None, :]
    values, pulls = short(x * x + y * y + z * z, slack, keep, our_charges * their_charges)
    results = []
    if wanted.potentials:
        results.append(lane_dot(values[:, None], their_charges[:, None], 3, tuning))
        results.append(lane_dot(values[:, None], our_charges[:, None], 2, tuning))
    if wanted.gradients:
        results += [weighted_gaps(pulls, ours, theirs, axis, tuning) for axis in (2, 1)]
    if wanted.by_edges:
        results.append(einsum("ba,bk->ak", images, results[-1][:, :3].sum(2)))
    return results
