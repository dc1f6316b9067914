"""Sorting and searching of integers, in forms that compile to few steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import add_at
from .._base.tuning import Tuning
from .._jax.sharding import vary_like

#: Larger than any number that is sorted or searched here.
BEYOND = np.int32(2**31 - 1)
#: ``small_divmod`` is exact for quotients up to twice this.
MOST_QUOTIENT = 1e6
#: Up to this many keys, a sort by comparisons is quick enough, and compiles sooner.
_FEW_KEYS = 2048


def sort_keys(keys: jax.Array, bound: int, tuning: Tuning) -> tuple[jax.Array, jax.Array]:
    """Return the stable order of keys from 0 to ``bound``, and how many lie below each of those."""
    starts = count_up_to(keys + 1, bound + 1, tuning)
    if tuning.on_host and len(keys) > _FEW_KEYS:
        return _by_counting(keys, starts), starts
    return _by_comparing(keys, bound), starts


@jax.custom_batching.sequential_vmap
def _by_counting(keys: jax.Array, starts: jax.Array) -> jax.Array:
    """Deal the keys, one by one, to the next free place of their kind.

    A CPU runs the loop as one kernel, ten times as fast as its sort. A batched loop would be none.
    """

    def deal(free: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Read before the update, the place would make XLA copy the whole table in each step.
        free = add_at(free, jnp.ones(1, np.int32), (key,))
        return free, jax.lax.dynamic_slice(free, (key,), (1,), allow_negative_indices=False)[0] - 1

    places = jax.lax.scan(deal, starts, keys)[1]
    order = jnp.zeros_like(keys).at[places]
    return order.set(jnp.arange(len(keys), dtype=np.int32), mode="promise_in_bounds")


def _by_comparing(keys: jax.Array, bound: int) -> jax.Array:
    bits = max(len(keys) - 1, 1).bit_length()
    packed = np.uint32 if bits + bound.bit_length() <= 32 else np.uint64
    if jax.dtypes.canonicalize_dtype(packed) != packed:
        return jax.lax.sort_key_val(keys, jnp.arange(len(keys), dtype=np.int32))[1]
    # One packed array sorts several times faster than a pair.
    both = keys.astype(packed) << bits | jnp.arange(len(keys), dtype=packed)
    both = jax.lax.sort(both, is_stable=False)
    return (both & (2**bits - 1)).astype(np.int32)


def _add_up(total: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    total = total + count
    return total, total


def running_sum(counts: jax.Array, tuning: Tuning) -> jax.Array:
    """Return the running sum in 32 bits."""
    counts = counts.astype(np.int32)
    if not tuning.on_host:
        return jnp.cumsum(counts, dtype=np.int32)
    # On a CPU the plain loop becomes one kernel, where cumsum becomes ten.
    return jax.lax.scan(_add_up, vary_like(jnp.int32(0), counts), counts)[1]


def count_up_to(numbers: jax.Array, size: int, tuning: Tuning) -> jax.Array:
    """Return, for each number below ``size``, how many of these are no larger."""
    marks = jnp.zeros(size, np.int32).at[jnp.maximum(numbers, 0)]
    return running_sum(marks.add(1, mode="drop", wrap_negative_indices=False), tuning)


def indices_of(keep: jax.Array, tuning: Tuning) -> jax.Array:
    """Return the indices of the flags that are set, in order, and then the number of flags."""
    count = len(keep)
    slots = jnp.where(keep, running_sum(keep, tuning) - 1, count)
    front = jnp.full(count, count, np.int32).at[slots]
    return front.set(jnp.arange(count, dtype=np.int32), mode="drop", wrap_negative_indices=False)


def values_at(values: jax.Array, index: jax.Array) -> jax.Array:
    """Return the values at indices from ``indices_of``, and then ``BEYOND``."""
    return values.at[index].get(mode="fill", fill_value=int(BEYOND), wrap_negative_indices=False)


def small_divmod(numbers: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return ``divmod`` by positive counts, for quotients within ``MOST_QUOTIENT``.

    A processor divides integers one at a time, and floats eight at a time. The rounded quotient is
    off by one at most, which the remainder shows.
    """
    ratios = numbers.astype(np.float32) / counts.astype(np.float32)
    rough = jnp.floor(ratios).astype(np.int32)
    rests = numbers - rough * counts
    quotients = rough + (rests >= counts).astype(np.int32) - (rests < 0).astype(np.int32)
    return quotients, numbers - quotients * counts


def stride_for(count: int) -> int:
    """Return how far apart ``find`` looks, in a table of this length."""
    return max(math.isqrt(count) // 2, 1)


def find(coarse: jax.Array, stride: int, value: jax.Array) -> jax.Array:
    """Return a place at most ``stride`` before the first entry of a table that reaches ``value``.

    ``coarse`` is the last of every ``stride`` entries, ascending. One comparison with all of it
    takes the place of a loop.
    """
    return stride * jnp.sum(coarse < value, dtype=np.int32)
