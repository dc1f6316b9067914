"""A user's JAX function, traced anew on every build and compiled once for each structure.

``jax.jit`` finds compiled code by the function object. That misses for each new closure, and it
goes stale when a global, an attribute or an array that the function reads has changed. So the
cache here goes by the traced program, in three steps:

1. ``_parametrised`` turns the program's arrays and floats into arguments, so that a sweep over
   them finds the same code.
2. ``_structure`` describes all that is left, as a key.
3. On a miss, ``_detached`` makes the copy that is compiled and kept. It shares no memory with the
   user, who may change an array in place or want it freed.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._base.arrays import Array, is_traced, under_trace
from .jaxprs import (
    AnyJaxpr,
    Atom,
    all_equations,
    closed_like,
    inlined,
    inner_programs,
    is_jaxpr,
    opened,
    shape_of,
)

#: Takes the program as a function, any static arguments, and arrays; and calls the program.
Driver: TypeAlias = Callable[..., jax.Array]

# How many programs keep their compiled code.
_CACHED_PROGRAMS = 64
# A program is not cached if the arrays that cannot become arguments have more entries than this.
_MOST_COPIED = 2**15
# Each argument slows every call, so a program with more float literals than this keeps them.
_MOST_LITERALS = 64
# Sums over vectors up to this length are written out.
_SHORT = 8
# The parameters that hold custom derivative and batching rules. Every trace makes new ones.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"}


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _held_arrays(program: AnyJaxpr) -> Iterator[Any]:
    """Yield the arrays that are part of a program, or of any that it calls."""
    jaxpr, constants = opened(program)
    yield from constants
    for eqn in jaxpr.eqns:
        yield from (atom.val for atom in eqn.invars if isinstance(atom, Literal) and shape_of(atom))
        for inner in inner_programs(eqn):
            yield from _held_arrays(inner)


def _is_plain_call(eqn: JaxprEqn) -> bool:
    """Tell whether a call has no effect and changes no type, so that its body can replace it."""
    (inner,) = inner_programs(eqn)
    body = opened(inner)[0]
    outside = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    inside = [atom.aval for atom in (*body.invars, *body.outvars)]
    return not eqn.effects and outside == inside


def _is_jit_over_arrays(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "jit" or not _is_plain_call(eqn):
        return False
    return any(True for inner in inner_programs(eqn) for _ in _held_arrays(inner))


def _parametrised(traced: AnyJaxpr) -> tuple[Jaxpr, list[Array]]:
    """Turn a program's constants and float literals into its first inputs, and return them too.

    A ``jit`` within it keeps the arrays that it closes over to itself, so it is inlined.
    """
    jaxpr, own = opened(traced)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    constants = list(own)
    if not jaxpr.effects:
        jaxpr, freed = inlined(jaxpr, _is_jit_over_arrays)
        constants = freed + constants
    inputs: list[Var] = []
    literals = []
    equations = []
    for eqn in jaxpr.eqns:
        atoms = list(eqn.invars)
        for index, atom in enumerate(atoms):
            is_exponent = eqn.primitive is jax.lax.pow_p and index == 1  # XLA simplifies known ones
            if isinstance(atom, Literal) and _is_float(atom) and not is_exponent:
                inputs.append(Var(atom.aval))
                literals.append(atom.val)
                atoms[index] = inputs[-1]
        equations.append(eqn.replace(invars=atoms))
    if len(literals) > _MOST_LITERALS:
        return jaxpr, constants
    return jaxpr.replace(invars=[*inputs, *jaxpr.invars], eqns=equations), literals + constants


def _contents(value: Any) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _parameter_key(value: Any) -> Hashable:
    if is_jaxpr(value):
        jaxpr, constants = opened(value)
        return _structure(jaxpr), tuple(map(_contents, constants))
    kind: type = type(value)  # 1, 1.0 and True are equal
    if isinstance(value, list | tuple):
        return kind, tuple(map(_parameter_key, value))
    return kind, _contents(value) if isinstance(value, np.ndarray) else value


def _structure(jaxpr: Jaxpr) -> Hashable:
    """Return a key that two programs share only if they compute the same values."""
    numbers: dict[Var, int] = {}

    def name(atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _contents(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def names(atoms: Sequence[Atom]) -> Hashable:
        return tuple(map(name, atoms))

    def step(eqn: JaxprEqn) -> Hashable:
        parameters = tuple(
            (key, _parameter_key(value)) for key, value in eqn.params.items() if key not in _RULES
        )
        return eqn.primitive, parameters, names(eqn.invars), names(eqn.outvars)

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(step, jaxpr.eqns)), names(jaxpr.outvars)


def _runs_hidden_code(eqn: JaxprEqn) -> bool:
    """Tell whether an equation calls Python of the user's, which the program does not show."""
    if eqn.effects or "callback" in eqn.primitive.name:
        return True
    rule = eqn.params.get("rule")  # that of ``custom_vmap``, which may be this package's own
    module = getattr(getattr(rule, "rule", None), "__module__", None) or ""
    return rule is not None and module.partition(".")[0] != __name__.partition(".")[0]


