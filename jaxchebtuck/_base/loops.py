"""Loops that keep memory bounded under ``jit``, ``vmap`` and both modes of differentiation."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .arrays import Array, pad_rows, round_up


def _block_shape(count: int, size: int) -> tuple[int, int]:
    blocks = -(-count // size)
    return blocks, min(size, round_up(count / blocks, 8))


def map_blocks(fn: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Apply ``fn`` to at most ``size`` rows at a time, and join the results."""
    count = len(jax.tree.leaves(rows)[0])
    if count == 0:
        shapes = jax.eval_shape(fn, jax.tree.map(lambda leaf: pad_rows(leaf, 1), rows))
        return jax.tree.map(lambda out: jnp.zeros((0, *out.shape[1:]), out.dtype), shapes)
    if count <= size:
        return fn(rows)
    blocks, size = _block_shape(count, size)

    def cut(leaf: Array) -> Array:
        # Copies of a real row are valid input for any fn; zeros might not be.
        filler = jnp.broadcast_to(leaf[-1:], (blocks * size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(blocks, size, *leaf.shape[1:])

    results = jax.lax.map(jax.checkpoint(fn, prevent_cse=False), jax.tree.map(cut, rows))
    return jax.tree.map(lambda out: out.reshape(blocks * size, *out.shape[2:])[:count], results)


def add_blocks(add: Callable[[Any, Any], Any], total: Any, rows: Any, size: int) -> Any:
    """Run ``total = add(total, block)`` over blocks of rows. Rows of zeros must add nothing."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return add(total, rows) if count else total
    blocks, size = _block_shape(count, size)
    rows = jax.tree.map(
        lambda leaf: pad_rows(leaf, blocks * size).reshape(blocks, size, *leaf.shape[1:]), rows
    )
    step = jax.checkpoint(add, prevent_cse=False)
    return jax.lax.scan(lambda total, block: (step(total, block), None), total, rows)[0]


def _jvp_of_moving(fn: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """Differentiate ``fn`` with respect to those leaves only that have a tangent."""
    tree: Any
    leaves, tree = jax.tree.flatten(primal)
    moving = {
        index: leaf
        for index, leaf in enumerate(tree.flatten_up_to(tangent))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }

    def of_moving(moved: dict[int, Array]) -> Any:
        return fn(tree.unflatten([moved.get(index, leaf) for index, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def repeat(step: Callable[..., Any], capacity: int, data: Any, total: Any, count: Array) -> Any:
    """Run ``total = step(data, total, i)`` for ``i`` below a traced ``count <= capacity``.

    Spare capacity costs nothing here. A loop of unknown length has no transpose, so derivatives
    scan the whole capacity and skip the idle steps.
    """
    count = jnp.minimum(count, capacity).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), count, lambda i, total: step(data, total, i), total)


def _repeat_jvp(step: Callable[..., Any], capacity: int, primals: Any, tangents: Any) -> Any:
    def scanned(arguments: Any) -> Any:
        data, total, count = arguments

        @partial(jax.checkpoint, prevent_cse=False)
        def guarded(total: Any, i: Array) -> Any:
            return jax.lax.cond(i < count, lambda: step(data, total, i), lambda: total), None

        return jax.lax.scan(guarded, total, jnp.arange(capacity, dtype=jnp.int32))[0]

    return _jvp_of_moving(scanned, primals, tangents)


repeat.defjvp(_repeat_jvp, symbolic_zeros=True)


@dataclasses.dataclass(frozen=True)
class Pointwise:
    """A function of ``(data, points)`` that treats each point on its own, in blocks of ``size``.

    ``jet`` returns the value and the gradient side by side on a new last axis, in one pass.
    """

    value: Callable[[Any, Array], Array]
    size: int
    jet: Callable[[Any, Array], Array] | None = None

    def derivative(self) -> "Pointwise":
        """Return the function that gives this one's jet."""
        return Pointwise(self.jet or self._forward_jet, self.size)

    def _forward_jet(self, data: Any, points: Array) -> Array:
        def along(direction: Array) -> tuple[Array, Array]:
            tangent = jnp.broadcast_to(direction, points.shape)
            return jax.jvp(partial(self.value, data), (points,), (tangent,))

        directions = jnp.eye(points.shape[1], dtype=points.dtype)
        value, slopes = jax.vmap(along, out_axes=(None, -1))(directions)
        return jnp.concatenate([value[..., None], slopes], -1)

    def blocked(self, data: Any, points: Array) -> Array:
        """Evaluate block by block, with no custom rule."""
        return map_blocks(partial(self.value, data), points, self.size)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def pointwise(fn: Pointwise, data: Any, points: Array) -> Array:
    """Evaluate ``fn`` at ``(P, d)`` points, still in blocks when ``vmap`` supplies the points."""
    merged = jax.custom_batching.custom_vmap(fn.blocked)

    @merged.def_vmap
    def _(size: int, batched: Any, data: Any, points: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            return jax.vmap(fn.blocked, axes)(data, points), True
        values = pointwise(fn, data, points.reshape(size * points.shape[1], points.shape[2]))
        return values.reshape(*points.shape[:2], *values.shape[1:]), True

    return merged(data, points)


def _pointwise_jvp(fn: Pointwise, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (data, points), (data_dot, points_dot) = primals, tangents
    if isinstance(points_dot, SymbolicZero):
        return _jvp_of_moving(lambda data: fn.blocked(data, points), data, data_dot)
    jet = pointwise(fn.derivative(), data, points)
    moves = jnp.expand_dims(points_dot, tuple(range(1, jet.ndim - 1)))
    change = jnp.sum(jet[..., 1:] * moves, -1)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(data_dot)):
        change += _jvp_of_moving(lambda data: fn.blocked(data, points), data, data_dot)[1]
    return jet[..., 0], change


pointwise.defjvp(_pointwise_jvp, symbolic_zeros=True)
