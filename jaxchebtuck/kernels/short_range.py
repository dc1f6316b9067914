"""What pairs of close charges sum: the kernel, less the long range inside the cutoff."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import Array
from .._jax.fusion import computed_once
from .._jax.polynomials import derived, estrin, polynomial
from .._jax.registration import serializable
from .radial import Kernel


class Radial(NamedTuple):
    """Values of a function of distance, and the factors that turn separations into its gradient."""

    values: jax.Array
    slopes: jax.Array


def kernel_terms(kernel: Kernel, squares: jax.Array, slack: jax.Array | float = 0.0) -> Radial:
    """Return the kernel from squared distances. Up to ``slack`` they count as zero.

    There a singular kernel is left out, and a cusp has no slope.
    """
    on_top = squares <= slack
    if not kernel.singular:
        rounding = jnp.where(on_top, jax.lax.stop_gradient(squares), 0)
        return Radial(*kernel._with_slope(squares - rounding))
    values, slopes = kernel._with_slope(jnp.where(on_top, 1, squares))
    return Radial(jnp.where(on_top, 0, values), jnp.where(on_top, 0, slopes))


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ShortRange:
    """The kernel minus a polynomial in r^2, up to the cutoff. With an infinite one, the kernel."""

    #: Coefficients of the powers of 2 (r / cutoff)^2 - 1, highest first.
    polynomial: Array
    kernel: Kernel = dataclasses.field(metadata={"static": True})
    cutoff: float = dataclasses.field(metadata={"static": True})

    def smooth(self, squares: jax.Array) -> Radial:
        """Return the long range, for squared distances within the cutoff."""
        scale = 2 / self.cutoff**2
        unit = squares * scale - 1
        slopes = polynomial(estrin, derived(self.polynomial) * (2 * scale), unit)
        return Radial(polynomial(estrin, self.polynomial, unit), slopes)

    def __call__(
        self,
        squares: jax.Array,
        slack: jax.Array | float = 0.0,
        keep: jax.Array | None = None,
        pull: jax.Array | float = 1.0,
    ) -> Radial:
        """Return the short range from squared distances, and zero where ``keep`` is false.

        The slopes are multiplied by ``pull``.
        """
        ends = math.isfinite(self.cutoff)
        if ends:
            inside = squares < self.cutoff**2
            keep = inside if keep is None else inside & keep
        if keep is not None:
            squares = jnp.where(keep, squares, self.cutoff**2 if ends else 1)
        values, slopes = kernel_terms(self.kernel, squares, slack)
        if ends:
            smooth = self.smooth(squares)
            values, slopes = values - smooth.values, slopes - smooth.slopes
        return Radial(computed_once(values, keep), computed_once(slopes * pull, keep))

    def long_range(self, squares: jax.Array) -> Radial:
        """Return the kernel minus the short range, at any distance."""
        if not math.isfinite(self.cutoff):
            return Radial(jnp.zeros_like(squares), jnp.zeros_like(squares))
        inside = squares < self.cutoff**2
        inner = self.smooth(jnp.where(inside, squares, 0))
        outer = self.kernel._with_slope(jnp.where(inside, self.cutoff**2, squares))
        return Radial(*(jnp.where(inside, *pair) for pair in zip(inner, outer, strict=True)))
