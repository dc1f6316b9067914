"""The errors of a finished fit, and the warning that they call for."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.arrays import Array, namespace, norm
from ..._base.checks import Domain
from ...chebyshev.nodes import place
from ...tensor.formats import Tucker
from . import estimate
from .layout import Hole, probes
from .least_squares import Samples, residual
from .samples import Data, polynomials, value_rows

# The largest error is taken to be this many standard deviations of the fit.
_DEVIATIONS = 3
# A degree that the samples see this many times too small is hidden from them.
_HIDDEN = 100
# So many samples are judged as if left out. Leverage is overstated near 1, hence the cap on it.
_OUTERMOST, _MOST_PULL = 256, 0.8


class Errors(NamedTuple):
    """Figures for each of K components.

    Attributes:
        size: The RMS of the values.
        training: The RMS error on the fitted samples.
        held: The RMS error on the held-out samples, or NaN if there are none.
        held_max: The largest such error.
        scatter: How far a misfit that is noise would move the fit where it is least certain.
        largest: The estimate of the largest error in the box.
        hidden: Shape ``(d, K)``: the error that may lie unseen between each axis's coordinates.
        blind: One flag: whether the samples leave the series undetermined somewhere.
    """

    size: Array
    training: Array
    held: Array
    held_max: Array
    scatter: Array
    largest: Array
    hidden: Array
    blind: Array


def rms(array: Array) -> Array:
    """Return the root mean square of each column."""
    return norm(array, 0) / math.sqrt(len(array))


def measure(series: Tucker, training: Samples, kept: Data, held: Data, result: np.dtype) -> Errors:
    """Measure a fit to ``kept`` on the ``held`` samples, and extend that to the whole box.

    ``result`` is the dtype in which the series will be evaluated.
    """
    xp, dtype, eps = namespace(series, kept), series.core.dtype, float(np.finfo(result).eps)
    size = rms(xp.concatenate([kept.values, held.values]))
    fitted = misfit = residual(series, value_rows(kept, series.shape))
    if len(held.points):
        misfit = residual(series, value_rows(held, series.shape))
    typical, worst = xp.maximum(rms(misfit), rms(fitted)), xp.abs(misfit).max(0)
    places, outer = probes(len(series.shape)), xp.argsort(-norm(kept.points, 1))[:_OUTERMOST]
    asked = xp.concatenate([xp.asarray(kept.points, dtype)[outer], places.astype(dtype)])
    bases = polynomials(asked, series.shape)
    variance, blind = estimate.leverage(series, training, bases)
    # An outer sample pulls the fit towards itself. This is its misfit, had it been left out.
    pull = xp.minimum(variance[: len(outer), None], _MOST_PULL)
    left_out = xp.maximum(xp.abs(fitted[outer] / (1 - pull)).max(0), worst)
    between, hidden = [], []
    for axis, nodes in enumerate(series.shape):
        factor = estimate.concealment(
            xp.asarray(kept.points[:, axis], dtype), nodes, kept.slopes is not None
        )
        # Where the next degrees vanish at every sample, the last ones are all there is to go by.
        bound = factor * xp.maximum(typical, eps * size)
        between.append(xp.minimum(bound, estimate.tail(series, axis, bases)))
        hidden.append(xp.where(factor > _HIDDEN, between[-1], 0))
    gain = xp.sqrt(variance.max())
    scatter = _DEVIATIONS * typical * gain
    floor = size * xp.where(blind.any(), 1, 8 * eps)
    largest = xp.stack([left_out * xp.maximum(gain, 1), scatter, *between, floor]).max(0)
    unknown = 1 if len(held.points) else math.nan
    return Errors(
        size=size,
        training=rms(fitted),
        held=rms(misfit) * unknown,
        held_max=worst * unknown,
        scatter=scatter,
        largest=largest * unknown,
        hidden=xp.stack(hidden),
        blind=xp.any(blind),
    )


class Faults(NamedTuple):
    """Per component: an error on held-out samples, one between levels, or one in the corners."""

    missed: Array
    hidden: Array
    loose: Array


def faults(errors: Errors, tol: float | None) -> Faults:
    """Judge the errors against ``tol``. With none, a fit must just hold away from its samples."""
    xp, size = namespace(errors), errors.size
    if tol is None:
        missed = errors.held > xp.maximum(5 * errors.training, 0.01 * size)
    else:
        missed = xp.where(xp.isnan(errors.held), errors.training, errors.held) > tol * size
    hidden = errors.hidden.max(0) > (0.25 if tol is None else 30 * tol) * size
    loose = errors.scatter > xp.maximum(0.5 * size, 30 * errors.held_max)
    return Faults(missed, hidden, loose | errors.blind)


def is_sound(errors: Errors, tol: float | None) -> Array:
    """Tell whether a fit is finite, and has none of the faults."""
    xp = namespace(errors)
    return xp.isfinite(errors.training).all() & ~xp.stack(faults(errors, tol)).any()


def hole_message(hole: Hole, box: Domain) -> str:
    """Say where there are no samples."""
    point = [float(place(np.asarray(x), span)) for x, span in zip(hole.place, box, strict=True)]
    return (
        f"Part of the box has no samples: {checks.format_point(point)} is {hole.distance / 2:.0%} "
        "of a side from the nearest. There the fit is an extrapolation, and may be far off; add "
        "samples, pass a smaller domain, or use the fit only near its samples."
    )


class Limits(NamedTuple):
    """What the caller fixed: any ``tol``, nodes and ranks; and the dtype of the result."""

    tol: float | None
    nodes: tuple[int, ...] | None
    ranks: tuple[int, ...] | None
    dtype: np.dtype


def message(errors: Errors, series: Tucker, limits: Limits, shape: tuple[int, ...]) -> str | None:
    """Name the fault of a concrete fit, and the limit that bound it; or return None."""
    found, sizes = faults(errors, limits.tol), f"nodes={series.shape} and ranks {series.ranks}"
    flags = found.missed | found.hidden | found.loose
    if not flags.any():
        return None
    size = np.where(errors.size > 0, errors.size, 1)
    worst = int(np.argmax(np.where(flags, errors.largest / size, -1)))
    held, training = (each[worst] / size[worst] for each in (errors.held, errors.training))
    index = [int(i) for i in np.unravel_index(worst, shape)]
    what = f"fit, in component {index}," if shape else "fit"
    goal = f", for tol={limits.tol:g}" if limits.tol else ""
    if found.hidden[worst] and not errors.blind:
        axis = int(np.argmax(errors.hidden[:, worst]))
        return (
            f"{what} may be off by {errors.hidden[axis, worst] / size[worst]:.1e} of the RMS value "
            f"between or beyond the samples' coordinates on axis {axis}{goal}, where held-out "
            f"samples cannot show it; add samples at other coordinates on that axis."
        )
    if errors.blind or not found.missed[worst]:
        fewer = "smaller nodes and rank, or " if limits.nodes else ""
        return (
            f"The samples do not determine a series of {sizes} all over the box, though its "
            f"relative RMS error on held-out samples is {held:.1e}; pass {fewer}samples that are "
            "spread over more coordinates and nearer the faces."
        )
    return (
        f"{what} has a relative RMS error of {held:.1e} on held-out samples and of {training:.1e} "
        f"on the rest{goal}, with {sizes}. {_remedy(float(held), float(training), series, limits)}."
    )


def _remedy(held: float, training: float, series: Tucker, limits: Limits) -> str:
    if held < 30 * np.finfo(limits.dtype).eps:
        wider = f", or {checks.X64_ADVICE}" if limits.dtype == np.float32 else ""
        return f"That is the rounding of {limits.dtype}; pass a larger tol{wider}"
    if held > 3 * training:
        return "Pass more samples" + (", or smaller nodes and rank" if limits.nodes else "")
    capped = limits.ranks is not None and any(np.equal(limits.ranks, series.ranks))
    fixed = ["rank"] * capped + ["nodes"] * (limits.nodes is not None)
    if fixed:
        return f"Raise {' or '.join(fixed)}; if the values are noisy, pass a larger tol"
    return "Larger sizes did not help: pass more samples, or for noisy values a larger tol"
