"""AutoDock's PDBQT files: a PDB line, then the charge and the atom's type."""

import re
from array import array

import numpy as np

from ..text import TextFile
from .reading import Reading, Request, Warrant
from .records import DECIMAL, GLUED_MINUS, Records, coordinates, has_columns

# From column 55: occupancy and B-factor, which may be blank or run together, and the charge.
_TAIL = re.compile(
    r"(?:[ \d+-]{3}\.\d\d| {6}){2}[ \w]{0,4}? +([-+]?\d+\.\d{3,})"
    r"(?: *[A-Za-z]\w{0,2}|(?: +-?\d+\.\d\d){2})?\s*"  # the type, or AutoDock 3's solvation
)


def _fields(line: str, loose: bool) -> list[str] | None:
    """Return x, y, z and the charge. If ``loose``, the columns may have shifted."""
    if has_columns(line) and (tail := _TAIL.fullmatch(line, 54)):
        return [*coordinates(line), tail[1]]
    words = GLUED_MINUS.sub(" -", line[:200]).split()
    if loose and 8 < len(words) < 15 and words[-1][0].isalpha():
        numbers = words[-7:-1]
        if all(map(DECIMAL.fullmatch, numbers)) and not DECIMAL.fullmatch(words[-8]):
            return [*numbers[:3], numbers[5]]
    return None


def is_pdbqt(line: str, expected: bool) -> bool:
    """Tell whether an atom's line is PDBQT. Unless ``expected``, it must show its type."""
    if expected:  # a PQR or PDB line has at most five
        return _fields(line, loose=False) is not None or len(DECIMAL.findall(line[:200])) > 5
    return _fields(line, loose=False) is not None and line[76:].strip()[:1].isalpha()


def read_pdbqt(file: TextFile, request: Request) -> Reading:
    """Return one model's atoms."""
    values, records = array("d"), Records(file, request.model)
    for line in records:
        fields = _fields(line, loose=True) or file.fail(
            "an atom must end in x, y, z, occupancy, B-factor, charge and type, but is "
            f"{line.strip()[:100]!r}; correct the line."
        )
        values.extend(map(file.number, fields, ("x", "y", "z", "the charge")))
    atoms = np.frombuffer(values).reshape(-1, 4)
    return Reading(atoms, "the number before the atom's type", Warrant.PLACED, records.finish())
