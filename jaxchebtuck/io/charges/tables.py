"""Tables of x, y, z and q: CSV, TSV, plain columns, and ORCA's point charges.

A table is read in three steps. The lines before the first row are sorted into a header, titles and
comments. These, or ``columns=``, give the format of a row. Then every further line must be such a
row, a comment, or a row that calls itself a total::

    My charges               a title
    # lengths in nm          a comment
    name, x, y, z, q         the header
    Na, 0.1, 0.2, 0.3, 1     the first row
"""

import collections
import contextlib
import itertools
import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..text import FileFormatError, TextFile, check_index, suffix
from . import header
from .header import DELIMITERS, NUMBER, RowFormat, split_row
from .plausibility import USUAL_CHARGE, has_whole_sum, is_balanced, is_whole, resemblance
from .reading import ChosenBy, Reading, ReadOptions
from .stated_units import is_row_of_units, warn_of_mention, with_units
from .totals import is_labelled_total, unlabelled_total

COMMENT_MARKS = ("#", "%", "!", "//")
# A spreadsheet's error in the first field, such as #DIV/0! or #N/A, starts a row and no comment.
_ERROR = r"""#[A-Z¡¿#][^\sa-z,;|]*([\s,;|"]+[-+]?[\d.][^\s,;|]*){3}"""
_COMMENT = re.compile(rf"""[\s"']*(?!{_ERROR})({"|".join(COMMENT_MARKS)})+""")
# Empty fields or a rule, Excel's "sep=;", or a fence of Markdown.
_EMPTY = re.compile(r"""[\s,;|"'=:-]*|\s*"?sep=."?\s*|```\w*\s*""")
_LONE_COUNT = re.compile(r"""[\s"']*(\d{1,15})[\s"',;]*""")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *+"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'" *+(?:[,;\t|]|$)')

_MOST_LINE_BREAKS = 50
_MOST_REMARKS = 200
_MOST_TITLES = 10_000


class _Preamble(NamedTuple):
    """What comes before the first row.

    Attributes:
        header: The last line that names the columns.
        title: The last line under that, or with no header the last of all, that is no comment.
        remarks: All those lines, and the comments without their marks.
        declared: A whole number that stands alone on the first line.
        first_row: The row at which the search ended.
    """

    header: str
    title: str
    remarks: list[str]
    declared: int | None
    first_row: str


def lone_count(line: str) -> int | None:
    """Return the whole number that is all of a line, if there is one."""
    found = _LONE_COUNT.fullmatch(line)
    return int(found[1]) if found else None


def _count_numbers(line: str) -> int:
    """Return the most numbers into which any delimiter cuts a line."""
    cuts = (split_row(line, delimiter) for delimiter in DELIMITERS)
    return max(sum(bool(NUMBER.fullmatch(field)) for field in fields) for fields in cuts)


def _is_row(line: str) -> bool:
    return _count_numbers(line) >= 3


def _is_short_total(line: str) -> bool:
    """Tell whether a line is a row of totals with empty fields, and not a title."""
    return is_labelled_total(line) and bool(re.search(r"[,;\t]{3}", line))


def _lines_continued(file: TextFile, line: str) -> int:
    """Return over how many further lines a quoted field of this line goes on."""
    quotes = line.count('"')
    if quotes % 2 == 0 or not _OPEN_QUOTE.search(line) or line.lstrip().startswith(COMMENT_MARKS):
        return 0
    further = []
    for following in file.upcoming(_MOST_LINE_BREAKS):
        further.append(following)
        quotes += following.count('"')
        if quotes % 2 == 0:
            # Stray quotes must not join two rows into one.
            rows = sum(_is_row(part.replace('"', "")) for part in [line, *further])
            return len(further) if rows <= 1 and _CLOSING_QUOTE.search(following) else 0
    return 0


def _table_lines(file: TextFile) -> Iterator[str]:
    """Yield the lines that are not empty, with those of one row joined."""
    lines = file.lines()
    for line in lines:
        if further := _lines_continued(file, line):
            line = " ".join([line, *itertools.islice(lines, further)])
        if not _EMPTY.fullmatch(line):
            yield line


