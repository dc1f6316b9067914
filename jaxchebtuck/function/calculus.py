"""Derivatives, integrals and restrictions of a series, all done on its factors."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, magnitude, matmul, mode_product, mode_products, norm
from .._base.checks import Domain
from .._base.tuning import Tuning, tuning
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients, to_values
from ..chebyshev.series import antiderivative, derivative, integrals, quadrature_weights, values_at
from ..tensor.formats import Tucker


def half_lengths(domain: Domain) -> tuple[float, ...]:
    """Return the factor by which each axis is stretched from [-1, 1]."""
    return tuple((high - low) / 2 for low, high in domain)


def _with_factor(series: Tucker, axis: int, factor: Array) -> Tucker:
    """Replace one factor. The others stay the same objects, which a later sum will share."""
    return Tucker(series.core, (*series.factors[:axis], factor, *series.factors[axis + 1 :]))


@partial(jax.jit, static_argnums=1)
def _differentiated(factor: Array, order: int, half: float) -> Array:
    for _ in range(min(order, len(factor))):
        factor = derivative(factor)[: max(len(factor) - 1, 1)] / half
    return factor


def diff(series: Tucker, domain: Domain, axis: int, order: int = 1) -> Tucker:
    """Differentiate along an axis."""
    half = half_lengths(domain)[axis]
    return _with_factor(series, axis, _differentiated(series.factors[axis], order, half))


@jax.jit
def _integrated(factor: Array, half: float) -> Array:
    return antiderivative(factor) * half


def integrate(series: Tucker, domain: Domain, axis: int) -> Tucker:
    """Integrate along an axis from its low end."""
    return _with_factor(series, axis, _integrated(series.factors[axis], half_lengths(domain)[axis]))


def transpose(series: Tucker, order: Sequence[int]) -> Tucker:
    """Put the variables in this order."""
    core = series.core.transpose((*order, *range(len(order), series.core.ndim)))
    return Tucker(core, tuple(series.factors[axis] for axis in order))


def contract(series: Tucker, rows: dict[int, Array]) -> Tucker:
    """Remove axes, weighting each one's factor functions by a ``(1, r)`` row."""
    core = series.core
    for axis, row in rows.items():
        core = mode_product(core, row, axis)
    kept = tuple(factor for axis, factor in enumerate(series.factors) if axis not in rows)
    return Tucker(core.squeeze(tuple(rows)), kept)


@partial(jax.jit, static_argnums=(1, 2))
def integral(series: Tucker, axes: tuple[int, ...], halves: tuple[float, ...]) -> Tucker:
    """Integrate over some axes."""
    weights = {a: halves[a] * integrals(series.shape[a])[None] for a in axes}
    dtype = series.core.dtype
    return contract(
        series, {a: matmul(w.astype(dtype), series.factors[a]) for a, w in weights.items()}
    )


def at_quadrature(factor: Array, count: int) -> Array:
    """Return columns whose dot products are the integrals of products over [-1, 1]."""
    return (
        to_values(factor, count) * np.sqrt(quadrature_weights(count)).astype(factor.dtype)[:, None]
    )


@jax.jit
def inner(left: Tucker, right: Tucker) -> jax.Array:
    """Return the integral of a product over [-1, 1]^d, summed over components."""
    grams = [
        matmul(at_quadrature(a, len(a) + len(b)).T, at_quadrature(b, len(a) + len(b)))
        for a, b in zip(left.factors, right.factors, strict=True)
    ]
    return jnp.sum(left.core * mode_products(right.core, grams))


@jax.jit
def l2_norm(series: Tucker) -> jax.Array:
    """Return the L2 norm over [-1, 1]^d."""
    scales = [magnitude(leaf) for leaf in (series.core, *series.factors)]
    core, *factors = (a / s for a, s in zip((series.core, *series.factors), scales, strict=True))
    unit = Tucker(core, tuple(factors))
    # Where terms cancel, the root of an inner product has half the digits; it gives the slope only.
    fixed = jax.lax.stop_gradient(unit)
    triangles = [jnp.linalg.qr(at_quadrature(f, 2 * len(f)), mode="r") for f in fixed.factors]
    value, square = norm(mode_products(fixed.core, triangles)), inner(unit, unit)
    change = (square - jax.lax.stop_gradient(square)) / jnp.where(value > 0, value, 1) ** 2
    return math.prod(scales) * value * jnp.sqrt(1 + change)


def restrict(series: Tucker, old: Domain, new: Domain) -> Tucker:
    """Return the same polynomials as series on a box inside their own."""
    units = [
        np.clip((chebyshev_nodes(count, inner) - (low / 2 + high / 2)) / ((high - low) / 2), -1, 1)
        for count, inner, (low, high) in zip(series.shape, new, old, strict=True)
    ]
    return _resampled(series, [unit.astype(series.core.dtype) for unit in units], tuning())


@partial(jax.jit, static_argnums=2)
def _resampled(series: Tucker, units: Sequence[Array], tune: Tuning) -> Tucker:
    pairs = zip(series.factors, units, strict=True)
    return Tucker(series.core, tuple(to_coefficients(values_at(*pair, tune)) for pair in pairs))
