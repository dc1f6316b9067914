"""Count the loop steps that a call takes one after another, which is what an accelerator pays for.

Loops of a fixed length are counted from the jaxpr. Where a length or a branch depends on the data,
the program is walked one equation at a time, with those loops in Python. Only the values that
decide a length or a branch are computed.
"""

import sys

import jax
import jax.numpy as jnp
from jax.extend.core import Literal


class _Later:
    """A value that is computed when it is first called for."""

    def __init__(self, compute, *arguments):
        self.compute, self.arguments = compute, arguments

    def __call__(self):
        if self.compute is not None:
            self.value, self.compute = self.compute(*self.arguments), None
        return self.value


def _given(value):
    return lambda: value


def _item(whole, index):
    return _Later(lambda: whole()[index])


def count_steps(fn, *arguments):
    """Return the steps of all scans and while loops of ``fn`` on a GPU. One-step scans are free.

    Arguments may be ``jax.ShapeDtypeStruct`` if no loop or branch depends on the data.
    """
    program = jax.make_jaxpr(fn)(*arguments)
    steps = _fixed_steps(program.eqns)
    if steps is not None:
        return steps
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(20_000)  # each value calls for those that it is made of
    try:
        return _execute(program, [*map(_given, jax.tree.leaves(arguments))])[1]
    finally:
        sys.setrecursionlimit(limit)


def _bodies(equation):
    """Return the jaxprs that an equation may run on a GPU."""
    if platforms := equation.params.get("branches_platforms"):
        suits = [names is None or "cuda" in names for names in platforms]
        return [equation.params["branches"][suits.index(True)]]
    found = jax.tree.leaves(list(equation.params.values()))
    return [each for each in found if hasattr(each, "eqns")]


def _scan_steps(equation):
    length, unroll = equation.params["length"], equation.params["unroll"]
    turns = length // unroll if unroll else 1
    return turns if turns > 1 else 0


def _fixed_steps(equations):
    """Return the steps of some equations, or None if the data decide."""
    total = 0
    for equation in equations:
        kind, inner = equation.primitive.name, [_fixed_steps(b.eqns) for b in _bodies(equation)]
        if kind == "while" or None in inner or (kind == "cond" and len(set(inner)) > 1):
            return None
        if kind == "scan":
            total += _scan_steps(equation) + equation.params["length"] * inner[0]
        else:
            total += inner[0] if kind == "cond" else sum(inner)
    return total


def _execute(program, inputs):
    """Return the outputs of a jaxpr, and the steps that they took."""
    jaxpr = getattr(program, "jaxpr", program)
    names, steps = [*jaxpr.constvars, *jaxpr.invars], 0
    known = dict(zip(names, [*map(_given, getattr(program, "consts", ())), *inputs], strict=True))

    def values(variables):
        return [_given(v.val) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        operands, taken = values(equation.invars), _fixed_steps([equation])
        if taken is None:
            outputs, taken = _WALKERS.get(equation.primitive.name, _call)(equation, operands)
        else:
            results = _Later(_apply, jaxpr, equation, known)
            outputs = [_item(results, index) for index in range(len(equation.outvars))]
        known.update(zip(equation.outvars, outputs, strict=True))
        steps += taken
    return values(jaxpr.outvars), steps


def _apply(jaxpr, equation, known):
    needed = list({v: None for v in equation.invars if not isinstance(v, Literal)})
    alone = jaxpr.replace(constvars=[], invars=needed, eqns=[equation], outvars=equation.outvars)
    return jax.core.eval_jaxpr(alone, [], *[known[v]() for v in needed])


def _call(equation, operands):
    return _execute(_bodies(equation)[0], operands)


def _cond(equation, operands):
    bodies = _bodies(equation)
    return _execute(bodies[min(int(operands[0]()), len(bodies) - 1)], operands[1:])


def _while(equation, operands):
    params, steps = equation.params, 0
    for_test, operands = operands[: params["cond_nconsts"]], operands[params["cond_nconsts"] :]
    for_body, state = operands[: params["body_nconsts"]], operands[params["body_nconsts"] :]
    while jnp.any(_execute(params["cond_jaxpr"], for_test + state)[0][0]()):
        state, taken = _execute(params["body_jaxpr"], for_body + state)
        steps += 1 + taken
    return state, steps


def _scan(equation, operands):
    body, length = equation.params["jaxpr"], equation.params["length"]
    # An operand that is scanned over has one more axis than the body sees, and so has a result.
    sliced = [v.aval.ndim > a.ndim for v, a in zip(equation.invars, body.in_avals, strict=True)]
    carried = sum(
        v.aval.ndim == a.ndim for v, a in zip(equation.outvars, body.out_avals, strict=True)
    )
    whole, scanned = operands[: sliced.count(False)], operands[sliced.count(False) :]
    constants, state = whole[: len(whole) - carried], whole[len(whole) - carried :]
    steps, rows = _scan_steps(equation), [None] * length
    for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
        outputs, taken = _execute(body, constants + state + [_item(x, index) for x in scanned])
        state, rows[index], steps = outputs[:carried], outputs[carried:], steps + taken
    return state + [_Later(_stacked, column) for column in zip(*rows, strict=True)], steps


def _stacked(column):
    return jnp.stack([value() for value in column])


_WALKERS = {"cond": _cond, "while": _while, "scan": _scan}
