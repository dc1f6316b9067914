"""A formula or a black box to a ChebTuck."""

import contextlib
import dataclasses
import math
import sys
from functools import partial
from typing import Any, Literal, Unpack, overload

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, namespace, to_host, under_trace
from .._base.checks import Sizes
from .._jax.sharding import with_auto_sharding
from ..function.chebtuck import ChebTuck
from ..tensor import components, truncation
from .adaptive.build import build_adaptively
from .options import Options, SamplingKeywords, checked_options
from .report import Constructed, Outcome, Report, finish
from .sampling.between_nodes import errors_between_nodes
from .sampling.noise import without_noise
from .sampling.samplers import BlackBox, Formula, PointFunction, Sampler
from .values import interpolate

# Given nodes for more values than this, "auto" samples fibres.
_LARGEST_GRID = 2**25
# A report on given nodes is checked at a quarter as many points as were sampled, within these.
_FEWEST_CHECKS = 96
_MOST_CHECKS = 3072


def _takes_whole_grid(sampler: Sampler, options: Options) -> bool:
    """Tell whether all of the nodes that were given are sampled."""
    if options.nodes is None or options.method == "cross":
        return False
    if options.method == "full" or options.fixes_sizes or under_trace():
        return True
    size = math.prod(options.nodes)
    is_small = size * sampler.components <= _LARGEST_GRID
    return is_small and size <= (options.max_evaluations or size)


def _from_whole_grid(sampler: Sampler, nodes: tuple[int, ...], options: Options) -> Outcome:
    """Run Algorithm 1."""
    size = math.prod(nodes)
    # The caller chose this grid, so only a budget of the caller's own limits it.
    sampler.budget = options.max_evaluations or sys.maxsize
    if size > sampler.budget:
        raise ValueError(
            f"nodes={nodes} is a grid of {size} points, above max_evaluations={sampler.budget}; "
            "raise that, pass fewer nodes, or outside jit pass method='cross'."
        )
    sampler.reserved = min(sampler.reserved, sampler.budget - size)
    values = without_noise(sampler, sampler.on_nodes(nodes))
    work = partial(interpolate, domain=sampler.domain, options=options)
    outcome = with_auto_sharding(work, values) if is_traced(values) else work(values)
    if not options.fixes_sizes:  # or subnormal entries of the core are lost in silence
        function = outcome.function
        components.check_range(to_host(function.core), len(nodes), function.dtype, "fn")
    return outcome


