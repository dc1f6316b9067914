"""The steps of an optax optimiser that follow alternating least squares."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..._base.arrays import Array, to_device, under_trace
from ..._base.checks import float_dtype
from ..._jax.programs import Program
from ..._jax.sharding import vary_like
from ...function.chebtuck import ChebTuck
from ..sampling.host_series import flat_series
from .least_squares import Equations, residual


class Optimizer(Protocol):
    """What an optax optimiser, such as ``optax.adam(1e-3)``, has."""

    @property
    def init(self) -> Callable[..., Any]:
        """Map parameters to a state."""

    @property
    def update(self) -> Callable[..., Any]:
        """Map gradients and a state to a change and the next state."""


class _Progress(NamedTuple):
    """The present function and optimiser state, and the function of the least loss so far."""

    function: ChebTuck
    state: Any
    best: ChebTuck
    least: jax.Array


def descend(
    optimizer: Optimizer | None, steps: int, start: ChebTuck, equations: Equations
) -> ChebTuck:
    """Run the optimiser on the mean squared misfit, and return the best series that it met."""
    if optimizer is None:
        return _by_default(steps, start, equations)
    if under_trace(start, equations):
        return _descend(optimizer, steps, start, equations)
    # Each call of optax.adam makes new functions, so compiled code is found by what they compute.
    leaves, tree = jax.tree.flatten((start, equations))

    def flat(*arrays: jax.Array) -> jax.Array:
        return ravel_pytree(_descend(optimizer, steps, *jax.tree.unflatten(tree, arrays)))[0]

    program = Program(flat, *(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))
    return ravel_pytree(start)[1](program.run(_call, (), *leaves))


def _call(fn: Callable[..., jax.Array], *arrays: Array) -> jax.Array:
    return fn(*arrays)


@partial(jax.jit, static_argnums=0)
def _by_default(steps: int, start: ChebTuck, equations: Equations) -> ChebTuck:
    return _descend(None, steps, start, equations)


def _descend(
    optimizer: Optimizer | None, steps: int, start: ChebTuck, equations: Equations
) -> ChebTuck:
    import optax  # its import takes half a second, which only this call should pay

    solver = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    dtype = equations.data.dtype

    def loss(function: ChebTuck) -> jax.Array:
        misfit = residual(flat_series(to_device(function, dtype)), equations)
        return jnp.mean(misfit**2).astype(function.dtype)

    def step(_: Array, now: _Progress) -> _Progress:
        value, slope = jax.value_and_grad(loss)(now.function)
        best = jax.tree.map(partial(jnp.where, value < now.least), now.function, now.best)
        change, state = solver.update(
            slope, now.state, now.function, value=value, grad=slope, value_fn=loss
        )
        moved = optax.apply_updates(now.function, change)
        return _Progress(moved, state, best, jnp.fmin(value, now.least))

    # Older optax keeps part of its state in JAX's default dtype, so the parameters take that too.
    start = to_device(start, float_dtype())
    first = vary_like(_Progress(start, solver.init(start), start, loss(start)), equations)
    return to_device(jax.lax.fori_loop(0, steps + 1, step, first).best, dtype)
