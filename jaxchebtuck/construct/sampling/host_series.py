"""Evaluation of a series in NumPy, where a new rank costs no compilation.

A core has one axis of components, last. Coordinates are on [-1, 1].
"""

from collections.abc import Sequence

import numpy as np

from ..._base.arrays import mode_products, row_products
from ...chebyshev.series import values_at
from ...tensor.formats import Tucker


def columns_at(series: Tucker, coordinates: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the ``(n, r)`` values of each axis's functions at that axis's coordinates."""
    distinct = zip(series.factors, map(np.unique_inverse, coordinates), strict=True)
    return [values_at(np.asarray(factor), places)[index] for factor, (places, index) in distinct]


def _all_but(core: np.ndarray, columns: Sequence[np.ndarray], axis: int, count: int) -> np.ndarray:
    """Contract the core with ``count`` rows on every other axis, giving ``(count, r, C)``."""
    others, kept = [*columns[:axis], *columns[axis + 1 :]], (core.shape[axis], core.shape[-1])
    if not others:
        return np.broadcast_to(core, (count, *kept))
    matrix = np.moveaxis(core, axis, -2).reshape(-1, kept[0] * kept[1])
    size = max(1, 2**20 // len(matrix))
    blocks = ([rows[start : start + size] for rows in others] for start in range(0, count, size))
    return np.concatenate([row_products(block) @ matrix for block in blocks]).reshape(count, *kept)


def join_lines(core: np.ndarray, columns: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Return ``(n, K, C)`` values from ``columns`` of n rows on one axis and K on the others."""
    rest = _all_but(core, columns, axis, len(columns[axis - 1]) if len(columns) > 1 else 1)
    return np.tensordot(columns[axis], rest, (1, 1))


def line_coordinates(axis: int, along: np.ndarray, through: np.ndarray) -> list[np.ndarray]:
    """Return each axis's coordinates for lines through ``(K, d)`` points."""
    return [along if other == axis else column for other, column in enumerate(through.T)]


def at_points(series: Tucker, unit: np.ndarray) -> np.ndarray:
    """Return the ``(P, C)`` values at ``(P, d)`` points."""
    columns = columns_at(series, list(unit.T))
    rest = _all_but(np.asarray(series.core), columns, 0, len(unit))
    return np.einsum("prc,pr->pc", rest, columns[0])


def on_lines(series: Tucker, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
    """Return the ``(n, K, C)`` values at ``n`` places on lines through ``(K, d)`` points."""
    columns = columns_at(series, line_coordinates(axis, along, through))
    values = join_lines(np.asarray(series.core), columns, axis)
    return np.broadcast_to(values, (len(along), len(through), values.shape[-1]))


def on_grid(series: Tucker, axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the ``(n1, ..., nd, C)`` values on a product grid."""
    return mode_products(np.asarray(series.core), columns_at(series, axes))
