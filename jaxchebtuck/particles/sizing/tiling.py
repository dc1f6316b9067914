"""How to cut a box into columns for a cutoff, and what a plan's sums will then cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.limits import check_memory
from ..._base.tuning import Tuning
from ...kernels.forms import length_unit
from ...near.columns import make_columns
from ...near.pair_sums import Tiling
from ...space.vectors import Flags, length
from .costs import Costs, run_bytes
from .design import Design
from .survey import Survey

#: The side of a cube that holds a tile: this share of the radius that holds this many tiles.
_CUBE_SHARE = 0.9
_TILES_IN_BALL = 5.75
#: The cutoff spans at most this many columns.
_MOST_COLUMNS = 6
#: Two tiles together extend over this many sides of a column.
_BOTH_EXTENTS = 1.8


class TilingModel(NamedTuple):
    """What the short range of a plan's structures will cost.

    Attributes:
        size: The number of sites.
        boxes: The edges of each structure's box.
        periodic: Which of them are periodic.
        densest: The survey of the densest structure.
        lanes: The sites in a tile.
        squeeze: The factor by which a strain may shorten a distance.
    """

    size: int
    boxes: Sequence[np.ndarray]
    periodic: Flags
    densest: Survey
    lanes: int
    squeeze: float

    def tiling(self, cutoff: float) -> Tiling:
        """Return columns in which a tile is about a cube, in the unit of that cutoff."""
        cube = _CUBE_SHARE * self.densest.radius_of(_TILES_IN_BALL * self.lanes)
        width = max(cube, cutoff / _MOST_COLUMNS)
        unit = length_unit(cutoff)
        boxes = [box / unit for box in self.boxes]
        columns = make_columns(
            boxes, self.periodic, cutoff / unit, width / unit, self.size, self.squeeze
        )

        # A tile meets all within the cutoff of a box: its own extent, plus that of another.
        sides = np.median([length(box) for box in self.boxes], 0) / columns.shape
        height = min(cube**3 / (sides[0] * sides[1]), 4 * cube)
        a, b, c = _BOTH_EXTENTS * np.array([sides[0], sides[1], height + sides[2] / 2])
        volume = a * b * c + 2 * cutoff * (a * b + b * c + c * a) + np.pi * cutoff**2 * (a + b + c)
        reach = (cutoff**3 + volume * 3 / (4 * np.pi)) ** (1 / 3)
        spare_lanes = min(columns.count, self.size) * self.lanes / 2
        padding = math.sqrt(1 + spare_lanes / max(self.size, 1))
        meets = padding * self.densest.within(reach) / self.lanes / 2 + 1
        return Tiling(columns, self.lanes, math.ceil(meets * math.ceil(self.size / self.lanes)))

    def runs(self, tiling: Tiling) -> float:
        """Return the number of runs that a search looks at."""
        assert tiling.columns is not None
        tiles = self.size / self.lanes + min(self.size, tiling.columns.count)
        return tiles * ((tiling.columns.in_reach + 1) // 2)

    def time(
        self, costs: Costs, tiling: Tiling, design: Design, lengths: Sequence[float], channels: int
    ) -> float:
        """Return the modelled time of one call of ``forces``.

        The channels share nearly all the work on pairs, and none of that on the mesh.
        """
        pairs = costs.pairs(tiling.entries * tiling.lanes**2, design.terms)
        search = costs.run * self.runs(tiling) + self.size * costs.charge
        transfers = self.size * design.order**3 * (costs.spread + costs.gather)
        mesh = costs.mesh(*design.mesh(lengths, self.periodic), self.periodic)
        return pairs + search + channels * (transfers + mesh)

    def check_memory(self, tiling: Tiling, cutoff: float) -> None:
        """Refuse a search that is too large."""
        what = f"The neighbours of {self.size} charges within cutoff={cutoff:.3g}"
        check_memory(run_bytes(self.runs(tiling)), what, "pass a smaller cutoff")


def direct_tiling(count: int, tuning: Tuning) -> Tiling:
    """Return the tiling in which all tiles meet."""
    lanes = max(min(tuning.lanes, count), 1)
    tiles = -(-count // lanes)
    return Tiling(None, lanes, max(tiles * (tiles + 1) // 2, 1))
