"""Fibres of a tensor in any format: a cheap look at one that is too large to form."""

import numpy as np

from .._base.arrays import Array, magnitude, mode_product, move_axis, namespace
from . import components
from .contractions import all_but
from .formats import CP, Tensor, Tucker

# How many fibres go through random places, through the roughest terms, and through the largest.
_RANDOM = 32
_ROUGHEST = 24
_LARGEST = 8
# A column's roughness is its largest difference of this order.
_DIFFERENCE = 4


def fibres(source: Tensor, axis: int, through: Array) -> Array:
    """Return the ``(n, K, *shape)`` fibres along ``axis`` through ``(K, d)`` indices."""
    others = [other for other in range(through.shape[1]) if other != axis]
    if not others:
        through = through[:1]  # there is only one fibre
    if not isinstance(source, CP | Tucker):
        if not others:
            return source[:, None]
        full = namespace(source, through).asarray(source)
        return move_axis(full, axis, 0)[(slice(None), *(through[:, other] for other in others))]
    xp = namespace(source, through)
    rows = [xp.asarray(factor)[through[:, k]] for k, factor in enumerate(source.factors)]
    if isinstance(source, Tucker):
        mix = move_axis(all_but(source.core, rows, [axis]), -1, 0)
    else:
        mix = source.weights[:, None]
        for other in others:
            mix = mix * rows[other].T.reshape(rows[other].shape[::-1] + (1,) * (mix.ndim - 2))
    return mode_product(mix, source.factors[axis], 0)


def _sizes(array: Array, ndim: int) -> Array:
    """Return how large each entry is, for the component in which it counts most."""
    xp = namespace(array)
    if array.ndim == ndim:
        return xp.abs(array)
    alike = xp.abs(components.over(array, components.peaks(array, ndim)))
    return alike.max(tuple(range(ndim, array.ndim)))


def suspects(source: CP | Tucker) -> Array:
    """Return the ``(K, d)`` indices at which the roughest and the largest terms peak.

    A term is one weight of a CP tensor, or one entry of a core, with its column on each axis.
    """
    xp = namespace(source)
    ndim = len(source.factors)
    is_tucker = isinstance(source, Tucker)
    sizes = _sizes(source[0], ndim if is_tucker else 1)
    roughness = xp.zeros_like(sizes)
    peaks = []
    for axis, factor in enumerate(source.factors):
        shape = [1] * sizes.ndim
        shape[axis if is_tucker else 0] = factor.shape[1]
        top = magnitude(factor, 0)
        differences = xp.diff(factor, min(_DIFFERENCE, len(factor) - 1), axis=0)
        sizes = sizes * top.reshape(shape)
        roughness = roughness + (xp.abs(differences).max(0) / top).reshape(shape)
        peaks.append(xp.abs(factor).argmax(0))
    roughest = (-sizes * roughness).ravel().argsort()[:_ROUGHEST]
    largest = (-sizes).ravel().argsort()[:_LARGEST]
    terms = xp.concatenate([roughest, largest])
    columns = xp.unravel_index(terms, sizes.shape) if is_tucker else [terms] * ndim
    return xp.stack([peak[column] for peak, column in zip(peaks, columns, strict=True)], 1)


def probe_indices(source: Tensor, ndim: int) -> Array:
    """Return indices through which fibres are likely to show the tensor's hardest features."""
    xp = namespace(source)
    shape = source.shape[:ndim]
    scattered = np.random.default_rng(0).integers(0, shape, (_RANDOM, len(shape)))
    if isinstance(source, CP | Tucker):
        return xp.concatenate([scattered, suspects(source)])
    peak = xp.stack(xp.unravel_index(_sizes(source, ndim).argmax(), shape))
    return xp.concatenate([scattered, peak[None]])