def _checked_between_nodes(
    report: Report, sampler: Sampler, function: ChebTuck, seed: int
) -> Report:
    """Raise the figures that the given nodes gave, where samples between them deny them."""
    evaluations = sampler.evaluations
    count = min(max(evaluations // 4, _FEWEST_CHECKS), _MOST_CHECKS)
    sampled = errors_between_nodes(sampler, function, count, seed)
    details = {**report.details, "checks": sampler.evaluations - evaluations}
    if sampled is None:
        return dataclasses.replace(report, evaluations=evaluations, details=details)
    errors = sampled.errors
    xp = namespace(errors)

    def at_least(figure: float | Array, measured: Array) -> Array:
        return xp.maximum(xp.asarray(figure, errors.dtype), measured)

    if sampler.shape:
        per_component = errors.reshape(sampler.shape)
        details["component_errors"] = at_least(details["component_errors"], per_component)
    estimate = at_least(report.error_estimate, errors.max())
    bound = None if report.error_bound is None else at_least(report.error_bound, errors.max())
    return Report(report.converged, evaluations, estimate, bound, details)


def approximate(sampler: Sampler, options: Options) -> Outcome:
    """Run Algorithm 1 on the nodes given, or an adaptive build."""
    if options.nodes is not None and _takes_whole_grid(sampler, options):
        outcome = _from_whole_grid(sampler, options.nodes, options)
    else:
        instead = ", with method='full'" if options.method == "cross" else ""
        checks.require_eager(sampler.name, truncation.PASS_SIZES + instead)
        outcome = build_adaptively(sampler, options)
    if outcome.report is None or options.nodes is None:
        return outcome
    report = _checked_between_nodes(outcome.report, sampler, outcome.function, options.seed)
    return dataclasses.replace(outcome, report=report)


@overload
def from_function(
    fn: PointFunction,
    domain: ArrayLike = ...,
    method: str = ...,
    batched: bool = ...,
    *,
    progress: bool = ...,
    full_output: Literal[False] = ...,
    **keywords: Unpack[SamplingKeywords],
) -> ChebTuck: ...
@overload
def from_function(
    fn: PointFunction,
    domain: ArrayLike = ...,
    method: str = ...,
    batched: bool = ...,
    *,
    progress: bool = ...,
    full_output: Literal[True],
    **keywords: Unpack[SamplingKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def from_function(*arguments: Any, full_output: bool, **keywords: Any) -> Constructed: ...
def from_function(  # type: ignore[misc]
    fn: PointFunction,
    domain: ArrayLike = ((-1, 1),) * 3,
    method: str = "auto",
    batched: bool = False,
    *,
    nodes: Sizes | None = None,
    min_nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    max_evaluations: int | None = None,
    seed: int = 0,
    progress: bool = False,
    full_output: bool = False,
) -> Constructed:
    """Build a ChebTuck from a function.

    With ``nodes`` and ``rank`` and no ``tol``, this is the paper's Algorithm 1, and works under
    ``jit``, ``vmap`` and ``grad`` with respect to whatever ``fn`` closes over. Otherwise it is
    eager. Without ``nodes`` it refines until the error at seeded points off the grid is within
    about ``30 * tol * max|f|``, and gives a ``ConvergenceWarning`` if a limit comes first. Each
    component of a vector value is held to its own size.

    From five variables on, fibres and a tensor-train cross keep the samples to hundreds or
    thousands, and no point is sampled twice.

    Args:
        fn: Maps one point ``(d,)`` to a scalar or an array, in JAX. With one variable, a result of
            shape ``(1,)`` counts as a scalar.
        domain: One ``(low, high)`` pair per axis.
        method: ``"full"`` samples whole grids. ``"cross"`` samples fibres, and is eager.
            ``"auto"`` takes fibres unless the grid is small or, in up to four variables, the ranks
            are near the nodes.
        batched: If true, ``fn`` maps a NumPy array ``(P, d)`` to ``(P, *shape)`` and need not be
            JAX code. ``(P, 1)`` counts as scalars.
        nodes: The Chebyshev nodes per axis.
        min_nodes: The least nodes per axis of the first grid, for a function with a narrow
            feature. The result may have fewer.
        tol: The relative Frobenius error of the coefficient tensor; by default 1e-14 in float64
            and 1e-6 in float32, or the rounding noise of ``fn`` if that is more.
        rank: The Tucker ranks; with ``tol`` or without ``nodes``, a cap on them.
        sweeps: How many ALS sweeps refine the HOSVD.
        max_evaluations: The most points at which ``fn`` is sampled, checks included. By default
            an adaptive build takes at most 2²⁵, and a grid of given nodes is sampled whole.
        seed: Seeds the check points and the choice of fibres.
        progress: Whether to show a progress bar.
        full_output: Whether to return ``(f, report)``.

    Returns:
        The ``ChebTuck``, and with ``full_output`` its ``Report``.

    Raises:
        MemoryLimitError: In five or more variables, as soon as the samples show that the core
            would pass the memory limit.

    Examples:
        >>> import jax.numpy as jnp, jaxchebtuck as ct
        >>> f = ct.from_function(lambda p: jnp.sin(p.sum()), tol=1e-5)
        >>> f.ranks
        (2, 2, 2)
    """
    box = checks.as_domain(domain)
    options = checked_options(
        len(box),
        method=method,
        nodes=nodes,
        min_nodes=min_nodes,
        tol=tol,
        rank=rank,
        sweeps=sweeps,
        max_evaluations=max_evaluations,
        seed=seed,
        full_output=full_output,
    )
    kind = BlackBox if batched else Formula
    with contextlib.closing(kind(fn, box, options.max_evaluations, progress)) as sampler:
        return finish(approximate(sampler, options))
