"""Legendre series on [-1, 1], and the eigenfunctions of -u'' among them. Host code, in float64.

The polynomials p_k = sqrt(k + 1/2) P_k are orthonormal. So the best approximation of a series by
a shorter one is its first rows, and a change to eigenfunctions is an orthogonal matrix.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.arrays import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Up to this many rows a square matrix takes 5 MB or less.
_SMALL = 800


def cached_by_size(function: _Function) -> _Function:
    """Keep the results of a function whose first argument is a size: many small, two large."""
    small = lru_cache(maxsize=48)(function)
    large = lru_cache(maxsize=2)(function)

    @wraps(function)
    def cached(size: int, *others: Any) -> Any:
        return (small if size <= _SMALL else large)(size, *others)

    return cast(_Function, cached)


def _norms(count: int) -> np.ndarray:
    return np.sqrt(np.arange(count) + 0.5)


def _central_binomials(count: int) -> np.ndarray:
    """Return a_j = (2j)! / (2^j j!)^2 for j below ``count``."""
    return np.cumprod(np.concatenate([[1.0], 1 - 0.5 / np.arange(1, count)]))


@cached_by_size
def to_chebyshev(count: int) -> np.ndarray:
    """Return the triangular matrix that takes Legendre coefficients to Chebyshev's.

    P_n is the sum of a_i a_(n - i) T_|n - 2i| over i from 0 to n.
    """
    a = _central_binomials(count)
    matrix = np.zeros((count, count))
    for row in range(count):
        i = np.arange((count - row + 1) // 2)
        matrix[row, row::2] = (2 if row else 1) * a[i] * a[row + i]
    matrix *= _norms(count)
    return matrix


@cached_by_size
def to_legendre(count: int) -> np.ndarray:
    """Return the inverse of ``to_chebyshev``, from its closed form.

    In T_n, with n = k + 2i, the weight of P_k is
    -n (k + 1/2) a_(i - 1) / (2i (n + k + 1) (k + i) a_(k + i)), and that of P_n is 1 / (2 a_n).
    """
    a = _central_binomials(count)
    matrix = np.diag(0.5 / a)
    matrix[0, 0] = 1
    for k in range(count - 2):
        n = np.arange(k + 2.0, count, 2)
        i = np.arange(1, len(n) + 1)
        divisor = 2 * i * (n + k + 1) * (k + i) * a[k + i]
        matrix[k, k + 2 :: 2] = -n * (k + 0.5) * a[i - 1] / divisor
    matrix /= _norms(count)[:, None]
    return matrix


def legendre_values(unit: np.ndarray, count: int) -> np.ndarray:
    """Return p_0 to p_(count - 1), with one row for each point."""
    return np.polynomial.legendre.legvander(unit, count - 1) * _norms(count)


class Modes(NamedTuple):
    """Eigenvalues in ascending order, and orthonormal columns of Legendre coefficients."""

    eigenvalues: Array
    vectors: Array


@cached_by_size
def modes(count: int, neumann: tuple[bool, bool]) -> Modes:
    """Return the Galerkin eigenfunctions of -u'' among the polynomials of ``count`` coefficients.

    They vanish at each end, low end first, unless ``neumann`` leaves it free.

    The integral of p_k has only two terms, of degrees k - 1 and k + 1. Let these integrals be the
    columns of B. Their slopes are orthonormal, so B B' is the inverse of the operator. It is
    tridiagonal once the degrees stand in the order

        ... 4 - 2 - 0 - 1 - 3 - 5 ...

    and, unlike the operator itself, it gives the low eigenvalues to full precision.
    """
    if count == 1:
        return Modes(np.zeros(1), np.ones((1, 1)))
    k = np.arange(count - 1)
    higher = 1 / np.sqrt((2 * k + 1) * (2 * k + 3))
    lower = -1 / np.sqrt((2 * k[1:] + 1) * (2 * k[1:] - 1))
    integrals = scipy.sparse.diags([higher, lower], [-1, 1], (count, count - 1), "lil")
    # All but the first vanish at both ends. That one is a line, to which a constant may be added.
    if all(neumann):
        integrals[0, 1] = 0  # the mean is a mode of its own, and the others are free of it
    elif any(neumann):
        integrals[0, 0] = 1 if neumann[1] else -1
    else:
        integrals[1, 0] = 0
    order = np.concatenate([np.arange(0, count, 2)[::-1], np.arange(1, count, 2)])
    ordered = integrals.tocsr()[order]
    inverse = ordered @ ordered.T
    values, vectors = scipy.linalg.eigh_tridiagonal(inverse.diagonal(), inverse.diagonal(1))
    # The null space is no part of the span of B.
    kept = count - (1 if any(neumann) else 2)
    eigenvalues = 1 / values[::-1][:kept]
    vectors = vectors[np.argsort(order), ::-1][:, :kept]
    if all(neumann):
        return Modes(np.concatenate([[0.0], eigenvalues]), np.hstack([np.eye(count, 1), vectors]))
    return Modes(eigenvalues, np.ascontiguousarray(vectors))
