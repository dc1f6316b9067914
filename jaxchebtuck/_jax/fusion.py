"""Barriers, masks and small sums in the forms that XLA compiles well. They change no value."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata

from .._base.arrays import einsum
from .._base.tuning import Tuning

Tree = TypeVar("Tree")

#: From this version of JAX on, ``one_kernel`` is untested, and leaves the choice to XLA.
_FIRST_UNTESTED = (0, 13)


def keep_apart(tree: Tree) -> Tree:
    """Return the arrays unchanged, but finished before anything that reads them begins.

    XLA fuses a cheap producer into each of its consumers. That is slow where a gather of whole rows
    becomes one load for each entry, and where each of many consumers repeats a long chain. On a
    CPU, JAX 0.10 and earlier drop the barrier before they fuse. The values are the same either way.
    """
    return jax.lax.optimization_barrier(tree)


def _marked_call(fn: Callable[..., Tree], arguments: tuple[Any, ...], **marks: str) -> Tree:
    """Call a function so that it stays a call in XLA's program, with these attributes."""
    tree: Any
    leaves, tree = jax.tree.flatten(jax.jit(fn)(*arguments))
    # The attributes go to the operation that made the value.
    first = set_xla_metadata(leaves[0], inlineable="false", **marks)
    return tree.unflatten([first, *leaves[1:]])


def unfused(fn: Callable[..., Tree], *arguments: Any) -> Tree:
    """Return ``fn(*arguments)``, with none of its work fused into what comes before or after.

    Unlike ``keep_apart`` this holds on every CPU version, but XLA then computes all of the results,
    used or not. It is for the inside of a sweep, which JAX does not transform.
    """
    return _marked_call(fn, arguments)


def one_kernel(fn: Callable[..., Tree], *arguments: Any) -> Tree:
    """Return ``fn(*arguments)``, compiled to one function for one thread of a CPU.

    A step of a loop then costs no launch, so it can be as small as one charge. XLA does that on its
    own only for some loops. This is for a sweep's shortcut alone, and there are two conditions:

    - ``fn`` holds no sort, scatter, product of matrices or reduction, which need XLA's runtime.
    - XLA can do without no argument, or before JAX 0.12 it aborts the process. So the result must
      depend on each, and none may be a constant: each is the carry of a loop of several steps, or
      comes from an ``unfused`` call that takes the step's number.
    """
    if jax.__version_info__ >= _FIRST_UNTESTED:
        return fn(*arguments)
    return _marked_call(fn, arguments, xla_cpu_small_call="true")


def computed_once(values: jax.Array, keep: jax.Array | None = None) -> jax.Array:
    """Return finite ``values`` where ``keep`` is set, and zero elsewhere, computed once.

    XLA repeats a chain of cheap operations in each of its consumers, and drops barriers before it
    decides that. It never repeats a division, so this masks by dividing by one or by infinity.
    """
    keep = values == values if keep is None else keep
    return values / jnp.where(keep, jnp.ones((), values.dtype), jnp.inf)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def lane_sum(values: jax.Array, axis: int, tuning: Tuning) -> jax.Array:
    """Return the sum along a short axis.

    A CPU reduces slowly, but vectorises the sum that is written out term by term.
    """
    if not tuning.on_host:
        return jnp.sum(values, axis)
    lane = partial(jax.lax.index_in_dim, values, axis=axis, keepdims=False)
    terms = [lane(index) for index in range(values.shape[axis])]
    return sum(terms[1:], terms[0])


@lane_sum.defjvp
def _lane_sum_jvp(axis: int, tuning: Tuning, primals: Any, tangents: Any) -> Any:
    return lane_sum(primals[0], axis, tuning), jnp.sum(tangents[0], axis)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def lane_dot(left: jax.Array, right: jax.Array, axis: int, tuning: Tuning) -> jax.Array:
    """Return the ``lane_sum`` of ``left * right``, along an axis that both have in full."""
    if not tuning.on_host:
        return jnp.sum(left * right, axis)
    lane = partial(jax.lax.index_in_dim, axis=axis, keepdims=False)
    terms = [lane(left, index) * lane(right, index) for index in range(left.shape[axis])]
    return sum(terms[1:], terms[0])


@partial(lane_dot.defjvp, symbolic_zeros=True)
def _lane_dot_jvp(
    axis: int, tuning: Tuning, primals: tuple[jax.Array, jax.Array], tangents: tuple[Any, Any]
) -> tuple[jax.Array, jax.Array]:
    # Derivatives of the written-out sum would take long to compile.
    pairs = zip(tangents, reversed(primals), strict=True)
    terms = [change * other for change, other in pairs if not isinstance(change, SymbolicZero)]
    return lane_dot(*primals, axis, tuning), jnp.sum(sum(terms[1:], terms[0]), axis)


def _summed_gaps(weights: jax.Array, rows: jax.Array, columns: jax.Array, axis: int) -> jax.Array:
    gaps = rows[:, :, :, None] - columns[:, :, None, :]
    return jnp.sum(weights[:, None] * (gaps if axis == 2 else -gaps), axis + 1)


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def weighted_gaps(
    weights: jax.Array, rows: jax.Array, columns: jax.Array, axis: int, tuning: Tuning
) -> jax.Array:
    """Sum ``(B, n, m)`` weights times gaps along an axis, each gap from the side that is summed.

    ``rows`` are ``(B, k, n)`` coordinates, and ``columns`` ``(B, k, m)``. A CPU takes k = 4 twice
    as fast as k = 3.
    """
    if not tuning.on_host:
        return _summed_gaps(weights, rows, columns, axis)
    kept = rows if axis == 2 else columns
    summed = columns if axis == 2 else rows
    terms = [
        jax.lax.index_in_dim(weights, lane, axis, keepdims=False)[:, None]
        * (kept - jax.lax.index_in_dim(summed, lane, 2))
        for lane in range(summed.shape[2])
    ]
    return sum(terms[1:], terms[0])


@weighted_gaps.defjvp
def _weighted_gaps_jvp(
    axis: int, tuning: Tuning, primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    change = jax.jvp(partial(_summed_gaps, axis=axis), primals, tangents)[1]
    return weighted_gaps(*primals, axis, tuning), change


def times_columns(matrices: jax.Array, columns: jax.Array) -> jax.Array:
    """Return ``(..., m)`` rows times ``(m, C)`` columns, by the library's matrix product.

    A CPU would fuse a product with one column into a loop that takes one number at a time.
    """
    count = columns.shape[1]
    padded = jnp.pad(columns.T, ((0, int(count == 1)), (0, 0)))
    products = einsum("cm,rm->cr", padded, matrices.reshape(-1, len(columns)))
    return products[:count].T.reshape(*matrices.shape[:-1], count)


def force_threads(step: jax.Array, tuning: Tuning) -> jax.Array:
    """Return the number of a step, so that the loop's work is shared among threads.

    From JAX 0.11 on, a loop with no sort in it is compiled to one kernel for one thread.
    """
    if not tuning.on_host or jax.__version_info__ < (0, 11):
        return step
    return jax.lax.sort(jnp.stack([step, jnp.full_like(step, 2**31 - 1)]))[0]
