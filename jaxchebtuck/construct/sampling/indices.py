"""Finds a fixed index that is out of range. JAX clamps one, and the function is then another."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .programs import inner_programs, opened

#: The value of an integer or boolean variable, or None if it is not known before the call.
Known = np.ndarray | None

# How many steps of a loop are followed.
_STEPS = 16
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def _spread(
    x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new), shape)


# What JAX does to an index on its way, in NumPy.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b: a < b,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "device_put": lambda x, *_, **__: x,
    "broadcast_in_dim": _spread,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "iota": lambda shape, dimension, **_: _spread(np.arange(shape[dimension]), shape, [dimension]),
}


def _known(value: Any) -> Known:
    if isinstance(value, jax.core.Tracer) or not hasattr(value, "__array__"):
        return np.asarray(value) if isinstance(value, int) else None
    small_whole = getattr(value.dtype, "kind", "") in ("i", "b") and value.size <= 4096
    return np.asarray(value) if small_whole else None


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _single_indices(eqn: JaxprEqn, inputs: Sequence[Known]) -> dict[int, Known]:
    """Return, by axis, the indices at which an equation reads single entries with no check."""
    if eqn.primitive is jax.lax.dynamic_slice_p:
        starts = dict(enumerate(inputs[1:]))
    elif eqn.primitive is jax.lax.gather_p and inputs[1] is not None:
        mode, numbers = eqn.params["mode"], eqn.params["dimension_numbers"]
        # Under vmap a dynamic slice becomes a gather that clips, and that drops no axis.
        mapped = mode == jax.lax.GatherScatterMode.CLIP and not numbers.collapsed_slice_dims
        if mode != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS and not mapped:
            return {}
        axes = numbers.start_index_map
        starts = dict(zip(axes, np.moveaxis(inputs[1], -1, 0), strict=True))
    else:
        return {}
    return {axis: at for axis, at in starts.items() if eqn.params["slice_sizes"][axis] == 1}


class _Walk:
    """Follows known integers through a program, and raises at the first that is out of range."""

    def __init__(self, arguments: Sequence[tuple[int, ...]], advice: str) -> None:
        self._arguments, self._advice = arguments, advice

    def through(
        self, program: Jaxpr | ClosedJaxpr, inputs: Sequence[Known], in_loop: bool = False
    ) -> list[Known]:
        jaxpr, constants = opened(program)
        values: dict[Var, Known] = dict(zip(jaxpr.constvars, map(_known, constants), strict=False))
        values.update(zip(jaxpr.invars, inputs, strict=False))

        def read(atom: Var | Literal) -> Known:
            return _known(atom.val) if isinstance(atom, Literal) else values.get(atom)

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            self._check(eqn, operands, in_loop)
            values.update(zip(eqn.outvars, self._results(eqn, operands, in_loop), strict=False))
        return list(map(read, jaxpr.outvars))

    def _check(self, eqn: JaxprEqn, operands: Sequence[Known], in_loop: bool) -> None:
        for axis, index in _single_indices(eqn, operands).items():
            shape = _shape(eqn.invars[0])
            # A loop may well read past the end of a table of its own, and mask what it got.
            if index is None or (in_loop and shape not in self._arguments):
                continue
            wrong = np.extract((index < 0) | (index >= shape[axis]), index)
            if wrong.size:
                written = wrong[0] - shape[axis] * (wrong[0] < 0)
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

    def _scan(self, eqn: JaxprEqn, body: Jaxpr | ClosedJaxpr, operands: Sequence[Known]) -> None:
        # Arrays that are scanned, or stacked, have one more axis outside the body than in it.
        inside, length = opened(body)[0], eqn.params["length"]
        whole = sum(_shape(a) == _shape(b) for a, b in zip(eqn.invars, inside.invars, strict=True))
        pairs = zip(eqn.outvars, inside.outvars, strict=True)
        carried = sum(_shape(a) == _shape(b) for a, b in pairs)
        fixed, carry = operands[: whole - carried], operands[whole - carried : whole]
        for step in range(length)[:: -1 if eqn.params["reverse"] else 1][:_STEPS]:
            rows = [None if array is None else array[step] for array in operands[whole:]]
            carry = self.through(body, [*fixed, *carry, *rows], in_loop=True)[:carried]
            if all(value is None for value in (*carry, *rows)):
                break


def check_indices(program: ClosedJaxpr, advice: str) -> None:
    """Refuse a program that reads an array at a fixed index which is out of range."""
    _Walk(list(map(_shape, program.jaxpr.invars)), advice).through(program, [])
