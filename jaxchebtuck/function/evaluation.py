"""Values and gradients of a Chebyshev-Tucker series, as matrix products over blocks of points."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, einsum, matmul, row_products, unfold
from .._base.checks import Domain
from .._base.loops import Pointwise
from .._base.points import frame, is_outside, is_single, to_unit, two_parts, walls
from ..chebyshev.series import basis, derivative, values_at

#: The core, the factors, and the ``frame`` of the box.
Series = tuple[Array, Sequence[Array], Array]


def _columns(factors: Sequence[Array], unit: Array) -> list[Array]:
    """Return the ``(P, r)`` values of each axis's factor functions."""
    return [
        einsum("mp,mr->pr", basis(unit[:, axis], len(factor)), factor)
        for axis, factor in enumerate(factors)
    ]


def all_but(core: Array, columns: Sequence[Array], axis: int) -> Array:
    """Contract the core along every axis except one, giving ``(P, r)``."""
    others = [column for other, column in enumerate(columns) if other != axis]
    if not others:
        return core[None]
    return matmul(row_products(others), jnp.moveaxis(core, axis, -1).reshape(-1, core.shape[axis]))


def series_value(series: Series, points: Array) -> Array:
    """Return the values at one block of points."""
    core, factors, box = series
    columns = _columns(factors, to_unit(points, box))
    widest = int(np.argmax(core.shape))
    return jnp.sum(all_but(core, columns, widest) * columns[widest], 1)


def _along(tensors: Array, vectors: Array) -> Array:
    """Contract the last axis of each point's tensor with its vector."""
    if tensors.ndim == 2:
        return jnp.sum(tensors * vectors, 1)
    return einsum("p...k,pk->p...", tensors, vectors)


def series_jet(series: Series, points: Array) -> Array:
    """Return the ``(P, 1 + d)`` values and gradients at one block of points."""
    core, factors, box = series
    both = [jnp.hstack([f, derivative(f) * box[1, axis]]) for axis, f in enumerate(factors)]
    halves = [jnp.split(pair, 2, 1) for pair in _columns(both, to_unit(points, box))]
    columns, slopes = zip(*halves, strict=True)
    # Two large products serve all axes: one that leaves the widest, and one that removes it.
    widest = int(np.argmax(core.shape))
    others = [axis for axis in range(core.ndim) if axis != widest]
    rest = matmul(columns[widest], unfold(core, widest))
    value = rest.reshape(len(points), *(core.shape[axis] for axis in others))
    partials: list[Array] = []
    for axis in reversed(others):
        partials = [_along(value, slopes[axis]), *(_along(p, columns[axis]) for p in partials)]
        value = _along(value, columns[axis])
    partials.insert(widest, _along(all_but(core, columns, widest), slopes[widest]))
    return jnp.stack([value, *partials], 1)


def block_size(nodes: Sequence[int], ranks: Sequence[int]) -> int:
    """Return how many points to take at once, so that temporaries stay in the cache."""
    width = max(math.prod(ranks) // max(ranks), *nodes)
    return int(np.clip(2 ** int(math.log2(2**20 / width)), 64, 2048))


def series_function(nodes: Sequence[int], ranks: Sequence[int]) -> Pointwise:
    """Return the pointwise function for a series of these sizes."""
    return Pointwise(series_value, block_size(nodes, ranks), series_jet)


def axis_values(factor: Array, interval: Domain, coordinates: Array, dtype: np.dtype) -> Array:
    """Evaluate one axis's factor functions at ``(n,)`` coordinates; rows outside are NaN."""
    limits = walls(interval, dtype, is_single(coordinates))
    points = two_parts(coordinates[:, None], dtype)
    return factor_values(factor, points, frame(interval, dtype), limits)


@jax.jit
def factor_values(factor: Array, points: Array, box: Array, limits: Array) -> Array:
    """Do the same for ``(n, 1)`` points, or ``(n, 2)`` in two parts, given frame and walls."""
    poison = jnp.where(is_outside(points, limits), jnp.nan, 1).astype(points.dtype)
    return values_at(factor.astype(points.dtype), to_unit(points, box)[:, 0] * poison)
