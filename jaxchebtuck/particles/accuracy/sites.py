"""The error of a plan, measured at sample sites."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import norm, to_host
from ...kernels.radial import Kernel
from ...space.vectors import length
from .. import pipeline
from ..inputs import Arguments
from ..routes.tiled import TiledRoute
from ..sizing.survey import Sample, Scales, typical
from .reference import at_sites

#: Up to this many sites, all are measured. Otherwise the sample has this size, and holds for
#: certain the outliers of each kind, which can carry the whole error.
_ALL_SITES = 384
_SAMPLE = 256
_OUTLIERS = 16
#: The reference is this much more accurate than the tolerance, which leaves room for cancellation.
_REFERENCE_SHARE = 1e-4
#: Results below this share of their natural size vanish by symmetry, as in a perfect crystal. They
#: are then held to the other share of it.
_VANISHING = 1e-3
_NATURAL = 0.3
#: An energy that cancels by chance is held to this share of the norm of its terms.
_LEAST_ENERGY = 0.1
#: Below this much work, XLA's optimisations take longer than they save in one call.
_SMALL_WORK = 6e7


class Errors(NamedTuple):
    """Relative L2 errors. A plan aims at ``tol`` for the first, and ten times it for the other."""

    potentials: float
    forces: float


class Truth(NamedTuple):
    """Exact results at sample sites.

    Attributes:
        sites: Their indices.
        weights: How many sites each stands for.
        potentials: Shape ``(S, C)``.
        forces: Shape ``(S, 3)``.
        energies: Each one's share of the energy.
        floors: Per field of ``Errors``, the norm to use for results that vanish; otherwise zero.
    """

    sites: np.ndarray
    weights: np.ndarray
    potentials: np.ndarray
    forces: np.ndarray
    energies: np.ndarray
    floors: Errors

    def norm(self, values: np.ndarray) -> float:
        """Estimate the norm over all sites of values at the sample."""
        return float(norm(np.sqrt(self.weights)[:, None] * values))

    def scales(self, strengths: np.ndarray) -> Scales:
        """Return the size of a potential, and that of a force over the size of these strengths."""
        potential = max(self.norm(self.potentials), self.floors.potentials)
        force = max(self.norm(self.forces), self.floors.forces)
        return Scales(potential / math.sqrt(self.weights.sum()), force / float(norm(strengths)))

    def errors(self, totals: pipeline.Totals) -> Errors:
        """Return the errors of a plan's results for all sites."""
        errors = []
        pairs = ((totals.potentials, self.potentials), (totals.forces, self.forces))
        for (found, exact), floor in zip(pairs, self.floors, strict=True):
            everywhere = np.array(found, float)
            error = self.norm(everywhere[self.sites] - exact)
            everywhere[self.sites] = exact
            size = floor or float(norm(everywhere))
            errors.append(error / size if size else 0.0)
        return Errors(*errors)

    def worst_error(self, totals: pipeline.Totals) -> float:
        """Return the error to set beside ``tol``. That of the energy counts where it is known."""
        potentials, forces = self.errors(totals)
        errors = [potentials, forces / 10]
        if (self.weights == 1).all() and self.energies.any():
            size = max(abs(self.energies.sum()), _LEAST_ENERGY * float(norm(self.energies)))
            errors.append(abs(float(totals.energy) - self.energies.sum()) / size)
        return float(np.max(errors))


def site_strengths(arguments: Arguments, spacing: float) -> np.ndarray:
    """Return each site's size as a charge. A dipole counts as the charges at its neighbours."""
    charges, dipoles, _ = to_host(arguments.sources)
    if dipoles is not None:
        charges = np.hstack([charges, dipoles.reshape(len(dipoles), -1) / spacing])
    mask = True if arguments.mask is None else np.asarray(arguments.mask)[:, None]
    return norm(np.where(mask, charges, 0), 1)


def _sample(present: np.ndarray, sizes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return seeded sample sites, and how many sites each stands for."""
    if len(present) <= _ALL_SITES:
        return present, np.ones(len(present))
    largest = [present[np.argsort(size[present])[-_OUTLIERS:]] for size in sizes]
    certain = np.unique(largest)
    others = np.setdiff1d(present, certain)
    drawn = np.random.default_rng(3).choice(others, _SAMPLE - len(certain), replace=False)
    weights = np.repeat([1, len(others) / len(drawn)], [len(certain), len(drawn)])
    return np.concatenate([certain, drawn]), weights


def exact_at_sites(
    kernel: Kernel, arguments: Arguments, tol: float, found: pipeline.Totals | None = None
) -> Truth:
    """Take the reference sum at sample sites. Results that were ``found`` show the outliers."""
    count = len(arguments.positions)
    present = np.flatnonzero(np.ones(count) if arguments.mask is None else arguments.mask)
    sample = Sample.of(arguments)
    spacing = typical(sample.nearest(sample.probes(32))[:, 0])
    strengths = site_strengths(arguments, spacing)
    sizes = [strengths]
    if found is not None:
        sizes += [norm(np.asarray(each, float), 1) for each in (found.forces, found.potentials)]
    sites, weights = _sample(present, sizes)

    gradients, (potentials, by_dipoles, _) = at_sites(
        kernel, arguments, sites, _REFERENCE_SHARE * tol
    )
    charges, dipoles, _ = to_host(arguments.sources)
    energies = np.sum(charges[sites] * potentials, 1) / 2
    truth = Truth(
        sites, weights, np.asarray(potentials), -np.asarray(gradients), energies, Errors(0.0, 0.0)
    )
    if not len(sites):
        return truth
    potential = natural = truth.norm(truth.potentials)
    if by_dipoles is not None:
        energies = energies + np.sum(dipoles[sites] * by_dipoles, (1, 2)) / 2
        natural = max(potential, spacing * truth.norm(np.reshape(by_dipoles, (len(sites), -1))))

    periods = np.where(sample.periodic, length(sample.edges), 0)
    diameter = max(
        float(norm(np.ptp(sample.wrapped(sample.positions), axis=0))), periods.max(), spacing
    )
    force = natural * float(norm(strengths)) / math.sqrt(len(present))
    floors = Errors(
        _NATURAL * natural * (potential < _VANISHING**2 * natural),
        _NATURAL * force / spacing * (truth.norm(truth.forces) < _VANISHING * force / diameter),
    )
    return truth._replace(energies=energies, floors=floors)


def totals_of(route: TiledRoute, arguments: Arguments, dtype: np.dtype) -> pipeline.Totals:
    """Return a route's results, as a call in this dtype would get them."""
    system = route.system(arguments, dtype)
    count = len(arguments.positions)
    components = sum(each.size for each in jax.tree.leaves(system.sources)) / max(count, 1)
    is_small = route.work(count) * components < _SMALL_WORK
    site_totals = pipeline.site_totals.once if is_small else pipeline.site_totals
    return to_host(site_totals(route, system))
