"""From checked grid data to a ChebTuck: the choice of nodes, the faults and the report."""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, is_traced, namespace, to_host, under_trace
from ...chebyshev.splines import GridAxis
from ...function.chebtuck import ChebTuck, assemble
from ...tensor import components, truncation
from ...tensor.fibres import probe_indices
from ...tensor.formats import CP, Tensor, Tucker
from ...tensor.inputs import on_any_mesh
from ..options import Options
from ..report import Constructed, Outcome, Report, finish
from . import bounds, errors
from .compression import GridData
from .node_choice import NodeChooser

# Where no tolerance bears on the nodes, a relative misfit above this earns a warning.
_NOTABLE = 1e-4
# Interpolation aims at this many times tol, over all axes, and is a fault above the second.
_AIM = 10
_BEYOND_TOL = 30
# Full data is built again at most this often, where its worst point asks for other nodes.
_RETRIES = 2
# A grid of fewer values than this is not worth compressing, so a larger result goes unremarked.
_SMALL = 4096


class _Attempt(NamedTuple):
    """A result, its error at the grid points, and the faults that its truncation found."""

    result: truncation.Truncated
    error: errors.GridError
    faults: list[str]


def _choose_nodes(data: GridData, chooser: NodeChooser) -> tuple[int, ...]:
    ndim = len(data.grid)
    nodes = []
    for axis in range(ndim):
        allowed = _AIM / ndim * (data.wanted.tol or truncation.default_tol(data.wanted.dtype))
        if data.options.tol is None:
            # Beyond the spline's own error, more nodes would only fit its kinks.
            allowed = max(allowed, min(chooser.uncertainty(axis), 0.1 * _NOTABLE))
        nodes.append(chooser.choose(axis, allowed))
    while data.rule == "bound" and data.slack(nodes, chooser.scale / 2).min() < 0:
        more = [min(2 * count, chooser.most_nodes(axis)) for axis, count in enumerate(nodes)]
        if more == nodes:
            break
        nodes = more
    return tuple(nodes)


def _attempt(data: GridData, chooser: NodeChooser, nodes: tuple[int, ...]) -> _Attempt:
    faults: list[str] = []
    result = data.compress(nodes, chooser.scale, faults.append)
    if isinstance(data.source, CP | Tucker):
        error = errors.at_grid(chooser.source, to_host(result.tucker), data.grid)
    else:
        error = jax.device_get(errors.at_grid(data.source, result.tucker, data.grid))
        chooser.add(error.suspects)
    return _Attempt(result, error, faults)


def _best_attempt(data: GridData, chooser: NodeChooser) -> _Attempt:
    """Build from concrete data; again, if the place of the worst error asks for other nodes."""
    given = data.options.nodes
    attempt = _attempt(data, chooser, given or _choose_nodes(data, chooser))
    if given or isinstance(data.source, CP | Tucker):
        return attempt
    for _ in range(_RETRIES):
        nodes = _choose_nodes(data, chooser)
        if nodes == attempt.result.tucker.shape:
            break
        attempt = _attempt(data, chooser, nodes)
    return attempt


def _misfit_faults(
    data: GridData, chooser: NodeChooser, attempt: _Attempt, scales: np.ndarray | None
) -> tuple[str, ...]:
    """Say if the series misses the data, and name the limit that bound it."""
    tucker = attempt.result.tucker
    tol_sets_nodes = data.options.tol is not None and data.options.nodes is None
    allowed = max(_BEYOND_TOL * (data.wanted.tol or 0.0), 0.0 if tol_sets_nodes else _NOTABLE)
    shares = np.asarray(attempt.error.largest / chooser.scale)
    if shares.max() <= allowed:
        return ()
    of_nodes = sum(map(chooser.error, range(len(data.grid)), tucker.shape))
    if of_nodes <= allowed / 3:  # an error that comes of the ranks alone was asked for
        return ()
    worst = np.unravel_index(np.argmax(shares), shares.shape)
    error = np.asarray(attempt.error.largest * (1 if scales is None else scales))[worst]
    finding = (
        f"the measured error at the grid points is {error:.2e}, or {shares.max():.1e} of the "
        "largest value" + (f" of component {[int(i) for i in worst]}" if worst else "")
    )
    cap = data.options.rank
    if cap is not None and np.equal(cap, tucker.ranks).any() and shares.max() > 1.5 * of_nodes:
        return (
            f"rank={cap} is too low for this data: {finding}. Raise rank, or pass tol alone. "
            f"At full rank, nodes={tucker.shape} would leave about {of_nodes:.0e}.",
        )
    return (
        f"Polynomials with nodes={tucker.shape} do not hold this data: {finding}. Pass more nodes "
        "or a larger tol; split a singular kernel first (see rs); for smooth data try "
        "interpolation='quintic'.",
    )


