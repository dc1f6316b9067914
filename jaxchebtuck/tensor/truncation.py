"""The one meaning of ``tol``, ``rank`` and ``sweeps``, for tensors in any format."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, magnitude, mode_products, namespace, norm, to_device, to_host
from . import fixed_rank, to_tolerance
from .formats import CP, Tucker
from .subspace import left_singular

PASS_SIZES = "pass the sizes (nodes= and rank=) and no tol"


class Request(NamedTuple):
    """Checked arguments. ``tol`` is None if the ranks alone decide."""

    tol: float | None
    ranks: tuple[int, ...] | None
    sweeps: int
    dtype: np.dtype


class Truncated(NamedTuple):
    """A result on the device. ``error`` bounds its Frobenius error, if that was asked for."""

    tucker: Tucker
    error: Array
    converged: bool


def default_tol(dtype: np.dtype) -> float:
    """Return the tolerance used where none is given."""
    return 1e-14 if dtype == np.float64 else 1e-6


def request(tol: Any, rank: Any, sweeps: Any, ndim: int, dtype: np.dtype) -> Request:
    """Check the arguments that every truncation takes."""
    ranks = None if rank is None else checks.per_axis(rank, ndim, "rank")
    if tol is not None:
        tol = checks.reachable(checks.tolerance(tol), 2 * float(np.finfo(dtype).eps), dtype)
    elif ranks is None:
        tol = default_tol(dtype)
    return Request(tol, ranks, checks.integer(sweeps, "sweeps", 0), dtype)


def _at_ranks(source: Any, ranks: tuple[int, ...], sweeps: int, plain: bool) -> Tucker:
    if isinstance(source, CP):
        return fixed_rank.from_cp(source, ranks, sweeps, plain)
    if isinstance(source, Tucker):
        return fixed_rank.from_tucker(source, ranks, sweeps)
    return fixed_rank.from_dense(source, ranks, sweeps)


@jax.jit
def _distance(source: Any, result: Tucker) -> Array:
    """Return the Frobenius error of a projection; for a CP tensor, a bound."""
    if isinstance(source, CP):
        return to_tolerance.side_error(source, result.factors)
    if isinstance(source, Tucker):
        core, bases = fixed_rank.orthonormal(source)
        source, result = core, fixed_rank.compose([basis.T for basis in bases], result)
    return norm(source - mode_products(*result))


def _to_tolerance(source: Any, tol: float, plain: bool) -> to_tolerance.Rounded:
    if isinstance(source, Tucker):
        return to_tolerance.round_tucker(source, tol)
    if not isinstance(source, CP):
        return to_tolerance.round_dense(source, tol)
    if not plain:
        return to_tolerance.round_cp(source, tol)
    source = to_host(source)
    svds = [left_singular(factor) for factor in source.factors]
    return to_tolerance.project_sides(source, svds, tol / len(svds))


def truncate(source: Any, wanted: Request, *, measure: bool, plain: bool = False) -> Truncated:
    """Approximate a full tensor, a ``CP`` or a ``Tucker``. With both given, ranks cap ``tol``.

    ``plain`` selects the paper's rule on the side matrices of a CP tensor.
    """
    tol, ranks, sweeps, dtype = wanted
    if tol is None:
        assert ranks is not None
        source = moved(source, dtype)
        result = _at_ranks(source, ranks, sweeps, plain)
        return Truncated(result, _distance(source, result) if measure else math.nan, True)
    checks.require_eager("tol", PASS_SIZES, source)
    found, error = _to_tolerance(source, tol, plain)
    capped = found.ranks if ranks is None else tuple(map(min, ranks, found.ranks))
    if capped == found.ranks and not sweeps:
        return Truncated(moved(found, dtype), error, True)
    result, new_error, _ = truncate(
        source, Request(None, capped, sweeps, dtype), measure=True, plain=plain
    )
    if capped == found.ranks:
        better = float(new_error) < error
        return Truncated(result if better else moved(found, dtype), min(new_error, error), True)
    reached = float(new_error) / float(norm(found.core))
    if reached > tol:
        checks.warn(
            f"rank={ranks} leaves a relative error of up to {reached:.1e}, above tol={tol:g}; "
            f"ranks {found.ranks} would reach it.",
            checks.ConvergenceWarning,
        )
    return Truncated(result, new_error, reached <= tol)


def moved(source: Any, dtype: np.dtype) -> Any:
    """Move a tensor to the device. If that narrows it, the factors first give up their scale."""
    head = source
    if isinstance(source, CP | Tucker):
        if namespace(source) is np and source[0].dtype.itemsize > dtype.itemsize:
            source = _balanced(source)
        head = source[0]
    checks.check_range(head, dtype, "The tensor")
    return to_device(source, dtype)


def _balanced(source: CP | Tucker) -> CP | Tucker:
    if isinstance(source, CP):
        return fixed_rank.unit_columns(source)
    peaks = [float(magnitude(factor)) for factor in source.factors]
    scales = [1.0 if 1e-6 < peak < 1e6 else peak for peak in peaks]
    factors = tuple(factor / scale for factor, scale in zip(source.factors, scales, strict=True))
    return Tucker(source.core * math.prod(scales), factors)
