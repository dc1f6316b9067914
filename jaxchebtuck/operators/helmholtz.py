"""The discrete solution of -laplacian(u) + shift u = f, where u meets g on the faces.

Write u = g + v. Then v or its flux is zero on each face, and its source is the load
f + laplacian(g) - shift g. Among products of the three axes' modes the operator is diagonal, so v
is the load over the sum of three eigenvalues and the shift. That quotient is formed a few planes
at a time, so memory grows only as the square of the nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, einsum, matmul, mode_products, namespace
from .._base.tuning import Tuning
from ..chebyshev.series import derivative, integrals
from ..tensor.formats import Tucker
from .box import Axis
from .series import AXES, sizes, with_rows
from .sketching import Implicit, fibres, sum_blocks

# The elements of one slab, on a CPU.
_SLAB = 2**16


class Equation(NamedTuple):
    """What may be traced. The two series have equally many components."""

    source: Tucker
    boundary: Tucker
    shift: Array


class Box(NamedTuple):
    """The box's sizes.

    Attributes:
        unit: The unit of length.
        halves: Its half sides in that unit.
        free: Whether all faces are Neumann's, so that a constant is one of the modes.
    """

    unit: Array
    halves: Array
    free: Array


def loads(box: Box, equation: Equation, shift: Array) -> list[Tucker]:
    """Return the terms of the load, for a ``shift`` and lengths in the box's unit."""
    source, boundary, _ = equation
    terms = [Tucker(source.core * box.unit * box.unit, source.factors)]
    for axis, factor in enumerate(boundary.factors):
        if axis and len(factor) <= 2:
            continue
        changed = derivative(derivative(factor)) / box.halves[axis] ** 2
        if axis == 0:
            changed = changed - shift * factor
        factors = (*boundary.factors[:axis], changed, *boundary.factors[axis + 1 :])
        terms.append(Tucker(boundary.core, factors))
    return terms


def mean(series: Tucker) -> Array:
    """Return each component's mean over the box."""
    dtype = series.core.dtype
    rows = [matmul(integrals(len(f))[None].astype(dtype) / 2, f) for f in series.factors]
    return mode_products(series.core, rows).reshape(-1)


