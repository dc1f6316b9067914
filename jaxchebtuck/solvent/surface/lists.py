"""Lists of a fixed capacity, and vectors that are held as three arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Selection(NamedTuple):
    """Flat indices, padded with zeros; which of them are real; and how many were wanted."""

    indices: jax.Array
    real: jax.Array
    total: jax.Array


def select(flags: jax.Array, capacity: int) -> Selection:
    """List the flags that are set. If ``total`` exceeds the capacity, the last are left out."""
    flags = flags.ravel()
    ranks = jnp.cumsum(flags, dtype=jnp.int32)
    places = jnp.where(flags, ranks - 1, capacity)
    numbers = jnp.arange(len(flags), dtype=jnp.int32)
    indices = jnp.zeros(capacity, jnp.int32).at[places].set(numbers, mode="drop")
    return Selection(indices, jnp.arange(capacity) < ranks[-1], ranks[-1])


def root(square: jax.Array) -> jax.Array:
    """Return the square root of at least a tiny number, so that it can be divided by."""
    return jnp.sqrt(jnp.maximum(square, jnp.finfo(square.dtype).tiny ** 0.5))


def components(vectors: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Split ``(..., 3)`` vectors. A CPU is far faster on three arrays than along a short axis."""
    return vectors[..., 0], vectors[..., 1], vectors[..., 2]


Vector = tuple[jax.Array, ...]


def dot(left: Vector, right: Vector) -> jax.Array:
    """Return the scalar product of vectors that are given by their components."""
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


def minus(left: Vector, right: Vector) -> Vector:
    """Return the difference of vectors that are given by their components."""
    return tuple(one - other for one, other in zip(left, right, strict=True))
