"""The call rules that every function of points shares: dtypes, the box, and ``fill``.

Throughout this folder, ``unit`` coordinates are those of the cube [-1, 1]^d, on which the
Chebyshev polynomials live.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import (
    Array,
    ArrayLike,
    is_traced,
    namespace,
    nan_unless,
    to_device,
    with_derivative_of,
)
from .._base.checks import X64_ADVICE, Domain, format_domain, real_array
from .._base.coordinates import Coordinates, as_coordinates, is_float32
from .._base.limits import check_memory
from .._jax.compilation import jitted
from .._jax.devices import Devices, map_shards
from .._jax.loops import Data, Pointwise, pointwise
from .._jax.padding import call_padded
from .._jax.sharding import vary_like, with_auto_sharding

# A point may lie outside by two roundings, but by no more than this share of the box's side.
_MOST_SLACK = 1e-5
# The points in a block on a CPU: fewer would not fill a matrix product, and more gain nothing.
_LEAST_BLOCK = 64
_MOST_BLOCK = 2048


@lru_cache(maxsize=256)
def frame(domain: Domain, dtype: np.dtype) -> np.ndarray:
    """Return, per axis, an origin near the centre, and the scale and shift onto [-1, 1].

    The origin is exact in ``dtype``, so subtracting it from a nearby point loses nothing.
    """
    low, high = np.array(domain).T
    centre = low / 2 + high / 2
    scale = 2 / (high - low)
    info = np.finfo(dtype)
    if max(np.abs(centre).max(), scale.max()) > float(info.max) or scale.min() < float(info.tiny):
        raise ValueError(
            f"The box {format_domain(domain)} is outside the range of {dtype}; "
            f"take another unit of length, or {X64_ADVICE}."
        )
    origin = centre.astype(dtype)
    return np.array([origin, scale, (centre - origin) * scale], dtype)


def to_unit(points: Coordinates | Array, box: Array) -> Array:
    """Map ``(P, d)`` points onto [-1, 1] per axis, given the ``frame`` of their box."""
    parts = points if isinstance(points, Coordinates) else Coordinates(points)
    return parts.minus(Coordinates(box[:1])) * box[1:2] - box[2:3]


def onto_cube(points: Coordinates, box: Array) -> jax.Array:
    """Do the same for points within ``walls``, moving those that rounding put outside to the face.

    A series of high degree grows so fast beyond [-1, 1] that even this distance can matter.
    """
    unit = to_unit(points, box)
    return with_derivative_of(jnp.clip(unit, -1, 1), unit)


@lru_cache(maxsize=256)
def walls(domain: Domain, dtype: np.dtype, float32_points: bool) -> np.ndarray:
    """Return the ``(2, d)`` limits of "inside", which forgive the rounding of a point on a face."""
    low, high = np.array(domain).T
    eps = np.finfo(np.float32 if float32_points else dtype).eps
    slack = np.minimum(2 * eps * np.maximum(abs(low), abs(high)), _MOST_SLACK * (high - low))
    if float32_points:
        low = np.minimum(low, low.astype(np.float32))
        high = np.maximum(high, high.astype(np.float32))
    return np.array([low - slack, high + slack], dtype)


def in_precision(points: Array, domain: Domain, dtype: np.dtype) -> Coordinates:
    """Cast points to ``dtype``, so that those outside the box stay outside its ``walls``."""
    cast = as_coordinates(points, dtype)
    if cast.rest is None:
        return cast
    low, high = np.array(domain).T
    slack = _MOST_SLACK * (high - low)
    if (np.finfo(dtype).eps * np.maximum(abs(low), abs(high)) <= slack).all():
        return cast
    # The box is so far from the origin that rounding could carry a point well into it.
    exact = np.asarray(points)
    outside = (exact < low - slack) | (exact > high + slack)
    return cast._replace(rounded=np.where(outside, np.inf, cast.rounded))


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
    entries = points[:ndim] if isinstance(points, list | tuple) else [points]
    if any(callable(entry) for entry in entries):
        raise ValueError(
            "points is a function, or holds one, but must hold numbers. For the function "
            "p -> g(F(p)), call jaxchebtuck.compose(g, F); jaxchebtuck.stack([u, v, w]) joins "
            "scalar functions into such an F."
        )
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


def block_in_cache(numbers: int, width: int) -> int:
    """Return how many points of ``width`` numbers fit a CPU's cache of ``numbers``."""
    return int(np.clip(2 ** int(math.log2(numbers / width)), _LEAST_BLOCK, _MOST_BLOCK))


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
    filler = fill.astype(dtype)

    def run(points: Array) -> jax.Array:
        cast = in_precision(points, domain, dtype)
        return _evaluate(_Call(fn, gradient, mesh), data, limits, filler, cast)

    return call_padded(run, points, data) if mesh is None else run(points)


class _Call(NamedTuple, Generic[Data]):
    """What is static about an evaluation."""

    fn: Pointwise[Data]
    gradient: bool
    mesh: Devices | None


@jitted(static_argnums=0)
def _evaluate(
    call: _Call[Data], data: Data, limits: jax.Array, fill: jax.Array, points: Coordinates
) -> jax.Array:
    run = partial(_filled, call)
    return with_auto_sharding(run, data, limits, fill, points, rows_like=points.rounded)


def _filled(
    call: _Call[Data], data: Data, limits: jax.Array, fill: jax.Array, points: Coordinates
) -> jax.Array:
    fn, gradient, mesh = call
    *shape, ndim = points.rounded.shape
    dtype = points.rounded.dtype
    rounded, rest = jax.tree.map(lambda part: part.reshape(math.prod(shape), ndim), points)
    outside = is_outside(rounded, limits)[:, None]
    # A point that gets a number for its value is moved inside, so that its derivatives are zero.
    filled = outside & ~jnp.isnan(fill)
    somewhere_inside = jnp.nan_to_num(limits[:1]) / 2 + jnp.nan_to_num(limits[1:]) / 2
    rounded = jnp.where(filled, somewhere_inside, rounded * nan_unless(filled | ~outside, dtype))
    points = Coordinates(rounded, None if rest is None else jnp.where(filled, 0, rest))
    # With all inputs varying alike, no rule of differentiation below has to sum over devices.
    data, points = vary_like((to_device(data, dtype), points))
    run = partial(pointwise, fn.derivative() if gradient else fn)
    values = map_shards(run, mesh, data, points)
    values = values[..., 1:] if gradient else values
    per_point = (len(rounded),) + (1,) * (values.ndim - 1)
    # A constant function never reads the points, and must still give NaN outside.
    values = values + (0 * rounded).sum(1).reshape(per_point)
    values = jnp.where(filled.reshape(per_point), fill, values)
    return values.reshape((*shape, *values.shape[1:]))
