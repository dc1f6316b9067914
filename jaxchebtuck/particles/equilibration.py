"""Charge equilibration: the charges of a given total that minimise

    energy(q) + electronegativities . q + hardness . q^2 / 2.

With H the matrix that takes charges to potentials plus hardness times charge, and P the projection
onto charges that sum to zero, they are q = even + y, where ``even`` shares out the total, and

    P H P y = -P (electronegativities + H even).

There is a minimum only if P H P is positive definite on those charges. Both solvers find out, and
give NaN otherwise. Derivatives come from this equation, and not from the steps of a solver.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, magnitude, namespace, nan_unless
from .._jax.sharding import vary_like
from ..kernels.sources import Sources
from .calls import Call
from .inputs import as_mask, as_positions, check_present
from .pipeline import Summation, compiled, summation
from .routes.stages import Route, System, without_absent

#: Maps ``(N, C)`` columns to as many.
Operator: TypeAlias = Callable[[jax.Array], jax.Array]

#: Up to this many sites, a route with no mesh builds the matrix.
_MOST_DENSE = 256
_MOST_ITERATIONS = 2000
#: Conjugate gradients stop at a relative residual of this share of the tolerance.
_RESIDUAL_SHARE = 0.03
#: A random vector has about 1 / sqrt(N) along each direction. Its residual must fall to this share
#: of that, which it cannot where a direction has negative curvature.
_PROBE_SHARE = 0.01


class Targets(NamedTuple):
    """``(N,)`` electronegativities and hardness; the total, or None for zero; the residual."""

    electronegativities: Array
    hardness: Array
    total: Array | None
    residual: Array


def as_targets(
    electronegativities: ArrayLike, hardness: ArrayLike, total: ArrayLike, call: Call, tol: float
) -> Targets:
    """Check the arguments that ``equilibrate`` has beyond those of ``call``."""
    count = len(as_positions(call.positions))
    mask = as_mask(call.mask, (count,))
    per_site = []
    for name, value in (("electronegativities", electronegativities), ("hardness", hardness)):
        array = checks.real_array(value, name)
        if array.shape not in ((), (count,)):
            raise ValueError(
                f"{name} has shape {array.shape}, but there are {count} positions; "
                f"pass one number, or shape ({count},)."
            )
        array = namespace(array).broadcast_to(array, (count,))
        check_present(array, mask, name)
        per_site.append(array.astype(call.dtype))
    charge = checks.real_array(total, "total")
    if charge.ndim:
        raise ValueError(f"total has shape {charge.shape}; pass one number, the net charge.")
    checks.check_finite(charge, "total")
    is_neutral = isinstance(charge, np.ndarray) and charge == 0
    residual = np.array(_RESIDUAL_SHARE * tol, call.dtype)
    return Targets(
        per_site[0], per_site[1], None if is_neutral else charge.astype(call.dtype), residual
    )


class _Problem(NamedTuple):
    """The sums, the widths, the hardness, the ``(N, 1)`` weights of present sites, and H's size."""

    sums: Summation
    variances: jax.Array | None
    hardness: jax.Array
    present: jax.Array
    scale: jax.Array

    def project(self, columns: jax.Array) -> jax.Array:
        """Apply P."""
        means = jnp.sum(self.present * columns, 0, keepdims=True) / self.present.sum().clip(1)
        return self.present * (columns - means)

    def curvature(self, columns: jax.Array) -> jax.Array:
        """Apply H, over its size."""
        potentials = self.sums.potentials(Sources(columns, None, self.variances))
        return (potentials + self.hardness[:, None] * columns) / self.scale

    def apply(self, columns: jax.Array) -> jax.Array:
        """Apply P H P, and the identity to all that P removes, so that there is an inverse."""
        allowed = self.project(columns)
        return self.project(self.curvature(allowed)) + (columns - allowed)


