"""The sharpest range split for a mesh. Host code, in float64, with lengths in cutoffs.

The long range is the kernel itself beyond the cutoff, and inside it a polynomial in r^2 that joins
with the same value and slope. A mesh represents long waves well and short ones badly. Least
squares picks the polynomial for which the long range's transform, weighted by that error, is least.
This is the optimised breakup of Natoli and Ceperley (J. Comput. Phys. 117, 171). It serves every
kernel.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import roots_legendre

from . import mixture
from .mixture import Mixture
from .radial import Kernel
from .short_range import ShortRange, short_range_from

#: The wave numbers at which errors are weighed.
WAVES = np.concatenate([np.geomspace(1e-3, 2, 36)[:-1], np.arange(2, 200, 0.5)])
#: Gaussians up to this rate are transformed in closed form. The others end before ``_RING`` does.
WIDE = 2.0
_RING = 3.1
#: The range of the kernel's mixture, in the logarithm of the rate.
_WIDEST = -50
_NARROWEST = 21
_MOST_TERMS = 28


class _Shell(NamedTuple):
    """A Gauss rule for integrals of a radial function over a spherical shell."""

    radii: np.ndarray
    volumes: np.ndarray

    def transform(self, waves: np.ndarray) -> np.ndarray:
        """Return the matrix from values at the radii to the Fourier transform at the waves."""
        return np.sinc(waves[..., None] * self.radii / np.pi) * self.volumes


class _Rules(NamedTuple):
    inner: _Shell
    ring: _Shell
    inner_to_waves: np.ndarray
    ring_to_waves: np.ndarray
    #: Columns of Chebyshev series in 2 r^2 - 1 that vanish at the cutoff, with their slope.
    shapes: np.ndarray
    shapes_to_waves: np.ndarray


@lru_cache(maxsize=1)
def _rules() -> _Rules:
    def shell(low: float, high: float, count: int) -> _Shell:
        nodes, weights = roots_legendre(count)
        radii = low + (high - low) * (nodes + 1) / 2
        return _Shell(radii, 2 * np.pi * (high - low) * weights * radii**2)

    inner = shell(0, 1, 112)
    ring = shell(1, _RING, 160)
    shapes = np.zeros((_MOST_TERMS + 2, _MOST_TERMS))
    for degree in range(_MOST_TERMS):
        series = chebyshev.chebmul(chebyshev.chebfromroots([1, 1]), [0] * degree + [1])
        shapes[: len(series), degree] = series
    to_waves = inner.transform(WAVES)
    values = chebyshev.chebvander(2 * inner.radii**2 - 1, _MOST_TERMS + 1) @ shapes
    return _Rules(inner, ring, to_waves, ring.transform(WAVES), shapes, to_waves @ values)


def gaussian_transform(gaussians: Mixture, waves: np.ndarray) -> np.ndarray:
    """Return the Fourier transform in space of a sum of Gaussians."""
    weights, rates = gaussians.select(60 * gaussians.rates > waves.min(initial=np.inf))
    exponents = np.maximum(-((waves[..., None] / (2 * rates)) ** 2), -700)
    return np.exp(exponents) @ (weights * (math.sqrt(math.pi) / rates) ** 3)


class Outside(NamedTuple):
    """A kernel beyond a cutoff, continued inside by a straight line in r^2."""

    kernel: Kernel
    cutoff: float
    #: The kernel as a trapezoidal rule of this step in log t.
    step: float
    wide: Mixture
    narrow: Mixture
    line: np.ndarray
    #: The transform at ``WAVES``.
    spectrum: np.ndarray


@lru_cache(maxsize=256)
def _step(kernel: Kernel, log_cutoff: int) -> float:
    distances = math.exp(log_cutoff) * np.geomspace(0.5, 5, 6)
    allowed = np.full(6, 1e-16 * mixture.exact(kernel, distances)[0])
    return min(0.8 * mixture.longest_step(kernel, distances, allowed), 0.1)


@lru_cache(maxsize=256)
def outside(kernel: Kernel, cutoff: float) -> Outside:
    """Return the part of the long range that no choice changes."""
    step = _step(kernel, round(math.log(cutoff)))
    rules = _rules()
    logs = step * np.arange(round(_WIDEST / step), round(_NARROWEST / step))
    weights, rates = mixture.terms_at(kernel, np.exp(logs) / cutoff, step)
    whole = Mixture(mixture.lumped(weights), rates * cutoff)
    wide = whole.select(whole.rates <= WIDE)
    narrow = whole.select(whole.rates > WIDE)
    at_cutoff = whole.weights * np.exp(-(whole.rates**2))
    slope = -at_cutoff @ whole.rates**2 / 2
    line = np.array([at_cutoff.sum() - slope, slope])
    inner, ring = _compact_values(wide, narrow, line)
    spectrum = rules.inner_to_waves @ inner + rules.ring_to_waves @ ring
    spectrum += gaussian_transform(wide, WAVES)
    return Outside(kernel, cutoff, step, wide, narrow, line, spectrum)


def _compact_values(
    wide: Mixture, narrow: Mixture, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the long range less its wide Gaussians, inside the cutoff and in the ring."""
    rules = _rules()
    radii = rules.inner.radii
    flat = wide.rates < 1e-9
    inner = chebyshev.chebval(2 * radii**2 - 1, series) - wide.weights[flat].sum()
    return inner - wide.select(~flat)(radii), narrow.select(narrow.rates < 27)(rules.ring.radii)


