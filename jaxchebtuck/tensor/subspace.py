"""The leading left singular subspace of a matrix, with derivatives that survive ties.

JAX's own SVD rule divides by the gaps between all singular values, so symmetric or low-rank
input gives NaN. A subspace depends only on the gaps between kept and discarded values.
"""

import math
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.arrays import (
    Array,
    SameArray,
    einsum,
    magnitude,
    matmul,
    namespace,
    norm,
    with_derivative_of,
)
from .._jax.lapack import safe_for_lapack
from .._jax.sharding import vary_like

#: Columns that a sketch takes beyond the rank that it looks for.
OVERSAMPLING = 8
# Singular values, or gaps between them, below this many roundings of the largest are noise.
_NOISE = 32
# A sketch pays for a matrix of this many entries, whose sides are so many times its width.
_LEAST_SKETCHED = 2**16
SKETCH_MARGIN = 1.5
# On the host, where the rank is unknown, the first sketch's width, and the sides that it needs.
_FIRST_WIDTH = 64
_HOST_MARGIN = 4
# A matrix with this many times more columns than rows is reduced by QR before its SVD.
_WIDE = 1.5


def left_singular(matrix: SameArray) -> tuple[SameArray, SameArray]:
    """Return left singular vectors and values, by QR first: a Gram matrix halves the digits."""
    xp = namespace(matrix)
    if matrix.shape[1] > _WIDE * matrix.shape[0]:
        matrix = xp.linalg.qr(matrix.T, mode="r").T
    try:
        return xp.linalg.svd(matrix, full_matrices=False)[:2]
    except np.linalg.LinAlgError:  # LAPACK's fast driver fails to converge on rare matrices
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[:2]


def sketch(matrix: SameArray, width: int) -> tuple[SameArray, SameArray, SameArray]:
    """Project onto ``width`` seeded random combinations of the columns.

    Such combinations nearly span the leading left singular vectors. Whether they did is measured,
    and not assumed. Returns the orthonormal basis, the matrix in that basis, and the norm of what
    is left out.
    """
    xp = namespace(matrix)
    # A product of two small tables stands in for one random table as long as the matrix is wide.
    columns = matrix.shape[1]
    side = math.isqrt(columns) + 1
    first, second = np.random.default_rng(0).standard_normal((2, side, width)).astype(matrix.dtype)
    mix = (xp.asarray(first)[:, None] * second[None]).reshape(-1, width)[:columns]
    basis = xp.linalg.qr(matmul(matrix, mix))[0]
    reduced = cast(SameArray, einsum("ik,ij->kj", basis, matrix))
    scale = magnitude(reduced)
    rest = (matrix - matmul(basis, reduced)) / scale
    return basis, reduced, cast(SameArray, scale * (rest * rest).sum() ** 0.5)


def leading_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a host matrix's left singular vectors and values, perhaps only those above noise."""
    scale = magnitude(matrix)
    matrix = matrix / scale
    noise = _NOISE / 2 * np.finfo(matrix.dtype).eps * np.linalg.norm(matrix)
    width = _FIRST_WIDTH
    while _HOST_MARGIN * width <= min(matrix.shape):
        basis, reduced, rest = sketch(matrix, width)
        if rest <= noise:
            vectors, values = left_singular(reduced)
            return basis @ vectors, values * scale
        width *= 2
    vectors, values = left_singular(matrix)
    return vectors, values * scale


