"""What charges see around them, from a seeded sample. Host code, in float64."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...kernels import mixture
from ...kernels.radial import Kernel
from ...kernels.sharp import MeshErrors
from ...space.vectors import Flags, inverse, length
from ..geometry.cell import FREE, own_axes, own_edges, reduced
from ..inputs import Arguments

#: Distances are counted in this many bins, which are evenly spaced in their logarithm.
_BINS = 512
_PER_E_FOLD = 32
#: A survey looks at this many of the charges.
_SURVEYED = 2048
#: A charge's error at its own position is typically this share of the bound that the model has.
_TYPICAL_OWN = 0.03
#: Nearer neighbours may be bonded, and so excluded. Farther ones cancel in neutral matter.
_COUNTED = slice(8, 14)


class Sample(NamedTuple):
    """Positions, and the edges of their box if it has periodic ones."""

    positions: np.ndarray
    edges: np.ndarray = np.eye(3)
    periodic: Flags = FREE

    @classmethod
    def of(cls, structure: Arguments) -> "Sample":
        """Return the sites that are present in a concrete structure."""
        positions = structure.present_positions()
        if structure.cell is None:
            return cls(positions)
        edges = own_edges(reduced(np.asarray(structure.cell)), sum(structure.flags))
        return cls(positions, np.asarray(edges), own_axes(structure.flags))

    @property
    def widths(self) -> np.ndarray:
        """The distances between opposite faces; infinite along open edges."""
        return np.where(self.periodic, 1 / length(inverse(self.edges).T), np.inf)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Return the images of points in the cell around the origin."""
        return points - (np.round(points @ inverse(self.edges)) * self.periodic) @ self.edges

    def probes(self, count: int) -> np.ndarray:
        """Return the positions of some of the charges."""
        return self.positions[np.random.default_rng(1).permutation(len(self.positions))[:count]]

    def nearest(self, probes: np.ndarray) -> np.ndarray:
        """Return ``(P, 14)`` ascending distances to charges that are not on top, or infinity."""
        count = _COUNTED.stop
        reach = self.widths.min()
        if not len(self.positions):
            return np.full((len(probes), count), np.inf)
        distinct = self.positions[
            np.unique(self.positions @ [1, math.pi, math.e], return_index=True)[1]
        ]
        tree = cKDTree(self.wrapped(distinct), balanced_tree=False, compact_nodes=False)
        while True:
            steps = np.ceil(reach / self.widths).astype(int) if any(self.periodic) else (0, 0, 0)
            shifts = np.array([*itertools.product(*(range(-n, n + 1) for n in steps))]) @ self.edges
            places = self.wrapped(probes)[:, None] + shifts
            found = tree.query(places, count + 1, distance_upper_bound=reach)[0]
            found = np.sort(np.where(found > 0, found, np.inf).reshape(len(probes), -1))[:, :count]
            if not any(self.periodic) or np.isfinite(found[:, -1]).mean() > 0.6:
                return found
            reach *= 1.5


def typical(distances: np.ndarray) -> float:
    """Return the median of the finite distances; 1 if there are none."""
    finite = distances[np.isfinite(distances)]
    return float(np.median(finite)) if len(finite) else 1.0


class Scales(NamedTuple):
    """The size of the potentials and of the fields that ``tol`` refers to."""

    potential: float
    field: float


def neighbour_scales(kernel: Kernel, nearest: np.ndarray) -> Scales:
    """Return what a site feels from unit charges at six neighbours, for charges not yet known."""
    known = int(np.median(np.isfinite(nearest).sum(1))) if len(nearest) else 0
    counted = nearest[:, max(min(known, _COUNTED.stop) - 6, 0) : known]
    real = np.isfinite(counted)
    if not real.any():
        return Scales(0.0, 0.0)
    values = mixture.exact(kernel, np.outer([1, 1.001], counted[real]))
    sizes = np.zeros((2, *counted.shape))
    sizes[:, real] = values[0], (values[0] - values[1]) / (0.001 * counted[real])
    return Scales(*np.maximum(np.median(np.linalg.norm(sizes, axis=2), 1), 1e-60).tolist())


class Polarity(NamedTuple):
    """The mean squares of the charges, and of a component of the dipoles, per strength."""

    charges: float = 1.0
    dipoles: float = 0.0

    def gain(self, spacing: float) -> float:
        """Return how much larger a mesh's errors are than for charges of the same strength.

        A dipole differentiates them, and their waves are about two cells long.
        """
        return math.sqrt(self.charges + self.dipoles * (math.pi / spacing) ** 2)


