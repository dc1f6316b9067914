"""XYZ files: extended, or plain with the charge in a fifth column.

A file is a run of frames. Each has a count, a comment and that many atoms. Up to three lines such
as ``VEC1 4 0 0`` may follow, or the three further lines of the QM9 data set.
"""

import itertools
import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.limits import check_memory
from ..lengths import LENGTHS
from ..text import TextFile, check_index
from . import header
from .cell import Cell, from_vectors
from .comment import Comment, cell_of, mention_of_a_cell
from .header import RowFormat
from .reading import CHARGE_NAMES, ChosenBy, Reading, ReadOptions, choose_charges
from .stated_units import warn_of_mention, with_units

_BYTES_PER_ATOM = 32
_UNIT_KEYS = ("units", "unit", "length_units", "length_unit", "pos_units", "pos_unit")
# A symbol and three numbers as %16.8f.
_ROW_BY_ASE = re.compile(r"\S+ ?( [ \d-]{7}\.\d{8}){3}")
#: After its atoms, a file of QM9 has the frequencies, the SMILES strings and the InChI strings.
_QM9_EXTRA_LINES = 3


class _Rows(NamedTuple):
    """How to read a frame's atoms. ``others`` gives the place of each further set of charges."""

    row_format: RowFormat
    others: dict[str, int]


def _first_fields(file: TextFile, properties: str) -> tuple[dict[tuple[str, int], int], int]:
    """Return the first field of each property, by its name and width, and the count of fields."""
    parts = properties.lower().split(":")
    if len(parts) % 3:
        file.fail("Properties must list name:type:count triples; correct it.")
    starts = {}
    fields = 0
    for name, count in zip(parts[::3], parts[2::3], strict=True):
        width = file.integer(count, "a count in Properties")
        if width < 1:
            file.fail("a count in Properties is below 1; correct it.")
        starts[name, width] = fields
        fields += width
    return starts, fields


def _extended_rows(file: TextFile, properties: str, wanted: str | None) -> _Rows:
    starts, fields = _first_fields(file, properties)
    x = starts.get(("pos", 3), starts.get(("positions", 3)))
    names = [wanted.lower()] if wanted else CHARGE_NAMES
    charges = {name: starts[name, 1] for name in names if (name, 1) in starts}
    if x is None or not charges:
        present = ", ".join(name for name, _ in starts)
        file.fail(
            f"Properties has {present:.300}; it needs pos and a column of charges "
            f"({wanted or ', '.join(CHARGE_NAMES)}). If it has another name, pass charge_column=."
        )
    name = next(iter(charges))
    places = [x, x + 1, x + 2, charges.pop(name)]
    chosen_by = ChosenBy.CALLER if wanted else ChosenBy.HEADER
    return _Rows(RowFormat(None, places, fields, name=name, chosen_by=chosen_by), charges)


def _plain_format(file: TextFile, comment: str, fields: int, wanted: str | None) -> RowFormat:
    """Return the format of rows with this many fields, which the comment may name."""
    comment = comment.lstrip("#!% ")
    named = header.format_of_header(file, header.without_lead_in(comment), wanted)
    if named is not None and fields == named.width:
        return named
    if named is not None and fields == named.width + 1:
        return named.after_label()
    if fields == 4 or header.denies_charges(comment, fields):
        file.fail(
            "this is a plain XYZ file, with no charges; add them as a fifth column (charge_column= "
            "only picks among columns that the file names)."
        )
    if fields != 5 or wanted is not None:
        file.fail(
            f"the atom has {fields} fields, and no Properties names them; name each with columns=, "
            'such as columns="element x y z q _".'
        )
    return RowFormat(None, [1, 2, 3, 4], fields, chosen_by=ChosenBy.FORMAT)


def _remarks_on_units(
    file: TextFile, comment: Comment, row: str, options: ReadOptions
) -> list[str]:
    """Return the text that may set the units: all of a plain comment, or one key's value."""
    if not comment.properties:
        return [comment.text]
    unit = next(filter(None, map(comment.get, _UNIT_KEYS)), "").lower()
    # ASE writes Å whatever a key says, and atomic units may be those of the energy alone. A unit
    # that is only mentioned gives a warning.
    if "pbc" in comment.values and _ROW_BY_ASE.match(row):
        if options.unit is None:
            warn_of_mention(file, [f"units: {unit}"])
        return []
    return [f"units: {unit}" if unit in LENGTHS else f"some units: {unit}"]