def _preamble(file: TextFile, options: ReadOptions) -> _Preamble | None:
    """Read up to the first row, if there is one."""

    def is_header(line: str) -> bool:
        if options.columns is not None:
            return header.names_axes(line)
        return header.format_of_header(file, line, options.charge_column) is not None

    header_line = ""
    title = ""
    titles = 0
    declared = None
    remarks = collections.deque[str](maxlen=_MOST_REMARKS)
    for line in _table_lines(file):
        if mark := _COMMENT.match(line):
            line = line[mark.end() :]
            # numpy.savetxt writes its header as a comment.
            if is_header(line) or is_header(header.without_lead_in(line)):
                header_line = line
        elif _is_row(line) or (header_line and _is_short_total(line)):
            return _Preamble(header_line, title, list(remarks), declared, line)
        elif is_header(line):  # a title may mention the columns too, so the last such line counts
            header_line = line
            title = ""
        elif not is_row_of_units(line):
            if not (title or header_line):
                declared = lone_count(line)
            title = line
            titles += 1
            if titles > _MOST_TITLES:
                file.fail("no row of numbers has come so far; is this a file of charges?")
        remarks.append(line)
    return None


def _fitted(row_format: RowFormat, row: str) -> RowFormat | None:
    """Return the format with the delimiter that cuts this row into its width, if any does."""
    for delimiter in (row_format.delimiter, *DELIMITERS):
        if len(split_row(row, delimiter)) == row_format.width:
            return row_format._replace(delimiter=delimiter)
    return None


def _format_by_header(
    file: TextFile, preamble: _Preamble, wanted: str | None
) -> tuple[RowFormat, bool]:
    """Return the header's format, and whether the rows have a label that it does not name."""
    lines = (preamble.header, header.without_lead_in(preamble.header))
    formats = [found for line in lines if (found := header.format_of_header(file, line, wanted))]
    for row_format in formats:
        if fitted := _fitted(row_format, preamble.first_row):
            return fitted, False
    if fitted := _fitted(formats[-1].after_label(), preamble.first_row):  # as R writes row names
        return fitted, True
    if formats[0].delimiter is None and len(split_row(preamble.first_row, None)) == 4:
        file.fail(
            f"the row has 4 cells, but the header {preamble.header.strip()[:100]!r} has "
            f"{formats[0].width} words; give it one name a column, or pass columns=."
        )
    return formats[0], False


def _format_by_caller(file: TextFile, preamble: _Preamble, options: ReadOptions) -> RowFormat:
    """Return the format that ``columns`` gives, with the units of a header that it repeats."""
    given = header.format_of_columns(options)
    row_format = _fitted(given, preamble.first_row)
    if row_format is None:
        file.fail(
            f"columns has {given.width} names, which the row {preamble.first_row.strip()[:100]!r} "
            "does not fit; name every column, with _ for those to skip."
        )
    if set(row_format.scales) == {1}:
        with contextlib.suppress(FileFormatError):  # columns= is how to pass over a bad header
            own = header.format_of_header(file, preamble.header, options.charge_column)
            if own is not None and own.places == row_format.places:
                return row_format._replace(scales=own.scales)
    return row_format


def _format_of_four_numbers(row: str) -> RowFormat | None:
    """Return the format of a row that is four numbers, perhaps after one label."""
    for delimiter in DELIMITERS:
        fields = split_row(row, delimiter)
        numeric = [place for place, field in enumerate(fields) if NUMBER.fullmatch(field)]
        last_four = list(range(len(fields) - 4, len(fields)))
        if numeric == last_four and sum(map(bool, fields)) <= 5:
            return RowFormat(delimiter, numeric, len(fields))
    return None


