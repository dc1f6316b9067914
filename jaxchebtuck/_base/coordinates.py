"""Points in two parts, so that float64 input keeps its digits in float32 work."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .arrays import Array, is_traced


class Coordinates(NamedTuple):
    """Coordinates ``(..., d)`` as a rounded value, and what rounding dropped, if anything.

    Differences of nearby points then stay accurate, however far off the origin is. Derivatives
    belong to ``rounded``.
    """

    rounded: Array
    rest: Array | None = None

    def minus(self, other: "Coordinates") -> Array:
        """Return the difference, taking the large parts first. Shapes broadcast."""
        gap = self.rounded - other.rounded
        gap = gap if self.rest is None else gap + self.rest
        return gap if other.rest is None else gap - other.rest

    def exact(self) -> np.ndarray:
        """Return concrete coordinates whole, in float64."""
        whole = np.asarray(self.rounded, np.float64)
        return whole if self.rest is None else whole + np.asarray(self.rest)


def is_float32(array: Array) -> bool:
    """Tell whether coordinates were rounded to float32 or less before they got here."""
    return jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4


def as_coordinates(points: Array, dtype: np.dtype) -> Coordinates:
    """Cast points to ``dtype``, keeping any digits that this drops from concrete ones."""
    if dtype == np.float32 and not is_float32(points) and not is_traced(points):
        exact = np.asarray(points, np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = exact.astype(dtype)
            rest = np.nan_to_num(exact - rounded, posinf=0, neginf=0)
            return Coordinates(rounded, rest.astype(dtype))
    return Coordinates(points.astype(dtype) if points.dtype != dtype else points)
