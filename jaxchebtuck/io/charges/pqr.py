"""PQR files, and how to tell them from PDB files, which have no charges."""

import dataclasses
import math
import re
from array import array
from typing import NoReturn

import numpy as np

from ..text import TextFile, suffix
from .header import given_layout
from .judge import is_molecular, is_whole
from .notes import with_units
from .reading import Reading, Request, Warrant
from .records import DECIMAL, GLUED_MINUS, Records, coordinates, has_columns

_ELEMENT = re.compile(r"[A-Za-z]{1,2}(\d?[+-]|[+-]\d)?")
# A segment or an element after the radius, which the element may touch.
_LABELS = re.compile(
    r"(?<=\d)([A-Za-z]{1,2}|\s+(?=\d?[A-Za-z])\w{1,8}|\s{4,}\d{1,4})(\s+[A-Za-z][\w+-]{0,3})?\s*$"
)
# What follows the coordinates in a PDB file: an occupancy and a B-factor, six columns each.
_PDB_TAIL = re.compile(r"\s*$|[ \d-]{2}\d\.\d\d([ \d-]{2}\d\.\d\d(?!\d)|\s*$)")
_TWO_DECIMALS = re.compile(r"\.\d\d\s*-?\d+\.\d\d(?!\d)[^.]*$")
#: In Å. Above this, a "radius" is a B-factor.
_LARGEST_RADIUS = 5.0
_OVERRIDE = 'If they are charges, pass columns="x y z q radius".'


@dataclasses.dataclass
class _Looks:
    """What all lines so far have in common with a PDB file's."""

    columns: bool = True
    elements: bool = True
    two_decimals: bool = True

    def update(self, line: str) -> None:
        self.two_decimals = self.two_decimals and bool(_TWO_DECIMALS.search(line))
        self.columns = self.columns and has_columns(line) and bool(_PDB_TAIL.match(line, 54))
        self.elements = self.elements and self.columns and line[76:78].strip().isalpha()


def _words(text: str) -> list[str]:
    words = GLUED_MINUS.sub(" -", text).split()
    return words[:-1] if words and _ELEMENT.fullmatch(words[-1]) else words


def _numbers(words: list[str]) -> list[float] | None:
    try:
        values = list(map(float, words))
    except ValueError:
        return None
    sound = len(values) == 5 and math.isfinite(sum(values)) and "_" not in "".join(words)
    return values if sound else None


def _atom(line: str, widest: int) -> tuple[list[float], int] | None:
    """Return x, y, z, charge and radius, and the count of fields. ``widest`` is the most so far."""
    words = _words(line)
    values = _numbers(words[-5:]) if 5 < len(words) < 14 else None
    if values is not None and not DECIMAL.fullmatch(words[-6]):
        # Where a number is missing, the residue number slides into x.
        if not words[-5].lstrip("-").isdigit() or (words[-6].isdigit() and len(words) >= widest):
            return values, len(words)
    elif has_columns(line) and (values := _numbers([*coordinates(line), *_words(line[54:])])):
        return values, max(widest, 1)
    return None


def _labelled_atom(line: str, widest: int) -> tuple[list[float], int] | None:
    """Read a line that goes on after the radius, as CHARMM's and Multiwfn's do."""
    labels = _LABELS.search(line[:200])
    if (
        labels is None
        or len(line) > 200
        or not DECIMAL.fullmatch(line[: labels.start()].split()[-1])
    ):
        return None
    return _atom(line[: labels.start()], max(widest, 99))


def _refuse_pdb(file: TextFile, advice: str = "") -> NoReturn:
    file.fail(
        "this is a PDB file, with occupancies and B-factors where charges and radii belong; "
        f"assign charges with pdb2pqr first. {advice}".strip(),
        at_line=False,
    )


def _named_pdb(file: TextFile) -> bool:
    return bool(re.fullmatch(r"pdb(\d*|qt)|ent", suffix(file.path)))


