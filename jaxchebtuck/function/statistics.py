"""Variances of a series under the uniform measure, and their shares among its variables."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, magnitude, matmul, mode_products
from ..chebyshev.series import integrals
from ..tensor import components
from ..tensor.formats import Tucker
from .calculus import at_quadrature


class Sobol(NamedTuple):
    """Sobol indices, each ``(*shape, d)``.

    Attributes:
        first: The share of the variance that each variable explains alone.
        total: The share in which it takes any part.
    """

    first: jax.Array
    total: jax.Array


class _Measure(NamedTuple):
    """A sum of squares of some columns, as their Gram matrix and as a constant root of that."""

    gram: Array
    root: Array


class _Axis(NamedTuple):
    """The mean square of an axis's functions, of their means alone, and of what those leave."""

    whole: _Measure
    mean: _Measure
    spread: _Measure


def _measure(columns: Array) -> _Measure:
    root = jnp.linalg.qr(jax.lax.stop_gradient(columns), mode="r")
    return _Measure(matmul(columns.T, columns), root)


def _axis(factor: Array) -> _Axis:
    mean = matmul((integrals(len(factor))[None] / 2).astype(factor.dtype), factor)
    # The constant term drops out exactly, however large it is.
    constant = -matmul((integrals(len(factor))[None, 1:] / 2).astype(factor.dtype), factor[1:])
    spread = at_quadrature(jnp.vstack([constant, factor[1:]]), 2 * len(factor)) * 0.5**0.5
    return _Axis(_measure(jnp.vstack([mean, spread])), _measure(mean), _measure(spread))


def _mean_square(core: Array, measures: Sequence[_Measure]) -> jax.Array:
    """Return, per component, the sum of squares under one measure for each axis."""
    grams, roots = zip(*measures, strict=True)
    axes = tuple(range(len(measures)))
    value = jnp.sum(mode_products(jax.lax.stop_gradient(core), roots) ** 2, axes)
    # Where terms cancel, Gram matrices leave half the digits; they give the derivatives only.
    rough = jnp.sum(core * mode_products(core, grams), axes)
    return value + (rough - jax.lax.stop_gradient(rough))


def _prepared(series: Tucker) -> tuple[Array, list[_Axis], Array]:
    """Return a core whose squares are in range, the axes, and each component's scale."""
    peaks = [magnitude(factor, 0) for factor in series.factors]
    core = mode_products(series.core, [jnp.diag(peak) for peak in peaks])
    axes = [_axis(factor / peak[None]) for factor, peak in zip(series.factors, peaks, strict=True)]
    scales = components.peaks(core, len(axes))
    return components.over(core, scales), axes, scales


def _variance(core: Array, axes: Sequence[_Axis]) -> jax.Array:
    """Add what each variable contributes once those before it are averaged. Nothing cancels."""
    means, wholes = [axis.mean for axis in axes], [axis.whole for axis in axes]
    terms = ([*means[:k], axis.spread, *wholes[k + 1 :]] for k, axis in enumerate(axes))
    return jnp.stack([_mean_square(core, term) for term in terms]).sum(0)


@jax.jit
def std(series: Tucker) -> jax.Array:
    """Return each component's standard deviation."""
    core, axes, scales = _prepared(series)
    variance = _variance(core, axes)
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)) * scales)


@jax.jit
def sobol(series: Tucker) -> Sobol:
    """Return the indices. Those of a component that is constant, to rounding, are zero."""
    core, axes, _ = _prepared(series)
    means, wholes = [axis.mean for axis in axes], [axis.whole for axis in axes]
    variance = _variance(core, axes)[..., None]
    noise = (16 * np.finfo(core.dtype).eps) ** 2 * _mean_square(core, means)[..., None]
    constant = variance <= noise

    def shares(others: Sequence[_Measure]) -> jax.Array:
        terms = ([*others[:k], axis.spread, *others[k + 1 :]] for k, axis in enumerate(axes))
        parts = jnp.stack([_mean_square(core, term) for term in terms], -1)
        return jnp.where(constant, 0, parts / jnp.where(constant, 1, variance))

    return Sobol(shares(means), shares(wholes))
