"""The wide Gaussians as a linear map from the charges' moments to the core of their potential.

In the spline basis u, a Gaussian is g(x - y) = u(x)' G u(y) with a small matrix G per axis, so

    core = sum over k of w_k  M x1 G_k x2 G_k x3 G_k.

Wider Gaussians have lower rank. They are grouped into levels, each in a smaller basis within the
one before, so that the whole sum costs about as much as its first three terms.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from scipy.special import erfc, roots_legendre

from .._base.arrays import Array, mode_products
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from ..kernels.mixture import Mixture
from ..kernels.split import Split
from ..tensor.subspace import left_singular
from .bsplines import Splines

_legendre = lru_cache(maxsize=16)(roots_legendre)


class Level(NamedTuple):
    """Gaussians that share one basis per axis; ``bases`` is None for the splines themselves."""

    bases: tuple[Array, ...] | None
    weights: Array
    gaussians: tuple[Array, ...]


def _spectra(rates: np.ndarray, spacing: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, per Gaussian, frequencies up to pi per cell and their shares of its peak value."""
    nodes, weights = _legendre(count)
    width = 2 * rates[..., None] * spacing
    top = np.minimum(np.pi, 6.2 * width)
    angles = top * (nodes + 1) / 2
    return angles, top * weights / (math.sqrt(math.pi) * width) * np.exp(-((angles / width) ** 2))


def widest_spacing(split: Split, orders: Sequence[int]) -> np.ndarray:
    """Return, per spline order, the spacing at which aliasing stays within the pair error."""
    weights, rates = split.wide.select(split.wide.rates >= split.wide.rates[-1] / 3)
    spacings = np.geomspace(0.02, 2.5, 120) / rates[-1]
    angles, shares = _spectra(rates[None], spacings[:, None, None], 24)
    lost = erfc(np.pi / (2 * rates * spacings[:, None])) @ weights
    result = []
    for order in orders:
        aliases = sum((angles / (2 * np.pi + sign * angles)) ** order for sign in (-1, 1))
        # What is lost above the top frequency has one sign at every charge, and so counts more.
        errors = 3 * (np.sum(shares * aliases, 2) @ weights + 4 * lost)
        result.append(spacings[max(np.argmax(np.append(errors > split.error, True)) - 1, 0)])
    return np.array(result)


def _gaussian_rows(wide: Mixture, splines: Splines) -> np.ndarray:
    """Return the first row of each Gaussian's Toeplitz matrix G."""
    count = max(splines.shape)
    angles, shares = _spectra(wide.rates, splines.spacing, 64 * math.ceil((count + 48) / 64))
    # Each of the two splines damps a frequency by sinc^order; undo both.
    shares = shares / np.sinc(angles / (2 * np.pi)) ** (2 * splines.order)
    return np.array(
        [np.cos(np.outer(np.arange(count), a)) @ s for a, s in zip(angles, shares, strict=True)]
    )


def _span(weights: np.ndarray, gaussians: np.ndarray, error: float) -> np.ndarray:
    """Return a basis that holds these weighted Gaussians to within ``error``."""
    vectors, values = left_singular(np.hstack(list(weights[:, None, None] * gaussians)))
    return vectors[:, : max(1, np.count_nonzero(values > max(error, 4e-16 * values[0])))]


def make_levels(split: Split, splines: Splines) -> tuple[Level, ...]:
    """Return the Gaussians' matrices on the host, narrowest first."""
    wide = split.wide.select(slice(None, None, -1))
    rows = _gaussian_rows(wide, splines)
    # Axes of equal length share their work.
    stacks = {
        n: np.array([scipy.linalg.toeplitz(row[:n]) for row in rows]) for n in set(splines.shape)
    }
    weights, rates, bases, levels = wide.weights, wide.rates, None, list[Level]()
    while True:
        count = int(np.sum(rates > 0.6 * rates[0]))
        size = math.prod(stacks[n].shape[1] for n in splines.shape)
        count = len(rates) if size * len(rates) < 4e5 or len(levels) == 3 else count
        levels.append(
            Level(bases, weights[:count], tuple(stacks[n][:count] for n in splines.shape))
        )
        weights, rates = weights[count:], rates[count:]
        if not len(rates):
            return tuple(levels)
        spans = {
            n: _span(weights, stack[count:], 0.05 * split.error) for n, stack in stacks.items()
        }
        stacks = {n: spans[n].T @ stack[count:] @ spans[n] for n, stack in stacks.items()}
        bases = tuple(spans[n] for n in splines.shape)


def apply_levels(levels: Sequence[Level], moments: Array) -> Array:
    """Return the core of the long range, in the basis of the moments."""
    (bases, weights, gaussians), *wider = levels
    if bases is not None:
        moments = mode_products(moments, [basis.T for basis in bases])

    def add(core: Array, term: tuple[Array, tuple[Array, ...]]) -> tuple[Array, None]:
        weight, (first, *others) = term
        return core + mode_products(moments, [weight * first, *others]), None

    core = apply_levels(wider, moments) if wider else jax.numpy.zeros_like(moments)
    core = jax.lax.scan(add, core, (weights, gaussians))[0]
    return core if bases is None else mode_products(core, bases)


def nodes_for(split: Split, length: float) -> int:
    """Return how many Chebyshev nodes hold the wide Gaussians at any shift along an axis."""
    weights, rates = split.wide
    digits = np.log(np.maximum(100 * weights / split.error, 3.0))
    reach = float(np.max(rates * length * np.sqrt(np.minimum(digits, 37))))
    return math.ceil(reach + 2 * reach ** (1 / 3) + 0.7 * min(digits.max(), 37) + 4)


def chebyshev_factors(split: Split, splines: Splines, lengths: Sequence[float]) -> tuple:
    """Return each axis's splines as Chebyshev series: the factors that make the core a ChebTuck."""
    factors = []
    for axis, length in enumerate(lengths):
        count = nodes_for(split, length)
        # Sampling more finely than is kept stops the splines' kinks from folding back.
        offsets = chebyshev_nodes(4 * count, (-length / 2, length / 2))
        factors.append(to_coefficients(splines.matrix(offsets, axis))[:count])
    return tuple(factors)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LongRange:
    """All of the long range that does not depend on the charges."""

    levels: tuple[Level, ...]
    factors: tuple[Array, ...]
    splines: Splines = dataclasses.field(metadata={"static": True})


def long_range(split: Split, splines: Splines, lengths: Sequence[float]) -> LongRange:
    """Set up the long range on the host."""
    factors = chebyshev_factors(split, splines, lengths)
    return LongRange(make_levels(split, splines), factors, splines)
