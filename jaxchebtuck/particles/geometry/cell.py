"""Periodic cells: their checks, a short basis of their lattice, and the box that it spans.

Inside the package a box has its own axes. Its periodic edges are a reduced basis, shortest first.
A slab's normal comes last, and a wire's two open edges first.
"""

import itertools
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, SameArray, namespace
from ..._base.coordinates import is_float32
from ...near.columns import metric
from ...space.vectors import Flags, dot, inverse, length, volume

#: A matrix that can be static under ``jit``.
Matrix: TypeAlias = tuple[tuple[float, ...], ...]
FREE: Flags = (False, False, False)
_OWN_AXES = (FREE, (False, False, True), (True, True, False), (True, True, True))


def frozen(matrix: np.ndarray) -> Matrix:
    """Return a matrix as nested tuples."""
    return tuple(map(tuple, matrix.tolist()))


def own_axes(pbc: Flags) -> Flags:
    """Return which of the box's own axes are periodic."""
    return _OWN_AXES[sum(pbc)]


def as_pbc(pbc: ArrayLike | None, has_cell: bool) -> Flags:
    """Return three flags, given one, three or none."""
    if pbc is None:
        return (has_cell,) * 3
    flags = np.asarray(pbc)
    if (
        flags.shape not in ((), (3,))
        or flags.dtype.kind not in "biu"
        or not np.isin(flags, (0, 1)).all()
    ):
        raise ValueError(f"pbc is {pbc!r}; pass one bool, or three: one for each row of cell.")
    if flags.any() and not has_cell:
        raise ValueError(
            f"pbc is {pbc!r}, but there is no cell; pass cell= with one vector a row, or drop pbc."
        )
    return tuple(np.broadcast_to(flags.astype(bool), 3).tolist())


def as_rows(cell: ArrayLike, pbc: Flags, stack: tuple[int, ...] = ()) -> Array:
    """Return one ``(3, 3)`` cell, or a stack of them, with zeros in the rows that are ignored."""
    array = checks.real_array(cell, "cell")
    if array.shape not in ((3,), (3, 3), (*stack, 3, 3)):
        stacked = f", or one such cell per structure, {(*stack, 3, 3)}" if stack else ""
        raise ValueError(
            f"cell has shape {array.shape}; pass three lengths, or one vector a row in shape "
            f"(3, 3){stacked}. ase.geometry.cellpar_to_cell converts lengths and angles."
        )
    xp = namespace(array)
    array = xp.diag(array) if array.ndim == 1 else array
    return xp.where(np.reshape(pbc, (1,) * (array.ndim - 2) + (3, 1)), array, 0)


def checked(cell: Array, pbc: Flags) -> np.ndarray:
    """Return one concrete cell from ``as_rows`` in float64, if it spans a volume."""
    rows = checks.host_array(cell, "cell")
    least = (3e-7 if is_float32(cell) else 1e-12) * length(rows)[list(pbc)].prod()
    if not volume(rows, pbc) > least:
        measure = ("length", "area", "volume")[sum(pbc) - 1]
        raise ValueError(
            f"cell {rows.tolist()} has zero {measure} along its periodic rows (pbc={pbc}); pass "
            "rows that are independent, or turn pbc off for those that are not periodic."
        )
    return rows


def reduction(cell: np.ndarray, pbc: Flags) -> np.ndarray:
    """Return the whole numbers that combine a cell's rows into the box's periodic edges.

    The greedy method gives the shortest basis in up to three dimensions (Nguyen and Stehlé, ACM
    Trans. Algorithms 5, 46).
    """
    amounts, shortened = np.eye(3)[list(pbc)], True
    while shortened:
        amounts = amounts[np.argsort(np.round(np.log(length(amounts @ cell)), 9), stable=True)]
        shortened = False
        for index in range(1, len(amounts)):
            rows = amounts @ cell
            nearest = np.round(np.linalg.lstsq(rows[:index].T, rows[index])[0])
            trials = nearest + np.array([*itertools.product((0, -1, 1), repeat=index)])
            lengths = length(rows[index] - trials @ rows[:index])
            if lengths.min() < (1 - 1e-9) * length(rows[index]):
                amounts[index] -= trials[lengths.argmin()] @ amounts[:index]
                shortened = True
                break
    matrix = np.zeros((3, 3))
    matrix[list(own_axes(pbc))] = amounts
    return matrix


class Basis(NamedTuple):
    """A box's periodic edges, with zeros for the open ones, and a direction across a wire."""

    rows: Array
    across: Array

    def edges(self, periodic: Flags, lengths: tuple[float, ...] = (1.0, 1.0, 1.0)) -> Array:
        """Return all three edges, the open ones at right angles and with their ``lengths``."""
        xp, (first, second, third) = namespace(self), self.rows
        if all(periodic):
            return self.rows
        if not periodic[2]:
            normal = xp.cross(first, second)
            return xp.stack([first, second, normal * (lengths[2] / length(normal))])
        second = xp.cross(third, self.across)
        pairs = zip((xp.cross(second, third), second), lengths, strict=False)
        return xp.stack([*(edge * (size / length(edge)) for edge, size in pairs), third])


def reduced(cell: np.ndarray, pbc: Flags) -> Basis:
    """Return the basis of a concrete cell."""
    rows = reduction(cell, pbc) @ cell
    return Basis(rows, np.eye(3)[np.argmin(np.abs(rows[2]))])


def images(unit: SameArray, edges: Array, periodic: Flags) -> SameArray:
    """Return the periods that wrap ``(N, 3)`` multiples of the edges into the columns of a box.

    Those stand at right angles on their ends, so the third period goes by the true height.
    """
    xp, lean = namespace(unit, edges), metric(edges).lean
    across = xp.round(unit[:, :2]) * np.array([periodic[:2]], unit.dtype)
    height = unit[:, 2] + dot(unit[:, :2] - across, lean[None])
    return xp.column_stack([across, xp.round(height) * float(periodic[2])])


def wrapped_on_host(
    points: np.ndarray, edges: np.ndarray, periodic: Flags, near: Array
) -> np.ndarray:
    """Return the images of float64 points in the cell around ``near``."""
    with np.errstate(invalid="ignore"):
        unit = (points.reshape(-1, 3) - near) @ inverse(edges)
        return points - (images(unit, edges, periodic) @ edges).reshape(points.shape)
