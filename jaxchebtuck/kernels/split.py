"""The range split: a few wide Gaussians, and a remainder that ends at a cutoff."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.polynomials import estrin, polynomial
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from . import mixture
from .mixture import Mixture
from .radial import Kernel, pair_values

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
    weights = step * dropped * mixture.density(kernel, dropped)
    too_much = np.sum(weights * np.exp(-((dropped * cutoff) ** 2)), 1) > error
    top = tops[min(np.flatnonzero(too_much).max(initial=-1) + 1, len(tops) - 1)]
    wide = mixture.trapezoid(kernel, step, top, distances[-1])
    return Split(kernel, wide, cutoff, error)


def merged(split: Split, diameter: float) -> Split:
    """Return the split with its widest Gaussians merged into a few."""
    distances = np.concatenate([[0], np.geomspace(diameter / 100, diameter, 64)])
    allowed = 0.2 * FAR_SHARE * split.error * split.cutoff / np.maximum(distances, split.cutoff)
    return split._replace(wide=mixture.merge_wide(split.wide, distances, allowed))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ShortRange:
    """The kernel minus the wide Gaussians: inside the cutoff, minus a polynomial in r^2."""

    #: Coefficients of the powers of 2 (r / cutoff)^2 - 1, highest first.
    polynomial: Array
    kernel: Kernel = dataclasses.field(metadata={"static": True})
    cutoff: float = dataclasses.field(metadata={"static": True})

    def __call__(
        self, squares: Array, slack: Array | None = None, own: Array | None = None
    ) -> Array:
        """Return the remainder from squared distances.

        The kernel itself is left out where ``own`` is set, and if singular also up to ``slack``.
        """
        inside = squares < self.cutoff**2
        unit = jnp.where(inside, squares * (2 / self.cutoff**2) - 1, 1)
        smooth = polynomial(estrin, self.polynomial, unit)
        values = pair_values(self.kernel, squares, slack)
        return jnp.where(inside, (values if own is None else jnp.where(own, 0, values)) - smooth, 0)


def short_range(split: Split) -> ShortRange:
    """Fit the polynomial. The result lies on the host, in float64."""
    squares = chebyshev_nodes(65, (0, split.cutoff**2))
    series = to_coefficients(split.wide(np.sqrt(squares)))
    allowed = max(0.03 * split.error, 2e-16 * np.abs(series).sum())
    series = series[: np.flatnonzero(np.abs(series) > allowed).max(initial=0) + 1]
    powers = np.polynomial.chebyshev.cheb2poly(series)[::-1]
    return ShortRange(powers.copy(), split.kernel, split.cutoff)
