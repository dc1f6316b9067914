"""Checks of a molecule's positions, charges, radii and mask."""

from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced
from ..particles import inputs as particles

_RADII_ADVICE = "pass one radius in Å per atom, as read_radii gives them for a PQR file"


class Molecule(NamedTuple):
    """The arguments of a call, as arrays. Each may be traced."""

    positions: Array
    charges: Array
    radii: Array
    mask: Array


def _as_radii(radii: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if radii is None:
        raise ValueError(f"radii is missing, and the surface is made from them; {_RADII_ADVICE}.")
    array = checks.real_array(radii, "radii")
    if array.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"radii has shape {array.shape}, but there are {shape[-1]} positions; {_RADII_ADVICE}."
        )
    return array


def _check_radii(radii: Array, mask: Array) -> None:
    present = np.where(mask, radii, 0)
    checks.check_finite(present, "radii")
    if (present < 0).any():
        index = np.argwhere(present < 0)[0]
        raise ValueError(
            f"radii is negative for atom {index[-1]} ({present[tuple(index)]:g}; "
            f"{np.sum(present < 0)} such in all); pass zero for an atom with no volume."
        )
    if (np.any(mask, -1) & ~present.any(-1)).any():
        raise ValueError(
            f"radii are all zero, so the molecule has no volume and no surface; {_RADII_ADVICE}."
        )


def as_molecule(
    positions: ArrayLike,
    charges: ArrayLike | None,
    radii: ArrayLike | None,
    mask: ArrayLike | None,
    *,
    stack: bool = False,
) -> Molecule:
    """Check the shapes of a molecule, or of a ``stack`` of them. Without charges, each is 1."""
    points = particles.as_positions(positions, stack)
    count = points.shape[-2]
    if not count:
        raise ValueError("positions is empty; pass at least one atom.")
    shape = points.shape[:-1]
    if stack and len(shape) == 1:  # a stack may also be of masks or of radii alone
        others = (checks.real_array(a, "mask and radii") for a in (mask, radii) if a is not None)
        shape = next((other.shape[:1] for other in others if other.ndim == 2), ()) + shape
    flags = particles.as_mask(mask, shape)
    return Molecule(
        points,
        np.ones(count) if charges is None else particles.as_charges(charges, count),
        _as_radii(radii, shape),
        np.ones(count, bool) if flags is None else flags,
    )


def check_values(molecule: Molecule) -> None:
    """Refuse what is known to be wrong among the atoms that are present. Traced values pass."""
    positions, charges, radii, mask = molecule
    if not is_traced(positions, mask):
        checks.check_finite(np.where(np.asarray(mask)[..., None], positions, 0), "positions")
    if not is_traced(charges, mask):
        checks.check_finite(np.where(mask, charges, 0), "charges")
    if not is_traced(radii, mask):
        _check_radii(radii, mask)


def unstack(molecule: Molecule) -> list[Molecule]:
    """Return each molecule of a stack on the host, with zeros for the atoms that are absent."""
    positions, charges, radii, mask = map(np.asarray, molecule)
    shape = np.broadcast_shapes((1, 1), positions.shape[:-1], radii.shape, mask.shape)
    mask = np.broadcast_to(mask, shape)
    columns = (
        np.where(mask[..., None], positions, 0).astype(np.float64),
        np.where(mask, charges, 0).astype(np.float64),
        np.where(mask, radii, 0).astype(np.float64),
        mask,
    )
    return [Molecule(*row) for row in zip(*columns, strict=True)]
