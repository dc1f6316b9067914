"""A Tucker tensor whose core is a tensor train. Host code.

The full core has the product of the ranks as its size, and a train only their sum::

    cars      G0 ---- G1 ---- G2 ---- components
              |       |       |
    factors   U0      U1      U2
              |       |       |

Each entry of the core is a product of one matrix from each car. This is the extended functional
tensor train of Strössner, Sun and Kressner (2024).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import mode_product, row_products, unfold
from ..chebyshev.series import kept_length
from . import components
from .formats import Tucker
from .subspace import left_singular


class Train(NamedTuple):
    """Cars of shape ``(left bond, rank, right bond)``, and factors of shape ``(nodes, rank)``.

    The first bond has size 1, and the last is the axis of the components.
    """

    cars: Sequence[np.ndarray]
    factors: Sequence[np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each factor."""
        return tuple(map(len, self.factors))

    @property
    def ranks(self) -> tuple[int, ...]:
        """The Tucker ranks."""
        return tuple(car.shape[1] for car in self.cars)

    def scaled(self, sizes: np.ndarray) -> "Train":
        """Multiply each component by its entry of ``sizes``."""
        return Train([*self.cars[:-1], self.cars[-1] * sizes], self.factors)

    def contracted(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        """Contract the core with ``(P, rank)`` rows on every axis, giving ``(P, C)`` values."""
        weights = np.ones((len(rows[0]), 1))
        for car, own in zip(self.cars, rows, strict=True):
            weights = through_car(weights, own, car)
        return weights

    def to_tucker(self) -> Tucker:
        """Multiply the cars out."""
        half = len(self.cars) // 2
        left = _joined(self.cars[:half])
        right = _joined(self.cars[half:])
        core = left @ right.reshape(left.shape[1], -1)
        return Tucker(core.reshape(*self.ranks, -1), tuple(self.factors))


def through_car(weights: np.ndarray, rows: np.ndarray, car: np.ndarray) -> np.ndarray:
    """Carry ``(P, left bond)`` weights to the right bond, given ``(P, rank)`` rows of the axis."""
    return row_products([weights, rows]) @ car.reshape(-1, car.shape[2])


def _joined(cars: Sequence[np.ndarray]) -> np.ndarray:
    """Return the product of neighbouring cars, as a matrix with a column for the last bond."""
    product = np.eye(len(cars[0]))
    for car in cars:
        product = (product @ unfold(car, 0)).reshape(-1, car.shape[2])
    return product


def _gathered_on_first(train: Train) -> Train:
    """Return the same tensor with orthonormal factors, and orthonormal rows in all later cars."""
    factors, triangles = zip(*map(np.linalg.qr, train.factors), strict=True)
    cars = [mode_product(car, tri, 1) for car, tri in zip(train.cars, triangles, strict=True)]
    for axis in range(len(cars) - 1, 0, -1):
        rows, triangle = np.linalg.qr(unfold(cars[axis], 0).T)
        cars[axis] = rows.T.reshape(-1, *cars[axis].shape[1:])
        cars[axis - 1] = cars[axis - 1] @ triangle.T
    return Train(cars, factors)


def round_train(
    train: Train,
    sizes: np.ndarray | None = None,
    rank_error: float = 0.0,
    degree_error: float = 0.0,
    most: Sequence[int] | None = None,
) -> tuple[Train, float]:
    """Run the sequentially truncated HOSVD, without forming the core.

    While all cars to its left have orthonormal columns and all to its right orthonormal rows, a
    car has the singular values that the whole tensor has along that axis. So one sweep cuts every
    axis. It leaves orthonormal factors, and all of the norm in the last car.

    Args:
        train: The tensor.
        sizes: The unit of each component, for all errors. By default it is the component's largest
            entry in the last car, so that rounding spares a small one.
        rank_error: The Frobenius norm of what lower ranks may lose.
        degree_error: The same for shorter factors. With zero they keep their length.
        most: Caps on the ranks.

    Returns:
        The new train, and the Frobenius norm of what the lower ranks lost.
    """
    if sizes is None:
        sizes = components.peaks(train.cars[-1], 2)
    nonzero = train.cars[-1].any((0, 1))
    train = _gathered_on_first(train.scaled(1 / sizes))
    cars = list(train.cars)
    factors = list(train.factors)
    share = 1 / math.sqrt(len(cars))
    lost = 0.0
    for axis, factor in enumerate(factors):
        car = cars[axis]
        if degree_error:
            vectors, values = left_singular(unfold(car, 1))
            by_degree = np.linalg.norm(factor @ (vectors * values), axis=1)
            factor, triangle = np.linalg.qr(factor[: kept_length(by_degree, share * degree_error)])
            car = mode_product(car, triangle, 1)
        vectors, values = left_singular(unfold(car, 1))
        rank = kept_length(values, share * rank_error)
        if most is not None:
            rank = min(rank, most[axis])
        lost = math.hypot(lost, *values[rank:])
        vectors = vectors[:, :rank]
        factors[axis] = factor @ vectors
        car = mode_product(car, vectors.T, 1)
        cars[axis] = car
        if axis + 1 < len(cars):
            columns, triangle = np.linalg.qr(car.reshape(-1, car.shape[2]))
            cars[axis] = columns.reshape(*car.shape[:2], -1)
            cars[axis + 1] = mode_product(cars[axis + 1], triangle, 0)
    return Train(cars, factors).scaled(sizes * nonzero), lost


def slice_weights(train: Train) -> list[np.ndarray]:
    """Return per axis the norms of the core's slices, for a result of ``round_train``."""
    gram = np.eye(train.cars[-1].shape[2])
    weights = []
    for car in reversed(train.cars):
        weighted = car @ gram
        weights.append(np.sqrt(np.abs((weighted * car).sum((0, 2)))))
        gram = unfold(weighted, 0) @ unfold(car, 0).T
    return weights[::-1]
