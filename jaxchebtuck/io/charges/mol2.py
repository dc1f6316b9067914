"""Tripos MOL2 files.

An atom has nine fields, and flags may follow them::

    number  name  x  y  z  type  substructure  its name  charge
"""

import math
import re
from array import array

import numpy as np

from ..text import TextFile, check_index
from .cell import from_parameters
from .reading import ChosenBy, Reading, ReadOptions
from .records import DECIMAL

SECTION_MARK = "@<TRIPOS>"
_FIELDS = 9
_GLUED_MINUS = re.compile(r"(?<=\w)-(?=\d+\.\d)")


def _words(file: TextFile, line: str) -> list[str]:
    """Return an atom's fields, of which there are nine or more."""
    words = line.split()
    if len(words) < _FIELDS:
        words = _GLUED_MINUS.sub(" -", line).split()
    # The type may be blank, or touch the number of the substructure.
    lacks_one = (
        len(words) == _FIELDS - 1
        and DECIMAL.fullmatch(words[-1])
        and not DECIMAL.fullmatch(words[1])
    )
    if len(words) < _FIELDS and not lacks_one:
        file.fail(
            f"the atom has {len(words)} fields, and its charge belongs in field 9; fill in those "
            "that are missing, or assign partial charges with antechamber or Open Babel."
        )
    if DECIMAL.fullmatch(words[5]):
        file.fail(f"field 6 is {words[5][:40]}, where the type belongs; has a name a space in it?")
    return [*words[:5], "", *words[5:]] if lacks_one else words


def _atom(file: TextFile, line: str) -> list[float]:
    """Return x, y, z, the charge, and a later field where that may be the true charge, or NaN."""
    words = _words(file, line)
    position = list(map(file.number, words[2:5], "xyz"))
    charge, *rest = words[_FIELDS - 1 :]
    later = math.nan
    # Some programs put a chain or a counter before the charge.
    if charge.isalnum() and (decimal := next(filter(DECIMAL.fullmatch, rest), None)):
        if charge.isalpha() and charge.lower() not in ("nan", "inf"):
            charge = decimal
        else:
            later = file.number(decimal, "a field after the ninth")
    return [*position, file.number(charge, "the charge (field 9)"), later]


def _with_charges(file: TextFile, atoms: np.ndarray) -> tuple[np.ndarray, str]:
    """Return ``(N, 4)`` atoms and the field taken, which is a later one if a counter precedes."""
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


def read_mol2(file: TextFile, options: ReadOptions) -> Reading:
    """Return one molecule's atoms."""
    wanted = options.model or 0
    values = array("d")
    molecules = 0
    section = ""
    rows_in_section = 0
    declared = None
    cell = None
    for line in file.lines():
        first = next(iter(line.split(None, 1)), "")
        if first.upper().startswith(SECTION_MARK):
            is_first_section = not section
            section = first[len(SECTION_MARK) :].upper()
            rows_in_section = 0
            if section == "MOLECULE" or (section == "ATOM" and is_first_section):
                molecules += 1
            continue
        if molecules - 1 != wanted or first.startswith("#"):
            continue
        rows_in_section += 1
        # A molecule's first row is its name, which may be empty or a number. The counts follow.
        if section == "MOLECULE" and rows_in_section > 1 and declared is None and first.isdigit():
            declared = file.integer(first, "the count of atoms")
        elif section == "ATOM" and first:
            values.extend(_atom(file, line))
        elif section == "CRYSIN" and first:
            cell = from_parameters(line, "CRYSIN")
            section = "END"
    check_index(file, options.model, molecules, "model", "molecules")

    atoms = np.frombuffer(values).reshape(-1, 5)
    if declared not in (None, len(atoms)):
        file.fail(
            f"the header declares {declared} atoms, but {len(atoms)} follow; the file is cut "
            "or was edited.",
            at_line=False,
        )
    return Reading(*_with_charges(file, atoms), ChosenBy.FORMAT, cell)
