"""ASE's ``Atoms`` as a source of charges. ASE itself is not imported."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
import numpy.typing as npt

from ..._base import checks
from .cell import Cell, from_vectors
from .reading import CHARGE_NAMES, ChosenBy, Reading, choose_charges


@runtime_checkable
class AtomsLike(Protocol):
    """What is used of ``ase.Atoms``."""

    @property
    def arrays(self) -> Mapping[str, np.ndarray]: ...
    @property
    def calc(self) -> object: ...
    def get_cell(self) -> npt.ArrayLike: ...
    def get_pbc(self) -> np.ndarray: ...


def _cell(atoms: AtomsLike) -> Cell | None:
    """Return the cell, or None if there is none."""
    first, second, third = map(bool, atoms.get_pbc())
    return from_vectors(np.array(atoms.get_cell(), float), (first, second, third))


def read_atoms(atoms: AtomsLike, name: str | None) -> Reading:
    """Return the atoms with their initial charges, or else with those that a file gave them."""
    # ase.io.read keeps a file's column of charges among the results of a calculator.
    columns = {**getattr(atoms.calc, "results", {}), **atoms.arrays}
    positions = checks.host_array(atoms.arrays["positions"], "The positions of source")
    wanted = [name] if name else CHARGE_NAMES
    names = [key for key in wanted if key in columns]
    if not names:
        raise ValueError(
            f"source has the arrays {', '.join(atoms.arrays)}, but no {name or 'charges'}; call "
            "its set_initial_charges, or name an array with charge_column=."
        )
    # Some calculators keep the total under the name "charge".
    per_atom = [key for key in names if np.shape(columns[key]) == (len(positions),)]
    candidates = {key: columns[key] for key in per_atom or names[:1]}
    key = choose_charges(candidates, lambda message: checks.warn(f"source: {message}"))
    charges = checks.host_array(columns[key], f"The {key} of source")
    if charges.shape != (len(positions),):
        raise ValueError(f"The {key} of source have shape {charges.shape}; it needs one per atom.")
    return Reading(np.column_stack([positions, charges]), key, ChosenBy.CALLER, _cell(atoms))
