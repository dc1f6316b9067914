"""Tells a liquid or a glass from a crystal, by whether its sites scatter into Bragg peaks."""

import math

import numpy as np
import scipy.fft

from ...space.vectors import inverse, length
from ..sizing.survey import Sample

#: Fewer sites than this are not looked at. Their errors can cancel by chance in any arrangement.
_LEAST_SITES = 1000
#: The sites are counted in about this many bins each, which resolves their first shell.
_BINS_PER_SITE = 16
#: A peak's intensity is one if all sites scatter in phase. Copies of m random sites give about
#: 7 / m, so below this there are some hundreds of unlike sites.
_WEAK_PEAK = 0.03


def may_be_crystal(sample: Sample) -> bool:
    """Tell whether periodic sites may be of few kinds.

    Only a large, fully periodic cell can clear them. Any other unevenness, such as a drop in a
    vacuum, has peaks too, and so counts as order.
    """
    count = len(sample.positions)
    if count < _LEAST_SITES or not all(sample.periodic):
        return True
    lengths = length(sample.edges)
    shares = lengths / lengths.max()
    bins = np.ceil(shares * np.cbrt(_BINS_PER_SITE * count / shares.prod())).astype(int)
    if math.prod(bins.tolist()) > 4 * _BINS_PER_SITE * count:  # a needle, or a sheet
        return True
    fractional = sample.positions @ inverse(sample.edges) % 1
    counts, _ = np.histogramdd(fractional, bins, [(0, 1)] * 3)
    amplitudes = np.abs(scipy.fft.rfftn(counts - counts.mean())) / count
    return bool(amplitudes.max() ** 2 > _WEAK_PEAK)
