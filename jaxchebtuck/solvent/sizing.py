"""Choosing the spacing, the grid and the capacities, on the host."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._base import checks
from .._base.arrays import round_up
from .._base.checks import Domain
from .._base.limits import check_memory, memory_limit
from .._base.tuning import tuning
from ..particles.making import plan
from ..particles.plan import Plan
from . import guard, sums
from .coulomb import DIRECT_LIMIT, PLAN_TOL
from .equation import in_salt_shell, spline_nodes
from .grid import grid_shape, make_grid, spare_layers
from .inputs import Molecule
from .iteration import Stopping
from .layout import Capacities, Sizes, SolventConstants, SolventLayout, Windows
from .medium import Solvent
from .surface import cuts
from .surface.level import DEPTH, PIECE, Surface

#: The default spacing lies between these, in Å.
_COARSEST = 0.5
_FINEST = 0.1
#: In a small molecule the errors of the charges do not average out, and nodes are cheap. Its
#: spacing shrinks by up to this factor, while the core has fewer than this many nodes.
_REFINEMENT = 0.7
_CHEAP_NODES = 400_000
#: A charge that is less deep than this in every sphere may yet be deep in the molecule, so the
#: surface itself is asked before the grid is refined for it.
_DOUBTFUL_DEPTH = 0.45
#: How far atoms may move by default, in Å, and by what factor the largest radius may grow.
_MOVE = 1.5
_RADIUS_ROOM = 1.25
#: A list has room for this many times what it was seen to need.
_LIST_ROOM = 1.3
#: Potentials are accurate at least this far from the core, in Å.
POTENTIAL_REACH = 20.0
#: In weak salt the tail is gentle for this many Debye lengths, but no more Å than this.
_DEBYE_LENGTHS = 2.0
_LONGEST_TAIL = 600.0
#: Nodes are offset from round coordinates by these shares of a spacing. A node exactly on the
#: surface, as round inputs would put there, is a kink of the energy.
_OFFSETS = np.array([math.sqrt(2), math.sqrt(3), math.sqrt(5)]) % 0.5
#: Numbers held for each node and for each atom, at the peak of a gradient.
_PER_NODE = 36
_PER_ATOM = 3000


class Settings(NamedTuple):
    """What the user asked of a plan. The spacing and the box are None if left to the default."""

    solvent: Solvent
    spacing: float | None
    domain: Domain | None
    stopping: Stopping


class Sizing(NamedTuple):
    """A layout, its centre, the box of the atoms, its spacing, and the planned atoms' depths."""

    layout: SolventLayout
    centre: np.ndarray
    domain: Domain
    spacing: float
    depths: list[np.ndarray]


