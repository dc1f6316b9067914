"""A look between the nodes that were given. Coefficients cannot show what has aliased."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, under_trace
from ...function.chebtuck import ChebTuck
from . import host_series
from .samplers import Sampler

# A check takes this many batches of points. The first few are spread over the box.
_BATCHES = 12
_SPREAD_BATCHES = 4
# Each later batch lies in a neighbourhood that is this much smaller than the one before.
_CLOSING = 0.6


class SampledErrors(NamedTuple):
    """Per component, flattened: the largest error and the largest value at the points tried."""

    errors: Array
    sizes: Array


def errors_between_nodes(
    sampler: Sampler, function: ChebTuck, count: int, seed: int
) -> SampledErrors | None:
    """Compare a result with at most ``count`` new samples; or return None if the budget is spent.

    This can be traced if the sampler's ``on_nodes`` can.
    """
    size = min(count, sampler.spare) // _BATCHES
    if size < 1:
        return None
    batches = np.random.default_rng(seed).uniform(-1, 1, (_BATCHES, size, function.ndim))
    if not under_trace(function):
        return _closing_in(sampler, function, batches)
    unit = np.vstack(list(batches))
    values = jnp.asarray(sampler.probe(unit), function.dtype).reshape(len(unit), -1)
    fitted = function(sampler.placed(unit).astype(function.dtype)).reshape(values.shape)
    return SampledErrors(jnp.abs(fitted - values).max(0), jnp.abs(values).max(0))


def _closing_in(sampler: Sampler, function: ChebTuck, batches: np.ndarray) -> SampledErrors:
    """Random points miss a cusp. So start at the roughest point, and close in on the worst."""
    series = host_series.series_of(function)
    centre = host_series.roughest_point(series)
    reach = np.pi / np.array(function.nodes)  # the spacing of the nodes, as an angle
    errors = np.zeros((*batches.shape[:2], series.core.shape[-1]))
    sizes = np.zeros_like(errors)
    for index, batch in enumerate(batches):
        if index >= _SPREAD_BATCHES:
            batch[:] = np.cos(np.arccos(centre) + reach * batch)
            reach = _CLOSING * reach
        sampled = np.asarray(sampler.probe(batch)).reshape(len(batch), -1)
        errors[index] = np.abs(host_series.at_points(series, batch) - sampled)
        sizes[index] = np.abs(sampled)
        if index >= _SPREAD_BATCHES:
            scales = np.maximum(sizes.max((0, 1)), errors.max((0, 1)))
            worst = (errors / np.where(scales > 0, scales, 1)).max(-1).argmax()
            centre = batches.reshape(-1, function.ndim)[worst].copy()
    return SampledErrors(errors.max((0, 1)), sizes.max((0, 1)))
