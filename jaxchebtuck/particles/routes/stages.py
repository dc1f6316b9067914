"""The two stages of a sum, and the records that pass between them.

    System --prepare--> Prepared --apply(sources)--> Slopes

``prepare`` does all that depends only on where the sites are: it wraps them, and finds their
neighbours. ``apply`` takes the sum for any sources, so one search serves many of them.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, namespace
from ..._base.coordinates import Coordinates, as_coordinates
from ..._base.tuning import Tuning
from ...far.long_range import Response
from ...kernels.short_range import ShortRange
from ...kernels.sources import PairSums, Sources, Wanted
from ...near.exclusions import Exclusions
from ...near.scaled_pairs import ScaledPairs, count_faults
from ..inputs import Arguments
from ..status import Status


class System(NamedTuple):
    """The arguments of one call, as traced code takes them.

    Attributes:
        points: The positions.
        sources: What the sites carry. A negative variance stands for a negative width.
        pairs: The listed pairs.
        cell: The user's rows, if the route must reduce them.
        basis: Otherwise the reduced rows, in the route's unit. In free space there is neither.
        response: If the call is in a planned cell whose response is kept, that response.
        pbc: Flags that were not known before tracing.
        mask: Which sites are present.
    """

    points: Coordinates
    sources: Sources
    pairs: ScaledPairs | None
    cell: Coordinates | None
    basis: Coordinates | None
    response: Response | None
    pbc: Array | None
    mask: Array | None

    def present(self) -> "System":
        """Return the system with each absent site as nothing, on top of one that is present."""
        if self.mask is None or not len(self.mask):
            return self
        mask = self.mask
        xp = namespace(self)

        def moved(part: Array) -> Array:
            anchor = xp.where(mask.any(), xp.asarray(part)[xp.argmax(mask)], 0)
            anchor = anchor if xp is np else jax.lax.stop_gradient(anchor)
            return xp.where(mask[:, None], part, anchor[None])

        sources = jax.tree.map(lambda array: without_absent(array, mask), self.sources)
        return self._replace(points=jax.tree.map(moved, self.points), sources=sources)


def as_system(arguments: Arguments, dtype: np.dtype) -> System:
    """Return checked arguments in ``dtype``, keeping the digits of positions and cell."""
    positions, sources, pairs, cell, pbc, mask = arguments
    with np.errstate(over="ignore"):  # an absent site may hold anything
        sources = jax.tree.map(lambda array: array.astype(dtype), sources)
    rows = None if cell is None else as_coordinates(cell, dtype)
    flags = None if isinstance(pbc, tuple) else pbc
    return System(as_coordinates(positions, dtype), sources, pairs, rows, None, None, flags, mask)


def without_absent(values: Array, mask: Array | None) -> Any:
    """Return values with one row per site, with zeros for the absent ones."""
    if mask is None:
        return values
    return namespace(values, mask).where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, 0)


class Placed(NamedTuple):
    """Sites in their box, in the route's unit of length.

    Attributes:
        positions: Wrapped coordinates, of which only differences count.
        fractional: Their coordinates for the long range.
        edges: The edges of the box.
    """

    positions: jax.Array
    fractional: jax.Array
    edges: jax.Array


class Prepared(NamedTuple):
    """All that a route derives from positions and cell.

    Attributes:
        placed: The part that is differentiated.
        periodic: Which of its edges are periodic.
        exclusions: The pairs that the short range leaves out.
        status: What is wrong with the call.
        served: Whether results are right, which they may be in spite of that.
        search: The route's own record of which pairs meet.
        response: The mesh's response in this cell, if it is known. It is a constant.
    """

    placed: Placed
    periodic: jax.Array
    exclusions: Exclusions | None
    status: Status
    served: jax.Array
    search: Any
    response: Response | None = None


class Slopes(NamedTuple):
    """The derivatives of an energy. Those that were not wanted may be zero."""

    sources: Sources
    placed: Placed


def as_slopes(sums: PairSums) -> Slopes:
    """Return the slopes of a short range, which does not depend on fractional coordinates."""
    return Slopes(sums.sources, Placed(sums.positions, jnp.zeros_like(sums.positions), sums.edges))


class Route(Protocol):
    """A way to take sums. It is a pytree, and lengths in it are in a unit of its own."""

    @property
    def name(self) -> str:
        """What ``Plan.route`` says."""

    @property
    def tuning(self) -> Tuning:
        """The platform that it was made for."""

    def system(self, arguments: Arguments, dtype: np.dtype) -> System:
        """Return checked arguments in ``dtype``, after any work that is best done on the host."""

    def prepare(self, system: System) -> Prepared:
        """Place the sites of a ``present`` system, and find which of them meet."""

    def short_range(self, prepared: Prepared) -> ShortRange:
        """Return the short range, whose unit and strength are those of the whole sum."""

    def apply(self, prepared: Prepared, sources: Sources, wanted: Wanted) -> Slopes:
        """Return the slopes of the short range without the exclusions, plus the long range.

        The long range includes every pair, and each site with itself.
        """


def make_status(
    system: System,
    strays: Array,
    crowded: Array | bool,
    strained: Array | bool,
    widest: Array | float,
) -> Status:
    """Return the status, given flags for stray sites and the widest cloud that is served."""
    strays = strays | ~jnp.isfinite(system.points.rounded).all(1)
    variances = system.sources.variances
    invalid_widths = jnp.zeros((), np.int32)
    if variances is not None:
        valid = (variances >= 0) & jnp.isfinite(variances) & (jnp.sqrt(variances) <= widest)
        invalid_widths = jnp.sum(~valid, dtype=np.int32)
    return Status(
        jnp.sum(strays if system.mask is None else strays & system.mask, dtype=np.int32),
        jnp.asarray(crowded),
        jnp.asarray(strained),
        *count_faults(system.pairs, len(strays)),
        invalid_widths,
        system.cell is not None or system.basis is not None,
    )