def leading_subspace(matrix: Array, rank: int, spare: Array | None = None) -> jax.Array:
    """Return an orthonormal basis of the leading ``rank <= min(matrix.shape)`` left vectors.

    Derivatives are right for whatever depends on the subspace and not on the basis in it. Where
    the matrix has fewer than ``rank`` directions, a derivative sees only changes within the basis.
    It is then filled up with the first of the ``rank`` constant unit columns of ``spare``: by
    default those of the identity, which for coefficients are the lowest degrees.
    """
    spare = jnp.eye(len(matrix), rank, dtype=matrix.dtype) if spare is None else spare
    return _leading(jnp.asarray(matrix), spare, rank)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _leading(matrix: jax.Array, spare: Array, rank: int) -> jax.Array:
    width = rank + OVERSAMPLING

    def exact() -> jax.Array:
        return left_singular(safe_for_lapack(matrix)[0])[0][:, :rank]

    if matrix.size < _LEAST_SKETCHED or SKETCH_MARGIN * width > min(matrix.shape):
        return exact()
    # A safe copy would cost more than the sketch. NaN and overflow fail the test below instead.
    basis, reduced, rest = sketch(matrix, width)
    reduced, scale = safe_for_lapack(reduced)
    vectors, values = left_singular(reduced)
    # The sketch will do if it misses far less than the truncation drops anyway, or only rounding.
    harmless = norm(values[rank:]) / 3 + _NOISE / 4 * jnp.finfo(matrix.dtype).eps * norm(values)
    return jax.lax.cond(rest / scale <= harmless, lambda: matmul(basis, vectors[:, :rank]), exact)


def _filled(vectors: jax.Array, values: jax.Array, spare: Array) -> jax.Array:
    """Replace the singular vectors that are only noise by the first spare columns that are new."""
    eps = jnp.finfo(values.dtype).eps
    places = jnp.arange(len(values), dtype=jnp.int32)
    real = values > _NOISE * eps * values[0]

    def offer(basis: jax.Array, column: jax.Array) -> tuple[jax.Array, None]:
        for _ in range(2):  # once leaves a nearly dependent column far from orthogonal
            column = column - matmul(basis, matmul(column, basis))
        length = norm(column)
        taken = jnp.sum(jnp.any(basis != 0, 0), dtype=jnp.int32)
        place = (places == taken) & (length > jnp.sqrt(eps))
        return jnp.where(place[None], (column / length)[:, None], basis), None

    def fill() -> jax.Array:
        return jax.lax.scan(offer, jnp.where(real[None], vectors, 0), jnp.transpose(spare))[0]

    return jax.lax.cond(real[-1], lambda: vectors, fill)


def by_degree(span: SameArray, image: SameArray) -> tuple[SameArray, SameArray]:
    """Rotate the product ``span @ image`` so that the lowest degrees come first in the span."""
    xp = namespace(span)
    lowest = span[: span.shape[1]].T
    rotation = xp.linalg.qr(lowest if xp is np else jax.lax.stop_gradient(lowest))[0]
    return xp.asarray(matmul(span, rotation)), xp.asarray(matmul(rotation.T, image))


class _Decomposition(NamedTuple):
    """A thin SVD, the basis that stands for its leading left vectors, and ``_least_gap``."""

    basis: jax.Array
    left: jax.Array
    values: jax.Array
    right: jax.Array
    least_gap: jax.Array


@jax.custom_jvp
def _least_gap(matrix: jax.Array) -> jax.Array:
    """Return the relative gap in singular values across which the basis no longer turns.

    A kept vector turns by the change of the matrix over its gap, so rounding turns it by eps / gap.
    A first derivative multiplies that by the vector's small singular value, and loses nothing. A
    second one multiplies it by the change of the matrix, which need not be small. So where the
    derivative is itself differentiated, vectors with a gap below sqrt(eps) are held still. What
    that leaves out is no larger than the part of the matrix that they carry.
    """
    return vary_like(jnp.asarray(_NOISE * jnp.finfo(matrix.dtype).eps, matrix.dtype), matrix)


