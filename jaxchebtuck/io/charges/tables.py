"""Tables of x, y, z and q: CSV, TSV, plain columns, and ORCA's point charges."""

import collections
import contextlib
import itertools
import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..text import FileFormatError, TextFile, chosen, suffix
from . import header
from .header import DELIMITERS, NUMBER, Layout, cells
from .judge import USUAL_CHARGE, doubt, has_whole_sum, is_whole
from .notes import is_row_of_units, warn_of_mention, with_units
from .reading import Reading, Request, Warrant
from .totals import is_labelled_total, unlabelled_total

# A spreadsheet's error in the first cell, such as #DIV/0! or #N/A, starts a row and no comment.
_ERROR = r"""#[A-Z¡¿#][^\sa-z,;|]*([\s,;|"]+[-+]?[\d.][^\s,;|]*){3}"""
_COMMENT = re.compile(rf"""[\s"']*(?!{_ERROR})(#|%|!|//)+""")
_EMPTY = re.compile(r"""[\s,;|"'=:-]*|\s*"?sep=."?\s*|```\w*\s*""")
_LONE_COUNT = re.compile(r"""[\s"']*(\d{1,15})[\s"',;]*""")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *+"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'" *+(?:[,;\t|]|$)')
_MOST_LINE_BREAKS = 50
_MOST_NOTES, _MOST_TITLES = 200, 10_000


class _Preamble(NamedTuple):
    """What comes before the first row."""

    #: The last line that names the columns, and the text under it that is no comment.
    heading: str
    title: str
    #: Titles and comments, with no comment mark.
    notes: list[str]
    #: A whole number alone on the first line.
    declared: int | None
    first_row: str

    def counts(self, rows: int) -> bool:
        """Tell whether the first line, or the last of the title, gives this count of rows."""
        return rows in (self.declared, lone_count(self.title))


def lone_count(line: str) -> int | None:
    """Return the whole number that is all of a line, if there is one."""
    found = _LONE_COUNT.fullmatch(line)
    return int(found[1]) if found else None


def _count_numbers(line: str) -> int:
    return max(sum(bool(NUMBER.fullmatch(c)) for c in cells(line, d)) for d in DELIMITERS)


def _continuation(file: TextFile, line: str) -> list[str]:
    """Return the further lines of a row in which a quoted field holds line breaks."""
    if line.count('"') % 2 == 0 or not _OPEN_QUOTE.search(line):
        return []
    if line.lstrip().startswith(("#", "%", "!", "//")):
        return []
    parts = [line]
    for following in file.upcoming(_MOST_LINE_BREAKS):
        parts.append(following)
        if sum(part.count('"') for part in parts) % 2 == 0:
            # Stray quotes must not join two rows into one.
            rows = sum(_count_numbers(part.replace('"', "")) >= 3 for part in parts)
            return parts[1:] if rows <= 1 and _CLOSING_QUOTE.search(following) else []
    return []


def _table_lines(file: TextFile) -> Iterator[str]:
    """Yield the lines, with those of one row joined."""
    lines = file.lines()
    for line in lines:
        further = len(_continuation(file, line))
        yield " ".join([line, *itertools.islice(lines, further)]) if further else line


def _is_short_total(line: str) -> bool:
    """Tell whether a line is a row of totals with empty cells, and not a title."""
    return is_labelled_total(line) and bool(re.search(r"[,;\t]{3}", line))


def _preamble(file: TextFile, request: Request) -> _Preamble | None:
    """Read up to the first row, if there is one."""
    heading, title, declared, titles = "", "", None, 0
    notes = collections.deque[str](maxlen=_MOST_NOTES)

    def is_heading(line: str) -> bool:
        if request.columns is not None:
            return header.names_axes(line)
        return header.header_layout(file, line, request.charge_column) is not None

    for line in _table_lines(file):
        if _EMPTY.fullmatch(line):
            continue
        if mark := _COMMENT.match(line):  # numpy.savetxt writes its header as a comment
            line = line[mark.end() :]
            heading = (
                line if is_heading(line) or is_heading(header.without_lead_in(line)) else heading
            )
        elif _count_numbers(line) >= 3 or (heading and _is_short_total(line)):
            return _Preamble(heading, title, list(notes), declared, line)
        elif is_heading(line):  # a title may mention the columns too, so the last such line counts
            heading, title = line, ""
        elif not is_row_of_units(line):
            if not (title or heading):
                declared = lone_count(line)
            title, titles = line, titles + 1
            if titles > _MOST_TITLES:
                file.fail("no row of numbers has come so far; is this a file of charges?")
        notes.append(line)
    return None


