"""One adaptive build, from the choice of method to the report.

A ``Target`` says how small an error must be, and ``Evidence`` holds the samples that test a result.
One of ``refinement``, ``cross`` and ``train_cross`` makes a series, and ``polishing`` cuts it to
size. All of this runs in NumPy, where a new shape costs no compilation.
"""

import math

import numpy as np
import scipy.fft

from ..._base import checks
from ..._base.arrays import mode_products, to_device, to_host
from ...chebyshev.nodes import chebyshev_nodes
from ...function.chebtuck import ChebTuck, assemble
from ...tensor import components, truncation
from ...tensor.formats import Tucker
from ...tensor.train import Train
from ..options import Options
from ..report import Outcome, Report
from ..sampling.host_series import HostSeries
from ..sampling.samplers import Sampler
from . import refinement
from .cross import TuckerCross
from .evidence import Evidence
from .faults import describe_miss, missed_components
from .polishing import Approximation, capped_train, measure_errors, polish
from .target import FIRST_NODES, FIRST_TRAIN_NODES, MOST_NODES, NOISE_MARGIN, Limit, Target, largest
from .train_cross import TrainCross, check_core


def _first_grid(target: Target) -> np.ndarray | None:
    """Sample the grid that the method starts from, if it has one and there is room."""
    method = target.options.method
    least = target.options.min_nodes
    if target.nodes is not None or (least is None and (method == "cross" or target.by_train)):
        return None
    nodes = refinement.first_nodes(target)
    size = math.prod(nodes)
    limit = target.obstacle(size, refinement.GRID_COPIES * size)
    if limit is None:
        return target.on_grid(list(map(chebyshev_nodes, nodes)))
    if least is None:
        return None
    name = "max_evaluations" if limit is Limit.EVALUATIONS else "the memory limit"
    problem = f"min_nodes asks for a grid of {nodes} nodes, which is beyond {name}"
    remedy = f"raise {name}, give min_nodes per axis, or pass method='cross'"
    if method == "full":
        raise ValueError(f"{problem}; {remedy}.")
    if method == "auto":
        checks.warn(f"{problem}, so only fibres are that fine, and may miss a peak; {remedy}.")
    return None


def _fibre_nodes(target: Target) -> list[int]:
    """Return the nodes that the first fibres have."""
    if target.nodes is not None:
        return list(target.nodes)
    if target.by_train:
        least = np.maximum(target.options.min_nodes or 1, FIRST_TRAIN_NODES)
    else:
        least = np.maximum(refinement.first_nodes(target), FIRST_NODES)
    return (np.clip(target.sampler.least_nodes, least, MOST_NODES) | 1).tolist()


def _constant(evidence: Evidence) -> Approximation:
    """Return the mean of the watched values: all there is where no fibre could be taken."""
    target = evidence.target
    target.give_up_on(target.scale)
    core = evidence.values.mean(0).reshape([1] * target.ndim + [-1])
    nodes = target.nodes or [1] * target.ndim
    return polish(evidence, Tucker(core, tuple(np.eye(count, 1) for count in nodes)))


def _by_method(evidence: Evidence) -> tuple[Approximation, bool]:
    """Return an approximation, and whether it comes from a full grid."""
    target = evidence.target
    method = target.options.method
    values = _first_grid(target)
    if target.by_train:
        if values is not None:
            evidence.watch_worst(refinement.as_patch(values), np.zeros(1))
        return TrainCross(evidence, _fibre_nodes(target)).run() or _constant(evidence), False
    if values is None:
        evidence.watch_corners()
    else:
        if method == "full" or (method == "auto" and target.ndim == 1):
            return refinement.refine(evidence, values), True
        if method == "auto" and not refinement.unresolved_axes(target, values):
            result = refinement.compress(evidence, values)
            if target.accepts(result.errors):
                return result, True
        patch = refinement.as_patch(values)
        evidence.keep(patch)
        evidence.watch_worst(patch, np.zeros(1))
    may_give_way = method == "auto" and values is not None
    found = TuckerCross(evidence, _fibre_nodes(target)).run(may_give_way)
    if found is not None:
        return found, False
    if values is not None and may_give_way:
        return refinement.refine(evidence, values), True
    return _constant(evidence), False


