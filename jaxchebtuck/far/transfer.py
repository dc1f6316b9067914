"""Between points and the grid: the moments of charges, and look-ups in a table of splines."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import einsum, pad_rows, row_products
from .._base.tuning import Tuning
from .._jax.access import Block, Rows, Whole, Windows, take
from .._jax.devices import Devices
from .._jax.fusion import computed_once, lane_dot
from .._jax.sweep import Read, Write, sweep
from .window import Splines


class _Place(NamedTuple):
    """Where a block of points starts, their cells, and the upright lines of the grid they touch."""

    start: jax.Array
    cells: jax.Array
    lines: jax.Array


class _Blocks(NamedTuple):
    """Points cut into ``steps`` blocks of ``size``, with their cells and their places in those."""

    steps: int
    size: int
    cells: jax.Array
    places: jax.Array


def _cut(splines: Splines, unit: jax.Array, width: int, tuning: Tuning) -> _Blocks:
    count = -(-len(unit) // tuning.cached_rows(width, unit.dtype, 16))
    size = -(-len(unit) // count)
    cells, places = splines.locate(unit)
    return _Blocks(count, size, pad_rows(cells, count * size), pad_rows(places, count * size))


def _locate(splines: Splines, size: int, cells: jax.Array, step: jax.Array) -> _Place:
    cells = jax.lax.dynamic_slice_in_dim(cells, step * size, size, allow_negative_indices=False)
    x, y = (
        cells[:, axis, None] + np.arange(splines.order, dtype=np.int32)[None] for axis in (0, 1)
    )
    return _Place(step * size, cells, x[:, :, None] * splines.shape[1] + y[:, None])


def _weights(splines: Splines, places: jax.Array) -> tuple[jax.Array, ...]:
    return jnp.unstack(splines.jets(places, False)[:, :, 0], axis=1)


def moments(
    splines: Splines, unit: jax.Array, charges: jax.Array, tuning: Tuning, devices: Devices | None
) -> jax.Array:
    """Return the sum over charges of q u(x) (x) u(y) (x) u(z), for the splines u."""
    if not len(charges):
        return jnp.zeros(splines.shape, unit.dtype)

    def boxes(_: _Place, places: jax.Array, charges: jax.Array) -> tuple[jax.Array]:
        u, v, w = _weights(splines, places)
        plane = computed_once(row_products([v, w]))
        box = (u * charges[:, None])[:, :, None] * plane[:, None]
        return (box.reshape(-1, *[splines.order] * 3),)

    def dense(place: _Place, places: jax.Array, charges: jax.Array) -> tuple[jax.Array]:
        pairs = enumerate(_weights(splines, places))
        u, v, w = (splines.spread_out(place.cells[:, axis], each, axis) for axis, each in pairs)
        product = einsum("pa,pb->ab", row_products([u, v]), w * charges[:, None])
        return (product.reshape(splines.shape),)

    width = splines.order**3 if tuning.windows else splines.shape[0] * splines.shape[1] // 8
    blocks = _cut(splines, unit, max(width, 1), tuning)
    block = Block("start", blocks.size)
    window = Windows("cells", (splines.order,) * 3, tuning.on_host)
    return sweep(
        partial(_locate, splines, blocks.size),
        boxes if tuning.windows else dense,
        blocks.cells,
        blocks.steps,
        [Read(block, blocks.places), Read(block, pad_rows(charges, len(blocks.places)))],
        [Write(window if tuning.windows else Whole(), splines.shape)],
        tuning,
        devices,
    )[0]


def look_up(
    splines: Splines,
    table: jax.Array,
    unit: jax.Array,
    jet: bool,
    tuning: Tuning,
    devices: Devices | None = None,
    order: jax.Array | None = None,
) -> jax.Array:
    """Return ``(P, 1)`` values of the series, or ``(P, 4)`` with their slopes by ``unit``.

    The points are visited in ``order``, which should bring neighbours together.
    """
    if not len(unit):
        return jnp.zeros((0, 4 if jet else 1), unit.dtype)
    if order is not None:
        found = look_up(splines, table, take(unit, order), jet, tuning, devices)
        places = jnp.zeros_like(found).at[order]
        return places.add(found, unique_indices=True, mode="promise_in_bounds")

    def contract(place: _Place, places: jax.Array, boxes: jax.Array) -> tuple[jax.Array]:
        u, v, w = jnp.unstack(splines.jets(places, jet), axis=1)
        if not tuning.windows:
            kinds = jnp.unstack(w, axis=1)
            w = jnp.stack([splines.spread_out(place.cells[:, 2], each, 2) for each in kinds], 1)
        planes = einsum("pia,pam->pim", u, boxes.reshape(*boxes.shape[:2], -1))
        planes = planes.reshape(*planes.shape[:2], 1, *boxes.shape[2:])
        lines = computed_once(lane_dot(planes, v[:, None, :, :, None], 3, tuning))
        lines = lines.reshape(len(lines), -1, 1, lines.shape[-1])
        sums = lane_dot(lines, w[:, None], 3, tuning)
        if not jet:
            return (sums[:, 0],)
        return (jnp.stack([sums[:, 0, 0], sums[:, 2, 0], sums[:, 1, 0], sums[:, 0, 1]], 1),)

    height = splines.order if tuning.windows else splines.shape[2]
    blocks = _cut(splines, unit, splines.order**2 * height, tuning)
    block = Block("start", blocks.size)
    if tuning.windows:
        read = Read(Windows("cells", (splines.order,) * 3, tuning.on_host), table)
    else:
        read = Read(Rows("lines"), table.reshape(-1, height))
    found = sweep(
        partial(_locate, splines, blocks.size),
        contract,
        blocks.cells,
        blocks.steps,
        [Read(block, blocks.places), read],
        [Write(block, (len(blocks.places), 4 if jet else 1))],
        tuning,
        devices,
    )[0][: len(unit)]
    return found * np.array([[1, *splines.densities]], unit.dtype) if jet else found
