"""Checks of arguments, with messages that name the argument, the finding and the remedy."""

import inspect
import itertools
import math
import operator
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, is_traced, under_trace

#: One ``(low, high)`` pair per axis.
Domain = tuple[tuple[float, float], ...]

#: What public calls take for ``nodes`` or ``rank``: one integer, or one per axis.
Sizes: TypeAlias = int | np.integer | Sequence[int] | Array

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_DEEPEST_LIST = 8
X64_ADVICE = 'use float64 input after jax.config.update("jax_enable_x64", True)'


class ConvergenceWarning(UserWarning):
    """A tolerance was not reached. The message says what was, and what to change."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _unit_of(value: object) -> str | None:
    """Return the unit of a quantity (OpenMM, pint, astropy, unyt), or of one in nested lists."""
    level = [value]
    for _ in range(_DEEPEST_LIST):
        samples = dict(zip(map(type, level), level, strict=True))
        for kind, sample in samples.items():
            if kind in (float, int, list, tuple, np.ndarray):
                continue
            for attribute in ("unit", "units"):
                # A static look-up passes over a data frame's column or a label of that name.
                if inspect.getattr_static(sample, attribute, None) is not None:
                    unit = str(getattr(sample, attribute, None))
                    if unit not in ("", "None", "dimensionless"):
                        return unit
        if not any(issubclass(kind, list | tuple) for kind in samples):
            break
        level = [*itertools.chain.from_iterable(x for x in level if isinstance(x, list | tuple))]
    return None


def real_array(value: Any, name: str) -> Array:
    """Return ``value`` as an array of real numbers, on the host unless it is a JAX array."""
    if not isinstance(value, jax.Array):
        if unit := _unit_of(value):
            raise ValueError(
                f"{name} carries the unit {unit}, which would be lost; pass plain numbers (for "
                "charges, in Å and e), as from value_in_unit(...) in OpenMM, m_as(...) in pint, "
                "or to_value(...) in astropy and unyt."
            )
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill or remove them first.")
        try:
            traced = isinstance(value, list | tuple) and is_traced(value)
            value = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a regular array of real numbers: {error}") from None
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} is complex ({value.dtype}), and only real values are supported; "
            "treat the real and imaginary parts separately."
        )
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise ValueError(f"{name} must hold real numbers, but has dtype {value.dtype}.")
    return value


def float_dtype(*values: Any) -> np.dtype:
    """Return the dtype to work in: that of the float arrays given, or JAX's default."""
    sizes = [
        value.dtype.itemsize
        for value in values
        if hasattr(value, "dtype")
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    wide = not sizes or max(sizes) > 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def check_finite(array: Array, name: str, place: Callable[..., str] | None = None) -> None:
    """Refuse NaN and infinity, naming the first. Traced values pass, and give NaN later."""
    if is_traced(array):
        return
    host = np.asarray(array)
    good = np.isfinite(host)
    if not good.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(good), host.shape))
        where = f", the point {place(index)}" if place else ""
        raise ValueError(
            f"{name} holds {host[index]} at index {index}{where} ({good.size - good.sum()} of "
            f"{good.size} entries are not finite); replace or remove such values."
        )


def check_range(array: Array, dtype: np.dtype, name: str) -> None:
    """Refuse host data that a cast to ``dtype`` would turn into infinity or zero."""
    if isinstance(array, np.ndarray) and array.dtype.itemsize > dtype.itemsize and array.size:
        peak = float(np.abs(array).max())
        info = np.finfo(dtype)
        if peak > float(info.max) or 0 < peak < float(info.tiny / info.eps):
            raise ValueError(
                f"{name} has magnitude {peak:.3g}, outside the range of {dtype}; "
                f"rescale it, or {X64_ADVICE}."
            )


def require_eager(what: str, remedy: str, *trees: object) -> None:
    """Refuse to choose sizes under a trace."""
    if under_trace(*trees):
        raise ValueError(
            f"{what} picks sizes from the data, which cannot be done under jit, vmap or grad; "
            f"{remedy}."
        )


