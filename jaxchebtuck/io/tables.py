"""Tables of x, y, z and q: CSV, TSV or plain columns."""

import csv
import re
from array import array
from typing import NamedTuple

import numpy as np

from ..units import BOHR
from .text import TextFile

# None is any whitespace. Those that cannot be part of a number are tried first.
_DELIMITERS = (";", "\t", "|", ",", None)
# A spreadsheet's error in the first cell, such as #DIV/0! or #N/A, starts a row and no comment.
_ERROR = r"""#[A-Z¡¿#][^\sa-z,;|]*([\s,;|"]+[-+]?[\d.][^\s,;|]*){3}"""
_COMMENT = re.compile(rf"""[\s"']*(?!{_ERROR})(#|%|!|//)+""")
_EMPTY = re.compile(r"""[\s,;|"'=:-]*|\s*"?sep=."?\s*""")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_AXIS = re.compile(
    r"(?:pos|position|coord|coordinate|r)?[ _.-]?([xyz])(?:[ _-]?(?:pos\w*|coord\w*))?"
    r"(?:[ _/(\[]+(.*?)[)\]]?)?"
)
_CHARGE = re.compile(r"(?:partial|initial|atomic)?[ _]?(?:q|charges?)(?:[ _/(\[]+(.*?)[)\]]?)?")
_LENGTHS = {"nm": 10.0, "pm": 0.01, "bohr": BOHR, "a0": BOHR, "au": BOHR, "a.u.": BOHR}
_ANGSTROM = re.compile(r"[aå\ufffd]\u030a?(ng(str\S+ms?)?)?|")


class _Layout(NamedTuple):
    delimiter: str | None
    columns: list[int]
    width: int
    scales: list[float]


def _cells(line: str, delimiter: str | None) -> list[str]:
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
    cells = [cell.strip().strip("'") for cell in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(file: TextFile, line: str, name: str | None, strict: bool) -> _Layout | None:
    """Return the layout if this line names x, y, z and the charge."""
    line = re.sub(r" +(?=[(\[])", "", line.lower())
    for delimiter in _DELIMITERS:
        cells = _cells(line, delimiter)
        axes = [(m[1], i, m[2] or "") for i, c in enumerate(cells) if (m := _AXIS.fullmatch(c))]
        if {axis[0] for axis in axes} != set("xyz"):
            continue
        wanted = None if name is None else re.sub(r" +(?=[(\[])", "", name.lower())
        charges = [
            i for i, c in enumerate(cells) if (c == wanted if name else _CHARGE.fullmatch(c))
        ]
        if len(axes) != 3 or len(charges) != 1:
            if not strict:
                return None
            file.fail(
                f"the header {cells} must name each of x, y, z and {name or 'q (or charge)'} once; "
                "rename the columns, or pass charge_column=."
            )
        units = [unit for _, _, unit in sorted(axes)]
        if odd := [u for u in units if u not in _LENGTHS and not _ANGSTROM.fullmatch(u)]:
            file.fail(f"the unit {odd[0]!r} is unknown; give lengths in Å, nm, pm or bohr.")
        columns = [index for _, index, _ in sorted(axes)] + charges
        return _Layout(delimiter, columns, len(cells), [_LENGTHS.get(unit, 1.0) for unit in units])
    return None


def _first_row(line: str) -> _Layout | None:
    """Return the layout if this line is four numbers, perhaps after a label."""
    for delimiter in _DELIMITERS:
        cells = _cells(line, delimiter)
        numeric = [index for index, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
        if numeric == list(range(len(cells) - 4, len(cells))) and sum(map(bool, cells)) <= 5:
            return _Layout(delimiter, numeric, len(cells), [1.0] * 3)
    return None


def _count_numbers(line: str) -> int:
    return max(sum(bool(_NUMBER.fullmatch(c)) for c in _cells(line, d)) for d in _DELIMITERS)


def _find_layout(file: TextFile, name: str | None) -> tuple[_Layout | None, str | None]:
    """Skip titles and comments. Return the layout, and the first row if that has been read."""
    noted, title = None, ""
    for line in file.lines():
        if _EMPTY.fullmatch(line):
            continue
        if mark := _COMMENT.match(line):  # numpy.savetxt writes its header as a comment
            noted = _header(file, line[mark.end() :], name, strict=False) or noted
        elif _count_numbers(line) >= 3:
            break
        else:  # a title may mention the columns too, so the last such line counts
            found = _header(file, line, name, strict=False)
            noted, title = found or noted, "" if found else line
    else:
        return None, None
    if noted is not None and not title:
        fitting = (
            d for d in (noted.delimiter, *_DELIMITERS) if len(_cells(line, d)) == noted.width
        )
        return noted._replace(delimiter=next(fitting, noted.delimiter)), line
    _header(file, title, name, strict=True)
    layout = _first_row(line)
    if layout is None or name is not None or noted is not None:
        file.fail(
            f"with no header right above it, a row must be the four numbers x, y, z, q, but is "
            f"{line.strip()[:100]!r}; correct it, or add a header that names the columns."
        )
    above = _cells(title.lower(), layout.delimiter)
    named = any(_AXIS.fullmatch(cell) or _CHARGE.fullmatch(cell) for cell in above)
    if _count_numbers(title) > 1 or (len(above) == layout.width and (named or layout.delimiter)):
        file.fail(
            f"the line above, {title[:100]!r}, is no row and no header of x, y, z, q; mend it."
        )
    return layout, line


def read_table(file: TextFile, charge_column: str | None) -> np.ndarray:
    """Return the ``(N, 4)`` positions and charges."""
    layout, first = _find_layout(file, charge_column)
    if layout is None or first is None:
        return np.zeros((0, 4))
    values, marks = array("d"), set[str]()

    def add(line: str) -> None:
        cells = _cells(line, layout.delimiter)
        if (
            not (max(layout.columns) if layout.delimiter else layout.width - 1)
            < len(cells)
            <= layout.width
        ):
            file.fail(f"the row has {len(cells)} cells, where {layout.width} belong; correct it.")
        words = [cells[index] for index in layout.columns]
        marks.update(mark for mark in ",." if mark in "".join(words))
        if len(marks) > 1:
            file.fail("numbers have both commas and points; use one, and no thousands separator.")
        values.extend(map(file.number, (word.replace(",", ".") for word in words), "xyzq"))

    add(first)
    for line in file.lines():
        if not (_EMPTY.fullmatch(line) or _COMMENT.match(line)):
            add(line)
    return np.frombuffer(values).reshape(-1, 4) * [*layout.scales, 1.0]
