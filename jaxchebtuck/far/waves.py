"""The waves that the long range is summed over, axis by axis.

A periodic axis has the modes of its lattice, and an FFT. An open axis has the nodes of a quadrature
of the Fourier integral, and a dense matrix. So a slab or a wire needs no vacuum and has no images.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import mode_product
from .._base.tuning import Tuning
from .window import damping


class OpenRule(NamedTuple):
    """Wave numbers that are evenly spaced far from zero, and ever closer towards it.

    A Gaussian that has the wave k reaches as far as ``digits / k``, so the nodes near k must be as
    close as for a period of the box plus that. They are the midpoint rule in the variable that
    counts them. Closer to zero than ``lowest``, the integrand is smooth.
    """

    period: float
    digits: float
    lowest: float

    def below(self, waves: np.ndarray | float) -> np.ndarray:
        """Return how many nodes lie between zero and these wave numbers."""
        return (self.period * waves + self.digits * np.arcsinh(waves / self.lowest)) / (2 * np.pi)

    def nodes(self, top: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the positive nodes up to ``top``, and their weights."""
        numbers = np.arange(max(round(float(self.below(top))), 1)) + 0.5
        waves = np.zeros_like(numbers)
        for _ in range(40):  # the count is concave, so Newton's method rises to each node
            weights = 2 * np.pi / (self.period + self.digits / np.hypot(waves, self.lowest))
            waves = waves + (numbers - self.below(waves)) * weights
        return waves, weights


def open_rule(length: float, cutoff: float, accuracy: float, lowest_rate: float) -> OpenRule:
    """Return the rule for distances up to ``length``, and Gaussians from this rate on."""
    # The widest Gaussians err by some ten times the nominal amount, and the net charge adds it up.
    digits = math.log(10 / accuracy)
    return OpenRule(length + cutoff, 1.2 * digits, lowest_rate * math.sqrt(digits))


def open_basis(
    waves: np.ndarray, weights: np.ndarray, spacing: float, order: int, count: int
) -> np.ndarray:
    """Return the cosines, then the sines, at ``count`` splines, each with half of its weight."""
    angles = np.outer(waves * spacing, np.arange(count) - (count - 1) / 2)
    halves = np.sqrt(weights / np.pi / damping(order, waves * spacing))[:, None]
    return np.vstack([halves * np.cos(angles), halves * np.sin(angles)])


def modes(count: int, last: bool) -> np.ndarray:
    """Return the mode numbers of a periodic axis. The last such axis holds only half."""
    return np.rint((np.fft.rfftfreq if last else np.fft.fftfreq)(count) * count)


def mode_weights(numbers: np.ndarray, count: int, order: int) -> np.ndarray:
    """Return the factors that undo the splines' damping, less the top mode, which has no sign."""
    return (2 * np.abs(numbers) < count) / damping(order, 2 * np.pi * numbers / count)


def fold(array: jax.Array, axis: int, count: int) -> jax.Array:
    """Add up the entries along an axis that are a period apart."""
    array = jnp.moveaxis(array, axis, 0)
    pieces = [array[start : start + count] for start in range(0, len(array), count)]
    rest = [(0, 0)] * (array.ndim - 1)
    pieces = [jnp.pad(piece, [(0, count - len(piece)), *rest]) for piece in pieces]
    return jnp.moveaxis(sum(pieces[1:], pieces[0]), 0, axis)


def unfold(array: jax.Array, axis: int, length: int) -> jax.Array:
    """Continue an axis periodically. This is the transpose of ``fold``."""
    count = array.shape[axis]
    stops = [min(count, length - start) for start in range(0, length, count)]
    return jnp.concatenate([jax.lax.slice_in_dim(array, 0, n, axis=axis) for n in stops], axis)


def convolve(
    array: jax.Array, multiplier: jax.Array, axes: Sequence[int], tuning: Tuning
) -> jax.Array:
    """Multiply the Fourier sums along these axes, and sum the waves again, with no norm."""
    if not axes:
        return array * multiplier
    counts = [array.shape[axis] for axis in axes]
    if tuning.fft or array.dtype != np.float64:
        spectrum = jnp.fft.rfftn(array, axes=axes)
        factor = multiplier * math.prod(counts)
        spectrum = jax.lax.complex(spectrum.real * factor, spectrum.imag * factor)
        return jnp.fft.irfftn(spectrum, counts, axes)
    angles = [
        2 * np.pi / count * (np.outer(modes(count, axis == axes[-1]), np.arange(count)) % count)
        for axis, count in zip(axes, counts, strict=True)
    ]
    parts = array, jnp.zeros_like(array)
    for axis, angle in zip(axes, angles, strict=True):
        parts = _turned(parts, np.exp(-1j * angle), axis)
    parts = parts[0] * multiplier, parts[1] * multiplier
    for axis, angle in zip(axes, angles, strict=True):
        # The half of the last axis that is not held is the conjugate of the rest.
        copies = 1 + (np.arange(len(angle)) > 0) * (axis == axes[-1])
        parts = _turned(parts, np.exp(1j * angle.T) * copies, axis)
    return parts[0]


def _turned(
    parts: tuple[jax.Array, jax.Array], matrix: np.ndarray, axis: int
) -> tuple[jax.Array, jax.Array]:
    """Apply a complex matrix to a real and an imaginary part, by real products."""
    (a, b), (c, d) = (
        [mode_product(part, half, axis) for part in parts] for half in (matrix.real, matrix.imag)
    )
    return a - d, b + c
