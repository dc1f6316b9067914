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
from ...tensor import truncation as rules
from ...tensor.formats import CP, Tensor, Tucker, value_shape
from ...tensor.subspace import by_degree
from . import bounds

# A grid with this many values is taken slab by slab, so that its temporaries stay in the cache.
_LARGE = 2**22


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


def _resampled(source: rules.SameTensor, maps: Sequence[Resampler]) -> rules.SameTensor:
    """Resample where the data lies: on the host, or compiled and in its own dtype."""
    leaf = jax.tree.leaves(source)[0]
    if isinstance(leaf, np.ndarray):
        return cast(rules.SameTensor, _resample(source, maps))
    return _compiled(source, [m._replace(weights=m.weights.astype(leaf.dtype)) for m in maps])


@dataclasses.dataclass(frozen=True)
class Job:
    """Checked arguments. ``source`` is on the host if it is a factored tensor to be rounded.

    ``tol`` is None unless the caller gave one, and ``rule`` is ``from_cp``'s ``truncation``.
    """

    source: Tensor
    grid: list[GridAxis]
    wanted: rules.Request
    tol: float | None
    rule: str
    full_output: bool

    def coefficients(self, source: rules.SameTensor, nodes: Sequence[int]) -> rules.SameTensor:
        """Return the coefficients of the splines through data in a factored format."""
        maps = [axis.resampler(count) for axis, count in zip(self.grid, nodes, strict=True)]
        return _resampled(source, maps)

    def compress(self, nodes: Sequence[int], scale: Array, warn: rules.Warn) -> rules.Truncated:
        """Interpolate and truncate. ``scale`` is each component's largest value."""
        wanted, shape = self.wanted, self.source.shape
        check_memory(5000 * max(nodes), f"A spline at {max(nodes)} nodes", "pass fewer nodes")
        if self.rule == "bound":
            return self._within_bound(nodes, scale, warn)
        if isinstance(self.source, CP | Tucker):
            series, plain = self.coefficients(self.source, nodes), self.rule == "side"
            return rules.truncate(series, wanted, measure=False, plain=plain, warn=warn)
        # More nodes than samples add no rank, so their span is split off and put back afterwards.
        maps, spans = [], {}
        for axis, count in enumerate(nodes):
            maps.append(self.grid[axis].resampler(count))
            if count > shape[axis] and maps[-1].columns is None:
                spans[axis], small = by_degree(*np.linalg.qr(maps[-1].weights))
                maps[-1] = Resampler(small, None)
        size = math.prod(shape[a] if a in spans else count for a, count in enumerate(nodes))
        size *= math.prod(value_shape(self.source, len(nodes)))
        check_memory(4 * size * wanted.dtype.itemsize, f"nodes={tuple(nodes)}", "pass fewer nodes")
        dense = _resampled(self.source, maps)
        result = rules.truncate(dense, wanted, measure=self.full_output, warn=warn)
        factors = list(result.tucker.factors)
        for axis, span in spans.items():
            factors[axis] = _compose(span.astype(wanted.dtype), factors[axis])
        return result._replace(tucker=Tucker(result.tucker.core, tuple(factors)))

    def slack(self, nodes: Sequence[int], scale: Array) -> np.ndarray:
        """Return what the interpolation term of the bound leaves of ``tol``, per component."""
        assert isinstance(self.source, CP) and self.tol is not None
        series = self.coefficients(self.source, nodes)
        parts = bounds.interpolation_bounds(self.source, series, self.grid)
        return np.asarray(self.tol - parts["interpolation_bound"] / scale)

    def _within_bound(
        self, nodes: Sequence[int], scale: Array, warn: rules.Warn
    ) -> rules.Truncated:
        assert isinstance(self.source, CP) and self.tol is not None
        slack = self.slack(nodes, scale)
        if slack.min() < 0:
            warn(
                f"At nodes={tuple(nodes)} the interpolation term of the bound is already "
                f"{self.tol - slack.min():.1e} of the largest value, above tol={self.tol:g}; "
                "pass more nodes, a larger tol, or truncation='relative'."
            )
        allowed = np.where(slack > 0, slack, self.tol) * scale
        tucker = bounds.ranks_from_bound(self.coefficients(self.source, nodes), allowed)
        converged = self.wanted.reachable and bool(slack.min() >= 0)
        return rules.Truncated(rules.moved(tucker, self.wanted.dtype), math.nan, converged)
