"""The range-separated canonical format of the paper's Definition 4.2."""

import dataclasses
from collections.abc import Sequence
from functools import partial, reduce
from typing import Literal, NamedTuple, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, add_at, einsum, is_traced, matmul, nan_unless
from .._base.checks import Domain
from .._base.limits import check_memory
from .._jax.indexing import as_int32
from .._jax.loops import map_blocks
from ..chebyshev.nodes import cell_centers
from ..construct.grids.gridded import from_cp
from ..construct.report import Report
from ..function.chebtuck import ChebTuck
from ..tensor.formats import CP

# A block of entries meets about this many charges in all, and has no fewer entries than the second.
_BLOCK_PAIRS = 2**14
_LEAST_ENTRIES = 8


class _FromCpKeywords(TypedDict, total=False):
    """The keywords of ``from_cp``."""

    interpolation: str
    truncation: str
    nodes: int | Sequence[int] | None
    tol: float | None
    rank: int | Sequence[int] | None
    sweeps: int


class _Patch(NamedTuple):
    """A charge's share of a slice: where it starts, and the weight of each term."""

    corner: Array
    weights: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RSTensor:
    """Cell averages of a potential: a long range, plus one small tensor copied to each charge.

    ``rs.from_charges`` makes one. It is a pytree, and ``entries`` and ``slice`` can be traced.

    Attributes:
        long_range: The wide Gaussians of all charges, as a compressed ``CP``.
        reference: The narrow Gaussians of a unit charge, as a ``CP`` on a small centred cube.
        vertices: The ``(N, 3)`` grid vertices, from 0 to n, on which the charges sit.
        charges: Shape ``(N,)``.
        domain: The cube that the grid covers.
    """

    long_range: CP
    reference: CP
    vertices: Array
    charges: Array
    domain: Domain = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        return self.long_range.shape

    @property
    def size(self) -> int:
        """The count of stored numbers."""
        return self.long_range.size + self.reference.size + 4 * len(self.charges)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the cell centres."""
        return tuple(map(cell_centers, self.shape, self.domain))

    @property
    def positions(self) -> np.ndarray:
        """The positions of the charges, as they were moved onto the grid's vertices."""
        low, high = np.array(self.domain).T
        return low + np.asarray(self.vertices) * (high - low) / self.shape

    def __repr__(self) -> str:
        return f"RSTensor(long_range={self.long_range}, reference={self.reference})"

    def _index(self, index: ArrayLike, width: int | None) -> Array:
        array = checks.real_array(index, "index")
        count = self.shape[0]
        if array.dtype.kind not in "iu" or array.shape[-1:] != ((width,) if width else ()):
            raise ValueError(
                f"index has shape {array.shape} and dtype {array.dtype}; pass "
                + ("integers of shape (..., 3)." if width else "one integer.")
            )
        if not is_traced(array) and not ((array >= 0) & (array < count)).all():
            raise ValueError(
                f"index runs from {array.min()} to {array.max()}; the cells are 0 to {count - 1}."
            )
        return as_int32(array)

    def entries(self, index: ArrayLike) -> jax.Array:
        """Return the entries ``(...)`` at integer indices ``(..., 3)``."""
        array = self._index(index, 3)
        return _entries(self, array.reshape(-1, 3)).reshape(array.shape[:-1])

    def slice(self, axis: int, index: ArrayLike) -> jax.Array:
        """Return the ``(n, n)`` entries at one index along an axis."""
        side = self.shape[0] + 2 * self.reference.shape[0]
        check_memory(24 * side**2, f"A slice of {self.shape[0]}^2 cells", "use entries")
        return _slice(self, checks.axis_index(axis, 3), self._index(index, None))

    @overload
    def to_chebtuck(
        self, *, full_output: Literal[False] = False, **options: Unpack[_FromCpKeywords]
    ) -> ChebTuck: ...
    @overload
    def to_chebtuck(
        self, *, full_output: Literal[True], **options: Unpack[_FromCpKeywords]
    ) -> tuple[ChebTuck, Report]: ...
    def to_chebtuck(
        self, *, full_output: bool = False, **options: Unpack[_FromCpKeywords]
    ) -> ChebTuck | tuple[ChebTuck, Report]:
        """Return the long range as a ChebTuck, by ``from_cp`` with these keywords."""
        if full_output:
            return from_cp(self.long_range, self.axes, self.domain, full_output=True, **options)
        return from_cp(self.long_range, self.axes, self.domain, **options)


def _local_rows(tensor: RSTensor, axis: int, index: Array) -> jax.Array:
    """Return the reference's ``(..., N, R)`` rows that each charge puts at these indices."""
    factor = tensor.reference.factors[axis]
    local = index[..., None] - tensor.vertices[:, axis].reshape((1,) * index.ndim + (-1,))
    local = local + len(factor) // 2
    near = (local >= 0) & (local < len(factor))
    return jnp.where(near[..., None], factor[jnp.clip(local, 0, len(factor) - 1)], 0)


@jax.jit
def _entries(tensor: RSTensor, index: Array) -> jax.Array:
    def block(index: Array) -> jax.Array:
        rows = zip(tensor.long_range.factors, index.T, strict=True)
        far = reduce(jnp.multiply, (jnp.asarray(factor)[i] for factor, i in rows))
        near = reduce(jnp.multiply, (_local_rows(tensor, *pair) for pair in enumerate(index.T)))
        short = einsum("pnk,n,k->p", near, tensor.charges, tensor.reference.weights)
        inside = jnp.all((index >= 0) & (index < tensor.shape[0]), 1)
        return (matmul(far, tensor.long_range.weights) + short) * nan_unless(inside, short.dtype)

    return map_blocks(
        block, index, max(_LEAST_ENTRIES, _BLOCK_PAIRS // max(len(tensor.charges), 1))
    )


@partial(jax.jit, static_argnums=1)
def _slice(tensor: RSTensor, axis: int, index: Array) -> jax.Array:
    """Form the long range's slice, and add each charge's small patch to it."""
    others = [other for other in range(3) if other != axis]
    weights, factors = tensor.long_range
    reach = tensor.reference.shape[0] // 2
    plane = einsum(
        "ik,k,jk->ij", factors[others[0]], weights * factors[axis][index], factors[others[1]]
    )
    strengths = (
        tensor.charges[:, None] * tensor.reference.weights[None] * _local_rows(tensor, axis, index)
    )
    first, second = (tensor.reference.factors[other] for other in others)

    def add(plane: jax.Array, patch: _Patch) -> tuple[jax.Array, None]:
        block = matmul(first * patch.weights[None], second.T)
        return add_at(plane, block, tuple(patch.corner)), None

    patches = _Patch(tensor.vertices[:, others], strengths)
    plane = jax.lax.scan(add, jnp.pad(plane, reach), patches)[0]
    inside = (index >= 0) & (index < tensor.shape[0])
    return plane[reach:-reach, reach:-reach] * nan_unless(inside, plane.dtype)
