"""What an adaptive build aims at: the size of the function, its noise, and points to check."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arrays import magnitude, norm, row_products, unfold
from ..chebyshev.nodes import chebyshev_nodes, place, to_coefficients, to_values, unit_nodes
from ..chebyshev.series import values_at
from ..function.chopping import chopped
from ..tensor.formats import Tucker
from ..tensor.to_tolerance import Rounded, reproject, round_dense, round_tucker
from ..tensor.truncation import default_tol
from .sampling import Sampler

#: The nodes per axis at the start, and the most that refinement goes to.
FIRST_NODES, MOST_NODES = 17, 2**14 + 1


def series_at(series: Tucker, unit: np.ndarray) -> np.ndarray:
    """Evaluate a host series at ``(P, d)`` points of [-1, 1]^d."""
    distinct = zip(series.factors, map(np.unique_inverse, unit.T), strict=True)
    first, *others = (values_at(factor, values)[index] for factor, (values, index) in distinct)
    if not others:
        return first @ series.core
    core = unfold(series.core, 0).T
    size = max(1, 2**20 // len(core))
    blocks = (slice(start, start + size) for start in range(0, len(unit), size))
    return np.concatenate(
        [np.sum(row_products([o[rows] for o in others]) @ core * first[rows], 1) for rows in blocks]
    )


def tail_size(fibres: np.ndarray) -> float:
    """Return the most that the last eighth of the degrees adds to any of these columns."""
    coefficients = to_coefficients(fibres)
    coefficients[: -max(3, len(fibres) // 8)] = 0
    return float(np.abs(to_values(coefficients, len(fibres))).max())


class Target:
    """A function being approximated. With ``nodes``, only its values on that grid count."""

    def __init__(
        self,
        sampler: Sampler,
        tol: float | None,
        budget: int,
        seed: int,
        nodes: Sequence[int] | None,
    ) -> None:
        self.sampler, self.budget, self.nodes = sampler, budget, nodes
        self.rng, self.ndim = np.random.default_rng(seed), len(sampler.domain)
        #: The largest value seen, and the largest tail that refinement had to leave.
        self.scale = self.unresolved = 0.0
        self._tol, self._slopes = tol, np.zeros(self.ndim)
        self.points, self.values = np.zeros((0, self.ndim)), np.zeros(0)
        count = min(max(16**self.ndim, 64), 4096, max(budget // 8, 8))
        if nodes is not None:
            index = self.rng.integers(0, nodes, (count, self.ndim))
            self.watch(np.stack(list(map(unit_nodes, index.T, nodes)), 1))
            return
        spread = self.rng.uniform(-1, 1, (count, self.ndim))
        spread[::4] = np.sin(np.pi / 2 * spread[::4])  # a share lies close to the faces
        self.watch(spread)

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        """Sample at ``(..., d)`` points of [-1, 1]^d."""
        columns = map(place, unit.reshape(-1, self.ndim).T, self.sampler.domain)
        values = self.sampler(np.stack(list(columns), 1))
        self.scale = max(self.scale, float(np.abs(values).max(initial=0)))
        return values.reshape(unit.shape[:-1])

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Sample on a product grid in [-1, 1]^d, a bounded number of points at a time."""
        shape = tuple(len(axis) for axis in axes)
        values = np.empty(math.prod(shape))
        for start in range(0, len(values), 2**18):
            index = np.unravel_index(np.arange(start, min(start + 2**18, len(values))), shape)
            unit = np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], 1)
            values[start : start + 2**18] = self(unit)
        return values.reshape(shape)

    def watch(self, unit: np.ndarray, values: np.ndarray | None = None) -> None:
        """Add points at which results are checked."""
        self.values = np.concatenate([self.values, self(unit) if values is None else values])
        self.points = np.concatenate([self.points, unit])

    def watch_corners(self) -> None:
        """Add the corners and the centre, where a grid has nodes and random points are rare."""
        if self.nodes is None and self.ndim <= 8:
            corners = itertools.product((-1.0, 1.0), repeat=self.ndim)
            self.watch(np.array([*corners, [0.0] * self.ndim]))

    def errors(self, series: Tucker) -> np.ndarray:
        """Return the errors at the watched points."""
        return np.abs(series_at(series, self.points) - self.values)

    def affords(self, count: float) -> bool:
        """Tell whether the budget has room for this many more samples."""
        return self.sampler.evaluations + count <= self.budget

    def see_slopes(self, axis: int, fibres: np.ndarray) -> None:
        """Note how much the rounding of a coordinate moves the values on these columns."""
        if len(fibres) > 1:
            low, high = self.sampler.domain[axis]
            unit = chebyshev_nodes(len(fibres))
            reach = abs(high + low) / (high - low) + np.abs(unit[1:] + unit[:-1]) / 2
            steps = np.abs(np.diff(fibres, axis=0)).max(1) / np.diff(unit)
            # A jump is steep at one place only; rounding noise is wherever the function is steep.
            slope = np.sort(steps * reach)[-min(4, len(steps))]
            self._slopes[axis] = max(self._slopes[axis], slope)

    @property
    def eps(self) -> float:
        """The precision of the samples."""
        return float(np.finfo(self.sampler.dtype).eps)

    @property
    def tol(self) -> float:
        """The relative tolerance that can be worked to."""
        return max(self._tol or default_tol(self.sampler.dtype), 2 * self.eps)

    @property
    def noise(self) -> float:
        """The rounding error that the samples must be expected to have."""
        return self.eps * (self.scale + float(np.linalg.norm(self._slopes)))

    @property
    def level(self) -> float:
        """The size of a residual or a tail that is left alone, noise apart."""
        return max(0.2 * self.tol * self.scale, self.unresolved, 1e-305)

    def resolves(self, axis: int, fibres: np.ndarray) -> bool:
        """Tell whether these columns have enough nodes."""
        self.see_slopes(axis, fibres)
        return tail_size(fibres) <= self.level + self.noise

    def accepts(self, error: float) -> bool:
        """Tell whether an error is so small that no more work is due."""
        return error <= max(10 * self.tol * self.scale, 8 * self.noise, 10 * self.unresolved)

    def polish(self, series: Any, measure: Callable[[Tucker], float]) -> tuple[Rounded, float]:
        """Drop the ranks and nodes that the tolerance allows. Also return the largest error.

        A small Frobenius error can gather in one spot, so the cut is eased while that shows.
        """
        if isinstance(series, Tucker):
            series = round_tucker(series).tucker
        size = float(norm(series.core if isinstance(series, Tucker) else series))
        floor = max(0.5 * self.noise, 0.3 * self.unresolved) / float(
            magnitude(np.array(self.scale))
        )
        tol, best = min(max(self.tol, floor), 0.3), None
        # Noise is spread over all degrees, so a cut for it must be deeper than one for ``tol``.
        part = 0.0 if self.nodes else min(max(0.2, floor / tol), 0.6)
        for _ in range(4):
            share = part * tol * size
            short = chopped(series, share) if part else series
            rounding = round_tucker if isinstance(series, Tucker) else round_dense
            tucker, change = rounding(short, 0.6 * tol)
            if part:
                tucker = round_tucker(chopped(tucker, share)).tucker
            if not isinstance(series, Tucker):
                tucker = reproject(series, tucker.factors)
            error = measure(tucker)
            if best is not None and error > 0.6 * best[1]:
                break
            best = (Rounded(tucker, change + 2 * share), error)
            if self.accepts(error) or tol < 4 * self.eps:
                break
            tol = max(tol / 6, 3 * self.eps)
        assert best is not None
        return best
