"""Fibres of a tensor in any format: a cheap look at one that is too large to form."""

import numpy as np

from .._base.arrays import Array, magnitude, mode_product, namespace, row_products
from . import components
from .formats import CP, Tensor, Tucker

_COUNT = 32


def fibres(source: Tensor, axis: int, through: Array) -> Array:
    """Return the ``(n, K, *shape)`` fibres along ``axis`` through ``(K, d)`` indices."""
    others = [other for other in range(through.shape[1]) if other != axis]
    xp = namespace(source, through)
    if not isinstance(source, CP | Tucker):
        if not others:
            return source[:, None]
        return xp.moveaxis(source, axis, 0)[(slice(None), *(through[:, o] for o in others))]
    rows = [xp.asarray(source.factors[other])[through[:, other]] for other in others]
    if isinstance(source, CP):
        mix = source.weights[:, None]
        for row in rows:
            mix = mix * row.T.reshape(row.shape[::-1] + (1,) * (mix.ndim - 2))
    else:
        slices = xp.moveaxis(source.core, axis, 0)
        mix = slices.reshape(len(slices), -1, *source.core.shape[len(source.factors) :])
        mix = mode_product(mix, row_products(rows), 1) if rows else mix
    return mode_product(mix, source.factors[axis], 0)


def _sizes(array: Array, ndim: int) -> Array:
    """Return how large each entry is, for the component in which it counts most."""
    xp = namespace(array)
    if array.ndim == ndim:
        return xp.abs(array)
    alike = xp.abs(components.over(array, components.peaks(array, ndim)))
    return alike.max(tuple(range(ndim, array.ndim)))


def suspects(source: CP | Tucker) -> Array:
    """Return the ``(K, d)`` indices at which the roughest and the largest terms peak."""
    xp, ndim = namespace(source), len(source.factors)
    sizes, peaks = _sizes(source[0], ndim if isinstance(source, Tucker) else 1), []
    roughness = xp.zeros_like(sizes)
    for axis, factor in enumerate(source.factors):
        shape = [1] * sizes.ndim
        shape[axis if isinstance(source, Tucker) else 0] = factor.shape[1]
        top = magnitude(factor, 0)
        wiggle = xp.abs(xp.diff(factor, min(4, len(factor) - 1), axis=0)).max(0) / top
        sizes, roughness = sizes * top.reshape(shape), roughness + wiggle.reshape(shape)
        peaks.append(xp.argmax(xp.abs(factor), 0))
    ranked = [xp.argsort(-score.ravel()) for score in (sizes * roughness, sizes)]
    terms = xp.concatenate([ranked[0][: _COUNT - 8], ranked[1][:8]])
    columns = xp.unravel_index(terms, sizes.shape) if isinstance(source, Tucker) else [terms] * ndim
    return xp.stack([peak[column] for peak, column in zip(peaks, columns, strict=True)], 1)


def probe_indices(source: Tensor, ndim: int) -> Array:
    """Return indices through which fibres are likely to show the tensor's hardest features."""
    xp, shape = namespace(source), source.shape[:ndim]
    spread = np.random.default_rng(0).integers(0, shape, (_COUNT, len(shape)))
    if isinstance(source, CP | Tucker):
        return xp.concatenate([spread, suspects(source)])
    peak = xp.stack(xp.unravel_index(xp.argmax(_sizes(source, ndim)), shape))
    return xp.concatenate([spread, peak[None]])
