"""The routes of ``plan``: pairs of tiles for the short range, and a mesh for the long range.

That is a particle-mesh method, which ``Plan.route`` calls "tensor". With no mesh and no cutoff,
all tiles meet, and it is the "direct" route.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, einsum, is_traced
from ..._base.coordinates import Coordinates
from ..._base.tuning import Tuning
from ..._jax.devices import Devices
from ..._jax.registration import serializable
from ...far.long_range import LongRange, Response
from ...far.transfer import gather, spread
from ...kernels.short_range import ShortRange
from ...kernels.sources import Sources, Wanted
from ...near.pair_sums import Tiling
from ...near.scaled_pairs import find_exclusions
from ...space.vectors import inverse, times
from ..geometry.rooms import CellRoom, FreeRoom, Placement, in_two_parts
from ..inputs import Arguments
from .stages import Placed, Prepared, Slopes, System, as_slopes, as_system, make_status

_STATIC = {"static": True}


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TiledRoute:
    """Every array and shape that ``plan`` fixes.

    Attributes:
        long: The long range, or None on the direct route.
        response: That of the planned cell, if the plan has no room for a strain.
        short: The short range.
        room: Where the charges may be.
        widest: The greatest width of a cloud that is served, in the user's units.
        tiling: How the charges are sorted.
        tuning: The platform.
        devices: Those among which the work is dealt.
    """

    long: LongRange | None
    response: Response | None
    short: ShortRange
    room: FreeRoom | CellRoom
    widest: Array
    tiling: Tiling = dataclasses.field(metadata=_STATIC)
    tuning: Tuning = dataclasses.field(metadata=_STATIC)
    devices: Devices | None = dataclasses.field(metadata=_STATIC)

    @property
    def name(self) -> str:
        """What ``Plan.route`` says."""
        return "direct" if self.long is None else "tensor"

    def work(self, count: int) -> float:
        """Return about how many pairs and splines a sum over so many sites visits."""
        pairs = self.tiling.entries * self.tiling.lanes**2
        return pairs if self.long is None else pairs + 2 * count * self.long.splines.order**3

    def planned_basis(self) -> np.ndarray | None:
        """Return the reduced rows of the planned cell in the user's units, if there is one."""
        if isinstance(self.room, FreeRoom):
            return None
        return self.room.basis.exact() * float(self.short.unit)

    def system(self, arguments: Arguments, dtype: np.dtype) -> System:
        """Return the arguments in ``dtype``. A cell in NumPy is reduced here, in float64."""
        system = as_system(arguments, dtype)
        room = self.room
        cell = arguments.cell
        if isinstance(room, FreeRoom):
            return system
        if cell is None:
            return system._replace(basis=room.basis, response=self.response)
        if not isinstance(cell, np.ndarray) or is_traced(room):
            return system
        assert self.tiling.columns is not None
        with np.errstate(all="ignore"):  # the status reports a cell with no volume
            basis = room.basis_of(cell.astype(np.float64) / self.short.unit, self.tiling.columns)
            return system._replace(cell=None, basis=in_two_parts(np.asarray(basis)))

    def _place(self, system: System) -> tuple[Placement, Array | bool]:
        """Place the sites, and tell whether the cell is beyond the room."""
        points = jax.tree.map(lambda part: part / self.short.unit, system.points)
        room = self.room
        if isinstance(room, FreeRoom):
            return room.place(points), False
        columns = self.tiling.columns
        assert columns is not None and self.long is not None
        basis = system.basis
        if basis is None:
            assert system.cell is not None
            rounded, rest = system.cell
            cell = (rounded if rest is None else rounded + rest) / self.short.unit
            basis = Coordinates(room.basis_of(cell, columns), np.zeros((3, 3), cell.dtype))
        if system.mask is not None:
            is_filler = ~system.mask.any()
            basis = jax.tree.map(lambda *rows: jnp.where(is_filler, *rows), room.basis, basis)
        placement = room.place(points, basis, self.long.splines)
        served = room.serves(jax.lax.stop_gradient(placement.placed.edges), columns)
        return placement, ~served

    def prepare(self, system: System) -> Prepared:
        """Wrap the sites, sort them into tiles, and list the tiles that meet."""
        (placed, in_columns, strays), strained = self._place(system)
        periodic = self.room.periodic
        mask = None if system.mask is None else jnp.asarray(system.mask)
        if system.pbc is not None:
            own = self.room.pbc if isinstance(self.room, CellRoom) else periodic
            strained = strained | jnp.any(system.pbc != np.array(own))

        exclusions = None
        if system.pairs is not None:
            positions, _, edges = placed
            exclusions = find_exclusions(system.pairs, positions, edges, periodic, mask)
        search = None
        crowded: Array | bool = False
        if len(strays):
            search = self.tiling.arrange(in_columns, placed.edges, mask, self.tuning, exclusions)
            crowded = search.listing.runs.overflows

        status = make_status(system, strays, crowded, strained, self.widest)
        served = status.ok
        if self.long is None:  # a direct sum needs no box
            served = make_status(system, jnp.zeros_like(strays), crowded, strained, self.widest).ok
        response = jax.lax.stop_gradient(system.response)
        return Prepared(placed, jnp.array(periodic), exclusions, status, served, search, response)

    def short_range(self, prepared: Prepared) -> ShortRange:
        """Return the short range."""
        return self.short

    def apply(self, prepared: Prepared, sources: Sources, wanted: Wanted) -> Slopes:
        """Return the sum over the tiles that meet, plus that over the mesh."""
        positions, _, edges = prepared.placed
        search = prepared.search
        if search is None:
            return jax.tree.map(jnp.zeros_like, Slopes(sources, prepared.placed))
        wanted = wanted._replace(edges=wanted.edges and any(self.room.periodic))
        near = self.tiling.sums(
            search, self.short, positions, sources, edges, wanted, self.tuning, self.devices
        )
        if self.long is None:
            return as_slopes(near)
        far = self._on_mesh(self.long, prepared, sources, wanted)
        return jax.tree.map(jnp.add, as_slopes(near), far)

    def _on_mesh(
        self, long: LongRange, prepared: Prepared, sources: Sources, wanted: Wanted
    ) -> Slopes:
        """Spread, transform and gather, in an order of the sites that keeps neighbours close."""
        _, fractional, edges = prepared.placed
        order = prepared.search.tiles.order
        known = None if wanted.edges else prepared.response
        splines = long.splines
        charges = jnp.asarray(sources.charges)
        totals = jnp.sum(charges, 0)
        to_fractional = inverse(edges)
        dipoles = None
        if sources.dipoles is not None:
            dipoles = times(jnp.asarray(sources.dipoles), to_fractional)
        mesh = spread(splines, fractional, charges, self.tuning, self.devices, dipoles, order)

        def energy(edges: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Array]]:
            multiplier, constant = known or long.response(edges)
            table = long.table(mesh, multiplier, self.tuning)
            return (jnp.sum(mesh * table) + constant * jnp.sum(totals**2)) / 2, (table, constant)

        by_edges = jnp.zeros_like(edges)
        if wanted.edges:
            by_edges, (table, constant) = jax.grad(energy, has_aux=True)(edges)
        else:
            table, constant = energy(edges)[1]

        derivatives = int(wanted.positions or wanted.dipoles)
        if wanted.positions and dipoles is not None:
            derivatives = 2
        jets = gather(splines, table, fractional, derivatives, self.tuning, self.devices, order)
        potentials = jets[:, 0]
        gradients = jets[:, 1:4]

        by_sources = jax.tree.map(jnp.zeros_like, sources)
        by_sources = by_sources._replace(charges=potentials + constant * totals[None])
        by_fractional = jnp.zeros_like(fractional)
        if wanted.positions:
            by_fractional = jnp.sum(gradients * charges[:, None], 2)
        if dipoles is not None and derivatives:
            by_dipoles = times(gradients.swapaxes(1, 2), to_fractional.T)
            by_sources = by_sources._replace(dipoles=by_dipoles)
            # Dipoles are held fixed in space, so their fractional components follow the edges.
            by_edges -= einsum("nca,nck->ak", dipoles, by_dipoles)
        if dipoles is not None and wanted.positions:
            hessians = jets[:, 4:].reshape(len(jets), 3, 3, -1)
            by_fractional += jnp.sum(hessians * dipoles.swapaxes(1, 2)[:, None], (2, 3))
        return Slopes(by_sources, Placed(jnp.zeros_like(fractional), by_fractional, by_edges))
