"""Plans: fix every shape once, then take energies and forces of moving charges under ``jit``."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced
from .._base.checks import Domain
from .._base.coordinates import as_coordinates, is_float32
from .._base.limits import check_memory
from .._jax.devices import as_devices
from .._jax.registration import serializable
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..near.scaled_pairs import as_scaled_pairs
from ..space.vectors import Flags
from . import charges as inputs
from . import sums
from .geometry import cell as cells
from .geometry.placing import Cells
from .geometry.region import check_covers, periodic_region
from .moving import potential_of
from .planning import Settings, Structure, make_layout
from .potential import Potential
from .sizing.design import Design
from .status import CellStatus, Status

_STATIC = {"static": True}
Result = TypeVar("Result", jax.Array, Potential)


class _Call(NamedTuple):
    """The arguments of a method, as the user gave them."""

    positions: ArrayLike
    charges: ArrayLike | None = None
    pairs: ArrayLike | None = None
    scales: ArrayLike = 0.0
    cell: ArrayLike | None = None
    mask: ArrayLike | None = None


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Sums over a fixed number of moving charges. ``plan`` makes one. An immutable pytree.

    Its methods are pure in positions ``(N, 3)``, charges ``(N,)`` and ``cell``, which defaults to
    the planned one. They run under any nesting of JAX's transformations. An atom whose entry in
    ``mask`` is false is absent: its position and charge are ignored, and its results are zero.

    If a charge leaves the box, or the cell is strained by more than 10%, a traced call gives the
    right answer or NaN; ``status`` says why, and ``replan`` mends it. An eager call plans again by
    itself and warns, unless a charge has left a box that was given.
    """

    _layout: sums.Layout
    _settings: Settings = dataclasses.field(metadata=_STATIC)
    _design: Design = dataclasses.field(metadata=_STATIC)

    @property
    def domain(self) -> Domain:
        """The box. With a cell, it is that of ``potential``."""
        return self._layout.geometry.domain

    @property
    def cutoff(self) -> float:
        """Where the short range ends."""
        return self._design.cutoff

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return self._settings.kernel

    @property
    def pbc(self) -> Flags:
        """Which rows of the cell are periodic."""
        return self._settings.pbc

    @property
    def cell(self) -> np.ndarray | None:
        """The planned ``(3, 3)`` cell; None in free space, and if several were planned."""
        geometry = self._layout.geometry
        one = isinstance(geometry, Cells) and len(geometry.members) == 1
        return np.array(geometry.members[0].cell) if isinstance(geometry, Cells) and one else None

    @property
    def route(self) -> str:
        """How sums over the charges are taken: ``"tensor"``, or ``"direct"`` if that is cheaper."""
        return "direct" if self._layout.long is None else "tensor"

    def __repr__(self) -> str:
        where = f"pbc={self.pbc}" if any(self.pbc) else f"on {checks.format_domain(self.domain)}"
        return (
            f"Plan({self._settings.size} charges, {self.kernel}, tol={self._settings.tol:g}, "
            f"route={self.route!r}, cutoff={self.cutoff:.3g}, {where})"
        )

    def _rows(self, cell: ArrayLike | None) -> Array | None:
        """Return the cell of a call."""
        if not any(self.pbc):
            if cell is not None:
                raise ValueError(
                    "cell was passed to a plan for free space, which was made with no cell or with "
                    "pbc all false; make the plan with a periodic cell, or leave cell out."
                )
            return None
        if cell is None and self.cell is None:
            raise ValueError("This plan serves several cells; pass the structure's own as cell=.")
        return self.cell if cell is None else cells.as_rows(cell, self.pbc)

    def _system(self, call: _Call, look: bool | None) -> sums.System:
        """Check a call. Values on a device are read if ``look``; with None, none are judged."""
        dtype = checks.float_dtype(call.positions, call.charges)
        given, size = inputs.as_positions(call.positions), self._settings.size
        if len(given) != size:
            raise ValueError(
                f"positions has {len(given)} rows, but the plan is for {size} charges; "
                "make another plan, or pad the positions and pass mask=."
            )
        strengths = (
            np.zeros(size) if call.charges is None else inputs.as_charges(call.charges, size)
        )
        mask, rows = inputs.as_mask(call.mask, (size,)), self._rows(call.cell)

        def readable(*arrays: Array | None) -> bool:
            on_device = any(isinstance(array, jax.Array) for array in arrays)
            return not is_traced(arrays) and (bool(look) or not on_device)

        if look is not None:
            inputs.particle_tol(self._settings.tol, dtype)
            if readable(strengths, mask):
                inputs.check_present(strengths, mask, "charges")
                checks.check_range(
                    strengths if mask is None else strengths[np.asarray(mask)], dtype, "charges"
                )
            known = None
            if rows is not None and readable(rows):
                rows = known = cells.checked(rows, self.pbc)
            if readable(given, mask):
                charges = strengths if readable(strengths) else None
                self._check_positions(given, charges, mask, known)
        geometry, basis = self._layout.geometry, None
        if isinstance(geometry, Cells) and rows is not None:
            basis = geometry.basis(rows if rows.dtype == np.float64 else rows.astype(dtype))
            if (
                isinstance(given, np.ndarray)
                and given.itemsize > dtype.itemsize
                and readable(rows, mask)
            ):
                # Rounded first, positions many cells away would lose their digits.
                edges = np.asarray(basis.edges(geometry.periodic), np.float64)
                anchor = np.nan_to_num(given[:1] if mask is None else given[np.asarray(mask)][:1])
                given = cells.wrapped_on_host(given, edges, geometry.periodic, anchor.sum(0))
        pairs = as_scaled_pairs(call.pairs, call.scales, size, bool(look))
        with np.errstate(over="ignore"):
            strengths = strengths if strengths.dtype == dtype else strengths.astype(dtype)
        return sums.System(as_coordinates(given, dtype), strengths, pairs, basis, mask)

    def _check_positions(
        self, positions: Array, charges: Array | None, mask: Array | None, cell: np.ndarray | None
    ) -> None:
        inputs.check_present(positions, mask, "positions")
        if self._settings.domain is not None and not any(self.pbc):
            inputs.check_inside(positions, self.domain, mask)
        counted = mask
        if charges is not None:
            counted = (np.asarray(charges) != 0) & (True if mask is None else np.asarray(mask))
        inputs.warn_coincident(positions, counted, self.kernel.singular, cell)

    def _run(self, fn: Callable[["Plan", sums.System], Result], call: _Call) -> Result:
        on_host = self._layout.tuning.on_host
        with jax.debug_nans(False):  # here a NaN is only the sign to plan again
            result = fn(self, self._system(call, look=on_host))
        watched = result._series.core if isinstance(result, Potential) else result
        if is_traced(watched) or not _has_nan(watched, on_host):
            return result
        if not on_host:  # only now is it worth a transfer to name what was wrong
            self._system(call, look=True)
        state = self.status(call.positions, cell=call.cell, mask=call.mask)
        if state.ok and not (isinstance(result, Potential) and any(self.pbc)):
            return result
        cause = "Charges have left the box"
        if state.strained:
            cause = "The cell is beyond the room of the plan"
        elif state.crowded:
            cause = "Charges are more crowded than planned"
        given = "".join(f", {k}={k}" for k in ("cell", "mask") if getattr(call, k) is not None)
        checks.warn(
            f"{cause}, so this call planned again; keep plan.replan(positions{given}) for speed."
        )
        again = self.replan(call.positions, cell=call.cell, mask=call.mask)
        return fn(again, again._system(call, look=None if call.pairs is None else False))

    def _sum(self, fn: Callable[[sums.Layout, sums.System], jax.Array], call: _Call) -> jax.Array:
        return self._run(lambda plan, system: fn(plan._layout, system), call)

    def energy(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the sum over pairs i < j of q_i q_j kernel(r_ij); with a cell, that of one cell.

        ``pairs`` is ``(P, 2)`` indices, each pair listed once, and any rows ``(-1, -1)`` as
        padding. Those pairs, in a cell their nearest images, are multiplied by ``scales``: one
        number or one per pair. The default excludes them.
        """
        return self._sum(sums.energy, _Call(positions, charges, pairs, scales, cell, mask))

    def forces(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the ``(N, 3)`` forces: minus the gradient of ``energy`` at these arguments."""
        return self._sum(sums.forces, _Call(positions, charges, pairs, scales, cell, mask))

    def site_potentials(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the ``(N,)`` potentials at the charges: the gradient of ``energy`` by them.

        A site does not see its own charge, but it sees its own images.
        """
        return self._sum(sums.site_potentials, _Call(positions, charges, pairs, scales, cell, mask))

    def virial(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> jax.Array:
        """Return minus the ``(3, 3)`` derivative of ``energy`` by a strain of positions and cell.

        ASE's stress is ``-virial / volume``.
        """
        return self._sum(sums.virial, _Call(positions, charges, pairs, scales, cell, mask))

    def potential(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        *,
        cell: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Potential:
        """Return the ``Potential`` of the charges. Its ranks are the plan's, not truncated.

        Its box is static, so here ``cell`` cannot be traced.
        """
        single, rows = is_float32(inputs.as_positions(positions)), self._rows(cell)
        known = None if rows is None else cells.checked(rows, self.pbc)

        def build(plan: Plan, system: sums.System) -> Potential:
            return potential_of(plan._layout, plan._design, system, known, single)

        return self._run(build, _Call(positions, charges, cell=cell, mask=mask))

    def status(
        self, positions: ArrayLike, *, cell: ArrayLike | None = None, mask: ArrayLike | None = None
    ) -> Status | CellStatus:
        """Return ``outside``, ``crowded``, ``strained`` and ``ok``. It can be traced."""
        return sums.status(self._layout, self._system(_Call(positions, cell=cell, mask=mask), None))

    def replan(
        self,
        positions: ArrayLike,
        domain: ArrayLike | None = None,
        *,
        cell: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> "Plan":
        """Return a plan with the same settings for new positions, or a stack of them. Eager.

        A box that was given stays while it holds the charges; otherwise a new one is chosen.
        """
        checks.require_eager("replan", "call it outside", positions, cell, mask)
        if cell is None or not any(self.pbc):
            cell = self._rows(cell)
        given = inputs.as_positions(positions, stack=True)
        structures, settings = _structures(given, cell, self.pbc, mask), self._settings
        box = settings.domain if domain is None else checks.as_domain(domain, 3)
        if domain is None and box is not None:
            try:
                _check_domain(structures, box, self.pbc, is_float32(given))
            except ValueError:
                box = None
        settings = settings._replace(size=given.shape[-2], domain=box)
        return _plan(structures, settings, checks.float_dtype(positions), is_float32(given))


def _has_nan(array: Array, on_host: bool) -> bool:
    """Tell whether there is a NaN. From an accelerator, only the answer is copied."""
    local = on_host and getattr(array, "is_fully_addressable", True)
    return bool(np.isnan(array).any() if local else jnp.isnan(array).any())


def _structures(
    positions: Array, cell: ArrayLike | None, pbc: Flags, mask: ArrayLike | None
) -> list[Structure]:
    """Return each structure of a stack, or the only one, on the host."""
    stack, shape = positions.shape[:-2], (-1, *positions.shape[-2:])
    flags = inputs.as_mask(mask, positions.shape[:-1])
    inputs.check_present(positions, flags, "positions")
    present = np.broadcast_to(True if flags is None else np.asarray(flags), positions.shape[:-1])
    count = stack[0] if stack else 1
    rows: list[np.ndarray | None] = [None] * count
    if cell is not None and any(pbc):
        given = np.broadcast_to(np.asarray(cells.as_rows(cell, pbc, stack)), (count, 3, 3))
        rows = [cells.checked(each, pbc) for each in given]
    host = np.asarray(positions, np.float64).reshape(count, *shape[1:])
    triples = zip(host, present.reshape(count, shape[1]), rows, strict=True)
    return [Structure(each[keep], own) for each, keep, own in triples]


def _check_domain(structures: list[Structure], domain: Domain, pbc: Flags, single: bool) -> None:
    for positions, cell in structures:
        if cell is None:
            inputs.check_inside(positions.astype(np.float32) if single else positions, domain)
        else:
            check_covers(periodic_region(cell, pbc, np.zeros((3, 2)), domain), positions, single)


def _plan(structures: list[Structure], settings: Settings, dtype: np.dtype, single: bool) -> Plan:
    inputs.particle_tol(settings.tol, dtype)
    if settings.domain is not None:
        _check_domain(structures, settings.domain, settings.pbc, single)
    check_memory(1000 * settings.size, f"A plan for {settings.size} charges", "pass fewer")
    layout, design = make_layout(structures, settings, dtype)
    return Plan(layout, settings, design)


def plan(
    positions: ArrayLike,
    kernel: Kernel = Coulomb(),
    domain: ArrayLike | None = None,
    tol: float = 1e-6,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
    *,
    cell: ArrayLike | None = None,
    pbc: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Plan:
    """Plan sums over charges that will move. Eager.

    Args:
        positions: A typical structure, shape ``(N, 3)``; or a stack ``(B, N, 3)``, for one plan
            that serves each of them, and so their ``vmap``.
        kernel: The potential of a unit charge.
        domain: The box in which the charges stay. By default it has a margin of 10% of their
            extent, and of at least three times their spacing. Periodic directions need none.
        tol: The relative L2 error of energies and potentials; forces get ten times it.
        cutoff: Where the short range ends. Giving one selects the tensor route.
        mesh: A ``jax.sharding.Mesh`` over whose devices charges and points are spread.
        cell: Three lengths, or ``(3, 3)`` with one vector a row; for a stack, also ``(B, 3, 3)``.
        pbc: Whether the cell's rows are periodic: one bool or three. By default all are. Rows that
            are not are ignored.
        mask: Bools ``(N,)`` or ``(B, N)``, false for the atoms that are only padding.

    >>> import jaxchebtuck as ct
    >>> positions = [[0.0, 0.0, 0.0], [2.0, 0.0, 0.0]]
    >>> float(ct.plan(positions, tol=1e-4).energy(positions, [1.0, 1.0]))
    0.5
    """
    dtype, given = checks.float_dtype(positions), inputs.as_positions(positions, stack=True)
    remedy = "make the plan outside, and call its methods inside"
    checks.require_eager("plan", remedy, given, cell, mask)
    settings = Settings(
        given.shape[-2],
        as_kernel(kernel),
        None if domain is None else checks.as_domain(domain, 3),
        inputs.particle_tol(tol, dtype),
        None if cutoff is None else checks.positive(cutoff, "cutoff"),
        cells.as_pbc(pbc, cell is not None),
        as_devices(mesh),
    )
    structures = _structures(given, cell, settings.pbc, mask)
    if given.ndim == 2:
        present = inputs.as_mask(mask, given.shape[:1])
        inputs.warn_coincident(given, present, kernel.singular, structures[0].cell)
    return _plan(structures, settings, dtype, is_float32(given))
