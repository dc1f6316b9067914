r"""The comment line of an XYZ file: its keys and values, and the cell that they give.

The line is cut into entries once, from left to right, so nothing inside a value is ever taken for
a key. The grammar is that of ASE and of libAtoms' extxyz::

    entry  = item ["=" (array | item)]             note="with pbc=T in it"   relaxed
    item   = "..." | '...' | {...} | [...] | word  Lattice=[[4, 0, 0], [0, 4, 0], [0, 0, 4]]
    array  = numbers or truth values, unquoted     pbc=T T F

A backslash in quotes escapes the next character. A comment may also be free text, so a quote or a
bracket counts only if it starts an item and is closed.
"""

import re
from collections.abc import Iterator

import numpy as np

from ..text import parse_float
from .cell import Cell, Flags, faulty, from_parameters, from_vectors

_ENCLOSED = r"""
    "(?:\\.|[^"\\])*+" | '(?:\\.|[^'\\])*+' | \{[^{}]*+\} | \[(?:[^\[\]]|\[[^\[\]]*+\])*+\]
"""
_NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?\d++)?+"
_SCALAR = rf"(?:{_NUMBER}|\.?(?i:true|false|t|f)\.?)"
_ENTRY = re.compile(
    rf"""
    (?: (?P<enclosed_key>{_ENCLOSED}) | (?P<key>[^\s=]++) )
    (?: \s*+ = (?:
        (?= \s++ [^\s="'\[{{]++ = )  # no value, since the next entry follows
      | \s*+ (?P<enclosed_value>{_ENCLOSED})
      | \s*+ (?P<value> \(? {_SCALAR} (?:[\s,]++{_SCALAR})+ \)? (?!\S|\s*+=) | \S*+ )
    ))?
    """,
    re.VERBOSE,
)
_ESCAPE = re.compile(r"\\(.)")
# ASE writes the backslashes and tabs of a text with no escape, so its own grammar may then cut the
# line wrongly. But it always puts the structure's entries at the two ends, where they can be found.
_UNESCAPED = re.compile(r"\\|[^\S ]")
_ASE_START = re.compile(r'(?:Lattice="(?P<Lattice>[^"]*)" )?Properties=(?P<Properties>\S+) ')
_ASE_END = re.compile(r' pbc="(?P<pbc>[TF] [TF] [TF])"\s*\Z')

_TRUTHS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_ALL_PERIODIC = (True, True, True)
#: Keys and words, in lower case, under which programs write a cell when they do not use Lattice.
_OTHER_CELL_NAMES = ("lattice", "cell", "box")
_NOTHING_BUT_A_CELL = re.compile(
    r"[\s#!%]*+(?P<name>cell|box)\s*+[:=]?(?P<numbers>[-+\d\s.e]++)", re.IGNORECASE
)
_CELL_IN_TEXT = re.compile(
    rf"\b({'|'.join(_OTHER_CELL_NAMES)})[^\d;]{{0,12}}?[\s:=\"'(\[]++"
    rf"{_NUMBER}([\s,x]++{_NUMBER}){{2}}",
    re.IGNORECASE,
)


def _inside(enclosed: str) -> str:
    return _ESCAPE.sub(r"\1", enclosed[1:-1])


def _entries(line: str) -> Iterator[tuple[str, str]]:
    """Yield each key that has a value, with that value."""
    for entry in _ENTRY.finditer(line):
        key = entry["key"] or _inside(entry["enclosed_key"])
        if entry["enclosed_value"]:
            yield key, _inside(entry["enclosed_value"])
        elif entry["value"]:
            yield key, entry["value"]
    start = _ASE_START.match(line)
    end = _ASE_END.search(line)
    if start and end and _UNESCAPED.search(line):
        framing = start.groupdict() | end.groupdict()
        yield from ((key, value) for key, value in framing.items() if value)


