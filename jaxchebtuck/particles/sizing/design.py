"""From a tolerance to a cutoff, a split and a mesh: the cheapest that the error model allows."""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..._base.limits import check_memory, memory_limit
from ...far.long_range import LongRange, long_range, wave_counts
from ...far.window import Splines, aliasing
from ...kernels import mixture
from ...kernels.radial import Kernel
from ...kernels.sharp import Fitter, MeshErrors, SharpSplit, outside, sharp_split
from ...kernels.zero_mode import check_convergence
from ...space.vectors import Flags
from .costs import mesh_bytes
from .survey import Survey

_ORDERS = (4, 5, 6, 7, 8, 10, 12, 14, 16)
#: The force on a dipole takes two derivatives of the splines, and its slope a third.
_LEAST_ORDER_FOR_DIPOLES = 6
#: Cutoffs are tried in steps of this factor, and then in thirds of a step around the best.
_CUTOFF_STEP = 1.3
#: The top wave number of the mesh, times the cutoff.
_TOPS = np.geomspace(2, 90, 96)
#: Beside the long range's peak, the model cannot tell a smaller error from its own rounding.
_FLOOR = 3e-14


class Design(NamedTuple):
    """A split, and the splines that its long range needs in any box.

    Attributes:
        kernel: The kernel.
        cutoff: Where the short range ends.
        coefficients: What the split's polynomial takes of each shape.
        order: The order of the splines.
        spacing: The longest side that one of their cells may have.
        accuracy: The relative error allowed in each table and quadrature of the set-up.
        errors: What the mesh gets wrong of one unit charge.
    """

    kernel: Kernel
    cutoff: float
    coefficients: tuple[float, ...]
    order: int
    spacing: float
    accuracy: float
    errors: MeshErrors

    @property
    def terms(self) -> int:
        """The number of terms in the short range's polynomial."""
        return len(self.coefficients) + 2

    def modelled_error(self, surveys: Sequence[Survey]) -> float:
        """Return the worst relative error that the model gives for these surveys."""
        weights = (each.weights(self.cutoff) for each in surveys)
        return max(each.relative_error(self.errors, self.spacing) for each in weights)

    @property
    def split(self) -> SharpSplit:
        """The split."""
        return sharp_split(outside(self.kernel, self.cutoff), np.array(self.coefficients))

    def splines(self, lengths: Sequence[float], periodic: Flags) -> Splines:
        """Return the splines for a box with edges of these lengths."""
        counts = [max(math.ceil(length / self.spacing - 1e-9), 1) for length in lengths]
        pairs = zip(counts, periodic, strict=True)
        fast = (
            scipy.fft.next_fast_len(n, real=True) if flag and n < 2**20 else n for n, flag in pairs
        )
        return Splines(self.order, tuple(fast))

    def mesh(self, lengths: Sequence[float], periodic: Flags) -> tuple[tuple[int, ...], list[int]]:
        """Return the shape of the table in that box, and about how many waves each axis has."""
        splines = self.splines(lengths, periodic)
        return splines.shape, wave_counts(splines, lengths, periodic, self.cutoff, self.accuracy)

    def long_range(self, lengths: Sequence[float], periodic: Flags) -> LongRange:
        """Set up the long range in that box, on the host."""
        shape, waves = self.mesh(lengths, periodic)
        what = f"A mesh of shape {shape}, for cutoff={self.cutoff:.3g},"
        check_memory(
            mesh_bytes(shape, waves), what, "pass a larger cutoff or tol, or a smaller box"
        )
        splines = self.splines(lengths, periodic)
        return long_range(self.split, splines, lengths, periodic, self.accuracy)


class DesignRequest(NamedTuple):
    """What to size for.

    The modelled error is to be at most ``tol``. ``widest`` is the
    largest cutoff, unless only a larger one will do, and ``narrowest`` is the least.
    """

    kernel: Kernel
    lengths: tuple[float, ...]
    periodic: Flags
    surveys: Sequence[Survey]
    tol: float
    dtype: np.dtype
    cutoff: float | None
    widest: float = math.inf
    narrowest: float = 0.0


class Choice(NamedTuple):
    """A design, its faults from the gravest down, and its modelled time. The least is the best."""

    too_large: bool
    #: By what factor the error is too large; 1 if it is not.
    excess: float
    #: Under a screened kernel, the sums may be so small that the long range's rounding shows.
    lost_in_rounding: bool
    too_wide: bool
    time: float
    design: Design

    @property
    def is_sound(self) -> bool:
        """Whether it fits into memory and meets the tolerance."""
        return not self.too_large and self.excess <= 1 and not self.lost_in_rounding

    def rank(self) -> tuple[float, ...]:
        """Return what choices are ordered by."""
        return self.too_large, self.excess, self.lost_in_rounding, self.too_wide, self.time


