"""The last step of a build: drop the ranks and the degrees that the tolerance allows."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.arrays import mode_products, unfold
from ...chebyshev.nodes import to_values
from ...chebyshev.series import basis, kept_length
from ...function.chopping import chopped
from ...tensor import components
from ...tensor.formats import Tucker
from ...tensor.subspace import sketch
from ...tensor.to_tolerance import reproject, round_core, round_tucker
from ...tensor.train import Train, round_train
from ..sampling import host_series
from ..sampling.host_series import HostSeries
from .evidence import Evidence, Patch
from .target import NOISE_MARGIN, Target, largest

# A tensor with more entries than this is sketched before its singular values are taken.
_SKETCHED_SIZE = 2**16
_FIRST_WIDTH = 32
# Of the Frobenius error that is allowed, this share goes to the ranks. The degrees are cut twice,
# before the ranks and after, each time by a share between these.
_RANK_SHARE = 0.6
_DEGREE_SHARES = (0.2, 0.6)
# No cut takes more than this share of the norm.
_DEEPEST_CUT = 0.3
# However loose the tolerance, a cut should not change a value by more than this share of the peak.
_VISIBLE = 0.01
# A cut that is to blame for an error is tried again with its tolerance divided by this.
_EASING = 6
# An error counts as lower than another if it is below this share of it.
_LOWER = 0.6


#: What can be polished: a series, or a full tensor of coefficients.
Source: TypeAlias = HostSeries | np.ndarray


class Approximation(NamedTuple):
    """A host series. Per component: its largest error, and the Frobenius norm of what was cut."""

    series: HostSeries
    errors: np.ndarray
    cut: np.ndarray


def _shortened(tensor: np.ndarray, error: float) -> np.ndarray:
    """Drop the highest degrees of a full tensor, by the rule of ``chopped``."""
    ndim = tensor.ndim - 1
    squares = tensor * tensor
    kept = []
    for axis in range(ndim):
        sizes = np.sqrt(squares.sum(tuple(other for other in range(ndim + 1) if other != axis)))
        kept.append(slice(kept_length(sizes, error / math.sqrt(ndim))))
    return tensor[tuple(kept)]


def _round_full(tensor: np.ndarray, error: float) -> Tucker:
    """Approximate a full tensor to an absolute error, with no code to compile for its shape."""
    ndim = tensor.ndim - 1
    spans = {}
    spent = 0.0
    for axis in range(ndim):
        fibres = unfold(tensor, axis)
        width = _FIRST_WIDTH
        while tensor.size > _SKETCHED_SIZE and 2 * width <= min(fibres.shape):
            span, reduced, lost = sketch(fibres, width)
            if lost <= error / (2 * ndim):
                spans[axis] = span
                spent += float(lost) ** 2
                others = tensor.shape[:axis] + tensor.shape[axis + 1 :]
                tensor = np.moveaxis(np.reshape(reduced, (width, *others)), 0, axis)
                break
            width *= 2
    core, factors = round_core(tensor, math.sqrt(error**2 - spent), ndim).tucker
    return Tucker(core, [spans[a] @ f if a in spans else f for a, f in enumerate(factors)])


def _cut(source: Source, allowed: np.ndarray, degree_share: float) -> HostSeries:
    """Cut degrees, ranks, and degrees again, by shares of each component's ``allowed`` error."""
    if isinstance(source, Train):
        return round_train(source, allowed, _RANK_SHARE, 2 * degree_share)[0]
    if isinstance(source, Tucker):
        series = Tucker(source.core / allowed, source.factors)
        if degree_share:
            series = chopped(series, degree_share)
        series = round_tucker(series, error=_RANK_SHARE).tucker
    else:
        series = _round_full(_shortened(source / allowed, degree_share), _RANK_SHARE)
    if degree_share:
        series = round_tucker(chopped(series, degree_share)).tucker
    if isinstance(source, Tucker):
        return Tucker(series.core * allowed, series.factors)
    return reproject(source, list(map(np.asarray, series.factors)))


def _value_at(source: Source, point: np.ndarray) -> np.ndarray:
    if not isinstance(source, np.ndarray):
        return host_series.at_points(source, point[None])[0]
    rows = [basis(point[axis, None], count).T for axis, count in enumerate(source.shape[:-1])]
    return mode_products(source, rows).ravel()


