"""Is the column that was read charges, or radii, occupancies, masses or coordinates?

These are heuristics, and they only lead to a warning. Each needs a sign that real charges rarely
show. Ions of one sign, formal or scaled, pass, and so does a neutral set of charges of any size.
"""

import numpy as np
from scipy.spatial import KDTree

from .reading import ChosenBy

#: In e: the largest partial charge that is usual, and the largest formal charge of an ion.
USUAL_CHARGE = 4.0
_LARGEST_ION = 5.0
#: In e: hardly any atom has more than the first, and most of a column never has the second.
_RARE_CHARGE = 6.0
_HUGE_CHARGE = 10.0
#: Force fields scale formal charges by one of these, to allow for polarisation.
_ION_SCALES = np.linspace(0.5, 0.95, 10)
#: A charge of 1e-3 to 60 e, written in coulombs.
_IN_COULOMBS = (1e-22, 1e-17)
#: How far the sum of charges that were rounded to three decimals may lie from a whole number.
_SUM_SLACK = 0.011

#: Atomic weights of H, C, N, O, Na, P, S and Cl.
_MASSES = np.array([1.008, 12.011, 14.007, 15.999, 22.990, 30.974, 32.06, 35.45])
_MASS_SLACK = 0.02
#: In Å: the range of atoms' radii, and of covalent bonds.
_SMALLEST_RADIUS = 0.9
_LARGEST_RADIUS = 3.5
_SHORTEST_BOND = 0.85
_LONGEST_BOND = 1.65

#: The atoms that the costlier tests look at, and the share of them that counts as nearly all.
_SAMPLE = 2000
_NEARLY_ALL = 0.8
#: Fewer values than this are no statistic, and as many different ones are no set of ions.
_SEVERAL = 8


def is_whole(values: np.ndarray | float, slack: float = 1e-6) -> bool:
    """Tell whether all are whole numbers."""
    return bool(np.all(np.abs(values - np.rint(values)) <= slack))


def is_on_quarters(coordinates: np.ndarray, slack: float = 1e-6) -> bool:
    """Tell whether all are multiples of a quarter, as the sites of a model lattice are."""
    return is_whole(4 * coordinates, slack)


def has_whole_sum(values: np.ndarray) -> bool:
    """Tell whether they add up to a whole number, as a molecule's rounded charges do."""
    return is_whole(values.sum(), _SUM_SLACK)


def is_balanced(values: np.ndarray) -> bool:
    """Tell whether they have both signs and a whole sum."""
    return bool(values.min() < 0 < values.max()) and has_whole_sum(values)


def is_molecular(positions: np.ndarray) -> bool:
    """Tell whether nearly every point has a neighbour at a bond's length. Ions have none."""
    sample = positions[:_SAMPLE]
    if len(sample) < 3 or is_on_quarters(sample) or np.abs(sample).max() > 1e9:
        return False
    distances, _ = KDTree(sample).query(sample, 2)
    nearest = distances[:, 1]
    bonded = (nearest > _SHORTEST_BOND) & (nearest < _LONGEST_BOND)
    return bool(bonded.mean() >= _NEARLY_ALL)


def _is_ionic(charges: np.ndarray) -> bool:
    """Tell whether these are formal charges, perhaps all scaled by one factor."""
    sizes = np.unique(np.abs(charges[charges != 0]))
    if not len(sizes):
        return True
    if len(sizes) > _SEVERAL:
        return False
    if sizes[-1] <= _LARGEST_ION and is_whole(sizes):
        return True
    unscaled = (sizes / scale for scale in _ION_SCALES)
    return any(np.rint(each[-1]) <= USUAL_CHARGE and is_whole(each, 1e-3) for each in unscaled)


def _are_masses(values: np.ndarray) -> bool:
    is_known = np.abs(values[:_SAMPLE, None] - _MASSES).min(1) < _MASS_SLACK
    has_heavy_atom = values.max() > _RARE_CHARGE
    return bool(is_known.mean() >= _NEARLY_ALL and has_heavy_atom and not is_whole(values))


