"""Recognising a file's format: by its content, and where that is silent by its suffix."""

import re

from .charges.comment import Comment
from .charges.header import NUMBER, names_axes
from .charges.pdbqt import is_pdbqt
from .charges.records import has_columns
from .charges.tables import lone_count
from .foreign import text_format
from .text import TextFile, suffix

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


def _numbers(words: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, words))


def _is_cube(lines: list[str]) -> bool:
    """After two titles come an origin, three axes and an atom, each led by a whole number."""
    rows = [line.split() for line in lines[2:7]]
    if [len(row) for row in rows] not in ([4, 4, 4, 4, 5], [5, 4, 4, 4, 5]):
        return False
    return all(_WHOLE.fullmatch(row[0]) and _numbers(row) for row in rows)


def _is_xyz(lines: list[str], named: bool) -> bool:
    """A count, a comment and labelled atoms. Tables and ORCA's files may start with a count too."""
    start = next((index for index, line in enumerate(lines) if line.strip()), 0)
    count, comment, *rest = [*lines[start:], "", ""]
    if not count.strip().isdecimal():
        return False
    filled = [line for line in rest if line.strip()]
    if Comment(comment or "".join(filled[:1])).is_extended:
        return True
    rows = [line.split() for line in filled]
    if all(len(row) == 4 and _numbers(row) for row in [comment.split(), *rows[:1]]):
        return False
    if not rows or len(rows[0]) < 4 or not _numbers(rows[0][1:4]):
        return named
    if len(rows[0]) == 4 and NUMBER.fullmatch(rows[0][0]):
        # Four numbers are an atomic number and a position, or else a position and a charge.
        atoms = [row for row in rows[:100] if len(row) == 4]
        numbered = all(re.fullmatch(r"0|[1-9]\d?", row[0]) for row in atoms)
        pointed = all("." in word for row in atoms for word in row[1:])
        return numbered and (named or pointed) and not names_axes(comment)
    if named:
        return True
    # Under another name, it is a table unless a frame ends where its count says.
    size = int(count.strip()[:18])
    after = "".join(rows[size]) if len(rows) > size else ""
    whole = len(rows) == size or after.isdecimal() or after.startswith("VEC1")
    whole = whole or (len(rows) > size and comment.startswith("gdb"))  # QM9 has further lines
    comments = any(
        line.lstrip().startswith(("#", "%", "!", "/")) or " #" in line for line in filled
    )
    return whole and not comments and not names_axes(comment) and "," not in filled[0]


def _is_tabular(lines: list[str]) -> bool:
    """Tell whether most lines are nothing but numbers."""
    rows = [re.split(r"[\s,;]+", line.strip()) for line in lines[:200] if line.strip()]
    return 2 * sum(len(row) >= 4 and _numbers(row) for row in rows) > len(rows)


def recognise(file: TextFile) -> str:
    """Return one of the formats of charges or of grids, or refuse a foreign one by name."""
    lines, ending = file.upcoming(10_000), suffix(file.path)
    if any(line.lstrip()[:9].upper() == "@<TRIPOS>" for line in lines):
        return "mol2"
    if any(_DX.match(line[:200]) for line in lines[:200]):
        return "dx"
    if _is_cube(lines):
        return "cube"
    if foreign := text_format(lines):
        file.fail(foreign.refusal, at_line=False)
    atom = next(filter(_ATOM.match, lines), None)
    if atom is not None and (ending not in ("csv", "tsv") or has_columns(atom)):
        tree = any(line.startswith(("ROOT", "TORSDOF")) for line in lines)
        docked = tree or ending.startswith("pdbq")
        return "pdbqt" if is_pdbqt(atom, docked) else "pqr"
    if ending == "pc" and _starts_with_count(lines):
        return "orca"
    if _is_xyz(lines, named="xyz" in ending):
        return "xyz"
    by_name = _SUFFIXES.get(ending, "table")
    return "table" if by_name in CHARGE_FORMATS and _is_tabular(lines) else by_name


def _starts_with_count(lines: list[str]) -> bool:
    """Tell whether a count comes first, or after a title, and no header."""
    start = lines[:20]
    return any(map(lone_count, start)) and not any(map(names_axes, start))


def charge_format(file: TextFile) -> str:
    """Return the format of a file that should hold charges."""
    kind = recognise(file)
    if kind in GRID_FORMATS:
        file.fail(f"this is a grid file ({kind}); read it with read_grid.", at_line=False)
    return kind


def grid_format(file: TextFile) -> str:
    """Return the format of a file that should hold a grid."""
    kind, by_name = recognise(file), _SUFFIXES.get(suffix(file.path))
    if kind in GRID_FORMATS:
        return kind
    # A cube with no atoms, or a damaged one, looks like a table.
    if kind in ("table", "xyz") and by_name in GRID_FORMATS:
        return by_name
    if kind == "table" and [len(line.split()) for line in file.upcoming(6)[3:]] == [4] * 3:
        return "cube"
    file.fail("this is no OpenDX or cube file; for charges, use read_charges.", at_line=False)
