"""The ASE calculator. Importing this module imports ASE."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from ._base import checks
from ._base.arrays import pad_rows, to_host
from ._jax.devices import in_float64
from .kernels.radial import as_kernel
from .particles import pipeline
from .particles.accuracy.refinement import refine, warn_missed
from .particles.accuracy.sites import exact_at_sites
from .particles.calls import Call, Scrutiny, check_call, warn_coincident
from .particles.geometry.cell import as_pbc
from .particles.inputs import Arguments, as_positions, particle_tol
from .particles.making import plan, plan_by_size
from .particles.plan import Plan
from .units import VOLT

_PARAMETERS = ("kernel", "tol", "pairs", "scales", "widths")
#: Small structures are padded to one of these sizes, so a data set compiles a few times in all.
_SIZES = (32, 96, 256)
_FLOAT64 = np.dtype(np.float64)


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


def _padded(arguments: Arguments, size: int) -> Arguments:
    """Return a structure with absent atoms up to ``size``, and its pairs in one of few lengths."""
    positions, sources = jax.tree.map(partial(pad_rows, rows=size), arguments[:2])
    pairs = arguments.pairs
    if pairs is not None:
        count = len(pairs.indices)
        length = size * 4 ** max(math.ceil(math.log(count / size, 4)), 0)
        indices = np.pad(pairs.indices, ((0, length - count), (0, 0)), constant_values=-1)
        scales = pad_rows(np.broadcast_to(pairs.scales, count).astype(float), length)
        pairs = pairs._replace(indices=indices, scales=scales)
    mask = np.arange(size) < len(arguments.positions)
    return arguments._replace(positions=positions, sources=sources, pairs=pairs, mask=mask)


def _totals(planned: Plan, arguments: Arguments, virial: bool) -> pipeline.Totals:
    """Take all results in one pass. They are NaN if the plan does not serve."""
    compute = pipeline.all_totals if virial else pipeline.site_totals
    return to_host(compute(planned._route, planned._route.system(arguments, _FLOAT64)))


class ChebTuckCalculator(Calculator):
    """What ``ase_calculator`` returns. ``set`` changes any of its arguments."""

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]  # noqa: RUF012
    discard_results_on_any_change = True
    _plan: Plan | None = None
    #: By the count of atoms and ``pbc``: the tolerance that a plan by size was measured to need.
    _working_tols: dict[tuple[int, object], float]

    def set(self, **changes: object) -> dict[str, object]:
        """Change any argument of ``ase_calculator``, and return what changed."""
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
        if changed:
            self._plan = None
            self._working_tols = {}
        return changed

    def todict(self, skip_default: bool = True) -> dict[str, object]:
        """Return the parameters in a form that trajectories and databases can hold."""
        return {**self.parameters, "kernel": repr(self.parameters["kernel"])}

    def __getstate__(self) -> dict[str, object]:
        # Unpickled in JAX's 32-bit mode, a plan's arrays would be rounded.
        return {**self.__dict__, "_plan": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update({"_working_tols": {}} | state)

    @property
    def plan(self) -> Plan | None:
        """A ``Plan`` for the atoms of the last calculation, or None before the first.

        Small structures are summed by a padded plan by size, so for them it is made on demand.
        """
        if self.atoms is None or not self.results:
            return self._plan
        call = self._call(self.atoms)
        with in_float64():
            last = self._last_plan(call)
            if (
                last is None
                or not last.status(call.positions, cell=call.cell, widths=call.widths).ok
            ):
                self._plan = self._new_plan(call._replace(charges=None))
        return self._plan

    @plan.setter
    def plan(self, planned: Plan | None) -> None:
        self._plan = planned

    def _call(self, atoms: Atoms) -> Call:
        return Call(
            positions=checks.host_array(atoms.positions, "The array of positions"),
            charges=_charges(atoms),
            pairs=self.parameters["pairs"],
            scales=self.parameters["scales"],
            cell=np.array(atoms.cell) if atoms.pbc.any() else None,
            pbc=atoms.pbc,
            widths=self.parameters.get("widths"),
        )

    def _last_plan(self, call: Call) -> Plan | None:
        """Return the plan that is kept, if it is for as many atoms and the same boundary."""
        wanted = (len(as_positions(call.positions)), as_pbc(call.pbc, True))
        last = self._plan
        return last if last is not None and (last._settings.size, last.pbc) == wanted else None

    def _new_plan(self, call: Call) -> Plan:
        return plan(
            call.positions,
            self.parameters["kernel"],
            tol=self.parameters["tol"],
            cell=call.cell,
            pbc=call.pbc,
            charges=call.charges,
            pairs=call.pairs,
            scales=call.scales,
            widths=call.widths,
        )

    def _by_size(self, arguments: Arguments, size: int) -> pipeline.Totals:
        """Sum a small structure. Exclusions can leave far less than a plan by size allows for.

        So with ``pairs``, the first structure of its kind is measured, and sets the tolerance.
        """
        kernel = self.parameters["kernel"]
        tol = particle_tol(self.parameters["tol"], _FLOAT64)
        padded = _padded(arguments, size)

        def totals(working: float) -> pipeline.Totals:
            rounded = tol * 10.0 ** math.floor(math.log10(working / tol))
            return _totals(plan_by_size(size, kernel, rounded), padded, virial=True)

        kind = (len(arguments.positions), arguments.pbc)
        if arguments.pairs is None or arguments.cell is None or kind in self._working_tols:
            return totals(self._working_tols.get(kind, tol))
        truth = exact_at_sites(kernel, padded, tol)
        found, error, self._working_tols[kind] = refine(totals, truth.worst_error, tol, tol)
        if tol < error < math.inf:
            warn_missed("calculator", error, tol, _FLOAT64)
        return found

    def _sums(self, call: Call, virial: bool) -> tuple[pipeline.Totals, bool]:
        """Return finite sums, and whether they hold the virial."""
        kernel = self.parameters["kernel"]
        pbc = as_pbc(call.pbc, call.cell is not None)
        arguments = check_call(call, pbc, kernel, Scrutiny())
        count = len(arguments.positions)
        size = next((size for size in _SIZES if count <= size), None)
        found = None
        if size is not None:
            found = self._by_size(arguments, size)
        elif (last := self._last_plan(call)) is not None:
            found = _totals(last, arguments, virial)
        if found is not None and np.isfinite(found.energy):
            warn_coincident(arguments, kernel)
            return found, virial or size is not None

        self._plan = self._new_plan(call)
        found = _totals(self._plan, arguments, virial)
        if not np.isfinite(found.energy):
            raise ValueError(f"The energy is {found.energy}; check for atoms that nearly coincide.")
        return found, virial

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Fill ``results``. For a large structure, the stress is left out unless asked for."""
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise ValueError("The calculator has no atoms yet; pass them.")
        volume = abs(np.linalg.det(np.array(self.atoms.cell)))
        wants_stress = "stress" in (properties or ())
        if wants_stress and not volume > 0:
            raise PropertyNotImplementedError(
                "A stress needs a volume, but the atoms' cell has none; give it three vectors, "
                "for example with atoms.center(vacuum=10)."
            )
        self.results = {}
        call = self._call(self.atoms)
        count = len(self.atoms)
        with in_float64():
            found, has_virial = self._sums(call, wants_stress)
        energy = VOLT * float(found.energy)
        self.results = {
            "energy": energy,
            "free_energy": energy,
            "energies": VOLT / 2 * np.asarray(call.charges) * found.potentials[:count, 0],
            "forces": VOLT * found.forces[:count],
        }
        if has_virial and volume > 0:
            self.results["stress"] = full_3x3_to_voigt_6_stress(-VOLT * found.virial / volume)
