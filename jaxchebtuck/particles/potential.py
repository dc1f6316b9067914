"""The Potential pytree: a long range and a short range, evaluated together."""

import dataclasses
import math
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base import checks
from .._base.arrays import Array, is_traced, mode_products, to_device
from .._base.checks import Domain
from .._base.loops import Pointwise, map_blocks
from .._base.parts import in_parts
from .._base.points import (
    as_axes,
    as_points,
    check_grid_memory,
    evaluate,
    frame,
    is_outside,
    is_single,
    walls,
)
from ..far import bsplines
from ..function import evaluation
from ..function.chebtuck import ChebTuck
from ..kernels.radial import Kernel
from ..kernels.split import ShortRange
from ..near.neighbours import Neighbours
from ..near.packed import two_parts, unpacked
from ..near.patches import add_patches
from .charges import from_centre

_STATIC = {"static": True}


class Sources(Protocol):
    """Charges that can sum their short range at points."""

    def sums(
        self, short: ShortRange, points: Array, offsets: Array, slack: Array, jet: bool
    ) -> Array:
        """Return ``(P, 1)`` values, or ``(P, 4)`` values and gradients."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Potential:
    """The total potential of a set of charges inside a box. An immutable pytree.

    ``potential``, ``Plan.potential``, ``Lattice.potential`` and ``load`` make one; the constructor
    is private. Calls work under ``jit``, ``vmap`` and ``grad``, by the rules of a ``ChebTuck``. On
    top of a charge, a singular kernel leaves that charge out.

    Attributes:
        long_range: The smooth part, which is all there is farther than ``cutoff`` from the charges.
    """

    long_range: ChebTuck
    _short: ShortRange
    _sources: Sources
    # The long range again, in local polynomials that are quick to look up; None for a lattice.
    _table: Array | None
    _splines: bsplines.Splines | None = dataclasses.field(metadata=_STATIC)
    # Whether the positions came in float32.
    _single: bool = dataclasses.field(metadata=_STATIC)
    _mesh: Mesh | None = dataclasses.field(default=None, metadata=_STATIC)

    @property
    def cutoff(self) -> float:
        """The distance from a charge beyond which ``long_range`` holds all of its potential."""
        return self._short.cutoff

    @property
    def domain(self) -> Domain:
        """The box, as one ``(low, high)`` pair per axis."""
        return self.long_range.domain

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return self._short.kernel

    @property
    def nbytes(self) -> int:
        """The memory of all arrays, look-up tables included."""
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self))

    def __repr__(self) -> str:
        return f"Potential({self.kernel}, cutoff={self.cutoff:.3g}, long_range={self.long_range})"

    def _rounding(self, single: bool) -> float:
        """Return how near, relative to its size, a point must be to count as on top of a charge."""
        return 2.0**-24 if single != self._single else 2.0**-50

    def _evaluate(self, points: Any, fill: Any, gradient: bool) -> Array:
        array = as_points(points, 3)
        dtype = checks.float_dtype(self.long_range._tucker.core, points)
        data = (self, dtype.type(self._rounding(is_single(array))))
        return evaluate(
            _TOTAL, data, array, self.domain, dtype, fill, gradient=gradient, mesh=self._mesh
        )

    def __call__(self, points: Any, fill: Any = math.nan) -> Array:
        """Return the potential ``(...)`` at points ``(..., 3)``, and ``fill`` outside the box."""
        return self._evaluate(points, fill, gradient=False)

    def field(self, points: Any, fill: Any = math.nan) -> Array:
        """Return minus the gradient ``(..., 3)`` at points ``(..., 3)``, and ``fill`` outside."""
        return -self._evaluate(points, -checks.real_array(fill, "fill"), gradient=True)

    def on_grid(self, *axes: Any) -> Array:
        """Return the potential on a product grid, given x, y and z. Outside the box it is NaN."""
        vectors = as_axes(axes, 3)
        dtype = checks.float_dtype(self.long_range._tucker.core, *axes)
        check_grid_memory(vectors, dtype)
        shape = tuple(len(vector) for vector in vectors)
        if 0 in shape:
            return jnp.zeros(shape, dtype)
        rounding = dtype.type(self._rounding(any(map(is_single, vectors))))
        limits = [
            walls((span,), dtype, is_single(v))
            for span, v in zip(self.domain, vectors, strict=True)
        ]
        parts = [two_parts(vector[:, None], dtype) for vector in vectors]
        values = _long_on_grid(self, parts, limits)
        if is_traced(vectors) or not isinstance(self._sources, Neighbours):
            return values + _short_on_grid(self, parts, rounding)
        host = [np.nan_to_num(np.asarray(vector), posinf=0, neginf=0) for vector in vectors]
        if all((np.diff(axis) >= 0).all() for axis in host):
            return add_patches(values, self._sources, self._short, host, rounding)
        ascending = [np.sort(axis) for axis in host]
        short = add_patches(jnp.zeros_like(values), self._sources, self._short, ascending, rounding)
        return values + short[np.ix_(*map(np.searchsorted, ascending, host))]


def _short_range(jet: bool, data: tuple[Potential, Array], points: Array) -> Array:
    phi, rounding = data
    slack = rounding**2 * jnp.sum(jax.lax.stop_gradient(points[:, :3]) ** 2, 1)
    return phi._sources.sums(phi._short, points, from_centre(points, phi.domain), slack, jet)


def _total(jet: bool, data: tuple[Potential, Array], parts: Any) -> Array:
    phi = data[0]
    points = jnp.concatenate(jax.tree.leaves(parts), 1)
    if phi._splines is None:
        smooth = phi.long_range
        series = evaluation.Series(smooth.core, smooth.factors, frame(phi.domain, points.dtype))
        fn = evaluation.series_function(smooth.nodes, smooth.ranks)
        long = (fn.derivative() if jet else fn).blocked(series, parts)
    else:
        look_up = partial(phi._splines.jet if jet else phi._splines.value, phi._table)
        long = map_blocks(look_up, from_centre(points, phi.domain), bsplines.BLOCK)
    short = _short_range(jet, data, points)
    return long + (short if jet else short[:, 0])


_TOTAL = Pointwise(partial(_total, False), 2**15, partial(_total, True))


@jax.jit
def _long_on_grid(phi: Potential, axes: list[Array], limits: list[Array]) -> Array:
    phi, matrices = to_device(phi, axes[0].dtype), []
    for index, (axis, limit) in enumerate(zip(axes, limits, strict=True)):
        span, factor = phi.domain[index : index + 1], phi.long_range.factors[index]
        if phi._splines is None:
            matrices.append(
                evaluation.factor_values(factor, unpacked(axis, 1), frame(span, axis.dtype), limit)
            )
        else:
            poison = jnp.where(is_outside(axis[:, :1], limit), jnp.nan, 1)
            matrices.append(phi._splines.matrix(from_centre(axis, span)[:, 0] * poison, index))
    return mode_products(phi.long_range.core if phi._table is None else phi._table, matrices)


@jax.jit
def _short_on_grid(phi: Potential, axes: list[Array], rounding: Array) -> Array:
    shape, width = tuple(len(axis) for axis in axes), max(axis.shape[1] for axis in axes)
    data = (to_device(phi, rounding.dtype), rounding)
    axes = [jnp.pad(axis, ((0, 0), (0, width - axis.shape[1]))) for axis in axes]

    def block(flat: Array) -> Array:
        rows = [axis[i] for axis, i in zip(axes, jnp.unravel_index(flat, shape), strict=True)]
        return _short_range(False, data, jnp.stack(rows, -1).reshape(len(flat), -1))[:, 0]

    return map_blocks(block, jnp.arange(math.prod(shape)), _TOTAL.size).reshape(shape)


_jets = jax.jit(_TOTAL.derivative().blocked)


def values_and_gradients(phi: Potential, points: np.ndarray) -> np.ndarray:
    """Return ``(P, 4)`` values and gradients at float64 host points in the box, in one pass."""
    dtype = phi.long_range.dtype
    return np.asarray(_jets((phi, dtype.type(phi._rounding(False))), in_parts(points, dtype)))
