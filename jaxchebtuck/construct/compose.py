"""Functions of ChebTucks. Powers and quotients come here too."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, ArrayLike
from .._base.checks import Sizes
from ..function.chebtuck import ChebTuck
from ..function.quotients import broadcasting
from ..tensor import truncation
from .function import approximate
from .options import Options, SamplingKeywords, checked_options
from .report import Constructed, Report, finish
from .sampling.between_nodes import errors_between_nodes
from .sampling.composition import Composition

# How many samples test a result between its given nodes.
_CHECKS = 2048
# There it may be off by this many times ``tol``, and with no ``tol`` by this share of its values.
_BEYOND_TOL = 100
_NO_RIGHT_DIGIT = 0.5


def _check_operands(functions: Sequence[ChebTuck]) -> None:
    if not functions:
        raise ValueError("compose has no functions; call it as compose(fn, f, g, ...).")
    for index, function in enumerate(functions):
        if not isinstance(function, ChebTuck):
            raise ValueError(
                f"functions[{index}] is a {type(function).__name__}; pass only ChebTucks after fn, "
                "and let fn close over anything else."
            )
        functions[0]._partner(function)


def _forgiving_faces(outer: ChebTuck) -> Callable[[Array], jax.Array]:
    """Return a ChebTuck as a function that takes a point just beyond a face to be on it.

    An inner function that fills the box passes its faces by its own error, which is taken to be
    that of the default tolerance. Derivatives are those at the face.
    """
    low, high = np.array(outer.domain).T

    def forgiving(value: Array) -> jax.Array:
        point = jnp.atleast_1d(value)
        if point.shape[-1] != outer.ndim:
            return outer(value)  # which says what is wrong
        slack = 30 * truncation.default_tol(point.dtype) * np.maximum(abs(low), abs(high))
        ends = np.array([low, high, slack], point.dtype).reshape(3, *[1] * (point.ndim - 1), -1)
        excess = jax.lax.stop_gradient(point - jnp.clip(point, ends[0], ends[1]))
        return outer(point - jnp.where(jnp.abs(excess) <= ends[2], excess, 0))

    return forgiving


def _faults_between_nodes(
    sampler: Composition, function: ChebTuck, options: Options
) -> tuple[str, ...]:
    """Say if a result on given nodes is far from ``tol`` between them, or has no right digit."""
    sampled = errors_between_nodes(sampler, function, _CHECKS, options.seed)
    if sampled is None:
        return ()
    errors, sizes = sampled
    allowed = min(_NO_RIGHT_DIGIT, _BEYOND_TOL * (options.tol or 1)) * sizes
    noise = np.minimum(30 * sampler.noise, 1e-3 * sizes.max())
    far_off = errors > np.maximum(allowed, noise)
    if not far_off.any():
        return ()
    return (
        f"compose is off by {errors[far_off][0]:.1e} between its nodes, for values up to "
        f"{sizes[far_off][0]:.1e}. {sampler.rough_advice}; if there is none, raise nodes or rank.",
    )


@overload
def compose(
    fn: Callable[..., ArrayLike],
    *functions: ChebTuck,
    batched: bool = ...,
    full_output: Literal[False] = ...,
    **keywords: Unpack[SamplingKeywords],
) -> ChebTuck: ...
@overload
def compose(
    fn: Callable[..., ArrayLike],
    *functions: ChebTuck,
    batched: bool = ...,
    full_output: Literal[True],
    **keywords: Unpack[SamplingKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def compose(*arguments: Any, full_output: bool, **keywords: Any) -> Constructed: ...
def compose(  # type: ignore[misc]
    fn: Callable[..., ArrayLike],
    *functions: ChebTuck,
    batched: bool = False,
    nodes: Sizes | None = None,
    min_nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    max_evaluations: int | None = None,
    seed: int = 0,
    full_output: bool = False,
) -> Constructed:
    """Return the function ``fn(f(p), g(p), ...)`` of ChebTucks on one box.

    With ``nodes`` and ``rank`` and no ``tol``, this works under ``jit``, ``vmap`` and ``grad``,
    with respect to the functions and to whatever ``fn`` closes over. Otherwise it is eager, and a
    pole or a kink that keeps it from its tolerance gives a ``ConvergenceWarning``.

    Keywords that are not listed are those of ``from_function``.

    Args:
        fn: Maps the functions' values at one point, each of its ``shape``, to a scalar or an
            array, in JAX. A NumPy or SciPy ufunc is taken as batched. It may be a ChebTuck whose
            box holds the values of the one function.
        *functions: One ChebTuck for each argument of ``fn``.
        batched: If true, ``fn`` takes NumPy arrays ``(P, *shape)`` and need not be JAX code.
        max_evaluations: The most values of ``fn`` that are taken; by default 2²⁴ in an adaptive
            build.

    Returns:
        The ``ChebTuck``, and with ``full_output`` its ``Report``.

    Examples:
        >>> import jax.numpy as jnp, jaxchebtuck as ct
        >>> f = ct.from_function(lambda p: p.sum())
        >>> ct.compose(jnp.exp, f, tol=1e-5).ranks
        (1, 1, 1)
    """
    _check_operands(functions)
    options = checked_options(
        functions[0].ndim,
        nodes=nodes,
        min_nodes=min_nodes,
        tol=tol,
        rank=rank,
        sweeps=sweeps,
        max_evaluations=max_evaluations,
        seed=seed,
        full_output=full_output,
    )
    if isinstance(fn, np.ufunc) and fn.signature is None:
        if fn.nin != len(functions):
            raise ValueError(f"fn takes {fn.nin} argument(s); pass as many functions after it.")
        fn = broadcasting(fn)
        batched = True
    elif isinstance(fn, ChebTuck) and not batched:
        fn = _forgiving_faces(fn)
    sampler = Composition(fn, functions, batched, options.max_evaluations)
    if sampler.traced and not options.fixes_sizes:
        raise ValueError(
            "compose picks sizes from the data, which cannot be done under jit, vmap or grad; "
            f"{truncation.PASS_SIZES}."
        )
    outcome = approximate(sampler, options)
    if options.nodes is not None and not sampler.traced:
        faults = _faults_between_nodes(sampler, outcome.function, options)
        outcome = dataclasses.replace(outcome, faults=outcome.faults + faults)
    return finish(outcome)
