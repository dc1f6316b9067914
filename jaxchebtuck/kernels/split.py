"""The range split that separates along the axes: a few wide Gaussians, and a remainder."""

import math
from typing import NamedTuple

import numpy as np

from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from . import mixture
from .mixture import Mixture
from .radial import Kernel
from .short_range import ShortRange, short_range_from

#: Beyond the cutoff, the mixture may err by this share of the pair error, falling off as 1 / r.
FAR_SHARE = 0.1


class Split(NamedTuple):
    """``wide`` is the kernel to within ``error`` at the cutoff, and better beyond it."""

    kernel: Kernel
    wide: Mixture
    cutoff: float
    error: float


def split_kernel(kernel: Kernel, cutoff: float, diameter: float, error: float) -> Split:
    """Keep the fewest and widest Gaussians that give the kernel from ``cutoff`` to ``diameter``."""
    if cutoff > diameter:
        return Split(kernel, mixture.nothing(diameter), cutoff, error)
    distances = np.geomspace(cutoff, diameter, 24)
    allowed = FAR_SHARE * error * cutoff / distances
    step = mixture.longest_step(kernel, distances, allowed)
    # For each trial of the top rate, sum what the Gaussians above it add at the cutoff.
    tops = np.geomspace(0.3, 27, 300) / cutoff
    dropped = tops[:, None] * np.exp(step * np.arange(1, math.ceil(4.6 / step)))
    weights, rates = mixture.terms_at(kernel, dropped, step)
    too_much = np.sum(weights * np.exp(-((rates * cutoff) ** 2)), 1) > error
    top = tops[min(np.flatnonzero(too_much).max(initial=-1) + 1, len(tops) - 1)]
    wide = mixture.trapezoid(kernel, step, top, distances[-1])
    return Split(kernel, wide, cutoff, error)


def merged(split: Split, diameter: float) -> Split:
    """Return the split with its widest Gaussians merged into a few."""
    distances = np.concatenate([[0], np.geomspace(diameter / 100, diameter, 64)])
    allowed = 0.2 * FAR_SHARE * split.error * split.cutoff / np.maximum(distances, split.cutoff)
    return split._replace(wide=mixture.merge_wide(split.wide, distances, allowed))


def short_range(split: Split) -> ShortRange:
    """Fit the polynomial. The result lies on the host, in float64."""
    squares = chebyshev_nodes(65, (0, split.cutoff**2))
    series = to_coefficients(split.wide(np.sqrt(squares)))
    allowed = max(0.03 * split.error, 2e-16 * np.abs(series).sum())
    series = series[: np.flatnonzero(np.abs(series) > allowed).max(initial=0) + 1]
    powers = np.polynomial.chebyshev.cheb2poly(series)[::-1]
    return short_range_from(powers, split.kernel, split.cutoff)


def nodes_for(split: Split, length: float) -> int:
    """Return how many Chebyshev nodes hold the wide Gaussians at any shift along an axis."""
    weights, rates = split.wide
    digits = np.log(np.maximum(100 * weights / split.error, 3.0))
    reach = float(np.max(rates * length * np.sqrt(np.minimum(digits, 37))))
    return math.ceil(reach + 2 * reach ** (1 / 3) + 0.7 * min(digits.max(), 37) + 4)