def host_array(value: object, name: str) -> np.ndarray:
    """Return a finite float64 host array for something that fixes shapes."""
    array = real_array(value, name)
    if is_traced(array):
        raise ValueError(
            f"{name} must be known before tracing, but is traced; "
            "make it with NumPy, or outside jit, vmap and grad."
        )
    check_finite(array, name)
    return np.asarray(array, np.float64)


def positive(value: object, name: str, *, zero: bool = False) -> float:
    """Return a finite number above zero, or from zero."""
    array = host_array(value, name)
    if array.ndim or array < 0 or (array == 0 and not zero):
        kind = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be one {kind} number, but is {value!r}.")
    return float(array)


def tolerance(tol: object) -> float:
    """Return a relative tolerance."""
    value = positive(tol, "tol")
    if value >= 1:
        raise ValueError(f"tol is relative and must lie between 0 and 1, but is {tol!r}.")
    return value


def reachable(tol: float, floor: float, dtype: np.dtype) -> float:
    """Return ``tol``, or with a warning the ``floor`` that ``dtype`` allows."""
    if tol < floor:
        remedy = f", or {X64_ADVICE}" if dtype == np.float32 else ""
        warn(
            f"tol={tol:g} is beyond {dtype}, so {floor:.1g} is used; pass a larger tol{remedy}.",
            ConvergenceWarning,
        )
    return max(tol, floor)


def integer(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least ``least``."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least:
        raise ValueError(
            f"{name} must be a fixed (not traced) integer of at least {least}, but is {value!r}."
        )
    return number


def per_axis(value: Any, ndim: int, name: str, least: int = 1) -> tuple[int, ...]:
    """Return one integer per axis from an integer or a sequence."""
    many = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    items = list(value) if many else [value] * ndim
    if len(items) != ndim:
        raise ValueError(
            f"{name} has {len(items)} entries for {ndim} axes; give one integer, or one per axis."
        )
    return tuple(integer(item, name, least) for item in items)


def axis_index(axis: object, ndim: int, name: str = "axis") -> int:
    """Return an axis from 0, given one that may count from the end."""
    index = integer(axis, name, -ndim)
    if index >= ndim:
        raise ValueError(f"{name} is {index}, but there are only the axes 0 to {ndim - 1}.")
    return index % ndim


def distinct_axes(axes: Any, ndim: int) -> tuple[int, ...]:
    """Return axes from 0, given one or several."""
    found = tuple(axis_index(axis, ndim, "axes") for axis in (axes if np.ndim(axes) else [axes]))
    if len(set(found)) < len(found):
        raise ValueError(f"axes is {axes!r}, which names an axis twice; name each once.")
    return found


def choice(value: object, options: Iterable[str], name: str) -> str:
    """Return one of the ``options``."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}; use one of {', '.join(map(repr, options))}.")
    return value


def as_domain(domain: object, ndim: int | None = None, name: str = "domain") -> Domain:
    """Return a hashable box of positive volume."""
    box = host_array(domain, name)
    if box.shape == (2,) and ndim in (None, 1):
        box = box[None]
    if box.ndim != 2 or box.shape[1] != 2 or not len(box) or ndim not in (None, len(box)):
        raise ValueError(
            f"{name} has shape {box.shape}; give one (low, high) pair per axis, "
            f"such as ((-1, 1),) * {ndim or 3}."
        )
    pairs = tuple((low, high) for low, high in box.tolist())
    for axis, (low, high) in enumerate(pairs):
        if not (low < high and math.isfinite(high - low)):
            raise ValueError(f"{name} is ({low}, {high}) on axis {axis}; low must be below high.")
    return pairs


def format_point(point: Iterable[float]) -> str:
    """Write a point for a message."""
    return "(" + ", ".join(f"{float(value) + 0.0:.6g}" for value in point) + ")"


def format_domain(domain: Domain) -> str:
    """Write a box for a message."""
    return " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in domain)
