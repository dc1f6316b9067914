"""From typical structures to the route of a plan. Host code.

1. ``extent_of`` finds the box, and ``_surveys`` what the charges see around them.
2. ``choose`` picks the cheapest cutoff and mesh that the error model allows.
3. If the sources are known, ``refine`` measures the error at sample sites, and chooses again.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import norm, to_device
from .._base.checks import Domain
from .._base.limits import check_memory
from .._base.tuning import tuning
from .._jax.devices import Devices
from ..kernels.clouds import cloud_reach
from ..kernels.forms import length_unit
from ..kernels.radial import Kernel, SmearedCoulomb
from ..kernels.short_range import ShortRange
from ..kernels.sources import Sources
from ..space.vectors import Flags, length
from .accuracy.refinement import refine, warn_missed
from .accuracy.sites import Truth, exact_at_sites, site_strengths, totals_of
from .calls import Call, check_structures
from .geometry.cell import in_own_order, own_axes, own_edges, reduced
from .geometry.extent import Extent, check_domain, extent_of
from .geometry.region import corners_of, open_spans
from .geometry.rooms import make_room
from .inputs import Arguments, particle_tol, tol_in
from .routes.tiled import TiledRoute
from .sizing.costs import costs
from .sizing.design import Design, Request, check_kernel, choose
from .sizing.reuse import Sizes, like_sizes, remember
from .sizing.survey import Polarity, Sample, Scales, Survey, neighbour_scales, survey, typical
from .sizing.tiling import TilingModel, direct_tiling

#: The margin of a default box, as a share of the charges' extent.
_MARGIN = 0.1
#: A strain s lengthens an edge by 1 + s, and shortens a distance by 1 / (1 - s). A new plan has
#: room for these multiples of s, and one that takes another's sizes for at least the last.
_STRETCH = 1.5
_SQUEEZE = 2.0
_LEAST_ROOM = 1.12
#: The modelled error stays this far below the tolerance: if the sources are unknown, and if known.
_SAFETY = 2.0
_SAFETY_IF_MEASURED = 1.0
#: Shares of the tolerance: a plan is accepted up to the first, and warned of beyond the other.
_ACCEPTED = 0.7
_WARNED = 1.0
#: Of a stack, this many structures are measured.
_MEASURED = 3
#: A plan has room for this multiple of the greatest width that it was given.
_WIDTH_ROOM = 1.5
#: Another plan's sizes serve if the modelled error is within these factors of what it was for that.
_LIKE_ERROR = (0.5, 1.3)
#: Once a box has proved too tight for a like structure, the next gets this much more.
_SLACK = 1.08
#: Beyond this many pairs of tiles, the direct route is no choice.
_MOST_DIRECT = 1e9
_BYTES_PER_SITE = 1000


class Settings(NamedTuple):
    """What every call of a plan needs to know. ``tol`` is None if it follows the dtype."""

    size: int
    kernel: Kernel
    tol: float | None
    pbc: Flags
    takes_dipoles: bool


class Wishes(NamedTuple):
    """What else the user asked for, and ``replan`` keeps.

    Attributes:
        domain: The box, if one was given.
        cutoff: The cutoff, if one was given.
        strain: The strain of the cell that there must be room for.
        devices: Those of the mesh.
        width: The greatest width of a cloud.
        polarity: Of the dipoles.
        working_tol: What the error model is to be asked for, as measured errors have shown.
    """

    domain: Domain | None = None
    cutoff: float | None = None
    strain: float = 0.1
    devices: Devices | None = None
    width: float = 0.0
    polarity: Polarity = Polarity()
    working_tol: float | None = None


class Blueprint(NamedTuple):
    """What a plan was made from and for, beyond its ``Settings``."""

    wishes: Wishes
    extent: Extent
    design: Design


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


def _polarity(structure: Arguments, spacing: float) -> Polarity:
    """Return how the strength of a structure's sites divides into charges and dipoles."""
    total = float(norm(site_strengths(structure, spacing)))
    if structure.sources.dipoles is None or not total:
        return Polarity()
    charges_only = structure._replace(sources=Sources(structure.sources.charges))
    share = (float(norm(site_strengths(charges_only, spacing))) / total) ** 2
    return Polarity(share, (1 - share) * spacing**2 / 3)


