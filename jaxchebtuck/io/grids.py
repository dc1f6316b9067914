"""Files of values on a regular grid."""

import contextlib
import gzip
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks
from .._base.points import is_single
from ..units import BOHR
from .atomic import replacing
from .cube import cube_text, read_cube
from .dx import dx_text, read_dx
from .text import TextFile, as_path, chosen, suffix
from .volume import Grid

#: The format of each suffix.
GRID_FORMATS = {"dx": "dx", "opendx": "dx", "dxbin": "dx", "cube": "cube", "cub": "cube"}


def _detect(path: Path) -> str:
    if suffix(path) in GRID_FORMATS:
        return GRID_FORMATS[suffix(path)]
    with TextFile(path) as file:
        start = list(itertools.islice(file.lines(), 200))
        if any("gridpositions" in line.lower() for line in start):
            return "dx"
        if [len(line.split()) for line in start[3:6]] != [4] * 3:
            file.fail(
                "this is no OpenDX or cube file; for charges, use read_charges.", at_line=False
            )
    return "cube"


def read_grid(
    path: Any, *, dataset: int | None = None, unit: str | None = None, format: str | None = None
) -> Grid:
    """Read an OpenDX or a Gaussian cube file, which may be gzipped.

    Args:
        path: The file.
        dataset: Which of a cube's orbitals, from 0. By default the first, with a warning if there
            are more.
        unit: ``"bohr"`` or ``"angstrom"``, to override the file's unit of length.
        format: ``"dx"`` or ``"cube"``. By default the suffix tells, or else the content.

    Returns:
        The values as the file has them, and three coordinate vectors in Å, all float64 NumPy
        arrays: the arguments of ``from_grid``.
    """
    path = as_path(path)
    dataset = None if dataset is None else checks.integer(dataset, "dataset", 0)
    unit = None if unit is None else checks.choice(unit, ("bohr", "angstrom"), "unit")
    kind = checks.choice(format or _detect(path), ("dx", "cube"), "format")
    with TextFile(path) as file:
        if kind == "cube":
            return read_cube(file, dataset, unit)
        chosen(file, dataset, 1, "dataset", "data sets")
        values, axes = read_dx(file)
    return values, tuple(axis * (BOHR if unit == "bohr" else 1.0) for axis in axes)


def _even_axis(axis: Any, count: int, name: str) -> np.ndarray:
    points = checks.host_array(axis, name)
    if points.shape != (count,):
        raise ValueError(
            f"{name} has shape {points.shape}; values needs {count} coordinates there."
        )
    even, step = np.linspace(points[0], points[-1], count), np.ptp(points) / max(count - 1, 1)
    rounding = 4e-7 * np.abs(points).max() if is_single(checks.real_array(axis, name)) else 0
    if np.abs(points - even).max() > 1e-6 * step + rounding or (count > 1 and not step):
        raise ValueError(
            f"{name} is not evenly spaced, which the format needs; resample with "
            "f.on_grid at numpy.linspace."
        )
    return even


def write_grid(path: Any, values: Any, axes: Any) -> None:
    """Write ``(nx, ny, nz)`` values on evenly spaced axes in Å, with 13 digits.

    The suffix selects OpenDX (``.dx``) or cube (``.cube``, ``.cub``); ``.gz`` may follow.
    Descending axes are flipped. A failed write leaves an old file whole.
    """
    path = as_path(path)
    if suffix(path) not in ("dx", "cube", "cub"):
        raise ValueError(f"path is {str(path)!r}; end it in .dx, .cube or .cub, and .gz if wanted.")
    array = checks.host_array(values, "values")
    if array.ndim != 3 or not array.size or not hasattr(axes, "__len__") or len(axes) != 3:
        raise ValueError(
            f"values has shape {array.shape}; pass an array of three axes, and a list of their "
            "three coordinate vectors."
        )
    even = [_even_axis(axes[index], n, f"axes[{index}]") for index, n in enumerate(array.shape)]
    array = np.flip(array, tuple(index for index, axis in enumerate(even) if axis[0] > axis[-1]))
    steps = [np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in even]
    text = (dx_text if suffix(path) == "dx" else cube_text)(array, [a.min() for a in even], steps)
    with contextlib.ExitStack() as stack:
        file: Any = stack.enter_context(replacing(path))
        if path.suffix.lower() == ".gz":
            file = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        for piece in text:
            file.write(piece.encode("ascii"))
