"""Tripos MOL2 files."""

import math
import re
from array import array

import numpy as np

from ..text import TextFile, chosen
from .cell import from_parameters
from .reading import Reading, Request, Warrant
from .records import DECIMAL

_GLUED_MINUS = re.compile(r"(?<=\w)-(?=\d+\.\d)")


def _atom(file: TextFile, line: str) -> list[float]:
    """Return x, y, z, the charge, and a later field where that may be the true charge, or NaN."""
    words = line.split()
    if len(words) < 9:
        words = _GLUED_MINUS.sub(" -", line).split()
    # The type may be blank, or touch the number of the substructure.
    short = len(words) == 8 and DECIMAL.fullmatch(words[7]) and not DECIMAL.fullmatch(words[1])
    if len(words) < 9 and not short:
        file.fail(
            f"the atom has {len(words)} fields, and its charge belongs in field 9; fill in those "
            "that are missing, or assign partial charges with antechamber or Open Babel."
        )
    if DECIMAL.fullmatch(words[5]):
        file.fail(f"field 6 is {words[5][:40]}, where the type belongs; has a name a space in it?")
    position = list(map(file.number, words[2:5], "xyz"))
    if len(words) == 9:
        return [*position, file.number(words[8], "the charge (field 9)"), math.nan]
    charge, *rest = words[7 if short else 8 :]
    after = next(filter(DECIMAL.fullmatch, rest), "")
    shifted = bool(after) and charge.isalnum()
    if shifted and charge.isalpha() and charge.lower() not in ("nan", "inf"):  # a chain
        charge, shifted = after, False
    spare = file.number(after, "a field after the ninth") if shifted else math.nan
    return [*position, file.number(charge, "the charge (field 9)"), spare]


def _charges(file: TextFile, atoms: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the atoms and the field taken, which is a later one if extra ones precede it."""
    later = atoms[:, 4]
    if not len(atoms) or np.isnan(later).any():
        return atoms[:, :4], "field 9"
    if later.min() < 0:
        return atoms[:, [0, 1, 2, 4]], "the first decimal after field 9"
    file.warn(
        "field 9, which was taken as the charge, holds only counting numbers, and a later one "
        "holds decimals; if those are the charges, remove the extra field."
    )
    return atoms[:, :4], "field 9"


def read_mol2(file: TextFile, request: Request) -> Reading:
    """Return one molecule's atoms."""
    values, molecules, section, rows, declared, cell = array("d"), 0, "", 0, None, None
    for line in file.lines():
        words = line.split()
        if words and words[0].upper().startswith("@<TRIPOS>"):
            previous, section, rows = section, words[0][9:].upper(), 0
            molecules += section == "MOLECULE" or (section == "ATOM" and not previous)
            continue
        if molecules - 1 != (request.model or 0) or (words and words[0].startswith("#")):
            continue
        rows += 1
        # The first row is the name, which may be empty.
        if section == "MOLECULE" and rows > 1 and declared is None and words and words[0].isdigit():
            declared = file.integer(words[0], "the count of atoms")
        elif section == "ATOM" and words:
            values.extend(_atom(file, line))
        elif section == "CRYSIN" and words:
            cell, section = from_parameters(line, "CRYSIN"), "END"
    chosen(file, request.model, molecules, "model", "molecules")
    atoms = np.frombuffer(values).reshape(-1, 5)
    if declared not in (None, len(atoms)):
        file.fail(
            f"the header declares {declared} atoms, but {len(atoms)} follow; the file is cut "
            "or was edited.",
            at_line=False,
        )
    return Reading(*_charges(file, atoms), Warrant.PLACED, cell)
