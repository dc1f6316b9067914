"""What pairs of close charges sum: the kernel, less the long range inside the cutoff."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._jax.fusion import computed_once
from .._jax.polynomials import derived, estrin, polynomial
from .._jax.registration import serializable
from .clouds import cloud
from .forms import Scalar, length_unit, of_square, strength, with_slope
from .radial import Kernel

_STATIC = {"static": True}


class Radial(NamedTuple):
    """Values of a function of distance, and the factors that turn separations into its gradient."""

    values: jax.Array
    slopes: jax.Array


def kernel_terms(
    kernel: Kernel, squares: jax.Array, slack: Scalar = 0.0, unit: Scalar = 1.0
) -> Radial:
    """Return the kernel from squared distances. Up to ``slack`` they count as zero.

    There a singular kernel is left out, and a cusp has no slope.
    """
    on_top = squares <= slack
    if not kernel.singular:
        rounding = jnp.where(on_top, jax.lax.stop_gradient(squares), 0)
        return Radial(*with_slope(kernel, squares - rounding, unit))
    values, slopes = with_slope(kernel, jnp.where(on_top, 1, squares), unit)
    return Radial(jnp.where(on_top, 0, values), jnp.where(on_top, 0, slopes))


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ShortRange:
    """The kernel minus a polynomial in r^2, up to the cutoff. With an infinite one, the kernel.

    Lengths are multiples of ``unit``, and values multiples of ``strength``. The Ewald route traces
    the cutoff and the unit, and then never passes this record as a pytree.
    """

    #: Coefficients of the powers of 2 (r / cutoff)^2 - 1, highest first.
    polynomial: Array
    kernel: Kernel = dataclasses.field(metadata=_STATIC)
    cutoff: Scalar = dataclasses.field(metadata=_STATIC)
    unit: Scalar = dataclasses.field(default=1.0, metadata=_STATIC)

    @property
    def strength(self) -> Scalar:
        """The factor that turns values into the kernel's own."""
        return strength(self.kernel, self.unit)

    @property
    def ends(self) -> bool:
        """Whether there is a cutoff."""
        return isinstance(self.cutoff, jax.Array) or math.isfinite(self.cutoff)

    def with_polynomial(self, coefficients: Array) -> "ShortRange":
        """Return the same range with these coefficients."""
        return dataclasses.replace(self, polynomial=coefficients)

    def blank(self) -> "ShortRange":
        """Return it with no coefficients, for a sweep, which must read them and not hold them."""
        return self.with_polynomial(np.zeros(0))

    def smooth(self, squares: jax.Array) -> Radial:
        """Return the long range, for squared distances within the cutoff."""
        scale = 2 / self.cutoff**2
        variable = squares * scale - 1
        slopes = polynomial(estrin, derived(self.polynomial) * (2 * scale), variable)
        return Radial(polynomial(estrin, self.polynomial, variable), slopes)

    def __call__(
        self,
        squares: jax.Array,
        slack: Scalar = 0.0,
        keep: jax.Array | None = None,
        weights: Scalar = 1.0,
    ) -> Radial:
        """Return the short range of point charges, and zero where ``keep`` is false.

        This is the form for inner loops. The slopes are multiplied by ``weights``.
        """
        if self.ends:
            inside = squares < self.cutoff**2
            keep = inside if keep is None else inside & keep
        if keep is not None:
            squares = jnp.where(keep, squares, self.cutoff**2 if self.ends else 1)
        values, slopes = kernel_terms(self.kernel, squares, slack, self.unit)
        if self.ends:
            smooth = self.smooth(squares)
            values = values - smooth.values
            slopes = slopes - smooth.slopes
        return Radial(computed_once(values, keep), computed_once(slopes * weights, keep))

    def whole(self, squares: jax.Array, variances: jax.Array | None, slack: Scalar) -> jax.Array:
        """Return the whole kernel; or with ``variances``, the energy of two unit clouds."""
        on_top = squares <= slack
        if variances is not None:
            left_out = on_top & (variances <= slack)
            return jnp.where(left_out, 0, cloud(jnp.where(left_out, 1, squares), variances))
        if self.kernel.singular:
            values = of_square(self.kernel, jnp.where(on_top, 1, squares), self.unit)
            return jnp.where(on_top, 0, values)
        rounding = jnp.where(on_top, jax.lax.stop_gradient(squares), 0)
        return of_square(self.kernel, squares - rounding, self.unit)

    def inner(self, squares: jax.Array) -> jax.Array:
        """Return the values of ``smooth`` alone."""
        return polynomial(estrin, self.polynomial, squares * (2 / self.cutoff**2) - 1)

    def long_range(self, squares: jax.Array) -> jax.Array:
        """Return the kernel minus the short range, at any distance."""
        if not self.ends:
            return jnp.zeros_like(squares)
        inside = squares < self.cutoff**2
        outer = of_square(self.kernel, jnp.where(inside, self.cutoff**2, squares), self.unit)
        return jnp.where(inside, self.inner(jnp.where(inside, squares, 0)), outer)

    def remainder(
        self,
        squares: jax.Array,
        variances: jax.Array | None,
        slack: Scalar,
        keep: Array | bool = True,
    ) -> jax.Array:
        """Return the short range, for points or clouds, in a form to differentiate."""
        if not self.ends:
            return jnp.where(keep, self.whole(jnp.where(keep, squares, 1), variances, slack), 0)
        keep = keep & (squares < self.cutoff**2)
        squares = jnp.where(keep, squares, self.cutoff**2)
        return jnp.where(keep, self.whole(squares, variances, slack) - self.inner(squares), 0)


def short_range_from(coefficients: np.ndarray, kernel: Kernel, cutoff: float) -> ShortRange:
    """Return a short range on the host, given its polynomial and cutoff in the user's units."""
    unit = length_unit(cutoff)
    return ShortRange(coefficients / float(strength(kernel, unit)), kernel, cutoff / unit, unit)
