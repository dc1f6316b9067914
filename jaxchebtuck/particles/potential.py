"""The Potential pytree: a long range and a short range, evaluated together."""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, mode_products, namespace, to_device
from .._base.checks import Domain
from .._base.coordinates import Coordinates, as_coordinates, is_float32
from .._base.tuning import Tuning, tuning
from .._jax.devices import Devices
from .._jax.loops import Pointwise, map_blocks
from .._jax.registration import serializable
from .._jax.sharding import with_auto_sharding
from ..far.transfer import look_up
from ..far.window import Splines
from ..function import evaluation
from ..function.chebtuck import ChebTuck
from ..function.points import (
    as_axes,
    as_points,
    check_grid_memory,
    evaluate,
    frame,
    is_outside,
    to_unit,
    walls,
)
from ..kernels.radial import Kernel
from ..kernels.short_range import ShortRange
from ..near.neighbours import Neighbours
from ..near.patches import patch_sums
from ..near.tiles import tile_order
from ..space.vectors import Flags, dot, inverse, times
from .geometry.cell import wrapped_on_host
from .geometry.region import Region
from .smooth import on_domain

_EVERYWHERE = ((-math.inf, math.inf),) * 3
#: Points are sorted into tiles this many at a time. The more they are, the fuller the tiles.
_BLOCK = 2**18
#: More points than this look up the table in that order too, which keeps it in a CPU's cache.
_UNSORTED = 2048


class Sources(Protocol):
    """Charges that can sum their short range at points."""

    def sums(
        self,
        short: ShortRange,
        points: Coordinates,
        unit: jax.Array,
        edges: jax.Array,
        slack: jax.Array,
        jet: bool,
        tuning: Tuning,
    ) -> jax.Array:
        """Return ``(P, 1)`` values, or ``(P, 4)`` values and gradients."""