def centred(molecule: Molecule, centre: np.ndarray, dtype: np.dtype) -> Molecule:
    """Return the molecule from the centre of the grid. Host arrays are cast only after that."""
    positions, charges, radii, mask = molecule
    if isinstance(positions, np.ndarray):
        positions = positions.astype(np.float64) - centre[None]
    else:
        positions = positions.astype(dtype) - centre[None].astype(dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        return Molecule(positions.astype(dtype), charges.astype(dtype), radii.astype(dtype), mask)


def _spheres(molecule: Molecule) -> tuple[np.ndarray, np.ndarray]:
    solid = np.asarray(molecule.radii) > 0
    return np.asarray(molecule.positions)[solid], np.asarray(molecule.radii)[solid]


def _sphere_depths(molecule: Molecule) -> np.ndarray:
    """Return how deep each charge is in any one sphere, which no mask of other atoms lessens."""
    centres, radii = _spheres(molecule)
    sites = np.asarray(molecule.positions)[np.asarray(molecule.charges) != 0]
    depths = np.zeros(len(sites))
    if len(sites) and len(radii):
        pairs = KDTree(sites).sparse_distance_matrix(
            KDTree(centres), radii.max(), output_type="ndarray"
        )
        np.maximum.at(depths, pairs["i"], radii[pairs["j"]] - pairs["v"])
    return depths


def _room(need: float, spare: int) -> int:
    """Return a capacity for a need, rounded coarsely so that like molecules share compiled code."""
    wanted = int(_LIST_ROOM * need) + spare
    return round_up(wanted, 2 ** max(wanted.bit_length() - 4, 0))


@dataclasses.dataclass(frozen=True)
class _Planner:
    """The molecules that a plan must serve, and the box that holds their atoms."""

    molecules: list[Molecule]
    solvent: Solvent
    domain: Domain
    dtype: np.dtype

    @property
    def count(self) -> int:
        return len(self.molecules[0].radii)

    @property
    def largest_radius(self) -> float:
        return _RADIUS_ROOM * max(float(molecule.radii.max()) for molecule in self.molecules)

    def extent(self, spacing: float) -> tuple[np.ndarray, float]:
        """Return the half sides of the core, and how far the tail must be gentle."""
        half_box = np.ptp(self.domain, axis=1) / 2
        salt_edge = self.largest_radius / _RADIUS_ROOM + self.solvent.ion_radius - _MOVE
        margin = max(self.largest_radius + sums.CORE_MARGIN * spacing, salt_edge)
        kappa = self.solvent.kappa
        debye = min(_DEBYE_LENGTHS / kappa, _LONGEST_TAIL) if kappa else 0
        gentle = max(POTENTIAL_REACH, half_box.max() / 2, debye)
        # The centre is moved onto the lattice, by up to half a spacing.
        return half_box + margin + spacing / 2, gentle

    def shape(self, spacing: float) -> tuple[int, ...]:
        half_sides, gentle = self.extent(spacing)
        return grid_shape(half_sides, spacing, gentle)

    def memory(self, spacing: float) -> float:
        nodes = math.prod(map(float, self.shape(spacing)))
        return self.dtype.itemsize * (_PER_NODE * nodes + _PER_ATOM * self.count)

    def spacing_for(self, depths: np.ndarray) -> float:
        """Return the spacing that suits these depths, as far as the memory limit allows."""
        spacing = min(depths.min(initial=math.inf) / guard.WANTED_DEPTH, _COARSEST)
        affordable = (np.prod(2 * self.extent(spacing)[0]) / _CHEAP_NODES) ** (1 / 3)
        spacing = max(min(spacing, affordable), _REFINEMENT * spacing, _FINEST)
        while spacing < _COARSEST and self.memory(spacing) > memory_limit():
            spacing *= 1.03
        return float(min(spacing, _COARSEST))

    def _bins(self, centre: np.ndarray, core: np.ndarray) -> tuple[tuple[int, ...], int]:
        """Return how many bins there are along each axis, and the capacity of one."""
        side = 2 * (self.largest_radius + self.solvent.probe)
        # Tiny spheres must not make more bins than there are atoms.
        side = max(side, (np.prod(2 * core) / self.count) ** (1 / 3))
        bins = tuple(max(int(2 * half / side), 1) for half in core)
        box = list(zip(centre - core, centre + core, strict=True))
        tallies = (np.histogramdd(_spheres(own)[0], bins, box)[0] for own in self.molecules)
        capacity = _room(max(tally.max() for tally in tallies), 16)
        if capacity * math.prod(np.minimum(bins, 3)) >= self.count:
            return (1, 1, 1), self.count
        return bins, capacity

    def _guesses(self, bin_capacity: int) -> Capacities:
        """Return capacities for the search that suit proteins. It reports any that do not."""
        most = 1
        for centres, radii in map(_spheres, self.molecules):
            if len(radii):
                reach = radii + radii.max() + 2 * self.solvent.probe
                near = KDTree(centres).query_ball_point(centres, reach, return_length=True)
                most = max(most, int(near.max()))
        neighbours = min(_room(most, 8), self.count)
        return Capacities(
            bin=bin_capacity,
            neighbours=neighbours,
            caps=min(neighbours, 80),
            circles=min(18 * self.count, self.count**2 // 2 + 1),
            arcs=4 * self.count + 64,
            pieces=8 * self.count + 512,
        )

    def _first_layout(self, spacing: float) -> tuple[SolventLayout, np.ndarray]:
        solvent = self.solvent
        half_sides, gentle = self.extent(spacing)
        grid = make_grid(half_sides, spacing, gentle)
        # On one lattice, the errors of separate solves largely cancel in their differences.
        cells = np.round(np.mean(self.domain, 1) / spacing - _OFFSETS) + _OFFSETS
        centre = (cells * spacing).astype(np.float32).astype(np.float64)
        salt = solvent.kappa > 0
        salt_reach = max(solvent.ion_radius, spacing) + spacing if salt else 0
        reach = max(solvent.probe, DEPTH * spacing, salt_reach)
        radii = (
            self.largest_radius + reach,
            self.largest_radius + solvent.probe,
            solvent.probe + DEPTH * spacing + PIECE / 2,
        )
        windows = Windows(*(math.ceil(2 * radius / spacing) for radius in radii))
        numbers = SolventConstants(
            dielectric=np.asarray(solvent.dielectric),
            interior=np.asarray(solvent.interior),
            probe=np.asarray(solvent.probe),
            ion_radius=np.asarray(solvent.ion_radius),
            screening=np.asarray(solvent.kappa**2),
            largest_radius=np.asarray(self.largest_radius),
            reach=np.asarray(reach),
            error_limit=np.asarray(guard.ERROR_LIMIT),
        )
        bins, bin_capacity = self._bins(centre, np.asarray(grid.core))
        trim = spare_layers(spacing, gentle, salt_reach - sums.CORE_MARGIN * spacing)
        sizes = Sizes(self._guesses(bin_capacity), windows, bins, trim, salt, tuning())
        return SolventLayout(grid, numbers, None, sizes), centre

    def size(self, spacing: float) -> Sizing:
        """Return the layout at a spacing, with capacities from each molecule's own surface."""
        check_memory(
            self.memory(spacing),
            f"A grid of shape {self.shape(spacing)}, at a spacing of {spacing:.3g} Å,",
            "pass a larger spacing or a smaller domain, work in float32",
        )
        layout, centre = self._first_layout(spacing)
        depths = []
        for molecule in self.molecules:
            own = centred(molecule, centre, self.dtype)
            layout, surface = _search_with_room(layout, own)
            layout = _with_capacities(layout, _grid_capacities(layout, own, surface))
            depths.append(np.asarray(surface.depths, np.float64))
        return Sizing(layout, centre, self.domain, spacing, depths)

    def coulomb_plan(self, sizing: Sizing) -> Plan | None:
        if self.count < DIRECT_LIMIT:
            return None
        own = [centred(molecule, sizing.centre, self.dtype) for molecule in self.molecules]
        core = np.asarray(sizing.layout.grid.core)
        positions = np.stack([molecule.positions for molecule in own])
        mask = np.stack([molecule.mask for molecule in own])
        return plan(positions, domain=np.stack([-core, core], 1), tol=PLAN_TOL, mask=mask)


def _with_capacities(layout: SolventLayout, least: dict[str, int]) -> SolventLayout:
    old = layout.sizes.capacities
    new = old._replace(**{name: max(getattr(old, name), least[name]) for name in least})
    return dataclasses.replace(layout, sizes=layout.sizes._replace(capacities=new))


def _search_with_room(layout: SolventLayout, molecule: Molecule) -> tuple[SolventLayout, Surface]:
    """Search for the surface, and again with longer lists while any was full."""
    while True:
        surface = sums.search(layout, molecule)
        capacities = layout.sizes.capacities
        needs = {name: int(need) for name, need in surface.needs.items()}
        short = [name for name in needs if needs[name] > getattr(capacities, name)]
        if not short:
            return layout, surface
        layout = _with_capacities(layout, {name: _room(needs[name], 8) for name in short})


def _grid_capacities(layout: SolventLayout, molecule: Molecule, surface: Surface) -> dict[str, int]:
    """Return room for the lists that follow from the level on the grid."""
    grid = layout.grid
    level = np.asarray(surface.level).ravel()
    band = np.flatnonzero(cuts.in_band(level, grid.spacing))
    sides = np.array([cuts.in_solvent(level, band, stride) for stride in grid.strides])
    nodes = spline_nodes(grid, np.asarray(molecule.positions)[np.asarray(molecule.mask)])[0]
    shell = in_salt_shell(layout, np.asarray(surface.clearance))
    return {
        "band": _room(len(band), 3072),
        "cuts": _room(int(np.sum(sides[:, 1:] != sides[:, :-1])), 2048),
        "leaks": _room(int(np.sum(level[nodes] > 0)), 256 + len(molecule.radii) // 2),
        "shell": _room(int(shell.sum()), 4096 if layout.sizes.salt else 1),
    }


def _box(molecules: list[Molecule], given: Domain | None) -> Domain:
    """Return the box of the atoms' centres."""
    points = np.concatenate([np.asarray(own.positions)[np.asarray(own.mask)] for own in molecules])
    if not len(points):
        raise ValueError("mask is false for every atom; plan for at least one that is present.")
    if given is None:
        return checks.as_domain(np.stack([points.min(0) - _MOVE, points.max(0) + _MOVE], 1))
    for molecule in molecules:
        if len(strays := atoms_outside(molecule, given)):
            raise ValueError(
                f"positions[{strays[0]}] = {checks.format_point(molecule.positions[strays[0]])} is "
                f"outside the domain {checks.format_domain(given)} ({len(strays)} atoms are); pass "
                "a domain that holds every atom, or none."
            )
    return given


def atoms_outside(molecule: Molecule, domain: Domain) -> np.ndarray:
    """Return the atoms that are present and outside a box, by more than any rounding."""
    low, high = np.transpose(domain)
    beyond = np.maximum(low - molecule.positions, molecule.positions - high).max(1) > 1e-4
    return np.flatnonzero(beyond & molecule.mask)


def make_sizing(molecules: list[Molecule], settings: Settings, dtype: np.dtype) -> Sizing:
    """Size a plan for molecules on the host."""
    planner = _Planner(molecules, settings.solvent, _box(molecules, settings.domain), dtype)
    if settings.spacing is not None:
        sizing = planner.size(settings.spacing)
    else:
        depths = np.concatenate([_sphere_depths(molecule) for molecule in molecules])
        sizing = planner.size(planner.spacing_for(depths[depths > _DOUBTFUL_DEPTH]))
        while True:
            pairs = zip(molecules, sizing.depths, strict=True)
            depths = np.concatenate(
                [d[guard.shallow_atoms(m, d, sizing.spacing)] for m, d in pairs]
            )
            finer = planner.spacing_for(depths[depths > 0])
            if finer > 0.95 * sizing.spacing:
                break
            sizing = planner.size(finer)
    layout = dataclasses.replace(sizing.layout, coulomb=planner.coulomb_plan(sizing))
    return sizing._replace(layout=layout)
