"""The public decompositions of plain arrays."""

from collections.abc import Callable

import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, matmul, norm, pad_rows, to_device, to_host
from .._base.checks import Sizes
from .._base.limits import check_memory
from ..chebyshev.series import kept_length
from . import components, to_tolerance
from .formats import CP, Factored, Tensor, Tucker, as_cp, as_tucker
from .inputs import on_any_mesh, whole
from .truncation import Request, moved, request, truncate


def as_dense(
    tensor: ArrayLike, name: str, place: Callable[..., str] | None = None, ndim: int | None = None
) -> Array:
    """Return a finite tensor on the device. ``place`` names the point that an index stands for.

    Axes beyond the first ``ndim`` are value axes.
    """
    array = whole(checks.real_array(tensor, name))
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; it needs at least one axis and entry.")
    checks.check_finite(array, name, place)
    dtype = checks.float_dtype(array)
    components.check_range(array, ndim or array.ndim, dtype, name)
    return to_device(array if array.dtype == dtype else array.astype(dtype), dtype)


def with_terms(cp: CP) -> CP:
    """Give a CP tensor of no terms one term of zeros."""
    if cp.rank:
        return cp
    return CP(pad_rows(cp.weights, 1), tuple(pad_rows(factor.T, 1).T for factor in cp.factors))


def _truncated(source: Tensor, wanted: Request, plain: bool = False) -> Tucker:
    return on_any_mesh(lambda own: truncate(own, wanted, measure=False, plain=plain).tucker, source)


def hosvd(tensor: ArrayLike, *, tol: float | None = None, rank: Sizes | None = None) -> Tucker:
    """Return the sequentially truncated higher-order SVD, with orthonormal factors.

    ``tol`` bounds the relative Frobenius error, and is eager. ``rank`` alone (an int, or one per
    axis) works under ``jit``, ``vmap`` and ``grad``. Given both, ``rank`` is a cap.
    """
    array = as_dense(tensor, "tensor")
    wanted = request(tol, rank, 0, array.ndim, array.dtype)
    return _truncated(array, wanted)


def tucker_als(
    tensor: ArrayLike, *, tol: float | None = None, rank: Sizes | None = None, sweeps: int = 10
) -> Tucker:
    """Return the HOSVD improved by alternating least squares (the paper's ``tuck_als``).

    With ``rank`` alone it runs exactly ``sweeps`` sweeps, and can be traced. With ``tol`` it then
    spends what the sweeps gained on lower ranks.
    """
    array = as_dense(tensor, "tensor")
    wanted = request(tol, rank, sweeps, array.ndim, array.dtype)
    if wanted.tol is None:
        return _truncated(array, wanted)
    result, error, _ = truncate(array, wanted, measure=False)
    allowed = wanted.tol * float(norm(to_host(result.core)))
    if error >= allowed:
        return result
    slack = allowed * np.sqrt(1 - (float(error) / allowed) ** 2)
    return moved(to_tolerance.round_tucker(result, error=slack).tucker, wanted.dtype)


def rhosvd(
    cp: Factored,
    *,
    tol: float | None = None,
    rank: Sizes | None = None,
    truncation: str = "relative",
    sweeps: int = 0,
) -> Tucker:
    """Turn a CP tensor into a Tucker tensor by the reduced HOSVD, never forming it in full.

    ``truncation="relative"`` bounds the relative Frobenius error by ``tol``. ``"side"`` is the
    paper's rule: per axis, discard singular values of the factor as given, up to a 2-norm of
    ``tol / d``. That depends on scale and ignores the weights. ``rank`` alone can be traced.
    """
    source = with_terms(whole(as_cp(cp)))
    plain = checks.choice(truncation, ("relative", "side"), "truncation") == "side"
    wanted = request(tol, rank, sweeps, len(source.shape), checks.float_dtype(source.weights))
    return _truncated(source, wanted, plain)


def _term_per_fibre(source: Tucker) -> CP:
    """Write each fibre of the core, along its longest axis, as one outer product."""
    core, factors = source
    order = np.argsort(source.ranks, kind="stable")
    fibres = core.transpose(order).reshape(-1, max(source.ranks))
    index = np.indices([source.ranks[axis] for axis in order[:-1]]).reshape(-1, len(fibres))
    columns = [factors[axis][:, rows] for axis, rows in zip(order, index, strict=False)]
    columns.append(matmul(factors[order[-1]], fibres.T))
    return moved(CP(np.ones(len(fibres)), tuple(columns[i] for i in np.argsort(order))), core.dtype)


def tucker_to_cp(tucker: Factored, *, tol: float | None = None) -> CP:
    """Turn a Tucker tensor into a CP tensor.

    Without ``tol`` the result is exact, has one term per fibre of the core along its longest
    axis, and can be traced. With ``tol`` the slices of the core are decomposed by SVD and the
    smallest terms dropped, up to that relative Frobenius error.
    """
    source = whole(as_tucker(tucker))
    dtype = checks.float_dtype(source.core)
    terms = source.core.size // max(source.ranks)
    check_memory(8 * terms * sum(source.shape), f"A CP tensor of {terms} terms", "truncate first")
    if tol is None or len(source.ranks) == 1:
        return on_any_mesh(lambda own: _term_per_fibre(moved(own, dtype)), source)
    checks.require_eager("tol", "leave it out for an exact conversion", source)
    # An all-orthogonal core has slices that decay, and so needs the fewest terms.
    core, factors = to_tolerance.round_tucker(source).tucker
    order = np.argsort(core.shape, kind="stable")
    left, values, right = np.linalg.svd(core.transpose(order), full_matrices=False)
    ranking = np.argsort(-values, axis=None, kind="stable")
    kept = kept_length(values.ravel()[ranking], checks.tolerance(tol) * float(norm(core)))
    *slices, term = np.unravel_index(ranking[:kept], values.shape)
    columns = [factors[axis][:, rows] for axis, rows in zip(order, slices, strict=False)]
    columns.append(factors[order[-2]] @ left.swapaxes(-1, -2)[(*slices, term)].T)
    columns.append(factors[order[-1]] @ right[(*slices, term)].T)
    weights = values[(*slices, term)]
    return moved(CP(weights, tuple(columns[i] for i in np.argsort(order))), dtype)


def reduce_rank(cp: Factored, *, tol: float) -> CP:
    """Return a CP tensor of fewer terms within ``tol``, by ``rhosvd`` then ``tucker_to_cp``.

    A tensor that this would not shorten comes back as it is. Eager.
    """
    source = with_terms(whole(as_cp(cp)))
    dtype = checks.float_dtype(source.weights)
    reached = checks.reachable(checks.tolerance(tol), 4 * float(np.finfo(dtype).eps), dtype)
    share = to_tolerance.SHARE_OF_TWO * reached
    reduced = tucker_to_cp(rhosvd(source, tol=share), tol=share)
    return reduced if reduced.rank < source.rank else moved(source, dtype)
