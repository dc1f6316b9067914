"""Poisson's equation on a box: the arguments, and the ways in which it can have no solution."""

import dataclasses
import math
from functools import partial
from typing import Literal, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, namespace, to_device, to_host
from .._base.checks import Domain, Sizes
from .._base.limits import check_memory
from .._jax.sharding import with_auto_sharding
from ..construct.options import SizeKeywords, checked_options
from ..construct.report import Constructed, Report
from ..function.algebra import common_shape, widened
from ..function.chebtuck import ChebTuck, Operand
from ..tensor.formats import Tucker, value_shape
from . import helmholtz
from .box import MOST_NODES, BoxProblem, Faces, as_faces, half_lengths
from .helmholtz import Box, Equation
from .series import as_series, in_three_variables, one_number, padded, sizes
from .sketching import Recipe
from .solving import solve

_EPS = float(np.finfo(np.float64).eps)
# A search stops short of more modes than this in all, which take about a second.
_MOST_MODES = 6e7
# A shift within this many roundings of an eigenvalue is a resonance.
_RESONANT = 1000
# The share of the load that may be out of balance, as data of ordinary accuracy are.
_IMBALANCE = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-4}


def _gap(box: Box, shift: Array, faces: Faces, counts: tuple[int, ...]) -> Array:
    """Return the distance of ``-shift`` from the exact eigenvalues, in the box's unit.

    An axis fits k + 1 half waves between held faces, k between free ones, and k + 1/2 between one
    of each. ``counts`` of them are tried along y and z, and the nearest along x is computed.
    """
    xp = namespace(shift)
    shift = shift * box.unit * box.unit
    steps = np.pi / 2 / box.halves
    first = [1 - sum(free) / 2 for free in faces]
    y, z = ((xp.arange(counts[a], dtype=shift.dtype) + first[a]) * steps[a] for a in (1, 2))
    rest = -shift - y[:, None] ** 2 - z[None] ** 2
    waves = xp.maximum(xp.round(xp.sqrt(xp.maximum(rest, 0)) / steps[0] - first[0]), 0)
    gap = xp.abs(rest - ((waves + first[0]) * steps[0]) ** 2).min()
    # With no shift the constant is not solved for, and the next eigenvalue is not small.
    return xp.where(shift == 0, xp.maximum(gap, 1), gap)


def _load_sizes(box: Box, equation: Equation) -> tuple[Array, Array]:
    """Return per component the mean of f + laplacian(g), and the size of its terms."""
    terms = helmholtz.loads(box, equation, 0 * equation.shift)
    total = sum(map(helmholtz.mean, terms[1:]), helmholtz.mean(terms[0]))
    return total, sum(map(sizes, terms), sizes(equation.boundary))


def _resonates(box: Box, shift: Array, gap: Array, dtype: np.dtype) -> Array:
    size = namespace(shift).abs(shift) * box.unit * box.unit
    return gap <= _RESONANT * float(np.finfo(dtype).eps) * size


