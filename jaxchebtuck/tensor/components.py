"""Value axes: those of a core, or of a full tensor, beyond the first ``ndim``.

They are never compressed. Each entry along them is a component, which may have units of its own.
"""

import math

import numpy as np

from .._base import checks
from .._base.arrays import Array, SameArray, magnitude, namespace, norm
from .formats import Tucker


def columns(array: SameArray, ndim: int) -> SameArray:
    """Return the matrix with one column per component."""
    shape = math.prod(array.shape[:ndim]), math.prod(array.shape[ndim:])
    return namespace(array).reshape(array, shape)


def norms(array: SameArray, ndim: int) -> SameArray:
    """Return each component's Frobenius norm, in the shape of a value."""
    if array.ndim == ndim:
        return norm(array)
    return namespace(array).reshape(norm(columns(array, ndim), 0), array.shape[ndim:])


def peaks(array: SameArray, ndim: int) -> SameArray:
    """Return each component's largest absolute entry, or 1 for zeros, as constants to scale by."""
    return namespace(array).reshape(magnitude(columns(array, ndim), 0), array.shape[ndim:])


def times(array: SameArray, sizes: Array) -> SameArray:
    """Multiply each component by its entry of ``sizes``."""
    xp = namespace(array, sizes)
    return xp.multiply(array, xp.expand_dims(sizes, tuple(range(array.ndim - np.ndim(sizes)))))


def over(array: SameArray, sizes: Array) -> SameArray:
    """Divide each component by its entry of ``sizes``."""
    xp = namespace(array, sizes)
    return xp.divide(array, xp.expand_dims(sizes, tuple(range(array.ndim - np.ndim(sizes)))))


def balanced(array: SameArray, ndim: int) -> tuple[SameArray, SameArray]:
    """Return the array with components of norm 1, or of zeros, and what each was divided by."""
    # The derivative of a quotient squares the divisor, so a constant one takes the scale first.
    xp, top = namespace(array), peaks(array, ndim)
    array = over(array, top)
    sizes = norms(array, ndim)
    sizes = xp.where(sizes == 0, 1, sizes)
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
    host, info = columns(np.asarray(array), ndim), np.finfo(array.dtype)
    low, high = float(info.tiny) ** 0.4, float(info.max) ** 0.4
    # A sample settles nearly every case, and saves a pass over a large grid.
    seen = np.abs(host[:: len(host) // 1009 + 1]).max(0)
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
