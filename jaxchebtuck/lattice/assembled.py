"""Lattice sums of Gaussians, assembled along each axis. Host code, in float64.

A Gaussian is a product over the axes, so its sum over a lattice is a product of three sums over
rows: the cost follows the side of the lattice, not its volume.
"""

import itertools
import math
from functools import lru_cache

import numpy as np

from ..kernels import mixture
from ..kernels.mixture import Mixture
from ..kernels.radial import Kernel
from ..near.direct import reference
from .sites import LatticeSites

_EPS = float(np.finfo(np.float64).eps)


def row_sums(gaps: np.ndarray, rates: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
    """Sum Gaussians over the rows of ``(P, L)`` gaps, each taken ``counts`` times.

    Returns ``(3, P, R)``: the terms at a gap of zero, all the others, and the slope. Kept apart,
    a site's own term can be left out with no cancellation.
    """
    counts = np.ones(gaps.shape[1]) if counts is None else counts
    sums = np.empty((3, len(gaps), len(rates)))
    sums[0] = ((gaps == 0) @ counts)[:, None]
    for term, rate in enumerate(rates):
        values = np.where(gaps == 0, 0, np.exp(-np.minimum((rate * gaps) ** 2, 700)))
        sums[1:, :, term] = values @ counts, -2 * rate**2 * (values * gaps) @ counts
    return sums


def along_axis(
    sites: LatticeSites, axis: int, coordinates: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Return the ``row_sums`` at these coordinates for each site of the basis: ``(B, 3, P, R)``."""
    distinct, back = np.unique_inverse(coordinates)
    shifts, which = np.unique_inverse(sites.basis[:, axis])
    rows = (np.arange(sites.shape[axis]) + shifts[:, None]) * sites.spacing[axis]
    parts = np.array_split(distinct, 1 + len(distinct) * rows.shape[1] // 2**18)
    sums = [np.hstack([row_sums(part[:, None] - row, rates) for part in parts]) for row in rows]
    return np.array(sums)[which][:, :, back]


def _off_site(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Multiply three ``row_sums``, leaving out the term at zero distance."""
    return (x[1] * (y[0] + y[1]) + x[0] * y[1]) * (z[0] + z[1]) + x[0] * y[0] * z[1]


def _whole_kernel(kernel: Kernel, nearest: float, farthest: float) -> Mixture:
    mixture.check_density(kernel, farthest / 100, farthest)
    return _cached_kernel(kernel, math.floor(math.log2(nearest)), math.ceil(math.log2(farthest)))


@lru_cache(maxsize=16)
def _cached_kernel(kernel: Kernel, low: int, high: int) -> Mixture:
    return mixture.whole_kernel(kernel, 2.0**low, 2.0 ** max(high, low + 1), 1e-14)


def _perfect_jets(sites: LatticeSites, rule: Mixture, points: np.ndarray) -> np.ndarray:
    """Return ``(P, 4)`` potentials and gradients with no vacancies, leaving out a site on top."""
    jets = np.zeros((4, len(points)))
    sums = [along_axis(sites, axis, points[:, axis], rule.rates) for axis in range(3)]
    for charge, x, y, z in zip(sites.charges, *sums, strict=True):
        u, v, w = (each[0] + each[1] for each in (x, y, z))
        terms = np.array([_off_site(x, y, z), x[2] * v * w, u * y[2] * w, u * v * z[2]])
        jets += charge * terms @ rule.weights
    return jets.T


def _on_top(kernel: Kernel) -> float:
    """Return what a unit charge adds at its own position: nothing, if the kernel is singular."""
    return float(reference(kernel, np.zeros((1, 3)), np.ones(1), np.zeros((1, 3)))[0, 0])


def jets(sites: LatticeSites, kernel: Kernel, points: np.ndarray) -> np.ndarray:
    """Return the ``(P, 4)`` true potentials and gradients at a few points."""
    cell = np.rint(points[:, None] / sites.spacing - sites.basis).clip(0, np.array(sites.shape) - 1)
    distances = np.linalg.norm(points[:, None] - (cell + sites.basis) * sites.spacing, axis=2)
    nearest = min(sites._nearest(), distances[distances > 0].min(initial=np.inf))
    farthest = math.hypot(*np.ptp(np.vstack([points, sites._corners()]), axis=0))
    result = _perfect_jets(sites, _whole_kernel(kernel, nearest, max(farthest, nearest)), points)
    if not kernel.singular:
        result[:, 0] += _on_top(kernel) * ((distances == 0) @ sites.charges)
    if len(sites.vacancies):
        holes = sites._place(sites.vacancies)
        result -= reference(kernel, holes, sites.charges[sites.vacancies[:, 3]], points)
    return result


def energy(sites: LatticeSites, kernel: Kernel) -> tuple[float, float]:
    """Return the sum over pairs of occupied sites, and an estimate of its rounding error."""
    nearest = sites._nearest()
    farthest = float(np.linalg.norm(np.ptp(sites._corners(), axis=0)))
    rule = _whole_kernel(kernel, nearest, max(farthest, nearest))
    sums = []
    for count, spacing, shifts in zip(sites.shape, sites.spacing, sites.basis.T, strict=True):
        # Two rows of L sites have L - |s| pairs that lie s cells apart.
        steps = np.arange(1 - count, count)
        offsets, back = np.unique_inverse((shifts[:, None] - shifts).ravel())
        gaps = (offsets[:, None] + steps) * spacing
        sums.append(row_sums(gaps, rule.rates, count - np.abs(steps).astype(float))[:, back])
    pairs = np.outer(sites.charges, sites.charges).ravel()
    terms = [pairs[:, None] * _off_site(*sums) * rule.weights / 2]
    if len(sites.vacancies):
        holes = sites._place(sites.vacancies)
        missing = sites.charges[sites.vacancies[:, 3]]
        for rows in np.array_split(
            np.arange(len(holes)), 1 + len(holes) * len(sites.basis) // 2**13
        ):
            terms.append(-missing[rows] * _perfect_jets(sites, rule, holes[rows])[:, 0])
        own = 0.0 if kernel.singular else _on_top(kernel) * missing
        terms.append(missing * (reference(kernel, holes, missing, holes)[:, 0] - own) / 2)
    flat = list(itertools.chain.from_iterable(each.ravel() for each in terms))
    return math.fsum(flat), 4 * _EPS * float(np.linalg.norm(flat))
