"""The names and units of columns: from a header, or from ``columns=``."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from scipy import constants

from ..lengths import spelled_length
from ..text import TextFile
from .reading import ChosenBy, ReadOptions

# None is any whitespace. Those that cannot be part of a number are tried first.
DELIMITERS = (";", "\t", "|", ",", None)
NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*|[.,]\d+)(([eEdD]|\*\^)[-+]?\d+)?")

# The patterns below are for names in lower case.
# Such as x, pos_x, "x coord" or "x(nm)".
AXIS = re.compile(
    r"(?:pos|position|coord|coordinate|r)?[ _.-]?(?P<letter>[xyz])(?:[ _-]?(?:pos\w*|coord\w*))?"
    r"(?:[ _/(\[]+(?P<unit>.*?)[)\]]?)?"
)
# Such as q, partial_charge or "charge(resp)".
CHARGE = re.compile(r"(?:partial|initial|atomic)?[ _]?(?:q|charges?)(?:[ _/(\[]+(.*?)[)\]]?)?")
_OTHER_QUANTITY = re.compile(
    r"(r|rad|radi\w+|vdw\w*|m|mass\w*|occ\w*|b|beta|b[_-]?fac\w*|type|id|index|sigma)([_/(\[].*)?"
)
_ATOMIC_NUMBER = ("z", "n", "atomic_number")
# Such as "columns:" or "fields".
_LEAD_IN = re.compile(r".{0,60}?[:=]\s*|\s*(columns?|fields)\s+")
# The end of "q(c)", "q/e", "charge in c" or "q_coulomb".
_UNIT_IN_NAME = re.compile(r"(?:[/(\[]| in | (?=c$)|_(?=coulomb))(?P<unit>[^/(\[)\]]+)[)\]]?$")
# Such as "1e-19 c", "0.001 e", or "mc", which may be milli or micro.
_UNKNOWN_CHARGE_UNIT = re.compile(r"[\d\s]c$|coulombs?$|^mc$|\d[ *]?e$")

KNOWN_UNITS = "give lengths in Å, nm, pm or bohr, and charges in e or C"
_COULOMB = 1 / constants.e
_PREFIXES = {"": 1, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
#: Units of charge in e.
_CHARGE_UNITS = {
    **dict.fromkeys(("e", "e0", "|e|", "au", "a.u."), 1.0),
    **{prefix + "c": factor * _COULOMB for prefix, factor in _PREFIXES.items()},
    **dict.fromkeys(("coulomb", "coulombs"), _COULOMB),
    **dict.fromkeys(("esu", "statc"), _COULOMB / (10 * constants.c)),
    "me": 1e-3,
}
#: The factor of a unit that is named, but not known.
UNKNOWN = 0.0


class RowFormat(NamedTuple):
    """How to read a row.

    Attributes:
        delimiter: What parts its fields, or None for any whitespace.
        places: The indices of x, y, z and q among the fields.
        width: The count of fields.
        scales: The factors that take those four to Å and e.
        name: The name of the charges in a header, if there is one.
        chosen_by: Why that column is taken as the charges.
    """

    delimiter: str | None
    places: list[int]
    width: int
    scales: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    name: str = ""
    chosen_by: ChosenBy = ChosenBy.GUESS

    def after_label(self) -> "RowFormat":
        """Return the format of rows that start with one more field."""
        return self._replace(places=[index + 1 for index in self.places], width=self.width + 1)

    @property
    def source(self) -> str:
        """The column of charges, for a message."""
        column = f"column {self.places[3] + 1}"
        return f"{column}, {self.name!r}" if self.name else column


class _Axis(NamedTuple):
    """A column of coordinates: x, y or z, its place in the row, and its unit as written."""

    letter: str
    place: int
    unit: str


class _Header(NamedTuple):
    """A line, cut into names among which are x, y and z."""

    delimiter: str | None
    names: list[str]


def split_row(line: str, delimiter: str | None) -> list[str]:
    """Return a row's fields, dropping a comment and empty fields at its end."""
    line = line.partition(" #")[0]
    if delimiter is None:
        return [word.strip("\"'") for word in line.split()]
    if '"' in line and len(line) < csv.field_size_limit():
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        parts = line.split(delimiter)
    fields = [part.strip().strip("'") for part in parts]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _tidy(text: str) -> str:
    """Write names in lower case, each joined to its unit."""
    return re.sub(r"(?<! ) +(?=[(\[])", "", text.lower())


def _axes(names: Sequence[str]) -> list[_Axis]:
    """Return the columns of coordinates in the order x, y, z, or none unless all three occur."""
    axes = []
    for place, name in enumerate(names):
        if found := AXIS.fullmatch(name):
            axes.append(_Axis(found["letter"], place, found["unit"] or ""))
    return sorted(axes) if {axis.letter for axis in axes} == set("xyz") else []


