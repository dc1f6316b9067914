"""Where an Ewald sum cuts its kernel, for one cell. The same code runs traced and in NumPy.

Open directions get a period too: the extent of the sites, plus as much vacuum as the band's widest
Gaussian needs to die away. That is exact, because all wider ones are in the tail, which is summed
in closed form. So a slab and a wire cost what a crystal of that size does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, matmul, namespace
from ...far.modes import Band
from ...kernels.clouds import cloud_reach
from ...kernels.ewald_table import EwaldTable, ewald_table
from ...kernels.forms import Scalar, degree, is_scale_free
from ...kernels.radial import Kernel
from ...space.vectors import inverse, length, volume

#: The band's rates span at most this factor. A longer box then costs images, and not waves.
_BAND = 24.0
#: In log t: how far a table reaches on each side of 1 / unit, and of 1 if the unit is traced.
_AROUND_UNIT = 12
_ANY_UNIT = 36
#: In the closest packing, neighbours are this many cube roots of their volume apart.
_PACKING = 1.13
#: The vacuum is this much wider than a Gaussian of the band needs: their means are large.
_VACUUM = 1.15
#: For the same reason, the tail's waves are smaller than the accuracy by this many factors of e.
_FLATTER = 4.0


class Scene(NamedTuple):
    """What sizes a sum, in the unit of length of the shortest period.

    Attributes:
        directions: The reduced periodic edges, and then unit vectors along the open ones.
        periodic: Which are periodic.
        positions: The sites.
        present: How many of them are present.
        widest: The greatest width of a cloud, or None.
        unit: The unit, in the user's.
    """

    directions: Array
    periodic: Array
    positions: Array
    present: Array | int
    widest: Array | None
    unit: Scalar


class EwaldSplit(NamedTuple):
    """The three parts of a kernel, and the counts that go with them.

    Attributes:
        stretch: The factors that take the ``directions`` to the edges of the box.
        polynomial: That of the short range.
        cutoff: That of the short range.
        images: Per edge, how many images the short range needs, as a float.
        band: The part that is summed over waves.
        tail: The polynomial of the rest, times the periodic volume, in (distance * tail_rate)^2.
        tail_rate: That rate.
        logarithm: The factor of the logarithm of (period * tail_rate) that a wire adds to it.
        in_table: Whether the table had the rows that were needed.
    """

    stretch: Array
    polynomial: Array
    cutoff: Array
    images: Array
    band: Band
    tail: Array
    tail_rate: Array
    logarithm: Array
    in_table: Array

    def tail_polynomial(self, edges: Array, periodic: Array) -> Array:
        """Return the tail over the periodic volume of a box, which may be differentiated."""
        xp = namespace(edges)
        open_size = xp.where(periodic, 1, self.stretch).prod()
        size = volume(edges) / open_size
        is_constant = np.arange(len(self.tail)) == len(self.tail) - 1
        constant = self.logarithm * xp.log(size * self.tail_rate)
        return (self.tail + xp.where(is_constant, constant, 0)) / size

    def across(self, edges: Array, periodic: Array) -> Array:
        """Return the matrix that takes a vector to the tail's open coordinates."""
        scales = namespace(edges).where(periodic, 0, self.stretch * self.tail_rate)
        return inverse(edges) * scales[None]


def table_for(kernel: Kernel, accuracy: float, unit: float | None) -> EwaldTable:
    """Return the table for a known unit, or for any."""
    if is_scale_free(kernel):
        return ewald_table(kernel, accuracy, -_AROUND_UNIT, _AROUND_UNIT)
    if unit is None:
        return ewald_table(kernel, accuracy, -_ANY_UNIT, _ANY_UNIT)
    middle = -round(math.log(unit))
    return ewald_table(kernel, accuracy, middle - _AROUND_UNIT, middle + _AROUND_UNIT)


def band_terms(table: EwaldTable) -> int:
    """Return how many Gaussians a band has room for."""
    return math.ceil(math.log(_BAND) / table.step)


def _cloud_reach(table: EwaldTable, scene: Scene, periods: Array) -> Array | float:
    """Return the distance at which clouds count as points. The more they overlap, the farther."""
    if scene.widest is None:
        return 0.0
    xp = namespace(periods)
    overlap = scene.present * xp.where(scene.periodic, 3 * scene.widest / periods, 1).prod()
    more = 1 + xp.log(1 + overlap) / table.depth**2
    return scene.widest * cloud_reach(math.exp(-(table.depth**2))) * xp.sqrt(more)


