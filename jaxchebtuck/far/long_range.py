"""The long range as a linear map from charges on the mesh to the table of their potential.

    table = W' diag(multiplier) W mesh,

where W takes each axis to its waves, and the multiplier is the long range's Fourier transform.
Free space, wires, slabs and crystals differ only in which axes are periodic. In a crystal this is
the reciprocal part of particle-mesh Ewald.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Array, SameArray, mode_product, mode_products, namespace
from .._base.tuning import Tuning
from .._jax.registration import serializable
from ..kernels.mixture import Mixture
from ..kernels.sharp import WAVES, SharpSplit
from ..kernels.zero_mode import zero_mode
from ..space.vectors import Flags, inverse, volume
from . import waves
from .spectrum import Spectrum, tabulate
from .window import Splines

_STATIC = {"static": True}
#: A table starts at this share of the least wave number that is served, to allow for rounding.
_BELOW = 0.99
#: No quadrature is asked for a smaller relative error.
_FINEST = 1e-18


@serializable
class Response(NamedTuple):
    """All that depends on the cell: the multiplier, and the constant potential of a unit charge."""

    multiplier: Array
    constant: Array


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LongRange:
    """All of the long range that depends on neither the charges nor the cell."""

    #: Per open axis, the matrix from splines to waves, and the squares of their wave numbers.
    bases: tuple[Array | None, ...]
    squares: tuple[Array | None, ...]
    #: The transform for the periodic modes other than zero, and its values in the zero mode.
    spectrum: Spectrum | None
    zero_mode: Array
    #: The constant and the factor of the logarithm that a ``ZeroMode`` has.
    constants: Array
    splines: Splines = dataclasses.field(metadata=_STATIC)
    periodic: Flags = dataclasses.field(metadata=_STATIC)

    def response(self, edges: SameArray) -> Response:
        """Return the response of the box with these edges, the open ones at right angles."""
        if self.spectrum is None:
            return Response(self.zero_mode, self.constants[0])
        xp = namespace(edges)
        dtype = edges.dtype
        reciprocal = 2 * np.pi * inverse(edges)
        size = volume(edges, self.periodic)
        last = max(axis for axis in range(3) if self.periodic[axis])

        # A wave vector has a part in the periodic directions, and one along each open axis.
        squares: Array = np.zeros((1, 1, 1), dtype)
        vector = [0.0] * 3
        weights = 1 / size
        is_zero = np.True_
        for axis, count in enumerate(self.splines.cells):
            shape = [-1 if other == axis else 1 for other in range(3)]
            if (open_squares := self.squares[axis]) is not None:
                squares = squares + open_squares.reshape(shape)
                continue
            numbers = waves.modes(count, axis == last).reshape(shape)
            vector = [vector[k] + numbers.astype(dtype) * reciprocal[k, axis] for k in range(3)]
            weights = weights * waves.mode_weights(numbers, count, self.splines.order).astype(dtype)
            is_zero = xp.logical_and(is_zero, numbers == 0)
        squares = squares + sum(part * part for part in vector)

        transform = self.spectrum(xp.where(is_zero, 2 * self.spectrum.lowest, squares))
        multiplier = xp.where(is_zero, self.zero_mode, transform) * weights
        return Response(multiplier, (self.constants[0] + self.constants[1] * xp.log(size)) / size)

    def table(self, mesh: jax.Array, multiplier: Array, tuning: Tuning) -> jax.Array:
        """Return the spline coefficients of the potential, less its constant.

        A fourth axis of ``mesh`` holds channels.
        """
        if mesh.ndim > 3:
            return jax.vmap(lambda each: self.table(each, multiplier, tuning), 3, 3)(mesh)
        periodic_axes = [axis for axis in range(3) if self.periodic[axis]]
        for axis in periodic_axes:
            mesh = waves.fold(mesh, axis, self.splines.cells[axis])
        array = _along_open_axes(mesh, self.bases)

        # Each axis becomes two, so that the cosines and the sines of an open one share a factor.
        shape = array.shape
        halved: list[int] = []
        for periodic, count in zip(self.periodic, shape, strict=True):
            halved += [1, count] if periodic else [2, count // 2]
        array = waves.convolve(
            array.reshape(halved),
            jax.numpy.expand_dims(multiplier, (0, 2, 4)),
            [2 * axis + 1 for axis in periodic_axes],
            tuning,
        )

        transposes = [None if basis is None else basis.T for basis in self.bases]
        array = _along_open_axes(array.reshape(shape), transposes)
        for axis in periodic_axes:
            array = waves.unfold(array, axis, self.splines.shape[axis])
        return array


def _along_open_axes(array: jax.Array, matrices: Sequence[Array | None]) -> jax.Array:
    given = {axis: matrix for axis, matrix in enumerate(matrices) if matrix is not None}
    if len(given) == 3:
        return mode_products(array, list(given.values()))
    for axis, matrix in given.items():
        array = mode_product(array, matrix, axis)
    return array


def wave_counts(
    splines: Splines, lengths: Sequence[float], periodic: Flags, cutoff: float, accuracy: float
) -> list[int]:
    """Estimate the number of waves per axis, for the cost model."""
    lowest_rate = 0.3 / math.hypot(*lengths)
    counts = list(splines.cells)
    for axis in range(3):
        if not periodic[axis]:
            rule = waves.open_rule(lengths[axis], cutoff, accuracy, lowest_rate)
            top = np.pi * splines.cells[axis] / lengths[axis]
            counts[axis] = 2 * round(float(rule.below(top)))
    return counts


def long_range(
    split: SharpSplit, splines: Splines, lengths: Sequence[float], periodic: Flags, accuracy: float
) -> LongRange:
    """Set up the long range on the host, in the units of the split's short range.

    ``lengths`` are in the user's units. Along a periodic edge, each is the greatest that is served.
    """
    short = split.short_range()
    cutoff = float(short.cutoff)
    strength = float(short.strength)
    sides = np.array(lengths) / float(short.unit)
    periods = sides[list(periodic)]
    open_axes = [axis for axis in range(3) if not periodic[axis]]

    across = math.hypot(*sides[open_axes]) / cutoff
    zero = zero_mode(split, len(periods), across, accuracy)
    if len(periods) and open_axes:
        # The widest Gaussians of a slab or a wire tower over the potential that they add up to.
        tower = abs(zero.constant) / math.prod(periods / cutoff) / (abs(split.peak) or np.inf)
        accuracy = max(accuracy / (3 * max(tower, 1)), _FINEST)
        zero = zero_mode(split, len(periods), across, accuracy)

    # No lattice has a wave longer than its longest edge, however skewed it is.
    lowest_mode = 2 * np.pi / max(periods, default=np.inf)
    lowest_rate = float(zero.wide.rates.min(initial=2.0)) / cutoff
    if len(periods):
        lowest_rate = min(lowest_rate, lowest_mode / math.sqrt(math.log(1 / accuracy)))
    bases: list[np.ndarray | None] = [None] * 3
    squares: list[np.ndarray | None] = [None] * 3
    for axis in open_axes:
        spacing = sides[axis] / splines.cells[axis]
        rule = waves.open_rule(sides[axis], cutoff, accuracy, lowest_rate)
        nodes, weights = rule.nodes(np.pi / spacing)
        bases[axis] = waves.open_basis(nodes, weights, spacing, splines.order, splines.shape[axis])
        squares[axis] = nodes**2

    tops = np.pi * np.array(splines.cells) / sides
    highest = min(2 * float(np.linalg.norm(tops)), 0.9 * WAVES[-1] / cutoff)

    def table_from(lowest: float, wide: Mixture) -> Spectrum:
        def transform(waves: np.ndarray) -> np.ndarray:
            return cutoff**3 / strength * split.transform(cutoff * waves, wide)

        return tabulate(transform, _BELOW * lowest, max(highest, lowest), accuracy)

    in_zero_mode = np.zeros((1, 1, 1))
    if open_axes:
        total = np.asarray(
            sum(np.ix_(*(np.zeros(1) if each is None else each for each in squares)))
        )
        in_zero_mode = table_from(math.sqrt(total.min()), zero.wide)(total)
    constants = np.array([zero.constant - zero.logarithm * math.log(cutoff), zero.logarithm])
    return LongRange(
        bases=tuple(bases),
        squares=tuple(squares),
        spectrum=table_from(lowest_mode, split.beyond.wide) if len(periods) else None,
        zero_mode=in_zero_mode,
        constants=constants * cutoff ** len(periods) / strength,
        splines=splines,
        periodic=periodic,
    )
