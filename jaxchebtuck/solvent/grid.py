"""A product grid with a uniform core and stretched outer cells, and its Laplacian.

Along each axis::

    |        |    |  | ||||||||||||||||| |  |    |        |
    zero       tail          core           tail       zero

The molecule lies in the core. The tail carries the field far enough for it to be set to zero on
the last node. A field is a flat array with z running fastest. An edge has the index of the node at
its low end, so that a step along an axis is a shift by that axis's stride.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.arrays import Array, einsum, round_up
from .._jax.registration import serializable

#: Each cell of the tail is this much longer than the last, as far as potentials are wanted.
_GROWTH = 1.15
#: Beyond that, the growth itself grows by this factor,
_ACCELERATION = 1.3
#: until the tail is this many times as long.
_FAR = 8
#: Counts of nodes are rounded up to this, so that like molecules share compiled code.
_NODE_STEP = 4
#: The Green's function of the seven-point Laplacian at its source, from Watson's integral.
_WATSON = 0.252731009858663


@serializable
class StretchedAxis(NamedTuple):
    """One axis of the grid, with n nodes.

    Attributes:
        nodes: Their coordinates, from the centre of the grid.
        widths: The lengths of the cells around them, and zero at both ends.
        inverse_steps: One over the distance to the next node, and zero at the last.
        modes: ``(n, n - 2)`` eigenvectors of the second difference, orthonormal under ``widths``.
        eigenvalues: Those of minus the second difference.
    """

    nodes: Array
    widths: Array
    inverse_steps: Array
    modes: Array
    eigenvalues: Array

    def cropped(self, trim: int) -> "StretchedAxis":
        """Return the axis less so many nodes at each end, with all of its modes."""
        nodes, widths, inverse_steps, modes = (part[trim:-trim] for part in self[:-1])
        return StretchedAxis(nodes, widths, inverse_steps, modes, self.eigenvalues)


@serializable
class StretchedGrid(NamedTuple):
    """The grid.

    Attributes:
        axes: The three axes.
        spacing: Of the core.
        core: Half of its ``(3,)`` side lengths.
        image: By how much the grounded ends lower the potential of a unit charge in the core.
    """

    axes: tuple[StretchedAxis, ...]
    spacing: Array
    core: Array
    image: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(len(axis.nodes) for axis in self.axes)

    @property
    def strides(self) -> tuple[int, int, int]:
        """How far apart neighbours along each axis are in a flat field."""
        _, rows, columns = self.shape
        return rows * columns, columns, 1

    def in_cells(self, points: Array) -> Array:
        """Return the fractional node indices of ``(P, 3)`` points in the core."""
        return points / self.spacing + (np.array([self.shape], points.dtype) - 1) / 2

    def points(self, nodes: jax.Array) -> tuple[jax.Array, ...]:
        """Return the x, y and z of nodes, given their flat indices."""
        triples = zip(self.axes, self.strides, self.shape, strict=True)
        return tuple(
            jnp.asarray(axis.nodes)[
                jax.lax.rem(jax.lax.div(nodes, np.int32(step)), np.int32(count))
            ]
            for axis, step, count in triples
        )

    def cropped(self, trim: int) -> "StretchedGrid":
        """Return the grid less so many nodes at each end. Its ``invert`` is that of the whole."""
        return self._replace(axes=tuple(axis.cropped(trim) for axis in self.axes))

    def without_faces(self, field: jax.Array) -> jax.Array:
        """Return a field with zeros on the outermost nodes."""
        inner = field.reshape(self.shape)[1:-1, 1:-1, 1:-1]
        return jnp.pad(inner, 1).ravel()

    def volumes(self) -> jax.Array:
        """Return the volume of the cell around each node."""
        return _outer([axis.widths for axis in self.axes])

    def couplings(self, along: int) -> jax.Array:
        """Return the conductance in vacuum of each edge along an axis: its area over its length."""
        factors = [axis.widths for axis in self.axes]
        factors[along] = self.axes[along].inverse_steps
        return _outer(factors)

    def inverse(
        self, dtype: np.dtype, screening: Array | float = 0.0
    ) -> Callable[[jax.Array], jax.Array]:
        """Return the solver of (-laplacian + screening) u = sources / volumes.

        The operator is a Kronecker sum, so each axis's eigenvectors diagonalise it. That takes six
        matrix products, each of which also turns the axes by one place.
        """
        modes = [axis.modes.astype(dtype) for axis in self.axes]
        x, y, z = (axis.eigenvalues.astype(dtype) for axis in self.axes)
        spectrum = x[:, None, None] + y[None, :, None] + z[None, None, :]
        gains = 1 / (spectrum.ravel() + jnp.asarray(screening, dtype))

        def solve(field: jax.Array) -> jax.Array:
            for matrix in modes:
                field = einsum("nr,nm->rm", field.reshape(len(matrix), -1), matrix)
            field = field.ravel() * gains
            for matrix in reversed(modes):
                field = einsum("nm,rm->nr", matrix, field.reshape(-1, matrix.shape[1]))
            return field.ravel()

        return solve

    def invert(self, sources: jax.Array, screening: Array | float = 0.0) -> jax.Array:
        """Apply the ``inverse`` once, in the dtype of the sources."""
        return self.inverse(sources.dtype, screening)(sources)


def _outer(factors: Sequence[Array]) -> jax.Array:
    x, y, z = map(jnp.asarray, factors)
    return (x[:, None, None] * y[None, :, None] * z[None, None, :]).ravel()


def shifted(field: jax.Array, offset: int) -> jax.Array:
    """Return ``field[i + offset]`` for each ``i``, and zero beyond the ends."""
    return jax.lax.pad(field, jnp.zeros((), field.dtype), [(-offset, offset, 0)])


def _tail(spacing: float, gentle: float) -> np.ndarray:
    """Return how far the tail's nodes are from the core. Its cells grow slowly up to ``gentle``."""
    distances = [0.0]
    step = spacing
    growth = _GROWTH
    while distances[-1] < _FAR * gentle:
        if distances[-1] > gentle:
            growth *= _ACCELERATION
        step *= growth
        distances.append(distances[-1] + step)
    return np.array(distances[1:])


