"""The call rules that every function of points shares: dtypes, the box, and ``fill``."""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import (
    Array,
    ArrayLike,
    is_traced,
    namespace,
    nan_unless,
    round_up,
    to_device,
    under_trace,
)
from .._base.checks import Domain, real_array
from .._base.coordinates import Coordinates, as_coordinates, is_float32
from .._base.limits import check_memory
from .._base.tuning import tuning
from .._jax.devices import Devices, map_shards
from .._jax.loops import Data, Pointwise, pointwise
from .._jax.sharding import vary_like, with_auto_sharding

# Beyond this many points, padding would cost a repeated call more than it could save.
_MOST_PADDED = 2**15


@lru_cache(maxsize=256)
def frame(domain: Domain, dtype: np.dtype) -> np.ndarray:
    """Return, per axis, an origin near the centre, and the scale and shift onto [-1, 1]."""
    low, high = np.array(domain).T
    centre, scale = low / 2 + high / 2, 2 / (high - low)
    origin = centre.astype(dtype)
    return np.array([origin, scale, (centre - origin) * scale], dtype)


def to_unit(points: Coordinates | Array, box: Array) -> Array:
    """Map ``(P, d)`` points onto [-1, 1] per axis, given the ``frame`` of their box."""
    parts = points if isinstance(points, Coordinates) else Coordinates(points)
    return parts.minus(Coordinates(box[:1])) * box[1:2] - box[2:3]


@lru_cache(maxsize=256)
def walls(domain: Domain, dtype: np.dtype, single: bool) -> np.ndarray:
    """Return the ``(2, d)`` limits of "inside", which forgive the rounding of a point on a face."""
    low, high = np.array(domain).T
    eps = np.finfo(np.float32 if single else dtype).eps
    slack = np.minimum(2 * eps * np.maximum(abs(low), abs(high)), 1e-5 * (high - low))
    if single:
        low, high = np.minimum(low, low.astype("f4")), np.maximum(high, high.astype("f4"))
    return np.array([low - slack, high + slack], dtype)


def is_outside(points: Coordinates | Array, limits: Array) -> Array:
    """Flag the ``(P, d)`` points beyond ``walls``. NaN is not flagged: it spreads by itself."""
    points = points.rounded if isinstance(points, Coordinates) else points
    return namespace(points, limits).any((points < limits[:1]) | (points > limits[1:]), 1)


def is_inside(point: Array, domain: Domain) -> bool:
    """Tell whether one concrete point is finite and in the box."""
    host = np.asarray(point)[None]
    limits = walls(domain, np.dtype(np.float64), is_float32(host))
    return bool(np.isfinite(host).all() and not is_outside(host, limits)[0])


def as_points(points: ArrayLike, ndim: int) -> Array:
    """Return an array of shape ``(..., ndim)``."""
    array = real_array(points, "points")
    if array.shape == (0,):
        return array.reshape(0, ndim)
    if array.shape == () and ndim == 1:
        return array.reshape(1)
    if array.shape[-1:] != (ndim,):
        raise ValueError(
            f"points has shape {array.shape}, but its last axis must hold the {ndim} "
            f"coordinates of a point; pass shape (..., {ndim})."
        )
    return array


def as_axes(axes: Sequence[ArrayLike], ndim: int) -> list[Array]:
    """Return one coordinate vector per axis. A number counts as a vector of one."""
    if len(axes) != ndim:
        raise ValueError(
            f"axes has {len(axes)} entries for {ndim} dimensions; pass one coordinate vector "
            "per axis, as separate arguments."
        )
    vectors = [real_array(axis, f"axes[{index}]") for index, axis in enumerate(axes)]
    for index, vector in enumerate(vectors):
        if vector.ndim > 1:
            raise ValueError(
                f"axes[{index}] has shape {vector.shape}; pass a vector of coordinates, not a mesh."
            )
    return [vector.reshape(vector.size) for vector in vectors]


def check_grid_memory(axes: Sequence[Array], dtype: np.dtype, value: tuple[int, ...] = ()) -> None:
    """Refuse a dense grid over the memory limit, given the shape of one value."""
    shape = tuple(len(axis) for axis in axes) + value
    check_memory(
        2 * math.prod(shape) * dtype.itemsize,
        f"A dense grid of shape {shape}",
        "take fewer points or a slab at a time, or keep it compressed with to_tucker",
    )


