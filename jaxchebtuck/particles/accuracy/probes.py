"""The error of a Potential, measured at sample points."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.arrays import norm
from ..._base.checks import Domain
from ..potential import Potential, values_and_gradients
from .refinement import refine, warn_missed

_PROBES = 128
#: A few probes lie close to a charge. Typical sizes leave out all above this quantile, and are at
#: least this share of the sizes with them.
_TYPICAL = 0.9
_LEAST_TYPICAL = 1e-3
#: Shares of the tolerance: a build is accepted up to the first, and warned of beyond the second.
_ACCEPTED = 0.5
_WARNED = 0.7


class Probes(NamedTuple):
    """Points in the box and on charges, ``(2, P, 3)``, and the true ``(2, P, 4)`` jets there."""

    points: np.ndarray
    truth: np.ndarray
    #: Symmetry can cancel the field at the charges; it is held to this share of that in the box.
    least_field: float = 1e-3

    def scales(self, trim: bool) -> np.ndarray:
        """Return the RMS potential and field per class, optionally without the largest tenth."""
        sizes = np.sort(_sizes(self.truth), 1)
        whole = _root_mean_square(sizes)
        rest = sizes[:, : math.ceil(_TYPICAL * sizes.shape[1])]
        typical = np.maximum(_root_mean_square(rest), _LEAST_TYPICAL * whole)
        scales = typical if trim else whole
        scales[1, 1] = max(scales[1, 1], self.least_field * typical[0, 1])
        return scales

    def error(self, phi: Potential, trim: bool) -> float:
        """Return the worst relative L2 error, that of fields counting a tenth."""
        found = values_and_gradients(phi, self.points.reshape(-1, 3)).reshape(self.truth.shape)
        errors = _root_mean_square(_sizes(found - self.truth)) / [1, 10]
        scales = self.scales(trim)
        return float(np.max(errors / np.where(scales > 0, scales, np.inf)))


def _root_mean_square(sizes: np.ndarray) -> np.ndarray:
    return norm(sizes, 1) / math.sqrt(sizes.shape[1])


def _sizes(jets: np.ndarray) -> np.ndarray:
    return np.stack([np.abs(jets[..., 0]), norm(jets[..., 1:], -1)], -1)


def probe_points(positions: np.ndarray, domain: Domain) -> np.ndarray:
    """Return seeded points in the box, and as many on charges."""
    rng = np.random.default_rng(0)
    low, high = np.array(domain).T
    inside = rng.uniform(low, high, (_PROBES, 3))
    return np.stack([inside, rng.choice(positions, _PROBES) if len(positions) else inside])


def refine_until(
    build: Callable[[float], Potential],
    probes: Probes,
    tol: float,
    dtype: np.dtype,
    may_loosen: bool = False,
) -> Potential:
    """Call ``build(tol)`` with other tolerances until the probes show a margin that suits."""
    measure = partial(probes.error, trim=True)
    phi, error, _ = refine(build, measure, tol, _ACCEPTED * tol, lambda _: may_loosen)
    if error > _WARNED * tol:
        error = probes.error(phi, trim=False)
        if not error <= _WARNED * tol:
            warn_missed("potential", error, tol, dtype)
    return phi
