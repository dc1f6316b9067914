"""From typical structures to the layout of a plan. Host code."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import to_device
from .._base.checks import Domain
from .._base.limits import check_memory
from .._base.tuning import Tuning, tuning
from .._jax.devices import Devices
from ..kernels.radial import Kernel
from ..kernels.short_range import ShortRange
from ..near.columns import make_columns
from ..near.pair_sums import Tiling
from ..space.vectors import Flags, length
from .charges import box_around
from .geometry.cell import frozen, own_axes, reduced, reduction
from .geometry.placing import SQUEEZE, STRETCH, Cells, FreeBox, Member
from .geometry.region import free_region, open_spans, spans_with_margin
from .sizing.costs import costs, run_bytes
from .sizing.design import Design, Request, choose
from .sizing.survey import Sample, Survey, neighbour_scales, survey, typical
from .sums import Layout

#: The margin of a default box, as a share of the charges' extent.
_MARGIN = 0.1
#: The model's scales are those of a few neighbours, far below what a charge feels in most systems.
_SAFETY = 2.0
#: The errors are budgeted for this share of the greatest stretch. Safety covers the rest.
_BUDGETED = 0.98


class Settings(NamedTuple):
    """What the user asked of a plan for ``size`` atoms."""

    size: int
    kernel: Kernel
    domain: Domain | None
    tol: float
    cutoff: float | None
    pbc: Flags
    devices: Devices | None


class Structure(NamedTuple):
    """The atoms that are present, in float64, and their cell."""

    positions: np.ndarray
    cell: np.ndarray | None

    def sample(self, pbc: Flags) -> Sample:
        """Return them for a survey."""
        if self.cell is None:
            return Sample(self.positions)
        edges = reduced(self.cell, pbc).edges(own_axes(pbc))
        return Sample(self.positions, np.asarray(edges), own_axes(pbc))


def _surveys(kernel: Kernel, samples: Sequence[Sample]) -> tuple[list[Survey], float]:
    """Survey the structures that will be hardest, and return also their widest spacing."""
    count = max(128 // len(samples), 8)
    nearest = [sample.nearest(sample.probes(count)) for sample in samples]
    scales = [neighbour_scales(kernel, each) for each in nearest]
    sizes = np.where(np.array(scales) > 0, scales, np.inf)
    roots = np.array([[typical(each[:, -1]) ** -1.5] for each in nearest])
    hardest = {*sizes.argmin(0), *(roots / sizes).argmax(0), roots.argmax()}
    found = [
        survey(
            samples[i], samples[i].probes(64), np.ones(len(samples[i].positions)), scales[i], True
        )
        for i in sorted(map(int, hardest))
    ]
    return found, max(typical(each[:, 0]) for each in nearest)


def _cells(structures: Sequence[Structure], settings: Settings, spacing: float) -> Cells:
    """Return the distinct cells, and the longest that each edge of their boxes may become."""
    pbc, periodic = settings.pbc, own_axes(settings.pbc)
    members: dict[bytes, Member] = {}
    lengths = np.zeros(3)
    for positions, cell in structures:
        assert cell is not None
        basis, spans = (
            reduced(cell, pbc),
            spans_with_margin(cell, pbc, positions, _MARGIN, 3 * spacing),
        )
        sides = np.diff(spans)[:, 0]
        if settings.domain is not None:
            corners = np.array(np.meshgrid(*settings.domain)).reshape(3, -1).T
            sides = np.maximum(sides, np.diff(open_spans(basis, periodic, corners))[:, 0])
        lengths = np.maximum(lengths, np.where(periodic, STRETCH * length(basis.rows), sides))
        if (known := members.get(cell.tobytes())) is not None:
            both = np.hstack([spans, known.spans])
            spans = np.column_stack([both.min(1), both.max(1)])
        amounts, across = frozen(reduction(cell, pbc)), tuple(basis.across.tolist())
        members[cell.tobytes()] = Member(frozen(cell), amounts, across, frozen(spans))
    return Cells(tuple(members.values()), pbc, tuple(lengths.tolist()), settings.domain)


class _NearModel(NamedTuple):
    """What the short range of a plan's structures will cost."""

    charges: int
    boxes: Sequence[np.ndarray]
    periodic: Flags
    densest: Survey
    lanes: int

    def tiling(self, cutoff: float) -> Tiling:
        """Return columns in which a tile is about a cube."""
        cube = 0.9 * self.densest.radius_of(5.75 * self.lanes)
        width, lanes = max(cube, cutoff / 6), self.lanes
        columns = make_columns(self.boxes, self.periodic, cutoff, width, self.charges, SQUEEZE)
        sides = np.median([length(box) for box in self.boxes], 0) / columns.shape
        # A tile meets all within the cutoff of a box: its own extent, plus that of another.
        height = min(cube**3 / (sides[0] * sides[1]), 4 * cube)
        a, b, c = 1.8 * np.array([sides[0], sides[1], height + sides[2] / 2])
        volume = a * b * c + 2 * cutoff * (a * b + b * c + c * a) + np.pi * cutoff**2 * (a + b + c)
        reach = (cutoff**3 + volume * 3 / (4 * np.pi)) ** (1 / 3)
        padding = (1 + min(columns.count, self.charges) * lanes / 2 / max(self.charges, 1)) ** 0.5
        meets = padding * self.densest.within(reach) / lanes / 2 + 1
        return Tiling(columns, lanes, math.ceil(meets * math.ceil(self.charges / lanes)))

    def runs(self, tiling: Tiling) -> tuple[float, int]:
        """Return the tiles that there is room for, and the columns in reach of each."""
        assert tiling.columns is not None
        steps = (math.prod(2 * reach + 1 for reach in tiling.columns.reach) + 1) // 2
        return self.charges / self.lanes + min(self.charges, tiling.columns.count), steps


