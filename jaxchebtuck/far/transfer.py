"""Between points and the mesh: to spread charges onto it, and to gather values from a table.

A point touches a *window* of order^3 splines. Channels, if there are any, are the last axis of the
mesh. So they lie interleaved along its third, and all of them share one window and its weights.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import einsum, pad_rows, row_products
from .._base.tuning import Tuning
from .._jax.access import Block, Rows, Whole, Windows, take
from .._jax.devices import Devices
from .._jax.fusion import computed_once, force_threads, lane_dot
from .._jax.sweep import Pieces, Read, Write, sweep
from . import shortcuts
from .window import Splines

#: What ``gather`` returns, as orders of derivatives by x, y and z: the value, the gradient, and
#: the second derivatives row by row.
_AXES = np.eye(3, dtype=int)
_JET = np.vstack([np.zeros((1, 3), int), _AXES, (_AXES[:, None] + _AXES).reshape(9, 3)])
_JET_LENGTHS = (1, 4, 13)


class _Place(NamedTuple):
    """Where a block of points starts, their windows' corners, and the upright lines in those."""

    start: jax.Array
    corners: jax.Array
    lines: jax.Array | None


class _Blocks(NamedTuple):
    """Points cut into ``steps`` blocks of ``size``, with their cells and their places in those."""

    steps: int
    size: int
    cells: jax.Array
    places: jax.Array

    def read(self, rows: jax.Array) -> Read:
        """Return the read of a block of these rows, of which there is one for each point."""
        return Read(Block("start", self.size), pad_rows(rows, len(self.places)))


