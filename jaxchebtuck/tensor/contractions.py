"""Contractions of a core along some or all of its axes. They take NumPy or JAX arrays.

``rows[k]`` has the shape ``(P, ranks[k])``. It holds the rows of factor k at P indices, or the
values of axis k's functions at P points. Axes of the core beyond the ranks are value axes.
"""

import math
from collections.abc import Mapping, Sequence

from .._base.arrays import Array, einsum, matmul, mode_product, namespace, row_products


def all_but(core: Array, rows: Sequence[Array], kept: Sequence[int]) -> Array:
    """Contract all axes but some, by one matrix product. Return ``(P, *shape, *kept ranks)``."""
    count = len(rows[0])
    gone = [axis for axis in range(len(rows)) if axis not in kept]
    core = core.transpose((*gone, *range(len(rows), core.ndim), *kept))
    shape = core.shape[len(gone) :]
    if not gone:
        return namespace(core, rows).broadcast_to(core, (count, *shape))
    weights = row_products([rows[axis] for axis in gone])
    return matmul(weights, core.reshape(weights.shape[1], -1)).reshape(count, *shape)


def project_others(tensor: Array, bases: Mapping[int, Array], axis: int) -> Array:
    """Project onto the bases of all axes but one. This is what a step of ALS decomposes."""
    for other, basis in bases.items():
        if other != axis:
            tensor = mode_product(tensor, basis.T, other)
    return tensor


def along_last(tensors: Array, vectors: Array) -> Array:
    """Contract the last axis of each point's tensor with its vector."""
    if tensors.ndim == 2:
        return (tensors * vectors).sum(1)
    return einsum("p...k,pk->p...", tensors, vectors)


def split_axes(ranks: Sequence[int], components: int) -> tuple[list[int], list[int]]:
    """Return the axes that ``all_but`` should contract, and those that it should keep.

    Its arithmetic is the same for any split, so take the one with the fewest numbers per point.
    """
    order = sorted(range(len(ranks)), key=lambda axis: -ranks[axis])

    def numbers(count: int) -> int:
        kept = math.prod(ranks[axis] for axis in order[:count])
        return math.prod(ranks) // kept + 2 * components * kept

    count = min(range(1, max(len(ranks), 2)), key=numbers)
    return sorted(order[count:]), sorted(order[:count])


def all_axes(core: Array, rows: Sequence[Array]) -> Array:
    """Contract every axis, giving the ``(P, *shape)`` values."""
    ndim = len(rows)
    kept = split_axes(core.shape[:ndim], math.prod(core.shape[ndim:]))[1] if ndim > 1 else []
    values = all_but(core, rows, kept)
    for axis in reversed(kept):
        values = along_last(values, rows[axis])
    return values
