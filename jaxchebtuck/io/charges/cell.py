"""Periodic cells, as files give them."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

Flags = tuple[bool, bool, bool]

_DECIMAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SIX_NUMBERS = re.compile(r"\s*" + r"\s+".join([f"({_DECIMAL})"] * 6) + r"(?!\S)(.*)")
_NO_SYMMETRY = re.compile(r"(P\s*1|[01])?(\s+\d+)?", re.IGNORECASE)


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


def from_parameters(text: str, record: str) -> Cell | None:
    """Return the cell of "a b c alpha beta gamma group", with a along x and b in the xy plane.

    Sides of 1 or 0 are what programs write where there is no cell.
    """
    found = _SIX_NUMBERS.match(text[:200])
    if found is None:
        return faulty(
            f"{record} needs three lengths and three angles, but is {text.strip()[:80]!r}"
        )
    lengths, angles = np.array(found.groups()[:6], float).reshape(2, 3)
    if (lengths == 1).all() or not lengths.any():
        return None
    impossible = faulty(f"no cell has {record}'s lengths {lengths} and angles {angles}")
    if not ((lengths > 0) & (lengths < 1e100) & (angles > 1e-3) & (angles < 180)).all():
        return impossible
    (alpha, beta, gamma), sine = cosdg(angles), sindg(angles[2])
    lean = (alpha - beta * gamma) / sine
    if (square := 1 - beta**2 - lean**2) < 1e-12:
        return impossible
    directions = np.array([[1, 0, 0], [gamma, sine, 0], [beta, lean, np.sqrt(square)]])
    # CRYST1 has a symbol and then Z; CRYSIN has the group's number and then its setting.
    group = found[7].strip()
    symmetry = "" if _NO_SYMMETRY.fullmatch(group) else group[:11].strip()
    return Cell(lengths[:, None] * directions + 0.0, symmetry=symmetry)
