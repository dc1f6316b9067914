"""Scattered samples to a ChebTuck: alternating least squares, then optax."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Unpack, overload

import jax
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, is_traced, to_device, to_host, under_trace
from ..._base.checks import Domain, Sizes
from ..._base.limits import check_memory
from ...function.chebtuck import ChebTuck, assemble
from ...tensor import components
from ...tensor.fixed_rank import clip_ranks
from ...tensor.formats import Tucker
from ...tensor.inputs import on_any_mesh, whole
from ...tensor.truncation import PASS_SIZES, default_tol
from ..options import Options, SizeKeywords, checked_options
from ..report import Constructed, Outcome, Report, finish
from ..sampling.host_series import flat_series
from . import coverage, faults, least_squares
from .descent import Optimizer, descend
from .estimate import FitErrors, fit_errors, rms
from .least_squares import Equations
from .samples import (
    Samples,
    checked_samples,
    merged,
    polynomials,
    training_equations,
    unit_points,
    value_equations,
)
from .search import SeriesSize, SizeSearch

# The most nodes that an axis gets without being asked for.
_MOST_NODES = 129


@jax.custom_jvp
def _no_slope(samples: Samples) -> Samples:
    return samples


@_no_slope.defjvp
def _refuse_slope(primals: tuple[Samples], tangents: tuple[Samples]) -> tuple[Samples, Samples]:
    raise ValueError(
        "fit cannot be differentiated with respect to its samples; train a ChebTuck as an optax "
        "parameter, or build with from_function, from_values or from_grid."
    )


class _FitProblem(NamedTuple):
    """Distinct samples on [-1, 1], with each component divided by its ``scale``.

    ``dtype`` is that of the result.
    """

    kept: Samples
    held: Samples
    scale: Array
    hole: coverage.Hole | None
    box: Domain
    dtype: np.dtype

    @property
    def rows(self) -> int:
        """How many numbers there are to fit, for each component."""
        count, ndim = self.kept.points.shape
        return count * (1 if self.kept.slopes is None else 1 + ndim)


def _prepared(
    samples: Samples, box: Domain, dtype: np.dtype, holdout: float, seed: int
) -> _FitProblem:
    """Scale and split the samples: on the host in float64, as far as they are not traced."""
    given = samples.points
    if under_trace(samples):
        samples = _no_slope(to_device(jax.tree.map(lambda a: a.astype(dtype), samples), dtype))
    else:
        samples = to_host(samples)
    unit = unit_points(samples.points if is_traced(given) else to_host(given), box)
    scale = components.peaks(samples.values, 1)
    slopes = None if samples.slopes is None else components.over(samples.slopes, scale[:, None])
    samples = Samples(unit, components.over(samples.values, scale), slopes)
    if not is_traced(given):
        samples = merged(samples)
    count = int(holdout * len(samples.points))
    if holdout * len(given) >= 1 and len(samples.points) > 1:
        count = max(count, 1)  # repeats must not leave a fit with nothing to measure by
    kept, held, hole = coverage.split(samples.points, count, seed)
    return _FitProblem(samples.take(kept), samples.take(held), scale, hole, box, dtype)


def _check_memory(problem: _FitProblem, nodes: tuple[int, ...]) -> None:
    numbers = problem.rows * len(problem.scale)
    needed = 24 * (problem.rows * sum(nodes) + (numbers - problem.rows) * max(nodes))
    check_memory(needed, f"A fit to {numbers} numbers", "pass fewer samples or nodes")


def _at_sizes(problem: _FitProblem, size: SeriesSize) -> tuple[Tucker, Equations]:
    """Fit at the caller's sizes. Also return the equations that were fitted."""
    count = len(problem.scale)
    unknowns = least_squares.unknowns(*size, count)
    numbers = problem.rows * count
    if unknowns > numbers:
        raise ValueError(
            f"nodes={size.nodes} and rank={size.ranks} have {unknowns} unknowns, but there are "
            f"{numbers} numbers to fit at distinct points; pass more samples, or smaller sizes."
        )
    ranks = clip_ranks(size.ranks, (*size.nodes, count))
    block = max(math.prod(ranks) + count, *np.multiply(size.nodes, ranks))
    check_memory(32 * block**2, f"A fit of {unknowns} unknowns", "pass smaller sizes")
    _check_memory(problem, size.nodes)
    training = training_equations(problem.kept, size.nodes, problem.box)
    return least_squares.at_sizes(training, *size), training