def _direct(count: int, tune: Tuning) -> Tiling:
    lanes = max(min(tune.lanes, count), 1)
    tiles = -(-count // lanes)
    return Tiling(None, lanes, max(tiles * (tiles + 1) // 2, 1))


def make_layout(
    structures: Sequence[Structure], settings: Settings, dtype: np.dtype
) -> tuple[Layout, Design]:
    """Return the layout that serves each of these structures, and the design of its long range."""
    count, kernel, pbc, tune = settings.size, settings.kernel, settings.pbc, tuning()
    periodic, price = own_axes(pbc), costs(tune, dtype)
    surveys, spacing = _surveys(kernel, [each.sample(pbc) for each in structures])
    geometry: FreeBox | Cells
    if any(pbc):
        geometry = _cells(structures, settings, spacing)
        lengths = tuple((np.where(periodic, _BUDGETED, 1) * geometry.lengths).tolist())
        bases = (geometry.basis(np.array(member.cell)) for member in geometry.members)
        boxes = [np.asarray(basis.edges(periodic, lengths)) for basis in bases]
    else:
        everything = np.concatenate([each.positions for each in structures])
        geometry = FreeBox(
            free_region(settings.domain or box_around(everything, _MARGIN, 3 * spacing))
        )
        lengths, boxes = geometry.region.lengths, [geometry.region.matrix]
    if not any(each.scales.potential for each in surveys):  # a lone charge has only its box
        alone = neighbour_scales(kernel, np.array([[max(lengths) / 2]]))
        surveys = [each._replace(scales=alone, own=1.0) for each in surveys]
    densest = max(surveys, key=lambda each: each.within(4 * spacing))
    near = _NearModel(count, boxes, periodic, densest, tune.lanes)
    tilings: dict[float, Tiling] = {}

    def time(design: Design) -> float:
        if design.cutoff not in tilings:
            tilings[design.cutoff] = near.tiling(design.cutoff)
        tiling = tilings[design.cutoff]
        pairs = price.pairs(tiling.entries * tiling.size**2, len(design.amounts) + 2)
        each = design.order**3 * (price.spread + price.look_up) + price.charge
        grid = price.grid(*design.grid(lengths, periodic), periodic)
        return pairs + price.run * math.prod(near.runs(tiling)) + count * each + grid

    accuracy = settings.tol, _SAFETY, dtype
    request = Request(kernel, lengths, periodic, surveys, *accuracy, settings.cutoff)
    choice, direct = choose(request, time), _direct(count, tune)
    design, widest = choice.design, checks.float_dtype()  # so that calls may come in either dtype
    if not any(pbc):
        slower = choice.time + price.start > price.pairs(direct.entries * direct.size**2, 0)
        worse = slower or choice.too_large or choice.excess > 1 or choice.drowned
        if count < 2 or (settings.cutoff is None and worse and direct.entries < 1e9):
            short = to_device(ShortRange(np.zeros(1), kernel, math.inf), widest)
            return Layout(None, short, geometry, direct, tune, settings.devices), design
    if isinstance(geometry, Cells):
        # The box follows the charges by whole cells of the grid, so it needs one to spare.
        spare = np.where(periodic, 0, design.spacing)
        lengths = tuple((lengths + spare).tolist())
        served = tuple((geometry.lengths + spare).tolist())
        geometry = Cells(geometry.members, pbc, served, settings.domain)
    long = design.long_range(lengths, periodic)
    tiling = near.tiling(design.cutoff)
    what = f"The neighbours of {count} charges within cutoff={design.cutoff:.3g}"
    check_memory(run_bytes(*near.runs(tiling)), what, "pass a smaller cutoff")
    long, short = to_device((long, design.split.short_range()), widest)
    return Layout(long, short, geometry, tiling, tune, settings.devices), design
