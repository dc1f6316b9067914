"""A function as a table of local polynomials, for look-ups whose cost does not depend on rank."""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base import checks
from .._base.arrays import ArrayLike
from .._base.checks import Domain
from .._base.coordinates import Coordinates
from .._base.tuning import Tuning, tuning
from .._jax.fusion import keep_apart
from .._jax.loops import Pointwise
from .._jax.registration import serializable
from .points import as_points, block_in_cache, evaluate, frame, onto_cube

#: Exponents of the monomials in lexical order. With each, the set holds all that divide it.
Exponents = tuple[tuple[int, ...], ...]

_STATIC = {"static": True}
# The numbers that a block of points gathers from the table, on a CPU.
_CACHED_NUMBERS = 2**17


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A box cut into cells, each with a local polynomial. ``ChebTuck.tabulate`` makes one.

    It is an immutable pytree, called as a ``ChebTuck`` is, under ``jit``, ``vmap`` and ``grad``
    too. At the faces between cells, values jump by up to the tolerance.
    """

    # One row of monomial coefficients per cell: (cells, terms, *shape).
    _coefficients: jax.Array
    # Per axis: the cell of each of many equal bins of [-1, 1], and each cell's centre and scale.
    _bins: tuple[jax.Array, ...]
    _cells: tuple[jax.Array, ...]
    _exponents: Exponents = dataclasses.field(metadata=_STATIC)
    domain: Domain = dataclasses.field(metadata=_STATIC)

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.domain)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return self._coefficients.shape[self._cells[0].ndim :]

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of cells per axis."""
        return tuple(each.shape[-2] for each in self._cells)

    @property
    def nbytes(self) -> int:
        """The memory that the table takes."""
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self))

    def __repr__(self) -> str:
        box = checks.format_domain(self.domain)
        try:
            shape = f"shape={self.shape}, " if self.shape else ""
            sizes = f"{shape}cells={self.cells}, {self.nbytes / 1e6:.3g} MB, "
        except (AttributeError, IndexError):  # the leaves are placeholders
            sizes = ""
        return f"Table({sizes}{len(self._exponents)} terms per cell, on {box})"

    def _evaluate(self, points: ArrayLike, fill: ArrayLike, gradient: bool) -> jax.Array:
        if self._cells[0].ndim > 2:
            raise ValueError("This is a stack of tables; map over it with jax.vmap.")
        array = as_points(points, self.ndim)
        dtype = checks.float_dtype(self._coefficients, points)
        fn = _look_up_function(len(self._exponents) * math.prod(self.shape), tuning())
        return evaluate(fn, self, array, self.domain, dtype, fill, gradient=gradient)

    def __call__(self, points: ArrayLike, fill: ArrayLike = math.nan) -> jax.Array:
        """Return the values ``(..., *shape)`` at points ``(..., d)``, and ``fill`` outside."""
        return self._evaluate(points, fill, gradient=False)

    def gradient(self, points: ArrayLike, fill: ArrayLike = math.nan) -> jax.Array:
        """Return the local polynomials' gradients ``(..., *shape, d)``, and ``fill`` outside."""
        return self._evaluate(points, fill, gradient=True)


class _Term(NamedTuple):
    exponents: tuple[int, ...]
    coefficient: jax.Array


def _horner(
    terms: Sequence[_Term], local: Sequence[jax.Array], jet: bool
) -> list[jax.Array | None]:
    """Return the polynomial and, for a jet, its slopes. None stands for a slope of zero.

    This is Horner's rule in the first variable, whose coefficients are polynomials in the others.
    """
    if not local:
        return [terms[0].coefficient]

    def step(total: jax.Array | None, lower: jax.Array | None) -> jax.Array | None:
        return lower if total is None else total * local[0] + (0 if lower is None else lower)

    totals: list[jax.Array | None] = [None] * (len(local) if jet else 1)
    slope = None
    for power in range(terms[-1].exponents[0], -1, -1):
        inner = _horner([_Term(e[1:], c) for e, c in terms if e[0] == power], local[1:], jet)
        slope = step(slope, totals[0]) if jet else None
        totals = list(map(step, totals, inner))
    return [totals[0], slope, *totals[1:]] if jet else totals


def _look_up(jet: bool, table: Table, points: Coordinates) -> jax.Array:
    """Find each point's cell, gather its row of coefficients, and evaluate that polynomial."""

    def take(array: jax.Array, index: jax.Array) -> jax.Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    box = frame(table.domain, points.rounded.dtype)
    per_point = (len(points.rounded),) + (1,) * len(table.shape)
    row = jnp.zeros((), jnp.int32)
    local = []
    scales = []
    for unit, bins, cells in zip(onto_cube(points, box).T, table._bins, table._cells, strict=True):
        place = jnp.clip(jnp.nan_to_num(unit + 1) * (len(bins) / 2), 0, len(bins) - 1)
        cell = take(bins, place.astype(jnp.int32))
        centre, scale = take(cells, cell).T
        row = row * len(cells) + cell
        local.append(((unit - centre) * scale).reshape(per_point))
        scales.append(scale.reshape(per_point))
    # Gathered apart from the arithmetic, rows are copied whole and their loads overlap.
    rows, local = keep_apart((take(table._coefficients, row), local))
    terms = [_Term(exponents, rows[:, k]) for k, exponents in enumerate(table._exponents)]
    found = _horner(terms, local, jet)
    value, *slopes = (jnp.zeros_like(rows[:, 0]) if each is None else each for each in found)
    if not jet:
        return value
    parts = zip(slopes, scales, box[1], strict=True)
    return jnp.stack([value, *(scale * stretch * slope for slope, scale, stretch in parts)], -1)


@lru_cache(maxsize=64)
def _look_up_function(width: int, tune: Tuning) -> Pointwise[Table]:
    """Return the look-up in a table whose rows hold ``width`` numbers."""
    size = tune.rows(width, block_in_cache(_CACHED_NUMBERS, width))
    return Pointwise(partial(_look_up, False), size, partial(_look_up, True))
