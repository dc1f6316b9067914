"""Samples of fn(f(p), g(p), ...), taken on the factors of the operands."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, ArrayLike, to_host, under_trace
from ..._base.limits import check_memory
from ...chebyshev.nodes import chebyshev_nodes, to_values, unit_nodes
from ...function.chebtuck import ChebTuck
from ...tensor import components
from ...tensor.fibres import suspects
from ...tensor.formats import Tucker
from . import host_series
from .indices import check_indices
from .programs import Program
from .samplers import (
    GRID_BLOCK,
    Sampler,
    batch_values,
    block_rows,
    check_signature,
    grid_points,
    in_blocks,
    run_in_batches,
    traced_value,
)


class Composition(Sampler):
    """A function of the values of ChebTucks on one box."""

    name = "compose"
    rough_advice = "If there is a pole or a kink in the box, restrict the operands to a smaller box"

    def __init__(
        self, fn: Callable[..., ArrayLike], operands: Sequence[ChebTuck], batched: bool
    ) -> None:
        check_signature(fn, len(operands), f"the values of {len(operands)} function(s), one each.")
        super().__init__(operands[0].domain)
        self._fn, self._operands = fn, operands
        self.dtype = self._input_dtype = checks.float_dtype(*(f.core for f in operands))
        self.least_nodes = tuple(map(max, zip(*(f.nodes for f in operands), strict=True)))
        self.cheap_grid, self._program = 2**22, None
        if not batched:
            kinds = [jax.ShapeDtypeStruct(f.shape, self.dtype) for f in operands]
            self._program = Program(partial(traced_value, fn, "NumPy arrays of values"), *kinds)
            shapes = ", ".join(str(f.shape) for f in operands)
            check_indices(self._program.traced, f"The operands' values have the shapes {shapes}.")
            self.shape = self._program.shape

    @property
    def traced(self) -> bool:
        """Whether the operands, or what ``fn`` closes over, cannot be read."""
        return under_trace(self._operands, self._program.traced.consts if self._program else ())

    @cached_property
    def _series(self) -> list[Tucker]:
        checks.require_eager(
            "A batched fn", "write fn in JAX, and leave batched out", self._operands
        )
        hosted = (to_host((f.core, f.factors)) for f in self._operands)
        return [Tucker(core.reshape(*core.shape[: len(own)], -1), own) for core, own in hosted]

    @cached_property
    def _nudges(self) -> list[np.ndarray]:
        """The rounding errors of each operand's components, with seeded signs."""
        rng, ndim = np.random.default_rng(0), len(self.domain)
        points = np.vstack([self.landmarks(), rng.uniform(-1, 1, (64, ndim))])
        peaks = [np.abs(host_series.at_points(series, points)).max(0) for series in self._series]
        eps = np.finfo(self._input_dtype).eps
        return [eps * peak * rng.uniform(2, 4, peak.shape) for peak in peaks]

    @cached_property
    def _landmarks(self) -> np.ndarray:
        found, ndim = [], len(self.domain)
        for series in self._series:
            sizes = np.abs(components.balanced(np.asarray(series.core), ndim)[0]).max(-1)
            index = suspects(Tucker(sizes, list(map(to_values, series.factors, series.shape))))
            found.append(np.stack(list(map(unit_nodes, np.asarray(index).T, series.shape)), 1))
        return np.unique(np.vstack(found), axis=0)

    def landmarks(self) -> np.ndarray:
        return self._landmarks

    def _apply(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Return ``fn`` of the ``(P, C)`` values of each operand."""
        pairs = zip(inputs, self._operands, strict=True)
        rows = [own.reshape(-1, *f.shape).astype(self._input_dtype) for own, f in pairs]
        if self._program is not None:
            return run_in_batches(self._program, *rows)
        with np.errstate(all="ignore"):  # what is not finite is dealt with here
            return batch_values(self._fn, *rows)

    def _nudged(self, inputs: Sequence[np.ndarray], sign: int) -> np.ndarray:
        return self._apply([own + sign * by for own, by in zip(inputs, self._nudges, strict=True)])

    def _finite(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Apply ``fn``, stepping off a pole or a branch point that an operand hits by rounding."""
        values = np.array(self._apply(inputs))
        for sign in (1, -1, 32, -32):
            bad = ~np.isfinite(values).reshape(len(values), -1).all(1)
            if not bad.any():
                break
            values[bad] = self._nudged([own[bad] for own in inputs], sign)
        return values

    def _values(self, unit: np.ndarray) -> np.ndarray:
        inputs = [host_series.at_points(series, unit) for series in self._series]
        values = self._finite(inputs)
        with np.errstate(invalid="ignore", over="ignore"):
            moved = np.abs(self._nudged(inputs, 1) - values).reshape(len(unit), -1)
        self.noise = np.maximum(self.noise, moved.max(0, initial=0, where=np.isfinite(moved)))
        return values

    def _from_inputs(
        self, inputs: Sequence[np.ndarray], point_of: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        flat = [own.reshape(-1, own.shape[-1]) for own in inputs]
        return self._received(self._finite(flat), point_of).reshape(*inputs[0].shape[:-1], -1)

    def on_lines(self, axis: int, along: np.ndarray, through: np.ndarray) -> np.ndarray:
        def point_of(row: int) -> np.ndarray:
            place, line = divmod(row, len(through))
            return np.where(np.arange(len(self.domain)) == axis, along[place], through[line])

        inputs = [host_series.on_lines(series, axis, along, through) for series in self._series]
        return self._from_inputs(inputs, point_of)

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        shape = tuple(map(len, axes))
        if 0 in shape:
            return np.zeros((*shape, self.components))
        self._check_inputs(shape, 8)
        inputs = [host_series.on_grid(series, axes) for series in self._series]
        return self._from_inputs(inputs, lambda row: grid_points(axes, np.array(row)))

    def _check_inputs(self, nodes: tuple[int, ...], itemsize: int) -> None:
        width = sum(math.prod(f.shape) for f in self._operands)
        what = f"Evaluating the operands on a grid of {nodes} nodes"
        check_memory(2 * math.prod(nodes) * width * itemsize, what, "pass fewer nodes")

    def _on_device(self, program: Program, inputs: Sequence[jax.Array]) -> jax.Array:
        pairs = zip(inputs, self._operands, strict=True)
        rows = [jnp.reshape(own, (-1, *f.shape)).astype(self.dtype) for own, f in pairs]
        self._count(len(rows[0]))
        return program.run(in_blocks, (block_rows(program, GRID_BLOCK),), *rows).astype(self.dtype)

    def probe(self, unit: np.ndarray) -> Array:
        if self._program is None or not self.traced:
            return super().probe(unit)
        points = self.placed(unit).astype(self.dtype)
        return self._on_device(self._program, [f(points) for f in self._operands])

    def on_nodes(self, nodes: tuple[int, ...]) -> Array:
        if self._program is None or not self.traced:
            return super().on_nodes(nodes)
        self._check_grid(nodes)
        self._check_inputs(nodes, self.dtype.itemsize)
        axes = list(map(chebyshev_nodes, nodes, self.domain))
        inputs = [f.on_grid(*axes) for f in self._operands]
        return self._on_device(self._program, inputs).reshape(nodes + self.shape)
