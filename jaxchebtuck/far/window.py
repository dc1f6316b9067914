"""Uniform B-splines: the local basis in which the long range is summed and looked up.

A point touches ``order`` basis functions per axis, so it needs only a small block of the core.
B-splines reproduce polynomials, so a large smooth potential costs them no digits.
"""

import dataclasses
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from .._base.arrays import Array, SameArray, einsum, namespace
from .._jax.polynomials import derived, horner, polynomial
from ..kernels.sharp import WAVES, Aliasing


@lru_cache(maxsize=32)
def _pieces(order: int) -> np.ndarray:
    """Return ``(power, spline)`` coefficients on a cell [-1/2, 1/2], highest power first."""
    position = Polynomial([0.5, 1.0])
    zero = Polynomial([0.0])
    pieces = [Polynomial([1.0])]
    for degree in range(1, order):
        padded = [zero, *pieces, zero]
        pieces = [
            ((position + degree - j) * padded[j] + (j + 1 - position) * padded[j + 1]) / degree
            for j in range(degree + 1)
        ]
    return np.array([piece.coef[::-1] for piece in pieces]).T


@dataclasses.dataclass(frozen=True)
class Splines:
    """Splines of one ``order`` on equal ``cells``, in coordinates that run from -1/2 to 1/2.

    The cells are centred on zero, and together as long as ``spans``.
    """

    order: int
    cells: tuple[int, ...]
    spans: tuple[float, ...] = (1.0, 1.0, 1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of basis functions per axis."""
        return tuple(count + self.order - 1 for count in self.cells)

    @property
    def densities(self) -> np.ndarray:
        """The cells per unit of each coordinate."""
        return np.array(self.cells) / self.spans

    def locate(
        self, fractional: SameArray, axes: slice = slice(None)
    ) -> tuple[SameArray, SameArray]:
        """Return the cell of each ``(P, d)`` coordinate, and the place in it.

        A point on a face, or beyond it by rounding, gets the outermost cell. Callers report those
        that are farther out.
        """
        xp = namespace(fractional)
        counts = np.array([self.cells[axes]], fractional.dtype)
        scaled = fractional * self.densities[None, axes].astype(fractional.dtype)
        cell = xp.clip(xp.floor(xp.nan_to_num(scaled) + counts / 2), 0, counts - 1)
        return cell.astype(np.int32), scaled - (cell + (1 - counts) / 2)

    def weights(self, place: SameArray) -> SameArray:
        """Return the ``(..., order)`` values of the splines at a place."""
        xp = namespace(place)
        pieces = _pieces(self.order).astype(place.dtype)
        evaluate = horner if xp is np else partial(polynomial, horner)
        return xp.asarray(
            evaluate(pieces.reshape(len(pieces), *[1] * place.ndim, -1), place[..., None])
        )

    def polynomials(self, derivatives: int) -> list[np.ndarray]:
        """Return the ``(power, spline)`` coefficients on a cell, and those of their derivatives."""
        kinds = [_pieces(self.order)]
        for _ in range(derivatives):
            kinds.append(np.pad(derived(kinds[-1]), ((1, 0), (0, 0))))
        return kinds

    def jets(self, places: jax.Array, derivatives: int) -> jax.Array:
        """Return ``(..., 1 + derivatives, order)`` values at places, and derivatives per cell."""
        kinds = self.polynomials(derivatives)
        powers = [jnp.ones_like(places)]
        for _ in range(1, self.order):
            powers.append(powers[-1] * places)
        rows = jnp.stack(powers[::-1]).reshape(self.order, -1)
        found = einsum("np,nk->pk", rows, np.hstack(kinds).astype(places.dtype))
        return found.reshape(*places.shape, len(kinds), self.order)

    def dense_rows(self, cell: Array, weights: SameArray, axis: int) -> SameArray:
        """Return ``(P, order)`` weights as dense rows of one axis's splines."""
        slots = np.arange(self.shape[axis], dtype=np.int32)[None] - cell[:, None]
        where = namespace(weights).where
        terms = [where(slots == k, weights[:, k, None], 0) for k in range(self.order)]
        return sum(terms[1:], terms[0])

    def matrix(self, fractional: SameArray, axis: int) -> SameArray:
        """Return the dense ``(P, shape[axis])`` values of one axis's splines."""
        xp = namespace(fractional)
        cell, place = self.locate(xp.reshape(fractional, (-1, 1)), slice(axis, axis + 1))
        return self.dense_rows(cell[:, 0], self.weights(place[:, 0]), axis)


def _alias_ratios(order: int, angles: np.ndarray) -> np.ndarray:
    """Return the squared size of a wave's aliases beside its own, for angles per cell up to pi."""
    shifts = 2 * np.pi * np.array([-4, -3, -2, -1, 1, 2, 3, 4])
    return np.sum((angles[..., None] / (angles[..., None] + shifts)) ** (2 * order), -1)


def damping(order: int, angles: np.ndarray) -> np.ndarray:
    """Return the factor by which spreading and looking up shrink a wave, its aliases included."""
    return np.sinc(angles / (2 * np.pi)) ** (2 * order) * (1 + _alias_ratios(order, angles))


@lru_cache(maxsize=32)
def _log_aliasing(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, on logarithmic scales, shares of the top wave number and the two errors there.

    Along a random direction, each component is uniform. A wave beyond the top one is lost.
    """
    shares = np.concatenate([np.geomspace(1e-5, 0.1, 24)[:-1], np.linspace(0.1, 1.8, 86)])
    angles = np.pi * shares[:, None] * (np.arange(48) + 0.5) / 48
    ratios = _alias_ratios(order, np.minimum(angles, np.pi))
    lost = angles > np.pi
    wrong = np.where(lost, 0.5, ratios / (1 + ratios))
    values = np.minimum(6 * wrong.mean(1), 1)
    # The gradient of an alias is that of its own, higher wave number.
    extra = 3 * np.mean(np.where(lost, 0, wrong * 4 * (1 - angles / np.pi)), 1)
    return np.log(shares), np.log(values), np.log(values * shares**2 + extra)


def aliasing(order: int, top: float) -> Aliasing:
    """Return what splines get wrong, if their top wave number is ``top`` per cutoff."""
    shares, *logs = _log_aliasing(order)
    values, gradients = (np.exp(np.interp(np.log(WAVES / top), shares, each)) for each in logs)
    return Aliasing(values, np.maximum(gradients * top**2, values * WAVES**2))
