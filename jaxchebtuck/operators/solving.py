"""From a problem to a ChebTuck: at the sizes given, or at those that a tolerance needs.

An error is always measured as the largest difference between two solutions that share neither
their nodes, nor their quadrature rules, nor their random vectors.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, is_traced, nan_unless, to_device, to_host
from .._base.limits import MemoryLimitError
from .._base.tuning import tuning
from .._jax.sharding import with_auto_sharding
from ..construct.options import Options
from ..construct.report import Constructed, Outcome, Report, finish
from ..function.chebtuck import assemble
from ..function.chopping import chopped, slice_norms
from ..tensor import to_tolerance
from ..tensor.formats import Tucker
from ..tensor.truncation import PASS_SIZES
from . import sketching
from .distance import largest
from .problem import Problem
from .series import in_own_variables, padded

_EPS = float(np.finfo(np.float64).eps)
_DEFAULT_TOL = {np.dtype(np.float64): 1e-13, np.dtype(np.float32): 1e-6}
# The precision of a call with fixed sizes, and the least that any step is asked for.
_FINEST = {np.dtype(np.float64): 1e-14, np.dtype(np.float32): 1e-7}
# Two solutions that differ by less than this, relative to their size, differ by rounding.
_NOISE = 1000 * _EPS
# Rounding errors of some norm in the coefficients change a value by up to this many times as much.
_PEAK_PER_NORM = 100
_FEWEST_NODES = 13
_FIRST_RANK = 32
# Dropping a direction changes some value by up to this many times its relative singular value.
_PEAK_PER_SINGULAR_VALUE = 40
# The differences between successive solutions are taken to shrink at least by this factor.
_SLOWEST = 0.8
# If they shrink by less than this factor, rounding is suspected.
_STALLED = 0.5
# With half as many nodes again, an error of the order nodes^-4 falls to a fifth.
_ERROR_PER_DIFFERENCE = 1.25


def _rung_from(count: int) -> int:
    """Return the first of 9, 13, 17, 25, 33, 49, ... from ``count`` on, so that matrices recur."""
    power = 2 ** max(math.ceil(math.log2(max(count - 1, 1))), 3)
    return 3 * power // 4 + 1 if 8 < count - 1 <= 3 * power // 4 else power + 1


def _rung_before(rung: int) -> int:
    return _rung_from(3 * rung // 5)


def _finer(counts: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    return padded([count + max(count // 2, 8) for count in counts[:ndim]], 1)


def _given_counts(problem: Problem, given: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Return the nodes and the inner counts for the caller's ``nodes``."""
    nodes = padded(given, 1)
    return nodes, tuple(map(max, nodes, problem.least_inner))


def _report(problem: Problem, errors: Array, details: dict[str, object]) -> Report:
    if problem.shape:
        details = {**details, "component_errors": errors.reshape(problem.shape)}
    return Report(True, 0, errors.max(), None, details)


@jax.jit
def _errors(series: Tucker, better: Tucker) -> Array:
    def run(series: Tucker, better: Tucker) -> Array:
        rounding = 4 * np.finfo(series.core.dtype).eps * largest(series)
        return _ERROR_PER_DIFFERENCE * largest(better, series) + rounding

    return with_auto_sharding(run, *jax.lax.stop_gradient((series, better)))


def _at_sizes(problem: Problem, options: Options) -> Outcome:
    """Solve with no look at any value."""
    assert options.nodes is not None and options.rank is not None
    data = to_device(problem.data, problem.dtype)

    def run(nodes: tuple[int, ...], inner: tuple[int, ...], ranks: tuple[int, ...]) -> Tucker:
        sketching.check_core(tuple(map(min, ranks, nodes)), math.prod(problem.shape))
        recipe = to_device(problem.recipe(nodes, inner, _FINEST[problem.dtype]), problem.dtype)
        core, factors = sketching.at_ranks(recipe, data, ranks, tuning())
        if is_traced(problem.valid):
            core = core * nan_unless(problem.valid, problem.dtype)
        return Tucker(core, factors)

    nodes, inner = _given_counts(problem, options.nodes)
    ranks = padded(options.rank, 1)
    series = run(nodes, inner, ranks)
    function = assemble(problem.domain, in_own_variables(series, options.ndim, problem.shape))
    if not options.full_output:
        return Outcome(function)
    better = run(*(_finer(counts, options.ndim) for counts in (nodes, inner, ranks)))
    return Outcome(function, _report(problem, _errors(series, better), {}))


