"""Reading charges, with or without their cell: recognise the format, read, and check."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..formats import CHARGE_FORMATS, charge_format
from ..lengths import LENGTHS, as_length_unit
from ..text import FileFormatError, FileName, TextFile, as_path
from .ase_atoms import AtomsLike, read_atoms
from .cell import Flags
from .header import as_columns
from .mol2 import read_mol2
from .pdbqt import read_pdbqt
from .plausibility import resemblance
from .pqr import read_pqr
from .reading import Reading, ReadOptions
from .tables import read_orca, read_table
from .xyz import read_xyz

_READERS = {
    "pqr": read_pqr,
    "pdbqt": read_pdbqt,
    "mol2": read_mol2,
    "xyz": read_xyz,
    "orca": read_orca,
    "table": read_table,
}
_FIXED_FIELDS = ("pdbqt", "mol2")
#: A structure of 0.1 to 1,000 Å, written in metres.
_SPAN_IN_METRES = (1e-11, 1e-7)


class Structure(NamedTuple):
    """Charges and their cell, in float64 NumPy arrays.

    Attributes:
        positions: Shape ``(N, 3)``, in Å.
        charges: Shape ``(N,)``, in e.
        cell: Shape ``(3, 3)``, with one vector a row, or None.
        pbc: Whether each of the three vectors is a period; all false without a cell.
    """

    positions: np.ndarray
    charges: np.ndarray
    cell: np.ndarray | None
    pbc: Flags


def _options(
    model: int | None,
    charge_column: str | None,
    columns: str | Sequence[str] | None,
    unit: str | None,
) -> ReadOptions:
    if not isinstance(charge_column, str | None):
        raise ValueError(
            f"charge_column is {charge_column!r}; pass a column's name, or use columns=."
        )
    model = None if model is None else checks.integer(model, "model", 0)
    return ReadOptions(model, charge_column, as_columns(columns), as_length_unit(unit))


def _check_keywords(kind: str, options: ReadOptions) -> None:
    if options.charge_column is not None and kind in ("pqr", "pdbqt", "mol2"):
        raise ValueError(
            f"charge_column is {options.charge_column!r} for a {kind} file; it takes the name of a "
            "column in an XYZ file or a table."
        )
    if options.columns is not None and kind in _FIXED_FIELDS:
        raise ValueError(f"columns is given for a {kind} file, whose fields are fixed; drop it.")


def _in_angstrom(reading: Reading, unit: str | None) -> Reading:
    length = LENGTHS[unit or "angstrom"]
    cell = reading.cell
    if cell is not None:
        cell = cell._replace(vectors=cell.vectors * length)
    return reading._replace(atoms=reading.atoms * [length, length, length, 1], cell=cell)


def _check_positions(file: TextFile, kind: str, atoms: np.ndarray, unit: str | None) -> None:
    if not file.size:
        file.fail("the file is empty, and holds no atoms; write or copy it again.")
    if not len(atoms):
        file.fail(
            f"read as {kind}, it holds no atoms; check the file, or pass format=.", at_line=False
        )
    if not np.isfinite(atoms).all():
        file.fail("a number overflows in Å or e; check the file's units.", at_line=False)
    span = np.ptp(atoms[:, :3], axis=0).max()
    if unit is None and _SPAN_IN_METRES[0] < span < _SPAN_IN_METRES[1]:
        file.warn(f"the positions span {span:.2g}, which looks like metres; convert them to Å.")


def _check_charges(file: TextFile, kind: str, reading: Reading) -> None:
    charges = reading.atoms[:, 3]
    if not charges.any():
        file.warn("all charges are zero; assign charges first, for example with pdb2pqr.")
    elif other_quantity := resemblance(reading.atoms, reading.chosen_by):
        remedy = "check the file" if kind in _FIXED_FIELDS else "pass columns= to choose"
        file.warn(
            f"the charges were taken from {reading.source}, but run from {charges.min():.4g} "
            f"to {charges.max():.4g} with a sum of {charges.sum():.6g}, which looks like "
            f"{other_quantity}; {remedy}."
        )


def _read_file(path: FileName, options: ReadOptions, format: str | None) -> Reading:
    # A number that overflows, on its way to Å and e or in a test, is refused by the checks.
    with TextFile(path) as file, np.errstate(all="ignore"):
        kind = checks.choice(format or charge_format(file), CHARGE_FORMATS, "format")
        _check_keywords(kind, options)
        file.check_expansion()
        reading = _in_angstrom(_READERS[kind](file, options), options.unit)
        _check_positions(file, kind, reading.atoms, options.unit)
        _check_charges(file, kind, reading)
    return reading


def _structure(reading: Reading, name: str) -> Structure:
    positions = reading.atoms[:, :3].copy()
    charges = reading.atoms[:, 3].copy()
    cell = reading.cell
    if cell is None:
        return Structure(positions, charges, None, (False, False, False))
    if cell.fault:
        raise FileFormatError(f"{name}: {cell.fault}; correct it, or do without the cell.")
    if cell.symmetry:
        checks.warn(
            f"{name}: the space group is {cell.symmetry!r}, but only the atoms listed were read; "
            "if they are one asymmetric unit, expand them to P 1 first."
        )
    return Structure(positions, charges, cell.vectors, cell.pbc)


def read_charges(
    path: FileName,
    *,
    model: int | None = None,
    charge_column: str | None = None,
    format: str | None = None,
    columns: str | Sequence[str] | None = None,
    unit: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read a PQR, PDBQT, MOL2, XYZ, ORCA point charge or table file, which may be gzipped.

    It warns if the charges look like another quantity, and if it drops a periodic cell, which
    ``read_structure`` keeps.

    Args:
        path: The file.
        model: Which model, molecule or frame, from 0. By default the first, with a warning if
            there are more.
        charge_column: The name of the column of charges, in an XYZ file or a table.
        format: ``"pqr"``, ``"pdbqt"``, ``"mol2"``, ``"xyz"``, ``"orca"`` or ``"table"``. By
            default the content tells, or else the suffix.
        columns: The names of all columns of a table or an XYZ file, or of the last five numbers
            of a PQR file, such as ``"q x y z"``. Other names than these four are skipped.
        unit: ``"angstrom"``, ``"bohr"``, ``"nm"`` or ``"pm"``, to override the file's unit of
            length.

    Returns:
        The ``(N, 3)`` positions in Å and the ``(N,)`` charges in e, as float64 NumPy arrays.

    Raises:
        ValueError: With the file, the line and the cause. No row is left out in silence.
    """
    reading = _read_file(path, _options(model, charge_column, columns, unit), format)
    if reading.cell is not None and any(reading.cell.pbc):
        checks.warn(
            f"{as_path(path)}: its periodic cell was dropped, so sums will be taken in free space, "
            "with no images; to keep it, use read_structure."
        )
    return reading.atoms[:, :3].copy(), reading.atoms[:, 3].copy()


