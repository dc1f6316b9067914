"""Algorithm 1 on nested grids, each axis doubled until its coefficients have decayed."""

import numpy as np

from .._base.arrays import mode_products, unfold
from .._base.limits import memory_limit
from ..chebyshev.nodes import chebyshev_nodes, coefficient_tensor, to_values
from ..tensor.formats import Tucker
from ..tensor.to_tolerance import Rounded
from .target import FIRST_NODES, MOST_NODES, Target, tail_size


def first_grid(target: Target) -> np.ndarray:
    """Sample the finest starting grid that takes at most half of the budget."""
    nodes = FIRST_NODES
    while nodes > 3 and (nodes**target.ndim > 2**17 or not target.affords(2 * nodes**target.ndim)):
        nodes = nodes // 2 + 1
    return target.on_grid([chebyshev_nodes(nodes)] * target.ndim)


def unresolved_axes(target: Target, values: np.ndarray) -> list[int]:
    """Return the axes along which these values need more nodes."""
    return [a for a in range(values.ndim) if not target.resolves(a, unfold(values, a))]


def _doubled(target: Target, values: np.ndarray, axis: int) -> np.ndarray | None:
    """Add the nodes between those of one axis; None if that would pass a limit."""
    count = values.shape[axis]
    if count >= MOST_NODES or not target.affords(values.size) or 80 * values.size > memory_limit():
        return None
    axes = [chebyshev_nodes(m) for m in values.shape]
    axes[axis] = chebyshev_nodes(2 * count - 1)[1::2]
    finer = np.empty((*values.shape[:axis], 2 * count - 1, *values.shape[axis + 1 :]))
    finer.swapaxes(0, axis)[::2] = values.swapaxes(0, axis)
    finer.swapaxes(0, axis)[1::2] = target.on_grid(axes).swapaxes(0, axis)
    return finer


def _aliased_axes(target: Target, values: np.ndarray, point: np.ndarray) -> list[int]:
    """Return the axes whose fibre through a badly fitted point shows that they need more nodes."""
    axes = []
    for axis, count in enumerate(values.shape):
        line = np.tile(point, (count + 1, 1))
        line[:count, axis] = chebyshev_nodes(count)
        samples = target(line)
        fitted = np.polynomial.chebyshev.chebval(point[axis], coefficient_tensor(samples[:count]))
        if not target.accepts(2 * values.ndim * abs(fitted - samples[count])):
            axes.append(axis)
    return axes or list(range(values.ndim))


def refine(target: Target, values: np.ndarray) -> tuple[Rounded, float]:
    """Refine a grid of values until its series passes the checks or a limit is met."""
    previous = np.inf
    while True:
        axes = unresolved_axes(target, values)
        if not axes:
            result = compress(target, values)
            errors = target.errors(result[0].tucker)
            # Errors that more nodes did not lower are noise, unless they are too large for that.
            stalled = 0.5 * previous < errors.max() < 1e4 * target.noise
            if target.accepts(errors.max()) or stalled:
                return result
            previous = errors.max()
            axes = _aliased_axes(target, values, target.points[np.argmax(errors)])
        before = values.size
        for axis in sorted(axes, key=values.shape.__getitem__):
            finer = _doubled(target, values, axis)
            values = values if finer is None else finer
        if values.size == before:
            target.unresolved = max(tail_size(unfold(values, axis)) for axis in axes)
            return compress(target, values)


def compress(target: Target, values: np.ndarray) -> tuple[Rounded, float]:
    """Return the compressed series of a grid of values, and its largest error."""

    def measure(series: Tucker) -> float:
        on_grid = mode_products(series.core, list(map(to_values, series.factors, values.shape)))
        on_grid -= values
        return float(max(on_grid.max(), -on_grid.min(), target.errors(series).max()))

    return target.polish(coefficient_tensor(values), measure)
