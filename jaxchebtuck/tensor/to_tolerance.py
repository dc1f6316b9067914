"""Tucker approximation to a tolerance. Eager: the ranks depend on the data.

A large tensor is first reduced on the device. What remains has the size of a core and another
shape at every call, so it is finished on the host in float64, with nothing to compile.

Where there are value axes, each component is held to the tolerance on its own.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import (
    Array,
    matmul,
    mode_product,
    mode_products,
    move_axis,
    namespace,
    norm,
    to_host,
    unfold,
)
from .._base.limits import check_memory
from ..chebyshev.series import kept_length
from . import components
from .contractions import project_others
from .fixed_rank import clip_ranks, compose, project, shares, unit_columns
from .formats import CP, Tensor, Tucker
from .subspace import OVERSAMPLING, SKETCH_MARGIN, leading_singular, left_singular, sketch

#: Each of two steps may take this share of a tolerance, since their errors are orthogonal.
SHARE_OF_TWO = 0.7
# A tensor of up to this many entries is decomposed on the host.
_HOST_SIZE = 2**18
_FIRST_WIDTH = 32
_EPS = float(np.finfo(np.float64).eps)


class Rounded(NamedTuple):
    """A host tensor with orthonormal factors, and a bound on its Frobenius error.

    With value axes, ``error`` holds for each component.
    """

    tucker: Tucker
    error: float


def _tails(rows: np.ndarray) -> np.ndarray:
    """Return in row r the sum of the rows from r on, for r up to their count."""
    return np.vstack([np.cumsum(rows[::-1], 0)[::-1], np.zeros_like(rows[:1])])


def round_core(tensor: Array, error: Array | float, ndim: int | None = None) -> Rounded:
    """Run the sequentially truncated HOSVD on the first ``ndim`` axes, or all, of a host tensor.

    ``error`` is absolute: one for all components, or an array in the shape of a value. The squares
    of what the axes discard add up. Each axis may spend an equal share of what is still left, and
    keeps the fewest singular vectors with which no component overspends.
    """
    ndim = tensor.ndim if ndim is None else ndim
    core = np.asarray(tensor)
    factors = []
    # In these units the errors allowed are alike, unless one is below its component's rounding.
    scale = np.maximum(components.peaks(core, ndim) * _EPS, error)
    scale = np.maximum(scale, np.finfo(np.float64).tiny)
    core = core / scale
    allowed = np.ravel(error / scale) ** 2
    spent = np.zeros(scale.size)
    for axis in range(ndim):
        fibres = unfold(core, axis)
        vectors, values = left_singular(fibres)
        losses = values[:, None] ** 2
        if scale.size > 1:
            parts = (vectors.T @ fibres).reshape(len(values), -1, scale.size)
            losses = np.minimum(losses, np.einsum("rfk,rfk->rk", parts, parts))
        tails = _tails(losses)
        share = np.maximum(allowed - spent, 0) / (ndim - axis)
        rank = max(1, int(np.count_nonzero((tails > share).any(1))))
        spent += tails[rank]
        factors.append(vectors[:, :rank])
        core = mode_product(core, factors[-1].T, axis)
    worst = float((np.sqrt(spent) * scale.ravel()).max())
    return Rounded(Tucker(core * scale, tuple(factors)), worst)


def orthonormal(tucker: Tucker) -> Tucker:
    """Return the same host tensor with orthonormal factors."""
    bases, maps = zip(*map(np.linalg.qr, tucker.factors), strict=True)
    return Tucker(mode_products(tucker.core, maps), bases)


def round_tucker(tucker: Tucker, tol: float = 0.0, error: Array | float = 0.0) -> Rounded:
    """Lower the ranks of a Tucker tensor, changing it by ``tol`` times its norm, or ``error``."""
    core, bases = orthonormal(to_host(tucker))
    allowed = np.maximum(error, tol * components.norms(core, len(bases)))
    inner = round_core(core, allowed, len(bases))
    return Rounded(compose(bases, inner.tucker), inner.error)


def reproject(tensor: np.ndarray, bases: Sequence[np.ndarray]) -> Tucker:
    """Project a host tensor onto bases that are orthonormal to rounding, and perhaps shorter.

    The core then has about half the rounding error that a chain of decompositions leaves.
    """
    maps = [(b + b @ (np.eye(b.shape[1]) - b.T @ b)).T for b in bases]
    kept = tensor[tuple(slice(len(basis)) for basis in bases)]
    return Tucker(mode_products(kept, maps), tuple(bases))


@partial(jax.jit, static_argnums=(1, 2))
def sketch_axis(tensor: jax.Array, axis: int, width: int) -> tuple[Array, Array, Array]:
    """Return a basis for one axis, the tensor in it, and the norm of what is left out."""
    basis, reduced, rest = sketch(unfold(tensor, axis), width)
    others = tensor.shape[:axis] + tensor.shape[axis + 1 :]
    return basis, move_axis(reduced.reshape(width, *others), 0, axis), rest


@partial(jax.jit, static_argnums=1)
def normalised(tensor: Array, ndim: int | None = None) -> tuple[Array, Array]:
    """Return each component of a tensor over its norm, and those norms."""
    sizes = components.norms(tensor, tensor.ndim if ndim is None else ndim)
    return components.over(tensor, jax.numpy.where(sizes == 0, 1, sizes)), sizes


def round_dense(tensor: Array, tol: float, ndim: int | None = None) -> Rounded:
    """Approximate the first ``ndim`` axes, or all, of a full tensor to ``tol`` times its norm.

    On the device, each axis is sketched at doubling widths until that loses only a small share of
    ``tol``. The host then truncates what is left.
    """
    ndim = tensor.ndim if ndim is None else ndim
    if tensor.size <= _HOST_SIZE:
        tensor = to_host(tensor)
        return round_core(tensor, tol * components.norms(tensor, ndim), ndim)
    core, sizes = normalised(tensor, ndim)
    bases = []
    spent = 0.0
    for axis, length in enumerate(tensor.shape[:ndim]):
        basis = None
        width = _FIRST_WIDTH
        shorter_side = min(length, core.size // length)
        while core.size > _HOST_SIZE // 4 and SKETCH_MARGIN * width <= shorter_side:
            found, reduced, rest = sketch_axis(core, axis, width)
            if float(rest) <= tol / (2 * ndim):
                basis = to_host(found)
                core = reduced
                spent += float(rest) ** 2
                break
            width *= 2
        bases.append(basis)
    inner = round_core(to_host(core), math.sqrt(tol**2 - spent), ndim)
    factors = tuple(
        factor if basis is None else basis @ factor
        for basis, factor in zip(bases, inner.tucker.factors, strict=True)
    )
    sizes = to_host(sizes)
    error = math.sqrt(spent + inner.error**2) * float(sizes.max())
    return Rounded(Tucker(inner.tucker.core * sizes, factors), error)


def side_error(cp: CP, bases: Sequence[Array]) -> Array:
    """Bound, per component and term by term, what projecting a CP tensor onto ``bases`` changes."""
    xp = namespace(cp, bases)
    weights, factors = unit_columns(cp)
    pairs = zip(bases, factors, strict=True)
    lost = xp.stack([norm(side - matmul(basis, matmul(basis.T, side)), 0) for basis, side in pairs])
    return matmul(lost.sum(0), xp.abs(components.columns(weights, 1))).reshape(weights.shape[1:])


def project_sides(cp: CP, svds: Sequence[tuple[np.ndarray, np.ndarray]], tail: float) -> Rounded:
    """Keep, per axis, the fewest singular values whose discarded tail is at most ``tail``."""
    bases = [vectors[:, : kept_length(values, tail)] for vectors, values in svds]
    ranks = tuple(basis.shape[1] for basis in bases)
    needed = 32 * math.prod(ranks + cp.weights.shape[1:])
    check_memory(needed, f"A core of ranks {ranks}", "pass a larger tol, or rank=")
    return Rounded(project(cp, bases), float(side_error(cp, bases).max()))


def round_cp(cp: CP, tol: float) -> Rounded:
    """Run the reduced HOSVD, changing the tensor by ``tol`` times its norm."""
    weights, sides = unit_columns(to_host(cp))
    weights, sizes = components.balanced(weights, 1)
    cp = CP(weights, sides)
    ndim = len(sides)
    noise = 2 * _EPS
    present = weights.any(0)
    svds = [leading_singular(np.asarray(side * shares(weights))) for side in sides]
    # Terms can cancel, so the norm is only guessed until a core has been formed.
    size = 1.0
    while True:
        tail = tol * size / (2 * ndim * math.sqrt(cp.rank))
        (core, bases), spent = project_sides(cp, svds, max(tail, noise))
        found = np.asarray(components.norms(core, ndim))
        least = float(found.min(where=present, initial=math.inf))
        if spent <= SHARE_OF_TWO * tol * least or tail <= noise:
            break
        size = min(least, size / 2)
    (core, factors), error = round_core(core, np.maximum(SHARE_OF_TWO * tol * found, noise), ndim)
    result = compose(bases, Tucker(core * sizes, factors))
    return Rounded(result, math.hypot(spent, error) * float((sizes * present).max()))


def at_ranks(source: Tensor, ranks: Sequence[int], sweeps: int, plain: bool) -> Tucker:
    """Do the work of ``fixed_rank`` on the host, where an SVD that fails has a fallback."""
    source = to_host(source)
    if isinstance(source, CP):
        cp = source if plain else unit_columns(source)
        spare = 0 if plain and not sweeps else OVERSAMPLING
        sides = [side if plain else side * shares(cp.weights) for side in cp.factors]
        pairs = zip(sides, ranks, strict=True)
        source = project(cp, [left_singular(side)[0][:, : rank + spare] for side, rank in pairs])
    if isinstance(source, Tucker):
        core, bases = orthonormal(source)
        return compose(bases, at_ranks(core, ranks, sweeps, plain))
    alike = components.balanced(source, len(ranks))[0]
    factors: dict[int, Array] = {}
    # The first pass, in which the later axes have no factor yet, is the HOSVD.
    for _ in range(1 + sweeps):
        for axis, rank in enumerate(clip_ranks(ranks, source.shape)):
            seen = project_others(alike, factors, axis)
            factors[axis] = left_singular(unfold(seen, axis))[0][:, :rank]
    return Tucker(mode_products(source, [f.T for f in factors.values()]), tuple(factors.values()))
