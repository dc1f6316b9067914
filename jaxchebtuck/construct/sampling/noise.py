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

_STENCILS = 32
_ORDER = 6
#: How many samples a measurement takes.
STENCIL_SAMPLES = _STENCILS * (_ORDER + 1)
#: Cancellation leaves up to this many rounding errors of the largest component.
CANCELLED = 1e3
# A stencil is rough if its noise is this share of its values.
_ROUGH = 0.02
# So many stencils may lie across a jump or a pole, which is no noise.
_OUTLIERS = 2


class Noise(NamedTuple):
    """Per component: the size of its noise, and whether it holds nothing else."""

    level: Array
    alone: Array


def measure_noise(sampler: Sampler) -> Noise:
    """Sample a few short stencils. This can be traced if the sampler's ``on_nodes`` can.

    Over such steps the k-th difference of a smooth function vanishes, while that of independent
    errors of deviation s has the deviation s sqrt(binomial(2 k, k)).
    """
    rng = np.random.default_rng(0)
    low, high = np.array(sampler.domain).T
    # Steps must be long enough to change the rounded coordinates.
    resolution = np.finfo(sampler.dtype).eps * (1 + np.abs(high + low) / (high - low))
    steps = np.clip(100 * resolution, 1e-7, 1e-3) * rng.uniform(0.5, 1, (_STENCILS, len(low)))
    points = rng.uniform(-1, 0.99, steps.shape) + steps * np.arange(_ORDER + 1)[:, None, None]
    values = sampler.probe(points.reshape(-1, len(low))).reshape(_ORDER + 1, _STENCILS, -1)
    xp = namespace(values)
    gain = math.sqrt(math.comb(2 * _ORDER, _ORDER))
    deviations = xp.abs(xp.diff(values / gain, _ORDER, 0)[0])
    sizes = xp.abs(values).max(0)
    rough = (deviations > _ROUGH * sizes).sum(0)
    nonzero = (sizes > 0).sum(0)
    return Noise(
        xp.sort(deviations, 0)[-1 - _OUTLIERS], (rough > _OUTLIERS) & (2 * rough > nonzero)
    )


def without_noise(sampler: Sampler, values: Array) -> Array:
    """Zero the components of values at nodes that are only rounding errors. Derivatives stay."""
    if sampler.components == 1 or sampler.spare < STENCIL_SAMPLES:
        return values
    fixed = jax.lax.stop_gradient(values) if is_traced(values) else np.asarray(values)
    sizes = namespace(fixed).abs(components.columns(fixed, len(sampler.domain))).max(0)
    small = (sizes > 0) & (sizes <= CANCELLED * float(np.finfo(values.dtype).eps) * sizes.max())
    if not is_traced(small) and not small.any():
        return values
    noisy = (small & measure_noise(sampler).alone).astype(values.dtype)
    return values - components.times(fixed, noisy.reshape(sampler.shape))
