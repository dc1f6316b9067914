"""Ewald's split of any kernel, at every scale, as a table. Host code, in float64.

A kernel is a sum of Gaussians w exp(-t^2 r^2), by the trapezoidal rule in log t. An Ewald sum cuts
that sum twice, at rates that follow the cell::

    tail                      band                      narrow
    t <= 1 / (size of box)    up to Ewald's alpha       beyond alpha
    only their mean along     a sum over waves          a sum over images of the kernel,
    the periodic edges                                  less a polynomial for the rest

The cell is traced, and ``density`` is NumPy code. So each *row* of the table holds what a cut after
its Gaussian needs, and traced code picks two rows. For finer cuts, ``stride`` rules are
interleaved: rows that are ``stride`` apart belong to one rule.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..chebyshev.nodes import chebyshev_nodes, to_coefficients
from . import mixture
from .forms import degree
from .mixture import Mixture
from .radial import Kernel
from .zero_mode import diverges, far_power, is_coulomb, running_means

#: Rows lie about this far apart in log t.
_ROW_STEP = 0.07
#: In log t: how far the rules go on below and above the rows, and how far from a row a Gaussian
#: still matters, other than as a constant.
_BELOW = 42.0
_ABOVE = 20.0
_WINDOW = 13.0
#: The rule and the polynomials err by this share of the accuracy, since derivatives magnify that.
_FIT_SHARE = 0.03
#: At the cutoff, the narrow Gaussians are this share of the accuracy.
_CUTOFF_SHARE = 0.3
#: A cut serves neighbours at which the kernel is at least this share of the long range's size.
_RESOLVED_SHARE = 0.1
#: The least cutoff, times the rate.
_LEAST_CUTOFF = 0.05
_EPS = float(np.finfo(np.float64).eps)


class EwaldTable(NamedTuple):
    """Per row, in multiples of its rate t and of t^degree for the kernel's values.

    Attributes:
        rates: t itself, ascending.
        weights: w.
        cutoffs: The distance beyond which the narrower Gaussians are negligible.
        resolved: How far apart neighbours may be, for the errors to be small beside their energy.
        polynomials: The Gaussians up to this one within the cutoff, as a ``ShortRange`` has them.
        tails: ``(3, rows, terms)``: their integral over one, two or three directions, as a
            polynomial in the squared distance across those, highest power first. It holds up to 1.
        logarithms: The factor of ln L to add to the tail of a wire.
        stride: The number of rules.
        step: The step of each, in log t.
        depth: A Gaussian is negligible beyond depth / t, and its transform beyond 2 depth t.
    """

    rates: np.ndarray
    weights: np.ndarray
    cutoffs: np.ndarray
    resolved: np.ndarray
    polynomials: np.ndarray
    tails: np.ndarray
    logarithms: np.ndarray
    stride: int
    step: float
    depth: float


def _moments(terms: Mixture, stride: int, count: int) -> np.ndarray:
    """Return, at [j, d, n], the sum over i <= j in j's rule of w_i (t_i / t_j)^(2 n - d)."""
    powers = 2 * np.arange(count) - np.arange(4)[:, None]
    rates = terms.rates.reshape(-1, stride, 1, 1)
    decays = (rates[:-1] / rates[1:]) ** powers
    sums = terms.weights.reshape(-1, stride, 1, 1) * np.ones(powers.shape)
    for level, decay in enumerate(decays):
        sums[level + 1] += decay * sums[level]
    return sums.reshape(-1, 4, count)


