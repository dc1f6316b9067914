"""The space that some structures take up, with a margin. A Plan and a Potential both start here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.checks import Domain
from ..._base.coordinates import Coordinates
from ...space.vectors import Flags
from ..inputs import Arguments, box_around, check_inside
from .cell import Matrix, frozen, own_axes
from .region import Region, free_region, open_spans, periodic_region

#: A margin is at least this many times the distance between neighbours.
_LEAST_MARGIN = 3


class Extent(NamedTuple):
    """A box in free space, or the distinct cells with the ``open_spans`` of each.

    Attributes:
        pbc: Which of the user's rows are periodic.
        box: In free space, the domain. With cells, the domain if the user gave one.
        is_given: Whether the user gave it.
        cells: The cells.
        spans: Their spans, margins included.
    """

    pbc: Flags
    box: Domain | None
    is_given: bool
    cells: tuple[Matrix, ...] = ()
    spans: tuple[Matrix, ...] = ()

    def region(self, cell: np.ndarray | None) -> Region:
        """Return the region of the potential in a concrete cell, or in free space."""
        if cell is None:
            assert self.box is not None
            return free_region(self.box)
        nearest = int(np.argmin(((np.array(self.cells) - cell) ** 2).sum((1, 2))))
        return periodic_region(cell, self.pbc, np.array(self.spans[nearest]), self.box)

    @property
    def domain(self) -> Domain:
        """A box that holds the region of every cell."""
        if self.box is not None:
            return self.box
        domains = np.array([self.region(np.array(cell)).domain for cell in self.cells])
        return checks.as_domain(np.stack([domains[..., 0].min(0), domains[..., 1].max(0)], 1))


def check_domain(structures: Sequence[Arguments], domain: Domain) -> None:
    """Refuse a domain that does not hold the charges along the open directions."""
    for structure in structures:
        if structure.cell is None:
            check_inside(structure.positions, domain, structure.mask)
            continue
        positions = structure.present_positions()
        region = periodic_region(
            np.asarray(structure.cell), structure.flags, np.zeros((3, 2)), domain
        )
        fractional = region.fractional(Coordinates(positions))
        strays = np.flatnonzero(region.is_beyond(fractional, structure.in_float32))
        if len(strays):
            raise ValueError(
                f"The charge at {checks.format_point(positions[strays[0]])} is outside the domain "
                f"{checks.format_domain(domain)} along a direction that is not periodic; pass "
                "a domain that holds every charge there, or none."
            )


def extent_of(
    structures: Sequence[Arguments], domain: Domain | None, share: float, spacing: float
) -> Extent:
    """Return the user's domain, checked; or else a margin of this share of the longest span."""
    pbc = structures[0].flags
    least = _LEAST_MARGIN * spacing
    if domain is not None:
        check_domain(structures, domain)
    if not any(pbc):
        everything = np.concatenate([each.present_positions() for each in structures])
        return Extent(pbc, domain or box_around(everything, share, least), domain is not None)

    by_cell: dict[Matrix, np.ndarray] = {}
    for structure in structures:
        cell = np.asarray(structure.cell)
        spans = open_spans(cell, pbc, structure.present_positions())
        margin = max(share * np.diff(spans).max(), least)
        spans = spans + np.outer(~np.array(own_axes(pbc)), [-margin, margin])
        both = np.hstack([spans, by_cell.get(frozen(cell), spans)])
        by_cell[frozen(cell)] = np.column_stack([both.min(1), both.max(1)])
    all_spans = tuple(map(frozen, by_cell.values()))
    return Extent(pbc, domain, domain is not None, tuple(by_cell), all_spans)