def _fitted(layout: Layout, row: str) -> Layout | None:
    """Return the layout with the delimiter that cuts this row into its width, if any does."""
    fitting = [d for d in (layout.delimiter, *DELIMITERS) if len(cells(row, d)) == layout.width]
    return layout._replace(delimiter=fitting[0]) if fitting else None


def _headed_layout(file: TextFile, start: _Preamble, name: str | None) -> tuple[Layout, bool]:
    """Return the header's layout, and whether the rows have a label that it does not name."""
    lines = (start.heading, header.without_lead_in(start.heading))
    layouts = [found for line in lines if (found := header.header_layout(file, line, name))]
    for layout in layouts:
        if fitted := _fitted(layout, start.first_row):
            return fitted, False
    if fitted := _fitted(layouts[-1].after_label(), start.first_row):  # as R writes its row names
        return fitted, True
    if len(cells(start.first_row, layouts[0].delimiter)) == 4 and not layouts[0].delimiter:
        file.fail(
            f"the row has 4 cells, but the header {start.heading.strip()[:100]!r} has "
            f"{layouts[0].width} words; give it one name a column, or pass columns=."
        )
    return layouts[0], False


def _chosen_layout(file: TextFile, start: _Preamble, request: Request) -> Layout:
    """Return the layout that ``columns`` gives, with the units of a header that it repeats."""
    given = header.given_layout(request)
    layout = _fitted(given, start.first_row) or file.fail(
        f"columns has {given.width} names, which the row {start.first_row.strip()[:100]!r} "
        "does not fit; name every column, with _ for those to skip."
    )
    if set(layout.scales) == {1}:
        with contextlib.suppress(FileFormatError):  # columns= is how to pass over a bad header
            own = header.header_layout(file, start.heading, request.charge_column)
            if own is not None and own.columns == layout.columns:
                return layout._replace(scales=own.scales)
    return layout


def _bare_layout(file: TextFile, start: _Preamble, name: str | None) -> Layout:
    """Return the layout of rows with no header: four numbers, perhaps after a label."""
    header.refuse_header(file, start.title, name)
    if start.heading:
        file.fail(
            f"{start.title.strip()[:100]!r}, under the header, is no row of numbers; correct it, "
            "or make it a comment with #.",
            at_line=False,
        )
    for delimiter in DELIMITERS if name is None else ():
        row = cells(start.first_row, delimiter)
        numeric = [index for index, cell in enumerate(row) if NUMBER.fullmatch(cell)]
        if numeric == list(range(len(row) - 4, len(row))) and sum(map(bool, row)) <= 5:
            break
    else:
        file.fail(
            "with no header right above it, a row must be the four numbers x, y, z, q, but is "
            f"{start.first_row.strip()[:100]!r}; correct it, or name its columns in a header or "
            "with columns=. If this is no table, ASE, MDAnalysis or ParmEd may read it."
        )
    above = cells(start.title.lower(), delimiter)
    named = any(header.AXIS.fullmatch(cell) or header.CHARGE.fullmatch(cell) for cell in above)
    if _count_numbers(start.title) > 1 or (len(above) == len(row) and (named or delimiter)):
        file.fail(
            f"the line above, {start.title[:100]!r}, is no row and no header of x, y, z, q; mend "
            "it, or pass columns=."
        )
    denial = next((note for note in start.notes[-3:] if header.denies_charges(note, len(row))), "")
    if denial or suffix(file.path) in ("xyzr", "xyzrn"):
        cause = f"the comment {denial.strip()[:100]!r}" if denial else "the suffix, for radii,"
        file.fail(
            f"it holds no charges: {cause} says that the last column is something else; if one "
            "column is the charge, pass columns=.",
            at_line=False,
        )
    return Layout(delimiter, numeric, len(row))


def _atom_lines(file: TextFile, first: str, comments: list[str]) -> Iterator[str]:
    """Yield the rows that are atoms, and add the first comments among them to ``comments``."""
    following = [line for line in file.upcoming(5) if not _EMPTY.fullmatch(line)][:1]
    # A word that the first rows all carry is a name.
    named_so = all(map(is_labelled_total, [first, *following]))
    for line in itertools.chain([first], _table_lines(file)):
        if _EMPTY.fullmatch(line):
            continue
        if _COMMENT.match(line):
            if len(comments) < _MOST_NOTES:
                comments.append(line)
        elif not named_so and is_labelled_total(line):
            file.warn(
                f"line {file.line}, {line.strip()[:60]!r}, is a row of totals, and was left out."
            )
        else:
            yield line


