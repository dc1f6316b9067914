"""Means and variances of a series whose variables are independent, and Sobol indices.

Write E_k for the mean over variable k, and S_k = 1 - E_k for what that leaves. Each acts on the
functions of one axis alone, so each of these is a sum of squares of the core, changed by one small
matrix per axis:

    variance                  sum over k of |E_1 ... E_(k-1) S_k f|^2
    explained by k alone      |S_k E_(all others) f|^2
    with any part for k       |S_k f|^2

Nothing is subtracted, so a large mean costs no digits.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import (
    Array,
    is_traced,
    matmul,
    mode_product,
    mode_products,
    move_axis,
    to_device,
    to_host,
    with_derivative_of,
)
from ..._jax.sharding import with_auto_sharding
from ...chebyshev.series import integrals, values_at
from ...tensor import components
from ...tensor.formats import Tucker
from ..calculus import at_quadrature, contract, normalised
from .distributions import Rule

# A deviation below this many roundings of the series' terms is no deviation.
_ROUNDINGS = 16

#: The rule of each variable that is not uniform, by its axis.
Rules: TypeAlias = dict[int, Rule]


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


def _squares(columns: Array, weights: Array | None = None) -> _Squares:
    """Return the sum of the squares of the rows, each with its weight if there are any."""
    weighted = columns
    fixed = jax.lax.stop_gradient(columns)
    if weights is not None:
        weighted = columns * weights[:, None]
        fixed = fixed * jnp.sqrt(jax.lax.stop_gradient(weights))[:, None]
    return _Squares(matmul(weighted.T, columns), jnp.linalg.qr(fixed, mode="r"))


def _mean_and_spread(factor: Array, rule: Rule | None) -> tuple[Array, _Squares]:
    """Return the ``(1, r)`` means of an axis's functions, and the mean square of the rest."""
    # Without the constant term, the spread keeps its digits however large that term is.
    varying = jnp.asarray(factor).at[0].set(0)
    if rule is None:
        shift = matmul((integrals(len(factor))[None] / 2).astype(factor.dtype), varying)
        spread = _squares(at_quadrature(varying.at[:1].set(-shift), 2 * len(factor)) * 0.5**0.5)
    else:
        values = values_at(varying, rule.nodes)
        shift = matmul(rule.weights[None], values)
        spread = _squares(values - shift, rule.weights)
    return factor[:1] + shift, spread


def _moments(factor: Array, rule: Rule | None) -> _Moments:
    means, spread = _mean_and_spread(factor, rule)
    mean = _squares(means)
    root = jnp.linalg.qr(jnp.vstack([mean.root, spread.root]), mode="r")
    return _Moments(_Squares(mean.gram + spread.gram, root), mean, spread)


def _all_moments(factors: Sequence[Array], rules: Rules) -> list[_Moments]:
    return [_moments(factor, rules.get(axis)) for axis, factor in enumerate(factors)]


@partial(jax.jit, static_argnums=0)
def _mean(axes: tuple[int, ...], series: Tucker, rules: Rules) -> Tucker:
    rows = {axis: _mean_and_spread(series.factors[axis], rules.get(axis))[0] for axis in axes}
    return contract(series, rows)


def mean(series: Tucker, rules: Rules, axes: tuple[int, ...]) -> Tucker:
    """Return the mean over some axes, as a series in the others."""
    return with_auto_sharding(partial(_mean, axes), series, rules)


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
def _std(series: Tucker, rules: Rules) -> jax.Array:
    (core, factors), scales = normalised(series)
    variance = _variance(core, _all_moments(factors, rules))
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)) * scales)


def std(series: Tucker, rules: Rules) -> jax.Array:
    """Return each component's standard deviation."""
    return with_auto_sharding(_std, series, rules)


@partial(jax.jit, static_argnums=0)
def _deviations(axes: tuple[int, ...], series: Tucker, rules: Rules) -> Tucker:
    (core, factors), scales = normalised(series)
    kept = [axis for axis in range(len(factors)) if axis not in axes]
    order = (*kept, *range(len(factors), core.ndim), *axes)
    parts = []
    for index, axis in enumerate(axes):
        moments = _moments(factors[axis], rules.get(axis))
        # Here the earlier axes are averaged in core already, and the later ones count whole.
        part = mode_product(core, moments.spread.root, axis)
        for later in axes[index + 1 :]:
            part = mode_product(part, _moments(factors[later], rules.get(later)).whole.root, later)
        part = components.times(part, scales).transpose(order)
        parts.append(part.reshape(*part.shape[: -len(axes)], -1))
        core = mode_product(core, moments.mean.root, axis)
    return Tucker(jnp.concatenate(parts, -1), tuple(factors[axis] for axis in kept))


def deviations(series: Tucker, rules: Rules, axes: tuple[int, ...]) -> Tucker:
    """Return a series in the other axes, whose norm is the standard deviation over ``axes``. Eager.

    The norm is along a new last value axis, which holds the terms of the sum of squares. To take
    the root of a variance instead would halve the digits wherever that is small.
    """
    remedy = "take the variance, (f * f).mean(axes) - f.mean(axes) ** 2, which can be traced"
    checks.require_eager("std over some of the axes", remedy, series, rules)
    if not axes:
        return Tucker(0 * series.core[..., None], series.factors)
    core, factors = to_host(with_auto_sharding(partial(_deviations, axes), series, rules))
    checks.check_finite(core, "The function")
    # A rotation of the last axis keeps the norm. In its singular vectors, few entries matter.
    ranks = core.shape[: len(factors)]
    terms = move_axis(core.reshape(math.prod(ranks), -1, core.shape[-1]), 1, 0)
    vectors, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    dtype = series.core.dtype
    count = max(1, int((sizes > np.finfo(dtype).eps * sizes[:, :1]).sum(1).max()))
    rotated = move_axis(vectors[..., :count] * sizes[:, None, :count], 0, 1)
    return to_device(Tucker(rotated.reshape(*core.shape[:-1], count), factors), dtype)


@jax.jit
def _sobol(series: Tucker, rules: Rules) -> tuple[Sobol, jax.Array]:
    """Return the indices, and the least deviation that they rest on, relative to the terms."""
    (core, factors), _ = normalised(series)
    axes = _all_moments(factors, rules)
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


def sobol(series: Tucker, rules: Rules) -> Sobol:
    """Return the indices. Those of a component that is constant, to rounding, are zero."""
    indices, deviation = with_auto_sharding(_sobol, series, rules)
    dtype = series.core.dtype
    # A few sums, products or quotients can leave errors of this size.
    if not is_traced(deviation) and float(deviation) < np.finfo(dtype).eps ** (2 / 3):
        checks.warn(
            f"The function, or a component of it, varies by only {float(deviation):.0e} of its "
            f"size. In {dtype} that may be rounding noise, and the Sobol indices with it. If the "
            "variation is real, build the function without its constant part."
        )
    return indices
