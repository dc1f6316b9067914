"""A box that is known before tracing: that of a Potential, or of a plan in free space."""

import dataclasses
import itertools
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.arrays import Array, namespace
from ..._base.checks import Domain
from ..._base.coordinates import Coordinates
from ...space.vectors import Flags, inverse, length, times
from .cell import FREE, Basis, Matrix, frozen, images, own_axes, reduced

_CORNERS = np.array([*itertools.product((-0.5, 0.5), repeat=3)])


class Located(NamedTuple):
    """Wrapped points, and their multiples of the edges: for the columns, and in the box."""

    points: Coordinates
    in_columns: Array
    unit: Array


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

    def multiples(self, points: Coordinates) -> Array:
        """Return ``(P, 3)`` points as multiples of the edges, from the centre."""
        dtype, across = points.rounded.dtype, inverse(self.matrix)
        origin = np.array([self.centre], dtype)
        shift = ((origin - np.array([self.centre])) @ across).astype(dtype)
        return times(points.minus(Coordinates(origin)), across.astype(dtype)) + shift

    def locate(self, points: Coordinates) -> Located:
        """Wrap ``(P, 3)`` points, and find their places in the box."""
        unit = self.multiples(points)
        if self.cell is None:
            return Located(points, unit, unit)
        edges, flags = self.matrix.astype(unit.dtype), np.array([self.periodic], unit.dtype)
        periods = images(jax.lax.stop_gradient(unit), edges, self.periodic)
        moved = points._replace(rounded=points.rounded - times(periods, edges))
        return Located(moved, unit - periods, unit - jnp.round(jax.lax.stop_gradient(unit)) * flags)

    def is_beyond(self, unit: Array, single: bool) -> Array:
        """Flag the ``multiples`` that lie outside along an open edge. NaN is not flagged."""
        reach = np.abs(self.domain).max() / np.array(self.lengths)
        slack = np.minimum(
            8 * np.finfo(np.float32 if single else np.float64).eps * (1 + reach), 1e-4
        )
        most = np.where(self.periodic, np.inf, 0.5 + slack).astype(unit.dtype)
        return namespace(unit).any(abs(unit) > most[None], 1)


def free_region(domain: Domain) -> Region:
    """Return a domain as a region of free space."""
    low, high = np.array(domain).T
    return Region(domain, frozen(np.diag(high - low)), tuple((low / 2 + high / 2).tolist()))


def open_spans(basis: Basis, periodic: Flags, points: np.ndarray) -> np.ndarray:
    """Return the ``(3, 2)`` least and greatest distance along each open edge; zero along others."""
    along = (points if len(points) else np.zeros((1, 3))) @ np.asarray(basis.edges(periodic)).T
    return np.where(periodic, 0, [along.min(0), along.max(0)]).T


def corners_of(domain: Domain) -> np.ndarray:
    """Return the eight corners of a domain."""
    return np.array([*itertools.product(*domain)])


def periodic_region(
    cell: np.ndarray, pbc: Flags, spans: np.ndarray, domain: Domain | None = None
) -> Region:
    """Return the region that covers a domain; by default the cell, with these ``open_spans``."""
    basis, periodic = reduced(cell, pbc), own_axes(pbc)
    directions = np.asarray(basis.edges(periodic)) * ~np.array(periodic)[:, None]
    if domain is None:
        sides = np.vstack([cell[list(pbc)], (np.diff(spans) * directions)[~np.array(periodic)]])
        corners = cell.sum(0) / 2 + spans.mean(1) @ directions + _CORNERS @ sides
        domain = checks.as_domain(np.stack([corners.min(0), corners.max(0)], 1))
    spans = open_spans(basis, periodic, corners_of(domain))
    edges = np.asarray(basis.edges(periodic, tuple(np.diff(spans)[:, 0])))
    centre = cell.sum(0) / 2 + spans.mean(1) @ directions
    return Region(domain, frozen(edges), tuple(centre.tolist()), frozen(cell), pbc)


def spans_with_margin(
    cell: np.ndarray, pbc: Flags, positions: np.ndarray, share: float, least: float
) -> np.ndarray:
    """Return the charges' ``open_spans`` with a margin: a share of the longest, or ``least``."""
    spans = open_spans(reduced(cell, pbc), own_axes(pbc), positions)
    margin = max(share * np.diff(spans).max(), least)
    return spans + np.outer(~np.array(own_axes(pbc)), [-margin, margin])


def check_covers(region: Region, positions: np.ndarray, single: bool) -> None:
    """Refuse a domain that does not hold the charges along the open directions of a cell."""
    strays = np.flatnonzero(region.is_beyond(region.multiples(Coordinates(positions)), single))
    if len(strays):
        raise ValueError(
            f"The charge at {checks.format_point(positions[strays[0]])} is outside the domain "
            f"{checks.format_domain(region.domain)} along a direction that is not periodic; pass "
            "a domain that holds every charge there, or none."
        )
