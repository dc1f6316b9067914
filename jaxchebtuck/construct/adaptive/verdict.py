"""Whether a build met its tolerance, and if not, a warning that names what held it back."""

import numpy as np

from ..._base import checks
from ..._base.limits import memory_limit
from ..sampling.noise import CANCELLED
from .target import MOST_NODES, Limit, Target


def _allowed(target: Target) -> np.ndarray:
    """Return the error that counts as converged. With no ``tol``, modest noise is forgiven."""
    allowed = min(30 * target.tol, max(3 * target.tol, 0.3)) * target.scale
    if target.options.tol is not None:
        return allowed
    # What cancels to nothing leaves noise of the size of the terms, which other components show.
    peak = (target.scale * target.unit).max()
    cancelled = target.silenced * target.unit <= 8 * CANCELLED * target.eps * peak
    noise = np.minimum(30 * target.noise, 100 * allowed)
    return np.maximum(np.maximum(allowed, noise), cancelled * target.silenced)


def _limits_met(target: Target) -> str:
    remedies = {
        Limit.EVALUATIONS: (
            f"max_evaluations={target.options.max_evaluations}",
            "raise max_evaluations",
        ),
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


def _cause(target: Target, error: float, component: int) -> str:
    if target.silenced[component] >= error:
        return "It holds nothing but noise, and was set to zero; leave it out, or return 0 for it"
    if error <= 100 * target.noise[component]:
        single = f", or {checks.X64_ADVICE}" if target.sampler.dtype == np.float32 else ""
        if error > 1e-3 * target.scale[component]:
            rough = target.sampler.rough_advice
            return f"Rounding moves fn's values by as much, as it does at a pole. {rough}{single}"
        return f"That is the rounding noise of fn's values; pass a larger tol{single}"
    if target.limits:
        return _limits_met(target)
    return (
        f"No limit was met, but more samples did not help. {target.sampler.rough_advice}; if it "
        "has a narrow feature, pass min_nodes or method='full'"
    )


def judge(target: Target, errors: np.ndarray, cause: str = "", missed: bool = False) -> bool:
    """Tell whether each component's error is within its tolerance, and warn if not.

    The caller may know the ``cause``, or that the tolerance was ``missed`` in another norm.
    """
    allowed = _allowed(target) * (not missed)
    if (errors <= allowed).all():
        return True
    sizes = np.maximum(np.maximum(target.scale, target.silenced), target.noise)
    worst = int(np.argmax(np.where(errors > allowed, errors / np.maximum(sizes, errors), -1)))
    shape = target.sampler.shape
    which = f" of component {list(list(np.ndindex(shape))[worst])}" if shape else ""
    error, size = (float(each[worst]) * float(target.unit[worst]) for each in (errors, sizes))
    checks.warn(
        f"{target.sampler.name} did not reach tol={target.tol:g}: after "
        f"{target.sampler.evaluations} evaluations the error{which} is about {error:.1e}, for "
        f"values up to {size:.1e}. {cause or _cause(target, errors[worst], worst)}.",
        checks.ConvergenceWarning,
    )
    return False
