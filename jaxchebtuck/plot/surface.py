"""A picture of the potential on a molecule's surface."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks
from ..solvent.solvation import Solvation
from ..units import _factor_at
from .canvas import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More facets than this draw slowly, and are finer than the picture's pixels.
_MOST_FACETS = 120_000
#: By default the colours cover this percentage of the surface.
_COVERED = 95
#: The brightness of a facet that the light only grazes.
_AMBIENT = 0.4


def _facets(level: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """Return ``(F, 4, 3)`` quadrilaterals on the zero level, anticlockwise from outside.

    They are Gibson's surface net: each cell has a vertex at the mean of the cuts of its edges, and
    each cut edge joins the vertices of the four cells around it.
    """
    rings = []
    cuts = []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        nodes = np.argwhere(np.diff(level > 0, axis=axis))
        low = level[tuple(nodes.T)]
        cuts.append(nodes + np.outer(low / (low - level[tuple((nodes + step).T)]), step))
        first = np.roll(step, 1)
        second = np.roll(step, 2)
        ring = nodes[:, None] - np.array([0 * step, first, first + second, second])
        rings.append(np.where(low[:, None, None] > 0, ring[:, ::-1], ring))
    cells = np.ravel_multi_index(tuple(np.concatenate(rings).reshape(-1, 3).T), level.shape)
    _, vertex, counts = np.unique(cells, return_inverse=True, return_counts=True)
    columns = []
    for places, nodes in zip(np.concatenate(cuts).T, axes, strict=True):
        means = np.bincount(vertex, np.repeat(places, 4)) / counts
        columns.append(np.interp(means, np.arange(len(nodes)), nodes))
    return np.column_stack(columns)[vertex].reshape(-1, 4, 3)


def _mesh(solvation: Solvation) -> tuple[np.ndarray, np.ndarray]:
    """Return the facets of the molecular surface, and their outward unit normals."""
    level, axes = solvation._level()
    count = 3 * np.count_nonzero(np.diff(level > 0, axis=0))
    if not count:
        raise ValueError("solvation has no surface on its grid; solve with a smaller spacing.")
    every = slice(None, None, math.ceil(math.sqrt(count / _MOST_FACETS)))
    facets = _facets(level[every, every, every], [nodes[every] for nodes in axes])
    normals = np.cross(facets[:, 2] - facets[:, 0], facets[:, 3] - facets[:, 1])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return facets, normals / np.where(lengths > 0, lengths, 1)


def _towards(elevation: float, azimuth: float) -> np.ndarray:
    up, around = np.radians([elevation, azimuth])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def surface(
    solvation: Solvation,
    *,
    ax: "Axes | None" = None,
    units: str = "kT/e",
    limit: float | None = None,
    view: tuple[float, float] | None = None,
) -> "Axes":
    """Draw the molecular surface, coloured by the potential where the probe's centre touches it.

    Red is negative and blue positive, as molecular viewers have it.

    Args:
        solvation: What ``solvate`` returned.
        ax: Axes with the projection ``"3d"``.
        units: ``"kT/e"`` at the solvent's temperature, ``"e/A"``, ``"V"``, ``"kJ/mol"`` or
            ``"kcal/mol"``.
        limit: Where the colours end, in those units. By default they cover 95% of the surface.
        view: The elevation and the azimuth of the eye, in degrees. The light comes from near it.
    """
    if not isinstance(solvation, Solvation):
        raise ValueError(f"solvation is {solvation!r}; pass what solvate returns.")
    factor, label = _factor_at(units, solvation.solvent.temperature)
    limit = None if limit is None else checks.positive(limit, "limit")
    angles = None if view is None else checks.host_array(view, "view")
    if angles is not None and angles.shape != (2,):
        raise ValueError(f"view is {view!r}; pass an elevation and an azimuth, such as (30, -60).")
    facets, normals = _mesh(solvation)
    probes = facets.mean(1) + solvation.solvent.probe * normals
    values = factor * np.asarray(solvation(probes))
    limit = limit or float(np.nanpercentile(np.abs(values), _COVERED)) or 1.0

    space: Any = axes_for(ax, "3d")
    from matplotlib import cm, colors
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    if angles is not None:
        space.view_init(*angles)
    scale = cm.ScalarMappable(colors.Normalize(-limit, limit), "RdBu")
    lit = np.clip(normals @ _towards(space.elev + 15, space.azim - 15), 0, 1)
    shades = scale.to_rgba(values)[:, :3] * (_AMBIENT + (1 - _AMBIENT) * lit[:, None])
    # Edges in the facets' own colours close the seams that smoothing would leave.
    space.add_collection3d(
        Poly3DCollection(facets, facecolors=shades, edgecolors=shades, linewidths=0.3)
    )
    low = facets.min((0, 1))
    high = facets.max((0, 1))
    space.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    space.set_proj_type("ortho")
    space.set_box_aspect(high - low, zoom=1.25)
    space.set_axis_off()
    space.figure.colorbar(scale, ax=space, label=f"potential ({label})", shrink=0.6, extend="both")
    return space
