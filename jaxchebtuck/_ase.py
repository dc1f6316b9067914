"""The ASE calculator. Importing this module imports ASE."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from ._base import checks
from .kernels.radial import as_kernel
from .near.direct import in_float64
from .particles.charges import warn_coincident
from .particles.plan import Plan, plan
from .units import VOLT

_PARAMETERS = ("kernel", "tol", "pairs", "scales")


class _Arguments(NamedTuple):
    """Those of a plan's methods. The keywords are ``cell``, ``pairs`` and ``scales``, if in use."""

    positions: np.ndarray
    charges: np.ndarray
    keywords: dict[str, np.ndarray]


class _Sums(NamedTuple):
    energy: jax.Array
    gradients: jax.Array
    potentials: jax.Array


@jax.jit
def _sums(planned: Plan, given: _Arguments) -> _Sums:
    """Take all three in one pass over the charges."""
    slopes_of = jax.value_and_grad(planned.energy, (0, 1))
    energy, slopes = slopes_of(given.positions, given.charges, **given.keywords)
    return _Sums(energy, *slopes)


def _charges(atoms: Atoms) -> np.ndarray:
    if len(atoms) and not atoms.has("initial_charges"):
        raise ValueError(
            "The atoms have no initial charges; call their set_initial_charges. For charges that "
            "came with a file, pass it their get_charges() before you set the calculator."
        )
    charges = checks.host_array(atoms.get_initial_charges(), "The array of initial charges")
    if len(charges) and not charges.any():
        checks.warn("The atoms' initial charges are all zero; call their set_initial_charges.")
    return charges


class ChebTuckCalculator(Calculator):
    """What ``ase_calculator`` returns. ``set`` changes any of its arguments.

    Attributes:
        plan: The ``Plan`` of the last calculation, or None before the first.
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]  # noqa: RUF012
    discard_results_on_any_change = True
    plan: Plan | None = None

    def set(self, **changes: object) -> dict[str, object]:
        """Change ``kernel``, ``tol``, ``pairs`` or ``scales``, and return what changed."""
        if unknown := sorted(changes.keys() - _PARAMETERS):
            raise ValueError(f"{unknown[0]} is no parameter; use {', '.join(_PARAMETERS)}.")
        for name, value in changes.items():
            if name == "kernel":
                as_kernel(value)
            elif name == "tol":
                changes[name] = checks.tolerance(value)
            elif value is not None or name == "scales":
                changes[name] = np.array(checks.real_array(value, name))
        changed = super().set(**changes)
        if changed.keys() & {"kernel", "tol"}:
            self.plan = None
        return changed

    def todict(self, skip_default: bool = True) -> dict[str, object]:
        """Return the parameters in a form that trajectories and databases can hold."""
        return {**self.parameters, "kernel": repr(self.parameters["kernel"])}

    def __getstate__(self) -> dict[str, object]:
        # Unpickled in JAX's 32-bit mode, a plan's arrays would be rounded.
        return {**self.__dict__, "plan": None}

    def _arguments(self, atoms: Atoms) -> _Arguments:
        keywords = {"cell": np.array(atoms.cell)} if atoms.pbc.any() else {}
        if self.parameters["pairs"] is not None or self.parameters["scales"].any():
            keywords |= {name: self.parameters[name] for name in ("pairs", "scales")}
        positions = checks.host_array(atoms.positions, "The array of positions")
        return _Arguments(positions, _charges(atoms), keywords)

    def _planned_sums(self, given: _Arguments, pbc: tuple[bool, ...]) -> _Sums:
        """Return finite sums, from the last plan if that still serves."""
        kernel, last = self.parameters["kernel"], self.plan
        if last is not None and (last._settings.size, last.pbc) == (len(given.charges), pbc):
            found = _sums(last, given)
            if np.isfinite(np.asarray(found.energy)):
                rows = (
                    np.where(np.array(pbc)[:, None], given.keywords["cell"], 0)
                    if any(pbc)
                    else None
                )
                warn_coincident(given.positions, given.charges, kernel.singular, rows)
                return found
        tol, cell = self.parameters["tol"], given.keywords.get("cell")
        self.plan = plan(given.positions, kernel, tol=tol, cell=cell, pbc=pbc)
        found = _sums(self.plan, given)
        if not np.isfinite(np.asarray(found.energy)):
            # An eager call names a bad argument.
            self.plan.energy(given.positions, given.charges, **given.keywords)
            raise ValueError(f"The energy is {found.energy}; check for atoms that nearly coincide.")
        return found

    def _stress(self, atoms: Atoms, given: _Arguments) -> np.ndarray:
        volume = abs(np.linalg.det(np.array(atoms.cell)))
        if not volume > 0:
            raise PropertyNotImplementedError(
                "A stress needs a volume, but the atoms' cell has none; give it three vectors, "
                "for example with atoms.center(vacuum=10)."
            )
        assert self.plan is not None
        virial = np.asarray(self.plan.virial(given.positions, given.charges, **given.keywords))
        return full_3x3_to_voigt_6_stress(-VOLT * virial / volume)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Fill ``results``. The stress takes a second pass, so it is left out unless asked for."""
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise ValueError("The calculator has no atoms yet; pass them.")
        if system_changes:
            self.results = {}
        given = self._arguments(self.atoms)
        with in_float64():
            if "forces" not in self.results or self.plan is None:
                found = self._planned_sums(given, tuple(self.atoms.pbc.tolist()))
                energy = VOLT * float(found.energy)
                self.results = {
                    "energy": energy,
                    "free_energy": energy,
                    "energies": VOLT / 2 * given.charges * np.asarray(found.potentials),
                    "forces": -VOLT * np.asarray(found.gradients),
                }
            if "stress" in (properties or ()):
                self.results["stress"] = self._stress(self.atoms, given)
