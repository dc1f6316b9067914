"""What the command reads: the flags of the readers, and the file that they describe."""

import argparse
import itertools
import re
import warnings

import numpy as np

from ..io.charges.read import Structure, read_charges, read_structure
from ..io.formats import CHARGE_FORMATS, GRID_FORMATS, recognise
from ..io.grids.files import read_grid
from ..io.grids.volume import Grid
from ..io.lengths import LENGTHS, spelled_length
from ..io.text import TextFile
from ..lattice.lattice import Lattice
from ..units import _factor

_KEYWORD = re.compile(r"""(?<![\w/'"])(model|dataset|format|columns|charge_column|unit)=("?)""")
_CELL = "three lengths or three vectors in Å, with zeros for a direction that is not periodic"
_FREE = (False, False, False)


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of the readers."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--format", choices=CHARGE_FORMATS + GRID_FORMATS, help="by default the content tells")
    add("--model", "--dataset", type=int, help="which model, frame or orbital, from 0")
    add("--columns", metavar='"q x y z"', help="the names of all columns, in their order")
    add("--charge-column", "--charge_column", metavar="NAME", help="the column of charges")
    add("--unit", help=f"the file's unit of length: {', '.join(LENGTHS)}")
    add("--periodic", action="store_true", default=None, help="sum over the file's periodic cell")
    add("--cell", metavar="A,B,C", help=f"sum over this cell: {_CELL}")


def with_flags(message: str) -> str:
    """Put the command's flags in place of the keywords that a reader's message names."""

    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')}" + (' "' if found[2] else "")

    return _KEYWORD.sub(flag, message).replace("use read_structure", "pass --periodic")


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
    for_charges = ("kernel", "units", "columns", "charge_column", "periodic", "cell")
    _refuse(options, for_charges, "is for charges; a grid keeps its own values")
    return read_grid(options.file, dataset=options.model, unit=options.unit, format=options.format)


def _rock_salt_slab(periodic: bool) -> Structure:
    """Return 20 x 20 x 6 ions of NaCl, less three pairs."""
    basis = np.array(list(itertools.product((0, 0.5), repeat=3)))
    vacancies = [(2, 3, 1, 0), (7, 6, 1, 2), (5, 8, 2, 1), (6, 2, 1, 6), (3, 7, 0, 4), (8, 4, 2, 3)]
    sites = Lattice((10, 10, 3), 5.64, basis, (-1) ** (2 * basis.sum(1)), vacancies).sites()
    if periodic:
        return Structure(*sites, np.diag([56.4, 56.4, 0]), (True, True, False))
    return Structure(*sites, None, _FREE)


def _cell(text: str) -> np.ndarray:
    """Return the vectors that ``--cell`` gives."""
    try:
        numbers = np.array(text.replace(",", " ").replace(";", " ").split(), float)
    except ValueError:
        numbers = np.zeros(0)
    if len(numbers) not in (3, 9) or not numbers.any() or not np.isfinite(numbers).all():
        raise ValueError(f"--cell is {text!r}; pass {_CELL}, such as 20,20,0 for a slab.")
    return np.diag(numbers) if len(numbers) == 3 else numbers.reshape(3, 3)


def _read(options: argparse.Namespace) -> Structure:
    """Return the charges, with the file's own cell only if that is the one to sum over."""
    if options.file is None:
        _refuse(options, ("format", "columns", "charge_column", "unit"), "needs a file; name one")
        return _rock_salt_slab(bool(options.periodic))
    names = ("model", "format", "columns", "charge_column", "unit")
    keywords = {name: getattr(options, name) for name in names}
    if options.cell is not None or not options.periodic:
        with warnings.catch_warnings():
            if options.cell is not None:
                warnings.filterwarnings("ignore", ".*periodic cell was dropped")
            return Structure(*read_charges(options.file, **keywords), None, _FREE)
    system = read_structure(options.file, **keywords)
    if not any(system.pbc):
        raise ValueError(
            f"--periodic needs a periodic cell, and {options.file} has none; add a Lattice or a "
            "CRYST1 record, or pass --cell."
        )
    return system


def charges(options: argparse.Namespace) -> Structure:
    """Return the charges, and the cell over whose images they are summed."""
    if options.cell is None:
        return _read(options)
    cell = _cell(options.cell)
    first, second, third = (bool(row.any()) for row in cell)
    return _read(options)._replace(cell=cell, pbc=(first, second, third))