def _known_surveys(structure: Arguments, truth: Truth, spacing: float) -> list[Survey]:
    """Return the surveys of known sources: one for their potentials, and one for their forces."""
    sample = Sample.of(structure)
    strengths = site_strengths(structure, spacing)
    strengths = strengths if structure.mask is None else strengths[np.asarray(structure.mask)]
    largest = strengths.max(initial=0)
    if not largest:
        return []
    potential, field = truth.scales(strengths)
    relative = strengths / largest
    found = survey(sample, sample.probes(64), relative, Scales(potential / largest, 0), True)
    found = found._replace(polarity=_polarity(structure, spacing))
    # A force weighs each site's error by its charge.
    own = float(np.sum(relative**4) / np.sum(relative**2))
    return [found, found._replace(scales=Scales(0, field / largest), own=own)]


def _box_lengths(extent: Extent) -> np.ndarray:
    """Return the longest of each edge among the boxes of an extent, with no room for strain."""
    if not extent.cells:
        return np.diff(extent.domain)[:, 0]
    lengths = np.zeros(3)
    for rows, spans in zip(extent.cells, extent.spans, strict=True):
        cell = np.array(rows)
        sides = np.diff(spans)[:, 0]
        if extent.box is not None:
            sides = np.maximum(
                sides, np.diff(open_spans(cell, extent.pbc, corners_of(extent.box)))[:, 0]
            )
        lengths = np.maximum(lengths, sides + in_own_order(length(reduced(cell)), sum(extent.pbc)))
    if sum(extent.pbc) == 1:  # a wire may turn about its axis, or take its box's other diagonal
        lengths[:2] = math.hypot(*lengths[:2])
    return lengths


