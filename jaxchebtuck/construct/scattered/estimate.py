"""How far a fit may be off where there are no samples. For NumPy and JAX alike.

Held-out samples measure the error only near the other samples. Two things escape them: least
squares magnifies the misfit towards corners and gaps, and a degree that is missing from the series
may vanish at all samples, as it does between the levels of a grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, einsum, matmul, namespace, norm, row_products
from ...chebyshev.nodes import chebyshev_nodes
from ...chebyshev.series import basis
from ...tensor.formats import Tucker
from .coverage import probes
from .least_squares import (
    Equations,
    factor_design,
    factor_values,
    normal_equations,
    orthonormal_slices,
    partners,
    residual,
)
from .samples import Samples, conditions, polynomials, value_equations

# A value is undetermined if this share of its dependence on the unknowns is fixed by damping alone.
_BLIND = 0.03
# The largest error is taken to be this many standard deviations of the fit.
_DEVIATIONS = 3
# A degree that the samples see this many times too small is hidden from them.
_HIDDEN = 100
# So many samples are judged as if left out. Leverage is overstated near 1, hence the cap on it.
_OUTERMOST = 256
_MOST_PULL = 0.8


class Leverage(NamedTuple):
    """Per point: the fit's variance for unit noise in the samples; and if they leave it open."""

    variance: Array
    blind: Array


def _block_leverage(fitted: Sequence[Array], asked: Sequence[Array]) -> Leverage:
    """Return aᵀ (AᵀA)⁻¹ a, for the design A of the samples and each row a that is asked for."""
    normal = normal_equations(fitted, 0 * fitted[0][:, :1])[0]
    rows = row_products(asked).T
    solved = normal.solve(normal.scale * rows)
    lengths = norm(normal.scale * rows, 0)
    blind = normal.damping * norm(solved, 0) > _BLIND * lengths
    return Leverage((normal.scale * rows * solved).sum(0), blind)


def leverage(series: Tucker, equations: Equations, bases: Sequence[Array]) -> Leverage:
    """Return the leverage at points, given their ``bases``: summed over the core and factors."""
    own = factor_values(series, equations.bases)
    asked = factor_values(series, bases)
    variance, blind = _block_leverage(own, asked)
    for axis, (count, rank) in enumerate(zip(series.shape, series.ranks, strict=True)):
        if rank < count:
            core = orthonormal_slices(series.core, axis)[0]
            more = _block_leverage(
                factor_design(equations.bases[axis][:, :count], partners(core, own, axis)),
                factor_design(bases[axis][:, :count], partners(core, asked, axis)),
            )
            variance = variance + more.variance.reshape(len(variance), -1).max(1)
            blind = blind | more.blind.reshape(len(blind), -1).any(1)
    return Leverage(variance, blind)


def _concealment(coordinates: Array, nodes: int, slopes: bool) -> Array:
    """Return the ratio of the next two degrees' largest error to its RMS at the samples."""
    xp = namespace(coordinates)
    dtype = coordinates.dtype
    eps = float(np.finfo(dtype).eps)
    rows = conditions(coordinates, nodes + 2, slopes)
    # The added rows keep the triangle regular where there are fewer coordinates than nodes.
    rows = xp.concatenate([rows / len(rows) ** 0.5, eps * xp.eye(nodes + 2, dtype=dtype)])
    triangle = xp.linalg.qr(rows, mode="r")
    mimics = xp.linalg.solve(triangle[:nodes, :nodes], triangle[:nodes, nodes:])
    missing = xp.concatenate([-mimics, xp.eye(2, dtype=dtype)])
    anywhere = matmul(basis(chebyshev_nodes(4 * nodes + 9), nodes + 2).T.astype(dtype), missing)
    seen = norm(triangle[nodes:, nodes:], 0)
    # What rounding alone leaves of a degree is not seen either.
    seen = xp.where(seen > 100 * eps * norm(missing, 0), seen, eps**2)
    return (xp.abs(anywhere).max(0) / seen).max()


