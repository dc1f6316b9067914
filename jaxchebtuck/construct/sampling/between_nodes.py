"""A look between the nodes that were given. Coefficients cannot show what has aliased."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, to_host, under_trace
from ...function.chebtuck import ChebTuck
from ...tensor.formats import Tucker
from . import host_series
from .samplers import Sampler


class Misfit(NamedTuple):
    """Per component, flattened: the largest error and the largest value at the points tried."""

    errors: Array
    sizes: Array


def misfit(sampler: Sampler, function: ChebTuck, count: int, seed: int) -> Misfit:
    """Compare a result with ``count`` new samples. This can be traced if ``on_nodes`` can."""
    unit = np.random.default_rng(seed).uniform(-1, 1, (count, function.ndim))
    values = sampler.probe(unit).reshape(count, -1)
    if under_trace(function, values):
        on_device = function(sampler.placed(unit).astype(function.dtype)).reshape(count, -1)
        values = jnp.asarray(values, function.dtype)
        return Misfit(jnp.abs(on_device - values).max(0), jnp.abs(values).max(0))
    core, factors = to_host((function.core, function.factors))
    fitted = host_series.at_points(Tucker(core.reshape(*function.ranks, -1), factors), unit)
    return Misfit(np.abs(fitted - values).max(0), np.abs(values).max(0))
