"""Why a plan gives NaN."""

from typing import NamedTuple

import jax

from .._jax.registration import serializable


@serializable
class Status(NamedTuple):
    """The status of positions in free space.

    Attributes:
        outside: How many charges are outside the box, or not finite.
        crowded: Whether more tiles of charges meet than 32 bits can count.
    """

    outside: jax.Array
    crowded: jax.Array

    @property
    def strained(self) -> jax.Array:
        """False: there is no cell."""
        return self.crowded & False

    @property
    def ok(self) -> jax.Array:
        """Whether every call of the plan serves these positions."""
        return (self.outside == 0) & ~self.crowded


@serializable
class CellStatus(NamedTuple):
    """The status of positions in a cell.

    Attributes:
        outside: How many charges are not finite, or spread too far along an open direction.
        crowded: Whether more tiles of charges meet than 32 bits can count.
        strained: Whether the cell is too unlike those that were planned.
    """

    outside: jax.Array
    crowded: jax.Array
    strained: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether every call of the plan serves these positions in this cell."""
        return (self.outside == 0) & ~self.crowded & ~self.strained
