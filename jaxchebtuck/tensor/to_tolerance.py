"""Tucker approximation to a tolerance. Eager: the ranks depend on the data.

A large tensor is first reduced on the device. What remains has the size of a core and another
shape at every call, so it is finished on the host in float64, with nothing to compile.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import (
    Array,
    magnitude,
    matmul,
    mode_product,
    mode_products,
    norm,
    to_host,
    unfold,
)
from .._base.limits import check_memory
from ..chebyshev.series import kept_length
from .fixed_rank import compose, project, unit_columns
from .formats import CP, Tucker
from .subspace import leading_singular, left_singular, sketch

_HOST_SIZE = 2**18
_EPS = float(np.finfo(np.float64).eps)


class Rounded(NamedTuple):
    """A host tensor with orthonormal factors, and a bound on its Frobenius error."""

    tucker: Tucker
    error: float


def round_core(tensor: np.ndarray, error: float) -> Rounded:
    """Run the sequentially truncated HOSVD to an absolute error."""
    scale = float(magnitude(tensor))
    core, factors, allowed, spent = tensor / scale, [], (error / scale) ** 2, 0.0
    for axis in range(tensor.ndim):
        vectors, values = left_singular(unfold(core, axis))
        rank = kept_length(values, math.sqrt(max(allowed - spent, 0) / (tensor.ndim - axis)))
        spent += float(np.sum(values[rank:] ** 2))
        factors.append(vectors[:, :rank])
        core = mode_product(core, factors[-1].T, axis)
    return Rounded(Tucker(core * scale, tuple(factors)), math.sqrt(spent) * scale)


def orthonormal(tucker: Tucker) -> Tucker:
    """Return the same host tensor with orthonormal factors."""
    bases, maps = zip(*map(np.linalg.qr, tucker.factors), strict=True)
    return Tucker(mode_products(tucker.core, maps), bases)


def round_tucker(tucker: Tucker, tol: float = 0.0, error: float = 0.0) -> Rounded:
    """Lower the ranks of a Tucker tensor, changing it by ``tol`` times its norm, or ``error``."""
    core, bases = orthonormal(to_host(tucker))
    inner = round_core(core, max(error, tol * float(norm(core))))
    return Rounded(compose(bases, inner.tucker), inner.error)


def reproject(tensor: np.ndarray, bases: Sequence[np.ndarray]) -> Tucker:
    """Project a host tensor onto bases that are orthonormal to rounding, and perhaps shorter.

    The core then has about half the rounding error that a chain of decompositions leaves.
    """
    maps = [(b + b @ (np.eye(b.shape[1]) - b.T @ b)).T for b in bases]
    kept = tensor[tuple(slice(len(basis)) for basis in bases)]
    return Tucker(mode_products(kept, maps), tuple(bases))


@partial(jax.jit, static_argnums=(1, 2))
def sketch_axis(tensor: Array, axis: int, width: int) -> tuple[Array, Array, Array]:
    """Return a basis for one axis, the tensor in it, and the norm of what is left out."""
    basis, reduced, rest = sketch(unfold(tensor, axis), width)
    others = tensor.shape[:axis] + tensor.shape[axis + 1 :]
    return basis, jax.numpy.moveaxis(reduced.reshape(width, *others), 0, axis), rest


@jax.jit
def normalised(tensor: Array) -> tuple[Array, Array]:
    """Return a tensor over its norm, and that norm."""
    size = norm(tensor)
    return tensor / (size + (size == 0)), size


def round_dense(tensor: Array, tol: float) -> Rounded:
    """Approximate a full tensor to ``tol`` times its norm."""
    if tensor.size <= _HOST_SIZE:
        tensor = to_host(tensor)
        return round_core(tensor, tol * float(norm(tensor)))
    core, size = normalised(tensor)
    bases, spent = [], 0.0
    for axis, length in enumerate(tensor.shape):
        basis, width = None, 32
        while core.size > _HOST_SIZE // 4 and 1.5 * width <= min(length, core.size // length):
            found, reduced, rest = sketch_axis(core, axis, width)
            if float(rest) <= tol / (2 * tensor.ndim):
                basis, core, spent = to_host(found), reduced, spent + float(rest) ** 2
                break
            width *= 2
        bases.append(basis)
    inner = round_core(to_host(core), math.sqrt(tol**2 - spent))
    factors = tuple(
        factor if basis is None else basis @ factor
        for basis, factor in zip(bases, inner.tucker.factors, strict=True)
    )
    error = math.sqrt(spent + inner.error**2) * float(size)
    return Rounded(Tucker(inner.tucker.core * float(size), factors), error)


def side_error(cp: CP, bases: Sequence[Array]) -> Array:
    """Bound what projecting a CP tensor onto ``bases`` changes, term by term."""
    weights, factors = unit_columns(cp)
    return sum(
        (abs(weights) * norm(factor - matmul(basis, matmul(basis.T, factor)), 0)).sum()
        for basis, factor in zip(bases, factors, strict=True)
    )


def project_sides(cp: CP, svds: Sequence[tuple[Array, Array]], tail: float) -> Rounded:
    """Keep, per axis, the fewest singular values whose discarded tail is at most ``tail``."""
    bases = [vectors[:, : kept_length(values, tail)] for vectors, values in svds]
    ranks = tuple(basis.shape[1] for basis in bases)
    check_memory(32 * math.prod(ranks), f"A core of ranks {ranks}", "pass a larger tol, or rank=")
    return Rounded(project(cp, bases), float(side_error(cp, bases)))


def round_cp(cp: CP, tol: float = 0.0, error: float = 0.0) -> Rounded:
    """Run the reduced HOSVD, changing the tensor by ``tol`` times its norm, or ``error``."""
    cp = unit_columns(to_host(cp))
    svds = [leading_singular(factor * cp.weights) for factor in cp.factors]
    # Terms can cancel, so the norm is only guessed until a core has been formed.
    size = float(norm(cp.weights))
    noise = 2 * _EPS * size
    while True:
        tail = max(error, tol * size) / (2 * len(svds) * math.sqrt(cp.rank))
        (core, bases), spent = project_sides(cp, svds, max(tail, noise))
        found = float(norm(core))
        allowed = max(error, tol * found)
        if spent <= 0.7 * allowed or tail <= noise:
            break
        size = min(found, size / 2)
    # The two errors are orthogonal, and 0.7^2 + 0.7^2 < 1.
    inner = round_core(core, max(0.7 * allowed, noise))
    return Rounded(compose(bases, inner.tucker), math.hypot(spent, inner.error))
