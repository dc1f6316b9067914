"""Static data of a pytree that ``jit`` keys on only if a traced program depends on it.

A plan's cell is such data. Programs may read ``plan.cell`` as NumPy, even where the plan is an
argument of ``jit``, so it must be static. But few do, and the others should serve the next plan
too, whose cell differs in the fourth digit.

So two ``Metadata`` compare equal unless the value of either is *pinned*. A value is pinned for
good once a traced program has read it, or may have put it among its results. A program that was
compiled for an unpinned value therefore cannot depend on it, and one that does is found again
only by that very value. This leans on JAX comparing static data by ``==`` at every call.
"""

import dataclasses
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value", bound=Hashable)

_pinned: set[Hashable] = set()


@dataclasses.dataclass(frozen=True, eq=False)
class Metadata(Generic[Value]):
    """A hashable ``value``. Its owner must call ``pin`` before a traced program can see it."""

    value: Value

    def pin(self) -> None:
        """Make ``jit`` tell this value from all others, from now on."""
        _pinned.add(self.value)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Metadata):
            return NotImplemented
        if self.value == other.value:
            return True
        return self.value not in _pinned and other.value not in _pinned
