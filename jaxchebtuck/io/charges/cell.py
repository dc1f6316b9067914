"""Periodic cells, as files give them."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from ..text import LONGEST_RECORD

Flags = tuple[bool, bool, bool]

_DECIMAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SIX_NUMBERS = re.compile(r"\s*" + r"\s+".join([f"({_DECIMAL})"] * 6) + r"(?!\S)(.*)")
_NO_SYMMETRY = re.compile(r"(P\s*1|[01])?(\s+\d+)?", re.IGNORECASE)
_SYMBOL_WIDTH = 11
#: Limits past which a cell is no cell: in degrees, as a height over a side, and in Å.
_SMALLEST_ANGLE = 1e-3
_FLATTEST = 1e-6
_LONGEST_SIDE = 1e100


class Cell(NamedTuple):
    """A cell, with one vector a row.

    Only a caller who wants the cell is stopped by its ``fault``, which says why it is of no use.
    ``symmetry`` names a space group other than P 1, whose copies the file does not list.
    """

    vectors: np.ndarray
    pbc: Flags = (True, True, True)
    fault: str = ""
    symmetry: str = ""


def faulty(fault: str) -> Cell:
    """Return a cell that the file declares, but does not give."""
    return Cell(np.zeros((3, 3)), fault=fault)


def from_vectors(vectors: np.ndarray, pbc: Flags) -> Cell | None:
    """Return the cell, or None if there are no vectors and nothing is periodic."""
    if not np.isfinite(vectors).all():
        return faulty("the cell's vectors are not finite")
    if not vectors.any() and not any(pbc):
        return None
    if any(pbc) and np.linalg.matrix_rank(vectors[list(pbc)]) < sum(pbc):
        return faulty(f"the periodic vectors of the cell {vectors.tolist()} span no volume")
    return Cell(vectors, pbc)


def _directions(angles: np.ndarray) -> np.ndarray | None:
    """Return unit vectors at the angles alpha, beta and gamma, or None if there are none such.

    With a = (1, 0, 0) and b = (cos gamma, sin gamma, 0), the third follows from c . a = cos beta,
    c . b = cos alpha and c . c = 1.
    """
    if not ((angles > _SMALLEST_ANGLE) & (angles < 180)).all():
        return None
    cos_alpha, cos_beta, cos_gamma = cosdg(angles)
    sin_gamma = sindg(angles[2])
    c_y = (cos_alpha - cos_beta * cos_gamma) / sin_gamma
    c_z_squared = 1 - cos_beta**2 - c_y**2
    if c_z_squared < _FLATTEST**2:
        return None
    return np.array([[1, 0, 0], [cos_gamma, sin_gamma, 0], [cos_beta, c_y, np.sqrt(c_z_squared)]])


def from_parameters(text: str, record: str) -> Cell | None:
    """Return the cell of "a b c alpha beta gamma group", with a along x and b in the xy plane.

    Sides of 1 or 0 are what programs write where there is no cell.
    """
    found = _SIX_NUMBERS.match(text[:LONGEST_RECORD])
    if found is None:
        return faulty(
            f"{record} needs three lengths and three angles, but is {text.strip()[:80]!r}"
        )
    *numbers, rest = found.groups()
    lengths, angles = np.array(numbers, float).reshape(2, 3)
    if (lengths == 1).all() or not lengths.any():
        return None
    directions = _directions(angles)
    if directions is None or not ((lengths > 0) & (lengths < _LONGEST_SIDE)).all():
        return faulty(f"no cell has {record}'s lengths {lengths} and angles {angles}")
    # CRYST1 has a symbol and then Z; CRYSIN has the group's number and then its setting.
    group = rest.strip()
    symmetry = "" if _NO_SYMMETRY.fullmatch(group) else group[:_SYMBOL_WIDTH].strip()
    vectors = lengths[:, None] * directions + 0.0  # the sum turns -0 into 0
    return Cell(vectors, symmetry=symmetry)
