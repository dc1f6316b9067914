"""The pure computations behind a Plan."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._base.arrays import Array, to_device
from .._base.checks import Domain
from .._base.devices import map_shards, sum_shards
from .._base.loops import map_blocks
from .._base.parts import Parts
from .._base.points import frame, is_outside, walls
from ..far import bsplines
from ..far.long_range import LongRange, apply_levels
from ..function.chebtuck import assemble
from ..kernels.split import ShortRange
from ..near.columns import Columns
from ..near.direct import direct_sum
from ..near.neighbours import index_charges, list_charges, longest_run
from ..near.packed import unpacked
from ..near.scaled_pairs import ScaledPairs, correction, correction_forces
from ..near.tiles import Tiling
from .charges import from_centre
from .potential import Potential

_STATIC = {"static": True}


class Status(NamedTuple):
    """Why a plan gives NaN for some positions.

    Attributes:
        outside: How many charges are outside the box, or not finite.
        crowded: Whether the charges have more neighbours than there is room for.
    """

    outside: Array
    crowded: Array

    @property
    def ok(self) -> Array:
        """Whether every call of the plan serves these positions."""
        return (self.outside == 0) & ~self.crowded


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Every array and shape that a plan fixes. ``tiling`` is None on the direct route."""

    long: LongRange
    short: ShortRange
    domain: Domain = dataclasses.field(metadata=_STATIC)
    tiling: Tiling | None = dataclasses.field(metadata=_STATIC)
    columns: Columns = dataclasses.field(metadata=_STATIC)
    longest: int = dataclasses.field(metadata=_STATIC)
    mesh: Mesh | None = dataclasses.field(metadata=_STATIC)


def _strays(layout: Layout, points: Array) -> Array:
    limits = walls(layout.domain, points.dtype, points.dtype == jnp.float32)
    return jnp.sum(is_outside(points[:, :3], limits) | ~jnp.isfinite(points).all(1))


def _poison(failed: Array, like: Array) -> Array:
    return jnp.where(failed, jnp.nan, 1).astype(like.dtype)


def _plain(layout: Layout, points: Array) -> Array:
    """Return coordinates to take differences of. Those in one part are best left as they are."""
    return (
        points
        if points.shape[1] == 3
        else unpacked(points).minus(Parts(frame(layout.domain, points.dtype)[:1]))
    )


def _core(layout: Layout, offsets: Array, charges: Array) -> Array:
    splines = layout.long.splines
    moments = sum_shards(
        lambda _, rows: splines.moments(*rows), layout.mesh, (), (offsets, charges)
    )
    return apply_levels(layout.long.levels, moments)


def _sites(layout: Layout, points: Array, charges: Array, jet: bool) -> Array:
    """Return ``(N, 1)`` potentials at the charges, or ``(N, 4)`` with their gradients."""
    layout, positions = to_device(layout, points.dtype), _plain(layout, points)
    if layout.tiling is None:
        rows = (positions, jnp.arange(len(charges), dtype=jnp.int32))
        return map_shards(
            partial(direct_sum, layout.short.kernel, jet), layout.mesh, (positions, charges), rows
        )
    offsets, splines = from_centre(points, layout.domain), layout.long.splines
    arrangement = layout.tiling.arrange(offsets)
    total = layout.tiling.sums(arrangement, layout.short, positions, charges, jet, layout.mesh)
    # In sorted order, neighbouring charges touch the same part of the core.
    order = arrangement.order
    core = _core(layout, offsets[order], charges[order])

    def look_up(core: Array, offsets: Array) -> Array:
        return map_blocks(
            partial(splines.jet if jet else splines.value, core), offsets, bsplines.BLOCK
        )

    long = map_shards(look_up, layout.mesh, core, offsets[order]).reshape(total.shape)
    failed = (_strays(layout, points) > 0) | layout.tiling.overflows(arrangement)
    return total.at[order].add(long, unique_indices=True) * _poison(failed, total)


@jax.jit
def site_potentials(layout: Layout, points: Array, charges: Array) -> Array:
    """Return the potential at each charge from all others."""
    return _sites(layout, points, charges, False)[:, 0]


@jax.custom_jvp
def _energy(layout: Layout, points: Array, charges: Array) -> Array:
    return jnp.sum(charges * site_potentials(layout, points, charges)) / 2


@_energy.defjvp
def _energy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The energy is a symmetric form, so one forward pass gives its whole gradient.
    (layout, points, charges), (_, moves, changes) = primals, tangents
    jets = _sites(layout, points, charges, True)
    slopes = jnp.sum(jets[:, 1:] * moves[:, :3], 1)
    return jnp.sum(charges * jets[:, 0]) / 2, jnp.sum(changes * jets[:, 0] + charges * slopes)


@jax.jit
def energy(layout: Layout, points: Array, charges: Array, pairs: ScaledPairs | None) -> Array:
    """Return the sum over pairs i < j."""
    total = _energy(layout, points, charges)
    if pairs is not None:
        total += correction(layout.short.kernel, pairs, _plain(layout, points), charges)
    return total


@jax.jit
def forces(layout: Layout, points: Array, charges: Array, pairs: ScaledPairs | None) -> Array:
    """Return minus the gradient of the energy."""
    total = -charges[:, None] * _sites(layout, points, charges, True)[:, 1:]
    if pairs is not None:
        total += correction_forces(layout.short.kernel, pairs, _plain(layout, points), charges)
        total *= _poison(~pairs.sound, total)
    return total


@partial(jax.jit, static_argnums=3)
def potential(layout: Layout, points: Array, charges: Array, single: bool) -> Potential:
    """Return the potential of the charges, its core being the table itself."""
    layout, offsets = to_device(layout, points.dtype), from_centre(points, layout.domain)
    order, starts = index_charges(layout.columns, offsets)
    failed = (_strays(layout, points) > 0) | (longest_run(layout.columns, starts) > layout.longest)
    core = _core(layout, offsets, charges) * _poison(failed, points)
    near = list_charges(points, charges, order, starts, layout.columns, layout.longest)
    smooth = assemble(layout.domain, (core, layout.long.factors))
    return Potential(smooth, layout.short, near, core, layout.long.splines, single, layout.mesh)


@jax.jit
def status(layout: Layout, points: Array) -> Status:
    """Return what, if anything, stops the plan from serving these positions."""
    offsets = from_centre(points, layout.domain)
    crowded = (
        longest_run(layout.columns, index_charges(layout.columns, offsets)[1]) > layout.longest
    )
    if layout.tiling is not None:
        crowded |= layout.tiling.overflows(layout.tiling.arrange(offsets))
    return Status(_strays(layout, points), crowded)
