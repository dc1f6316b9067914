"""Algorithm 1 on nested grids, each axis doubled until its coefficients have decayed."""

import math

import numpy as np

from ...chebyshev.nodes import chebyshev_nodes, coefficient_tensor, to_coefficients
from ...chebyshev.series import values_at
from .evidence import Evidence, Patch
from .polishing import Approximation, polish
from .target import FIRST_NODES, Target, tail_size

#: Work on a grid holds about this many copies of it.
COPIES = 5


def first_nodes(target: Target) -> tuple[int, ...]:
    """Return the finest starting grid that takes at most half of the budget, or ``min_nodes``."""
    nodes = FIRST_NODES
    while nodes > 3:
        size = nodes**target.ndim
        if size <= 2**17 and target.affords(2 * size, COPIES * size):
            break
        nodes = nodes // 2 + 1
    # An odd count has a node at the centre.
    return tuple(max(nodes, least | 1) for least in target.options.min_nodes or [1] * target.ndim)


def as_patch(values: np.ndarray) -> Patch:
    """Join values at Chebyshev nodes with those nodes."""
    return Patch(list(map(chebyshev_nodes, values.shape[:-1])), values)


def _fibres(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1, values.shape[-1])


def unresolved_axes(target: Target, values: np.ndarray) -> list[int]:
    """Return the axes along which these values need more nodes."""
    return [a for a in range(target.ndim) if not target.resolves(a, _fibres(values, a))]


def _doubled(target: Target, values: np.ndarray, axis: int) -> np.ndarray:
    """Add the nodes between those of one axis, unless that would pass a limit."""
    count, size = 2 * values.shape[axis] - 1, math.prod(values.shape[:-1])
    if not target.permits(size, 2 * COPIES * size, count):
        return values
    axes = list(map(chebyshev_nodes, values.shape[:-1]))
    axes[axis] = chebyshev_nodes(count)[1::2]
    finer = np.empty((*values.shape[:axis], count, *values.shape[axis + 1 :]))
    finer.swapaxes(0, axis)[::2] = values.swapaxes(0, axis)
    finer.swapaxes(0, axis)[1::2] = target.on_grid(axes).swapaxes(0, axis)
    return finer


def _aliased_axes(target: Target, nodes: tuple[int, ...], point: np.ndarray) -> list[int]:
    """Return the axes whose fibre through a badly fitted point shows that they need more nodes."""
    axes = []
    for axis, count in enumerate(nodes if target.affords(sum(nodes) + len(nodes)) else ()):
        along = np.append(chebyshev_nodes(count), point[axis])
        samples = target.on_lines(axis, along, point[None])[:, 0]
        fitted = values_at(to_coefficients(samples[:-1]), along[-1:])[0]
        if not target.accepts(2 * len(nodes) * np.abs(fitted - samples[-1])):
            axes.append(axis)
    return axes or list(range(len(nodes)))


def compress(evidence: Evidence, values: np.ndarray) -> Approximation:
    """Return the compressed series of a grid of values."""
    return polish(evidence, coefficient_tensor(values, values.ndim - 1), as_patch(values))


def refine(evidence: Evidence, values: np.ndarray) -> Approximation:
    """Refine a grid of values until its series passes the checks or a limit is met."""
    target, previous = evidence.target, np.full(values.shape[-1], np.inf)
    while True:
        axes, result = unresolved_axes(target, values), None
        if not axes:
            result = compress(evidence, values)
            errors = result.errors
            # Errors that more nodes did not lower are noise, unless they are too large for that.
            stalled = (0.5 * previous < errors) & (errors < 1e4 * target.noise)
            if target.accepts(np.where(stalled, 0, errors)):
                return result
            previous, worst = errors, evidence.worst(evidence.errors(result.series))[0]
            axes = _aliased_axes(target, values.shape[:-1], evidence.points[worst])
        before = values.size
        for axis in sorted(axes, key=values.shape.__getitem__):
            values = _doubled(target, values, axis)
        if values.size == before:
            for axis in axes:
                target.give_up_on(tail_size(_fibres(values, axis)))
            return result or compress(evidence, values)
