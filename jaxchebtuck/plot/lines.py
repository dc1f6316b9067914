"""The picture of a function along a line."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike
from .canvas import axes_for, set_title
from .scales import Scale, scale_for
from .subject import TITLE_WIDTH, Drawable, Subject, are_alike, component_names, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A legend of more curves than this would hide them.
_MOST_NAMED = 12
# The range of a potential holds this percentage of its values and this many times more, since a
# line that passes a charge has a pole.
_PERCENT_OF_POTENTIAL = 95
_HEADROOM = 3


def _abscissa(subject: Subject, points: np.ndarray) -> tuple[np.ndarray, str, str]:
    """Return the places of the points on the horizontal axis, its label, and the title."""
    start = points[0]
    step = points[-1] - start
    moving = np.flatnonzero(step)
    if len(moving) == 1:
        title = subject.title(np.flatnonzero(step == 0), start)
        return points[:, moving[0]], subject.axis_label(moving[0]), title
    ends = [", ".join(map(short, end)) for end in points[[0, -1]]]
    title = f"from ({ends[0]}) to ({ends[1]})"
    if len(title) > TITLE_WIDTH:
        title = title.replace(" to ", "\nto ")
    shares = np.linspace(0, 1, len(points))
    # A distance means nothing among variables that have unlike units.
    if not subject.length_unit and not are_alike(np.diff(subject.f.domain)[moving]):
        return shares, "share of the way", title
    unit = f" ({subject.length_unit})" if subject.length_unit else ""
    return shares * np.linalg.norm(step), f"distance{unit}", title


def _set_logarithmic(ax: "Axes", scale: Scale) -> None:
    if scale.low > 0:
        ax.set_yscale("log")
    elif scale.floor is not None:
        ax.set_yscale("symlog", linthresh=scale.floor)


def line(
    f: Drawable,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    names: Iterable[str] | None = None,
    label: str | None = None,
    units: str | None = None,
    length_unit: str | None = None,
    limits: ArrayLike | None = None,
    log: bool = False,
    resolution: int = 2001,
) -> "Axes":
    """Draw the values along the straight line between two points, one curve for each component.

    ``start`` and ``end`` default to the low and the high corner of the box, so a function of one
    variable needs neither. If only one variable changes, it is the horizontal axis. ``limits`` and
    ``log`` are for the vertical axis, and the other arguments are those of ``slice``.
    """
    subject = Subject(f, names, length_unit, units, label)
    low, high = np.array(f.domain).T
    first = low if start is None else subject.point(start, "start")
    last = high if end is None else subject.point(end, "end")
    if (first == last).all():
        raise ValueError(f"start and end are both {checks.format_point(first)}; pass two points.")
    points = np.linspace(first, last, subject.resolution(resolution, 1))
    values = subject.values(points).reshape(len(points), -1)
    places, across, title = _abscissa(subject, points)
    scale = scale_for(values, limits, log, has_poles=False, eps=subject.eps)

    ax = axes_for(ax)
    curves = ax.plot(places, values)
    if subject.shape:
        for curve, name in zip(curves, component_names(subject.shape), strict=True):
            curve.set_label(name)
        if len(curves) <= _MOST_NAMED:
            ax.legend()
    if log:
        _set_logarithmic(ax, scale)
    if limits is not None:
        ax.set_ylim(scale.low, scale.high)
    elif log and scale.low > 0 and np.nanmin(values) < scale.low:
        ax.set_ylim(scale.low, 2 * scale.high)
    elif subject.is_potential and not log:
        bound = _HEADROOM * np.nanpercentile(np.abs(values), _PERCENT_OF_POTENTIAL)
        if np.nanmax(np.abs(values)) > bound > 0:
            ax.set_ylim(
                max(np.nanmin(values), -bound) - bound / 20,
                min(np.nanmax(values), bound) + bound / 20,
            )
    ax.set(xlabel=across, ylabel=subject.label)
    set_title(ax, title)
    return ax
