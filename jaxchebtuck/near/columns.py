"""The box cut into columns along its third edge, and each column into layers."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, namespace
from ..space.vectors import Flags, dot, length


class Metric(NamedTuple):
    """Distances for steps (u, v, w) along the edges of a box.

    Across the columns, the square is (across[0] u)^2 + (across[1] (v + slant u))^2. Along them,
    the distance is height (w + lean[0] u + lean[1] v).
    """

    across: Array
    slant: Array
    height: Array
    lean: Array

    def farthest(self, cutoff: float) -> Array:
        """Return the largest u and v of a step no longer than the cutoff."""
        xp, (first, second) = namespace(self.across), self.across
        return cutoff * xp.stack([1 / first, xp.hypot(1 / second, self.slant / first)])


def metric(edges: Array) -> Metric:
    """Return the metric of a box."""
    xp, upright = namespace(edges), edges[2]
    lean = dot(edges[:2], upright[None]) / dot(upright, upright)
    first, second = edges[:2] - lean[:, None] * upright[None]
    slant = dot(first, second) / dot(second, second)
    across = length(xp.stack([first - slant * second, second]))
    return Metric(across, slant, length(upright), lean)


@dataclasses.dataclass(frozen=True)
class Columns:
    """The counts of bins along the edges, and how many columns each way the cutoff can reach."""

    shape: tuple[int, ...]
    reach: tuple[int, ...]
    pbc: Flags
    cutoff: float

    @property
    def count(self) -> int:
        """The number of columns."""
        return self.shape[0] * self.shape[1]

    @property
    def layers(self) -> int:
        """The number of layers in a column."""
        return self.shape[2]

    def steps(self, half: bool) -> np.ndarray:
        """Return the ordered ``(K, 2)`` steps to the columns in reach; if ``half``, from (0, 0)."""
        x, y = (np.arange(-reach, reach + 1, dtype=np.int32) for reach in self.reach)
        steps = np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
        return steps[len(steps) // 2 :] if half else steps

    def serves(self, edges: Array) -> Array:
        """Tell whether the steps reach every neighbour in a box with these edges."""
        xp, counts, reach = namespace(edges), np.array(self.shape[:2]), np.array(self.reach)
        everything = ~np.array(self.pbc[:2]) & (reach >= counts - 1)
        most = np.where(everything, np.inf, 1.0001 * reach / counts).astype(edges.dtype)
        return xp.all(metric(edges).farthest(self.cutoff) <= most)


def make_columns(
    boxes: Sequence[np.ndarray], pbc: Flags, cutoff: float, width: float, count: int, room: float
) -> Columns:
    """Return columns about ``width`` wide for ``count`` points in any of these boxes.

    Periodic edges may shrink by the factor ``room``. The bins are kept in proportion to the
    points, so that empty space costs little.
    """
    metrics = [metric(edges) for edges in boxes]
    sides = np.median([each.across for each in metrics], 0)
    farthest = np.max([each.farthest(cutoff) for each in metrics], 0) * (room if any(pbc) else 1)
    while True:
        counts = np.maximum(np.floor(sides / width), 1).astype(int)
        if counts.prod() <= count // 2 + 1:
            break
        width *= 1.1
    reach = np.ceil(farthest * counts - 1e-6).astype(int)
    reach = np.where(pbc[:2], reach, np.minimum(reach, counts - 1))
    layers = math.ceil(max(float(each.height) for each in metrics) * max(8 / cutoff, 4 / width))
    layers = min(layers, (4 * count + 256) // int(counts.prod()))
    return Columns((*counts.tolist(), layers), tuple(reach.tolist()), pbc, cutoff)
