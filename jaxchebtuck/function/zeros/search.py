"""The search: halve the cells that may hold a zero, until each is decided or can tell no more."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial

from ..._base import checks
from ..._base.checks import Domain
from ..._base.limits import check_memory
from ...chebyshev.nodes import place
from ...tensor.formats import Tucker, value_shape
from ..local import linearised
from .cells import FLAT, OVERLAP, Cells, classify, halve, whole_box
from .system import System, as_system, onto_zeros, polish

# Touching cells are tried for a curve of zeros from this count on if they are narrow, and from the
# larger count on in any case. Until then, halving may still part an isolated zero from them.
_FEW = 256
_MANY = 8192
_NARROW = 2.0**-9
_NARROWEST = 2.0**-46
_BYTES_PER_CELL = 600
# In float64, a value above this share of the largest may well be meant not to be zero.
_DOUBTFUL = 1e-10
# A derivative's error on a face grows with the degree; it is allowed for up to this factor.
_MOST_FACE_ERROR = 32
# In a simple cell, so many steps keep the centre's Jacobian, and so many are taken in all.
_CHORD_STEPS = 5
_MOST_STEPS = 24
# Cells touch if their centres are within this many widths on every axis.
_TOUCHING = 1.25
# So many cells of a cluster are tried for a curve of zeros.
_TRIED_CELLS = 32
# An error of e blurs a zero of multiplicity k over a distance of e^(1/k). A blur may be no wider
# than that of this multiplicity, nor than the second.
_MOST_MULTIPLICITY = 5
_WIDEST_BLUR = 0.1
# Around a multiple zero, larger values are looked for no nearer than this.
_LEAST_SURROUNDING = 0.02


class _Zeros(NamedTuple):
    """Zeros, and per axis the distance within which another would be the same. Both ``(n, d)``."""

    points: np.ndarray
    radii: np.ndarray


def _face_error(series: Tucker) -> int:
    """Return how much larger the error may be on a face: a derivative's grows with the degree."""
    return min(max(series.shape), _MOST_FACE_ERROR)


def _errors(series: Tucker, cells: Cells) -> np.ndarray:
    """Return the error that each cell allows, so that a zero on a face is not lost outside it."""
    on_face = (np.abs(cells.ends()) == 1).any((0, 2))
    # Cells that only this keeps open would multiply for ever.
    lenient = on_face.sum() <= 4 * _MANY and cells.width.min() > _NARROWEST**0.5
    return np.where(on_face & lenient, _face_error(series), 1)


def _simple_zeros(series: Tucker, cells: Cells) -> _Zeros:
    """Return the zeros of cells that have one at most."""
    low, high = cells.ends()
    points = cells.centres
    for turn in range(_MOST_STEPS):
        values, jacobians = linearised(series, points)
        # With the centre's slopes the iteration contracts. Once it is near, Newton's takes over.
        if turn == 0 or turn >= _CHORD_STEPS:
            inverses = np.linalg.inv(jacobians)
        steps = np.einsum("pij,pj->pi", inverses, values)
        errors = np.abs(inverses).sum(2) + 2 * np.finfo(float).eps
        before = points
        points = np.clip(points - steps, low, high)
        if turn >= _CHORD_STEPS and (np.abs(points - before) <= errors / 2).all():
            break
    # A zero on a face of the box may have strayed outside by as much as its error.
    found = (np.abs(steps) <= errors * _face_error(series)).all(1)
    found &= (np.abs(points - cells.centres) <= (0.5 + OVERLAP / 2) * cells.width).all(1)
    return _Zeros(points[found], np.tile(OVERLAP / 2 * cells.width, (found.sum(), 1)))


