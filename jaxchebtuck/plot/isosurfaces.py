"""The picture of the surfaces on which a function takes given values."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike
from .canvas import axes_for, set_title
from .scales import scale_for
from .subject import Cut, Drawable, Subject, Variables, are_alike, as_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The default surfaces enclose these shares of the volume: around peaks, of a function that varies
# all over the box, and for values of both signs.
_AROUND_PEAKS = np.array([0.1, 0.01])
_ALL_OVER = np.array([0.6, 0.2])
_BOTH_SIGNS = 0.08
# A function has peaks if half its values lie in this lowest share of its range.
_BACKGROUND = 0.1
# Far from narrow peaks there is only noise. So the outer and the inner default level are no less
# than these shares of the largest value.
_LEAST_LEVELS = np.array([1e-3, 3e-2])
# Of nested surfaces, all but the innermost let this much show through.
_TRANSPARENCY = 0.7
# The light comes from the upper left of the default view. A face in the shade keeps a share of it.
_LIGHT = np.array([0.1, -0.75, 0.65])
_AMBIENT = 0.45


def _marching_cubes() -> Callable[..., Any]:
    try:
        from skimage.measure import marching_cubes
    except ImportError as error:
        raise ImportError("Isosurfaces need scikit-image; run: pip install scikit-image") from error
    return marching_cubes


def _volume(subject: Subject, cut: Cut, count: int) -> np.ndarray:
    """Return the ``(n, n, n, *shape)`` values, on the factors where the function can."""
    if not hasattr(subject.f, "on_grid"):
        return subject.values(cut.grid(np.linspace(0, 1, count)))
    lines = list(cut.through[:, None])
    for axis, (low, high) in zip(cut.shown, cut.spans, strict=True):
        lines[axis] = np.linspace(low, high, count)
    values = subject.factor * np.asarray(subject.f.on_grid(*lines), float)
    return np.moveaxis(values, cut.shown, range(3)).reshape(count, count, count, -1)


def _default_levels(values: np.ndarray, eps: float) -> np.ndarray:
    """Return round levels that enclose the largest values, or the lowest if they are negative."""
    scale = scale_for(values, None, False, has_poles=False, eps=eps)
    sizes = np.abs(values)
    least = _LEAST_LEVELS * sizes.max()
    if scale.both_signs:
        levels = np.array([-1, 1]) * max(np.quantile(sizes, 1 - _BOTH_SIGNS), least[0])
    else:
        has_peaks = np.median(sizes) - sizes.min() < _BACKGROUND * np.ptp(sizes)
        enclosed = _AROUND_PEAKS if has_peaks else _ALL_OVER
        levels = np.sign(scale.low + scale.high) * np.maximum(
            np.quantile(sizes, 1 - enclosed), least
        )
    levels = levels[(levels > values.min()) & (levels < values.max())]
    # Two digits of the distance to zero, or to an end of the range, keep a level inside that.
    room = np.min([levels - values.min(), values.max() - levels, np.abs(levels)], 0)
    digits = 1 - np.floor(np.log10(room)).astype(int)
    return np.unique(list(map(round, levels.tolist(), digits.tolist())))


def _crossed(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the levels that the values cross, and say so if there are others."""
    inside = (levels > values.min()) & (levels < values.max())
    found = f"the values on the grid run from {values.min():.6g} to {values.max():.6g}"
    remedy = "pass levels between those, or for a narrow peak a higher resolution"
    if not inside.any():
        raise ValueError(f"There is no surface to draw: {found}; {remedy}.")
    if not inside.all():
        missed = checks.format_point(levels[~inside])
        checks.warn(f"The levels {missed} have no surface: {found}; {remedy}.")
    return levels[inside]