def _may_be_free_charges(values: np.ndarray) -> bool:
    """Tell whether positive values at points that are not bonded can be ions or colloids."""
    whole = is_whole(values)
    peak = values.max()
    median = np.median(values)
    like_occupancies = len(values) >= _SEVERAL and peak == median == 1 and not whole
    if len(values) < 3 or (_is_ionic(values) and not like_occupancies):
        return True
    are_colloids = whole and np.ptp(values) == 0
    scatter_about_one = median < 1.1 and values.min() < 1 and peak != 1 and peak < _RARE_CHARGE
    return bool(are_colloids or scatter_about_one)


def _positive_resemblance(positions: np.ndarray, values: np.ndarray, named: bool) -> str | None:
    """Return what values that are never negative resemble."""
    if _are_masses(values):
        return "masses"
    if np.median(values) < _SMALLEST_RADIUS or (named and is_whole(values)):
        return None
    if not is_molecular(positions) and (named or _may_be_free_charges(values)):
        return None
    if values.max() <= 1:
        return "occupancies"
    if is_whole(values):
        return "atomic numbers, types or indices"
    return "radii" if values.max() <= _LARGEST_RADIUS else "coordinates, masses or B-factors"


def _are_too_large(values: np.ndarray, named: bool) -> bool:
    sizes = np.abs(values)
    is_neutral = abs(values.sum()) <= 1e-4 * sizes.sum()
    are_few_kinds = is_whole(values) and len(np.unique(values)) < _SEVERAL
    if is_neutral or are_few_kinds:
        return False
    if named:
        spread_widely = len(values) >= _SEVERAL and np.ptp(values) > 2 * _HUGE_CHARGE
        return bool(spread_widely and np.median(sizes) > _HUGE_CHARGE)
    many_are_huge = np.percentile(sizes, 70, method="lower") > _HUGE_CHARGE
    return bool(np.median(sizes) > USUAL_CHARGE or many_are_huge)


def _are_ambers(positions: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether a molecule has charges that none has, even if they add up to zero."""
    sizes = np.abs(values)
    are_large = sizes.max() > _RARE_CHARGE and np.percentile(sizes, 70) > _RARE_CHARGE / 2
    return bool(are_large and not is_whole(values) and is_molecular(positions))


def _first_column_resemblance(atoms: np.ndarray) -> str | None:
    """Return what the first of four unnamed columns resembles, if not a coordinate."""
    first = atoms[:, 0]
    middle = atoms[:, 1:3]
    last = atoms[:, 3]
    first_peak = np.abs(first).max()
    last_peak = np.abs(last).max()
    if last_peak <= 1.5 or _is_ionic(last) or is_whole(last) or not first_peak:
        return None
    if first_peak <= USUAL_CHARGE and first_peak < last_peak:
        last_is_like_middle = last_peak > _RARE_CHARGE and np.ptp(middle) > _RARE_CHARGE
        if last_is_like_middle or (is_balanced(first) and not has_whole_sum(last)):
            return "charges"
    counts = is_whole(first) and (first.min() >= 1 or (np.diff(first) == 1).all())
    if len(first) >= 3 and counts and not is_on_quarters(middle) and not has_whole_sum(last):
        return "atomic numbers or indices"
    return None


def resemblance(atoms: np.ndarray, chosen_by: ChosenBy) -> str | None:
    """Return what the fourth column of ``(N, 4)`` atoms looks like, if not charges in e."""
    positions = atoms[:, :3]
    values = atoms[:, 3]
    peak = np.abs(values).max()
    if chosen_by is ChosenBy.CALLER or not peak:
        return None
    if _IN_COULOMBS[0] < peak < _IN_COULOMBS[1]:
        return "charges in coulombs"
    if len(atoms) < 2:
        return None
    named = chosen_by is ChosenBy.HEADER
    with np.errstate(all="ignore"):  # any finite number may come
        if chosen_by is ChosenBy.GUESS and (first := _first_column_resemblance(atoms)):
            return f"a coordinate, and the first column like {first}"
        if values.min() >= 0 and (kind := _positive_resemblance(positions, values, named)):
            return kind
        if _are_too_large(values, named):
            return "coordinates, or another large quantity"
        if _are_ambers(positions, values):
            return "Amber's charges, 18.2223 times e"
    return None
