"""From checked grid data to a ChebTuck: the choice of nodes, the warnings and the report."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, is_traced, namespace, to_host, under_trace
from ..._base.checks import Sizes
from ...chebyshev.splines import GridAxis
from ...function.chebtuck import ChebTuck, assemble
from ...tensor import components
from ...tensor import truncation as rules
from ...tensor.fibres import probe_indices
from ...tensor.formats import CP, Tensor, Tucker
from ...tensor.inputs import on_any_mesh
from ..report import Outcome, Report, finish
from . import bounds, errors
from .job import Job
from .survey import Survey

# Where no tolerance bears on the nodes, a relative misfit above this earns a warning.
_NOTABLE = 1e-4
# A grid of fewer values than this is not worth compressing, so a larger result goes unremarked.
_SMALL = 4096


class Options(NamedTuple):
    """The keywords of a constructor, unchecked. ``rule`` is ``from_cp``'s ``truncation``."""

    nodes: Sizes | None
    tol: float | None
    rank: Sizes | None
    sweeps: int
    full_output: bool
    rule: str = "relative"


class _Attempt(NamedTuple):
    """A result, its error at the grid points, and what its truncation had to say."""

    result: rules.Truncated
    misfit: errors.Misfit
    complaints: list[str]


def _choose_nodes(job: Job, survey: Survey) -> tuple[int, ...]:
    ndim, nodes = len(job.grid), []
    for axis in range(ndim):
        allowed = 10 / ndim * (job.wanted.tol or rules.default_tol(job.wanted.dtype))
        if job.tol is None:  # beyond the spline's own error, more nodes would only fit its kinks
            allowed = max(allowed, min(survey.uncertainty(axis), 0.1 * _NOTABLE))
        nodes.append(survey.choose(axis, allowed))
    while job.rule == "bound" and job.slack(nodes, survey.scale / 2).min() < 0:
        more = [min(2 * count, survey.most_nodes(axis)) for axis, count in enumerate(nodes)]
        if more == nodes:
            break
        nodes = more
    return tuple(nodes)


def _attempt(job: Job, survey: Survey, nodes: tuple[int, ...]) -> _Attempt:
    complaints: list[str] = []
    result = job.compress(nodes, survey.scale, complaints.append)
    if isinstance(job.source, CP | Tucker):
        misfit = errors.at_grid(survey.source, to_host(result.tucker), job.grid)
    else:
        misfit = jax.device_get(errors.at_grid(job.source, result.tucker, job.grid))
        survey.add(misfit.suspects)
    return _Attempt(result, misfit, complaints)


def _best_attempt(job: Job, survey: Survey, given: tuple[int, ...] | None) -> _Attempt:
    """Build from concrete data; again, if the place of the worst error asks for other nodes."""
    attempt = _attempt(job, survey, given or _choose_nodes(job, survey))
    for _ in range(0 if given or isinstance(job.source, CP | Tucker) else 2):
        nodes = _choose_nodes(job, survey)
        if nodes == attempt.result.tucker.shape:
            break
        attempt = _attempt(job, survey, nodes)
    return attempt


def _misfit_message(
    job: Job, survey: Survey, attempt: _Attempt, given: bool, scales: np.ndarray | None
) -> str | None:
    """Say that the series misses the data, and name the limit that bound it; or return None."""
    tucker, cap = attempt.result.tucker, job.wanted.ranks
    binding = job.tol is not None and not given
    allowed = max(30 * (job.wanted.tol or 0.0), 0.0 if binding else _NOTABLE)
    shares = np.asarray(attempt.misfit.largest / survey.scale)
    if shares.max() <= allowed:
        return None
    of_nodes = sum(map(survey.error, range(len(job.grid)), tucker.shape))
    if of_nodes <= allowed / 3:  # an error that comes of the ranks alone was asked for
        return None
    worst = np.unravel_index(np.argmax(shares), shares.shape)
    error = np.asarray(attempt.misfit.largest * (1 if scales is None else scales))[worst]
    finding = (
        f"the measured error at the grid points is {error:.2e}, or {shares.max():.1e} of the "
        "largest value" + (f" of component {[int(i) for i in worst]}" if worst else "")
    )
    if cap is not None and any(np.equal(cap, tucker.ranks)) and shares.max() > 1.5 * of_nodes:
        return (
            f"rank={cap} is too low for this data: {finding}. Raise rank, or pass tol alone. "
            f"At full rank, nodes={tucker.shape} would leave about {of_nodes:.0e}."
        )
    return (
        f"Polynomials with nodes={tucker.shape} do not hold this data: {finding}. Pass more nodes "
        "or a larger tol; split a singular kernel first (see rs); for smooth data try "
        "interpolation='quintic'."
    )


