"""Whether an adaptive build met its tolerance, and if not, what held it back."""

import numpy as np

from ..._base import checks
from ..._base.limits import memory_limit
from ..sampling.noise import CANCELLED
from .target import MOST_NODES, NOISE_MARGIN, Limit, Target

# A build has converged if its largest error is within this many times ``tol`` of the peak.
_BEYOND_TOL = 30
# An error within this many times the known noise is blamed on that.
_NEAR_NOISE = 100


def missed_components(target: Target, errors: np.ndarray) -> np.ndarray:
    """Flag the components that have not converged. With no ``tol``, modest noise is forgiven."""
    allowed = min(_BEYOND_TOL * target.tol, max(3 * target.tol, 0.3)) * target.scale
    if target.options.tol is not None:
        return errors > allowed
    # What cancels to nothing leaves noise of the size of the terms, which other components show.
    peak = (target.scale * target.divisor).max()
    cancelled = target.silenced * target.divisor <= NOISE_MARGIN * CANCELLED * target.eps * peak
    noise = np.minimum(_BEYOND_TOL * target.noise, _NEAR_NOISE * allowed)
    return errors > np.maximum.reduce([allowed, noise, cancelled * target.silenced])


def _limits_met(target: Target) -> str:
    remedies = {
        Limit.EVALUATIONS: (f"max_evaluations={target.sampler.budget}", "raise max_evaluations"),
        Limit.MEMORY: (
            f"the memory limit of {memory_limit() / 1e9:.3g} GB",
            "raise that limit with set_memory_limit",
        ),
        Limit.NODES: (f"{MOST_NODES} nodes on an axis, the most there can be", "split the domain"),
    }
    names, steps = zip(*(remedies[key] for key in remedies if key in target.limits), strict=True)
    return (
        f"The build ended at {' and at '.join(names)}. {target.sampler.rough_advice}; if it is "
        f"smooth, {' and '.join(steps)}"
    )


def _likely_cause(target: Target, error: float, component: int) -> str:
    rough = target.sampler.rough_advice
    if target.silenced[component] >= error:
        return "It holds nothing but noise, and was set to zero; leave it out, or return 0 for it"
    if error <= _NEAR_NOISE * target.noise[component]:
        single = f", or {checks.X64_ADVICE}" if target.sampler.dtype == np.float32 else ""
        if error > 1e-3 * target.scale[component]:
            return f"Rounding moves fn's values by as much, as it does at a pole. {rough}{single}"
        return f"That is the rounding noise of fn's values; pass a larger tol{single}"
    if target.limits:
        return _limits_met(target)
    return (
        f"No limit was met, but more samples did not help. {rough}; if it has a narrow feature, "
        "pass min_nodes or method='full'"
    )


def describe_miss(target: Target, errors: np.ndarray, missed: np.ndarray, cause: str = "") -> str:
    """Give the error of the worst of the ``missed`` components, and its ``cause`` or a guess."""
    sizes = np.maximum.reduce([target.scale, target.silenced, target.noise])
    worst = int(np.argmax(np.where(missed, errors / np.maximum(sizes, errors), -1)))
    shape = target.sampler.shape
    which = f" of component {list(list(np.ndindex(shape))[worst])}" if shape else ""
    divisor = float(target.divisor[worst])
    return (
        f"{target.sampler.name} did not reach tol={target.tol:g}: after "
        f"{target.sampler.evaluations} evaluations the error{which} is about "
        f"{float(errors[worst]) * divisor:.1e}, for values up to "
        f"{float(sizes[worst]) * divisor:.1e}. "
        f"{cause or _likely_cause(target, errors[worst], worst)}."
    )
