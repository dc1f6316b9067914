"""Calls to the user's function: checked and counted. Coordinates here are on [-1, 1]."""

import abc
import contextlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, is_traced
from ..._base.checks import Domain
from ..._base.limits import check_memory
from ..._base.tuning import tuning
from ...chebyshev.nodes import chebyshev_nodes, place
from ...tensor.decompositions import as_dense
from ...tensor.truncation import PASS_SIZES
from ..values import node_at
from .indices import check_indices
from .programs import Program

if TYPE_CHECKING:
    from tqdm import tqdm

#: The most values that the host asks for at once.
HOST_BATCH = 2**18
# Requests of any length are cut or padded to this many points, so one compilation serves them.
_BATCH = 4096
#: The points of a grid that a CPU takes in one step.
GRID_BLOCK = 2**15
# The most elements of a temporary in such a step.
_WIDEST = 2**22
_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def check_signature(fn: object, count: int, advice: str) -> None:
    """Refuse an ``fn`` that cannot be called with ``count`` arguments."""
    if not callable(fn):
        raise ValueError(f"fn must be a function, but is a {type(fn).__name__}; see from_values.")
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*[None] * count)
    except TypeError:
        raise ValueError(f"fn has the signature {signature}, but is called with {advice}") from None


def _checked_value(result: ArrayLike) -> Array:
    if result is None or isinstance(result, Mapping):
        found = "None" if result is None else f"a {type(result).__name__}"
        raise ValueError(f"fn returns {found}; return a number, or stack several in one array.")
    value = checks.real_array(result, "The value of fn")
    if not value.size:
        raise ValueError(
            f"fn returns an empty array, of shape {value.shape}; check its slices against the "
            "number of variables."
        )
    return value


def traced_value(fn: Callable[..., ArrayLike], batched_form: str, *arguments: Array) -> jax.Array:
    """Call JAX code on tracers, and return its result as an array of floats."""
    try:
        value = _checked_value(fn(*arguments))
    except _NOT_JAX as error:
        raise ValueError(
            f"fn is not JAX code ({type(error).__name__}); write it with jax.numpy, or pass "
            f"batched=True to have it called with {batched_form}."
        ) from error
    return jnp.asarray(value, checks.float_dtype(value))


def batch_values(fn: Callable[..., ArrayLike], *rows: np.ndarray) -> np.ndarray:
    """Call a batched function on ``P`` rows, and return its ``(P, *shape)`` values."""
    values, count = _checked_value(fn(*rows)), len(rows[0])
    checks.require_eager("A batched fn", "write fn in JAX, and leave batched out", values)
    if values.ndim and len(values) != count:
        raise ValueError(
            f"fn must return one value per row, shape ({count}, ...), but returns shape "
            f"{values.shape}; put components last, as np.stack(components, -1) does."
        )
    # A constant may be returned as one number, but so is a sum that was meant for each row.
    for row in (0, -1) if count > 1 and not values.ndim else ():
        if not np.array_equal(np.asarray(fn(*(own[[row]] for own in rows))), values, True):
            raise ValueError(
                f"fn returns one number for {count} rows, and it is no constant; reduce along the "
                "last axis only, as in p.sum(-1), or leave batched out."
            )
    # One column counts as a scalar, as many regression models return it.
    shape = () if values.shape[1:] == (1,) else values.shape[1:]
    return np.broadcast_to(np.asarray(values).reshape(-1, *shape), (count, *shape))


