"""PQR files.

The format has no standard. Programs differ in the fields before the coordinates, so those are never
parsed: an atom is the last five numbers of its line. Where wide numbers run together, the fixed
columns of a PDB file part them::

    ATOM      1  N   THR A   1      46.148  16.581   2.104 -0.3200 2.0000
    ATOM      2  CA  THR A   1    1999.3232998.770-100.406  0.3300 2.0000  C
"""

import math
import re
from array import array
from typing import NamedTuple, NoReturn

import numpy as np

from ..text import LONGEST_RECORD, TextFile
from . import pdb
from .header import format_of_columns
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
from .stated_units import with_units

_ELEMENT = re.compile(r"[A-Za-z]{1,2}(\d?[+-]|[+-]\d)?")
# A segment or an element after the radius, which the element may touch.
_LABELS = re.compile(
    r"(?<=\d)([A-Za-z]{1,2}|\s+(?=\d?[A-Za-z])\w{1,8}|\s{4,}\d{1,4})(\s+[A-Za-z][\w+-]{0,3})?\s*$"
)
#: A line with more is two atoms that lack a line break.
_MOST_FIELDS = 13


class _Atom(NamedTuple):
    """x, y, z, the charge and the radius, and the count of fields in their line."""

    numbers: list[float]
    fields: int


def _words(text: str) -> list[str]:
    """Return the fields, without an element at the end."""
    words = GLUED_MINUS.sub(" -", text).split()
    return words[:-1] if words and _ELEMENT.fullmatch(words[-1]) else words


def _five_numbers(words: list[str]) -> list[float] | None:
    if len(words) != NUMBERS_PER_ATOM or "_" in "".join(words):
        return None
    try:
        numbers = list(map(float, words))
    except ValueError:
        return None
    return numbers if math.isfinite(sum(numbers)) else None


def _atom(line: str, most_fields: int) -> _Atom | None:
    """Read a line that ends in the radius. ``most_fields`` is the most that a line has had."""
    words = _words(line)
    has_room = NUMBERS_PER_ATOM < len(words) <= _MOST_FIELDS
    numbers = _five_numbers(words[-NUMBERS_PER_ATOM:]) if has_room else None
    if numbers is not None and not DECIMAL.fullmatch(words[-NUMBERS_PER_ATOM - 1]):
        # Where a number is missing, the residue number slides into x. So an x with no decimal
        # point needs a residue number before it, and a line that is no shorter than the others.
        residue, x, *_ = words[-NUMBERS_PER_ATOM - 1 :]
        is_complete = residue.isdigit() and len(words) >= most_fields
        if x.lstrip("-").isdigit() and not is_complete:
            return None
        return _Atom(numbers, len(words))
    if has_columns(line):
        numbers = _five_numbers([*coordinates(line), *_words(line[COORDINATES_END:])])
        if numbers is not None:
            return _Atom(numbers, most_fields)
    return None


def _labelled_atom(line: str) -> _Atom | None:
    """Read a line that goes on after the radius, as CHARMM's and Multiwfn's do."""
    labels = _LABELS.search(line) if len(line) <= LONGEST_RECORD else None
    if labels is None:
        return None
    start = line[: labels.start()]
    if not DECIMAL.fullmatch(start.split()[-1]):
        return None
    # A label may be a number too, so here x must have its decimal point.
    return _atom(start, most_fields=_MOST_FIELDS + 1)


def _refuse_line(file: TextFile, line: str) -> NoReturn:
    if len(_words(line)) > _MOST_FIELDS:
        file.fail("the line has too many fields for one atom; is a line break missing?")
    file.fail(
        f"an atom must end in five numbers (x, y, z, charge, radius), but one is missing, extra or "
        f"unreadable in {line.strip()[:100]!r}; correct the line."
    )


def _in_given_order(file: TextFile, atoms: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return x, y, z and the charge from the places that ``columns`` gives them."""
    row_format = with_units(file, format_of_columns(options), [], options)
    if row_format.width != NUMBERS_PER_ATOM:
        raise ValueError(
            f"columns has {row_format.width} names; in a PQR file it names the last five numbers "
            'of an atom, such as "x y z radius q".'
        )
    return atoms[:, row_format.places] * row_format.scales


def read_pqr(file: TextFile, options: ReadOptions) -> Reading:
    """Return one model's atoms."""
    records = Records(file, options.model)
    signs = pdb.PdbSigns()
    values = array("d")
    most_fields = 0
    for line in records:
        atom = _atom(line, most_fields) or _labelled_atom(line)
        if atom is None:
            so_far = np.array(values).reshape(-1, NUMBERS_PER_ATOM)
            pdb.check_unreadable_line(file, line, so_far, signs)
            _refuse_line(file, line)
        values.extend(atom.numbers)
        most_fields = max(most_fields, atom.fields)
        signs.update(line)
    atoms = np.frombuffer(values).reshape(-1, NUMBERS_PER_ATOM)

    if options.columns is not None:
        return Reading(_in_given_order(file, atoms, options), "", ChosenBy.CALLER, records.finish())
    if len(atoms):
        pdb.check_last_numbers(file, atoms, signs, records.deposited)
    source = "the number before the radius"
    return Reading(atoms[:, :4], source, ChosenBy.FORMAT, records.finish(), radii=atoms[:, 4])