def _tail(series: Tucker, axis: int, bases: Sequence[Array]) -> Array:
    """Guess each component's error along an axis by its last two degrees, at these points."""
    xp = namespace(series)
    factor = series.factors[axis]
    mix = partners(series.core, factor_values(series, bases), axis)
    last = factor[max(len(factor) - 2, 1) :]
    return xp.abs(einsum("mr,prk->pmk", last, mix)).sum(1).max(0)


class FitErrors(NamedTuple):
    """Figures for each of K components.

    Attributes:
        size: The RMS of the values.
        training: The RMS error on the fitted samples.
        held: The RMS error on the held-out samples, or NaN if there are none.
        held_max: The largest such error.
        scatter: How far a misfit that is noise would move the fit where it is least certain.
        largest: The estimate of the largest error in the box.
        hidden: Shape ``(d, K)``: the error that may lie unseen between each axis's coordinates.
        blind: One flag: whether the samples leave the series undetermined somewhere.
    """

    size: Array
    training: Array
    held: Array
    held_max: Array
    scatter: Array
    largest: Array
    hidden: Array
    blind: Array


def rms(array: Array) -> Array:
    """Return the root mean square of each column."""
    return norm(array, 0) / math.sqrt(len(array))


def _between_levels(
    series: Tucker, kept: Samples, bases: Sequence[Array], seen: Array
) -> tuple[Array, Array]:
    """Return the ``(d, K)`` errors between each axis's coordinates, given the RMS error ``seen``.

    Also return the same with zeros for each axis on which the samples would show them.
    """
    xp = namespace(series, kept)
    between = []
    hidden = []
    for axis, nodes in enumerate(series.shape):
        coordinates = xp.asarray(kept.points[:, axis], series.core.dtype)
        factor = _concealment(coordinates, nodes, kept.slopes is not None)
        # Where the next degrees vanish at every sample, the last ones are all there is to go by.
        between.append(xp.minimum(factor * seen, _tail(series, axis, bases)))
        hidden.append(xp.where(factor > _HIDDEN, between[-1], 0))
    return xp.stack(between), xp.stack(hidden)


def fit_errors(
    series: Tucker, training: Equations, kept: Samples, held: Samples, result: np.dtype
) -> FitErrors:
    """Measure a fit to ``kept`` on the ``held`` samples, and extend that to the whole box.

    ``result`` is the dtype in which the series will be evaluated.
    """
    xp = namespace(series, kept)
    dtype = series.core.dtype
    size = rms(xp.concatenate([kept.values, held.values]))
    rounding = float(np.finfo(result).eps) * size
    on_kept = residual(series, value_equations(kept, series.shape))
    on_held = residual(series, value_equations(held, series.shape)) if len(held.points) else on_kept
    typical = xp.maximum(rms(on_held), rms(on_kept))
    held_max = xp.abs(on_held).max(0)

    outer = xp.argsort(-norm(kept.points, 1))[:_OUTERMOST]
    everywhere = probes(len(series.shape)).astype(dtype)
    asked = xp.concatenate([xp.asarray(kept.points, dtype)[outer], everywhere])
    bases = polynomials(asked, series.shape)
    variance, blind = leverage(series, training, bases)
    gain = xp.sqrt(variance.max())
    # An outer sample pulls the fit towards itself. This is its misfit, had it been left out.
    pull = xp.minimum(variance[: len(outer), None], _MOST_PULL)
    left_out = xp.maximum(xp.abs(on_kept[outer] / (1 - pull)).max(0), held_max)

    between, hidden = _between_levels(series, kept, bases, xp.maximum(typical, rounding))
    scatter = _DEVIATIONS * typical * gain
    candidates = [
        xp.abs(on_kept).max(0),
        left_out * xp.maximum(gain, 1),
        scatter,
        between.max(0),
        xp.where(blind.any(), size, 8 * rounding),
    ]
    unknown = 1 if len(held.points) else math.nan
    return FitErrors(
        size=size,
        training=rms(on_kept),
        held=rms(on_held) * unknown,
        held_max=held_max * unknown,
        scatter=scatter,
        largest=xp.stack(candidates).max(0) * unknown,
        hidden=hidden,
        blind=xp.any(blind),
    )
