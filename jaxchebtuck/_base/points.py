"""The call rules that every function of points shares: dtypes, the box, and ``fill``.

Float64 input that must be worked on in float32 travels as two parts, the rounded value and its
remainder. Differences of nearby points then keep their digits, however far off the origin is.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .arrays import Array, is_traced, namespace, to_device
from .checks import Domain, real_array
from .devices import map_shards
from .limits import check_memory
from .loops import Pointwise, pointwise


def is_single(array: Array) -> bool:
    """Tell whether coordinates were rounded to float32 or less before they got here."""
    return jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4


def two_parts(points: Array, dtype: np.dtype) -> Array:
    """Cast ``(..., d)`` points; where that drops digits, append them as d more columns."""
    if dtype == np.float32 and not is_single(points) and not is_traced(points):
        exact = np.asarray(points, np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = exact.astype(dtype)
            rest = np.nan_to_num(exact - rounded, posinf=0, neginf=0).astype(dtype)
        return np.concatenate([rounded, rest], -1)
    return points.astype(dtype) if points.dtype != dtype else points


@lru_cache(maxsize=256)
def frame(domain: Domain, dtype: np.dtype) -> np.ndarray:
    """Return, per axis, an origin near the centre, and the scale and shift onto [-1, 1]."""
    low, high = np.array(domain).T
    centre, scale = low / 2 + high / 2, 2 / (high - low)
    origin = centre.astype(dtype)
    return np.array([origin, scale, (centre - origin) * scale], dtype)


def centred(points: Array, origin: Array) -> Array:
    """Return ``(P, d)`` offsets from ``origin`` for points in one part or two."""
    ndim = len(origin)
    offsets = points[:, :ndim] - origin[None]
    return offsets + points[:, ndim:] if points.shape[1] > ndim else offsets


def to_unit(points: Array, box: Array) -> Array:
    """Map points onto [-1, 1] per axis, given the ``frame`` of their box."""
    return centred(points, box[0]) * box[1:2] - box[2:3]


@lru_cache(maxsize=256)
def walls(domain: Domain, dtype: np.dtype, single: bool) -> np.ndarray:
    """Return the ``(2, d)`` limits of "inside", which forgive the rounding of a point on a face."""
    low, high = np.array(domain).T
    eps = np.finfo(np.float32 if single else dtype).eps
    slack = np.minimum(2 * eps * np.maximum(abs(low), abs(high)), 1e-5 * (high - low))
    if single:
        low, high = np.minimum(low, low.astype("f4")), np.maximum(high, high.astype("f4"))
    return np.array([low - slack, high + slack], dtype)


def is_outside(points: Array, limits: Array) -> Array:
    """Flag the ``(P, d)`` points beyond ``walls``. NaN is not flagged: it spreads by itself."""
    points = points[:, : limits.shape[1]]
    return namespace(points, limits).any((points < limits[:1]) | (points > limits[1:]), 1)


def is_inside(point: Array, domain: Domain) -> bool:
    """Tell whether one concrete point is finite and in the box."""
    host = np.asarray(point)[None]
    limits = walls(domain, np.dtype(np.float64), is_single(host))
    return bool(np.isfinite(host).all() and not is_outside(host, limits)[0])


def as_points(points: Any, ndim: int) -> Array:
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


def as_axes(axes: Sequence[Any], ndim: int) -> list[Array]:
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


def check_grid_memory(axes: Sequence[Array], dtype: np.dtype) -> None:
    """Refuse a dense grid over the memory limit."""
    shape = tuple(len(axis) for axis in axes)
    check_memory(
        2 * math.prod(shape) * dtype.itemsize,
        f"A dense grid of shape {shape}",
        "take fewer points or a slab at a time, or keep it compressed with to_tucker",
    )


def evaluate(
    fn: Pointwise,
    data: Any,
    points: Array,
    domain: Domain,
    dtype: np.dtype,
    fill: Any,
    *,
    gradient: bool = False,
    mesh: Mesh | None = None,
) -> Array:
    """Return ``fn`` or its gradient at points from ``as_points``, and ``fill`` outside the box."""
    fill = real_array(fill, "fill")
    if fill.ndim:
        raise ValueError(f"fill must be one number, but has shape {fill.shape}.")
    limits = walls(domain, dtype, is_single(points))
    return _evaluate(fn, gradient, mesh, data, two_parts(points, dtype), limits, fill.astype(dtype))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(
    fn: Pointwise,
    gradient: bool,
    mesh: Mesh | None,
    data: Any,
    points: Array,
    limits: Array,
    fill: Array,
) -> Array:
    shape, width = points.shape[:-1], points.shape[-1]
    points = points.reshape(math.prod(shape), width)
    outside = is_outside(points, limits)[:, None]
    # A product carries NaN into derivatives of every order, where a selection would give zeros.
    poison = jnp.where(outside & jnp.isnan(fill), jnp.nan, 1).astype(points.dtype)
    filled = outside & ~jnp.isnan(fill)
    centre = jnp.pad(limits.mean(0), (0, width - limits.shape[1]))
    points = jnp.where(filled, centre[None], points * poison)
    run = partial(pointwise, fn.derivative() if gradient else fn)
    values = map_shards(run, mesh, to_device(data, points.dtype), points)
    values = values[:, 1:] if gradient else values[:, None]
    values = jnp.where(filled, fill, values + 0 * points.sum(1, keepdims=True))
    return values.reshape(*shape, limits.shape[1]) if gradient else values.reshape(shape)
