"""The convolution of a density with a radial kernel.

The kernel is a sum of Gaussians, and each Gaussian is a product of one per axis. So the result is
a sum of Tucker tensors, which all have the density's core and each its own blurred factors.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Literal, NamedTuple, Unpack, overload

import numpy as np
from jax.tree_util import Partial

from .._base import checks
from .._base.arrays import Array, ArrayLike, einsum, matmul, namespace, to_host
from .._base.checks import Domain, Sizes
from .._base.limits import check_memory
from .._base.tuning import Tuning
from .._jax.loops import map_blocks
from ..construct.options import SizeKeywords, checked_options
from ..construct.report import Constructed, Report
from ..function.chebtuck import ChebTuck
from ..kernels.radial import Coulomb, Kernel, as_kernel
from ..tensor.formats import Tucker
from .blurring import Blur, Blurred, blur, blurred, extent, takes_heat_steps
from .gaussians import TOUCHING, gaussians
from .problem import Problem
from .series import AXES, as_series, in_three_variables, sizes
from .sketching import Recipe, fibres, sum_blocks
from .solving import solve

# The elements of the largest array in one step of a loop, on a CPU.
_BLOCK = 2**18
# With fewer coefficients, a heat step cannot follow the widest Gaussian that it is used for.
_LEAST_INNER = 49
_MOST_NODES = 2049
# A search does not start beyond these nodes just because the result's box is large.
_MOST_FIRST_NODES = 3073
# The precision of Gaussians that serve only an estimate.
_ROUGHLY = 1e-2


class _Sum(NamedTuple):
    """The result as an ``Implicit`` tensor. The core is laid out as ``fibres`` needs it."""

    core: Array
    weights: Array
    factors: tuple[Blurred, ...]
    scales: Array

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(len(factor.wide) for factor in self.factors)

    def sketch(self, probes: Sequence[Array], tune: Tuning) -> list[Array]:
        width = len(probes[0])
        count = len(self.weights)
        # Each pair of a probe and a Gaussian is one probe of the core.
        sides = [factor.project(rows) for factor, rows in zip(self.factors, probes, strict=False)]
        sides.append(probes[AXES][:, None] * self.weights[None, :, None])
        rows = [side.reshape(width * count, -1) for side in sides]
        plane = self.core.size // min(self.core.shape[2:])
        size = tune.rows(plane, max(_BLOCK // plane, 16))
        on_host = isinstance(self.core, np.ndarray)
        found = map_blocks(partial(fibres, self.core), rows, size, on_host=on_host)
        pairs = zip(self.factors, found, strict=True)
        return [factor.combine(part.reshape(width, count, -1)) for factor, part in pairs]

    def project(self, bases: Sequence[Array], tune: Tuning) -> Array:
        xp = namespace(self.core)
        rank, components, *plane = self.core.shape
        pairs = zip(self.factors, bases, strict=True)
        sides = [factor.project(basis).swapaxes(0, 1) for factor, basis in pairs]
        sides[0] = sides[0] * self.weights[:, None, None]

        def term(block: Sequence[Array]) -> Array:
            x, y, z = block
            part = matmul(x.reshape(-1, rank), self.core.reshape(rank, -1))
            part = matmul(y[:, None], part.reshape(len(x), -1, *plane))
            return einsum("gxyc,gzc->xyz", part, z)

        lengths = [len(basis) for basis in bases]
        zero = xp.zeros((lengths[0] * components, *lengths[1:]), self.core.dtype)
        elements = len(zero) * max(lengths[1], plane[0]) * plane[1]
        total = sum_blocks(term, zero, sides, tune.rows(elements, max(_BLOCK // elements, 1)))
        return xp.moveaxis(total.reshape(lengths[0], components, *lengths[1:]), 1, AXES)


def _convolved(weights: Array, root: Array, axes: Sequence[Blur], density: Tucker) -> _Sum:
    """Return the sum, given its weights over the square of ``root``, which keeps them in range."""
    xp = namespace(density)
    core = xp.moveaxis(density.core * root * root, AXES, 1)
    core = np.ascontiguousarray(core) if xp is np else core
    return _Sum(core, weights, tuple(map(blurred, axes, density.factors)), sizes(density))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Convolution(Problem):
    """The ``data`` are the density, whose box is ``support``."""

    kernel: Kernel
    support: Domain

    @property
    def _halves(self) -> np.ndarray:
        return np.diff(self.support)[:, 0] / 2

    @property
    def _targets(self) -> np.ndarray:
        """The result's box, in the coordinates that put the density on [-1, 1]^3."""
        return (np.array(self.domain) - self.support) / self._halves[:, None] + [-1, 1]

    @property
    def _distances(self) -> tuple[float, float]:
        """The least and the greatest distance between points of the two boxes."""
        low, high = np.array(self.domain).T
        own_low, own_high = np.array(self.support).T
        nearest = math.hypot(*np.maximum(np.maximum(low - own_high, own_low - high), 0))
        farthest = math.hypot(*np.maximum(high - own_low, own_high - low))
        return (nearest if nearest > TOUCHING * farthest else 0.0), farthest

    @property
    def _stretches(self) -> np.ndarray:
        """How much longer the result's box is than the density's, if it feels any detail."""
        if self._distances[0] > 2 * self._halves.max():
            return np.ones(AXES)
        return np.diff(self._targets)[:, 0] / 2

    @property
    def least_inner(self) -> tuple[int, ...]:
        # On the same box, detail beyond the result's nodes would be lost anyway.
        if self.domain == self.support:
            return (_LEAST_INNER,) * AXES
        return tuple(max(count, _LEAST_INNER) for count in self.data.shape)

    @property
    def telling_nodes(self) -> tuple[int, ...]:
        own = np.array(self.data.shape)
        # The result needs nearly the density's nodes. With some more, the coarser solution that
        # checks it has enough too, and a third is spared.
        wanted = np.maximum(own, 8) * np.maximum(self._stretches / 2, 1.2)
        least = np.maximum(own, _LEAST_INNER + 1)
        return tuple(np.maximum(np.minimum(wanted, _MOST_FIRST_NODES), least).astype(int).tolist())

    def obstacle(self, rounded: bool) -> str:
        if rounded:
            return (
                "That is rounding, which grows where the result is far smaller than beside the "
                "density; pass a larger tol."
            )
        return (
            "The usual cause is a density that is not zero on its faces, where the result is then "
            "not smooth; pass a larger tol, give the density a larger box, or keep domain to one "
            "side of each face."
        )

    @property
    def shows_its_error(self) -> bool:
        return self.domain == self.support

    def affords(self, nodes: tuple[int, ...]) -> bool:
        return max(nodes) <= _MOST_NODES

    @cached_property
    def _rounding(self) -> np.ndarray:
        weights, rates = gaussians(self.kernel, *self._distances, math.inf, _ROUGHLY)
        for half, (low, high) in zip(self._halves, self._targets, strict=True):
            narrow = takes_heat_steps(rates * self._halves.max(), (low, high))
            weights = weights * half * extent(rates * half) * narrow
        return 4 * np.finfo(float).eps * weights.sum() * np.asarray(sizes(to_host(self.data)))

    def amplified(self, peaks: np.ndarray | float) -> np.ndarray:
        return self._rounding

    def faults(self, tol: float) -> tuple[str, ...]:
        stretch = self._stretches.max()
        if 8 * stretch <= _MOST_FIRST_NODES:
            return ()
        return (
            f"domain is {stretch:.3g} times as long as the density's box, which may fall between "
            "its nodes; convolve onto several smaller boxes.",
        )

    def recipe(self, nodes: tuple[int, ...], inner: tuple[int, ...], precision: float) -> Recipe:
        halves = self._halves
        counts = np.array(inner)
        # Nodes lie 1 / n apart in the middle of an interval, and 1 / n^2 at its ends.
        sharpest = float((np.maximum(0.7 * counts, counts**2 / 200) / halves).max())
        weights, rates = gaussians(self.kernel, *self._distances, sharpest, precision)
        lengths = np.maximum(np.maximum(nodes, inner), self.data.shape).astype(float)
        tables = lengths * len(rates) * (3 * np.array(self.data.ranks) + 80)
        # Axes of equal sizes share their square matrices, unless each has its own readout.
        matrices = 5 * (np.unique(lengths) ** 2).sum()
        matrices += 0 if self.domain == self.support else 2 * (lengths**2).sum()
        check_memory(
            8 * (matrices + tables.sum()),
            f"A convolution with nodes {tuple(map(int, lengths))}",
            "pass fewer nodes, or truncate the density",
        )
        axes = []
        for axis, (low, high) in enumerate(self._targets.tolist()):
            unit_rates = rates * halves[axis]
            weights = weights * halves[axis] * extent(unit_rates)
            own = self.data.shape[axis]
            axes.append(blur(unit_rates, own, inner[axis], nodes[axis], (low, high)))
        scale = weights.max() or 1.0
        return Partial(_convolved, weights / scale, np.sqrt(scale), tuple(axes))


