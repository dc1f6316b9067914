"""The pure computations behind a Plan, on any route.

Each prepares the geometry, applies the route to the sources, and adds the *local* energy: what
single sites and listed pairs still lack. All results are slopes of one energy, which is a symmetric
quadratic form in the charges and dipoles.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array, magnitude, matmul, nan_unless, to_device
from .._jax.compilation import Jitted
from .._jax.sharding import vary_like, with_auto_sharding
from ..kernels.forms import Scalar
from ..kernels.short_range import ShortRange
from ..kernels.sources import Sources, Wanted
from ..near.exclusions import Exclusions
from ..near.scaled_pairs import listed_energy
from ..near.tile_pairs import image_slack
from ..space.vectors import inverse, times, volume
from .routes.stages import Placed, Prepared, Route, Slopes, System, without_absent
from .status import Status

Result = TypeVar("Result")


def local_energy(
    short: ShortRange,
    periodic: Array,
    listed: tuple[Exclusions, Array] | None,
    sources: Sources,
    placed: Placed,
) -> jax.Array:
    """Return what the two ranges lack, given the exclusions and their scales.

    - The long range holds each site's energy with itself, which is taken out.
    - The short range left out the listed pairs, which get their share of the kernel.
    - In a crystal, the short range of a cloud has a mean, and the potential is to have none.
    """
    charges, dipoles, variances = sources
    positions, _, edges = placed
    energy = jnp.zeros((), edges.dtype)
    if short.ends:
        value, slope = short.smooth(energy)
        energy -= value * jnp.sum(charges * charges) / 2
        if dipoles is not None:
            energy += slope * jnp.sum(dipoles * dipoles) / 2
    if listed is not None:
        slack = image_slack(jnp.where(periodic[:, None], edges, 0))
        energy += listed_energy(short, *listed, slack, positions, sources, edges)
    if variances is not None:
        means = 2 * np.pi / volume(edges) * jnp.sum(charges * variances[:, None], 0)
        energy += jnp.where(periodic.all(), jnp.sum(means * jnp.sum(charges, 0)), 0)
    return energy


class Summation(NamedTuple):
    """A route with a prepared geometry, to which any sources can be applied."""

    route: Route
    prepared: Prepared
    scales: Array | None
    mask: Array | None

    @property
    def short(self) -> ShortRange:
        """The short range, which has the units."""
        return self.route.short_range(self.prepared)

    def in_own_units(self, sources: Sources, charge: Scalar = 1.0) -> Sources:
        """Return sources in the route's unit of length, and this unit of charge."""
        own = sources.in_unit(self.short.unit)
        return own._replace(**{name: getattr(own, name) / charge for name in own.multipoles})

    def charge_unit(self, sources: Sources) -> jax.Array:
        """Return a unit in which products of two charges stay within the range of a float."""
        own = sources.in_unit(self.short.unit)
        return magnitude(jnp.concatenate([getattr(own, name).ravel() for name in own.multipoles]))

    def local_energy(self, sources: Sources, placed: Placed) -> jax.Array:
        """Return the ``local_energy`` of sources in the route's units."""
        exclusions = self.prepared.exclusions
        listed = None if exclusions is None or self.scales is None else (exclusions, self.scales)
        return local_energy(self.short, self.prepared.periodic, listed, sources, placed)

    def slopes(self, sources: Sources, wanted: Wanted) -> Slopes:
        """Return the whole energy's slopes, all in the route's units; or NaN."""
        ranges = self.route.apply(self.prepared, sources, wanted)
        local = Slopes(*jax.grad(self.local_energy, (0, 1))(sources, self.prepared.placed))
        return jax.tree.map(lambda first, second: self.checked(first + second), ranges, local)

    def checked(self, values: jax.Array) -> jax.Array:
        """Return values, or NaN if the call is not served."""
        return values * nan_unless(self.prepared.served, values.dtype)

    def potentials(self, sources: Sources) -> jax.Array:
        """Return the ``(N, C)`` potentials of sources, in the user's units."""
        slopes = self.slopes(self.in_own_units(sources), Wanted(charges=True))
        return without_absent(slopes.sources.charges * self.short.strength, self.mask)


def summation(route: Route, system: System) -> tuple[Summation, Sources]:
    """Prepare a system. The sources that come with that are nil where a site is absent."""
    system = system.present()
    scales = None if system.pairs is None else system.pairs.scales
    return Summation(route, route.prepare(system), scales, system.mask), system.sources


def compiled(fn: Callable[..., Result]) -> Jitted[Result]:
    """Jit a function of a route and a system. It gets all arrays in one dtype, on any mesh.

    With ``channels=False``, the result loses its second axis, which holds the only channel.
    """

    def run(route: Route, system: System, *more: Any, channels: bool = True) -> Result:
        arguments = to_device((route, system, *more), system.sources.charges.dtype)
        result: Any = with_auto_sharding(fn, *vary_like(arguments))
        return result if channels else result[:, 0]

    run.__name__ = fn.__name__
    run.__doc__ = fn.__doc__
    return Jitted(run, static_argnames="channels")


class Totals(NamedTuple):
    """Results in the user's units. Each is valid only if its slopes were wanted.

    A jitted function returns the valid ones, and XLA then drops the work for the others.
    """

    energy: jax.Array
    potentials: jax.Array
    forces: jax.Array
    virial: jax.Array


def _dot_sources(left: Sources, right: Sources) -> jax.Array:
    """Return the product of the multipoles."""
    terms = [jnp.sum(getattr(left, name) * getattr(right, name)) for name in left.multipoles]
    return sum(terms[1:], terms[0])


