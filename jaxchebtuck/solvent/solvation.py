"""A solved molecule: its energy, and its potential at any point."""

import dataclasses
import math
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from .._base import checks
from .._base.arrays import Array, ArrayLike, einsum, is_traced, namespace, to_device, under_trace
from .._base.checks import Domain
from .._base.coordinates import Coordinates
from .._base.limits import check_memory
from .._base.tuning import Tuning, tuning
from .._jax.loops import Pointwise
from .._jax.registration import serializable
from ..function.points import as_axes, as_points, evaluate
from ..particles.fixed import potential
from ..particles.potential import Potential
from .coulomb import PLAN_TOL, direct_sum
from .equation import Equation
from .grid import shifted
from .iteration import Iterate, Problem, solution
from .layout import SolventConstants, SolventLayout
from .medium import Solvent

#: Layers of nodes over which each side's field is continued, so that a cubic finds no jump.
_LAYERS = 4
#: From this many pairs of a point and a charge, a ``Potential`` repays its making.
_DIRECT_PAIRS = 3e9
_STATIC = {"static": True}


@serializable
class SolvedFields(NamedTuple):
    """What the potential is made of, in coordinates from ``centre``.

    Attributes:
        nodes: Of each axis.
        values: ``(nx, ny, nz, 4)``: the level; the correction v in the molecule, and in the
            solvent; and the Coulomb sum on the grid.
        constants: The solvent's.
        centre: Of the grid.
        positions, charges: Of the atoms that are present.
    """

    nodes: tuple[Array, ...]
    values: Array
    constants: SolventConstants
    centre: Array
    positions: Array
    charges: Array


