"""Functions of ChebTucks. Powers and quotients come here too."""

import dataclasses
from collections.abc import Callable
from typing import Literal, Unpack, overload

import numpy as np

from .._base import checks
from .._base.arrays import ArrayLike
from .._base.checks import Sizes
from ..function import quotients
from ..function.algebra import common_shape
from ..function.chebtuck import ChebTuck, Operand, assemble
from ..tensor import truncation
from ..tensor.formats import Tucker
from .adaptive.target import Options
from .function import Keywords, approximate, checked_options
from .report import Outcome, Report, finish
from .sampling.between_nodes import misfit
from .sampling.composition import Composition


def _check_operands(functions: tuple[ChebTuck, ...]) -> None:
    if not functions:
        raise ValueError("compose has no functions; call it as compose(fn, f, g, ...).")
    for index, function in enumerate(functions):
        if not isinstance(function, ChebTuck):
            raise ValueError(
                f"functions[{index}] is a {type(function).__name__}; pass only ChebTucks after fn, "
                "and let fn close over anything else."
            )
        functions[0]._partner(function)


def _holds_between_nodes(sampler: Composition, function: ChebTuck, options: Options) -> bool:
    """Warn if a result on given nodes is far from ``tol`` between them, or has no right digit."""
    errors, sizes = misfit(sampler, function, 2048, options.seed)
    allowed = min(0.5, 100 * (options.tol or 1)) * sizes
    far_off = errors > np.maximum(allowed, np.minimum(30 * sampler.noise, 1e-3 * sizes.max()))
    if far_off.any():
        checks.warn(
            f"compose is off by {errors[far_off][0]:.1e} between its nodes, for values up to "
            f"{sizes[far_off][0]:.1e}. {sampler.rough_advice}; if there is none, raise nodes or "
            "rank.",
            checks.ConvergenceWarning,
        )
    return not far_off.any()


def _broadcasting(ufunc: np.ufunc) -> Callable[..., np.ndarray]:
    """Apply a ufunc to rows of values, whose shapes broadcast as they would at one point."""

    def on_rows(*rows: np.ndarray) -> np.ndarray:
        ndim = 1 + len(common_shape(*(own.shape[1:] for own in rows)))
        return ufunc(*(np.expand_dims(own, tuple(range(1, 1 + ndim - own.ndim))) for own in rows))

    return on_rows


@overload
def compose(
    fn: Callable[..., ArrayLike],
    *functions: ChebTuck,
    batched: bool = ...,
    full_output: Literal[False] = ...,
    **keywords: Unpack[Keywords],
) -> ChebTuck: ...
@overload
def compose(
    fn: Callable[..., ArrayLike],
    *functions: ChebTuck,
    batched: bool = ...,
    full_output: Literal[True],
    **keywords: Unpack[Keywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def compose(
    fn: Callable[..., ArrayLike],
    *functions: ChebTuck,
    batched: bool = ...,
    full_output: bool,
    **keywords: Unpack[Keywords],
) -> ChebTuck | tuple[ChebTuck, Report]: ...
def compose(
    fn: Callable[..., ArrayLike],
    *functions: ChebTuck,
    batched: bool = False,
    nodes: Sizes | None = None,
    min_nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    sweeps: int = 0,
    max_evaluations: int = 2**24,
    seed: int = 0,
    full_output: bool = False,
) -> ChebTuck | tuple[ChebTuck, Report]:
    """Return the function ``fn(f(p), g(p), ...)`` of ChebTucks on one box.

    With ``nodes`` and ``rank`` and no ``tol``, this works under ``jit``, ``vmap`` and ``grad``,
    with respect to the functions and to whatever ``fn`` closes over. Otherwise it is eager, and a
    pole or a kink that keeps it from its tolerance gives a ``ConvergenceWarning``.

    Args:
        fn: Maps the functions' values at one point, each of its ``shape``, to a scalar or an
            array, in JAX. A NumPy or SciPy ufunc is taken as batched.
        functions: One ChebTuck for each argument of ``fn``.
        batched: If true, ``fn`` takes NumPy arrays ``(P, *shape)`` and need not be JAX code.

    The other keywords are those of ``from_function``.

    >>> import jax.numpy as jnp, jaxchebtuck as ct
    >>> f = ct.from_function(lambda p: p.sum())
    >>> ct.compose(jnp.exp, f, tol=1e-5).ranks
    (1, 1, 1)
    """
    _check_operands(functions)
    options = checked_options(
        functions[0].ndim,
        "auto",
        nodes=nodes,
        min_nodes=min_nodes,
        tol=tol,
        rank=rank,
        sweeps=sweeps,
        max_evaluations=max_evaluations,
        seed=seed,
    )
    if isinstance(fn, np.ufunc) and fn.signature is None:
        if fn.nin != len(functions):
            raise ValueError(f"fn takes {fn.nin} argument(s); pass as many functions after it.")
        fn, batched = _broadcasting(fn), True
    sampler = Composition(fn, functions, batched)
    if sampler.traced and (nodes is None or rank is None or tol is not None):
        raise ValueError(
            "compose picks sizes from the data, which cannot be done under jit, vmap or grad; "
            f"{truncation.PASS_SIZES}."
        )
    function, report = approximate(sampler, options, full_output)
    eager_on_nodes = nodes is not None and not sampler.traced
    if eager_on_nodes and not _holds_between_nodes(sampler, function, options):
        report = report and dataclasses.replace(report, converged=False)
    return finish(Outcome(function, report))


@quotients.register
def _operator(ufunc: np.ufunc, left: Operand, right: Operand) -> ChebTuck:
    """Approximate a power or a quotient, in NumPy, so that nothing is compiled."""
    checks.require_eager(
        "A quotient of functions, or a power that is not a whole number from 0,",
        "call compose(lambda a, b: a / b, f, g, nodes=, rank=), or the like",
        left,
        right,
    )
    functions = [side for side in (left, right) if isinstance(side, ChebTuck)]
    sides = [
        side if isinstance(side, ChebTuck) else checks.host_array(side, "The operand")
        for side in (left, right)
    ]
    shape = common_shape(*(side.shape for side in sides))

    def on_rows(*values: np.ndarray) -> np.ndarray:
        sampled = iter(values)
        rows = (next(sampled) if isinstance(side, ChebTuck) else side[None] for side in sides)
        return _broadcasting(ufunc)(*rows)

    result = compose(on_rows, *functions, batched=True)
    if result.shape == shape:
        return result
    # One column was taken for a scalar.
    return assemble(result.domain, Tucker(result.core.reshape(*result.ranks, 1), result.factors))
