"""The ways in which a step of a ``sweep`` reads a piece of an array, or adds to that piece.

Each ``add`` is the transpose of its ``read``. ``place`` is the named record of integers that says
where the step is, and ``at`` names the field of it that an access goes by.
"""

import dataclasses
from typing import Any, Protocol

import jax
from jax import lax

from .._base.arrays import Array, add_at


class Access(Protocol):
    """A piece of an array."""

    def read(self, array: jax.Array, place: Any) -> jax.Array:
        """Return the piece."""

    def add(self, array: jax.Array, place: Any, piece: jax.Array) -> jax.Array:
        """Return the array with this added to the piece."""


@dataclasses.dataclass(frozen=True)
class Whole:
    """All of the array."""

    def read(self, array: jax.Array, place: Any) -> jax.Array:
        return array

    def add(self, array: jax.Array, place: Any, piece: jax.Array) -> jax.Array:
        return array + piece


@dataclasses.dataclass(frozen=True)
class Block:
    """``size`` rows in a row, from a start at which they fit."""

    at: str
    size: int

    def read(self, array: jax.Array, place: Any) -> jax.Array:
        start = getattr(place, self.at)
        return lax.dynamic_slice_in_dim(array, start, self.size, allow_negative_indices=False)

    def add(self, array: jax.Array, place: Any, piece: jax.Array) -> jax.Array:
        start = getattr(place, self.at)
        total = self.read(array, place) + piece
        return lax.dynamic_update_slice_in_dim(array, total, start, 0, allow_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Rows:
    """Whole rows, by valid indices that may repeat."""

    at: str

    def read(self, array: jax.Array, place: Any) -> jax.Array:
        return take(array, getattr(place, self.at))

    def add(self, array: jax.Array, place: Any, piece: jax.Array) -> jax.Array:
        rows = array.at[getattr(place, self.at)]
        return rows.add(piece, mode="promise_in_bounds", wrap_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Windows:
    """Boxes of one shape in a three-dimensional array, by ``(P, 3)`` corners at which they fit."""

    at: str
    shape: tuple[int, ...]
    #: On a CPU, a loop over the boxes is several times as fast as a scatter.
    one_by_one: bool

    def read(self, array: jax.Array, place: Any) -> jax.Array:
        numbers = lax.GatherDimensionNumbers((1, 2, 3), (), (0, 1, 2))
        corners = getattr(place, self.at)
        return lax.gather(array, corners, numbers, self.shape, mode="promise_in_bounds")

    def add(self, array: jax.Array, place: Any, piece: jax.Array) -> jax.Array:
        corners = getattr(place, self.at)
        if not self.one_by_one:
            numbers = lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1, 2))
            return lax.scatter_add(array, corners, piece, numbers, mode="promise_in_bounds")

        def add_one(array: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            corner, box = row
            return add_at(array, box, tuple(corner)), None

        return lax.scan(add_one, array, (corners, piece))[0]


def take(array: jax.Array, index: Array) -> jax.Array:
    """Return rows by indices that are known to be valid, so that nothing checks them."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
