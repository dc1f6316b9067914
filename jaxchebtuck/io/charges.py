"""Files of point charges, in any supported format."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks
from .grids import GRID_FORMATS
from .mol2 import read_mol2
from .pqr import read_pqr
from .tables import read_table
from .text import TextFile, as_path, chosen, suffix
from .xyz import read_xyz

_SUFFIXES = {
    "pqr": "pqr",
    "pdb": "pqr",
    "ent": "pqr",
    "mol2": "mol2",
    "csv": "table",
    "tsv": "table",
}


def _detect(path: Path) -> str:
    if suffix(path) in _SUFFIXES:
        return _SUFFIXES[suffix(path)]
    with TextFile(path) as file:
        if suffix(path) in GRID_FORMATS:
            file.fail("this is a grid file; read it with read_grid.")
        start = list(itertools.islice(filter(str.strip, file.lines()), 5000))
    if any(line.lstrip().upper().startswith("@<TRIPOS>") for line in start):
        return "mol2"
    if any(re.match(r"\s*(ATOM|HETATM)\s*\d", line) for line in start):
        return "pqr"
    named = "xyz" in suffix(path) or "properties" in "".join(start[1:2]).lower()
    return "xyz" if named and start and start[0].strip().isdigit() else "table"


def read_charges(
    path: Any,
    *,
    model: int | None = None,
    charge_column: str | None = None,
    format: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read a PQR, MOL2, extended XYZ or table file, which may be gzipped.

    Args:
        path: The file.
        model: Which model, molecule or frame, from 0. By default the first, with a warning if
            there are more.
        charge_column: The name of the column of charges, in an XYZ file or a table.
        format: ``"pqr"``, ``"mol2"``, ``"xyz"`` or ``"table"``. By default the suffix tells, or
            else the content.

    Returns:
        The ``(N, 3)`` positions in Å and the ``(N,)`` charges in e, as float64 NumPy arrays.

    Raises:
        ValueError: With the file, the line and the cause. No atom is ever skipped.
    """
    path, model = as_path(path), None if model is None else checks.integer(model, "model", 0)
    kind = checks.choice(format or _detect(path), ("pqr", "mol2", "xyz", "table"), "format")
    if charge_column is not None and (
        kind in ("pqr", "mol2") or not isinstance(charge_column, str)
    ):
        raise ValueError(
            f"charge_column is {charge_column!r} for a {kind} file; it takes the name of a column "
            "in an XYZ file or a table."
        )
    with TextFile(path) as file:
        if kind == "table":
            chosen(file, model, 1, "model", "tables")
            atoms = read_table(file, charge_column)
        elif kind == "xyz":
            atoms = read_xyz(file, model, charge_column)
        else:
            atoms = (read_pqr if kind == "pqr" else read_mol2)(file, model)
        if not len(atoms):
            file.fail(
                f"read as {kind}, it holds no atoms; check the file, or pass format=.",
                at_line=False,
            )
        if not atoms[:, 3].any():
            file.warn("all charges are zero; assign charges first, for example with pdb2pqr.")
    return atoms[:, :3].copy(), atoms[:, 3].copy()
