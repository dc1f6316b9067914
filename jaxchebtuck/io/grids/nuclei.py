"""The atoms in the header of a cube file."""

from typing import NamedTuple

import numpy as np

from ..formats import grid_format
from ..lengths import as_length_unit
from ..text import FileName, TextFile, as_path
from .cube import length_unit, read_header

_HEAVIEST = 118


class Nuclei(NamedTuple):
    """Positions in Å, charges in e, and atomic numbers."""

    positions: np.ndarray
    charges: np.ndarray
    numbers: np.ndarray


def _charges(file: TextFile, numbers: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the column of charges if it holds those of the nuclei, or else the atomic numbers."""
    if not column.any():
        return numbers
    if column.min() < 0 or column.max() < 1:
        file.warn(
            f"the atoms' charges run from {column.min():g} to {column.max():g}, as partial charges "
            "do, so the atomic numbers were taken as the charges of the nuclei."
        )
        return numbers
    return column


def nuclei_of(path: FileName, unit: str | None, format: str | None = None) -> Nuclei:
    """Return what ``read_nuclei`` does, and the atomic numbers."""
    unit = as_length_unit(unit)
    with TextFile(as_path(path)) as file, np.errstate(over="ignore"):
        if (format or grid_format(file)) != "cube":
            file.fail("an OpenDX file has no atoms; pass a cube file.", at_line=False)
        header = read_header(file)
        atoms = np.array(header.atoms, np.float64).reshape(-1, 5)
        is_element = np.isin(atoms[:, 0], np.arange(_HEAVIEST + 1))
        if not is_element.all():
            file.fail(
                f"atom {np.argmin(is_element) + 1} does not start with an atomic number from 0 to "
                f"{_HEAVIEST}; correct the header.",
                at_line=False,
            )
        atoms = atoms[atoms[:, :2].any(1)]  # a dummy has neither a number nor a charge
        positions = atoms[:, 2:] * length_unit(file, header, unit)
        if not np.isfinite(positions).all():
            file.fail("the atoms' coordinates overflow; correct the header.", at_line=False)
        numbers = atoms[:, 0]
        return Nuclei(positions, _charges(file, numbers, atoms[:, 1]).copy(), numbers.astype(int))


def read_nuclei(path: FileName, *, unit: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Read the atoms of a Gaussian cube file, which may be gzipped.

    The charges are those of the file's second column, where programs put the valence charge of an
    atom with a pseudopotential. If that column is absent or all zero, they are the atomic numbers.
    Dummy atoms, of number and charge zero, are left out.

    Args:
        path: The file. Only its header is read.
        unit: ``"bohr"``, ``"angstrom"``, ``"nm"`` or ``"pm"``, in place of the file's own.

    Returns:
        Positions ``(N, 3)`` in Å and charges ``(N,)`` in e, as float64 NumPy arrays: the arguments
        of ``potential``.
    """
    positions, charges, _ = nuclei_of(path, unit)
    return positions, charges
