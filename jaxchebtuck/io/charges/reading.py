"""What every reader of charges is asked, and what it returns."""

import enum
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .cell import Cell

#: What extended XYZ files and ASE call the charges, in the order of preference.
CHARGE_NAMES = ("initial_charges", "charge", "charges")


class Request(NamedTuple):
    """The keywords of ``read_charges``, checked."""

    model: int | None = None
    charge_column: str | None = None
    columns: tuple[str, ...] | None = None
    unit: str | None = None


class Warrant(enum.Enum):
    """Why a column was taken as the charges. The weaker the reason, the stricter the judge."""

    GUESSED = "it is the last of four numbers"
    PLACED = "the format has its charges there"
    NAMED = "the file calls it the charge"
    CHOSEN = "the caller chose it"


class Reading(NamedTuple):
    """The ``(N, 4)`` positions and charges, the column taken and why, and the cell if any."""

    atoms: np.ndarray
    column: str
    warrant: Warrant
    cell: Cell | None = None


def choose_charges(columns: Mapping[str, np.ndarray], warn: Callable[[str], None]) -> str:
    """Return the name of the first column that is not all zero, and warn if another one differs."""
    filled = [name for name, values in columns.items() if np.any(values)]
    name = filled[0] if filled else next(iter(columns))
    if not all(np.array_equal(columns[name], columns[other]) for other in filled):
        warn(f"it has {' and '.join(filled)}, and {name} was read; pass charge_column=.")
    return name
