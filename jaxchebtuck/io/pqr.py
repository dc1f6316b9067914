"""PQR files."""

import math
import re
from array import array
from typing import NoReturn

import numpy as np

from .text import TextFile, chosen

_GLUED_MINUS = re.compile(r"(?<=[\d.])-(?=[\d.])")
_ELEMENT = re.compile(r"[A-Za-z]{1,2}(\d?[+-]|[+-]\d)?")
_COORDINATE = re.compile(r" *-?\d*\.\d{3}")
_DECIMAL = re.compile(r"[-+]?\d*\.\d+")
# What follows the coordinates in a PDB file: an occupancy and a B-factor, six columns each.
_PDB_TAIL = re.compile(r"\s*$|  [01]\.\d\d([ \d-]{2}\d\.\d\d(?!\d)|\s*$)")
_OTHER_RECORDS = ("REMARK", "HEADER", "TITLE", "CRYST", "SCALE", "ORIGX", "MTRIX", "SIG", "#")


def _words(text: str) -> list[str]:
    words = _GLUED_MINUS.sub(" -", text).split()
    return words[:-1] if words and _ELEMENT.fullmatch(words[-1]) else words


def _numbers(words: list[str]) -> list[float] | None:
    try:
        values = list(map(float, words))
    except ValueError:
        return None
    sound = len(values) == 5 and math.isfinite(sum(values)) and "_" not in "".join(words)
    return values if sound else None


def _has_columns(line: str) -> bool:
    return len(line) >= 54 and all(_COORDINATE.fullmatch(line, at, at + 8) for at in (30, 38, 46))


def _refuse_pdb(file: TextFile) -> NoReturn:
    file.fail(
        "this is a PDB file, with occupancies and B-factors where charges and radii belong; "
        "assign charges with pdb2pqr first.",
        at_line=False,
    )


def _atom(file: TextFile, line: str, widest: int) -> tuple[list[float], int]:
    """Return x, y, z, charge and radius, and the count of fields. ``widest`` is the most so far."""
    words = _words(line)
    if len(words) > 13:
        file.fail("the line has too many fields for one atom; is a line break missing?")
    values = _numbers(words[-5:]) if len(words) > 5 else None
    if values is not None and not _DECIMAL.fullmatch(words[-6]):
        # Where a number is missing, the residue number slides into x.
        if not words[-5].lstrip("-").isdigit() or (words[-6].isdigit() and len(words) >= widest):
            return values, len(words)
    elif _has_columns(line):
        values = _numbers([line[30:38], line[38:46], line[46:54], *_words(line[54:])])
        if values is not None:
            return values, max(widest, 1)
    if not widest and _has_columns(line) and _PDB_TAIL.match(line, 54):
        _refuse_pdb(file)
    file.fail(
        f"an atom must end in five numbers (x, y, z, charge, radius), but one is missing, extra or "
        f"unreadable in {line.strip()[:100]!r}; correct the line."
    )


def _is_pdb(atoms: np.ndarray, layout: bool, elements: bool) -> bool:
    """Tell whether what was read as charges and radii is occupancies and B-factors."""
    charges, radii = atoms[:, 3], atoms[:, 4]
    if charges.min() < 0 or charges.max() > 1:
        return False
    if layout and (elements or (len(atoms) > 8 and not 0.5 < radii.min() <= radii.max() < 4.5)):
        return True
    return bool(np.mean(charges == 1) > 0.5 and radii.max() > 5 and (layout or np.ptp(radii) > 0))


def read_pqr(file: TextFile, model: int | None) -> np.ndarray:
    """Return one model's ``(N, 4)`` positions and charges."""
    values, models, widest = array("d"), 0, 0
    fresh, ended, layout, elements = True, False, True, True
    for line in file.lines():
        start = line.lstrip()[:6].upper()
        if start.startswith(("ATOM", "HETATM")):
            if ended and not fresh:
                file.warn(f"atoms follow an END record, at line {file.line}; they were read too.")
            models, fresh, ended = models + fresh, False, False
            if models - 1 == (model or 0):
                atom, fields = _atom(file, line, widest)
                values.extend(atom)
                widest = max(widest, fields)
                layout = layout and _has_columns(line) and bool(_PDB_TAIL.match(line, 54))
                elements = layout and elements and line[76:78].strip().isalpha()
        elif start.startswith(("MODEL", "ENDMDL")):
            fresh = True
        elif start.rstrip() == "END":
            ended = models > 0
        elif start and not start.startswith(_OTHER_RECORDS):
            cut = "ATOM".startswith(start) or "HETATM".startswith(start)
            if cut or len(_DECIMAL.findall(line)) >= 5:
                file.fail(
                    f"{line.strip()[:100]!r} looks like an atom; start it with ATOM or HETATM."
                )
    atoms = np.frombuffer(values).reshape(-1, 5)
    if len(atoms) and _is_pdb(atoms, layout, elements):
        _refuse_pdb(file)
    chosen(file, model, models, "model", "models")
    return atoms[:, :4]
