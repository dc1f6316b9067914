"""Sorting and searching of integers, in forms that compile to few steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np

#: Larger than any number that is sorted or searched here.
BEYOND = np.int32(2**31 - 1)


def sort_keys(keys: jax.Array, bound: int) -> tuple[jax.Array, jax.Array]:
    """Return keys from 0 to ``bound`` in stable order, and the permutation that sorts them."""
    bits = max(len(keys) - 1, 1).bit_length()
    packed = np.uint32 if bits + bound.bit_length() <= 32 else np.uint64
    if jax.dtypes.canonicalize_dtype(packed) != packed:
        return jax.lax.sort_key_val(keys, jnp.arange(len(keys), dtype=np.int32))
    # One packed array sorts several times faster than a pair.
    both = keys.astype(packed) << bits | jnp.arange(len(keys), dtype=packed)
    both = jax.lax.sort(both, is_stable=False)
    return (both >> bits).astype(np.int32), (both & (2**bits - 1)).astype(np.int32)


def running(counts: jax.Array) -> jax.Array:
    """Return the running sum in 32 bits."""
    return jnp.cumsum(counts.astype(np.int32), dtype=np.int32)


def count_up_to(numbers: jax.Array, size: int) -> jax.Array:
    """Return, for each number below ``size``, how many of these are no larger."""
    marks = jnp.zeros(size, np.int32).at[jnp.maximum(numbers, 0)]
    return running(marks.add(1, mode="drop", wrap_negative_indices=False))


def compacted(values: jax.Array, keep: jax.Array, filler: np.int32) -> jax.Array:
    """Move the kept values to the front, in order."""
    slots = jnp.where(keep, running(keep) - 1, len(values))
    return jnp.full_like(values, filler).at[slots].set(values, mode="drop")


def stride_for(count: int) -> int:
    """Return how far apart ``find`` looks, in a table of this length."""
    return max(math.isqrt(count) // 2, 1)


def find(coarse: jax.Array, stride: int, value: jax.Array) -> jax.Array:
    """Return a place at most ``stride`` before the first entry of a table that reaches ``value``.

    ``coarse`` is the last of every ``stride`` entries, ascending. One comparison with all of it
    takes the place of a loop.
    """
    return stride * jnp.sum(coarse < value, dtype=np.int32)
