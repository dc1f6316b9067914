"""Gaussian cube files.

The values follow a header, with z running fastest::

    two lines of title
    atoms   origin x y z   [values per point]     a negative count announces orbitals
    nx      step x y z                            three negative counts mean Å, and not bohr
    ny      step x y z
    nz      step x y z
    number  charge  x y z                         one line for each atom
    [count of orbitals, and their numbers]        the orbitals then alternate, point by point
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...units import BOHR
from ..lengths import LENGTHS
from ..text import TextFile, check_index, parse_float
from .volume import Grid, format_values, make_axes, numbers, read_values

# Not as part of the values' unit, such as e/Angstrom^3.
_UNITS = {
    "angstrom": re.compile(
        r"(?<!/)(?<!/ )(?<!per )\b([aå]ngstr\w+|angs?|å)\b(?![*^-]|\d)", re.IGNORECASE
    ),
    "bohr": re.compile(r"(?<!/)(?<!/ )(?<!per )\bbohrs?\b(?![*^-])", re.IGNORECASE),
}
_VALUE = re.compile(r"[-+]?\d*\.\d{4}")
_MOST_BLANK_LINES = 10_000
_MOST_ORBITALS = 100_000
_VALUES_PER_LINE = 6


class Header(NamedTuple):
    """What precedes the values. Lengths are in the file's unit, and counts keep their signs.

    Each of the ``atoms`` is its number, its charge or 0 if it has none, and x, y and z.
    """

    title: str
    origin: list[float]
    counts: list[int]
    steps: list[list[float]]
    datasets: int
    atoms: list[list[float]]


def length_unit(file: TextFile, header: Header, unit: str | None) -> float:
    """Return the file's unit of length in Å."""
    if unit is not None:
        return LENGTHS[unit]
    negative = sum(count < 0 for count in header.counts)
    taken = "angstrom" if negative == 3 else "bohr"
    in_title = [name for name, pattern in _UNITS.items() if pattern.search(header.title)]
    if negative in (1, 2):
        file.warn(
            "the counts have mixed signs, so lengths are taken as bohr; pass unit= to choose."
        )
    elif in_title and taken not in in_title:
        said = in_title[0]
        file.warn(
            f"the title speaks of {said}, but the signs of the counts mean {taken}, which was "
            f'taken; pass unit="{said}" or unit="{taken}" to choose.'
        )
    return LENGTHS[taken]


def _orbitals_follow(file: TextFile) -> bool:
    """Tell whether a list of orbitals comes next, as Molden writes after a positive count."""
    rows = [words for line in file.upcoming(6) if (words := line.split())]
    if len(rows) < 2 or not all(word.isdecimal() for word in rows[0]):
        return False
    return rows[0][0] == str(len(rows[0]) - 1) and all(map(_VALUE.match, rows[1]))


def _next_row(file: TextFile) -> list[str]:
    """Return the words of the next line that is not blank."""
    for line in itertools.islice(file.lines(), _MOST_BLANK_LINES):
        if words := line.split():
            return words
    file.fail("the header breaks off; the file is cut.")


def _count_of_orbitals(file: TextFile) -> int:
    """Read the list of orbitals, which may take several lines."""
    record = _next_row(file)
    count = file.integer(record[0], "the count of orbitals")
    while len(record) <= min(count, _MOST_ORBITALS):
        record += _next_row(file)
    if len(record) != count + 1 or not all(word.lstrip("-").isdigit() for word in record):
        file.fail("a negative count of atoms needs a list of orbitals here; correct the header.")
    return count


def read_header(file: TextFile) -> Header:
    """Read up to the first value."""
    title = " ".join(itertools.islice(file.lines(), 2))
    words = _next_row(file)
    origin = numbers(file, words[1:4], 3, "the origin, after the count of atoms,")
    atoms = file.integer(words[0], "the count of atoms")
    datasets = file.integer(words[4], "the count of values per point") if len(words) > 4 else 1

    counts = []
    steps = []
    for _ in range(3):
        count, *step = _next_row(file)
        counts.append(file.integer(count, "a count of points"))
        steps.append(numbers(file, step, 3, "an axis, after its count,"))
    rows = []
    for _ in range(abs(atoms)):
        number, *atom = _next_row(file)
        expected = 3 if len(atom) == 3 else 4  # some programs leave out the charge
        found = numbers(file, atom, expected, "an atom, after its number,")
        rows.append([parse_float(number), found[0] if expected == 4 else 0.0, *found[-3:]])
    if atoms < 0 or _orbitals_follow(file):
        datasets = _count_of_orbitals(file)
    return Header(title, origin, counts, steps, datasets, rows)


def read_cube(file: TextFile, dataset: int | None, unit: str | None) -> Grid:
    """Return one data set's values, and the axes in Å."""
    header = read_header(file)
    length = length_unit(file, header, unit)
    shape = [abs(count) for count in header.counts]
    axes = make_axes(file, shape, header.origin, header.steps, header.datasets)
    check_index(file, dataset, header.datasets, "dataset", "data sets")
    stream = read_values(file, math.prod(shape) * header.datasets, has_footer=False)
    values = stream.reshape(*shape, header.datasets)[..., dataset or 0]
    return np.ascontiguousarray(values), tuple(axis * length for axis in axes)


def cube_text(values: np.ndarray, origin: Sequence[float], steps: Sequence[float]) -> Iterator[str]:
    """Yield a file with lengths in bohr, and one dummy atom, as some viewers need an atom."""
    yield "Written by jaxchebtuck\nOUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n"
    for count, row in zip((1, *values.shape), [origin, *np.diag(steps)], strict=True):
        yield f"{count:5d} {format_values(np.array([row]) / BOHR, 3)}"
    yield f"{0:5d} {format_values(np.array([[0, *origin]]) / BOHR, 4)}"
    for plane in values:
        yield format_values(plane, _VALUES_PER_LINE)
