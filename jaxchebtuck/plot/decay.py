"""Pictures of how fast the coefficients and the singular values of a function fall."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import to_host, unfold
from ..function.chebtuck import ChebTuck
from ..function.chopping import slice_norms
from ..particles.potential import Potential
from ..tensor import components
from ..tensor.formats import Tucker
from ..tensor.to_tolerance import orthonormal
from .canvas import axes_for
from .subject import variable_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Sizes below this share of a rounding are drawn there, since a logarithm cannot show zero.
_FLOOR = 0.1
_MARKERS = "o+xs^v.D"


def _decay(
    f: ChebTuck | Potential,
    sizes: Callable[[Tucker, int], np.ndarray],
    first: int,
    ax: "Axes | None",
    names: Iterable[str] | None,
) -> "Axes":
    smooth = f.long_range if isinstance(f, Potential) else f
    if not isinstance(smooth, ChebTuck):
        raise ValueError(f"f is a {type(f).__name__}; pass a ChebTuck or a Potential.")
    variables = variable_names(names, smooth.ndim)
    core, factors = orthonormal(to_host(smooth._tucker))
    # Each component counts by its own size, as it does for a tolerance.
    series = Tucker(components.balanced(core, smooth.ndim)[0], factors)
    ax = axes_for(ax)
    for axis, name in enumerate(variables):
        values = sizes(series, axis)
        values = np.maximum(values / (values.max() or 1.0), _FLOOR * np.finfo(smooth.dtype).eps)
        marker = _MARKERS[axis % len(_MARKERS)]
        ax.semilogy(first + np.arange(len(values)), values, marker, ms=5, mfc="none", label=name)
    ax.locator_params(axis="x", integer=True)
    ax.legend(ncols=1 if smooth.ndim <= 4 else 2)
    return ax


def coefficients(
    f: ChebTuck | Potential, *, ax: "Axes | None" = None, names: Iterable[str] | None = None
) -> "Axes":
    """Draw, per axis, the norm of the Chebyshev coefficients of each degree.

    The components of an array of values are each scaled to one size first. Of a potential, this
    shows the long range.
    """
    ax = _decay(f, slice_norms, 0, ax, names)
    ax.set(xlabel="degree", ylabel="relative size of coefficients")
    return ax


def singular_values(
    f: ChebTuck | Potential, *, ax: "Axes | None" = None, names: Iterable[str] | None = None
) -> "Axes":
    """Draw, per axis, the singular values of the coefficient tensor, scaled as ``coefficients``."""

    def sizes(series: Tucker, axis: int) -> np.ndarray:
        return np.linalg.svd(unfold(series.core, axis), compute_uv=False)

    ax = _decay(f, sizes, 1, ax, names)
    ax.set(xlabel="index", ylabel="relative singular value")
    return ax
