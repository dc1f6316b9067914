"""From fixed charges to a Potential, checked at sample points."""

from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, magnitude, to_device, to_host
from .._base.checks import Domain
from .._base.coordinates import Coordinates, as_coordinates
from .._base.limits import check_memory
from .._base.tuning import tuning
from ..function.chebtuck import ChebTuck, assemble
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..kernels.short_range import ShortRange
from ..near.direct import reference
from ..near.queries import columns_for, sort_charges
from ..space.boxes import wrapped_on_host
from . import inputs
from .accuracy.probes import Probes, probe_points, refine_until
from .accuracy.reference import at_points
from .calls import Call, check_structures, warn_coincident
from .geometry.cell import FREE, as_pbc
from .geometry.extent import extent_of
from .geometry.region import Region
from .inputs import Arguments
from .potential import Form, Potential
from .sizing.costs import costs
from .sizing.design import Design, DesignRequest, check_kernel, choose
from .sizing.survey import Sample, Scales, survey, typical
from .smooth import compressed, table_from
from .traced_potential import set_up, table_of

#: The margin of a default box, as a share of the charges' extent.
_MARGIN = 0.15
#: The modelled error stays this far below the tolerance.
_SAFETY = 2.5
#: The share of the tolerance that truncation may take: in free space, and in a cell, where a large
#: mean, as a charged slab has, must not loosen the truncation of the rest.
_TRUNCATED = 0.02
_TRUNCATED_IN_A_CELL = 0.005
#: The reference sum is this much more accurate than the tolerance.
_REFERENCE_SHARE = 1e-3
#: The typical use, for the cost model: this many queries, and this many more for each charge.
_QUERIES = 1e5
_QUERIES_PER_CHARGE = 60


def with_charges(
    form: Form,
    series: ChebTuck,
    table: np.ndarray,
    short: ShortRange,
    points: Coordinates,
    charges: np.ndarray,
) -> Potential:
    """Return the potential of a long range and of wrapped charges on the host."""
    region = form.region
    dtype = series.dtype
    columns = columns_for(region.matrix, region.periodic, short, len(charges))
    arrays = (points, charges, region.fractional(points), region.matrix / short.unit)
    near = sort_charges(columns, tuning(), *to_device(arrays, dtype))
    return Potential(series, to_device(short, dtype), near, to_device(table, dtype), form)


class _Builder(NamedTuple):
    """Wrapped charges on the host, what was asked for them, and the truth at probes."""

    sample: Sample
    charges: np.ndarray
    kernel: Kernel
    region: Region
    cutoff: float | None
    dtype: np.dtype
    in_float32: bool
    probes: Probes

    def design(self, tol: float) -> Design:
        """Return the design that is quickest for a typical use."""
        region = self.region
        count = len(self.charges)
        largest = float(magnitude(self.charges))
        surveys = [
            survey(
                self.sample, points[:64], self.charges / largest, Scales(*(scales / largest)), own
            )
            for points, scales, own in zip(
                self.probes.points, self.probes.scales(trim=True), (False, True), strict=True
            )
        ]
        in_box, on_charges = surveys
        prices = costs(tuning(), self.dtype)
        queries = _QUERIES + _QUERIES_PER_CHARGE * count

        def time(design: Design) -> float:
            reach = 1.4 * design.cutoff
            visits = 8 + 0.8 * in_box.within(reach) + 0.2 * on_charges.within(reach)
            query = prices.pairs(visits, design.terms) + prices.gather * design.order**3
            # The truncation on the host takes several times as long as the table does.
            mesh = 12 * prices.mesh(*design.mesh(region.lengths, region.periodic), FREE)
            return mesh + count * prices.spread * design.order**3 + queries * query / 2

        request = DesignRequest(
            kernel=self.kernel,
            lengths=region.lengths,
            periodic=region.periodic,
            surveys=[each.to_be_measured() for each in surveys],
            tol=tol / _SAFETY,
            dtype=self.dtype,
            cutoff=self.cutoff,
            widest=np.inf if any(region.pbc) else max(region.lengths) / 3,
        )
        return choose(request, time).design

    def build(self, tol: float) -> Potential:
        """Return the potential whose modelled error suits this tolerance."""
        region = self.region
        dtype = self.dtype
        positions = self.sample.positions
        setup = set_up(self.design(tol), region)
        splines = setup.long.splines
        fractional = region.fractional(Coordinates(positions))
        fractional = fractional - np.round(fractional) * region.periodic
        table = table_of(*to_device((setup, fractional, self.charges), dtype), tuning(), None)

        share = tol * (_TRUNCATED if region.cell is None else _TRUNCATED_IN_A_CELL)
        tucker = compressed(splines, table, max(share, 2 * float(np.finfo(dtype).eps)))
        form = Form(region, splines, self.in_float32)
        series = assemble(form.series_domain, to_device(tucker, dtype))
        if self.in_float32 and region.cell is None:
            positions = positions.astype(np.float32)
        points = as_coordinates(positions, dtype)
        return with_charges(
            form, series, table_from(splines, series), setup.short, points, self.charges
        )