@_least_gap.defjvp
def _least_gap_of_higher_orders(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    dtype = primals[0].dtype
    gap = jnp.asarray(jnp.finfo(dtype).eps ** 0.5, dtype)
    return vary_like((gap, jnp.zeros((), dtype)), primals)


@jax.custom_jvp
def _attach(matrix: jax.Array, svd: _Decomposition) -> jax.Array:
    """Return the basis of a given decomposition, as a differentiable function of the matrix."""
    return svd.basis


@_leading.defjvp
def _leading_jvp(
    rank: int, primals: tuple[jax.Array, Array], tangents: tuple[jax.Array, Array]
) -> tuple[jax.Array, jax.Array]:
    matrix, spare = primals
    change = tangents[0]
    fixed, scale = safe_for_lapack(jax.lax.stop_gradient(matrix))
    left, values, right = jnp.linalg.svd(fixed, full_matrices=False)
    # On long rows of equal entries the SVD's rounding adds up, to values that the matrix denies.
    confirmed = jnp.sum(matmul(left.T, fixed) * right, 1) > values / 2
    values = values * jnp.cumprod(confirmed.astype(values.dtype))
    basis = _filled(left[:, :rank], values[:rank], jax.lax.stop_gradient(spare))
    svd = _Decomposition(basis, left, values, right, jax.lax.stop_gradient(_least_gap(matrix)))
    return _attach_jvp((matrix / scale, svd), (change / scale, svd))


@_attach.defjvp
def _attach_jvp(
    primals: tuple[jax.Array, _Decomposition], tangents: tuple[jax.Array, _Decomposition]
) -> tuple[jax.Array, jax.Array]:
    """Return the basis U, and its change X under a change dA of the matrix A.

    With G = A A', the span of U is invariant: (1 - P) G U = 0, where P = U U'. Differentiating
    that, for an X across the span, gives

        (1 - P) (G X - X U'GU) = -(1 - P) dG U.

    In the singular vectors this equation is diagonal, with the entries s_j^2 - s_i^2 for a kept i
    and a discarded j. No gap within the kept values, or within the discarded ones, appears. Stating
    the equation, and not just its solution, makes higher derivatives right too.
    """
    matrix, svd = primals
    change = tangents[0]
    _, left, values, right, least_gap = svd
    basis = _attach(matrix, svd)
    rank = basis.shape[1]

    def outside(block: jax.Array) -> jax.Array:
        return block - matmul(basis, matmul(basis.T, block))

    # Small singular directions have more digits in the SVD than in a product with A.
    kept = with_derivative_of(values[:rank, None] * right[:rank], matmul(basis.T, matrix))
    discarded_part = matmul(left[:, rank:] * values[None, rank:], right[rank:])
    rest = with_derivative_of(discarded_part, outside(matrix))

    def operator(block: Array) -> Array:
        return matmul(block, matmul(kept, kept.T)) - matmul(rest, matmul(rest.T, block))

    def inverse_gaps(lower: Array) -> Array:
        gaps = values[None, :rank] - lower[:, None]
        clear = gaps > least_gap * values[0]
        gaps = jnp.where(clear, gaps * (values[None, :rank] + lower[:, None]), 1)
        return jnp.where(clear, 1 / gaps, 0)

    def off_basis(block: Array) -> Array:
        return block - matmul(svd.basis, matmul(svd.basis.T, block))

    def solve(_: object, block: Array) -> Array:
        # Reverse mode takes this for its own transpose. Spare directions lie across the discarded
        # vectors, so it is symmetric only if the basis is projected out on both sides.
        block = off_basis(block)
        parts = matmul(left[:, rank:].T, block)
        # Directions that are neither kept nor among the discarded vectors have no singular value.
        others = block - matmul(left[:, rank:], parts)
        discarded = matmul(left[:, rank:], parts * inverse_gaps(values[rank:]))
        return off_basis(discarded + others * inverse_gaps(jnp.zeros_like(values[:1])))

    forcing = outside(matmul(change, kept.T)) + matmul(rest, matmul(change.T, basis))
    return basis, outside(jax.lax.custom_linear_solve(operator, forcing, solve, symmetric=True))
