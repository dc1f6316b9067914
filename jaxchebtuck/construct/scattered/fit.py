"""Scattered samples to a ChebTuck: alternating least squares, then optax."""

import math
from typing import Literal, NamedTuple, overload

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
from ..report import Outcome, Report, finish
from ..sampling.host_series import flat_series
from . import layout, least_squares, samples, verdict
from .descent import Optimizer, descend
from .least_squares import Samples
from .samples import Data
from .search import Search, Shape
from .verdict import Errors, Limits

# The most nodes that an axis gets without being asked for.
_MOST_NODES = 129


@jax.custom_jvp
def _no_slope(data: Data) -> Data:
    return data


@_no_slope.defjvp
def _refuse_slope(primals: tuple[Data], tangents: tuple[Data]) -> tuple[Data, Data]:
    raise ValueError(
        "fit cannot be differentiated with respect to its samples; train a ChebTuck as an optax "
        "parameter, or build with from_function, from_values or from_grid."
    )


class _Problem(NamedTuple):
    """Distinct samples on [-1, 1], with each component divided by its ``scale``."""

    kept: Data
    held: Data
    scale: Array
    hole: layout.Hole | None

    @property
    def rows(self) -> int:
        """How many numbers there are to fit, for each component."""
        count, ndim = self.kept.points.shape
        return count * (1 if self.kept.slopes is None else 1 + ndim)


def _prepared(data: Data, box: Domain, dtype: np.dtype, holdout: float, seed: int) -> _Problem:
    """Scale and split the samples: on the host in float64, as far as they are not traced."""
    given, places = len(data.points), data.points
    if under_trace(data):
        data = _no_slope(to_device(jax.tree.map(lambda a: a.astype(dtype), data), dtype))
    else:
        data = to_host(data)
    unit = samples.unit_points(data.points if is_traced(places) else to_host(places), box)
    scale = components.peaks(data.values, 1)
    slopes = None if data.slopes is None else components.over(data.slopes, scale[:, None])
    data = Data(unit, components.over(data.values, scale), slopes)
    if not is_traced(places):
        data = samples.merged(data)
    count = int(holdout * len(data.points))
    # Repeats must not leave a fit with nothing to measure by.
    count = max(count, int(holdout * given >= 1 and len(data.points) > 1))
    kept, held, hole = layout.split(data.points, count, seed)
    return _Problem(data.take(kept), data.take(held), scale, hole)


def _check_memory(problem: _Problem, nodes: tuple[int, ...]) -> None:
    numbers = problem.rows * len(problem.scale)
    needed = 24 * (problem.rows * sum(nodes) + (numbers - problem.rows) * max(nodes))
    check_memory(needed, f"A fit to {numbers} numbers", "pass fewer samples or nodes")


def _at_sizes(problem: _Problem, box: Domain, shape: Shape) -> tuple[Tucker, Samples]:
    """Fit at the caller's sizes. Also return the rows that were fitted."""
    count = len(problem.scale)
    free, numbers = least_squares.unknowns(*shape, count), problem.rows * count
    if free > numbers:
        raise ValueError(
            f"nodes={shape.nodes} and rank={shape.ranks} have {free} unknowns, but there are "
            f"{numbers} numbers to fit at distinct points; pass more samples, or smaller sizes."
        )
    ranks = clip_ranks(shape.ranks, (*shape.nodes, count))
    block = max(math.prod(ranks) + count, *np.multiply(shape.nodes, ranks))
    check_memory(32 * block**2, f"A fit of {free} unknowns", "pass smaller sizes")
    _check_memory(problem, shape.nodes)
    training = samples.training_rows(problem.kept, shape.nodes, box)
    return least_squares.at_sizes(training, *shape), training