def _refuse_other_meaning(file: TextFile, preamble: _Preamble, row_format: RowFormat) -> None:
    """Refuse unnamed columns of which a title, a comment or the suffix says something else."""
    above = split_row(preamble.title.lower(), row_format.delimiter)
    has_name = any(header.AXIS.fullmatch(word) or header.CHARGE.fullmatch(word) for word in above)
    is_like_header = len(above) == row_format.width and (has_name or row_format.delimiter)
    if is_like_header or _count_numbers(preamble.title) > 1:
        file.fail(
            f"the line above, {preamble.title[:100]!r}, is no row and no header of x, y, z, q; "
            "mend it, or pass columns=."
        )
    nearest = preamble.remarks[-3:]
    denials = [remark for remark in nearest if header.denies_charges(remark, row_format.width)]
    if denials or suffix(file.path) in ("xyzr", "xyzrn"):
        cause = f"the comment {denials[0].strip()[:100]!r}" if denials else "the suffix, for radii,"
        file.fail(
            f"it holds no charges: {cause} says that the last column is something else; if one "
            "column is the charge, pass columns=.",
            at_line=False,
        )


def _format_by_guess(file: TextFile, preamble: _Preamble, wanted: str | None) -> RowFormat:
    """Return the format of rows with no header right above them."""
    header.refuse_header_without_charges(file, preamble.title, wanted)
    if preamble.header:
        file.fail(
            f"{preamble.title.strip()[:100]!r}, under the header, is no row of numbers; correct "
            "it, or make it a comment with #.",
            at_line=False,
        )
    row_format = _format_of_four_numbers(preamble.first_row)
    if row_format is None or wanted is not None:
        file.fail(
            "with no header right above it, a row must be the four numbers x, y, z, q, but is "
            f"{preamble.first_row.strip()[:100]!r}; correct it, or name its columns in a header or "
            "with columns=. If this is no table, ASE, MDAnalysis or ParmEd may read it."
        )
    _refuse_other_meaning(file, preamble, row_format)
    return row_format


def _atom_lines(file: TextFile, first: str, comments: list[str]) -> Iterator[str]:
    """Yield the rows that are atoms, and add the first comments among them to ``comments``."""
    second = [line for line in file.upcoming(5) if not _EMPTY.fullmatch(line)][:1]
    # A word such as "Net" that the first two rows both carry is a name.
    are_named_so = all(map(is_labelled_total, [first, *second]))
    for line in itertools.chain([first], _table_lines(file)):
        if _COMMENT.match(line):
            if len(comments) < _MOST_REMARKS:
                comments.append(line)
        elif not are_named_so and is_labelled_total(line):
            file.warn(
                f"line {file.line}, {line.strip()[:60]!r}, is a row of totals, and was left out."
            )
        else:
            yield line


def _row_number(file: TextFile, fields: list[str], previous: int | None) -> int:
    """Return the number in a row's unnamed first field.

    It must count the rows. Otherwise the field that the header lacks may as well be the last.
    """
    expected = (0, 1) if previous is None else (previous + 1,)
    if not fields[0].isdecimal() or len(fields[0]) > 15 or int(fields[0]) not in expected:
        file.fail(f"the row has {len(fields)} cells, but the header has one fewer; correct it.")
    return int(fields[0])


def _rows(
    file: TextFile, lines: Iterator[str], row_format: RowFormat, labelled: bool
) -> np.ndarray:
    """Return x, y, z and q of each row, as the file has them."""
    width = row_format.width
    fewest = max(row_format.places) + 1 if row_format.delimiter else width
    values = array("d")
    has_commas = False
    has_points = False
    row_number = None
    for line in lines:
        fields = split_row(line, row_format.delimiter)
        if labelled and fields and NUMBER.fullmatch(fields[0]) and line.lstrip()[0] not in "\"'":
            row_number = _row_number(file, fields, row_number)
        if not fewest <= len(fields) <= width:
            file.fail(f"the row has {len(fields)} cells, where {width} belong; correct it.")
        words = [fields[place] for place in row_format.places]
        text = "".join(words)
        has_commas |= "," in text
        has_points |= "." in text
        if has_commas and has_points:
            file.fail("numbers have both commas and points; use one, and no thousands separator.")
        if has_commas:
            words = [word.replace(",", ".") for word in words]
        values.extend(map(file.number, words, "xyzq"))
    rows = np.frombuffer(values).reshape(-1, 4)
    # The x of a lattice may count the rows too.
    if row_number is not None and width == 5 and (len(rows) < 2 or is_whole(rows[:, :2])):
        file.fail("the rows have one cell more than the header; name it there.", at_line=False)
    return rows


