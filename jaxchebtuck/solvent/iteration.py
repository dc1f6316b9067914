"""Conjugate gradients on a network, preconditioned by the exact inverse for pure solvent.

The number of steps depends on the ratio of the permittivities, and not on the spacing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import magnitude, to_device
from .._jax.sharding import vary_like
from .equation import Network
from .layout import SolventLayout

#: Down to this tolerance the iteration runs in float32. The energy keeps its dtype's digits all the
#: same, since it is taken at a minimum.
_SINGLE_TOL = 1e-5


class Stopping(NamedTuple):
    """The relative residual at which to stop, and the most steps to take."""

    tol: float
    max_steps: int


class Iterate(NamedTuple):
    """The state of the iteration, for sources divided by ``scale``.

    ``square`` is the residual's norm under the preconditioner, squared; ``first`` was its start.
    """

    field: jax.Array
    residual: jax.Array
    direction: jax.Array
    square: jax.Array
    first: jax.Array
    steps: jax.Array
    scale: jax.Array

    @property
    def error(self) -> jax.Array:
        """The relative residual."""
        return jnp.sqrt(jnp.abs(self.square) / jnp.where(self.first == 0, 1, self.first))

    @property
    def solution(self) -> jax.Array:
        """The correction v, in the dtype of the sources."""
        return self.field.astype(self.scale.dtype) * self.scale


def _precondition(layout: SolventLayout, residual: jax.Array) -> jax.Array:
    # Even for a tight solve, the inverse need not be more exact than the residual is small.
    single = layout.grid.invert(residual.astype(jnp.float32), layout.constants.screening)
    return single.astype(residual.dtype)


def start(layout: SolventLayout, sources: jax.Array, stopping: Stopping) -> Iterate:
    """Return the state before the first step."""
    scale = magnitude(sources)
    dtype = np.float32 if stopping.tol >= _SINGLE_TOL else sources.dtype
    residual = (sources / scale).astype(dtype)
    direction = _precondition(layout, residual)
    square = jnp.sum(residual * direction)
    return Iterate(
        jnp.zeros_like(residual), residual, direction, square, square, jnp.int32(0), scale
    )


def advance(
    layout: SolventLayout, network: Network, state: Iterate, tol: float, until: jax.Array | int
) -> Iterate:
    """Iterate to the tolerance, or until this many steps have been taken in all."""
    network = to_device(network, state.field.dtype)

    def unfinished(state: Iterate) -> jax.Array:
        return (state.error > tol) & (state.steps < until)

    def step(state: Iterate) -> Iterate:
        image = network.apply(layout.grid, state.direction)
        length = state.square / jnp.sum(state.direction * image)
        residual = state.residual - length * image
        descent = _precondition(layout, residual)
        square = jnp.sum(residual * descent)
        return state._replace(
            field=state.field + length * state.direction,
            residual=residual,
            direction=descent + square / state.square * state.direction,
            square=square,
            steps=state.steps + 1,
        )

    return jax.lax.while_loop(unfinished, step, vary_like(state, network))


def _minimiser(stopping: Stopping, layout: SolventLayout, network: Network) -> jax.Array:
    """Return v, or NaN if it was not reached. Its derivatives are implicit."""

    def solve(_: Any, sources: jax.Array) -> jax.Array:
        state = advance(layout, network, start(layout, sources, stopping), *stopping)
        return jnp.where(state.error <= stopping.tol, state.solution, jnp.nan)

    apply = partial(network.apply, layout.grid)
    return jax.lax.custom_linear_solve(apply, network.sources(layout.grid), solve, symmetric=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def least_dissipation(stopping: Stopping, layout: SolventLayout, network: Network) -> jax.Array:
    """Return the minimum of W."""
    return network.dissipation(layout.grid, _minimiser(stopping, layout, network))


@least_dissipation.defjvp
def _least_dissipation_jvp(stopping: Stopping, primals: Any, tangents: Any) -> Any:
    layout, network = primals
    field = _minimiser(stopping, layout, network)
    # At a minimum, the change of v adds nothing.
    return jax.jvp(lambda own: own.dissipation(layout.grid, field), (network,), (tangents[1],))
