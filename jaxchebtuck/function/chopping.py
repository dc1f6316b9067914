"""The one rule by which nodes are dropped: the tail of the coefficient tensor is small. Eager."""

import math
from typing import TypeVar

import numpy as np

from .._base.arrays import magnitude, unfold
from ..chebyshev.series import kept_length
from ..tensor.formats import Tucker

Source = TypeVar("Source", np.ndarray, Tucker)


def slice_norms(source: np.ndarray | Tucker, axis: int) -> np.ndarray:
    """Return the 2-norm of each degree along ``axis``, for a full or an orthonormal host tensor."""
    if not isinstance(source, Tucker):
        rows = unfold(source, axis) / magnitude(source)
        return np.sqrt(np.einsum("ij,ij->i", rows, rows)) * magnitude(source)
    scale = magnitude(source.core)
    mix = np.transpose(np.linalg.qr(unfold(source.core / scale, axis).T, mode="r"))
    return np.linalg.norm(source.factors[axis] @ mix, axis=1) * scale


def chopped(source: Source, error: float) -> Source:
    """Drop the highest degrees, changing the tensor by at most ``error`` in the Frobenius norm."""
    ndim = len(source.shape)
    kept = [kept_length(slice_norms(source, a), error / math.sqrt(ndim)) for a in range(ndim)]
    if not isinstance(source, Tucker):
        return source[tuple(slice(count) for count in kept)]
    factors = (factor[:count] for factor, count in zip(source.factors, kept, strict=True))
    return Tucker(source.core, tuple(factors))
