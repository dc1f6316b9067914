"""A kernel in the form that is summed: from squared distances, in a unit of length of our own.

Float32 cannot hold the cube of an atom's size in metres. So a sum measures lengths in a ``unit``
near the spacing of its charges, and multiplies its result by ``strength`` at the end:

    kernel(unit * r) = strength(kernel, unit) * of_square(kernel, r^2, unit).

The built-in kernels have quicker forms than their ``__call__``. Those go by the exact class, so a
subclass never inherits one. Any other kernel is summed as it is called.
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .clouds import cloud
from .inverse_powers import inverse_power
from .matern import matern_of_square
from .radial import Coulomb, InversePower, Kernel, Matern, Slater, SmearedCoulomb, Yukawa

#: A length or a factor that is either fixed or traced.
Scalar: TypeAlias = float | jax.Array

#: Units are powers of two that lie this many binary digits apart, so ångströms and nanometres stay.
_UNIT_BITS = 12


def length_unit(length: float) -> float:
    """Return the unit for a sum whose typical distance is ``length``."""
    return 2.0 ** (_UNIT_BITS * round(math.log2(length) / _UNIT_BITS))


def degree(kernel: Kernel) -> float:
    """Return the power of 1 / unit that ``strength`` is."""
    if type(kernel) is InversePower:
        return kernel.p
    return 1.0 if type(kernel) in (Coulomb, Yukawa, SmearedCoulomb) else 0.0


def strength(kernel: Kernel, unit: Scalar) -> Scalar:
    """Return the factor that turns ``of_square`` into the kernel."""
    power = degree(kernel)
    return unit ** (-int(power) if power.is_integer() else -power)


def is_scale_free(kernel: Kernel) -> bool:
    """Tell whether ``of_square`` is the same in every unit."""
    return type(kernel) in (Coulomb, InversePower)


def _root(squares: jax.Array) -> jax.Array:
    """Return the square root; at zero, with no slope."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def of_square(kernel: Kernel, squares: jax.Array, unit: Scalar = 1.0) -> jax.Array:
    """Return the kernel over its ``strength``, from squared distances in this unit."""
    if type(kernel) is Coulomb:
        return inverse_power(squares, 1)
    if type(kernel) is Yukawa:
        inverse = inverse_power(squares, 1)
        return jnp.exp(-(kernel.kappa * unit) * squares * inverse) * inverse
    if type(kernel) is SmearedCoulomb:
        return cloud(squares, (kernel.width / unit) ** 2)
    if type(kernel) is InversePower:
        if kernel.p.is_integer():
            return inverse_power(squares, int(kernel.p))
        return squares ** (-kernel.p / 2)
    if type(kernel) is Slater:
        return jnp.exp(-(kernel.rate * unit) * _root(squares))
    if type(kernel) is Matern:
        return matern_of_square(kernel.nu, squares * (2 * kernel.nu * (unit / kernel.length) ** 2))
    return kernel(unit * _root(squares))


def with_slope(kernel: Kernel, squares: jax.Array, unit: Scalar) -> tuple[jax.Array, jax.Array]:
    """Return ``of_square``, and the factor that turns a separation into its gradient."""
    if type(kernel) is Coulomb:
        return inverse_power(squares, 1), -inverse_power(squares, 3)
    tangent = jnp.full_like(squares, 2)
    return jax.jvp(lambda squares: of_square(kernel, squares, unit), (squares,), (tangent,))


def rule_nodes(kernel: Kernel, nominal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates t for the nodes of a rule in log t, and their slopes in that variable.

    They are the nominal ones, but for a cloud, whose density ends in a step. Its rates approach
    the step and never pass it, so the rule sees a smooth integrand.
    """
    if not isinstance(kernel, SmearedCoulomb):
        return nominal, nominal
    last = (1 - 4e-16) / (math.sqrt(2) * kernel.width)
    squares = (nominal / last) ** 2
    shares = np.sqrt(-np.expm1(-squares))
    return last * shares, last * squares * np.exp(-squares) / shares