def measure_errors(evidence: Evidence, series: HostSeries, grid: Patch | None = None) -> np.ndarray:
    """Return the ``(P, C)`` errors at the watched points, having searched for the worst.

    ``grid`` holds samples at Chebyshev nodes that are not among the evidence.
    """
    if grid is not None and isinstance(series, Tucker):
        sides = list(map(to_values, series.factors, grid.values.shape))
        evidence.watch_worst(grid, np.asarray(mode_products(series.core, sides)))
    if evidence.target.nodes:
        return evidence.recheck(series)
    evidence.watch_roughest(series)
    return evidence.climb(series, evidence.recheck(series))


def _first_cut(target: Target, nonzero: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each component's relative tolerance, and the share of it that degrees may take."""
    floor = np.maximum(0.5 * target.noise, 0.3 * target.unresolved)
    floor = floor / np.maximum.reduce([target.scale, floor, target.noise])
    asked = target.aim / 2 if target.by_train else target.tol
    tol = np.minimum(np.maximum(asked, floor), _DEEPEST_CUT)
    if target.nodes:
        return tol, 0.0
    # Noise is spread over all degrees, so a cut for it must be deeper than one for ``tol``.
    return tol, float(np.clip((floor / tol).max(initial=0, where=nonzero), *_DEGREE_SHARES))


def _orthonormal(source: Source) -> tuple[Source, np.ndarray]:
    """Return a source with any factors orthonormal, and the norm of each component."""
    if isinstance(source, Train):
        source, _ = round_train(source)
        return source, components.norms(source.cars[-1], 2)
    if isinstance(source, Tucker):
        source = round_tucker(source).tucker
        return source, np.asarray(components.norms(source.core, len(source.factors)))
    return source, components.norms(source, source.ndim - 1)


def _allowed(target: Target, tol: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return the Frobenius norm that each component may lose. It is never zero."""
    return np.where(norms > 0, np.maximum(tol * norms, target.noise / 1e3), 1)


def trial_cut(target: Target, train: Train) -> HostSeries:
    """Return the first cut that ``polish`` would try, without testing it."""
    source, norms = _orthonormal(train)
    tol, degree_share = _first_cut(target, norms > 0)
    return _cut(source, _allowed(target, tol, norms), degree_share)


def capped_train(train: Train, ranks: Sequence[int] | None) -> tuple[Train, float, np.ndarray]:
    """Lower a train's ranks, with all components counting alike.

    Returns:
        The new train, a bound on each component's relative Frobenius change, and their norms.
    """
    train, _ = round_train(train)
    norms = components.balanced(train.cars[-1], 2)[1]
    capped, change = round_train(train, norms, most=ranks)
    return capped, change, norms


def _too_large(target: Target, errors: np.ndarray) -> np.ndarray:
    """Flag the components whose errors are not acceptable, or would be seen in a picture."""
    visible = np.maximum(max(target.tol, _VISIBLE) * target.scale, 10 * target.unresolved)
    return errors > np.minimum(target.acceptable, visible + NOISE_MARGIN * target.noise)


def _cut_is_to_blame(
    evidence: Evidence, source: Source, errors: np.ndarray, component: int
) -> bool:
    """Tell whether the uncut series is clearly better where a component's error is largest."""
    row = errors[:, component].argmax()
    uncut = np.abs(_value_at(source, evidence.points[row]) - evidence.values[row])
    return bool(uncut[component] < _LOWER * errors[row, component])


def polish(evidence: Evidence, source: Source, grid: Patch | None = None) -> Approximation:
    """Compress a series, or the full coefficient tensor of ``grid``.

    The cut goes by the Frobenius norm of the coefficients. A small error in that norm can gather
    in one spot, so each component's cut is eased for as long as it is to blame for too large an
    error there.
    """
    target = evidence.target
    source, norms = _orthonormal(source)
    nonzero = norms > 0
    tol, degree_share = _first_cut(target, nonzero)
    previous = None
    while True:
        allowed = _allowed(target, tol, norms)
        series = _cut(source, allowed, degree_share)
        errors = measure_errors(evidence, series, grid)
        cut = nonzero * allowed * (_RANK_SHARE + 2 * degree_share)
        found = Approximation(series, largest(errors), cut)
        failing = _too_large(target, found.errors)
        if previous is not None and failing.any():
            # An error near the noise that easing did not lower is noise.
            is_noise = (found.errors < 100 * target.noise) & (
                found.errors > _LOWER * previous.errors
            )
            if is_noise[failing].all():
                return min(previous, found, key=lambda each: float(evidence.severity(each.errors)))
        for component in np.flatnonzero(failing):
            failing[component] = _cut_is_to_blame(evidence, source, errors, int(component))
        failing &= tol >= 4 * target.eps
        if not failing.any():
            return found
        previous = found
        tol = np.where(failing, np.maximum(tol / _EASING, 3 * target.eps), tol)
