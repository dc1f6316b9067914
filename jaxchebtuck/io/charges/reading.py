"""What every reader of charges is asked, and what it returns."""

import enum
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .cell import Cell

#: What extended XYZ files and ASE call the charges, in the order of preference.
CHARGE_NAMES = ("initial_charges", "charge", "charges")


class ReadOptions(NamedTuple):
    """The keywords of ``read_charges``, checked."""

    model: int | None = None
    charge_column: str | None = None
    columns: tuple[str, ...] | None = None
    unit: str | None = None


class ChosenBy(enum.Enum):
    """Why a column was taken as the charges. The weaker the reason, the stricter its check."""

    GUESS = "it is the last of four numbers"
    FORMAT = "the format has its charges there"
    HEADER = "the file calls it the charge"
    CALLER = "the caller chose it"


class Reading(NamedTuple):
    """What a reader found.

    Attributes:
        atoms: Shape ``(N, 4)``: x, y, z and the charge.
        source: Where the charges stood, for a message, such as "field 9".
        chosen_by: Why they were taken from there.
        cell: The cell, if the file has one.
        radii: Shape ``(N,)``, if the format has them.
    """

    atoms: np.ndarray
    source: str
    chosen_by: ChosenBy
    cell: Cell | None = None
    radii: np.ndarray | None = None


def choose_charges(columns: Mapping[str, np.ndarray], warn: Callable[[str], None]) -> str:
    """Return the name of the first column that is not all zero, and warn if another one differs."""
    filled = [name for name, values in columns.items() if np.any(values)]
    name = filled[0] if filled else next(iter(columns))
    if not all(np.array_equal(columns[name], columns[other]) for other in filled):
        warn(f"it has {' and '.join(filled)}, and {name} was read; pass charge_column=.")
    return name
