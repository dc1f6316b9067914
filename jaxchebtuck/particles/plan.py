"""Plans: fix every shape once, then take energies and forces of moving charges under ``jit``."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._base import checks
from .._base.arrays import Array, is_traced, to_device, to_host
from .._base.checks import Domain
from .._base.devices import as_mesh
from .._base.limits import check_memory
from .._base.points import is_single
from ..far.bsplines import Splines
from ..far.long_range import long_range
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..kernels.split import short_range
from ..near import tiles
from ..near.neighbours import CHUNK, index_charges, longest_run, neighbour_columns
from ..near.packed import two_parts
from ..near.scaled_pairs import as_scaled_pairs
from . import charges as inputs
from . import sizing, sums
from .potential import Potential


class _Asked(NamedTuple):
    size: int
    domain: Domain | None
    tol: float
    cutoff: float | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Sums over a fixed number of moving charges. ``plan`` makes one. An immutable pytree.

    ``energy``, ``forces``, ``site_potentials`` and ``potential`` are pure in positions ``(N, 3)``
    and charges ``(N,)``. They run under ``jit``, ``vmap`` and ``lax.scan``, and differentiate in
    both modes. If a charge leaves the box, or the charges crowd beyond the plan, a traced call
    gives the right answer or NaN; ``status`` says why, and ``replan`` mends it. An eager call
    plans again by itself and warns, unless the box was given.
    """

    _layout: sums.Layout
    _asked: _Asked = dataclasses.field(metadata={"static": True})

    @property
    def domain(self) -> Domain:
        """The box."""
        return self._layout.domain

    @property
    def cutoff(self) -> float:
        """Where the short range ends."""
        return self._layout.short.cutoff

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return self._layout.short.kernel

    @property
    def route(self) -> str:
        """How sums over the charges are taken: ``"tensor"``, or ``"direct"`` if that is cheaper."""
        return "direct" if self._layout.tiling is None else "tensor"

    def __repr__(self) -> str:
        return (
            f"Plan({self._asked.size} charges, {self.kernel}, tol={self._asked.tol:g}, "
            f"route={self.route!r}, cutoff={self.cutoff:.3g}, "
            f"on {checks.format_domain(self.domain)})"
        )

    def _positions(self, positions: Any) -> Array:
        given = inputs.as_positions(positions)
        if len(given) != self._asked.size:
            raise ValueError(
                f"positions has {len(given)} rows, but the plan is for {self._asked.size} "
                "charges; make another plan, or give the absent ones zero charge."
            )
        return given

    def _run(self, fn: Callable[..., Any], positions: Any, charges: Any, *options: Any) -> Any:
        dtype = checks.float_dtype(positions, charges)
        given = self._positions(positions)
        strengths = inputs.as_charges(charges, len(given))
        inputs.particle_tol(self._asked.tol, dtype)
        checks.check_range(strengths, dtype, "charges")
        if not is_traced(given):
            if self._asked.domain is not None:
                inputs.check_inside(given, self.domain)
            inputs.warn_coincident(given, strengths, self.kernel.singular)
        arguments = (two_parts(given, dtype), strengths.astype(dtype), *options)
        result = fn(self._layout, *arguments)
        watched: Array = result._table if isinstance(result, Potential) else result
        if is_traced(watched) or not np.isnan(watched).any() or (state := self.status(given)).ok:
            return result
        cause = "have left the box" if state.outside else "are more crowded than planned"
        checks.warn(
            f"Charges {cause}, so this call planned again; keep plan.replan(positions) for speed."
        )
        return fn(self.replan(given)._layout, *arguments)

    def energy(self, positions: Any, charges: Any, pairs: Any = None, scales: Any = 0.0) -> Array:
        """Return the sum over pairs i < j of q_i q_j kernel(r_ij).

        ``pairs`` is ``(P, 2)`` indices, each pair listed once. Those pairs are multiplied by
        ``scales``, one number or one per pair; the default excludes them.
        """
        return self._run(
            sums.energy, positions, charges, as_scaled_pairs(pairs, scales, self._asked.size)
        )

    def forces(self, positions: Any, charges: Any, pairs: Any = None, scales: Any = 0.0) -> Array:
        """Return the ``(N, 3)`` forces: minus the gradient of ``energy`` at these arguments."""
        return self._run(
            sums.forces, positions, charges, as_scaled_pairs(pairs, scales, self._asked.size)
        )

    def site_potentials(self, positions: Any, charges: Any) -> Array:
        """Return the ``(N,)`` potentials at the charges, each without its own charge."""
        return self._run(sums.site_potentials, positions, charges)

    def potential(self, positions: Any, charges: Any) -> Potential:
        """Return the ``Potential`` of the charges. Its ranks are the plan's, not truncated."""
        return self._run(
            sums.potential, positions, charges, is_single(inputs.as_positions(positions))
        )

    def status(self, positions: Any) -> sums.Status:
        """Return ``outside``, ``crowded`` and ``ok`` for these positions. It can be traced."""
        given = checks.real_array(positions, "positions")
        self._positions(np.broadcast_to(0.0, given.shape))
        return sums.status(
            self._layout, two_parts(given.reshape(-1, 3), checks.float_dtype(positions))
        )

    def replan(self, positions: Any, domain: Any = None) -> "Plan":
        """Return a plan with the same settings for new positions. Eager.

        A box that was given stays while it holds the charges; otherwise a new one is chosen.
        """
        _, box, tol, cutoff = self._asked
        given = inputs.as_positions(positions)
        checks.require_eager("replan", "call it outside", given)
        if domain is None and box is not None and not len(inputs.outside(given, box)):
            domain = box
        return plan(given, self.kernel, domain, tol, cutoff, self._layout.mesh)


