"""Grid data to a ChebTuck: the paper's Algorithms 2 and 3, and the same for Tucker input."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, matmul, mode_product, mode_products, to_host, under_trace
from ..._base.limits import check_memory
from ...chebyshev.splines import GridAxis, Resampler
from ...function.chebtuck import ChebTuck, assemble
from ...tensor import truncation as rules
from ...tensor.decompositions import as_dense, with_terms
from ...tensor.formats import CP, Tucker, as_cp, as_tucker
from ..report import Report, finish
from . import bounds
from .grid_fit import Survey, as_grid, grid_error

# Where no tolerance bears on the nodes, a relative misfit above this earns a warning.
_NOTABLE = 1e-4
# A grid with this many values is taken slab by slab, so that its temporaries stay in the cache.
_LARGE = 2**22


def _resample(source: Any, maps: Sequence[Resampler]) -> Any:
    """Return the coefficient tensor, in the format of the data."""
    if isinstance(source, CP | Tucker):
        pairs = zip(maps, source.factors, strict=True)
        return source._replace(factors=tuple(apply(factor) for apply, factor in pairs))
    if all(each.columns is None for each in maps):
        first, *others = (each.weights.astype(source.dtype) for each in maps)
        if source.ndim < 3 or source.size < _LARGE:
            return mode_products(source, [first, *others])
        slabs = jax.lax.map(lambda slab: mode_products(slab, others), source)
        return mode_product(slabs, first, 0)
    for axis, apply in enumerate(maps):
        source = apply(source, axis)
    return source


_resample_compiled = jax.jit(_resample)
_compose = jax.jit(matmul)


@dataclasses.dataclass(frozen=True)
class _Job:
    """Checked arguments. ``source`` is on the host if it is a factored tensor to be rounded."""

    source: Any
    grid: list[GridAxis]
    wanted: rules.Request
    tol: float | None
    rule: str
    full_output: bool

    def coefficients(self, nodes: Sequence[int]) -> Any:
        maps = [axis.resampler(count) for axis, count in zip(self.grid, nodes, strict=True)]
        on_host = isinstance(jax.tree.leaves(self.source)[0], np.ndarray)
        return _resample(self.source, maps) if on_host else _resample_compiled(self.source, maps)

    def compress(self, nodes: Sequence[int], scale: float) -> rules.Truncated:
        """Interpolate and truncate."""
        wanted, shape = self.wanted, self.source.shape
        check_memory(5000 * max(nodes), f"A spline at {max(nodes)} nodes", "pass fewer nodes")
        if self.rule == "bound":
            return self._within_bound(nodes, scale)
        if isinstance(self.source, CP | Tucker):
            series = self.coefficients(nodes)
            return rules.truncate(series, wanted, measure=False, plain=self.rule == "side")
        # More nodes than samples add no rank, so their span is split off and put back afterwards.
        maps, spans = [], {}
        for axis, count in enumerate(nodes):
            maps.append(self.grid[axis].resampler(count))
            if count > shape[axis] and maps[-1].columns is None:
                spans[axis], small = np.linalg.qr(maps[-1].weights)
                maps[-1] = Resampler(small, None)
        size = math.prod(shape[a] if a in spans else count for a, count in enumerate(nodes))
        check_memory(4 * size * wanted.dtype.itemsize, f"nodes={tuple(nodes)}", "pass fewer nodes")
        series = _resample_compiled(self.source, maps)
        result = rules.truncate(series, wanted, measure=self.full_output)
        factors = list(result.tucker.factors)
        for axis, span in spans.items():
            factors[axis] = _compose(span.astype(wanted.dtype), factors[axis])
        return result._replace(tucker=Tucker(result.tucker.core, tuple(factors)))

    def slack(self, nodes: Sequence[int], scale: float) -> float:
        """Return what the interpolation term of the bound leaves of the tolerance."""
        parts = bounds.interpolation_bounds(self.source, self.coefficients(nodes), self.grid)
        return (self.tol or 0.0) * scale - float(parts["interpolation_bound"])

    def _within_bound(self, nodes: Sequence[int], scale: float) -> rules.Truncated:
        slack, allowed = self.slack(nodes, scale), (self.tol or 0.0) * scale
        if slack < 0:
            checks.warn(
                f"At nodes={tuple(nodes)} the interpolation term of the bound is already "
                f"{(allowed - slack) / scale:.1e} of the largest value, above tol={self.tol:g}; "
                "pass more nodes, a larger tol, or truncation='relative'.",
                checks.ConvergenceWarning,
            )
        tucker = bounds.ranks_from_bound(self.coefficients(nodes), slack if slack > 0 else allowed)
        return rules.Truncated(rules.moved(tucker, self.wanted.dtype), math.nan, slack >= 0)


def _choose_nodes(job: _Job, survey: Survey) -> tuple[int, ...]:
    ndim, nodes = len(job.grid), []
    for axis in range(ndim):
        allowed = 10 / ndim * (job.wanted.tol or rules.default_tol(job.wanted.dtype)) * survey.scale
        if job.tol is None:  # beyond the spline's own error, more nodes would only fit its kinks
            allowed = max(allowed, min(survey.uncertainty(axis), 0.1 * _NOTABLE * survey.scale))
        nodes.append(survey.choose(axis, allowed))
    while job.rule == "bound" and job.slack(nodes, survey.scale / 2) < 0:
        more = [min(2 * count, survey.most_nodes(axis)) for axis, count in enumerate(nodes)]
        if more == nodes:
            break
        nodes = more
    return tuple(nodes)


def _fit(job: _Job, given: tuple[int, ...] | None) -> tuple[rules.Truncated, Array]:
    """Build from concrete data, and warn if polynomials do not hold it. Also return the error."""
    survey, nodes = Survey(job.source, job.grid), None
    factored = isinstance(job.source, CP | Tucker)
    for _ in range(3):
        chosen = given or _choose_nodes(job, survey)
        if chosen == nodes:
            break
        nodes = chosen
        result = job.compress(nodes, survey.scale)
        rough = to_host(result.tucker) if factored else result.tucker
        error, worst = grid_error(survey.source if factored else job.source, rough, job.grid)
        if worst is None:
            break
        survey.add(np.asarray(worst)[None])
    assert nodes is not None
    binding = job.tol is not None and given is None
    allowed = max(30 * (job.wanted.tol or 0.0), 0.0 if binding else _NOTABLE) * survey.scale
    # An error that comes of the ranks alone was asked for.
    if error > allowed and sum(map(survey.error, range(len(nodes)), nodes)) > allowed / 3:
        checks.warn(
            f"Polynomials with nodes={nodes} do not hold this data: the measured error at the grid "
            f"points is {float(error):.2e}, or {float(error) / survey.scale:.1e} of the largest "
            "value. Pass more nodes or a larger tol; split a singular kernel first (see rs); for "
            "smooth data try interpolation='quintic'.",
            checks.ConvergenceWarning,
        )
        result = result._replace(converged=False)
    return result, error


def _report(job: _Job, result: rules.Truncated, error: Array | None) -> Report:
    source, tucker = job.source, result.tucker
    nodes = tuple(len(factor) for factor in tucker.factors)
    if error is None:
        error = grid_error(source, tucker, job.grid)[0]
    if isinstance(source, CP):
        series, eps = job.coefficients(nodes), float(np.finfo(job.wanted.dtype).eps)
        if not under_trace(source, series, tucker):
            source, series, tucker = to_host((source, series, tucker))
        bound, details = bounds.cp_bounds(source, series, tucker, job.grid, eps)
        return Report(result.converged, source.size, error, bound, details)
    if isinstance(source, Tucker):
        return Report(result.converged, source.size, error)
    details = {"truncation_bound": math.sqrt(math.prod(nodes)) * result.error}
    return Report(result.converged, source.size, error, None, details)


def _build(
    source: Any,
    grid: list[GridAxis],
    sizes: tuple[Any, Any, Any, int],
    full_output: bool,
    rule: str = "relative",
) -> Any:
    nodes, tol, rank, sweeps = sizes
    dtype = checks.float_dtype(*jax.tree.leaves(source))
    wanted = rules.request(tol, rank, sweeps, len(grid), dtype)
    given = None if nodes is None else checks.per_axis(nodes, len(grid), "nodes")
    if rule == "bound" and (tol is None or rank is not None or sweeps):
        raise ValueError(
            "truncation='bound' picks the ranks from tol; pass tol, no rank, no sweeps."
        )
    if wanted.tol is not None or given is None:
        checks.require_eager("This call", rules.PASS_SIZES, source)
    if isinstance(source, CP | Tucker):
        source = rules.moved(source, dtype) if wanted.tol is None else to_host(source)
    job = _Job(source, grid, wanted, tol and wanted.tol, rule, full_output)
    if given is not None and under_trace(source):
        result, error = job.compress(given, math.nan), None
    else:
        result, error = _fit(job, given)
    function: ChebTuck = assemble(tuple(axis.interval for axis in grid), result.tucker)
    return finish(function, _report(job, result, error) if full_output else None)


def from_grid(
    values: Any,
    axes: Any,
    domain: Any = None,
    interpolation: str = "cubic",
    *,
    nodes: Any = None,
    tol: float | None = None,
    rank: Any = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Any:
    """Build a ChebTuck from values on a product grid (Algorithm 2).

    With ``nodes`` and ``rank`` and no ``tol``, it works under ``jit``, ``vmap`` and ``grad``. An
    eager call measures the error at the grid points, and warns if polynomials do not hold the data.

    Args:
        values: An array with one axis per variable.
        axes: One concrete coordinate vector per axis: even or uneven, ascending or descending.
        domain: The box; by default the span of the axes. It may pass them by up to one spacing.
        interpolation: ``"cubic"``, ``"linear"``, ``"nearest"``, or for smooth data ``"quintic"``
            or ``"septic"``. Splines have not-a-knot ends.
        nodes: The Chebyshev nodes per axis. By default, as many as ``tol`` needs, or with no
            ``tol`` as many as the spline's own accuracy warrants.
        tol: The relative Frobenius error of the coefficient tensor.
        rank: The Tucker ranks; with ``tol``, a cap on them.
        sweeps: How many ALS sweeps refine the HOSVD.
        full_output: Whether to return ``(f, report)``.
    """
    grid = as_grid(axes, checks.real_array(values, "values").shape, domain, interpolation)

    def place(index: tuple[int, ...]) -> str:
        return checks.format_point(a.coordinates[i] for a, i in zip(grid, index, strict=True))

    return _build(as_dense(values, "values", place), grid, (nodes, tol, rank, sweeps), full_output)


def from_cp(
    cp: Any,
    axes: Any,
    domain: Any = None,
    interpolation: str = "cubic",
    truncation: str = "relative",
    *,
    nodes: Any = None,
    tol: float | None = None,
    rank: Any = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Any:
    """Build a ChebTuck from a CP tensor of grid values, never forming it (Algorithm 3).

    ``cp`` is a ``CP``, or any pair of weights and factors. The other arguments are those of
    ``from_grid``. The report's ``error_bound`` holds at every grid point in the box.

    ``truncation`` says what ``tol`` means. ``"relative"``: the relative Frobenius error of the
    coefficient tensor. ``"side"``: the paper's rule, see ``tensor.rhosvd``. ``"bound"``: the most
    that the error bound may be, relative to the largest value (Remark 3.9).
    """
    source = with_terms(as_cp(cp))
    rule = checks.choice(truncation, ("relative", "side", "bound"), "truncation")
    grid = as_grid(axes, source.shape, domain, interpolation)
    return _build(source, grid, (nodes, tol, rank, sweeps), full_output, rule)


def from_tucker(
    tucker: Any,
    axes: Any,
    domain: Any = None,
    interpolation: str = "cubic",
    *,
    nodes: Any = None,
    tol: float | None = None,
    rank: Any = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Any:
    """Build a ChebTuck from a Tucker tensor of grid values, never forming it.

    ``tucker`` is a ``Tucker``, or any pair of a core and factors. The other arguments are those of
    ``from_grid``.
    """
    source = as_tucker(tucker)
    grid = as_grid(axes, source.shape, domain, interpolation)
    return _build(source, grid, (nodes, tol, rank, sweeps), full_output)
