"""The sizes of a route for some structures, at any tolerance, by the models alone. Host code."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.arrays import to_device
from ..._base.tuning import tuning
from ...kernels.clouds import cloud_reach
from ...kernels.forms import length_unit
from ...kernels.radial import Kernel, SmearedCoulomb
from ...kernels.short_range import ShortRange
from ...space.vectors import length
from ..geometry.cell import in_own_order, own_axes, own_edges, reduced
from ..geometry.extent import Extent, extent_of
from ..geometry.region import corners_of, open_spans
from ..geometry.rooms import CellRoom, make_room
from ..inputs import Arguments, tol_in
from ..routes.tiled import TiledRoute
from .costs import costs
from .design import Design, DesignRequest, check_kernel, choose
from .reuse import Sizes
from .survey import Sample, Survey, neighbour_scales, survey, typical
from .tiling import TilingModel, direct_tiling
from .wishes import PlanSettings, Wishes

#: The margin of a default box, as a share of the charges' extent.
_MARGIN = 0.1
#: A new plan has room for this multiple of the strain that was asked for. One that takes another's
#: sizes has at least the second.
_ROOM = 1.5
_LEAST_ROOM = 1.12
#: A plan has room for this multiple of the greatest width that it was given.
_WIDTH_ROOM = 1.5
#: At the cutoff, clouds are points to this share of the tolerance; and with dipoles, to this one.
_CLOUD_SHARE = 0.03
_CLOUD_SHARE_FOR_DIPOLES = 1e-3
#: Another plan's sizes serve if the modelled error is within these factors of what it was for that,
#: and its periodic edges are at most this much longer than ours would be.
_LIKE_ERROR = (0.5, 1.3)
_LIKE_LENGTH = 1.08
#: Beyond this many pairs of tiles, the direct route is no choice.
_MOST_DIRECT = 1e9
#: In a slab or a wire, float32 errs by about this many roundings times the box's aspect ratio.
_ROUNDINGS_ACROSS = 15


class _Outlook(NamedTuple):
    """Surveys of unit charges in the hardest structures, their indices, and the widest spacing."""

    surveys: list[Survey]
    hardest: list[int]
    spacing: float


def _outlook(kernel: Kernel, samples: Sequence[Sample]) -> _Outlook:
    """Survey the structures with the weakest neighbours, and those that are densest for them."""
    count = max(128 // len(samples), 8)
    nearest = [sample.nearest(sample.probes(count)) for sample in samples]
    scales = [neighbour_scales(kernel, each) for each in nearest]
    sizes = np.where(np.array(scales) > 0, scales, np.inf)
    noises = np.array([[typical(each[:, -1]) ** -1.5] for each in nearest])
    hardest = sorted(map(int, {*sizes.argmin(0), *(noises / sizes).argmax(0), noises.argmax()}))
    surveys = []
    for index in hardest:
        sample = samples[index]
        ones = np.ones(len(sample.positions))
        surveys.append(survey(sample, sample.probes(64), ones, scales[index], on_charges=True))
    return _Outlook(surveys, hardest, max(typical(each[:, 0]) for each in nearest))


def _box_lengths(extent: Extent) -> np.ndarray:
    """Return the longest of each edge among the boxes of an extent, with no room for strain."""
    if not extent.cells:
        return np.diff(extent.domain)[:, 0]
    lengths = np.zeros(3)
    for rows, spans in zip(extent.cells, extent.spans, strict=True):
        cell = np.array(rows)
        sides = np.diff(spans)[:, 0]
        if extent.box is not None:
            of_domain = open_spans(cell, extent.pbc, corners_of(extent.box))
            sides = np.maximum(sides, np.diff(of_domain)[:, 0])
        lengths = np.maximum(lengths, sides + in_own_order(length(reduced(cell)), sum(extent.pbc)))
    if sum(extent.pbc) == 1:  # a wire may turn about its axis
        lengths[:2] = math.hypot(*lengths[:2])
    return lengths


class Planner:
    """Sizes routes for some structures, for any surveys and tolerance."""

    def __init__(
        self,
        structures: Sequence[Arguments],
        settings: PlanSettings,
        wishes: Wishes,
        dtype: np.dtype,
    ) -> None:
        self.settings = settings
        self.wishes = wishes
        self.dtype = dtype
        self.tuning = tuning()
        self.tol = tol_in(settings.tol, dtype)
        self.periodic = own_axes(settings.pbc)
        self.channels = structures[0].sources.charges.shape[1]
        # Clouds feel less of their neighbours than points do.
        felt = SmearedCoulomb(math.sqrt(2) * wishes.width) if wishes.width else settings.kernel
        samples = [Sample.of(each) for each in structures]
        self.surveys, self.hardest, self.spacing = _outlook(felt, samples)
        self.extent = extent_of(structures, wishes.domain, _MARGIN, self.spacing)
        self.unstrained = _box_lengths(self.extent)
        self.lengths = self._with_room(_ROOM)
        check_kernel(settings.kernel, self.lengths, self.periodic)
        if not any(each.scales.potential for each in self.surveys):
            # A lone charge has only its box.
            alone = neighbour_scales(felt, np.array([[max(self.lengths) / 2]]))
            self.surveys = [each._replace(scales=alone, own=1.0) for each in self.surveys]
        self.densest = max(self.surveys, key=lambda each: each.within(4 * self.spacing))

    def _with_room(self, multiple: float) -> tuple[float, ...]:
        stretch = np.where(self.periodic, 1 + multiple * self.wishes.strain, 1)
        return tuple((self.unstrained * stretch).tolist())

    def _boxes(self, lengths: Sequence[float]) -> list[np.ndarray]:
        if not self.extent.cells:
            return [np.diag(lengths)]
        bases = (reduced(np.array(cell)) for cell in self.extent.cells)
        return [np.asarray(own_edges(basis, sum(self.periodic), lengths)) for basis in bases]

    def _model(self, lengths: Sequence[float]) -> TilingModel:
        strain = self.wishes.strain
        squeeze = (1 + (_ROOM - 1) * strain) / (1 - strain)
        boxes = self._boxes(lengths)
        return TilingModel(
            self.settings.size, boxes, self.periodic, self.densest, self.tuning.lanes, squeeze
        )

    def _cloud_reach(self, width: float) -> float:
        """Return the cutoff that clouds of this width need. The more they overlap, the longer."""
        share = _CLOUD_SHARE_FOR_DIPOLES if self.settings.takes_dipoles else _CLOUD_SHARE
        accuracy = share * self.tol
        return width * cloud_reach(accuracy / (1 + self.densest.within(3 * width)))

    def _widest_cloud(self, cutoff: float) -> float:
        """Return the greatest width that a cutoff serves."""
        upper_bound = cutoff / cloud_reach(self.tol)
        asked = _WIDTH_ROOM * self.wishes.width
        return max(upper_bound * cutoff / self._cloud_reach(upper_bound), asked * (1 + 1e-6))

    def sizes(self, surveys: Sequence[Survey], tol: float, slack: float = 1.0) -> Sizes:
        """Return the cheapest sizes whose modelled error is ``tol``. Open edges get this slack."""
        count = self.settings.size
        cutoff = self.wishes.cutoff
        lengths = tuple((np.where(self.periodic, 1, slack) * self.lengths).tolist())
        narrowest = self._cloud_reach(_WIDTH_ROOM * self.wishes.width)
        if cutoff is not None and cutoff < narrowest:
            raise ValueError(
                f"cutoff={cutoff:g} is too short for widths up to {self.wishes.width:g}, which "
                f"need {narrowest:.3g}; pass a larger cutoff, or none."
            )
        prices = costs(self.tuning, self.dtype)
        model = self._model(lengths)
        tiling_for = cache(model.tiling)

        def time(design: Design) -> float:
            return model.time(prices, tiling_for(design.cutoff), design, lengths, self.channels)

        kernel = self.settings.kernel
        request = DesignRequest(
            kernel, lengths, self.periodic, surveys, tol, self.dtype, cutoff, narrowest=narrowest
        )
        choice = choose(request, time)
        design = choice.design
        modelled = design.modelled_error(self.surveys)
        if not any(self.periodic):
            direct = direct_tiling(count, self.tuning)
            slower = choice.time + prices.start > prices.pairs(direct.entries * direct.lanes**2, 0)
            is_free = cutoff is None and direct.entries < _MOST_DIRECT
            if count < 2 or (is_free and (slower or not choice.is_sound)):
                return Sizes(design, lengths, direct, modelled)
            return Sizes(design, lengths, tiling_for(design.cutoff), modelled)
        # The box follows the charges by whole cells of the mesh, so it needs one to spare.
        lengths = tuple((lengths + np.where(self.periodic, 0, design.spacing)).tolist())
        return Sizes(design, lengths, self._model(lengths).tiling(design.cutoff), modelled)

    def can_take(self, sizes: Sizes) -> bool:
        """Tell whether the sizes of a like structure have the room and accuracy that is owed."""
        design, lengths, tiling, modelled = sizes
        low, high = _LIKE_ERROR
        if not low * modelled <= design.modelled_error(self.surveys) <= high * modelled:
            return False
        if tiling.columns is None:
            return True
        if design.cutoff < self._cloud_reach(_WIDTH_ROOM * self.wishes.width):
            return False

        periodic = np.array(self.periodic)
        spare = np.where(periodic.any() & ~periodic, design.spacing, 0)
        too_short = lengths < (1 - 1e-12) * (self._with_room(_LEAST_ROOM) + spare)
        too_long = periodic & (lengths > _LIKE_LENGTH * np.array(self.lengths))
        if too_short.any() or too_long.any():
            return False
        squeezed = np.where(periodic, 1 - self.wishes.strain, 1)[:, None]
        unit = length_unit(design.cutoff)
        return all(tiling.columns.serves(box * squeezed / unit) for box in self._boxes(lengths))

    def route(self, sizes: Sizes) -> TiledRoute:
        """Set up the arrays for these sizes."""
        design, lengths, tiling, _ = sizes
        if tiling.columns is None:
            long = None
            short = ShortRange(np.zeros(1), design.kernel, math.inf, length_unit(self.spacing))
            widest = math.inf
        else:
            long = design.long_range(lengths, self.periodic)
            self._model(lengths).check_memory(tiling, design.cutoff)
            short = design.split.short_range()
            widest = self._widest_cloud(design.cutoff)
        room = make_room(self.extent, lengths, float(short.unit))
        response = None
        if long is not None and isinstance(room, CellRoom) and not self.wishes.strain:
            response = long.response(np.asarray(room.edges(room.basis.exact())))
        # In the widest dtype, so that calls may come in either.
        long, response, short = to_device((long, response, short), checks.float_dtype())
        return TiledRoute(
            long, response, short, room, np.array(widest), tiling, self.tuning, self.wishes.devices
        )

    def strains_float32(self) -> bool:
        """Tell whether lengths are so unlike that rounding may pass the tolerance."""
        if self.dtype != np.float32:
            return False
        ratio = max(self.lengths) / self.spacing / 2
        if any(self.periodic) and not all(self.periodic):
            # The potential of a sheet or a line grows across the open edges, and cancels again.
            ratio = max(
                ratio,
                _ROUNDINGS_ACROSS * max(self.lengths) / min(self.unstrained[list(self.periodic)]),
            )
        return float(np.finfo(np.float32).eps) * ratio > self.tol
