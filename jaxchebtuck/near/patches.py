"""The short range on a product grid: each charge adds to the patch of the grid around it."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, pad_rows
from .._base.coordinates import Coordinates, as_coordinates
from .._base.tuning import Tuning
from .._jax.access import Block, Whole, Windows
from .._jax.fusion import computed_once
from .._jax.sweep import Read, Write, sweep
from ..kernels.short_range import ShortRange
from ..space.vectors import dot
from .neighbours import Neighbours


class _Place(NamedTuple):
    """Where a block of charges starts, and the corners of their patches."""

    start: jax.Array
    corners: jax.Array


def patch_sums(
    near: Neighbours, short: ShortRange, axes: Sequence[np.ndarray], rounding: Array, tuning: Tuning
) -> jax.Array:
    """Return the short range on a grid of finite, ascending host coordinates."""
    widths = tuple(
        int((np.searchsorted(axis, axis + 2 * short.cutoff, "right") - np.arange(len(axis))).max())
        for axis in axes
    )
    parts = [as_coordinates(axis, rounding.dtype) for axis in axes]
    return _patch_sums(widths, tuning, near, short, parts, rounding)


@partial(jax.jit, static_argnums=(0, 1))
def _patch_sums(
    widths: tuple[int, ...],
    tuning: Tuning,
    near: Neighbours,
    short: ShortRange,
    axes: Sequence[Coordinates],
    rounding: jax.Array,
) -> jax.Array:
    shape, dtype = tuple(len(axis.rounded) for axis in axes), rounding.dtype
    if near.tiles is None:
        return jnp.zeros(shape, dtype)
    # In the order of the tiles, one patch after another touches the same part of the grid.
    order = near.tiles.order
    positions, charges = jax.tree.map(
        lambda leaf: leaf[order].astype(dtype), (near.positions, near.charges)
    )
    corners, squares = [], []
    for index, (axis, width) in enumerate(zip(axes, widths, strict=True)):
        own = jax.tree.map(lambda leaf, index=index: leaf[:, index, None], positions)
        low = jax.lax.stop_gradient(own.rounded[:, 0]) - short.cutoff
        corner = jnp.searchsorted(
            axis.rounded, low, method="scan_unrolled" if tuning.unroll else "scan"
        )
        corners.append(jnp.minimum(corner, shape[index] - width).astype(np.int32))
        lines = corners[-1][:, None] + np.arange(width, dtype=np.int32)[None]
        squares.append(jax.tree.map(lambda leaf, lines=lines: leaf[lines], axis).minus(own) ** 2)
    slack = rounding**2 * dot(positions.rounded, positions.rounded)

    volume = math.prod(widths)
    steps = -(-len(charges) // tuning.cached_rows(volume, dtype))
    size = -(-len(charges) // steps)
    block = Block("start", size)

    def locate(corners: jax.Array, step: jax.Array) -> _Place:
        return _Place(step * size, jax.lax.dynamic_slice_in_dim(corners, step * size, size))

    def compute(_: _Place, *pieces: jax.Array) -> tuple[jax.Array]:
        polynomial, x, y, z, slack, charges = pieces
        # The kernel gets one long inner loop, apart from the strided addition.
        plane = computed_once((y[:, :, None] + z[:, None]).reshape(size, 1, -1))
        own = dataclasses.replace(short, polynomial=polynomial)
        values = own(x[:, :, None] + plane, slack[:, None, None]).values
        return ((values * charges[:, None, None]).reshape(size, *widths),)

    reads = [Read(block, pad_rows(rows, steps * size)) for rows in (*squares, slack, charges)]
    return sweep(
        locate,
        compute,
        pad_rows(jnp.stack(corners, 1), steps * size),
        steps,
        [Read(Whole(), jnp.asarray(short.polynomial, dtype)), *reads],
        [Write(Windows("corners", widths, tuning.on_host), shape)],
        tuning,
    )[0]
