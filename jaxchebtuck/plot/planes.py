"""Pictures of a plane through a function."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, norm
from .._base.limits import check_memory
from ..function.chebtuck import ChebTuck
from ..function.points import is_inside
from ..function.table import Table
from ..particles.potential import Potential
from ..units import _factor, _Unit
from .canvas import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Drawable: TypeAlias = ChebTuck | Potential | Table
#: More images of a face than this would hide the picture.
_MOST_FACES = 20


def _periods(f: _Drawable) -> np.ndarray:
    """Return the periodic vectors, one a row."""
    if isinstance(f, Potential) and f.cell is not None:
        return f.cell[list(f.pbc)]
    return np.zeros((0, len(f.domain)))


class _Plane(NamedTuple):
    """The ``(n, n, d)`` points of a picture, and the two axes that run ``across`` it."""

    points: np.ndarray
    across: list[int]
    title: str
    unit: str
    periods: np.ndarray

    @property
    def mesh(self) -> list[np.ndarray]:
        return [self.points[..., axis] for axis in self.across]

    def _mark_faces(self, ax: "Axes") -> None:
        """Draw the lines on which a fractional coordinate is a whole number."""
        for fractions in np.moveaxis(self.points @ np.linalg.pinv(self.periods), -1, 0):
            low, high = np.floor(fractions.min()) + 1, np.ceil(fractions.max())
            if np.ptp(fractions) > 1e-9 and 0 < high - low <= _MOST_FACES:
                levels = np.arange(low, high)
                ax.contour(
                    *self.mesh, fractions, levels, colors="0.4", linewidths=0.6, linestyles="-"
                )

    def label(self, ax: "Axes") -> "Axes":
        self._mark_faces(ax)
        first, second = (
            "xyz"[axis] + (f" ({self.unit})" if self.unit else "") for axis in self.across
        )
        ax.set(xlabel=first, ylabel=second, title=self.title, aspect="equal")
        return ax


def _height(f: _Drawable, axis: int, value: ArrayLike | None) -> np.ndarray:
    """Return the ``(1,)`` place of a plane on the axis across it."""
    span = f.domain[axis : axis + 1]
    height = checks.host_array(np.mean(span) if value is None else value, "value").reshape(-1)
    periods = _periods(f)
    wraps = (np.linalg.pinv(periods) @ periods)[axis, axis] > 1 - 1e-14
    if len(height) != 1 or not (wraps or is_inside(height, span)):
        raise ValueError(f"value is {value!r}; pass a number in {checks.format_domain(span)}.")
    return height


def _plane(
    f: _Drawable, axis: int, value: ArrayLike | None, count: int, unit: str | None
) -> _Plane:
    if not isinstance(f, _Drawable) or len(f.domain) not in (2, 3):
        raise ValueError(f"f is {f!r}; pass a Potential, or a ChebTuck of 2 or 3 variables.")
    count, across, title = checks.integer(count, "resolution", 2), list(range(len(f.domain))), ""
    check_memory(100 * count**2, f"A picture of {count}^2 points", "pass a lower resolution")
    unit = ("Å" if isinstance(f, Potential) else "") if unit is None else unit
    lines = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in f.domain]
    if len(across) == 3:
        axis = across.pop(checks.axis_index(axis, 3))
        lines[axis] = _height(f, axis, value)
        title = f"{'xyz'[axis]} = {lines[axis][0]:.4g} {unit}".strip()
    points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(count, count, -1)
    return _Plane(points, across, title, unit, _periods(f))


def _scale(f: _Drawable, units: str | None) -> _Unit:
    """Return the factor on the values, and their name on a colour bar."""
    if isinstance(f, Potential):
        factor, name = _factor(units or "e/A")
        return _Unit(factor, f"potential ({name})")
    return _Unit(1.0, f"value ({units})" if units else "value")


def _image(
    ax: "Axes | None", plane: _Plane, values: np.ndarray, limit: float | None, label: str
) -> "Axes":
    """Draw ``(n, n, *shape)`` values: numbers by sign and size, and arrays by their 2-norm."""
    ax, values = axes_for(ax), values.reshape(*values.shape[:2], -1)
    signed = values.shape[2] == 1
    values = values[..., 0] if signed else norm(values, 2)
    peak = float(np.abs(values[np.isfinite(values)]).max(initial=0))
    limit = limit or peak or 1.0
    # Red is negative and blue positive, as molecular viewers have it.
    colours, low, ends = ("RdBu", -limit, "both") if signed else ("viridis", 0, "max")
    image = ax.pcolormesh(*plane.mesh, values, cmap=colours, vmin=low, vmax=limit, rasterized=True)
    label = label if signed else f"norm of {label}"
    ax.figure.colorbar(image, ax=ax, label=label, extend=ends if peak > limit else "neither")
    return plane.label(ax)


def slice(
    f: _Drawable,
    axis: int = 2,
    value: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    units: str | None = None,
    length_unit: str | None = None,
    limit: float | None = None,
    resolution: int = 200,
) -> "Axes":
    """Draw the values on a plane, in colours from ``-limit`` to ``limit``.

    A ``Potential`` is taken to be in e/Å and is converted to ``units``: ``"V"``, ``"kJ/mol"``,
    ``"kcal/mol"`` or ``"kT/e"``; its default ``limit`` clips the peaks at the charges. For a
    ``ChebTuck``, ``units`` is only a label. Values that are arrays are drawn by their 2-norm, from
    zero; pass ``f[i]`` for one component.
    """
    plane, unit = _plane(f, axis, value, resolution, length_unit), _scale(f, units)
    values = unit.factor * np.asarray(f(plane.points))
    if limit is not None:
        limit = checks.positive(limit, "limit")
    elif isinstance(f, Potential):
        limit = float(np.percentile(np.nan_to_num(np.abs(values)), 99))
    return _image(ax, plane, values, limit, unit.label)


def error_map(
    f: _Drawable,
    reference: Callable[[np.ndarray], ArrayLike],
    axis: int = 2,
    value: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    units: str | None = None,
    length_unit: str | None = None,
    resolution: int = 100,
) -> "Axes":
    """Draw ``f - reference`` on a plane, or its 2-norm if the values are arrays.

    ``reference`` maps points ``(P, d)`` to values ``(P, *shape)``.
    """
    plane, unit = _plane(f, axis, value, resolution, length_unit), _scale(f, units)
    points = plane.points.reshape(resolution**2, -1)
    found = np.asarray(f(points))
    truth = checks.host_array(reference(points), "The value of reference")
    if truth.shape != found.shape:
        raise ValueError(
            f"reference returns shape {truth.shape} for {len(points)} points, where f returns "
            f"{found.shape}; it must take rows of points. Wrap a function of one point in jax.vmap."
        )
    errors = unit.factor * (found - truth).reshape(resolution, resolution, -1)
    return _image(ax, plane, errors, None, f"error in {unit.label}")


def _vectors(f: _Drawable, points: np.ndarray) -> np.ndarray:
    if isinstance(f, Potential):
        return np.asarray(f.field(points), float)
    if f.shape not in ((), (f.ndim,)):
        raise ValueError(
            f"f has values of shape {f.shape} in {f.ndim} variables; pass a scalar function, such "
            f"as a component f[i], or a field of shape ({f.ndim},)."
        )
    return np.asarray(f(points) if f.shape else -f.gradient(points), float)


def field(
    f: _Drawable,
    axis: int = 2,
    value: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    length_unit: str | None = None,
    resolution: int = 24,
) -> "Axes":
    """Draw as arrows the part within a plane of a vector field, or of minus a scalar's gradient.

    The strongest fifth have one length.
    """
    plane = _plane(f, axis, value, resolution, length_unit)
    vectors = _vectors(f, plane.points)[..., plane.across]
    sizes = norm(np.nan_to_num(vectors), 2)[..., None]
    vectors = vectors / np.maximum(sizes, np.percentile(sizes, 80) or sizes.max() or 1.0)
    cell = min(np.ptp(each) for each in plane.mesh) / resolution
    ax = axes_for(ax)
    ax.quiver(
        *plane.mesh,
        *np.moveaxis(vectors, -1, 0),
        angles="xy",
        scale_units="xy",
        scale=1 / cell,
        pivot="mid",
    )
    return plane.label(ax)
