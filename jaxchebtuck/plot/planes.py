"""Pictures of a plane through a function."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, norm
from .canvas import axes_for, set_title
from .scales import Scale, has_sharp_peaks, scale_for
from .subject import Cut, Drawable, Subject, Variables, are_alike, as_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More images of a cell's face than this would hide the picture.
_MOST_FACES = 20
_DEFAULT_CONTOURS = 10
# Arrows beyond this percentile of strength all have the full length.
_LONGEST_ARROWS = 80


class _Plane(NamedTuple):
    """A cut of two variables, and the ``(n, n, d)`` centres of its pixels."""

    subject: Subject
    cut: Cut
    points: np.ndarray

    @property
    def mesh(self) -> list[np.ndarray]:
        return [self.points[..., axis] for axis in self.cut.shown]

    def _mark_faces(self, ax: "Axes") -> None:
        """Draw the lines on which a fractional coordinate is a whole number."""
        for fractions in np.moveaxis(self.points @ np.linalg.pinv(self.subject.periods), -1, 0):
            levels = np.arange(np.floor(fractions.min()) + 1, np.ceil(fractions.max()))
            if np.ptp(fractions) > 1e-9 and 0 < len(levels) <= _MOST_FACES:
                ax.contour(
                    *self.mesh, fractions, levels, colors="0.4", linewidths=0.6, linestyles="-"
                )

    def finish(self, ax: "Axes") -> "Axes":
        self._mark_faces(ax)
        across, up = map(self.subject.axis_label, self.cut.shown)
        ax.set(xlabel=across, ylabel=up, aspect="equal" if are_alike(self.cut.sides) else "auto")
        set_title(ax, self.subject.cut_title(self.cut))
        return ax


def _plane(
    subject: Subject,
    across: tuple[int, ArrayLike | None],
    variables: Variables | None,
    through: ArrayLike | None,
    domain: ArrayLike | None,
    resolution: int,
) -> _Plane:
    """Place a plane by the variables in it, or in three variables by the axis ``across`` it."""
    axis, value = across
    if subject.ndim == 3 and variables is None:
        variables = [other for other in range(3) if other != checks.axis_index(axis, 3)]
    if subject.ndim > 3 and (value is not None or axis != 2):
        raise ValueError(
            f"axis and value place a plane in 3 variables, but f has {subject.ndim}; pass the two "
            "variables= to show, and the point through= which the plane goes."
        )
    cut = subject.cut(2, variables, through, domain)
    if subject.ndim == 3 and value is not None:
        (axis,) = {0, 1, 2} - set(cut.shown)
        height = checks.host_array(value, "value").reshape(-1)
        if len(height) != 1 or not subject.holds(axis, height[0]):
            span = checks.format_domain(subject.f.domain[axis : axis + 1])
            raise ValueError(f"value is {value!r}; pass a number in {span}.")
        cut = cut._replace(through=np.where(np.arange(3) == axis, height, cut.through))
    count = subject.resolution(resolution, 2)
    return _Plane(subject, cut, cut.grid((np.arange(count) + 0.5) / count))


def _contour_levels(contours: ArrayLike, scale: Scale) -> np.ndarray:
    if isinstance(contours, int | np.integer):
        count = _DEFAULT_CONTOURS * contours if isinstance(contours, bool) else contours
        count = checks.integer(count, "contours", 0)
        return scale.levels(count) if count else np.zeros(0)
    return np.unique(checks.host_array(contours, "contours"))


def _image(
    ax: "Axes | None",
    plane: _Plane,
    values: np.ndarray,
    label: str,
    *,
    limits: ArrayLike | None,
    log: bool,
    has_poles: bool = False,
    contours: ArrayLike = 0,
) -> "Axes":
    """Draw ``(n, n, *shape)`` values: numbers as they are, and arrays by their 2-norm."""
    subject = plane.subject
    values, is_norm = as_numbers(values, 2)
    # The linear scale of a norm starts at zero.
    seen = np.append(values, 0) if is_norm and not log else values
    scale = scale_for(seen, limits, log, has_poles=has_poles, eps=subject.eps)
    ax = axes_for(ax)
    levels = _contour_levels(contours, scale)
    colours = scale.colours(subject.is_potential)
    # A logarithm would leave holes where a value is zero or below.
    drawn = values.clip(scale.low) if log else values
    image = ax.pcolormesh(*plane.mesh, drawn, cmap=colours, norm=scale.norm(), rasterized=True)
    label = f"norm of {label}" if is_norm else label
    bar = ax.figure.colorbar(image, ax=ax, label=label, extend=scale.overflow(values))
    if len(levels):
        ink = "white" if colours == "viridis" else "0.15"
        bar.add_lines(ax.contour(*plane.mesh, values, levels, colors=ink, linewidths=0.6))
    return plane.finish(ax)


def slice(
    f: Drawable,
    axis: int = 2,
    value: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    variables: Variables | None = None,
    through: ArrayLike | None = None,
    domain: ArrayLike | None = None,
    names: Iterable[str] | None = None,
    label: str | None = None,
    units: str | None = None,
    length_unit: str | None = None,
    limits: ArrayLike | None = None,
    limit: float | None = None,
    log: bool | None = None,
    contours: ArrayLike = 0,
    resolution: int = 200,
) -> "Axes":
    """Draw the values on a plane, in colours.

    Values that are arrays are drawn by their 2-norm; pass ``f[i]`` for one component. For a
    periodic potential, grey lines mark the faces of the cell and of its images.

    Args:
        f: A ``ChebTuck`` or a ``Table`` of two or more variables, or a potential.
        axis: In three variables, the axis across the plane.
        value: The plane's place on that axis, by default the middle of the box.
        ax: The axes to draw on, by default those of a new figure.
        variables: The two variables to show, by axis or by name, in place of ``axis``. With more
            than three, the default is the first two.
        through: A point that gives the other variables their values, by default the box's middle.
        domain: A ``(low, high)`` pair for each variable that is shown, by default its whole range.
        names: A name for each variable of ``f``.
        label: The name of the values.
        units: A potential is converted from e/Å to ``"V"``, ``"kJ/mol"``, ``"kcal/mol"`` or
            ``"kT/e"``. For a function, this is only a label.
        length_unit: The unit that follows each variable's name, by default Å for a potential.
        limits: The ``(low, high)`` ends of the colours. The default is the range of the values,
            made symmetric if they have both signs. For a potential it clips the peaks.
        limit: Short for ``limits=(-limit, limit)``, or ``(0, limit)`` for a norm.
        log: Whether the colours follow the logarithm. With both signs, they are linear near zero.
            By default they do only for a function with sharp peaks, and no ``limits``.
        contours: About how many contour lines to draw, or a list of their levels.
        resolution: The pixels along each side.
    """
    subject = Subject(f, names, length_unit, units, label)
    plane = _plane(subject, (axis, value), variables, through, domain, resolution)
    if limit is not None:
        if limits is not None:
            raise ValueError("limit and limits are both given; pass one of them.")
        limit = checks.positive(limit, "limit")
        limits = (0 if np.prod(subject.shape) > 1 else -limit, limit)
    values = subject.values(plane.points)
    if log is None:
        log = limits is None and not subject.is_potential and has_sharp_peaks(values)
    return _image(
        ax,
        plane,
        values,
        subject.label,
        limits=limits,
        log=log,
        has_poles=subject.is_potential,
        contours=contours,
    )


def error_map(
    f: Drawable,
    reference: Callable[[np.ndarray], ArrayLike],
    axis: int = 2,
    value: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    variables: Variables | None = None,
    through: ArrayLike | None = None,
    domain: ArrayLike | None = None,
    names: Iterable[str] | None = None,
    label: str | None = None,
    units: str | None = None,
    length_unit: str | None = None,
    limits: ArrayLike | None = None,
    log: bool = False,
    resolution: int = 100,
) -> "Axes":
    """Draw ``f - reference`` on a plane, or its 2-norm if the values are arrays.

    ``reference`` maps points ``(P, d)`` to values ``(P, *shape)``. The other arguments are those of
    ``slice``.
    """
    subject = Subject(f, names, length_unit, units, label)
    plane = _plane(subject, (axis, value), variables, through, domain, resolution)
    points = plane.points.reshape(resolution**2, -1)
    found = subject.values(points)
    truth = checks.host_array(reference(points), "The value of reference")
    if truth.shape != found.shape:
        raise ValueError(
            f"reference returns shape {truth.shape} for {len(points)} points, where f returns "
            f"{found.shape}; it must take rows of points. Wrap a function of one point in jax.vmap."
        )
    errors = (found - subject.factor * truth).reshape(resolution, resolution, -1)
    label = subject.label if label else f"error in {subject.label}"
    return _image(ax, plane, errors, label, limits=limits, log=log)


def _arrows(plane: _Plane, lengths: np.ndarray) -> np.ndarray:
    """Return ``(n, n, 2)`` vectors on paper, where each axis is divided by one of ``lengths``."""
    subject, cut, points = plane
    if subject.shape not in ((), (subject.ndim,)):
        raise ValueError(
            f"f has values of shape {subject.shape} in {subject.ndim} variables; pass a scalar "
            f"function, such as a component f[i], or a field of shape ({subject.ndim},)."
        )
    if subject.shape:
        return subject.values(points)[..., cut.shown] / lengths
    if subject.is_potential:
        if not hasattr(subject.f, "field"):
            raise ValueError(f"f is a {type(subject.f).__name__}, which has no field; use slice.")
        return np.asarray(subject.f.field(points), float)[..., cut.shown] / lengths
    # On paper a slope grows as its axis shrinks, so the arrows stay across the contours.
    return -np.asarray(subject.f.gradient(points), float)[..., cut.shown] * lengths


def field(
    f: Drawable,
    axis: int = 2,
    value: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    variables: Variables | None = None,
    through: ArrayLike | None = None,
    domain: ArrayLike | None = None,
    names: Iterable[str] | None = None,
    length_unit: str | None = None,
    resolution: int = 24,
) -> "Axes":
    """Draw as arrows the part within a plane of a vector field, or of minus a scalar's gradient.

    The strongest fifth have one length. The arguments are those of ``slice``.
    """
    plane = _plane(
        Subject(f, names, length_unit), (axis, value), variables, through, domain, resolution
    )
    sides = plane.cut.sides
    lengths = np.full(2, sides.min()) if are_alike(sides) else sides
    vectors = _arrows(plane, lengths)
    sizes = norm(np.nan_to_num(vectors), 2)[..., None]
    vectors = vectors / np.maximum(sizes, np.percentile(sizes, _LONGEST_ARROWS) or sizes.max() or 1)
    # The longest arrow is a little shorter than the gap between two.
    across, up = np.moveaxis(vectors * lengths / (resolution + 1), -1, 0)
    ax = axes_for(ax)
    ax.quiver(*plane.mesh, across, up, angles="xy", scale_units="xy", scale=1, pivot="mid")
    return plane.finish(ax)
