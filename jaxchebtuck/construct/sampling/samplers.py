"""The user's function as a source of samples, which are checked and counted.

Points named ``unit`` have their coordinates on [-1, 1], as everywhere in ``construct``.
"""

import abc
import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, is_traced
from ..._base.checks import Domain
from ..._base.limits import check_memory
from ..._jax.indices import check_indices, is_transformed
from ..._jax.programs import Program
from ...chebyshev.nodes import chebyshev_nodes, place
from ...tensor.decompositions import as_dense
from ..values import node_at
from . import batches
from .calls import NOT_JAX, batch_values, check_signature, traced_value

if TYPE_CHECKING:
    from tqdm import tqdm

#: Takes a ``jax.Array`` or, if batched, a ``np.ndarray``; a checker cannot tell which.
PointFunction: TypeAlias = Callable[[Any], ArrayLike]

# Work on a grid of given nodes holds about this many copies of it.
_GIVEN_GRID_COPIES = 4


class Sampler(abc.ABC):
    """A function on a box. On the host its values are finite, in float64, with components last.

    Attributes:
        evaluations: How many values of the function have been taken.
        budget: The most that there may be. Whoever asks for samples looks at ``spare`` first.
        reserved: The part of the budget that is left for the sampler's own checks.
        shape: The shape of one value, once a sample has been taken.
        dtype: The precision of the samples.
        noise: An absolute error that the samples are known to have, per component.
        least_nodes: The nodes per axis that the function is known to need.
    """

    #: The public call, for messages.
    name = "from_function"
    #: What to suggest if the function cannot be resolved.
    rough_advice = "If fn is not smooth or is noisy, pass a larger tol or a smaller domain"
    #: The budget where the caller sets none.
    default_budget = 2**25
    #: The most points of a grid whose samples cost less than a search for fibres.
    cheap_grid = 0

    def __init__(self, domain: Domain, max_evaluations: int | None, progress: bool) -> None:
        self.domain = domain
        self.evaluations = 0
        self.budget = max_evaluations or self.default_budget
        self.reserved = 0
        self.shape: tuple[int, ...] = ()
        self._has_shape = False
        self.dtype = checks.float_dtype()
        self.noise = np.zeros(1)
        self.least_nodes = (1,) * len(domain)
        self._bar: tqdm | None = None
        if progress:
            from tqdm import auto  # in a notebook with no widgets, this import warns

            self._bar = auto.tqdm(desc="Sampling", unit=" points", unit_scale=True)

    def close(self) -> None:
        """Finish the progress bar."""
        if self._bar is not None:
            self._bar.close()

    @property
    def components(self) -> int:
        """The count of numbers in one value."""
        return math.prod(self.shape)

    @property
    def spare(self) -> int:
        """How many more samples may be asked for."""
        return self.budget - self.reserved - self.evaluations

    def landmarks(self) -> np.ndarray:
        """Return ``(K, d)`` points at which the function is known to have its features."""
        return np.zeros((0, len(self.domain)))

    @abc.abstractmethod
    def _values(self, unit: np.ndarray) -> np.ndarray:
        """Return the ``(P, *shape)`` values at ``(P, d)`` points."""

    def placed(self, unit: np.ndarray) -> np.ndarray:
        """Map ``(P, d)`` points into the box."""
        return np.stack(list(map(place, unit.T, self.domain)), 1)

    def _count(self, count: int) -> None:
        self.evaluations += count
        if self._bar is not None:
            self._bar.update(count)

    def _claim(self, count: int) -> bool:
        """Count evaluations of the sampler's own, if its reserve has that many left."""
        if count > self.reserved:
            return False
        self.reserved -= count
        self._count(count)
        return True

    def _not_finite_advice(self, unit: np.ndarray) -> str:
        """Say what to do about a point at which the function is not finite."""
        return "Move the box, or remove the singularity."

    def _received(self, values: np.ndarray, point_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """Check and count a batch, given a way to find the point of a row. Return ``(P, C)``."""
        if self._has_shape and values.shape[1:] != self.shape:
            raise ValueError(
                f"fn returned values of shape {self.shape} and then of shape {values.shape[1:]}; "
                "it must return one shape everywhere."
            )
        self.shape = values.shape[1:]
        self._has_shape = True
        self.dtype = min(self.dtype, checks.float_dtype(values), key=lambda kind: kind.itemsize)
        self._count(len(values))
        flat = values.reshape(len(values), -1).astype(np.float64, copy=False)
        if not np.isfinite(flat).all():
            row, column = np.argwhere(~np.isfinite(flat))[0]
            unit = point_of(row)[None]
            raise ValueError(
                f"fn is {flat[row, column]} at the point "
                f"{checks.format_point(self.placed(unit)[0])}; it must be finite on the whole "
                f"closed box. {self._not_finite_advice(unit)}"
            )
        return flat

    def _collect(self, count: int, points: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Sample ``points(rows)`` for all rows below ``count``, a bounded number at a time."""
        values = np.empty((0, self.components))
        start = 0
        while start < count:
            size = max(batches.HOST_BATCH // self.components, batches.PADDED_BATCH)
            stop = min(start + size, count)
            unit = points(np.arange(start, stop))
            batch = self._received(self._values(unit), unit.__getitem__)
            if not start:  # only now may the shape of a value be known
                what = f"Sampling {count} values of shape {self.shape}"
                check_memory(8 * count * self.components, what, "pass fewer nodes")
                values = np.empty((count, self.components))
            values[start:stop] = batch
            start = stop
        return values

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Return the ``(P, C)`` values at ``(P, d)`` points."""
        return self._collect(len(unit), partial(unit.take, axis=0))

    def on_lines(self, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
        """Return the ``(n, K, C)`` values at ``n`` places on lines through ``(K, d)`` points."""
        return self.at(line_points(axis, along, through)).reshape(len(along), len(through), -1)

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the ``(n1, ..., nd, C)`` values on a product grid."""
        shape = tuple(map(len, axes))
        values = self._collect(math.prod(shape), partial(grid_points, axes))
        return values.reshape(*shape, self.components)

    def probe(self, unit: np.ndarray) -> Array:
        """Return the values at a few points, wherever ``on_nodes`` can be called."""
        with jax.ensure_compile_time_eval():
            return self.at(unit)

    def on_nodes(self, nodes: tuple[int, ...]) -> Array:
        """Return the ``(*nodes, *shape)`` values at Chebyshev nodes, in ``dtype``."""
        self._check_grid(nodes)
        with jax.ensure_compile_time_eval():
            values = self.on_grid(list(map(chebyshev_nodes, nodes)))
        self._check_grid(nodes)  # again, now that the shape of a value is known
        checks.check_range(values, self.dtype, "The grid of fn")
        return jax.device_put(values.reshape(nodes + self.shape).astype(self.dtype, copy=False))

    def _check_grid(self, nodes: tuple[int, ...]) -> None:
        needed = _GIVEN_GRID_COPIES * math.prod(nodes) * self.components * self.dtype.itemsize
        check_memory(needed, f"A grid of {nodes} nodes", "pass fewer nodes, or method='cross'")


def grid_points(axes: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Return the points of a product grid that have these flat indices."""
    index = np.unravel_index(rows, tuple(map(len, axes)))
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], -1)


def line_points(axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
    """Return the ``(n * K, d)`` points at ``n`` places on lines through ``(K, d)`` points."""
    points = np.tile(through, (len(along), 1, 1))
    points[..., axis] = along[:, None]
    return points.reshape(-1, through.shape[1])


def _check_takes_a_point(fn: object, ndim: int) -> None:
    advice = (
        f"one argument, a point of shape ({ndim},); write it as lambda p: p[0] * p[1] + p[2], "
        "or wrap it: lambda p: fn(*p)."
    )
    check_signature(fn, 1, advice)


def _index_advice(ndim: int) -> str:
    return f"A point has {ndim} coordinates here; give domain one (low, high) pair per variable."


class BlackBox(Sampler):
    """Any code that takes NumPy rows of points."""

    def __init__(
        self, fn: PointFunction, domain: Domain, max_evaluations: int | None, progress: bool
    ) -> None:
        _check_takes_a_point(fn, len(domain))
        super().__init__(domain, max_evaluations, progress)
        self._fn = fn
        # Two rows tell a constant from a sum over the batch.
        self.reserved = min(2, self.budget - 1)

    def _values(self, unit: np.ndarray) -> np.ndarray:
        points = self.placed(unit)
        if not self.evaluations and is_transformed(self._fn):
            with contextlib.suppress(*NOT_JAX):
                check_indices(jax.make_jaxpr(self._fn)(points), _index_advice(len(self.domain)))
        return batch_values(self._fn, [points], self._claim)


class Formula(Sampler):
    """JAX code that takes one point. Its ``on_nodes`` can be traced."""

    def __init__(
        self, fn: PointFunction, domain: Domain, max_evaluations: int | None, progress: bool
    ) -> None:
        ndim = len(domain)
        _check_takes_a_point(fn, ndim)

        def value(point: jax.Array) -> jax.Array:
            result = traced_value(fn, "a NumPy array of shape (P, d)", point)
            # With one variable, jnp.sin(p) is meant as a scalar.
            return result[0] if result.shape == point.shape == (1,) else result

        self._program = Program(value, jax.ShapeDtypeStruct((ndim,), checks.float_dtype()))
        check_indices(self._program.traced, _index_advice(ndim))
        super().__init__(domain, max_evaluations, progress)
        self.shape = self._program.shape

    def _values(self, unit: np.ndarray) -> np.ndarray:
        points = self.placed(unit).astype(checks.float_dtype())
        values = batches.run_in_batches(self._program, points)
        # XLA flushes subnormal numbers to zero, which is noise to a function that comes near them.
        least = np.finfo(values.dtype).tiny
        sizes = np.abs(values.reshape(len(unit), -1))
        comes_near = ((sizes > 0) & (sizes < 16 * least)).any(0)
        self.noise = np.maximum(self.noise, least * comes_near)
        return values

    def probe(self, unit: np.ndarray) -> Array:
        self._count(len(unit))
        points = self.placed(unit).astype(checks.float_dtype())
        values = self._program.run(batches.on_rows, (), points)
        return values if is_traced(values) else np.asarray(values, np.float64)

    def on_nodes(self, nodes: tuple[int, ...]) -> Array:
        self._check_grid(nodes)
        axes = [axis.astype(self.dtype) for axis in map(chebyshev_nodes, nodes, self.domain)]
        size = batches.block_rows(self._program, batches.GRID_BLOCK)
        values = self._program.run(batches.on_product, (size,), *axes)
        self._count(math.prod(nodes))
        if is_traced(values):
            return values
        return as_dense(values, "The grid of fn", partial(node_at, self.domain, nodes))
