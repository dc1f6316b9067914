"""Matrices that are safe to hand to LAPACK from inside a compiled program."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, magnitude

# Two large primes, whose products with an index look random in their middle bits.
_ROW_PRIME = np.uint32(2654435761)
_COLUMN_PRIME = np.uint32(2246822519)
_MIDDLE_BIT = 16


def safe_for_lapack(matrix: Array) -> tuple[jax.Array, jax.Array]:
    """Return a matrix with the same singular vectors to rounding, and what it was divided by.

    LAPACK may spin on NaN, so such entries become zero. The caller must project the original
    matrix onto what it finds, so that the NaN is not lost.

    Repeated rows or columns leave residuals that shrink into the subnormal numbers. XLA's thread
    flushes those to zero and OpenBLAS's own threads do not, and the mix gives NaN. So the last bit
    of about half the entries is changed.
    """
    finite = jnp.where(jnp.isfinite(matrix), matrix, 0)
    scale = magnitude(finite)
    row = jax.lax.broadcasted_iota(np.uint32, finite.shape, 0)
    column = jax.lax.broadcasted_iota(np.uint32, finite.shape, 1)
    hashed = (row * _ROW_PRIME + column) * (column * _COLUMN_PRIME + row + 1)
    dither = ((hashed >> _MIDDLE_BIT) & 1).astype(finite.dtype) * jnp.finfo(finite.dtype).eps
    return finite / scale * (1 + dither), scale
