"""The linearised Poisson-Boltzmann equation as a network of conductances, and its energy.

Let phi0 be the Coulomb sum over the interior's permittivity, and chi = 1 - interior / dielectric.
The potential is split as phi = v + p, where p is phi0 in the molecule and (1 - chi) phi0 in the
solvent. The flux of p is that of the charges in vacuum, so the correction v has no sources, and
only jumps by chi phi0 at the surface. In the molecule it is the reaction field.

An edge has the conductance C of its wet and dry lengths in series, and the sum t of the jumps at
its cuts. A node has the conductance M to ground, by its salt. Then v minimises

    W(v) = sum over edges C (t - dv)**2 + sum over nodes M (v + p)**2,

and by Green's identity the energy of solvation G follows from

    8 pi G = -W(v) - sum over edges t F + chi sum over wet nodes S phi0.

S is 4 pi times the charges, spread by quadratic B-splines, and F is their flux on the grid in
vacuum. The last sum is over what little of S leaks out of the molecule. Only the cuts and the leaks
need the exact phi0, so the singularities of the charges never meet the grid.

Since v is a minimum, an error in it enters G squared, and first derivatives need no second solve.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, SameArray, namespace
from .coulomb import coulomb_sum
from .grid import StretchedGrid, shifted
from .layout import Atoms, SolventLayout
from .surface.cuts import find_cuts
from .surface.level import Surface
from .surface.lists import select

#: The nodes of a quadratic B-spline, from the nearest: ``(27, 3)``.
_SPLINE = np.indices((3, 3, 3), np.int32).reshape(3, -1).T - 1
#: Far nodes have a clearance that is cut off at the shell's end; rounding must not let them in.
_SHELL_END = 1 - 1e-4


class Network(NamedTuple):
    """The terms of W. Those of the edges have one flat field for each axis.

    Attributes:
        conductances: C.
        jumps: t.
        grounding: M, or None without salt.
        screened: p on the grid, or None without salt.
    """

    conductances: tuple[jax.Array, ...]
    jumps: tuple[jax.Array, ...]
    grounding: jax.Array | None
    screened: jax.Array | None

    def dissipation(self, grid: StretchedGrid, field: jax.Array) -> jax.Array:
        """Return W."""
        edges = zip(self.conductances, self.jumps, grid.strides, strict=True)
        terms = [own * (jump + field - shifted(field, step)) ** 2 for own, jump, step in edges]
        if self.grounding is not None and self.screened is not None:
            terms.append(self.grounding * (field + self.screened) ** 2)
        return jnp.sum(sum(terms[1:], terms[0]))

    def apply(self, grid: StretchedGrid, field: jax.Array) -> jax.Array:
        """Return A v, where half the gradient of W is A v - b."""
        total = jnp.zeros_like(field) if self.grounding is None else self.grounding * field
        for conductance, step in zip(self.conductances, grid.strides, strict=True):
            total += conductance * (field - shifted(field, step))
            total += shifted(conductance, -step) * (field - shifted(field, -step))
        return total

    def sources(self, grid: StretchedGrid) -> jax.Array:
        """Return b."""
        total = jnp.zeros_like(self.jumps[0])
        if self.grounding is not None and self.screened is not None:
            total -= self.grounding * self.screened
        for conductance, jump, step in zip(
            self.conductances, self.jumps, grid.strides, strict=True
        ):
            total += shifted(conductance * jump, -step) - conductance * jump
        return total


class Equation(NamedTuple):
    """The equation of one molecule.

    Attributes:
        network: The terms of W.
        offset: The part of 8 pi G that is free of v.
        excess: The constant by which v exceeds the reaction field in the molecule.
        vacuum: The Coulomb sum on the grid.
        needs: The length that each list had to have.
    """

    network: Network
    offset: jax.Array
    excess: jax.Array
    vacuum: jax.Array
    needs: dict[str, jax.Array]

    def energy(self, dissipation: jax.Array) -> jax.Array:
        """Return G, given the least W."""
        return (self.offset - dissipation) / (8 * math.pi)


def spline_nodes(grid: StretchedGrid, positions: Array) -> tuple[Array, Array]:
    """Return the ``(N, 27)`` nodes onto which each charge is spread, and their weights."""
    xp = namespace(positions)
    cells = grid.in_cells(positions)
    nearest = xp.round(cells)
    offsets = cells - nearest
    splines = xp.stack([(0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2], 2)
    weights = splines[:, 0, :, None, None] * splines[:, 1, None, :, None]
    weights = weights * splines[:, 2, None, None, :]
    strides = np.array(grid.strides, np.int32)
    centres = xp.sum(nearest.astype(np.int32) * strides[None], 1, dtype=np.int32)
    return centres[:, None] + (_SPLINE @ strides)[None], weights.reshape(-1, len(_SPLINE))


def _across_shell(layout: SolventLayout, clearance: SameArray) -> SameArray:
    """Map the shell in which the salt sets in, which is two spacings thick, onto (-1, 1).

    Inside the spheres the field is far stronger, so the shell never starts there.
    """
    spacing = layout.grid.spacing
    middle = namespace(clearance).maximum(layout.constants.ion_radius, spacing)
    return (clearance - middle) / spacing


def in_salt_shell(layout: SolventLayout, clearance: SameArray) -> SameArray:
    """Flag the nodes whose cells hold some salt, but not all that they could."""
    distance = namespace(clearance).abs(_across_shell(layout, clearance))
    return (distance < _SHELL_END) & layout.sizes.salt


def _salt_share(layout: SolventLayout, clearance: jax.Array) -> jax.Array:
    """Return the share of salt in cells of the shell: a smooth step.

    The step's slope has no second moment, so that smoothing adds no error of second order. Where
    the shell starts late, a bump makes up the salt that it lacks.
    """
    u = jnp.clip(_across_shell(layout, clearance), -1, 1)
    step = (16 + u * (45 - 50 * u**2 + 21 * u**4)) / 32
    lacking = jnp.maximum(1 - layout.constants.ion_radius / layout.grid.spacing, 0)
    return step + lacking * 15 / 16 * (1 - u**2) ** 2


def assemble(
    layout: SolventLayout, surface: Surface, atoms: Atoms, charges: jax.Array, present: jax.Array
) -> Equation:
    """Return the equation of these charges inside this surface."""
    grid = layout.grid
    constants = layout.constants
    wet = surface.level.ravel() > 0
    shell = select(in_salt_shell(layout, surface.clearance), layout.sizes.capacities.shell)
    cuts, clearance, needs = find_cuts(layout, surface, atoms, shell.indices)

    nodes, weights = spline_nodes(grid, atoms.positions)
    shares = 4 * math.pi * charges[:, None] * weights
    vacuum = grid.invert(jnp.zeros(len(wet), charges.dtype).at[nodes].add(shares))
    leaks = select(wet[nodes] & present[:, None], layout.sizes.capacities.leaks)
    leaked = jnp.where(leaks.real, shares.ravel()[leaks.indices], 0)

    wet_points = jnp.stack(grid.points(nodes.ravel()[leaks.indices]), 1)
    points = jnp.concatenate([cuts.points, wet_points])
    real = jnp.concatenate([cuts.signs != 0, leaks.real])
    points = jnp.where(real[:, None], points, points[:1] * real[0])
    exact = coulomb_sum(layout, atoms.positions, charges, present, points)
    at_cuts, at_leaks = jnp.split(
        exact * constants.contrast / constants.interior, [len(cuts.signs)]
    )
    offset = jnp.sum(leaked * at_leaks)

    conductances = []
    jumps = []
    for axis, step in enumerate(grid.strides):
        signs = jnp.where(cuts.axes == axis, cuts.signs, 0)
        dry = (~wet).astype(charges.dtype).at[cuts.nodes].add(signs * (cuts.fractions - 1))
        resistivity = dry / constants.interior + (1 - dry) / constants.dielectric
        conductances.append(grid.couplings(axis) / resistivity)
        jumps.append(jnp.zeros_like(dry).at[cuts.nodes].add(signs * at_cuts))
        flux = grid.spacing * (vacuum[cuts.nodes] - vacuum[cuts.nodes + step])
        offset -= jnp.sum(signs * at_cuts * flux)

    network = Network(tuple(conductances), tuple(jumps), None, None)
    excess = jnp.zeros_like(offset)
    if layout.sizes.salt:
        in_shell = jnp.where(shell.real, _salt_share(layout, clearance), 0)
        across = _across_shell(layout, surface.clearance.ravel())
        beyond = (across >= _SHELL_END).astype(charges.dtype)
        salt = constants.dielectric * constants.screening * beyond.at[shell.indices].add(in_shell)
        needs["shell"] = shell.total
        # The grid's p lacks a constant, for the grounded ends. In the solvent v makes up for that,
        # and carries it into the molecule, where it must be taken off again.
        image = grid.image * charges.sum()
        excess = image / constants.dielectric
        offset -= 4 * math.pi * charges.sum() * excess
        inner = (vacuum + image) / constants.interior - excess
        screened = jnp.where(wet, vacuum / constants.dielectric, inner)
        network = network._replace(grounding=salt * grid.volumes(), screened=screened)
    return Equation(network, offset, excess, vacuum, surface.needs | needs | {"leaks": leaks.total})
