"""Means and variances of a series whose variables are independent, and Sobol indices.

Write E_k for the mean over variable k, and S_k = 1 - E_k for what that leaves. Each acts on the
functions of one axis alone, so each of these is a sum of squares of the core, changed by one small
matrix per axis:

    variance                  sum over k of |E_1 ... E_(k-1) S_k f|^2
    explained by k alone      |S_k E_(all others) f|^2
    with any part for k       |S_k f|^2

Nothing is subtracted, so a large mean costs no digits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, is_traced, matmul, mode_products, with_derivative_of
from .._jax.sharding import with_auto_sharding
from ..chebyshev.series import integrals
from ..tensor.formats import Tucker
from .calculus import at_quadrature, normalised

# A deviation below this many roundings of the series' terms is no deviation.
_ROUNDINGS = 16


class Sobol(NamedTuple):
    """Sobol indices, each ``(*shape, d)``.

    Attributes:
        first: The share of the variance that each variable explains alone.
        total: The share in which it takes any part.
    """

    first: jax.Array
    total: jax.Array


class _Squares(NamedTuple):
    """A sum of squares of some columns, as their Gram matrix and as a constant root of that."""

    gram: Array
    root: Array


class _Moments(NamedTuple):
    """The mean square of an axis's functions, of their means alone, and of what those leave."""

    whole: _Squares
    mean: _Squares
    spread: _Squares


def _squares(columns: Array) -> _Squares:
    root = jnp.linalg.qr(jax.lax.stop_gradient(columns), mode="r")
    return _Squares(matmul(columns.T, columns), root)


def _moments(factor: Array) -> _Moments:
    means = (integrals(len(factor))[None] / 2).astype(factor.dtype)
    mean = matmul(means, factor)
    # The constant term drops out exactly, however large it is.
    centred = jnp.vstack([-matmul(means[:, 1:], factor[1:]), factor[1:]])
    spread = at_quadrature(centred, 2 * len(factor)) * 0.5**0.5
    return _Moments(_squares(jnp.vstack([mean, spread])), _squares(mean), _squares(spread))


def _mean_square(core: Array, parts: Sequence[_Squares]) -> jax.Array:
    """Return each component's sum of squares, given one part of each axis."""
    grams, roots = zip(*parts, strict=True)
    axes = tuple(range(len(parts)))
    value = jnp.sum(mode_products(jax.lax.stop_gradient(core), roots) ** 2, axes)
    # Where terms cancel, Gram matrices leave half the digits; they give the derivatives only.
    return with_derivative_of(value, jnp.sum(core * mode_products(core, grams), axes))


def _spread_of_each(
    core: Array, axes: Sequence[_Moments], before: Sequence[_Squares], after: Sequence[_Squares]
) -> jax.Array:
    """Return ``(*shape, d)`` mean squares: of each axis's spread, and these parts of the others."""
    terms = ([*before[:k], axis.spread, *after[k + 1 :]] for k, axis in enumerate(axes))
    return jnp.stack([_mean_square(core, term) for term in terms], -1)


def _variance(core: Array, axes: Sequence[_Moments]) -> jax.Array:
    wholes, means, _ = zip(*axes, strict=True)
    return _spread_of_each(core, axes, means, wholes).sum(-1)


@jax.jit
def _std(series: Tucker) -> jax.Array:
    (core, factors), scales = normalised(series)
    variance = _variance(core, [_moments(factor) for factor in factors])
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)) * scales)


def std(series: Tucker) -> jax.Array:
    """Return each component's standard deviation."""
    return with_auto_sharding(_std, series)


@jax.jit
def _sobol(series: Tucker) -> tuple[Sobol, jax.Array]:
    """Return the indices, and the least deviation that they rest on, relative to the terms."""
    (core, factors), _ = normalised(series)
    axes = [_moments(factor) for factor in factors]
    wholes, means, _ = zip(*axes, strict=True)
    variance = _variance(core, axes)[..., None]
    # Rounding follows the terms of the series, which may be far larger than their sum.
    terms = jnp.maximum(jnp.sum(core**2, tuple(range(len(axes)))), _mean_square(core, means))
    constant = variance <= (_ROUNDINGS * np.finfo(core.dtype).eps) ** 2 * terms[..., None]
    variance = jnp.where(constant, 1, variance)
    first = jnp.where(constant, 0, _spread_of_each(core, axes, means, means) / variance)
    total = jnp.where(constant, 0, _spread_of_each(core, axes, wholes, wholes) / variance)
    relative = variance / jnp.where(constant, 1, terms[..., None])
    return Sobol(first, total), jnp.sqrt(jax.lax.stop_gradient(relative).min())


def sobol(series: Tucker) -> Sobol:
    """Return the indices. Those of a component that is constant, to rounding, are zero."""
    indices, deviation = with_auto_sharding(_sobol, series)
    dtype = series.core.dtype
    # A few sums, products or quotients can leave errors of this size.
    if not is_traced(deviation) and float(deviation) < np.finfo(dtype).eps ** (2 / 3):
        checks.warn(
            f"The function, or a component of it, varies by only {float(deviation):.0e} of its "
            f"size. In {dtype} that may be rounding noise, and the Sobol indices with it. If the "
            "variation is real, build the function without its constant part."
        )
    return indices
