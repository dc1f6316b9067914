"""The one meaning of ``tol``, ``rank`` and ``sweeps``, for tensors in any format."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from .._base import checks
from .._base.arrays import (
    Array,
    all_finite,
    magnitude,
    mode_products,
    namespace,
    to_device,
    to_host,
    under_trace,
)
from .._base.checks import Sizes
from .._base.tuning import tuning
from . import components, fixed_rank, to_tolerance
from .formats import CP, Tensor, Tucker
from .subspace import left_singular

SameTensor = TypeVar("SameTensor", bound=Tensor)
#: What is done with the text of a warning.
Warn: TypeAlias = Callable[[str], None]

PASS_SIZES = "pass the sizes (nodes= and rank=) and no tol"
# A factor of more than this size, or of less than its reciprocal, hands its scale to the core.
_LARGEST_FACTOR = 1e6


class Request(NamedTuple):
    """Checked arguments. ``tol`` is None if the ranks alone decide.

    ``ndim`` axes are compressed, and any further ones are value axes. ``reachable`` is false if
    the caller was warned that the dtype cannot reach the tolerance asked for.
    """

    tol: float | None
    ranks: tuple[int, ...] | None
    sweeps: int
    dtype: np.dtype
    ndim: int
    reachable: bool = True


class Truncated(NamedTuple):
    """A result on the device. If asked for, ``error`` bounds each component's Frobenius error."""

    tucker: Tucker
    error: Array | float
    converged: bool


def default_tol(dtype: np.dtype) -> float:
    """Return the tolerance used where none is given."""
    return 1e-14 if dtype == np.float64 else 1e-6


def request(
    tol: float | None, rank: Sizes | None, sweeps: int, ndim: int, dtype: np.dtype
) -> Request:
    """Check the arguments that every truncation takes."""
    ranks = None if rank is None else checks.per_axis(rank, ndim, "rank")
    reachable = True
    if tol is not None:
        asked = checks.tolerance(tol)
        tol = checks.reachable(asked, 2 * float(np.finfo(dtype).eps), dtype)
        reachable = tol == asked
    elif ranks is None:
        tol = default_tol(dtype)
    return Request(tol, ranks, checks.integer(sweeps, "sweeps", 0), dtype, ndim, reachable)


def _at_ranks(source: Tensor, ranks: tuple[int, ...], wanted: Request, plain: bool) -> Tucker:
    if isinstance(source, CP):
        result = fixed_rank.from_cp(source, ranks, wanted.sweeps, plain, tuning())
    elif isinstance(source, Tucker):
        result = fixed_rank.from_tucker(source, ranks, wanted.sweeps)
    else:
        result = fixed_rank.from_dense(source, ranks, wanted.sweeps)
    if under_trace(source) or all_finite(result) or not all_finite(source):
        return result
    # Where an SVD does not converge, JAX gives NaN.
    return moved(to_tolerance.at_ranks(source, ranks, wanted.sweeps, plain), wanted.dtype)


@jax.jit
def _distances(source: Tensor, result: Tucker) -> Array:
    """Return each component's Frobenius error under a projection; for a CP tensor, a bound."""
    if isinstance(source, CP):
        return to_tolerance.side_error(source, result.factors)
    if isinstance(source, Tucker):
        source, bases = fixed_rank.orthonormal(source)
        result = fixed_rank.compose([basis.T for basis in bases], result)
    return components.norms(source - mode_products(*result), len(result.factors))


def _to_tolerance(source: Tensor, tol: float, ndim: int, plain: bool) -> to_tolerance.Rounded:
    if isinstance(source, Tucker):
        return to_tolerance.round_tucker(source, tol)
    if not isinstance(source, CP):
        return to_tolerance.round_dense(source, tol, ndim)
    if not plain:
        return to_tolerance.round_cp(source, tol)
    cp: CP = to_host(source)
    svds = [left_singular(np.asarray(factor)) for factor in cp.factors]
    return to_tolerance.project_sides(cp, svds, tol / ndim)


def warn_unreached(message: str) -> None:
    """Warn that a tolerance was not reached."""
    checks.warn(message, checks.ConvergenceWarning)


def truncate(
    source: Tensor,
    wanted: Request,
    *,
    measure: bool,
    plain: bool = False,
    warn: Warn = warn_unreached,
) -> Truncated:
    """Approximate a full tensor, a ``CP`` or a ``Tucker``. With both given, ranks cap ``tol``.

    Each component is held to ``tol`` of its own norm. ``plain`` selects the paper's rule on the
    side matrices of a CP tensor.
    """
    tol, ranks, sweeps, dtype, ndim, reachable = wanted
    if tol is None:
        assert ranks is not None
        source = moved(source, dtype)
        result = _at_ranks(source, ranks, wanted, plain)
        return Truncated(result, _distances(source, result).max() if measure else math.nan, True)
    checks.require_eager("tol", PASS_SIZES, source)
    found, error = _to_tolerance(source, tol, ndim, plain)
    capped = found.ranks if ranks is None else tuple(map(min, ranks, found.ranks))
    if capped == found.ranks and not sweeps:
        return Truncated(moved(found, dtype), error, reachable)
    # A cap binds, or sweeps may lower the error: work at fixed ranks, and measure the outcome.
    source = moved(source, dtype)
    result = _at_ranks(source, capped, wanted, plain)
    errors, sizes = to_host((_distances(source, result), components.norms(found.core, ndim)))
    reached = float(np.divide(errors, sizes, out=np.zeros_like(errors), where=sizes > 0).max())
    if capped == found.ranks:
        if errors.max() < error and (errors.size == 1 or reached <= tol):
            return Truncated(result, float(errors.max()), reachable)
        return Truncated(moved(found, dtype), error, reachable)
    if reached > tol:
        warn(
            f"rank={ranks} leaves a relative error of up to {reached:.1e}, above tol={tol:g}; "
            f"ranks {found.ranks} would reach it."
        )
    return Truncated(result, float(errors.max()), reachable and reached <= tol)


def moved(source: SameTensor, dtype: np.dtype) -> SameTensor:
    """Move a tensor to the device. If that narrows it, the factors first give up their scale."""
    tensor: Tensor = source
    if isinstance(tensor, CP | Tucker):
        if namespace(tensor) is np and tensor[0].dtype.itemsize > dtype.itemsize:
            tensor = _balanced(tensor)
        ndim = 1 if isinstance(tensor, CP) else len(tensor.factors)
        components.check_range(tensor[0], ndim, dtype, "The tensor")
    else:
        checks.check_range(tensor, dtype, "The tensor")
    return to_device(tensor, dtype)


def _balanced(source: CP | Tucker) -> CP | Tucker:
    if isinstance(source, CP):
        return fixed_rank.unit_columns(source)
    peaks = [float(magnitude(factor)) for factor in source.factors]
    scales = [1.0 if 1 / _LARGEST_FACTOR < peak < _LARGEST_FACTOR else peak for peak in peaks]
    factors = tuple(factor / scale for factor, scale in zip(source.factors, scales, strict=True))
    return Tucker(source.core * math.prod(scales), factors)
