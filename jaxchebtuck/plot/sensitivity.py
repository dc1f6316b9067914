"""The picture of a function's Sobol indices."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..function.chebtuck import ChebTuck
from ..function.statistics import Distributions
from .canvas import axes_for
from .subject import component_names, variable_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAR = 0.4
# Bars end this far before the right edge, to leave room for their numbers.
_ROOM = 1.15
_MOST_COLUMNS_NAMED = 24


def _bars(ax: "Axes", first: np.ndarray, total: np.ndarray) -> None:
    rows = np.arange(len(first))
    for shift, indices, name in ((-1, first, "alone (first order)"), (1, total, "in all (total)")):
        bars = ax.barh(rows + shift * _BAR / 2, indices, _BAR, label=name)
        ax.bar_label(bars, fmt="%.3f", padding=2, fontsize="small")
    ax.set(xlabel="share of the variance", xlim=(0, _ROOM * (total.max() or 1)))
    ax.invert_yaxis()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _table(ax: "Axes", total: np.ndarray, outputs: list[str]) -> None:
    image = ax.imshow(total.reshape(len(outputs), -1).T, "Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="total share of the variance")
    if len(outputs) <= _MOST_COLUMNS_NAMED:
        crowded = len(outputs) * max(map(len, outputs)) > 2 * _MOST_COLUMNS_NAMED
        ax.set_xticks(range(len(outputs)), outputs, rotation=90 if crowded else 0)
    ax.set_xlabel("component")


def sobol(
    f: ChebTuck,
    names: Iterable[str] | None = None,
    *,
    ax: "Axes | None" = None,
    distributions: Distributions = None,
    outputs: Iterable[object] | None = None,
) -> "Axes":
    """Draw each variable's first and total Sobol index, as a pair of bars.

    For values that are arrays, it draws a table of the total indices instead, with a column for
    each component.

    Args:
        f: The function.
        names: A name for each variable.
        ax: The axes to draw on, by default those of a new figure.
        distributions: Those of the variables, as ``f.sobol`` takes them.
        outputs: A name for each component.
    """
    if not isinstance(f, ChebTuck):
        raise ValueError(f"f is a {type(f).__name__}; pass a ChebTuck.")
    variables = variable_names(names, f.ndim)
    columns = component_names(f.shape)
    named = columns if outputs is None else [str(name) for name in outputs]
    if len(named) != len(columns):
        raise ValueError(
            f"outputs has {len(named)} entries for {len(columns)} components; give one for each."
        )
    first, total = np.asarray(f.sobol(distributions=distributions))
    ax = axes_for(ax)
    if len(columns) == 1:
        _bars(ax, first.ravel(), total.ravel())
    else:
        _table(ax, total, named)
    ax.set_yticks(range(f.ndim), variables)
    return ax
