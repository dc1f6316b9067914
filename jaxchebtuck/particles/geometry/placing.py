"""Where a plan's charges are: in a fixed box, or in a periodic cell that may be traced."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..._base.arrays import Array, matmul, namespace
from ..._base.checks import Domain
from ..._base.coordinates import Coordinates
from ...far.window import Splines
from ...function.points import is_outside, walls
from ...space.vectors import Flags, inverse, length, times, volume
from .cell import FREE, Basis, Matrix, images, own_axes
from .region import Region, periodic_region

#: A strain of 10% makes no edge longer than this, and no distance shorter than 1 / ``SQUEEZE``.
STRETCH, SQUEEZE = 1.15, 1.2
#: The product of the edges' lengths over their volume. For a reduced basis it is at most 1.42.
_MOST_SKEW = 2.5


class Placed(NamedTuple):
    """Charges in their box.

    Attributes:
        positions: Wrapped coordinates, of which only differences count.
        in_columns: Their multiples of the edges, to sort them by.
        unit: Their coordinates in the grid of splines.
        edges: The edges of the box.
        strays: How many are outside it, or not finite.
        strained: Whether the cell is beyond the plan's room.
    """

    positions: jax.Array
    in_columns: jax.Array
    unit: jax.Array
    edges: jax.Array
    strays: jax.Array
    strained: jax.Array


def _count_strays(outside: Array, points: Coordinates, mask: jax.Array | None) -> jax.Array:
    strays = outside | ~jnp.isfinite(points.rounded).all(1)
    return jnp.sum(strays if mask is None else strays & mask, dtype=np.int32)


@dataclasses.dataclass(frozen=True)
class FreeBox:
    """Free space."""

    region: Region
    pbc: Flags = FREE

    @property
    def periodic(self) -> Flags:
        """No axis is periodic."""
        return FREE

    @property
    def domain(self) -> Domain:
        """The box."""
        return self.region.domain

    def edges(self, basis: Basis | None, dtype: np.dtype) -> jax.Array:
        """Return the edges."""
        return jnp.asarray(self.region.matrix, dtype)

    def place(
        self,
        points: Coordinates,
        basis: Basis | None,
        mask: jax.Array | None,
        splines: Splines | None,
    ) -> Placed:
        """Place charges, of which the absent ones lie on top of another."""
        dtype, unit = points.rounded.dtype, jnp.asarray(self.region.multiples(points))
        # Differences of coordinates in one part are best taken as they are.
        origin = Coordinates(np.array([self.region.centre], dtype))
        positions = jnp.asarray(points.rounded if points.rest is None else points.minus(origin))
        outside = is_outside(points, walls(self.domain, dtype, dtype == np.float32))
        strays = _count_strays(outside, points, mask)
        return Placed(positions, unit, unit, self.edges(basis, dtype), strays, jnp.asarray(False))


class Member(NamedTuple):
    """One planned cell, its ``reduction``, a direction across it, and its ``open_spans``."""

    cell: Matrix
    amounts: Matrix
    across: tuple[float, ...]
    spans: Matrix


class _Members(NamedTuple):
    cells: np.ndarray
    amounts: np.ndarray
    across: np.ndarray


@dataclasses.dataclass(frozen=True)
class Cells:
    """The cells of a plan. Along its open edges, the box follows the charges.

    Attributes:
        members: The distinct cells.
        pbc: Which of the user's rows are periodic.
        lengths: Per edge of the box, the greatest length that is served.
        given: The domain, if the user gave one.
    """

    members: tuple[Member, ...]
    pbc: Flags
    lengths: tuple[float, ...]
    given: Domain | None

    @property
    def periodic(self) -> Flags:
        """Which edges of the box are periodic."""
        return own_axes(self.pbc)

    @cached_property
    def _stacked(self) -> _Members:
        return _Members(*map(np.array, list(zip(*self.members, strict=True))[:3]))

    @cached_property
    def domain(self) -> Domain:
        """A box that holds every cell."""
        spans = np.array([self.region(cell).domain for cell in self._stacked.cells])
        return tuple(zip(spans[..., 0].min(0).tolist(), spans[..., 1].max(0).tolist(), strict=True))

    def _nearest(self, cell: Array) -> Array:
        gaps = self._stacked.cells.astype(cell.dtype) - cell[None]
        return namespace(cell).argmin((gaps * gaps).sum((1, 2)))

    def basis(self, cell: Array) -> Basis:
        """Return the basis of a cell, reduced as the planned cell that is most like it was."""
        xp, index = namespace(cell), self._nearest(cell)
        amounts, across = (xp.asarray(each, cell.dtype)[index] for each in self._stacked[1:])
        return Basis(matmul(amounts, cell), across)

    def region(self, cell: np.ndarray) -> Region:
        """Return the region of the potential in a concrete cell."""
        spans = np.array(self.members[int(self._nearest(cell))].spans)
        return periodic_region(cell, self.pbc, spans, self.given)

    def edges(self, basis: Basis | None, dtype: np.dtype) -> jax.Array:
        """Return the edges for this basis."""
        assert basis is not None
        return jnp.asarray(basis.edges(self.periodic, self.lengths), dtype)

    def place(
        self,
        points: Coordinates,
        basis: Basis | None,
        mask: jax.Array | None,
        splines: Splines | None,
    ) -> Placed:
        """Place charges, of which the absent ones lie on top of another."""
        assert splines is not None
        dtype, periodic = points.rounded.dtype, np.array([self.periodic])
        edges, cells = self.edges(basis, dtype), np.array([splines.cells], dtype)
        # Wrapped around one of its own atoms, a molecule in a large cell keeps its digits.
        anchor = stop_gradient(jnp.sum(points.rounded[:1], 0, keepdims=True))
        offsets, across = jnp.asarray(points.minus(Coordinates(anchor))), inverse(edges)
        multiples = times(offsets, across)
        periods = images(*stop_gradient((multiples, edges)), self.periodic)

        # A shift of the grid by whole cells changes nothing, so the energy stays smooth.
        def in_whole_cells(unit: jax.Array) -> jax.Array:
            return jnp.round(stop_gradient(unit) * cells) / cells

        phase = times(anchor, across)
        unit = multiples + (phase - in_whole_cells(phase))
        fixed = stop_gradient(unit)
        middle = fixed.max(0, initial=-np.inf) / 2 + fixed.min(0, initial=np.inf) / 2
        unit = unit - jnp.where(periodic, jnp.round(fixed), in_whole_cells(middle[None]))
        return Placed(
            offsets - times(periods, edges),
            jnp.where(periodic, multiples - periods, unit),
            unit,
            edges,
            _count_strays((~periodic & (abs(unit) > 0.5)).any(1), points, mask),
            ~self._has_room(stop_gradient(edges)),
        )

    def _has_room(self, edges: jax.Array) -> jax.Array:
        lengths = length(edges)
        skew = jnp.where(np.array(self.periodic), lengths, 1).prod() / volume(edges, self.periodic)
        most = 1.0001 * np.array(self.lengths)
        return (lengths <= most.astype(edges.dtype)).all() & (skew <= _MOST_SKEW)
