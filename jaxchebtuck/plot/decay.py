"""Pictures of how fast the coefficients and the singular values of a function fall."""

from collections.abc import Callable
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

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _decay(
    f: ChebTuck | Potential,
    sizes: Callable[[Tucker, int], np.ndarray],
    first: int,
    ax: "Axes | None",
    **labels: str,
) -> "Axes":
    smooth = f.long_range if isinstance(f, Potential) else f
    if not isinstance(smooth, ChebTuck):
        raise ValueError(f"f is a {type(f).__name__}; pass a ChebTuck or a Potential.")
    (core, factors), ax = orthonormal(to_host(smooth._tucker)), axes_for(ax)
    # Each component counts by its own size, as it does for a tolerance.
    weights = components.norms(core, smooth.ndim)
    series = Tucker(core / np.where(weights > 0, weights, 1), factors)
    for axis in range(smooth.ndim):
        values = sizes(series, axis)
        values = np.maximum(values / (values.max() or 1.0), np.finfo(smooth.dtype).eps / 10)
        name = "xyz"[axis] if smooth.ndim <= 3 else f"axis {axis}"
        ax.semilogy(
            first + np.arange(len(values)), values, "o+x."[axis % 4], ms=5, mfc="none", label=name
        )
    ax.locator_params(axis="x", integer=True)
    ax.set(**labels)
    ax.legend()
    return ax


def coefficients(f: ChebTuck | Potential, *, ax: "Axes | None" = None) -> "Axes":
    """Draw, per axis, the norm of the Chebyshev coefficients of each degree.

    The components of an array of values are each scaled to one size first.
    """
    return _decay(f, slice_norms, 0, ax, xlabel="degree", ylabel="relative size of coefficients")


def singular_values(f: ChebTuck | Potential, *, ax: "Axes | None" = None) -> "Axes":
    """Draw, per axis, the singular values of the coefficient tensor, scaled as ``coefficients``."""

    def sizes(series: Tucker, axis: int) -> np.ndarray:
        return np.linalg.svd(unfold(series.core, axis), compute_uv=False)

    return _decay(f, sizes, 1, ax, xlabel="index", ylabel="relative singular value")
