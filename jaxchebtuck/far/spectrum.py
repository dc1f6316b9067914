"""The long range's Fourier transform as a table, so that wave vectors can follow a traced cell."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from .._base.arrays import Array, SameArray, namespace
from .._jax.access import take
from .._jax.registration import serializable

_STATIC = {"static": True}
_WIDTH = 0.125  # of a piece, in log k^2


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """Polynomials in log k^2 on equal pieces from ``lowest`` = k^2 on.

    Above them the transform is negligible, and taken as zero. Below them it is NaN.
    """

    #: ``(power, piece)``, highest power first.
    pieces: Array
    lowest: float = dataclasses.field(metadata=_STATIC)

    def __call__(self, squares: SameArray) -> SameArray:
        """Return the transform at squared wave numbers."""
        xp = namespace(squares, self.pieces)
        ratios = squares * (1 / self.lowest)
        scaled = xp.log(xp.where(ratios < 1, np.nan, ratios)) * (1 / _WIDTH)
        last = self.pieces.shape[1] - 1
        piece = xp.minimum(xp.floor(xp.nan_to_num(scaled)), last)
        place = xp.minimum(2 * (scaled - piece) - 1, 1)
        # Power by power, the look-ups fuse with the sum. All at once, they would fill a grid each.
        index = piece.astype(np.int32)
        total = xp.zeros_like(place)
        for row in xp.asarray(self.pieces):
            total = total * place + (row[index] if xp is np else take(row, index))
        return total


def tabulate(
    transform: Callable[[np.ndarray], np.ndarray], lowest: float, highest: float, accuracy: float
) -> Spectrum:
    """Return the table of a function of the wave number, between two wave numbers."""
    count = max(math.ceil(2 * math.log(highest / lowest) / _WIDTH), 1)
    terms = min(4 + math.ceil(0.55 * math.log10(1 / accuracy)), 12)
    places = np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
    waves = lowest * np.exp(_WIDTH / 2 * (np.arange(count) + (places[:, None] + 1) / 2))
    pieces = np.linalg.solve(np.vander(places), transform(waves))
    return Spectrum(np.pad(pieces, ((0, 0), (0, 1))), float(lowest) ** 2)
