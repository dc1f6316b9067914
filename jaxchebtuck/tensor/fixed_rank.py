"""Tucker approximation at given ranks. Pure: it can be jitted, vmapped and differentiated.

Axes beyond those of the ranks are value axes. Their components count alike, whatever their size.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import (
    Array,
    magnitude,
    matmul,
    mode_product,
    mode_products,
    namespace,
    norm,
    unfold,
)
from .._base.tuning import Tuning
from . import components
from .contractions import project_others
from .formats import CP, Tucker, sum_terms
from .subspace import OVERSAMPLING, leading_subspace

# A smaller core is decomposed in less time than a way round that would take to compile.
_LARGE_CORE = 2**12
# A term of zero weight counts as one of this many roundings. It then keeps its place where there is
# room, which the derivative by its weight needs.
_LEAST_SHARE = 1000
# Spare directions that hold fewer roundings of a side matrix than this hold nothing.
_EXHAUSTED = 8


def clip_ranks(ranks: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """Lower ranks to what a tensor of this shape, and a core of these ranks, can have."""
    clipped = [min(rank, size) for rank, size in zip(ranks, shape, strict=False)]
    entries = math.prod(clipped) * math.prod(shape[len(ranks) :])
    return tuple(min(rank, entries // rank) for rank in clipped)


@partial(jax.jit, static_argnums=(1, 2))
def from_dense(tensor: Array, ranks: tuple[int, ...], sweeps: int = 0) -> Tucker:
    """Run the sequentially truncated HOSVD, then ``sweeps`` of ALS.

    For each axis in turn, the leading left singular vectors of the unfolding become its factor, and
    the tensor is projected onto them. So each later axis works on a smaller tensor.
    """
    if tensor.ndim == len(ranks):
        return _decompose(tensor, ranks, sweeps)
    alike, sizes = components.balanced(tensor, len(ranks))
    core, factors = _decompose(alike, ranks, sweeps)
    return Tucker(components.times(core, sizes), factors)


def _decompose(tensor: Array, ranks: tuple[int, ...], sweeps: int) -> Tucker:
    ranks = clip_ranks(ranks, tensor.shape)
    core = tensor
    factors = []
    for axis, rank in enumerate(ranks):
        if rank == core.shape[axis] and tensor.ndim > 1:
            factors.append(jnp.eye(rank, dtype=tensor.dtype))
            continue
        factors.append(leading_subspace(unfold(core, axis), rank))
        core = mode_product(core, factors[-1].T, axis)
    return _alternate(tensor, tuple(factors), sweeps) if sweeps else Tucker(core, tuple(factors))


@partial(jax.jit, static_argnums=2)
def _alternate(tensor: Array, factors: tuple[Array, ...], sweeps: int) -> Tucker:
    """Run ALS: in turn, make each factor the best one for the others. The error never grows."""

    def sweep(current: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        bases = dict(enumerate(current))
        for axis, basis in enumerate(current):
            if basis.shape[1] < basis.shape[0]:
                seen = project_others(tensor, bases, axis)
                bases[axis] = leading_subspace(unfold(seen, axis), basis.shape[1])
        return tuple(bases.values()), None

    factors = jax.lax.scan(sweep, factors, length=sweeps)[0]
    return Tucker(mode_products(tensor, [factor.T for factor in factors]), factors)


def orthonormal(tucker: Tucker) -> Tucker:
    """Return the same tensor with orthonormal factors."""
    bases = []
    maps = []
    for factor in tucker.factors:
        if factor.shape[0] <= factor.shape[1]:
            bases.append(jnp.eye(len(factor), dtype=factor.dtype))
        else:
            bases.append(leading_subspace(factor / magnitude(factor, 0)[None], factor.shape[1]))
        maps.append(matmul(bases[-1].T, factor))
    return Tucker(mode_products(tucker.core, maps), tuple(bases))


def compose(outer: Sequence[Array], inner: Tucker) -> Tucker:
    """Return the tensor whose core is ``inner`` and whose factors are ``outer``."""
    return Tucker(inner.core, tuple(map(matmul, outer, inner.factors)))


@partial(jax.jit, static_argnums=(1, 2))
def from_tucker(tucker: Tucker, ranks: tuple[int, ...], sweeps: int = 0) -> Tucker:
    """Lower the ranks of a Tucker tensor, working on its core alone."""
    core, bases = orthonormal(tucker)
    return compose(bases, from_dense(core, ranks, sweeps))


def unit_columns(cp: CP) -> CP:
    """Return the same tensor with columns of unit length, or of zeros."""
    weights = cp.weights
    factors = []
    for factor in cp.factors:
        lengths = norm(factor, 0)
        lengths = namespace(lengths).where(lengths == 0, 1, lengths)
        weights = weights * lengths.reshape((-1,) + (1,) * (weights.ndim - 1))
        factors.append(factor / lengths[None])
    return CP(weights, tuple(factors))


def project(cp: CP, bases: Sequence[Array], tune: Tuning | None = None) -> Tucker:
    """Project a CP tensor onto orthonormal bases, without forming it."""
    sides = [matmul(basis.T, factor) for basis, factor in zip(bases, cp.factors, strict=True)]
    return Tucker(sum_terms(cp.weights, sides, tune), tuple(bases))


def shares(weights: Array) -> Array:
    """Return how much each term matters: its relative weight, over all components."""
    relative = components.balanced(weights, 1)[0]
    return relative if weights.ndim == 1 else norm(components.columns(relative, 1), 1)


class _Sides(NamedTuple):
    """A CP tensor; per axis, the matrix whose leading vectors matter, and a basis of those."""

    cp: CP
    matrices: Sequence[Array]
    bases: Sequence[Array]


def _sides(cp: CP, widths: Sequence[int], plain: bool) -> _Sides:
    matrices = cp.factors
    if not plain:
        cp = unit_columns(cp)
        share = shares(cp.weights)
        emphasis = jnp.hypot(share, _LEAST_SHARE * jnp.finfo(share.dtype).eps)
        matrices = [factor * emphasis[None] for factor in cp.factors]
    pairs = zip(matrices, widths, strict=True)
    return _Sides(cp, matrices, [leading_subspace(m, min(width, *m.shape)) for m, width in pairs])


class _Method(NamedTuple):
    """A reduced HOSVD that takes spare directions from the sides, and lets the core choose."""

    ranks: tuple[int, ...]
    sweeps: int
    plain: bool
    tune: Tuning

    def sides(self, cp: CP) -> _Sides:
        return _sides(cp, [rank + OVERSAMPLING for rank in self.ranks], self.plain)

    def choose(self, sides: _Sides) -> Tucker:
        core, bases = project(sides.cp, sides.bases, self.tune)
        return compose(bases, from_dense(core, self.ranks, self.sweeps))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unless_exhausted(method: _Method, cp: CP) -> Tucker:
    """Run the method, but skip its choice where the spare directions hold only rounding."""
    sides = method.sides(cp)
    widths = tuple(basis.shape[1] for basis in sides.bases)
    ranks = clip_ranks(method.ranks, widths + cp.weights.shape[1:])
    exhausted = []
    for matrix, basis, rank in zip(sides.matrices, sides.bases, ranks, strict=True):
        rounding = jnp.finfo(matrix.dtype).eps * norm(matrix)
        exhausted.append(norm(matmul(basis[:, rank:].T, matrix)) <= _EXHAUSTED * rounding)

    def leading(sides: _Sides) -> Tucker:
        bases = [basis[:, :rank] for basis, rank in zip(sides.bases, ranks, strict=True)]
        return project(sides.cp, bases, method.tune)

    return jax.lax.cond(jnp.stack(exhausted).all(), leading, method.choose, sides)


@_unless_exhausted.defjvp
def _always_choose(
    method: _Method, primals: tuple[CP], tangents: tuple[CP]
) -> tuple[Tucker, Tucker]:
    # A basis has a derivative only as a whole, so its first columns cannot be taken here.
    return jax.jvp(lambda cp: method.choose(method.sides(cp)), primals, tangents)


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def from_cp(cp: CP, ranks: tuple[int, ...], sweeps: int, plain: bool, tune: Tuning) -> Tucker:
    """Run the reduced HOSVD, which never forms the tensor.

    The fibres along an axis lie in the span of that axis's factor, its side matrix. So the leading
    singular vectors of the sides serve as bases, and the terms are projected onto them one by one.
    ``plain`` takes the sides as they are, as the paper does. Otherwise each column is weighted by
    its term, the bases get some spare directions, and an HOSVD of the small core picks the best.
    """
    if plain and not sweeps:
        return project(cp, _sides(cp, ranks, plain).bases, tune)
    method = _Method(ranks, sweeps, plain, tune)
    if math.prod(ranks) < _LARGE_CORE:
        return method.choose(method.sides(cp))
    return _unless_exhausted(method, cp)
