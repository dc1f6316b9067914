"""A kernel's averages over the cells of a grid, as a CP tensor by sinc quadrature. Host code.

The kernel is a mixture of Gaussians exp(-(t r)^2), and the trapezoid rule in log t makes that a
finite sum. A Gaussian is a product over the axes, and so is its average over a cell, which makes
each one a term of a CP tensor. The step of the rule is the longest that holds the tolerance. The
widest Gaussians are then merged, and the narrowest, which only the first cell sees, become one.
"""

import itertools
import math

import numpy as np
from scipy.special import erfc, roots_legendre

from ..kernels import mixture
from ..kernels.mixture import Mixture
from ..kernels.radial import Kernel
from ..tensor.formats import CP

# Where a Gaussian's exponent changes by less than this over a cell, quadrature takes its average.
_NEARLY_FLAT = 0.1
# A mixture is judged on cells at this many distances along each axis, and at so many points.
_PROBED_ROWS = 24
_PROBED_DISTANCES = 96
# The rates that are tried for the one narrow Gaussian, over that of the last which is kept.
_SPIKE_RATES = np.geomspace(1.05, 6, 96)
# The rule that stands for the truth: its step, and its largest rate times a cell's width.
_FINE_STEP = 0.02
_TOP_RATE = 1e8
# Values below this share of the largest are held to an absolute error.
_NEGLIGIBLE = 1e-25
# The shares of the tolerance that the step may take, tried in turn, and the offsets of its nodes.
_STEP_SHARES = (0.85, 0.4, 0.1, 0.01)
_SHIFTS = np.arange(4) / 4


def gaussian_averages(rates: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """Return the ``(n, R)`` averages of exp(-(t x)^2) over cells of one width."""
    middle = np.abs(centres)[:, None] * rates
    half = width / 2 * rates
    closed = math.sqrt(math.pi) / (4 * half) * (erfc(middle - half) - erfc(middle + half))
    # Where the Gaussian hardly changes over a cell, that difference cancels.
    nodes, weights = roots_legendre(6)
    summed = sum(
        w / 2 * np.exp(-((middle + x * half) ** 2)) for x, w in zip(nodes, weights, strict=True)
    )
    return np.where(half * (1 + middle) < _NEARLY_FLAT, summed, closed)


class _ProbedCells:
    """Cells at all distances, the first on the singularity, on which a mixture is judged."""

    def __init__(self, centres: np.ndarray, width: float) -> None:
        outward = centres[len(centres) // 2 :]
        rows = np.unique(np.rint(np.geomspace(1, len(outward), _PROBED_ROWS)).astype(int)) - 1
        self._centres = outward[rows]
        self._width = width
        self._index = np.array([*itertools.combinations_with_replacement(range(len(rows)), 3)])

    def terms(self, rule: Mixture) -> np.ndarray:
        """Return each Gaussian's ``(cells, R)`` share of the averages."""
        averages = gaussian_averages(rule.rates, self._centres, self._width)
        return rule.weights * averages[self._index].prod(1)


def _with_one_spike(
    rule: Mixture, cells: _ProbedCells, truth: np.ndarray, allowed: np.ndarray
) -> Mixture | None:
    """Replace as many narrow Gaussians as can be by one, which makes the first cell exact."""
    sums = np.cumsum(cells.terms(rule), 1)
    for count in range(1, len(rule.rates) + 1):
        rest = truth - sums[:, count - 1]
        if (np.abs(rest) <= allowed).all():
            return rule.select(slice(count))
        spikes = Mixture(np.ones_like(_SPIKE_RATES), rule.rates[count - 1] * _SPIKE_RATES)
        shapes = cells.terms(spikes)
        weights = rest[0] / shapes[0]
        misfit = (np.abs(rest[:, None] - shapes * weights) / allowed[:, None]).max(0)
        if misfit.min() <= 1:
            best = [np.argmin(misfit)]
            return rule.select(slice(count)).join(Mixture(weights[best], spikes.rates[best]))
    return None


def cell_tensor(kernel: Kernel, count: int, width: float, tol: float) -> tuple[CP, np.ndarray]:
    """Return the averages over a centred cube of ``count`` cells a side, and each term's rate."""
    centres = width * (np.arange(count) - (count - 1) / 2)
    farthest = math.sqrt(3) * width * count / 2
    top = _TOP_RATE / width
    mixture.check_density(kernel, farthest / 100, farthest)
    cells = _ProbedCells(centres, width)
    terms = cells.terms(mixture.trapezoid(kernel, _FINE_STEP, top, farthest))
    truth = terms.sum(1)
    if terms[0, -1] > _FINE_STEP * tol * truth[0]:
        raise ValueError(
            f"kernel {kernel!r} is too singular: its average over a cell at r = 0 is infinite, or "
            f"beyond the reach of tol={tol:g}. Use potential or plan, which need no such average."
        )
    allowed = tol * np.maximum(truth, _NEGLIGIBLE * truth[0]) + 1e-300
    distances = np.geomspace(width / 2, farthest, _PROBED_DISTANCES)
    values = mixture.exact(kernel, distances)
    pointwise = tol * np.maximum(values, _NEGLIGIBLE * values[0])
    for share in _STEP_SHARES:
        step = mixture.longest_step(kernel, distances, share * pointwise)
        found = []
        for shift in _SHIFTS:
            rule = mixture.trapezoid(kernel, step, top * math.exp(shift * step), farthest)
            rule = mixture.merge_wide(rule, distances, 0.1 * share * pointwise)
            found.append(_with_one_spike(rule, cells, truth, 0.97 * allowed))
        if passed := [each for each in found if each is not None]:
            weights, rates = min(passed, key=lambda each: len(each.rates))
            return CP(weights, (gaussian_averages(rates, centres, width),) * 3), rates
    raise ValueError(f"No quadrature reaches tol={tol:g} for kernel {kernel!r}; pass a larger tol.")
