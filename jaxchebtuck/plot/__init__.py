"""Pictures of functions and potentials. They need the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the ``Axes``. The defaults follow the
data: colours are symmetric about zero only for values of both signs, and axes have one scale only
if the sides of the box are alike.
"""

from .decay import coefficients, singular_values
from .isosurfaces import isosurface
from .lines import line
from .planes import error_map, field, slice
from .sensitivity import sobol
from .surface import surface

__all__ = [
    "coefficients",
    "error_map",
    "field",
    "isosurface",
    "line",
    "singular_values",
    "slice",
    "sobol",
    "surface",
]
