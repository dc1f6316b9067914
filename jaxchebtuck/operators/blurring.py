"""Along one axis: the convolutions of a factor with many Gaussians, as series on another interval.

A wide Gaussian is a polynomial of low degree over the factor's interval, so one quadrature rule
serves for it. A narrow one is a step of the heat equation, of the time 1 / 4t^2. With free ends,
that step adds the mirror images of the wanted result g, and with ends held at zero it subtracts
them:

              a            x      b      2b - x
        ------|------------o------|------o------

        free(x) = g(x) + g(2b - x) + g(2a - x) + ...
        held(x) = g(x) - g(2b - x) - g(2a - x) + ...

So half their sum is g inside the interval, and half their difference is g outside. Further images
are out of a narrow Gaussian's reach. Both steps are diagonal in the ``modes``, whatever t is, so
no Gaussian needs a matrix of its own.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, einsum, matmul, namespace
from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from .legendre import cached_by_size, legendre_values, modes, to_chebyshev, to_legendre
from .series import overlap, with_rows

#: The factor's own interval, in whose coordinates all else is given.
UNIT = (-1.0, 1.0)

# From this rate on, a Gaussian falls to rounding within half of the interval.
_NARROW = 6.0
# The points of a quadrature rule that integrates all wider ones.
_POINTS = 80
# At this distance, one rule of twice the points serves for every Gaussian that reaches across.
_APART = 0.5
# Up to this size, a product of two square matrices costs less than it saves.
_MULTIPLIED_OUT = 400
# Smaller numbers would make subnormal products, which are slow.
_LEAST_DECAY = 1e-20
_LEAST_EXPONENT = -300.0


class HeatStep(NamedTuple):
    """The matrices of the narrow Gaussians, for one kind of end.

    Attributes:
        vectors: The modes, as columns of Legendre coefficients.
        decay: ``(modes, Gaussians)``: what is left of each mode.
        readout: Matrices whose product takes amplitudes to this step's share of the result.
    """

    vectors: Array
    decay: Array
    readout: tuple[Array, ...]


class Blur(NamedTuple):
    """The matrices of one axis. Each Gaussian is divided by its ``extent``.

    Attributes:
        to_legendre: For the factor's coefficients.
        wide: ``(nodes, Gaussians, degrees)``: from Legendre coefficients to the result's.
        steps: With free ends and with held ends, or nothing if no Gaussian is narrow.
    """

    to_legendre: Array
    wide: Array
    steps: tuple[HeatStep, ...]


def extent(rates: np.ndarray) -> np.ndarray:
    """Return about the largest integral of each Gaussian over the interval."""
    return math.sqrt(math.pi) / np.maximum(rates, math.sqrt(math.pi) / 2)


def _is_apart(target: tuple[float, float]) -> bool:
    return max(target[0], -target[1]) >= 1 + _APART


def takes_heat_steps(rates: np.ndarray, target: tuple[float, float]) -> np.ndarray:
    """Tell which Gaussians count as narrow. Their rounding errors do not fall with distance."""
    return (rates > _NARROW) & (not _is_apart(target))


@cached_by_size
def _wide(nodes: int, target: tuple[float, float], rates: tuple[float, ...], points: int) -> Array:
    sources, weights = np.polynomial.legendre.leggauss(points)
    t = np.array(rates)
    gaps = chebyshev_nodes(nodes, target)[:, None, None] - sources
    exponents = -((t[:, None] * gaps) ** 2)
    values = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > _LEAST_EXPONENT)
    moments = values.reshape(-1, points) @ (weights[:, None] * legendre_values(sources, points))
    return to_coefficients(moments.reshape(values.shape) / extent(t)[:, None])


def _from_legendre(inner: int, nodes: int, target: tuple[float, float]) -> tuple[Array, Array]:
    """Return the maps to the result's coefficients, for the free and for the held step."""
    if target == UNIT and nodes == inner:
        return to_chebyshev(inner), to_chebyshev(inner)
    points = chebyshev_nodes(nodes, target)
    outside = np.abs(points) > 1
    mirrored = np.where(outside, 2 * np.sign(points) - points, points)
    reached = np.abs(points) < 2
    values = legendre_values(np.where(reached, mirrored, 0), inner) * reached[:, None]
    free = to_coefficients(values)
    if not outside.any():
        return free, free
    return free, to_coefficients(np.where(outside[:, None], -values, values))


