"""Reading the atoms' radii, which of all the formats of charges only PQR has."""

import numpy as np

from ..._base import checks
from ..formats import CHARGE_FORMATS, charge_format
from ..lengths import LENGTHS, as_length_unit
from ..text import FileName, TextFile
from .pqr import read_pqr
from .reading import ReadOptions

_ADVICE = "make a PQR file with a force field's radii, for example with pdb2pqr"


def read_radii(
    path: FileName, *, model: int | None = None, format: str | None = None, unit: str | None = None
) -> np.ndarray:
    """Read the radii of a PQR file, which may be gzipped, in the order of ``read_charges``.

    It warns if they are all zero, or if any is negative; ``solvate`` refuses both.

    Args:
        path: The file.
        model: Which model, from 0. By default the first, with a warning if there are more.
        format: ``"pqr"``, if neither the content nor the suffix tells.
        unit: ``"angstrom"``, ``"bohr"``, ``"nm"`` or ``"pm"``, if the file is not in Å.

    Returns:
        The ``(N,)`` radii in Å, as a float64 NumPy array.

    Raises:
        ValueError: If the file has no radii, or a line cannot be read.
    """
    options = ReadOptions(None if model is None else checks.integer(model, "model", 0))
    length = LENGTHS[as_length_unit(unit) or "angstrom"]
    with TextFile(path) as file, np.errstate(all="ignore"):
        kind = checks.choice(format or charge_format(file), CHARGE_FORMATS, "format")
        if kind != "pqr":
            file.fail(f"radii are missing, since it is read as {kind}; {_ADVICE}.", at_line=False)
        file.check_expansion()
        radii = read_pqr(file, options).radii
        if radii is None or not len(radii):
            file.fail("it holds no atoms, and so no radii; check the file.", at_line=False)
        if not radii.any():
            file.warn(f"all radii are zero; {_ADVICE}.")
        elif radii.min() < 0:
            file.warn(
                f"the radius of atom {radii.argmin()} is negative ({radii.min():g}); check that "
                "each line ends in the charge and then the radius."
            )
    return length * radii
