"""A loop that reads pieces of arrays, computes, and adds to pieces of others.

In plain Python, a sweep is::

    totals = {name: zeros(write.shape) for name, write in writes.items()}
    for step in range(steps):
        place = locate(lists, step)
        pieces = {name: read.array[place] for name, read in reads.items()}
        for name, piece in compute(place, pieces).items():
            totals[name][place] += piece

All sums over charges are such loops, and many have a length that only the data knows. JAX cannot
transpose those, and in reverse mode it would make a whole cotangent array for each step. But the
derivative of a sweep is a sweep, and so is its transpose, with reads and additions swapped. So
it is a primitive of its own, and any nesting of transformations costs a few passes and no storage.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .access import Access
from .devices import Devices, sum_over_devices
from .fusion import unfused
from .sharding import compiler_partitions, vary_like

Arrays: TypeAlias = Sequence[jax.Array]
#: Arrays by name: what a step reads, what it adds, and the sums.
Pieces: TypeAlias = dict[str, jax.Array]
#: A whole step at once: from its place, the whole arrays and the sums so far, to the new sums.
Shortcut: TypeAlias = Callable[[Any, Pieces, Pieces], Pieces]


class Read(NamedTuple):
    """An array of floats, and the piece of it that each step takes."""

    access: Access
    array: jax.Array


class Write(NamedTuple):
    """The shape of a result, and the piece of it to which each step adds."""

    access: Access
    shape: tuple[int, ...]


class _Loop(NamedTuple):
    """All that is static in a sweep. Pieces go by position here.

    The operands of the primitive are the count of steps, then ``lists`` integer arrays, then one
    array for each of ``reads``. ``batches`` counts the leading axes that ``vmap`` has added.
    """

    locate: Callable[[Arrays, jax.Array], Any]
    compute: Callable[..., Arrays]
    lists: int
    steps: int | None
    reads: tuple[Access, ...]
    writes: tuple[Write, ...]
    in_turn: bool
    shortcut: Callable[[Any, Arrays, Arrays], list[jax.Array]] | None
    batches: int = 0


def sweep(
    locate: Callable[[Any, jax.Array], Any],
    compute: Callable[[Any, Pieces], Pieces],
    lists: Any,
    steps: int | jax.Array,
    reads: Mapping[str, Read],
    writes: Mapping[str, Write],
    *,
    in_turn: bool,
    devices: Devices | None = None,
    shortcut: Shortcut | None = None,
) -> Pieces:
    """Return the sums, over all steps, of what ``compute`` gives for each of ``writes``.

    Args:
        locate: Maps ``lists`` and the number of a step to its place, a record of integer arrays.
        compute: Maps the place and one piece per read to one piece per write. Neither function may
            hold a traced value, even one that it does not use.
        lists: A pytree of integer arrays.
        steps: How many steps to take. If that is traced, a step beyond it must add nothing.
        reads: What ``compute`` takes. The sums can be differentiated in these.
        writes: What it gives.
        in_turn: Whether the members of a ``vmap`` run one after another, each for its own count of
            steps, as suits a CPU. Otherwise they run together, for the largest count.
        devices: Those among which the steps are dealt.
        shortcut: A quicker way to take a step, which never forms the pieces. It is not
            transformed: derivatives go by ``compute``, and ``vmap`` must run ``in_turn``. Nor is
            it taken in a program that the compiler spreads over devices.
    """
    accesses = {name: read.access for name, read in reads.items()}
    arrays = {name: read.array for name, read in reads.items()}
    count = jnp.asarray(steps, jnp.int32)
    if devices is not None:
        on_one_device = partial(sweep, in_turn=in_turn, shortcut=shortcut)
        share = partial(_share_of_device, on_one_device, locate, compute, accesses, writes)
        return sum_over_devices(share, devices, lists, count, arrays)

    tree: Any
    leaves, tree = jax.tree.flatten(lists)

    def by_position(place: Any, *pieces: jax.Array) -> Arrays:
        results = compute(place, dict(zip(accesses, pieces, strict=True)))
        return [results[name] for name in writes]

    def shortcut_by_position(place: Any, wholes: Arrays, sums: Arrays) -> list[jax.Array]:
        assert shortcut is not None
        named = dict(zip(accesses, wholes, strict=True))
        results = shortcut(place, named, dict(zip(writes, sums, strict=True)))
        return [results[name] for name in writes]

    loop = _Loop(
        locate=lambda leaves, step: locate(tree.unflatten(leaves), step),
        compute=_traced_once(by_position),
        lists=len(leaves),
        steps=steps if isinstance(steps, int) else None,
        reads=tuple(accesses.values()),
        writes=tuple(writes.values()),
        in_turn=in_turn,
        shortcut=shortcut_by_position if shortcut and in_turn else None,
    )
    totals = _bind(loop, count, leaves, list(arrays.values()))
    return dict(zip(writes, totals, strict=True))


def _share_of_device(
    on_one_device: Callable[..., Pieces],
    locate: Callable[[Any, jax.Array], Any],
    compute: Callable[[Any, Pieces], Pieces],
    accesses: Mapping[str, Access],
    writes: Mapping[str, Write],
    device: jax.Array,
    device_count: int,
    lists: Any,
    steps: jax.Array,
    arrays: Pieces,
) -> Pieces:
    """Take the steps of one device. They are dealt like cards."""

    def locate_own(own_lists: tuple[Any, jax.Array], step: jax.Array) -> Any:
        lists, device = own_lists
        return locate(lists, step * device_count + device)

    own_steps = (steps - device + device_count - 1) // device_count
    reads = {name: Read(access, arrays[name]) for name, access in accesses.items()}
    return on_one_device(locate_own, compute, (lists, device), own_steps, reads, writes)


def _traced_once(compute: Callable[..., Arrays]) -> Callable[..., Arrays]:
    """Each transformation of a sweep calls ``compute`` again. So its Python runs only once."""
    return jax.jit(compute, inline=True)


def _run_one(loop: _Loop, steps: jax.Array, lists: Arrays, arrays: Arrays) -> list[jax.Array]:
    def take_step(step: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        # On a CPU, XLA would work out the place again in the inner loop of each piece.
        place = unfused(loop.locate, lists, step) if loop.in_turn else loop.locate(lists, step)
        if loop.shortcut is not None:
            return loop.shortcut(place, arrays, totals)
        pieces = [each.read(array, place) for each, array in zip(loop.reads, arrays, strict=True)]
        results = zip(loop.writes, totals, loop.compute(place, *pieces), strict=True)
        return [write.access.add(total, place, piece) for write, total, piece in results]

    totals = vary_like([jnp.zeros(write.shape, arrays[0].dtype) for write in loop.writes], steps)
    if loop.steps is None:
        return jax.lax.fori_loop(jnp.int32(0), steps, take_step, totals)
    if loop.steps <= 1:
        return take_step(jnp.int32(0), totals) if loop.steps else totals
    numbers = jnp.arange(loop.steps, dtype=jnp.int32)
    return jax.lax.scan(lambda totals, step: (take_step(step, totals), None), totals, numbers)[0]


def _run(loop: _Loop, steps: jax.Array, lists: Arrays, arrays: Arrays) -> list[jax.Array]:
    if not loop.batches:
        return _run_one(loop, steps, lists, arrays)
    inner = partial(_run, loop._replace(batches=loop.batches - 1))
    if loop.in_turn:
        return jax.lax.map(lambda member: inner(*member), (steps, lists, arrays))
    # With one length for all, the loop need not select among its carries at each step.
    return jax.vmap(partial(inner, steps.max(0, initial=0)))(lists, arrays)


_sweep = Primitive("sweep")
_sweep.multiple_results = True


def _bind(loop: _Loop, steps: jax.Array, lists: Arrays, arrays: Arrays) -> list[jax.Array]:
    operands = vary_like([steps, *lists, *arrays])
    jaxpr = jax.make_jaxpr(lambda *operands: _run(loop, *_unpack(loop, operands)))(*operands)
    _check_effects(jaxpr.effects)
    return _sweep.bind(*operands, loop=loop, jaxpr=jaxpr)


def _check_effects(effects: Any) -> None:
    """Refuse the effects that a sweep cannot keep: its derivatives run the steps again.

    JAX does not export the classes of its effects, so they go by name.
    """
    for effect in effects:
        name = type(effect).__name__
        if name.startswith(("Ordered", "Error")):
            raise ValueError(
                f"kernel has a side effect ({name}), which sums over charges cannot keep: they "
                "call it in no fixed order, and again for each derivative. Use "
                "jax.debug.callback with ordered=False, or check the result of the sum instead."
            )


def _unpack(loop: _Loop, operands: Sequence[Any]) -> tuple[Any, list[Any], list[Any]]:
    return operands[0], list(operands[1 : 1 + loop.lists]), list(operands[1 + loop.lists :])


def _evaluate(*operands: jax.Array, loop: _Loop, jaxpr: Any) -> Arrays:
    return jaxpr_as_fun(jaxpr)(*operands)


def _lower(lowering: Any, *operands: Any, loop: _Loop, jaxpr: Any) -> Any:
    def without_shortcut(*operands: jax.Array) -> Arrays:
        return _run(loop._replace(shortcut=None), *_unpack(loop, operands))

    run: Callable[..., Arrays] = partial(_evaluate, loop=loop, jaxpr=jaxpr)
    if loop.shortcut is not None and compiler_partitions(lowering):
        run = without_shortcut
    return mlir.lower_fun(run, multiple_results=True)(lowering, *operands)


def _replaced(pieces: Arrays, which: Sequence[int], others: Arrays) -> list[jax.Array]:
    replacements = dict(zip(which, others, strict=True))
    return [replacements.get(index, piece) for index, piece in enumerate(pieces)]


def _jvp(primals: Arrays, tangents: Sequence[Any], *, loop: _Loop, jaxpr: Any) -> Any:
    """The derivative is a sweep that also reads the tangents, at the same places."""
    steps, lists, arrays = _unpack(loop, primals)
    changes = _unpack(loop, tangents)[2]
    moving = [index for index, change in enumerate(changes) if not isinstance(change, ad.Zero)]
    count = len(arrays)

    def compute(place: Any, *pieces: jax.Array) -> Arrays:
        def of_moving(*moved: jax.Array) -> Arrays:
            return loop.compute(place, *_replaced(pieces[:count], moving, moved))

        return jax.jvp(of_moving, tuple(pieces[index] for index in moving), pieces[count:])[1]

    reads = loop.reads + tuple(loop.reads[index] for index in moving)
    linear = loop._replace(compute=_traced_once(compute), reads=reads, shortcut=None)
    results = _sweep.bind(*primals, loop=loop, jaxpr=jaxpr)
    return results, _bind(linear, steps, lists, arrays + [changes[index] for index in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, loop: _Loop, jaxpr: Any) -> Any:
    """The transpose is a sweep that reads where this one adds, and adds where it reads."""
    steps, lists, arrays = _unpack(loop, operands)
    linear = [index for index, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    wanted = [index for index, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not wanted:
        return [None] * len(operands)
    shapes = [arrays[index].aval.shape for index in linear]
    # The sums are linear in these, so any point serves to take their slopes at.
    zeros = [jnp.zeros(shape, cotangents[wanted[0]].dtype) for shape in shapes]
    count = len(arrays)

    def compute(place: Any, *pieces: jax.Array) -> Arrays:
        def of_linear(*moved: jax.Array) -> Arrays:
            results = loop.compute(place, *_replaced(pieces[:count], linear, moved))
            return tuple(results[index] for index in wanted)

        return jax.vjp(of_linear, *(pieces[index] for index in linear))[1](pieces[count:])

    writes = zip(linear, shapes, strict=True)
    transposed = loop._replace(
        compute=_traced_once(compute),
        reads=loop.reads + tuple(loop.writes[index].access for index in wanted),
        writes=tuple(Write(loop.reads[index], shape[loop.batches :]) for index, shape in writes),
        shortcut=None,
    )
    known = _replaced(arrays, linear, zeros) + [cotangents[index] for index in wanted]
    results = dict(zip(linear, _bind(transposed, steps, lists, known), strict=True))
    return [None] * (1 + loop.lists) + [results.get(index) for index in range(count)]


def _batch(
    axis_data: Any, operands: Arrays, axes: Sequence[int | None], *, loop: _Loop, jaxpr: Any
) -> Any:
    """Give every operand the mapped axis in front."""
    if all(axis is None for axis in axes):
        results = _sweep.bind(*operands, loop=loop, jaxpr=jaxpr)
        return results, [None] * len(results)

    def leading(operand: jax.Array, axis: int | None) -> jax.Array:
        if axis is None:
            return jnp.broadcast_to(operand, (axis_data.size, *jnp.shape(operand)))
        return jnp.moveaxis(operand, axis, 0)

    batched = loop._replace(batches=loop.batches + 1)
    results = _bind(batched, *_unpack(loop, list(map(leading, operands, axes))))
    return results, [0] * len(results)


_sweep.def_impl(_evaluate)
_sweep.def_effectful_abstract_eval(lambda *_, loop, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_sweep, _lower)
# Newer JAX has primitives of a higher level, which it expands last. A sweep may hold such.
_sweep.to_lojax = _evaluate
ad.primitive_jvps[_sweep] = _jvp
ad.primitive_transposes[_sweep] = _transpose
batching.fancy_primitive_batchers[_sweep] = _batch
