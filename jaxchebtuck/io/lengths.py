"""Units of length, as files and the ``unit`` keyword name them."""

import re

from .._base import checks
from ..units import BOHR

#: Each value of ``unit``, in Å.
LENGTHS = {"angstrom": 1.0, "bohr": BOHR, "nm": 10.0, "pm": 0.01}
#: How files spell them, in lower case. A legacy code page leaves a mark in place of Å.
SPELLINGS = {
    "angstrom": r"[aå\ufffd]\u030a?(?:ng(?:s|str\S+ms?)?)?",
    "bohr": r"bohrs?|a0|a\.u\.?|au|atomic units",
    "nm": r"nm|nanomet(?:er|re)s?",
    "pm": r"pm|picomet(?:er|re)s?",
}


def as_length_unit(unit: str | None) -> str | None:
    """Check the ``unit`` keyword."""
    return None if unit is None else checks.choice(unit, LENGTHS, "unit")


def spelled_length(word: str) -> float | None:
    """Return the length in Å that a lower-case word names, if it names one."""
    names = (name for name, pattern in SPELLINGS.items() if re.fullmatch(pattern, word))
    return next((LENGTHS[name] for name in names), None)