@partial(jax.jit, static_argnums=(2, 3))
def _solvable(box: Box, equation: Equation, faces: Faces, counts: tuple[int, ...]) -> Array:
    """Tell whether traced data have a solution."""

    def run(box: Box, equation: Equation) -> Array:
        shift = equation.shift
        valid = ~_resonates(box, shift, _gap(box, shift, faces, counts), shift.dtype)
        if all(map(all, faces)):
            total, size = _load_sizes(box, equation)
            valid &= (shift != 0) | (jnp.abs(total) <= _IMBALANCE[shift.dtype] * size).all()
        return valid

    return with_auto_sharding(run, box, jax.lax.stop_gradient(equation))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Poisson(BoxProblem):
    """The ``data`` are an ``Equation``."""

    @property
    def box(self) -> Box:
        unit, halves = half_lengths(self.domain)
        return Box(np.asarray(unit), halves, np.asarray(all(map(all, self.faces))))

    @property
    def half_waves(self) -> tuple[int, ...]:
        """Per axis, a bound on the half waves that a concrete shift fits in."""
        wave_number = math.sqrt(max(-float(self.data.shift), 0))
        waves = [wave_number * (high - low) / math.pi for low, high in self.domain]
        return padded([math.ceil(count) + 2 for count in waves], 1)

    @property
    def gap(self) -> float:
        counts = tuple(min(count, MOST_NODES) for count in self.half_waves)
        return float(_gap(self.box, self.data.shift, self.faces, counts))

    @property
    def _nearly_singular(self) -> bool:
        # A gap of this size is small beside the lowest eigenvalue between held faces, which is 2.5.
        return self.gap < 0.1

    @property
    def least_inner(self) -> tuple[int, ...]:
        # With all of g's coefficients, the result does not depend on its values inside the box.
        return tuple(map(max, super().least_inner, self.data.boundary.shape))

    @property
    def telling_nodes(self) -> tuple[int, ...]:
        # A polynomial needs pi nodes for each wave.
        waves = [math.ceil(count * math.pi / 2) for count in self.half_waves]
        if max(waves) > 2 * MOST_NODES or math.prod(waves) > 20 * _MOST_MODES:
            raise ValueError(
                f"shift is {float(self.data.shift):g}, whose waves need over {max(waves)} nodes on "
                "an axis of this box; use a smaller box, or a shift nearer to zero."
            )
        return tuple(map(max, self.own_nodes, waves))

    def obstacle(self, rounded: bool) -> str:
        if self._nearly_singular:
            return (
                f"shift={float(self.data.shift):.10g} is so near a resonance of the box that "
                "rounding errors grow; move it away, or pass a larger tol."
            )
        if rounded:
            return "That is rounding; pass a larger tol."
        return (
            "The usual cause is data that do not fit the equation where two faces meet, or a thin "
            "layer under a large shift; pass a larger tol, or more nodes."
        )

    def affords(self, nodes: tuple[int, ...]) -> bool:
        return max(nodes) <= MOST_NODES and math.prod(nodes) <= _MOST_MODES

    def recipe(self, nodes: tuple[int, ...], inner: tuple[int, ...], precision: float) -> Recipe:
        planes = 64 * inner[1] * inner[2] * math.prod(self.shape)
        check_memory(planes, f"poisson with nodes {inner[: len(self.domain)]}", "pass fewer nodes")
        return Partial(helmholtz.solution, self.axes(nodes, inner), self.box)

    def cancelled(self) -> np.ndarray:
        return np.asarray(sizes(to_host(self.data.boundary)))

    def amplified(self, peaks: np.ndarray | float) -> np.ndarray | float:
        if not self._nearly_singular:
            return 0.0
        box = self.box
        size = _load_sizes(box, to_host(self.data))[1]
        return 2 * _EPS * (size + abs(self.data.shift) * box.unit**2 * peaks) / self.gap

    def _imbalance(self) -> float:
        """Return the share of a concrete load that no solution can balance."""
        if not self.box.free or self.data.shift != 0:
            return 0.0
        total, size = _load_sizes(self.box, to_host(self.data))
        return float((abs(total) / np.where(size > 0, size, 1)).max())

    def faults(self, tol: float) -> tuple[str, ...]:
        if (share := self._imbalance()) <= 30 * tol:
            return ()
        return (
            f"The source and the flux are out of balance by {share:.1e} of their size, and that "
            "mean was taken off the source; pass a larger tol, or more accurate data.",
        )

    def checked(self, nodes: tuple[int, ...] | None, tol: float | None) -> "_Poisson":
        """Refuse concrete data that have no solution, and mark traced ones."""
        box = self.box
        shift = self.data.shift
        if not is_traced(shift) and _resonates(box, shift, np.asarray(self.gap), self.dtype):
            raise ValueError(
                f"shift is {float(shift):.10g}, which is minus an eigenvalue of the box: at this "
                "resonance the equation has no unique solution; change the shift or the box."
            )
        if is_traced(self.data):
            counts = padded(nodes or (), 1)
            arguments = to_device((box, self.data), self.dtype)
            return dataclasses.replace(self, valid=_solvable(*arguments, self.faces, counts))
        if self._imbalance() > max(_IMBALANCE[self.dtype], 30 * (tol or 0)):
            volume = math.prod(high - low for low, high in self.domain)
            excess = _load_sizes(box, to_host(self.data))[0] * volume / box.unit**2
            raise ValueError(
                "With neumann on every face and no shift, the flux must balance the source, but "
                "the integrals of source and of the outward derivative of boundary add up to "
                f"{excess[np.argmax(np.abs(excess))]:.6g}, not 0; subtract that over the volume "
                "from the source, fix the values on a face, or pass a shift."
            )
        return self


def _as_operand(value: Operand, name: str, domain: Domain) -> Tucker:
    """Return a function on the box, or a constant, as a series."""
    if not isinstance(value, ChebTuck):
        if callable(value):
            raise ValueError(
                f"{name} is a {type(value).__name__}; pass a number or a ChebTuck, as from "
                "jaxchebtuck.from_function."
            )
        constant = checks.real_array(value, name)
        checks.check_finite(constant, name)
        constant = constant * 1.0 if is_traced(constant) else np.asarray(constant, np.float64)
        core = constant.reshape((1,) * len(domain) + constant.shape)
        return Tucker(core, (np.ones((1, 1)),) * len(domain))
    if value.domain != domain:
        raise ValueError(
            f"{name} is on {checks.format_domain(value.domain)}, but source is on "
            f"{checks.format_domain(domain)}; build both on one box, or restrict the larger."
        )
    return as_series(value, name)


