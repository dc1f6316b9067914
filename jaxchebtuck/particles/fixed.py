"""From fixed charges to a Potential, checked at sample points."""

import math
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, magnitude, norm, to_device, to_host
from .._base.checks import Domain
from .._base.coordinates import Coordinates, as_coordinates, is_float32
from .._base.limits import check_memory
from .._base.tuning import tuning
from ..function.chebtuck import ChebTuck, assemble
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..kernels.short_range import ShortRange
from ..near.direct import reference
from ..near.neighbours import columns_for, neighbours
from ..space.vectors import Flags
from . import charges as inputs
from .geometry import cell as cells
from .geometry.region import Region, check_covers, free_region, periodic_region, spans_with_margin
from .moving import setup, table_of
from .planning import Structure
from .potential import Form, Potential, values_and_gradients
from .probes import Probes, probe_points, refine_until
from .sizing.costs import costs
from .sizing.design import Choice, Design, Request, choose
from .sizing.survey import Sample, Scales, neighbour_scales, survey, typical
from .smooth import compressed, table_from

#: The margin of a default box, as a share of the charges' extent.
_MARGIN = 0.15
#: The modelled error stays this far below the tolerance. Measured ones are some ten times lower.
_SAFETY = 2.0


def with_charges(
    form: Form,
    series: ChebTuck,
    table: np.ndarray,
    short: ShortRange,
    points: Coordinates,
    charges: np.ndarray,
) -> Potential:
    """Return the potential of a long range and of wrapped charges on the host."""
    region, dtype = form.region, series.dtype
    columns = columns_for(region.matrix, region.periodic, short.cutoff, len(charges))
    arrays = (points, charges, region.multiples(points), region.matrix)
    near = neighbours(columns, tuning(), *to_device(arrays, dtype))
    return Potential(series, to_device(short, dtype), near, to_device(table, dtype), form)


class _Job(NamedTuple):
    """Wrapped charges on the host, what was asked for them, and points in the box and on them."""

    sample: Sample
    charges: np.ndarray
    kernel: Kernel
    region: Region
    cutoff: float | None
    dtype: np.dtype
    single: bool
    points: np.ndarray

    def choose(self, scales: np.ndarray, tol: float) -> Choice:
        """Return the design for a typical use, given the scales of each class of points."""
        unit, region, count = float(magnitude(self.charges)), self.region, len(self.charges)
        in_box, on_charges = surveys = [
            survey(self.sample, points[:64], self.charges / unit, Scales(*(scale / unit)), own)
            for points, scale, own in zip(self.points, scales, (False, True), strict=True)
        ]
        price, queries = costs(tuning(), self.dtype), 1e5 + 60 * count

        def time(design: Design) -> float:
            reach = 1.4 * design.cutoff
            visits = 8 + 0.8 * in_box.within(reach) + 0.2 * on_charges.within(reach)
            query = price.pairs(visits, len(design.amounts) + 2) + price.look_up * design.order**3
            # The truncation on the host takes several times as long as the table does.
            grid = 12 * price.grid(*design.grid(region.lengths, region.periodic), (False,) * 3)
            return grid + count * price.spread * design.order**3 + queries * query / 2

        widest = np.inf if any(region.pbc) else max(region.lengths) / 3
        job = self.kernel, region.lengths, region.periodic, surveys
        return choose(Request(*job, tol, _SAFETY, self.dtype, self.cutoff, widest), time)

    def build(self, design: Design, share: float) -> Potential:
        """Return the potential, its long range truncated by this share."""
        region, dtype, positions = self.region, self.dtype, self.sample.positions
        arrays, unit = setup.__wrapped__(design, region), region.multiples(Coordinates(positions))
        unit = unit - np.round(unit) * region.periodic
        table = table_of(*to_device((arrays, unit, self.charges), dtype), tuning(), None)
        form = Form(region, arrays.long.splines, self.single)
        tucker = compressed(arrays.long.splines, table, max(share, 2 * float(np.finfo(dtype).eps)))
        series = assemble(form.series_domain, to_device(tucker, dtype))
        given = positions.astype(np.float32) if self.single and region.cell is None else positions
        table = table_from(arrays.long.splines, series)
        return with_charges(
            form, series, table, arrays.short, as_coordinates(given, dtype), self.charges
        )


def _in_free_space(job: _Job, tol: float) -> Potential:
    """Build, and tighten until a direct sum at the probes agrees."""
    truth = reference(job.kernel, job.sample.positions, job.charges, job.points.reshape(-1, 3))
    probes = Probes(job.points, truth.reshape(2, -1, 4))
    scales = probes.scales(trim=True)

    def build(tol: float) -> Potential:
        return job.build(job.choose(scales, tol).design, 0.02 * tol)

    return refine_until(build, probes, tol, job.dtype)