@overload
def convolve(
    density: ChebTuck,
    kernel: Kernel = ...,
    *,
    domain: ArrayLike | None = ...,
    full_output: Literal[False] = ...,
    **sizes: Unpack[SizeKeywords],
) -> ChebTuck: ...
@overload
def convolve(
    density: ChebTuck,
    kernel: Kernel = ...,
    *,
    domain: ArrayLike | None = ...,
    full_output: Literal[True],
    **sizes: Unpack[SizeKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def convolve(
    density: ChebTuck,
    kernel: Kernel = ...,
    *,
    domain: ArrayLike | None = ...,
    full_output: bool,
    **sizes: Unpack[SizeKeywords],
) -> Constructed: ...
def convolve(
    density: ChebTuck,
    kernel: Kernel = Coulomb(),
    *,
    domain: ArrayLike | None = None,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    full_output: bool = False,
) -> Constructed:
    """Return the potential of a density: the integral of kernel(|p - y|) density(y) over its box.

    With ``nodes`` and ``rank`` and no ``tol``, this works under ``jit``, ``vmap`` and ``grad`` in
    the density. Otherwise it is eager: it measures its error, and gives a ``ConvergenceWarning``
    if that is above ``tol``. No full grid is formed.

    Args:
        density: A function of three variables, taken as zero outside its box. Each component of a
            vector value is convolved alone.
        kernel: Any ``Kernel`` that grows more slowly than 1 / r^3 near zero, or any at all if
            ``domain`` does not touch the density's box.
        domain: The box of the result; by default the density's. It may lie anywhere.
        nodes: The Chebyshev nodes per axis of the result.
        tol: The largest error over the largest value, for each component; by default 1e-13 in
            float64 and 1e-6 in float32.
        rank: The Tucker ranks; with ``tol`` or without ``nodes``, a cap on them.
        full_output: Whether to return ``(potential, report)``.

    >>> import jax.numpy as jnp, jaxchebtuck as ct
    >>> cloud = ct.from_function(lambda p: jnp.exp(-p @ p) / jnp.pi**1.5, ((-5, 5),) * 3)
    >>> round(float(ct.convolve(cloud, tol=1e-5)([0, 0, 2])), 4)  # erf(2) / 2
    0.4977
    """
    series = as_series(density, "density")
    if density.ndim != AXES:
        raise ValueError(
            f"density has {density.ndim} variables, but convolve needs three; in one or two, "
            "jaxchebtuck.poisson gives the potential on a box."
        )
    problem = _Convolution(
        name="convolve",
        domain=density.domain if domain is None else checks.as_domain(domain, AXES),
        shape=density.shape,
        dtype=checks.float_dtype(density.core),
        data=in_three_variables(series),
        kernel=as_kernel(kernel),
        support=density.domain,
    )
    options = checked_options(AXES, nodes=nodes, tol=tol, rank=rank, full_output=full_output)
    return solve(problem, options)
