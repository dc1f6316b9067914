"""What every reader of charges is asked, and what it returns."""

import enum
from typing import NamedTuple

import numpy as np

from .cell import Cell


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
