"""Loops that keep memory bounded under ``jit``, ``vmap`` and both modes of differentiation.

A loop over blocks of rows is written with ``map_blocks`` or ``add_blocks``. With ``on_host`` they
are Python loops over NumPy arrays, so that one algorithm can serve both kinds of array.

Three things here lean on JAX, and ``tests/base/test_jax_behaviour.py`` watches each:

- Reverse mode stores what every step of a loop computes, so each step is checkpointed.
- ``vmap`` of a blocked loop makes every block as large as the batch, so ``pointwise`` has a
  batching rule that merges the mapped axis into the points.
- JAX cannot transpose through such a rule, so it is left out where no ``vmap`` can need it.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array, pad_rows, round_up
from .._base.coordinates import Coordinates
from .sharding import auto_shard_count, in_shard_map, vary_like, with_auto_sharding

Data = TypeVar("Data")
State = TypeVar("State")

# An accelerator's blocks fill the memory limit, so a further axis must shrink them, down to this.
_SMALL_BLOCK = 2048
# Blocks hold a multiple of this many rows, which suits vector units.
_ROW_MULTIPLE = 8


def _row_count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _host_blocks(rows: Any, size: int) -> Iterator[Any]:
    """Yield blocks of NumPy rows."""
    leaves, structure = jax.tree.flatten(rows)
    for start in range(0, _row_count(rows), size):
        yield jax.tree.unflatten(structure, [leaf[start : start + size] for leaf in leaves])


def _cut(rows: Any, size: int, repeat_last: bool) -> tuple[Any, int]:
    """Return the rows as ``(blocks, rows in a block, ...)``, and how many devices share them.

    Each block takes from every device's share, so no row moves to another device. The last block
    is filled up with zeros, or with copies of the last row.
    """
    shares = math.gcd(_row_count(rows), auto_shard_count(rows))
    per_share = _row_count(rows) // shares
    blocks = math.ceil(per_share / size)
    size = min(size, round_up(per_share / blocks, _ROW_MULTIPLE))

    def cut(leaf: Array) -> jax.Array:
        rest = leaf.shape[1:]
        parts = jnp.reshape(leaf, (shares, per_share, *rest))
        last = parts[:, -1:] if repeat_last else jnp.zeros_like(parts[:, -1:])
        filler = jnp.broadcast_to(last, (shares, blocks * size - per_share, *rest))
        parts = jnp.concatenate([parts, filler], 1).reshape(shares, blocks, size, *rest)
        return parts.swapaxes(0, 1).reshape(blocks, shares * size, *rest)

    return jax.tree.map(cut, rows), shares


def _join(leaf: jax.Array, shares: int, count: int) -> jax.Array:
    """Undo ``_cut``."""
    blocks, width, *rest = leaf.shape
    size = width // shares
    parts = leaf.reshape(blocks, shares, size, *rest).swapaxes(0, 1)
    return parts.reshape(shares, blocks * size, *rest)[:, : count // shares].reshape(count, *rest)


def map_blocks(fn: Callable[[Any], Any], rows: Any, size: int, *, on_host: bool = False) -> Any:
    """Apply ``fn`` to at most ``size`` rows a device at a time, and join the results."""
    if on_host and _row_count(rows) <= size:
        return fn(rows)
    if on_host:
        results = [fn(block) for block in _host_blocks(rows, size)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    return with_auto_sharding(partial(_map_blocks, fn, size), rows)


def _map_blocks(fn: Callable[[Any], Any], size: int, rows: Any) -> Any:
    count = _row_count(rows)
    if count == 0:
        shapes = jax.eval_shape(fn, jax.tree.map(lambda leaf: pad_rows(leaf, 1), rows))
        return jax.tree.map(lambda out: jnp.zeros((0, *out.shape[1:]), out.dtype), shapes)
    if count <= size:
        return fn(rows)
    # Copies of a real row are valid input for any fn; zeros might not be.
    blocks, shares = _cut(rows, size, repeat_last=True)
    results = jax.lax.map(jax.checkpoint(fn, prevent_cse=False), blocks)
    return jax.tree.map(lambda out: _join(out, shares, count), results)


def add_blocks(
    add: Callable[[Any, Any], Any], total: Any, rows: Any, size: int, *, on_host: bool = False
) -> Any:
    """Run ``total = add(total, block)`` over blocks of rows. Rows of zeros must add nothing."""
    if on_host:
        return reduce(add, _host_blocks(rows, size), total)
    return with_auto_sharding(partial(_add_blocks, add, size), total, rows)


def _add_blocks(add: Callable[[Any, Any], Any], size: int, total: Any, rows: Any) -> Any:
    count = _row_count(rows)
    total = vary_like(total, rows)
    if count <= size:
        return add(total, rows) if count else total
    blocks, _ = _cut(rows, size, repeat_last=False)
    step = jax.checkpoint(add, prevent_cse=False)
    if in_shard_map():  # what add closes over may vary too, and only a trial shows that
        total = vary_like(total, add(total, jax.tree.map(lambda leaf: leaf[0], blocks)))
    return jax.lax.scan(lambda total, block: (step(total, block), None), total, blocks)[0]


def repeat(count: int, step: Callable[[State], State], state: State, *, on_host: bool) -> State:
    """Run ``state = step(state)`` so many times. On the device, the step is compiled once."""
    if not on_host:
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), vary_like(state))
    for _ in range(count):
        state = step(state)
    return state


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State, *, on_host: bool
) -> State:
    """Run ``state = step(state)`` for as long as ``going(state)`` holds."""
    if not on_host:
        return jax.lax.while_loop(going, step, vary_like(state))
    while going(state):
        state = step(state)
    return state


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
            return Pointwise(self.jet, self.jet_size or self.size, fixed_points=self.fixed_points)
        # In three variables, a point then carries four numbers for each one.
        return Pointwise(self._forward_jet, self.size_for(4), fixed_points=self.fixed_points)

    def size_for(self, copies: int) -> int:
        """Return the size of a block in which each point takes so many times the memory."""
        return min(self.size, max(self.size // max(copies, 1), _SMALL_BLOCK))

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
            smaller = dataclasses.replace(fn, size=fn.size_for(size))
            return jax.vmap(smaller.blocked, axes)(data, points), True
        count, ndim = points.rounded.shape[-2:]

        def flat(part: Array) -> jax.Array:
            return jnp.broadcast_to(part, (size, count, ndim)).reshape(size * count, ndim)

        values = pointwise(fn, data, jax.tree.map(flat, points))
        return values.reshape(size, count, *values.shape[1:]), True

    return merged(data, points)


def _pointwise_jvp(fn: Pointwise[Any], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Take the change by the points from the jet, so that reverse mode stores only gradients."""
    data, points = primals
    data_dot, points_dot = tangents
    if isinstance(points_dot.rounded, SymbolicZero):
        return _jvp_of_moving(lambda data: fn.blocked(data, points), data, data_dot)
    jet = pointwise(fn.derivative(), data, points)
    moves = jnp.expand_dims(points_dot.rounded, tuple(range(1, jet.ndim - 1)))
    change = jnp.sum(jet[..., 1:] * moves, -1)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(data_dot)):
        change += _jvp_of_moving(lambda data: fn.blocked(data, points), data, data_dot)[1]
    return jet[..., 0], change


pointwise.defjvp(_pointwise_jvp, symbolic_zeros=True)