def _searched(problem: _FitProblem, options: Options) -> tuple[Tucker, Equations]:
    """Fit at the sizes that the held-out samples favour. Also return the equations fitted."""
    kept, held = to_host((problem.kept, problem.held))
    limit = min(_MOST_NODES, max(problem.rows // (2 * options.ndim), 2))
    most = options.nodes or tuple(
        coverage.most_nodes(own, other, limit, kept.slopes is not None)
        for own, other in zip(kept.points.T, held.points.T, strict=True)
    )
    _check_memory(problem, most)
    tol = max(options.tol or default_tol(problem.dtype), 2 * float(np.finfo(problem.dtype).eps))
    search = SizeSearch(
        training=training_equations(kept, most, problem.box),
        check=value_equations(held, most),
        # Where part of the box has no samples, the fit can only be meant for the rest.
        probes=None if problem.hole else polynomials(coverage.probes(options.ndim), most),
        most=SeriesSize(most, options.rank or most),
        goal=tol / 2 * np.maximum(rms(kept.values), np.finfo(float).eps),
    )
    series = search.run(options.nodes)
    pairs = zip(search.training.bases, series.shape, strict=True)
    return series, Equations([basis[:, :count] for basis, count in pairs], search.training.data)


def _details(errors: FitErrors, scale: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    details = {
        "holdout_max": (scale * errors.held_max).max(),
        "holdout_rms": (scale * errors.held).max(),
        "training_rms": (scale * errors.training).max(),
    }
    if shape:
        details["component_errors"] = (scale * errors.largest).reshape(shape)
    return details


def _fault(
    problem: _FitProblem,
    series: Tucker,
    errors: FitErrors,
    options: Options,
    shape: tuple[int, ...],
) -> str | None:
    """Name the first thing that is wrong with a concrete fit."""
    if problem.hole:
        return faults.describe_hole(problem.hole, problem.box)
    fault = faults.describe_errors(errors, series, options, problem.dtype, shape)
    if fault is None and (options.nodes, options.rank, options.tol) == (None, None, None):
        return faults.describe_plateau(series, problem.kept)
    return fault


def _fitted(
    samples: Samples,
    *,
    shape: tuple[int, ...],
    box: Domain,
    dtype: np.dtype,
    options: Options,
    optimizer: Optimizer | None,
    steps: int,
    holdout: float,
) -> Outcome:
    """Fit checked samples, whose values have this ``shape``, and judge the result."""
    traced = under_trace(samples)
    problem = _prepared(samples, box, dtype, holdout, options.seed)
    if options.nodes and options.rank and options.fixes_sizes:
        series, training = _at_sizes(problem, SeriesSize(options.nodes, options.rank))
    else:
        checks.require_eager("fit", PASS_SIZES, samples)
        if not len(problem.held.points):
            raise ValueError(
                f"fit picks sizes by held-out samples, but holdout={holdout} of "
                f"{len(problem.kept.points)} distinct points is none; pass more of either, or "
                "nodes= and rank=."
            )
        series, training = _searched(problem, options)

    def as_function(core: Array, factors: Sequence[Array]) -> ChebTuck:
        return assemble(box, to_device((core.reshape(core.shape[:-1] + shape), factors), dtype))

    function = as_function(*series)
    if steps:
        function = descend(optimizer, steps, function, to_device(training, dtype))
    series = flat_series(function if traced else to_host(function))
    function = as_function(components.times(series.core, problem.scale), series.factors)
    if traced and not options.full_output:
        return Outcome(function)

    errors = fit_errors(series, training, problem.kept, problem.held, dtype)
    fault = None if traced else _fault(problem, series, errors, options, shape)
    flushed = components.flush_error(Tucker(function.core, function.factors))
    report = Report(
        converged=faults.is_sound(errors, options.tol) & (problem.hole is None),
        evaluations=len(samples.points),
        error_estimate=(problem.scale * errors.largest).max() + flushed,
        details=_details(errors, problem.scale, shape),
    )
    return Outcome(function, report if options.full_output else None, (fault,) if fault else ())


class _FitKeywords(SizeKeywords, total=False):
    steps: int
    holdout: float
    seed: int


@overload
def fit(
    points: ArrayLike,
    values: ArrayLike,
    domain: ArrayLike,
    gradients: ArrayLike | None = ...,
    optimizer: Optimizer | None = ...,
    *,
    full_output: Literal[False] = ...,
    **keywords: Unpack[_FitKeywords],
) -> ChebTuck: ...
@overload
def fit(
    points: ArrayLike,
    values: ArrayLike,
    domain: ArrayLike,
    gradients: ArrayLike | None = ...,
    optimizer: Optimizer | None = ...,
    *,
    full_output: Literal[True],
    **keywords: Unpack[_FitKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def fit(*arguments: Any, full_output: bool, **keywords: Any) -> Constructed: ...
def fit(  # type: ignore[misc]
    points: ArrayLike,
    values: ArrayLike,
    domain: ArrayLike,
    gradients: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    *,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    steps: int = 100,
    holdout: float = 0.1,
    seed: int = 0,
    full_output: bool = False,
) -> Constructed:
    """Fit a ChebTuck to scattered samples by least squares.

    With ``nodes`` and ``rank`` and no ``tol``, it works under ``jit`` and ``vmap``. It cannot be
    differentiated. Sizes that are not given grow while the error on held-out samples falls, and as
    far as the samples determine them. Samples at one point count as their mean. There is a
    ``ConvergenceWarning`` if part of the box has no samples, or the fit does not hold between them.

    Args:
        points: Shape ``(P, d)``, inside the box.
        values: Shape ``(P, *shape)``; ``(P,)`` for a scalar function.
        domain: One ``(low, high)`` pair per axis.
        gradients: Shape ``(P, *shape, d)``, if known.
        optimizer: The optax optimiser that follows alternating least squares; by default L-BFGS.
        nodes: The Chebyshev nodes per axis.
        tol: The RMS error on held-out samples at which sizes stop growing, relative to each
            component's own RMS.
        rank: The Tucker ranks; with ``tol`` or without ``nodes``, a cap on them.
        steps: The steps of the optimiser. The best series met is kept.
        holdout: The share of the distinct points that only measures the error.
        seed: Seeds the choice of those points.
        full_output: Whether to return ``(f, report)``. Its ``error_estimate`` is for the largest
            error in the whole box; ``details`` has ``holdout_max``, ``holdout_rms`` and
            ``training_rms``.

    Returns:
        The ``ChebTuck``, and with ``full_output`` its ``Report``.
    """
    box = checks.as_domain(domain)
    dtype = checks.float_dtype(points, values, gradients)
    samples, shape = checked_samples(points, values, gradients, box)
    options = checked_options(
        len(box), nodes=nodes, tol=tol, rank=rank, seed=seed, full_output=full_output
    )
    if not checks.positive(holdout, "holdout", zero=True) < 1:
        raise ValueError(f"holdout is a share of the samples, below 1, but is {holdout!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer is {optimizer!r}; pass an instance, such as optax.adam(1e-3).")
    components.check_range(samples.values, 1, dtype, "values")
    work = partial(
        _fitted,
        shape=shape,
        box=box,
        dtype=dtype,
        options=options,
        optimizer=optimizer,
        steps=checks.integer(steps, "steps", 0),
        holdout=holdout,
    )
    return finish(on_any_mesh(work, whole(samples)))
