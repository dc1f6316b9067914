"""The command's mode for a molecule in a solvent: its energy, its potential, and binding."""

import argparse
import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .. import plot, units
from .._base import checks
from .._base.limits import MemoryLimitError
from ..io.charges.radii import read_radii
from ..io.charges.read import read_charges
from ..io.text import as_path
from ..kernels.radial import Coulomb
from ..near.direct import reference
from ..solvent.medium import Solvent
from ..solvent.plan import solvate, solvent_plan
from ..solvent.solvation import Solvation
from . import outputs
from .jobs import Outcome
from .mode import Mode, Product, Settings

#: How far a map reaches beyond the atoms' centres, in Å.
_MAP_MARGIN = 10.0
#: Atoms of the ligand and the receptor that are nearer than this, in Å, are the same atom.
_SAME_ATOM = 0.1
_HELP = {
    "dielectric": "the solvent's relative permittivity",
    "interior": "the molecule's relative permittivity",
    "ionic_strength": "of a 1:1 salt, in mol/L",
    "temperature": "in kelvin",
    "probe": "the radius of a solvent molecule, in Å",
    "ion_radius": "how far the salt stays from the atoms, in Å",
}


class _Atoms(NamedTuple):
    positions: np.ndarray
    charges: np.ndarray
    radii: np.ndarray


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _flags() -> dict[str, dict[str, Any]]:
    flags: dict[str, dict[str, Any]] = {
        "--solvent": {
            "action": "store_true",
            "help": "solve the Poisson-Boltzmann equation for a PQR file; maps are then in kT/e",
        },
        "--ligand": {
            "type": as_path,
            "metavar": "FILE.pqr",
            "help": "add this ligand, and give the electrostatic energy of binding",
        },
        "--grid-spacing": {
            "type": float,
            "metavar": "X",
            "help": "the solver's spacing in Å (default: by the shallowest charge)",
        },
    }
    for field in dataclasses.fields(Solvent):
        text = f"{_HELP[field.name]} (default: {field.default})"
        flags[_flag(field.name)] = {"type": float, "metavar": "X", "help": text}
    return flags


def _solvent(options: argparse.Namespace) -> Solvent:
    given = {name: getattr(options, name) for name in _HELP if getattr(options, name) is not None}
    try:
        return Solvent(**given)
    except ValueError as error:  # its message starts with the name of the setting
        name, rest = str(error).split(" ", 1)
        raise ValueError(f"{_flag(name)} {rest}") from None


def _read(path: Path, **keywords: Any) -> _Atoms:
    with warnings.catch_warnings(action="ignore"):  # these are given below, or end in an error
        radii = read_radii(path, **keywords)
    if radii.min() < 0 or not radii.any():
        found = "some radii are negative" if radii.any() else "the radii are all zero"
        raise ValueError(f"{path}: {found}; assign a force field's, for example with pdb2pqr.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*periodic cell was dropped")
        return _Atoms(*read_charges(path, **keywords), radii)