def _is_pdb(file: TextFile, atoms: np.ndarray, looks: _Looks, deposited: bool) -> bool:
    """Tell whether what was read as charges and radii is occupancies and B-factors."""
    first, second = atoms[:, 3], atoms[:, 4]
    mostly_one, large = np.mean(first == 1) > 0.5, second.max() > _LARGEST_RADIUS
    occupied = looks.two_decimals and first.min() > 0
    # Occupancies have two decimals. With more, and no B-factor beside them, the judge only warns.
    suspect = occupied or (mostly_one and (looks.two_decimals or large))
    molecular = suspect and is_molecular(atoms[:, :3])
    if first.min() < 0:  # a few deposited occupancies are
        if is_whole(first) and not large and np.mean(first < 0) > 0.1:  # formal charges
            return False
        return bool(molecular or (looks.columns and mostly_one and large and _named_pdb(file)))
    like_radii = 0.5 < second.min() <= second.max() < 4.5
    if molecular or (_named_pdb(file) and not like_radii and (first.any() or looks.two_decimals)):
        return True
    if first.max() > 1 and is_whole(first) and like_radii:  # ions
        return False
    if looks.two_decimals and (_named_pdb(file) or (deposited and first.any())):
        return True
    if looks.columns and (first.max() <= 1.5 or looks.elements):
        odd = not like_radii and (len(atoms) > 8 or suffix(file.path) != "pqr")
        if looks.elements or odd or (mostly_one and large):
            return True
    return bool(large and np.ptp(second) > 0 and (mostly_one or occupied) and first.max() <= 1.5)


def _check_fields(file: TextFile, atoms: np.ndarray, looks: _Looks, deposited: bool) -> None:
    """Refuse a file whose last two numbers are not a charge and a radius."""
    first, second = atoms[:, 3], atoms[:, 4]
    if first.min() >= 0 > second.min():
        layout = (
            "a PDB file with charges, or something else, in its B-factor field"
            if first.max() <= 1
            else "DelPhi's form of a PDB file, with the radius before the charge"
        )
        file.fail(
            f"an atom's last number, where a radius belongs, is as low as {second.min():g}, so "
            f'this looks like {layout}. If that number is the charge, pass columns="x y z _ q"; '
            "otherwise assign charges with pdb2pqr.",
            at_line=False,
        )
    if _is_pdb(file, atoms, looks, deposited):
        _refuse_pdb(file, _OVERRIDE)
    if (
        looks.two_decimals
        and (first == 1).all()
        and not second.any()
        and (looks.columns or len(atoms) > 8)
    ):
        file.warn(
            "every atom ends in 1.00 0.00, as in a PDB file, and the 1.00 was taken as the charge; "
            f"if that is an occupancy, assign charges with pdb2pqr. {_OVERRIDE}"
        )


def _refuse_line(file: TextFile, line: str, so_far: np.ndarray, looks: _Looks) -> NoReturn:
    """Name the cause of a line that cannot be read, which may be that this is no PQR file."""
    no_charges = not len(so_far) or (looks.two_decimals and so_far[:, 3].min() >= 0)
    run_together = re.search(r"\s[01]\.\d\d\d{3}\.\d\d(?!\d)", line)  # a B-factor of 100 or more
    in_columns = looks.columns and has_columns(line) and _PDB_TAIL.match(line, 54)
    if no_charges and (
        _named_pdb(file)
        or run_together
        or (in_columns and (not len(so_far) or line[60:66].strip()))
    ):
        _refuse_pdb(file)
    if len(so_far) and _is_pdb(file, so_far, looks, deposited=False):
        _refuse_pdb(file)
    if len(_words(line)) > 13:
        file.fail("the line has too many fields for one atom; is a line break missing?")
    file.fail(
        f"an atom must end in five numbers (x, y, z, charge, radius), but one is missing, extra or "
        f"unreadable in {line.strip()[:100]!r}; correct the line."
    )


def read_pqr(file: TextFile, request: Request) -> Reading:
    """Return one model's atoms."""
    values, widest, looks, records = array("d"), 0, _Looks(), Records(file, request.model)
    for line in records:
        found = _atom(line, widest) or _labelled_atom(line, widest)
        if found is None:
            _refuse_line(file, line, np.array(values).reshape(-1, 5), looks)
        values.extend(found[0])
        widest = max(widest, found[1])
        looks.update(line)
    atoms = np.frombuffer(values).reshape(-1, 5)
    if request.columns is not None:
        layout = with_units(file, given_layout(request), [], request)
        if layout.width != 5:
            raise ValueError(
                f"columns has {layout.width} names; in a PQR file it names the last five numbers "
                'of an atom, such as "x y z radius q".'
            )
        return Reading(
            atoms[:, layout.columns] * layout.scales, "", Warrant.CHOSEN, records.finish()
        )
    if len(atoms):
        _check_fields(file, atoms, looks, records.deposited)
    return Reading(atoms[:, :4], "the number before the radius", Warrant.PLACED, records.finish())
