"""A box that is known before tracing, as that of a Potential is."""

import dataclasses
import itertools
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, namespace, nan_unless
from ..._base.checks import Domain
from ..._base.coordinates import Coordinates, as_coordinates
from ...space.boxes import images, lattice_shifts
from ...space.vectors import Flags, inverse, length, times
from .cell import FREE, Matrix, frozen, own_axes, own_edges, reduced

_CORNERS = np.array([*itertools.product((-0.5, 0.5), repeat=3)])


class Located(NamedTuple):
    """Wrapped points, and their fractional coordinates: for the columns, and in the box."""

    points: Coordinates
    in_columns: jax.Array
    fractional: jax.Array


@dataclasses.dataclass(frozen=True)
class Region:
    """A box with these ``edges`` around ``centre``. With its images, it covers ``domain``.

    ``cell`` and ``pbc`` are the user's.
    """

    domain: Domain
    edges: Matrix
    centre: tuple[float, ...]
    cell: Matrix | None = None
    pbc: Flags = FREE

    @property
    def periodic(self) -> Flags:
        """Which of the edges are periodic."""
        return own_axes(self.pbc)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The edges as an array."""
        return np.array(self.edges)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The lengths of the edges."""
        return tuple(length(self.matrix).tolist())

    def fractional(self, points: Coordinates) -> Array:
        """Return ``(P, 3)`` points as multiples of the edges, from the centre."""
        dtype = points.rounded.dtype
        to_fractional = inverse(self.matrix)
        origin = np.array([self.centre], dtype)
        shift = ((origin - np.array([self.centre])) @ to_fractional).astype(dtype)
        return times(points.minus(Coordinates(origin)), to_fractional.astype(dtype)) + shift

    def locate(self, points: Coordinates) -> Located:
        """Wrap ``(P, 3)`` points, and find their places. Those too many cells away become NaN."""
        fractional = jnp.asarray(self.fractional(points))
        if self.cell is None:
            return Located(points, fractional, fractional)
        dtype = fractional.dtype
        shape = (self.matrix / max(self.lengths)).astype(dtype)
        periods = images(jax.lax.stop_gradient(fractional), shape, self.periodic)
        shifts = lattice_shifts(periods, as_coordinates(self.matrix, dtype))
        moved = (points.rounded - shifts.coarse) - shifts.fine
        wrapped = points._replace(rounded=moved * nan_unless(~shifts.too_far, dtype)[:, None])
        in_columns = jnp.asarray(self.fractional(wrapped))
        whole = jnp.round(jax.lax.stop_gradient(in_columns)) * np.array([self.periodic], dtype)
        return Located(wrapped, in_columns, in_columns - whole)

    def is_beyond(self, fractional: Array, in_float32: bool) -> Array:
        """Flag the points that lie outside along an open edge. NaN is not flagged."""
        eps = np.finfo(np.float32 if in_float32 else np.float64).eps
        reach = np.abs(self.domain).max() / np.array(self.lengths)
        slack = np.minimum(8 * eps * (1 + reach), 1e-4)
        most = np.where(self.periodic, np.inf, 0.5 + slack).astype(fractional.dtype)
        return namespace(fractional).any(abs(fractional) > most[None], 1)

    def saved(self) -> dict[str, object]:
        """Return the entries of a file that a cell needs. Free space has none."""
        if self.cell is None:
            return {}
        return {
            "cell": self.cell,
            "pbc": self.pbc,
            "cell_domain": self.domain,
            "cell_edges": self.edges,
            "cell_centre": self.centre,
        }


def free_region(domain: Domain) -> Region:
    """Return a domain as a region of free space."""
    low, high = np.array(domain).T
    return Region(domain, frozen(np.diag(high - low)), tuple((low / 2 + high / 2).tolist()))


def open_directions(cell: np.ndarray, pbc: Flags) -> np.ndarray:
    """Return the unit vectors along the open edges of a cell's box, and zeros for the others."""
    return np.asarray(own_edges(reduced(cell), sum(pbc))) * ~np.array(own_axes(pbc))[:, None]


def open_spans(cell: np.ndarray, pbc: Flags, points: np.ndarray) -> np.ndarray:
    """Return the ``(3, 2)`` least and greatest distance along each open edge; zero along others."""
    along = (points if len(points) else np.zeros((1, 3))) @ open_directions(cell, pbc).T
    return np.column_stack([along.min(0), along.max(0)])


def corners_of(domain: Domain) -> np.ndarray:
    """Return the eight corners of a domain."""
    return np.array([*itertools.product(*domain)])


def periodic_region(
    cell: np.ndarray, pbc: Flags, spans: np.ndarray, domain: Domain | None = None
) -> Region:
    """Return the region that covers a domain; by default the cell, with these ``open_spans``."""
    directions = open_directions(cell, pbc)
    middle = cell.sum(0) / 2
    if domain is None:
        open_sides = (np.diff(spans) * directions)[~np.array(own_axes(pbc))]
        sides = np.vstack([cell[list(pbc)], open_sides])
        corners = middle + spans.mean(1) @ directions + _CORNERS @ sides
        domain = checks.as_domain(np.stack([corners.min(0), corners.max(0)], 1))
    spans = open_spans(cell, pbc, corners_of(domain))
    edges = np.asarray(own_edges(reduced(cell), sum(pbc), np.diff(spans)[:, 0]))
    centre = middle + spans.mean(1) @ directions
    return Region(domain, frozen(edges), tuple(centre.tolist()), frozen(cell), pbc)
