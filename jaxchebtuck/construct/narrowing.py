"""A short cut for Algorithm 1: narrow the first axis, and the transform has far less to do.

Algorithm 1 transforms all axes and then truncates. But a basis for one axis can as well be found
from the values. Projected on that, the grid is several times smaller, and only the basis itself
needs the transform along that axis.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, matmul, mode_product, mode_products, under_trace, unfold
from ..chebyshev.nodes import LARGEST_MATRIX, chebyshev_nodes, transform_matrix
from ..chebyshev.series import basis as polynomials
from ..tensor.components import balanced
from ..tensor.formats import Tucker
from ..tensor.subspace import OVERSAMPLING, by_degree, leading_subspace
from ..tensor.to_tolerance import normalised, sketch_axis
from ..tensor.truncation import Request, all_finite, truncate

# The width of the basis, where no rank is given.
_WIDTH = 32
# The short cut pays from this many values on, if it narrows the axis by this factor.
_LARGE_GRID = 2**19
_LEAST_NARROWING = 4

_multiply = jax.jit(matmul)


@partial(jax.jit, static_argnums=(1, 2))
def _leading(values: Array, ndim: int, rank: int) -> Array:
    """Return a basis for the first axis, in which spare directions are the lowest degrees."""
    lowest = polynomials(chebyshev_nodes(len(values)), rank).T
    spare = (lowest / np.linalg.norm(lowest, axis=0)).astype(values.dtype)
    alike = balanced(values, ndim)[0] if values.ndim > ndim else values
    return leading_subspace(unfold(alike, 0), rank, spare)


@partial(jax.jit, static_argnums=2)
def _transformed(values: Array, basis: Array, ndim: int) -> tuple[Array, Array]:
    """Return an orthonormal span of coefficients for the first axis, and the tensor in it."""
    first, *others = (transform_matrix(count, values.dtype) for count in values.shape[:ndim])
    span, triangle = by_degree(*jnp.linalg.qr(matmul(first, basis)))
    return span, mode_products(mode_product(values, basis.T, 0), [triangle, *others])


def narrow_first(values: Array, wanted: Request) -> Tucker | None:
    """Return the compressed coefficients of values at nodes, or None where this does not pay."""
    tol = wanted.tol
    ranks = wanted.ranks
    ndim = wanted.ndim
    width = _WIDTH if ranks is None else ranks[0] + OVERSAMPLING
    narrowing = min(len(values), math.prod(values.shape[1:])) / width
    pays = narrowing >= _LEAST_NARROWING and values.size >= _LARGE_GRID
    if wanted.sweeps or not pays or max(values.shape) > LARGEST_MATRIX:
        return None
    if tol is None:
        basis = _leading(values, ndim, width)
        if not (under_trace(basis) or all_finite(basis)):
            return None
    else:
        # The transform can double a relative error on each axis. This step gets an eighth of tol.
        allowed = tol / 2 ** (ndim + 3)
        if ranks is not None or under_trace(values) or allowed < 16 * jnp.finfo(wanted.dtype).eps:
            return None
        basis, _, rest = sketch_axis(normalised(values, ndim)[0], 0, width)
        if not rest <= allowed:
            return None
        wanted = wanted._replace(tol=0.87 * tol)  # what that leaves
    span, coefficients = _transformed(values, basis, ndim)
    core, (first, *others) = truncate(coefficients, wanted, measure=False).tucker
    return Tucker(core, (_multiply(span, first), *others))
