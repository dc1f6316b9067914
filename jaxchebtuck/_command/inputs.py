"""What the command reads: the flags of the readers, and the file that they describe."""

import argparse
import itertools
import re

import numpy as np

from ..io.charges.read import Structure, read_charges
from ..io.formats import CHARGE_FORMATS, GRID_FORMATS, recognise
from ..io.grids.files import read_grid
from ..io.grids.volume import Grid
from ..io.lengths import LENGTHS, spelled_length
from ..io.text import TextFile
from ..lattice.lattice import Lattice
from ..units import _factor

_KEYWORD = re.compile(r"""(?<![\w/'"])(model|dataset|format|columns|charge_column|unit)=("?)""")


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of the readers."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--format", choices=CHARGE_FORMATS + GRID_FORMATS, help="by default the content tells")
    add("--model", "--dataset", type=int, help="which model, frame or orbital, from 0")
    add("--columns", metavar='"q x y z"', help="the names of all columns, in their order")
    add("--charge-column", "--charge_column", metavar="NAME", help="the column of charges")
    add("--unit", help=f"the file's unit of length: {', '.join(LENGTHS)}")


def with_flags(message: str) -> str:
    """Put the command's flags in place of the keywords that a reader's message names."""

    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')}" + (' "' if found[2] else "")

    return _KEYWORD.sub(flag, message)


def sort_units(options: argparse.Namespace) -> None:
    """Tell a length from a potential after ``--unit``, which is also short for ``--units``."""
    if options.unit is None:
        return
    length = spelled_length(options.unit.lower())
    if length is not None:
        options.unit = next(name for name, size in LENGTHS.items() if size == length)
        return
    try:
        _factor(options.unit)
    except ValueError:
        raise ValueError(f"--unit is {options.unit!r}; use one of {', '.join(LENGTHS)}.") from None
    options.unit, options.units = None, options.unit


def _refuse(options: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}.")


def is_grid(options: argparse.Namespace) -> bool:
    """Tell whether the input is a grid."""
    if options.file is None:
        return False
    with TextFile(options.file) as file:
        return (options.format or recognise(file)) in GRID_FORMATS


def grid(options: argparse.Namespace) -> Grid:
    """Return the values and the axes."""
    for_charges = ("kernel", "units", "columns", "charge_column")
    _refuse(options, for_charges, "is for charges; a grid keeps its own values")
    return read_grid(options.file, dataset=options.model, unit=options.unit, format=options.format)


def _rock_salt_slab() -> Structure:
    """Return 20 x 20 x 6 ions of NaCl, less three pairs."""
    basis = np.array(list(itertools.product((0, 0.5), repeat=3)))
    vacancies = [(2, 3, 1, 0), (7, 6, 1, 2), (5, 8, 2, 1), (6, 2, 1, 6), (3, 7, 0, 4), (8, 4, 2, 3)]
    sites = Lattice((10, 10, 3), 5.64, basis, (-1) ** (2 * basis.sum(1)), vacancies).sites()
    return Structure(*sites, None, (False, False, False))


def charges(options: argparse.Namespace) -> Structure:
    """Return the charges."""
    if options.file is None:
        _refuse(options, ("format", "columns", "charge_column", "unit"), "needs a file; name one")
        return _rock_salt_slab()
    names = ("model", "format", "columns", "charge_column", "unit")
    keywords = {name: getattr(options, name) for name in names}
    return Structure(*read_charges(options.file, **keywords), None, (False, False, False))
