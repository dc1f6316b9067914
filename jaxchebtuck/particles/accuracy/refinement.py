"""Build, measure and build again, until the measured error suits the tolerance."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._base import checks

Built = TypeVar("Built")

_MOST_BUILDS = 5
#: A new try aims at this share of the error that is accepted.
_AIM = 0.5
#: Below this share, a looser build is tried once, by at most this factor.
_WASTEFUL = 0.2
_MOST_LOOSENING = 30.0
#: After a try that gained nothing, the next is tighter by at least this factor.
_LEAP = 10.0


class Refined(NamedTuple, Generic[Built]):
    """A build, its measured error, and the tolerance that the error model was given for it."""

    result: Built
    error: float
    working: float


def refine(
    build: Callable[[float], Built],
    measure: Callable[[Built], float],
    tol: float,
    accepted: float,
    may_loosen: Callable[[Built], bool] = lambda _: False,
) -> Refined[Built]:
    """Return a build whose error is at most ``accepted``, or else the best one.

    Tightening stops when two tries in a row do not halve the error, since rounding then sets it.
    One such try shows nothing: an error can be small by chance, and larger in a finer build.
    """

    def attempt(working: float) -> Refined[Built]:
        result = build(working)
        error = measure(result)
        return Refined(result, math.inf if math.isnan(error) else error, working)

    best = attempt(tol)
    if 0 < best.error < _WASTEFUL * accepted and may_loosen(best.result):
        looser = attempt(tol * min(_AIM * accepted / best.error, _MOST_LOOSENING))
        return looser if looser.error <= accepted else best
    last = best
    stalls = 0
    for _ in range(_MOST_BUILDS - 1):
        if stalls == 2 or not accepted < last.error < math.inf:
            break
        factor = last.error / (_AIM * accepted)
        last = attempt(last.working / (max(factor, _LEAP) if stalls else factor))
        stalls = stalls + 1 if last.error > best.error / 2 else 0
        best = min(best, last, key=lambda each: each.error)
    return best


def warn_missed(what: str, error: float, tol: float, dtype: np.dtype) -> None:
    """Warn that a measured error is beyond the tolerance."""
    remedy = checks.X64_ADVICE if dtype == np.float32 else "pass a larger cutoff"
    checks.warn(
        f"The {what}'s relative error, measured against an exact sum, is about {error:.1e} for "
        f"tol={tol:g}: its terms cancel beyond {dtype}. Pass a larger tol, or {remedy}.",
        checks.ConvergenceWarning,
    )