def _rows(file: TextFile, lines: Iterator[str], layout: Layout, labelled: bool) -> np.ndarray:
    """Return x, y, z and q of each row, as the file has them."""
    values, commas, points, last_label = array("d"), False, False, None
    fewest = max(layout.columns) + 1 if layout.delimiter else layout.width
    for line in lines:
        row = cells(line, layout.delimiter)
        # A bare number in the unnamed cell must count the rows, or the extra cell may be the last.
        if labelled and row and NUMBER.fullmatch(row[0]) and line.lstrip()[0] not in "\"'":
            label = int(row[0]) if row[0].isdecimal() and len(row[0]) < 16 else -1
            if label not in ((0, 1) if last_label is None else (last_label + 1,)):
                file.fail(
                    f"the row has {len(row)} cells, but the header has one fewer; correct it."
                )
            last_label = label
        if not fewest <= len(row) <= layout.width:
            file.fail(f"the row has {len(row)} cells, where {layout.width} belong; correct it.")
        words = [row[index] for index in layout.columns]
        text = "".join(words)
        commas, points = commas or "," in text, points or "." in text
        if commas and points:
            file.fail("numbers have both commas and points; use one, and no thousands separator.")
        if commas:
            words = [word.replace(",", ".") for word in words]
        values.extend(map(file.number, words, "xyzq"))
    rows = np.frombuffer(values).reshape(-1, 4)
    if last_label is not None and layout.width == 5 and (len(rows) < 2 or is_whole(rows[:, :2])):
        file.fail("the rows have one cell more than the header; name it there.", at_line=False)
    return rows


def _order_after_count(file: TextFile, rows: np.ndarray, orca: bool) -> bool:
    """Tell whether unnamed columns under a count are ORCA's q x y z, and not x y z q."""
    first, last = rows[:, 0], rows[:, 3]
    against_first = doubt(np.roll(rows, -1, 1), Warrant.PLACED) or not first.any()
    against_last = doubt(rows, Warrant.GUESSED) or not last.any()
    if orca:
        return not (against_first and not against_last and np.abs(last).max() <= USUAL_CHARGE)
    if against_first or np.abs(first).max() > USUAL_CHARGE:
        return False
    balanced = first.min() < 0 < first.max() and has_whole_sum(first)
    if against_last and len(rows) >= (3 if balanced else 10) and not is_whole(last):
        return True
    if balanced and not against_last and not has_whole_sum(last):
        file.warn(
            "after its count, column 4 was taken as the charge, but ORCA has it in column 1; pass "
            'columns="x y z q" or columns="q x y z".'
        )
    return False


def _read(file: TextFile, request: Request, orca: bool) -> Reading:
    chosen(file, request.model, 1, "model", "tables")
    start, labelled = _preamble(file, request), False
    if start is None:
        return Reading(np.zeros((0, 4)), "", Warrant.GUESSED)
    if request.columns is not None:
        layout = _chosen_layout(file, start, request)
    elif start.heading and not start.title:
        layout, labelled = _headed_layout(file, start, request.charge_column)
    else:
        layout = _bare_layout(file, start, request.charge_column)
    scales = with_units(file, layout, start.notes, request).scales
    # Units may also stand in a column of their own, or in a comment further down.
    late_notes = [start.first_row] if "unit" in start.heading.lower() else []
    rows = _rows(file, _atom_lines(file, start.first_row, late_notes), layout, labelled)
    if scales[:3] == (1, 1, 1) and request.unit is None:
        warn_of_mention(file, late_notes)
    if start.declared not in (None, len(rows)) and not start.heading:
        mismatch = f"its first line declares {start.declared} charges, but {len(rows)} follow"
        if orca:
            file.fail(f"{mismatch}; the file is cut or was edited.", at_line=False)
        file.warn(f"{mismatch}; all were read.")
    if total := unlabelled_total(rows):
        finding = f"the {total} row is the sum of the others"
        if request.columns is None:
            file.fail(
                f"{finding}; remove that row of totals, or if it is an atom, pass columns=.",
                at_line=False,
            )
        file.warn(f"{finding}, and was read as an atom; if it holds totals, remove it.")
    counted = orca or start.counts(len(rows))
    if counted and layout.warrant is Warrant.GUESSED and _order_after_count(file, rows, orca):
        return Reading(np.roll(rows, -1, 1) * scales, "column 1, as ORCA has it", Warrant.PLACED)
    warrant = layout.warrant if scales[3] == 1 else Warrant.CHOSEN
    return Reading(rows * scales, layout.column, warrant)


def read_table(file: TextFile, request: Request) -> Reading:
    """Return the atoms of a table."""
    return _read(file, request, orca=False)


def read_orca(file: TextFile, request: Request) -> Reading:
    """Return ORCA's point charges: a count, and then rows of q, x, y and z."""
    return _read(file, request, orca=True)
