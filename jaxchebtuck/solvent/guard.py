"""Whether the grid is fine enough for the charges: each must lie deep enough in the molecule."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .inputs import Molecule
from .layout import SolventLayout

#: By default, the shallowest charge is this many spacings inside the surface.
WANTED_DEPTH = 2.0
#: Below this many, the error of a charge's own energy starts to grow quickly.
NEEDED_DEPTH = 1.8
#: A traced energy is NaN where shallow charges are likely to have spoilt this share of it.
ERROR_LIMIT = 0.03
#: That error is about this times (1 - depth / needed depth)**2: a ninth at one spacing deep.
_ERROR_SCALE = 0.6


def is_shallow(depths: Array, spacing: Array | float) -> Array:
    """Flag the depths that are too small for the spacing."""
    return depths < NEEDED_DEPTH * spacing * (1 - 1e-5)


def likely_error(layout: SolventLayout, charges: jax.Array, depths: jax.Array) -> jax.Array:
    """Estimate the error of the energy that is due to shallow charges."""
    spacing = layout.grid.spacing
    constants = layout.constants
    shortfall = jnp.clip(1 - depths / (NEEDED_DEPTH * spacing), 0, 1)
    # The energy of a charge under a flat surface, as far as the grid can resolve it.
    own = charges**2 / (4 * constants.interior * jnp.maximum(depths, spacing / 2))
    return _ERROR_SCALE * jnp.abs(constants.contrast) * jnp.sum(own * shortfall**2)


def shallow_atoms(molecule: Molecule, depths: Array, spacing: float) -> np.ndarray:
    """Return the charged atoms that are too shallow, the worst first."""
    charged = np.asarray(molecule.mask) & (np.asarray(molecule.charges) != 0)
    depths = np.asarray(depths)
    atoms = np.flatnonzero(charged & is_shallow(depths, spacing))
    return atoms[np.argsort(depths[atoms], kind="stable")]


def warn_shallow(molecule: Molecule, depths: Array, spacing: float) -> bool:
    """Name the worst charge outside the surface, and the worst that is too shallow, if any."""
    depths = np.asarray(depths)
    atoms = shallow_atoms(molecule, depths, spacing)
    outside = atoms[depths[atoms] <= 0]
    inside = atoms[depths[atoms] > 0]

    def name(atom: int) -> str:
        return f"atom {atom}, at {checks.format_point(np.asarray(molecule.positions)[atom])},"

    if len(outside):
        checks.warn(
            f"The charge of {name(outside[0])} is outside the molecular surface ({len(outside)} "
            "such in all). A bare charge in the solvent has no finite energy, so the result "
            "depends on the grid; give the atom a radius, or mask it.",
            checks.ConvergenceWarning,
        )
    if len(inside):
        depth = depths[inside[0]]
        checks.warn(
            f"The spacing of {spacing:.3g} Å is too coarse for the charge of {name(inside[0])} "
            f"which is {depth:.2f} Å inside the surface ({len(inside)} such in all), so the energy "
            f"may be off by several percent; pass spacing={depth / WANTED_DEPTH:.2g} or less.",
            checks.ConvergenceWarning,
        )
    return bool(len(atoms))
