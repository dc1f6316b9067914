"""The coordinate vectors of a grid, checked against the data and the box."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from ..._base import checks
from ..._base.arrays import ArrayLike, is_traced
from ...chebyshev.splines import DEGREES, GridAxis

#: One coordinate vector per axis. In one dimension the vector may stand alone.
Axes: TypeAlias = ArrayLike | Sequence[ArrayLike]

# The box may pass the grid by one spacing, and by its rounding.
_MOST_SPACINGS = 1.001


def vectors_of(axes: Axes) -> list[ArrayLike]:
    """Return the entries of ``axes``, or none if it is no sequence."""
    if isinstance(axes, jax.Array | np.ndarray):
        # Under jit, even the rows of a concrete JAX array would be traced.
        rows = axes if is_traced(axes) else np.asanyarray(axes)
        return list(rows) if rows.ndim > 1 or rows.dtype == object else [rows] * rows.ndim
    vectors: list[ArrayLike] = list(axes) if isinstance(axes, Iterable) else []
    numbers = all(np.isscalar(entry) or getattr(entry, "ndim", 1) == 0 for entry in vectors)
    return [axes] if vectors and numbers else vectors


def check_count(vectors: Sequence[ArrayLike], shape: Sequence[int], *, values: bool) -> None:
    """Demand a vector for each axis of the data; with ``values``, for its first axes."""
    if not 0 < len(vectors) <= len(shape) or (len(vectors) < len(shape) and not values):
        raise ValueError(
            f"axes has {len(vectors)} entries, but the data has shape {tuple(shape)}; "
            "give a list with one coordinate vector per axis."
        )


def as_grid(
    vectors: Sequence[ArrayLike], shape: Sequence[int], domain: ArrayLike | None, interpolation: str
) -> list[GridAxis]:
    """Check coordinate vectors against the first axes of the data and against the box."""
    degree = DEGREES[checks.choice(interpolation, DEGREES, "interpolation")]
    box = None if domain is None else checks.as_domain(domain, len(vectors))
    grid = []
    for index, (vector, count) in enumerate(zip(vectors, shape, strict=False)):
        name = f"axes[{index}]"
        points = checks.host_array(vector, name)
        _check_coordinates(points, name, count)
        _check_length(count, index, interpolation)
        span = (float(points.min()), float(points.max()))
        grid.append(GridAxis(points, span if box is None else box[index], degree))
        _check_interval(grid[-1], index)
    return grid


def _check_coordinates(points: np.ndarray, name: str, count: int) -> None:
    if points.shape != (count,):
        raise ValueError(
            f"{name} has shape {points.shape}, but the data has {count} entries on that axis; "
            f"give a vector of {count} coordinates. Any axes of a vector value come last."
        )
    steps = np.diff(points) * (1 if count and points[-1] > points[0] else -1)
    if not (steps > 0).all():
        at = int(np.argmin(steps > 0))
        fault = "repeats a coordinate" if len(np.unique(points)) < count else "is not in order"
        raise ValueError(
            f"{name} {fault}: entries {at} and {at + 1} are {points[at]:g} and {points[at + 1]:g}; "
            "coordinates must strictly ascend or strictly descend."
        )


def _check_length(count: int, index: int, kind: str) -> None:
    if count < 2:
        raise ValueError(
            f"axes[{index}] has {count} grid points, but any interpolation needs at least 2; "
            f"drop that axis from axes and from the data, as values.squeeze({index}) does, for a "
            "function of one variable fewer."
        )
    if count <= DEGREES[kind]:
        highest = max((name for name in DEGREES if DEGREES[name] < count), key=DEGREES.__getitem__)
        raise ValueError(
            f"axes[{index}] has {count} grid points, but {kind} interpolation needs at least "
            f"{DEGREES[kind] + 1}; give more points, or pass interpolation={highest!r}."
        )


def _check_interval(axis: GridAxis, index: int) -> None:
    points = np.sort(axis.coordinates)
    low, high = axis.interval
    below = (points[0] - low) / (points[1] - points[0])
    above = (high - points[-1]) / (points[-1] - points[-2])
    if max(below, above) > _MOST_SPACINGS or not len(axis.inside):
        raise ValueError(
            f"domain is [{low:g}, {high:g}] on axis {index}, but the grid spans [{points[0]:g}, "
            f"{points[-1]:g}]; it must hold a grid point, and end within one spacing of the grid."
        )


def unit_rows(axis: GridAxis) -> np.ndarray:
    """Return the grid points that lie in the interval, on [-1, 1]."""
    return np.clip(axis.unit(axis.coordinates[axis.inside]), -1, 1)
