"""Values at Chebyshev nodes to a ChebTuck: the paper's Algorithm 1."""

import math
from functools import partial
from typing import Any, Literal, Unpack, overload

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
from ..tensor.truncation import truncate
from .narrowing import narrow_first
from .options import Options, TruncationKeywords, checked_options
from .report import Constructed, Outcome, Report, finish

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
    axes = tuple(range(len(series.factors)))
    sizes = jnp.abs(coefficients)
    tails = [jnp.moveaxis(sizes, axis, 0)[max(sizes.shape[axis] - 2, 1) :] for axis in axes]
    interpolation = jnp.stack([tail.sum(axes) for tail in tails]).sum(0)
    sides = [to_values(factor, len(factor)) for factor in series.factors]
    at_nodes = jnp.abs(mode_products(series.core, sides) - values).max(axes)
    rounding = 4 * jnp.finfo(values.dtype).eps * sizes.sum(axes)
    return interpolation, at_nodes, rounding


def interpolate(values: Array, domain: Domain, options: Options) -> Outcome:
    """Transform checked values and compress their coefficients. Value axes follow the domain's."""
    ndim = len(domain)
    wanted = options.request(values.dtype)
    scales = None if is_traced(values) else components.extreme_scales(values, ndim)
    tame = values if scales is None else components.over(values, scales)
    if not options.full_output and (quick := narrow_first(tame, wanted)) is not None:
        return Outcome(assemble(domain, components.restored(quick, scales)))
    coefficients = _coefficients(tame, ndim)
    faults: list[str] = []
    tucker, truncation_error, converged = truncate(
        coefficients, wanted, measure=options.full_output, warn=faults.append
    )
    function = assemble(domain, components.restored(tucker, scales))
    if not options.full_output:
        return Outcome(function, None, tuple(faults))

    count = math.prod(values.shape[:ndim])
    interpolation, at_nodes, rounding = _errors(tame, coefficients, tucker)
    errors = interpolation + at_nodes
    bound = math.sqrt(count) * truncation_error + rounding
    if scales is not None:
        flushed = components.flush_error(tucker)
        interpolation = interpolation * scales
        errors = errors * scales + flushed
        bound = bound * scales + flushed
    details = {"interpolation_estimate": interpolation.max(), "truncation_bound": bound.max()}
    total = details["interpolation_estimate"] + details["truncation_bound"]
    if values.ndim > ndim:
        details["component_errors"] = errors
    return Outcome(function, Report(converged, count, errors.max(), total, details), tuple(faults))


@overload
def from_values(
    values: ArrayLike,
    domain: ArrayLike | None = ...,
    *,
    full_output: Literal[False] = ...,
    **keywords: Unpack[TruncationKeywords],
) -> ChebTuck: ...
@overload
def from_values(
    values: ArrayLike,
    domain: ArrayLike | None = ...,
    *,
    full_output: Literal[True],
    **keywords: Unpack[TruncationKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def from_values(*arguments: Any, full_output: bool, **keywords: Any) -> Constructed: ...
def from_values(  # type: ignore[misc]
    values: ArrayLike,
    domain: ArrayLike | None = None,
    *,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    full_output: bool = False,
) -> Constructed:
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

    Returns:
        The ``ChebTuck``, and with ``full_output`` its ``Report``.
    """
    shape = checks.real_array(values, "values").shape
    box = checks.as_domain(((-1, 1),) * max(len(shape), 1) if domain is None else domain)
    if len(box) > len(shape):
        raise ValueError(
            f"values has shape {shape}, but domain has {len(box)} axes; "
            "give one (low, high) pair for each axis of values."
        )
    options = checked_options(
        len(box), nodes=nodes, tol=tol, rank=rank, sweeps=sweeps, full_output=full_output
    )
    if options.nodes not in (None, shape[: len(box)]):
        raise ValueError(f"nodes is {nodes}, but values has shape {shape}; leave nodes out.")
    array = as_dense(values, "values", partial(node_at, box, shape), len(box))
    return finish(on_any_mesh(partial(interpolate, domain=box, options=options), array))