def choose_region(structure: Arguments, domain: Domain | None) -> Region:
    """Return the user's box, checked to hold the charges, or one with a margin."""
    sample = Sample.of(structure)
    spacing = typical(sample.nearest(sample.probes(64))[:, 0]) if domain is None else 0.0
    cell = None if structure.cell is None else np.asarray(structure.cell)
    return extent_of([structure], domain, _MARGIN, spacing).region(cell)


def potential(
    positions: ArrayLike,
    charges: ArrayLike,
    kernel: Kernel = Coulomb(),
    domain: ArrayLike | None = None,
    tol: float | None = None,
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
        tol: The relative L2 error; fields get ten times it. The default is 1e-6 in float64, and
            1e-5 in float32. The result is checked against an exact sum at sample points, and a
            miss gives a ``ConvergenceWarning``.
        cutoff: Where the short range ends. By default a cost model picks it.
        cell: Three lengths, or ``(3, 3)`` with one vector a row.
        pbc: Whether the cell's rows are periodic: one bool or three. By default all are.

    >>> import jaxchebtuck as ct
    >>> phi = ct.potential([[0, 0, 0], [2, 0, 0]], [1, -1], tol=1e-4)
    >>> round(float(phi([-2, 0, 0])), 4)
    0.25
    """
    count = len(inputs.as_positions(positions))
    inputs.as_charges(charges, count)
    call = Call(positions, charges, cell=cell)
    remedy = "make a plan outside, and call plan.potential(positions, charges)"
    checks.require_eager("potential", remedy, call)
    kernel = as_kernel(kernel)
    tol = inputs.particle_tol(tol, call.dtype)
    cutoff = None if cutoff is None else checks.positive(cutoff, "cutoff")
    check_memory(1500 * min(count, 200_000) + 600 * count, f"{count} charges", "pass fewer")
    (structure,) = check_structures(call, as_pbc(pbc, cell is not None), kernel)
    region = choose_region(structure, None if domain is None else checks.as_domain(domain, 3))
    check_kernel(kernel, region.lengths, region.periodic)
    warn_coincident(structure, kernel)

    x = structure.present_positions()
    q = to_host(structure.sources.charges)[:, 0]
    if region.cell is not None:
        x = wrapped_on_host(x, region.matrix, region.periodic, np.array(region.centre))
    points = probe_points(x, region.domain)
    if region.cell is None:
        probes = Probes(points, reference(kernel, x, q, points.reshape(-1, 3)).reshape(2, -1, 4))
    else:
        wrapped = structure._replace(positions=x)
        truth = at_points(kernel, wrapped, points.reshape(-1, 3), _REFERENCE_SHARE * tol)
        probes = Probes(points, truth.reshape(2, -1, 4), least_field=0.1)
    sample = Sample(x, region.matrix, region.periodic)
    builder = _Builder(sample, q, kernel, region, cutoff, call.dtype, structure.in_float32, probes)
    return refine_until(builder.build, probes, tol, call.dtype, may_loosen=True)
