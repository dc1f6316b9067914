"""OpenDX files of scalars on a regular grid."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..text import TextFile
from .volume import Grid, format_values, make_axes, numbers, read_values

_MOST_HEADER_LINES = 10_000
_VALUES_PER_LINE = 3
_VALUES_PER_PIECE = _VALUES_PER_LINE * 2**15
_FOOTER = """attribute "dep" string "positions"
object "regular positions regular connections" class field
component "positions" value 1
component "connections" value 2
component "data" value 3
"""


def _check_array(file: TextFile, text: str, shape: Sequence[int] | None) -> None:
    if re.search(r"\b(binary|ieee|msb|lsb|xdr)\b", text):
        file.fail("the data is binary, which is not supported; write the map as text.")
    if shape is None:
        file.fail("this is a mesh (an array before any gridpositions); write a regular grid.")
    if re.search(r"\bshape (?!1\b)|\bcomplex\b", text):
        file.fail("the data is vectors or complex; write one real value per point.")
    if not text.endswith("follows"):
        file.fail("the values are kept elsewhere (no 'data follows'); write them into the file.")
    items = re.search(r"\bitems (\S+)", text)
    if items and file.integer(items[1], "items") != math.prod(shape):
        file.fail(
            f"items is {items[1]}, but the grid has shape {tuple(shape)}; correct the header."
        )


def read_dx(file: TextFile) -> Grid:
    """Return the values and the axes, in the file's unit of length."""
    shape = None
    origin = None
    steps: list[list[float]] = []
    has_array = False
    for line in file.lines():
        words = line.partition("#")[0].lower().replace('"', " ").split()
        if "gridpositions" in words:
            counts = words[words.index("gridpositions") + 1 :]
            counts = counts[1:] if counts[:1] == ["counts"] else counts
            numbers(file, counts, 3, "gridpositions")
            shape = [file.integer(word, "a count") for word in counts]
        elif words[:1] == ["origin"]:
            origin = numbers(file, words[1:], 3, "origin")
        elif words[:1] == ["delta"] and len(steps) < 4:
            steps.append(numbers(file, words[1:], 3, "delta"))
        elif words[:1] == ["object"] and "array" in words:
            _check_array(file, " ".join(words), shape)
            has_array = True
            break
        if file.line >= _MOST_HEADER_LINES:
            break
    if shape is None or origin is None or len(steps) != 3 or not has_array:
        file.fail(
            "an OpenDX header needs gridpositions, an origin, three deltas and an array, and one "
            "is missing; check that this is a whole DX file."
        )
    axes = make_axes(file, shape, origin, steps)
    return read_values(file, math.prod(shape), has_footer=True).reshape(shape), axes


def dx_text(values: np.ndarray, origin: Sequence[float], steps: Sequence[float]) -> Iterator[str]:
    """Yield a file in APBS's layout, which is the one that PyMOL reads rightly."""
    counts = " ".join(map(str, values.shape))
    yield f"# Written by jaxchebtuck\nobject 1 class gridpositions counts {counts}\n"
    yield f"origin {format_values(np.array([origin]), 3)}"
    for step in np.diag(steps):
        yield f"delta {format_values(step[None], 3)}"
    yield f"object 2 class gridconnections counts {counts}\n"
    yield f"object 3 class array type double rank 0 items {values.size} data follows\n"
    flat = values.ravel()
    for start in range(0, len(flat), _VALUES_PER_PIECE):
        yield format_values(flat[None, start : start + _VALUES_PER_PIECE], _VALUES_PER_LINE)
    yield _FOOTER
