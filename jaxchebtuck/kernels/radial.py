"""Radial kernels: the physics, apart from any way of summing it."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .matern import matern_of_square


class Kernel(abc.ABC):
    """A function of distance that is a mixture of Gaussians.

    A subclass gives ``__call__`` and ``density``, such that kernel(r) is the integral over t > 0
    of density(t) exp(-t^2 r^2). Instances are static under ``jit``, so they must be hashable and
    must not change: a frozen dataclass serves.
    """

    #: Whether the kernel is infinite at r = 0. If so, a charge is left out at its own position.
    singular: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, distances: Any) -> Array:
        """Return the kernel at these distances, as JAX code."""

    @abc.abstractmethod
    def density(self, t: np.ndarray) -> np.ndarray:
        """Return the non-negative weight of exp(-t^2 r^2) in the mixture, as NumPy code."""

    def _of_square(self, squares: Array) -> Array:
        """Return the kernel from squared distances; at zero, with no slope."""
        return self(jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares))))


def _distances(distances: Any) -> Array:
    array = checks.real_array(distances, "distances")
    array = jnp.asarray(array, checks.float_dtype(distances))
    return jnp.where(array < 0, jnp.nan, array)


@dataclasses.dataclass(frozen=True)
class Coulomb(Kernel):
    """The kernel 1 / r."""

    singular = True

    def __call__(self, distances: Any) -> Array:
        """Return 1 / r."""
        return 1 / _distances(distances)

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 / sqrt(pi)."""
        return np.full_like(t, 2 / math.sqrt(math.pi))

    def _of_square(self, squares: Array) -> Array:
        return jax.lax.rsqrt(squares)


@dataclasses.dataclass(frozen=True)
class Yukawa(Kernel):
    """The screened Coulomb kernel exp(-kappa r) / r; ``kappa`` is 1 / the screening length."""

    kappa: float
    singular = True

    def __post_init__(self) -> None:
        kappa = checks.positive(self.kappa, "kappa (1 / the screening length)", zero=True)
        object.__setattr__(self, "kappa", kappa)

    def __call__(self, distances: Any) -> Array:
        """Return exp(-kappa r) / r."""
        r = _distances(distances)
        return jnp.exp(-self.kappa * r) / r

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 / sqrt(pi) exp(-kappa^2 / 4 t^2)."""
        return 2 / math.sqrt(math.pi) * np.exp(-((self.kappa / (2 * t)) ** 2))

    def _of_square(self, squares: Array) -> Array:
        inverse = jax.lax.rsqrt(squares)
        return jnp.exp(-self.kappa * squares * inverse) * inverse


@dataclasses.dataclass(frozen=True)
class Slater(Kernel):
    """The kernel exp(-rate r)."""

    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", checks.positive(self.rate, "rate"))

    def __call__(self, distances: Any) -> Array:
        """Return exp(-rate r)."""
        return jnp.exp(-self.rate * _distances(distances))

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return rate / (sqrt(pi) t^2) exp(-rate^2 / 4 t^2)."""
        return self.rate / (math.sqrt(math.pi) * t**2) * np.exp(-((self.rate / (2 * t)) ** 2))


@dataclasses.dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn covariance of smoothness ``nu`` (0.5 to 1000), in scikit-learn's convention.

    With z = sqrt(2 nu) r / length, it is 2^(1 - nu) / Gamma(nu) z^nu K_nu(z).
    """

    nu: float
    length: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", checks.positive(self.nu, "nu"))
        object.__setattr__(self, "length", checks.positive(self.length, "length"))
        if not 0.5 <= self.nu <= 1000:
            raise ValueError(f"nu must lie between 0.5 and 1000, but is {self.nu:g}.")

    def __call__(self, distances: Any) -> Array:
        """Return the covariance at these distances."""
        return self._of_square(_distances(distances) ** 2)

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 a^nu exp(-a) / (t Gamma(nu)), with a = nu / (2 length^2 t^2)."""
        a = self.nu / (2 * (self.length * t) ** 2)
        return 2 / t * np.exp(self.nu * np.log(a) - a - math.lgamma(self.nu))

    def _of_square(self, squares: Array) -> Array:
        return matern_of_square(self.nu, squares * (2 * self.nu / self.length**2))


def as_kernel(kernel: Any) -> Kernel:
    """Return a kernel that can be used under ``jit``."""
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel is {kernel!r}; pass an instance such as Coulomb() or Yukawa(0.1), "
            "or of your own subclass of Kernel."
        )
    if type(kernel).__hash__ is None:
        raise ValueError(f"kernel {kernel!r} is not hashable; use dataclass(frozen=True).")
    return kernel


def pair_values(kernel: Kernel, squares: Array, slack: Array | None = None) -> Array:
    """Return the kernel from squared distances. Up to ``slack`` they count as zero.

    There a singular kernel is left out, and a cusp has no slope.
    """
    on_top = squares <= (0 if slack is None else slack)
    if not kernel.singular:
        rounding = 0 if slack is None else jnp.where(on_top, jax.lax.stop_gradient(squares), 0)
        return kernel._of_square(squares - rounding)
    return jnp.where(on_top, 0, kernel._of_square(jnp.where(on_top, 1, squares)))
