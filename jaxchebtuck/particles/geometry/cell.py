"""Periodic cells: their checks, and the axes of their box.

Inside the package a box has its own axes. Its periodic edges are a reduced basis, shortest first.
A slab's normal comes last, and a wire's two open edges first.
"""

from typing import TypeAlias

import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, SameArray, is_traced, namespace
from ..._base.coordinates import is_float32
from ...space.boxes import box_edges
from ...space.reduction import reduction
from ...space.vectors import Flags, length, volume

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


def in_own_order(rows: SameArray, count: int) -> SameArray:
    """Move ``count`` periodic rows, which come first, to their own axes."""
    return namespace(rows).roll(rows, -1, 0) if count == 1 else rows


def own_edges(basis: Array, count: int, lengths: ArrayLike = (1.0, 1.0, 1.0)) -> Array:
    """Return the edges of the box on a basis of ``count`` rows. The open ones get their lengths."""
    xp = namespace(basis, lengths)
    sides = xp.asarray(lengths, basis.dtype)
    return in_own_order(box_edges(basis, count, xp.roll(sides, 1) if count == 1 else sides), count)


def reduced(cell: np.ndarray) -> np.ndarray:
    """Return the shortest basis of a checked cell, and then rows of zeros."""
    return np.asarray(reduction(cell)) @ cell


def as_flags(pbc: ArrayLike, has_cell: bool) -> Array:
    """Return three flags, which may be traced, given one or three."""
    flags = checks.real_array(pbc, "pbc")
    known = not is_traced(flags)
    if (
        flags.shape not in ((), (3,))
        or flags.dtype.kind not in "biu"
        or (known and not np.isin(flags, (0, 1)).all())
    ):
        raise ValueError(f"pbc is {pbc!r}; pass one bool, or three: one for each row of cell.")
    if not has_cell and (not known or flags.any()):
        raise ValueError(
            f"pbc is {pbc!r}, but there is no cell; pass cell= with one vector a row, or drop pbc."
        )
    flags = np.asarray(flags) if known else flags
    return namespace(flags).broadcast_to(flags.astype(bool), (3,))


def as_pbc(pbc: ArrayLike | None, has_cell: bool) -> Flags:
    """Return three fixed flags, given one, three or none."""
    if pbc is None:
        return (has_cell,) * 3
    if is_traced(pbc):
        raise ValueError("pbc is traced, but here it fixes shapes; use plan_by_size for that.")
    return tuple(as_flags(pbc, has_cell).tolist())


def as_rows(cell: ArrayLike, pbc: Flags | Array, stack: tuple[int, ...] = ()) -> Array:
    """Return one ``(3, 3)`` cell, or a stack of them, with zeros in the rows that are ignored."""
    array = checks.real_array(cell, "cell")
    if array.shape not in ((3,), (3, 3), (*stack, 3, 3)):
        stacked = f", or one such cell per structure, {(*stack, 3, 3)}" if stack else ""
        raise ValueError(
            f"cell has shape {array.shape}; pass three lengths, or one vector a row in shape "
            f"(3, 3){stacked}. ase.geometry.cellpar_to_cell converts lengths and angles."
        )
    xp = namespace(array, pbc)
    array = xp.diag(array) if array.ndim == 1 else array
    return xp.where(xp.asarray(pbc).reshape((1,) * (array.ndim - 2) + (3, 1)), array, 0)


def checked(cell: Array, pbc: Flags) -> np.ndarray:
    """Return one concrete cell from ``as_rows`` in float64, if it spans a volume."""
    rows = checks.host_array(cell, "cell")
    least = (3e-7 if is_float32(cell) else 1e-12) * length(rows)[list(pbc)].prod()
    if any(pbc) and not volume(rows, pbc) > least:
        measure = ("length", "area", "volume")[sum(pbc) - 1]
        raise ValueError(
            f"cell {rows.tolist()} has zero {measure} along its periodic rows (pbc={pbc}); pass "
            "rows that are independent, or turn pbc off for those that are not periodic."
        )
    return rows
