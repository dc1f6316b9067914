"""A look between the nodes that were given. Coefficients cannot show what has aliased."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, to_host, under_trace
from ...function.chebtuck import ChebTuck
from ...tensor.formats import Tucker
from . import host_series
from .samplers import Sampler

# A check takes this many batches of points. The first few are spread over the box.
_BATCHES, _SPREAD = 12, 4


class Misfit(NamedTuple):
    """Per component, flattened: the largest error and the largest value at the points tried."""

    errors: Array
    sizes: Array


def misfit(sampler: Sampler, function: ChebTuck, count: int, seed: int) -> Misfit:
    """Compare a result with at most ``count`` new samples. This can be traced if ``on_nodes`` can.

    Random points miss a cusp, so an eager call starts at the roughest point, and closes in on the
    worst that it has seen.
    """
    shape = _BATCHES, count // _BATCHES, function.ndim
    batches = np.random.default_rng(seed).uniform(-1, 1, shape)
    if under_trace(function):
        unit = np.vstack(list(batches))
        values = jnp.asarray(sampler.probe(unit), function.dtype).reshape(len(unit), -1)
        fitted = function(sampler.placed(unit).astype(function.dtype)).reshape(values.shape)
        return Misfit(jnp.abs(fitted - values).max(0), jnp.abs(values).max(0))
    core, factors = to_host((function.core, function.factors))
    series = Tucker(core.reshape(*function.ranks, -1), factors)
    centre, reach = host_series.roughest_point(series), np.pi / np.array(function.nodes)
    errors, sizes = np.zeros((2, len(batches), shape[1], series.core.shape[-1]))
    for index, batch in enumerate(batches):
        if index >= _SPREAD:
            batch[:], reach = np.cos(np.arccos(centre) + reach * batch), 0.6 * reach
        sampled = np.asarray(sampler.probe(batch)).reshape(len(batch), -1)
        errors[index] = np.abs(host_series.at_points(series, batch) - sampled)
        sizes[index] = np.abs(sampled)
        if index >= _SPREAD:
            scales = np.maximum(sizes.max((0, 1)), errors.max((0, 1)))
            worst = (errors / np.where(scales > 0, scales, 1)).max(-1).argmax()
            centre = batches.reshape(-1, function.ndim)[worst].copy()
    return Misfit(errors.max((0, 1)), sizes.max((0, 1)))
