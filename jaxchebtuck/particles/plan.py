"""Plans: fix every shape once, then take energies and forces of moving charges under ``jit``."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, is_traced, to_host
from .._base.checks import Domain
from .._base.limits import check_memory
from .._base.tuning import tuning
from .._jax.metadata import Metadata
from .._jax.registration import serializable
from ..kernels.radial import Kernel
from ..space.vectors import Flags
from . import equilibration, inputs, pipeline
from .accuracy.sites import Errors, exact_at_sites
from .calls import NO_SCRUTINY, Call, Scrutiny
from .geometry import cell as cells
from .inputs import Arguments
from .planning import replanned
from .potential import Potential
from .routes.ewald import EwaldRoute
from .routes.stages import Route, System
from .routes.tiled import TiledRoute
from .serving import check_own_cell, explain, has_nan, plan_arguments
from .sizing.wishes import Blueprint, PlanSettings, Wishes
from .status import Status
from .traced_potential import potential_of

Result = TypeVar("Result")
#: What the derivatives of an Ewald sum keep for each pair of sites.
_BYTES_PER_PAIR = 1000


@serializable
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Sums over a fixed number of moving charges. An immutable pytree.

    ``plan`` and ``plan_by_size`` make one. Its methods are pure, and run under any nesting of JAX's
    transformations. They share these arguments.

    - ``positions``: shape ``(N, 3)``.
    - ``charges``: shape ``(N,)``; or ``(N, C)`` for channels, which do not interact.
    - ``pairs``: ``(P, 2)`` indices, each pair listed once, and any rows ``(-1, -1)`` as padding.
      Those pairs, in a cell their nearest images, are multiplied by ``scales``: one number or one
      per pair. The default excludes them.
    - ``cell``: by default the planned one. With a plan by size, None is free space.
    - ``pbc``: for a plan by size, which rows are periodic. Other plans take only their own.
    - ``mask``: false for an absent atom, whose input is ignored and whose results are zero.
    - ``widths``: one number or ``(N,)``, the standard deviation of each Gaussian charge.
    - ``dipoles``: one vector per charge, shape ``(N, 3)`` or ``(N, C, 3)``.

    What a plan does not serve gives NaN in a traced call, and ``status`` says why. An eager call
    plans again by itself and warns, or raises an error if that cannot help.
    """

    _route: TiledRoute | EwaldRoute
    _settings: PlanSettings
    _metadata: Metadata[Blueprint | None]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        """Take the plan apart, as JAX does."""
        if is_traced(self._route):  # it may be on its way out of a compiled program
            self._metadata.pin()
        return [(jax.tree_util.GetAttrKey("_route"), self._route)], (self._settings, self._metadata)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> "Plan":
        """Put the plan together again, as JAX does."""
        return cls(children[0], *static)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Plan) and isinstance(self._route, EwaldRoute):
            return self._route == other._route
        return self is other

    def __hash__(self) -> int:
        return hash(self._route)

    @property
    def _blueprint(self) -> Blueprint | None:
        """What the plan was made for; None for a plan by size."""
        if is_traced(self._route):
            self._metadata.pin()
        return self._metadata.value

    @property
    def domain(self) -> Domain:
        """The box. With a cell, it is that of ``potential``. A plan by size has no bounds."""
        blueprint = self._blueprint
        return ((-math.inf, math.inf),) * 3 if blueprint is None else blueprint.extent.domain

    @property
    def cutoff(self) -> float:
        """Where the short range ends; NaN for a plan by size, in which that follows each cell."""
        blueprint = self._blueprint
        return math.nan if blueprint is None else blueprint.design.cutoff

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return self._settings.kernel

    @property
    def pbc(self) -> Flags:
        """Which rows of the planned cell are periodic."""
        return self._settings.pbc

    @property
    def cell(self) -> np.ndarray | None:
        """The planned ``(3, 3)`` cell; None if there is none, and if several were planned."""
        blueprint = self._blueprint
        planned = () if blueprint is None else blueprint.extent.cells
        return np.array(planned[0]) if len(planned) == 1 else None

    @property
    def route(self) -> str:
        """How sums are taken: ``"tensor"`` on a mesh, ``"direct"`` pair by pair, or ``"ewald"``."""
        return self._route.name

    def __repr__(self) -> str:
        size, kernel, tol, pbc, _ = self._settings
        tol = inputs.tol_in(tol, checks.float_dtype())
        start = f"Plan({size} charges, {kernel}, tol={tol:g}, route={self.route!r}"
        if self._blueprint is None:
            return start + ")"
        where = f"pbc={pbc}" if any(pbc) else f"on {checks.format_domain(self.domain)}"
        return f"{start}, cutoff={self.cutoff:.3g}, {where})"

    def _arguments(self, call: Call, scrutiny: Scrutiny) -> Arguments:
        blueprint = self._metadata.value
        # The box only serves to name a fault, so a traced program need not depend on it.
        given = None if blueprint is None or is_traced(self._route) else blueprint.wishes.domain
        return plan_arguments(self._route, self._settings, given, call, scrutiny)

    def _system(self, call: Call, scrutiny: Scrutiny) -> System:
        return self._route.system(self._arguments(call, scrutiny), call.dtype)

    def _run(self, compute: Callable[["Plan", System], Result], call: Call) -> Result:
        """Return what ``compute`` gives. If that is a concrete NaN, find out why, and mend it."""
        on_host = self._route.tuning.on_host
        with jax.debug_nans(False):  # here a NaN is only the sign to plan again
            result = compute(self, self._system(call, Scrutiny(on_devices=on_host)))
        is_potential = isinstance(result, Potential)
        watched = jax.tree.leaves(result)[0]
        if is_traced(watched) or not has_nan(watched, on_host):
            return result

        # Only now is it worth a transfer from an accelerator to name what was wrong.
        status = pipeline.status(self._route, self._system(call, Scrutiny(on_devices=not on_host)))
        if status.ok and not (is_potential and any(self.pbc)):
            return result
        cause = explain(self._route, status)
        again = self.replan(call.positions, cell=call.cell, mask=call.mask)
        system = again._system(call, NO_SCRUTINY)
        if not (status := pipeline.status(again._route, system)).ok:
            explain(again._route, status)
            raise ValueError(
                "positions lie so many cells apart that their places in the cell have no digits "
                "left; wrap them into the cell first."
            )
        given = "".join(f", {k}={k}" for k in ("cell", "mask") if getattr(call, k) is not None)
        checks.warn(
            f"{cause}, so this call planned again; keep plan.replan(positions{given}) for speed."
        )
        return compute(again, system)

    def _sum(self, compute: Callable[[Route, System], jax.Array], call: Call) -> jax.Array:
        return self._run(lambda plan, system: compute(plan._route, system), call)

    def energy(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the sum over pairs i < j of q_i q_j kernel(r_ij); with a cell, that of one cell.

        With dipoles it is (q . potentials - dipoles . fields) / 2. Channels are added up.
        """
        call = Call(positions, charges, pairs, scales, cell, pbc, mask, widths, dipoles)
        return self._sum(pipeline.energy, call)

    def forces(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the ``(N, 3)`` forces: minus the gradient of ``energy``, at fixed dipoles."""
        call = Call(positions, charges, pairs, scales, cell, pbc, mask, widths, dipoles)
        return self._sum(pipeline.forces, call)

    def site_potentials(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the potentials at the sites, shaped as the charges: ``energy``'s gradient by them.

        A site does not see its own charge, but it sees its own images.
        """
        call = Call(positions, charges, pairs, scales, cell, pbc, mask, widths, dipoles)
        return self._sum(partial(pipeline.site_potentials, channels=call.has_channels), call)

    def site_fields(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the field at each site from all others, shape ``(N, 3)`` or ``(N, C, 3)``.

        It is minus the gradient of ``energy`` by the site's dipole. A site of no charge is a probe.
        """
        call = Call(positions, charges, pairs, scales, cell, pbc, mask, widths, dipoles)
        return self._sum(partial(pipeline.site_fields, channels=call.has_channels), call)

    def virial(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> jax.Array:
        """Return minus the ``(3, 3)`` derivative of ``energy`` by a strain of positions and cell.

        Dipoles and widths are held fixed. ASE's stress is ``-virial / volume``.
        """
        call = Call(positions, charges, pairs, scales, cell, pbc, mask, widths, dipoles)
        return self._sum(pipeline.virial, call)

    def equilibrate(
        self,
        positions: ArrayLike,
        electronegativities: ArrayLike,
        hardness: ArrayLike,
        total: ArrayLike = 0.0,
        *,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        widths: ArrayLike | None = None,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> jax.Array:
        """Return the ``(N,)`` charges of this total that minimise the energy of equilibration.

        That is ``energy + electronegativities @ q + hardness @ q**2 / 2``. Both take one number or
        one per site. A cloud's energy with itself is not in ``energy``, so add its
        ``1 / (sqrt(pi) * width)`` to the hardness. Derivatives are implicit. With no minimum,
        an eager call raises a ``ValueError``, and a traced one gives NaN.
        """
        dtype = checks.float_dtype(positions, electronegativities, hardness)
        nothing = np.zeros(self._settings.size, dtype)
        call = Call(positions, nothing, pairs, scales, cell, pbc, mask, widths, has_sources=False)
        tol = inputs.tol_in(self._settings.tol, dtype)
        targets = equilibration.as_targets(electronegativities, hardness, total, call, tol)
        charges = self._sum(lambda *sums: equilibration.equilibrate(*sums, targets), call)
        if not is_traced(charges) and has_nan(charges, self._route.tuning.on_host):
            raise ValueError(
                "hardness is so small that the energy has no minimum, or one so flat that the "
                "solver did not reach it. Raise the hardness, or pass widths, and add each cloud's "
                "own 1 / (sqrt(pi) * width) to it."
            )
        return charges

    def potential(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Potential:
        """Return the ``Potential`` of point charges ``(N,)``. Its ranks are not truncated.

        Its box is static, so here ``cell`` cannot be traced. A plan by size has no box, and makes
        one from ``positions``, which then cannot be traced either.
        """
        inputs.as_charges(charges, len(inputs.as_positions(positions)))
        call = Call(positions, charges, cell=cell, pbc=pbc, mask=mask)
        if self._blueprint is None:
            remedy = "take the potential of a plan that jaxchebtuck.plan made"
            if is_traced(positions, cell, pbc, mask):
                checks.require_eager("The potential of a plan by size", remedy, call)
            settings = self._settings._replace(pbc=cells.as_pbc(pbc, cell is not None))
            with jax.ensure_compile_time_eval():
                boxed = assembled(*replanned(settings, Wishes(), call._replace(charges=None)))
            return boxed.potential(positions, charges, cell=cell, pbc=pbc, mask=mask)

        rows = self.cell if cell is None or not any(self.pbc) else cells.as_rows(cell, self.pbc)
        known = None if rows is None else cells.checked(rows, self.pbc)

        def build(plan: Plan, system: System) -> Potential:
            blueprint = plan._blueprint
            assert blueprint is not None and isinstance(plan._route, TiledRoute)
            in_float32 = plan._arguments(call, NO_SCRUTINY).in_float32
            return potential_of(plan._route, blueprint, system, known, in_float32)

        return self._run(build, call)

    def status(
        self,
        positions: ArrayLike,
        pairs: ArrayLike | None = None,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        widths: ArrayLike | None = None,
    ) -> Status:
        """Return why a call with these arguments gives NaN. It can be traced.

        The result has ``ok``; the flags ``crowded`` and ``strained``; and the counts ``outside``,
        ``invalid_pairs``, ``repeated_pairs`` and ``invalid_widths``.
        """
        call = Call(positions, None, pairs, 0.0, cell, pbc, mask, widths)
        return pipeline.status(self._route, self._system(call, NO_SCRUTINY))

    def errors(
        self,
        positions: ArrayLike,
        charges: ArrayLike,
        pairs: ArrayLike | None = None,
        scales: ArrayLike = 0.0,
        *,
        cell: ArrayLike | None = None,
        pbc: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        dipoles: ArrayLike | None = None,
    ) -> Errors:
        """Measure the relative L2 errors ``(potentials, forces)`` of this call. Eager.

        They are taken at up to a few hundred sample sites, against an exact sum that shares no
        sizing with the plan. Results that vanish by symmetry, as the forces in a perfect crystal
        do, are set beside what one neighbour would give.
        """
        call = Call(positions, charges, pairs, scales, cell, pbc, mask, widths, dipoles)
        checks.require_eager("errors", "call it outside", call)
        found = to_host(
            self._run(lambda plan, system: pipeline.site_totals(plan._route, system), call)
        )
        arguments = inputs.on_host(self._arguments(call, NO_SCRUTINY))
        if arguments.cell is None:
            arguments = arguments._replace(cell=self.cell)
        tol = inputs.tol_in(self._settings.tol, call.dtype)
        return exact_at_sites(self.kernel, arguments, tol, found).errors(found)

    def replan(
        self,
        positions: ArrayLike,
        domain: ArrayLike | None = None,
        *,
        cell: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> "Plan":
        """Return a plan with the same settings for new positions, or a stack of them. Eager.

        A box that was given stays while it holds the charges; otherwise a new one is chosen. A plan
        that was sized for its charges passes on the accuracy that they turned out to need.
        """
        checks.require_eager("replan", "call it outside", positions, cell, mask)
        blueprint = self._blueprint
        if blueprint is None:
            size = inputs.as_positions(positions, stack=True).shape[-2]
            return by_size(self._settings._replace(size=size))
        if cell is None or not any(self.pbc):
            check_own_cell(self._route, cell, None)
            cell = self.cell
        wishes = blueprint.wishes
        if domain is not None:
            wishes = wishes._replace(domain=checks.as_domain(domain, 3))
        call = Call(positions, cell=cell, mask=mask)
        return assembled(*replanned(self._settings, wishes, call, keeps_domain=domain is not None))


def assembled(route: TiledRoute, settings: PlanSettings, blueprint: Blueprint) -> Plan:
    """Return the plan of what planning gave."""
    return Plan(route, settings, Metadata(blueprint))


def by_size(settings: PlanSettings) -> Plan:
    """Return the plan by size with these settings."""
    size = settings.size
    check_memory(
        _BYTES_PER_PAIR * size**2,
        f"plan_by_size sums all pairs, which for size={size}",
        "use ct.plan, whose cost grows about as the size does",
    )
    route = EwaldRoute(size, settings.kernel, settings.tol, tuning())
    return Plan(route, settings, Metadata(None))