def _continued(field: jax.Array, known: jax.Array, strides: tuple[int, ...]) -> jax.Array:
    """Continue a field beyond the nodes where it is known, in straight lines along the axes."""

    def layer(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        field, known = state
        total = jnp.zeros_like(field)
        weights = jnp.zeros_like(field)
        for step in (*strides, *(-stride for stride in strides)):
            near = shifted(field, step)
            both = shifted(known, step) & shifted(known, 2 * step)
            # A lone neighbour gives no slope, and counts only where there is nothing better.
            weight = jnp.where(both, 1, 1e-3 * shifted(known, step).astype(field.dtype))
            total += weight * jnp.where(both, 2 * near - shifted(field, 2 * step), near)
            weights += weight
        new = ~known & (weights > 0)
        return jnp.where(new, total / jnp.where(new, weights, 1), field), known | new

    return jax.lax.fori_loop(0, _LAYERS, layer, (field, known))[0]


@jax.jit
def finish(
    layout: SolventLayout, level: jax.Array, equation: Equation, problem: Problem, state: Iterate
) -> tuple[jax.Array, jax.Array]:
    """Return the energy of a solve, and the ``values`` of its ``SolvedFields``."""
    grid = layout.grid
    network = equation.network
    field = solution(layout, problem, state)
    energy = equation.energy(network.dissipation(grid, field))
    field -= equation.excess
    wet = level.ravel() > 0
    columns = [
        level.ravel(),
        _continued(field, ~wet, grid.strides),
        _continued(field, wet, grid.strides),
        equation.vacuum + equation.excess * layout.constants.dielectric,
    ]
    return energy, jnp.stack(columns, 1).reshape(*grid.shape, len(columns))


def _cubic_weights(nodes: jax.Array, coordinates: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the indices ``(P, 4)`` of the nodes around each coordinate, and Lagrange's weights."""
    above = jnp.sum(nodes[None] < coordinates[:, None], 1)
    indices = jnp.clip(above - 2, 0, len(nodes) - 4)[:, None] + jnp.arange(4)[None]
    near = [nodes[indices[:, index]] for index in range(4)]
    weights = [
        math.prod((coordinates - other) / (own - other) for other in near if other is not own)
        for own in near
    ]
    return indices, jnp.stack(weights, 1)


def _potential(
    tune: Tuning, data: tuple[SolvedFields, Potential | None], points: Coordinates
) -> jax.Array:
    fields = to_device(data[0], points.rounded.dtype)
    local = jnp.asarray(points.minus(Coordinates(fields.centre[None])))
    (i, x), (j, y), (k, z) = map(_cubic_weights, fields.nodes, local.T)
    block = fields.values[i[:, :, None, None], j[:, None, :, None], k[:, None, None, :]]
    weights = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
    level, inner, outer, on_grid = einsum("pijk,pijkc->cp", weights, block)
    if data[1] is None:
        coulomb = direct_sum(fields.positions, fields.charges, local, tune)
    else:
        coulomb = data[1](local)
    # Far out in salt, v cancels the Coulomb sum of the grid, so the exact one would not do there.
    constants = fields.constants
    far = jnp.where(constants.screening > 0, jnp.clip(level / constants.reach, 0, 1) ** 4, 0)
    outer += (coulomb + far * (on_grid - coulomb)) / constants.dielectric
    return jnp.where(level > 0, outer, inner + coulomb / constants.interior)


@lru_cache(maxsize=8)
def _pointwise(tune: Tuning) -> Pointwise[tuple[SolvedFields, Potential | None]]:
    return Pointwise(partial(_potential, tune), tune.rows(256, 2048))


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solvation:
    """A molecule in a solvent, solved. ``solvate`` makes one. An immutable pytree.

    Call it for the whole potential in e/Å. Calls work under ``jit``, ``vmap`` and ``grad`` by the
    points; for derivatives by the atoms, see ``solvent_plan``.

    Attributes:
        energy: The electrostatic energy of solvation, in e²/Å.
        domain: The box in which the potential is known. It reaches 20 Å beyond the atoms.
        spacing: Of the grid around the molecule, in Å.
        solvent: The solvent.
        steps: How many the solver took.
        converged: Whether it reached its tolerance.
    """

    energy: jax.Array
    _fields: SolvedFields
    _radii: Array
    domain: Domain = dataclasses.field(metadata=_STATIC)
    spacing: float = dataclasses.field(metadata=_STATIC)
    solvent: Solvent = dataclasses.field(metadata=_STATIC)
    steps: int = dataclasses.field(metadata=_STATIC)
    converged: bool = dataclasses.field(metadata=_STATIC)

    def __repr__(self) -> str:
        known = isinstance(self.energy, jax.Array) and not is_traced(self) and not self.energy.ndim
        energy = f"energy={self.energy:.6g} e²/Å, " if known else ""
        return (
            f"Solvation({energy}spacing={self.spacing:.3g}, converged={self.converged}, "
            f"on {checks.format_domain(self.domain)})"
        )

    def __call__(self, points: ArrayLike, fill: ArrayLike = math.nan) -> jax.Array:
        """Return the potential ``(...)`` at points ``(..., 3)``, and ``fill`` outside the box.

        On top of a charge, that charge's own Coulomb term is left out.
        """
        array = as_points(points, 3)
        fields = self._fields
        coulomb = None
        if array.size / 3 * len(self._radii) > _DIRECT_PAIRS and not under_trace(self, array):
            box = np.array(self.domain) - np.asarray(fields.centre)[:, None] + [-1, 1]
            coulomb = potential(fields.positions, fields.charges, domain=box, tol=PLAN_TOL)
        dtype = checks.float_dtype(fields.values, points)
        return evaluate(_pointwise(tuning()), (fields, coulomb), array, self.domain, dtype, fill)

    def on_grid(self, *axes: ArrayLike) -> jax.Array:
        """Return the potential on a product grid, given x, y and z. Outside the box it is NaN."""
        vectors = as_axes(axes, 3)
        shape = tuple(map(len, vectors))
        check_memory(80 * math.prod(shape), f"A grid of shape {shape}", "take a slab at a time")
        xp = namespace(vectors)
        return self(xp.stack(xp.meshgrid(*vectors, indexing="ij"), -1))

    def _level(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a grid whose zeros are the molecular surface, and its axes, on the host."""
        fields = self._fields
        pairs = zip(fields.nodes, np.asarray(fields.centre), strict=True)
        return np.asarray(fields.values)[..., 0], [np.asarray(nodes) + mid for nodes, mid in pairs]

    def surface(self, density: float = 2.0) -> np.ndarray:
        """Return ``(P, 3)`` points on the accessible surface, where the probe rolls. Eager.

        Args:
            density: Points to the Å², roughly. Each atom has at least 32 before any are hidden.
        """
        density = checks.positive(density, "density")
        solid = np.asarray(self._radii) > 0
        centres = np.asarray(self._fields.positions, np.float64)[solid]
        radii = np.asarray(self._radii, np.float64)[solid] + self.solvent.probe
        if not len(radii):
            return np.zeros((0, 3))
        counts = np.maximum(4 * math.pi * radii**2 * density, 32)
        check_memory(200 * counts.sum(), f"A surface of density {density:g}", "pass a lower one")
        dots = _dots_on_spheres(centres, radii, counts.astype(int))
        # Lifted into a fourth dimension, spheres of all sizes become one size.
        lifted = KDTree(np.column_stack([centres, np.sqrt(radii.max() ** 2 - radii**2)]))
        inside = radii.max() * (1 - 1e-9)
        gaps = lifted.query(np.pad(dots, ((0, 0), (0, 1))), distance_upper_bound=inside)[0]
        return dots[np.isinf(gaps)] + np.asarray(self._fields.centre)


def _dots_on_spheres(centres: np.ndarray, radii: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return so many points on each sphere, evenly spread on a golden spiral."""
    owners = np.repeat(np.arange(len(radii)), counts)
    numbers = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    heights = 1 - (2 * numbers + 1) / counts[owners]
    angles = math.pi * (3 - math.sqrt(5)) * numbers
    rings = np.sqrt(1 - heights**2)
    directions = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])
    return centres[owners] + radii[owners, None] * directions
