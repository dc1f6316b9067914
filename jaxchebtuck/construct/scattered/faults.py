"""Whether a finished fit holds, and if not, the words that say why."""

from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.arrays import Array, namespace, to_host
from ..._base.checks import Domain
from ...chebyshev.nodes import place
from ...tensor.formats import Tucker
from ..options import Options
from .coverage import Hole, neighbour_correlation
from .estimate import FitErrors, rms
from .least_squares import residual
from .samples import Samples, value_equations

# With no tol, the held-out error may be this many times the training error, or else this share of
# the values; and an error that the samples cannot show may be this share of them.
_OVERFITTED = 5
_SMALL_SHARE = 0.01
_HIDDEN_SHARE = 0.25
# An estimate may be this many times tol, or the largest held-out error.
_BEYOND = 30
# A misfit is a missed feature if it is this share of the values' spread, and alike at neighbours.
_UNEXPLAINED = 0.25
_CORRELATED = 0.5


class _Flags(NamedTuple):
    """Per component: an error on held-out samples, one between levels, or one in the corners."""

    missed: Array
    hidden: Array
    loose: Array


def _flags(errors: FitErrors, tol: float | None) -> _Flags:
    """Judge the errors against ``tol``. With none, a fit must just hold away from its samples."""
    xp = namespace(errors)
    size = errors.size
    if tol is None:
        missed = errors.held > xp.maximum(_OVERFITTED * errors.training, _SMALL_SHARE * size)
    else:
        missed = xp.where(xp.isnan(errors.held), errors.training, errors.held) > tol * size
    hidden = errors.hidden.max(0) > (_HIDDEN_SHARE if tol is None else _BEYOND * tol) * size
    loose = errors.scatter > xp.maximum(size / 2, _BEYOND * errors.held_max)
    return _Flags(missed, hidden, loose | errors.blind)


def is_sound(errors: FitErrors, tol: float | None) -> Array:
    """Tell whether a fit is finite, and has none of the faults that a traced one can show."""
    xp = namespace(errors)
    return xp.isfinite(errors.training).all() & ~xp.stack(_flags(errors, tol)).any()


def describe_hole(hole: Hole, box: Domain) -> str:
    """Say where there are no samples."""
    point = [float(place(np.asarray(x), span)) for x, span in zip(hole.place, box, strict=True)]
    return (
        f"Part of the box has no samples: {checks.format_point(point)} is {hole.distance / 2:.0%} "
        "of a side from the nearest. There the fit is an extrapolation, and may be far off; add "
        "samples, pass a smaller domain, or use the fit only near its samples."
    )


def describe_plateau(series: Tucker, kept: Samples) -> str | None:
    """Say that a concrete fit has taken much of a smooth function for noise; or return None."""
    kept = to_host(kept)
    misfit = np.asarray(residual(series, value_equations(kept, series.shape)))
    spread = np.maximum(np.std(kept.values, 0), _SMALL_SHARE * rms(kept.values))
    shares = rms(misfit) / np.where(spread > 0, spread, 1)
    if shares.max() <= _UNEXPLAINED:
        return None
    is_smooth = neighbour_correlation(np.asarray(kept.points), misfit) > _CORRELATED
    share = shares.max(initial=0, where=is_smooth)
    if share <= _UNEXPLAINED:
        return None
    return (
        f"fit misses its samples by {share:.0%} of their spread, and that is no noise, since "
        "neighbours are missed alike. No sizes that the samples determine did better than "
        f"nodes={series.shape} and ranks {series.ranks}; pass more samples, a smaller domain, or "
        "nodes and rank."
    )


def describe_errors(
    errors: FitErrors, series: Tucker, options: Options, dtype: np.dtype, shape: tuple[int, ...]
) -> str | None:
    """Name the fault of a concrete fit, and the limit that bound it; or return None."""
    flags = _flags(errors, options.tol)
    faulty = flags.missed | flags.hidden | flags.loose
    if not faulty.any():
        return None
    size = np.where(errors.size > 0, errors.size, 1)
    worst = int(np.argmax(np.where(faulty, errors.largest / size, -1)))
    held = float(errors.held[worst] / size[worst])
    training = float(errors.training[worst] / size[worst])
    index = [int(i) for i in np.unravel_index(worst, shape)]
    what = f"fit, in component {index}," if shape else "fit"
    goal = f", for tol={options.tol:g}" if options.tol else ""
    sizes = f"nodes={series.shape} and ranks {series.ranks}"
    if flags.hidden[worst] and not errors.blind:
        axis = int(np.argmax(errors.hidden[:, worst]))
        return (
            f"{what} may be off by {errors.hidden[axis, worst] / size[worst]:.1e} of the RMS value "
            f"between or beyond the samples' coordinates on axis {axis}{goal}, where held-out "
            f"samples cannot show it; add samples at other coordinates on that axis."
        )
    if errors.blind or not flags.missed[worst]:
        fewer = "smaller nodes and rank, or " if options.nodes else ""
        return (
            f"The samples do not determine a series of {sizes} all over the box, though its "
            f"relative RMS error on held-out samples is {held:.1e}; pass {fewer}samples that are "
            "spread over more coordinates and nearer the faces."
        )
    return (
        f"{what} has a relative RMS error of {held:.1e} on held-out samples and of {training:.1e} "
        f"on the rest{goal}, with {sizes}. {_remedy(held, training, series, options, dtype)}."
    )


def _remedy(held: float, training: float, series: Tucker, options: Options, dtype: np.dtype) -> str:
    if held < _BEYOND * np.finfo(dtype).eps:
        wider = f", or {checks.X64_ADVICE}" if dtype == np.float32 else ""
        return f"That is the rounding of {dtype}; pass a larger tol{wider}"
    if held > 3 * training:
        return "Pass more samples" + (", or smaller nodes and rank" if options.nodes else "")
    fixed = []
    if options.rank is not None and np.equal(options.rank, series.ranks).any():
        fixed.append("rank")
    if options.nodes is not None:
        fixed.append("nodes")
    if fixed:
        return f"Raise {' or '.join(fixed)}; if the values are noisy, pass a larger tol"
    return "Larger sizes did not help: pass more samples, or for noisy values a larger tol"
