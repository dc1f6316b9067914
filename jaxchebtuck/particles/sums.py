"""The pure computations behind a Plan: the short range, plus the long range, plus scaled pairs."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array, matmul, to_device
from .._base.coordinates import Coordinates
from .._base.tuning import Tuning
from .._jax.access import take
from .._jax.devices import Devices
from .._jax.registration import serializable
from .._jax.sharding import vary_like, with_auto_sharding
from ..far.long_range import LongRange
from ..far.transfer import look_up, moments
from ..kernels.short_range import ShortRange
from ..near.marks import Omitted
from ..near.pair_sums import Tiling, Wanted
from ..near.scaled_pairs import ScaledPairs, correction, is_unsound, omit
from ..space.vectors import inverse, times
from .geometry.cell import Basis
from .geometry.placing import Cells, FreeBox, Placed
from .status import CellStatus, Status

_STATIC = {"static": True}
Result = TypeVar("Result")


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Every array and shape that a plan fixes. On the direct route there is no ``long``."""

    long: LongRange | None
    short: ShortRange
    geometry: FreeBox | Cells = dataclasses.field(metadata=_STATIC)
    tiling: Tiling = dataclasses.field(metadata=_STATIC)
    tuning: Tuning = dataclasses.field(metadata=_STATIC)
    devices: Devices | None = dataclasses.field(metadata=_STATIC)


class System(NamedTuple):
    """The arguments of one call. In free space there is no ``basis``."""

    points: Coordinates
    charges: Array
    pairs: ScaledPairs | None
    basis: Basis | None
    mask: Array | None

    def present(self) -> "System":
        """Return the system with each absent atom as no charge on top of one that is present."""
        if self.mask is None or not len(self.charges):
            return self
        mask = jnp.asarray(self.mask)

        def moved(part: Array) -> jax.Array:
            anchor = jnp.where(mask.any(), jax.lax.stop_gradient(part[jnp.argmax(mask)]), 0)
            return jnp.where(mask[:, None], part, anchor[None])

        charges = jnp.where(mask, self.charges, 0)
        return self._replace(points=jax.tree.map(moved, self.points), charges=charges)


class _Sites(NamedTuple):
    """Charges in their box, which of them are present, and the pairs that the short range omits."""

    placed: Placed
    charges: jax.Array
    mask: jax.Array | None
    omitted: Omitted | None


class _Slopes(NamedTuple):
    """Derivatives of the energy by the fields of ``_Sites``."""

    charges: jax.Array
    positions: jax.Array
    unit: jax.Array
    edges: jax.Array


def poison(failed: Array, dtype: np.dtype) -> jax.Array:
    """Return NaN or 1. As a factor, it reaches derivatives of every order."""
    return jnp.where(failed, jnp.nan, 1).astype(dtype)


def _sites(layout: Layout, system: System) -> _Sites:
    points, charges, pairs, basis, given = system.present()
    mask = None if given is None else jnp.asarray(given)
    splines = None if layout.long is None else layout.long.splines
    placed = layout.geometry.place(points, basis, mask, splines)
    columns, omitted = layout.tiling.columns, None
    if columns is not None and basis is not None:
        placed = placed._replace(strained=placed.strained | ~columns.serves(placed.edges))
    if pairs is not None:
        omitted = omit(pairs, placed.positions, placed.edges, layout.geometry.periodic, mask)
    return _Sites(placed, jnp.asarray(charges), mask, omitted)


def _far(
    layout: Layout, long: LongRange, sites: _Sites, order: jax.Array, wanted: Wanted
) -> _Slopes:
    """Return the long range, taking the charges in an order in which neighbours come together."""
    unit, charges = take(sites.placed.unit, order), take(sites.charges, order)
    edges, total = sites.placed.edges, jnp.sum(charges)
    spread = moments(long.splines, unit, charges, layout.tuning, layout.devices)

    def energy(edges: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Array]]:
        multiplier, constant = long.response(edges)
        table = long.table(spread, multiplier, layout.tuning)
        return (jnp.sum(spread * table) + constant * total**2) / 2, (table, constant)

    if wanted.by_edges:
        by_edges, (table, constant) = jax.grad(energy, has_aux=True)(edges)
    else:
        by_edges, (table, constant) = jnp.zeros_like(edges), energy(edges)[1]
    where = sites.placed.unit, wanted.gradients, layout.tuning, layout.devices
    found = look_up(long.splines, table, *where, order)
    potentials = found[:, 0] + constant * total - long.own * sites.charges
    by_unit = sites.charges[:, None] * found[:, 1:] if wanted.gradients else jnp.zeros_like(unit)
    return _Slopes(potentials, jnp.zeros_like(unit), by_unit, by_edges)


def _slopes(layout: Layout, sites: _Sites, wanted: Wanted) -> _Slopes:
    """Return the sums over all pairs, with only the long range of those that are omitted."""
    placed, charges = sites.placed, sites.charges
    if not len(charges):
        return _Slopes(charges, placed.positions, placed.unit, 0 * placed.edges)
    arrangement = layout.tiling.arrange(placed.in_columns, placed.edges, sites.mask, layout.tuning)
    near = layout.tiling.sums(
        arrangement,
        layout.short,
        placed.positions,
        charges,
        placed.edges,
        sites.omitted,
        wanted,
        layout.tuning,
        layout.devices,
    )
    total = _Slopes(near.potentials, near.gradients, jnp.zeros_like(placed.unit), near.by_edges)
    failed = arrangement.runs.overflows
    if layout.long is not None:
        far = _far(layout, layout.long, sites, arrangement.tiles.order, wanted)
        total = jax.tree.map(jnp.add, total, far)
        failed = failed | placed.strained | (placed.strays > 0)
    return jax.tree.map(partial(jnp.multiply, poison(failed, charges.dtype)), total)