@lru_cache(maxsize=1024)
def _fitter(order: int, rung: int) -> Fitter:
    return Fitter(aliasing(order, _TOPS[rung]), math.ceil(_TOPS[rung] / 2) + 4)


def _spacing(cutoff: float, rung: int) -> float:
    return math.pi * cutoff / float(_TOPS[rung])


class _Fit(NamedTuple):
    """A polynomial for one mesh, its errors, its peak, and the errors' factor over tol."""

    coefficients: np.ndarray
    errors: MeshErrors
    peak: float
    excess: float


def _choices(
    request: DesignRequest, cutoff: float, time: Callable[[Design], float]
) -> Iterator[Choice]:
    """Yield, for each order that has one, the coarsest mesh and the shortest polynomial."""
    beyond = outside(request.kernel, cutoff)
    weights = [each.weights(cutoff) for each in request.surveys]

    def fit(order: int, rung: int, terms: int | None = None) -> _Fit:
        fitter = _fitter(order, rung)
        coefficients = fitter.coefficients(beyond, terms)
        errors = fitter.errors(beyond, coefficients)
        error = max(each.relative_error(errors, _spacing(cutoff, rung)) for each in weights)
        peak = abs(sharp_split(beyond, coefficients).peak)
        excess = min(error / request.tol, errors.own_potential / (_FLOOR * peak or 1))
        return _Fit(coefficients, errors, peak or 1e-300, excess)

    def coarsest(order: int) -> int:
        rungs = range(len(_TOPS) - 1)
        return bisect.bisect_left(rungs, True, key=lambda rung: fit(order, rung).excess <= 1)

    has_dipoles = any(each.polarity.dipoles for each in request.surveys)
    for order in _ORDERS:
        if has_dipoles and order < _LEAST_ORDER_FOR_DIPOLES:
            continue
        rung = coarsest(order)
        best = fit(order, rung)
        if best.excess > 1 and order != _ORDERS[-1]:
            continue
        while len(best.coefficients) > 1:
            shorter = fit(order, rung, len(best.coefficients) - 1)
            if shorter.excess > 1:
                break
            best = shorter
        design = Design(
            kernel=request.kernel,
            cutoff=cutoff,
            coefficients=tuple(best.coefficients.tolist()),
            order=order,
            spacing=_spacing(cutoff, rung),
            accuracy=max(min(best.errors.own_potential / best.peak, request.tol) / 5, 1e-16),
            errors=best.errors,
        )
        rounding = max(float(np.finfo(request.dtype).eps), _FLOOR / 8) * best.peak
        size = mesh_bytes(*design.mesh(request.lengths, request.periodic))
        yield Choice(
            too_large=size > memory_limit(),
            excess=max(best.excess, 1),
            lost_in_rounding=any(
                each.is_lost_in(rounding, request.tol) for each in request.surveys
            ),
            too_wide=cutoff > request.widest,
            time=size if size > memory_limit() else time(design),
            design=design,
        )


def check_kernel(kernel: Kernel, lengths: Sequence[float], periodic: Flags) -> None:
    """Refuse a kernel that does not match its density, or whose sum over images diverges."""
    diameter = math.hypot(*lengths)
    mixture.check_density(kernel, diameter / 100, diameter)
    check_convergence(kernel, sum(periodic), diameter)


def choose(request: DesignRequest, time: Callable[[Design], float]) -> Choice:
    """Return the best design, given a model of the time that the job takes with each."""

    def best_at(cutoff: float) -> Choice:
        return min(_choices(request, float(cutoff), time), key=Choice.rank)

    if request.cutoff is not None:
        return best_at(request.cutoff)
    # A smaller cutoff would hold few charges, or need a mesh of thousands along an edge.
    diameter = math.hypot(*request.lengths)
    nearest = min(each.radius_of(6) for each in request.surveys)
    cutoff = min(max(nearest, math.prod(request.lengths) ** (1 / 3) / 150), diameter / 8)
    cutoff = max(cutoff, request.narrowest)
    best = best_at(cutoff)
    while cutoff < diameter * (8 if any(request.periodic) else 1):
        cutoff *= _CUTOFF_STEP
        choice = best_at(cutoff)
        best = min(best, choice, key=Choice.rank)
        if best.is_sound and choice.time > 3 * best.time:
            break
    around = best.design.cutoff * _CUTOFF_STEP ** (np.array([-2, -1, 1, 2]) / 3)
    return min([best, *map(best_at, around[around >= request.narrowest])], key=Choice.rank)
