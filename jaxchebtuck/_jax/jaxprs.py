"""Reading and rewriting jaxprs, in the same way on every supported JAX.

Older JAX keeps a program's constants in a wrapper around its ``Jaxpr``. The newest keeps them in
the ``Jaxpr`` itself, and is about to drop the wrapper's name and its ``jaxpr`` attribute. So no
code names the wrapper, and only ``opened`` and ``closed_like`` tell the two apart.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

#: A ``Jaxpr``, or on older JAX perhaps the wrapper that holds one and its constants.
AnyJaxpr: TypeAlias = Any
#: An operand of an equation.
Atom: TypeAlias = Var | Literal


def is_jaxpr(value: Any) -> bool:
    """Tell whether a value is a program, with or without constants."""
    if isinstance(value, Jaxpr):
        return True
    return hasattr(value, "consts") and isinstance(getattr(value, "jaxpr", None), Jaxpr)


def opened(program: AnyJaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """Return a program's equations, and the values of its ``constvars``."""
    if isinstance(program, Jaxpr):
        return program, getattr(program, "consts", ())
    return program.jaxpr, program.consts


def closed_like(program: AnyJaxpr, jaxpr: Jaxpr, constants: Sequence[Any]) -> AnyJaxpr:
    """Undo ``opened``: return other equations and constants in the form that ``program`` has."""
    if not isinstance(program, Jaxpr):
        return program.replace(jaxpr=jaxpr, consts=list(constants))
    return jaxpr.replace(consts=constants) if constants else jaxpr


def inner_programs(eqn: JaxprEqn) -> Iterator[AnyJaxpr]:
    """Yield the programs that an equation calls."""
    for value in eqn.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else (value,))


def all_equations(program: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations of a program, and of all that it calls."""
    for eqn in opened(program)[0].eqns:
        yield eqn
        for inner in inner_programs(eqn):
            yield from all_equations(inner)


def shape_of(atom: Any) -> tuple[int, ...]:
    """Return the shape of an operand. A token has that of a scalar."""
    return getattr(atom.aval, "shape", ())


def inlined(jaxpr: Jaxpr, chosen: Callable[[JaxprEqn], bool]) -> tuple[Jaxpr, list[Any]]:
    """Replace the ``chosen`` calls by the equations of what they call. They must have no effects.

    Returns:
        The new jaxpr, and the constants of the programs that were called. Those have become its
        first inputs.
    """
    if not any(map(chosen, jaxpr.eqns)):
        return jaxpr, []
    inputs: list[Var] = []
    constants: list[Any] = []
    equations: list[JaxprEqn] = []

    def copy(body: Jaxpr, arguments: Sequence[Atom]) -> list[Atom]:
        """Append a body's equations. It may be called twice, so each result gets a new variable."""
        atoms = dict(zip([*body.constvars, *body.invars], arguments, strict=True))

        def read(atom: Atom) -> Atom:
            return atom if isinstance(atom, Literal) else atoms[atom]

        for eqn in body.eqns:
            operands = list(map(read, eqn.invars))
            results: Sequence[Atom]
            if chosen(eqn):
                (inner,) = inner_programs(eqn)
                called, held = opened(inner)
                stand_ins = [Var(variable.aval) for variable in called.constvars]
                inputs.extend(stand_ins)
                constants.extend(held)
                results = copy(called, [*stand_ins, *operands])
            else:
                results = fresh = [Var(variable.aval) for variable in eqn.outvars]
                equations.append(eqn.replace(invars=operands, outvars=fresh))
            atoms.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, body.outvars))

    outputs = copy(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    flat = jaxpr.replace(invars=[*inputs, *jaxpr.invars], outvars=outputs, eqns=equations)
    return flat, constants