def _charge_comes_first(file: TextFile, rows: np.ndarray, orca: bool) -> bool:
    """Tell whether unnamed columns under a count are ORCA's q x y z, and not x y z q."""
    first = rows[:, 0]
    last = rows[:, 3]
    against_first = resemblance(np.roll(rows, -1, 1), ChosenBy.FORMAT) or not first.any()
    against_last = resemblance(rows, ChosenBy.GUESS) or not last.any()
    if orca:
        last_is_likelier = against_first and not against_last and np.abs(last).max() <= USUAL_CHARGE
        return not last_is_likelier
    if against_first or np.abs(first).max() > USUAL_CHARGE:
        return False
    enough_rows = 3 if is_balanced(first) else 10
    if against_last and len(rows) >= enough_rows and not is_whole(last):
        return True
    if is_balanced(first) and not against_last and not has_whole_sum(last):
        file.warn(
            "after its count, column 4 was taken as the charge, but ORCA has it in column 1; pass "
            'columns="x y z q" or columns="q x y z".'
        )
    return False


def _check_count(file: TextFile, preamble: _Preamble, rows: np.ndarray, orca: bool) -> None:
    if preamble.declared in (None, len(rows)) or preamble.header:
        return
    mismatch = f"its first line declares {preamble.declared} charges, but {len(rows)} follow"
    if orca:
        file.fail(f"{mismatch}; the file is cut or was edited.", at_line=False)
    file.warn(f"{mismatch}; all were read.")


def _check_totals(file: TextFile, rows: np.ndarray, options: ReadOptions) -> None:
    which = unlabelled_total(rows)
    if which is None:
        return
    finding = f"the {which} row is the sum of the others"
    if options.columns is None:
        file.fail(
            f"{finding}; remove that row of totals, or if it is an atom, pass columns=.",
            at_line=False,
        )
    file.warn(f"{finding}, and was read as an atom; if it holds totals, remove it.")


def _read(file: TextFile, options: ReadOptions, orca: bool) -> Reading:
    check_index(file, options.model, 1, "model", "tables")
    preamble = _preamble(file, options)
    if preamble is None:
        return Reading(np.zeros((0, 4)), "", ChosenBy.GUESS)

    labelled = False
    if options.columns is not None:
        row_format = _format_by_caller(file, preamble, options)
    elif preamble.header and not preamble.title:
        row_format, labelled = _format_by_header(file, preamble, options.charge_column)
    else:
        row_format = _format_by_guess(file, preamble, options.charge_column)
    scales = with_units(file, row_format, preamble.remarks, options).scales

    # Units may also stand in a column of their own, or in a comment further down.
    late_remarks = [preamble.first_row] if "unit" in preamble.header.lower() else []
    lines = _atom_lines(file, preamble.first_row, late_remarks)
    rows = _rows(file, lines, row_format, labelled)
    if scales[:3] == (1, 1, 1) and options.unit is None:
        warn_of_mention(file, late_remarks)
    _check_count(file, preamble, rows, orca)
    _check_totals(file, rows, options)

    is_counted = orca or len(rows) in (preamble.declared, lone_count(preamble.title))
    is_guessed = row_format.chosen_by is ChosenBy.GUESS
    if is_counted and is_guessed and _charge_comes_first(file, rows, orca):
        return Reading(np.roll(rows, -1, 1) * scales, "column 1, as ORCA has it", ChosenBy.FORMAT)
    # A column that has a unit of charge needs no further check.
    chosen_by = row_format.chosen_by if scales[3] == 1 else ChosenBy.CALLER
    return Reading(rows * scales, row_format.source, chosen_by)


def read_table(file: TextFile, options: ReadOptions) -> Reading:
    """Return the atoms of a table."""
    return _read(file, options, orca=False)


def read_orca(file: TextFile, options: ReadOptions) -> Reading:
    """Return ORCA's point charges: a count, and then rows of q, x, y and z."""
    return _read(file, options, orca=True)
