"""``Parts`` side by side in one array, which is how the neighbour sums take them."""

import jax
import numpy as np

from .._base.arrays import Array, namespace
from .._base.parts import Parts, in_parts


def two_parts(points: Array, dtype: np.dtype) -> Array:
    """Cast ``(..., d)`` points; where that drops digits, append them as d more columns."""
    parts = in_parts(points, dtype)
    return namespace(parts).concatenate(jax.tree.leaves(parts), -1)


def unpacked(points: Array, ndim: int = 3) -> Parts:
    """Name the parts of ``(P, d)`` or ``(P, 2 d)`` points."""
    return Parts(points[:, :ndim], points[:, ndim:] if points.shape[1] > ndim else None)
