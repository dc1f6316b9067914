"""The box cut into columns along its third edge, and each column into layers.

A *bin* is one layer of one column. Bins serve only to sort the points and to find ranges of them,
so a bin may hold any number.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, namespace
from ..space.boxes import lean
from ..space.vectors import Flags, dot, length

#: Layers are this much thinner than the cutoff, and than a column is wide.
_LAYERS_PER_CUTOFF = 8
_LAYERS_PER_WIDTH = 4
#: A reach may fall short by this share, by rounding. The short range is nil there.
_ROUNDING = 1e-6


class Metric(NamedTuple):
    """Distances for fractional steps (u, v, w) along the edges of a box.

    Across the columns, the square is (across[0] u)^2 + (across[1] (v + slant u))^2. Along them,
    the distance is height (w + lean[0] u + lean[1] v).
    """

    across: Array
    slant: Array
    height: Array
    lean: Array

    def farthest(self, cutoff: float) -> Array:
        """Return the largest u and v of a step no longer than the cutoff."""
        xp = namespace(self.across)
        first, second = self.across
        return cutoff * xp.stack([1 / first, xp.hypot(1 / second, self.slant / first)])


def metric(edges: Array) -> Metric:
    """Return the metric of a box."""
    leaning = lean(edges)
    first, second = edges[:2] - leaning[:, None] * edges[None, 2]
    slant = dot(first, second) / dot(second, second)
    across = length(namespace(edges).stack([first - slant * second, second]))
    return Metric(across, slant, length(edges[2]), leaning)


@dataclasses.dataclass(frozen=True)
class Columns:
    """The counts of bins along the edges, and how many columns each way the cutoff can reach."""

    shape: tuple[int, ...]
    reach: tuple[int, ...]
    periodic: Flags
    cutoff: float

    @property
    def count(self) -> int:
        """The number of columns."""
        return self.shape[0] * self.shape[1]

    @property
    def layers(self) -> int:
        """The number of layers in a column."""
        return self.shape[2]

    @property
    def in_reach(self) -> int:
        """The number of columns that the cutoff can reach from one, itself included."""
        return math.prod(2 * reach + 1 for reach in self.reach)

    def steps(self, half: bool) -> np.ndarray:
        """Return the ordered ``(K, 2)`` steps to the columns in reach; if ``half``, from (0, 0)."""
        x, y = (np.arange(-reach, reach + 1, dtype=np.int32) for reach in self.reach)
        steps = np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
        return steps[len(steps) // 2 :] if half else steps

    def serves(self, edges: Array) -> Array:
        """Tell whether the steps reach every neighbour in a box with these edges."""
        counts = np.array(self.shape[:2])
        reach = np.array(self.reach)
        reaches_all = ~np.array(self.periodic[:2]) & (reach >= counts - 1)
        most = np.where(reaches_all, np.inf, (1 + 4 * _ROUNDING) * reach / counts)
        farthest = metric(edges).farthest(self.cutoff)
        return namespace(edges).all(farthest <= most.astype(edges.dtype))


def make_columns(
    boxes: Sequence[np.ndarray],
    periodic: Flags,
    cutoff: float,
    width: float,
    count: int,
    squeeze: float,
) -> Columns:
    """Return columns about ``width`` wide for ``count`` points in any of these boxes.

    Periodic distances may shrink by the factor ``squeeze``. The bins are kept in proportion to the
    points, so that empty space costs little.
    """
    metrics = [metric(edges) for edges in boxes]
    sides = np.median([each.across for each in metrics], 0)
    while True:
        counts = np.maximum(np.floor(sides / width), 1).astype(int)
        if counts.prod() <= count // 2 + 1:
            break
        width *= 1.1

    farthest = np.max([each.farthest(cutoff) for each in metrics], 0)
    farthest = farthest * np.where(periodic[:2], squeeze, 1)
    reach = np.ceil(farthest * counts * (1 - _ROUNDING)).astype(int)
    reach = np.where(periodic[:2], reach, np.minimum(reach, counts - 1))

    height = max(float(each.height) for each in metrics)
    layers = math.ceil(height * max(_LAYERS_PER_CUTOFF / cutoff, _LAYERS_PER_WIDTH / width))
    layers = min(layers, (4 * count + 256) // int(counts.prod()))
    return Columns((*counts.tolist(), layers), tuple(reach.tolist()), periodic, cutoff)