@contextlib.contextmanager
def _naming_the_flag() -> Iterator[None]:
    """Make the solver's advice name ``--grid-spacing``, since ``--spacing`` is the map's."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except MemoryLimitError as error:
        raise ValueError(str(error).replace("larger spacing", "larger --grid-spacing")) from None
    texts = (str(own.message).replace("spacing=", "--grid-spacing ") for own in caught)
    for text in dict.fromkeys(texts):
        checks.warn(text)


def _energy_text(energy: float) -> str:
    return f"{energy * units.KJ_PER_MOL:.2f} kJ/mol ({energy * units.KCAL_PER_MOL:.2f} kcal/mol)"


def _bind(
    receptor: _Atoms, ligand: _Atoms, solvent: Solvent, keywords: dict[str, Any]
) -> tuple[_Atoms, Solvation, dict[str, float]]:
    """Return the complex, its solution, and the two parts of the binding energy, on one grid."""
    gaps = KDTree(receptor.positions).query(ligand.positions)[0]
    if gaps.min() < _SAME_ATOM:
        raise ValueError(
            f"atom {gaps.argmin()} of --ligand lies on an atom of the receptor; name a file of the "
            "receptor alone, without the ligand."
        )
    both = _Atoms(*map(np.concatenate, zip(receptor, ligand, strict=True)))
    in_receptor = np.arange(len(both.radii)) < len(receptor.radii)
    masks = np.stack([in_receptor, ~in_receptor, np.ones_like(in_receptor)])
    with warnings.catch_warnings(action="ignore"):  # the solves warn of the atoms with a charge
        plan = solvent_plan(both.positions, both.radii, solvent, mask=masks, **keywords)
    apart = sum(float(plan.solve(*both, mask=mask).energy) for mask in masks[:2])
    result = plan.solve(*both)
    potentials = reference(Coulomb(), receptor.positions, receptor.charges, ligand.positions)[:, 0]
    parts = {
        "coulomb": float(potentials @ ligand.charges) / solvent.interior,
        "desolvation": float(result.energy) - apart,
    }
    return both, result, parts


def _outcome(
    atoms: _Atoms, result: Solvation, parts: dict[str, float], seconds: float, unit: units._Unit
) -> Outcome:
    solvent = result.solvent
    net = float(atoms.charges.sum())
    low, high = unit.factor * np.percentile(result(result.surface(density=0.5)), [1, 99])
    figures: dict[str, object] = {
        "charges": len(atoms.charges),
        "net_charge": net,
        "solvent": dataclasses.asdict(solvent),
        "grid_spacing": result.spacing,
        "steps": result.steps,
        "converged": result.converged,
        "build_seconds": seconds,
        "units": unit.label,
        "surface_potential_range": [low, high],
        "energy_units": "kJ/mol",
        "solvation_energy": float(result.energy) * units.KJ_PER_MOL,
    }
    lines = [
        ("charges", f"{len(atoms.charges):,}, net {round(net, 6) + 0:+.6g} e"),
        (
            "solvent",
            f"permittivity {solvent.dielectric:g} outside and {solvent.interior:g} inside, "
            f"{solvent.ionic_strength:g} M of salt, {solvent.temperature:g} K",
        ),
        ("surface", f"a probe of {solvent.probe:g} Å, and ions of {solvent.ion_radius:g} Å"),
        ("grid", f"a spacing of {result.spacing:.3g} Å, solved in {result.steps} steps"),
        ("build time", f"{seconds:.2f} s, compilation included"),
        ("potential", f"{low:.3g} to {high:.3g} {unit.label} on 98% of the accessible surface"),
        ("solvation", _energy_text(float(result.energy))),
    ]
    if parts:
        total = sum(parts.values())
        figures["binding_energy"] = total * units.KJ_PER_MOL
        figures |= {f"{name}_energy": part * units.KJ_PER_MOL for name, part in parts.items()}
        terms = (f"{name} {part * units.KJ_PER_MOL:+.2f}" for name, part in parts.items())
        lines.append(("binding", _energy_text(total)))
        lines.append(("", f"(electrostatic and rigid: {' and '.join(terms)} kJ/mol)"))
    return Outcome(result, figures, lines)


def _run(options: argparse.Namespace, settings: Settings) -> Product:
    if options.file is None:
        raise ValueError("--solvent needs a PQR file, for the atoms' radii; name one.")
    if options.ligand and options.ligand.resolve() in map(
        Path.resolve, outputs.paths(options).values()
    ):
        raise ValueError(f"--ligand is {options.ligand}, which is also an output; pick a new name.")
    solvent = _solvent(options)
    keywords: dict[str, Any] = {} if settings.tol is None else {"tol": settings.tol}
    if options.grid_spacing is not None:
        keywords["spacing"] = checks.positive(options.grid_spacing, "--grid-spacing")
    atoms = _read(options.file, model=options.model, format=options.format, unit=options.unit)
    ligand = _read(options.ligand, unit=options.unit) if options.ligand else None

    start = time.perf_counter()
    parts: dict[str, float] = {}
    with _naming_the_flag():
        if ligand is None:
            result = solvate(*atoms, solvent, **keywords)
        else:
            atoms, result, parts = _bind(atoms, ligand, solvent, keywords)
    seconds = time.perf_counter() - start

    unit_name = options.units or "kT/e"
    unit = units._factor_at(unit_name, solvent.temperature)
    corners = [atoms.positions.min(0) - _MAP_MARGIN, atoms.positions.max(0) + _MAP_MARGIN]
    return Product(
        _outcome(atoms, result, parts, seconds, unit),
        map_domain=checks.as_domain(np.stack(corners, 1)),
        units=unit,
        draw=lambda ax: plot.surface(result, ax=ax, units=unit_name),
        projection="3d",
    )


MODE = Mode(
    "a molecule in a solvent (--solvent)",
    applies=lambda options: bool(options.solvent or options.ligand),
    run=_run,
    flags=_flags(),
    refuses={
        "--save": "cannot store a molecule in a solvent; write its potential with --map",
        "--kernel": "is for sums in vacuum; set the solvent with --dielectric and --ionic-strength",
        "--periodic": "is for sums in vacuum; with --solvent there is one molecule and no cell",
        "--cell": "is for sums in vacuum; with --solvent there is one molecule and no cell",
        "--columns": "cannot be used with --solvent; end each line in x, y, z, charge and radius",
        "--charge-column": "is for tables, which have no radii; --solvent needs a PQR file",
    },
)
