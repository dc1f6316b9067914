"""The short range of a lattice: every point sees the same stencil of sites around its cell."""

import dataclasses
import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, matmul, to_device
from .._base.coordinates import Coordinates, as_coordinates
from .._base.limits import check_memory
from .._base.tuning import Tuning
from .._jax.loops import map_blocks
from .._jax.registration import serializable
from ..kernels.short_range import ShortRange
from ..near.queries import Queries
from .sites import LatticeSites

#: The arguments of ``LatticeSites``, in order.
SAVED_FIELDS = ("shape", "spacing", "basis", "charges", "vacancies")


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Stencil:
    """The sites that can lie within the cutoff of a point in a cell."""

    sites: LatticeSites = dataclasses.field(metadata={"static": True})
    #: Per site of the stencil: its ``(4, S)`` index and ``(3, S)`` place from the cell's corner.
    steps: Array
    places: Array
    charges: Array
    #: Per axis, the corner of each cell.
    corners: tuple[Coordinates, ...]
    #: Per axis, a number for each plane that has a vacancy, else 0; and flags by those numbers.
    planes: tuple[Array, ...]
    vacant: Array

    def sums(self, short: ShortRange, queries: Queries, jet: bool, tuning: Tuning) -> jax.Array:
        """Return the short range at points: ``(P, 1)``, or with its gradient ``(P, 4)``."""
        size = tuning.rows(len(self.charges), max(8, 2**17 // len(self.charges)))
        rows = (queries.points, queries.slack)
        return map_blocks(lambda block: self._block(short, jet, *block), rows, size)

    def saved(self) -> dict[str, np.ndarray]:
        """Return what defines the lattice, as entries of a file."""
        return {f"lattice_{name}": getattr(self.sites, name) for name in SAVED_FIELDS}

    def _block(
        self, short: ShortRange, jet: bool, points: Coordinates, slack: jax.Array
    ) -> jax.Array:
        sites = self.sites
        dtype = slack.dtype
        last = np.array([sites.shape], dtype) - 1
        cell = jnp.nan_to_num(points.rounded / sites.spacing[None].astype(dtype))
        cell = jnp.clip(jnp.floor(cell), 0, last).astype(jnp.int32)

        def corner(*parts: jax.Array) -> jax.Array:
            return jnp.stack([own[i] for own, i in zip(parts, cell.T, strict=True)], 1)

        local = points.minus(jax.tree.map(corner, *self.corners))
        index = [cell[:, axis, None] + self.steps[None, axis] for axis in range(3)]
        within = ((i >= 0) & (i < count) for i, count in zip(index, sites.shape, strict=True))
        present = reduce(jnp.logical_and, within)
        if len(sites.vacancies):
            pairs = zip(self.planes, index, strict=True)
            numbers = [jnp.take(own, i, mode="clip") for own, i in pairs]
            present = present & ~self.vacant[(*numbers, self.steps[None, 3])]
        x, y, z = (
            (local[:, axis, None] - self.places[None, axis]) / short.unit for axis in range(3)
        )
        rounding = (
            2 * float(jnp.finfo(self.places.dtype).eps) * math.hypot(*sites.spacing) / short.unit
        )
        values, slopes = short(
            x * x + y * y + z * z, (jnp.sqrt(slack) + rounding)[:, None] ** 2, present
        )
        terms = (values, slopes * x, slopes * y, slopes * z) if jet else (values,)
        return jnp.stack([matmul(term, self.charges) for term in terms], 1)


def _reach(sites: LatticeSites, cutoff: float) -> tuple[float, np.ndarray]:
    """Return how far from a cell a site can matter, and how many cells that is per axis."""
    overhang = np.maximum(np.maximum(-sites.basis, sites.basis - 1), 0).max(0)
    radius = 1.0001 * cutoff + float(np.linalg.norm(overhang * sites.spacing))
    cells = np.minimum(np.ceil(radius / sites.spacing + overhang + 1), np.array(sites.shape) - 1)
    return radius, cells.astype(int)


def stencil_size(sites: LatticeSites, cutoff: float) -> float:
    """Estimate the number of sites in the stencil."""
    widths = 2 * _reach(sites, cutoff)[0] / sites.spacing + 1
    return len(sites.basis) * float(np.minimum(0.85 * widths, 2 * np.array(sites.shape) - 1).prod())


def make_stencil(sites: LatticeSites, cutoff: float, dtype: np.dtype) -> Stencil:
    """Return the stencil, on the device."""
    radius, cells = _reach(sites, cutoff)
    shape = (*(2 * cells + 1).tolist(), len(sites.basis))
    check_memory(200 * math.prod(shape), f"A stencil for cutoff={cutoff:.3g}", "lower the cutoff")
    steps = np.indices(shape).reshape(4, -1).T - [*cells, 0]
    places = sites._place(steps)
    gaps = np.linalg.norm(places - places.clip(0, sites.spacing), axis=1)
    steps = steps[gaps <= radius]
    places = places[gaps <= radius]
    corners = []
    planes = []
    numbers = []
    for count, spacing, column in zip(sites.shape, sites.spacing, sites.vacancies.T, strict=False):
        corners.append(as_coordinates(np.arange(count) * spacing, dtype))
        distinct, back = np.unique_inverse(column)
        planes.append(np.zeros(count, np.int32))
        planes[-1][distinct] = 1 + np.arange(len(distinct))
        numbers.append(1 + back)
    shape = (*(int(each.max()) + 1 for each in planes), len(sites.basis))
    check_memory(math.prod(shape), f"A map of {len(sites.vacancies)} vacancies", "pass fewer")
    vacant = np.zeros(shape, bool)
    vacant[(*numbers, sites.vacancies[:, 3])] = True
    arrays = (
        steps.T.astype(np.int32),
        places.T,
        sites.charges[steps[:, 3]],
        tuple(corners),
        tuple(planes),
        vacant,
    )
    return Stencil(sites, *to_device(arrays, dtype))