def _clusters(grids: Sequence[Cells]) -> Iterator[np.ndarray]:
    """Yield the numbers of cells that touch, counted through grids that get ever finer."""
    starts = np.cumsum([0, *(len(cells.numbers) for cells in grids)])
    links = []
    for level, cells in enumerate(grids):
        tree = scipy.spatial.KDTree(cells.centres / cells.width)
        links.append(starts[level] + tree.query_pairs(_TOUCHING, np.inf, output_type="ndarray"))
        for start, finer in zip(starts[level + 1 :], grids[level + 1 :], strict=False):
            gaps, nearest = tree.query(finer.centres / cells.width, 1, 0, np.inf, _TOUCHING)
            near = np.flatnonzero(np.isfinite(gaps))
            links.append(np.stack([starts[level] + nearest[near], start + near], 1))
    pairs = np.concatenate(links).T
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (starts[-1],) * 2)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    yield from np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _lie_on_a_curve(series: Tucker, cells: Cells) -> bool:
    """Tell whether most cells lie next to a singular zero, as they do along a curve of zeros."""
    starts = np.random.default_rng(0).choice(cells.centres, _TRIED_CELLS)
    points = onto_zeros(series, starts, cells.width)
    values, jacobians = linearised(series, points)
    least = np.linalg.svd(jacobians * cells.width, compute_uv=False)[:, -1]
    near = (np.abs(points - starts) <= 2 * cells.width).all(1)
    return bool(np.mean(near & (np.abs(values).max(1) <= FLAT) & (least <= 4 * FLAT)) > 0.5)


