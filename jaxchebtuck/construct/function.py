"""A formula or a black box to a ChebTuck."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import is_traced, to_host, under_trace
from .._base.limits import check_memory
from ..chebyshev.nodes import chebyshev_nodes
from ..function.chebtuck import ChebTuck, assemble
from ..tensor import truncation
from ..tensor.decompositions import as_dense
from ..tensor.to_tolerance import Rounded
from . import refinement
from .cross import Cross
from .report import Report, finish
from .sampling import Sampler, grid_points
from .target import MOST_NODES, Target
from .values import interpolate, node_at

# Given more nodes than this, "auto" samples fibres.
_LARGEST_GRID = 2**25


def _approximate(target: Target, method: str) -> tuple[Rounded, float, str]:
    """Return a series, its largest error, and the method that made it."""
    if method == "cross" or target.nodes is not None:
        target.watch_corners()
    else:
        values = refinement.first_grid(target)
        if method == "full" or target.ndim == 1:
            return *refinement.refine(target, values), "full"
        if not refinement.unresolved_axes(target, values):
            result = refinement.compress(target, values)
            if target.accepts(result[1]):
                return *result, "full"
        target.watch(grid_points([chebyshev_nodes(m) for m in values.shape]), values.ravel())
    found = Cross(target).run(may_give_way=method == "auto" and target.nodes is None)
    return (*found, "cross") if found else (*refinement.refine(target, values), "full")


def _converged(target: Target, error: float, asked: bool) -> bool:
    """Judge the result, and warn if it misses. With no ``tol``, the samples' noise is forgiven."""
    allowed = 30 * target.tol * target.scale
    if error <= allowed or (not asked and error <= min(30 * target.noise, 100 * allowed)):
        return True
    if error <= 100 * target.noise:
        cause = "That is the rounding noise of fn's values; pass a larger tol"
        cause += f", or {checks.X64_ADVICE}" if target.sampler.dtype == np.float32 else ""
    else:
        cause = (
            f"The build ends at max_evaluations={target.budget}, at {MOST_NODES} nodes on an axis "
            "or at the memory limit. If fn is not smooth or is noisy, pass a larger tol or a "
            "smaller domain; if it is smooth, raise max_evaluations"
        )
    checks.warn(
        f"from_function did not reach tol={target.tol:g}: after {target.sampler.evaluations} "
        f"evaluations the error is about {error:.1e}, for values up to {target.scale:.1e}. "
        f"{cause}.",
        checks.ConvergenceWarning,
    )
    return False


def _adaptive(
    target: Target, method: str, tol: Any, rank: Any, sweeps: int
) -> tuple[ChebTuck, Report]:
    (series, change), error, used = _approximate(target, method)
    dtype = target.sampler.dtype
    wanted = truncation.request(tol, rank, sweeps, target.ndim, dtype)
    error = max(error, 8 * target.unresolved)
    converged = _converged(target, error, asked=tol is not None)
    tucker = truncation.moved(series, dtype)
    if wanted.ranks is not None and any(np.less(wanted.ranks, series.ranks)):
        tucker, cut, reached = truncation.truncate(series, wanted, measure=True)
        change, converged = change + float(cut), converged and reached
        error = max(error, float(target.errors(to_host(tucker)).max()))
    bound = error + math.sqrt(math.prod(series.shape)) * change if used == "full" else None
    report = Report(converged, target.sampler.evaluations, error, bound)
    return assemble(target.sampler.domain, tucker), report


def _on_nodes(
    sampler: Sampler, nodes: tuple[int, ...], tol: Any, rank: Any, sweeps: int, full_output: bool
) -> tuple[ChebTuck, Report | None]:
    needed = 4 * math.prod(nodes) * sampler.dtype.itemsize
    check_memory(needed, f"A grid of {nodes} nodes", "pass fewer nodes, or method='cross'")
    values = sampler.on_grid(list(map(chebyshev_nodes, nodes, sampler.domain)))
    if not is_traced(values):
        values = as_dense(
            values, "The grid of fn", lambda index: node_at(sampler.domain, nodes, index)
        )
    wanted = truncation.request(tol, rank, sweeps, len(nodes), values.dtype)
    return interpolate(values, sampler.domain, wanted, full_output)


def from_function(
    fn: Callable[[Any], Any],
    domain: Any = ((-1, 1),) * 3,
    method: str = "auto",
    batched: bool = False,
    *,
    nodes: Any = None,
    tol: float | None = None,
    rank: Any = None,
    sweeps: int = 0,
    max_evaluations: int = 2**25,
    seed: int = 0,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Build a ChebTuck from a function.

    With ``nodes`` and ``rank`` and no ``tol``, this is the paper's Algorithm 1, and works under
    ``jit``, ``vmap`` and ``grad`` with respect to whatever ``fn`` closes over. Otherwise it is
    eager. Without ``nodes`` it refines until the error at seeded points off the grid is within
    about ``30 * tol * max|f|``, and gives a ``ConvergenceWarning`` if a limit comes first.

    Args:
        fn: Maps one point ``(d,)`` to a scalar, in JAX.
        domain: One ``(low, high)`` pair per axis.
        method: ``"full"`` samples whole grids. ``"cross"`` samples fibres, and is eager.
            ``"auto"`` takes fibres unless the grid is small or the ranks are near the nodes.
        batched: If true, ``fn`` maps a NumPy array ``(P, d)`` to ``(P,)`` and need not be JAX code.
        nodes: The Chebyshev nodes per axis.
        tol: The relative Frobenius error of the coefficient tensor; by default 1e-14 in float64
            and 1e-6 in float32, or the rounding noise of ``fn`` if that is more.
        rank: The Tucker ranks; with ``tol`` or without ``nodes``, a cap on them.
        sweeps: How many ALS sweeps refine the HOSVD.
        max_evaluations: The budget of an adaptive build.
        seed: Seeds the check points and the choice of fibres.
        progress: Whether to show a progress bar.
        full_output: Whether to return ``(f, report)``.

    >>> import jax.numpy as jnp, jaxchebtuck as ct
    >>> f = ct.from_function(lambda p: jnp.sin(p.sum()), tol=1e-5)
    >>> f.ranks
    (2, 2, 2)
    """
    box = checks.as_domain(domain)
    method = checks.choice(method, ("auto", "full", "cross"), "method")
    counts = None if nodes is None else checks.per_axis(nodes, len(box), "nodes")
    limits = checks.integer(max_evaluations, "max_evaluations"), checks.integer(seed, "seed", 0)
    accuracy = None if tol is None else checks.tolerance(tol)
    truncation.request(None, rank, sweeps, len(box), checks.float_dtype())  # fail before sampling
    with contextlib.closing(Sampler(fn, box, batched, progress)) as sampler:
        if counts is not None and method != "cross":
            pure = under_trace() or (tol is None and rank is not None)
            if method == "full" or pure or math.prod(counts) <= _LARGEST_GRID:
                return finish(*_on_nodes(sampler, counts, tol, rank, sweeps, full_output))
        remedy = truncation.PASS_SIZES + (", with method='full'" if method == "cross" else "")
        checks.require_eager("from_function", remedy)
        target = Target(sampler, accuracy, *limits, counts)
        function, report = _adaptive(target, method, tol, rank, sweeps)
    return finish(function, report if full_output else None)