class Comment:
    """A comment line. Of two equal keys the last counts, as in ASE.

    Attributes:
        text: The line.
        values: The value of each key, as text.
        properties: The names, types and widths of the columns, or None in a plain XYZ file.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.values = dict(_entries(text))
        properties = self.get("Properties")
        is_meant = "Properties" in self.values or ":" in (properties or "")
        self.properties = properties if is_meant else None

    def get(self, key: str) -> str | None:
        """Return the value of this key, or else of one that differs from it only in case."""
        if key in self.values:
            return self.values[key]
        alike = (value for other, value in self.values.items() if other.lower() == key.lower())
        return next(alike, None)

    @property
    def is_extended(self) -> bool:
        """Whether it has a key that marks an extended XYZ file."""
        return bool(self.properties) or len(_numbers(self.get("Lattice") or "")) == 9


def _numbers(text: str) -> list[float]:
    """Return the numbers of an array, or none if it holds anything else."""
    numbers = [parse_float(word) for word in re.findall(r"[^\s,()\[\]]+", text)]
    return [] if np.isnan(numbers).any() else numbers


def _pbc(text: str) -> Flags | None:
    """Return the flags that one or three truth values give, or None for any other text."""
    words = re.findall(r"\w+", text.lower())
    if len(words) == 1:
        words *= 3
    if len(words) != 3 or not set(words) <= set(_TRUTHS):
        return None
    first, second, third = (_TRUTHS[word] for word in words)
    return first, second, third


def _vectors(numbers: list[float]) -> np.ndarray | None:
    """Return the cell of three lengths or of nine components."""
    if len(numbers) == 3:
        return np.diag(numbers)
    return np.reshape(numbers, (3, 3)) if len(numbers) == 9 else None


def _vectors_under_another_key(comment: Comment) -> np.ndarray | None:
    """Return a cell from a key such as ``cell``. Other text, as in lattice=fcc, is passed over."""
    for name in _OTHER_CELL_NAMES:
        vectors = _vectors(_numbers(comment.get(name) or ""))
        if vectors is not None:
            return vectors
    return None


def _plain_cell(name: str, text: str) -> Cell | None:
    """Return the cell of three lengths, which three angles may follow."""
    count = len(text.split())
    if count not in (3, 6):
        return None
    cell = from_parameters(text + " 90 90 90" if count == 3 else text, name)
    # Six numbers after "box" may also be its bounds.
    return None if cell and cell.fault and name.lower() == "box" else cell


def cell_of(comment: Comment) -> Cell | None:
    """Return the cell that ``Lattice`` and ``pbc`` give, or a comment like "cell: 20 20 20"."""
    plain = _NOTHING_BUT_A_CELL.fullmatch(comment.text)
    if plain and len(plain["numbers"].split()) != 9:
        return _plain_cell(plain["name"], plain["numbers"])

    flags = comment.get("pbc")
    pbc = _ALL_PERIODIC if flags is None else _pbc(flags)
    if pbc is None:
        return faulty(f"pbc is {flags!r:.100}, and not three of T and F")

    lattice = comment.values.get("Lattice")
    if lattice is not None:
        vectors = _vectors(_numbers(lattice))
        if vectors is None and not any(pbc):
            return None
        if vectors is None:
            return faulty(f"Lattice is {lattice!r:.100}, and not nine numbers, or three")
    elif any(pbc):
        vectors = _vectors_under_another_key(comment)
    else:
        return None

    if flags is None and (vectors is None or not vectors.any()):
        return None
    if vectors is None:
        return faulty("pbc is set, but there is no Lattice")
    return from_vectors(vectors, pbc)


def mention_of_a_cell(comment: Comment) -> str | None:
    """Return words that may give a cell in a form that is not read, unless ``pbc`` settles it."""
    if comment.get("pbc") is not None:
        return None
    # In a comment with keys, what stands inside a value says nothing of this structure.
    keyed = (f"{key} {comment.get(key)}" for key in _OTHER_CELL_NAMES)
    text = "; ".join(keyed) if comment.properties else comment.text
    found = _CELL_IN_TEXT.search(text)
    if found is None:
        return None
    sides = {parse_float(word) for word in re.findall(_NUMBER, found[0])}
    return None if sides in ({0}, {1}) else found[0]  # as programs write where there is no cell
