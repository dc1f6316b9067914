"""A kernel's averages over the cells of a grid, as a CP tensor by sinc quadrature. Host code."""

import itertools
import math

import numpy as np
from scipy.special import erfc, roots_legendre

from ..kernels import mixture
from ..kernels.mixture import Mixture
from ..kernels.radial import Kernel
from ..tensor.formats import CP


def gaussian_averages(rates: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """Return the ``(n, R)`` averages of exp(-(t x)^2) over cells of one width."""
    middle, half = np.abs(centres)[:, None] * rates, width / 2 * rates
    closed = math.sqrt(math.pi) / (4 * half) * (erfc(middle - half) - erfc(middle + half))
    # Where the Gaussian hardly changes over a cell, that difference cancels.
    nodes, weights = roots_legendre(6)
    summed = sum(
        w / 2 * np.exp(-((middle + x * half) ** 2)) for x, w in zip(nodes, weights, strict=True)
    )
    return np.where(half * (1 + middle) < 0.1, summed, closed)


class _Cells:
    """Cells at all distances, the first on the singularity, on which a mixture is judged."""

    def __init__(self, centres: np.ndarray, width: float) -> None:
        outward = centres[len(centres) // 2 :]
        rows = np.unique(np.rint(np.geomspace(1, len(outward), 24)).astype(int)) - 1
        self._centres, self._width = outward[rows], width
        self._index = np.array([*itertools.combinations_with_replacement(range(len(rows)), 3)])

    def terms(self, rule: Mixture) -> np.ndarray:
        """Return each Gaussian's ``(cells, R)`` share of the averages."""
        averages = gaussian_averages(rule.rates, self._centres, self._width)
        return rule.weights * averages[self._index].prod(1)


def _with_one_spike(
    rule: Mixture, cells: _Cells, truth: np.ndarray, allowed: np.ndarray
) -> Mixture | None:
    """Replace as many narrow Gaussians as can be by one, which makes the first cell exact."""
    sums = np.cumsum(cells.terms(rule), 1)
    for count in range(1, len(rule.rates) + 1):
        rest = truth - sums[:, count - 1]
        if (np.abs(rest) <= allowed).all():
            return rule.select(slice(count))
        spikes = Mixture(np.ones(96), rule.rates[count - 1] * np.geomspace(1.05, 6, 96))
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
    farthest, top = math.sqrt(3) * width * count / 2, 1e8 / width
    mixture.check_density(kernel, farthest / 100, farthest)
    cells = _Cells(centres, width)
    terms = cells.terms(mixture.trapezoid(kernel, 0.02, top, farthest))
    truth = terms.sum(1)
    if terms[0, -1] > 0.02 * tol * truth[0]:
        raise ValueError(
            f"kernel {kernel!r} is too singular: its average over a cell at r = 0 is infinite, or "
            f"beyond the reach of tol={tol:g}. Use potential or plan, which need no such average."
        )
    allowed = tol * np.maximum(truth, 1e-25 * truth[0]) + 1e-300
    distances = np.geomspace(width / 2, farthest, 96)
    values = mixture.exact(kernel, distances)
    pointwise = tol * np.maximum(values, 1e-25 * values[0])
    for share in (0.85, 0.4, 0.1, 0.01):
        step = mixture.longest_step(kernel, distances, share * pointwise)
        found = []
        for shift in np.arange(4) / 4:
            rule = mixture.trapezoid(kernel, step, top * math.exp(shift * step), farthest)
            rule = mixture.merge_wide(rule, distances, 0.1 * share * pointwise)
            found.append(_with_one_spike(rule, cells, truth, 0.97 * allowed))
        if passed := [each for each in found if each is not None]:
            weights, rates = min(passed, key=lambda each: len(each.rates))
            return CP(weights, (gaussian_averages(rates, centres, width),) * 3), rates
    raise ValueError(f"No quadrature reaches tol={tol:g} for kernel {kernel!r}; pass a larger tol.")
