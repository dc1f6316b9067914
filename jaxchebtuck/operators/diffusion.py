"""The heat equation on a box. Its solution is a product over axes, so only the factors change."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, Unpack, overload

import numpy as np
from jax.tree_util import Partial

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, namespace, to_host
from .._base.checks import Sizes
from ..construct.options import SizeKeywords, checked_options
from ..construct.report import Constructed, Report
from ..function.chebtuck import ChebTuck
from ..tensor.formats import Tucker
from .box import MOST_NODES, Axis, BoxProblem, as_faces, half_lengths
from .series import as_series, in_three_variables, one_number, sizes, with_rows
from .sketching import Recipe
from .solving import solve


def _diffused(axes: Sequence[Axis], unit: Array, data: tuple[Tucker, Array]) -> Tucker:
    series, time = data
    xp = namespace(data)
    factors = []
    for axis, factor in zip(axes, series.factors, strict=True):
        amplitudes = axis.to_modes(factor)
        decay = xp.exp(-axis.eigenvalues * (time / unit / unit))
        later = axis.from_modes(decay[:, None] * amplitudes)
        # At the start, f need not fit the faces, and the modes cannot hold the part that does not.
        misfit = with_rows(factor, len(later)) - axis.from_modes(amplitudes)
        factors.append(later + xp.where(time == 0, misfit, 0))
    return Tucker(series.core, tuple(factors))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Diffusion(BoxProblem):
    """The ``data`` are the function and the time."""

    @property
    def telling_nodes(self) -> tuple[int, ...]:
        return self.own_nodes

    @property
    def least_inner(self) -> tuple[int, ...]:
        return tuple(map(max, super().least_inner, self.own_nodes))

    def obstacle(self, rounded: bool) -> str:
        if rounded:
            return "That is rounding; pass a larger tol."
        return (
            "Where f does not fit the faces, a short time leaves a layer there that is too thin; "
            "pass a larger tol, or a longer time."
        )

    def affords(self, nodes: tuple[int, ...]) -> bool:
        return max(nodes) <= MOST_NODES

    def cancelled(self) -> np.ndarray:
        # Rounding leaves a little of the slowest mode, which may outlive all that f holds.
        series, time = to_host(self.data)
        rate = 0.0
        for (low, high), free in zip(self.domain, self.faces, strict=False):
            rate += (np.pi * (1 - sum(free) / 2) / (high - low)) ** 2
        return np.asarray(sizes(series)) * np.exp(-rate * time)

    def recipe(self, nodes: tuple[int, ...], inner: tuple[int, ...], precision: float) -> Recipe:
        return Partial(_diffused, self.axes(nodes, inner), np.float64(half_lengths(self.domain)[0]))


@overload
def diffuse(
    f: ChebTuck,
    time: ArrayLike,
    *,
    neumann: ArrayLike = ...,
    full_output: Literal[False] = ...,
    **sizes: Unpack[SizeKeywords],
) -> ChebTuck: ...
@overload
def diffuse(
    f: ChebTuck,
    time: ArrayLike,
    *,
    neumann: ArrayLike = ...,
    full_output: Literal[True],
    **sizes: Unpack[SizeKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def diffuse(
    f: ChebTuck,
    time: ArrayLike,
    *,
    neumann: ArrayLike = ...,
    full_output: bool,
    **sizes: Unpack[SizeKeywords],
) -> Constructed: ...
def diffuse(
    f: ChebTuck,
    time: ArrayLike,
    *,
    neumann: ArrayLike = False,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    full_output: bool = False,
) -> Constructed:
    """Return u after ``time``, where du/dt = laplacian(u) on the box and u = f at the start.

    It takes one step, which is exact in time, and the ranks do not grow. With ``nodes`` and
    ``rank`` and no ``tol``, it works under ``jit``, ``vmap`` and ``grad`` in ``f`` and ``time``.
    Otherwise it is eager: it measures its error, and gives a ``ConvergenceWarning`` if that is
    above ``tol``.

    Args:
        f: A function of one to three variables. Each component of a vector value diffuses alone.
        time: One number, from zero; multiply it by the diffusivity. A negative one is an error,
            or if traced gives NaN.
        neumann: Where set, a face has zero flux, and elsewhere the value zero. It broadcasts to
            ``(d, 2)``, with the low face first.
        nodes: The Chebyshev nodes per axis of the result.
        tol: The largest error over the largest value, for each component; by default 1e-13 in
            float64 and 1e-6 in float32.
        rank: A cap on the Tucker ranks.
        full_output: Whether to return ``(u, report)``.

    >>> import jax.numpy as jnp, jaxchebtuck as ct
    >>> f = ct.from_function(lambda p: jnp.sin(p[0]), ((0, jnp.pi),))
    >>> round(float(ct.diffuse(f, 1.0)([jnp.pi / 2])), 5)  # exp(-1)
    0.36788
    """
    series = as_series(f, "f")
    faces = as_faces(neumann, f, "f")
    elapsed = one_number(time, "time")
    if not is_traced(elapsed) and float(elapsed) < 0:
        raise ValueError(
            f"time is {float(elapsed):g}, but the heat equation cannot be run backwards; pass a "
            "time that is zero or positive."
        )
    series = in_three_variables(series)
    problem = _Diffusion(
        name="diffuse",
        domain=f.domain,
        shape=f.shape,
        dtype=checks.float_dtype(f.core),
        data=(series, elapsed),
        valid=elapsed >= 0 if is_traced(elapsed) else True,
        faces=faces,
        own_nodes=series.shape,
    )
    options = checked_options(f.ndim, nodes=nodes, tol=tol, rank=rank, full_output=full_output)
    return solve(problem, options)
