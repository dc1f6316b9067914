"""What all pictures share. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_for(ax: "Axes | None", projection: str | None = None) -> "Axes":
    """Return ``ax``, or the axes of a new figure. A picture in space asks for ``"3d"``."""
    if ax is not None:
        if projection is not None and ax.name != projection:
            raise ValueError(
                f"ax is {ax.name}, but this picture needs the projection {projection!r}; make it "
                f"with figure.add_subplot(projection={projection!r})."
            )
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib; run: pip install matplotlib") from error
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def set_title(ax: "Axes", title: str) -> None:
    """Set a title, in small letters if it takes several lines."""
    ax.set_title(title, fontdict={"fontsize": "small"} if "\n" in title else None)