def _dense_solver(problem: _Problem) -> Operator:
    """Build the matrix as one sum with a channel for each site, and factor it."""
    matrix = problem.apply(jnp.eye(len(problem.hardness), dtype=problem.scale.dtype))
    return partial(jax.scipy.linalg.cho_solve, (jnp.linalg.cholesky(matrix), True))


class _Iterate(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    product: jax.Array
    is_convex: jax.Array
    steps: jax.Array


def _conjugate_gradients(problem: _Problem, tolerance: Array, right: jax.Array) -> jax.Array:
    """Solve by conjugate gradients, with the hardness as the preconditioner.

    A symmetric structure may never excite its unstable direction. So a random right side rides
    along as a second channel, to find negative curvature if there is any.
    """
    count = len(right)
    size = magnitude(right)
    probe = np.random.default_rng(0).normal(size=(count, 1)).astype(right.dtype)
    sides = jnp.hstack([right / size, probe])
    tolerances = jnp.stack([tolerance, jnp.asarray(_PROBE_SHARE / math.sqrt(count), right.dtype)])
    goals = tolerances**2 * jnp.sum(sides * sides, 0)
    diagonal = jnp.maximum(problem.hardness / problem.scale, 0.01)[:, None]

    def precondition(residual: jax.Array) -> jax.Array:
        allowed = problem.project(residual)
        return problem.project(allowed / diagonal) + (residual - allowed)

    def unfinished(state: _Iterate) -> jax.Array:
        return jnp.sum(state.residual * state.residual, 0) > goals

    def goes_on(state: _Iterate) -> jax.Array:
        return unfinished(state).any() & state.is_convex & (state.steps < _MOST_ITERATIONS)

    def iterate(state: _Iterate) -> _Iterate:
        active = unfinished(state)
        image = problem.apply(state.direction)
        curvature = jnp.sum(state.direction * image, 0)
        step = jnp.where(active, state.product / curvature, 0)[None]
        residual = state.residual - step * image
        steepest = precondition(residual)
        product = jnp.sum(residual * steepest, 0)
        memory = jnp.where(active, product / state.product, 0)[None]
        return _Iterate(
            solution=state.solution + step * state.direction,
            residual=residual,
            direction=steepest + memory * state.direction,
            product=product,
            is_convex=jnp.all(~active | (curvature > 0)),
            steps=state.steps + 1,
        )

    steepest = precondition(sides)
    product = jnp.sum(sides * steepest, 0)
    start = _Iterate(0 * sides, sides, steepest, product, jnp.asarray(True), jnp.int32(0))
    end = jax.lax.while_loop(goes_on, iterate, vary_like(start, problem.sums.prepared.placed))
    solved = end.is_convex & ~unfinished(end).any()
    return end.solution[:, :1] * size * nan_unless(solved, right.dtype)


@compiled
def equilibrate(route: Route, system: System, targets: Targets) -> jax.Array:
    """Return the ``(N,)`` charges of least energy, or NaN if there is no minimum."""
    sums, sources = summation(route, system)
    present = without_absent(jnp.ones_like(sources.charges), sums.mask)
    hardness = without_absent(targets.hardness, sums.mask)
    variances = None if sources.variances is None else jnp.asarray(sources.variances)
    scale = jnp.where(hardness.any(), magnitude(hardness), sums.short.strength)
    problem = _Problem(sums, variances, hardness, present, jax.lax.stop_gradient(scale))

    slopes = without_absent(targets.electronegativities, sums.mask)[:, None] / problem.scale
    even = jnp.zeros_like(present)
    if targets.total is not None:
        even = present * targets.total / present.sum().clip(1)
        slopes += problem.curvature(even)

    fixed = jax.lax.stop_gradient(problem)
    solver: Operator = partial(_conjugate_gradients, fixed, targets.residual)
    if route.name != "tensor" and len(hardness) <= _MOST_DENSE:
        solver = _dense_solver(fixed)
    rest = jax.lax.custom_linear_solve(
        problem.apply, -problem.project(slopes), lambda _, right: solver(right), symmetric=True
    )
    return without_absent(sums.checked(even + problem.project(rest))[:, 0], sums.mask)
