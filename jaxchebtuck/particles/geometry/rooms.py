"""The room that a plan has for its charges: a fixed box, or cells that may be traced.

These are arrays, and not static, so that plans for like structures share their compiled code. All
lengths are in the route's unit.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..._base.arrays import Array, matmul, namespace, to_host
from ..._base.coordinates import Coordinates
from ..._jax.registration import serializable
from ...far.window import Splines
from ...function.points import is_outside, walls
from ...near.columns import Columns
from ...space.boxes import combined, wrap_around
from ...space.reduction import reduction
from ...space.vectors import Flags, inverse, length, times, volume
from ..routes.stages import Placed
from .cell import FREE, in_own_order, own_axes, own_edges, reduced
from .extent import Extent

#: The product of the edges' lengths over their volume. For a reduced basis it is at most 1.42.
_MOST_SKEW = 2.5
#: No edge is served below this share of the shortest that was planned.
_LEAST_SHARE = 0.25
#: An edge may pass its limit by this share, so that rounding cannot take a planned cell beyond it.
_ROUNDING = 1e-5


class Placement(NamedTuple):
    """Placed sites, their fractional coordinates for the columns, and which are outside."""

    placed: Placed
    in_columns: jax.Array
    strays: jax.Array


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FreeRoom:
    """Free space: the centre and sides of the mesh, and the domain's ``walls`` for each dtype."""

    centre: Array
    lengths: Array
    walls_in_float32: Array
    walls_in_float64: Array

    @property
    def periodic(self) -> Flags:
        """No axis is periodic."""
        return FREE

    def place(self, points: Coordinates) -> Placement:
        """Place sites."""
        offsets = jnp.asarray(points.minus(Coordinates(self.centre)))
        # Differences of coordinates in one part are best taken as they are.
        positions = jnp.asarray(points.rounded) if points.rest is None else offsets
        fractional = offsets / self.lengths[None]
        limits = self.walls_in_float32 if offsets.dtype == np.float32 else self.walls_in_float64
        strays = jnp.asarray(is_outside(points, limits))
        return Placement(Placed(positions, fractional, jnp.diag(self.lengths)), fractional, strays)


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CellRoom:
    """The cells of a plan. Along its open edges, the box follows the charges.

    Attributes:
        metrics: Per planned cell, the products of its rows, which no rotation changes.
        combinations: Per planned cell, its ``reduction``.
        basis: The reduced rows of the first.
        lengths: Per edge of the box, the length that the mesh was built for. A periodic edge is
            served up to it, and an open one has it.
        least: Per edge, the least length that is served.
        pbc: Which of the user's rows are periodic.
    """

    metrics: Array
    combinations: Array
    basis: Coordinates
    lengths: Array
    least: Array
    pbc: Flags = dataclasses.field(metadata={"static": True})

    @property
    def periodic(self) -> Flags:
        """Which edges of the box are periodic."""
        return own_axes(self.pbc)

    def edges(self, basis: Array) -> Array:
        """Return the edges of the box on a basis."""
        return own_edges(basis, sum(self.pbc), self.lengths)

    def serves(self, edges: Array, columns: Columns) -> Array:
        """Tell whether the mesh is fine enough for these edges, and the columns reach."""
        xp = namespace(edges)
        lengths = length(edges)
        product = xp.where(np.array(self.periodic), lengths, 1).prod()
        fits = (lengths <= (1 + _ROUNDING) * self.lengths) & (lengths >= self.least)
        is_compact = product <= _MOST_SKEW * volume(edges, self.periodic)
        return fits.all() & is_compact & columns.serves(edges)

    def basis_of(self, cell: Array, columns: Columns) -> Array:
        """Return a basis of a cell that is served, if there is one.

        The first try is the reduction of the planned cell that is most like it. So under a strain
        the mesh keeps its axes, and the energy stays smooth.
        """
        xp = namespace(cell)
        room: CellRoom = to_host(self) if xp is np else stop_gradient(self)
        fixed = cell if xp is np else stop_gradient(cell)
        gaps = room.metrics - matmul(fixed, fixed.T)[None]
        start = room.combinations[xp.argmin((gaps * gaps).sum((1, 2)))]

        def will_do(combination: Array) -> Array:
            return room.serves(room.edges(times(combination, fixed)), columns)

        return combined(reduction(fixed, start, will_do), Coordinates(cell)).rounded

    def place(self, points: Coordinates, basis: Coordinates, splines: Splines) -> Placement:
        """Place sites, of which the absent ones lie on top of another."""
        dtype = points.rounded.dtype
        rest = None if basis.rest is None else in_own_order(basis.rest, sum(self.pbc))
        parts = Coordinates(self.edges(basis.rounded), rest)
        edges = jnp.asarray(parts.rounded if rest is None else parts.rounded + rest)
        anchor = stop_gradient(jnp.sum(points.rounded[:1], 0, keepdims=True))
        offsets, too_far = wrap_around(points, anchor, parts, self.periodic)
        to_fractional = inverse(edges)
        from_anchor = times(offsets, to_fractional)

        # A shift of the mesh by whole cells changes nothing, so the energy stays smooth.
        def in_whole_cells(fractional: jax.Array) -> jax.Array:
            cells = np.array([splines.cells], dtype)
            return jnp.round(stop_gradient(fractional) * cells) / cells

        phase = times(anchor, to_fractional)
        fractional = from_anchor + (phase - in_whole_cells(phase))
        fixed = stop_gradient(fractional)
        middle = fixed.max(0, initial=-np.inf) / 2 + fixed.min(0, initial=np.inf) / 2
        periodic = np.array([self.periodic])
        fractional -= jnp.where(periodic, jnp.round(fixed), in_whole_cells(middle[None]))
        # Around an anchor that is too far out, the mesh itself has no place.
        lost = abs(stop_gradient(phase)) * np.finfo(dtype).eps > 2.0**-11
        strays = too_far | (lost | (~periodic & (abs(fractional) > 0.5))).any(1)
        in_columns = jnp.where(periodic, from_anchor, fractional)
        return Placement(Placed(offsets, fractional, edges), in_columns, strays)


def in_two_parts(rows: np.ndarray) -> Coordinates:
    """Return float64 rows in a form that keeps their digits in float32 too."""
    rounded = rows.astype(np.float32).astype(np.float64)
    return Coordinates(rounded, rows - rounded)


def make_room(extent: Extent, lengths: tuple[float, ...], unit: float) -> FreeRoom | CellRoom:
    """Return the room for an extent, whose mesh was built for these lengths."""
    sides = np.array(lengths) / unit
    if not extent.cells:
        low, high = np.array(extent.domain).T / unit
        domain = tuple(zip(low.tolist(), high.tolist(), strict=True))
        limits = [walls(domain, np.dtype(kind), kind is np.float32) for kind in (np.float32, float)]
        return FreeRoom((low / 2 + high / 2)[None], sides, *to_host(limits))
    cells = np.array(extent.cells) / unit
    combinations = np.array([reduction(cell) for cell in cells])
    shortest = in_own_order(length(combinations @ cells).min(0), sum(extent.pbc))
    return CellRoom(
        metrics=cells @ cells.swapaxes(1, 2),
        combinations=combinations,
        basis=in_two_parts(reduced(cells[0])),
        lengths=sides,
        least=_LEAST_SHARE * shortest,
        pbc=extent.pbc,
    )
