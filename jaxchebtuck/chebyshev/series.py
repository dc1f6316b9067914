"""Chebyshev series on [-1, 1], held as columns of coefficients."""

from functools import lru_cache
from typing import overload

import jax
import numpy as np

from .._base.arrays import Array, SameArray, einsum, namespace, pad_rows, round_up
from .._base.loops import map_blocks
from .nodes import to_values


@overload
def basis(unit: np.ndarray, count: int) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def basis(unit: Array, count: int) -> jax.Array: ...
def basis(unit: Array, count: int) -> Array:
    """Return T_0 to T_(count - 1) on a new first axis.

    The recurrence has finite derivatives at -1 and 1, which cos(k arccos x) has not.
    """
    if namespace(unit) is np:
        return np.moveaxis(np.polynomial.chebyshev.chebvander(unit, count - 1), -1, 0)

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * unit * pair[1] - pair[0]), pair[0]

    return jax.lax.scan(step, (1 + 0 * unit, unit), length=count)[1]


@overload
def values_at(coefficients: np.ndarray, unit: np.ndarray) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def values_at(coefficients: Array, unit: Array) -> jax.Array: ...
def values_at(coefficients: Array, unit: Array) -> Array:
    """Evaluate ``(m, r)`` series at ``(P,)`` points, giving ``(P, r)``, a block at a time."""

    def block(unit: Array) -> Array:
        return einsum("mp,mr->pr", basis(unit, len(coefficients)), coefficients)

    size = max(512, 2**21 // len(coefficients))
    if namespace(coefficients, unit) is np:
        return np.concatenate([block(unit[i : i + size]) for i in range(0, len(unit) or 1, size)])
    return map_blocks(block, jax.numpy.asarray(unit), size)


def derivative(coefficients: SameArray) -> SameArray:
    """Differentiate ``(m, r)`` series. The shape stays, so the last row is zero."""
    xp, (count, width) = namespace(coefficients), coefficients.shape
    degrees = np.arange(count, dtype=coefficients.dtype)[:, None]
    terms = pad_rows((2 * degrees * coefficients)[1:], round_up(count, 2))
    # Each coefficient sums the later terms of the other parity.
    sums = xp.cumsum(terms.reshape(-1, 2, width)[::-1], 0)[::-1].reshape(-1, width)[:count]
    return sums * np.where(degrees == 0, 0.5, 1).astype(coefficients.dtype)


def integrals(count: int) -> np.ndarray:
    """Return the integrals of T_0 to T_(count - 1) over [-1, 1]."""
    result = np.zeros(count)
    result[::2] = 2 / (1 - np.arange(0.0, count, 2) ** 2)
    return result


@lru_cache(maxsize=32)
def quadrature_weights(count: int) -> np.ndarray:
    """Return the Clenshaw-Curtis weights of ``count >= 2`` nodes."""
    ends = np.ones(count)
    ends[[0, -1]] = 0.5
    return to_values(integrals(count) * ends, count) * ends * 2 / (count - 1)


def kept_length(sizes: np.ndarray, error: float) -> int:
    """Return the fewest leading entries, at least one, that leave a tail of 2-norm <= ``error``."""
    scale = sizes.max(initial=0) or 1.0
    tails = np.sqrt(np.cumsum((sizes[::-1] / scale) ** 2))
    return max(1, int(np.count_nonzero(tails > error / scale)))
