"""What the command reads: the flags of the readers, and the file that they describe."""

import argparse
import itertools
import re
import warnings
from collections.abc import Iterable

import numpy as np

from ..io.charges.read import Structure, read_charges, read_structure
from ..io.formats import CHARGE_FORMATS, GRID_FORMATS, recognise
from ..io.grids.files import read_grid
from ..io.grids.volume import Grid
from ..io.lengths import LENGTHS, spelled_length
from ..io.text import TextFile
from ..lattice.lattice import Lattice
from ..units import _factor

#: The flags that only a file of charges takes.
CHARGE_FLAGS = ("--columns", "--charge-column", "--periodic", "--cell")

_READER_KEYWORDS = ("model", "format", "columns", "charge_column", "unit")
_KEYWORD_IN_MESSAGE = re.compile(
    r"""(?<![\w/'"])(?P<name>model|dataset|format|columns|charge_column|unit)=(?P<quote>"?)"""
)
_CELL_FORMS = "three lengths or three vectors in Å, with zeros for a direction that is not periodic"
_NOT_PERIODIC = (False, False, False)

# The slab that stands in for a file: 20 x 20 x 6 ions of NaCl, less three pairs.
_SALT_SPACING = 5.64
_SLAB_SHAPE = (10, 10, 3)
_SLAB_WIDTH = 56.4
_SLAB_VACANCIES = [
    (2, 3, 1, 0),
    (7, 6, 1, 2),
    (5, 8, 2, 1),
    (6, 2, 1, 6),
    (3, 7, 0, 4),
    (8, 4, 2, 3),
]


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of the readers."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--format", choices=CHARGE_FORMATS + GRID_FORMATS, help="by default the content tells")
    add("--model", "--dataset", type=int, help="which model, frame or orbital, from 0")
    add("--columns", metavar='"q x y z"', help="the names of all columns, in their order")
    add("--charge-column", "--charge_column", metavar="NAME", help="the column of charges")
    add("--unit", help=f"the file's unit of length: {', '.join(LENGTHS)}")
    add("--periodic", action="store_true", default=None, help="sum over the file's periodic cell")
    add("--cell", metavar="A,B,C", help=f"sum over this cell: {_CELL_FORMS}")


def with_flags(message: str) -> str:
    """Put the command's flags in place of the keywords that a reader's message names."""

    def as_flag(keyword: re.Match[str]) -> str:
        flag = "--" + keyword["name"].replace("_", "-")
        return f'{flag} "' if keyword["quote"] else flag

    message = _KEYWORD_IN_MESSAGE.sub(as_flag, message)
    return message.replace("use read_structure", "pass --periodic")


def resolve_unit_flag(options: argparse.Namespace) -> None:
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
    options.units = options.unit
    options.unit = None


def refuse(options: argparse.Namespace, flags: Iterable[str], reason: str) -> None:
    """Raise an error, of the flag and then the reason, if one of these flags was given."""
    for flag in flags:
        if getattr(options, flag.removeprefix("--").replace("-", "_")) is not None:
            raise ValueError(f"{flag} {reason}.")


def is_grid(options: argparse.Namespace) -> bool:
    """Tell whether the input is a grid."""
    if options.file is None:
        return False
    with TextFile(options.file) as file:
        return (options.format or recognise(file)) in GRID_FORMATS


def grid(options: argparse.Namespace) -> Grid:
    """Return the values and the axes."""
    return read_grid(options.file, dataset=options.model, unit=options.unit, format=options.format)


def _rock_salt_slab(periodic: bool) -> Structure:
    basis = np.array(list(itertools.product((0, 0.5), repeat=3)))
    signs = (-1) ** (2 * basis.sum(1))
    sites = Lattice(_SLAB_SHAPE, _SALT_SPACING, basis, signs, _SLAB_VACANCIES).sites()
    if periodic:
        return Structure(*sites, np.diag([_SLAB_WIDTH, _SLAB_WIDTH, 0]), (True, True, False))
    return Structure(*sites, None, _NOT_PERIODIC)


def _cell(text: str) -> np.ndarray:
    """Return the vectors that ``--cell`` gives."""
    try:
        numbers = np.array(text.replace(",", " ").replace(";", " ").split(), float)
    except ValueError:
        numbers = np.zeros(0)
    if len(numbers) not in (3, 9) or not numbers.any() or not np.isfinite(numbers).all():
        raise ValueError(f"--cell is {text!r}; pass {_CELL_FORMS}, such as 20,20,0 for a slab.")
    return np.diag(numbers) if len(numbers) == 3 else numbers.reshape(3, 3)


def _read(options: argparse.Namespace) -> Structure:
    """Return the charges, with the file's own cell only if that is the one to sum over."""
    if options.file is None:
        for_files = ("--format", "--columns", "--charge-column", "--unit")
        refuse(options, for_files, "needs a file; name one")
        return _rock_salt_slab(bool(options.periodic))
    keywords = {name: getattr(options, name) for name in _READER_KEYWORDS}
    if options.cell is not None or not options.periodic:
        with warnings.catch_warnings():
            if options.cell is not None:
                warnings.filterwarnings("ignore", ".*periodic cell was dropped")
            return Structure(*read_charges(options.file, **keywords), None, _NOT_PERIODIC)
    structure = read_structure(options.file, **keywords)
    if not any(structure.pbc):
        raise ValueError(
            f"--periodic needs a periodic cell, and {options.file} has none; add a Lattice or a "
            "CRYST1 record, or pass --cell."
        )
    return structure


def charges(options: argparse.Namespace) -> Structure:
    """Return the charges, and the cell over whose images they are summed."""
    if options.cell is None:
        return _read(options)
    cell = _cell(options.cell)
    first, second, third = (bool(vector.any()) for vector in cell)
    return _read(options)._replace(cell=cell, pbc=(first, second, third))
