"""A short cut for Algorithm 1: narrow the first axis, and the transform has far less to do."""

import math

import jax
import jax.numpy as jnp

from .._base.arrays import Array, matmul, mode_product, mode_products, under_trace, unfold
from ..chebyshev.nodes import LARGEST_MATRIX, transform_matrix
from ..tensor.formats import Tucker
from ..tensor.subspace import OVERSAMPLING, leading_subspace
from ..tensor.to_tolerance import normalised, sketch_axis
from ..tensor.truncation import Request, truncate

_WIDTH = 32
_leading = jax.jit(lambda values, rank: leading_subspace(unfold(values, 0), rank), static_argnums=1)
_multiply = jax.jit(matmul)


@jax.jit
def _transformed(values: Array, basis: Array) -> tuple[Array, Array]:
    """Return an orthonormal span of coefficients for the first axis, and the tensor in it."""
    first, *others = (transform_matrix(count, values.dtype) for count in values.shape)
    span, triangle = jnp.linalg.qr(matmul(first, basis))
    return span, mode_products(mode_product(values, basis.T, 0), [triangle, *others])


def narrow_first(values: Array, wanted: Request) -> Tucker | None:
    """Return the compressed coefficients of values at nodes, or None where this does not pay."""
    tol, ranks, sweeps, dtype = wanted
    width = _WIDTH if ranks is None else ranks[0] + OVERSAMPLING
    room = min(len(values), math.prod(values.shape[1:])) / width
    if sweeps or room < 4 or values.size < 2**19 or max(values.shape) > LARGEST_MATRIX:
        return None
    if tol is None:
        basis = _leading(values, width)
    else:
        # The transform can double a relative error on each axis. This step gets an eighth of tol.
        allowed = tol / 2 ** (values.ndim + 3)
        if ranks is not None or under_trace(values) or allowed < 16 * jnp.finfo(dtype).eps:
            return None
        basis, _, rest = sketch_axis(normalised(values)[0], 0, width)
        if not rest <= allowed:
            return None
        wanted = wanted._replace(tol=0.87 * tol)
    span, coefficients = _transformed(values, basis)
    core, (first, *others) = truncate(coefficients, wanted, measure=False).tucker
    return Tucker(core, (_multiply(span, first), *others))