class _Solution(NamedTuple):
    """A host series with orthonormal factors. The rest has one entry per component.

    ``scales`` are what ``tol`` is relative to, and ``errors`` are absolute. ``rounded`` tells that
    rounding ended the search.
    """

    series: Tucker
    scales: np.ndarray
    errors: np.ndarray
    rounded: bool = False


class _Levels:
    """Solves a problem on the host, each time more precisely than the last."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem = problem
        self.tol = tol
        self.precision = tol
        self.rank = _FIRST_RANK
        self.data = to_host(problem.data)

    def solve(self, nodes: tuple[int, ...], inner: tuple[int, ...]) -> Tucker:
        self.precision = max(self.precision / 4, _FINEST[np.dtype(np.float64)] / 4)
        tensor = self.problem.recipe(nodes, inner, self.precision)(self.data)
        cut = self.precision / _PEAK_PER_SINGULAR_VALUE
        series = sketching.to_precision(
            tensor, cut, self.problem.amplified(0.0), min(self.rank, max(nodes))
        )
        self.rank = max(series.ranks) + max(series.ranks) // 4
        return series

    def scales(self, series: Tucker) -> np.ndarray:
        """Return each component's largest value, or more if rounding hides so small an error."""
        least = 100 * _EPS * self.problem.cancelled() / max(self.tol, _NOISE)
        return np.maximum(largest(series), np.maximum(least, np.finfo(np.float64).tiny / _EPS))


def _on_nodes(levels: _Levels, given: tuple[int, ...]) -> _Solution:
    nodes, inner = _given_counts(levels.problem, given)
    series = levels.solve(nodes, inner)
    better = levels.solve(_finer(nodes, len(given)), _finer(inner, len(given)))
    errors = _ERROR_PER_DIFFERENCE * np.asarray(largest(better, series))
    return _Solution(series, levels.scales(better), errors)