def _size_message(job: Job, result: Tucker) -> str | None:
    """Say that a result is no smaller than the full grid, where the defaults chose its ranks."""
    source, chosen = job.source, job.tol is None and job.wanted.ranks is None
    if isinstance(source, CP | Tucker) or not chosen or not _SMALL <= source.size < result.size:
        return None
    return (
        f"The result holds {result.size:,} numbers, more than the grid's {source.size:,}, since "
        f"the default tol={job.wanted.tol:g} keeps all noise and rounding in the data; to "
        "compress it, pass a tol such as 1e-3, or rank."
    )


def _judged(
    job: Job, survey: Survey, attempt: _Attempt, given: bool, scales: np.ndarray | None
) -> rules.Truncated:
    """Give at most one warning for a concrete result, and make ``converged`` agree with it."""
    missed = _misfit_message(job, survey, attempt, given, scales)
    faults = [text for text in (missed, *attempt.complaints) if text]
    texts = [text for text in (*faults, _size_message(job, attempt.result.tucker)) if text]
    if texts:
        checks.warn(" ".join(texts), checks.ConvergenceWarning if faults else UserWarning)
    return attempt.result._replace(converged=attempt.result.converged and not faults)


def _report(
    job: Job, result: rules.Truncated, at_grid: Array, off_grid: Array, scales: np.ndarray | None
) -> Report:
    source, tucker, bound = job.source, result.tucker, None
    # Where the two are alike, the figure that was measured is worth more than the estimate.
    largest = namespace(at_grid, off_grid).where(off_grid > 2 * at_grid, off_grid, at_grid)
    details: dict[str, Array | float] = {}
    if isinstance(source, CP):
        series, eps = job.coefficients(source, tucker.shape), float(np.finfo(job.wanted.dtype).eps)
        if not under_trace(source, series, tucker):
            source, series, tucker = to_host((source, series, tucker))
        bound, parts = bounds.cp_bounds(source, series, tucker, job.grid, eps)
        details |= parts
    elif not isinstance(source, Tucker):
        widest = 1.0 if scales is None else float(scales.max())
        details["truncation_bound"] = math.sqrt(math.prod(tucker.shape)) * result.error * widest
    if scales is not None:
        at_grid = at_grid * scales + components.flush_error(tucker)
        largest = largest * scales + components.flush_error(tucker)
    details["grid_error"] = at_grid.max()
    if largest.ndim:
        details["component_errors"] = largest
    return Report(result.converged, job.source.size, largest.max(), bound, details)


def _traced_errors(job: Job, result: Tucker) -> tuple[Array, Array]:
    """Return the errors at the grid points and between them."""
    at_grid, through = errors.at_grid(job.source, result, job.grid)
    if not isinstance(job.source, CP | Tucker):
        probes = probe_indices(errors.cropped(job.source, job.grid), len(job.grid))
        through = namespace(through).concatenate([probes, through])
    return at_grid, errors.between(job.source, result, job.grid, through)


def build(
    source: Tensor, grid: list[GridAxis], options: Options
) -> ChebTuck | tuple[ChebTuck, Report]:
    """Do the work of ``from_grid``, ``from_cp`` and ``from_tucker``."""
    return finish(Outcome(*on_any_mesh(lambda source: _build(source, grid, options), source)))


def _build(
    source: Tensor, grid: list[GridAxis], options: Options
) -> tuple[ChebTuck, Report | None]:
    dtype, ndim, tol = checks.float_dtype(*jax.tree.leaves(source)), len(grid), options.tol
    wanted = rules.request(tol, options.rank, options.sweeps, ndim, dtype)
    given = None if options.nodes is None else checks.per_axis(options.nodes, ndim, "nodes")
    if options.rule == "bound" and (tol is None or options.rank is not None or options.sweeps):
        raise ValueError(
            "truncation='bound' picks the ranks from tol; pass tol, no rank, no sweeps."
        )
    if wanted.tol is not None or given is None:
        checks.require_eager("This call", rules.PASS_SIZES, source)
    scales = None
    if isinstance(source, CP | Tucker):
        source = rules.moved(source, dtype) if wanted.tol is None else to_host(source)
    elif not is_traced(source) and (scales := components.extreme_scales(source, ndim)) is not None:
        source = components.over(source, scales)
    job = Job(source, grid, wanted, tol and wanted.tol, options.rule, options.full_output)
    report = None
    if given is not None and under_trace(source):
        result = job.compress(given, np.ones(()), rules.warn_unreached)
        if options.full_output:
            report = _report(job, result, *_traced_errors(job, result.tucker), scales)
    else:
        survey = Survey(source, grid)
        attempt = _best_attempt(job, survey, given)
        result = _judged(job, survey, attempt, given is not None, scales)
        if options.full_output:
            off_grid = errors.between(survey.source, to_host(result.tucker), grid, survey.through)
            report = _report(job, result, attempt.misfit.largest, off_grid, scales)
    box = tuple(axis.interval for axis in grid)
    return assemble(box, components.restored(result.tucker, scales)), report
