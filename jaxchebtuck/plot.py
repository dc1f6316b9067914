"""Pictures of functions and potentials. Needs matplotlib, the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the ``Axes``. A plane is given by
the ``axis`` across it and the ``value`` on that axis, by default the middle of the box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._base import checks
from ._base.arrays import to_host, unfold
from ._base.points import is_inside
from .function.chebtuck import ChebTuck
from .function.chopping import slice_norms
from .function.table import Table
from .particles.potential import Potential
from .tensor.formats import Tucker
from .tensor.to_tolerance import orthonormal
from .units import _factor

__all__ = ["coefficients", "error_map", "field", "singular_values", "slice"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib; run: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


class _Plane(NamedTuple):
    points: np.ndarray
    across: list[int]
    title: str
    unit: str

    @property
    def mesh(self) -> list[np.ndarray]:
        return [self.points[..., axis] for axis in self.across]

    def label(self, ax: Any) -> Any:
        first, second = (
            "xyz"[axis] + (f" ({self.unit})" if self.unit else "") for axis in self.across
        )
        ax.set(xlabel=first, ylabel=second, title=self.title, aspect="equal")
        return ax


def _plane(f: Any, axis: int, value: float | None, count: int, unit: str | None) -> _Plane:
    if not isinstance(f, ChebTuck | Potential | Table) or len(f.domain) not in (2, 3):
        raise ValueError(f"f is {f!r}; pass a Potential, or a ChebTuck of 2 or 3 variables.")
    count, across, title = checks.integer(count, "resolution", 2), list(range(len(f.domain))), ""
    unit = ("Å" if isinstance(f, Potential) else "") if unit is None else unit
    lines = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in f.domain]
    if len(across) == 3:
        axis = across.pop(checks.axis_index(axis, 3))
        span = f.domain[axis : axis + 1]
        lines[axis] = checks.host_array(np.mean(span) if value is None else value, "value").reshape(
            -1
        )
        if len(lines[axis]) != 1 or not is_inside(lines[axis], span):
            raise ValueError(f"value is {value!r}; pass a number in {checks.format_domain(span)}.")
        title = f"{'xyz'[axis]} = {lines[axis][0]:.4g} {unit}".strip()
    points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(count, count, -1)
    return _Plane(points, across, title, unit)


def _scale(f: Any, units: str | None) -> tuple[float, str]:
    """Return the factor on the values, and their name on a colour bar."""
    if isinstance(f, Potential):
        factor, name = _factor(units or "e/A")
        return factor, f"potential ({name})"
    return 1.0, f"value ({units})" if units else "value"


def _diverging(ax: Any, plane: _Plane, values: np.ndarray, limit: float, label: str) -> Any:
    ax, limit = _axes(ax), limit or 1.0
    # Red is negative and blue positive, as molecular viewers have it.
    image = ax.pcolormesh(
        *plane.mesh, values, cmap="RdBu", vmin=-limit, vmax=limit, rasterized=True
    )
    ax.figure.colorbar(
        image, ax=ax, label=label, extend="both" if np.abs(values).max() > limit else "neither"
    )
    return plane.label(ax)


def slice(
    f: Any,
    axis: int = 2,
    value: float | None = None,
    *,
    ax: Any = None,
    units: str | None = None,
    length_unit: str | None = None,
    limit: float | None = None,
    resolution: int = 200,
) -> Any:
    """Draw the values on a plane, in colours from ``-limit`` to ``limit``.

    A ``Potential`` is taken to be in e/Å and is converted to ``units``: ``"V"``, ``"kJ/mol"``,
    ``"kcal/mol"`` or ``"kT/e"``; its default ``limit`` clips the peaks at the charges. For a
    ``ChebTuck``, ``units`` is only a label.
    """
    plane, (factor, label) = _plane(f, axis, value, resolution, length_unit), _scale(f, units)
    values = factor * np.asarray(f(plane.points))
    usual = np.percentile(np.abs(values), 99 if isinstance(f, Potential) else 100)
    return _diverging(
        ax, plane, values, usual if limit is None else checks.positive(limit, "limit"), label
    )


def error_map(
    f: Any,
    reference: Callable[[np.ndarray], Any],
    axis: int = 2,
    value: float | None = None,
    *,
    ax: Any = None,
    units: str | None = None,
    length_unit: str | None = None,
    resolution: int = 100,
) -> Any:
    """Draw ``f - reference`` on a plane. ``reference`` maps points ``(P, d)`` to ``(P,)``."""
    plane, (factor, label) = _plane(f, axis, value, resolution, length_unit), _scale(f, units)
    points = plane.points.reshape(resolution**2, -1)
    truth = checks.host_array(reference(points), "The value of reference")
    if truth.shape != (len(points),):
        raise ValueError(
            f"reference returns shape {truth.shape} for {len(points)} points; it must take rows of "
            "points. Wrap a function of one point in jax.vmap."
        )
    errors = factor * (np.asarray(f(points)) - truth).reshape(resolution, resolution)
    return _diverging(ax, plane, errors, np.abs(errors).max(), f"error in {label}")


def field(
    f: Any,
    axis: int = 2,
    value: float | None = None,
    *,
    ax: Any = None,
    length_unit: str | None = None,
    resolution: int = 24,
) -> Any:
    """Draw minus the gradient within a plane as arrows. The strongest fifth have one length."""
    plane = _plane(f, axis, value, resolution, length_unit)
    vectors = f.field(plane.points) if isinstance(f, Potential) else -f.gradient(plane.points)
    vectors = np.asarray(vectors, float)[..., plane.across]
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    vectors = vectors / np.maximum(sizes, np.percentile(sizes, 80) or 1.0)
    cell = min(np.ptp(each) for each in plane.mesh) / resolution
    ax = _axes(ax)
    ax.quiver(
        *plane.mesh,
        *np.moveaxis(vectors, -1, 0),
        angles="xy",
        scale_units="xy",
        scale=1 / cell,
        pivot="mid",
    )
    return plane.label(ax)


def _decay(
    f: Any, sizes: Callable[[Tucker, int], np.ndarray], first: int, ax: Any, **labels: str
) -> Any:
    smooth = f.long_range if isinstance(f, Potential) else f
    if not isinstance(smooth, ChebTuck):
        raise ValueError(f"f is a {type(f).__name__}; pass a ChebTuck or a Potential.")
    series, ax = orthonormal(to_host(smooth._tucker)), _axes(ax)
    for axis in range(smooth.ndim):
        values = sizes(series, axis)
        values = np.maximum(values / (values.max() or 1.0), np.finfo(smooth.dtype).eps / 10)
        name = "xyz"[axis] if smooth.ndim <= 3 else f"axis {axis}"
        ax.semilogy(
            first + np.arange(len(values)), values, "o+x."[axis % 4], ms=5, mfc="none", label=name
        )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(**labels)
    ax.legend()
    return ax


def coefficients(f: Any, *, ax: Any = None) -> Any:
    """Draw, per axis, the norm of the Chebyshev coefficients of each degree."""
    return _decay(f, slice_norms, 0, ax, xlabel="degree", ylabel="relative size of coefficients")


def singular_values(f: Any, *, ax: Any = None) -> Any:
    """Draw, per axis, the singular values of the coefficient tensor."""

    def sizes(series: Tucker, axis: int) -> np.ndarray:
        return np.linalg.svd(unfold(series.core, axis), compute_uv=False)

    return _decay(f, sizes, 1, ax, xlabel="index", ylabel="relative singular value")