def _next_nodes(levels: _Levels, series: Tucker, scales: np.ndarray) -> tuple[int, ...]:
    """Refine the axes that are not resolved, or all if none stands out."""
    ndim = len(levels.problem.domain)
    axes = list(range(ndim))
    if levels.problem.shows_its_error:
        unit = Tucker(series.core / scales, series.factors)
        tails = [slice_norms(unit, axis)[3 * series.shape[axis] // 4 :].sum() for axis in axes]
        axes = [axis for axis in axes if tails[axis] > max(levels.tol / 100, 10 * _EPS)] or axes
    return tuple(_rung_from(n + 1) if axis in axes else n for axis, n in enumerate(series.shape))


def _refined(levels: _Levels) -> _Solution:
    """Add nodes until two solutions in a row agree, or more nodes would cost too much."""
    problem = levels.problem
    telling = problem.telling_nodes[: len(problem.domain)]
    nodes = padded([_rung_from(max(count, _FEWEST_NODES)) for count in telling], 1)
    fewer = padded([_rung_before(count) for count in nodes[: len(telling)]], 1)
    coarse = levels.solve(fewer, fewer)
    series = levels.solve(nodes, nodes)
    last_change = math.inf
    while True:
        scales = levels.scales(series)
        changes = np.asarray(largest(series, coarse))
        change = float((changes / scales).max())
        # The changes still to come form a geometric series. Rounding adds nothing to it.
        ratio = min(change / last_change, _SLOWEST)
        to_come = max(ratio / (1 - ratio), _ERROR_PER_DIFFERENCE) if change > _NOISE else 1.0
        errors = to_come * changes
        noise = problem.amplified(scales) * (_PEAK_PER_NORM if ratio > _STALLED else 1)
        rounded = bool((changes <= _NOISE * scales + noise).all())
        if rounded or to_come * change <= levels.tol / 2:
            break
        nodes = _next_nodes(levels, series, scales)
        if last_change < math.inf and not problem.affords(nodes):
            break
        try:
            finer = levels.solve(nodes, nodes)
        except MemoryLimitError:
            break
        coarse = series
        series = finer
        last_change = change
    return _Solution(series, scales, errors, rounded)


def _compressed(solution: _Solution, allowed: float, chop: bool) -> tuple[Tucker, np.ndarray]:
    """Lower the ranks, and perhaps the nodes, changing no value by more than a relative amount.

    Returns the series, and each component's largest change.
    """
    series = solution.series
    scales = solution.scales
    unit = Tucker(series.core / scales, series.factors)
    # A change of the coefficients in the Frobenius norm changes some value by several times more.
    budget = allowed / 16
    while budget > _EPS * np.linalg.norm(unit.core) / math.sqrt(len(scales)):
        smaller = to_tolerance.round_tucker(unit, error=budget).tucker
        smaller = chopped(smaller, budget) if chop else smaller
        changes = np.asarray(largest(unit, smaller))
        if changes.max() <= allowed:
            return Tucker(smaller.core * scales, smaller.factors), changes * scales
        budget *= min(allowed / changes.max(), 0.5) / 2
    return series, np.zeros_like(scales)


def _to_tolerance(problem: Problem, options: Options) -> Outcome:
    """Solve in float64 on the host, where new shapes cost no compilation."""
    checks.require_eager(problem.name, PASS_SIZES, problem.data)
    request = options.request(problem.dtype)
    tol = _DEFAULT_TOL[problem.dtype] if options.tol is None else request.tol
    assert tol is not None
    levels = _Levels(problem, tol)
    solution = _refined(levels) if options.nodes is None else _on_nodes(levels, options.nodes)
    scales = solution.scales
    series, changes = _compressed(solution, max(tol / 4, 20 * _EPS), chop=options.nodes is None)

    dtype_eps = float(np.finfo(problem.dtype).eps)
    errors = solution.errors + problem.amplified(scales) + 2 * dtype_eps * scales
    # A tolerance near the rounding error is held as loosely as the constructors hold it.
    goal = max(tol, min(30 * tol, 2 * _NOISE + 4 * dtype_eps))
    reached = float(((errors + changes) / scales).max())
    faults = list(problem.faults(tol))
    if not reached <= goal and (options.nodes is None or options.tol is not None):
        nodes = solution.series.shape[: options.ndim]
        remedy = (
            "Pass more nodes, or none." if options.nodes else problem.obstacle(solution.rounded)
        )
        faults.append(
            f"{problem.name} reached a relative error of {reached:.1e} with nodes {nodes}, above "
            f"tol={tol:g}. {remedy}"
        )
    if options.rank is not None and np.less(padded(options.rank, 1), series.ranks).any():
        needed = series.ranks[: options.ndim]
        series = to_tolerance.at_ranks(series, padded(options.rank, 1), 0, plain=False)
        changes = np.asarray(largest(solution.series, series))
        if (changes / scales).max() > goal:
            faults.append(
                f"rank={options.rank} leaves a relative error of {(changes / scales).max():.1e}, "
                f"above tol={tol:g}; ranks {needed} would do."
            )

    if np.abs(series.core).max() > 1:  # what is too small for the dtype may well become zero
        checks.check_range(series.core, problem.dtype, "The result")
    own = to_device(in_own_variables(series, options.ndim, problem.shape), problem.dtype)
    details: dict[str, object] = {
        "discretisation_error": solution.errors.max(),
        "truncation_error": changes.max(),
        "nodes_solved": np.array(solution.series.shape[: options.ndim]),
    }
    report = _report(problem, errors + changes, details) if options.full_output else None
    if report and not request.reachable:
        report = dataclasses.replace(report, converged=False)
    return Outcome(assemble(problem.domain, own), report, tuple(faults))


def solve(problem: Problem, options: Options) -> Constructed:
    """Return what an operator returns."""
    return finish((_at_sizes if options.fixes_sizes else _to_tolerance)(problem, options))