def _colours(levels: np.ndarray, is_potential: bool) -> np.ndarray:
    """Return ``(n, 4)`` colours. Per sign, the largest level is the strongest, and opaque."""
    from matplotlib import colormaps

    by_sign = is_potential or levels.min() < 0
    colours = np.zeros((len(levels), 4))
    for group, name in ((levels < 0, "Reds"), (levels >= 0, "Blues" if by_sign else "viridis")):
        rank = np.argsort(np.argsort(np.abs(levels[group])))
        innermost = rank == len(rank) - 1
        ends = (0.35, 0.95) if name == "viridis" else (0.5, 0.7)
        shade = np.interp(rank, [0, len(rank) - 1], ends) if len(rank) > 1 else 0 * rank + 0.55
        colours[group] = colormaps[name](shade)
        colours[group, 3] = np.where(innermost, 1, 1 - _TRANSPARENCY)
    return colours


def _shaded(colour: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return each triangle's colour, lit from either side."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    lengths = np.linalg.norm(normals, axis=1) * np.linalg.norm(_LIGHT)
    light = _AMBIENT + (1 - _AMBIENT) * np.abs(normals @ _LIGHT) / np.where(lengths, lengths, 1)
    return np.column_stack([light[:, None] * colour[:3], np.full(len(light), colour[3])])


def isosurface(
    f: Drawable,
    levels: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    variables: Variables | None = None,
    through: ArrayLike | None = None,
    domain: ArrayLike | None = None,
    names: Iterable[str] | None = None,
    label: str | None = None,
    units: str | None = None,
    length_unit: str | None = None,
    resolution: int = 64,
) -> "Axes":
    """Draw in space the surfaces on which the function has the values ``levels``.

    ``levels`` is a number or several, in ``units``. The default is two that enclose the largest
    values: one of each sign, if there are both. Negative levels are red, and of nested surfaces the
    outer ones are transparent. ``ax`` must have the projection ``"3d"``. ``variables`` names three,
    and the other arguments are those of ``slice``. The surfaces come from scikit-image.
    """
    subject = Subject(f, names, length_unit, units, label)
    cut = subject.cut(3, variables, through, domain)
    count = subject.resolution(resolution, 3)
    values, is_norm = as_numbers(_volume(subject, cut, count), 3)
    checks.check_finite(values, "The function on its grid")
    given = _default_levels(values, subject.eps) if levels is None else levels
    heights = _crossed(np.unique(checks.host_array(given, "levels")), values)

    march = _marching_cubes()
    space: Any = axes_for(ax, "3d")
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    aspect = cut.sides / cut.sides.max() if are_alike(cut.sides) else np.ones(3)
    surfaces = []
    shades = []
    keys = []
    for height, colour in zip(heights, _colours(heights, subject.is_potential), strict=True):
        # scikit-image works in float32, so the level and the scale are taken out first.
        vertices, corners, *_ = march((values - height) / np.ptp(values), 0.0)
        shares = vertices[corners].astype(float) / (count - 1)
        surfaces.append(cut.spans[:, 0] + shares * cut.sides)
        shades.append(_shaded(colour, shares * aspect))
        keys.append(Patch(facecolor=colour, label=f"{height:.10g}"))
    # matplotlib sorts faces by depth only within a collection, so all levels share one.
    faces = np.concatenate(shades)
    # An edge closes the seam between two opaque faces, but would show through transparent ones.
    edges = np.where(faces[:, 3:] == 1, faces, 0)
    together = Poly3DCollection(
        np.concatenate(surfaces), facecolors=faces, edgecolors=edges, linewidths=0.5
    )
    together.set_rasterized(True)
    space.add_collection3d(together)
    for name, axis, span in zip("xyz", cut.shown, cut.spans, strict=True):
        space.set(**{f"{name}label": subject.axis_label(axis), f"{name}lim": tuple(span)})
        getattr(space, f"{name}axis").labelpad = 8
    space.locator_params(nbins=4)
    space.tick_params(labelsize="small")
    space.set_box_aspect(aspect, zoom=0.85)
    title = f"norm of {subject.label}" if is_norm else subject.label
    space.legend(handles=keys, title=title, loc="upper left", fontsize="small")
    set_title(space, subject.cut_title(cut))
    return space
