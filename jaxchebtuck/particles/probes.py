"""The check of a Potential at sample points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import norm
from .._base.checks import Domain
from .potential import Potential, values_and_gradients

_PROBES = 128


class Probes(NamedTuple):
    """Points in the box and on charges, ``(2, P, 3)``, and the true ``(2, P, 4)`` jets there."""

    points: np.ndarray
    truth: np.ndarray
    #: Symmetry can cancel the field at the charges; it is held to this share of that in the box.
    least_field: float = 1e-3

    def scales(self, trim: bool) -> np.ndarray:
        """Return the RMS potential and field per class, optionally without the largest tenth."""
        sizes = np.sort(_sizes(self.truth), 1)
        whole = norm(sizes, 1) / math.sqrt(sizes.shape[1])
        rest = sizes[:, : math.ceil(0.9 * sizes.shape[1])]
        typical = np.maximum(norm(rest, 1) / math.sqrt(rest.shape[1]), 1e-3 * whole)
        scales = typical if trim else whole
        scales[1, 1] = max(scales[1, 1], self.least_field * typical[0, 1])
        return scales

    def excess(self, phi: Potential, trim: bool) -> float:
        """Return the worst relative L2 error, that of fields counting a tenth."""
        found = values_and_gradients(phi, self.points.reshape(-1, 3)).reshape(self.truth.shape)
        errors = norm(_sizes(found - self.truth), 1) / math.sqrt(self.truth.shape[1]) / [1, 10]
        scales = self.scales(trim)
        return float(np.max(errors / np.where(scales > 0, scales, np.inf)))


def _sizes(jets: np.ndarray) -> np.ndarray:
    return np.stack([np.abs(jets[..., 0]), norm(jets[..., 1:], -1)], -1)


def probe_points(positions: np.ndarray, domain: Domain) -> np.ndarray:
    """Return seeded points in the box, and as many on charges."""
    rng = np.random.default_rng(0)
    low, high = np.array(domain).T
    inside = rng.uniform(low, high, (_PROBES, 3))
    return np.stack([inside, rng.choice(positions, _PROBES) if len(positions) else inside])


def refine_until(
    build: Callable[[float], Potential], probes: Probes, tol: float, dtype: np.dtype
) -> Potential:
    """Call ``build(tol)`` with ever smaller tolerances until the probes show a safe margin."""
    working, best, least = tol, None, math.inf
    for _ in range(4):
        phi = build(working)
        excess = probes.excess(phi, trim=True)
        stalled = not excess < least / 2
        if best is None or excess < least:
            best, least = phi, excess
        if least <= 0.3 * tol or stalled:
            break
        working *= 0.1 * tol / excess
    assert best is not None
    if not least <= 0.7 * tol and not (error := probes.excess(best, trim=False)) <= 0.7 * tol:
        remedy = checks.X64_ADVICE if dtype == np.float32 else "pass a larger cutoff"
        checks.warn(
            f"The potential's relative error, measured against a direct sum, is about {error:.1e} "
            f"for tol={tol:g}: its terms cancel beyond {dtype}. Pass a larger tol, or {remedy}.",
            checks.ConvergenceWarning,
        )
    return best
