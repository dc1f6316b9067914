"""The compiled programs. All take a molecule whose positions are from the centre of the grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import to_device
from .._jax.compilation import jitted
from .._jax.registration import serializable
from .._jax.sharding import vary_like
from . import guard, iteration
from .equation import Equation, assemble
from .inputs import Molecule
from .iteration import Iterate, Problem, Stopping
from .layout import Atoms, SolventLayout
from .surface.level import Surface, find_surface

#: The spheres keep this many spacings from the end of the core, for the cubics of their cuts.
CORE_MARGIN = 2.1


@serializable
class SolventStatus(NamedTuple):
    """Whether a plan serves a molecule.

    Attributes:
        outside: How many atoms are too far out of the box, not finite, or of negative radius.
        crowded: Whether the surface, or a radius, is larger than the plan has room for.
        shallow: How many atoms are too near the surface for the spacing, should they be charged.
    """

    outside: jax.Array
    crowded: jax.Array
    shallow: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether the plan has room for the molecule. It may still have ``shallow`` atoms."""
        return (self.outside == 0) & ~self.crowded


def _prepared(
    layout: SolventLayout, molecule: Molecule
) -> tuple[SolventLayout, Atoms, jax.Array, jax.Array]:
    """Return the layout in the molecule's dtype, and the atoms, their charges and their mask."""
    molecule = jax.tree.map(jnp.asarray, molecule)
    dtype = molecule.radii.dtype
    fixed = jax.lax.stop_gradient(to_device((layout.grid, layout.constants), dtype))
    # A plan that jit closes over is a constant, and XLA would fold whole grids while compiling.
    fixed = jax.lax.optimization_barrier(fixed)
    # Inside shard_map, an implicit solve needs all that it reads to vary alike.
    (grid, constants), (positions, charges, radii, mask) = vary_like((fixed, molecule))
    atoms = Atoms(jnp.where(mask[:, None], positions, 0), jnp.where(mask, radii, 0))
    own = SolventLayout(grid, constants, layout.coulomb, layout.sizes)
    return own, atoms, jnp.where(mask, charges, 0), mask


@jitted()
def _search(layout: SolventLayout, molecule: Molecule) -> Surface:
    layout, atoms, _, _ = _prepared(layout, molecule)
    return find_surface(layout, atoms)


def search(layout: SolventLayout, molecule: Molecule) -> Surface:
    """Find the surface, which is the same for all charges."""
    return _search(layout.for_search(), molecule._replace(charges=molecule.radii))


def _status(
    layout: SolventLayout,
    atoms: Atoms,
    mask: jax.Array,
    surface: Surface,
    needs: dict[str, jax.Array],
) -> SolventStatus:
    grid = layout.grid
    extents = jnp.abs(atoms.positions) + atoms.radii[:, None] + CORE_MARGIN * grid.spacing
    inside = jnp.all(extents <= grid.core[None], 1) & (atoms.radii >= 0)
    overflows = [need > getattr(layout.sizes.capacities, name) for name, need in needs.items()]
    overflows.append(atoms.radii.max() > layout.constants.largest_radius)
    shallow = mask & guard.is_shallow(surface.depths, grid.spacing)
    return SolventStatus(jnp.sum(~inside), jnp.stack(overflows).any(), jnp.sum(shallow))


@jitted()
def status(layout: SolventLayout, molecule: Molecule, surface: Surface) -> SolventStatus:
    """Return the status. The compiler drops all of the equation but the lengths of its lists."""
    layout, atoms, charges, mask = _prepared(layout, molecule)
    needs = assemble(layout, surface, atoms, charges, mask).needs
    return _status(layout, atoms, mask, surface, needs)


@jitted(static_argnums=0)
def energy(
    stopping: Stopping, layout: SolventLayout, molecule: Molecule, surface: Surface
) -> tuple[jax.Array, SolventStatus]:
    """Return the energy, or NaN with NaN derivatives, and the status."""
    layout, atoms, charges, mask = _prepared(layout, molecule)
    equation = assemble(layout, surface, atoms, charges, mask)
    value = equation.energy(iteration.least_dissipation(stopping, layout, equation.network))
    state = _status(layout, atoms, mask, surface, equation.needs)
    error = guard.likely_error(layout, charges, surface.depths)
    spoilt = error > layout.constants.error_limit * jnp.abs(value)
    no_volume = mask.any() & ~jnp.any(atoms.radii > 0)
    poison = jnp.where(state.ok & ~spoilt & ~no_volume & (value == value), 0, jnp.nan)
    everything = atoms.positions.sum() + atoms.radii.sum() + charges.sum()
    return (value + poison * everything) * (1 + poison), state


@jitted(static_argnums=0)
def begin(
    stopping: Stopping, layout: SolventLayout, molecule: Molecule, surface: Surface
) -> tuple[Equation, Problem, Iterate, SolventStatus]:
    """Set up a solve that the host will take a few steps at a time."""
    layout, atoms, charges, mask = _prepared(layout, molecule)
    equation = assemble(layout, surface, atoms, charges, mask)
    network = equation.network
    problem, state = iteration.start(layout, network, network.sources(layout.grid), stopping)
    return equation, problem, state, _status(layout, atoms, mask, surface, equation.needs)


advance = jitted()(iteration.advance)
