"""What a plan fixes, and what a call brings."""

import dataclasses
from typing import NamedTuple

import jax

from .._base.arrays import Array
from .._base.tuning import Tuning
from .._jax.registration import serializable
from ..particles.plan import Plan
from .grid import StretchedGrid


class Atoms(NamedTuple):
    """Positions ``(N, 3)`` from the centre of the grid, and radii. Absent atoms are all zeros."""

    positions: jax.Array
    radii: jax.Array


class Capacities(NamedTuple):
    """The lengths of the lists that describe a surface. A list that overflows gives NaN.

    Attributes:
        bin: Atoms in one bin of the search for neighbours.
        neighbours: Spheres that meet one sphere.
        caps: Those of them whose cap lies in no larger one.
        circles: Rims of such caps, in all.
        arcs: Parts of the circles on which the probe can roll.
        pieces: Short parts of the arcs.
        band: Nodes within a spacing of the surface.
        cuts: Places where an edge of the grid crosses the surface.
        leaks: Nodes in the solvent onto which an atom's charge is spread.
        shell: Nodes at the edge of the salt.
    """

    bin: int = 0
    neighbours: int = 0
    caps: int = 0
    circles: int = 0
    arcs: int = 0
    pieces: int = 0
    band: int = 0
    cuts: int = 0
    leaks: int = 0
    shell: int = 0


class Windows(NamedTuple):
    """The sides, in nodes, of the cubes around an atom, its exposed face, and a piece of an arc."""

    atom: int
    face: int
    piece: int


class Sizes(NamedTuple):
    """All that fixes shapes, apart from the grid: one compiled program serves equal sizes.

    Attributes:
        capacities: Of the lists.
        windows: In which the level set is painted.
        bins: How many there are along each axis of the core.
        trim: How many outer layers of the grid lie in pure solvent, wherever the atoms are.
        salt: Whether there is any.
        tuning: For the platform.
    """

    capacities: Capacities
    windows: Windows
    bins: tuple[int, ...]
    trim: int
    salt: bool
    tuning: Tuning


@serializable
class SolventConstants(NamedTuple):
    """Numbers that change no shape. They are arrays, so that new values need no compilation.

    Attributes:
        dielectric, interior, probe, ion_radius: As in ``Solvent``.
        screening: The square of its ``kappa``.
        largest_radius: The largest for which the windows and bins have room.
        reach: How far from the spheres the distance to them is needed.
        error_limit: The relative error from shallow charges above which an energy is NaN.
    """

    dielectric: Array
    interior: Array
    probe: Array
    ion_radius: Array
    screening: Array
    largest_radius: Array
    reach: Array
    error_limit: Array

    @property
    def contrast(self) -> Array:
        """The share of a Coulomb field that the solvent cancels: 1 - interior / dielectric."""
        return 1 - self.interior / self.dielectric


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SolventLayout:
    """The grid and the sizes, with a plan for the Coulomb sums where direct ones would be slow."""

    grid: StretchedGrid
    constants: SolventConstants
    coulomb: Plan | None
    sizes: Sizes = dataclasses.field(metadata={"static": True})

    def for_search(self) -> "SolventLayout":
        """Return only what the search for the surface reads.

        Planning runs that search to size the rest, and later calls then reuse its compiled code.
        """
        capacities = self.sizes.capacities._replace(band=0, cuts=0, leaks=0, shell=0)
        return SolventLayout(
            self.grid, self.constants, None, self.sizes._replace(capacities=capacities)
        )
