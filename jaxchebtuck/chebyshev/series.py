"""Chebyshev series on [-1, 1], held as columns of coefficients."""

from functools import lru_cache, partial
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, SameArray, einsum, namespace, pad_rows, round_up
from .._base.tuning import Tuning, tuning
from .._jax.fusion import keep_apart
from .._jax.loops import map_blocks
from .._jax.sharding import with_auto_sharding
from .nodes import to_values

# A block of points has about this many values of the basis, and no fewer points than the second.
_BASIS_NUMBERS = 2**21
_LEAST_POINTS = 512


@overload
def basis(unit: np.ndarray, count: int, tune: Tuning | None = None) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def basis(unit: Array, count: int, tune: Tuning | None = None) -> jax.Array: ...
def basis(unit: Array, count: int, tune: Tuning | None = None) -> Array:
    """Return T_0 to T_(count - 1) on a new first axis.

    The recurrence T_(k+1) = 2 x T_k - T_(k-1) has finite derivatives at -1 and 1, which
    cos(k arccos x) has not.
    """
    if not isinstance(unit, jax.Array):
        return np.moveaxis(np.polynomial.chebyshev.chebvander(unit, count - 1), -1, 0)
    if (tune or tuning()).unroll:
        return _by_doubling(unit, count)

    def step(pair: list[jax.Array], _: None) -> tuple[list[jax.Array], jax.Array]:
        lower, higher = pair
        return [higher, 2 * unit * higher - lower], lower

    return jax.lax.scan(step, [1 + 0 * unit, unit], length=count)[1]


def basis_in_place(unit: jax.Array, count: int, tune: Tuning) -> jax.Array:
    """Return the same, for a caller that differentiates the series rather than the recurrence.

    Each row is made from the two before it where they lie, which spares a CPU two copies a step.
    """
    if tune.unroll or count < 3:
        return basis(unit, count, tune)
    read = partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def step(degree: jax.Array, rows: jax.Array) -> jax.Array:
        row = 2 * unit[None] * read(rows, degree - 1) - read(rows, degree - 2)
        return jax.lax.dynamic_update_index_in_dim(
            rows, row, degree, 0, allow_negative_indices=False
        )

    first = jnp.where(np.arange(count)[:, None] == 0, 1, unit[None])
    return jax.lax.fori_loop(2, count, step, first)


def _by_doubling(unit: Array, count: int) -> jax.Array:
    """Return the basis with no loop, each pass turning all angles so far by the next one.

    For x = cos a, ``cosines`` holds cos(k a) and ``sines`` sin(k a) / sin(a). The shorter rule
    T_2k = 2 T_k^2 - 1 would make rounding errors grow as the square of the degree.
    """
    cosine = jnp.asarray(unit)[None]
    sine = jnp.ones_like(cosine)
    square = (1 - cosine) * (1 + cosine)
    cosines = 1 + 0 * cosine
    sines = jnp.zeros_like(cosine)
    while (missing := count - len(cosines)) > 0:
        turned_cosines = cosines[:missing] * cosine - sines[:missing] * (square * sine)
        turned_sines = sines[:missing] * cosine + cosines[:missing] * sine
        cosines = jnp.concatenate([cosines, turned_cosines])
        sines = jnp.concatenate([sines, turned_sines])
        doubled_cosine = cosine * cosine - square * sine * sine
        doubled_sine = 2 * cosine * sine
        # Fused with the next pass, each entry would be computed again for all that descend from it.
        cosines, sines, cosine, sine = keep_apart((cosines, sines, doubled_cosine, doubled_sine))
    return cosines


@overload
def values_at(  # type: ignore[overload-overlap]
    coefficients: np.ndarray, unit: np.ndarray, tune: Tuning | None = None
) -> np.ndarray: ...
@overload
def values_at(coefficients: Array, unit: Array, tune: Tuning | None = None) -> jax.Array: ...
def values_at(coefficients: Array, unit: Array, tune: Tuning | None = None) -> Array:
    """Evaluate ``(m, r)`` series at ``(P,)`` points, giving ``(P, r)``, a block at a time."""
    count = len(coefficients)
    size = max(_LEAST_POINTS, _BASIS_NUMBERS // count)
    if not isinstance(coefficients, jax.Array) and not isinstance(unit, jax.Array):
        return map_blocks(
            lambda part: basis(part, count).T @ coefficients, unit, size, on_host=True
        )

    def run(coefficients: Array, unit: jax.Array) -> jax.Array:
        def block(unit: jax.Array) -> jax.Array:
            return einsum("mp,mr->pr", basis(unit, count, tune), coefficients)

        return map_blocks(block, unit, (tune or tuning()).rows(count, size))

    return with_auto_sharding(run, coefficients, jnp.asarray(unit))


def derivative(coefficients: SameArray) -> SameArray:
    """Differentiate ``(m, r)`` series. The shape stays, so the last row is zero.

    Coefficient k of the derivative is the sum of 2 j c_j over j = k + 1, k + 3, ..., and half of
    that for k = 0.
    """
    count, width = coefficients.shape
    degrees = np.arange(count, dtype=coefficients.dtype)[:, None]
    terms = pad_rows((2 * degrees * coefficients)[1:], round_up(count, 2))
    sums = terms.reshape(-1, 2, width)[::-1].cumsum(0)[::-1].reshape(-1, width)[:count]
    return sums * np.where(degrees == 0, 0.5, 1).astype(coefficients.dtype)


def antiderivative(coefficients: SameArray) -> SameArray:
    """Integrate ``(m, r)`` series from -1, giving ``(m + 1, r)``.

    Coefficient k of the integral is (c_(k-1) - c_(k+1)) / 2k, with c_0 doubled. The constant term
    makes it zero at -1, where T_k is (-1)^k.
    """
    xp = namespace(coefficients)
    count = len(coefficients)
    degrees = np.arange(1, count + 1, dtype=coefficients.dtype)[:, None]
    below = xp.concatenate([2 * coefficients[:1], coefficients[1:]])
    terms = (below - pad_rows(coefficients, count + 2)[2:]) / (2 * degrees)
    return xp.concatenate([xp.sum(terms * (2 * (degrees % 2) - 1), 0, keepdims=True), terms])


def integrals(count: int) -> np.ndarray:
    """Return the integrals of T_0 to T_(count - 1) over [-1, 1]."""
    result = np.zeros(count)
    result[::2] = 2 / (1 - np.arange(0.0, count, 2) ** 2)
    return result


@lru_cache(maxsize=32)
def quadrature_weights(count: int) -> np.ndarray:
    """Return the Clenshaw-Curtis weights of ``count >= 2`` nodes."""
    ends = np.ones(count)
    ends[[0, -1]] = 0.5
    return to_values(integrals(count) * ends, count) * ends * 2 / (count - 1)


def kept_length(sizes: np.ndarray, error: float) -> int:
    """Return the fewest leading entries, at least one, that leave a tail of 2-norm <= ``error``."""
    scale = sizes.max(initial=0) or 1.0
    tails = np.sqrt(np.cumsum((sizes[::-1] / scale) ** 2))
    return max(1, int(np.count_nonzero(tails > error / scale)))
