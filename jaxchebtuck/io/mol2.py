"""Tripos MOL2 files."""

from array import array

import numpy as np

from .text import TextFile, chosen

_FIELDS = ((2, "x"), (3, "y"), (4, "z"), (8, "the charge (field 9)"))


def read_mol2(file: TextFile, model: int | None) -> np.ndarray:
    """Return one molecule's ``(N, 4)`` positions and charges."""
    values, molecules, section, rows, declared = array("d"), 0, "", 0, None
    for line in file.lines():
        words = line.split()
        if words and words[0].upper().startswith("@<TRIPOS>"):
            previous, section, rows = section, words[0][9:].upper(), 0
            molecules += section == "MOLECULE" or (section == "ATOM" and not previous)
            continue
        if molecules - 1 != (model or 0) or (words and words[0].startswith("#")):
            continue
        rows += 1
        # The first row is the name, which may be empty.
        if section == "MOLECULE" and rows > 1 and declared is None and words and words[0].isdigit():
            declared = file.integer(words[0], "the count of atoms")
        elif section == "ATOM" and words:
            if len(words) < 9:
                file.fail(
                    f"the atom has {len(words)} fields, and its charge belongs in field 9; assign "
                    "partial charges first, for example with antechamber or Open Babel."
                )
            values.extend(file.number(words[field], meaning) for field, meaning in _FIELDS)
    chosen(file, model, molecules, "model", "molecules")
    if declared not in (None, len(values) // 4):
        file.fail(
            f"the header declares {declared} atoms, but {len(values) // 4} follow; the file is cut "
            "or was edited.",
            at_line=False,
        )
    return np.frombuffer(values).reshape(-1, 4)