class Form(NamedTuple):
    """What is static in a Potential.

    Attributes:
        region: Its box.
        splines: Those of its table, if it has one.
        single: Whether the positions came in float32.
        devices: Those among which points are shared.
    """

    region: Region
    splines: Splines | None
    single: bool
    devices: Devices | None = None

    @property
    def series_domain(self) -> Domain:
        """That of the stored series: the box itself, or in a cell the multiples of its edges."""
        return self.region.domain if self.region.cell is None else ((-0.5, 0.5),) * 3


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Potential:
    """The total potential of a set of charges, in a box or a periodic cell. An immutable pytree.

    ``potential``, ``Plan.potential``, ``Lattice.potential`` and ``load`` make one; the constructor
    is private. Calls work under ``jit``, ``vmap`` and ``grad``, by the rules of a ``ChebTuck``.
    Points wrap along periodic directions. On top of a charge, a singular kernel leaves it out.
    """

    _series: ChebTuck
    _short: ShortRange
    _sources: Sources
    # The long range again, in local polynomials that are quick to look up; None for a lattice.
    _table: Array | None
    _form: Form = dataclasses.field(metadata={"static": True})

    @property
    def long_range(self) -> ChebTuck:
        """The smooth part on ``domain``: all there is farther than ``cutoff`` from the charges."""
        region, splines = self._form[:2]
        if region.cell is None or splines is None or self._table is None:
            return self._series
        if "_on_domain" in self.__dict__:
            return self.__dict__["_on_domain"]
        smooth = on_domain(region, splines, self._series, self._table)
        if not is_traced(smooth):
            self.__dict__["_on_domain"] = smooth
        return smooth

    @property
    def cutoff(self) -> float:
        """The distance from a charge beyond which ``long_range`` holds all of its potential."""
        return self._short.cutoff

    @property
    def domain(self) -> Domain:
        """The box, as one ``(low, high)`` pair per axis. By default it holds the cell."""
        return self._form.region.domain

    @property
    def cell(self) -> np.ndarray | None:
        """The ``(3, 3)`` cell, with zeros in the rows that are not periodic; None in free space."""
        cell = self._form.region.cell
        return None if cell is None else np.array(cell)

    @property
    def pbc(self) -> Flags:
        """Which rows of the cell are periodic."""
        return self._form.region.pbc

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return self._short.kernel

    @property
    def nbytes(self) -> int:
        """The memory of all arrays, look-up tables included."""
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self))

    def __repr__(self) -> str:
        rest = f"long_range={self._series}"
        if any(self.pbc):
            rest = f"pbc={self.pbc}, on {checks.format_domain(self.domain)}"
        return f"Potential({self.kernel}, cutoff={self.cutoff:.3g}, {rest})"

    def _query(self, dtype: np.dtype, single: bool) -> "_Query":
        return _Query(
            self, np.asarray(2.0**-24 if single != self._form.single else 2.0**-50, dtype)
        )

    def _evaluate(self, points: ArrayLike, fill: ArrayLike, gradient: bool) -> jax.Array:
        array, region = as_points(points, 3), self._form.region
        dtype = checks.float_dtype(self._series.core, points)
        query, total = self._query(dtype, is_float32(array)), _pointwise(tuning())
        run = partial(
            evaluate, total, query, dtype=dtype, gradient=gradient, mesh=self._form.devices
        )
        if region.cell is None:
            return run(array, region.domain, fill=fill)
        centre = np.array(region.centre)
        if isinstance(array, np.ndarray) and array.itemsize > dtype.itemsize:
            # Rounded first, points many cells away would lose their digits.
            array = wrapped_on_host(array, region.matrix, region.periodic, centre)
        filler = checks.real_array(fill, "fill")
        if all(region.pbc) or (isinstance(filler, np.ndarray) and np.isnan(filler).all()):
            return run(array, _EVERYWHERE, fill=fill)
        rows = array.reshape(-1, 3) if array.dtype.kind == "f" else array.reshape(-1, 3) * 1.0
        beyond = region.is_beyond(
            region.multiples(Coordinates(rows)), dtype == np.float32 or is_float32(rows)
        )
        rows = namespace(rows).where(beyond[:, None], centre[None].astype(rows.dtype), rows)
        values = run(rows, _EVERYWHERE, fill=fill)
        values = jnp.where(beyond[:, None] if gradient else beyond, filler.astype(dtype), values)
        return values.reshape(array.shape[:-1] + values.shape[1:])

    def __call__(self, points: ArrayLike, fill: ArrayLike = math.nan) -> jax.Array:
        """Return the potential ``(...)`` at points ``(..., 3)``, and ``fill`` outside the box."""
        return self._evaluate(points, fill, gradient=False)

    def field(self, points: ArrayLike, fill: ArrayLike = math.nan) -> jax.Array:
        """Return minus the gradient ``(..., 3)`` at points ``(..., 3)``, and ``fill`` outside."""
        return -self._evaluate(points, -checks.real_array(fill, "fill"), gradient=True)

    def on_grid(self, *axes: ArrayLike) -> jax.Array:
        """Return the potential on a product grid, given x, y and z. Outside the box it is NaN."""
        vectors, tune = as_axes(axes, 3), tuning()
        dtype = checks.float_dtype(self._series.core, *axes)
        check_grid_memory(vectors, dtype)
        shape = tuple(len(vector) for vector in vectors)
        if 0 in shape:
            return jnp.zeros(shape, dtype)
        query = self._query(dtype, any(map(is_float32, vectors)))
        parts = [as_coordinates(vector, dtype) for vector in vectors]
        if any(self.pbc):
            return _point_by_point(partial_sum=False, tune=tune, query=query, axes=parts)
        pairs = zip(self.domain, vectors, strict=True)
        limits = [walls((span,), dtype, is_float32(vector)) for span, vector in pairs]
        values = _long_on_grid(self, parts, limits)
        if is_traced(vectors) or not isinstance(self._sources, Neighbours) or not tune.windows:
            return values + _point_by_point(partial_sum=True, tune=tune, query=query, axes=parts)
        host = [np.nan_to_num(np.asarray(vector), posinf=0, neginf=0) for vector in vectors]
        ascending = [np.sort(axis) for axis in host]
        short = patch_sums(self._sources, self._short, ascending, query.rounding, tune)
        if all(map(np.array_equal, host, ascending)):
            return values + short
        return values + short[np.ix_(*map(np.searchsorted, ascending, host))]


@serializable
class _Query(NamedTuple):
    """A potential, and how near a point must be, for its size, to count as on top of a charge."""

    phi: Potential
    rounding: Array


def _short_range(jet: bool, tune: Tuning, query: _Query, points: Coordinates) -> jax.Array:
    phi, region = query.phi, query.phi._form.region
    fixed, located = jax.lax.stop_gradient(points.rounded), region.locate(points)
    slack, edges = query.rounding**2 * dot(fixed, fixed), jnp.asarray(region.matrix, fixed.dtype)
    unit = jnp.asarray(located.in_columns)
    return phi._sources.sums(phi._short, located.points, unit, edges, slack, jet, tune)