class Weights(NamedTuple):
    """The roots of the density of squared charge and of a probe's own, and what it feels."""

    others: float
    own: float
    scales: Scales
    polarity: Polarity

    def relative_error(self, errors: MeshErrors, spacing: float) -> float:
        """Return that of the potentials, or a tenth of that of the fields. Pairs add like noise."""
        gain = self.polarity.gain(spacing)
        potential = math.hypot(self.others * errors.potential, self.own * errors.own_potential)
        field = math.hypot(self.others * errors.field, self.own * errors.own_field)
        noises = (gain * potential, gain**2 * field / 10)
        pairs = zip(noises, self.scales, strict=True)
        return max((noise / scale for noise, scale in pairs if scale > 0), default=0.0)


class Survey(NamedTuple):
    """What a class of probes sees on average.

    Attributes:
        radii: Ascending distances.
        counts: How many charges lie within each.
        squares: The sum of their squares.
        periods: The lengths of the periodic edges. Beyond the last radius, each adds a power.
        own: The square of the charge at a probe.
        scales: What it feels.
        polarity: How much of each charge stands for a dipole.
    """

    radii: np.ndarray
    counts: np.ndarray
    squares: np.ndarray
    periods: tuple[float, ...]
    own: float
    scales: Scales
    polarity: Polarity = Polarity()

    def _up_to(self, radius: float, totals: np.ndarray) -> float:
        beyond = max(radius / self.radii[-1], 1) ** len(self.periods)
        return float(np.interp(radius, self.radii, totals) * beyond)

    def within(self, radius: float) -> float:
        """Return the mean number of charges within this radius."""
        return self._up_to(radius, self.counts)

    def radius_of(self, count: float) -> float:
        """Return the radius that holds this many charges, or else all of them."""
        return float(self.radii[np.searchsorted(self.counts, min(count, self.counts[-1]))])

    def weights(self, cutoff: float) -> Weights:
        """Return how errors add up. Most of them come from within a few cutoffs.

        Across a slab or a wire, the images of one charge within the cutoff all err alike.
        """
        is_crystal = len(self.periods) == 3
        alike = 1.0 if is_crystal else math.prod(max(2 * cutoff / each, 1) for each in self.periods)
        radii = cutoff * np.array([1.0, 2.0, 4.0])
        density = max(self._up_to(r, self.squares) / (4 / 3 * np.pi * r**3) for r in radii)
        return Weights(
            math.sqrt(density * alike), math.sqrt(self.own) * alike, self.scales, self.polarity
        )

    def to_be_measured(self) -> "Survey":
        """Return the survey for a build that will be checked, and needs no bound."""
        return self._replace(own=self.own * _TYPICAL_OWN**2)

    def is_lost_in(self, rounding: float, tol: float) -> bool:
        """Tell whether this error per unit charge would show in the potentials."""
        return 0 < tol * self.scales.potential < rounding


def survey(
    sample: Sample, probes: np.ndarray, charges: np.ndarray, scales: Scales, on_charges: bool
) -> Survey:
    """Bin some of the charges, and of their images, by their distance from the probes."""
    rng = np.random.default_rng(0)
    count = len(charges)
    chosen = np.resize(rng.permutation(count)[:_SURVEYED], _SURVEYED if count else 0)
    gaps = sample.positions[chosen] - probes[:, None]
    copies = np.ones(3, int)
    top = math.inf
    if any(sample.periodic) and count:
        # Each pair takes a random image in a supercell that holds a large ball.
        reach = 8 * typical(sample.nearest(sample.probes(16))[:, -1])
        copies = np.maximum(np.ceil(2 * reach / sample.widths), 1).astype(int)
        supercell = sample._replace(edges=sample.edges * copies[:, None])
        gaps = supercell.wrapped(gaps + rng.integers(copies, size=gaps.shape) @ sample.edges)
        top = supercell.widths.min() / 2
    distances = length(gaps).ravel()
    top = top if math.isfinite(top) else distances.max(initial=0) or 1.0
    depths = -_PER_E_FOLD * np.log(np.maximum(distances / top, 1e-9))
    seen = depths >= 0
    bins = _BINS - 1 - np.minimum(depths[seen], _BINS - 1).astype(int)
    share = count * copies.prod() / max(distances.size, 1)
    squares = np.tile(charges[chosen] ** 2, len(probes))[seen]
    return Survey(
        top * np.exp(np.arange(1 - _BINS, 1) / _PER_E_FOLD),
        share * np.cumsum(np.bincount(bins, minlength=_BINS)),
        share * np.cumsum(np.bincount(bins, squares, _BINS)),
        tuple(length(sample.edges)[list(sample.periodic)].tolist()),
        float(np.mean(charges**2)) if on_charges and count else 0.0,
        scales,
    )
