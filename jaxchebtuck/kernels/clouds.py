"""The potential of a Gaussian cloud, with derivatives that hold from its centre to zero width."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.polynomials import estrin, polynomial
from .inverse_powers import inverse_power

#: The series of erf(z) / z in z^2, highest power first.
_SERIES = np.array(
    [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(16)]
)[::-1]
#: Below this z^2 the series serves: the derivatives of the quotient would lose their digits.
_CORE = 0.5
#: Above this z^2, erf(z) is 1 in float64, and so are its first derivatives beside those of 1 / r.
_POINT = 50.0


def cloud(squares: jax.Array, variances: jax.Array | float) -> jax.Array:
    """Return erf(z) / r, with z^2 = r^2 / (2 variance), from r^2. They must not both be zero."""
    is_point = squares > 2 * _POINT * variances
    is_core = squares < 2 * _CORE * variances
    rate = inverse_power(2 * jnp.where(is_point, 1, variances).astype(squares.dtype), 1)
    scaled = squares * rate * rate
    terms = len(_SERIES) if squares.dtype == np.float64 else 10
    series = _SERIES[-terms:].astype(squares.dtype)
    core = rate * polynomial(estrin, series, jnp.where(is_core, scaled, 0))
    safe = jnp.where(is_core, 1, squares)
    inverse = inverse_power(safe, 1)
    enclosed = jnp.where(is_point, 1, jax.lax.erf(safe * inverse * rate))
    return jnp.where(is_core, core, enclosed * inverse)


def cloud_reach(accuracy: float) -> float:
    """Return at how many widths two clouds of that width interact as points, to this accuracy."""
    return 2 * math.sqrt(math.log(1 / accuracy))
