"""Checks of positions and charges, and the box around them."""

import math
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .._base import checks
from .._base.arrays import Array, is_traced
from .._base.checks import Domain
from .._base.points import frame, is_outside, is_single, to_unit, walls
from ..near.packed import unpacked


def as_positions(positions: Any) -> Array:
    """Return finite positions of shape ``(N, 3)``."""
    array = checks.real_array(positions, "positions")
    if array.shape == (0,):
        array = array.reshape(0, 3)
    if array.ndim != 2 or array.shape[1] != 3:
        raise ValueError(f"positions has shape {array.shape}; pass one row of x, y, z per charge.")
    checks.check_finite(array, "positions")
    return array


def as_charges(charges: Any, count: int) -> Array:
    """Return finite charges of shape ``(count,)``."""
    array = checks.real_array(charges, "charges")
    if array.shape != (count,):
        raise ValueError(
            f"charges has shape {array.shape}, but there are {count} positions; "
            f"pass one charge per position, shape ({count},)."
        )
    checks.check_finite(array, "charges")
    return array


def particle_tol(tol: Any, dtype: np.dtype) -> float:
    """Return a tolerance that sums over charges can reach in this dtype."""
    return checks.reachable(checks.tolerance(tol), 1e-5 if dtype == np.float32 else 1e-13, dtype)


def outside(positions: Array, domain: Domain) -> np.ndarray:
    """Return the indices of the concrete positions that lie outside the box."""
    limits = walls(domain, np.dtype(np.float64), is_single(positions))
    return np.flatnonzero(is_outside(np.asarray(positions), limits))


def check_inside(positions: Array, domain: Domain) -> None:
    """Refuse concrete positions outside the box."""
    strays = outside(positions, domain)
    if len(strays):
        raise ValueError(
            f"positions[{strays[0]}] = {checks.format_point(np.asarray(positions)[strays[0]])} is "
            f"outside the domain {checks.format_domain(domain)} ({len(strays)} of {len(positions)} "
            "charges are); pass a domain that holds every charge, or none."
        )


def warn_coincident(positions: Array, charges: Array | None, singular: bool) -> None:
    """Warn if two concrete charges share a position. Charges known to be zero do not count."""
    known = charges is not None and not is_traced(charges)
    index = np.flatnonzero(np.asarray(charges)) if known else np.arange(len(positions))
    rows = np.asarray(positions, np.float64)[index]
    # Equal rows have equal projections, and those are quick to sort.
    if np.diff(np.sort(rows[:, 0] + math.pi * rows[:, 1] + math.e * rows[:, 2])).all():
        return
    order = np.lexsort(rows.T)
    same = np.flatnonzero((rows[order[1:]] == rows[order[:-1]]).all(1))
    if len(same):
        first, second = sorted(index[order[same[0] : same[0] + 2]])
        effect = "their infinite interaction is left out" if singular else "check for duplicates"
        checks.warn(
            f"Charges {first} and {second} are coincident, at "
            f"{checks.format_point(rows[order[same[0]]])} ({len(same)} such in all); {effect}."
        )


def spacing(positions: np.ndarray) -> float:
    """Return the typical distance to a nearest neighbour; 1 if no two positions differ."""
    sample = positions[:: max(1, len(positions) // 256)]
    distances = cKDTree(positions, balanced_tree=False).query(sample, 8)[0]
    distances = np.where(distances > 0, distances, np.inf).min(1, initial=np.inf)
    distances = distances[np.isfinite(distances)]
    return float(np.median(distances)) if len(distances) else 1.0


def box_around(corners: np.ndarray, share: float, least: float) -> Domain:
    """Return the bounding box with a margin: a share of its longest side, or ``least``."""
    if not len(corners):
        corners = np.zeros((1, 3))
    low, high = corners.min(0), corners.max(0)
    margin = max(share * (high - low).max(), least)
    return checks.as_domain(np.stack([low - margin, high + margin], 1))


def choose_box(positions: Array, domain: Any, share: float) -> Domain:
    """Return the user's box, checked to hold the charges, or one with a margin."""
    if domain is None:
        host = np.asarray(positions, np.float64)
        return box_around(host, share, 3 * spacing(host))
    box = checks.as_domain(domain, 3)
    check_inside(positions, box)
    return box


def side_lengths(domain: Domain) -> tuple[float, ...]:
    """Return the lengths of a box's sides."""
    return tuple(high - low for low, high in domain)


def from_centre(points: Array, domain: Domain) -> Array:
    """Return the offsets from the centre of the box, for points in one part or two."""
    half = np.array([side_lengths(domain)], points.dtype) / 2
    return to_unit(unpacked(points), frame(domain, points.dtype)) * half
