"""Samples of fn(f(p), g(p), ...), taken on the factors of the operands."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, under_trace
from ..._base.limits import check_memory
from ..._jax.indices import check_indices
from ..._jax.programs import Program
from ...chebyshev.nodes import chebyshev_nodes, to_values, unit_nodes
from ...function.chebtuck import ChebTuck
from ...tensor import components
from ...tensor.fibres import suspects
from ...tensor.formats import Tucker
from . import batches, host_series
from .calls import batch_values, check_signature, traced_value
from .samplers import Sampler, grid_points, line_points

# The share of the budget that is kept for calls of fn on nudged values.
_NUDGED_SHARE = 1 / 8
# Where fn is not finite, its arguments are moved by these multiples of their rounding errors:
# first all one way, and then each towards the middle of its range.
_STEPS = (1, -1, 32, -32)
_INWARD_STEPS = (1, 4, 16, 64, 256)
# How many random points show the range of an operand.
_RANGE_POINTS = 64


class Composition(Sampler):
    """A function of the values of ChebTucks on one box.

    Those values have rounding errors, which ``fn`` may magnify, or which may take them just past
    a pole or the edge of its domain. Both are found by calling it on nudged values too.
    """

    name = "compose"
    rough_advice = "If there is a pole or a kink in the box, restrict the operands to a smaller box"
    default_budget = 2**24
    cheap_grid = 2**22

    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        operands: Sequence[ChebTuck],
        batched: bool,
        max_evaluations: int | None,
    ) -> None:
        check_signature(fn, len(operands), f"the values of {len(operands)} function(s), one each.")
        super().__init__(operands[0].domain, max_evaluations, progress=False)
        self._fn = fn
        self._operands = operands
        self._input_dtype = checks.float_dtype(*(f.core for f in operands))
        self.dtype = self._input_dtype
        self.least_nodes = tuple(map(max, zip(*(f.nodes for f in operands), strict=True)))
        self.reserved = int(_NUDGED_SHARE * self.budget)
        self._program = None
        if not batched:
            kinds = [jax.ShapeDtypeStruct(f.shape, self.dtype) for f in operands]
            self._program = Program(partial(traced_value, fn, "NumPy arrays of values"), *kinds)
            shapes = ", ".join(str(f.shape) for f in operands)
            check_indices(self._program.traced, f"The operands' values have the shapes {shapes}.")
            self.shape = self._program.shape

    @property
    def traced(self) -> bool:
        """Whether the operands, or what ``fn`` closes over, cannot be read."""
        closes_over_tracers = self._program is not None and self._program.closes_over_tracers
        return closes_over_tracers or under_trace(self._operands)

    @cached_property
    def _series(self) -> list[Tucker]:
        remedy = "write fn in JAX, and leave batched out"
        checks.require_eager("A batched fn", remedy, self._operands)
        return list(map(host_series.series_of, self._operands))

    @cached_property
    def _landmarks(self) -> np.ndarray:
        found = []
        for series in self._series:
            alike = components.balanced(np.asarray(series.core), len(self.domain))[0]
            at_nodes = list(map(to_values, series.factors, series.shape))
            index = np.asarray(suspects(Tucker(np.abs(alike).max(-1), at_nodes)))
            found.append(np.stack(list(map(unit_nodes, index.T, series.shape)), 1))
        return np.unique(np.vstack(found), axis=0)

    def landmarks(self) -> np.ndarray:
        return self._landmarks

    @cached_property
    def _ranges(self) -> list[np.ndarray]:
        """The ``(2, C)`` least and largest values that each operand was seen to take."""
        spread = np.random.default_rng(0).uniform(-1, 1, (_RANGE_POINTS, len(self.domain)))
        seen = self._inputs(np.vstack([self.landmarks(), spread]))
        return [np.stack([values.min(0), values.max(0)]) for values in seen]

    @cached_property
    def _roundings(self) -> list[np.ndarray]:
        """The rounding errors of each operand's components. No two are in the same proportion."""
        rng = np.random.default_rng(0)
        eps = np.finfo(self._input_dtype).eps
        peaks = [np.abs(ends).max(0) for ends in self._ranges]
        return [eps * peak * rng.uniform(2, 4, peak.shape) for peak in peaks]

    def _inputs(self, unit: np.ndarray) -> list[np.ndarray]:
        """Return the ``(P, C)`` values of each operand."""
        return [host_series.at_points(series, unit) for series in self._series]

    def _apply(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Return ``fn`` of the ``(P, C)`` values of each operand."""
        pairs = zip(inputs, self._operands, strict=True)
        rows = [values.reshape(-1, *f.shape).astype(self._input_dtype) for values, f in pairs]
        if self._program is not None:
            return batches.run_in_batches(self._program, *rows)
        with np.errstate(all="ignore"):  # what is not finite is dealt with here
            return batch_values(self._fn, rows, self._claim)

    def _moves(self, inputs: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """Yield the changes of the operands' values that are tried where ``fn`` is not finite."""
        for step in _STEPS:
            yield [step * rounding for rounding in self._roundings]
        inward = [
            rounding * np.sign(ends.mean(0) - values)
            for values, ends, rounding in zip(inputs, self._ranges, self._roundings, strict=True)
        ]
        for step in _INWARD_STEPS:
            yield [step * move for move in inward]

    def _finite(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Apply ``fn``, stepping off a pole or an edge that an operand hits by rounding."""
        values = np.array(self._apply(inputs))
        bad = np.flatnonzero(~_finite_rows(values))
        if not len(bad):
            return values
        inputs = [own[bad] for own in inputs]
        for moves in self._moves(inputs):
            left = ~_finite_rows(values[bad])
            if not left.any() or not self._claim(int(left.sum())):
                break
            moved = [(own + move)[left] for own, move in zip(inputs, moves, strict=True)]
            values[bad[left]] = self._apply(moved)
        return values

    def _measure_noise(self, inputs: Sequence[np.ndarray], values: np.ndarray) -> None:
        """Note how far the operands' rounding moves ``fn``. Most of the reserve is left alone."""
        count = min(len(values), self.reserved // 4)
        if not count or not self._claim(count):
            return
        pairs = zip(inputs, self._roundings, strict=True)
        nudged = self._apply([own[:count] + rounding for own, rounding in pairs])
        with np.errstate(invalid="ignore", over="ignore"):
            moved = np.abs(nudged - values[:count]).reshape(count, -1)
        self.noise = np.maximum(self.noise, moved.max(0, initial=0, where=np.isfinite(moved)))

    def _values(self, unit: np.ndarray) -> np.ndarray:
        inputs = self._inputs(unit)
        values = self._finite(inputs)
        self._measure_noise(inputs, values)
        return values

    def _not_finite_advice(self, unit: np.ndarray) -> str:
        there = " and ".join(_format_value(values[0]) for values in self._inputs(unit))
        verb = "operand is" if len(self._operands) == 1 else "operands are"
        return (
            f"There the {verb} {there}. If an operand's own error takes it out of range, clip it "
            "by compose, as in compose(lambda a: jnp.maximum(a, 0) ** 1.5, f) for f ** 1.5. "
            "Otherwise restrict the operands to a smaller box."
        )

    def _from_inputs(
        self, inputs: Sequence[np.ndarray], point_of: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        flat = [values.reshape(-1, values.shape[-1]) for values in inputs]
        return self._received(self._finite(flat), point_of).reshape(*inputs[0].shape[:-1], -1)

    def on_lines(self, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
        inputs = [host_series.on_lines(series, axis, along, through) for series in self._series]
        return self._from_inputs(inputs, lambda row: line_points(axis, along, through)[row])

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        shape = tuple(map(len, axes))
        if 0 in shape:
            return np.zeros((*shape, self.components))
        self._check_inputs(shape, np.dtype(np.float64))
        inputs = [host_series.on_grid(series, axes) for series in self._series]
        return self._from_inputs(inputs, lambda row: grid_points(axes, np.array(row)))

    def _check_inputs(self, nodes: tuple[int, ...], dtype: np.dtype) -> None:
        width = sum(math.prod(f.shape) for f in self._operands)
        what = f"Evaluating the operands on a grid of {nodes} nodes"
        check_memory(2 * math.prod(nodes) * width * dtype.itemsize, what, "pass fewer nodes")

    def _on_device(self, program: Program, inputs: Sequence[jax.Array]) -> jax.Array:
        pairs = zip(inputs, self._operands, strict=True)
        rows = [jnp.reshape(values, (-1, *f.shape)).astype(self.dtype) for values, f in pairs]
        self._count(len(rows[0]))
        size = batches.block_rows(program, batches.GRID_BLOCK)
        return program.run(batches.in_blocks, (size,), *rows).astype(self.dtype)

    def probe(self, unit: np.ndarray) -> Array:
        if self._program is None or not self.traced:
            return super().probe(unit)
        points = self.placed(unit).astype(self.dtype)
        return self._on_device(self._program, [f(points) for f in self._operands])

    def on_nodes(self, nodes: tuple[int, ...]) -> Array:
        if self._program is None or not self.traced:
            return super().on_nodes(nodes)
        self._check_grid(nodes)
        self._check_inputs(nodes, self.dtype)
        axes = list(map(chebyshev_nodes, nodes, self.domain))
        inputs = [f.on_grid(*axes) for f in self._operands]
        return self._on_device(self._program, inputs).reshape(nodes + self.shape)


def _finite_rows(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).reshape(len(values), -1).all(1)


def _format_value(value: np.ndarray) -> str:
    """Write an operand's flattened value for a message."""
    if value.size == 1:
        return f"{value[0]:.6g}"
    return np.array2string(value, separator=", ", threshold=8, formatter={"all": "{:.6g}".format})
