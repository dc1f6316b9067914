"""Pictures of functions and potentials. Needs matplotlib, the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the ``Axes``. A plane is given by
the ``axis`` across it and the ``value`` on that axis, by default the middle of the box. For a
periodic potential, grey lines mark the faces of the cell and of its images.
"""

from .decay import coefficients, singular_values
from .planes import error_map, field, slice

__all__ = [
    "coefficients",
    "error_map",
    "field",
    "singular_values",
    "slice",
]
