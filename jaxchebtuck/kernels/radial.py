"""Radial kernels: the physics, apart from any way of summing it."""

import abc
import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike
from .clouds import cloud
from .matern import matern_of_square


class Kernel(abc.ABC):
    """A function of distance that is a mixture of Gaussians.

    A subclass gives ``__call__`` and ``density``, such that kernel(r) is the integral over t > 0
    of density(t) exp(-t^2 r^2), with a smooth density, and it sets ``singular``. That is the whole
    interface, also for a subclass of a built-in kernel. Instances are static under ``jit``, so they
    must be hashable and must not change: a frozen dataclass serves.
    """

    #: Whether the kernel is infinite at r = 0. If so, a charge is left out at its own position.
    singular: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, distances: ArrayLike) -> jax.Array:
        """Return the kernel at these distances, as JAX code."""

    @abc.abstractmethod
    def density(self, t: np.ndarray) -> np.ndarray:
        """Return the non-negative weight of exp(-t^2 r^2) in the mixture, as NumPy code."""


def _distances(distances: ArrayLike) -> jax.Array:
    array = checks.real_array(distances, "distances")
    array = jnp.asarray(array, checks.float_dtype(distances))
    return jnp.where(array < 0, jnp.nan, array)


@dataclasses.dataclass(frozen=True)
class Coulomb(Kernel):
    """The kernel 1 / r."""

    singular = True

    def __call__(self, distances: ArrayLike) -> jax.Array:
        """Return 1 / r."""
        return 1 / _distances(distances)

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 / sqrt(pi)."""
        return np.full_like(t, 2 / math.sqrt(math.pi))


@dataclasses.dataclass(frozen=True)
class Yukawa(Kernel):
    """The screened Coulomb kernel exp(-kappa r) / r; ``kappa`` is 1 / the screening length."""

    kappa: float
    singular = True

    def __post_init__(self) -> None:
        kappa = checks.positive(self.kappa, "kappa (1 / the screening length)", zero=True)
        object.__setattr__(self, "kappa", kappa)

    def __call__(self, distances: ArrayLike) -> jax.Array:
        """Return exp(-kappa r) / r."""
        r = _distances(distances)
        return jnp.exp(-self.kappa * r) / r

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 / sqrt(pi) exp(-kappa^2 / 4 t^2)."""
        return 2 / math.sqrt(math.pi) * np.exp(-((self.kappa / (2 * t)) ** 2))


@dataclasses.dataclass(frozen=True)
class SmearedCoulomb(Kernel):
    """The kernel erf(r / (sqrt(2) width)) / r: the potential of a Gaussian cloud.

    ``width`` is the cloud's standard deviation. Two clouds of widths a and b interact as with the
    width sqrt(a^2 + b^2). As under every kernel, sums leave out a charge's energy with itself.
    """

    width: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", checks.positive(self.width, "width"))

    def __call__(self, distances: ArrayLike) -> jax.Array:
        """Return erf(r / (sqrt(2) width)) / r, and its limit at zero."""
        return cloud((_distances(distances) / self.width) ** 2, 1.0) / self.width

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 / sqrt(pi) up to t = 1 / (sqrt(2) width), and zero beyond."""
        return np.where(math.sqrt(2) * self.width * t <= 1, 2 / math.sqrt(math.pi), 0.0)


@dataclasses.dataclass(frozen=True)
class InversePower(Kernel):
    """The kernel 1 / r^p, for dispersion and repulsion, with p from 0.1 to 30."""

    p: float
    singular = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", checks.positive(self.p, "p"))
        if not 0.1 <= self.p <= 30:
            raise ValueError(f"p must lie between 0.1 and 30, but is {self.p:g}.")

    def __call__(self, distances: ArrayLike) -> jax.Array:
        """Return 1 / r^p."""
        return _distances(distances) ** -self.p

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 t^(p - 1) / Gamma(p / 2)."""
        return np.minimum(2 * t ** (self.p - 1) / math.gamma(self.p / 2), 1e250)


@dataclasses.dataclass(frozen=True)
class Slater(Kernel):
    """The kernel exp(-rate r)."""

    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", checks.positive(self.rate, "rate"))

    def __call__(self, distances: ArrayLike) -> jax.Array:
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

    def __call__(self, distances: ArrayLike) -> jax.Array:
        """Return the covariance at these distances."""
        return matern_of_square(self.nu, 2 * self.nu * (_distances(distances) / self.length) ** 2)

    def density(self, t: np.ndarray) -> np.ndarray:
        """Return 2 a^nu exp(-a) / (t Gamma(nu)), with a = nu / (2 length^2 t^2)."""
        a = self.nu / (2 * (self.length * t) ** 2)
        return 2 / t * np.exp(self.nu * np.log(a) - a - math.lgamma(self.nu))


#: The kernels of this package, by name.
BUILT_IN: dict[str, type[Kernel]] = {
    kind.__name__: kind for kind in (Coulomb, Yukawa, SmearedCoulomb, InversePower, Slater, Matern)
}


def as_kernel(kernel: object) -> Kernel:
    """Return a kernel that can be used under ``jit``."""
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel is {kernel!r}; pass an instance such as Coulomb() or Yukawa(0.1), "
            "or of your own subclass of Kernel."
        )
    if type(kernel).__hash__ is None:
        raise ValueError(f"kernel {kernel!r} is not hashable; use dataclass(frozen=True).")
    return kernel