def _long_range(jet: bool, tune: Tuning, phi: Potential, points: Coordinates) -> jax.Array:
    (region, splines, *_), dtype = phi._form, points.rounded.dtype
    if splines is None:
        smooth = phi._series
        series = evaluation.Series(smooth.core, smooth.factors, frame(phi.domain, dtype))
        fn = evaluation.series_function(smooth.nodes, smooth.ranks)
        return (
            fn.derivative().blocked(series, points) if jet else fn.blocked(series, points)[:, None]
        )
    located = region.locate(points)
    unit, order = jnp.asarray(located.unit), None
    if region.cell is not None and not all(region.pbc):
        beyond = region.is_beyond(unit, dtype == np.float32 or phi._form.single)
        unit = unit * jnp.where(beyond, jnp.nan, 1).astype(dtype)[:, None]
    if tune.on_host and len(unit) > _UNSORTED and isinstance(phi._sources, Neighbours):
        edges = jnp.asarray(region.matrix, dtype)
        order = tile_order(phi._sources.columns, jnp.asarray(located.in_columns), edges)
    found = look_up(splines, jnp.asarray(phi._table), unit, jet, tune, order=order)
    if not jet:
        return found
    return jnp.hstack([found[:, :1], times(found[:, 1:], inverse(region.matrix).T.astype(dtype))])


def _total(jet: bool, tune: Tuning, query: _Query, points: Coordinates) -> jax.Array:
    both = _long_range(jet, tune, query.phi, points) + _short_range(jet, tune, query, points)
    return both if jet else both[:, 0]


@lru_cache(maxsize=8)
def _pointwise(tune: Tuning) -> Pointwise[_Query]:
    return Pointwise(
        partial(_total, False, tune), tune.rows(32, _BLOCK), partial(_total, True, tune)
    )


@jax.jit
def _long_on_grid(
    phi: Potential, axes: Sequence[Coordinates], limits: Sequence[jax.Array]
) -> jax.Array:
    dtype = limits[0].dtype

    def run(phi: Potential, axes: Sequence[Coordinates]) -> jax.Array:
        splines = phi._form.splines
        matrices: list[Array] = []
        for index, (axis, limit) in enumerate(zip(axes, limits, strict=True)):
            points = jax.tree.map(lambda part: part[:, None], axis)
            box, factor = frame(phi.domain[index : index + 1], dtype), phi._series.factors[index]
            if splines is None:
                matrices.append(evaluation.factor_values(factor, points, box, limit))
            else:
                halves = jnp.where(is_outside(points, limit), jnp.nan, 0.5).astype(dtype)
                matrices.append(splines.matrix(to_unit(points, box)[:, 0] * halves, index))
        return jnp.asarray(
            mode_products(phi._series.core if phi._table is None else phi._table, matrices)
        )

    return with_auto_sharding(run, to_device(phi, dtype), axes)


@partial(jax.jit, static_argnames=("partial_sum", "tune"))
def _point_by_point(
    partial_sum: bool, tune: Tuning, query: _Query, axes: Sequence[Coordinates]
) -> jax.Array:
    """Return the potential on a grid, or as a ``partial_sum`` its short range alone."""
    shape, dtype = tuple(len(axis.rounded) for axis in axes), query.rounding.dtype

    def run(query: _Query, axes: Sequence[Coordinates]) -> jax.Array:
        def block(flat: jax.Array) -> jax.Array:
            index = jnp.unravel_index(flat, shape)

            def column(parts: Sequence[Array]) -> jax.Array:
                return jnp.stack([part[i] for part, i in zip(parts, index, strict=True)], 1)

            rests = [0 * axis.rounded if axis.rest is None else axis.rest for axis in axes]
            rest = column(rests) if any(axis.rest is not None for axis in axes) else None
            points = Coordinates(column([axis.rounded for axis in axes]), rest)
            if partial_sum:
                return _short_range(False, tune, query, points)[:, 0]
            return _total(False, tune, query, points)

        flat = jnp.arange(math.prod(shape), dtype=np.int32)
        return map_blocks(block, flat, _pointwise(tune).size).reshape(shape)

    return with_auto_sharding(run, to_device(query, dtype), axes)


_jets = jax.jit(lambda tune, query, points: _total(True, tune, query, points), static_argnums=0)


def values_and_gradients(phi: Potential, points: np.ndarray) -> np.ndarray:
    """Return ``(P, 4)`` values and gradients at float64 host points in the box, in one pass."""
    dtype = phi._series.dtype
    return np.asarray(_jets(tuning(), phi._query(dtype, False), as_coordinates(points, dtype)))
