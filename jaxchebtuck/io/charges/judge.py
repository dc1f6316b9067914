"""Doubt about what was read: is this column charges, or radii, occupancies, masses or lengths?

Each test needs a sign that real charges rarely show. Ions of one sign, formal or scaled, pass, and
so does a neutral field whatever the size of its charges.
"""

import numpy as np
from scipy.spatial import KDTree

from .reading import Warrant

#: Atomic weights of H, C, N, O, Na, P, S and Cl.
_MASSES = np.array([1.008, 12.011, 14.007, 15.999, 22.990, 30.974, 32.06, 35.45])
#: The largest partial charge that is usual, in e, and the largest radius of an atom, in Å.
USUAL_CHARGE, _LARGEST_RADIUS = 4.0, 3.5
#: The range of covalent bonds, in Å.
_SHORTEST_BOND, _LONGEST_BOND = 0.85, 1.65


def is_whole(values: np.ndarray | float, slack: float = 1e-6) -> bool:
    """Tell whether all are whole numbers."""
    return bool(np.all(np.abs(values - np.rint(values)) <= slack))


def has_whole_sum(values: np.ndarray) -> bool:
    """Tell whether they add up to a whole number, as a molecule's rounded charges do."""
    return is_whole(values.sum(), 0.011)


def is_molecular(positions: np.ndarray) -> bool:
    """Tell whether nearly every point has a neighbour at a bond's length. Ions have none."""
    sample = positions[:2000]
    if len(sample) < 3 or is_whole(4 * sample) or np.abs(sample).max() > 1e9:
        return False
    nearest = KDTree(sample).query(sample, 2)[0][:, 1]
    return bool(np.mean((nearest > _SHORTEST_BOND) & (nearest < _LONGEST_BOND)) >= 0.8)


def _is_ionic(charges: np.ndarray) -> bool:
    """Tell whether these are formal charges, perhaps all scaled by one factor from 0.5 to 1."""
    sizes = np.unique(np.abs(charges[charges != 0]))
    if not len(sizes) or len(sizes) > 8:
        return not len(sizes)
    scaled = (sizes / factor for factor in np.linspace(0.5, 0.95, 10))
    return any(each[-1] < 4.5 and is_whole(each, 1e-3) for each in scaled) or bool(
        sizes[-1] <= 5 and is_whole(sizes)
    )


def _are_masses(values: np.ndarray) -> bool:
    known = np.abs(values[:2000, None] - _MASSES).min(1) < 0.02
    return bool(known.mean() >= 0.8 and values.max() > 6 and not is_whole(values))


def _positive_lookalike(positions: np.ndarray, values: np.ndarray, named: bool) -> str | None:
    """Return what values that are never negative resemble."""
    whole, peak, usual = is_whole(values), values.max(), np.median(values)
    if _are_masses(values):
        return "masses"
    if usual < 0.9 or (named and whole):
        return None
    if not is_molecular(positions):
        mixed = len(values) >= 8 and peak == usual == 1 and not whole
        if named or len(values) < 3 or (_is_ionic(values) and not mixed):
            return None
        # Equal large charges are colloids, and a few small ones prove nothing.
        if (whole and np.ptp(values) == 0) or (usual < 1.1 and 1 != peak < 6 and values.min() < 1):
            return None
    if peak <= 1:
        return "occupancies"
    if whole:
        return "atomic numbers, types or indices"
    return "radii" if peak <= _LARGEST_RADIUS else "coordinates, masses or B-factors"


def _too_large(values: np.ndarray, named: bool) -> bool:
    sizes = np.abs(values)
    if abs(values.sum()) <= 1e-4 * sizes.sum() or (is_whole(values) and len(np.unique(values)) < 8):
        return False
    if named:
        return bool(len(values) >= 8 and np.median(sizes) > 10 and np.ptp(values) > 20)
    return bool(np.median(sizes) > USUAL_CHARGE or np.percentile(sizes, 70, method="lower") > 10)


def _belongs_first(first: np.ndarray, last: np.ndarray, rest: np.ndarray) -> str | None:
    """Return what the first of four unnamed columns resembles, if not a coordinate."""
    peak, reach = np.abs(last).max(), np.abs(first).max()
    if peak <= 1.5 or _is_ionic(last) or is_whole(last) or not reach:
        return None
    if reach <= USUAL_CHARGE and reach < peak:
        balanced = first.min() < 0 < first.max() and has_whole_sum(first)
        if (peak > 6 and np.ptp(rest) > 6) or (balanced and not has_whole_sum(last)):
            return "charges"
    counting = first.min() >= 1 or (np.diff(first) == 1).all()
    if len(first) >= 3 and counting and is_whole(first) and not is_whole(4 * rest):
        return None if has_whole_sum(last) else "atomic numbers or indices"
    return None


def doubt(atoms: np.ndarray, warrant: Warrant) -> str | None:
    """Return what the fourth column of ``(N, 4)`` atoms looks like, if not charges in e."""
    positions, values, named = atoms[:, :3], atoms[:, 3], warrant is Warrant.NAMED
    peak = np.abs(values).max()
    if warrant is Warrant.CHOSEN or not peak:
        return None
    if 1e-22 < peak < 1e-17:
        return "charges in coulombs"
    if len(atoms) < 2:
        return None
    with np.errstate(all="ignore"):  # any finite number may come
        if warrant is Warrant.GUESSED and (
            first := _belongs_first(atoms[:, 0], values, atoms[:, 1:3])
        ):
            return f"a coordinate, and the first column like {first}"
        if values.min() >= 0 and (kind := _positive_lookalike(positions, values, named)):
            return kind
        if _too_large(values, named):
            return "coordinates, or another large quantity"
        # No molecule has such charges, even if they add up to zero.
        large = peak > 6 and np.percentile(np.abs(values), 70) > 3 and not is_whole(values)
        return "Amber's charges, 18.2223 times e" if large and is_molecular(positions) else None
