"""The error of a series against grid data: at the grid points, and between them.

Each figure has the shape of one value. All of this runs on NumPy and on JAX arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, matmul, mode_products, namespace
from ...chebyshev.series import basis, values_at
from ...chebyshev.splines import GridAxis
from ...tensor import components
from ...tensor.fibres import fibres, probe_indices
from ...tensor.formats import CP, Tensor, Tucker
from .axes import unit_rows

# Up to this size a matrix of polynomials is formed on the host, which leaves no loop to compile.
_LARGEST_BASIS = 2**21


class GridError(NamedTuple):
    """The largest error at grid points in the box, and ``(K, d)`` indices of points to watch.

    For full data that is the one point with the largest error. Indices count within the box.
    """

    largest: Array
    suspects: Array


def cropped(source: Tensor, grid: Sequence[GridAxis]) -> Tensor:
    """Return the data at the grid points that lie in the box."""
    if all(len(axis.inside) == len(axis.coordinates) for axis in grid):
        return source
    rows = tuple(slice(axis.inside[0], axis.inside[-1] + 1) for axis in grid)
    if isinstance(source, CP | Tucker):
        factors = tuple(factor[kept] for factor, kept in zip(source.factors, rows, strict=True))
        return source._replace(factors=factors)
    return source[rows]


def whole_fibres(source: Tensor, axis: int, through: Array, grid: Sequence[GridAxis]) -> Array:
    """Return fibres through points that are counted within the box, with their ends beyond it."""
    offsets = np.array([[each.inside[0] for each in grid]], through.dtype)
    return fibres(source, axis, through + offsets)


def factor_at(coefficients: Array, unit: np.ndarray) -> Array:
    """Evaluate series at concrete places on [-1, 1]."""
    if len(coefficients) * len(unit) > _LARGEST_BASIS:
        return values_at(coefficients, unit.astype(coefficients.dtype))
    return matmul(basis(unit, len(coefficients)).T.astype(coefficients.dtype), coefficients)


def _at_rows(result: Tucker, grid: Sequence[GridAxis]) -> Tucker:
    pairs = zip(result.factors, grid, strict=True)
    return Tucker(result.core, [factor_at(f, unit_rows(axis)) for f, axis in pairs])


@jax.jit
def _worst_entry(values: Array, approximation: Tucker) -> GridError:
    ndim = len(approximation.factors)
    errors = jnp.abs(mode_products(*approximation) - values)
    alike = errors
    if values.ndim > ndim:
        alike = components.over(errors, components.peaks(values, ndim))
        alike = alike.max(tuple(range(ndim, values.ndim)))
    rows = alike.reshape(len(alike), -1)
    row = jnp.argmax(rows.max(1))  # one argmax over the whole is several times slower
    index = jnp.unravel_index(row * rows.shape[1] + jnp.argmax(rows[row]), alike.shape)
    return GridError(errors.max(tuple(range(ndim))), jnp.stack(index)[None])


def at_grid(source: Tensor, result: Tucker, grid: Sequence[GridAxis]) -> GridError:
    """Measure at all grid points in the box; for a CP or a Tucker tensor, along some fibres."""
    source = cropped(source, grid)
    approximation = _at_rows(result, grid)
    if not isinstance(source, CP | Tucker):
        return _worst_entry(source, approximation)
    xp = namespace(source, result)
    through = probe_indices(source, len(grid))
    errors = [
        xp.abs(fibres(source, axis, through) - fibres(approximation, axis, through)).max((0, 1))
        for axis in range(len(grid))
    ]
    return GridError(xp.stack(errors).max(0), through)


class _Stencil(NamedTuple):
    """``(M,)`` places on [-1, 1], and the ``(W, M)`` rows and weights that give values there."""

    places: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


def _stencil(axis: GridAxis) -> _Stencil:
    """Interpolate halfway between grid points and on the faces, two degrees above the spline."""
    knots = axis.unit(axis.coordinates)
    width = max(axis.degree + 3, 4)
    if len(knots) < width:
        # One degree more or fewer would change nothing for an even or an odd function.
        width = max(len(knots) - 2, 1)
    places = np.clip((knots[1:] + knots[:-1]) / 2, -1, 1)
    places = np.unique(np.concatenate([places, [-1.0, 1.0]]))
    sign = np.sign(knots[1] - knots[0])
    first = np.searchsorted(sign * knots, sign * places) - width // 2
    # A centred stencil rounds off a kink just as the spline does, so each place gets a second.
    places = np.tile(places, 2)
    first = np.concatenate([first, first + width // 2 - 1])
    rows = np.clip(first, 0, len(knots) - width) + np.arange(width)[:, None]
    # The weights are Lagrange's polynomials.
    near = knots[rows]
    weights = np.ones(rows.shape)
    for own in range(width):
        others = np.delete(near, own, 0)
        weights[own] = np.prod((places - others) / (near[own] - others), 0)
    return _Stencil(places, rows, weights)


def between(source: Tensor, result: Tucker, grid: Sequence[GridAxis], through: Array) -> Array:
    """Estimate the largest error off the grid, on the fibres through these points in the box."""
    xp = namespace(source, result)
    core, factors = _at_rows(result, grid)
    errors = []
    for index, axis in enumerate(grid):
        stencil = _stencil(axis)
        data = whole_fibres(source, index, through, grid)
        weights = stencil.weights.reshape(stencil.rows.shape + (1,) * (data.ndim - 1))
        pairs = zip(weights.astype(data.dtype), stencil.rows, strict=True)
        expected = sum(weight * data[rows] for weight, rows in pairs)
        own = factor_at(result.factors[index], stencil.places)
        found = fibres(Tucker(core, [*factors[:index], own, *factors[index + 1 :]]), index, through)
        errors.append(xp.abs(found - expected).max((0, 1)))
    return xp.stack(errors).max(0)