def read_structure(
    source: FileName | AtomsLike,
    *,
    model: int | None = None,
    charge_column: str | None = None,
    format: str | None = None,
    columns: str | Sequence[str] | None = None,
    unit: str | None = None,
) -> Structure:
    """Read charges with their periodic cell, from a file or from ASE's ``Atoms``.

    The cell comes from ``Lattice`` and ``pbc``, or from ``VEC`` lines, in XYZ; from ``CRYST1`` in
    PQR and PDBQT; and from ``CRYSIN`` in MOL2. In those two records, sides of 1 Å mean no cell.

    Args:
        source: A file that ``read_charges`` reads, or an ``Atoms``.
        model: Which model, molecule or frame of a file, from 0.
        charge_column: The name of the column or the array of charges. By default, the first of
            ``initial_charges``, ``charge`` and ``charges`` that is not all zero.
        format: The file's format, as in ``read_charges``.
        columns: The names of a file's columns, as in ``read_charges``.
        unit: The unit of the positions and the cell, as in ``read_charges``.

    Returns:
        The named tuple ``(positions, charges, cell, pbc)``. Without a cell, ``cell`` is None.

    Raises:
        ValueError: If the source cannot be read, or declares a cell that is none.
    """
    options = _options(model, charge_column, columns, unit)
    if not isinstance(source, AtomsLike):
        return _structure(_read_file(source, options, format), str(as_path(source)))
    if model or format or columns:
        raise ValueError("model, format and columns are for files, but source is an Atoms.")
    reading = _in_angstrom(read_atoms(source, charge_column), unit)
    if len(reading.atoms) and not reading.atoms[:, 3].any():
        checks.warn("source: all charges are zero; call its set_initial_charges first.")
    return _structure(reading, "source")
