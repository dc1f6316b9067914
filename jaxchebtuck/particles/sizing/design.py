"""From a tolerance to a cutoff, a split and a grid: the cheapest that the error model allows."""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..._base.limits import check_memory, memory_limit
from ...far.long_range import LongRange, long_range, wave_counts
from ...far.window import Splines, misfit
from ...kernels import mixture
from ...kernels.radial import Kernel
from ...kernels.sharp import Fitter, SharpSplit, outside, sharp_split
from ...kernels.zero_mode import check_convergence
from ...space.vectors import Flags
from .costs import grid_bytes
from .survey import Survey

_ORDERS = (4, 5, 6, 7, 8, 10, 12, 14, 16)
#: The top wave number of the grid, times the cutoff.
_TOPS = np.geomspace(2, 90, 96)
#: Beside the long range's peak, the model cannot tell a smaller error from its own rounding.
_FLOOR = 3e-14


class Design(NamedTuple):
    """A split, and the splines that its long range needs in any box.

    Attributes:
        kernel: The kernel.
        cutoff: Where the short range ends.
        amounts: What the split's polynomial takes of each shape.
        order: The order of the splines.
        spacing: The longest side that one of their cells may have.
        accuracy: The relative error allowed in each table and quadrature of the set-up.
    """

    kernel: Kernel
    cutoff: float
    amounts: tuple[float, ...]
    order: int
    spacing: float
    accuracy: float

    @property
    def split(self) -> SharpSplit:
        """The split."""
        return sharp_split(outside(self.kernel, self.cutoff), np.array(self.amounts))

    def splines(self, lengths: Sequence[float], periodic: Flags) -> Splines:
        """Return the splines for a box with edges of these lengths."""
        counts = [max(math.ceil(length / self.spacing - 1e-9), 1) for length in lengths]
        pairs = zip(counts, periodic, strict=True)
        fast = (
            scipy.fft.next_fast_len(n, real=True) if flag and n < 2**20 else n for n, flag in pairs
        )
        return Splines(self.order, tuple(fast))

    def grid(self, lengths: Sequence[float], periodic: Flags) -> tuple[tuple[int, ...], list[int]]:
        """Return the shape of the table in that box, and about how many waves each axis has."""
        splines = self.splines(lengths, periodic)
        return splines.shape, wave_counts(splines, lengths, periodic, self.cutoff, self.accuracy)

    def long_range(self, lengths: Sequence[float], periodic: Flags) -> LongRange:
        """Set up the long range in that box, on the host."""
        shape, waves = self.grid(lengths, periodic)
        what = f"A grid of shape {shape}, for cutoff={self.cutoff:.3g},"
        check_memory(
            grid_bytes(shape, waves), what, "pass a larger cutoff or tol, or a smaller box"
        )
        splines = self.splines(lengths, periodic)
        return long_range(self.split, splines, lengths, periodic, self.accuracy)


class Request(NamedTuple):
    """What to size for.

    The modelled error is to be smaller than ``tol`` by the factor ``safety``. ``widest`` is the
    largest cutoff, unless only a larger one will do.
    """

    kernel: Kernel
    lengths: tuple[float, ...]
    periodic: Flags
    surveys: Sequence[Survey]
    tol: float
    safety: float
    dtype: np.dtype
    cutoff: float | None
    widest: float = math.inf


class Choice(NamedTuple):
    """A design, its faults from the gravest down, and its modelled time. The least is the best."""

    too_large: bool
    #: By what factor the error is too large; 1 if it is not.
    excess: float
    #: Under a screened kernel, the sums may be so small that the long range's rounding shows.
    drowned: bool
    too_wide: bool
    time: float
    design: Design

    def rank(self) -> tuple[float, ...]:
        """Return what choices are ordered by."""
        return self.too_large, self.excess, self.drowned, self.too_wide, self.time


@lru_cache(maxsize=1024)
def _fitter(order: int, rung: int) -> Fitter:
    return Fitter(misfit(order, _TOPS[rung]), math.ceil(_TOPS[rung] / 2) + 4)


def _options(request: Request, cutoff: float, time: Callable[[Design], float]) -> Iterator[Choice]:
    """Yield, for each order that has one, the coarsest grid and the shortest polynomial."""
    beyond, allowed = outside(request.kernel, cutoff), request.tol / request.safety
    weights = [each.weights(cutoff) for each in request.surveys]

    def judge(order: int, rung: int, terms: int | None = None) -> tuple[float, np.ndarray]:
        fitter = _fitter(order, rung)
        amounts = fitter.amounts(beyond, terms)
        errors = fitter.errors(beyond, amounts)
        excess = max(each.relative_error(errors) for each in weights) / allowed
        peak = abs(sharp_split(beyond, amounts).peak)
        return min(excess, errors.own_potential / (_FLOOR * peak or 1)), amounts

    def coarsest(order: int) -> int:
        rungs = range(len(_TOPS) - 1)
        return bisect.bisect_left(rungs, True, key=lambda rung: judge(order, rung)[0] <= 1)

    for order in _ORDERS:
        rung = coarsest(order)
        excess, amounts = judge(order, rung)
        if excess > 1 and order != _ORDERS[-1]:
            continue
        while len(amounts) > 1 and (fewer := judge(order, rung, len(amounts) - 1))[0] <= 1:
            amounts = fewer[1]
        peak = abs(sharp_split(beyond, amounts).peak) or 1e-300
        own = _fitter(order, rung).errors(beyond, amounts).own_potential
        accuracy = max(min(own / peak, request.tol) / 5, 1e-16)
        spacing = math.pi * cutoff / float(_TOPS[rung])
        design = Design(request.kernel, cutoff, tuple(amounts.tolist()), order, spacing, accuracy)
        rounding = max(float(np.finfo(request.dtype).eps), _FLOOR / 8) * peak
        size = grid_bytes(*design.grid(request.lengths, request.periodic))
        yield Choice(
            size > memory_limit(),
            max(excess, 1),
            any(each.drowned_by(rounding, request.tol) for each in request.surveys),
            cutoff > request.widest,
            size if size > memory_limit() else time(design),
            design,
        )


def choose(request: Request, time: Callable[[Design], float]) -> Choice:
    """Return the best design, given a model of the time that the job takes with each."""
    diameter = math.hypot(*request.lengths)
    mixture.check_density(request.kernel, diameter / 100, diameter)
    check_convergence(request.kernel, sum(request.periodic), diameter)

    def best_at(cutoff: float) -> Choice:
        return min(_options(request, float(cutoff), time), key=Choice.rank)

    if request.cutoff is not None:
        return best_at(request.cutoff)
    # A smaller cutoff would hold few charges, or need a grid of thousands along an edge.
    nearest = min(each.radius_of(6) for each in request.surveys)
    cutoff = min(max(nearest, math.prod(request.lengths) ** (1 / 3) / 150), diameter / 8)
    best = best_at(cutoff)
    while cutoff < diameter * (8 if any(request.periodic) else 1):
        cutoff *= 1.3
        choice = best_at(cutoff)
        best = min(best, choice, key=Choice.rank)
        if best.rank()[:3] == (False, 1, False) and choice.time > 3 * best.time:
            break
    around = (best_at(best.design.cutoff * 1.3**step) for step in (-2 / 3, -1 / 3, 1 / 3, 2 / 3))
    return min(best, *around, key=Choice.rank)
