"""Derivatives, integrals and restrictions of a series, all done on its factors."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import (
    Array,
    ArrayLike,
    is_traced,
    magnitude,
    matmul,
    mode_product,
    mode_products,
    norm,
)
from .._base.checks import Domain
from .._base.tuning import Tuning, tuning
from .._jax.sharding import with_auto_sharding
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients, to_values
from ..chebyshev.series import antiderivative, derivative, integrals, quadrature_weights, values_at
from ..tensor import components
from ..tensor.formats import Tucker
from .evaluation import axis_values
from .points import is_inside


def half_lengths(domain: Domain) -> tuple[float, ...]:
    """Return the factor by which each axis is stretched from [-1, 1]."""
    return tuple((high - low) / 2 for low, high in domain)


def _with_factor(series: Tucker, axis: int, factor: Array) -> Tucker:
    """Replace one factor. The others stay the same objects, which a later sum will share."""
    return Tucker(series.core, (*series.factors[:axis], factor, *series.factors[axis + 1 :]))


def _suits_a_factor(half: float, power: int, dtype: np.dtype) -> bool:
    """Tell whether a factor can take this power of a length, and stay far from the dtype's limits.

    If not, the core takes it. The core has the function's own unit, so it leaves the dtype's range
    only if the result does.
    """
    return power * abs(math.log(half)) < math.log(np.finfo(dtype).max) / 6


@partial(jax.jit, static_argnums=1)
def _differentiated(factor: Array, order: int, half: float) -> Array:
    for _ in range(order):
        factor = derivative(factor)[: max(len(factor) - 1, 1)] / half
    return factor


def diff(series: Tucker, domain: Domain, axis: int, order: int = 1) -> Tucker:
    """Differentiate along an axis."""
    half = half_lengths(domain)[axis]
    order = min(order, series.shape[axis])
    if not _suits_a_factor(half, order, series.core.dtype):
        for _ in range(order):
            series = Tucker(series.core / half, series.factors)
        half = 1.0
    return _with_factor(series, axis, _differentiated(series.factors[axis], order, half))


@jax.jit
def _integrated(factor: Array, half: float) -> Array:
    return antiderivative(factor) * half


def integrate(series: Tucker, domain: Domain, axis: int) -> Tucker:
    """Integrate along an axis from its low end."""
    half = half_lengths(domain)[axis]
    if not _suits_a_factor(half, 1, series.core.dtype):
        series = Tucker(series.core * half, series.factors)
        half = 1.0
    return _with_factor(series, axis, _integrated(series.factors[axis], half))


def permutation(axes: Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    """Return an order of all the variables, by default the reverse."""
    order = checks.distinct_axes(range(ndim)[::-1] if axes is None else axes, ndim)
    if len(order) < ndim:
        raise ValueError(f"axes is {axes!r}; name each of the {ndim} variables once.")
    return order


def transpose(series: Tucker, order: Sequence[int]) -> Tucker:
    """Put the variables in this order."""
    core = series.core.transpose((*order, *range(len(order), series.core.ndim)))
    return Tucker(core, tuple(series.factors[axis] for axis in order))


def contract(series: Tucker, rows: dict[int, Array]) -> Tucker:
    """Remove axes, weighting each one's functions by a ``(1, r)`` row."""
    core = series.core
    for axis, row in rows.items():
        core = mode_product(core, row, axis)
    kept = tuple(factor for axis, factor in enumerate(series.factors) if axis not in rows)
    return Tucker(core.squeeze(tuple(rows)), kept)


def fix(series: Tucker, domain: Domain, axis: int, value: ArrayLike) -> Tucker:
    """Remove an axis by giving its variable a value."""
    place = checks.real_array(value, "value")
    span = domain[axis : axis + 1]
    if place.ndim or not (is_traced(place) or is_inside(place.reshape(1), span)):
        raise ValueError(
            f"value is {value!r}; pass one number in {checks.format_domain(span)}, the "
            f"interval of axis {axis}."
        )
    row = axis_values(series.factors[axis], span, place.reshape(1), series.core.dtype)
    return contract(series, {axis: row})


@partial(jax.jit, static_argnums=(1, 2))
def integral(series: Tucker, axes: tuple[int, ...], domain: Domain) -> Tucker:
    """Integrate over some axes."""
    rows: dict[int, Array] = {}
    for axis in axes:
        weights = half_lengths(domain)[axis] * integrals(series.shape[axis])[None]
        rows[axis] = matmul(weights.astype(series.core.dtype), series.factors[axis])
    return contract(series, rows)