def _cut(splines: Splines, fractional: jax.Array, width: int, tuning: Tuning) -> _Blocks:
    steps = -(-len(fractional) // tuning.cached_rows(width, fractional.dtype, 16))
    size = -(-len(fractional) // steps)
    cells, places = splines.locate(fractional)
    return _Blocks(steps, size, pad_rows(cells, steps * size), pad_rows(places, steps * size))


def _locate(
    splines: Splines, size: int, channels: int, tuning: Tuning, cells: jax.Array, step: jax.Array
) -> _Place:
    start = force_threads(step, tuning) * size
    cells = jax.lax.dynamic_slice_in_dim(cells, start, size, allow_negative_indices=False)
    corners = cells if channels == 1 else cells * np.array([[1, 1, channels]], np.int32)
    if tuning.windows:
        return _Place(start, corners, None)
    offsets = np.arange(splines.order, dtype=np.int32)[None]
    x = cells[:, 0, None] + offsets
    y = cells[:, 1, None] + offsets
    return _Place(start, corners, x[:, :, None] * splines.shape[1] + y[:, None])


def _windows(splines: Splines, channels: int, tuning: Tuning) -> Windows:
    order = splines.order
    return Windows("corners", (order, order, order * channels), tuning.on_host)


def _dense(splines: Splines, place: _Place, jets: jax.Array, axis: int, channels: int) -> jax.Array:
    """Return one axis's ``(P, kinds, order)`` weights as rows over all of its splines."""
    cells = place.corners[:, axis] // (channels if axis == 2 else 1)
    kinds = jnp.unstack(jets, axis=1)
    return jnp.stack([splines.dense_rows(cells, weights, axis) for weights in kinds], 1)


def _spread_block(splines: Splines, windows: bool, place: _Place, pieces: Pieces) -> Pieces:
    """Return each point's window; or where there are none, the sum of all on the whole mesh."""
    charges = pieces["charges"]
    dipoles = pieces.get("dipoles")
    channels = charges.shape[1]
    u, v, w = jnp.unstack(splines.jets(pieces["places"], int(dipoles is not None)), axis=1)
    if not windows:
        u, v, w = (_dense(splines, place, *each, channels) for each in ((u, 0), (v, 1), (w, 2)))

    # The window is u (x) plane, plus for dipoles u' (x) another plane.
    line = row_products([w[:, 0], charges])
    if dipoles is None:
        planes = [row_products([v[:, 0], line])]
    else:
        along = [row_products([w[:, int(axis == 2)], dipoles[..., axis]]) for axis in range(3)]
        plane = row_products([v[:, 0], line + along[2]]) + row_products([v[:, 1], along[1]])
        planes = [plane, row_products([v[:, 0], along[0]])]
    if not windows:
        mesh = einsum("pka,pkm->am", u, jnp.stack(planes, 1))
        return {"mesh": mesh.reshape(*splines.shape[:2], -1)}
    boxes = [u[:, kind, :, None] * computed_once(each)[:, None] for kind, each in enumerate(planes)]
    return {"mesh": sum(boxes[1:], boxes[0]).reshape(len(u), splines.order, splines.order, -1)}


def spread(
    splines: Splines,
    fractional: jax.Array,
    charges: jax.Array,
    tuning: Tuning,
    devices: Devices | None,
    dipoles: jax.Array | None = None,
    order: jax.Array | None = None,
) -> jax.Array:
    """Return the sum over sites of (q + m.grad) u(x) (x) u(y) (x) u(z), for the splines u.

    The charges q are ``(N,)`` or ``(N, C)``. The dipoles m are ``(N, C, 3)``, and fractional. The
    sites are visited in ``order``, which should bring neighbours together.
    """
    shape = splines.shape + charges.shape[1:]
    if not len(charges):
        return jnp.zeros(shape, fractional.dtype)
    if order is not None:
        fractional = take(fractional, order)
        charges = take(charges, order)
        dipoles = None if dipoles is None else take(dipoles, order)
    charges = charges.reshape(len(charges), -1)
    channels = charges.shape[1]
    width = splines.order**3 if tuning.windows else max(splines.shape[1] * splines.shape[2] // 8, 1)
    blocks = _cut(splines, fractional, width * channels, tuning)
    reads = {"places": blocks.read(blocks.places), "charges": blocks.read(charges)}
    if dipoles is not None:
        reads["dipoles"] = blocks.read(
            dipoles * splines.densities.astype(dipoles.dtype)[None, None]
        )
    has_shortcut = shortcuts.suit(splines, blocks.steps)
    access = _windows(splines, channels, tuning) if tuning.windows else Whole()
    found = sweep(
        partial(_locate, splines, blocks.size, channels, tuning),
        partial(_spread_block, splines, tuning.windows),
        blocks.cells,
        blocks.steps,
        reads,
        {"mesh": Write(access, (*splines.shape[:2], splines.shape[2] * channels))},
        in_turn=tuning.on_host,
        devices=devices,
        shortcut=partial(shortcuts.spread_step, splines) if has_shortcut else None,
    )
    return found["mesh"].reshape(shape)


def _gather_block(
    splines: Splines, derivatives: int, channels: int, tuning: Tuning, place: _Place, pieces: Pieces
) -> Pieces:
    """Contract each point's window with the weights of one axis after another."""
    boxes = pieces["table"]
    count, order = boxes.shape[:2]
    kinds = 1 + derivatives
    u, v, w = jnp.unstack(splines.jets(pieces["places"], derivatives), axis=1)
    if not tuning.windows:
        w = _dense(splines, place, w, 2, channels)
    planes = einsum("pia,pam->pim", u, boxes.reshape(count, order, -1))
    planes = planes.reshape(count, kinds, 1, order, -1)
    lines = computed_once(lane_dot(planes, v[:, None, :, :, None], 3, tuning))
    lines = lines.reshape(count, kinds * kinds, 1, -1, channels)
    sums = lane_dot(lines, w[:, None, :, :, None], 3, tuning)
    wanted = _JET[: _JET_LENGTHS[derivatives]].tolist()
    return {"jets": jnp.stack([sums[:, x * kinds + y, z] for x, y, z in wanted], 1)}


def gather(
    splines: Splines,
    table: jax.Array,
    fractional: jax.Array,
    derivatives: int,
    tuning: Tuning,
    devices: Devices | None = None,
    order: jax.Array | None = None,
) -> jax.Array:
    """Return the values of a table of splines, and up to two orders of fractional derivatives.

    The result is ``(P, 1)``, ``(P, 4)`` or ``(P, 13)``, and then the table's channels, if it has
    any. The points are visited in ``order``, which should bring neighbours together.
    """
    jet = _JET[: _JET_LENGTHS[derivatives]]
    shape = (len(fractional), len(jet), *table.shape[3:])
    if not len(fractional):
        return jnp.zeros(shape, fractional.dtype)
    if order is not None:
        found = gather(splines, table, take(fractional, order), derivatives, tuning, devices)
        places = jnp.zeros_like(found).at[order]
        return places.add(found, unique_indices=True, mode="promise_in_bounds")

    table = table.reshape(*splines.shape[:2], -1)
    channels = table.shape[2] // splines.shape[2]
    if tuning.windows:
        height = splines.order * channels
        read = Read(_windows(splines, channels, tuning), table)
    else:
        height = table.shape[2]
        read = Read(Rows("lines"), table.reshape(-1, height))
    blocks = _cut(splines, fractional, splines.order**2 * height, tuning)
    has_shortcut = shortcuts.suit(splines, blocks.steps) and table.size <= np.iinfo(np.int32).max
    found = sweep(
        partial(_locate, splines, blocks.size, channels, tuning),
        partial(_gather_block, splines, derivatives, channels, tuning),
        blocks.cells,
        blocks.steps,
        {"places": blocks.read(blocks.places), "table": read},
        {"jets": Write(Block("start", blocks.size), (len(blocks.places), len(jet), channels))},
        in_turn=tuning.on_host,
        devices=devices,
        shortcut=partial(shortcuts.gather_step, splines, jet) if has_shortcut else None,
    )["jets"][: len(fractional)]
    if derivatives:
        cells_per_unit = np.prod(splines.densities**jet, 1).astype(found.dtype)
        found = found * cells_per_unit[None, :, None]
    return found.reshape(shape)