def _cache_key(jaxpr: Jaxpr) -> Hashable | None:
    """Return a program's key in the cache, or None if it must stay out."""
    # The primitives of a "high" jaxpr are Python objects, whose contents cannot be read.
    if getattr(jaxpr, "is_high", False) or any(map(_runs_hidden_code, all_equations(jaxpr))):
        return None
    if sum(map(np.size, _held_arrays(jaxpr))) > _MOST_COPIED:
        return None
    try:
        key = _structure(jaxpr)
        hash(key)
    except TypeError:  # a parameter cannot be compared
        return None
    return key


def _has_derivative_rule(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return False
    return not any(opened(inner)[1] for inner in inner_programs(eqn))


def _detached(value: Any) -> Any:
    """Copy a program, or a parameter of an equation, so that it holds nothing of the user's.

    Arrays are copied. Custom derivative rules are closures, and are dropped: the copy is only
    ever evaluated.
    """
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Literal):
        return value if np.isscalar(value.val) else Literal(np.array(value.val), value.aval)
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):
        return getattr(value, "_make", tuple)(map(_detached, value))
    if not is_jaxpr(value):
        return value
    jaxpr, constants = opened(value)
    jaxpr = inlined(jaxpr, _has_derivative_rule)[0]
    equations = [
        eqn.replace(
            invars=list(map(_detached, eqn.invars)),
            params={key: _detached(parameter) for key, parameter in eqn.params.items()},
        )
        for eqn in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=equations, outvars=list(map(_detached, jaxpr.outvars)))
    return closed_like(value, jaxpr, list(map(np.array, constants)))


@jax.jit
def _short_sum(*vectors: jax.Array) -> jax.Array:
    """Return the sum of one vector, or the dot product of two."""
    terms = (reduce(operator.mul, entries) for entries in zip(*vectors, strict=True))
    return reduce(operator.add, terms)


def _written_out(eqn: JaxprEqn) -> JaxprEqn:
    """Spell out a sum over a point's coordinates, as in ``p @ p``.

    Mapped over points, it would be a reduction along a short axis. XLA does not fuse that with
    the work around it, and so writes all the points to memory first.
    """
    if eqn.primitive not in (jax.lax.reduce_sum_p, jax.lax.dot_general_p):
        return eqn
    kinds: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    *vectors, total = kinds
    short = all(v.ndim == 1 and 0 < v.size <= _SHORT and v.dtype == total.dtype for v in vectors)
    if not short or total.ndim or not _is_float(eqn.outvars[0]):
        return eqn
    if any(any(vector.sharding.spec) for vector in vectors):  # such a vector cannot be sliced
        return eqn
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(lambda *operands: _short_sum(*operands))(*vectors).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _jitted(jaxpr: Jaxpr, driver: Driver, static: tuple[Hashable, ...]) -> Callable[..., jax.Array]:
    """Return the driver of a program, as a jitted function of its constants and of arrays."""
    jaxpr = jaxpr.replace(eqns=list(map(_written_out, jaxpr.eqns)))

    def evaluate(constants: Sequence[Array], *arguments: Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, (), *constants, *arguments)[0]

    @jax.jit
    def sample(constants: Sequence[Array], *arrays: Array) -> jax.Array:
        return driver(partial(evaluate, constants), *static, *arrays)

    return sample


@lru_cache(maxsize=_CACHED_PROGRAMS)
def _shared_code(key: Hashable) -> dict[Hashable, Callable[..., jax.Array]]:
    """Return the jitted drivers of all programs with this key. The callers fill it."""
    return {}


class Program:
    """A function of arrays with one array as its result, as it behaves at this moment.

    Attributes:
        traced: Its jaxpr, with the constants.
        shape: The shape of its result.
        width: The size of the largest array that it makes.
    """

    def __init__(self, fn: Callable[..., jax.Array], *arguments: jax.ShapeDtypeStruct) -> None:
        # JAX remembers traces by the function, so each gets a new one.
        self.traced: AnyJaxpr = jax.make_jaxpr(lambda *arrays: fn(*arrays))(*arguments)
        self._jaxpr, self._constants = _parametrised(self.traced)
        equations = list(all_equations(self._jaxpr))
        made = [shape_of(result) for eqn in equations for result in eqn.outvars]
        self.shape: tuple[int, ...] = self.traced.out_avals[0].shape
        self.width = max(map(math.prod, [self.shape, *made]))
        self._has_rules = any(_RULES & eqn.params.keys() for eqn in equations)
        key = _cache_key(self._jaxpr)
        self._shared = None if key is None else _shared_code(key)
        self._private: dict[Hashable, Callable[..., jax.Array]] = {}
        if not under_trace(self._constants):
            self._constants = [
                jax.device_put(constant) if isinstance(constant, np.ndarray) else constant
                for constant in self._constants
            ]

    @property
    def closes_over_tracers(self) -> bool:
        """Whether the function reads a value of a ``jit``, ``vmap`` or ``grad`` around it."""
        return is_traced(self._constants)

    def run(self, driver: Driver, static: tuple[Hashable, ...], *arrays: Array) -> jax.Array:
        """Return ``driver(function, *static, *arrays)``, compiled."""
        # Shared code has no derivative rules, so it will not do where they may be used.
        needs_rules = self._has_rules and is_traced(self._constants, arrays)
        code = self._private if needs_rules or self._shared is None else self._shared
        if (driver, static) not in code:
            jaxpr = _detached(self._jaxpr) if code is self._shared else self._jaxpr
            code[driver, static] = _jitted(jaxpr, driver, static)
        return code[driver, static](self._constants, *arrays)
