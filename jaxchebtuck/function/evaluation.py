"""Values and gradients of a Chebyshev-Tucker series, as matrix products over blocks of points."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, einsum, matmul, namespace, nan_unless, row_products
from .._base.checks import Domain
from .._base.coordinates import Coordinates, as_coordinates, is_float32
from .._base.tuning import Tuning, tuning
from .._jax.loops import Pointwise
from .._jax.sharding import with_auto_sharding
from ..chebyshev.series import basis_in_place, derivative, values_at
from ..tensor.formats import Tucker
from .points import frame, is_outside, to_unit, walls


class Series(NamedTuple):
    """What an evaluation needs: the core, the factors, and the ``frame`` of the box."""

    core: Array
    factors: Sequence[Array]
    box: Array


def _columns(factors: Sequence[Array], unit: Array, tune: Tuning) -> list[jax.Array]:
    """Return the ``(P, r)`` values of each axis's factor functions."""
    return [
        einsum("mp,mr->pr", basis_in_place(jnp.asarray(unit)[:, axis], len(factor), tune), factor)
        for axis, factor in enumerate(factors)
    ]


def _halves(ranks: Sequence[int], components: int) -> tuple[list[int], list[int]]:
    """Split the axes into those that a matrix product removes and those that it leaves.

    Its arithmetic is the same for any split, so take the one with the fewest numbers per point.
    """
    order = sorted(range(len(ranks)), key=lambda axis: -ranks[axis])

    def numbers(count: int) -> int:
        left = math.prod(ranks[axis] for axis in order[:count])
        return math.prod(ranks) // left + 2 * components * left

    count = min(range(1, max(len(ranks), 2)), key=numbers)
    return sorted(order[count:]), sorted(order[:count])


def all_but(core: Array, columns: Sequence[Array], left: Sequence[int]) -> Array:
    """Contract the core along all axes but some, giving ``(P, *shape, *their ranks)``."""
    xp, count = namespace(core, columns), len(columns[0])
    gone = [axis for axis in range(len(columns)) if axis not in left]
    core = core.transpose((*gone, *range(len(columns), core.ndim), *left))
    shape = core.shape[len(gone) :]
    if not gone:
        return xp.broadcast_to(core, (count, *shape))
    weights = row_products([columns[axis] for axis in gone])
    return matmul(weights, core.reshape(weights.shape[1], -1)).reshape(count, *shape)


def mixed_derivatives(series: Tucker, points: Array, order: int) -> Array:
    """Return all derivatives of up to this order in each variable, at a few points of [-1, 1]^d.

    The result is ``(P, (order + 1)**d, *shape)``, with the orders in lexical order.
    """
    xp, mixed = namespace(series, points), series.core[None, None]
    for axis, factor in enumerate(series.factors):
        columns = [factor]
        for _ in range(order):
            columns.append(derivative(columns[-1]))
        rank, rest = factor.shape[1], series.core.shape[axis + 1 :]
        rows = values_at(xp.hstack(columns), points[:, axis]).reshape(len(points), 1, -1, rank)
        mixed = mixed.reshape(*mixed.shape[:2], rank, -1)
        mixed = matmul(rows, mixed) if axis else matmul(rows.reshape(-1, rank), mixed[0, 0])
        mixed = mixed.reshape(len(points), -1, *rest)
    return mixed


def _along(tensors: Array, vectors: Array) -> jax.Array:
    """Contract the last axis of each point's tensor with its vector."""
    if tensors.ndim == 2:
        return jnp.sum(tensors * vectors, 1)
    return einsum("p...k,pk->p...", tensors, vectors)


def _value(tune: Tuning, series: Series, points: Coordinates) -> Array:
    """Return the ``(P, *shape)`` values at one block of points."""
    core, factors, box = series
    ndim, columns = len(factors), _columns(factors, to_unit(points, box), tune)
    left = _halves(core.shape[:ndim], math.prod(core.shape[ndim:]))[1]
    if ndim == 1:
        return all_but(core, columns, [])
    value = all_but(core, columns, left)
    for axis in reversed(left):
        value = _along(value, columns[axis])
    return value


