"""The plain sum in float64, by which results are checked."""

from functools import partial
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, matmul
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


def in_float64() -> Any:
    """Return a context in which JAX has float64."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(True)


def _cpu() -> Any:
    """Return a CPU device, since a TPU has no true float64; or None if JAX was told to use none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def reference(kernel: Kernel, positions: Array, charges: Array, points: Array) -> np.ndarray:
    """Return ``(P, 4)`` potentials and gradients at points, whatever JAX's precision is."""
    arrays = [np.asarray(array, np.float64) for array in (positions, charges, points)]
    with in_float64(), jax.default_device(_cpu()):
        return np.asarray(_jets(kernel, *arrays))