def _virial(prepared: Prepared, slopes: Placed, on_mesh: jax.Array) -> jax.Array:
    """Return minus the energy's derivative by a strain, given its slopes.

    The strain e moves a position x by x e, and a periodic edge a by a e. An open edge o only turns,
    to stay at right angles: by -o e' P, where P projects onto the periodic edges. So fractional
    coordinates change along open edges alone. ``on_mesh`` is the slope by those, in space.
    """
    positions, fractional, edges = prepared.placed
    periodic_edges = jnp.where(prepared.periodic[:, None], edges, 0)
    open_edges = edges - periodic_edges
    # A strain about a point nearby is the same, and no large terms cancel in it.
    slope = matmul((positions - positions[:1]).T, slopes.positions)
    slope += matmul(periodic_edges.T, slopes.edges)
    moments = matmul(fractional.T, on_mesh)
    slope += matmul(open_edges.T, moments)
    projector = matmul(inverse(edges), periodic_edges)
    slope -= matmul(projector, matmul((slopes.edges - moments).T, open_edges))
    return -(slope + slope.T) / 2


def _totals(route: Route, system: System, wanted: Wanted) -> Totals:
    sums, sources = summation(route, system)
    charge = sums.charge_unit(sources)
    potential = charge * sums.short.strength
    sources = sums.in_own_units(sources, charge)
    by_sources, by_placed = sums.slopes(sources, wanted)
    on_mesh = times(by_placed.fractional, inverse(sums.prepared.placed.edges).T)
    forces = -(by_placed.positions + on_mesh) * potential * (charge / sums.short.unit)
    return Totals(
        energy=_dot_sources(sources, by_sources) / 2 * potential * charge,
        potentials=without_absent(by_sources.charges * potential, sums.mask),
        forces=without_absent(forces, sums.mask),
        virial=_virial(sums.prepared, by_placed, on_mesh) * potential * charge,
    )


@compiled
def site_potentials(route: Route, system: System) -> jax.Array:
    """Return the ``(N, C)`` potentials at the sites from all others."""
    sums, sources = summation(route, system)
    return sums.potentials(sources)


@compiled
def site_fields(route: Route, system: System) -> jax.Array:
    """Return the ``(N, C, 3)`` fields at the sites from all others."""
    charges, dipoles, _ = system.sources
    if dipoles is None:
        dipoles = jnp.zeros((*charges.shape, 3), charges.dtype)
    system = system._replace(sources=system.sources._replace(dipoles=dipoles))
    sums, sources = summation(route, system)
    slopes = sums.slopes(sums.in_own_units(sources), Wanted(dipoles=True)).sources.dipoles
    assert slopes is not None
    return without_absent(-slopes * sums.short.strength / sums.short.unit, sums.mask)


@compiled
def forces(route: Route, system: System) -> jax.Array:
    """Return minus the gradient of the energy."""
    return _totals(route, system, Wanted(positions=True)).forces


@compiled
def virial(route: Route, system: System) -> jax.Array:
    """Return minus the derivative of the energy by a strain."""
    return _totals(route, system, Wanted(positions=True, edges=True)).virial


@compiled
def site_totals(route: Route, system: System) -> Totals:
    """Return the energy, the potentials and the forces from one pass. The virial is not valid."""
    return _totals(route, system, Wanted(positions=True).with_energy_of(system.sources))


@compiled
def all_totals(route: Route, system: System) -> Totals:
    """Return all of ``Totals`` from one pass."""
    wanted = Wanted(positions=True, edges=True).with_energy_of(system.sources)
    return _totals(route, system, wanted)


def _plain_energy(route: Route, prepared: Prepared, sources: Sources) -> jax.Array:
    wanted = Wanted().with_energy_of(sources)
    return _dot_sources(sources, route.apply(prepared, sources, wanted).sources) / 2


_energy_of_ranges = jax.custom_jvp(_plain_energy)


def _moves(tangents: Any) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


@partial(_energy_of_ranges.defjvp, symbolic_zeros=True)
def _energy_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """One forward pass gives the energy and its whole gradient."""
    route, prepared, sources = primals
    changes = Slopes(tangents[2], tangents[1].placed)
    wanted = Wanted(
        variances=_moves(changes.sources.variances),
        positions=_moves(changes.placed),
        edges=_moves(changes.placed.edges),
    )
    slopes = route.apply(prepared, sources, wanted.with_energy_of(sources))
    value = _dot_sources(sources, slopes.sources) / 2
    change = jnp.zeros_like(value)
    for slope, tangent in zip(jax.tree.leaves(slopes), jax.tree.leaves(changes), strict=True):
        if _moves(tangent):
            change += jnp.sum(slope * tangent)
    if _moves(tangents[0]):  # the plan's own arrays, by which hardly anyone differentiates
        by_route = jax.grad(_plain_energy)(route, prepared, sources)
        for slope, tangent in zip(
            jax.tree.leaves(by_route), jax.tree.leaves(tangents[0]), strict=True
        ):
            if _moves(tangent):
                change += jnp.sum(slope * tangent)
    return value, change


@compiled
def energy(route: Route, system: System) -> jax.Array:
    """Return the sum over pairs i < j."""
    sums, sources = summation(route, system)
    charge = sums.charge_unit(sources)
    sources = sums.in_own_units(sources, charge)
    ranges = _energy_of_ranges(route, sums.prepared, sources)
    total = sums.checked(ranges + sums.local_energy(sources, sums.prepared.placed))
    return total * (charge * sums.short.strength) * charge


@compiled
def status(route: Route, system: System) -> Status:
    """Return what, if anything, stops the route from serving these arguments."""
    return route.prepare(system.present()).status
