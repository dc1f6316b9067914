"""How far a fit may be off where there are no samples. For NumPy and JAX alike.

Held-out samples measure the error only near the other samples. Two things escape them: least
squares magnifies the misfit towards corners and gaps, and a degree that is missing from the series
may vanish at all samples, as it does between the levels of a grid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, einsum, matmul, namespace, norm, row_products
from ...chebyshev.nodes import chebyshev_nodes
from ...chebyshev.series import basis
from ...tensor.formats import Tucker
from .least_squares import (
    Samples,
    factor_design,
    factor_values,
    normal_equations,
    orthonormal_slices,
    partners,
)
from .samples import conditions

# A value is undetermined if this share of its dependence on the unknowns is fixed by damping alone.
_BLIND = 0.03


class Leverage(NamedTuple):
    """Per point: the fit's variance for unit noise in the samples; and if they leave it open."""

    variance: Array
    blind: Array


def _block_leverage(fitted: Sequence[Array], asked: Sequence[Array]) -> Leverage:
    normal = normal_equations(fitted, 0 * fitted[0][:, :1])[0]
    rows = row_products(asked).T
    solved = normal.solve(normal.scale * rows)
    lengths = norm(normal.scale * rows, 0)
    blind = normal.damping * norm(solved, 0) > _BLIND * lengths
    return Leverage((normal.scale * rows * solved).sum(0), blind)


def leverage(series: Tucker, samples: Samples, bases: Sequence[Array]) -> Leverage:
    """Return the leverage at points, given their ``bases``: summed over the core and factors."""
    own, asked = factor_values(series, samples.bases), factor_values(series, bases)
    variance, blind = _block_leverage(own, asked)
    for axis, (count, rank) in enumerate(zip(series.shape, series.ranks, strict=True)):
        if rank < count:
            core = orthonormal_slices(series.core, axis)[0]
            more = _block_leverage(
                factor_design(samples.bases[axis][:, :count], partners(core, own, axis)),
                factor_design(bases[axis][:, :count], partners(core, asked, axis)),
            )
            variance = variance + more.variance.reshape(len(variance), -1).max(1)
            blind = blind | more.blind.reshape(len(blind), -1).any(1)
    return Leverage(variance, blind)


def concealment(coordinates: Array, nodes: int, slopes: bool) -> Array:
    """Return the ratio of the next two degrees' largest error to its RMS at the samples."""
    xp, dtype = namespace(coordinates), coordinates.dtype
    rows, eps = conditions(coordinates, nodes + 2, slopes), float(np.finfo(dtype).eps)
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


def tail(series: Tucker, axis: int, bases: Sequence[Array]) -> Array:
    """Guess each component's error along an axis by its last two degrees, at these points."""
    xp, factor = namespace(series), series.factors[axis]
    mix = partners(series.core, factor_values(series, bases), axis)
    last = factor[max(len(factor) - 2, 1) :]
    return xp.abs(einsum("mr,prk->pmk", last, mix)).sum(1).max(0)
