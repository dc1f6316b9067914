"""The short range on a product grid: each charge adds to the patch of the grid around it."""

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
from .._jax.compilation import jitted
from .._jax.fusion import computed_once
from .._jax.sweep import Pieces, Read, Write, sweep
from ..kernels.short_range import ShortRange
from ..space.vectors import dot
from .queries import SortedCharges


class _Place(NamedTuple):
    """Where a block of charges starts, and the corners of their patches."""

    start: jax.Array
    corners: jax.Array


def patch_sums(
    near: SortedCharges,
    short: ShortRange,
    axes: Sequence[np.ndarray],
    rounding: Array,
    tuning: Tuning,
) -> jax.Array:
    """Return the short range on a grid of finite, ascending host coordinates."""
    unit = float(short.unit)
    widths = tuple(_most_lines(axis, 2 * float(short.cutoff) * unit) for axis in axes)
    coordinates = [as_coordinates(axis / unit, rounding.dtype) for axis in axes]
    return _patch_sums(widths, tuning, near, short, coordinates, rounding)


def _most_lines(axis: np.ndarray, span: float) -> int:
    """Return the most coordinates that lie within a span."""
    return int((np.searchsorted(axis, axis + span, "right") - np.arange(len(axis))).max())


@jitted(static_argnums=(0, 1))
def _patch_sums(
    widths: tuple[int, ...],
    tuning: Tuning,
    near: SortedCharges,
    short: ShortRange,
    axes: Sequence[Coordinates],
    rounding: jax.Array,
) -> jax.Array:
    shape = tuple(len(axis.rounded) for axis in axes)
    dtype = rounding.dtype
    if near.tiles is None:
        return jnp.zeros(shape, dtype)
    # In the order of the tiles, one patch after another touches the same part of the grid.
    order = near.tiles.order
    positions = jax.tree.map(lambda part: part[order].astype(dtype) / short.unit, near.positions)
    rows = {
        "charges": near.charges[order].astype(dtype),
        "slack": rounding**2 * dot(positions.rounded, positions.rounded),
    }
    corners = []
    for index, name in enumerate("xyz"):
        own = jax.tree.map(lambda part, index=index: part[:, index, None], positions)
        corner, rows[name] = _along_axis(axes[index], own, widths[index], short, tuning)
        corners.append(corner)

    count = len(order)
    steps = -(-count // tuning.cached_rows(math.prod(widths), dtype))
    size = -(-count // steps)
    block = Block("start", size)
    reads = {name: Read(block, pad_rows(array, steps * size)) for name, array in rows.items()}
    reads["polynomial"] = Read(Whole(), jnp.asarray(short.polynomial, dtype))
    found = sweep(
        partial(_locate, size),
        partial(_patches, short.blank()),
        pad_rows(jnp.stack(corners, 1), steps * size),
        steps,
        reads,
        {"grid": Write(Windows("corners", widths, tuning.on_host), shape)},
        in_turn=tuning.on_host,
    )
    return found["grid"] * short.strength


def _along_axis(
    axis: Coordinates, charges: Coordinates, width: int, short: ShortRange, tuning: Tuning
) -> tuple[jax.Array, Array]:
    """Return the first line of each charge's patch, and its squared distances to all its lines."""
    low = jax.lax.stop_gradient(charges.rounded[:, 0]) - short.cutoff
    method = "scan_unrolled" if tuning.unroll else "scan"
    first = jnp.searchsorted(axis.rounded, low, method=method)
    first = jnp.minimum(first, len(axis.rounded) - width).astype(np.int32)
    lines = first[:, None] + np.arange(width, dtype=np.int32)[None]
    return first, jax.tree.map(lambda part: part[lines], axis).minus(charges) ** 2


def _locate(size: int, corners: jax.Array, step: jax.Array) -> _Place:
    return _Place(step * size, jax.lax.dynamic_slice_in_dim(corners, step * size, size))


def _patches(short: ShortRange, _: _Place, pieces: Pieces) -> Pieces:
    """Return the patches of a block of charges, from their squared distances along each axis."""
    x, y, z = (pieces[name] for name in "xyz")
    # The kernel gets one long inner loop, apart from the strided addition.
    plane = computed_once((y[:, :, None] + z[:, None]).reshape(len(x), 1, -1))
    short = short.with_polynomial(pieces["polynomial"])
    values = short.remainder(x[:, :, None] + plane, None, pieces["slack"][:, None, None])
    patches = values * pieces["charges"][:, None, None]
    return {"grid": patches.reshape(*x.shape, y.shape[1], z.shape[1])}
