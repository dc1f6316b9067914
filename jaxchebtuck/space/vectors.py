"""Vectors and matrices of three, for NumPy and JAX. Rows are the edges of a box.

XLA compiles each slice of a small matrix, and each transpose of one, as a kernel of its own. So the
traced forms here have derivatives in closed form, which take whole matrices.
"""

from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array, SameArray, namespace

#: Whether each of the three axes is periodic.
Flags: TypeAlias = tuple[bool, ...]

#: The signs of the permutations of three.
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])


def _summed_product(rows: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.sum(rows[..., None] * jnp.expand_dims(matrix, range(rows.ndim - 1)), -2)


@jax.custom_jvp
def _times(rows: jax.Array, matrix: jax.Array) -> jax.Array:
    """Written out, the product fuses with its neighbours."""
    shape = (1,) * (rows.ndim - 1) + (3,)
    x, y, z = (rows[..., k, None] * matrix[k].reshape(shape) for k in range(3))
    return x + y + z


@partial(_times.defjvp, symbolic_zeros=True)
def _times_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    rows, matrix = primals
    terms = []
    if not isinstance(tangents[0], SymbolicZero):
        terms.append(_summed_product(tangents[0], matrix))
    if not isinstance(tangents[1], SymbolicZero):
        terms.append(_summed_product(rows, tangents[1]))
    return _times(rows, matrix), sum(terms[1:], terms[0])


def times(rows: SameArray, matrix: Array) -> SameArray:
    """Return ``(..., 3)`` rows times a matrix."""
    product: Any = np.matmul if namespace(rows, matrix) is np else _times
    return product(rows, matrix)


def dot(left: SameArray, right: Array) -> SameArray:
    """Return the products along the last axis."""
    return namespace(left, right).sum(left * right, -1)


def length(vectors: SameArray) -> SameArray:
    """Return the lengths along the last axis."""
    return namespace(vectors).sqrt(dot(vectors, vectors))


def cross(left: Array, right: Array) -> Array:
    """Return the cross products along the last axis, of arrays of one shape."""
    signs = _LEVI_CIVITA.astype(left.dtype).reshape((1,) * (left.ndim - 1) + (3, 3, 3))
    return (signs * left[..., :, None, None] * right[..., None, :, None]).sum((-3, -2))


def _inverse_and_determinant(edges: Array) -> tuple[Array, Array]:
    xp = namespace(edges)
    faces = cross(xp.roll(edges, -1, 0), xp.roll(edges, -2, 0))
    determinant = dot(edges[0], faces[0])
    with np.errstate(divide="ignore", invalid="ignore"):  # a flat cell is reported by its volume
        return faces.T / determinant, determinant


_traced_inverse = jax.custom_jvp(_inverse_and_determinant)


@_traced_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    result, determinant = _traced_inverse(*primals)
    relative = _summed_product(jnp.asarray(result), tangents[0])
    trace = jnp.sum(result.T * tangents[0])
    return (result, determinant), (
        -_summed_product(relative, jnp.asarray(result)),
        determinant * trace,
    )


def _inverted(edges: Array) -> tuple[Any, Any]:
    if isinstance(edges, jax.Array):
        return _traced_inverse(edges)
    return _inverse_and_determinant(edges)


def inverse(edges: SameArray) -> SameArray:
    """Return the inverse, whose columns turn a position into multiples of the edges."""
    return _inverted(edges)[0]


def volume(edges: SameArray, periodic: Flags = (True, True, True)) -> SameArray:
    """Return the volume, area or length that the periodic edges span."""
    xp = namespace(edges)
    if all(periodic):
        return xp.abs(_inverted(edges)[1])
    rows = [edges[axis] for axis in range(3) if periodic[axis]]
    return xp.asarray(length(cross(*rows) if len(rows) == 2 else rows[0]))


def unravel(numbers: jax.Array, shape: Array) -> jax.Array:
    """Return the ``(..., 3)`` indices of entries of an array whose shape is traced.

    Past the last entry, the first index passes its end.
    """
    sides = jnp.maximum(shape, 1)
    strides = jnp.stack([sides[1] * sides[2], sides[2], jnp.ones((), sides.dtype)])
    limits = jnp.where(np.arange(3) == 0, np.iinfo(np.int32).max, sides)
    spread = partial(jnp.broadcast_to, shape=(*numbers.shape, 3))
    return jax.lax.rem(jax.lax.div(spread(numbers[..., None]), spread(strides)), spread(limits))
