"""Finds a fixed index that is out of range, such as ``p[2]`` in a function of two variables.

JAX raises no error for one. It clamps the index, and the function is then another. So the traced
program is walked, with NumPy doing the little arithmetic that lies between a literal and its use.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from .jaxprs import AnyJaxpr, Atom, inner_programs, opened, shape_of

#: The value of an integer or boolean variable, or None if it is not known before the call.
Known = np.ndarray | None

# How many steps of a loop are followed.
_STEPS = 16
# A larger array of integers is not followed.
_LARGEST_KNOWN = 4096
# The primitives that hand their operands to one program, and return its results.
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def _broadcast(
    x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _iota(shape: tuple[int, ...], dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape, [dimension])


# What JAX does to an index on its way, in NumPy.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b: a < b,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "device_put": lambda x, *_, **__: x,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "iota": _iota,
}


def _known(value: Any) -> Known:
    if isinstance(value, jax.core.Tracer) or not hasattr(value, "__array__"):
        return np.asarray(value) if isinstance(value, int) else None
    is_whole = getattr(value.dtype, "kind", "") in ("i", "b")
    return np.asarray(value) if is_whole and value.size <= _LARGEST_KNOWN else None


def _single_indices(eqn: JaxprEqn, inputs: Sequence[Known]) -> dict[int, Known]:
    """Return, by axis, the indices at which an equation reads single entries with no check."""
    if eqn.primitive is jax.lax.dynamic_slice_p:
        starts = dict(enumerate(inputs[1:]))
    elif eqn.primitive is jax.lax.gather_p and inputs[1] is not None:
        mode = eqn.params["mode"]
        numbers = eqn.params["dimension_numbers"]
        # Under vmap a dynamic slice becomes a gather that clips, and that drops no axis.
        mapped = mode == jax.lax.GatherScatterMode.CLIP and not numbers.collapsed_slice_dims
        if mode != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS and not mapped:
            return {}
        starts = dict(zip(numbers.start_index_map, np.moveaxis(inputs[1], -1, 0), strict=True))
    else:
        return {}
    return {axis: at for axis, at in starts.items() if eqn.params["slice_sizes"][axis] == 1}


def _count_alike(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
    """Count the operands of a scan that have the same shape in its body."""
    return sum(shape_of(a) == shape_of(b) for a, b in zip(outside, inside, strict=True))


class _Walk:
    """Follows known integers through a program, and raises at the first that is out of range."""

    def __init__(self, argument_shapes: Sequence[tuple[int, ...]], advice: str) -> None:
        self._argument_shapes = argument_shapes
        self._advice = advice

    def through(
        self, program: AnyJaxpr, inputs: Sequence[Known], in_loop: bool = False
    ) -> list[Known]:
        """Check a program, given its first inputs, and return what is known of its results."""
        jaxpr, constants = opened(program)
        values: dict[Var, Known] = dict(zip(jaxpr.constvars, map(_known, constants), strict=False))
        values.update(zip(jaxpr.invars, inputs, strict=False))

        def read(atom: Atom) -> Known:
            return _known(atom.val) if isinstance(atom, Literal) else values.get(atom)

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            self._check(eqn, operands, in_loop)
            values.update(zip(eqn.outvars, self._results(eqn, operands, in_loop), strict=False))
        return list(map(read, jaxpr.outvars))

    def _check(self, eqn: JaxprEqn, operands: Sequence[Known], in_loop: bool) -> None:
        for axis, index in _single_indices(eqn, operands).items():
            shape = shape_of(eqn.invars[0])
            # A loop may well read past the end of a table of its own, and mask what it got.
            if index is None or (in_loop and shape not in self._argument_shapes):
                continue
            wrong = np.extract((index < 0) | (index >= shape[axis]), index)
            if wrong.size:
                # JAX has added the length to a negative index.
                written = wrong[0] - shape[axis] if wrong[0] < 0 else wrong[0]
                raise ValueError(
                    f"fn takes index {written} on axis {axis} of an array of shape {shape}, which "
                    f"is out of range; JAX would read another entry in its place. {self._advice}"
                )

    def _results(self, eqn: JaxprEqn, operands: Sequence[Known], in_loop: bool) -> list[Known]:
        name = eqn.primitive.name
        if name in _ARITHMETIC and all(operand is not None for operand in operands):
            return [_known(np.asarray(_ARITHMETIC[name](*operands, **eqn.params)))]
        for inner in inner_programs(eqn):
            if name in _CALLS:
                return self.through(inner, operands, in_loop)
            if eqn.primitive is jax.lax.scan_p:
                self._scan(eqn, inner, operands)
            else:
                self.through(inner, [], in_loop)
        return []

    def _scan(self, eqn: JaxprEqn, body: AnyJaxpr, operands: Sequence[Known]) -> None:
        """Follow the first steps of a scan, whose operands are constants, a carry and rows."""
        # Arrays that are scanned, or stacked, have one more axis outside the body than in it.
        inside = opened(body)[0]
        unscanned = _count_alike(eqn.invars, inside.invars)
        carried = _count_alike(eqn.outvars, inside.outvars)
        fixed = operands[: unscanned - carried]
        carry = operands[unscanned - carried : unscanned]
        steps = range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]
        for step in steps[:_STEPS]:
            rows = [None if array is None else array[step] for array in operands[unscanned:]]
            carry = self.through(body, [*fixed, *carry, *rows], in_loop=True)[:carried]
            if all(value is None for value in (*carry, *rows)):
                break


def check_indices(program: AnyJaxpr, advice: str) -> None:
    """Refuse a program that reads an array at a fixed index which is out of range."""
    _Walk(list(map(shape_of, opened(program)[0].invars)), advice).through(program, [])


def is_transformed(fn: object) -> bool:
    """Tell whether ``jit`` or ``vmap`` made this, so that it is safe to trace.

    Other code may keep a tracer that it is given. ``vmap`` copies the name and the module of what
    it wraps, so only its globals show where it is from.
    """
    home = getattr(fn, "__globals__", {}).get("__name__", "")
    return isinstance(fn, jax.stages.Wrapped) or home.startswith("jax.")