def _capped(
    evidence: Evidence, found: Approximation, wanted: truncation.Request
) -> tuple[Approximation, float]:
    """Lower the ranks to those given. Also return the largest relative Frobenius change."""
    series: HostSeries
    if isinstance(found.series, Train):
        series, change, norms = capped_train(found.series, wanted.ranks)
    else:
        alike, norms = components.balanced(np.asarray(found.series.core), wanted.ndim)
        source = Tucker(alike, found.series.factors)
        result = truncation.truncate(source, wanted._replace(tol=None), measure=True)
        core, factors = to_host(result.tucker)
        series = Tucker(core * norms, factors)
        change = float(result.error)
    errors = np.maximum(found.errors, largest(measure_errors(evidence, series)))
    return Approximation(series, errors, found.cut + change * norms), change


def _clear_of_underflow(series: Tucker, smallest: float, dtype: np.dtype) -> Tucker:
    """Return the same series in a form whose terms XLA will not flush to zero.

    A compressed core has entries of all sizes down to the tolerance. Mixing the columns makes
    them alike, and the factors take a share of the scale.
    """
    info = np.finfo(dtype)
    if smallest > 1e3 * float(info.tiny / info.eps):
        return series
    mixes = [scipy.fft.dct(np.eye(rank), 4, norm="ortho") for rank in series.ranks]
    peak = float(np.abs(series.core).max())
    share = 2.0 ** (min(math.frexp(peak)[1], 0) // (len(mixes) + 1))
    core = mode_products(np.asarray(series.core) / share ** len(mixes), mixes)
    return Tucker(core, [f @ mix.T * share for f, mix in zip(series.factors, mixes, strict=True)])


def _on_device(target: Target, series: HostSeries) -> ChebTuck:
    sampler = target.sampler
    if isinstance(series, Train):
        check_core(target, series.ranks)
        series = series.to_tucker()
    series = Tucker(series.core * target.divisor, series.factors)
    components.check_range(series.core, target.ndim, sampler.dtype, "fn")
    sizes = target.scale * target.divisor
    series = _clear_of_underflow(series, sizes.min(initial=np.inf, where=sizes > 0), sampler.dtype)
    series = Tucker(series.core.reshape(series.ranks + sampler.shape), series.factors)
    return assemble(sampler.domain, to_device(series, sampler.dtype))


def _report(
    target: Target, found: Approximation, errors: np.ndarray, from_grid: bool, converged: bool
) -> Report:
    # The result is stored and evaluated in the samples' dtype.
    errors = np.maximum.reduce([errors, 2 * target.eps * target.scale, target.noise / 2])
    bounds = (errors + math.sqrt(math.prod(found.series.shape)) * found.cut) * target.divisor
    errors = errors * target.divisor
    shape = target.sampler.shape
    return Report(
        converged=converged,
        evaluations=target.sampler.evaluations,
        error_estimate=errors.max(),
        error_bound=bounds.max() if from_grid else None,
        details={"component_errors": errors.reshape(shape)} if shape else {},
    )


def build_adaptively(sampler: Sampler, options: Options) -> Outcome:
    """Approximate a function to its tolerance, or say what prevented that."""
    if options.min_nodes and not options.nodes and max(options.min_nodes) > MOST_NODES:
        raise ValueError(
            f"min_nodes is {options.min_nodes}, but an adaptive build takes at most {MOST_NODES} "
            "nodes on an axis; use a smaller domain, or pass nodes."
        )
    target = Target(sampler, options)
    evidence = Evidence(target)
    found, from_grid = _by_method(evidence)
    errors = np.maximum.reduce([found.errors, NOISE_MARGIN * target.unresolved, target.silenced])
    wanted = options.request(sampler.dtype)
    missed = missed_components(target, errors)
    faults = [describe_miss(target, errors, missed)] if missed.any() else []

    needed = found.series.ranks
    if wanted.ranks is not None and np.less(wanted.ranks, needed).any():
        found, change = _capped(evidence, found, wanted)
        errors = np.maximum(errors, found.errors)
        # With no tol, the error that a cap brings is what the caller asked for.
        if options.tol is not None and wanted.reachable and not faults:
            missed = missed_components(target, errors) | (change > target.tol)
            cause = f"The limit is rank={wanted.ranks}; ranks {needed} would reach it"
            faults = [describe_miss(target, errors, missed, cause)] if missed.any() else []

    report = _report(target, found, errors, from_grid, wanted.reachable)
    function = _on_device(target, found.series)
    return Outcome(function, report if options.full_output else None, tuple(faults))
