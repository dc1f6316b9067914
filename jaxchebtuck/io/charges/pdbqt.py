"""AutoDock's PDBQT files: a PDB line, then the charge and the atom's type."""

import re
from array import array

import numpy as np

from ..text import LONGEST_RECORD, TextFile
from .reading import ChosenBy, Reading, ReadOptions
from .records import (
    COORDINATES_END,
    DECIMAL,
    GLUED_MINUS,
    NUMBERS_PER_ATOM,
    Records,
    coordinates,
    has_columns,
)

_TAIL = re.compile(
    r"(?:[ \d+-]{3}\.\d\d| {6}){2}"  # occupancy and B-factor, which may be blank or run together
    r"[ \w]{0,4}? +(?P<charge>[-+]?\d+\.\d{3,})"
    r"(?: *[A-Za-z]\w{0,2}|(?: +-?\d+\.\d\d){2})?\s*"  # the type, or AutoDock 3's solvation
)
_TYPE_COLUMN = 76
_FEWEST_FIELDS = 9
_MOST_FIELDS = 14


def _by_columns(line: str) -> list[str] | None:
    """Return x, y, z and the charge of a line whose fields are in their fixed columns."""
    if has_columns(line) and (tail := _TAIL.fullmatch(line, COORDINATES_END)):
        return [*coordinates(line), tail["charge"]]
    return None


def _by_words(line: str) -> list[str] | None:
    """Return x, y, z and the charge of a line whose columns have shifted."""
    words = GLUED_MINUS.sub(" -", line[:LONGEST_RECORD]).split()
    if not _FEWEST_FIELDS <= len(words) <= _MOST_FIELDS:
        return None
    *_, residue, x, y, z, occupancy, b_factor, charge, atom_type = words
    are_numbers = all(map(DECIMAL.fullmatch, (x, y, z, occupancy, b_factor, charge)))
    if are_numbers and atom_type[0].isalpha() and not DECIMAL.fullmatch(residue):
        return [x, y, z, charge]
    return None


def is_pdbqt(line: str, expected: bool) -> bool:
    """Tell whether an atom's line is PDBQT. Unless ``expected``, it must show its type."""
    fits = _by_columns(line) is not None
    if expected:
        return fits or len(DECIMAL.findall(line[:LONGEST_RECORD])) > NUMBERS_PER_ATOM
    return fits and line[_TYPE_COLUMN:].strip()[:1].isalpha()


def read_pdbqt(file: TextFile, options: ReadOptions) -> Reading:
    """Return one model's atoms."""
    records = Records(file, options.model)
    values = array("d")
    for line in records:
        fields = _by_columns(line) or _by_words(line)
        if fields is None:
            file.fail(
                "an atom must end in x, y, z, occupancy, B-factor, charge and type, but is "
                f"{line.strip()[:100]!r}; correct the line."
            )
        values.extend(map(file.number, fields, ("x", "y", "z", "the charge")))
    atoms = np.frombuffer(values).reshape(-1, 4)
    return Reading(atoms, "the number before the atom's type", ChosenBy.FORMAT, records.finish())
