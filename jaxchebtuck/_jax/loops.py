"""Loops that keep memory bounded under ``jit``, ``vmap`` and both modes of differentiation."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array, pad_rows, round_up
from .._base.coordinates import Coordinates
from .sharding import auto_shard_count, in_shard_map, vary_like, with_auto_sharding

Data = TypeVar("Data")

# An accelerator's blocks fill the memory limit, so a further axis must shrink them, down to this.
_SMALL_BLOCK = 2048


def _block_shape(count: int, size: int) -> tuple[int, int]:
    blocks = -(-count // size)
    return blocks, min(size, round_up(count / blocks, 8))


def _cut(leaf: Array, shares: int, blocks: int, size: int, repeat_last: bool) -> jax.Array:
    """Return ``(blocks, shares * size, ...)``. Each block takes from every device's share."""
    rest = leaf.shape[1:]
    parts = jnp.reshape(leaf, (shares, len(leaf) // shares, *rest))
    last = parts[:, -1:] if repeat_last else jnp.zeros_like(parts[:, -1:])
    filler = jnp.broadcast_to(last, (shares, blocks * size - parts.shape[1], *rest))
    parts = jnp.concatenate([parts, filler], 1).reshape(shares, blocks, size, *rest)
    return parts.swapaxes(0, 1).reshape(blocks, shares * size, *rest)


def _join(leaf: jax.Array, shares: int, count: int) -> jax.Array:
    """Undo ``_cut``."""
    blocks, size, rest = len(leaf), leaf.shape[1] // shares, leaf.shape[2:]
    parts = leaf.reshape(blocks, shares, size, *rest).swapaxes(0, 1)
    return parts.reshape(shares, blocks * size, *rest)[:, : count // shares].reshape(count, *rest)


def map_blocks(fn: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Apply ``fn`` to at most ``size`` rows a device at a time, and join the results."""
    return with_auto_sharding(partial(_map_blocks, fn, size), rows)


def _map_blocks(fn: Callable[[Any], Any], size: int, rows: Any) -> Any:
    count = len(jax.tree.leaves(rows)[0])
    if count == 0:
        shapes = jax.eval_shape(fn, jax.tree.map(lambda leaf: pad_rows(leaf, 1), rows))
        return jax.tree.map(lambda out: jnp.zeros((0, *out.shape[1:]), out.dtype), shapes)
    if count <= size:
        return fn(rows)
    shares = math.gcd(count, auto_shard_count(rows))
    shape = _block_shape(count // shares, size)
    # Copies of a real row are valid input for any fn; zeros might not be.
    blocks = jax.tree.map(lambda leaf: _cut(leaf, shares, *shape, repeat_last=True), rows)
    results = jax.lax.map(jax.checkpoint(fn, prevent_cse=False), blocks)
    return jax.tree.map(lambda out: _join(out, shares, count), results)


def add_blocks(add: Callable[[Any, Any], Any], total: Any, rows: Any, size: int) -> Any:
    """Run ``total = add(total, block)`` over blocks of rows. Rows of zeros must add nothing."""
    return with_auto_sharding(partial(_add_blocks, add, size), total, rows)


def _add_blocks(add: Callable[[Any, Any], Any], size: int, total: Any, rows: Any) -> Any:
    count, total = len(jax.tree.leaves(rows)[0]), vary_like(total, rows)
    if count <= size:
        return add(total, rows) if count else total
    shares = math.gcd(count, auto_shard_count(rows))
    shape = _block_shape(count // shares, size)
    blocks = jax.tree.map(lambda leaf: _cut(leaf, shares, *shape, repeat_last=False), rows)
    step = jax.checkpoint(add, prevent_cse=False)
    if in_shard_map():  # what add closes over may vary too, and only a trial shows that
        total = vary_like(total, add(total, jax.tree.map(lambda leaf: leaf[0], blocks)))
    return jax.lax.scan(lambda total, block: (step(total, block), None), total, blocks)[0]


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


@dataclasses.dataclass(frozen=True)
class Pointwise(Generic[Data]):
    """A function of ``(data, points)`` that treats each point on its own, in blocks of ``size``.

    ``jet`` returns the value and the gradient side by side on a new last axis, in one pass. Its
    blocks have ``jet_size`` points, if that is given. ``fixed_points`` promises that no
    ``vmap`` supplies the points.
    """

    value: Callable[[Data, Coordinates], Array]
    size: int
    jet: Callable[[Data, Coordinates], Array] | None = None
    jet_size: int | None = None
    fixed_points: bool = False

    def derivative(self) -> "Pointwise[Data]":
        """Return the function that gives this one's jet."""
        if self.jet is not None:
            jet, size = self.jet, self.jet_size or self.size
        else:
            jet, size = self._forward_jet, min(self.size, max(self.size // 4, _SMALL_BLOCK))
        return Pointwise(jet, size, fixed_points=self.fixed_points)

    def _forward_jet(self, data: Data, points: Coordinates) -> jax.Array:
        def moved(rounded: Array) -> Array:
            return self.value(data, points._replace(rounded=rounded))

        def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            tangent = vary_like(jnp.broadcast_to(direction, points.rounded.shape), points)
            return jax.jvp(moved, (points.rounded,), (tangent,))

        directions = jnp.eye(points.rounded.shape[1], dtype=points.rounded.dtype)
        value, slopes = jax.vmap(along, out_axes=(None, -1))(directions)
        return jnp.concatenate([value[..., None], slopes], -1)

    def blocked(self, data: Data, points: Coordinates) -> jax.Array:
        """Evaluate block by block, with no custom rule."""
        return map_blocks(partial(self.value, data), points, self.size)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def pointwise(fn: Pointwise[Any], data: Any, points: Coordinates) -> jax.Array:
    """Evaluate ``fn`` at ``(P, d)`` points, still in blocks when ``vmap`` supplies the points."""
    # Linear solvers transpose, and JAX cannot through a custom batching rule: omit an idle one.
    if fn.fixed_points and min(fn.size, len(points.rounded)) <= _SMALL_BLOCK:
        return fn.blocked(data, points)
    merged = jax.custom_batching.custom_vmap(fn.blocked)

    @merged.def_vmap
    def _(size: int, batched: Any, data: Any, points: Coordinates) -> tuple[jax.Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            fewer = min(fn.size, max(fn.size // max(size, 1), _SMALL_BLOCK))
            return jax.vmap(dataclasses.replace(fn, size=fewer).blocked, axes)(data, points), True
        count, ndim = points.rounded.shape[-2:]

        def flat(part: Array) -> jax.Array:
            return jnp.broadcast_to(part, (size, count, ndim)).reshape(size * count, ndim)

        values = pointwise(fn, data, jax.tree.map(flat, points))
        return values.reshape(size, count, *values.shape[1:]), True

    return merged(data, points)


def _pointwise_jvp(fn: Pointwise[Any], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (data, points), (data_dot, points_dot) = primals, tangents
    if isinstance(points_dot.rounded, SymbolicZero):
        return _jvp_of_moving(lambda data: fn.blocked(data, points), data, data_dot)
    jet = pointwise(fn.derivative(), data, points)
    moves = jnp.expand_dims(points_dot.rounded, tuple(range(1, jet.ndim - 1)))
    change = jnp.sum(jet[..., 1:] * moves, -1)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(data_dot)):
        change += _jvp_of_moving(lambda data: fn.blocked(data, points), data, data_dot)[1]
    return jet[..., 0], change


pointwise.defjvp(_pointwise_jvp, symbolic_zeros=True)