def _size_remarks(data: GridData, result: Tucker) -> tuple[str, ...]:
    """Say if a result is no smaller than the full grid, where the defaults chose its ranks."""
    source = data.source
    by_default = data.options.tol is None and data.options.rank is None
    if isinstance(source, CP | Tucker) or not by_default or not _SMALL <= source.size < result.size:
        return ()
    return (
        f"The result holds {result.size:,} numbers, more than the grid's {source.size:,}, since "
        f"the default tol={data.wanted.tol:g} keeps all noise and rounding in the data; to "
        "compress it, pass a tol such as 1e-3, or rank.",
    )


def _report(
    data: GridData,
    result: truncation.Truncated,
    at_grid: Array,
    off_grid: Array,
    scales: np.ndarray | None,
) -> Report:
    source = data.source
    tucker = result.tucker
    # Where the two are alike, the figure that was measured is worth more than the estimate.
    largest = namespace(at_grid, off_grid).where(off_grid > 2 * at_grid, off_grid, at_grid)
    bound = None
    details: dict[str, Array | float] = {}
    if isinstance(source, CP):
        series = data.coefficients(source, tucker.shape)
        if not under_trace(source, series, tucker):
            source, series, tucker = to_host((source, series, tucker))
        eps = float(np.finfo(data.wanted.dtype).eps)
        bound, parts = bounds.cp_bounds(source, series, tucker, data.grid, eps)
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
    return Report(result.converged, data.source.size, largest.max(), bound, details)


def _function(data: GridData, tucker: Tucker, scales: np.ndarray | None) -> ChebTuck:
    box = tuple(axis.interval for axis in data.grid)
    return assemble(box, components.restored(tucker, scales))


def _traced_outcome(data: GridData, nodes: tuple[int, ...], scales: np.ndarray | None) -> Outcome:
    """Build at given sizes from values that cannot be read."""
    result = data.compress(nodes, np.ones(()), truncation.warn_unreached)
    function = _function(data, result.tucker, scales)
    if not data.options.full_output:
        return Outcome(function)
    at_grid, through = errors.at_grid(data.source, result.tucker, data.grid)
    if not isinstance(data.source, CP | Tucker):
        probes = probe_indices(errors.cropped(data.source, data.grid), len(data.grid))
        through = namespace(through).concatenate([probes, through])
    off_grid = errors.between(data.source, result.tucker, data.grid, through)
    return Outcome(function, _report(data, result, at_grid, off_grid, scales))


def _eager_outcome(data: GridData, scales: np.ndarray | None) -> Outcome:
    """Build from concrete values, choosing what was not given, and judge the result."""
    chooser = NodeChooser(data.source, data.grid)
    attempt = _best_attempt(data, chooser)
    tucker = attempt.result.tucker
    report = None
    if data.options.full_output:
        off_grid = errors.between(chooser.source, to_host(tucker), data.grid, chooser.through)
        report = _report(data, attempt.result, attempt.error.largest, off_grid, scales)
    faults = (*_misfit_faults(data, chooser, attempt, scales), *attempt.faults)
    return Outcome(_function(data, tucker, scales), report, faults, _size_remarks(data, tucker))


def _outcome(source: Tensor, grid: list[GridAxis], options: Options, rule: str) -> Outcome:
    wanted = options.request(checks.float_dtype(*jax.tree.leaves(source)))
    if not options.fixes_sizes:
        checks.require_eager("This call", truncation.PASS_SIZES, source)
    scales = None
    if isinstance(source, CP | Tucker):
        source = truncation.moved(source, wanted.dtype) if wanted.tol is None else to_host(source)
    elif not is_traced(source):
        scales = components.extreme_scales(source, len(grid))
        source = source if scales is None else components.over(source, scales)
    data = GridData(source, grid, options, wanted, rule)
    if options.nodes is not None and under_trace(source):
        return _traced_outcome(data, options.nodes, scales)
    return _eager_outcome(data, scales)


def build_from_grid(
    source: Tensor, grid: list[GridAxis], options: Options, rule: str = "relative"
) -> Constructed:
    """Do the work of ``from_grid``, ``from_cp`` and ``from_tucker``."""
    return finish(on_any_mesh(partial(_outcome, grid=grid, options=options, rule=rule), source))
