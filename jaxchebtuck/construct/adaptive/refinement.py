"""Algorithm 1 on nested grids, each axis doubled until its coefficients have decayed."""

import math

import numpy as np

from ...chebyshev.nodes import chebyshev_nodes, coefficient_tensor, to_coefficients
from ...chebyshev.series import values_at
from .evidence import Evidence, Patch
from .polishing import Approximation, polish
from .target import FIRST_NODES, Target, tail_size

#: Work on a grid holds about this many copies of it.
GRID_COPIES = 5
# The first grid has at most this many points, unless the caller asks for more.
_LARGEST_FIRST_GRID = 2**17
# An error that more nodes do not halve is taken for noise, up to this many times the known noise.
_UNKNOWN_NOISE = 1e4


def first_nodes(target: Target) -> tuple[int, ...]:
    """Return the finest starting grid that takes at most half of the budget, or ``min_nodes``."""
    nodes = 3 if target.by_train else FIRST_NODES  # a train samples a grid only for min_nodes
    while nodes > 3:
        size = nodes**target.ndim
        if size <= _LARGEST_FIRST_GRID and target.affords(2 * size, GRID_COPIES * size):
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
    return [axis for axis in range(target.ndim) if not target.resolves(axis, _fibres(values, axis))]


def _doubled(target: Target, values: np.ndarray, axis: int) -> np.ndarray:
    """Add the nodes between those of one axis, unless that would pass a limit."""
    count = 2 * values.shape[axis] - 1
    size = math.prod(values.shape[:-1])
    if not target.permits(size, 2 * GRID_COPIES * size, count):
        return values
    axes = list(map(chebyshev_nodes, values.shape[:-1]))
    axes[axis] = chebyshev_nodes(count)[1::2]
    finer = np.empty((*values.shape[:axis], count, *values.shape[axis + 1 :]))
    finer.swapaxes(0, axis)[::2] = values.swapaxes(0, axis)
    finer.swapaxes(0, axis)[1::2] = target.on_grid(axes).swapaxes(0, axis)
    return finer


def _aliased_axes(target: Target, nodes: tuple[int, ...], point: np.ndarray) -> list[int]:
    """Return the axes whose fibre through a badly fitted point shows that they need more nodes.

    If none does, or there are no samples left to tell, return all.
    """
    aliased = []
    if target.affords(sum(nodes) + len(nodes)):
        for axis, count in enumerate(nodes):
            along = np.append(chebyshev_nodes(count), point[axis])
            samples = target.on_lines(axis, along, point[None])[:, 0]
            fitted = values_at(to_coefficients(samples[:-1]), along[-1:])[0]
            if not target.accepts(2 * len(nodes) * np.abs(fitted - samples[-1])):
                aliased.append(axis)
    return aliased or list(range(len(nodes)))


def compress(evidence: Evidence, values: np.ndarray) -> Approximation:
    """Return the compressed series of a grid of values."""
    return polish(evidence, coefficient_tensor(values, values.ndim - 1), as_patch(values))


def refine(evidence: Evidence, values: np.ndarray) -> Approximation:
    """Refine a grid of values until its series passes the checks or a limit is met."""
    target = evidence.target
    previous = np.full(values.shape[-1], np.inf)
    while True:
        result = None
        axes = unresolved_axes(target, values)
        if not axes:
            result = compress(evidence, values)
            errors = result.errors
            is_noise = (previous / 2 < errors) & (errors < _UNKNOWN_NOISE * target.noise)
            if target.accepts(np.where(is_noise, 0, errors)):
                return result
            previous = errors
            worst = evidence.worst(evidence.errors(result.series))[0]
            axes = _aliased_axes(target, values.shape[:-1], evidence.points[worst])
        before = values.size
        for axis in sorted(axes, key=values.shape.__getitem__):
            values = _doubled(target, values, axis)
        if values.size == before:
            for axis in axes:
                target.give_up_on(tail_size(_fibres(values, axis)))
            return result or compress(evidence, values)
