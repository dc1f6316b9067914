"""Values and gradients of a Chebyshev-Tucker series, as matrix products over blocks of points.

For a block of P points, each axis's r functions are evaluated first, giving ``(P, r)`` rows. Nearly
all the arithmetic is then one matrix product of the core with the row products of some axes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, einsum, nan_unless
from .._base.checks import Domain
from .._base.coordinates import Coordinates, is_float32
from .._base.tuning import Tuning, tuning
from .._jax.loops import Pointwise
from .._jax.sharding import with_auto_sharding
from ..chebyshev.series import basis_in_place, derivative, values_at
from ..tensor.contractions import all_axes, all_but, along_last, split_axes
from .points import block_in_cache, frame, in_precision, is_outside, onto_cube, walls

# The numbers in the largest array of a block, on a CPU.
_CACHED_NUMBERS = 2**20


class Series(NamedTuple):
    """What an evaluation needs: the core, the factors, and the ``frame`` of the box."""

    core: Array
    factors: Sequence[Array]
    box: Array


def _rows(factors: Sequence[Array], unit: jax.Array, tune: Tuning) -> list[jax.Array]:
    """Return the ``(P, r)`` values of each axis's functions at points of [-1, 1]^d."""
    return [
        einsum("mp,mr->pr", basis_in_place(unit[:, axis], len(factor), tune), factor)
        for axis, factor in enumerate(factors)
    ]


def _value(tune: Tuning, series: Series, points: Coordinates) -> Array:
    """Return the ``(P, *shape)`` values at one block of points."""
    return all_axes(series.core, _rows(series.factors, onto_cube(points, series.box), tune))


def _jet(tune: Tuning, series: Series, points: Coordinates) -> jax.Array:
    """Return the ``(P, *shape, 1 + d)`` values and gradients at one block of points.

    Two large products serve any number of axes. Each keeps one half of them, and the partial
    derivatives along that half are small contractions of its result.
    """
    core, factors, box = series
    both = [jnp.hstack([f, derivative(f) * box[1, axis]]) for axis, f in enumerate(factors)]
    pairs = [jnp.split(pair, 2, 1) for pair in _rows(both, onto_cube(points, box), tune)]
    rows, slopes = zip(*pairs, strict=True)
    partials: dict[int, Array] = {}
    for half in filter(None, split_axes(core.shape[: len(factors)], 1)):
        value = all_but(core, rows, half)
        own: dict[int, Array] = {}
        for axis in reversed(half):
            own = {other: along_last(each, rows[axis]) for other, each in own.items()}
            own[axis] = along_last(value, slopes[axis])
            value = along_last(value, rows[axis])
        partials |= own
    return jnp.stack([value, *(partials[axis] for axis in sorted(partials))], -1)


def _block_size(width: int, nodes: Sequence[int], tune: Tuning) -> int:
    """Return how many points to take at once, given the most numbers that one needs."""
    # The product's operands are single arrays, and not the dozen that a step is reckoned to keep.
    return tune.rows(width / 3 + sum(nodes), block_in_cache(_CACHED_NUMBERS, max(width, *nodes)))


@lru_cache(maxsize=256)
def _block_sizes(
    nodes: tuple[int, ...], ranks: tuple[int, ...], components: int, tune: Tuning
) -> tuple[int, int]:
    """Return the points in a block of values, and in a block of jets."""

    def widths(halves: Sequence[Sequence[int]]) -> list[int]:
        return [math.prod(ranks[axis] for axis in half) for half in halves]

    gone, kept = widths(split_axes(ranks, components))
    for_value = max(gone, components * kept)
    for_jet = components * max(widths(split_axes(ranks, 1)))
    return _block_size(for_value, nodes, tune), _block_size(for_jet, nodes, tune)


@lru_cache(maxsize=256)
def _function(size: int, jet_size: int, tune: Tuning) -> Pointwise[Series]:
    """Return one object for equal arguments, since ``jit`` keys on it."""
    return Pointwise(partial(_value, tune), size, partial(_jet, tune), jet_size)


def series_function(
    nodes: Sequence[int], ranks: Sequence[int], shape: Sequence[int] = ()
) -> Pointwise[Series]:
    """Return the pointwise function for a series of these sizes, on this platform."""
    tune = tuning()
    return _function(*_block_sizes(tuple(nodes), tuple(ranks), math.prod(shape), tune), tune)


def axis_values(factor: Array, interval: Domain, coordinates: Array, dtype: np.dtype) -> jax.Array:
    """Evaluate one axis's functions at ``(n,)`` coordinates; rows outside are NaN."""
    limits = walls(interval, dtype, is_float32(coordinates))
    points = in_precision(coordinates[:, None], interval, dtype)
    return factor_values(factor, points, frame(interval, dtype), limits)


def factor_values(factor: Array, points: Coordinates, box: Array, limits: Array) -> jax.Array:
    """Do the same for ``(n, 1)`` points, given frame and walls."""
    return _factor_values(factor, points, box, limits, tuning())


@partial(jax.jit, static_argnums=4)
def _factor_values(
    factor: Array, points: Coordinates, box: Array, limits: Array, tune: Tuning
) -> jax.Array:
    def run(factor: Array, points: Coordinates) -> jax.Array:
        unit = onto_cube(points, box)[:, 0] * nan_unless(~is_outside(points, limits), box.dtype)
        return values_at(factor.astype(box.dtype), unit, tune)

    return with_auto_sharding(run, factor, points)