class Solution(NamedTuple):
    """u as an ``Implicit`` tensor.

    Attributes:
        axes: The modes.
        loads: The terms of the load, whose factors are amplitudes of the modes.
        shift: In the box's unit.
        known: The terms that are added to v: g, and a constant.
        scales: Roughly the sizes of the components.
    """

    axes: Sequence[Axis]
    loads: Sequence[Tucker]
    shift: Array
    known: Sequence[Tucker]
    scales: Array

    @property
    def nodes(self) -> tuple[int, ...]:
        """The lengths of the result's factors."""
        return tuple(len(axis.to_chebyshev) for axis in self.axes)

    def _planes(self) -> tuple[Array, list[Array]]:
        """Return, with one row for each mode along x, what ``_slab`` needs."""
        return self.axes[0].eigenvalues, [load.factors[0] for load in self.loads]

    def _slab_size(self, tune: Tuning) -> int:
        plane = len(self.scales) * len(self.axes[1].eigenvalues) * len(self.axes[2].eigenvalues)
        return tune.rows(plane, max(_SLAB // plane, 1))

    def _slab(self, eigenvalues: Array, rows: Sequence[Array]) -> Array:
        """Return v for some modes along x, laid out ``(x, components, y, z)``."""
        xp = namespace(self.shift)
        parts = []
        for (core, (_, _, along_z)), along_x in zip(self.loads, rows, strict=True):
            part = matmul(along_x, xp.moveaxis(core, AXES, 1).reshape(len(core), -1))
            part = matmul(part.reshape(-1, core.shape[2]), along_z.T)
            parts.append(part.reshape(-1, core.shape[1], len(along_z)))
        along_y = xp.concatenate([load.factors[1] for load in self.loads], 1)
        load = matmul(along_y[None], xp.concatenate(parts, 1))
        plane = self.axes[1].eigenvalues[:, None] + self.axes[2].eigenvalues[None]
        sums = eigenvalues[:, None, None] + plane[None]
        # The constant is among the known terms. Any other zero is a resonance, which is refused,
        # or belongs to rows that only fill a block.
        divisors = sums + self.shift
        divisors = xp.where((sums == 0) | (divisors == 0), xp.inf, divisors)
        return load.reshape(len(sums), -1, *plane.shape) / divisors[:, None]

    def sketch(self, probes: Sequence[Array], tune: Tuning) -> list[Array]:
        """Return the ``fibres`` of u."""
        xp = namespace(self.shift)
        x, y, z = (axis.rows_to_modes(rows) for axis, rows in zip(self.axes, probes, strict=False))
        mix = probes[AXES]

        def term(block: tuple[tuple[Array, list[Array]], Array, Array]) -> list[Array]:
            planes, probe, vectors = block
            along_x, along_y, along_z = fibres(self._slab(*planes), [probe.T, y, z, mix])
            return [matmul(along_x, vectors), along_y, along_z]

        first = self.axes[0]
        lengths = len(first.vectors), y.shape[1], z.shape[1]
        zero = [xp.zeros((len(x), length), x.dtype) for length in lengths]
        rows = self._planes(), x.T, first.vectors.T
        legendre, *others = sum_blocks(term, zero, rows, self._slab_size(tune))
        found: list[Array] = [matmul(legendre, first.to_chebyshev.T)]
        found += [
            axis.from_modes(part.T).T for axis, part in zip(self.axes[1:], others, strict=True)
        ]
        for core, factors in self.known:
            seen = [matmul(rows, factor) for rows, factor in zip(probes, factors, strict=False)]
            parts = fibres(xp.moveaxis(core, AXES, 1), [*seen, mix])
            for axis in range(AXES):
                found[axis] = found[axis] + matmul(parts[axis], factors[axis].T)
        return found

    def project(self, bases: Sequence[Array], tune: Tuning) -> Array:
        """Return the core of u in these bases."""
        xp = namespace(self.shift)
        x, y, z = (axis.rows_to_modes(rows) for axis, rows in zip(self.axes, bases, strict=True))

        def term(block: tuple[tuple[Array, list[Array]], Array]) -> Array:
            planes, columns = block
            slab = self._slab(*planes)
            part = matmul(slab.reshape(-1, slab.shape[3]), z.T).reshape(-1, slab.shape[2], len(z))
            return einsum("mx,mr->xr", columns, matmul(y[None], part).reshape(len(slab), -1))

        components = len(self.scales)
        zero = xp.zeros((len(x), components * len(y) * len(z)), x.dtype)
        total = sum_blocks(term, zero, (self._planes(), x.T), self._slab_size(tune))
        total = xp.moveaxis(total.reshape(len(x), components, len(y), len(z)), 1, AXES)
        for core, factors in self.known:
            total = total + mode_products(core, list(map(matmul, bases, factors)))
        return total


def _solution(axes: Sequence[Axis], box: Box, equation: Equation) -> Solution:
    xp = namespace(equation)
    shift = equation.shift * box.unit * box.unit
    # Only as much of g is taken off as the modes can put back.
    pairs = zip(equation.boundary.factors, axes, strict=True)
    boundary = Tucker(equation.boundary.core, tuple(f[: len(axis.vectors)] for f, axis in pairs))
    equation = equation._replace(boundary=boundary)
    terms = loads(box, equation, shift)

    # With free faces, the integral of the equation reads shift mean(u) = mean(f + laplacian(g)).
    inflow = sum(mean(term) for term in loads(box, equation, xp.zeros_like(shift)))
    level = inflow / xp.where(box.free & (shift != 0), shift, xp.inf)
    offset = xp.where(box.free, level - mean(boundary), 0)
    constant = Tucker(offset.reshape(1, 1, 1, -1), (xp.ones((1, 1), offset.dtype),) * AXES)

    nodes = [len(axis.to_chebyshev) for axis in axes]
    known = [Tucker(core, tuple(map(with_rows, f, nodes))) for core, f in (boundary, constant)]
    modal = [Tucker(core, tuple(map(Axis.to_modes, axes, f))) for core, f in terms]
    scales = sizes(terms[0]) / (np.pi**2 + xp.abs(shift)) + sizes(boundary)
    return Solution(axes, modal, shift, known, scales)


class _Guided(NamedTuple):
    """A solution whose factors are chosen for another, which has all its directions and more."""

    solution: Solution
    guide: Solution

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.solution.nodes

    @property
    def scales(self) -> Array:
        return self.guide.scales

    def sketch(self, probes: Sequence[Array], tune: Tuning) -> list[Array]:
        return self.guide.sketch(probes, tune)

    def project(self, bases: Sequence[Array], tune: Tuning) -> Array:
        return self.solution.project(bases, tune)


@jax.custom_jvp
def _is_varied(core: Array) -> jax.Array:
    """Return 1 while a derivative by this array is being taken, and otherwise 0."""
    return jnp.zeros((), core.dtype)


@_is_varied.defjvp
def _is_varied_jvp(primals: tuple[Array], _: tuple[Array]) -> tuple[jax.Array, jax.Array]:
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)


def _stirred(series: Tucker, size: Array) -> Tucker:
    """Give a series that is zero, and is being varied, a random core of about this size."""
    random = np.random.default_rng(0).standard_normal(series.core.shape).astype(size.dtype)
    own = sizes(Tucker(random, series.factors))
    gain = jax.lax.stop_gradient(size / jnp.where(own > 0, own, 1))
    gain = jnp.where(series.core.any(), 0, _is_varied(series.core) * gain)
    return Tucker(series.core + random * gain[None, None, None], series.factors)


def solution(axes: Sequence[Axis], box: Box, equation: Equation) -> Implicit:
    """Return u. If a constant can be added to it, its mean is zero.

    A derivative sees only changes within the result's factors. Where f is zero and g is not, or
    the reverse, the other would take all the ranks. So a derivative by the one that is zero
    shares them out as if it were not.
    """
    plain = _solution(axes, box, equation)
    if namespace(equation) is np:
        return plain
    source, boundary, shift = equation
    source_size = plain.scales * (np.pi**2 / box.unit / box.unit + jnp.abs(shift))
    stirred = Equation(_stirred(source, source_size), _stirred(boundary, plain.scales), shift)
    return _Guided(plain, _solution(axes, box, stirred))