def block_rows(program: Program, in_cache: int) -> int:
    """Return how many points a step takes, given what suits a CPU if the function is small."""
    return tuning().rows(program.width, max(1, min(in_cache, _WIDEST // program.width)))


def _on_rows(evaluate: Callable[..., jax.Array], *rows: jax.Array) -> jax.Array:
    return jax.vmap(evaluate)(*rows)


def in_blocks(evaluate: Callable[..., jax.Array], size: int, *rows: jax.Array) -> jax.Array:
    """Apply a program to each row of device arrays, at most ``size`` rows at a time.

    ``map_blocks`` would change the types of a mesh's axes, and a program runs only under those
    with which it was traced.
    """
    count = len(rows[0])
    if count <= size:
        return _on_rows(evaluate, *rows)
    size = math.ceil(count / math.ceil(count / size))
    padded = [
        jnp.pad(own, [(0, -count % size)] + [(0, 0)] * (own.ndim - 1), "edge") for own in rows
    ]
    one = jax.checkpoint(lambda row: evaluate(*row), prevent_cse=False)
    return jax.lax.map(one, padded, batch_size=size)[:count]


def run_in_batches(program: Program, *rows: np.ndarray) -> np.ndarray:
    """Apply a program to each row of host arrays, with code for at most two sizes of batch."""
    large = min(block_rows(program, _BATCH), HOST_BATCH)
    small, count = min(large, _BATCH), len(rows[0])
    size, results = large if count > 4 * small else small, []
    for start in range(0, count, size):
        index = np.minimum(np.arange(start, start + size), count - 1)
        results.append(program.run(_on_rows, (), *(array.take(index, 0) for array in rows)))
    checks.require_eager("An adaptive build", PASS_SIZES, results)
    return np.concatenate(results)[:count]


def _on_product(evaluate: Callable[..., jax.Array], rows: int, *axes: jax.Array) -> jax.Array:
    """Evaluate on a product grid, about ``rows`` points at a time.

    The last axes are mapped one within another, so work on a single coordinate is not repeated.
    """
    shape = tuple(map(len, axes))
    outer = next(a for a in range(len(axes) + 1) if math.prod(shape[a:]) <= rows)

    def slab(*fixed: jax.Array) -> jax.Array:
        if len(fixed) == len(axes):
            return evaluate(jnp.stack(fixed))
        return jax.vmap(partial(slab, *fixed))(axes[len(fixed)])

    if not outer:
        return slab()
    starts = [column.ravel() for column in jnp.meshgrid(*axes[:outer], indexing="ij")]
    values = in_blocks(slab, rows // math.prod(shape[outer:]), *starts)
    return values.reshape(shape[:outer] + values.shape[1:])


class Sampler(abc.ABC):
    """A function on a box. On the host its values are finite, in float64, with components last.

    Attributes:
        shape: The shape of one value, once a sample has been taken.
        dtype: The precision of the samples.
        noise: An absolute error that the samples are known to have, per component.
        least_nodes: The nodes per axis that the function is known to need.
        cheap_grid: The most points of a grid whose samples cost less than a search for fibres.
    """

    #: The public call, for messages.
    name = "from_function"
    #: What to suggest if the function cannot be resolved.
    rough_advice = "If fn is not smooth or is noisy, pass a larger tol or a smaller domain"

    def __init__(self, domain: Domain, progress: bool = False) -> None:
        self.domain, self.evaluations, self.dtype = domain, 0, checks.float_dtype()
        self.shape: tuple[int, ...] = ()
        self.noise, self.least_nodes = np.zeros(1), (1,) * len(domain)
        self.cheap_grid = 0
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

    def _received(self, values: np.ndarray, point_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """Check and count a batch, given a way to find the point of a row. Return ``(P, C)``."""
        if self.evaluations and values.shape[1:] != self.shape:
            raise ValueError(
                f"fn returned values of shape {self.shape} and then of shape {values.shape[1:]}; "
                "it must return one shape everywhere."
            )
        self.shape = values.shape[1:]
        self.dtype = min(self.dtype, checks.float_dtype(values), key=lambda kind: kind.itemsize)
        self._count(len(values))
        flat = values.reshape(len(values), -1).astype(np.float64, copy=False)
        if not np.isfinite(flat).all():
            row, column = np.argwhere(~np.isfinite(flat))[0]
            where = checks.format_point(self.placed(point_of(row)[None])[0])
            raise ValueError(
                f"fn is {flat[row, column]} at the point {where}; it must be finite on the whole "
                "closed box. Move the box, or remove the singularity."
            )
        return flat

    def _gather(self, count: int, points: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Sample ``points(rows)`` for all rows below ``count``, a bounded number at a time."""
        values, start = np.empty((0, self.components)), 0
        while start < count:
            stop = min(start + max(HOST_BATCH // self.components, _BATCH), count)
            unit = points(np.arange(start, stop))
            batch = self._received(self._values(unit), unit.__getitem__)
            if not start:
                what = f"Sampling {count} values of shape {self.shape}"
                check_memory(8 * count * self.components, what, "pass fewer nodes")
                values = np.empty((count, self.components))
            values[start:stop], start = batch, stop
        return values

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Return the ``(P, C)`` values at ``(P, d)`` points."""
        return self._gather(len(unit), partial(unit.take, axis=0))

    def on_lines(self, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
        """Return the ``(n, K, C)`` values at ``n`` places on lines through ``(K, d)`` points."""
        points = np.tile(through, (len(along), 1, 1))
        points[..., axis] = along[:, None]
        return self.at(points.reshape(-1, len(self.domain))).reshape(*points.shape[:2], -1)

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the ``(n1, ..., nd, C)`` values on a product grid."""
        shape = tuple(map(len, axes))
        values = self._gather(math.prod(shape), partial(grid_points, axes))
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
        self._check_grid(nodes)
        checks.check_range(values, self.dtype, "The grid of fn")
        return jax.device_put(values.reshape(nodes + self.shape).astype(self.dtype, copy=False))

    def _check_grid(self, nodes: tuple[int, ...]) -> None:
        needed = 4 * math.prod(nodes) * self.components * self.dtype.itemsize
        check_memory(needed, f"A grid of {nodes} nodes", "pass fewer nodes, or method='cross'")


def grid_points(axes: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Return the points of a product grid that have these flat indices."""
    index = np.unravel_index(rows, tuple(map(len, axes)))
    return np.stack([axis[i] for axis, i in zip(axes, index, strict=True)], -1)


def _check_takes_a_point(fn: object, ndim: int) -> None:
    advice = (
        f"one argument, a point of shape ({ndim},); write it as lambda p: p[0] * p[1] + p[2], "
        "or wrap it: lambda p: fn(*p)."
    )
    check_signature(fn, 1, advice)


def _index_advice(ndim: int) -> str:
    return f"A point has {ndim} coordinates here; give domain one (low, high) pair per variable."


def _is_transformed(fn: object) -> bool:
    """Tell whether ``jit`` or ``vmap`` made this. Other code may keep a tracer that it is given."""
    home = getattr(fn, "__globals__", {}).get("__name__", "")
    return isinstance(fn, jax.stages.Wrapped) or home.startswith("jax.")


class BlackBox(Sampler):
    """Any code that takes NumPy rows of points."""

    def __init__(self, fn: Callable[[Any], ArrayLike], domain: Domain, progress: bool) -> None:
        _check_takes_a_point(fn, len(domain))
        super().__init__(domain, progress)
        self._fn = fn

    def _values(self, unit: np.ndarray) -> np.ndarray:
        points = self.placed(unit)
        if not self.evaluations and _is_transformed(self._fn):
            with contextlib.suppress(*_NOT_JAX):
                check_indices(jax.make_jaxpr(self._fn)(points), _index_advice(len(self.domain)))
        return batch_values(self._fn, points)


class Formula(Sampler):
    """JAX code that takes one point. Its ``on_nodes`` can be traced."""

    def __init__(self, fn: Callable[[Any], ArrayLike], domain: Domain, progress: bool) -> None:
        ndim = len(domain)
        _check_takes_a_point(fn, ndim)

        def value(point: jax.Array) -> jax.Array:
            result = traced_value(fn, "a NumPy array of shape (P, d)", point)
            # With one variable, jnp.sin(p) is meant as a scalar.
            return result[0] if result.shape == point.shape == (1,) else result

        self._program = Program(value, jax.ShapeDtypeStruct((ndim,), checks.float_dtype()))
        check_indices(self._program.traced, _index_advice(ndim))
        super().__init__(domain, progress)
        self.shape = self._program.shape

    def _values(self, unit: np.ndarray) -> np.ndarray:
        values = run_in_batches(self._program, self.placed(unit).astype(checks.float_dtype()))
        # XLA flushes subnormal numbers to zero, which is noise to a function that comes near them.
        least, sizes = np.finfo(values.dtype).tiny, np.abs(values.reshape(len(unit), -1))
        self.noise = np.maximum(self.noise, least * ((sizes > 0) & (sizes < 16 * least)).any(0))
        return values

    def probe(self, unit: np.ndarray) -> Array:
        self._count(len(unit))
        values = self._program.run(_on_rows, (), self.placed(unit).astype(checks.float_dtype()))
        return values if is_traced(values) else np.asarray(values, np.float64)

    def on_nodes(self, nodes: tuple[int, ...]) -> Array:
        self._check_grid(nodes)
        axes = [axis.astype(self.dtype) for axis in map(chebyshev_nodes, nodes, self.domain)]
        values = self._program.run(_on_product, (block_rows(self._program, GRID_BLOCK),), *axes)
        self._count(math.prod(nodes))
        if is_traced(values):
            return values
        return as_dense(values, "The grid of fn", partial(node_at, self.domain, nodes))
