"""Calls to the user's function: checked, counted, and compiled once."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.checks import Domain
from .._base.loops import map_blocks

# One batch size means one compilation, however the requests vary.
_BATCH = 4096
_HOST_BATCH = 2**18
_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def _check_signature(fn: Any, ndim: int) -> None:
    if not callable(fn):
        raise ValueError(f"fn must be a function, but is a {type(fn).__name__}; see from_values.")
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(None)
    except TypeError:
        raise ValueError(
            f"fn has the signature {signature}, but is called with one argument, a point of shape "
            f"({ndim},); write it as lambda p: p[0] * p[1] + p[2], or wrap it: lambda p: fn(*p)."
        ) from None


class Sampler:
    """Evaluates ``fn``, which takes one JAX point or, if ``batched``, NumPy rows of points."""

    def __init__(
        self, fn: Callable[[Any], Any], domain: Domain, batched: bool, progress: bool
    ) -> None:
        _check_signature(fn, len(domain))
        self.domain = domain
        self.evaluations = 0
        self.dtype = checks.float_dtype()
        self._fn, self._batched = fn, batched
        self._compiled = jax.jit(jax.vmap(self._scalar))
        self._bar: Any = None
        if progress:
            from tqdm.auto import tqdm  # in a notebook with no widgets, this import warns

            self._bar = tqdm(desc="Sampling", unit=" points", unit_scale=True)

    def close(self) -> None:
        """Finish the progress bar."""
        if self._bar is not None:
            self._bar.close()

    def _count(self, count: int) -> None:
        self.evaluations += count
        if self._bar is not None:
            self._bar.update(count)

    def _scalar(self, point: Array) -> Array:
        try:
            result = self._fn(point)
        except _NOT_JAX as error:
            raise ValueError(
                f"fn is not JAX code ({type(error).__name__}); write it with jax.numpy, or pass "
                "batched=True to have it called with a NumPy array of shape (P, d)."
            ) from error
        value = checks.real_array(result, "The value of fn")
        if value.shape != () and not (value.shape == (1,) and len(point) == 1):
            raise ValueError(
                f"fn must return a scalar for one point, but returns shape {value.shape}; "
                "build one function for each component."
            )
        return jnp.asarray(value, checks.float_dtype(value)).reshape(())

    def _batch(self, points: np.ndarray) -> np.ndarray:
        if not self._batched:
            padded = np.pad(points, ((0, _BATCH - len(points)), (0, 0)), mode="edge")
            values = self._compiled(padded)
            checks.require_eager("from_function", "pass nodes= and rank=, and no tol", values)
            return np.asarray(values)[: len(points)]
        values = checks.real_array(self._fn(points.copy()), "The value of fn")
        checks.require_eager("from_function", "pass nodes= and rank=, and no tol", values)
        if values.shape not in ((), (len(points),), (len(points), 1)):
            raise ValueError(
                f"fn must return one scalar per row, shape ({len(points)},), but returns shape "
                f"{values.shape}; build one function for each component."
            )
        return np.broadcast_to(np.asarray(values).reshape(-1), len(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return finite float64 values at ``(P, d)`` host points."""
        values = np.empty(len(points))
        size = _HOST_BATCH if self._batched else _BATCH
        for start in range(0, len(points), size):
            batch = self._batch(points[start : start + size])
            self.dtype = min(self.dtype, checks.float_dtype(batch), key=lambda t: t.itemsize)
            values[start : start + size] = batch
            self._count(len(batch))
            if not np.isfinite(batch).all():
                bad = start + int(np.argmin(np.isfinite(batch)))
                raise ValueError(
                    f"fn is {values[bad]} at the point {checks.format_point(points[bad])}; it must "
                    "be finite on the whole closed box. Move the box, or remove the singularity."
                )
        return values

    def on_grid(self, axes: Sequence[np.ndarray]) -> Array:
        """Return the values on a product grid. For JAX code this can be traced."""
        shape = tuple(len(axis) for axis in axes)
        if self._batched:
            with jax.ensure_compile_time_eval():
                values = [self(grid_points(axes, rows)) for rows in row_chunks(math.prod(shape))]
            return np.concatenate(values).reshape(shape)

        def block(flat: Array) -> Array:
            index = jnp.unravel_index(flat, shape)
            along = [jnp.asarray(axis, self.dtype)[i] for axis, i in zip(axes, index, strict=True)]
            return jax.vmap(self._scalar)(jnp.stack(along, 1))

        self._count(math.prod(shape))
        return jax.jit(lambda: map_blocks(block, jnp.arange(math.prod(shape)), 2**14))().reshape(
            shape
        )


def row_chunks(count: int) -> list[range]:
    """Cut the flat indices of a grid into pieces of bounded memory."""
    return [range(start, min(start + _HOST_BATCH, count)) for start in range(0, count, _HOST_BATCH)]


def grid_points(axes: Sequence[np.ndarray], rows: range | None = None) -> np.ndarray:
    """List the points of a product grid, or those with the flat indices ``rows``."""
    shape = tuple(len(axis) for axis in axes)
    flat = np.arange(math.prod(shape)) if rows is None else np.arange(rows.start, rows.stop)
    index = np.unravel_index(flat, shape)
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], 1)
