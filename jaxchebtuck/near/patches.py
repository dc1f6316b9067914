"""The short range on a product grid: each charge updates the patch of the grid around it."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, add_at
from ..kernels.split import ShortRange
from .neighbours import Neighbours
from .packed import two_parts


def add_patches(
    values: Array, near: Neighbours, short: ShortRange, axes: Sequence[np.ndarray], rounding: float
) -> Array:
    """Add the short range to values on a grid of finite, ascending host coordinates."""
    widths = tuple(
        int((np.searchsorted(axis, axis + 2 * short.cutoff, "right") - np.arange(len(axis))).max())
        for axis in axes
    )
    parts = [two_parts(axis[:, None], values.dtype) for axis in axes]
    return _add_patches(widths, values, near.positions, near.charges, short, parts, rounding)


@partial(jax.jit, static_argnums=0)
def _add_patches(
    widths: tuple[int, ...],
    values: Array,
    positions: Array,
    charges: Array,
    short: ShortRange,
    axes: Sequence[Array],
    rounding: Array,
) -> Array:
    positions, corners, squares = positions.astype(values.dtype), [], []
    for index, (axis, width) in enumerate(zip(axes, widths, strict=True)):
        own = positions[:, index::3]
        corner = jnp.searchsorted(axis[:, 0], jax.lax.stop_gradient(own[:, 0]) - short.cutoff)
        corners.append(jnp.minimum(corner, len(axis) - width))
        patch = axis[corners[-1][:, None] + jnp.arange(width, dtype=corner.dtype)[None]]
        gap = patch[..., 0] - own[:, :1] + (patch[..., 1:].sum(-1) - own[:, 1:].sum(-1)[:, None])
        squares.append(gap * gap)
    slack = rounding**2 * jnp.sum(positions[:, :3] ** 2, 1)

    @partial(jax.checkpoint, prevent_cse=False)
    def add(values: Array, charge: tuple) -> tuple[Array, None]:
        corner, (x, y, z), strength, slack = charge
        # The barriers give the kernel a long inner loop, apart from the strided update.
        plane = jax.lax.optimization_barrier((y[:, None] + z[None]).reshape(1, -1))
        patch = jax.lax.optimization_barrier(strength * short(x[:, None] + plane, slack))
        return add_at(values, patch.reshape(widths), corner), None

    return jax.lax.scan(add, values, (corners, squares, charges, slack))[0]
