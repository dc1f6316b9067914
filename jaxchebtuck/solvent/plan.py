"""``solvate``, and plans for the solvation energy of atoms that move."""

import dataclasses
import math

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, to_device
from .._base.checks import Domain
from .._jax.registration import serializable
from . import guard, sums
from .inputs import Molecule, as_molecule, check_values, unstack
from .iteration import Stopping
from .layout import SolventLayout
from .medium import Solvent, as_solvent
from .sizing import POTENTIAL_REACH, Settings, atoms_outside, centred, make_sizing
from .solvation import Solvation, SolvedFields, finish
from .stepping import iterate, progress_bar
from .sums import SolventStatus

_STATIC = {"static": True}
_WATER = Solvent()
_TOL = 1e-5
_MAX_STEPS = 1000
#: The least relative residual that each precision reaches.
_TOL_FLOORS = {4: 1e-6, 8: 1e-12}


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SolventPlan:
    """Solvation of a fixed number of atoms on one grid. ``solvent_plan`` makes one. A pytree.

    An atom whose entry in ``mask`` is false is absent: it has no charge and no volume.

    If atoms leave the box, or the surface outgrows the plan, a traced call gives the right answer
    or NaN; ``status`` says why, and ``replan`` mends it. An eager call plans again by itself and
    warns, unless an atom has left a box that was given.

    Attributes:
        domain: The box in which the atoms' centres may move.
        spacing: Of the grid around the molecule, in Å.
    """

    _layout: SolventLayout
    _radii: Array
    _centre: tuple[float, ...] = dataclasses.field(metadata=_STATIC)
    _settings: Settings = dataclasses.field(metadata=_STATIC)
    domain: Domain = dataclasses.field(metadata=_STATIC)
    spacing: float = dataclasses.field(metadata=_STATIC)

    @property
    def solvent(self) -> Solvent:
        """The solvent."""
        return self._settings.solvent

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis of the grid."""
        return self._layout.grid.shape

    def __repr__(self) -> str:
        return (
            f"SolventPlan({self._radii.shape[-1]} atoms, spacing={self.spacing:.3g}, "
            f"shape={self.shape}, on {checks.format_domain(self.domain)})"
        )

    def _molecule(
        self,
        positions: ArrayLike,
        charges: ArrayLike | None,
        radii: ArrayLike | None,
        mask: ArrayLike | None,
    ) -> Molecule:
        molecule = as_molecule(positions, charges, radii, mask)
        if len(molecule.radii) != self._radii.shape[-1]:
            raise ValueError(
                f"positions has {len(molecule.radii)} rows, but the plan is for "
                f"{self._radii.shape[-1]} atoms; make another plan, or pad and pass mask=."
            )
        return molecule

    def _centred(self, molecule: Molecule, dtype: np.dtype) -> Molecule:
        return centred(molecule, np.array(self._centre), dtype)

    def _again(self, molecule: Molecule, dtype: np.dtype, state: SolventStatus) -> "SolventPlan":
        """Return the plan that an eager call needs, with a warning that says why."""
        again, _ = _plan(molecule, self._settings, dtype)
        cause = "Charges are nearer the surface than planned"
        if state.outside:
            cause = "Atoms have left the box"
        elif state.crowded:
            cause = "The surface is larger than planned"
        checks.warn(
            f"{cause}, so this call planned again; keep plan.replan(positions, radii) for speed."
        )
        return again._lenient()

    def _lenient(self) -> "SolventPlan":
        """Return this plan for a user who is warned of shallow charges, and so gets no NaN."""
        constants = self._layout.constants._replace(error_limit=np.asarray(math.inf))
        layout = dataclasses.replace(self._layout, constants=constants)
        return dataclasses.replace(self, _layout=layout)

    def _energy(self, molecule: Molecule, dtype: np.dtype) -> jax.Array:
        own = self._centred(molecule, dtype)
        with jax.debug_nans(False):  # here a NaN is only the sign to plan again
            surface = sums.search(self._layout, own)
            value, state = sums.energy(self._settings.stopping, self._layout, own, surface)
        if is_traced(value):
            return value
        if not np.isnan(value):
            guard.warn_shallow(molecule, surface.depths, self.spacing)
            return value
        shallow = len(guard.shallow_atoms(molecule, surface.depths, self.spacing))
        strict = np.isfinite(self._layout.constants.error_limit)
        if state.ok and shallow and strict and self._settings.spacing is not None:
            return self._lenient()._energy(molecule, dtype)
        if not state.ok or (shallow and strict):
            return self._again(molecule, dtype, state)._energy(molecule, dtype)
        checks.warn(
            f"The solver did not converge in {self._settings.stopping.max_steps} steps, so the "
            "energy is NaN; make the plan with a larger max_steps or tol.",
            checks.ConvergenceWarning,
        )
        return value

    def energy(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        radii: ArrayLike,
        *,
        mask: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the electrostatic energy of solvation, in e²/Å.

        It is pure, and runs under ``jit``, ``vmap`` and ``grad`` in positions ``(N, 3)``, charges
        ``(N,)`` and radii ``(N,)``. It has derivatives of any order by the charges, but only one
        by positions or radii: a second raises ``NotImplementedError``.

        A traced call cannot warn. It gives NaN if the solver does not converge, or if charges have
        come so near the surface since planning that the energy is likely to be 3% off.
        """
        molecule = self._molecule(positions, charges, radii, mask)
        check_values(molecule)
        return self._energy(molecule, checks.float_dtype(positions, charges, radii))

    def solve(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        radii: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        progress: bool | None = None,
    ) -> Solvation:
        """Return the ``Solvation`` of a molecule on this grid, as ``solvate`` does. Eager."""
        remedy = "call it outside, and use plan.energy inside"
        checks.require_eager("solve", remedy, positions, charges, radii, mask)
        molecule = self._molecule(positions, charges, radii, mask)
        check_values(molecule)
        return self._solve(molecule, checks.float_dtype(positions, charges, radii), progress)

    def _solve(self, molecule: Molecule, dtype: np.dtype, progress: bool | None) -> Solvation:
        own = self._centred(unstack(molecule)[0], dtype)
        stopping = self._settings.stopping
        solvent = self.solvent
        layout = to_device(self._layout.for_search(), dtype)
        with progress_bar(layout, progress) as report:
            surface = sums.search(self._layout, own)
            equation, problem, state, status = sums.begin(stopping, self._layout, own, surface)
            if not status.ok:
                return self._again(molecule, dtype, status)._solve(molecule, dtype, progress)
            state, converged = iterate(layout, problem, state, stopping, report)
            energy, values = finish(layout, surface.level, equation, problem, state)
        guard.warn_shallow(molecule, surface.depths, self.spacing)
        fields = SolvedFields(
            nodes=tuple(axis.nodes for axis in layout.grid.axes),
            values=values,
            constants=layout.constants,
            centre=np.array(self._centre),
            positions=own.positions[own.mask],
            charges=own.charges[own.mask],
        )
        margin = POTENTIAL_REACH + float(own.radii.max())
        domain = tuple((low - margin, high + margin) for low, high in self.domain)
        radii = own.radii[own.mask]
        steps = int(state.steps)
        return Solvation(energy, fields, radii, domain, self.spacing, solvent, steps, converged)

    def status(
        self, positions: ArrayLike, radii: ArrayLike | None = None, *, mask: ArrayLike | None = None
    ) -> SolventStatus:
        """Return ``outside``, ``crowded``, ``shallow`` and ``ok``. It can be traced.

        ``radii`` defaults to those that were planned.
        """
        molecule = self._molecule(positions, None, self._radii if radii is None else radii, mask)
        own = self._centred(molecule, checks.float_dtype(positions, radii))
        return sums.status(self._layout, own, sums.search(self._layout, own))

    def replan(
        self,
        positions: ArrayLike,
        radii: ArrayLike | None = None,
        *,
        domain: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> "SolventPlan":
        """Return a plan with the same settings for a new molecule, or a stack of them. Eager.

        ``radii`` defaults to those that were planned. A box that was given stays while it holds the
        atoms; otherwise a new one is chosen.
        """
        checks.require_eager("replan", "call it outside", positions, radii, mask)
        sizes = self._radii if radii is None else radii
        molecule = as_molecule(positions, None, sizes, mask, stack=True)
        check_values(molecule)
        box = self._settings.domain
        if domain is not None:
            box = checks.as_domain(domain, 3)
        elif box is not None and any(len(atoms_outside(own, box)) for own in unstack(molecule)):
            box = None
        settings = self._settings._replace(domain=box)
        return _warned_plan(molecule, settings, checks.float_dtype(positions, radii))


def _plan(
    molecule: Molecule, settings: Settings, dtype: np.dtype
) -> tuple[SolventPlan, list[np.ndarray]]:
    """Return a plan, and the depths of the atoms of each molecule in the stack."""
    layout, centre, domain, spacing, depths = make_sizing(unstack(molecule), settings, dtype)
    radii = np.array(molecule.radii, np.float64)
    return SolventPlan(layout, radii, tuple(centre.tolist()), settings, domain, spacing), depths


def _warned_plan(molecule: Molecule, settings: Settings, dtype: np.dtype) -> SolventPlan:
    """Return a plan, with a warning if any atom is too shallow to carry a charge."""
    plan, depths = _plan(molecule, settings, dtype)
    pairs = zip(unstack(molecule), depths, strict=True)
    warned = any(guard.warn_shallow(own, depth, plan.spacing) for own, depth in pairs)
    return plan._lenient() if warned else plan


def _settings(
    solvent: Solvent,
    spacing: float | None,
    domain: ArrayLike | None,
    tol: float,
    max_steps: int,
    dtype: np.dtype,
) -> Settings:
    tol = checks.reachable(checks.tolerance(tol), _TOL_FLOORS[dtype.itemsize], dtype)
    return Settings(
        as_solvent(solvent),
        None if spacing is None else checks.positive(spacing, "spacing"),
        None if domain is None else checks.as_domain(domain, 3),
        Stopping(tol, checks.integer(max_steps, "max_steps")),
    )


def solvent_plan(
    positions: ArrayLike,
    radii: ArrayLike,
    solvent: Solvent = _WATER,
    *,
    spacing: float | None = None,
    domain: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    tol: float = _TOL,
    max_steps: int = _MAX_STEPS,
) -> SolventPlan:
    """Plan the solvation energy of atoms whose positions, charges and radii will change. Eager.

    Args:
        positions: A typical structure in Å, shape ``(N, 3)``; or a stack ``(B, N, 3)``, for one
            plan that serves each of them, and so their ``vmap``.
        radii: In Å, shape ``(N,)`` or ``(B, N)``. An atom of radius zero has no volume. The plan
            has room for 1.25 times the largest.
        solvent: The solvent, and the permittivity of the molecule.
        spacing: Of the grid, in Å. By default it is half the depth of the shallowest atom under the
            surface, at most 0.5, and up to 30% less for a small molecule. An atom that is too
            shallow for it gets a warning.
        domain: The box in which the atoms' centres stay. By default it has a margin of 1.5 Å.
        mask: Bools ``(N,)`` or ``(B, N)``, false for the atoms that are absent.
        tol: The relative residual of the solve. It adds about ten times itself to the relative
            error of a gradient, and the square of that to an energy's.
        max_steps: The most steps of the solver.

    >>> import jax, jaxchebtuck as ct
    >>> ion, charge, radius = [[0.0, 0.0, 0.0]], [1.0], jax.numpy.array([2.0])
    >>> plan = ct.solvent_plan(ion, radius)
    >>> slope = jax.grad(plan.energy, argnums=2)(ion, charge, radius)
    >>> round(float(slope[0]), 2)
    0.06
    """
    remedy = "make the plan outside, and call its energy inside"
    checks.require_eager("solvent_plan", remedy, positions, radii, mask)
    molecule = as_molecule(positions, None, radii, mask, stack=True)
    check_values(molecule)
    dtype = checks.float_dtype(positions, radii)
    return _warned_plan(molecule, _settings(solvent, spacing, domain, tol, max_steps, dtype), dtype)


def solvate(
    positions: ArrayLike,
    charges: ArrayLike,
    radii: ArrayLike,
    solvent: Solvent = _WATER,
    *,
    spacing: float | None = None,
    tol: float = _TOL,
    max_steps: int = _MAX_STEPS,
    progress: bool | None = None,
) -> Solvation:
    """Solve the linearised Poisson-Boltzmann equation for a molecule in a solvent. Eager.

    A ``ConvergenceWarning`` names a charge that is outside the surface or too near it for the
    spacing, and tells of a solve that did not converge.

    Args:
        positions: In Å, shape ``(N, 3)``.
        charges: In e, shape ``(N,)``.
        radii: In Å, shape ``(N,)``. An atom of radius zero has a charge and no volume.
        solvent: The solvent, and the permittivity of the molecule.
        spacing: Of the grid, in Å. By default it is half the depth of the shallowest charge under
            the surface, at most 0.5, and up to 30% less for a small molecule.
        tol: The relative residual of the solve.
        max_steps: The most steps of the solver.
        progress: Whether to show a progress bar. By default, long solves do.

    >>> import jaxchebtuck as ct
    >>> ion = ct.solvate([[0.0, 0.0, 0.0]], [1.0], [2.0])
    >>> round(float(ion.energy) * ct.units.KJ_PER_MOL)
    -170
    """
    remedy = "make a solvent_plan outside, and call its energy inside"
    checks.require_eager("solvate", remedy, positions, charges, radii)
    molecule = as_molecule(positions, checks.real_array(charges, "charges"), radii, None)
    check_values(molecule)
    dtype = checks.float_dtype(positions, charges, radii)
    plan, _ = _plan(molecule, _settings(solvent, spacing, None, tol, max_steps, dtype), dtype)
    return plan._solve(molecule, dtype, progress)
