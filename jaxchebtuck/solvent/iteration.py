"""Conjugate gradients on a network, preconditioned by the exact inverse for pure solvent.

The number of steps depends on the ratio of the permittivities, and not on the spacing.

Away from the molecule the preconditioner is the true inverse, so a residual that is zero there
stays zero. The steps therefore need only an inner box, the core with a few layers of the tail. One
solve on the whole grid first clears the residual outside that box, and one more at the end carries
the solution out of it.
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


class Problem(NamedTuple):
    """What stays fixed during the steps.

    Attributes:
        network: That of the inner box.
        scale: By which the sources were divided, so that their squares stay in range.
        outer: The field, on the whole grid, of the sources outside the inner box.
    """

    network: Network
    scale: jax.Array
    outer: jax.Array


class Iterate(NamedTuple):
    """The state of the iteration, in the inner box.

    ``square`` is the residual's norm under the preconditioner, squared; ``first`` was its start.
    """

    field: jax.Array
    residual: jax.Array
    direction: jax.Array
    square: jax.Array
    first: jax.Array
    steps: jax.Array

    @property
    def error(self) -> jax.Array:
        """The relative residual."""
        return jnp.sqrt(jnp.abs(self.square) / jnp.where(self.first == 0, 1, self.first))


def _cropped(layout: SolventLayout, field: jax.Array) -> jax.Array:
    """Return a field's part in the inner box."""
    inner = slice(layout.sizes.trim, -layout.sizes.trim)
    return field.reshape(layout.grid.shape)[inner, inner, inner].ravel()


def _padded(layout: SolventLayout, field: jax.Array) -> jax.Array:
    """Undo ``_cropped``, with zeros."""
    trim = layout.sizes.trim
    return jnp.pad(field.reshape(layout.grid.cropped(trim).shape), trim).ravel()


def start(
    layout: SolventLayout, network: Network, sources: jax.Array, stopping: Stopping
) -> tuple[Problem, Iterate]:
    """Return the problem of the inner box, and the state before the first step."""
    dtype = np.float32 if stopping.tol >= _SINGLE_TOL else sources.dtype
    scale = magnitude(sources)
    sources = (sources / scale).astype(dtype)
    network = to_device(jax.tree.map(partial(_cropped, layout), network), dtype)
    constants, box = to_device((layout.constants, layout.grid.cropped(layout.sizes.trim)), dtype)

    inside = box.without_faces(_cropped(layout, sources))
    outer = layout.grid.invert(sources - _padded(layout, inside), constants.screening)
    outer /= constants.dielectric
    residual = inside - box.without_faces(network.apply(box, _cropped(layout, outer)))
    direction = box.invert(residual, constants.screening)
    square = jnp.sum(residual * direction)
    state = Iterate(jnp.zeros_like(residual), residual, direction, square, square, jnp.int32(0))
    return Problem(network, scale, outer), state


def advance(
    layout: SolventLayout, network: Network, state: Iterate, tol: float, until: jax.Array | int
) -> Iterate:
    """Iterate on the inner network to the tolerance, or until so many steps are taken in all."""
    box = layout.grid.cropped(layout.sizes.trim)
    precondition = box.inverse(state.field.dtype, layout.constants.screening)
    # As a factor, this lets XLA keep the stencil in one flat loop.
    inside = jnp.sign(box.without_faces(box.volumes())).astype(state.field.dtype)

    def unfinished(state: Iterate) -> jax.Array:
        return (state.error > tol) & (state.steps < until)

    def step(state: Iterate) -> Iterate:
        image = inside * network.apply(box, state.direction)
        length = state.square / jnp.sum(state.direction * image)
        residual = state.residual - length * image
        descent = precondition(residual)
        square = jnp.sum(residual * descent)
        return state._replace(
            field=state.field + length * state.direction,
            residual=residual,
            direction=descent + square / state.square * state.direction,
            square=square,
            steps=state.steps + 1,
        )

    return jax.lax.while_loop(unfinished, step, vary_like(state, network))


def solution(layout: SolventLayout, problem: Problem, state: Iterate) -> jax.Array:
    """Return v on the whole grid, in the dtype of the sources."""
    box = layout.grid.cropped(layout.sizes.trim)
    box, screening = to_device((box, layout.constants.screening), state.field.dtype)
    # These sources would make the same field in pure solvent, and there it is known everywhere.
    couplings = tuple(box.couplings(axis) for axis in range(3))
    pure = Network(couplings, (), screening * box.volumes(), None)
    sources = _padded(layout, box.without_faces(pure.apply(box, state.field)))
    field = problem.outer + layout.grid.invert(sources, screening)
    return field.astype(problem.scale.dtype) * problem.scale


def _minimiser(stopping: Stopping, layout: SolventLayout, network: Network) -> jax.Array:
    """Return v, or NaN if it was not reached. Its derivatives are implicit."""

    def solve(_: Any, sources: jax.Array) -> jax.Array:
        problem, state = start(layout, network, sources, stopping)
        state = advance(layout, problem.network, state, *stopping)
        return jnp.where(state.error <= stopping.tol, solution(layout, problem, state), jnp.nan)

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