def _as_header(line: str) -> _Header | None:
    line = _tidy(line)
    if not all(letter in line for letter in "xyz"):
        return None
    for delimiter in DELIMITERS:
        names = split_row(line, delimiter)
        if _axes(names):
            return _Header(delimiter, names)
    return None


def names_axes(line: str) -> bool:
    """Tell whether a line names x, y and z."""
    return _as_header(line) is not None


def charge_factor(unit: str) -> float:
    """Return a unit of charge in e, or ``UNKNOWN`` for an odd multiple of the coulomb or of e.

    Any other word, as in "charge (RESP)", is no unit.
    """
    if unit in _CHARGE_UNITS:
        return _CHARGE_UNITS[unit]
    return UNKNOWN if _UNKNOWN_CHARGE_UNIT.search(unit) else 1.0


def _scales(axes: Sequence[_Axis], charge_name: str) -> tuple[float, ...]:
    """Return the factors that the names of x, y, z and the charge give."""
    found = _UNIT_IN_NAME.search(charge_name)
    last_unit = found["unit"] if found else "e"
    units = [axis.unit for axis in axes]
    if last_unit in ("nm", "pm", "bohr") and not any(units):  # as in "x y z q (nm)"
        units = [last_unit] * 3
    lengths = [spelled_length(unit or "angstrom") or UNKNOWN for unit in units]
    return (*lengths, charge_factor(last_unit))


def _row_format(header: _Header, wanted: str | None) -> RowFormat | None:
    """Return the format if x, y, z and the charge each occur once."""
    names = header.names
    axes = _axes(names)
    if wanted:
        charges = [place for place, name in enumerate(names) if name == _tidy(wanted)]
    else:
        charges = [place for place, name in enumerate(names) if CHARGE.fullmatch(name)]
    if len(axes) != 3 or len(charges) != 1:
        return None
    name = names[charges[0]]
    places = [axis.place for axis in axes] + charges
    chosen_by = ChosenBy.CALLER if wanted else ChosenBy.HEADER
    return RowFormat(header.delimiter, places, len(names), _scales(axes, name), name, chosen_by)


def format_of_header(file: TextFile, line: str, wanted: str | None) -> RowFormat | None:
    """Return the format of the rows, if this line names x, y, z and the charge."""
    header = _as_header(line)
    if header is None:
        return None
    row_format = _row_format(header, wanted)
    if row_format is not None and UNKNOWN in row_format.scales:
        name = header.names[row_format.places[row_format.scales.index(UNKNOWN)]]
        file.fail(f"the unit of {name[:60]!r} is unknown; {KNOWN_UNITS}.")
    return row_format


def without_lead_in(line: str) -> str:
    """Drop words such as "columns:" from the start of a header."""
    lead_in = _LEAD_IN.match(line.lower())
    return line[lead_in.end() :] if lead_in else line


def refuse_header_without_charges(file: TextFile, line: str, wanted: str | None) -> None:
    """Refuse a line that names x, y and z, but not one column of charges."""
    header = _as_header(line)
    if header is not None and _row_format(header, wanted) is None:
        shown = [name[:30] for name in header.names[:20]]
        file.fail(
            f"the header {shown} must name each of x, y, z and {wanted or 'q (or charge)'} once; "
            "rename the columns, or pass charge_column=."
        )


def denies_charges(line: str, width: int) -> bool:
    """Tell whether a comment names all columns, and the last is something else than a charge."""
    header = _as_header(without_lead_in(line))
    if header is None or len(header.names) not in (4, width):
        return False
    first, *_, last = header.names
    starts_with_label = _OTHER_QUANTITY.fullmatch(first) or first in _ATOMIC_NUMBER
    return bool(_OTHER_QUANTITY.fullmatch(last) or (starts_with_label and AXIS.fullmatch(last)))


def as_columns(columns: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Return the names in the ``columns`` keyword."""
    if columns is None:
        return None
    if isinstance(columns, str):
        return tuple(_tidy(columns).replace(",", " ").replace(";", " ").split())
    if not isinstance(columns, list | tuple) or not all(isinstance(n, str) for n in columns):
        raise ValueError(f'columns is {columns!r}; pass names in their order, such as "q x y z".')
    return tuple(map(_tidy, columns))


def format_of_columns(options: ReadOptions) -> RowFormat:
    """Return the format that the ``columns`` keyword gives."""
    names = list(options.columns or ())
    row_format = _row_format(_Header(None, names), options.charge_column)
    if row_format is None or UNKNOWN in row_format.scales:
        raise ValueError(
            f"columns is {' '.join(names)!r}; name every column in its order, with each of x, y, z "
            f'and {options.charge_column or "q"} once, such as "q x y z" or "id x y z q _".'
        )
    return row_format._replace(chosen_by=ChosenBy.CALLER)
