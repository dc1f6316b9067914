"""Contractions that run on NumPy arrays (eager set-up) and on JAX arrays alike.

Every JAX contraction of the package goes through here, so that each asks for
``precision=HIGHEST``; without it GPUs and TPUs multiply with three digits.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

#: An array on the host or on a device. A tracer counts as a ``jax.Array``.
Array: TypeAlias = jax.Array | np.ndarray
#: What public calls take for an array: one of those, a number, or nested sequences of them.
ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence["ArrayLike"]
#: For helpers that return the kind of array that they were given.
SameArray = TypeVar("SameArray", bound=Array)

HIGHEST = jax.lax.Precision.HIGHEST
# Where one axis grows by this many times more than another, the order of mode products matters.
_UNEVEN_GROWTH = 4


def namespace(*trees: Any) -> Any:
    """Return ``jax.numpy`` if any leaf is a JAX array, and ``numpy`` otherwise.

    A type checker cannot see through this. Where an array's own method, an operator or
    ``isinstance`` will do, use that.
    """
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(*trees: Any) -> bool:
    """Tell whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_trace(*trees: Any) -> bool:
    """Tell whether JAX work on these would be traced; inside ``jit`` it is even for constants."""
    # JAX has no public flag for this, so a constant tries an operation that compiles nothing.
    return is_traced(trees) or is_traced(checkpoint_name(np.int32(0), "probe"))


def all_finite(tree: object) -> bool:
    """Tell whether concrete arrays hold neither NaN nor infinity."""
    return all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(tree))