class Aliasing(NamedTuple):
    """The mean squared relative error of a mesh at ``WAVES``: of values, and of gradients."""

    values: np.ndarray
    gradients: np.ndarray


class MeshErrors(NamedTuple):
    """What a mesh gets wrong of one unit charge's potential and field."""

    #: The square roots of the integrals over space of the squared errors.
    potential: float
    field: float
    #: Bounds on the errors at any one place, such as that of the charge itself.
    own_potential: float
    own_field: float


class Fitter:
    """Finds the best polynomial of any kernel, for one mesh."""

    def __init__(self, aliasing: Aliasing, terms: int) -> None:
        self._terms = min(terms, _MOST_TERMS)
        self._volumes = np.gradient(WAVES) * WAVES**2 / (2 * np.pi**2)
        self._aliasing = np.array(aliasing)
        self._weights = np.sqrt(self._volumes * aliasing.gradients)
        self._columns = _rules().shapes_to_waves[:, : self._terms]
        self._q, r = np.linalg.qr(self._weights[:, None] * self._columns)
        self._inverse = np.linalg.inv(r)

    def coefficients(self, beyond: Outside, terms: int | None = None) -> np.ndarray:
        """Return how much of each shape the polynomial takes, using at most ``terms`` of them."""
        projection = (self._weights * beyond.spectrum) @ self._q
        return -self._inverse[:terms, :terms] @ projection[:terms]

    def errors(self, beyond: Outside, coefficients: np.ndarray) -> MeshErrors:
        """Return the errors that remain, in the kernel's own lengths."""
        spectrum = np.abs(beyond.spectrum + self._columns[:, : len(coefficients)] @ coefficients)
        peak = spectrum.max() or 1.0
        spread = peak * np.sqrt(self._aliasing @ (self._volumes * (spectrum / peak) ** 2))
        own = np.sqrt(self._aliasing) @ (self._volumes * spectrum)
        cutoff = beyond.cutoff
        return MeshErrors(spread[0] * cutoff**1.5, spread[1] * cutoff**0.5, own[0], own[1] / cutoff)


class SharpSplit(NamedTuple):
    """A long range: the kernel beyond the cutoff, and a Chebyshev series in 2 r^2 - 1 inside."""

    beyond: Outside
    series: np.ndarray

    @property
    def peak(self) -> float:
        """The long range at r = 0."""
        return float(chebyshev.chebval(-1.0, self.series))

    def transform(self, waves: np.ndarray, wide: Mixture) -> np.ndarray:
        """Return the Fourier transform in space, with ``wide`` in place of the wide Gaussians."""
        rules = _rules()
        inner, ring = _compact_values(self.beyond.wide, self.beyond.narrow, self.series)
        compact = rules.inner.transform(waves) @ inner + rules.ring.transform(waves) @ ring
        return compact + gaussian_transform(wide, waves)

    def inner_integral(self) -> float:
        """Return the integral of the long range over the ball of the cutoff."""
        inner = _rules().inner
        return float(inner.volumes @ chebyshev.chebval(2 * inner.radii**2 - 1, self.series))

    def short_range(self) -> ShortRange:
        """Return the remainder, on the host."""
        powers = chebyshev.cheb2poly(self.series)[::-1]
        return short_range_from(powers, self.beyond.kernel, self.beyond.cutoff)


def sharp_split(beyond: Outside, coefficients: np.ndarray) -> SharpSplit:
    """Return the split whose polynomial takes these coefficients of the shapes."""
    series = _rules().shapes[: len(coefficients) + 2, : len(coefficients)] @ coefficients
    series[:2] += beyond.line
    return SharpSplit(beyond, series)
