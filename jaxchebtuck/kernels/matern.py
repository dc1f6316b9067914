"""The Matérn function M(z) = 2^(1 - nu) / Gamma(nu) z^nu K_nu(z) in JAX, which lacks K_nu."""

import math
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ..chebyshev.nodes import chebyshev_nodes, to_coefficients

# The table covers log z^2 in pieces of unit length. Above it M underflows.
_LOW = -80
_HIGH = 18
_NODES = 13


@lru_cache(maxsize=16)
def _table(nu: float) -> np.ndarray:
    """Return piecewise series of log(-log M) in log z^2, a curve that is straight at both ends.

    M is the mean of exp(-z^2 / 4a) over a Gamma(nu) variable a, taken by the trapezoidal rule.
    """
    step = min(0.1, 0.3 / math.sqrt(nu))
    values = np.empty((_NODES, _HIGH - _LOW))
    for piece in range(_LOW, _HIGH):
        squares = np.exp(chebyshev_nodes(_NODES, (piece, piece + 1)))[:, None]
        z = math.sqrt(squares.max())
        start = min(piece, 0) - 45 / max(nu, 0.05)
        logs = np.arange(start, math.log(nu + z + 60) + 1, min(step, 0.4 / math.sqrt(z)))
        a = np.exp(np.maximum(logs, -600))
        weights = nu * (logs - math.log(nu)) - (a - nu)
        weights -= logsumexp(weights)
        deficit = -np.expm1(-squares / (4 * a)) @ np.exp(weights)
        near = -np.log1p(-np.minimum(deficit, 0.5))
        far = -logsumexp(weights - squares / (4 * a), 1)
        values[:, piece - _LOW] = np.log(np.where(deficit < 0.5, near, far))
    return to_coefficients(values)


def _tabulated(nu: float, squares: jax.Array) -> jax.Array:
    logs = jnp.log(squares)
    piece = jnp.clip(jnp.floor(jnp.nan_to_num(logs)), _LOW, _HIGH - 1)
    unit = 2 * (logs - piece) - 1
    rows = jnp.asarray(_table(nu), squares.dtype)
    index = piece.astype(jnp.int32) - _LOW
    inner = jnp.clip(unit, -1.001, 1.001)
    first = second = jnp.zeros_like(unit)
    for row in rows[:0:-1]:
        first, second = row[index] + 2 * inner * first - second, first
    below = jnp.minimum(unit - inner, 0) * rows[1, 0]
    return jnp.exp(-jnp.exp(rows[0][index] + inner * first - second + below))


def _value(nu: float, squares: jax.Array) -> jax.Array:
    safe = jnp.where(squares == 0, 1, squares)
    if nu in (0.5, 1.5, 2.5):
        z = jnp.minimum(jnp.sqrt(safe), 1e4)
        value = jnp.exp(-z) * (1 + (nu > 1) * z + (nu > 2) * z * z / 3)
    else:
        value = _tabulated(nu, safe)
    return jnp.where(squares == 0, 1, value)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _smooth(nu: float, squares: jax.Array) -> jax.Array:
    return _value(nu, squares)


@_smooth.defjvp
def _smooth_jvp(
    nu: float, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    # The slope in z^2 is the function of one order less. Unlike a square root, that is right at 0.
    slope = matern_of_square(nu - 1, primals[0]) / (4 * (1 - nu))
    return _smooth(nu, primals[0]), slope * tangents[0]


def matern_of_square(nu: float, squares: jax.Array) -> jax.Array:
    """Return M from z^2."""
    return _smooth(nu, squares) if nu > 1.05 else _value(nu, squares)
