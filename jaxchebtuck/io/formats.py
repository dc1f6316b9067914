"""Recognising a file's format: by its content, and where that is silent by its suffix."""

import itertools
import re

from .charges.comment import Comment
from .charges.header import NUMBER, names_axes
from .charges.mol2 import SECTION_MARK
from .charges.pdbqt import is_pdbqt
from .charges.records import has_columns
from .charges.tables import COMMENT_MARKS, lone_count
from .charges.xyz import is_of_qm9
from .foreign import text_format
from .text import LONGEST_RECORD, TextFile, suffix

CHARGE_FORMATS = ("pqr", "pdbqt", "mol2", "xyz", "orca", "table")
GRID_FORMATS = ("dx", "cube")

_SUFFIXES = {
    **dict.fromkeys(("pqr", "pdb", "ent"), "pqr"),
    **dict.fromkeys(("dx", "opendx", "dxbin"), "dx"),
    **dict.fromkeys(("cube", "cub"), "cube"),
    "pdbqt": "pdbqt",
    "mol2": "mol2",
}
_ATOM = re.compile(r"\s*(ATOM|HETATM)\s*\d")
_DX = re.compile(r"\s*object\s.*\bgridpositions\b", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?\d+")
_ATOMIC_NUMBER = re.compile(r"0|[1-9]\d?")

#: How many lines are looked at: for a first atom, for a header, for a sample of rows, for a title.
_MOST_LINES = 10_000
_HEADER_LINES = 200
_SAMPLE_LINES = 100
_TITLE_LINES = 20
#: In digits.
_LONGEST_COUNT = 18


def _are_numbers(words: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, words))


def _is_cube(lines: list[str]) -> bool:
    """After two titles come an origin, three axes and an atom, each led by a whole number."""
    rows = [line.split() for line in lines[2:7]]
    if [len(row) for row in rows] not in ([4, 4, 4, 4, 5], [5, 4, 4, 4, 5]):
        return False
    return all(_WHOLE.fullmatch(row[0]) and _are_numbers(row) for row in rows)


def _start_with_atomic_numbers(rows: list[list[str]], has_xyz_suffix: bool) -> bool:
    """Tell whether rows of four numbers are an element and a position, and not x, y, z and q."""
    atoms = [row for row in rows[:_SAMPLE_LINES] if len(row) == 4]
    are_numbered = all(_ATOMIC_NUMBER.fullmatch(row[0]) for row in atoms)
    have_points = all("." in word for row in atoms for word in row[1:])
    return are_numbered and (has_xyz_suffix or have_points)


def _frame_ends(rows: list[list[str]], count: int, comment: str) -> bool:
    """Tell whether a frame of an XYZ file may end after this count of rows."""
    if len(rows) <= count:
        return len(rows) == count
    after = "".join(rows[count])
    return after.isdecimal() or after.startswith("VEC1") or is_of_qm9(comment)


def _is_xyz(lines: list[str], has_xyz_suffix: bool) -> bool:
    """A count, a comment and labelled atoms. Tables and ORCA's files may start with a count too."""
    from_first = itertools.dropwhile(lambda line: not line.strip(), lines)
    count, comment, *rest = [*from_first, "", ""]
    count = count.strip()
    if not count.isdecimal():
        return False
    filled = [line for line in rest if line.strip()]
    if Comment(comment or "".join(filled[:1])).is_extended:
        return True

    rows = [line.split() for line in filled]
    comment_is_a_row = all(
        len(row) == 4 and _are_numbers(row) for row in [comment.split(), *rows[:1]]
    )
    if comment_is_a_row:
        return False
    if not rows or len(rows[0]) < 4 or not _are_numbers(rows[0][1:4]):
        return has_xyz_suffix
    if len(rows[0]) == 4 and NUMBER.fullmatch(rows[0][0]):
        return _start_with_atomic_numbers(rows, has_xyz_suffix) and not names_axes(comment)
    if has_xyz_suffix:
        return True

    # Under another name, it is a table unless a frame ends where its count says.
    has_comments = any(line.lstrip().startswith(COMMENT_MARKS) or " #" in line for line in filled)
    if has_comments or names_axes(comment) or "," in filled[0]:
        return False
    return _frame_ends(rows, int(count[:_LONGEST_COUNT]), comment)


def _is_tabular(lines: list[str]) -> bool:
    """Tell whether most lines are nothing but numbers."""
    rows = [re.split(r"[\s,;]+", line.strip()) for line in lines[:_HEADER_LINES] if line.strip()]
    numeric = sum(len(row) >= 4 and _are_numbers(row) for row in rows)
    return numeric > len(rows) / 2


def _starts_with_count(lines: list[str]) -> bool:
    """Tell whether a count comes first, or after a title, and no header."""
    start = lines[:_TITLE_LINES]
    return any(map(lone_count, start)) and not any(map(names_axes, start))


def recognise(file: TextFile) -> str:
    """Return one of the formats of charges or of grids, or refuse a foreign one by name."""
    lines = file.upcoming(_MOST_LINES)
    ending = suffix(file.path)
    if any(line.lstrip()[: len(SECTION_MARK)].upper() == SECTION_MARK for line in lines):
        return "mol2"
    if any(_DX.match(line[:LONGEST_RECORD]) for line in lines[:_HEADER_LINES]):
        return "dx"
    if _is_cube(lines):
        return "cube"
    if foreign := text_format([line[:LONGEST_RECORD] for line in lines]):
        file.fail(foreign.refusal, at_line=False)
    atom = next(filter(_ATOM.match, lines), None)
    if atom is not None and (ending not in ("csv", "tsv") or has_columns(atom)):
        has_torsion_tree = any(line.startswith(("ROOT", "TORSDOF")) for line in lines)
        expected = has_torsion_tree or ending.startswith("pdbq")
        return "pdbqt" if is_pdbqt(atom, expected) else "pqr"
    if ending == "pc" and _starts_with_count(lines):
        return "orca"
    if _is_xyz(lines, has_xyz_suffix="xyz" in ending):
        return "xyz"
    by_suffix = _SUFFIXES.get(ending, "table")
    return "table" if by_suffix in CHARGE_FORMATS and _is_tabular(lines) else by_suffix


def charge_format(file: TextFile) -> str:
    """Return the format of a file that should hold charges."""
    kind = recognise(file)
    if kind in GRID_FORMATS:
        file.fail(f"this is a grid file ({kind}); read it with read_grid.", at_line=False)
    return kind


def grid_format(file: TextFile) -> str:
    """Return the format of a file that should hold a grid."""
    kind = recognise(file)
    by_suffix = _SUFFIXES.get(suffix(file.path))
    if kind in GRID_FORMATS:
        return kind
    # A cube with no atoms, or a damaged one, looks like a table.
    if kind in ("table", "xyz") and by_suffix in GRID_FORMATS:
        return by_suffix
    if kind == "table" and [len(line.split()) for line in file.upcoming(6)[3:]] == [4] * 3:
        return "cube"
    file.fail("this is no OpenDX or cube file; for charges, use read_charges.", at_line=False)
