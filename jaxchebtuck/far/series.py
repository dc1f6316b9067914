"""Between tables of splines and Chebyshev series. Host code, in float64."""

import math
from functools import lru_cache

import numpy as np

from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from .window import Splines


def nodes_for(half_waves: float, order: int) -> int:
    """Return how many Chebyshev nodes hold a function with this many half waves along an axis."""
    reach = math.pi / 2 * half_waves
    return math.ceil(reach + 2 * reach ** (1 / 3) + order + 2)


@lru_cache(maxsize=12)
def to_series(splines: Splines, axis: int, count: int | None = None) -> np.ndarray:
    """Return one axis's splines as Chebyshev series: the factor that makes a table a ChebTuck."""
    count = count or nodes_for(splines.densities[axis], splines.order)
    # Sampling more finely than is kept stops the splines' kinks from folding back.
    return to_coefficients(splines.matrix(chebyshev_nodes(4 * count, (-0.5, 0.5)), axis))[:count]


def to_splines(splines: Splines, axis: int, factor: np.ndarray, rounding: float) -> np.ndarray:
    """Return the spline coefficients of Chebyshev series that are good to this relative size.

    The outermost splines barely reach into the box, so they are damped below that size.
    """
    left, values, right = np.linalg.svd(to_series(splines, axis, len(factor)), full_matrices=False)
    gains = values / (values**2 + (rounding * values[0]) ** 2)
    return right.T @ (gains[:, None] * (left.T @ factor))