def evaluate(
    fn: Pointwise[Data],
    data: Data,
    points: Array,
    domain: Domain,
    dtype: np.dtype,
    fill: ArrayLike,
    *,
    gradient: bool = False,
    mesh: Devices | None = None,
) -> jax.Array:
    """Return ``fn`` or its gradient at points from ``as_points``, and ``fill`` outside the box."""
    fill = real_array(fill, "fill")
    if fill.ndim:
        raise ValueError(f"fill must be one number, but has shape {fill.shape}.")
    if is_traced(data) and not is_traced(points, fill):
        fn = dataclasses.replace(fn, fixed_points=True)
    limits = walls(domain, dtype, is_float32(points))
    run = partial(_evaluate, fn, gradient, mesh, data, limits, fill.astype(dtype))
    shape = points.shape[:-1]
    count = math.prod(shape)
    if not 1 < count <= _MOST_PADDED or under_trace(points, data) or _is_spread(points, data, mesh):
        return run(as_coordinates(points, dtype))
    # An eager call would compile for each new count of points, so it takes one of a few.
    on_host = tuning().on_host
    values = run(as_coordinates(_padded(points, _padded_count(count), on_host), dtype))
    if not on_host or is_traced(values):
        return values[:count].reshape(shape + values.shape[1:])
    kept = np.asarray(values)[:count].reshape(shape + values.shape[1:])
    return jax.device_put(kept, values.sharding if values.committed else None)


def _is_spread(points: Array, data: object, mesh: Devices | None) -> bool:
    """Tell whether several devices take part."""
    leaves = jax.tree.leaves((points, data))
    shardings = [leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array)]
    return mesh is not None or any(len(sharding.device_set) > 1 for sharding in shardings)


def _padded_count(count: int) -> int:
    """Round up: coarsely where a call costs next to nothing, and else by a quarter at most."""
    if count <= 512:
        return next(size for size in (16, 256, 512) if count <= size)
    return round_up(count, 2 ** (count.bit_length() - 3))


def _padded(points: Array, count: int, on_host: bool) -> Array:
    """Return ``(count, d)`` points, the last being repeated."""
    if isinstance(points, jax.Array) and (not on_host or points.committed):
        return _repeat_last(points, count)
    rows = np.asarray(points).reshape(-1, points.shape[-1])
    return rows.take(np.arange(count), 0, mode="clip")


@partial(jax.jit, static_argnums=1)
def _repeat_last(points: jax.Array, count: int) -> jax.Array:
    rows = points.reshape(-1, points.shape[-1])
    return jnp.pad(rows, ((0, count - len(rows)), (0, 0)), mode="edge")


@partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(
    fn: Pointwise[Data],
    gradient: bool,
    mesh: Devices | None,
    data: Data,
    limits: jax.Array,
    fill: jax.Array,
    points: Coordinates,
) -> jax.Array:
    run = partial(_filled, fn, gradient, mesh)
    return with_auto_sharding(run, data, limits, fill, points, rows_like=points.rounded)


def _filled(
    fn: Pointwise[Data],
    gradient: bool,
    mesh: Devices | None,
    data: Data,
    limits: jax.Array,
    fill: jax.Array,
    points: Coordinates,
) -> jax.Array:
    shape, ndim, dtype = points.rounded.shape[:-1], limits.shape[1], points.rounded.dtype
    rounded, rest = jax.tree.map(lambda part: part.reshape(math.prod(shape), ndim), points)
    outside = is_outside(rounded, limits)[:, None]
    poison = nan_unless(~(outside & jnp.isnan(fill)), dtype)
    filled = outside & ~jnp.isnan(fill)
    somewhere_inside = jnp.nan_to_num(limits[:1]) / 2 + jnp.nan_to_num(limits[1:]) / 2
    rounded = jnp.where(filled, somewhere_inside, rounded * poison)
    points = Coordinates(rounded, None if rest is None else jnp.where(filled, 0, rest))
    # With all inputs varying alike, no rule of differentiation below has to sum over devices.
    data, points = vary_like((to_device(data, dtype), points))
    run = partial(pointwise, fn.derivative() if gradient else fn)
    values = map_shards(run, mesh, data, points)
    values = values[..., 1:] if gradient else values
    per_point = (len(rounded),) + (1,) * (values.ndim - 1)
    values = values + 0 * rounded.sum(1).reshape(per_point)
    return jnp.where(filled.reshape(per_point), fill, values).reshape(shape + values.shape[1:])