def _last(flags: Array) -> Array:
    """Return the index of the last of the leading flags that are set; -1 if the first is not."""
    xp = namespace(flags)
    return xp.argmin(xp.append(flags, False)).astype(np.int32) - 1


def choose_split(
    table: EwaldTable, kernel: Kernel, scene: Scene, price: Callable[[Array, Array], Array]
) -> EwaldSplit:
    """Return the cheapest split that is accurate, by a ``price`` of counts of images and modes.

    The price gets one row of three counts for each candidate.
    """
    directions, periodic, positions, present, _, unit = scene
    xp = namespace(scene)
    dtype = directions.dtype
    with np.errstate(over="ignore"):  # rows beyond the dtype give no finite result
        rates, weights, cutoffs, resolved, polynomials, tails, logarithms = (
            xp.asarray(column.astype(dtype)) for column in table[:7]
        )
    rates = rates if is_scale_free(kernel) else rates * unit

    # The tail must be flat along the periods, and a short series across the sites.
    periods = length(directions)
    along = matmul(positions, directions.T)
    spans = xp.where(periodic, 0, along.max(0) - along.min(0))
    longest = xp.where(periodic, periods, 0).max()
    tail_length = xp.maximum(math.sqrt(table.depth**2 + _FLATTER) / np.pi * longest, length(spans))
    stretch = xp.where(periodic, 1, spans + _VACUUM * table.depth * tail_length)
    last_tail = _last(rates * tail_length <= 1)

    # Under a screened kernel, far neighbours feel so little that a narrow split would drown it.
    occupied = xp.where(periodic, periods, xp.maximum(spans, periods[0])).prod()
    spacing = xp.minimum(periods[0], _PACKING * xp.cbrt(occupied / present))
    last_resolved = _last(resolved >= spacing * rates)
    terms = band_terms(table)
    top = xp.minimum(last_tail + (terms - 1) * table.stride, last_resolved)
    rows = xp.maximum(top - np.arange(terms * table.stride, dtype=np.int32), table.stride - 1)

    reach = xp.maximum(cutoffs[rows] / rates[rows], _cloud_reach(table, scene, periods))
    per_width = xp.where(periodic, 2 * length(inverse(directions).T), 0)
    images = xp.maximum(xp.ceil(reach[:, None] * per_width[None]), 1)
    modes = xp.floor(table.depth / np.pi * rates[rows, None] * (periods * stretch)[None]) + 1
    best = xp.argmin(price(images, modes))
    row = rows[best]

    band = row - table.stride * np.arange(terms, dtype=np.int32)
    in_band = band > last_tail
    band = xp.maximum(band, 0)
    # In a crystal, the tail is a constant, and takes the band's zero mode with it.
    is_crystal = xp.all(periodic)
    tail_row = xp.where(is_crystal, row, row - table.stride * xp.sum(in_band, dtype=np.int32))
    dimension = xp.sum(periodic, dtype=np.int32)
    tail_rate = rates[tail_row]
    tail_scale = tail_rate ** (degree(kernel) - dimension.astype(dtype))
    tail = tails[dimension - 1, tail_row] * tail_scale
    heights = weights[band] * np.pi**1.5 * rates[band] ** (degree(kernel) - 3)
    return EwaldSplit(
        stretch=stretch,
        polynomial=polynomials[row] * rates[row] ** degree(kernel),
        cutoff=cutoffs[row] / rates[row],
        images=images[best],
        band=Band(
            heights=xp.where(in_band, heights, 0),
            spreads=0.25 / rates[band] ** 2,
            counts=xp.where(in_band[0], modes[best], 0).astype(np.int32),
            has_zero_mode=~is_crystal,
        ),
        tail=xp.where(is_crystal & (np.arange(len(tail)) < len(tail) - 1), 0, tail),
        tail_rate=tail_rate,
        logarithm=xp.where(dimension == 1, logarithms[tail_row] * tail_scale, 0),
        in_table=(xp.minimum(last_tail, top) >= table.stride) & xp.isfinite(tail[-1]),
    )
