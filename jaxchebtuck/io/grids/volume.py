"""What the grid formats share: axes from a header, and a stream of values."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ..._base.limits import check_memory
from ..text import TextFile

# Fortran drops the E where an exponent has three digits, as in 0.33004-101.
_FORTRAN_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})(?![\d.])")
_GLUED_MINUS = re.compile(r"(?<=\d)-")
_FOOTER = re.compile(r"\s*(?!nan|inf)[a-z]{2}", re.IGNORECASE)

#: The values are held twice in float64: in parts, and joined.
_BYTES_PER_VALUE = 16
#: How far the end of an axis may lie off its direction, in steps.
_LARGEST_DRIFT = 1e-5
#: The most text that is read: so many characters for each value, and so many more.
_CHARACTERS_PER_VALUE = 100
_SPARE_CHARACTERS = 2**23
#: The last characters of the values, which show whether the file was cut.
_TAIL = 400
#: Values of up to this many characters were not written to a fixed width.
_SHORT_VALUE = 6

Grid = tuple[np.ndarray, tuple[np.ndarray, ...]]


def numbers(file: TextFile, words: Sequence[str], count: int, meaning: str) -> list[float]:
    """Return exactly ``count`` numbers of a header line."""
    if len(words) != count:
        file.fail(f"{meaning} needs {count} numbers, but has {len(words)}; correct the header.")
    return [file.number(word, meaning) for word in words]


def make_axes(
    file: TextFile,
    shape: Sequence[int],
    origin: Sequence[float],
    steps: Sequence[Sequence[float]],
    datasets: int = 1,
) -> tuple[np.ndarray, ...]:
    """Check a header's geometry and size, and return the coordinates along each axis."""
    if min(*shape, datasets) < 1:
        file.fail(f"the header gives the shape {tuple(shape)}; each count must be at least 1.")
    needed = _BYTES_PER_VALUE * math.prod(map(float, (*shape, datasets)))
    check_memory(needed, f"{file.path}: a grid of shape {tuple(shape)}", "check the header")
    matrix = np.array(steps)
    spacings = np.diag(matrix)
    intervals = np.array(shape) - 1
    drift = np.abs(matrix - np.diag(spacings)) * intervals[:, None]
    is_skewed = (drift > _LARGEST_DRIFT * np.abs(spacings)).any()
    if is_skewed or ((spacings == 0) & (intervals > 0)).any():
        file.fail(
            f"the axes {matrix.tolist()} are skewed, rotated or of no length; resample the data "
            "on a grid along x, y and z.",
            at_line=False,
        )
    return tuple(
        start + spacing * np.arange(count)
        for start, spacing, count in zip(origin, spacings, shape, strict=True)
    )


def _plain_values(block: str) -> np.ndarray | None:
    """Return the values of a block that is nothing but finite numbers. This is the fast way."""
    try:
        values = np.array(block.split(), float)
    except ValueError:
        return None
    return values if "_" not in block and np.isfinite(values).all() else None


def _values_by_line(file: TextFile, block: str, has_footer: bool) -> tuple[np.ndarray, bool]:
    """Read a block that has oddities. Also tell whether the footer began in it."""
    values: list[float] = []
    for line in block.split("\n"):
        if has_footer and _FOOTER.match(line):
            return np.array(values), True
        line = _FORTRAN_EXPONENT.sub(r"\1e\2", line.partition("#")[0])
        words = _GLUED_MINUS.sub(" -", line).split()
        values.extend(file.number(word, "a value") for word in words)
        file.line += 1
    file.line -= 1
    return np.array(values), False


def _ends_inside_a_value(tail: str) -> bool:
    """Tell whether text ends, with no line break, in a value shorter than five equal ones."""
    lengths = [len(word.lstrip("+-")) for word in tail.split()[-6:]]
    if tail != tail.rstrip() or len(lengths) < 6:
        return False
    *others, last = lengths
    return len(set(others)) == 1 and others[0] > max(last, _SHORT_VALUE)


def read_values(file: TextFile, count: int, has_footer: bool) -> np.ndarray:
    """Read exactly ``count`` values. A footer begins at a line that starts with a word."""
    parts = []
    found = 0
    in_footer = False
    tail = ""
    allowance = file.size + _SPARE_CHARACTERS
    for block in file.blocks():
        if file.size > allowance + _CHARACTERS_PER_VALUE * found:
            file.fail(f"the file goes on far beyond what its {found} values need; is it a grid?")
        if in_footer:  # reading on checks the gzip sum
            continue
        part = _plain_values(block)
        if part is None:
            part, in_footer = _values_by_line(file, block, has_footer)
        found += len(part)
        tail = (tail + block[-_TAIL:])[-_TAIL:]
        if found > count:
            break
        parts.append(part)
    if found != count:
        following = f"at least {found}" if found > count else found
        file.fail(
            f"the header declares {count} values, but {following} follow; the file is cut, has a "
            "stray line, or its header is wrong.",
            at_line=False,
        )
    if not in_footer and _ends_inside_a_value(tail):
        file.fail(f"the file is cut inside its last value, {tail.split()[-1]!r}.", at_line=False)
    return np.concatenate(parts)


def format_values(values: np.ndarray, per_line: int) -> str:
    """Write each row of a matrix on lines of its own. No number passes 20 characters."""
    full_lines, rest = divmod(values.shape[1], per_line)
    counts = [per_line] * full_lines + [rest]
    row = "".join(" ".join(["%.12e"] * count) + "\n" for count in counts if count)
    return (row * len(values)) % tuple(values.ravel().tolist())
