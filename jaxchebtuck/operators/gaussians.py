"""A kernel as a short sum of Gaussians that holds under an integral. Host code, in float64.

Unlike a sum over charges, a convolution reaches down to r = 0. There exp(-t^2 r^2) counts by its
integral over all space, (sqrt(pi) / t)^3, which is called its mass here. The kernel can be
integrated if and only if the masses have a finite sum.
"""

import math
from functools import lru_cache

import numpy as np

from ..kernels import mixture
from ..kernels.mixture import Mixture
from ..kernels.radial import Kernel

#: Relative to the farthest distance, the least that differs from zero.
TOUCHING = 1e-12

# exp(-x^2) is nothing beyond this x, even beside the weights of a high power of 1 / r.
_EXTINCT = 12.0
# At this x, far beyond the kernel's own scales, its density is taken to be a power of t.
_POWER_LAW = 1e5
_DISTANCES = 160
_NARROW_TERMS = 10


def _masses(terms: Mixture) -> np.ndarray:
    return terms.weights * (math.sqrt(math.pi) / terms.rates) ** 3


def _with_tail(kernel: Kernel, terms: Mixture) -> Mixture:
    """Add to the last term the mass of all narrower ones, which is a geometric series."""
    before, last = _masses(terms)[-2:]
    if last == 0:
        return terms
    # Densities are clipped near the end of float64, and the masses would seem to fall from there.
    if last >= (1 - 1e-9) * before or terms.weights.max() > 1e200:
        raise ValueError(
            f"The integral of kernel {kernel!r} diverges, since it grows like 1 / r^3 or faster "
            "near r = 0; use a kernel that grows more slowly, or a domain apart from the "
            "density's box."
        )
    weights = terms.weights.copy()
    weights[-1] /= 1 - last / before
    return Mixture(weights, terms.rates)


@lru_cache(maxsize=64)
def _whole(kernel: Kernel, nearest: float, farthest: float, precision: float) -> Mixture:
    """Return the trapezoidal rule in log t, with its widest terms merged."""
    least = max(nearest, TOUCHING * farthest)
    top = (_EXTINCT if nearest else _POWER_LAW) / least
    if not nearest:
        _with_tail(kernel, mixture.terms_at(kernel, top * np.array([0.5, 1.0]), 1.0))
    mixture.check_density(kernel, max(nearest, 1e-4 * farthest), farthest)
    distances = np.geomspace(least, farthest, _DISTANCES)
    values = mixture.exact(kernel, distances)
    # Where a kernel has decayed, an error need only be small beside the mass that lies nearer.
    volumes = (distances / farthest) ** 3
    if not nearest and not values[0] * volumes[0] < values[1] * volumes[1]:
        raise ValueError(
            f"kernel {kernel!r} has died away at r = {least:.1g}, which is rounding beside the "
            "size of the box; give the kernel and the box in one unit of length."
        )
    allowed = precision * np.maximum(
        values, 0.01 * np.maximum.accumulate(values * volumes) / volumes
    )
    step = mixture.longest_step(kernel, distances, allowed)
    terms = mixture.trapezoid(kernel, step, top, farthest)
    if nearest:
        felt = terms.weights * np.exp(-((terms.rates * nearest) ** 2))
        needed = np.cumsum(felt[::-1])[::-1] >= 0.01 * allowed[0]
        terms = terms.select(needed)
    else:
        terms = _with_tail(kernel, terms)
    return mixture.merge_wide(terms, distances, 0.1 * allowed)


def gaussians(
    kernel: Kernel, nearest: float, farthest: float, sharpest: float, precision: float
) -> Mixture:
    """Return Gaussians whose convolution with a density has this relative ``precision``.

    ``nearest``, which may be zero, and ``farthest`` bound the distances that occur. Gaussians of
    rates above ``sharpest`` hardly blur the density. Their effect is a short power series in
    their width 1 / t, so a Gauss rule for their masses in that variable takes their place.
    """
    terms = _whole(kernel, nearest, farthest, precision)
    narrow = terms.rates > sharpest
    if narrow.sum() <= _NARROW_TERMS:
        return terms
    tail = terms.select(narrow)
    # That rule works in the squares of what it is given.
    roots = Mixture(_masses(tail)[::-1], tail.rates[::-1] ** -0.5)
    masses, nodes = mixture.gauss_rule(roots, _NARROW_TERMS)
    rates = nodes[::-1] ** -2
    merged = Mixture(masses[::-1] * (rates / math.sqrt(math.pi)) ** 3, rates)
    return terms.select(~narrow).join(merged)
