"""Values at Chebyshev nodes to a ChebTuck: the paper's Algorithm 1."""

import math
from functools import partial
from typing import Literal, overload

import jax
import jax.numpy as jnp

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, mode_products
from .._base.checks import Domain, Sizes
from ..chebyshev.nodes import chebyshev_nodes, coefficient_tensor, to_values
from ..function.chebtuck import ChebTuck, assemble
from ..tensor import components
from ..tensor.decompositions import as_dense
from ..tensor.formats import Tucker
from ..tensor.inputs import on_any_mesh
from ..tensor.truncation import Request, request, truncate
from .narrowing import narrow_first
from .report import Outcome, Report, finish

_coefficients = jax.jit(coefficient_tensor, static_argnums=1)


def node_at(domain: Domain, shape: tuple[int, ...], index: tuple[int, ...]) -> str:
    """Name the node with this index, for a message."""
    along = zip(shape, domain, index, strict=False)
    return checks.format_point(chebyshev_nodes(count, span)[i] for count, span, i in along)


@jax.jit
def _errors(values: Array, coefficients: Array, series: Tucker) -> tuple[Array, Array, Array]:
    """Return, per component, the errors of interpolation, of truncation at nodes, and of rounding.

    The first is estimated by the last two coefficients along each axis.
    """
    grid, sizes = tuple(range(len(series.factors))), jnp.abs(coefficients)
    tails = [jnp.moveaxis(sizes, a, 0)[max(sizes.shape[a] - 2, 1) :].sum(grid) for a in grid]
    sides = [to_values(f, len(f)) for f in series.factors]
    at_nodes = jnp.abs(mode_products(series.core, sides) - values).max(grid)
    return jnp.stack(tails).sum(0), at_nodes, 4 * jnp.finfo(values.dtype).eps * sizes.sum(grid)


def interpolate(
    values: Array, domain: Domain, wanted: Request, full_output: bool
) -> tuple[ChebTuck, Report | None]:
    """Transform checked values and compress their coefficients. Value axes follow the domain's."""
    ndim, nodes = len(domain), math.prod(values.shape[: len(domain)])
    scales = None if is_traced(values) else components.extreme_scales(values, ndim)
    unit = values if scales is None else components.over(values, scales)
    if not full_output and (quick := narrow_first(unit, wanted)) is not None:
        return assemble(domain, components.restored(quick, scales)), None
    coefficients = _coefficients(unit, ndim)
    tucker, error, converged = truncate(coefficients, wanted, measure=full_output)
    function = assemble(domain, components.restored(tucker, scales))
    if not full_output:
        return function, None
    interpolation, at_nodes, rounding = _errors(unit, coefficients, tucker)
    errors, bound = interpolation + at_nodes, math.sqrt(nodes) * error + rounding
    if scales is not None:
        flushed = components.flush_error(tucker)
        interpolation = interpolation * scales
        errors, bound = errors * scales + flushed, bound * scales + flushed
    details = {"interpolation_estimate": interpolation.max(), "truncation_bound": bound.max()}
    total = details["interpolation_estimate"] + details["truncation_bound"]
    if values.ndim > ndim:
        details["component_errors"] = errors
    return function, Report(converged, nodes, errors.max(), total, details)


@overload
def from_values(
    values: ArrayLike,
    domain: ArrayLike | None = ...,
    *,
    nodes: Sizes | None = ...,
    tol: float | None = ...,
    rank: Sizes | None = ...,
    sweeps: int = ...,
    full_output: Literal[False] = ...,
) -> ChebTuck: ...
@overload
def from_values(
    values: ArrayLike,
    domain: ArrayLike | None = ...,
    *,
    nodes: Sizes | None = ...,
    tol: float | None = ...,
    rank: Sizes | None = ...,
    sweeps: int = ...,
    full_output: Literal[True],
) -> tuple[ChebTuck, Report]: ...
@overload
def from_values(
    values: ArrayLike,
    domain: ArrayLike | None = ...,
    *,
    nodes: Sizes | None = ...,
    tol: float | None = ...,
    rank: Sizes | None = ...,
    sweeps: int = ...,
    full_output: bool,
) -> ChebTuck | tuple[ChebTuck, Report]: ...
def from_values(
    values: ArrayLike,
    domain: ArrayLike | None = None,
    *,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> ChebTuck | tuple[ChebTuck, Report]:
    """Build a ChebTuck from values at ``chebyshev_nodes(m, interval)`` on each axis (Algorithm 1).

    Args:
        values: An array with one axis per variable, then any axes of a vector value.
        domain: One ``(low, high)`` pair per variable. By default every axis of ``values`` is a
            variable on [-1, 1], so vector values need a domain.
        nodes: Optional, since the shape of ``values`` fixes them.
        tol: The relative Frobenius error of the coefficient tensor, for each component. Eager.
        rank: The Tucker ranks. Without ``tol``, the call works under ``jit``, ``vmap``, ``grad``.
        sweeps: How many ALS sweeps refine the HOSVD.
        full_output: Whether to return ``(f, report)``.
    """
    shape = checks.real_array(values, "values").shape
    box = checks.as_domain(((-1, 1),) * max(len(shape), 1) if domain is None else domain)
    if len(box) > len(shape):
        raise ValueError(
            f"values has shape {shape}, but domain has {len(box)} axes; "
            "give one (low, high) pair for each axis of values."
        )
    if nodes is not None and checks.per_axis(nodes, len(box), "nodes") != shape[: len(box)]:
        raise ValueError(f"nodes is {nodes}, but values has shape {shape}; leave nodes out.")
    array = as_dense(values, "values", lambda index: node_at(box, shape, index), len(box))
    wanted = request(tol, rank, sweeps, len(box), array.dtype)
    work = partial(interpolate, domain=box, wanted=wanted, full_output=full_output)
    return finish(Outcome(*on_any_mesh(work, array)))
