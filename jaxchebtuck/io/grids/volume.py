"""What the grid formats share: axes from a header, and a stream of values."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ..._base.limits import check_memory
from ..text import TextFile

_FORTRAN_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})(?![\d.])")
_GLUED_MINUS = re.compile(r"(?<=\d)-")
_FOOTER = re.compile(r"\s*(?!nan|inf)[a-z]{2}", re.IGNORECASE)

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
    sets: int = 1,
) -> tuple[np.ndarray, ...]:
    """Check a header's geometry and size, and return the coordinates along each axis."""
    if min(*shape, sets) < 1:
        file.fail(f"the header gives the shape {tuple(shape)}; each count must be at least 1.")
    needed = 16 * math.prod(map(float, (*shape, sets)))
    check_memory(needed, f"{file.path}: a grid of shape {tuple(shape)}", "check the header")
    matrix = np.array(steps)
    along = np.diag(matrix)
    drift = np.abs(matrix - np.diag(along)) * (np.array(shape)[:, None] - 1)
    if (drift > 1e-5 * np.abs(along)).any() or ((along == 0) & (np.array(shape) > 1)).any():
        file.fail(
            f"the axes {matrix.tolist()} are skewed, rotated or of no length; resample the data "
            "on a grid along x, y and z.",
            at_line=False,
        )
    return tuple(o + s * np.arange(n) for o, s, n in zip(origin, along, shape, strict=True))


def _by_line(file: TextFile, block: str, footer: bool) -> tuple[np.ndarray, bool]:
    """Read a piece that has oddities. Also tell whether the footer began in it."""
    values: list[float] = []
    for line in block.split("\n"):
        if footer and _FOOTER.match(line):
            return np.array(values), True
        line = _GLUED_MINUS.sub(" -", _FORTRAN_EXPONENT.sub(r"\1e\2", line.partition("#")[0]))
        values.extend(file.number(word, "a value") for word in line.split())
        file.line += 1
    file.line -= 1
    return np.array(values), False


def read_values(file: TextFile, count: int, footer: bool) -> np.ndarray:
    """Read exactly ``count`` values. If ``footer``, they end at a line that starts with a word."""
    parts, found, done, last = [], 0, False, ""
    allowance = file.size + 2**23
    for block in file.blocks():
        if file.size > allowance + 100 * found:
            file.fail(f"the file goes on far beyond what its {found} values need; is it a grid?")
        if done:  # reading on checks the gzip sum
            continue
        try:
            part = np.array(block.split(), float)
            clean = "_" not in block and np.isfinite(part).all()
        except ValueError:
            clean = False
        if not clean:
            part, done = _by_line(file, block, footer)
        found, last = found + len(part), (last + block[-400:])[-400:]
        if found > count:
            break
        parts.append(part)
    if found != count:
        file.fail(
            f"the header declares {count} values, but {'at least ' * (found > count)}{found} "
            "follow; the file is cut, has a stray line, or its header is wrong.",
            at_line=False,
        )
    lengths = [len(word.lstrip("+-")) for word in last.split()[-6:]]
    if (
        not done
        and last == last.rstrip()
        and len(lengths) == 6
        and len(set(lengths[:5])) == 1
        and 6 < lengths[0] > lengths[5]
    ):
        file.fail(f"the file is cut inside its last value, {last.split()[-1]!r}.", at_line=False)
    return np.concatenate(parts)


def format_values(values: np.ndarray, per_line: int) -> str:
    """Write each row of a matrix on lines of its own. No number passes 20 characters."""
    full, rest = divmod(values.shape[1], per_line)
    row = "".join(
        " ".join(["%.12e"] * count) + "\n" for count in [per_line] * full + [rest] if count
    )
    return (row * len(values)) % tuple(values.ravel().tolist())
