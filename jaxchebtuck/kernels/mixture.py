"""A kernel as a finite sum of Gaussians, by sinc quadrature. Host code, in float64."""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from .forms import rule_nodes
from .radial import BUILT_IN, Kernel

_EPS = float(np.finfo(np.float64).eps)
# How far the quadrature runs in log t on either side of 1 / r.
_WIDE = 42.0
_NARROW = 3.5


class Mixture(NamedTuple):
    """The sum of ``weights * exp(-(rates * r)^2)``, in ascending order of rate."""

    weights: np.ndarray
    rates: np.ndarray

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        """Return the sum at these distances."""
        return np.exp(-((np.asarray(distances)[..., None] * self.rates) ** 2)) @ self.weights

    def select(self, which: np.ndarray | slice) -> "Mixture":
        """Return some of the terms."""
        return Mixture(self.weights[which], self.rates[which])

    def join(self, other: "Mixture") -> "Mixture":
        """Return these terms followed by the other's."""
        return Mixture(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def nothing(distance: float) -> Mixture:
    """Return the zero function, as one Gaussian that is flat over this distance."""
    return Mixture(np.zeros(1), np.array([0.1 / distance]))


def density(kernel: Kernel, rates: np.ndarray) -> np.ndarray:
    """Return the checked density of a kernel."""
    with np.errstate(over="ignore", under="ignore"):
        values = np.broadcast_to(np.asarray(kernel.density(rates), np.float64), rates.shape)
    if not (np.isfinite(values) & (values >= 0)).all():
        bad = np.argmin(np.isfinite(values) & (values >= 0))
        raise ValueError(
            f"kernel {kernel!r} has density {values.flat[bad]} at t = {rates.flat[bad]:.3g}; "
            "it must be finite and not negative. Sum a kernel of mixed sign as two kernels."
        )
    return values


def terms_at(kernel: Kernel, nodes: np.ndarray, step: float) -> Mixture:
    """Return the terms of the trapezoidal rule in log t at these of its nodes."""
    with np.errstate(under="ignore"):
        rates, slopes = rule_nodes(kernel, nodes)
    return Mixture(step * slopes * density(kernel, rates), rates)


def trapezoid(kernel: Kernel, step: float, top: float, farthest: float) -> Mixture:
    """Return the trapezoidal rule in log t, from the rate ``top`` down to where all is flat."""
    count = math.ceil((max(math.log(top * farthest), 0) + _WIDE) / step)
    weights, rates = terms_at(kernel, top * np.exp(-step * np.arange(count)[::-1]), step)
    return Mixture(lumped(weights), rates)


def lumped(weights: np.ndarray) -> np.ndarray:
    """Add to the first weight the geometric series of those before it, if that converges.

    All those Gaussians are flat, and under a low power of r their sum still matters.
    """
    if not weights[0] < weights[1]:
        return weights
    return np.concatenate([weights[:1] / (1 - weights[0] / weights[1]), weights[1:]])


@lru_cache(maxsize=64)
def _fine(kernel: Kernel, nearest: float, farthest: float) -> Mixture:
    rule = trapezoid(kernel, 0.01, math.exp(_NARROW) / nearest, farthest)
    return rule.select(rule.weights > 1e-300)


def exact(kernel: Kernel, distances: np.ndarray) -> np.ndarray:
    """Return the kernel at a few positive distances in float64, whatever JAX's precision is."""
    # Rounded limits let calls share a rule.
    low = math.floor(math.log(distances.min()))
    high = math.ceil(math.log(distances.max()))
    return _fine(kernel, math.exp(low), math.exp(high))(distances)


def check_density(kernel: Kernel, nearest: float, farthest: float) -> None:
    """Refuse a user's kernel whose ``density`` does not give its ``__call__``, which is summed."""
    if type(kernel) in BUILT_IN.values():
        return
    distances = np.geomspace(nearest, farthest, 32)
    with jax.ensure_compile_time_eval():
        called = np.asarray(kernel(jax.numpy.asarray(distances)))
    summed = exact(kernel, distances)
    misfit = np.abs(called - summed) - 1000 * np.finfo(called.dtype).eps * (summed + summed[0])
    if not (misfit <= 0).all():
        worst = int(np.argmax(misfit))
        raise ValueError(
            f"kernel {kernel!r} is {called[worst]:.12g} at r = {distances[worst]:.6g}, but its "
            f"density gives {summed[worst]:.12g}; kernel(r) must be the integral over t > 0 of "
            "density(t) * exp(-(t * r)**2), and the density must be smooth, with no step or kink."
        )


def longest_step(kernel: Kernel, distances: np.ndarray, allowed: np.ndarray) -> float:
    """Return the longest step at which the rule errs by at most ``allowed`` at these distances."""
    truth = exact(kernel, distances)
    allowed = np.maximum(allowed, 40 * _EPS * truth + 1e-280)
    top = math.exp(_NARROW) / distances.min()

    def holds(step: float) -> bool:
        # The error is periodic in the offset of the nodes; two offsets give its amplitude.
        rules = (
            trapezoid(kernel, step, top * math.exp(step * s), distances.max()) for s in (0, 0.25)
        )
        return bool((np.hypot(*(rule(distances) - truth for rule in rules)) <= allowed).all())

    short = 0.01
    long = 0.9
    for _ in range(8):
        middle = math.sqrt(short * long)
        if holds(middle):
            short = middle
        else:
            long = middle
    return short


def gauss_rule(terms: Mixture, count: int) -> Mixture:
    """Return the Gauss rule of ``count`` points for the terms, seen as a measure in t^2."""
    total = terms.weights.sum()
    top = terms.rates[-1]
    points = (terms.rates / top) ** 2
    vectors = [np.sqrt(terms.weights / total)]
    for _ in range(count - 1):
        known = np.array(vectors)
        vector = points * vectors[-1]
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        if np.linalg.norm(vector) < 1e-14:
            break
        vectors.append(vector / np.linalg.norm(vector))
    known = np.array(vectors)
    nodes, modes = scipy.linalg.eigh((known * points) @ known.T)
    return Mixture(total * modes[0] ** 2, top * np.sqrt(np.maximum(nodes, 1e-30)))


def merge_wide(mixture: Mixture, distances: np.ndarray, allowed: np.ndarray) -> Mixture:
    """Replace the many Gaussians that are wider than the box by a few, within ``allowed``."""
    terms = mixture.weights * np.exp(-((distances[:, None] * mixture.rates) ** 2))
    needed = (np.cumsum(terms, 1) > 0.1 * allowed[:, None]).any(0) & (mixture.weights > 1e-300)
    if not needed.any():
        return nothing(distances.max())
    mixture = mixture.select(needed)
    best = mixture
    for reach in (0.25, 1.0, 2.0, 3.0, 4.0, 6.0):
        wide = mixture.rates * distances.max() <= reach
        if not wide.any():
            continue
        tail = mixture.select(wide)
        rest = mixture.select(~wide)
        truth = tail(distances)
        for count in range(1, min(len(best.rates) - len(rest.rates), 20)):
            rule = gauss_rule(tail, count)
            if (np.abs(rule(distances) - truth) <= allowed + 8 * _EPS * truth).all():
                best = rule.join(rest)
                break
    return best


def whole_kernel(kernel: Kernel, nearest: float, farthest: float, tol: float) -> Mixture:
    """Return a mixture of relative error ``tol`` between two distances.

    Values below 1e-25 of the one at ``nearest`` are only held to that absolute level.
    """
    distances = np.geomspace(nearest, farthest, 96)
    truth = exact(kernel, distances)
    allowed = tol * np.maximum(truth, 1e-25 * truth[0])
    step = longest_step(kernel, distances, 0.85 * allowed)
    rule = trapezoid(kernel, step, math.exp(_NARROW) / nearest, farthest)
    tails = np.cumsum((rule.weights * np.exp(-((rule.rates * nearest) ** 2)))[::-1])[::-1]
    return merge_wide(rule.select(tails >= 0.01 * allowed[0]), distances, 0.1 * allowed)
