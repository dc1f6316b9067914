"""From fixed charges to a Potential, checked against a direct sum."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, magnitude, norm, to_device, to_host
from .._base.checks import Domain
from .._base.limits import check_memory
from .._base.points import is_single
from ..far.bsplines import Splines
from ..far.long_range import LongRange, apply_levels, long_range
from ..function.chebtuck import assemble
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..kernels.split import short_range
from ..near.direct import reference
from ..near.neighbours import index_charges, list_charges, longest_run, neighbour_columns
from ..near.packed import two_parts
from ..tensor.fixed_rank import compose
from ..tensor.to_tolerance import round_core
from . import charges as inputs
from . import sizing
from .potential import Potential, values_and_gradients

_PROBES = 128


class Probes(NamedTuple):
    """Points in the box and on charges, ``(2, P, 3)``, and the true ``(2, P, 4)`` jets there."""

    points: np.ndarray
    truth: np.ndarray
    #: Symmetry can cancel the field at the charges; it is held to this share of that in the box.
    least_field: float = 1e-3

    def scales(self, trim: bool) -> np.ndarray:
        """Return the RMS potential and field per class, optionally without the largest tenth."""
        sizes = np.sort(_sizes(self.truth), 1)
        whole = norm(sizes, 1) / math.sqrt(sizes.shape[1])
        rest = sizes[:, : math.ceil(0.9 * sizes.shape[1])]
        typical = np.maximum(norm(rest, 1) / math.sqrt(rest.shape[1]), 1e-3 * whole)
        scales = typical if trim else whole
        scales[1, 1] = max(scales[1, 1], self.least_field * typical[0, 1])
        return scales

    def excess(self, phi: Potential, trim: bool) -> float:
        """Return the worst relative L2 error, that of fields counting a tenth."""
        found = values_and_gradients(phi, self.points.reshape(-1, 3)).reshape(self.truth.shape)
        errors = norm(_sizes(found - self.truth), 1) / math.sqrt(self.truth.shape[1]) / [1, 10]
        scales = self.scales(trim)
        return float(np.max(errors / np.where(scales > 0, scales, np.inf)))


def _sizes(jets: np.ndarray) -> np.ndarray:
    return np.stack([np.abs(jets[..., 0]), norm(jets[..., 1:], -1)], -1)


def probe_points(positions: np.ndarray, domain: Domain) -> np.ndarray:
    """Return seeded points in the box, and as many on charges."""
    rng = np.random.default_rng(0)
    low, high = np.array(domain).T
    inside = rng.uniform(low, high, (_PROBES, 3))
    return np.stack([inside, rng.choice(positions, _PROBES) if len(positions) else inside])


def refine_until(build: Any, probes: Probes, tol: float, dtype: np.dtype) -> Potential:
    """Call ``build(tol)`` with ever smaller tolerances until the probes show a safe margin."""
    working, best, least = tol, None, math.inf
    for _ in range(4):
        phi = build(working)
        excess = probes.excess(phi, trim=True)
        stalled = not excess < least / 2
        if best is None or excess < least:
            best, least = phi, excess
        if least <= 0.3 * tol or stalled:
            break
        working *= 0.1 * tol / excess
    assert best is not None
    if not least <= 0.7 * tol and not (error := probes.excess(best, trim=False)) <= 0.7 * tol:
        remedy = checks.X64_ADVICE if dtype == np.float32 else "pass a larger cutoff"
        checks.warn(
            f"The potential's relative error, measured against a direct sum, is about {error:.1e} "
            f"for tol={tol:g}: its terms cancel beyond {dtype}. Pass a larger tol, or {remedy}.",
            checks.ConvergenceWarning,
        )
    return best


@jax.jit
def _core(long: LongRange, offsets: Array, charges: Array) -> Array:
    return apply_levels(long.levels, long.splines.moments(offsets, charges))


def potential(
    positions: Any,
    charges: Any,
    kernel: Kernel = Coulomb(),
    domain: Any = None,
    tol: float = 1e-6,
    cutoff: float | None = None,
) -> Potential:
    """Build the potential of fixed charges. Eager; for charges that move, see ``plan``.

    Args:
        positions: Shape ``(N, 3)``.
        charges: Shape ``(N,)``.
        kernel: The potential of a unit charge.
        domain: The box in which the potential is wanted. It must hold the charges. By default it
            has a margin of 15% of their extent, and of at least three times their spacing.
        tol: The relative L2 error against the direct sum; fields get ten times it. The result is
            checked at sample points, and a miss gives a ``ConvergenceWarning``.
        cutoff: Where the short range ends. By default a cost model picks it.

    >>> import jaxchebtuck as ct
    >>> phi = ct.potential([[0, 0, 0], [2, 0, 0]], [1, -1], tol=1e-4)
    >>> round(float(phi([-2, 0, 0])), 4)
    0.25
    """
    dtype = checks.float_dtype(positions, charges)
    given = inputs.as_positions(positions)
    strengths = inputs.as_charges(charges, len(given))
    remedy = "make a plan outside, and call plan.potential(positions, charges)"
    checks.require_eager("potential", remedy, given, strengths)
    kernel, tol = as_kernel(kernel), inputs.particle_tol(tol, dtype)
    cutoff = None if cutoff is None else checks.positive(cutoff, "cutoff")
    box = inputs.choose_box(given, domain, 0.15)
    checks.check_range(strengths, dtype, "charges")
    check_memory(
        1500 * min(len(given), 200_000) + 600 * len(given), f"{len(given)} charges", "pass fewer"
    )
    inputs.warn_coincident(given, strengths, kernel.singular)

    x, q = to_host((given, strengths))
    points = probe_points(x, box)
    probes = Probes(points, reference(kernel, x, q, points.reshape(-1, 3)).reshape(2, -1, 4))
    unit = float(magnitude(q))
    scales = probes.scales(trim=True) / unit
    surveys = [
        sizing.survey(p, x, q / unit, *scale) for p, scale in zip(points, scales, strict=True)
    ]
    lengths, offsets = inputs.side_lengths(box), inputs.from_centre(x, box)
    queries = 1e5 + 60 * len(x)

    def cost(radius: float, splines: Splines) -> float:
        visits = min(2.2 * surveys[0].within(radius) + 0.6 * surveys[1].within(radius), len(x))
        query = 0.6 * splines.order**3 + 2.8 * visits
        return 6 * sizing.core_cost(splines.shape) + len(x) * splines.order**3 + queries * query

    def build(tol: float) -> Potential:
        split, splines, _ = sizing.choose(
            kernel, lengths, surveys, tol, dtype, cutoff, cost, max(lengths) / 3
        )
        long = long_range(split, splines, lengths)
        table = _core(*to_device((long, offsets, q), dtype))
        # The table's ranks are near its sides, so a sketch on the device would gain nothing.
        host, share = to_host(table), max(0.02 * tol, 2 * float(np.finfo(dtype).eps))
        small = round_core(host, share * float(norm(host))).tucker
        smooth = assemble(box, to_device(compose(long.factors, small), dtype))
        columns = neighbour_columns(lengths, split.cutoff, len(x))
        order, starts = index_charges(columns, offsets)
        parts = two_parts(np.asarray(given), dtype)
        near = list_charges(parts, q, order, starts, columns, int(longest_run(columns, starts)))
        short, near = to_device((short_range(split), near), dtype)
        return Potential(smooth, short, near, table, splines, is_single(given))

    return refine_until(build, probes, tol, dtype)
