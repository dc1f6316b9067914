"""Polynomials in the power basis, for inner loops."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array

Scheme = Callable[[Array, Array], Array]


def horner(coefficients: Array, x: Array) -> Array:
    """Evaluate coefficients that run down the first axis, highest power first."""
    total = coefficients[0] if len(coefficients) > 1 else coefficients[0] + 0 * x
    for power in range(1, len(coefficients)):
        total = total * x + coefficients[power]
    return total


def estrin(coefficients: Array, x: Array) -> Array:
    """Do the same as a tree. One long polynomial is then no chain on which a processor waits."""
    terms = [coefficients[power] for power in reversed(range(len(coefficients)))]
    if len(terms) == 1:
        return terms[0] + 0 * x
    while len(terms) > 1:
        odd = terms[-1:] if len(terms) % 2 else []
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)] + odd
        x = x * x
    return terms[0]


def derived(coefficients: Array) -> Array:
    """Return the coefficients of the derivative."""
    count = len(coefficients)
    powers = np.arange(count - 1, -1, -1, dtype=coefficients.dtype)
    return (coefficients * powers.reshape(-1, *[1] * (coefficients.ndim - 1)))[: max(count - 1, 1)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(scheme: Scheme, coefficients: Array, x: Array) -> jax.Array:
    """Evaluate by a scheme, with derivatives that are as short as it is, to run and to compile."""
    return jnp.asarray(scheme(coefficients, x))


def _polynomial_jvp(scheme: Scheme, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    coefficients, x = primals
    changes, moves = tangents
    parts = [] if isinstance(changes, SymbolicZero) else [scheme(changes, x)]
    if not isinstance(moves, SymbolicZero):
        parts.append(polynomial(scheme, derived(coefficients), x) * moves)
    return polynomial(scheme, coefficients, x), jnp.asarray(sum(parts[1:], parts[0]))


polynomial.defjvp(_polynomial_jvp, symbolic_zeros=True)
