"""The solvent: its permittivity, its salt, and the sizes of its molecules."""

import dataclasses
import math

from scipy import constants

from .. import units
from .._base import checks

_LITRE = 1e-3 / constants.angstrom**3
_MAY_BE_ZERO = ("ionic_strength", "probe", "ion_radius")


@dataclasses.dataclass(frozen=True)
class Solvent:
    """A dielectric continuum with a 1:1 salt. The defaults are water with 0.15 M of salt.

    The settings are plain numbers: they cannot be traced, or differentiated by.

    Attributes:
        dielectric: The relative permittivity wherever the probe can reach.
        interior: The relative permittivity of the molecule.
        ionic_strength: In mol/L. Zero is pure solvent.
        temperature: In kelvin. It enters only through ``kappa``.
        probe: The radius of a solvent molecule in Å. Zero gives the van der Waals surface.
        ion_radius: How far the salt stays from each atom's sphere, in Å.

    >>> import jaxchebtuck as ct
    >>> round(1 / ct.Solvent().kappa, 2)
    7.86
    """

    dielectric: float = 78.54
    interior: float = 2.0
    ionic_strength: float = 0.15
    temperature: float = 298.15
    probe: float = 1.4
    ion_radius: float = 2.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name = field.name
            value = checks.positive(getattr(self, name), name, zero=name in _MAY_BE_ZERO)
            object.__setattr__(self, name, value)

    @property
    def kappa(self) -> float:
        """The inverse of the Debye length, in 1/Å."""
        bjerrum_length = units.kt_per_e(self.temperature) / self.dielectric
        ions_per_volume = 2 * self.ionic_strength * constants.N_A / _LITRE
        return math.sqrt(4 * math.pi * bjerrum_length * ions_per_volume)


def as_solvent(solvent: object) -> Solvent:
    """Return the argument, if it is a ``Solvent``."""
    if not isinstance(solvent, Solvent):
        raise ValueError(
            f"solvent must be a Solvent, but is {solvent!r}; "
            "pass one such as Solvent(dielectric=78.54, ionic_strength=0.15)."
        )
    return solvent
