"""From typical structures to the route of a plan. Host code.

1. A ``Planner`` finds the box, and what the charges see around them.
2. It takes the sizes of a like plan, or else the cheapest that the error model allows.
3. If the sources are known, ``refine`` measures the error on ``Examples``, and chooses again.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.limits import check_memory, memory_limit
from .accuracy.examples import Examples
from .accuracy.refinement import refine, warn_missed
from .calls import Call, check_structures
from .geometry.extent import check_domain
from .inputs import Arguments, particle_tol
from .routes.tiled import TiledRoute
from .sizing.planner import Planner
from .sizing.reuse import Sizes, like_sizes, remember
from .sizing.wishes import Blueprint, PlanSettings, Wishes

#: The modelled error stays this far below the tolerance: if the charges are unknown, and if known.
_SAFETY = 2.0
_SAFETY_IF_MEASURED = 1.4
#: A new plan is accepted up to this share of the tolerance. A like plan's sizes are taken from the
#: second share up to the tolerance itself.
_ACCEPTED = 0.7
_LEAST_IF_REUSED = 0.05
#: Once a box has proved too tight for a like structure, the next gets this much more.
_SLACK = 1.08
#: A plan passes on no looser tolerance than this.
_LOOSEST = 0.1
_BYTES_PER_SITE = 1000


class _Candidate(NamedTuple):
    sizes: Sizes
    route: TiledRoute


class _Search:
    """Finds the route for some structures."""

    def __init__(
        self, structures: Sequence[Arguments], planner: Planner, knows_charges: bool
    ) -> None:
        self.planner = planner
        self.knows_charges = knows_charges
        self.knows_sources = knows_charges or structures[0].sources.dipoles is not None
        self.examples = Examples(structures, planner, self.knows_sources)
        # The box and the widths are compared by ``can_take``. Several hosts must agree on a mesh.
        wishes = planner.wishes._replace(domain=None, width=0.0)
        limits = (planner.dtype, planner.tuning, memory_limit())
        self.key = (planner.settings, wishes, limits, knows_charges)
        self.alike = [] if wishes.devices else list(like_sizes(self.key, planner.lengths))

    def build(self, working: float) -> _Candidate:
        """Return the route that the error model gives for this tolerance."""
        planner = self.planner
        surveys = [each._replace(polarity=planner.wishes.polarity) for each in planner.surveys]
        safety = _SAFETY
        if self.knows_charges and self.examples.surveys:
            surveys = self.examples.surveys
            safety = _SAFETY_IF_MEASURED
        elif self.knows_sources:
            surveys += self.examples.surveys
        sizes = planner.sizes(surveys, working / safety, _SLACK if self.alike else 1.0)
        return _Candidate(sizes, planner.route(sizes))

    def measure(self, candidate: _Candidate) -> float:
        """Return the measured error; or zero, where there is nothing to measure or to fear."""
        has_mesh = candidate.route.long is not None
        if (self.knows_sources and has_mesh) or self.planner.strains_float32():
            return self.examples.error(candidate.route)
        return 0.0

    def may_loosen(self, candidate: _Candidate) -> bool:
        """Tell whether a smaller error than was asked for is a waste.

        In a crystal it is not. The errors of its shells can cancel at the sites by chance, and
        they then come back in the virial, or at the next strain.
        """
        has_mesh = candidate.route.long is not None
        return self.knows_charges and has_mesh and not self.examples.virial_needs_margin

    def best(self) -> tuple[_Candidate, float]:
        """Return the route, and its measured error."""
        planner = self.planner
        tol = planner.tol
        for sizes in filter(planner.can_take, self.alike):
            candidate = _Candidate(sizes, planner.route(sizes))
            error = self.measure(candidate)
            is_wasteful = self.may_loosen(candidate) and error < _LEAST_IF_REUSED * tol
            if error <= tol and not is_wasteful:
                return candidate, error
        if self.knows_sources:
            return refine(self.build, self.measure, tol, _ACCEPTED * tol, self.may_loosen)[:2]
        candidate = self.build(planner.wishes.working_tol or tol)
        return candidate, self.measure(candidate)


def _wishes_for(structures: Sequence[Arguments], wishes: Wishes) -> Wishes:
    """Return the wishes, with the greatest width that the structures have."""
    all_variances = [each.sources.variances for each in structures]
    widths = [math.sqrt(each.max(initial=0)) for each in all_variances if each is not None]
    return wishes._replace(width=max(widths, default=wishes.width))


def make_route(
    structures: Sequence[Arguments],
    settings: PlanSettings,
    wishes: Wishes,
    dtype: np.dtype,
    knows_charges: bool,
) -> tuple[TiledRoute, Blueprint]:
    """Return the route that serves each of these structures."""
    size = settings.size
    check_memory(_BYTES_PER_SITE * size, f"A plan for {size} charges", "pass fewer")
    wishes = _wishes_for(structures, wishes)
    planner = Planner(structures, settings, wishes, dtype)
    search = _Search(structures, planner, knows_charges)
    (sizes, route), error = search.best()
    if not error <= planner.tol:
        warn_missed("plan", error, planner.tol, dtype)
    remember(search.key, sizes)

    if search.knows_sources:
        # What the model must be asked for, without the sources, to give as fine a mesh again.
        polarity = search.examples.polarity
        surveys = [each._replace(polarity=polarity) for each in planner.surveys]
        working = min(_SAFETY * sizes.design.modelled_error(surveys), _LOOSEST)
        wishes = wishes._replace(polarity=polarity, working_tol=working or None)
    return route, Blueprint(wishes, planner.extent, sizes.design)


def replanned(
    settings: PlanSettings, wishes: Wishes, call: Call, keeps_domain: bool = False
) -> tuple[TiledRoute, PlanSettings, Blueprint]:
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
