"""Uniform B-splines: the local basis in which the long range is summed and looked up.

A point touches ``order`` basis functions per axis, so it needs only a small block of the core.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from .._base.arrays import Array, add_at, einsum, namespace
from .._base.loops import add_blocks
from .._base.polynomials import derived, horner, polynomial

#: Points per block: their blocks of the core then stay in the cache.
BLOCK = 256


@lru_cache(maxsize=32)
def _pieces(order: int) -> np.ndarray:
    """Return ``(power, spline)`` coefficients on a cell [-1/2, 1/2], highest power first."""
    position, zero = Polynomial([0.5, 1.0]), Polynomial([0.0])
    pieces = [Polynomial([1.0])]
    for degree in range(1, order):
        padded = [zero, *pieces, zero]
        pieces = [
            ((position + degree - j) * padded[j] + (j + 1 - position) * padded[j + 1]) / degree
            for j in range(degree + 1)
        ]
    return np.array([piece.coef[::-1] for piece in pieces]).T


@dataclasses.dataclass(frozen=True)
class Splines:
    """Splines of one ``order`` on ``cells`` of one ``spacing``, centred on the origin."""

    order: int
    spacing: float
    cells: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of basis functions per axis."""
        return tuple(count + self.order - 1 for count in self.cells)

    def _locate(self, offsets: Array, cells: Sequence[int]) -> tuple[Array, Array]:
        """Return the cell of each ``(P, d)`` coordinate, and the place in it."""
        xp, counts = namespace(offsets), np.array([cells], offsets.dtype)
        scaled = offsets * (1 / self.spacing)
        cell = xp.clip(xp.floor(xp.nan_to_num(scaled) + counts / 2), 0, counts - 1)
        return cell.astype(np.int32), scaled - (cell + (1 - counts) / 2)

    def _weights(self, place: Array, slope: bool = False) -> Array:
        """Return the ``(P, d, order)`` values, or slopes, of the splines that reach a place."""
        pieces = derived(_pieces(self.order)) / self.spacing if slope else _pieces(self.order)
        evaluate = horner if namespace(place) is np else partial(polynomial, horner)
        return evaluate(pieces.astype(place.dtype)[:, None, None], place[..., None])

    def matrix(self, offsets: Array, axis: int) -> Array:
        """Return the dense ``(P, shape[axis])`` values of one axis's splines."""
        xp = namespace(offsets)
        cell, place = self._locate(offsets[:, None], self.cells[axis : axis + 1])
        slots = np.arange(self.shape[axis], dtype=np.int32)[None] - cell
        weights = xp.take_along_axis(self._weights(place)[:, 0], slots % self.order, 1)
        return weights * ((slots >= 0) & (slots < self.order))

    def moments(self, offsets: Array, charges: Array) -> Array:
        """Return the sum over charges of q u(x) (x) u(y) (x) u(z), for the splines u."""

        def add(total: Array, block: tuple[Array, Array]) -> Array:
            cell, place = self._locate(block[0], self.cells)
            u, v, w = jax.lax.optimization_barrier(jnp.unstack(self._weights(place), axis=1))
            return _spread(total, cell, u * block[1][:, None], v[:, :, None] * w[:, None])

        return add_blocks(add, jnp.zeros(self.shape, offsets.dtype), (offsets, charges), BLOCK)

    def _blocks(self, core: Array, cell: Array) -> Array:
        numbers = jax.lax.GatherDimensionNumbers((1, 2, 3), (), (0, 1, 2))
        return jax.lax.gather(core, cell, numbers, (self.order,) * 3, mode="promise_in_bounds")

    def value(self, core: Array, offsets: Array) -> Array:
        """Return the series at one block of points."""
        cell, place = self._locate(offsets, self.cells)
        u, v, w = jnp.unstack(self._weights(place), axis=1)
        return _along(_along(_along(self._blocks(core, cell), u), v), w)

    def jet(self, core: Array, offsets: Array) -> Array:
        """Return the ``(P, 4)`` values and gradients of the series at one block of points."""
        cell, place = self._locate(offsets, self.cells)
        both = [jnp.unstack(self._weights(place, slope), axis=1) for slope in (False, True)]
        (u, v, w), (du, dv, dw) = jax.lax.optimization_barrier(both)
        plane, sloped = (_along(self._blocks(core, cell), each) for each in (u, du))
        line = _compact(plane, v)
        lines = [(line, w), (_compact(sloped, v), w), (_compact(plane, dv), w), (line, dw)]
        return jnp.stack([_compact(*pair) for pair in lines], 1)


def _scatter(total: Array, cell: Array, lines: Array, planes: Array) -> Array:
    numbers = jax.lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1, 2))
    blocks = lines[:, :, None, None] * planes[:, None]
    return jax.lax.scatter_add(total, cell, blocks, numbers, mode="promise_in_bounds")


def _one_by_one(total: Array, *rows: Array) -> Array:
    def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        return add_at(total, row[1][:, None, None] * row[2][None], tuple(row[0])), None

    return jax.lax.scan(add, total, rows)[0]


@jax.custom_jvp
def _spread(total: Array, cell: Array, lines: Array, planes: Array) -> Array:
    """Add each point's outer product at its cell. On a CPU, a loop is far faster than a scatter."""
    return jax.lax.platform_dependent(total, cell, lines, planes, cpu=_one_by_one, default=_scatter)


# The loop's transpose would copy the whole tensor for each point; a scatter's is a gather.
_spread.defjvp(partial(jax.jvp, _scatter))


@jax.custom_jvp
def _along(blocks: Array, weights: Array) -> Array:
    """Contract the first axis of each point's block with that point's weights."""
    weights = jnp.expand_dims(weights, tuple(range(2, blocks.ndim)))
    return sum(blocks[:, k] * weights[:, k] for k in range(blocks.shape[1]))


def _compact(blocks: Array, weights: Array) -> Array:
    return einsum("pk...,pk->p...", blocks, weights)


# The unrolled sum runs fastest, but its derivatives would take long to compile.
_along.defjvps(
    lambda change, _, blocks, weights: _compact(change, weights),
    lambda change, _, blocks, weights: _compact(blocks, change),
)


def covering(lengths: Sequence[float], spacing: float, order: int) -> Splines:
    """Return splines of at most this spacing on a centred box."""
    longest = max(lengths) / math.ceil(max(lengths) / spacing)
    return Splines(order, longest, tuple(math.ceil(side / longest - 1e-9) for side in lengths))
