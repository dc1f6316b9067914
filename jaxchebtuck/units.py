"""Factors that turn results for charges in e and lengths in Å into common units.

Multiply a potential in e/Å, or an energy in e²/Å, by one of them. The values come from
``scipy.constants``.

>>> from jaxchebtuck import units
>>> round(units.KJ_PER_MOL, 3), round(units.kt_per_e(298.15), 3)
(1389.355, 560.459)
"""

import math as _math
import typing as _typing

from scipy import constants as _constants

from ._base.checks import positive as _positive

__all__ = ["BOHR", "KCAL_PER_MOL", "KJ_PER_MOL", "VOLT", "kt_per_e"]

VOLT: float = _constants.e / (4 * _math.pi * _constants.epsilon_0 * _constants.angstrom)
"""The factor to volts, or for an energy to electronvolts."""
KJ_PER_MOL: float = VOLT * _constants.e * _constants.N_A / 1000
"""The factor to kJ/mol, or for a potential to kJ/mol/e."""
KCAL_PER_MOL: float = KJ_PER_MOL / _constants.calorie
"""The factor to kcal/mol, or for a potential to kcal/mol/e."""
BOHR: float = _constants.value("Bohr radius") / _constants.angstrom
"""The Bohr radius in Å, which is also the factor from e/Å to hartree/e."""


def kt_per_e(temperature: float = 298.15) -> float:
    """Return the factor to kT/e, or for an energy to kT, at a temperature in kelvin."""
    return VOLT * _constants.e / (_constants.k * _positive(temperature, "temperature"))


class _Unit(_typing.NamedTuple):
    """A unit of potential: the factor from e/Å, and its name in a table or on an axis."""

    factor: float
    label: str


def _factor(name: str) -> _Unit:
    """Return a unit of potential by its name."""
    known = {
        "e/A": (1.0, "e/Å"),
        "V": (VOLT, "V"),
        "kJ/mol": (KJ_PER_MOL, "kJ/mol/e"),
        "kcal/mol": (KCAL_PER_MOL, "kcal/mol/e"),
        "kT/e": (kt_per_e(), "kT/e"),
    }
    for key, (factor, label) in known.items():
        if str(name).lower() in (key.lower(), label.lower()):
            return _Unit(factor, label)
    raise ValueError(f"units is {name!r}; use one of {', '.join(known)}.")


def _factor_at(name: str, temperature: float) -> _Unit:
    """Return a unit of potential by its name, with kT at this temperature."""
    unit = _factor(name)
    return unit._replace(factor=kt_per_e(temperature)) if unit.label == "kT/e" else unit
