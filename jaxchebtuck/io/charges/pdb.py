"""Telling a PDB file, which has no charges, from a PQR file.

Both end an atom's line in two numbers, and either is often saved under the other's suffix::

    PQR   ... x y z  charge     radius       -0.4157  1.8240
    PDB   ... x y z  occupancy  B-factor      1.00   29.66   N

An occupancy is mostly 1, is hardly ever negative, and has two decimals. So has the charge of a
sodium ion, which is why no one sign decides.
"""

import dataclasses
import re
from typing import NoReturn

import numpy as np

from ..text import TextFile, suffix
from .plausibility import is_molecular, is_whole
from .records import COORDINATES_END, has_columns

# What follows the coordinates in a PDB file: an occupancy and a B-factor, six columns each.
_TAIL = re.compile(r"\s*$|[ \d-]{2}\d\.\d\d([ \d-]{2}\d\.\d\d(?!\d)|\s*$)")
_TWO_DECIMALS = re.compile(r"\.\d\d\s*-?\d+\.\d\d(?!\d)[^.]*$")
# A B-factor of 100 or more touches the occupancy.
_RUN_TOGETHER = re.compile(r"\s[01]\.\d\d\d{3}\.\d\d(?!\d)")
_B_FACTOR_COLUMNS = slice(60, 66)
_ELEMENT_COLUMNS = slice(76, 78)

#: In Å: the range of radii in force fields, and the size above which a number is a B-factor.
_SMALLEST_RADIUS = 0.5
_LARGEST_RADIUS = 4.5
_LARGE_B_FACTOR = 5.0
#: Refinement leaves a few occupancies above 1.
_LARGEST_OCCUPANCY = 1.5
#: Up to this many atoms may be a model system of ions, with any radii.
_FEW_ATOMS = 8
_OVERRIDE = 'If they are charges, pass columns="x y z q radius".'


def _has_pdb_columns(line: str) -> bool:
    return has_columns(line) and bool(_TAIL.match(line, COORDINATES_END))


@dataclasses.dataclass
class PdbSigns:
    """What all atoms so far have in common with those of a PDB file.

    Attributes:
        columns: The five numbers stand in their fixed columns.
        elements: They do, and so does an element.
        two_decimals: The last two numbers have two decimals each.
    """

    columns: bool = True
    elements: bool = True
    two_decimals: bool = True

    def update(self, line: str) -> None:
        self.two_decimals = self.two_decimals and bool(_TWO_DECIMALS.search(line))
        self.columns = self.columns and _has_pdb_columns(line)
        self.elements = self.elements and self.columns and line[_ELEMENT_COLUMNS].strip().isalpha()


def _refuse(file: TextFile, advice: str = "") -> NoReturn:
    file.fail(
        "this is a PDB file, with occupancies and B-factors where charges and radii belong; "
        f"assign charges with pdb2pqr first. {advice}".strip(),
        at_line=False,
    )


def _has_pdb_suffix(file: TextFile) -> bool:
    return bool(re.fullmatch(r"pdb(\d*|qt)|ent", suffix(file.path)))


def _is_pdb(file: TextFile, atoms: np.ndarray, signs: PdbSigns, deposited: bool) -> bool:
    """Tell whether what was read as charges and radii is occupancies and B-factors."""
    charges = atoms[:, 3]
    radii = atoms[:, 4]
    named_pdb = _has_pdb_suffix(file)
    mostly_one = np.mean(charges == 1) > 0.5
    all_occupied = signs.two_decimals and charges.min() > 0
    large_radii = radii.max() > _LARGE_B_FACTOR
    usual_radii = radii.min() > _SMALLEST_RADIUS and radii.max() < _LARGEST_RADIUS
    # Ones with more decimals, and no B-factor beside them, only get a warning later.
    like_occupancies = all_occupied or (mostly_one and (signs.two_decimals or large_radii))
    occupied_molecule = like_occupancies and is_molecular(atoms[:, :3])

    if charges.min() < 0:  # a few deposited occupancies are
        are_formal_charges = is_whole(charges) and np.mean(charges < 0) > 0.1
        if are_formal_charges and not large_radii:
            return False
        every_sign = signs.columns and mostly_one and large_radii and named_pdb
        return bool(occupied_molecule or every_sign)

    if occupied_molecule:
        return True
    if named_pdb and not usual_radii and (charges.any() or signs.two_decimals):
        return True
    are_ions = charges.max() > 1 and is_whole(charges) and usual_radii
    if are_ions:
        return False
    if signs.two_decimals and (named_pdb or (deposited and charges.any())):
        return True
    if signs.elements:
        return True
    if charges.max() > _LARGEST_OCCUPANCY:
        return False
    is_small_pqr = len(atoms) <= _FEW_ATOMS and suffix(file.path) == "pqr"
    if signs.columns and ((not usual_radii and not is_small_pqr) or (mostly_one and large_radii)):
        return True
    return bool(large_radii and np.ptp(radii) > 0 and (mostly_one or all_occupied))


def check_last_numbers(file: TextFile, atoms: np.ndarray, signs: PdbSigns, deposited: bool) -> None:
    """Refuse ``(N, 5)`` atoms whose last two numbers are not a charge and a radius."""
    charges = atoms[:, 3]
    radii = atoms[:, 4]
    if charges.min() >= 0 > radii.min():
        if charges.max() <= 1:
            kind = "a PDB file with charges, or something else, in its B-factor field"
        else:
            kind = "DelPhi's form of a PDB file, with the radius before the charge"
        file.fail(
            f"an atom's last number, where a radius belongs, is as low as {radii.min():g}, so "
            f'this looks like {kind}. If that number is the charge, pass columns="x y z _ q"; '
            "otherwise assign charges with pdb2pqr.",
            at_line=False,
        )
    if _is_pdb(file, atoms, signs, deposited):
        _refuse(file, _OVERRIDE)
    are_defaults = signs.two_decimals and (charges == 1).all() and not radii.any()
    if are_defaults and (signs.columns or len(atoms) > _FEW_ATOMS):
        file.warn(
            "every atom ends in 1.00 0.00, as in a PDB file, and the 1.00 was taken as the charge; "
            f"if that is an occupancy, assign charges with pdb2pqr. {_OVERRIDE}"
        )


def check_unreadable_line(file: TextFile, line: str, so_far: np.ndarray, signs: PdbSigns) -> None:
    """Refuse the file as PDB, if that is why this line does not end in five numbers."""
    is_first = not len(so_far)
    no_charges_yet = is_first or (signs.two_decimals and so_far[:, 3].min() >= 0)
    in_columns = signs.columns and _has_pdb_columns(line)
    is_pdb_line = in_columns and (is_first or line[_B_FACTOR_COLUMNS].strip())
    if no_charges_yet and (_has_pdb_suffix(file) or _RUN_TOGETHER.search(line) or is_pdb_line):
        _refuse(file)
    if not is_first and _is_pdb(file, so_far, signs, deposited=False):
        _refuse(file)
