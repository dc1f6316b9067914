"""Finite crystals: potential and energy with no list of the sites."""

import math

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike, magnitude, norm, to_device
from .._base.checks import Domain
from .._base.limits import check_memory
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from ..chebyshev.series import kept_length
from ..function.chebtuck import assemble
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..kernels.split import Split, merged, nodes_for, short_range, split_kernel
from ..particles import inputs
from ..particles.accuracy.probes import Probes, probe_points, refine_until
from ..particles.geometry.region import free_region
from ..particles.potential import Form, Potential
from ..tensor.fixed_rank import compose
from ..tensor.formats import Tucker, sum_terms
from ..tensor.subspace import leading_singular
from ..tensor.to_tolerance import round_core
from . import assembled
from .sites import LatticeSites
from .stencil import make_stencil, stencil_size


class Lattice(LatticeSites):
    """A finite orthogonal lattice with a basis and vacancies. Immutable; its methods are eager.

    Args:
        shape: The cells per axis.
        spacing: The side of a cell: one number, or one per axis.
        basis: ``(B, 3)`` fractional coordinates. Site ``(i, j, k, b)`` sits at
            ``((i, j, k) + basis[b]) * spacing``.
        charges: The ``(B,)`` charges of the basis.
        vacancies: The sites ``(i, j, k, b)`` that are empty.

    >>> import jaxchebtuck as ct
    >>> round(ct.Lattice((2, 1, 1), 2.0).energy(), 12)
    0.5
    """

    def __repr__(self) -> str:
        return (
            f"Lattice(shape={self.shape}, spacing={checks.format_point(self.spacing)}, "
            f"{len(self.basis)} sites per cell, {len(self.vacancies)} vacancies)"
        )

    def sites(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(N, 3)`` positions and ``(N,)`` charges, ordered by ``(i, j, k, b)``."""
        check_memory(120 * self.count, f"A list of {self.count} sites", "use potential or energy")
        occupied = np.ones((*self.shape, len(self.basis)), bool)
        occupied[tuple(self.vacancies.T)] = False
        index = np.argwhere(occupied)
        return self._place(index), self.charges[index[:, 3]]

    def energy(self, kernel: Kernel = Coulomb(), tol: float = 1e-6) -> float:
        """Return the sum over pairs i < j of q_i q_j kernel(r_ij), in float64.

        The sum is taken to rounding at any ``tol``, and warns if cancellation leaves more than it.
        """
        kernel = as_kernel(kernel)
        tol = inputs.particle_tol(tol, np.dtype(np.float64))
        rows = max(self.shape) * len(self.basis) ** 2
        check_memory(64 * rows, f"The energy of {self!r}", "pass a smaller shape or basis")
        if self.count < 2:
            return 0.0
        total, rounding = assembled.energy(self, kernel)
        if rounding > tol * abs(total):
            checks.warn(
                f"The energy {total:.6g} has a rounding error of about {rounding:.1e}, more than "
                f"tol={tol:g} of it, as its terms cancel; pass a larger tol.",
                checks.ConvergenceWarning,
            )
        return total

    def potential(
        self,
        kernel: Kernel = Coulomb(),
        domain: ArrayLike | None = None,
        tol: float | None = None,
        cutoff: float | None = None,
    ) -> Potential:
        """Return the ``Potential`` of the lattice, checked at sample points as in ``potential``.

        By default the box holds the lattice with a margin. Any other will do, such as a window
        around a defect in a large crystal.
        """
        checks.require_eager("Lattice.potential", "call it outside, and use the result inside")
        dtype = checks.float_dtype()
        kernel = as_kernel(kernel)
        tol = inputs.particle_tol(tol, dtype)
        cutoff = None if cutoff is None else checks.positive(cutoff, "cutoff")
        around = inputs.box_around(self._corners(), 0.15, 3 * self._nearest())
        box = around if domain is None else checks.as_domain(domain, 3)
        check_memory(2e4 * max(self.shape), f"The potential of {self!r}", "pass a smaller shape")
        points = probe_points(_sites_in(self, box), box)[:, :64]
        truth = assembled.jets(self, kernel, points.reshape(-1, 3)).reshape(2, -1, 4)
        probes = Probes(points, truth, least_field=0.1)
        scales = probes.scales(trim=True)[:, 0]
        scale = float(min(scales[scales > 0], default=1.0))

        def build(tol: float) -> Potential:
            split = _choose_split(self, kernel, box, tol * scale, cutoff)
            smooth = assemble(
                box, to_device(_long_range(self, split, box, 0.005 * tol * scale), dtype)
            )
            short = to_device(short_range(split), dtype)
            stencil = make_stencil(self, split.cutoff, dtype)
            return Potential(smooth, short, stencil, None, Form(free_region(box), None, False))

        return refine_until(build, probes, tol, dtype)


def _sites_in(sites: LatticeSites, box: Domain) -> np.ndarray:
    """Return the positions of a seeded sample of the sites in a box."""
    rng = np.random.default_rng(0)
    low, high = np.array(box).T / sites.spacing
    last = np.array(sites.shape) - 1
    first = np.floor(low).clip(0, last).astype(int)
    stop = np.ceil(high).clip(0, last).astype(int) + 1
    sample = sites._place(rng.integers([*first, 0], [*stop, len(sites.basis)], (1024, 4)))
    return np.delete(sample, inputs.outside(sample, box), 0)


def _choose_split(
    sites: LatticeSites, kernel: Kernel, box: Domain, error: float, cutoff: float | None
) -> Split:
    """Return the split whose look-ups are modelled as the cheapest, in nanoseconds."""
    lengths = inputs.side_lengths(box)
    nearest = sites._nearest()
    diameter = 1.001 * float(
        np.linalg.norm(np.ptp(np.vstack([np.array(box).T, sites._corners()]), axis=0))
    )
    holes = len(sites.vacancies)
    tried = []
    for radius in [cutoff] if cutoff else 1.5 * nearest * 1.25 ** np.arange(60):
        visits = stencil_size(sites, radius)
        # On a lattice the errors of pairs are not noise: they can all have one sign.
        pair_error = error / (float(magnitude(sites.charges)) * (30 + 0.3 * visits))
        split = split_kernel(kernel, float(radius), diameter, max(pair_error, 1e-80))
        if split.error < (floor := 1e-16 * split.wide.weights.sum()):
            split = split_kernel(kernel, float(radius), diameter, floor)
        nodes = [nodes_for(split, length) for length in lengths]
        ranks = [min(0.6 * count, 20 + 4 * holes) for count in nodes]
        cost = (4 if holes else 2) * visits + sum(nodes) * (3 + 0.04 * max(ranks))
        cost += math.prod(ranks) * (0.04 + 1e-5 * holes)
        tried.append((cost, split))
        best = min(tried, key=lambda pair: pair[0])
        if cost > 1.5 * best[0] or radius > diameter:
            break
    return merged(best[1], diameter)


def _long_range(sites: LatticeSites, split: Split, box: Domain, error: float) -> Tucker:
    """Return the wide Gaussians of all sites, less those of the vacancies, to an absolute error."""
    weights, rates = split.wide
    holes = sites._place(sites.vacancies)
    missing = -sites.charges[sites.vacancies[:, 3]]
    rows = []
    singles = []
    backs = []
    for axis, span in enumerate(box):
        count = nodes_for(split, span[1] - span[0])
        distinct, back = np.unique_inverse(holes[:, axis])
        needed = 64 * count * len(rates) * (len(distinct) + len(sites.basis))
        check_memory(needed, f"A long range with {count} nodes", "pass a larger cutoff or tol")
        nodes = chebyshev_nodes(count, span)
        sums = assembled.along_axis(sites, axis, nodes, rates)
        rows.append(
            to_coefficients((sums[:, 0] + sums[:, 1]).transpose(1, 0, 2)).reshape(count, -1)
        )
        singles.append(
            to_coefficients(np.exp(-(((nodes[:, None] - distinct)[..., None] * rates) ** 2)))
        )
        backs.append(back)
    strengths = np.outer(sites.charges, weights).ravel()
    bases = []
    sizes = np.abs(strengths) * math.prod(norm(row, 0) for row in rows)
    for row, single, back in zip(rows, singles, backs, strict=True):
        shares = np.outer(np.bincount(back, np.abs(missing), single.shape[1]), weights)
        columns = [
            row * sizes / np.maximum(norm(row, 0), 1e-300),
            (single * shares).reshape(len(row), -1),
        ]
        vectors, values = leading_singular(np.hstack(columns))
        bases.append(vectors[:, : kept_length(values, max(error / 6, 2e-16 * values[0]))])
    ranks = tuple(basis.shape[1] for basis in bases)
    check_memory(48 * math.prod(ranks), f"A core of ranks {ranks}", "pass a larger cutoff or tol")
    core = sum_terms(strengths, [basis.T @ row for basis, row in zip(bases, rows, strict=True)])
    for term, weight in enumerate(weights if len(holes) else ()):
        sides = [
            (b.T @ s[..., term])[:, back] for b, s, back in zip(bases, singles, backs, strict=True)
        ]
        core += sum_terms(weight * missing, sides)
    return compose(bases, round_core(core, error / 2).tucker)
