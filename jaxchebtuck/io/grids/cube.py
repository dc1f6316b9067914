"""Gaussian cube files."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ...units import BOHR
from ..lengths import LENGTHS
from ..text import TextFile, chosen
from .volume import Grid, format_values, make_axes, numbers, read_values

# Not as part of the values' unit, such as e/Angstrom^3.
_ANGSTROM = re.compile(
    r"(?<!/)(?<!/ )(?<!per )\b([aå]ngstr\w+|angs?|å)\b(?![*^-]|\d)", re.IGNORECASE
)
_BOHR = re.compile(r"(?<!/)(?<!/ )(?<!per )\bbohrs?\b(?![*^-])", re.IGNORECASE)
_VALUE = re.compile(r"[-+]?\d*\.\d{4}")
_MOST_BLANK_LINES = 10_000


def _length_unit(file: TextFile, title: str, counts: Sequence[int], unit: str | None) -> float:
    """Return the file's unit of length in Å."""
    if unit is not None:
        return LENGTHS[unit]
    negative = sum(count < 0 for count in counts)
    if negative in (1, 2):
        file.warn(
            "the counts have mixed signs, so lengths are taken as bohr; pass unit= to choose."
        )
    elif bool(_ANGSTROM.search(title)) != bool(bohr := _BOHR.search(title)):
        said, taken = "bohr" if bohr else "angstrom", "angstrom" if negative else "bohr"
        if said != taken:
            file.warn(
                f"the title speaks of {said}, but the signs of the counts mean {taken}, which was "
                f'taken; pass unit="{said}" or unit="{taken}" to choose.'
            )
    return 1.0 if negative == 3 else BOHR


def _orbitals_follow(file: TextFile) -> bool:
    """Tell whether a list of orbitals comes next, as Molden writes after a positive count."""
    rows = [words for line in file.upcoming(6) if (words := line.split())]
    if len(rows) < 2 or not all(word.isdecimal() for word in rows[0]):
        return False
    return rows[0][0] == str(len(rows[0]) - 1) and all(map(_VALUE.match, rows[1]))


def read_cube(file: TextFile, dataset: int | None, unit: str | None) -> Grid:
    """Return one data set's values, and the axes in Å."""
    lines = file.lines()
    title = " ".join(itertools.islice(lines, 2))

    def row() -> list[str]:
        rows = filter(None, map(str.split, itertools.islice(lines, _MOST_BLANK_LINES)))
        return next(rows, None) or file.fail("the header breaks off; the file is cut.")

    first = row()
    origin = numbers(file, first[1:4], 3, "the origin, after the count of atoms,")
    atoms = file.integer(first[0], "the count of atoms")
    sets = file.integer(first[4], "the count of values per point") if len(first) > 4 else 1
    counts, steps = [], []
    for _ in range(3):
        words = row()
        counts.append(file.integer(words[0], "a count of points"))
        steps.append(numbers(file, words[1:], 3, "an axis, after its count,"))
    for _ in range(abs(atoms)):
        words = row()
        numbers(file, words[1:], 3 if len(words) == 4 else 4, "an atom, after its number,")
    if atoms < 0 or _orbitals_follow(file):
        record = row()
        sets = file.integer(record[0], "the count of orbitals")
        while len(record) <= min(sets, 100_000):
            record += row()
        if len(record) != sets + 1 or not all(word.lstrip("-").isdigit() for word in record):
            file.fail(
                "a negative count of atoms needs a list of orbitals here; correct the header."
            )
    shape, scale = [abs(count) for count in counts], _length_unit(file, title, counts, unit)
    axes = make_axes(file, shape, origin, steps, sets)
    chosen(file, dataset, sets, "dataset", "data sets")
    values = read_values(file, math.prod(shape) * sets, footer=False).reshape(*shape, sets)
    return np.ascontiguousarray(values[..., dataset or 0]), tuple(axis * scale for axis in axes)


def cube_text(values: np.ndarray, origin: Sequence[float], steps: Sequence[float]) -> Iterator[str]:
    """Yield a file with lengths in bohr, and one dummy atom, as some viewers need an atom."""
    yield "Written by jaxchebtuck\nOUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n"
    for count, row in zip((1, *values.shape), [origin, *np.diag(steps)], strict=True):
        yield f"{count:5d} {format_values(np.array([row]) / BOHR, 3)}"
    yield f"{0:5d} {format_values(np.array([[0, *origin]]) / BOHR, 4)}"
    for plane in values:
        yield format_values(plane, 6)
