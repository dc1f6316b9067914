"""A formula or a black box to a ChebTuck."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias, TypedDict, Unpack, overload

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, namespace, to_host, under_trace
from .._base.checks import Sizes
from .._jax.sharding import with_auto_sharding
from ..function.chebtuck import ChebTuck
from ..tensor import components, truncation
from .adaptive.build import build
from .adaptive.target import MOST_NODES, Options
from .report import Outcome, Report, finish
from .sampling.between_nodes import misfit
from .sampling.noise import without_noise
from .sampling.samplers import BlackBox, Formula, Sampler
from .values import interpolate

#: Takes a ``jax.Array`` or, if batched, a ``np.ndarray``; a checker cannot tell which.
Function: TypeAlias = Callable[[Any], ArrayLike]

# Given more nodes than this, "auto" samples fibres.
_LARGEST_GRID = 2**25
# A report on a given grid is checked at a quarter as many points as were sampled, within these.
_FEWEST_CHECKS, _MOST_CHECKS = 96, 3072


class Keywords(TypedDict, total=False):
    """The keywords that all constructors from functions share, for their overloads."""

    nodes: Sizes | None
    min_nodes: Sizes | None
    tol: float | None
    rank: Sizes | None
    sweeps: int
    max_evaluations: int
    seed: int


def checked_options(ndim: int, method: str, **given: Unpack[Keywords]) -> Options:
    """Check the arguments of a build, before anything is sampled."""

    def sizes(value: Sizes | None, name: str) -> tuple[int, ...] | None:
        return None if value is None else checks.per_axis(value, ndim, name)

    nodes, least = sizes(given["nodes"], "nodes"), sizes(given["min_nodes"], "min_nodes")
    if least and nodes and any(map(int.__lt__, nodes, least)):
        raise ValueError(f"nodes is {nodes}, below min_nodes={least}; leave one of them out.")
    if least and not nodes and max(least) > MOST_NODES:
        raise ValueError(
            f"min_nodes is {least}, but an adaptive build takes at most {MOST_NODES} nodes on an "
            "axis; use a smaller domain, or pass nodes."
        )
    return Options(
        method=checks.choice(method, ("auto", "full", "cross"), "method"),
        nodes=nodes,
        min_nodes=least,
        tol=None if given["tol"] is None else checks.tolerance(given["tol"]),
        rank=sizes(given["rank"], "rank"),
        sweeps=checks.integer(given["sweeps"], "sweeps", 0),
        max_evaluations=checks.integer(given["max_evaluations"], "max_evaluations"),
        seed=checks.integer(given["seed"], "seed", 0),
    )


def _checked(report: Report, sampler: Sampler, function: ChebTuck, seed: int) -> Report:
    """Raise the figures that the grid gave, where samples between the nodes deny them."""
    evaluations = sampler.evaluations
    count = min(max(evaluations // 4, _FEWEST_CHECKS), _MOST_CHECKS)
    errors = misfit(sampler, function, count, seed).errors
    xp, details = namespace(errors), {**report.details, "checks": sampler.evaluations - evaluations}

    def at_least(figure: float | Array, measured: Array) -> Array:
        return xp.maximum(xp.asarray(figure, errors.dtype), measured)

    if sampler.shape:
        details["component_errors"] = at_least(
            details["component_errors"], errors.reshape(sampler.shape)
        )
    estimate = at_least(report.error_estimate, errors.max())
    bound = None if report.error_bound is None else at_least(report.error_bound, errors.max())
    return Report(report.converged, evaluations, estimate, bound, details)


def approximate(
    sampler: Sampler, options: Options, full_output: bool
) -> tuple[ChebTuck, Report | None]:
    """Run Algorithm 1 on the nodes given, or an adaptive build."""
    method, nodes, tol, rank = options.method, options.nodes, options.tol, options.rank
    if nodes is not None and method != "cross":
        pure = under_trace() or (tol is None and rank is not None)
        if method == "full" or pure or math.prod(nodes) * sampler.components <= _LARGEST_GRID:
            values = without_noise(sampler, sampler.on_nodes(nodes))
            wanted = truncation.request(tol, rank, options.sweeps, len(nodes), values.dtype)
            work = partial(
                interpolate, domain=sampler.domain, wanted=wanted, full_output=full_output
            )
            function, report = (
                with_auto_sharding(work, values) if is_traced(values) else work(values)
            )
            if wanted.tol is not None:  # or subnormal entries of the core are lost in silence
                components.check_range(to_host(function.core), len(nodes), function.dtype, "fn")
            return function, report and _checked(report, sampler, function, options.seed)
    remedy = truncation.PASS_SIZES + (", with method='full'" if method == "cross" else "")
    checks.require_eager(sampler.name, remedy)
    function, report = build(sampler, options)
    if not full_output:
        return function, None
    return function, report if nodes is None else _checked(report, sampler, function, options.seed)


@overload
def from_function(
    fn: Function,
    domain: ArrayLike = ...,
    method: str = ...,
    batched: bool = ...,
    *,
    progress: bool = ...,
    full_output: Literal[False] = ...,
    **keywords: Unpack[Keywords],
) -> ChebTuck: ...
@overload
def from_function(
    fn: Function,
    domain: ArrayLike = ...,
    method: str = ...,
    batched: bool = ...,
    *,
    progress: bool = ...,
    full_output: Literal[True],
    **keywords: Unpack[Keywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def from_function(
    fn: Function,
    domain: ArrayLike = ...,
    method: str = ...,
    batched: bool = ...,
    *,
    progress: bool = ...,
    full_output: bool,
    **keywords: Unpack[Keywords],
) -> ChebTuck | tuple[ChebTuck, Report]: ...
def from_function(
    fn: Function,
    domain: ArrayLike = ((-1, 1),) * 3,
    method: str = "auto",
    batched: bool = False,
    *,
    nodes: Sizes | None = None,
    min_nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    max_evaluations: int = 2**25,
    seed: int = 0,
    progress: bool = False,
    full_output: bool = False,
) -> ChebTuck | tuple[ChebTuck, Report]:
    """Build a ChebTuck from a function.

    With ``nodes`` and ``rank`` and no ``tol``, this is the paper's Algorithm 1, and works under
    ``jit``, ``vmap`` and ``grad`` with respect to whatever ``fn`` closes over. Otherwise it is
    eager. Without ``nodes`` it refines until the error at seeded points off the grid is within
    about ``30 * tol * max|f|``, and gives a ``ConvergenceWarning`` if a limit comes first. Each
    component of a vector value is held to its own size.

    Args:
        fn: Maps one point ``(d,)`` to a scalar or an array, in JAX. With one variable, a result of
            shape ``(1,)`` counts as a scalar.
        domain: One ``(low, high)`` pair per axis.
        method: ``"full"`` samples whole grids. ``"cross"`` samples fibres, and is eager.
            ``"auto"`` takes fibres unless the grid is small or the ranks are near the nodes.
        batched: If true, ``fn`` maps a NumPy array ``(P, d)`` to ``(P, *shape)`` and need not be
            JAX code. ``(P, 1)`` counts as scalars.
        nodes: The Chebyshev nodes per axis.
        min_nodes: The least nodes per axis of the first grid, for a function with a narrow
            feature. The result may have fewer.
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
    options = checked_options(
        len(box),
        method,
        nodes=nodes,
        min_nodes=min_nodes,
        tol=tol,
        rank=rank,
        sweeps=sweeps,
        max_evaluations=max_evaluations,
        seed=seed,
    )
    with contextlib.closing((BlackBox if batched else Formula)(fn, box, progress)) as sampler:
        return finish(Outcome(*approximate(sampler, options, full_output)))
