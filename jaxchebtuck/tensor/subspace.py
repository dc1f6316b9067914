"""The leading left singular subspace of a matrix, with derivatives that survive ties.

JAX's own SVD rule divides by the gaps between all singular values, so symmetric or low-rank
input gives NaN. A subspace depends only on the gaps between kept and discarded values.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.arrays import Array, einsum, magnitude, matmul, namespace, norm

#: Columns that a sketch takes beyond the rank that it looks for.
OVERSAMPLING = 8


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """Return left singular vectors and values, by QR first: a Gram matrix halves the digits."""
    xp = namespace(matrix)
    if matrix.shape[1] > 1.5 * matrix.shape[0]:
        matrix = xp.linalg.qr(matrix.T, mode="r").T
    try:
        return xp.linalg.svd(matrix, full_matrices=False)[:2]
    except np.linalg.LinAlgError:  # LAPACK's fast driver fails to converge on rare matrices
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[:2]


def sketch(matrix: Array, width: int) -> tuple[Array, Array, Array]:
    """Project onto ``width`` seeded random combinations of the columns.

    Returns the orthonormal basis, the matrix in that basis, and the norm of what is left out.
    """
    # A product of two small tables stands in for one random table as long as the matrix is wide.
    columns = matrix.shape[1]
    side = int(np.sqrt(columns)) + 1
    first, second = np.random.default_rng(0).standard_normal((2, side, width)).astype(matrix.dtype)
    mix = (jnp.asarray(first)[:, None] * second[None]).reshape(-1, width)[:columns]
    basis = jnp.linalg.qr(matmul(matrix, mix))[0]
    reduced = einsum("ik,ij->kj", basis, matrix)
    scale = magnitude(reduced)
    rest = (matrix - matmul(basis, reduced)) / scale
    return basis, reduced, scale * jnp.sqrt(jnp.sum(rest * rest))


def leading_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a host matrix's left singular vectors and values, perhaps only those above noise."""
    matrix, scale = matrix / magnitude(matrix), magnitude(matrix)
    noise, width = 16 * np.finfo(matrix.dtype).eps * np.linalg.norm(matrix), 64
    while 4 * width <= min(matrix.shape):
        mix = np.random.default_rng(0).standard_normal((matrix.shape[1], width))
        basis = np.linalg.qr(matrix @ mix)[0]
        reduced = basis.T @ matrix
        if np.linalg.norm(matrix - basis @ reduced) <= noise:
            vectors, values = left_singular(reduced)
            return basis @ vectors, values * scale
        width *= 2
    vectors, values = left_singular(matrix)
    return vectors, values * scale


def _tamed(matrix: Array) -> tuple[Array, Array]:
    # LAPACK may spin on NaN. Callers project the original matrix, so the NaN is not lost.
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    scale = magnitude(matrix)
    return matrix / scale, scale


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_subspace(matrix: Array, rank: int) -> Array:
    """Return an orthonormal basis of the leading ``rank <= min(matrix.shape)`` left vectors.

    Derivatives are right for whatever depends on the subspace and not on the basis in it.
    """
    width = rank + OVERSAMPLING

    def exact() -> Array:
        return left_singular(_tamed(matrix)[0])[0][:, :rank]

    if matrix.size < 2**16 or 1.5 * width > min(matrix.shape):
        return exact()
    # A tamed copy would cost more than the sketch. NaN and overflow fail the test below instead.
    basis, reduced, rest = sketch(matrix, width)
    reduced, scale = _tamed(reduced)
    vectors, values = left_singular(reduced)
    harmless = norm(values[rank:]) / 3 + 8 * jnp.finfo(matrix.dtype).eps * norm(values)
    return jax.lax.cond(rest / scale <= harmless, lambda: matmul(basis, vectors[:, :rank]), exact)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _attach(matrix: Array, svd: tuple[Array, Array, Array], rank: int) -> Array:
    """Return the leading vectors of a given SVD, as a differentiable function of the matrix."""
    return svd[0][:, :rank]


@leading_subspace.defjvp
def _subspace_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    fixed, scale = _tamed(jax.lax.stop_gradient(primals[0]))
    svd = tuple(jnp.linalg.svd(fixed, full_matrices=False))
    return _attach_jvp(rank, (primals[0] / scale, svd), (tangents[0] / scale, None))


@_attach.defjvp
def _attach_jvp(rank: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Solve (1 - P) (G X - X U'GU) = -(1 - P) dG U for the change X of U, with G = A A'.

    Stating the equation, and not just its solution, makes higher derivatives right too.
    """
    (matrix, svd), change = primals, tangents[0]
    left, values, right = svd
    basis = _attach(matrix, svd, rank)

    def pinned(live: Array, value: Array) -> Array:
        # Small singular directions have more digits in the SVD than in a product with A.
        return value + (live - jax.lax.stop_gradient(live))

    def outside(block: Array) -> Array:
        return block - matmul(basis, matmul(basis.T, block))

    kept = pinned(matmul(basis.T, matrix), values[:rank, None] * right[:rank])
    rest = pinned(outside(matrix), matmul(left[:, rank:] * values[None, rank:], right[rank:]))

    def operator(block: Array) -> Array:
        return matmul(block, matmul(kept, kept.T)) - matmul(rest, matmul(rest.T, block))

    def inverse_gaps(lower: Array) -> Array:
        gaps = values[None, :rank] - lower[:, None]
        clear = gaps > 32 * jnp.finfo(values.dtype).eps * values[0]
        gaps = jnp.where(clear, gaps * (values[None, :rank] + lower[:, None]), 1)
        return jnp.where(clear, 1 / gaps, 0)

    def solve(_: object, block: Array) -> Array:
        parts = matmul(left.T, block)
        result = matmul(left[:, rank:], parts[rank:] * inverse_gaps(values[rank:]))
        if left.shape[0] > left.shape[1]:  # directions that the thin SVD leaves out
            result += (block - matmul(left, parts)) * inverse_gaps(jnp.zeros_like(values[:1]))
        return result

    forcing = outside(matmul(change, kept.T)) + matmul(rest, matmul(change.T, basis))
    return basis, outside(jax.lax.custom_linear_solve(operator, forcing, solve, symmetric=True))
