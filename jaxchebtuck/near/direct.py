"""The plain sum in float64, by which results are checked."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, matmul
from .._jax.devices import on_cpu_in_float64
from .._jax.fusion import computed_once
from .._jax.loops import map_blocks
from ..kernels.radial import Kernel
from ..kernels.short_range import kernel_terms


@partial(jax.jit, static_argnums=0)
def _jets(kernel: Kernel, positions: jax.Array, charges: jax.Array, points: jax.Array) -> jax.Array:
    def block(points: jax.Array) -> jax.Array:
        x, y, z = (points[:, axis, None] - positions[None, :, axis] for axis in range(3))
        values, slopes = map(computed_once, kernel_terms(kernel, x * x + y * y + z * z))
        terms = (values, slopes * x, slopes * y, slopes * z)
        return jnp.stack([matmul(term, charges) for term in terms], 1)

    return map_blocks(block, points, max(8, 2**17 // max(len(charges), 1)))


def reference(kernel: Kernel, positions: Array, charges: Array, points: Array) -> np.ndarray:
    """Return ``(P, 4)`` potentials and gradients at points, whatever JAX's precision is."""
    arrays = [np.asarray(array, np.float64) for array in (positions, charges, points)]
    with on_cpu_in_float64():
        return np.asarray(_jets(kernel, *arrays))
