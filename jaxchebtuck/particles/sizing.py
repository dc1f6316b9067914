"""From a tolerance to a cutoff and a basis: an error budget and a cost model. Host code.

Every pair is held to one absolute error. The errors of many pairs add like noise, so a survey of
the charges around a few probes turns the user's relative tolerance into that pair error. The cost
model has fixed constants, in nanoseconds on a CPU core pair: the choice never depends on a clock.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from .._base.limits import check_memory, memory_limit
from ..far.bsplines import Splines, covering
from ..far.long_range import widest_spacing
from ..kernels import mixture
from ..kernels.radial import Kernel
from ..kernels.split import FAR_SHARE, Split, merged, split_kernel

_ORDERS = (4, 5, 6, 7, 8, 9, 10, 12, 14, 16)
#: The noise that the budget predicts stays this far below the tolerance.
_SAFETY = 6.0


class Survey(NamedTuple):
    """What a class of probes sees on average: charges by distance, a potential and a field."""

    distances: np.ndarray
    counts: np.ndarray
    squares: np.ndarray
    potential: float
    field: float

    def within(self, radius: float) -> float:
        """Return the mean number of charges within this radius."""
        return float(self.counts[self.distances <= radius].sum())

    def pair_error(self, cutoff: float, tol: float) -> float:
        """Return the error per pair, for unit charges, that keeps the sums within ``tol``."""
        far = 0.5 * (FAR_SHARE * cutoff / np.maximum(self.distances, cutoff)) ** 2
        noise = math.sqrt(self.squares @ np.where(self.distances < 1.1 * cutoff, 0.1, far))
        # Errors vary over about a twentieth of the cutoff, and fields may err by 10 tol.
        scales = [scale for scale in (self.potential, self.field * cutoff / 2) if scale > 0]
        return tol * min(scales) / (_SAFETY * noise) if scales and noise else math.inf


def survey(
    probes: np.ndarray, positions: np.ndarray, charges: np.ndarray, potential: float, field: float
) -> Survey:
    """Bin a seeded sample of the charges by their distance from the probes."""
    chosen = np.random.default_rng(0).permutation(len(positions))[:4096]
    distances = cdist(probes, positions[chosen])
    top = distances.max(initial=0) or 1.0
    bins = np.minimum(-32 * np.log(np.maximum(distances / top, 1e-9)), 511).astype(int).ravel()
    share = len(positions) / max(distances.size, 1)
    counts = share * np.bincount(bins, minlength=512)
    squares = share * np.bincount(bins, np.tile(charges[chosen] ** 2, len(probes)), 512)
    return Survey(top * np.exp(-(np.arange(512) + 0.5) / 32), counts, squares, potential, field)


def survey_sites(kernel: Kernel, positions: np.ndarray) -> Survey:
    """Survey sites whose charges are not known.

    The scale is what a site feels from unit charges at its six nearest neighbours. Farther
    ones are not counted on, since in neutral matter they cancel.
    """
    probes = positions[np.random.default_rng(1).permutation(len(positions))[:128]]
    near = cKDTree(positions, balanced_tree=False).query(probes, 7)[0]
    real = np.isfinite(near) & (near > 0)
    potential = field = 0.0
    if real.any():
        values = mixture.exact(kernel, np.outer([1, 1.001], near[real]))
        sizes = np.zeros((2, *near.shape))
        sizes[:, real] = values[0], (values[0] - values[1]) / (0.001 * near[real])
        potential, field = np.maximum(np.median(np.linalg.norm(sizes, axis=2), 1), 1e-60)
    result = survey(probes, positions, np.ones(len(positions)), potential, field)
    result.squares[-1] += 10  # the probe's own charge, which a sample may miss
    return result


class Design(NamedTuple):
    """A split, the splines for its long range, and the modelled time of the job."""

    split: Split
    splines: Splines
    cost: float


def core_cost(shape: Sequence[int]) -> float:
    """Model the time to turn moments into a core."""
    return math.prod(shape) * (0.16 * sum(shape) + 15) + 0.02 * max(shape) ** 3


def _core_bytes(shape: Sequence[int]) -> float:
    return 64.0 * math.prod(shape) + 800.0 * max(shape) ** 2


def choose(
    kernel: Kernel,
    lengths: Sequence[float],
    surveys: Sequence[Survey],
    tol: float,
    dtype: np.dtype,
    cutoff: float | None,
    cost: Callable[[float, Splines], float],
    widest: float = math.inf,
) -> Design:
    """Return the cheapest design within ``tol``; if it can be, with a cutoff up to ``widest``."""
    diameter = 1.001 * math.hypot(*lengths)
    mixture.check_density(kernel, diameter / 100, diameter)
    ranked: list[tuple[tuple[bool, bool, float], Design]] = []
    for radius in [cutoff] if cutoff else 1.01 * diameter * 0.87 ** np.arange(60):
        radius = float(radius)
        error = min(each.pair_error(radius, tol) for each in surveys)
        split = split_kernel(kernel, radius, diameter, min(max(error, 1e-80), tol / radius + tol))
        peak = split.wide.weights.sum()
        if split.error < 1e-16 * peak:
            split = split_kernel(kernel, radius, diameter, 1e-16 * peak)
        spacings = widest_spacing(split, _ORDERS)
        options = [covering(lengths, *pair) for pair in zip(spacings, _ORDERS, strict=True)]
        fitting = [each for each in options if _core_bytes(each.shape) <= memory_limit()]
        if not fitting:
            if ranked:
                break
            shape = min((each.shape for each in options), key=_core_bytes)
            what = f"A core of shape {shape}, for cutoff={radius:.3g},"
            check_memory(
                _core_bytes(shape), what, "pass a larger cutoff or tol, or a smaller domain"
            )
        splines = min(fitting, key=lambda each: cost(radius, each))
        design = Design(split, splines, cost(radius, splines))
        # Under a screened kernel, the sums may be so small that the long range's rounding shows.
        drowned = np.finfo(dtype).eps * peak > _SAFETY * error
        ranked.append(((drowned, radius > widest, design.cost), design))
        if radius < widest and design.cost > 1.5 * min(key[2] for key, _ in ranked if not key[1]):
            break
    best = min(ranked, key=lambda pair: pair[0])[1]
    return best._replace(split=merged(best.split, diameter))
