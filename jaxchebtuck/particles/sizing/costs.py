"""The cost model, by which a cutoff, a mesh and a route are chosen.

Its constants are fixed, so a choice never depends on a clock, and none of them bears on accuracy.
``benchmarks/costs.py`` measures them again, on whatever device it finds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.tuning import Tuning
from ...space.vectors import Flags


class Costs(NamedTuple):
    """Times in nanoseconds.

    Attributes:
        pair: Per pair in two tiles that meet, for the kernel and the gradients at both ends.
        term: Per such pair and term of the short range's polynomial.
        run: Per tile and column in its reach, to find and list the tiles that it meets.
        spread: Per charge and spline that it touches, to spread it.
        gather: Per point and spline that it touches, for a value and a gradient.
        fft: Per mesh point and binary digit of the periodic axes' size, there and back.
        product: Per multiplication in the matrix products of the open axes.
        wave: Per wave, to read and write it, and to find its multiplier.
        charge: Per charge, to sort it and to move its results.
        start: Per call of the tensor route, beyond what a direct sum takes.
    """

    pair: float
    term: float
    run: float
    spread: float
    gather: float
    fft: float
    product: float
    wave: float
    charge: float
    start: float

    def pairs(self, count: float, terms: int) -> float:
        """Return the time to visit pairs."""
        return count * (self.pair + self.term * terms)

    def mesh(self, shape: Sequence[int], waves: Sequence[int], periodic: Flags) -> float:
        """Return the time from a mesh of this shape to its table."""
        size = math.prod(waves)
        cyclic = math.prod(count for count, flag in zip(waves, periodic, strict=True) if flag)
        dense = sum(count for count, flag in zip(shape, periodic, strict=True) if not flag)
        between = math.sqrt(size * math.prod(shape))
        transforms = size * (self.wave + self.fft * math.log2(cyclic))
        return transforms + 2 * between * dense * self.product


# Measured on two cores with AVX-512, by the bytes of a float.
_CPU = {
    4: Costs(0.9, 0.016, 24, 0.33, 0.33, 0.2, 0.011, 2, 60, 1e5),
    8: Costs(1.9, 0.02, 24, 0.4, 0.42, 0.55, 0.028, 2.5, 60, 1e5),
}
# Never timed. These are the bytes that each job moves at 300 GB/s, or its arithmetic at 4 TFLOP/s,
# which is a modest GPU; a TPU spreads by matrix products, and gathers whole rows.
_GPU = Costs(0.06, 0.001, 0.5, 0.08, 0.04, 0.01, 0.0005, 0.15, 3, 4e5)
_TPU = _GPU._replace(spread=0.4, gather=0.3, fft=0.05, product=0.0001)


def costs(tuning: Tuning, dtype: np.dtype) -> Costs:
    """Return the constants of a platform."""
    return {"cpu": _CPU[dtype.itemsize], "gpu": _GPU, "tpu": _TPU}[tuning.platform]


def mesh_bytes(shape: Sequence[int], waves: Sequence[int]) -> float:
    """Return the memory that a mesh and its set-up take."""
    return 24.0 * math.prod(shape) + 48.0 * math.prod(waves)


def run_bytes(runs: float) -> float:
    """Return the memory of so many runs of tiles."""
    return 64.0 * runs
