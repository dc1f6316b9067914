"""The few structures of a stack on which a plan is measured."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._base.arrays import norm
from ...kernels.sources import Sources
from ..inputs import Arguments
from ..routes.tiled import TiledRoute
from ..sizing.planner import Planner
from ..sizing.survey import Polarity, Sample, Scales, Survey, survey
from .order import may_be_crystal
from .sites import Truth, exact_at_sites, site_strengths, totals_of

_MOST_EXAMPLES = 3
#: The virial is not measured. It errs up to a hundred times as much as the potentials in a crystal,
#: where a strain moves a whole shell of neighbours at once, and wherever its terms cancel. In such
#: a cell, a plan aims at this share of ``tol``.
_SHARE_FOR_VIRIAL = 0.25
#: Terms cancel if their sum is less than this share of the sum of their sizes.
_CANCELLING = 0.3


def _polarity(structure: Arguments, spacing: float) -> Polarity:
    """Return how the strength of a structure's sites divides into charges and dipoles."""
    total = float(norm(site_strengths(structure, spacing)))
    if structure.sources.dipoles is None or not total:
        return Polarity()
    charges_only = structure._replace(sources=Sources(structure.sources.charges))
    share = (float(norm(site_strengths(charges_only, spacing))) / total) ** 2
    return Polarity(share, (1 - share) * spacing**2 / 3)


def _known_surveys(
    structure: Arguments, truth: Truth, spacing: float, share: float
) -> list[Survey]:
    """Return the surveys of known sources: one for their potentials, and one for their forces."""
    sample = Sample.of(structure)
    strengths = site_strengths(structure, spacing)
    strengths = strengths if structure.mask is None else strengths[np.asarray(structure.mask)]
    largest = strengths.max(initial=0)
    if not largest:
        return []
    potential, field = (share * scale for scale in truth.scales(strengths))
    relative = strengths / largest
    found = survey(sample, sample.probes(64), relative, Scales(potential / largest, 0), True)
    found = found._replace(polarity=_polarity(structure, spacing))
    # A force weighs each site's error by its charge.
    own = float(np.sum(relative**4) / np.sum(relative**2))
    for_forces = found._replace(scales=Scales(0, field / largest), own=own)
    return [found.to_be_measured(), for_forces.to_be_measured()]


def _virial_needs_margin(structure: Arguments, truth: Truth) -> bool:
    if structure.cell is None:
        return False
    terms = truth.weights * truth.energies
    cancels = abs(terms.sum()) <= _CANCELLING * np.abs(terms).sum()
    return bool(cancels) or may_be_crystal(Sample.of(structure))


def _with_stand_in_charges(structure: Arguments) -> Arguments:
    charges = np.random.default_rng(0).normal(size=(len(structure.positions), 1))
    return structure._replace(sources=Sources(charges, None, structure.sources.variances))


class Examples:
    """The hardest structures, and some others. With no sources, random ones stand in."""

    def __init__(
        self, structures: Sequence[Arguments], planner: Planner, has_sources: bool
    ) -> None:
        self._planner = planner
        spread_out = np.linspace(0, len(structures) - 1, _MOST_EXAMPLES).astype(int).tolist()
        chosen = list(dict.fromkeys(planner.hardest + spread_out))[:_MOST_EXAMPLES]
        self._structures = [structures[index] for index in chosen]
        if not has_sources:
            self._structures = [_with_stand_in_charges(self._structures[0])]

    @cached_property
    def _truths(self) -> list[Truth]:
        kernel = self._planner.settings.kernel
        return [exact_at_sites(kernel, each, self._planner.tol) for each in self._structures]

    @cached_property
    def virial_needs_margin(self) -> bool:
        """Whether one of them is periodic, and may be a crystal or has an energy that cancels."""
        pairs = zip(self._structures, self._truths, strict=True)
        return any(_virial_needs_margin(*pair) for pair in pairs)

    @cached_property
    def surveys(self) -> list[Survey]:
        """The surveys of their sources, with the true sizes of their potentials and forces."""
        share = _SHARE_FOR_VIRIAL if self.virial_needs_margin else 1.0
        found = []
        for structure, truth in zip(self._structures, self._truths, strict=True):
            found += _known_surveys(structure, truth, self._planner.spacing, share)
        return [each for each in found if any(each.scales)]

    @property
    def polarity(self) -> Polarity:
        """That of the first."""
        return _polarity(self._structures[0], self._planner.spacing)

    def error(self, route: TiledRoute) -> float:
        """Return the worst error of a route, to set beside ``tol``."""
        errors = []
        for structure, truth in zip(self._structures, self._truths, strict=True):
            errors.append(truth.worst_error(totals_of(route, structure, self._planner.dtype)))
        return float(np.max(errors))