def plan(
    positions: Any,
    kernel: Kernel = Coulomb(),
    domain: Any = None,
    tol: float = 1e-6,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Plan:
    """Plan sums over charges that will move. Eager.

    Args:
        positions: A typical configuration, shape ``(N, 3)``.
        kernel: The potential of a unit charge.
        domain: The box in which the charges stay. By default it has a margin of 10% of their
            extent, and of at least three times their spacing.
        tol: The relative L2 error of energies and potentials; forces get ten times it.
        cutoff: Where the short range ends. Giving one selects the tensor route.
        mesh: A ``jax.sharding.Mesh`` over whose devices charges and points are spread.

    >>> import jaxchebtuck as ct
    >>> positions = [[0.0, 0.0, 0.0], [2.0, 0.0, 0.0]]
    >>> float(ct.plan(positions, tol=1e-4).energy(positions, [1.0, 1.0]))
    0.5
    """
    dtype, given = checks.float_dtype(positions), inputs.as_positions(positions)
    checks.require_eager("plan", "make the plan outside, and call its methods inside", given)
    kernel, tol, mesh = as_kernel(kernel), inputs.particle_tol(tol, dtype), as_mesh(mesh)
    cutoff = None if cutoff is None else checks.positive(cutoff, "cutoff")
    box, count = inputs.choose_box(given, domain, 0.1), len(given)
    check_memory(1500 * count, f"A plan for {count} charges", "pass fewer")
    inputs.warn_coincident(given, None, kernel.singular)

    x = to_host(given)
    lengths, offsets = inputs.side_lengths(box), inputs.from_centre(x, box)
    survey = sizing.survey_sites(kernel, x)

    def cost(radius: float, splines: Splines) -> float:
        visits = min(tiles.visits(survey.within(radius)), 0.7 * count)
        return sizing.core_cost(splines.shape) + count * (splines.order**3 + 2.5 * visits + 400)

    split, splines, time = sizing.choose(kernel, lengths, [survey], tol, dtype, cutoff, cost)
    columns, tiling, longest = neighbour_columns(lengths, split.cutoff, count), None, count
    if count > 1 and (cutoff is not None or time + 1e6 < 1.2 * count**2):
        tiling = tiles.make_tiling(offsets, lengths, split.cutoff, survey.within(split.cutoff))
        check_memory(12 * tiling.capacity, "The list of close pairs", "pass a smaller cutoff")
        run = int(longest_run(columns, index_charges(columns, offsets)[1]))
        longest = min(tiles.HEADROOM * run + CHUNK, count)
    # In the widest dtype, so that calls may come in either.
    long, short = to_device(
        (long_range(split, splines, lengths), short_range(split)), checks.float_dtype()
    )
    layout = sums.Layout(long, short, box, tiling, columns, longest, mesh)
    return Plan(layout, _Asked(count, None if domain is None else box, tol, cutoff))
