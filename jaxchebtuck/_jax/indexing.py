"""Indices that JAX would otherwise wrap in silence."""

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array

_INT32 = np.iinfo(np.int32)


def as_int32(index: Array) -> Array:
    """Return integers as int32, in which those that do not fit stay out of any array's range.

    A plain cast turns 2**32 + 1 into 1, and so does JAX's own indexing, before it checks bounds.
    """
    own = jnp.iinfo(index.dtype)
    low = index.dtype.type(max(own.min, _INT32.min))
    high = index.dtype.type(min(own.max, _INT32.max))
    return index.clip(low, high).astype(np.int32)