def _searched(problem: _Problem, box: Domain, limits: Limits) -> tuple[Tucker, Samples]:
    """Fit at the sizes that the held-out samples favour. Also return the rows that were fitted."""
    (kept, held), ndim = to_host((problem.kept, problem.held)), len(box)
    limit = min(_MOST_NODES, max(problem.rows // (2 * ndim), 2))
    most = limits.nodes or tuple(
        layout.most_nodes(own, other, limit, kept.slopes is not None)
        for own, other in zip(kept.points.T, held.points.T, strict=True)
    )
    _check_memory(problem, most)
    training = samples.training_rows(kept, most, box)
    # Where part of the box has no samples, the fit can only be meant for the rest.
    probes = None if problem.hole else samples.polynomials(layout.probes(ndim), most)
    size = np.maximum(verdict.rms(kept.values), np.finfo(float).eps)
    goal = max(limits.tol or default_tol(limits.dtype), 2 * np.finfo(limits.dtype).eps) * size / 2
    caps = Shape(most, limits.ranks or most)
    series = Search(training, samples.value_rows(held, most), probes, caps, goal).run(limits.nodes)
    bases = [basis[:, :count] for basis, count in zip(training.bases, series.shape, strict=True)]
    return series, Samples(bases, training.data)


def _details(errors: Errors, scale: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    details = {
        "holdout_max": (scale * errors.held_max).max(),
        "holdout_rms": (scale * errors.held).max(),
        "training_rms": (scale * errors.training).max(),
    }
    if shape:
        details["component_errors"] = (scale * errors.largest).reshape(shape)
    return details


class _Options(NamedTuple):
    optimizer: Optimizer | None
    steps: int
    holdout: float
    seed: int
    full_output: bool


def _fitted(
    data: Data, shape: tuple[int, ...], box: Domain, limits: Limits, options: _Options
) -> tuple[ChebTuck, Report | None]:
    """Fit checked samples, whose values have this ``shape``, and judge the result."""
    (optimizer, steps, holdout, seed, full_output), dtype = options, limits.dtype
    traced = under_trace(data)
    problem = _prepared(data, box, dtype, holdout, seed)
    if limits.nodes and limits.ranks and limits.tol is None:
        series, training = _at_sizes(problem, box, Shape(limits.nodes, limits.ranks))
    else:
        checks.require_eager("fit", PASS_SIZES, data)
        if not len(problem.held.points):
            raise ValueError(
                f"fit picks sizes by held-out samples, but holdout={holdout} of "
                f"{len(problem.kept.points)} distinct points is none; pass more of either, or "
                "nodes= and rank=."
            )
        series, training = _searched(problem, box, limits)

    def shaped(core: Array) -> ChebTuck:
        parts = core.reshape(series.ranks + shape), series.factors
        return assemble(box, to_device(parts, dtype))

    function = shaped(series.core)
    if steps:
        function = descend(optimizer, steps, function, to_device(training, dtype))
    series = flat_series(function if traced else to_host(function))
    function = shaped(components.times(series.core, problem.scale))
    if traced and not full_output:
        return function, None
    errors = verdict.measure(series, training, problem.kept, problem.held, dtype)
    if problem.hole and not traced:
        checks.warn(verdict.hole_message(problem.hole, box), checks.ConvergenceWarning)
    elif not traced and (text := verdict.message(errors, series, limits, shape)):
        checks.warn(text, checks.ConvergenceWarning)
    converged = verdict.is_sound(errors, limits.tol) & (problem.hole is None)
    largest = (problem.scale * errors.largest).max() + components.flush_error(function._tucker)
    details = _details(errors, problem.scale, shape)
    report = Report(converged, len(data.points), largest, None, details)
    return function, report if full_output else None


@overload
def fit(
    points: ArrayLike,
    values: ArrayLike,
    domain: ArrayLike,
    gradients: ArrayLike | None = ...,
    optimizer: Optimizer | None = ...,
    *,
    nodes: Sizes | None = ...,
    tol: float | None = ...,
    rank: Sizes | None = ...,
    steps: int = ...,
    holdout: float = ...,
    seed: int = ...,
    full_output: Literal[False] = ...,
) -> ChebTuck: ...
@overload
def fit(
    points: ArrayLike,
    values: ArrayLike,
    domain: ArrayLike,
    gradients: ArrayLike | None = ...,
    optimizer: Optimizer | None = ...,
    *,
    nodes: Sizes | None = ...,
    tol: float | None = ...,
    rank: Sizes | None = ...,
    steps: int = ...,
    holdout: float = ...,
    seed: int = ...,
    full_output: Literal[True],
) -> tuple[ChebTuck, Report]: ...
@overload
def fit(
    points: ArrayLike,
    values: ArrayLike,
    domain: ArrayLike,
    gradients: ArrayLike | None = ...,
    optimizer: Optimizer | None = ...,
    *,
    nodes: Sizes | None = ...,
    tol: float | None = ...,
    rank: Sizes | None = ...,
    steps: int = ...,
    holdout: float = ...,
    seed: int = ...,
    full_output: bool,
) -> ChebTuck | tuple[ChebTuck, Report]: ...
def fit(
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
) -> ChebTuck | tuple[ChebTuck, Report]:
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
    """
    box, dtype = checks.as_domain(domain), checks.float_dtype(points, values, gradients)
    (data, shape), ndim = samples.checked(points, values, gradients, box), len(box)
    limits = Limits(
        None if tol is None else checks.tolerance(tol),
        None if nodes is None else checks.per_axis(nodes, ndim, "nodes"),
        None if rank is None else checks.per_axis(rank, ndim, "rank"),
        dtype,
    )
    steps = checks.integer(steps, "steps", 0)
    if not checks.positive(holdout, "holdout", zero=True) < 1:
        raise ValueError(f"holdout is a share of the samples, below 1, but is {holdout!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer is {optimizer!r}; pass an instance, such as optax.adam(1e-3).")
    components.check_range(data.values, 1, dtype, "values")
    options = _Options(optimizer, steps, holdout, checks.integer(seed, "seed", 0), full_output)
    return finish(
        Outcome(*on_any_mesh(lambda data: _fitted(data, shape, box, limits, options), whole(data)))
    )
