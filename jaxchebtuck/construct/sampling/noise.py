"""The noise in a function's values, measured by high differences over very short steps.

Each component is held to its own size. One that has cancelled to rounding errors would then use
up the nodes and the ranks of all, and its size alone does not tell it from one in small units.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import Array, is_traced, namespace
from ...tensor import components
from .samplers import Sampler

_STENCILS, _ORDER = 32, 6
#: How many samples a measurement takes.
STENCIL_SAMPLES = _STENCILS * (_ORDER + 1)
#: Cancellation leaves up to this many rounding errors of the largest component.
CANCELLED = 1e3


class Noise(NamedTuple):
    """Per component: the size of its noise, and whether it holds nothing else."""

    level: Array
    alone: Array


def measure_noise(sampler: Sampler) -> Noise:
    """Sample a few short stencils. This can be traced if the sampler's ``on_nodes`` can."""
    rng, (low, high) = np.random.default_rng(0), np.array(sampler.domain).T
    # Steps must be long enough to change the rounded coordinates.
    resolution = np.finfo(sampler.dtype).eps * (1 + np.abs(high + low) / (high - low))
    steps = np.clip(100 * resolution, 1e-7, 1e-3) * rng.uniform(0.5, 1, (_STENCILS, len(low)))
    points = rng.uniform(-1, 0.99, steps.shape) + steps * np.arange(_ORDER + 1)[:, None, None]
    values = sampler.probe(points.reshape(-1, len(low))).reshape(_ORDER + 1, _STENCILS, -1)
    xp = namespace(values)
    spread = xp.abs(xp.diff(values / math.sqrt(math.comb(2 * _ORDER, _ORDER)), _ORDER, 0)[0])
    sizes = xp.abs(values).max(0)
    rough, seen = (spread > 0.02 * sizes).sum(0), (sizes > 0).sum(0)
    # A stencil or two may lie across a jump or a pole, which is no noise.
    return Noise(xp.sort(spread, 0)[-3], (rough > 2) & (2 * rough > seen))


def without_noise(sampler: Sampler, values: Array) -> Array:
    """Zero the components of values at nodes that are only rounding errors. Derivatives stay."""
    if sampler.components == 1:
        return values
    fixed = jax.lax.stop_gradient(values) if is_traced(values) else np.asarray(values)
    sizes = namespace(fixed).abs(components.columns(fixed, len(sampler.domain))).max(0)
    small = (sizes > 0) & (sizes <= CANCELLED * float(np.finfo(values.dtype).eps) * sizes.max())
    if not is_traced(small) and not small.any():
        return values
    noisy = (small & measure_noise(sampler).alone).astype(values.dtype)
    return values - components.times(fixed, noisy.reshape(sampler.shape))
