"""Values at Chebyshev nodes to a ChebTuck: the paper's Algorithm 1."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._base import checks
from .._base.arrays import Array
from .._base.checks import Domain
from ..chebyshev.nodes import chebyshev_nodes, coefficient_tensor
from ..function.chebtuck import ChebTuck, assemble
from ..tensor.decompositions import as_dense
from ..tensor.truncation import Request, request, truncate
from .narrowing import narrow_first
from .report import Report, finish

_coefficients = jax.jit(coefficient_tensor)


def node_at(domain: Domain, shape: tuple[int, ...], index: tuple[int, ...]) -> str:
    """Name the node with this index, for a message."""
    along = zip(shape, domain, index, strict=True)
    return checks.format_point(chebyshev_nodes(count, span)[i] for count, span, i in along)


@jax.jit
def _interpolation_estimate(coefficients: Array) -> Array:
    """Estimate the interpolation error by the last two coefficients along each axis."""
    tails = [
        jnp.abs(jnp.moveaxis(coefficients, axis, 0)[max(count - 2, 1) :]).sum()
        for axis, count in enumerate(coefficients.shape)
    ]
    return sum(tails)


def interpolate(
    values: Array, domain: Domain, wanted: Request, full_output: bool
) -> tuple[ChebTuck, Report | None]:
    """Transform checked values and compress their coefficients."""
    if not full_output and (quick := narrow_first(values, wanted)) is not None:
        return assemble(domain, quick), None
    coefficients = _coefficients(values)
    tucker, error, converged = truncate(coefficients, wanted, measure=full_output)
    function = assemble(domain, tucker)
    if not full_output:
        return function, None
    size = math.sqrt(values.size)
    rounding = 4 * jnp.finfo(values.dtype).eps * jnp.abs(coefficients).sum()
    interpolation = _interpolation_estimate(coefficients)
    at_nodes = function.on_grid(*map(chebyshev_nodes, values.shape, domain))
    estimate = interpolation + jnp.abs(at_nodes - values).max()
    details = {"interpolation_estimate": interpolation, "truncation_bound": size * error + rounding}
    return function, Report(converged, values.size, estimate, sum(details.values()), details)


def from_values(
    values: Any,
    domain: Any = None,
    *,
    nodes: Any = None,
    tol: float | None = None,
    rank: Any = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Any:
    """Build a ChebTuck from values at ``chebyshev_nodes(m, interval)`` on each axis (Algorithm 1).

    Args:
        values: An array with one axis per variable.
        domain: One ``(low, high)`` pair per axis; by default [-1, 1] on each.
        nodes: Optional, since the shape of ``values`` fixes them.
        tol: The relative Frobenius error of the coefficient tensor. Eager.
        rank: The Tucker ranks. Without ``tol``, the call works under ``jit``, ``vmap``, ``grad``.
        sweeps: How many ALS sweeps refine the HOSVD.
        full_output: Whether to return ``(f, report)``.
    """
    shape = checks.real_array(values, "values").shape
    box = checks.as_domain(((-1, 1),) * max(len(shape), 1) if domain is None else domain)
    if len(box) != len(shape):
        raise ValueError(
            f"values has shape {shape}, but domain has {len(box)} axes; "
            "give one (low, high) pair for each axis of values."
        )
    if nodes is not None and checks.per_axis(nodes, len(box), "nodes") != shape:
        raise ValueError(f"nodes is {nodes}, but values has shape {shape}; leave nodes out.")
    array = as_dense(values, "values", lambda index: node_at(box, shape, index))
    wanted = request(tol, rank, sweeps, array.ndim, array.dtype)
    return finish(*interpolate(array, box, wanted, full_output))
