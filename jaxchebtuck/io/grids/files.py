"""Reading and writing a grid, in either format."""

import contextlib
import gzip
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike
from ...function.points import is_float32
from ..atomic import replacing
from ..formats import GRID_FORMATS, grid_format
from ..lengths import LENGTHS, as_length_unit
from ..text import FileName, TextFile, as_path, check_index, suffix
from .cube import cube_text, read_cube
from .dx import dx_text, read_dx
from .volume import Grid

#: How far a coordinate may lie from its even place: in steps, and in float32 also of its size.
_UNEVENNESS = 1e-6
_FLOAT32_ROUNDING = 4e-7
_GZIP_LEVEL = 4


def read_grid(
    path: FileName,
    *,
    dataset: int | None = None,
    unit: str | None = None,
    format: str | None = None,
) -> Grid:
    """Read an OpenDX or a Gaussian cube file, which may be gzipped.

    Args:
        path: The file.
        dataset: Which of a cube's orbitals, from 0. By default the first, with a warning if there
            are more.
        unit: ``"bohr"``, ``"angstrom"``, ``"nm"`` or ``"pm"``, in place of the file's own.
        format: ``"dx"`` or ``"cube"``. By default the content tells, or else the suffix.

    Returns:
        The values as the file has them, and three coordinate vectors in Å, all float64 NumPy
        arrays: the arguments of ``from_grid``.
    """
    path = as_path(path)
    dataset = None if dataset is None else checks.integer(dataset, "dataset", 0)
    unit = as_length_unit(unit)
    with TextFile(path) as file, np.errstate(over="ignore"):
        if checks.choice(format or grid_format(file), GRID_FORMATS, "format") == "cube":
            values, axes = read_cube(file, dataset, unit)
        else:
            check_index(file, dataset, 1, "dataset", "data sets")
            values, axes = read_dx(file)
            axes = tuple(axis * LENGTHS[unit or "angstrom"] for axis in axes)
        if not all(np.isfinite(axis).all() for axis in axes):
            file.fail("the grid's coordinates overflow; correct the header.", at_line=False)
    return values, axes


def _even_axis(axis: ArrayLike, count: int, name: str) -> np.ndarray:
    points = checks.host_array(axis, name)
    if points.shape != (count,):
        raise ValueError(
            f"{name} has shape {points.shape}; values needs {count} coordinates there."
        )
    even = np.linspace(points[0], points[-1], count)
    step = np.ptp(points) / max(count - 1, 1)
    slack = _UNEVENNESS * step
    if is_float32(checks.real_array(axis, name)):
        slack += _FLOAT32_ROUNDING * np.abs(points).max()
    if np.abs(points - even).max() > slack or (count > 1 and not step):
        raise ValueError(
            f"{name} is not evenly spaced, which the format needs; resample with "
            "f.on_grid at numpy.linspace."
        )
    return even


def write_grid(path: FileName, values: ArrayLike, axes: Sequence[ArrayLike] | Array) -> None:
    """Write values on a regular grid, with 13 digits. A failed write leaves an old file whole.

    Args:
        path: The file. Its suffix selects OpenDX (``.dx``) or cube (``.cube``, ``.cub``), and
            ``.gz`` may follow.
        values: Shape ``(nx, ny, nz)``.
        axes: Three evenly spaced coordinate vectors, in Å. Descending ones are flipped.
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
    descending = tuple(index for index, axis in enumerate(even) if axis[0] > axis[-1])
    origin = [axis.min() for axis in even]
    steps = [np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in even]
    as_text = dx_text if suffix(path) == "dx" else cube_text
    with contextlib.ExitStack() as stack:
        file: BinaryIO | gzip.GzipFile = stack.enter_context(replacing(path))
        if path.suffix.lower() == ".gz":
            file = stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0))
        for piece in as_text(np.flip(array, descending), origin, steps):
            file.write(piece.encode("ascii"))
