"""Why a plan gives NaN."""

import dataclasses
from collections.abc import Iterator

import jax

from .._jax.registration import serializable


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Status:
    """What, if anything, stops a plan from serving a call.

    It unpacks as ``(outside, crowded)`` in free space, and with ``strained`` too in a cell.

    Attributes:
        outside: How many charges are not finite, beyond the box along an open direction, or so
            many cells away that their place in the cell has no digits left.
        crowded: Whether more pairs meet than the plan can count.
        strained: Whether the cell is one that the plan does not serve.
        invalid_pairs: How many rows of ``pairs`` name no two different charges.
        repeated_pairs: How many repeat another row, in either order.
        invalid_widths: How many widths are negative, not finite, or beyond the plan's room.
    """

    outside: jax.Array
    crowded: jax.Array
    strained: jax.Array
    invalid_pairs: jax.Array
    repeated_pairs: jax.Array
    invalid_widths: jax.Array
    _has_cell: bool = dataclasses.field(metadata={"static": True}, repr=False)

    @property
    def ok(self) -> jax.Array:
        """Whether every call of the plan serves these arguments."""
        faults = self.outside + self.invalid_pairs + self.repeated_pairs + self.invalid_widths
        return (faults == 0) & ~self.crowded & ~self.strained

    def _asdict(self) -> dict[str, jax.Array]:
        names = ("outside", "crowded", "strained") if self._has_cell else ("outside", "crowded")
        return {name: getattr(self, name) for name in names}

    def __iter__(self) -> Iterator[jax.Array]:
        return iter(self._asdict().values())

    def __len__(self) -> int:
        return len(self._asdict())

    def __getitem__(self, index: int) -> jax.Array:
        return tuple(self)[index]