def to_host(tree: Any) -> Any:
    """Copy every leaf to a float64 NumPy array."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)


def to_device(tree: Any, dtype: jax.typing.DTypeLike) -> Any:
    """Make every leaf a JAX array, the floating ones of ``dtype``."""

    def move(leaf: Array) -> Array:
        if isinstance(leaf, jax.Array):
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        leaf = np.asarray(leaf)
        # A cast on the host needs no compilation.
        return jax.device_put(leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf)

    return jax.tree.map(move, tree)


# Each of these gives a NumPy array only if all operands are such. A type cannot say "not all", so
# the overloads overlap.
@overload
def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def matmul(left: Array, right: Array) -> jax.Array: ...
def matmul(left: Array, right: Array) -> Array:
    """Multiply matrices at full precision."""
    if not isinstance(left, jax.Array) and not isinstance(right, jax.Array):
        return left @ right
    return jnp.matmul(left, right, precision=HIGHEST)


@overload
def einsum(subscripts: str, *operands: np.ndarray) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def einsum(subscripts: str, *operands: Array) -> jax.Array: ...
def einsum(subscripts: str, *operands: Array) -> Array:
    """Contract at full precision."""
    if namespace(operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    return jnp.einsum(subscripts, *operands, precision=HIGHEST)


def move_axis(array: SameArray, source: int, target: int) -> SameArray:
    """Move one axis, and keep the others in their order."""
    order = list(range(array.ndim))
    order.insert(target % array.ndim, order.pop(source))
    return cast(SameArray, array.transpose(order))


def unfold(tensor: SameArray, axis: int) -> SameArray:
    """Return the matrix whose columns are the fibres along ``axis``."""
    return cast(SameArray, move_axis(tensor, axis, 0).reshape(tensor.shape[axis], -1))


@overload
def mode_product(tensor: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def mode_product(tensor: Array, matrix: Array, axis: int) -> jax.Array: ...
def mode_product(tensor: Array, matrix: Array, axis: int) -> Array:
    """Apply ``matrix`` to every fibre along ``axis``."""
    tensordot: Callable[..., Array] = np.tensordot
    if isinstance(tensor, jax.Array) or isinstance(matrix, jax.Array):
        tensordot = partial(jnp.tensordot, precision=HIGHEST)
    if axis == tensor.ndim - 1:
        return tensordot(tensor, matrix, (axis, 1))
    return move_axis(tensordot(matrix, tensor, (1, axis)), 0, axis)


@overload
def mode_products(tensor: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def mode_products(tensor: Array, matrices: Sequence[Array]) -> jax.Array: ...
def mode_products(tensor: Array, matrices: Sequence[Array]) -> Array:
    """Apply one matrix along each of the first axes. Any further axes stay as they are."""
    further = tensor.shape[len(matrices) :]
    shape = tuple(matrix.shape[0] for matrix in matrices) + further
    if 0 in shape:
        return namespace(tensor, matrices).zeros(shape, tensor.dtype)
    growth = [matrix.shape[0] / matrix.shape[1] for matrix in matrices]
    if max(growth) > _UNEVEN_GROWTH * min(growth):
        # Shrinking axes go first, or a thin slice would pass through a huge intermediate.
        for axis in np.argsort(growth):
            tensor = mode_product(tensor, matrices[axis], int(axis))
        return tensor
    if further:
        # Each product takes the first axis and puts its image last, so the further ones lead.
        for matrix in matrices:
            tensor = einsum("bc,ab->ca", tensor.reshape(matrix.shape[1], -1), matrix)
        return tensor.reshape(math.prod(further), -1).T.reshape(shape)
    # Each product takes the last axis and puts its image first, so no transpose is needed.
    for matrix in reversed(matrices):
        tensor = einsum("ab,cb->ac", matrix, tensor.reshape(-1, matrix.shape[1]))
    return tensor.reshape(shape)


def row_products(matrices: Sequence[SameArray]) -> SameArray:
    """Return the row-wise Kronecker product: ``(P, a), (P, b), ...`` to ``(P, a * b * ...)``."""
    product: Array = matrices[-1]
    for matrix in reversed(matrices[:-1]):
        width = matrix.shape[1] * product.shape[1]
        product = (matrix[:, :, None] * product[:, None, :]).reshape(len(matrix), width)
    return cast(SameArray, product)


def magnitude(array: SameArray, axis: int | None = None) -> SameArray:
    """Return the largest absolute entry, or 1 where all are zero, as a constant to scale by."""
    if isinstance(array, jax.Array):
        peak = jnp.max(jnp.abs(jax.lax.stop_gradient(array)), axis, initial=0)
        # XLA may divide through the reciprocal, and above this that is flushed to zero.
        peak = jnp.minimum(peak, 1 / jnp.finfo(array.dtype).tiny)
        return cast(SameArray, jnp.where(peak > 0, peak, 1).astype(array.dtype))
    host_peak = np.max(np.abs(array), axis, initial=0)
    return cast(SameArray, np.where(host_peak > 0, host_peak, 1).astype(array.dtype))


def norm(array: SameArray, axis: int | None = None) -> SameArray:
    """Return the 2-norm, free of overflow and with a finite derivative at zero."""
    xp = namespace(array)
    scale = magnitude(array, axis)
    scaled = array / (scale if axis is None else xp.expand_dims(scale, axis))
    square = xp.sum(scaled * scaled, axis)
    return xp.where(square == 0, 0, scale * xp.sqrt(xp.where(square == 0, 1, square)))


def nan_unless(ok: Array | bool, dtype: jax.typing.DTypeLike) -> jax.Array:
    """Return 1 where ``ok`` is set and NaN elsewhere: a factor by which to report a failure.

    Multiply it in. A product carries NaN into the derivatives of every order, where
    ``jnp.where(ok, value, nan)`` would leave them at a plausible zero.
    """
    return jnp.where(ok, jnp.ones((), dtype), jnp.full((), jnp.nan, dtype))


def with_derivative_of(value: Array, live: Array) -> jax.Array:
    """Return ``value``, but with the derivatives of every order that ``live`` has.

    It joins two ways to compute one quantity: one that keeps more digits, and one that can be
    differentiated.
    """
    return jnp.asarray(jax.lax.stop_gradient(value) + (live - jax.lax.stop_gradient(live)))


def add_at(array: jax.Array, block: jax.Array, corner: Sequence[Array]) -> jax.Array:
    """Add a block to a JAX array, at a corner from which it fits."""
    old = jax.lax.dynamic_slice(array, corner, block.shape, allow_negative_indices=False)
    return jax.lax.dynamic_update_slice(array, old + block, corner, allow_negative_indices=False)


def pad_rows(matrix: SameArray, rows: int) -> SameArray:
    """Append zeros along the first axis, up to ``rows``."""
    widths = [(0, rows - len(matrix))] + [(0, 0)] * (matrix.ndim - 1)
    return namespace(matrix).pad(matrix, widths)


def round_up(count: float, step: int) -> int:
    """Round up to a multiple of ``step``."""
    return int(-(-count // step) * step)
