"""A user's JAX function, traced anew on every build and compiled once for each structure.

A cache keyed on the function would go stale when a global, an attribute or an array that it reads
changes. So the key is the traced program, and the numbers in it are passed as arguments.
"""

import dataclasses
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ..._base.arrays import Array, is_traced, under_trace

# Each argument slows every call, so a program with more literals than this keeps them.
_MOST_LITERALS = 64
# Sums over vectors up to this length are written out.
_SHORT = 8
# The parameters that hold custom derivative and batching rules. Every trace makes new ones.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"}


def inner_programs(eqn: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    """Yield the programs that an equation calls."""
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def opened(program: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """Return a program's equations and constants. The newest JAX has one class for both kinds."""
    jaxpr: Any = getattr(program, "jaxpr", program)
    return jaxpr, getattr(program, "consts", ())


def _all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_programs(eqn):
            yield from _all_equations(opened(inner)[0])


def _has_foreign_rule(eqn: JaxprEqn) -> bool:
    """Tell whether ``vmap`` would run code of the user's, which the program does not show."""
    rule = eqn.params.get("rule")
    module = getattr(getattr(rule, "rule", None), "__module__", None) or ""
    return rule is not None and module.partition(".")[0] != __name__.partition(".")[0]


def _contents(value: Any) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _parameter_key(value: Any) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr, constants = opened(value)
        return _structure(jaxpr), tuple(map(_contents, constants))
    if isinstance(value, list) or type(value) is tuple:
        return tuple(map(_parameter_key, value))
    if isinstance(value, np.ndarray):
        return _contents(value)
    kind: type = type(value)  # 1, 1.0 and True are equal
    return kind, value


def _structure(jaxpr: Jaxpr) -> Hashable:
    """Return a key that two programs share only if they compute the same values."""
    numbers: dict[Var, int] = {}

    def names(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple(
            (a.aval, _contents(a.val) if isinstance(a, Literal) else number(a)) for a in atoms
        )

    def number(variable: Var) -> int:
        return numbers.setdefault(variable, len(numbers))

    def step(eqn: JaxprEqn) -> Hashable:
        options = tuple((k, _parameter_key(v)) for k, v in eqn.params.items() if k not in _RULES)
        return eqn.primitive, options, names(eqn.invars), names(eqn.outvars)

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(step, jaxpr.eqns)), names(jaxpr.outvars)


def _lifted(traced: ClosedJaxpr) -> tuple[Jaxpr, list[Array]]:
    """Turn a program's constants and float literals into its first inputs."""
    jaxpr, constants = traced.jaxpr, list(traced.consts)
    inputs, equations = list(jaxpr.constvars), []
    for eqn in jaxpr.eqns:
        atoms = list(eqn.invars)
        for index, atom in enumerate(atoms):
            exponent = eqn.primitive is jax.lax.pow_p and index == 1  # XLA simplifies known ones
            if isinstance(atom, Literal) and not exponent and _is_float(atom):
                atoms[index] = Var(atom.aval)
                inputs.append(atoms[index])
                constants.append(atom.val)
        equations.append(eqn.replace(invars=atoms))
    if len(constants) > len(traced.consts) + _MOST_LITERALS:
        inputs, equations, constants = list(jaxpr.constvars), jaxpr.eqns, list(traced.consts)
    return jaxpr.replace(constvars=[], invars=[*inputs, *jaxpr.invars], eqns=equations), constants


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


@jax.jit
def _short_sum(*vectors: jax.Array) -> jax.Array:
    """Return the sum of one vector, or the dot product of two."""
    terms = (reduce(operator.mul, entries) for entries in zip(*vectors, strict=True))
    return reduce(operator.add, terms)


def _written_out(eqn: JaxprEqn) -> JaxprEqn:
    """Spell out a sum over a point's coordinates. Mapped over points, XLA does not fuse one."""
    if eqn.primitive not in (jax.lax.reduce_sum_p, jax.lax.dot_general_p):
        return eqn
    kinds: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    *vectors, total = kinds
    short = all(v.ndim == 1 and 0 < v.size <= _SHORT and v.dtype == total.dtype for v in vectors)
    if not short or total.ndim or not _is_float(eqn.outvars[0]):
        return eqn
    if any(any(v.sharding.spec) for v in vectors):  # such a vector cannot be sliced
        return eqn
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(lambda *operands: _short_sum(*operands))(*vectors).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


@dataclasses.dataclass(frozen=True)
class _Code:
    key: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)


def _compile(code: _Code, driver: Callable[..., jax.Array], *static: Hashable) -> Callable:
    jaxpr = code.jaxpr.replace(eqns=list(map(_written_out, code.jaxpr.eqns)))

    def evaluate(constants: Sequence[Array], *arguments: Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, (), *constants, *arguments)[0]

    @jax.jit
    def sample(constants: Sequence[Array], *arrays: Array) -> jax.Array:
        return driver(partial(evaluate, constants), *static, *arrays)

    return sample


_compile_once = lru_cache(maxsize=64)(_compile)


class Program:
    """A function of arrays with one array as its result, as it behaves at this moment.

    Attributes:
        traced: Its jaxpr.
        shape: The shape of its result.
        width: The size of the largest array that it makes.
    """

    def __init__(self, fn: Callable[..., jax.Array], *arguments: jax.ShapeDtypeStruct) -> None:
        # JAX remembers traces by the function, so each gets a new one.
        self.traced = jax.make_jaxpr(lambda *arrays: fn(*arrays))(*arguments)
        self.shape: tuple[int, ...] = self.traced.out_avals[0].shape
        jaxpr, self._constants = _lifted(self.traced)
        equations = list(_all_equations(jaxpr))
        shapes = (getattr(made.aval, "shape", ()) for eqn in equations for made in eqn.outvars)
        self.width = max(map(math.prod, (self.shape, *shapes)))
        self._has_rules = any(_RULES & eqn.params.keys() for eqn in equations)
        self._compiled: dict[Hashable, Callable] = {}
        try:
            self._code = _Code(_structure(jaxpr), jaxpr)
            self._shareable = not jaxpr.effects and not any(map(_has_foreign_rule, equations))
            hash(self._code)
        except TypeError:  # a parameter cannot be compared
            self._code, self._shareable = _Code(None, jaxpr), False
        if not under_trace(self._constants):
            self._constants = [
                constant if not isinstance(constant, np.ndarray) else jax.device_put(constant)
                for constant in self._constants
            ]

    def run(
        self, driver: Callable[..., jax.Array], static: tuple[Hashable, ...], *arrays: Array
    ) -> jax.Array:
        """Return ``driver(function, *static, *arrays)``, compiled."""
        key = (driver, *static)
        if key not in self._compiled:
            # The key leaves out derivative rules, so it is no guide where they may be used.
            share = self._shareable and not (self._has_rules and is_traced(self._constants, arrays))
            self._compiled[key] = (_compile_once if share else _compile)(
                self._code, driver, *static
            )
        return self._compiled[key](self._constants, *arrays)