def _in_a_cell(job: _Job, tol: float) -> Potential:
    """Build for the scales that neighbours suggest, and again if the result shows smaller ones."""
    nearest = job.sample.nearest(job.points[1, :32])
    typical_charge = float(norm(job.charges)) / math.sqrt(max(len(job.charges), 1))
    guess = np.array(neighbour_scales(job.kernel, nearest)) * typical_charge
    scales = np.array([guess, guess]) / 4
    for _ in range(4):
        choice = job.choose(scales, tol)
        # A large mean, as a charged slab has, must not loosen the truncation of the rest.
        phi = job.build(choice.design, 0.005 * tol)
        found = values_and_gradients(phi, job.points.reshape(-1, 3)).reshape(2, -1, 4)
        measured = Probes(job.points, found, least_field=0.1).scales(trim=True)
        measured[1, 0] = max(measured[1, 0], 0.1 * measured[0, 0])
        if (measured >= 0.7 * scales).all() or choice.drowned:
            break
        scales = np.minimum(scales, np.where(measured > 0, 0.7 * measured, scales))
    rounding = (
        float(np.finfo(job.dtype).eps) * abs(choice.design.split.peak) * magnitude(job.charges)
    )
    if choice.excess > _SAFETY or 0 < tol * measured[:, 0].min() < rounding:
        remedy = checks.X64_ADVICE if job.dtype == np.float32 else "pass a larger cutoff"
        checks.warn(
            f"The potential may miss tol={tol:g}: its terms cancel beyond {job.dtype}. "
            f"Pass a larger tol, or {remedy}.",
            checks.ConvergenceWarning,
        )
    return phi


def choose_region(structure: Structure, pbc: Flags, domain: Domain | None, single: bool) -> Region:
    """Return the user's box, checked to hold the charges, or one with a margin."""
    (positions, cell), sample = structure, structure.sample(pbc)
    least = 3 * typical(sample.nearest(sample.probes(64))[:, 0]) if domain is None else 0.0
    if cell is None:
        if domain is not None:
            inputs.check_inside(positions.astype(np.float32) if single else positions, domain)
        return free_region(domain or inputs.box_around(positions, _MARGIN, least))
    region = periodic_region(
        cell, pbc, spans_with_margin(cell, pbc, positions, _MARGIN, least), domain
    )
    check_covers(region, positions, single)
    return region


def potential(
    positions: ArrayLike,
    charges: ArrayLike,
    kernel: Kernel = Coulomb(),
    domain: ArrayLike | None = None,
    tol: float = 1e-6,
    cutoff: float | None = None,
    *,
    cell: ArrayLike | None = None,
    pbc: ArrayLike | None = None,
) -> Potential:
    """Build the potential of fixed charges. Eager; for charges that move, see ``plan``.

    Args:
        positions: Shape ``(N, 3)``.
        charges: Shape ``(N,)``.
        kernel: The potential of a unit charge.
        domain: The box in which the potential is wanted. Along open directions it must hold the
            charges; by default it has a margin of 15% of their extent there, and of at least three
            times their spacing. Along periodic ones it bounds only ``long_range``.
        tol: The relative L2 error; fields get ten times it. In free space the result is checked
            against a direct sum at sample points, and a miss gives a ``ConvergenceWarning``.
        cutoff: Where the short range ends. By default a cost model picks it.
        cell: Three lengths, or ``(3, 3)`` with one vector a row.
        pbc: Whether the cell's rows are periodic: one bool or three. By default all are.

    >>> import jaxchebtuck as ct
    >>> phi = ct.potential([[0, 0, 0], [2, 0, 0]], [1, -1], tol=1e-4)
    >>> round(float(phi([-2, 0, 0])), 4)
    0.25
    """
    dtype, given = checks.float_dtype(positions, charges), inputs.as_positions(positions)
    strengths = inputs.as_charges(charges, len(given))
    checks.check_finite(given, "positions")
    checks.check_finite(strengths, "charges")
    remedy = "make a plan outside, and call plan.potential(positions, charges)"
    checks.require_eager("potential", remedy, given, strengths, cell)
    kernel, tol = as_kernel(kernel), inputs.particle_tol(tol, dtype)
    cutoff = None if cutoff is None else checks.positive(cutoff, "cutoff")
    flags, single = cells.as_pbc(pbc, cell is not None), is_float32(given)
    rows = (
        cells.checked(cells.as_rows(cell, flags), flags)
        if cell is not None and any(flags)
        else None
    )
    checks.check_range(strengths, dtype, "charges")
    needed = 1500 * min(len(given), 200_000) + 600 * len(given)
    check_memory(needed, f"{len(given)} charges", "pass fewer")
    x, q = to_host((given, strengths))
    box = None if domain is None else checks.as_domain(domain, 3)
    region = choose_region(Structure(x, rows), flags, box, single)
    inputs.warn_coincident(given, strengths, kernel.singular, rows)
    if rows is not None:
        x = cells.wrapped_on_host(x, region.matrix, region.periodic, np.array(region.centre))
    sample, points = Sample(x, region.matrix, region.periodic), probe_points(x, region.domain)
    job = _Job(sample, q, kernel, region, cutoff, dtype, single, points)
    return _in_free_space(job, tol) if rows is None else _in_a_cell(job, tol)
