"""The mean of the long range along the periodic directions. Host code, with lengths in cutoffs.

A sum of Gaussians of all widths has a peak at wave number zero that no quadrature resolves, and
under 1 / r its mean is infinite. So in the zero mode the widest Gaussians become a few and a
constant, and that constant is taken in closed form. With no periodic direction, all is zero mode.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from . import mixture
from .mixture import Mixture
from .radial import Kernel
from .sharp import SharpSplit

#: A term counts as differing from that of 1 / r from this share on.
_DISCERNIBLE = 1e-8


class ZeroMode(NamedTuple):
    """Wide Gaussians, and what a unit charge adds everywhere, times the volume of the cell.

    For a slab that volume is an area. For a wire it is the period L, and ``logarithm`` times
    ln L is added too.
    """

    wide: Mixture
    constant: float
    logarithm: float = 0.0


def far_power(kernel: Kernel, length: float) -> float:
    """Return p if the kernel falls off as 1 / r^p far beyond ``length``, or else infinity."""
    lower, upper = mixture.density(kernel, np.array([1e-20, 2e-20]) / length)
    return 1 + math.log2(upper / lower) if min(lower, upper) > 1e-300 else math.inf


def is_coulomb(power: float) -> bool:
    """Tell whether a ``far_power`` is that of 1 / r."""
    return abs(power - 1) < 1e-9


def diverges(power: float, periodic: int) -> bool:
    """Tell whether the sum over images is infinite, and not that of 1 / r, which has rules."""
    return periodic > 0 and power < periodic + 1e-9 and not is_coulomb(power)


def check_convergence(kernel: Kernel, periodic: int, length: float) -> None:
    """Refuse a kernel whose sum over images ``diverges``."""
    power = far_power(kernel, length)
    if diverges(power, periodic):
        raise ValueError(
            f"kernel {kernel!r} falls off as 1 / r^{power:.6g}, so its sum over a lattice that is "
            f"periodic in {periodic} direction(s) diverges; use a power above {periodic}, a "
            "screened kernel, or 1 / r, which has a convention."
        )


def zero_mode(split: SharpSplit, periodic: int, diameter: float, accuracy: float) -> ZeroMode:
    """Return the zero mode, good to a relative ``accuracy`` across an open ``diameter``."""
    beyond = split.beyond
    coulomb = periodic > 0 and is_coulomb(far_power(beyond.kernel, beyond.cutoff))
    if periodic == 3 and coulomb:
        return ZeroMode(beyond.wide, split.inner_integral() - _ball_integral(split))
    widest = beyond.wide.rates * diameter <= 2
    tail = beyond.wide.select(widest)
    rest = beyond.wide.select(~widest)
    # Averaged along a periodic direction, a Gaussian leaves its integral.
    means = tail.weights * (math.sqrt(math.pi) / tail.rates) ** periodic
    # The first term stands for all wider ones, which the running means take in their own way.
    constants, logarithm = running_means(
        tail.select(slice(1, None)), beyond.step, periodic, coulomb
    )
    constant = float(constants[-1])
    if periodic == 3:
        return ZeroMode(rest, constant + float(split.transform(np.zeros(()), rest)))
    curvatures = Mixture(means * tail.rates**2, tail.rates)
    if not curvatures.weights.sum() > 1e-280:
        return ZeroMode(rest, constant, logarithm)
    # A Gauss rule for (1 - exp(-t^2 r^2)) / t^2 with n points errs by 2 / (2 n + 1)! here.
    count = next((n for n in range(2, 9) if accuracy * math.factorial(2 * n + 1) > 20), 9)
    few, rates = mixture.gauss_rule(curvatures.select(curvatures.weights > 0), count)
    few = few / rates**2
    merged = Mixture(few * (rates / math.sqrt(math.pi)) ** periodic, rates)
    return ZeroMode(merged.join(rest), constant - few.sum(), logarithm)


def _ball_integral(split: SharpSplit) -> float:
    """Return the integral of the kernel over the ball of the cutoff."""
    weights, rates = split.beyond.wide.join(split.beyond.narrow)
    return float(weights @ (gammainc(1.5, rates**2) * (math.sqrt(math.pi) / rates) ** 3))


def running_means(
    terms: Mixture, step: float, periodic: int, coulomb: bool
) -> tuple[np.ndarray, float]:
    """Return, for each term of a rule in log t, the sum of the means of it and all wider ones.

    Under 1 / r that sum diverges, and what remains of it is fixed by the conventions: a charge has
    the mean potential -2 pi |z| over a slab, and -2 ln(rho / L) around a wire. The second result is
    the factor of ln L. A crystal under 1 / r needs no such sum.
    """
    means = terms.weights * (math.sqrt(math.pi) / terms.rates) ** periodic
    if not coulomb:
        return np.cumsum(mixture.lumped(means)), 0.0

    # Wide enough, every term is that of a multiple of 1 / r. What differs from it converges.
    logs = step * np.arange(len(means))
    pure = means[0] * np.exp((1 - periodic) * logs)
    differs = np.maximum.accumulate(np.abs(means - pure) > _DISCERNIBLE * pure)
    excess = np.where(differs, means - pure, 0)
    # Before that, the differences are lost in rounding. Their share falls as t^2.
    excess[np.argmax(differs)] /= -math.expm1((periodic - 3) * step)
    if periodic == 2:  # the geometric series, continued beyond its convergence
        return np.cumsum(excess) - pure / math.expm1(step), 0.0
    strength = means[0] / step
    edges = math.log(terms.rates[0]) + logs + step / 2
    return np.cumsum(excess) + strength * (np.euler_gamma / 2 + edges), strength
