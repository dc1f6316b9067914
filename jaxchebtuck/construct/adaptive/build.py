"""One adaptive build, from the choice of method to the report."""

import math

import numpy as np
import scipy.fft

from ..._base import checks
from ..._base.arrays import mode_products, to_device, to_host
from ...chebyshev.nodes import chebyshev_nodes
from ...function.chebtuck import ChebTuck, assemble
from ...tensor import components, truncation
from ...tensor.formats import Tucker
from ..report import Report
from ..sampling.samplers import Sampler
from . import refinement
from .cross import Cross
from .evidence import Evidence
from .polishing import Approximation, measure
from .target import FIRST_NODES, MOST_NODES, Limit, Options, Target, largest
from .verdict import judge


def _first_grid(target: Target) -> np.ndarray | None:
    """Sample the grid that the method starts from, if it has one and there is room."""
    method, least = target.options.method, target.options.min_nodes
    if target.nodes is not None or (method == "cross" and least is None):
        return None
    nodes = refinement.first_nodes(target)
    size = math.prod(nodes)
    limit = target.obstacle(size, refinement.COPIES * size)
    if limit is None or least is None:
        return target.on_grid(list(map(chebyshev_nodes, nodes)))
    name = "max_evaluations" if limit is Limit.EVALUATIONS else "the memory limit"
    problem = f"min_nodes asks for a grid of {nodes} nodes, which is beyond {name}"
    remedy = f"raise {name}, give min_nodes per axis, or pass method='cross'"
    if method == "full":
        raise ValueError(f"{problem}; {remedy}.")
    if method == "auto":
        checks.warn(f"{problem}, so only fibres are that fine, and may miss a peak; {remedy}.")
    return None


def _approximate(evidence: Evidence) -> tuple[Approximation, bool]:
    """Return an approximation, and whether it comes from a full grid."""
    target, method = evidence.target, evidence.target.options.method
    values = _first_grid(target)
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
    least = np.maximum(refinement.first_nodes(target), target.sampler.least_nodes)
    nodes = target.nodes or (np.clip(least, FIRST_NODES, MOST_NODES) | 1).tolist()
    found = Cross(evidence, nodes).run(may_give_way=method == "auto" and values is not None)
    if found is not None:
        return found, False
    assert values is not None
    return refinement.refine(evidence, values), True


def _capped(
    evidence: Evidence, found: Approximation, wanted: truncation.Request
) -> tuple[Approximation, float]:
    """Lower the ranks to those given. Also return the largest relative Frobenius change."""
    unit, sizes = components.balanced(np.asarray(found.series.core), wanted.ndim)
    source = Tucker(unit, found.series.factors)
    (core, factors), cut, _ = truncation.truncate(source, wanted._replace(tol=None), measure=True)
    series = Tucker(to_host(core) * sizes, to_host(factors))
    errors = np.maximum(found.errors, largest(measure(evidence, series)))
    return Approximation(series, errors, found.cut + float(cut) * sizes), float(cut)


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


def _on_device(target: Target, series: Tucker) -> ChebTuck:
    sizes, sampler = target.scale * target.unit, target.sampler
    series = Tucker(series.core * target.unit, series.factors)
    components.check_range(series.core, target.ndim, sampler.dtype, "fn")
    series = _clear_of_underflow(series, sizes.min(initial=np.inf, where=sizes > 0), sampler.dtype)
    series = Tucker(series.core.reshape(series.ranks + sampler.shape), series.factors)
    return assemble(sampler.domain, to_device(series, sampler.dtype))


def build(sampler: Sampler, options: Options) -> tuple[ChebTuck, Report]:
    """Approximate a function to its tolerance, or warn."""
    target = Target(sampler, options)
    evidence = Evidence(target)
    found, from_grid = _approximate(evidence)
    errors = np.maximum.reduce([found.errors, 8 * target.unresolved, target.silenced])
    wanted = truncation.request(
        options.tol, options.rank, options.sweeps, target.ndim, sampler.dtype
    )
    converged = judge(target, errors) and wanted.reachable
    nodes, needed = found.series.shape, found.series.ranks
    if wanted.ranks is not None and any(np.less(wanted.ranks, needed)):
        found, change = _capped(evidence, found, wanted)
        errors = np.maximum(errors, found.errors)
        if options.tol is not None and converged:
            cause = f"The limit is rank={wanted.ranks}; ranks {needed} would reach it"
            converged = judge(target, errors, cause, missed=change > target.tol)
    # The result is stored and evaluated in the samples' dtype.
    errors = np.maximum.reduce([errors, 2 * target.eps * target.scale, target.noise / 2])
    bounds = (errors + math.sqrt(math.prod(nodes)) * found.cut) * target.unit
    errors = errors * target.unit
    report = Report(
        converged,
        sampler.evaluations,
        errors.max(),
        bounds.max() if from_grid else None,
        {"component_errors": errors.reshape(sampler.shape)} if sampler.shape else {},
    )
    return _on_device(target, found.series), report
