"""Grid data to compressed coefficients, at given nodes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from ..._base.arrays import Array, matmul, mode_product, mode_products
from ..._base.limits import check_memory
from ...chebyshev.splines import GridAxis, Resampler
from ...tensor import truncation
from ...tensor.formats import CP, Tensor, Tucker, value_shape
from ...tensor.subspace import by_degree
from ..options import Options
from . import bounds

# A grid with this many values is taken slab by slab, so that its temporaries stay in the cache.
_LARGE = 2**22
# About the memory that a spline and its transform take for each node.
_BYTES_PER_NODE = 5000


def _resample(source: Tensor, maps: Sequence[Resampler]) -> Tensor:
    """Return the coefficient tensor, in the format of the data."""
    if isinstance(source, CP | Tucker):
        pairs = zip(maps, source.factors, strict=True)
        return source._replace(factors=tuple(apply(factor) for apply, factor in pairs))
    if all(each.columns is None for each in maps):
        first, *others = (each.weights.astype(source.dtype) for each in maps)
        if len(maps) < 3 or source.size < _LARGE:
            return mode_products(source, [first, *others])
        slabs = jax.lax.map(lambda slab: mode_products(slab, others), source)
        return mode_product(slabs, first, 0)
    for axis, apply in enumerate(maps):
        source = apply(source, axis)
    return source


_compiled = jax.jit(_resample)
_compose = jax.jit(matmul)


def _resampled(source: truncation.SameTensor, maps: Sequence[Resampler]) -> truncation.SameTensor:
    """Resample where the data lies: on the host, or compiled and in its own dtype."""
    leaf = jax.tree.leaves(source)[0]
    if isinstance(leaf, np.ndarray):
        return cast(truncation.SameTensor, _resample(source, maps))
    return _compiled(source, [m._replace(weights=m.weights.astype(leaf.dtype)) for m in maps])


@dataclasses.dataclass(frozen=True)
class GridData:
    """Checked values on a grid, and how they are to be compressed.

    Attributes:
        source: The values. A factored tensor that is to be rounded is on the host.
        grid: Their coordinates, the box and the degree of the splines.
        options: What the caller gave.
        wanted: The same as a truncation's request, with the default tolerance filled in.
        rule: ``from_cp``'s ``truncation``.
    """

    source: Tensor
    grid: list[GridAxis]
    options: Options
    wanted: truncation.Request
    rule: str

    def coefficients(
        self, source: truncation.SameTensor, nodes: Sequence[int]
    ) -> truncation.SameTensor:
        """Return the coefficients of the splines through data in a factored format."""
        maps = [axis.resampler(count) for axis, count in zip(self.grid, nodes, strict=True)]
        return _resampled(source, maps)

    def compress(
        self, nodes: Sequence[int], scale: Array, warn: truncation.Warn
    ) -> truncation.Truncated:
        """Interpolate and truncate. ``scale`` is each component's largest value."""
        what = f"A spline at {max(nodes)} nodes"
        check_memory(_BYTES_PER_NODE * max(nodes), what, "pass fewer nodes")
        if self.rule == "bound":
            return self._within_bound(nodes, scale, warn)
        if isinstance(self.source, CP | Tucker):
            series = self.coefficients(self.source, nodes)
            plain = self.rule == "side"
            return truncation.truncate(series, self.wanted, measure=False, plain=plain, warn=warn)
        return self._compress_full(nodes, warn)

    def _compress_full(self, nodes: Sequence[int], warn: truncation.Warn) -> truncation.Truncated:
        wanted = self.wanted
        shape = self.source.shape
        # More nodes than samples add no rank, so their span is split off and put back afterwards.
        maps = []
        spans = {}
        for axis, count in enumerate(nodes):
            maps.append(self.grid[axis].resampler(count))
            if count > shape[axis] and maps[-1].columns is None:
                spans[axis], small = by_degree(*np.linalg.qr(maps[-1].weights))
                maps[-1] = Resampler(small, None)
        size = math.prod(shape[a] if a in spans else count for a, count in enumerate(nodes))
        size *= math.prod(value_shape(self.source, len(nodes)))
        check_memory(4 * size * wanted.dtype.itemsize, f"nodes={tuple(nodes)}", "pass fewer nodes")
        dense = _resampled(self.source, maps)
        result = truncation.truncate(dense, wanted, measure=self.options.full_output, warn=warn)
        factors = list(result.tucker.factors)
        for axis, span in spans.items():
            factors[axis] = _compose(span.astype(wanted.dtype), factors[axis])
        return result._replace(tucker=Tucker(result.tucker.core, tuple(factors)))

    def slack(self, nodes: Sequence[int], scale: Array) -> np.ndarray:
        """Return what the interpolation term of the bound leaves of ``tol``, per component."""
        assert isinstance(self.source, CP) and self.wanted.tol is not None
        series = self.coefficients(self.source, nodes)
        parts = bounds.interpolation_bounds(self.source, series, self.grid)
        return np.asarray(self.wanted.tol - parts["interpolation_bound"] / scale)

    def _within_bound(
        self, nodes: Sequence[int], scale: Array, warn: truncation.Warn
    ) -> truncation.Truncated:
        """Truncate to what the interpolation term of the bound leaves of ``tol``."""
        tol = self.wanted.tol
        assert isinstance(self.source, CP) and tol is not None
        slack = self.slack(nodes, scale)
        if slack.min() < 0:
            warn(
                f"At nodes={tuple(nodes)} the interpolation term of the bound is already "
                f"{tol - slack.min():.1e} of the largest value, above tol={tol:g}; "
                "pass more nodes, a larger tol, or truncation='relative'."
            )
        allowed = np.where(slack > 0, slack, tol) * scale
        tucker = bounds.ranks_from_bound(self.coefficients(self.source, nodes), allowed)
        converged = self.wanted.reachable and bool(slack.min() >= 0)
        return truncation.Truncated(
            truncation.moved(tucker, self.wanted.dtype), math.nan, converged
        )