def _jet(tune: Tuning, series: Series, points: Coordinates) -> jax.Array:
    """Return the ``(P, *shape, 1 + d)`` values and gradients at one block of points."""
    core, factors, box = series
    both = [jnp.hstack([f, derivative(f) * box[1, axis]]) for axis, f in enumerate(factors)]
    pairs = [jnp.split(pair, 2, 1) for pair in _columns(both, to_unit(points, box), tune)]
    columns, slopes = zip(*pairs, strict=True)
    # Two large products serve all axes: each leaves one half of them.
    partials: dict[int, Array] = {}
    for left in filter(None, _halves(core.shape[: len(factors)], 1)):
        value = all_but(core, columns, left)
        own: dict[int, Array] = {}
        for axis in reversed(left):
            own = {other: _along(each, columns[axis]) for other, each in own.items()}
            own[axis], value = _along(value, slopes[axis]), _along(value, columns[axis])
        partials |= own
    return jnp.stack([value, *(partials[axis] for axis in sorted(partials))], -1)


def _block_size(width: int, nodes: Sequence[int], tune: Tuning) -> int:
    """Return how many points to take at once, given the most numbers that one needs."""
    in_cache = int(np.clip(2 ** int(math.log2(2**20 / max(width, *nodes))), 64, 2048))
    # The product's operands are single arrays, and not the dozen that a step is reckoned to keep.
    return tune.rows(width / 3 + sum(nodes), in_cache)


@lru_cache(maxsize=256)
def _function(size: int, jet_size: int, tune: Tuning) -> Pointwise[Series]:
    return Pointwise(partial(_value, tune), size, partial(_jet, tune), jet_size)


@lru_cache(maxsize=256)
def _sizes(
    nodes: tuple[int, ...], ranks: tuple[int, ...], components: int, tune: Tuning
) -> tuple[int, int]:
    def widths(halves: Sequence[Sequence[int]]) -> list[int]:
        return [math.prod(ranks[axis] for axis in half) for half in halves]

    gone, left = widths(_halves(ranks, components))
    for_value, for_jet = max(gone, components * left), components * max(widths(_halves(ranks, 1)))
    return _block_size(for_value, nodes, tune), _block_size(for_jet, nodes, tune)


def series_function(
    nodes: Sequence[int], ranks: Sequence[int], shape: Sequence[int] = ()
) -> Pointwise[Series]:
    """Return the pointwise function for a series of these sizes, on this platform."""
    tune = tuning()
    return _function(*_sizes(tuple(nodes), tuple(ranks), math.prod(shape), tune), tune)


def axis_values(factor: Array, interval: Domain, coordinates: Array, dtype: np.dtype) -> jax.Array:
    """Evaluate one axis's factor functions at ``(n,)`` coordinates; rows outside are NaN."""
    limits = walls(interval, dtype, is_float32(coordinates))
    points = as_coordinates(coordinates[:, None], dtype)
    return factor_values(factor, points, frame(interval, dtype), limits)


def factor_values(factor: Array, points: Coordinates, box: Array, limits: Array) -> jax.Array:
    """Do the same for ``(n, 1)`` points, given frame and walls."""
    return _factor_values(factor, points, box, limits, tuning())


@partial(jax.jit, static_argnums=4)
def _factor_values(
    factor: Array, points: Coordinates, box: Array, limits: Array, tune: Tuning
) -> jax.Array:
    def run(factor: Array, points: Coordinates) -> jax.Array:
        poison = nan_unless(~is_outside(points, limits), box.dtype)
        return values_at(factor.astype(box.dtype), to_unit(points, box)[:, 0] * poison, tune)

    return with_auto_sharding(run, factor, points)
