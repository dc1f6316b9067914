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
from .._base.arrays import (
    Array,
    ArrayLike,
    is_traced,
    mode_products,
    namespace,
    nan_unless,
    to_device,
)
from .._base.checks import Domain
from .._base.coordinates import Coordinates, as_coordinates, is_float32
from .._base.tuning import Tuning, tuning
from .._jax.compilation import jitted
from .._jax.devices import Devices
from .._jax.loops import Pointwise, map_blocks
from .._jax.registration import serializable
from .._jax.sharding import with_auto_sharding
from ..far.transfer import gather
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
from ..near.patches import patch_sums
from ..near.queries import Queries, SortedCharges
from ..near.tiles import tile_order
from ..space.boxes import wrapped_on_host
from ..space.vectors import Flags, dot, inverse, times
from .geometry.region import Region
from .smooth import on_domain

_EVERYWHERE = ((-math.inf, math.inf),) * 3
#: Points are sorted into tiles this many at a time. The more they are, the fuller the tiles.
_BLOCK = 2**18
#: More points than this look up the table in that order too, which keeps it in a CPU's cache.
_UNSORTED = 2048


class NearCharges(Protocol):
    """Charges that can sum their short range at points."""

    def sums(self, short: ShortRange, queries: Queries, jet: bool, tuning: Tuning) -> jax.Array:
        """Return ``(P, 1)`` values, or ``(P, 4)`` values and gradients, in the range's units."""

    def saved(self) -> dict[str, np.ndarray]:
        """Return what defines the charges, as entries of a file."""


class Form(NamedTuple):
    """What is static in a Potential.

    Attributes:
        region: Its box.
        splines: Those of its table, if it has one.
        in_float32: Whether the positions came in float32.
        devices: Those among which points are shared.
    """

    region: Region
    splines: Splines | None
    in_float32: bool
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
    _near: NearCharges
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
        return float(self._short.cutoff * self._short.unit)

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

    def _saved(self) -> dict[str, object]:
        """Return the entries of a file, but for the series and the kernel. None can be derived."""
        region, splines, in_float32, _ = self._form
        entries: dict[str, object] = {
            "cutoff": self.cutoff,
            "polynomial": np.asarray(self._short.polynomial) * float(self._short.strength),
            "single_positions": in_float32,
        }
        if splines is not None:
            entries |= {"resolution": splines.cells, "smoothness": splines.order}
        return entries | region.saved() | self._near.saved()

    def _query(self, dtype: np.dtype, in_float32: bool) -> "_Query":
        return _Query(
            self, np.asarray(2.0**-24 if in_float32 != self._form.in_float32 else 2.0**-50, dtype)
        )

    def _evaluate(self, points: ArrayLike, fill: ArrayLike, gradient: bool) -> jax.Array:
        array = as_points(points, 3)
        region = self._form.region
        dtype = checks.float_dtype(self._series.core, points)
        query = self._query(dtype, is_float32(array))
        total = _pointwise(tuning())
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
            region.fractional(Coordinates(rows)), dtype == np.float32 or is_float32(rows)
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
        vectors = as_axes(axes, 3)
        settings = tuning()
        dtype = checks.float_dtype(self._series.core, *axes)
        check_grid_memory(vectors, dtype)
        shape = tuple(len(vector) for vector in vectors)
        if 0 in shape:
            return jnp.zeros(shape, dtype)
        query = self._query(dtype, any(map(is_float32, vectors)))
        parts = [as_coordinates(vector, dtype) for vector in vectors]
        if any(self.pbc):
            return _point_by_point(short_only=False, settings=settings, query=query, axes=parts)
        pairs = zip(self.domain, vectors, strict=True)
        limits = [walls((span,), dtype, is_float32(vector)) for span, vector in pairs]
        values = _long_on_grid(self, parts, limits)
        if is_traced(vectors) or not isinstance(self._near, SortedCharges) or not settings.windows:
            return values + _point_by_point(
                short_only=True, settings=settings, query=query, axes=parts
            )
        host = [np.nan_to_num(np.asarray(vector), posinf=0, neginf=0) for vector in vectors]
        ascending = [np.sort(axis) for axis in host]
        short = patch_sums(self._near, self._short, ascending, query.rounding, settings)
        if all(map(np.array_equal, host, ascending)):
            return values + short
        return values + short[np.ix_(*map(np.searchsorted, ascending, host))]


@serializable
class _Query(NamedTuple):
    """A potential, and how near a point must be, for its size, to count as on top of a charge."""

    phi: Potential
    rounding: Array


def _short_range(jet: bool, settings: Tuning, query: _Query, points: Coordinates) -> jax.Array:
    phi = query.phi
    short = phi._short
    region = phi._form.region
    located = region.locate(points)
    fixed = jax.lax.stop_gradient(points.rounded) / short.unit
    slack = query.rounding**2 * dot(fixed, fixed)
    edges = jnp.asarray(region.matrix / short.unit, fixed.dtype)
    queries = Queries(located.points, located.in_columns, edges, jnp.asarray(slack))
    found = phi._near.sums(short, queries, jet, settings) * short.strength
    return found / np.array([[1, *[short.unit] * 3]], found.dtype) if jet else found