def spare_layers(spacing: float, gentle: float, distance: float) -> int:
    """Return how many of the tail's layers can be cropped, if one must stay this far out."""
    return max(int(np.sum(_tail(spacing, gentle) >= distance)) - 1, 1)


def _core_count(half_side: float, spacing: float) -> int:
    return round_up(math.ceil(2 * half_side / spacing) + 1, _NODE_STEP)


def grid_shape(half_sides: np.ndarray, spacing: float, gentle: float) -> tuple[int, ...]:
    """Return the shape that ``make_grid`` would give."""
    outer = 2 * len(_tail(spacing, gentle))
    return tuple(_core_count(half_side, spacing) + outer for half_side in half_sides)


def _axis(nodes: np.ndarray) -> StretchedAxis:
    steps = np.diff(nodes)
    # With geometric means, differences on a geometric tail converge far faster than with midpoints.
    widths = np.sqrt(steps[1:] * steps[:-1])
    diagonal = (1 / steps[1:] + 1 / steps[:-1]) / widths
    beside = -1 / (steps[1:-1] * np.sqrt(widths[1:] * widths[:-1]))
    eigenvalues, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
    modes = np.pad(vectors / np.sqrt(widths)[:, None], ((1, 1), (0, 0)))
    return StretchedAxis(nodes, np.pad(widths, 1), np.append(1 / steps, 0), modes, eigenvalues)


def _image(axes: Sequence[StretchedAxis], spacing: float) -> np.ndarray:
    """Compare a unit charge's potential on its own node with that on an endless uniform grid."""
    x, y, z = (axis.modes[len(axis.nodes) // 2] ** 2 for axis in axes)
    plane = np.add.outer(axes[1].eigenvalues, axes[2].eigenvalues)
    layers = [y @ (1 / (plane + eigenvalue)) @ z for eigenvalue in axes[0].eigenvalues]
    return np.asarray(4 * math.pi * (_WATSON / spacing - x @ np.array(layers)))


def make_grid(half_sides: np.ndarray, spacing: float, gentle: float) -> StretchedGrid:
    """Return a grid around the origin, on the host, whose core has at least these half sides."""
    tail = _tail(spacing, gentle)
    axes = []
    ends = []
    for half_side in half_sides:
        count = _core_count(half_side, spacing)
        core = spacing * (np.arange(count) - (count - 1) / 2)
        axes.append(_axis(np.concatenate([core[0] - tail[::-1], core, core[-1] + tail])))
        ends.append(core[-1])
    return StretchedGrid(tuple(axes), np.asarray(spacing), np.array(ends), _image(axes, spacing))