class _Planner:
    """Sizes routes for some structures, for any surveys and tolerance."""

    def __init__(
        self, structures: Sequence[Arguments], settings: Settings, wishes: Wishes, dtype: np.dtype
    ) -> None:
        self.settings = settings
        self.wishes = wishes
        self.dtype = dtype
        self.tuning = tuning()
        self.tol = tol_in(settings.tol, dtype)
        self.periodic = own_axes(settings.pbc)
        # Clouds feel less of their neighbours than points do.
        felt = SmearedCoulomb(math.sqrt(2) * wishes.width) if wishes.width else settings.kernel
        self.surveys, self.hardest, self.spacing = _outlook(
            felt, [Sample.of(each) for each in structures]
        )
        self.extent = extent_of(structures, wishes.domain, _MARGIN, self.spacing)
        self.unstrained = _box_lengths(self.extent)
        self.lengths = self._with_room(_STRETCH)
        check_kernel(settings.kernel, self.lengths, self.periodic)
        if not any(
            each.scales.potential for each in self.surveys
        ):  # a lone charge has only its box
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
        squeeze = 1 + _SQUEEZE * self.wishes.strain / min(1, 2 - 2 * self.wishes.strain)
        boxes = self._boxes(lengths)
        return TilingModel(
            self.settings.size, boxes, self.periodic, self.densest, self.tuning.lanes, squeeze
        )

    def _cloud_reach(self, width: float) -> float:
        """Return the cutoff that clouds of this width need. The more they overlap, the longer."""
        accuracy = self.tol / (1e3 if self.settings.takes_dipoles else 30)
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
            return model.time(prices, tiling_for(design.cutoff), design, lengths)

        kernel = self.settings.kernel
        request = Request(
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
        spare = design.spacing * (any(self.periodic) & ~np.array(self.periodic))
        too_fine = np.array(self.periodic) & (lengths > _SLACK * np.array(self.lengths))
        if (lengths < (1 - 1e-12) * (self._with_room(_LEAST_ROOM) + spare)).any() or too_fine.any():
            return False
        shrunk = np.where(self.periodic, 1 - self.wishes.strain, 1)[:, None] / length_unit(
            design.cutoff
        )
        return all(tiling.columns.serves(box * shrunk) for box in self._boxes(lengths))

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
        # In the widest dtype, so that calls may come in either.
        long, short = to_device((long, short), checks.float_dtype())
        room = make_room(self.extent, lengths, float(short.unit))
        return TiledRoute(
            long, short, room, np.array(widest), tiling, self.tuning, self.wishes.devices
        )

    def strains_float32(self) -> bool:
        """Tell whether lengths are so unlike that rounding may pass the tolerance."""
        if self.dtype != np.float32:
            return False
        ratio = max(self.lengths) / self.spacing / 2
        if any(self.periodic) and not all(self.periodic):
            # The potential of a sheet or a line grows across the open edges, and cancels again.
            ratio = max(ratio, 15 * max(self.lengths) / min(self.unstrained[list(self.periodic)]))
        return float(np.finfo(np.float32).eps) * ratio > self.tol


class _Candidate(NamedTuple):
    sizes: Sizes
    route: TiledRoute


def _with_stand_in_charges(structure: Arguments) -> Arguments:
    charges = np.random.default_rng(0).normal(size=(len(structure.positions), 1))
    return structure._replace(sources=Sources(charges, None, structure.sources.variances))


def _wishes_for(structures: Sequence[Arguments], wishes: Wishes) -> Wishes:
    """Return the wishes, with the greatest width that the structures have."""
    all_variances = [each.sources.variances for each in structures]
    widths = [math.sqrt(each.max(initial=0)) for each in all_variances if each is not None]
    return wishes._replace(width=max(widths, default=wishes.width))


def make_route(
    structures: Sequence[Arguments],
    settings: Settings,
    wishes: Wishes,
    dtype: np.dtype,
    knows_charges: bool,
) -> tuple[TiledRoute, Blueprint]:
    """Return the route that serves each of these structures."""
    check_memory(
        _BYTES_PER_SITE * settings.size, f"A plan for {settings.size} charges", "pass fewer"
    )
    wishes = _wishes_for(structures, wishes)
    planner = _Planner(structures, settings, wishes, dtype)
    tol = planner.tol
    knows_sources = knows_charges or structures[0].sources.dipoles is not None
    spread_out = np.linspace(0, len(structures) - 1, _MEASURED).astype(int).tolist()
    measured = [structures[index] for index in dict.fromkeys(planner.hardest + spread_out)][
        :_MEASURED
    ]
    if not knows_sources:
        measured = [_with_stand_in_charges(each) for each in measured[:1]]

    @cache
    def truths() -> list[Truth]:
        return [exact_at_sites(settings.kernel, each, tol) for each in measured]

    def measure(candidate: _Candidate) -> float:
        is_direct = candidate.route.long is None
        if not (planner.strains_float32() or (knows_sources and not is_direct)):
            return 0.0
        found = [totals_of(candidate.route, each, dtype) for each in measured]
        return float(
            np.max([truth.worst_error(each) for truth, each in zip(truths(), found, strict=True)])
        )

    key = (settings, wishes._replace(domain=None, width=0.0), dtype, planner.tuning, knows_charges)
    alike = [] if wishes.devices else list(like_sizes(key, planner.lengths))
    slack = _SLACK if alike else 1.0

    def build(working: float) -> _Candidate:
        surveys = [each._replace(polarity=wishes.polarity) for each in planner.surveys]
        allowed = working / _SAFETY
        if knows_sources:
            pairs = zip(measured, truths(), strict=True)
            known = [each for pair in pairs for each in _known_surveys(*pair, planner.spacing)]
            known = [each for each in known if any(each.scales)]
            if knows_charges and known:
                surveys = known
                allowed = working / _SAFETY_IF_MEASURED
            else:
                surveys += known
        sizes = planner.sizes(surveys, allowed, slack)
        return _Candidate(sizes, planner.route(sizes))

    def may_loosen(candidate: _Candidate) -> bool:
        return knows_charges and candidate.route.long is not None

    chosen = None
    for sizes in filter(planner.can_take, alike):
        candidate = _Candidate(sizes, planner.route(sizes))
        if (error := measure(candidate)) <= _WARNED * tol:
            chosen = candidate
            break
    if chosen is None and knows_sources:
        chosen, error, _ = refine(build, measure, tol, _ACCEPTED * tol, may_loosen)
    elif chosen is None:
        chosen = build(wishes.working_tol or tol)
        error = measure(chosen)
    if not error <= _WARNED * tol:
        warn_missed("plan", error, tol, dtype)
    remember(key, chosen.sizes)

    if knows_sources:
        polarity = _polarity(measured[0], planner.spacing)
        surveys = [each._replace(polarity=polarity) for each in planner.surveys]
        working = _SAFETY * chosen.sizes.design.modelled_error(surveys)
        wishes = wishes._replace(polarity=polarity, working_tol=min(working, 0.1) or None)
    return chosen.route, Blueprint(wishes, planner.extent, chosen.sizes.design)


def replanned(
    settings: Settings, wishes: Wishes, call: Call, keeps_domain: bool = False
) -> tuple[TiledRoute, Settings, Blueprint]:
    """Plan for new structures. A domain that does not hold them goes, unless it is to be kept."""
    structures = check_structures(call, settings.pbc, settings.kernel)
    if wishes.domain is not None and not keeps_domain:
        try:
            check_domain(structures, wishes.domain)
        except ValueError:
            wishes = wishes._replace(domain=None)
    settings = settings._replace(size=len(structures[0].positions))
    particle_tol(settings.tol, call.dtype)
    route, blueprint = make_route(structures, settings, wishes, call.dtype, knows_charges=False)
    return route, settings, blueprint