def _broadcast(series: Tucker, shape: tuple[int, ...]) -> Tucker:
    """Return a series ``in_three_variables``, with values of this shape."""
    core, factors = widened(series, shape)
    if value_shape(series) != shape:
        core = namespace(core).broadcast_to(core, series.ranks + shape)
    return in_three_variables(Tucker(core, factors))


@overload
def poisson(
    source: Operand,
    boundary: Operand = ...,
    *,
    shift: ArrayLike = ...,
    neumann: ArrayLike = ...,
    full_output: Literal[False] = ...,
    **sizes: Unpack[SizeKeywords],
) -> ChebTuck: ...
@overload
def poisson(
    source: Operand,
    boundary: Operand = ...,
    *,
    shift: ArrayLike = ...,
    neumann: ArrayLike = ...,
    full_output: Literal[True],
    **sizes: Unpack[SizeKeywords],
) -> tuple[ChebTuck, Report]: ...
@overload
def poisson(
    source: Operand,
    boundary: Operand = ...,
    *,
    shift: ArrayLike = ...,
    neumann: ArrayLike = ...,
    full_output: bool,
    **sizes: Unpack[SizeKeywords],
) -> Constructed: ...
def poisson(
    source: Operand,
    boundary: Operand = 0.0,
    *,
    shift: ArrayLike = 0.0,
    neumann: ArrayLike = False,
    nodes: Sizes | None = None,
    tol: float | None = None,
    rank: Sizes | None = None,
    full_output: bool = False,
) -> Constructed:
    """Return the u with -laplacian(u) + shift u = source on a box, in one to three variables.

    With ``nodes`` and ``rank`` and no ``tol``, this works under ``jit``, ``vmap`` and ``grad`` in
    ``source``, ``boundary`` and ``shift``. Otherwise it is eager: it measures its error, and gives
    a ``ConvergenceWarning`` if that is above ``tol``.

    With ``neumann`` on every face and no shift, the solution of mean zero is returned. A flux
    that does not balance the source is then an error, as is a shift at a resonance. Traced
    arguments give NaN instead.

    Args:
        source: A function on the box, or a constant if ``boundary`` is a function. The values of
            the two broadcast, and each component is solved for alone.
        boundary: A constant, or a function g on the same box. On a face u = g, or, where
            ``neumann`` is set, their normal derivatives agree; so there a constant means no flux.
        shift: One number of either sign: kappa^2 for screening, or -k^2 for waves.
        neumann: Bools that broadcast to ``(d, 2)``, with the low face first.
        nodes: The Chebyshev nodes per axis of the result.
        tol: The largest error over the largest value, for each component; by default 1e-13 in
            float64 and 1e-6 in float32.
        rank: The Tucker ranks; with ``tol`` or without ``nodes``, a cap on them.
        full_output: Whether to return ``(u, report)``.

    >>> import jaxchebtuck as ct
    >>> one = ct.from_function(lambda p: 1.0, ((0, 1),) * 3)
    >>> round(float(ct.poisson(one, tol=1e-5)([0.5, 0.5, 0.5])), 5)
    0.05621
    """
    functions = [each for each in (source, boundary) if isinstance(each, ChebTuck)]
    if not functions:
        raise ValueError(
            f"source is a {type(source).__name__}, and neither it nor boundary gives a box; pass "
            "a ChebTuck, as from jaxchebtuck.from_function."
        )
    domain = functions[0].domain
    faces = as_faces(neumann, functions[0], "source" if functions[0] is source else "boundary")
    operands = _as_operand(source, "source", domain), _as_operand(boundary, "boundary", domain)
    shape = common_shape(*map(value_shape, operands))
    load, lift = (_broadcast(operand, shape) for operand in operands)
    options = checked_options(len(domain), nodes=nodes, tol=tol, rank=rank, full_output=full_output)
    problem = _Poisson(
        name="poisson",
        domain=domain,
        shape=shape,
        dtype=checks.float_dtype(*(function.core for function in functions)),
        data=Equation(load, lift, one_number(shift, "shift")),
        faces=faces,
        own_nodes=tuple(map(max, load.shape, lift.shape)),
    )
    return solve(problem.checked(options.nodes, options.tol), options)
