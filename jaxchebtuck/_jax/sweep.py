"""A loop that reads pieces of arrays, computes, and adds to pieces of others.

All sums over charges are such loops, and many have a length that only the data knows. JAX cannot
transpose those, and in reverse mode it would make a whole cotangent array for each step. But the
derivative of a sweep is a sweep, and so is its transpose, with reads and additions swapped. So
it is a primitive of its own, and any nesting of transformations costs a few passes and no storage.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .._base.tuning import Tuning
from .access import Access
from .devices import Devices, sum_over_devices
from .sharding import vary_like

Arrays = Sequence[jax.Array]


class Read(NamedTuple):
    """An array of floats, and the piece of it that each step takes."""

    access: Access
    array: jax.Array


class Write(NamedTuple):
    """The shape of a result, and the piece of it to which each step adds."""

    access: Access
    shape: tuple[int, ...]


class _Job(NamedTuple):
    """All that is static. ``batches`` counts the leading axes that ``vmap`` has added."""

    locate: Callable[[Arrays, jax.Array], Any]
    compute: Callable[..., Arrays]
    lists: int
    steps: int | None
    reads: tuple[Access, ...]
    writes: tuple[Write, ...]
    in_turn: bool
    batches: int = 0


def sweep(
    locate: Callable[[Any, jax.Array], Any],
    compute: Callable[..., Arrays],
    lists: Any,
    steps: int | jax.Array,
    reads: Sequence[Read],
    writes: Sequence[Write],
    tuning: Tuning,
    devices: Devices | None = None,
) -> list[jax.Array]:
    """Return the sums, over all steps, of what ``compute`` gives for each of ``writes``.

    Args:
        locate: Maps ``lists`` and the number of a step to its place, a record of integer arrays.
        compute: Maps the place and one piece per read to one piece per write. Neither function may
            close over a traced value.
        lists: A pytree of integer arrays.
        steps: How many steps to take. If that is traced, a step beyond it must add nothing.
        reads: What ``compute`` takes. The sums can be differentiated in these.
        writes: What it gives.
        tuning: The platform.
        devices: Those among which the steps are dealt.
    """
    arrays = [read.array for read in reads]
    if devices is not None:
        return _dealt(locate, compute, lists, steps, reads, writes, tuning, devices)
    tree: Any
    leaves, tree = jax.tree.flatten(lists)
    job = _Job(
        lambda leaves, step: locate(tree.unflatten(leaves), step),
        compute,
        len(leaves),
        steps if isinstance(steps, int) else None,
        tuple(read.access for read in reads),
        tuple(writes),
        in_turn=tuning.on_host,
    )
    return _bind(job, jnp.asarray(steps, jnp.int32), leaves, arrays)


def _dealt(
    locate: Callable[[Any, jax.Array], Any],
    compute: Callable[..., Arrays],
    lists: Any,
    steps: int | jax.Array,
    reads: Sequence[Read],
    writes: Sequence[Write],
    tuning: Tuning,
    devices: Devices,
) -> list[jax.Array]:
    """Give the steps to the devices in turn, and add up their sums."""

    def share(device: jax.Array, count: int, lists: Any, steps: jax.Array, arrays: Arrays) -> Any:
        return sweep(
            lambda mine, step: locate(mine[0], step * count + mine[1]),
            compute,
            (lists, device),
            (steps - device + count - 1) // count,
            [Read(read.access, array) for read, array in zip(reads, arrays, strict=True)],
            writes,
            tuning,
        )

    arrays = [read.array for read in reads]
    return sum_over_devices(share, devices, lists, jnp.asarray(steps, jnp.int32), arrays)


def _loop(job: _Job, steps: jax.Array, lists: Arrays, arrays: Arrays) -> list[jax.Array]:
    def take_step(step: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        place = job.locate(lists, step)
        pieces = (each.read(array, place) for each, array in zip(job.reads, arrays, strict=True))
        results = zip(job.writes, totals, job.compute(place, *pieces), strict=True)
        return [write.access.add(total, place, piece) for write, total, piece in results]

    totals = vary_like([jnp.zeros(write.shape, arrays[0].dtype) for write in job.writes], steps)
    if job.steps is None:
        return jax.lax.fori_loop(jnp.int32(0), steps, take_step, totals)
    if job.steps <= 1:
        return take_step(jnp.int32(0), totals) if job.steps else totals
    numbers = jnp.arange(job.steps, dtype=jnp.int32)
    return jax.lax.scan(lambda totals, step: (take_step(step, totals), None), totals, numbers)[0]


def _run(job: _Job, steps: jax.Array, lists: Arrays, arrays: Arrays) -> list[jax.Array]:
    if not job.batches:
        return _loop(job, steps, lists, arrays)
    inner = partial(_run, job._replace(batches=job.batches - 1))
    if job.in_turn:
        return jax.lax.map(lambda member: inner(*member), (steps, lists, arrays))
    # With one length for all, the loop need not select among its carries at each step.
    return jax.vmap(partial(inner, steps.max(0, initial=0)))(lists, arrays)


_sweep = Primitive("sweep")
_sweep.multiple_results = True


def _bind(job: _Job, steps: jax.Array, lists: Arrays, arrays: Arrays) -> list[jax.Array]:
    operands = vary_like([steps, *lists, *arrays])
    jaxpr = jax.make_jaxpr(lambda *operands: _run(job, *_unpack(job, operands)))(*operands)
    return _sweep.bind(*operands, job=job, jaxpr=jaxpr)


def _unpack(job: _Job, operands: Sequence[Any]) -> tuple[Any, list[Any], list[Any]]:
    return operands[0], list(operands[1 : 1 + job.lists]), list(operands[1 + job.lists :])


def _evaluate(*operands: jax.Array, job: _Job, jaxpr: ClosedJaxpr) -> Arrays:
    return jaxpr_as_fun(jaxpr)(*operands)


def _with(pieces: Arrays, which: Sequence[int], others: Arrays) -> list[jax.Array]:
    replaced = dict(zip(which, others, strict=True))
    return [replaced.get(index, piece) for index, piece in enumerate(pieces)]


def _jvp(primals: Arrays, tangents: Sequence[Any], *, job: _Job, jaxpr: ClosedJaxpr) -> Any:
    steps, lists, arrays = _unpack(job, primals)
    changes = _unpack(job, tangents)[2]
    moving = [index for index, change in enumerate(changes) if not isinstance(change, ad.Zero)]
    count = len(arrays)

    def compute(place: Any, *pieces: jax.Array) -> Arrays:
        def of_moving(*moved: jax.Array) -> Arrays:
            return job.compute(place, *_with(pieces[:count], moving, moved))

        return jax.jvp(of_moving, tuple(pieces[index] for index in moving), pieces[count:])[1]

    linear = job._replace(compute=compute, reads=job.reads + tuple(job.reads[i] for i in moving))
    results = _sweep.bind(*primals, job=job, jaxpr=jaxpr)
    return results, _bind(linear, steps, lists, arrays + [changes[index] for index in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, job: _Job, jaxpr: ClosedJaxpr) -> Any:
    steps, lists, arrays = _unpack(job, operands)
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
            results = job.compute(place, *_with(pieces[:count], linear, moved))
            return tuple(results[index] for index in wanted)

        return jax.vjp(of_linear, *(pieces[index] for index in linear))[1](pieces[count:])

    writes = zip(linear, shapes, strict=True)
    transposed = job._replace(
        compute=compute,
        reads=job.reads + tuple(job.writes[index].access for index in wanted),
        writes=tuple(Write(job.reads[index], shape[job.batches :]) for index, shape in writes),
    )
    known = _with(arrays, linear, zeros) + [cotangents[index] for index in wanted]
    results = dict(zip(linear, _bind(transposed, steps, lists, known), strict=True))
    return [None] * (1 + job.lists) + [results.get(index) for index in range(count)]


def _batch(operands: Arrays, axes: Sequence[int | None], *, job: _Job, jaxpr: ClosedJaxpr) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    leading = [
        jnp.broadcast_to(each, (size, *each.shape)) if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in pairs
    ]
    results = _bind(job._replace(batches=job.batches + 1), *_unpack(job, leading))
    return results, [0] * len(results)


_sweep.def_impl(_evaluate)
_sweep.def_abstract_eval(lambda *_, job, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_sweep, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_sweep] = _jvp
ad.primitive_transposes[_sweep] = _transpose
batching.primitive_batchers[_sweep] = _batch