def _long_range(jet: bool, settings: Tuning, phi: Potential, points: Coordinates) -> jax.Array:
    region, splines, in_float32, _ = phi._form
    dtype = points.rounded.dtype
    if splines is None:
        smooth = phi._series
        series = evaluation.Series(smooth.core, smooth.factors, frame(phi.domain, dtype))
        fn = evaluation.series_function(smooth.nodes, smooth.ranks)
        if jet:
            return fn.derivative().blocked(series, points)
        return fn.blocked(series, points)[:, None]

    _, in_columns, fractional = region.locate(points)
    if region.cell is not None and not all(region.pbc):
        beyond = region.is_beyond(fractional, dtype == np.float32 or in_float32)
        fractional = fractional * nan_unless(~beyond, dtype)[:, None]
    order = None
    if settings.on_host and len(fractional) > _UNSORTED and isinstance(phi._near, SortedCharges):
        edges = jnp.asarray(region.matrix / phi._short.unit, dtype)
        order = tile_order(phi._near.columns, in_columns, edges, settings)
    found = gather(splines, jnp.asarray(phi._table), fractional, int(jet), settings, order=order)
    if not jet:
        return found
    return jnp.hstack([found[:, :1], times(found[:, 1:], inverse(region.matrix).T.astype(dtype))])


def _total(jet: bool, settings: Tuning, query: _Query, points: Coordinates) -> jax.Array:
    both = _long_range(jet, settings, query.phi, points) + _short_range(
        jet, settings, query, points
    )
    return both if jet else both[:, 0]


@lru_cache(maxsize=8)
def _pointwise(settings: Tuning) -> Pointwise[_Query]:
    return Pointwise(
        partial(_total, False, settings), settings.rows(32, _BLOCK), partial(_total, True, settings)
    )


@jitted()
def _long_on_grid(
    phi: Potential, axes: Sequence[Coordinates], limits: Sequence[jax.Array]
) -> jax.Array:
    dtype = limits[0].dtype

    def run(phi: Potential, axes: Sequence[Coordinates]) -> jax.Array:
        splines = phi._form.splines
        matrices: list[Array] = []
        for index, (axis, limit) in enumerate(zip(axes, limits, strict=True)):
            points = jax.tree.map(lambda part: part[:, None], axis)
            box = frame(phi.domain[index : index + 1], dtype)
            factor = phi._series.factors[index]
            if splines is None:
                matrices.append(evaluation.factor_values(factor, points, box, limit))
            else:
                halves = jnp.where(is_outside(points, limit), jnp.nan, 0.5).astype(dtype)
                matrices.append(splines.matrix(to_unit(points, box)[:, 0] * halves, index))
        return jnp.asarray(
            mode_products(phi._series.core if phi._table is None else phi._table, matrices)
        )

    return with_auto_sharding(run, to_device(phi, dtype), axes)


@jitted(static_argnames=("short_only", "settings"))
def _point_by_point(
    short_only: bool, settings: Tuning, query: _Query, axes: Sequence[Coordinates]
) -> jax.Array:
    """Return the potential on a grid, or only its short range."""
    shape = tuple(len(axis.rounded) for axis in axes)
    dtype = query.rounding.dtype

    def run(query: _Query, axes: Sequence[Coordinates]) -> jax.Array:
        def block(flat: jax.Array) -> jax.Array:
            index = jnp.unravel_index(flat, shape)

            def column(parts: Sequence[Array]) -> jax.Array:
                return jnp.stack([part[i] for part, i in zip(parts, index, strict=True)], 1)

            rests = [0 * axis.rounded if axis.rest is None else axis.rest for axis in axes]
            rest = column(rests) if any(axis.rest is not None for axis in axes) else None
            points = Coordinates(column([axis.rounded for axis in axes]), rest)
            if short_only:
                return _short_range(False, settings, query, points)[:, 0]
            return _total(False, settings, query, points)

        flat = jnp.arange(math.prod(shape), dtype=np.int32)
        return map_blocks(block, flat, _pointwise(settings).size).reshape(shape)

    return with_auto_sharding(run, to_device(query, dtype), axes)


@jitted(static_argnums=0)
def _jets(settings: Tuning, query: _Query, points: Coordinates) -> jax.Array:
    return _total(True, settings, query, points)


def values_and_gradients(phi: Potential, points: np.ndarray) -> np.ndarray:
    """Return ``(P, 4)`` values and gradients at float64 host points in the box, in one pass."""
    dtype = phi._series.dtype
    jets = _jets.once(tuning(), phi._query(dtype, False), as_coordinates(points, dtype))
    return np.asarray(jets)