def _rows(file: TextFile, comment: Comment, row: str, options: ReadOptions) -> _Rows:
    """Return how to read the atoms, of which ``row`` is the first."""
    if options.columns is not None:
        rows = _Rows(header.format_of_columns(options), {})
    elif comment.properties:
        rows = _extended_rows(file, comment.properties, options.charge_column)
    else:
        rows = _Rows(_plain_format(file, comment.text, len(row.split()), options.charge_column), {})
    remarks = _remarks_on_units(file, comment, row, options)
    return rows._replace(row_format=with_units(file, rows.row_format, remarks, options))


def _comment_line(file: TextFile) -> str:
    line = next(file.lines(), "")
    # Doubled line ends put an empty line before the comment.
    if not line and Comment("".join(file.upcoming(1))).properties:
        return next(file.lines())
    return line


def _atom_lines(file: TextFile, count: int) -> Iterator[str]:
    found = 0
    for line in itertools.islice(file.filled_lines(), count):
        found += 1
        yield line
    if found < count:
        file.fail(f"the frame declares {count} atoms, but ends after {found}; the file is cut.")


def is_of_qm9(comment: str) -> bool:
    """Tell whether a comment is like those of the QM9 data set."""
    return comment.lstrip().startswith("gdb")


def _cell_after_atoms(file: TextFile, comment: str) -> Cell | None:
    """Read what follows a frame's atoms, and return the cell if that gives one."""
    if is_of_qm9(comment) and not file.next_filled().strip().isdecimal():
        extra = list(itertools.islice(file.filled_lines(), _QM9_EXTRA_LINES))
        if extra and (len(extra) < _QM9_EXTRA_LINES or "InChI=" not in extra[-1]):
            file.fail("QM9 has frequencies, SMILES and InChI after the atoms; check their count.")
        return None
    vectors = np.zeros((3, 3))
    count = 0
    while file.next_filled().startswith("VEC"):
        name, *words = next(file.filled_lines()).split()
        if count == 3 or name != f"VEC{count + 1}" or len(words) != 3:
            file.fail("a cell is VEC1, then VEC2 and VEC3, each with three numbers; correct it.")
        vectors[count] = [file.number(word, name) for word in words]
        count += 1
    return from_vectors(vectors, (count > 0, count > 1, count > 2)) if count else None


def _read_frame(file: TextFile, count: int, comment: Comment, options: ReadOptions) -> Reading:
    lines = _atom_lines(file, count)
    first = next(lines)
    row_format, others = _rows(file, comment, first, options)
    places = [*row_format.places, *others.values()]
    values = array("d")
    for line in itertools.chain([first], lines):
        words = line.split()
        if len(words) != row_format.width:
            file.fail(f"the atom has {len(words)} fields, where {row_format.width} belong.")
        values.extend(file.number(words[index], f"field {index + 1}") for index in places)
    table = np.frombuffer(values).reshape(count, len(places))

    if others:
        charges = dict(zip([row_format.name, *others], table[:, 3:].T, strict=True))
        name = choose_charges(charges, file.warn)
        table = np.column_stack([table[:, :3], charges[name]])
        if name in others:
            row_format = row_format._replace(
                name=name, places=[*row_format.places[:3], others[name]]
            )

    cell = _cell_after_atoms(file, comment.text) or cell_of(comment)
    if cell is not None:
        cell = cell._replace(vectors=cell.vectors * row_format.scales[:3])
    elif mention := mention_of_a_cell(comment):
        file.warn(
            f"the comment has {mention!r:.80}, but no cell was read from it; if the structure is "
            'periodic, give its three vectors as Lattice="...".'
        )
    return Reading(table * row_format.scales, row_format.source, row_format.chosen_by, cell)


def _skip_frame(file: TextFile, count: int, comment: str) -> None:
    for _ in _atom_lines(file, count):
        pass
    _cell_after_atoms(file, comment)


def read_xyz(file: TextFile, options: ReadOptions) -> Reading:
    """Return one frame's atoms."""
    reading = Reading(np.zeros((0, 4)), "", ChosenBy.FORMAT)
    frames = 0
    for line in file.filled_lines():
        count = file.integer(line.strip(), "the count of atoms that starts a frame")
        if count < 0:
            file.fail(f"the count of atoms is {count}; correct it.")
        what = f"{file.path}: a frame of {count} atoms"
        check_memory(_BYTES_PER_ATOM * count, what, "check its first line")
        comment = _comment_line(file)
        if count and frames == (options.model or 0):
            reading = _read_frame(file, count, Comment(comment), options)
        else:
            _skip_frame(file, count, comment)
        frames += 1
    check_index(file, options.model, frames, "model", "frames")
    return reading
