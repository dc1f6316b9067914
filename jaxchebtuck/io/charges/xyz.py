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
from ..text import TextFile, chosen
from . import header
from .cell import Cell, from_vectors
from .comment import Comment, cell_of, mention_of_a_cell
from .header import Layout
from .notes import warn_of_mention, with_units
from .reading import CHARGE_NAMES, Reading, Request, Warrant, choose_charges

_BYTES_PER_ATOM = 32
_UNIT_KEYS = ("units", "unit", "length_units", "length_unit", "pos_units", "pos_unit")
# A symbol and three numbers as %16.8f.
_ROW_BY_ASE = re.compile(r"\S+ ?( [ \d-]{7}\.\d{8}){3}")
#: After its atoms, a file of QM9 has the frequencies, the SMILES strings and the InChI strings.
_QM9_EXTRA_LINES = 3


class _Rows(NamedTuple):
    """How to read a frame's atoms. ``others`` are further columns of charges, with their places."""

    layout: Layout
    others: dict[str, int]


def _places(file: TextFile, properties: str) -> tuple[dict[tuple[str, int], int], int]:
    """Return the first field of each property, by its name and width, and the count of fields."""
    parts = properties.lower().split(":")
    if len(parts) % 3:
        file.fail("Properties must list name:type:count triples; correct it.")
    places = {}
    fields = 0
    for name, count in zip(parts[::3], parts[2::3], strict=True):
        width = file.integer(count, "a count in Properties")
        if width < 1:
            file.fail("a count in Properties is below 1; correct it.")
        places[name, width] = fields
        fields += width
    return places, fields


def _extended_rows(file: TextFile, properties: str, wanted: str | None) -> _Rows:
    places, fields = _places(file, properties)
    start = places.get(("pos", 3), places.get(("positions", 3)))
    names = [wanted.lower()] if wanted else CHARGE_NAMES
    charges = {name: places[name, 1] for name in names if (name, 1) in places}
    if start is None or not charges:
        present = ", ".join(name for name, _ in places)
        file.fail(
            f"Properties has {present:.300}; it needs pos and a column of charges "
            f"({wanted or ', '.join(CHARGE_NAMES)}). If it has another name, pass charge_column=."
        )
    name = next(iter(charges))
    columns = [start, start + 1, start + 2, charges.pop(name)]
    warrant = Warrant.CHOSEN if wanted else Warrant.NAMED
    return _Rows(Layout(None, columns, fields, name=name, warrant=warrant), charges)


def _plain_layout(file: TextFile, comment: str, fields: int, wanted: str | None) -> Layout:
    """Return the layout of rows with this many fields, which the comment may name."""
    comment = comment.lstrip("#!% ")
    named = header.header_layout(file, header.without_lead_in(comment), wanted)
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
    return Layout(None, [1, 2, 3, 4], fields, warrant=Warrant.PLACED)


def _remarks_on_units(file: TextFile, comment: Comment, row: str, request: Request) -> list[str]:
    """Return the text that may set the units: all of a plain comment, or one key's value."""
    if not comment.properties:
        return [comment.text]
    unit = next(filter(None, map(comment.get, _UNIT_KEYS)), "").lower()
    # ASE writes Å whatever a key says, and atomic units may be those of the energy alone. A unit
    # that is only mentioned gives a warning.
    if "pbc" in comment.values and _ROW_BY_ASE.match(row):
        if request.unit is None:
            warn_of_mention(file, [f"units: {unit}"])
        return []
    return [f"units: {unit}" if unit in LENGTHS else f"some units: {unit}"]


def _rows(file: TextFile, comment: Comment, row: str, request: Request) -> _Rows:
    """Return how to read the atoms, of which ``row`` is the first."""
    if request.columns is not None:
        rows = _Rows(header.given_layout(request), {})
    elif comment.properties:
        rows = _extended_rows(file, comment.properties, request.charge_column)
    else:
        rows = _Rows(_plain_layout(file, comment.text, len(row.split()), request.charge_column), {})
    remarks = _remarks_on_units(file, comment, row, request)
    return rows._replace(layout=with_units(file, rows.layout, remarks, request))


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


def _cell_after_atoms(file: TextFile, comment: str) -> Cell | None:
    """Read what follows a frame's atoms, and return the cell if that gives one."""
    if comment.lstrip().startswith("gdb") and not file.next_filled().strip().isdecimal():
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


def _read_frame(file: TextFile, count: int, comment: Comment, request: Request) -> Reading:
    lines = _atom_lines(file, count)
    first = next(lines)
    layout, others = _rows(file, comment, first, request)
    columns = [*layout.columns, *others.values()]
    values = array("d")
    for line in itertools.chain([first], lines):
        words = line.split()
        if len(words) != layout.width:
            file.fail(f"the atom has {len(words)} fields, where {layout.width} belong.")
        values.extend(file.number(words[index], f"field {index + 1}") for index in columns)
    table = np.frombuffer(values).reshape(count, len(columns))

    if others:
        charges = dict(zip([layout.name, *others], table[:, 3:].T, strict=True))
        name = choose_charges(charges, file.warn)
        table = np.column_stack([table[:, :3], charges[name]])
        if name in others:
            layout = layout._replace(name=name, columns=[*layout.columns[:3], others[name]])

    cell = _cell_after_atoms(file, comment.text) or cell_of(comment)
    if cell is not None:
        cell = cell._replace(vectors=cell.vectors * layout.scales[:3])
    elif mention := mention_of_a_cell(comment):
        file.warn(
            f"the comment has {mention!r:.80}, but no cell was read from it; if the structure is "
            'periodic, give its three vectors as Lattice="...".'
        )
    return Reading(table * layout.scales, layout.column, layout.warrant, cell)


def _skip_frame(file: TextFile, count: int, comment: str) -> None:
    for _ in _atom_lines(file, count):
        pass
    _cell_after_atoms(file, comment)


def read_xyz(file: TextFile, request: Request) -> Reading:
    """Return one frame's atoms."""
    reading = Reading(np.zeros((0, 4)), "", Warrant.PLACED)
    frames = 0
    for line in file.filled_lines():
        count = file.integer(line.strip(), "the count of atoms that starts a frame")
        if count < 0:
            file.fail(f"the count of atoms is {count}; correct it.")
        what = f"{file.path}: a frame of {count} atoms"
        check_memory(_BYTES_PER_ATOM * count, what, "check its first line")
        comment = _comment_line(file)
        if count and frames == (request.model or 0):
            reading = _read_frame(file, count, Comment(comment), request)
        else:
            _skip_frame(file, count, comment)
        frames += 1
    chosen(file, request.model, frames, "model", "frames")
    return reading
