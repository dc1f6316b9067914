"""Fibres of a tensor in any format: a cheap look at one that is too large to form."""

from typing import Any

import numpy as np

from .._base.arrays import Array, magnitude, matmul, namespace, row_products, unfold
from .formats import CP, Tucker

_COUNT = 32


def fibres(source: Any, axis: int, through: Array) -> Array:
    """Return the ``(n, K)`` fibres along ``axis`` through ``(K, d)`` indices."""
    others = [other for other in range(through.shape[1]) if other != axis]
    xp = namespace(source, through)
    if not isinstance(source, CP | Tucker):
        if not others:
            return source[:, None]
        return xp.moveaxis(source, axis, 0)[(slice(None), *(through[:, o] for o in others))]
    rows = [xp.asarray(source.factors[other])[through[:, other]] for other in others]
    if isinstance(source, CP):
        mix = source.weights[None]
        for row in rows:
            mix = mix * row
        return matmul(source.factors[axis], mix.T)
    core = unfold(source.core, axis)
    return matmul(source.factors[axis], matmul(core, row_products(rows).T) if rows else core)


def suspects(source: CP | Tucker) -> Array:
    """Return the ``(K, d)`` indices at which the roughest and the largest terms peak."""
    xp, ndim = namespace(source), len(source.factors)
    sizes, roughness, peaks = xp.abs(source[0]), 0, []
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


def probe_indices(source: Any) -> Array:
    """Return indices through which fibres are likely to show the tensor's hardest features."""
    xp, shape = namespace(source), source.shape
    spread = np.random.default_rng(0).integers(0, shape, (_COUNT, len(shape)))
    if isinstance(source, CP | Tucker):
        return xp.concatenate([spread, suspects(source)])
    peak = xp.stack(xp.unravel_index(xp.argmax(xp.abs(source)), shape))
    return xp.concatenate([spread, peak[None]])
