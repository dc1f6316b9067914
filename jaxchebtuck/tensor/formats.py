"""The CP and Tucker formats."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, ArrayLike, einsum, matmul, mode_products, namespace, row_products
from .._base.checks import check_finite, float_dtype, real_array
from .._base.limits import check_memory
from .._base.tuning import Tuning, tuning
from .._jax.loops import add_blocks, map_blocks
from .._jax.registration import serializable
from .._jax.sharding import with_auto_sharding

# So many products of factors stay in a CPU's cache.
_IN_CACHE = 2**17
# A block of terms has about this many such products, and no fewer terms than the second.
_BLOCK_PRODUCTS = 2**19
_LEAST_TERMS = 32


@serializable
class CP(NamedTuple):
    """A sum of R outer products: ``weights`` is ``(R,)``, and each factor ``(n, R)``."""

    weights: Array
    factors: Sequence[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        return tuple(len(factor) for factor in self.factors)

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self.weights)

    @property
    def size(self) -> int:
        """The count of stored numbers."""
        return np.size(self.weights) + self.rank * sum(self.shape)

    def to_dense(self) -> Array:
        """Form the full tensor, if the memory limit allows."""
        cp = as_cp(self, values=True)
        _check_dense(cp.shape + value_shape(cp), cp.factors[0].dtype)
        return sum_terms(cp.weights, cp.factors)

    def __repr__(self) -> str:
        try:
            return f"CP(shape={self.shape}, rank={self.rank})"
        except TypeError:  # the leaves are placeholders
            return f"CP{tuple(self)!r}"


@serializable
class Tucker(NamedTuple):
    """A ``core`` with one ``(n, r)`` factor applied along each axis.

    Axes of the core beyond its factors belong to a vector value, and come last in ``to_dense``.
    """

    core: Array
    factors: Sequence[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the factors: the shape of the full tensor, but for any value axes."""
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core, but for any value axes."""
        return tuple(np.shape(self.core))[: len(self.factors)]

    @property
    def size(self) -> int:
        """The count of stored numbers."""
        return np.size(self.core) + sum(map(math.prod, zip(self.shape, self.ranks, strict=True)))

    def to_dense(self) -> Array:
        """Form the full tensor, if the memory limit allows."""
        tucker = as_tucker(self, finite=False, values=True)
        _check_dense(tucker.shape + value_shape(tucker), tucker.core.dtype)
        return mode_products(*tucker)

    def __repr__(self) -> str:
        try:
            return f"Tucker(shape={self.shape}, ranks={self.ranks})"
        except TypeError:  # the leaves are placeholders
            return f"Tucker{tuple(self)!r}"


#: What public calls take for either format: any pair of weights or a core, and factors.
Factored: TypeAlias = CP | Tucker | tuple[ArrayLike | None, Sequence[ArrayLike]]
#: A tensor in any format.
Tensor: TypeAlias = Array | CP | Tucker


def value_shape(tensor: Tensor, ndim: int = 0) -> tuple[int, ...]:
    """Return the shape of one value. A full tensor needs ``ndim``, the count of its other axes."""
    if isinstance(tensor, CP):
        return tensor.weights.shape[1:]
    if isinstance(tensor, Tucker):
        return tensor.core.shape[len(tensor.factors) :]
    return tensor.shape[ndim:]


def _check_dense(shape: tuple[int, ...], dtype: np.dtype) -> None:
    needed = 2 * math.prod(shape) * dtype.itemsize
    check_memory(needed, f"A dense tensor of shape {shape}", "select rows of the factors first")


def _by_slices(weights: Array, factors: Sequence[Array], slices: int) -> Array:
    """Form a CP tensor so many slices at a time, each from all terms by one matrix product."""
    first, *middle, last = factors

    def block(rows: Array) -> Array:
        products = rows
        for factor in middle:
            products = (products[:, None] * factor[None]).reshape(-1, len(weights))
        return matmul(products, last.T).reshape(len(rows), *map(len, factors[1:]))

    return map_blocks(block, first * weights[None], slices)


def sum_terms(weights: Array, factors: Sequence[Array], tune: Tuning | None = None) -> Array:
    """Form a CP tensor by matrix products over blocks of terms. Weights may have value axes."""
    xp = namespace(weights, factors)
    shape = tuple(len(factor) for factor in factors)
    if weights.ndim > 1:
        components = weights.reshape(len(weights), math.prod(weights.shape[1:])).T
        flat = sum_terms(xp.ones(len(weights), weights.dtype), [*factors, components], tune)
        return flat.reshape(shape + weights.shape[1:])
    if xp is not np and len(shape) > 2 and (tune or tuning()).on_host:
        slices = _IN_CACHE // max(len(weights) * math.prod(shape[1:-1]), 1)
        if 0 < slices < shape[0]:
            return with_auto_sharding(partial(_by_slices, slices=slices), weights, factors)

    def add(total: Array, terms: Sequence[Array]) -> Array:
        first, *others, scale = terms
        return total + einsum("ka,kb->ab", first * scale, row_products(others or [1 + 0 * scale]))

    terms = [factor.T for factor in factors] + [weights[:, None]]
    total = xp.zeros((shape[0], math.prod(shape[1:])), weights.dtype)
    size = max(_LEAST_TERMS, _BLOCK_PRODUCTS // max(total.shape[1], 1))
    if xp is not np:
        size = (tune or tuning()).rows(total.shape[1], size)
    return add_blocks(add, total, terms, size, on_host=xp is np).reshape(shape)


def _unpack(pair: Factored, name: str, first: str, finite: bool) -> tuple[Array, tuple[Array, ...]]:
    """Check a pair of an array and matrices, and give all one float dtype."""
    try:
        head, others = pair
        tail = list(others)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a pair ({first}, factors), but is a {type(pair).__name__}."
        ) from None
    if not tail:
        raise ValueError(f"{name} has no factors; give one matrix per axis.")
    names = [first] + [f"factors[{axis}]" for axis in range(len(tail))]
    if head is None and first == "weights":  # TensorLy's way to say that all are one
        head = np.ones(real_array(tail[0], names[1]).shape[1:], int)
    arrays = [real_array(array, label) for array, label in zip([head, *tail], names, strict=True)]
    for array, label in zip(arrays, names, strict=True):
        if label != first and (array.ndim != 2 or not len(array)):
            raise ValueError(f"{label} has shape {array.shape}; it must be a matrix with rows.")
        if finite:
            check_finite(array, label)
    dtype = float_dtype(*arrays)
    if namespace(arrays) is np and any(array.dtype.itemsize > 4 for array in arrays):
        dtype = np.dtype(np.float64)  # host data keeps its digits until it moves to a device
    arrays = [array if array.dtype == dtype else array.astype(dtype) for array in arrays]
    return arrays[0], tuple(arrays[1:])


def as_cp(cp: Factored, *, values: bool = False) -> CP:
    """Return a checked ``CP`` from any pair. With ``values``, the weights may have value axes."""
    weights, factors = _unpack(cp, "cp", "weights", finite=True)
    columns = tuple(factor.shape[1] for factor in factors)
    own = weights.shape[:1] if values and 0 not in weights.shape[1:] else weights.shape
    if any(own != (count,) for count in columns):
        raise ValueError(
            f"weights has shape {weights.shape} and the factors have {columns} columns; "
            "give a vector of R weights and factors of shape (n, R)."
        )
    return CP(weights, factors)


def as_tucker(tucker: Factored, finite: bool = True, *, values: bool = False) -> Tucker:
    """Return a checked ``Tucker`` from any pair. With ``values``, the core may have value axes."""
    core, factors = _unpack(tucker, "tucker", "core", finite)
    columns = tuple(factor.shape[1] for factor in factors)
    if (core.shape[: len(columns)] if values else core.shape) != columns or not core.size:
        raise ValueError(
            f"core has shape {core.shape} and the factors have {columns} columns; give one "
            "factor of shape (n, r) for each axis of the core, r >= 1 being that axis's length."
        )
    return Tucker(core, factors)
