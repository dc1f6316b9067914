"""Checks of positions, sources and masks, and the record of one structure's checked arguments."""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced
from .._base.checks import Domain
from .._base.coordinates import is_float32
from ..function.points import is_outside, walls
from ..kernels.sources import Sources
from ..near.scaled_pairs import ScaledPairs
from ..space.vectors import Flags

#: By the bytes of a float: the least tolerance that sums over charges reach, and their default.
_LEAST_TOL = {4: 1e-5, 8: 1e-13}
_DEFAULT_TOL = {4: 1e-5, 8: 1e-6}


class Arguments(NamedTuple):
    """One structure, with its shapes checked, in the precision in which it came.

    Attributes:
        positions: Shape ``(N, 3)``.
        sources: What the sites carry. A negative variance stands for a negative width.
        pairs: The listed pairs.
        cell: ``(3, 3)``, with zeros in the rows that are not periodic. None stands for free space,
            or for a plan's own cell.
        pbc: Which rows are periodic: a tuple, unless that is traced.
        mask: Which sites are present.
    """

    positions: Array
    sources: Sources
    pairs: ScaledPairs | None
    cell: Array | None
    pbc: Flags | jax.Array
    mask: Array | None

    @property
    def flags(self) -> Flags:
        """``pbc``, where it is known not to be traced."""
        assert isinstance(self.pbc, tuple)
        return self.pbc

    @property
    def in_float32(self) -> bool:
        """Whether the positions were rounded to float32 before they got here."""
        return is_float32(self.positions)

    def present_positions(self) -> np.ndarray:
        """Return the concrete positions of the sites that are present, in float64."""
        positions = np.asarray(self.positions, np.float64)
        return positions if self.mask is None else positions[np.asarray(self.mask)]


def on_host(arguments: Arguments) -> Arguments:
    """Return concrete arguments in NumPy, each in its own precision but the cell, in float64."""
    copied = jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, arguments
    )
    return copied._replace(cell=None if copied.cell is None else copied.cell.astype(np.float64))


def as_positions(positions: ArrayLike, stack: bool = False) -> Array:
    """Return positions of shape ``(N, 3)``; or ``(B, N, 3)``, if a ``stack`` may be given."""
    array = checks.real_array(positions, "positions")
    if array.shape == (0,):
        array = array.reshape(0, 3)
    if array.ndim not in (2, 2 + stack) or array.shape[-1] != 3 or 0 in array.shape[:-2]:
        raise ValueError(f"positions has shape {array.shape}; pass one row of x, y, z per charge.")
    return array


def as_charges(charges: ArrayLike, count: int) -> Array:
    """Return charges of shape ``(count,)``."""
    array = checks.real_array(charges, "charges")
    if array.shape != (count,):
        raise ValueError(
            f"charges has shape {array.shape}, but there are {count} positions; "
            f"pass one charge per position, shape ({count},)."
        )
    return array


def as_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    """Return one flag per atom. A stack of structures may share them."""
    if mask is None:
        return None
    array = checks.real_array(mask, "mask")
    if array.shape not in (shape, shape[-1:]) or (array.size and array.dtype != bool):
        raise ValueError(
            f"mask has shape {array.shape} and dtype {array.dtype}; pass bools of shape {shape}, "
            "true for each atom that is present."
        )
    return array if array.size else np.zeros(array.shape, bool)


def check_present(array: Array, mask: Array | None, name: str) -> None:
    """Refuse NaN and infinity among the sites that are known to be present."""
    if is_traced(array, mask):
        return
    if mask is not None:
        flags = np.asarray(mask)
        array = np.where(flags.reshape(flags.shape + (1,) * (array.ndim - flags.ndim)), array, 0)
    checks.check_finite(array, name)


def particle_tol(tol: float | None, dtype: np.dtype) -> float:
    """Return a tolerance that sums over charges can reach in this dtype; for None, the default."""
    if tol is None:
        return _DEFAULT_TOL[dtype.itemsize]
    return checks.reachable(checks.tolerance(tol), _LEAST_TOL[dtype.itemsize], dtype)


def tol_in(tol: float | None, dtype: np.dtype) -> float:
    """Return what ``particle_tol`` gives for a checked tolerance, with no warning."""
    return max(tol or _DEFAULT_TOL[dtype.itemsize], _LEAST_TOL[dtype.itemsize])


def outside(positions: Array, domain: Domain, mask: Array | None = None) -> np.ndarray:
    """Return the indices of the concrete positions that are present, and outside the box."""
    limits = walls(domain, np.dtype(np.float64), is_float32(positions))
    flags = is_outside(np.asarray(positions), limits)
    return np.flatnonzero(flags if mask is None else flags & np.asarray(mask))


def check_inside(positions: Array, domain: Domain, mask: Array | None = None) -> None:
    """Refuse concrete positions outside the box."""
    strays = outside(positions, domain, mask)
    if len(strays):
        raise ValueError(
            f"positions[{strays[0]}] = {checks.format_point(np.asarray(positions)[strays[0]])} is "
            f"outside the domain {checks.format_domain(domain)} ({len(strays)} of {len(positions)} "
            "charges are); pass a domain that holds every charge, or none."
        )


def _up_to_images(rows: np.ndarray, periods: np.ndarray, in_float32: bool) -> np.ndarray:
    """Return coordinates that are the same for the images of a point, in steps near rounding."""
    edges = np.vstack([periods, scipy.linalg.null_space(periods).T * np.abs(periods).max()])
    steps = 2.0 ** (20 if in_float32 else 44)
    whole = np.round(np.nan_to_num(rows, posinf=0, neginf=0) @ (steps * np.linalg.inv(edges)))
    whole[:, : len(periods)] %= steps
    return whole


def warn_coincident(
    positions: Array, counted: Array | None, singular: bool, cell: np.ndarray | None = None
) -> None:
    """Warn if two concrete charges share a position, or in a checked ``cell`` its images.

    Those for which ``counted`` is zero are ignored.
    """
    known = counted is not None and not is_traced(counted)
    index = np.flatnonzero(np.asarray(counted)) if known else np.arange(len(positions))
    rows = np.asarray(positions, np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        if cell is not None:
            rows = _up_to_images(rows, cell[cell.any(1)], is_float32(positions))
        projections = rows[:, 0] + math.pi * rows[:, 1] + math.e * rows[:, 2]
    # Equal rows have equal projections, and those are quick to sort.
    if np.diff(np.sort(projections[index])).all():
        return
    rows = rows[index]
    order = np.lexsort(rows.T)
    same = np.flatnonzero((rows[order[1:]] == rows[order[:-1]]).all(1))
    if len(same):
        first, second = sorted(index[order[same[0] : same[0] + 2]])
        effect = "their infinite interaction is left out" if singular else "check for duplicates"
        where = checks.format_point(np.asarray(positions)[first])
        images = "" if cell is None else " or an image of it"
        checks.warn(
            f"Charges {first} and {second} are coincident, at {where}{images} "
            f"({len(same)} such in all); {effect}."
        )


def box_around(corners: np.ndarray, share: float, least: float) -> Domain:
    """Return the bounding box with a margin: a share of its longest side, or ``least``."""
    if not len(corners):
        corners = np.zeros((1, 3))
    low = corners.min(0)
    high = corners.max(0)
    margin = max(share * (high - low).max(), least)
    return checks.as_domain(np.stack([low - margin, high + margin], 1))


def side_lengths(domain: Domain) -> tuple[float, ...]:
    """Return the lengths of a box's sides."""
    return tuple(high - low for low, high in domain)