def _scaled(layout: Layout, sites: _Sites, pairs: ScaledPairs, total: _Slopes) -> _Slopes:
    """Add what the listed pairs still lack."""
    assert sites.omitted is not None
    placed, charges = sites.placed, sites.charges
    edges = placed.edges if any(layout.geometry.pbc) else None
    extra = correction(layout.short, sites.omitted, pairs.scales, placed.positions, charges, edges)
    total = _Slopes(
        total.charges + extra.potentials,
        total.positions + extra.gradients,
        total.unit,
        total.edges + extra.by_edges,
    )
    failed = is_unsound(pairs, len(charges))
    return jax.tree.map(partial(jnp.multiply, poison(failed, charges.dtype)), total)


def _all_slopes(layout: Layout, system: System, wanted: Wanted) -> tuple[_Sites, _Slopes]:
    sites = _sites(layout, system)
    total = _slopes(layout, sites, wanted)
    return sites, total if system.pairs is None else _scaled(layout, sites, system.pairs, total)


def _compiled(fn: Callable[[Layout, System], Result]) -> Callable[[Layout, System], Result]:
    """Jit a computation, which gets every array in the charges' dtype and on any kind of mesh."""

    def run(layout: Layout, system: System) -> Result:
        arguments = to_device((layout, system), system.charges.dtype)
        return with_auto_sharding(fn, *vary_like(arguments))

    run.__name__, run.__doc__ = fn.__name__, fn.__doc__
    return jax.jit(run)


def _without_absent(values: jax.Array, mask: jax.Array | None) -> jax.Array:
    return (
        values if mask is None else jnp.where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
    )


@_compiled
def site_potentials(layout: Layout, system: System) -> jax.Array:
    """Return the potential at each charge from all others."""
    sites, total = _all_slopes(layout, system, Wanted(potentials=True))
    return _without_absent(total.charges, sites.mask)


@_compiled
def forces(layout: Layout, system: System) -> jax.Array:
    """Return minus the gradient of the energy."""
    sites, total = _all_slopes(layout, system, Wanted(gradients=True))
    gradients = total.positions + times(total.unit, inverse(sites.placed.edges).T)
    return _without_absent(-gradients, sites.mask)


@_compiled
def virial(layout: Layout, system: System) -> jax.Array:
    """Return minus the derivative of the energy by a strain."""
    basis, dtype = system.basis, system.charges.dtype
    sites, total = _all_slopes(layout, system, Wanted(gradients=True, by_edges=basis is not None))
    placed = sites.placed
    # A strain about a point nearby is the same, and no large terms cancel in it.
    positions, offsets = placed.positions - placed.positions[:1], times(placed.unit, placed.edges)

    def strained(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        moved = basis and basis._replace(rows=matmul(basis.rows, matrix))
        edges = layout.geometry.edges(moved, dtype)
        return times(positions, matrix), times(offsets, matmul(matrix, inverse(edges))), edges

    identity = vary_like(jnp.eye(3, dtype=dtype), positions)
    pulls = (total.positions, total.unit, total.edges)
    slope = jax.vjp(lambda matrix: vary_like(strained(matrix)), identity)[1](pulls)[0]
    return -(slope + slope.T) / 2


@jax.custom_jvp
def _energy(layout: Layout, sites: _Sites) -> jax.Array:
    return jnp.sum(sites.charges * _slopes(layout, sites, Wanted(potentials=True)).charges) / 2


@partial(_energy.defjvp, symbolic_zeros=True)
def _energy_jvp(primals: tuple[Layout, _Sites], tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The energy is a symmetric form, so one forward pass gives its whole gradient.
    (layout, sites), moves = primals, tangents[1]
    changes = _Slopes(moves.charges, moves.placed.positions, moves.placed.unit, moves.placed.edges)
    moving = _Slopes(*(not isinstance(change, SymbolicZero) for change in changes))  # type: ignore[arg-type]
    by_edges = bool(moving.edges) and any(layout.geometry.pbc)
    total = _slopes(layout, sites, Wanted(True, bool(moving.positions) or by_edges, by_edges))
    value = jnp.sum(sites.charges * total.charges) / 2
    triples = zip(total, changes, moving, strict=True)
    terms = [jnp.sum(slope * change) for slope, change, moves in triples if moves]
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


@_compiled
def energy(layout: Layout, system: System) -> jax.Array:
    """Return the sum over pairs i < j."""
    sites = _sites(layout, system)
    if system.pairs is None:
        return _energy(layout, sites)
    placed = sites.placed
    nothing = _Slopes(*map(jnp.zeros_like, (sites.charges, placed.unit, placed.unit, placed.edges)))
    extra = _scaled(layout, sites, system.pairs, nothing).charges
    sound = poison(is_unsound(system.pairs, len(extra)), extra.dtype)
    return _energy(layout, sites) * sound + jnp.sum(sites.charges * extra) / 2


@_compiled
def status(layout: Layout, system: System) -> Status | CellStatus:
    """Return what, if anything, stops the plan from serving these positions."""
    placed, _, mask, _ = _sites(layout, system)
    crowded = jnp.asarray(False)
    if len(placed.unit):
        arrangement = layout.tiling.arrange(placed.in_columns, placed.edges, mask, layout.tuning)
        crowded = arrangement.runs.overflows
    if system.basis is None:
        return Status(placed.strays, crowded)
    return CellStatus(placed.strays, crowded, placed.strained)
