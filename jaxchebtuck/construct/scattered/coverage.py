"""Where the samples lie: which to hold out, how many nodes they fix, and what they leave empty.

Points here are on [-1, 1] per axis.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from ..._base.arrays import Array, namespace
from ...chebyshev.nodes import chebyshev_nodes
from ...chebyshev.series import basis
from .samples import conditions

# The first so many ``probes`` are spread evenly, and the rest favour the faces and corners.
_EVEN = 768
# An empty region is no accident if evenly spread samples would have put this many in it.
_UNLIKELY = 30
# The least side of an empty cube that counts, as a share of the box's; and the least share of the
# volume that counts beyond the outermost samples.
_WIDE = 0.3
_LARGE = 0.02
# How much an axis's polynomials may swell between the samples. Where held-out samples share their
# coordinates with the rest, as on a grid, they cannot show the harm, so the limit is tighter.
_SWELL = 1e4
_UNSEEN_SWELL = 15
# In more variables than this, a random choice of the corners stands for all.
_ALL_CORNERS = 6
# So many pairs of neighbours tell noise from a smooth misfit.
_MOST_PAIRS = 4096


class Hole(NamedTuple):
    """The point that is farthest from the samples in an empty region, and that distance."""

    place: np.ndarray
    distance: float


class Holdout(NamedTuple):
    """The rows that are fitted, and those that only measure. ``hole`` is any large empty region."""

    kept: Array
    held: Array
    hole: Hole | None = None


def _corners(ndim: int) -> np.ndarray:
    if ndim > _ALL_CORNERS:
        return np.random.default_rng(0).choice([-1.0, 1.0], (2**_ALL_CORNERS, ndim))
    return np.array(list(itertools.product((-1.0, 1.0), repeat=ndim)))


@lru_cache(maxsize=8)
def probes(ndim: int) -> np.ndarray:
    """Return fixed points all over the box."""
    rng = np.random.default_rng(ndim)
    outer = np.clip(rng.uniform(-2, 2, (_EVEN // 4, ndim)), -1, 1)
    return np.vstack([rng.uniform(-1, 1, (_EVEN, ndim)), outer, _corners(ndim)])


def _shuffled(unit: Array, seed: int) -> Array:
    """Return an order that looks random but depends on the places alone, so repeats adjoin.

    The points are sorted by a multiplicative hash of their coordinates' bits.
    """
    xp = namespace(unit)
    single = unit.astype(np.float32)
    bits = single.view(np.uint32) if xp is np else jax.lax.bitcast_convert_type(single, np.uint32)
    key = xp.full(len(unit), np.random.default_rng(seed).integers(2**32, dtype=np.uint32))
    for column in (*bits.T, np.uint32(0)):
        key = (key ^ column) * np.uint32(0x9E3779B1)
        key = (key ^ (key >> np.uint32(15))) * np.uint32(0x85EBCA6B)
        key = key ^ (key >> np.uint32(13))
    return xp.argsort(key, stable=True)


def _distinct(coordinates: np.ndarray, resolution: float) -> int:
    return len(np.unique(np.rint(coordinates / resolution) + 0.0, axis=0))


def _in_empty_cubes(unit: np.ndarray, tree: KDTree, spacing: float) -> np.ndarray:
    """Flag the probes about which a cube is empty, and too large to be so by chance."""
    places = probes(unit.shape[1])
    reach = tree.query(places, p=math.inf)[0][:, None]
    volume = np.prod((np.minimum(places + reach, 1) - np.maximum(places - reach, -1)) / 2, 1)
    # Near repeats do not count as samples that could have filled it, unless it is very large.
    count = np.where(volume > _WIDE, len(unit), _distinct(unit, spacing / 16))
    return (reach[:, 0] > _WIDE) & (count * volume > _UNLIKELY)


def _beyond_samples(unit: np.ndarray, spacing: float) -> np.ndarray:
    """Flag the probes beyond the outermost samples, if too many are so to be by chance.

    The samples are projected on the axes, the diagonals and their own thinnest directions. For
    each side, the "surprise" is how many levels even sampling would have put beyond the last.
    """
    ndim = unit.shape[1]
    diagonals = _corners(ndim)[_corners(ndim)[:, 0] > 0] if ndim > 1 else np.zeros((0, 1))
    principal = np.linalg.eigh(np.atleast_2d(np.cov(unit.T, bias=True)))[1].T[: ndim - 1]
    cuts = []
    surprises = []
    for direction in np.vstack([np.eye(ndim), diagonals, principal]):
        along = unit @ direction
        probed = probes(ndim) @ direction
        # Of n random levels, the outermost leaves 1 / n beyond it. A grid has few levels.
        levels = min(_distinct(along, 1e-6), _distinct(unit[:4096], spacing / 16))
        for cut in (probed > along.max() + 1e-6, probed < along.min() - 1e-6):
            share = cut[:_EVEN].mean()
            cuts.append(cut & (share > _LARGE))
            surprises.append(levels * share * (share > _LARGE))
    sides = len(cuts)
    unlikely = max(surprises) > _UNLIKELY / 2 or sum(surprises) > sides + 6 * math.sqrt(sides) + 8
    return np.any(cuts, 0) & unlikely


def split(unit: Array, count: int, seed: int) -> Holdout:
    """Hold out ``count`` of the points, or for concrete ones a little more.

    A held-out sample must be about as far from the fitted ones as any point of the box is, or its
    error says nothing. So each takes its close neighbours with it.
    """
    order = _shuffled(unit, seed)
    if not isinstance(unit, np.ndarray):
        return Holdout(order[count:], order[:count])
    tree = KDTree(unit)
    places = probes(unit.shape[1])
    distances = tree.query(places)[0]
    spacing = max(float(np.median(distances[:_EVEN])), 1e-12)
    hole = None
    empty = _in_empty_cubes(unit, tree, spacing) | _beyond_samples(unit, spacing)
    if empty.any():
        worst = int(np.argmax(distances * empty))
        hole = Hole(places[worst], float(distances[worst]))
    # With a hole, the spacing says little of the region that was sampled.
    radius = spacing / (2 if hole is None else 50)
    held = np.zeros(len(unit), bool)
    taken = 0
    for row in order:
        if taken >= count:
            break
        if not held[row]:
            near = tree.query_ball_point(unit[row], radius)
            # One tight cluster may be most of the samples, and must not take them all away.
            near = near if len(near) <= len(unit) // 3 else [row]
            taken += int(np.count_nonzero(~held[near]))
            held[near] = True
    return Holdout(order[~held[order]], order[held[order]], hole)


def most_nodes(kept: np.ndarray, held: np.ndarray, limit: int, slopes: bool) -> int:
    """Return the most nodes, up to ``limit``, that these coordinates on one axis determine.

    The polynomials are made orthonormal on the samples. A degree is allowed while the sum of their
    squares, the Christoffel function, is not much larger between the samples than at them. With
    ``slopes``, each coordinate gives two conditions.
    """
    levels = np.unique(kept)
    if len(levels) == 1:
        return 1 + slopes
    dense = np.interp(chebyshev_nodes(8 * limit), (-1, 1), levels[[0, -1]])
    tree = KDTree(levels[:, None])
    gaps = [np.median(tree.query(each[:, None])[0]) for each in (held, dense)]
    allowed = _UNSEEN_SWELL if gaps[0] < gaps[1] / 5 else _SWELL
    # Thinning keeps every gap that matters, and bounds the cost.
    levels = levels[np.unique(np.rint(np.arccos(np.clip(levels, -1, 1)) * 2000), True)[1]]
    limit = min(limit, len(levels) * (1 + slopes))
    orthonormal, triangle = np.linalg.qr(conditions(levels, limit, slopes))
    limit = int(np.count_nonzero(np.cumprod(np.abs(np.diag(triangle)) > 1e-12)))
    between = scipy.linalg.solve_triangular(triangle[:limit, :limit], basis(dense, limit), "T")
    at_samples = np.cumsum(orthonormal[:, :limit] ** 2, 1).max(0)
    tame = np.cumsum(between**2, 0).max(1) <= allowed**2 * at_samples
    return int(np.count_nonzero(np.cumprod(tame)))


def neighbour_correlation(unit: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """Return, per component, how alike the misfits of nearest samples are: near 0 for noise."""
    if len(unit) < 2:
        return np.zeros(misfit.shape[1])
    nearest = KDTree(unit).query(unit[:_MOST_PAIRS], k=2)[1][:, 1]
    own = misfit[:_MOST_PAIRS]
    squares = (own**2 + misfit[nearest] ** 2).sum(0) / 2
    return (own * misfit[nearest]).sum(0) / np.where(squares > 0, squares, 1)
