"""The names and units of columns: from a header, or from ``columns=``."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from scipy import constants

from ..lengths import spelled_length
from ..text import TextFile
from .reading import Request, Warrant

# None is any whitespace. Those that cannot be part of a number are tried first.
DELIMITERS = (";", "\t", "|", ",", None)
NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*|[.,]\d+)(([eEdD]|\*\^)[-+]?\d+)?")
AXIS = re.compile(
    r"(?:pos|position|coord|coordinate|r)?[ _.-]?([xyz])(?:[ _-]?(?:pos\w*|coord\w*))?"
    r"(?:[ _/(\[]+(.*?)[)\]]?)?"
)
CHARGE = re.compile(r"(?:partial|initial|atomic)?[ _]?(?:q|charges?)(?:[ _/(\[]+(.*?)[)\]]?)?")
_NO_CHARGE = re.compile(
    r"(r|rad|radi\w+|vdw\w*|m|mass\w*|occ\w*|b|beta|b[_-]?fac\w*|type|id|index|sigma)([_/(\[].*)?"
)
_LEAD_IN = re.compile(r".{0,60}?[:=]\s*|\s*(columns?|fields)\s+")
KNOWN_UNITS = "give lengths in Å, nm, pm or bohr, and charges in e or C"
_COULOMB = 1 / constants.e
_PREFIXES = {"": 1, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
#: Units of charge in e, by their lower-case names.
_CHARGES = {
    **dict.fromkeys(("e", "e0", "|e|", "au", "a.u."), 1.0),
    **{prefix + "c": factor * _COULOMB for prefix, factor in _PREFIXES.items()},
    **dict.fromkeys(("coulomb", "coulombs"), _COULOMB),
    **dict.fromkeys(("esu", "statc"), _COULOMB / (10 * constants.c)),
    "me": 1e-3,
}
_ODD_CHARGE = re.compile(r"[\d\s]c$|coulombs?$|^mc$|\d[ *]?e$")
_UNIT_OF_CHARGE = re.compile(r"(?:[/(\[]| in | (?=c$)|_(?=coulomb))([^/(\[)\]]+)[)\]]?$")


class Layout(NamedTuple):
    """Where x, y, z and q are among ``width`` cells, and the factors to Å and e."""

    delimiter: str | None
    columns: list[int]
    width: int
    scales: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    name: str = ""
    warrant: Warrant = Warrant.GUESSED

    def after_label(self) -> "Layout":
        """Return the layout of rows that start with one more cell."""
        return self._replace(columns=[index + 1 for index in self.columns], width=self.width + 1)

    @property
    def column(self) -> str:
        """The column of charges, for a message."""
        return f"column {self.columns[3] + 1}" + (f", {self.name!r}" if self.name else "")


class _Axis(NamedTuple):
    """A column of coordinates: x, y or z, its place in the row, and its unit as written."""

    letter: str
    place: int
    unit: str


def cells(line: str, delimiter: str | None) -> list[str]:
    """Split a row, dropping a comment and empty cells at its end."""
    line = line.partition(" #")[0]
    if delimiter is None:
        return [word.strip("\"'") for word in line.split()]
    quoted = '"' in line and len(line) < csv.field_size_limit()
    parts = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if quoted
        else line.split(delimiter)
    )
    found = [cell.strip().strip("'") for cell in parts]
    while found and not found[-1]:
        found.pop()
    return found


def _tidy(text: str) -> str:
    """Write names in lower case, each joined to its unit."""
    return re.sub(r"(?<! ) +(?=[(\[])", "", text.lower())


def _axes(names: Sequence[str]) -> list[_Axis]:
    """Return the columns of coordinates, if all of x, y and z occur."""
    found = enumerate(map(AXIS.fullmatch, names))
    axes = [_Axis(match[1], place, match[2] or "") for place, match in found if match]
    return sorted(axes) if {axis.letter for axis in axes} == set("xyz") else []


def _splits(line: str) -> list[tuple[str | None, list[str]]]:
    """Return each way to cut a line into names among which are x, y and z."""
    line = _tidy(line)
    if not all(axis in line for axis in "xyz"):
        return []
    return [(each, names) for each in DELIMITERS if _axes(names := cells(line, each))]


def names_axes(line: str) -> bool:
    """Tell whether a line names x, y and z."""
    return bool(_splits(line))


def charge_factor(unit: str) -> float:
    """Return a unit of charge in e, or zero for an odd multiple of the coulomb or of e.

    Any other word, as in "charge (RESP)", is no unit.
    """
    return _CHARGES.get(unit, 0.0 if _ODD_CHARGE.search(unit) else 1.0)


def _layout(names: Sequence[str], delimiter: str | None, wanted: str | None) -> Layout | None:
    """Return the layout if x, y, z and the charge each occur once. An odd unit gives a zero."""
    axes = _axes(names)
    charges = [
        index
        for index, name in enumerate(names)
        if (name == _tidy(wanted) if wanted else CHARGE.fullmatch(name))
    ]
    if len(axes) != 3 or len(charges) != 1:
        return None
    name = names[charges[0]]
    lengths = [(spelled_length(axis.unit) or 0.0) if axis.unit else 1.0 for axis in axes]
    unit = _UNIT_OF_CHARGE.search(name)
    if unit and unit[1] in ("nm", "pm", "bohr") and not any(axis.unit for axis in axes):
        lengths = [spelled_length(unit[1]) or 1.0] * 3  # "x y z q (nm)"
    scales = (*lengths, charge_factor(unit[1]) if unit else 1.0)
    warrant = Warrant.CHOSEN if wanted else Warrant.NAMED
    columns = [axis.place for axis in axes] + charges
    return Layout(delimiter, columns, len(names), scales, name, warrant)


def header_layout(file: TextFile, line: str, wanted: str | None) -> Layout | None:
    """Return the layout if this line names x, y, z and the charge."""
    for delimiter, names in _splits(line)[:1]:
        layout = _layout(names, delimiter, wanted)
        if layout is not None and not all(layout.scales):
            odd = names[layout.columns[layout.scales.index(0)]]
            file.fail(f"the unit of {odd[:60]!r} is unknown; {KNOWN_UNITS}.")
        return layout
    return None


def without_lead_in(line: str) -> str:
    """Drop words such as "columns:" from the start of a header."""
    lead = _LEAD_IN.match(line.lower())
    return line[lead.end() :] if lead else line


def refuse_header(file: TextFile, line: str, wanted: str | None) -> None:
    """Refuse a line that names x, y and z, but not one column of charges."""
    for _, names in _splits(line)[:1]:
        if _layout(names, None, wanted) is None:
            file.fail(
                f"the header {[name[:30] for name in names[:20]]} must name each of x, y, z and "
                f"{wanted or 'q (or charge)'} once; rename the columns, or pass charge_column=."
            )


def denies_charges(line: str, width: int) -> bool:
    """Tell whether a comment names all columns, and the last is something else than a charge."""
    for _, names in _splits(without_lead_in(line))[:1]:
        labelled = _NO_CHARGE.fullmatch(names[0]) or names[0] in ("z", "n", "atomic_number")
        other = _NO_CHARGE.fullmatch(names[-1]) or (labelled and AXIS.fullmatch(names[-1]))
        return bool(other) and len(names) in (4, width)
    return False


def as_columns(columns: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Return the names in the ``columns`` keyword."""
    if columns is None:
        return None
    if isinstance(columns, str):
        return tuple(_tidy(columns).replace(",", " ").replace(";", " ").split())
    if not isinstance(columns, list | tuple) or not all(isinstance(n, str) for n in columns):
        raise ValueError(f'columns is {columns!r}; pass names in their order, such as "q x y z".')
    return tuple(map(_tidy, columns))


def given_layout(request: Request) -> Layout:
    """Return the layout that ``columns`` gives."""
    names = request.columns or ()
    layout = _layout(names, None, request.charge_column)
    if layout is None or not all(layout.scales):
        raise ValueError(
            f"columns is {' '.join(names)!r}; name every column in its order, with each of x, y, z "
            f'and {request.charge_column or "q"} once, such as "q x y z" or "id x y z q _".'
        )
    return layout._replace(warrant=Warrant.CHOSEN)
