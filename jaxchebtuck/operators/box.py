"""What the equations on a box share: the kinds of its faces, and the modes of each axis."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, ArrayLike, is_traced, matmul
from .._base.limits import check_memory
from ..function.chebtuck import ChebTuck
from .legendre import modes, to_chebyshev, to_legendre
from .problem import Problem
from .series import AXES, overlap, padded, with_rows

#: Per axis, whether the low face and the high face have a Neumann condition.
Faces: TypeAlias = tuple[tuple[bool, bool], ...]

#: The most nodes on an axis that a search goes to.
MOST_NODES = 2049
# The lowest polynomial that vanishes at both ends has this many coefficients.
_FEWEST_COEFFICIENTS = 3


def as_faces(neumann: ArrayLike, function: ChebTuck, name: str) -> Faces:
    """Check the faces of a function's box. Those of the axes that it lacks are free."""
    ndim = function.ndim
    if ndim > AXES:
        raise ValueError(f"{name} has {ndim} variables; pass a function of one, two or three.")
    if is_traced(neumann):
        raise ValueError("neumann is traced; pass Python or NumPy bools, or make it static in jit.")
    try:
        flags = np.broadcast_to(np.asarray(neumann), (ndim, 2))
    except ValueError:
        flags = None
    if flags is None or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"neumann is {neumann!r}; pass bools that broadcast to the shape ({ndim}, 2): one "
            "(low face, high face) pair for each variable."
        )
    return padded([(bool(low), bool(high)) for low, high in flags], (True, True))


class Axis(NamedTuple):
    """The modes of one axis, and the ways to and from them.

    Attributes:
        eigenvalues: Those of -u'', with lengths in the box's ``unit``.
        vectors: The modes, as columns of Legendre coefficients.
        to_legendre: For Chebyshev coefficients, of any count up to its own.
        to_chebyshev: From the modes' Legendre coefficients to the result's nodes.
    """

    eigenvalues: Array
    vectors: Array
    to_legendre: Array
    to_chebyshev: Array

    def to_modes(self, factor: Array) -> Array:
        """Project columns of Chebyshev coefficients onto the modes."""
        count = len(factor)
        return overlap(self.vectors, matmul(self.to_legendre[:count, :count], factor))

    def from_modes(self, amplitudes: Array) -> Array:
        """Return the Chebyshev coefficients of columns of amplitudes."""
        return matmul(self.to_chebyshev, matmul(self.vectors, amplitudes))

    def rows_to_modes(self, rows: Array) -> Array:
        """Return the rows that act on amplitudes as these act on Chebyshev coefficients."""
        return matmul(matmul(rows, self.to_chebyshev), self.vectors)


def half_lengths(domain: Sequence[tuple[float, float]]) -> tuple[float, np.ndarray]:
    """Return the longest half side, and in that unit all three. It keeps float32 in range."""
    halves = [(high - low) / 2 for low, high in domain]
    return max(halves), np.array(padded(halves, max(halves))) / max(halves)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BoxProblem(Problem):
    """An equation on the box ``domain``. ``own_nodes`` are the most that any of its data have."""

    faces: Faces
    own_nodes: tuple[int, ...]

    @property
    def least_inner(self) -> tuple[int, ...]:
        return padded([_FEWEST_COEFFICIENTS] * len(self.domain), 1)

    def axes(self, nodes: tuple[int, ...], inner: tuple[int, ...]) -> tuple[Axis, ...]:
        """Return the matrices of the three axes."""
        lengths = np.maximum(inner, self.own_nodes)
        check_memory(
            40 * (lengths.astype(float) ** 2).sum(),
            f"{self.name} with nodes {tuple(lengths[: len(self.domain)].tolist())}",
            "pass fewer nodes, or data that have fewer",
        )
        axes = []
        for axis, half in enumerate(half_lengths(self.domain)[1]):
            eigenvalues, vectors = modes(inner[axis], self.faces[axis])
            back = with_rows(to_chebyshev(inner[axis]), nodes[axis])
            axes.append(
                Axis(eigenvalues / half**2, vectors, to_legendre(self.own_nodes[axis]), back)
            )
        return tuple(axes)
