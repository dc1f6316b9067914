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


def _is_coulomb(power: float) -> bool:
    return abs(power - 1) < 1e-9


def check_convergence(kernel: Kernel, periodic: int, length: float) -> None:
    """Refuse a kernel whose sum over images is infinite, but for 1 / r, which has rules."""
    power = far_power(kernel, length)
    if periodic and power < periodic + 1e-9 and not _is_coulomb(power):
        raise ValueError(
            f"kernel {kernel!r} falls off as 1 / r^{power:.6g}, so its sum over a lattice that is "
            f"periodic in {periodic} direction(s) diverges; use a power above {periodic}, a "
            "screened kernel, or 1 / r, which has a convention."
        )


def zero_mode(split: SharpSplit, periodic: int, diameter: float, accuracy: float) -> ZeroMode:
    """Return the zero mode, good to a relative ``accuracy`` across an open ``diameter``."""
    beyond = split.beyond
    coulomb = periodic > 0 and _is_coulomb(far_power(beyond.kernel, beyond.cutoff))
    if periodic == 3 and coulomb:
        return ZeroMode(beyond.wide, split.inner_integral() - _ball_integral(split))
    widest = beyond.wide.rates * diameter <= 2
    tail, rest = beyond.wide.select(widest), beyond.wide.select(~widest)
    # Averaged along a periodic direction, a Gaussian leaves its integral.
    means = tail.weights * (math.sqrt(math.pi) / tail.rates) ** periodic
    if coulomb:
        constant, logarithm = _coulomb_tail(means, tail.rates, periodic, beyond.step)
    else:
        constant, logarithm = _convergent_tail(means), 0.0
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


def _convergent_tail(means: np.ndarray) -> float:
    """Return the sum of the means. The first term stands for all wider ones, so it is replaced."""
    return float(mixture.lumped(means[1:]).sum())


def _coulomb_tail(
    means: np.ndarray, rates: np.ndarray, periodic: int, step: float
) -> tuple[float, float]:
    """Return what remains of the divergent sum, if 1 / r has the means -2 pi |z| or -2 ln(rho / L).

    The second number is the factor of ln L.
    """
    means, rates = means[1:], rates[1:]
    steps = np.arange(len(rates))
    # Wide enough, every term is that of a multiple of 1 / r. What differs from it converges.
    pure = means[0] * np.exp((1 - periodic) * step * steps)
    differs = np.abs(means - pure) > 1e-12 * pure
    excess, edge = float((means - pure)[differs].sum()), rates[0] * math.exp(step * steps[-1])
    if periodic == 2:  # the geometric series, continued beyond its convergence
        return excess - pure[-1] / math.expm1(step), 0.0
    strength = means[0] / step
    return excess + strength * (np.euler_gamma / 2 + math.log(edge) + step / 2), strength
