"""The maximum on a grid of many functions, each of which matters only in a small window."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._jax.sharding import vary_like
from ..layout import SolventLayout
from .lists import Vector


class Strokes(NamedTuple):
    """The ``(S, 3)`` centres of windows, the labels of their functions, and how many are real."""

    centres: jax.Array
    labels: jax.Array
    total: jax.Array


class Brush(NamedTuple):
    """Functions to paint.

    Attributes:
        strokes: Where.
        side: Of a window, in nodes.
        values: Takes a label and the coordinates of a window, and returns the values there.
    """

    strokes: Strokes
    side: int
    values: Callable[[jax.Array, Vector], jax.Array]


def _maximum(
    layout: SolventLayout,
    canvas: jax.Array,
    brush: Brush,
    finish: Callable[[jax.Array, jax.Array, tuple[jax.Array, ...]], jax.Array],
) -> jax.Array:
    """Raise the canvas to ``finish(values, label, corner)`` in each window."""
    grid = layout.grid
    strokes = brush.strokes
    window = tuple(min(brush.side, count) for count in grid.shape)
    firsts = []
    for axis, centres, side in zip(grid.axes, strokes.centres.T, window, strict=True):
        low = centres - brush.side * grid.spacing / 2
        below = jnp.sum(axis.nodes[None] < low[:, None], 1, dtype=jnp.int32)
        firsts.append(jnp.minimum(below, len(axis.nodes) - side))
    corners = jnp.stack(firsts, 1)

    def patch(label: jax.Array, corner: jax.Array) -> jax.Array:
        x, y, z = (
            lax.dynamic_slice(axis.nodes, [corner[index]], [window[index]])
            for index, axis in enumerate(grid.axes)
        )
        points = (x[:, None, None], y[None, :, None], z[None, None, :])
        return finish(brush.values(label, points), label, tuple(corner))

    def paint_one(index: jax.Array, canvas: jax.Array) -> jax.Array:
        corner = corners[index]
        old = lax.dynamic_slice(canvas, tuple(corner), window)
        new = jnp.maximum(old, patch(strokes.labels[index], corner))
        return lax.dynamic_update_slice(canvas, new, tuple(corner))

    batch = min(layout.sizes.tuning.rows(brush.side**3, 1), len(corners))

    def paint_many(step: jax.Array, canvas: jax.Array) -> jax.Array:
        # To paint the last one again changes nothing.
        indices = jnp.minimum(step * batch + jnp.arange(batch), strokes.total - 1)
        patches = jax.vmap(patch)(strokes.labels[indices], corners[indices])
        numbers = lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1, 2))
        return lax.scatter_max(canvas, corners[indices], patches, numbers, mode="clip")

    canvas = vary_like(canvas, strokes)
    steps = (jnp.minimum(strokes.total, len(corners)) + batch - 1) // batch
    return lax.fori_loop(0, steps, paint_one if batch == 1 else paint_many, canvas)


def paint(layout: SolventLayout, canvas: jax.Array, brush: Brush) -> jax.Array:
    """Return the maximum of a three-dimensional canvas and the brush's functions."""
    return _maximum(layout, canvas, brush, lambda values, label, corner: values)


def owners(layout: SolventLayout, painted: jax.Array, brush: Brush, slack: jax.Array) -> jax.Array:
    """Return the label of a function that is within ``slack`` of what was painted, or else -1."""

    def claim(values: jax.Array, label: jax.Array, corner: tuple[jax.Array, ...]) -> jax.Array:
        highest = lax.dynamic_slice(painted, corner, values.shape)
        return jnp.where(values >= highest - slack, label, -1)

    return _maximum(layout, jnp.full(painted.shape, -1, jnp.int32), brush, claim)
