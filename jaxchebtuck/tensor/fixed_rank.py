"""Tucker approximation at given ranks. Pure: it can be jitted, vmapped and differentiated.

Axes beyond those of the ranks are value axes. Their components count alike, whatever their size.
"""

import math
from collections.abc import Sequence
from functools import partial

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
from .formats import CP, Tucker, sum_terms
from .subspace import OVERSAMPLING, leading_subspace


def clip_ranks(ranks: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """Lower ranks to what a tensor of this shape, and a core of these ranks, can have."""
    clipped = [min(rank, size) for rank, size in zip(ranks, shape, strict=False)]
    entries = math.prod(clipped) * math.prod(shape[len(ranks) :])
    return tuple(min(rank, entries // rank) for rank in clipped)


@partial(jax.jit, static_argnums=(1, 2))
def from_dense(tensor: Array, ranks: tuple[int, ...], sweeps: int = 0) -> Tucker:
    """Run the sequentially truncated HOSVD, then ``sweeps`` of ALS."""
    if tensor.ndim == len(ranks):
        return _decompose(tensor, ranks, sweeps)
    unit, sizes = components.balanced(tensor, len(ranks))
    core, factors = _decompose(unit, ranks, sweeps)
    return Tucker(components.times(core, sizes), factors)


def _decompose(tensor: Array, ranks: tuple[int, ...], sweeps: int) -> Tucker:
    ranks = clip_ranks(ranks, tensor.shape)
    core, factors = tensor, []
    for axis, rank in enumerate(ranks):
        if rank == core.shape[axis] and tensor.ndim > 1:
            factors.append(jnp.eye(rank, dtype=tensor.dtype))
            continue
        factors.append(leading_subspace(unfold(core, axis), rank))
        core = mode_product(core, factors[-1].T, axis)
    return refine(tensor, tuple(factors), sweeps) if sweeps else Tucker(core, tuple(factors))


@partial(jax.jit, static_argnums=2)
def refine(tensor: Array, factors: tuple[Array, ...], sweeps: int) -> Tucker:
    """Run ALS: in turn, make each factor the best one for the others. The error never grows."""

    def sweep(current: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        bases = list(current)
        for axis, basis in enumerate(current):
            seen = tensor
            for other in range(len(bases)):
                seen = seen if other == axis else mode_product(seen, bases[other].T, other)
            if basis.shape[1] < basis.shape[0]:
                bases[axis] = leading_subspace(unfold(seen, axis), basis.shape[1])
        return tuple(bases), None

    factors = jax.lax.scan(sweep, factors, length=sweeps)[0]
    return Tucker(mode_products(tensor, [factor.T for factor in factors]), factors)


def orthonormal(tucker: Tucker) -> Tucker:
    """Return the same tensor with orthonormal factors."""
    bases, maps = [], []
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
    weights, factors = cp.weights, []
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


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def from_cp(cp: CP, ranks: tuple[int, ...], sweeps: int, plain: bool, tune: Tuning) -> Tucker:
    """Run the reduced HOSVD. ``plain`` takes the side matrices as they are, as the paper does."""
    sides = cp.factors
    if not plain:
        cp = unit_columns(cp)
        share = shares(cp.weights)
        # The floor keeps a term of zero weight where there is room, for the weight's derivative.
        emphasis = jnp.hypot(share, 1000 * jnp.finfo(share.dtype).eps)
        sides = [factor * emphasis[None] for factor in cp.factors]
    spare = 0 if plain and not sweeps else OVERSAMPLING
    widths = [min(rank + spare, *side.shape) for rank, side in zip(ranks, sides, strict=True)]
    tucker = project(cp, list(map(leading_subspace, sides, widths)), tune)
    return compose(tucker.factors, from_dense(tucker.core, ranks, sweeps)) if spare else tucker