def at_quadrature(factor: Array, count: int) -> Array:
    """Return columns whose dot products are the integrals of products over [-1, 1]."""
    roots = np.sqrt(quadrature_weights(count)).astype(factor.dtype)
    return to_values(factor, count) * roots[:, None]


def normalised(series: Tucker, together: bool = False) -> tuple[Tucker, Array]:
    """Return a series whose squares are in range, and what each component was divided by.

    The largest entry of each column is 1. So is that of each component of the core, or of all of
    them ``together``.
    """
    core = series.core
    factors = []
    for axis, factor in enumerate(series.factors):
        peaks = magnitude(factor, 0)
        factors.append(factor / peaks[None])
        core = core * peaks.reshape((1,) * axis + (-1,) + (1,) * (core.ndim - axis - 1))
    scales = components.peaks(core, core.ndim if together else len(factors))
    return Tucker(components.over(core, scales), tuple(factors)), scales


def _mantissa_and_exponent(numbers: Sequence[float]) -> tuple[float, int]:
    """Return the product of some numbers as m and e in m * 2**e, which no dtype need hold."""
    mantissas, exponents = zip(*map(math.frexp, numbers), strict=True)
    return math.prod(mantissas), sum(exponents)


def _rescaled(value: Array, scales: Sequence[Array], volume: tuple[float, int]) -> Array:
    """Multiply by constant scales and a volume, whose partial products may leave the range."""
    mantissa, exponent = volume
    value = value * mantissa
    exponents = jnp.asarray(exponent, np.int32)
    for scale in scales:
        own_mantissa, own_exponent = jnp.frexp(scale)
        value = value * own_mantissa
        exponents = exponents + own_exponent
    ones = jnp.ones_like(value)
    return value * jnp.ldexp(ones, exponents // 2) * jnp.ldexp(ones, exponents - exponents // 2)


def _cube_inner(left: Tucker, right: Tucker) -> Array:
    """Return each component's integral of the product over [-1, 1]^d."""
    grams = []
    for first, second in zip(left.factors, right.factors, strict=True):
        count = len(first) + len(second)
        grams.append(matmul(at_quadrature(first, count).T, at_quadrature(second, count)))
    return (left.core * mode_products(right.core, grams)).sum(tuple(range(len(grams))))


@jax.jit
def _inner(left: Tucker, right: Tucker, volume: tuple[float, int]) -> Array:
    left, left_scales = normalised(left)
    right, right_scales = normalised(right)
    return _rescaled(_cube_inner(left, right), [left_scales, right_scales], volume).sum()


def inner(left: Tucker, right: Tucker, domain: Domain) -> jax.Array:
    """Return the integral of a product over the box, summed over components."""
    return with_auto_sharding(_inner, left, right, _mantissa_and_exponent(half_lengths(domain)))


@jax.jit
def _l2_norm(series: Tucker, volume: tuple[float, int]) -> Array:
    series, scale = normalised(series, together=True)
    # Where terms cancel, the root of an inner product has half the digits; it gives the slope only.
    fixed = jax.lax.stop_gradient(series)
    triangles = [jnp.linalg.qr(at_quadrature(f, 2 * len(f)), mode="r") for f in fixed.factors]
    value = norm(mode_products(fixed.core, triangles))
    square = _cube_inner(series, series).sum()
    change = (square - jax.lax.stop_gradient(square)) / jnp.where(value > 0, value, 1) ** 2
    return _rescaled(value * jnp.sqrt(1 + change), [scale], volume)


def l2_norm(series: Tucker, domain: Domain) -> jax.Array:
    """Return the L2 norm over the box, of all components together."""
    roots = [math.sqrt(half) for half in half_lengths(domain)]
    return with_auto_sharding(_l2_norm, series, _mantissa_and_exponent(roots))


def restrict(series: Tucker, old: Domain, new: Domain) -> Tucker:
    """Return the same polynomials as series on a box inside their own."""
    if not all(is_inside(corner, old) for corner in np.array(new).T):
        raise ValueError(
            f"domain is {checks.format_domain(new)}; it must lie within the function's box, "
            f"{checks.format_domain(old)}."
        )
    units = []
    for count, span, (low, high) in zip(series.shape, new, old, strict=True):
        unit = (chebyshev_nodes(count, span) - (low / 2 + high / 2)) / ((high - low) / 2)
        units.append(unit.clip(-1, 1).astype(series.core.dtype))
    return _resampled(series, units, tuning())


@partial(jax.jit, static_argnums=2)
def _resampled(series: Tucker, units: Sequence[Array], tune: Tuning) -> Tucker:
    pairs = zip(series.factors, units, strict=True)
    return Tucker(series.core, tuple(to_coefficients(values_at(*pair, tune)) for pair in pairs))
