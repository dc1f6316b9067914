"""The long range as a linear map from the charges' moments to the table of their potential.

    table = W' diag(multiplier) W moments,

where W takes each axis to its waves, and the multiplier is the long range's Fourier transform.
Free space, wires, slabs and crystals differ only in which axes are periodic.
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
    #: The long range of a unit charge at its own position.
    own: Array
    splines: Splines = dataclasses.field(metadata=_STATIC)
    pbc: Flags = dataclasses.field(metadata=_STATIC)

    def response(self, edges: SameArray) -> Response:
        """Return the response of the box with these edges, the open ones at right angles."""
        if self.spectrum is None:
            return Response(self.zero_mode, self.constants[0])
        xp, dtype = namespace(edges), edges.dtype
        reciprocal, size = 2 * np.pi * inverse(edges), volume(edges, self.pbc)
        last = max(axis for axis in range(3) if self.pbc[axis])
        squares: Array = np.zeros((1, 1, 1), dtype)
        vector, weights, is_zero = [0.0] * 3, 1 / size, np.True_
        for axis, (count, open_squares) in enumerate(
            zip(self.splines.cells, self.squares, strict=True)
        ):
            shape = [-1 if other == axis else 1 for other in range(3)]
            if open_squares is not None:
                squares = squares + open_squares.reshape(shape)
                continue
            numbers = waves.modes(count, axis == last).reshape(shape)
            vector = [vector[k] + numbers.astype(dtype) * reciprocal[k, axis] for k in range(3)]
            weights = weights * waves.mode_weights(numbers, count, self.splines.order).astype(dtype)
            is_zero = xp.logical_and(is_zero, numbers == 0)
        transform = self.spectrum(xp.asarray(squares + sum(part * part for part in vector)))
        multiplier = xp.where(is_zero, self.zero_mode, transform) * weights
        return Response(multiplier, (self.constants[0] + self.constants[1] * xp.log(size)) / size)

    def table(self, moments: jax.Array, multiplier: Array, tuning: Tuning) -> jax.Array:
        """Return the spline coefficients of the potential, less its constant."""
        periodic = [axis for axis in range(3) if self.pbc[axis]]
        for axis in periodic:
            moments = waves.fold(moments, axis, self.splines.cells[axis])
        array = _along_open_axes(moments, self.bases)
        # Each axis becomes two, so that the cosines and the sines of an open one share a factor.
        shape = array.shape
        pairs = [(1, n) if flag else (2, n // 2) for flag, n in zip(self.pbc, shape, strict=True)]
        array = waves.convolve(
            array.reshape([n for pair in pairs for n in pair]),
            jax.numpy.expand_dims(multiplier, (0, 2, 4)),
            [2 * axis + 1 for axis in periodic],
            tuning,
        )
        array = _along_open_axes(
            array.reshape(shape), [None if basis is None else basis.T for basis in self.bases]
        )
        for axis in periodic:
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
    splines: Splines, lengths: Sequence[float], pbc: Flags, cutoff: float, accuracy: float
) -> list[int]:
    """Estimate the number of waves per axis, for the cost model."""
    lowest_rate, counts = 0.3 / math.hypot(*lengths), []
    for cells, length, periodic in zip(splines.cells, lengths, pbc, strict=True):
        rule = waves.open_rule(length, cutoff, accuracy, lowest_rate)
        counts.append(cells if periodic else 2 * round(float(rule.below(np.pi * cells / length))))
    return counts


def long_range(
    split: SharpSplit, splines: Splines, lengths: Sequence[float], pbc: Flags, accuracy: float
) -> LongRange:
    """Set up the long range on the host, for periodic edges no longer than ``lengths``."""
    cutoff, periodic = split.beyond.cutoff, sum(pbc)
    sides = [length for length, flag in zip(lengths, pbc, strict=True) if not flag]
    zero = zero_mode(split, periodic, math.hypot(*sides) / cutoff, accuracy)
    if 0 < periodic < 3:
        # The widest Gaussians of a slab or a wire tower over the potential that they add up to.
        size = math.prod(np.array(lengths)[list(pbc)] / cutoff)
        accuracy /= 3 * max(abs(zero.constant) / size / (abs(split.peak) or np.inf), 1)
        accuracy = max(accuracy, 1e-18)
        zero = zero_mode(split, periodic, math.hypot(*sides) / cutoff, accuracy)
    lowest_rate = float(zero.wide.rates.min(initial=2.0)) / cutoff
    lowest_mode = 2 * np.pi / max(np.array(lengths)[list(pbc)], default=np.inf)
    if periodic:
        lowest_rate = min(lowest_rate, lowest_mode / math.sqrt(math.log(1 / accuracy)))
    bases: list[np.ndarray | None] = [None] * 3
    squares: list[np.ndarray | None] = [None] * 3
    for axis in np.flatnonzero(~np.array(pbc)).tolist():
        spacing = lengths[axis] / splines.cells[axis]
        rule = waves.open_rule(lengths[axis], cutoff, accuracy, lowest_rate)
        nodes, weights = rule.nodes(np.pi / spacing)
        bases[axis] = waves.open_basis(nodes, weights, spacing, splines.order, splines.shape[axis])
        squares[axis] = nodes**2
    tops = np.pi * np.array(splines.cells) / lengths
    highest = min(2 * float(np.linalg.norm(tops)), 0.9 * WAVES[-1] / cutoff)

    def table_of(wide: Mixture, lowest: float) -> Spectrum:
        def transform(waves: np.ndarray) -> np.ndarray:
            return cutoff**3 * split.transform(cutoff * waves, wide)

        return tabulate(transform, lowest, highest, accuracy)

    in_zero_mode = np.zeros((1, 1, 1))
    if periodic < 3:
        total = sum(np.ix_(*(np.zeros(1) if each is None else each for each in squares)))
        in_zero_mode = table_of(zero.wide, 0.99 * math.sqrt(np.min(total)))(np.asarray(total))
    constants = np.array([zero.constant - zero.logarithm * math.log(cutoff), zero.logarithm])
    return LongRange(
        tuple(bases),
        tuple(squares),
        table_of(split.beyond.wide, 0.99 * lowest_mode) if periodic else None,
        in_zero_mode,
        constants * cutoff**periodic,
        np.array(split.peak),
        splines,
        pbc,
    )
