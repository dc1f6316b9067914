"""The range, the spacing and the colours that suit a picture's values."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike

if TYPE_CHECKING:
    from matplotlib.colors import Normalize

# Values of one sign below this share of the other's are taken for the approximation's error. A
# logarithmic scale is there to show small values, so it has a lower share.
_MINOR_SIGN = 1e-2
_MINOR_SIGN_IN_LOG = 1e-4
# A logarithmic scale reaches down to this share of the largest value; with both signs, the second.
_LOG_FLOOR = 1e-8
_LINEAR_PART = 1e-3
# On a logarithmic scale whose ends differ by less than this factor, contours are evenly spaced.
_WIDE_RANGE = 30
# Peaks are sharp if this percentage of the values is below this share of the largest.
_PERCENT_OF_BACKGROUND = 99
_BACKGROUND = 0.03
# A potential has a pole at each charge, so its default range holds only this percentage of values.
_PERCENT_OF_POTENTIAL = 99
# Values that differ by fewer roundings than this are one value.
_CONSTANT = 100


class Scale(NamedTuple):
    """The ends of a scale. If it is logarithmic, ``floor`` is the size at which that stops."""

    low: float
    high: float
    floor: float | None = None

    @property
    def both_signs(self) -> bool:
        """Whether zero lies inside."""
        return self.low < 0 < self.high

    def norm(self) -> "Normalize":
        """Return matplotlib's map from values onto [0, 1]. It has zero in the middle, if at all."""
        from matplotlib import colors

        if self.floor is not None and self.low > 0:
            return colors.LogNorm(self.low, self.high)
        if self.floor is not None:
            return colors.SymLogNorm(self.floor, vmin=self.low, vmax=self.high)
        if self.both_signs and self.low != -self.high:
            return colors.TwoSlopeNorm(0, self.low, self.high)
        return colors.Normalize(self.low, self.high)

    def colours(self, is_potential: bool) -> str:
        """Name a colour map. Red is negative and blue positive, as molecular viewers have it."""
        if self.both_signs and (self.floor is None or self.low == -self.high):
            return "RdBu"
        if is_potential and not self.both_signs:
            return "Blues" if self.high > 0 else "Reds_r"
        return "viridis"

    def overflow(self, values: np.ndarray) -> str:
        """Say, in matplotlib's words, beyond which ends there are values."""
        slack = 0 if self.floor else _MINOR_SIGN * (self.high - self.low)
        below = bool((values < self.low - slack).any())
        above = bool((values > self.high + slack).any())
        return ("neither", "min", "max", "both")[below + 2 * above]

    def levels(self, count: int) -> np.ndarray:
        """Return about so many round values, spread evenly over the scale."""
        from matplotlib import ticker

        if self.floor is None or max(-self.low, self.high) < _WIDE_RANGE * self.floor:
            levels = np.asarray(ticker.MaxNLocator(count + 1).tick_values(self.low, self.high))
        else:
            even = np.asarray(self.norm().inverse(np.linspace(0, 1, count + 2)))
            levels = np.unique([float(f"{level:.0e}") for level in even[1:-1]])
        return levels[(levels > self.low) & (levels < self.high)]


def _given(limits: ArrayLike, log: bool) -> Scale:
    pair = checks.host_array(limits, "limits")
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(f"limits is {limits!r}; pass the pair (low, high), with low below high.")
    low, high = pair.tolist()
    if not log:
        return Scale(low, high)
    one_sign = low > 0 or high < 0
    return Scale(low, high, np.abs(pair).min() if one_sign else _LINEAR_PART * np.abs(pair).max())


def _logarithmic(low: float, high: float) -> Scale:
    peak = max(-low, high)
    other = min(-low, high)  # negative if all values have one sign
    if other > _MINOR_SIGN_IN_LOG * peak:
        return Scale(-peak, peak, 10.0 ** np.ceil(np.log10(_LINEAR_PART * peak)))
    # Values of the wrong sign show the size of the error, and below that all is noise.
    floor = max(-other, 3 * other, _LOG_FLOOR * peak)
    return Scale(floor, peak, floor) if high == peak else Scale(-peak, -floor, floor)


def has_sharp_peaks(values: np.ndarray) -> bool:
    """Tell whether linear colours would show only a few dots."""
    sizes = np.abs(np.nan_to_num(values))
    return bool(np.percentile(sizes, _PERCENT_OF_BACKGROUND) < _BACKGROUND * sizes.max())


def scale_for(
    values: np.ndarray, limits: ArrayLike | None, log: bool, *, has_poles: bool, eps: float
) -> Scale:
    """Return the scale of these ``limits``, or one that suits values rounded to ``eps``."""
    if limits is not None:
        return _given(limits, log)
    finite = values[np.isfinite(values)]
    if not finite.any():
        return Scale(-1.0, 1.0)
    if has_poles and not log:
        bound = np.percentile(np.abs(finite), _PERCENT_OF_POTENTIAL) or np.inf
        finite = finite.clip(-bound, bound)
    low = float(finite.min())
    high = float(finite.max())
    peak = max(-low, high)
    if high - low <= _CONSTANT * eps * peak:
        return Scale(low - peak / 10, high + peak / 10)
    if log:
        return _logarithmic(low, high)
    if min(-low, high) > _MINOR_SIGN * peak:
        return Scale(-peak, peak)
    return Scale(max(low, 0), high) if high == peak else Scale(low, min(high, 0))