@cached_by_size
def _readouts(inner: int, nodes: int, target: tuple[float, float]) -> list[tuple[Array, ...]]:
    readouts: list[tuple[Array, ...]] = []
    for free, matrix in zip((True, False), _from_legendre(inner, nodes, target), strict=True):
        vectors = modes(inner, (free, free)).vectors
        small = max(inner, nodes) <= _MULTIPLIED_OUT
        readouts.append((matmul(matrix, vectors),) if small else (matrix, vectors))
    return readouts


def blur(
    rates: np.ndarray, own_nodes: int, inner: int, nodes: int, target: tuple[float, float]
) -> Blur:
    """Return the matrices for Gaussians of ascending ``rates``.

    The factor has ``own_nodes``, the heat steps have ``inner`` coefficients, and the result has
    ``nodes`` on the interval ``target``.
    """
    narrow = takes_heat_steps(rates, target)
    points = 2 * _POINTS if _is_apart(target) else _POINTS
    wide = _wide(nodes, target, tuple(rates[~narrow].tolist()), points)
    steps = []
    if narrow.any():
        for free, readout in zip((True, False), _readouts(inner, nodes, target), strict=True):
            eigenvalues, vectors = modes(inner, (free, free))
            exponents = -np.outer(eigenvalues, 0.25 / rates[narrow] ** 2)
            decay = np.exp(np.maximum(exponents, _LEAST_EXPONENT))
            steps.append(HeatStep(vectors, np.where(decay > _LEAST_DECAY, decay / 2, 0), readout))
    return Blur(to_legendre(own_nodes), wide[:, :, :own_nodes], tuple(steps))


class Blurred(NamedTuple):
    """A factor after each Gaussian: in effect an array ``(nodes, Gaussians, rank)``.

    The narrow Gaussians' part is held in the modes, and only thin matrices are taken there and
    back.
    """

    wide: Array
    narrow: tuple[Array, ...]
    steps: tuple[HeatStep, ...]

    def project(self, rows: Array) -> Array:
        """Contract the nodes with ``(width, nodes)`` rows, to ``(width, Gaussians, rank)``."""
        parts = [_times(rows, self.wide)]
        if self.steps:
            free, held = (
                _times(reduce(matmul, step.readout, rows), table)
                for step, table in zip(self.steps, self.narrow, strict=True)
            )
            parts.append(free + held)
        return namespace(parts).concatenate(parts, 1)

    def combine(self, weights: Array) -> Array:
        """Contract with ``(width, Gaussians, rank)`` weights, to ``(width, nodes)``."""
        count = self.wide.shape[1]
        total = einsum("wgr,ngr->wn", weights[:, :count], self.wide)
        for step, table in zip(self.steps, self.narrow, strict=True):
            in_modes = einsum("wgr,ngr->wn", weights[:, count:], table)
            total = total + reduce(matmul, [m.T for m in reversed(step.readout)], in_modes)
        return total


def _times(rows: Array, table: Array) -> Array:
    flat = table.reshape(len(table), math.prod(table.shape[1:]))
    return matmul(rows, flat).reshape(len(rows), *table.shape[1:])


def blurred(matrices: Blur, factor: Array) -> Blurred:
    """Apply the Gaussians to a factor of Chebyshev coefficients."""
    legendre = matmul(matrices.to_legendre, factor)
    wide = einsum("ngk,kr->ngr", matrices.wide, with_rows(legendre, matrices.wide.shape[2]))
    narrow = tuple(
        step.decay[:, :, None] * overlap(step.vectors, legendre)[:, None] for step in matrices.steps
    )
    return Blurred(wide, narrow, matrices.steps)