def _on_curves(series: Tucker, cells: Cells) -> np.ndarray:
    """Flag the cells that halving would only multiply."""
    flags = np.zeros(len(cells.numbers), bool)
    enough = _FEW if cells.width.max() <= _NARROW else _MANY
    if len(flags) >= enough:
        for members in _clusters([cells]):
            if len(members) >= (enough if len(flags) < 4 * _MANY else _FEW // 8):
                flags[members] = _lie_on_a_curve(series, cells.only(members))
    return flags


def _subdivide(series: Tucker) -> tuple[list[_Zeros], list[Cells]]:
    """Return the simple zeros, and the cells that stay undecided."""
    core = np.asarray(series.core)
    cells, axes = whole_box(series)
    zeros = []
    undecided = []
    while True:
        kinds = classify(cells, axes, core, _errors(series, cells))
        if kinds.simple.any():
            zeros.append(_simple_zeros(series, cells.only(kinds.simple)))
        stuck = kinds.flat | (kinds.open & (cells.width.min() <= _NARROWEST))
        stuck[kinds.open] |= _on_curves(series, cells.only(kinds.open))
        if stuck.any():
            undecided.append(cells.only(stuck))
        cells = cells.only(kinds.open & ~stuck)
        if not len(cells.numbers):
            return zeros, undecided
        check_memory(
            _BYTES_PER_CELL * len(cells.numbers) * 2 ** len(axes),
            f"A search for zeros in {len(cells.numbers):,} cells",
            "search a part of the box at a time, with restrict",
        )
        cells, axes = halve(cells, axes, core)


def _as_one_zero(system: System, centre: np.ndarray, extent: np.ndarray) -> np.ndarray | None:
    """Return the zero that a cluster of undecided cells stands for, if it is a single one."""
    if extent.max() > min(3 * system.noise ** (1 / _MOST_MULTIPLICITY), _WIDEST_BLUR):
        return None
    point = onto_zeros(system.series, centre[None], extent)
    # A blob in the noise, unlike a zero, has no larger values around it.
    corners = np.array(list(itertools.product((-1, 0, 1), repeat=len(centre))))
    around = np.clip(centre + corners * max(4 * extent.max(), _LEAST_SURROUNDING), -1, 1)
    sizes = np.abs(linearised(system.series, np.vstack([point, around]))[0]).max(1)
    # The middle of a small loop of zeros is no zero.
    stayed = np.abs(point - centre).max() <= extent.max() / 2
    return point[0] if stayed and sizes[0] <= FLAT and sizes.max() > 8 * FLAT else None


def _multiple_zeros(
    system: System, grids: Sequence[Cells]
) -> tuple[list[_Zeros], list[np.ndarray]]:
    """Return the zeros among undecided cells, and a point of each cluster that is more than one."""
    centres = np.concatenate([cells.centres for cells in grids])
    widths = np.concatenate([np.broadcast_to(cells.width, cells.numbers.shape) for cells in grids])
    zeros: list[_Zeros] = []
    others = []
    for members in sorted(_clusters(grids), key=len, reverse=True):
        own = centres[members]
        width = widths[members]
        low = (own - width / 2).min(0)
        high = (own + width / 2).max(0)
        centre = np.average(own, 0, width.prod(1))
        extent = (high - low) / 2
        # Crumbs lie about the rim of a multiple zero.
        if any((np.abs(centre - each.points) <= each.radii).all() for each in zeros):
            continue
        # A face cuts the blur of a zero on it in half. A curve runs from one face to another.
        face = (high == 1).astype(float) - (low == -1)
        touching = ((own * face + width / 2 == 1) | (face == 0)).all(1)
        point = None
        if touching.any():
            start = np.average(own[touching], 0, width[touching].prod(1))
            point = _as_one_zero(system, np.where(face, face, start), extent)
        if point is None:
            middle = len(own) // 2
            others.append(onto_zeros(system.series, own[middle][None], width[middle])[0])
        else:
            zeros.append(_Zeros(point[None], np.full((1, len(point)), 2 * extent.max())))
    return zeros, others


def _distinct(series: Tucker, found: Sequence[_Zeros]) -> np.ndarray:
    """Return each zero once, polished. Of those that are the same, the first stays."""
    if not sum(len(zeros.points) for zeros in found):
        return np.zeros((0, len(series.factors)))
    points, radii = map(np.concatenate, zip(*found, strict=True))
    points = polish(series, points, radii)
    kept = np.ones(len(points), bool)
    neighbours = scipy.spatial.KDTree(points).query_ball_point(points, radii.max(1), np.inf)
    for own, near in enumerate(map(np.array, neighbours)):
        same = near[(np.abs(points[near] - points[own]) <= radii[own]).all(1)]
        kept[same[same > same.min()]] = False
    return points[kept]


def _in_order(points: np.ndarray, noise: float) -> np.ndarray:
    """Sort lexically, taking coordinates that differ by their errors alone as equal."""
    ranks = np.empty(points.shape, int)
    for axis, column in enumerate(points.T):
        order = np.argsort(column)
        ranks[order, axis] = np.cumsum(np.diff(column[order], prepend=-2) > noise**0.5)
    return points[np.lexsort([*points.T[::-1], *ranks.T[::-1]])]


def _check(tucker: Tucker) -> None:
    ndim = len(tucker.factors)
    shape = value_shape(tucker)
    if shape != (ndim,) and (shape, ndim) != ((), 1):
        raise ValueError(
            f"roots needs as many equations as variables, so values of shape ({ndim},), but they "
            f"have shape {shape}; join equations with jaxchebtuck.stack, fix a variable with "
            "slice, or for critical points take f.jacobian().roots()."
        )
    if ndim > 3:
        raise ValueError(
            f"roots searches up to 3 variables, but there are {ndim}; fix the others with slice."
        )
    checks.require_eager("roots", "call it outside, on a function that is not traced", tucker)
    for leaf in (tucker.core, *tucker.factors):
        checks.check_finite(leaf, "The function")


def roots(tucker: Tucker, domain: Domain, tol: float | None) -> np.ndarray:
    """Return the isolated zeros in the box, ``(K, d)``, and warn of any others."""
    _check(tucker)
    system = as_system(tucker, None if tol is None else checks.tolerance(tol))
    simple, undecided = _subdivide(system.series)
    multiple, others = _multiple_zeros(system, undecided) if undecided else ([], [])

    def in_box(unit: np.ndarray) -> np.ndarray:
        return np.stack([place(unit[..., axis], span) for axis, span in enumerate(domain)], -1)

    if others:
        checks.warn(
            f"The zeros near {checks.format_point(in_box(others[0]))} are not isolated: the "
            f"function vanishes on a curve, a surface or a region, to within {system.noise:.0e} "
            "of its size. They are left out, and so is any isolated zero close to them. Restrict "
            "the box, or if the function is more accurate than that, pass a smaller tol."
        )
    if multiple and tol is None and tucker.core.dtype == np.float64:
        # The last coefficients of an exact polynomial can pass for an error that it does not have.
        points = _distinct(system.series, multiple)
        misses = np.abs(linearised(system.series, points)[0]).max(1) * system.noise
        if misses.max() > _DOUBTFUL:
            checks.warn(
                f"At {checks.format_point(in_box(points[misses.argmax()]))} the function is "
                f"{misses.max():.0e} of its size. That is within its estimated error, so it counts "
                "as a multiple zero, but it may be two zeros or none; pass tol to decide."
            )
    return in_box(_in_order(_distinct(system.series, [*simple, *multiple]), system.noise))