def _tail_constants(
    terms: Mixture, stride: int, step: float, power: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``running_means`` of each rule for 0 to 3 periodic directions, and for ln L."""
    constants = np.full((4, len(terms.rates)), np.nan)
    logarithms = np.zeros(len(terms.rates))
    for first in range(stride):
        own = slice(first, None, stride)
        rule = terms.select(own)
        for periodic in (count for count in range(4) if not diverges(power, count)):
            coulomb = periodic > 0 and is_coulomb(power)
            if coulomb and periodic == 3:
                # The mean of the whole is zero, so the wide ones cancel the mean of the others.
                means = rule.weights * (math.sqrt(math.pi) / rule.rates) ** 3
                constants[3, own] = -np.append(np.cumsum(means[:0:-1])[::-1], 0)
                continue
            constants[periodic, own], logarithm = running_means(rule, step, periodic, coulomb)
            logarithms[own] += logarithm
    return constants, logarithms


def _cutoffs(narrow: Mixture, allowed: np.ndarray, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Return where each row's narrow Gaussians fall to ``allowed``, at most at ``depth``.

    Their rates are multiples of the row's. The second result is their sum there.
    """

    def sums(distances: np.ndarray) -> np.ndarray:
        return np.sum(narrow.weights * np.exp(-((narrow.rates * distances[:, None]) ** 2)), 1)

    low = np.full(len(allowed), _LEAST_CUTOFF)
    high = np.full(len(allowed), depth)
    for _ in range(9):
        middle = np.sqrt(low * high)
        enough = sums(middle) <= allowed
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return high, sums(high)


def _polynomials(wide: Mixture, peaks: np.ndarray, allowed: np.ndarray, depth: float) -> np.ndarray:
    """Fit each row's Gaussians, with rates in reciprocal cutoffs, whose sum is its peak."""
    squares = chebyshev_nodes(math.ceil(depth**2) + 12, (0, 1))
    drops = [np.sum(wide.weights * np.expm1(-square * wide.rates**2), 1) for square in squares]
    series = to_coefficients(np.array(drops))
    noise = 2 * _EPS * np.abs(series).sum(0)
    needed = (np.abs(series) > np.maximum(allowed, noise)).any(1)
    series = series[: np.flatnonzero(needed).max(initial=1) + 1]
    series[0] += peaks
    count = len(series)
    to_powers = [np.pad(chebyshev.cheb2poly(row), (0, count))[:count] for row in np.eye(count)]
    return (series.T @ np.array(to_powers))[:, ::-1]


@lru_cache(maxsize=16)
def ewald_table(kernel: Kernel, accuracy: float, lowest: int, highest: int) -> EwaldTable:
    """Return the table for rates between two logarithms, good to this relative accuracy."""
    depth = math.sqrt(math.log(1 / accuracy))
    distances = np.exp(np.arange(-highest - 1, 3 - lowest, 0.5))
    values = mixture.exact(kernel, distances)
    drops = mixture.exact(kernel, distances / 2) - values
    step = min(mixture.longest_step(kernel, distances, _FIT_SHARE * accuracy * drops), 0.5)
    stride = max(round(step / _ROW_STEP), 1)
    levels = range(math.floor((lowest - _BELOW) / step), math.ceil((highest + _ABOVE) / step))
    logs = np.arange(levels.start * stride, levels.stop * stride) * (step / stride)

    with np.errstate(all="ignore"):
        terms = mixture.terms_at(kernel, np.exp(logs), step)
        # The rates of a cloud end, and no row is needed far beyond that end.
        in_range = (logs >= lowest) & (logs <= highest) & (terms.rates > np.exp(logs) / 10)
        rows = np.flatnonzero(in_range | (np.abs(logs - lowest) < 1))
        rates = terms.rates[rows]
        taylor = next(n for n in range(2, 30) if accuracy * math.factorial(n) > 100)
        moments = _moments(terms, stride, taylor)[rows]
        constants, logarithms = _tail_constants(
            terms, stride, step, far_power(kernel, 1 / rates[0])
        )

        # Errors count beside what the long range varies by, to which a flat Gaussian adds nothing.
        errors = accuracy * 3 * moments[:, 0, 1]
        window = stride * np.arange(math.ceil(_WINDOW / step))
        narrow = terms.select(rows[:, None] + stride + window)
        narrow = narrow._replace(rates=narrow.rates / rates[:, None])
        cutoffs, neglected = _cutoffs(narrow, _CUTOFF_SHARE * errors, depth)
        wide = terms.select(rows[:, None] - window)
        wide = wide._replace(rates=wide.rates * (cutoffs / rates)[:, None])
        polynomials = _polynomials(wide, constants[0, rows], _FIT_SHARE * errors + 1e-250, depth)

        least = _RESOLVED_SHARE / accuracy * np.maximum(errors, neglected / _CUTOFF_SHARE)
        falls = np.maximum.accumulate(-np.log(np.maximum(values, 1e-290)))
        resolved = np.exp(np.interp(-np.log(least), falls, np.log(distances), right=np.inf))

        periodic = np.arange(1, 4)[:, None]
        signs = np.array([(-1) ** n / math.factorial(n) for n in range(taylor)])
        tails = moments[:, 1:].swapaxes(0, 1) * signs * np.pi ** (periodic[..., None] / 2)
        tails[..., 0] = constants[1:, rows] * rates**periodic
        tails[0, :, 0] -= logarithms[rows] * np.log(rates) * rates
        scales = rates ** degree(kernel)
        return EwaldTable(
            rates=rates,
            weights=terms.weights[rows] / scales,
            cutoffs=cutoffs,
            resolved=resolved * rates,
            polynomials=polynomials / scales[:, None],
            tails=tails[..., ::-1] / scales[:, None],
            logarithms=logarithms[rows] * rates / scales,
            stride=stride,
            step=step,
            depth=depth,
        )
