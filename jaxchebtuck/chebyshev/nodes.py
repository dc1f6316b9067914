"""Chebyshev nodes, and the transform between values at them and coefficients.

The m nodes are x_j = -cos(pi j / (m - 1)). With x = cos t, T_k(x) = cos(k t), so the transform
either way is a discrete cosine transform of type I. NumPy arrays take SciPy's. JAX arrays take a
matrix product where that is small, and else an FFT of the mirrored values.
"""

from functools import lru_cache
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from .._base.arrays import (
    Array,
    ArrayLike,
    SameArray,
    mode_product,
    mode_products,
    move_axis,
    pad_rows,
)
from .._base.checks import as_domain, integer
from .._base.tuning import tuning
from .._jax.loops import map_blocks

# Up to here a matrix product beats the FFT; beyond, an m x m matrix would be a burden.
LARGEST_MATRIX = 400
# Where there is no FFT, the cosines of a larger matrix are formed so many at a time.
_COSINES_AT_ONCE = 2**23


def place(unit: np.ndarray, interval: tuple[float, float]) -> np.ndarray:
    """Map [-1, 1] onto ``interval``, hitting its ends exactly and never passing them."""
    low, high = interval
    inner = np.clip(low / 2 + high / 2 + (high - low) / 2 * unit, low, high)
    return np.where(unit <= -1, low, np.where(unit >= 1, high, inner))


def unit_nodes(index: np.ndarray, count: int) -> np.ndarray:
    """Return the nodes with these indices among ``count`` on [-1, 1]."""
    # The sine form is exactly symmetric, with an exact zero in the middle.
    return np.sin(np.pi / 2 * ((2 * index - (count - 1)) / max(count - 1, 1)))


def chebyshev_nodes(m: int, interval: ArrayLike = (-1.0, 1.0)) -> np.ndarray:
    """Return the ``m`` Chebyshev nodes of the second kind on ``interval``, ascending.

    The result is a float64 NumPy array, so it is a constant under ``jit``.
    """
    count = integer(m, "m")
    return place(unit_nodes(np.arange(count), count), as_domain(interval, 1, "interval")[0])


def cell_centers(n: int, interval: ArrayLike = (-1.0, 1.0)) -> np.ndarray:
    """Return the centres of ``n`` equal cells on ``interval``: the paper's grid, in NumPy."""
    count = integer(n, "n")
    unit = (2 * np.arange(count) + 1 - count) / count
    return place(unit, as_domain(interval, 1, "interval")[0])


def _cosine_sums(array: Array) -> Array:
    """Return the DCT of type I along the first axis."""
    if not isinstance(array, jax.Array):
        return scipy.fft.dct(array, 1, axis=0)
    if array.dtype != np.float64:
        return _by_fft(array)
    if not tuning().fft:
        return _by_products(array)
    # A TPU has no FFT in float64, and code that is exported from another platform must suit it.
    return jax.lax.platform_dependent(array, tpu=_by_products, default=_by_fft)


def _by_fft(array: Array) -> jax.Array:
    return jnp.fft.rfft(jnp.concatenate([array, array[-2:0:-1]]), axis=0).real


def _by_products(array: Array) -> jax.Array:
    """Do the same with no FFT, forming the matrix of cosines a block of rows at a time."""
    count = len(array)
    period = 2 * (count - 1)
    cosines = jnp.asarray(unit_nodes(np.abs(np.arange(period) - (count - 1)), count), array.dtype)
    terms = array * _end_weights(array, 1.0, 2.0)
    degrees = jnp.arange(count)

    def block(rows: jax.Array) -> jax.Array:
        return mode_product(terms, cosines[rows[:, None] * degrees[None] % period], 0)

    return map_blocks(block, degrees, max(8, _COSINES_AT_ONCE // count))


def _end_weights(like: Array, end: float, inner: float) -> np.ndarray:
    weights = np.full(len(like), inner, like.dtype)
    weights[[0, -1]] = end
    return weights.reshape((-1,) + (1,) * (like.ndim - 1))


def to_coefficients(values: SameArray, axis: int = 0) -> SameArray:
    """Turn values at ascending nodes into Chebyshev coefficients, along one axis."""
    count = values.shape[axis]
    if count == 1:
        return values
    if isinstance(values, jax.Array) and count <= LARGEST_MATRIX:
        return cast(SameArray, mode_product(values, transform_matrix(count, values.dtype), axis))
    descending = move_axis(values, axis, 0)[::-1]
    weights = _end_weights(descending, 0.5 / (count - 1), 1 / (count - 1))
    return cast(SameArray, move_axis(_cosine_sums(descending) * weights, 0, axis))


def to_values(coefficients: SameArray, count: int) -> SameArray:
    """Return the values at ``count`` ascending nodes of series that run down the first axis."""
    if count == 1:
        return coefficients
    if isinstance(coefficients, jax.Array) and count <= LARGEST_MATRIX:
        matrix = to_values(np.eye(len(coefficients)), count).astype(coefficients.dtype)
        return cast(SameArray, mode_product(coefficients, matrix, 0))
    padded = pad_rows(coefficients, count)
    return cast(SameArray, _cosine_sums(padded * _end_weights(padded, 1.0, 0.5))[::-1])


@lru_cache(maxsize=32)
def transform_matrix(count: int, dtype: np.dtype) -> np.ndarray:
    """Return the paper's matrix W, for ascending nodes."""
    return to_coefficients(np.eye(count)).astype(dtype)


def coefficient_tensor(values: SameArray, ndim: int | None = None) -> SameArray:
    """Turn values on a product grid of nodes into coefficients along the first axes, or all."""
    nodes = values.shape[:ndim]
    if isinstance(values, jax.Array) and max(nodes) <= LARGEST_MATRIX:
        matrices = [transform_matrix(count, values.dtype) for count in nodes]
        return cast(SameArray, mode_products(values, matrices))
    for axis in range(len(nodes)):
        values = to_coefficients(values, axis)
    return values
