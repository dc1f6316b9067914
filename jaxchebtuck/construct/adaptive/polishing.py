"""The last step of a build: drop the ranks and the nodes that the tolerance allows."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.arrays import mode_product, mode_products, unfold
from ...chebyshev.nodes import to_values
from ...chebyshev.series import basis, kept_length
from ...function.chopping import chopped
from ...tensor import components
from ...tensor.formats import Tucker
from ...tensor.to_tolerance import reproject, round_core, round_tucker
from ..sampling import host_series
from .evidence import Evidence, Patch
from .target import largest

# A tensor with more entries than this is sketched before its singular values are taken.
_SKETCHED_SIZE = 2**16


class Approximation(NamedTuple):
    """A host series. Per component: its largest error, and the Frobenius norm of what was cut."""

    series: Tucker
    errors: np.ndarray
    cut: np.ndarray


def _shortened(tensor: np.ndarray, error: float) -> np.ndarray:
    """Drop the highest degrees of a full tensor, by the rule of ``chopped``."""
    axes, squares = range(tensor.ndim - 1), tensor * tensor
    sizes = (np.sqrt(squares.sum((*axes[:a], *axes[a + 1 :], -1))) for a in axes)
    return tensor[tuple(slice(kept_length(own, error / math.sqrt(len(axes)))) for own in sizes)]


def _round_full(tensor: np.ndarray, error: float) -> Tucker:
    """Approximate a full tensor to an absolute error, with no code to compile for its shape."""
    ndim, rng = tensor.ndim - 1, np.random.default_rng(0)
    spans, spent = {}, 0.0
    for axis in range(ndim):
        fibres, width = unfold(tensor, axis), 32
        while tensor.size > _SKETCHED_SIZE and 2 * width <= min(fibres.shape):
            span = np.linalg.qr(fibres @ rng.uniform(-1, 1, (fibres.shape[1], width)))[0]
            rest = span @ (span.T @ fibres)
            lost = float(np.linalg.norm(np.subtract(rest, fibres, out=rest)))
            if lost <= error / (2 * ndim):
                spans[axis], spent = span, spent + lost**2
                tensor = mode_product(tensor, span.T, axis)
                break
            width *= 2
    core, factors = round_core(tensor, math.sqrt(error**2 - spent), ndim).tucker
    return Tucker(core, [spans[a] @ f if a in spans else f for a, f in enumerate(factors)])


def _cut(source: Tucker | np.ndarray, allowed: np.ndarray, share: float) -> Tucker:
    """Cut ranks by 0.6 of each component's ``allowed`` error, and degrees twice by ``share``."""
    if isinstance(source, Tucker):
        series = Tucker(source.core / allowed, source.factors)
        series = round_tucker(chopped(series, share) if share else series, error=0.6).tucker
    else:
        series = _round_full(_shortened(source / allowed, share), 0.6)
    if share:
        series = round_tucker(chopped(series, share)).tucker
    if isinstance(source, Tucker):
        return Tucker(series.core * allowed, series.factors)
    return reproject(source, list(map(np.asarray, series.factors)))


def _value_at(source: Tucker | np.ndarray, point: np.ndarray) -> np.ndarray:
    if isinstance(source, Tucker):
        return host_series.at_points(source, point[None])[0]
    rows = [basis(point[axis, None], count).T for axis, count in enumerate(source.shape[:-1])]
    return mode_products(source, rows).ravel()


def measure(evidence: Evidence, series: Tucker, grid: Patch | None = None) -> np.ndarray:
    """Return the ``(P, C)`` errors at the watched points, having searched for the worst.

    ``grid`` holds samples at Chebyshev nodes that are not among the evidence.
    """
    if grid is not None:
        sides = list(map(to_values, series.factors, grid.values.shape))
        evidence.watch_worst(grid, np.asarray(mode_products(series.core, sides)))
    if evidence.target.nodes:
        return evidence.survey(series)
    evidence.watch_roughest(series)
    return evidence.climb(series, evidence.survey(series))


def polish(
    evidence: Evidence, source: Tucker | np.ndarray, grid: Patch | None = None
) -> Approximation:
    """Compress a series, or the full coefficient tensor of ``grid``.

    A small Frobenius error can gather in one spot, so the cut is eased while it is to blame.
    """
    target = evidence.target
    if isinstance(source, Tucker):
        source = round_tucker(source).tucker
    norms = components.norms(source.core if isinstance(source, Tucker) else source, target.ndim)
    live = np.asarray(norms) > 0
    floor = np.maximum(0.5 * target.noise, 0.3 * target.unresolved)
    floor = floor / np.maximum.reduce([target.scale, floor, target.noise])
    tol = np.minimum(np.maximum(target.tol, floor), 0.3)
    # Noise is spread over all degrees, so a cut for it must be deeper than one for ``tol``.
    share = (
        0.0 if target.nodes else float(np.clip((floor / tol).max(initial=0, where=live), 0.2, 0.6))
    )
    best = None
    while True:
        allowed = np.where(live, np.maximum(tol * norms, target.noise / 1e3), 1)
        series = _cut(source, allowed, share)
        errors = measure(evidence, series, grid)
        found = Approximation(series, largest(errors), live * allowed * (0.6 + 2 * share))
        # However loose the tolerance, the cut must not take a visible part of the function.
        visible = np.maximum(max(target.tol, 0.01) * target.scale, 10 * target.unresolved)
        failing = found.errors > np.minimum(target.acceptable, visible + 8 * target.noise)
        if best is not None:
            noisy = (found.errors < 100 * target.noise) & (found.errors > 0.6 * best.errors)
            if failing.any() and noisy[failing].all():
                return min(best, found, key=lambda each: float(evidence.severity(each.errors)))
        for component in np.flatnonzero(failing):
            row = errors[:, component].argmax()
            uncut = np.abs(_value_at(source, evidence.points[row]) - evidence.values[row])
            failing[component] = uncut[component] < 0.6 * found.errors[component]
        failing &= tol >= 4 * target.eps
        if not failing.any():
            return found
        best, tol = found, np.where(failing, np.maximum(tol / 6, 3 * target.eps), tol)
