"""Value axes: those of a core, or of a full tensor, beyond the first ``ndim``.

They are never compressed. Each entry along them is a component, which may have units of its own.
"""

import math
from typing import cast

import numpy as np

from .._base import checks
from .._base.arrays import Array, SameArray, magnitude, namespace, norm
from .formats import Tucker

# Data is tame between these powers of the dtype's limits, so that its squares are well in range.
_TAME_POWER = 0.4
# A prime, so that a sample of this many entries does not fall in step with a grid.
_SAMPLE = 1009


def columns(array: SameArray, ndim: int) -> SameArray:
    """Return the matrix with one column per component."""
    return cast(
        SameArray, array.reshape(math.prod(array.shape[:ndim]), math.prod(array.shape[ndim:]))
    )


def norms(array: SameArray, ndim: int) -> SameArray:
    """Return each component's Frobenius norm, in the shape of a value."""
    if array.ndim == ndim:
        return norm(array)
    return cast(SameArray, norm(columns(array, ndim), 0).reshape(array.shape[ndim:]))


def peaks(array: SameArray, ndim: int) -> SameArray:
    """Return each component's largest absolute entry, or 1 for zeros, as constants to scale by."""
    return cast(SameArray, magnitude(columns(array, ndim), 0).reshape(array.shape[ndim:]))


def _beside(array: Array, sizes: Array) -> Array:
    """Give one number per component as many axes as the array has."""
    return sizes[(None,) * (array.ndim - sizes.ndim)] if np.ndim(sizes) else sizes


def times(array: SameArray, sizes: Array) -> SameArray:
    """Multiply each component by its entry of ``sizes``."""
    return cast(SameArray, array * _beside(array, sizes))


def over(array: SameArray, sizes: Array) -> SameArray:
    """Divide each component by its entry of ``sizes``."""
    return cast(SameArray, array / _beside(array, sizes))


def balanced(array: SameArray, ndim: int) -> tuple[SameArray, SameArray]:
    """Return the array with components of norm 1, or of zeros, and what each was divided by."""
    # The derivative of a quotient squares the divisor, so a constant one takes the scale first.
    top = peaks(array, ndim)
    array = over(array, top)
    sizes = norms(array, ndim)
    sizes = namespace(array).where(sizes == 0, 1, sizes)
    return over(array, sizes), times(sizes, top)


def check_range(array: Array, ndim: int, dtype: np.dtype, name: str) -> None:
    """Refuse host data with a component that ``dtype`` would turn into zero or infinity."""
    checks.check_range(array, dtype, name)
    narrowed = isinstance(array, np.ndarray) and array.dtype.itemsize > dtype.itemsize
    if narrowed and array.ndim > ndim:
        checks.check_range(np.asarray(peaks(array, ndim).min()), dtype, f"A component of {name}")


def extreme_scales(array: Array, ndim: int) -> np.ndarray | None:
    """Return powers of two that bring each concrete component near 1, or None if all are tame.

    XLA flushes subnormal numbers to zero, which would act as noise on very small data.
    """
    host = columns(np.asarray(array), ndim)
    info = np.finfo(array.dtype)
    low = float(info.tiny) ** _TAME_POWER
    high = float(info.max) ** _TAME_POWER
    # A sample settles nearly every case, and saves a pass over a large grid.
    seen = np.abs(host[:: len(host) // _SAMPLE + 1]).max(0)
    if ((low < seen) & (seen < high)).all():
        return None
    top = magnitude(host, 0)
    if ((low < top) & (top < high)).all():
        return None
    powers = np.clip(np.frexp(top)[1] - 1, info.minexp, -info.minexp)
    return np.ldexp(1.0, powers).astype(array.dtype).reshape(array.shape[ndim:])


def restored(series: Tucker, scales: np.ndarray | None) -> Tucker:
    """Undo the division by ``extreme_scales``."""
    return series if scales is None else Tucker(times(series.core, scales), series.factors)


def flush_error(series: Tucker) -> float:
    """Estimate what an evaluation loses where XLA flushes terms below the least normal number."""
    return float(np.finfo(series.core.dtype).tiny) * 4 * math.sqrt(math.prod(series.ranks))
