"""Gaussian cube files."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..units import BOHR
from .text import TextFile, chosen
from .volume import Grid, format_values, make_axes, numbers, read_values


def _length_unit(file: TextFile, counts: Sequence[int], unit: str | None) -> float:
    negative = sum(count < 0 for count in counts)
    if unit is None and negative in (1, 2):
        file.warn(
            "the counts have mixed signs, so lengths are taken as bohr; pass unit= to choose."
        )
    return 1.0 if unit == "angstrom" or (unit is None and negative == 3) else BOHR


def read_cube(file: TextFile, dataset: int | None, unit: str | None) -> Grid:
    """Return one data set's values, and the axes in Å."""
    lines = file.lines()
    list(itertools.islice(lines, 2))  # the titles, which may be empty
    rows = filter(None, map(str.split, lines))

    def row() -> list[str]:
        return next(rows, None) or file.fail("the file ends inside its header; it is cut.")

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
    if atoms < 0:
        record = row()
        sets = file.integer(record[0], "the count of orbitals")
        while len(record) <= min(sets, 100_000):
            record += row()
        if len(record) != sets + 1 or not all(word.lstrip("-").isdigit() for word in record):
            file.fail(
                "a negative count of atoms needs a list of orbitals here; correct the header."
            )
    shape, scale = [abs(count) for count in counts], _length_unit(file, counts, unit)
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
