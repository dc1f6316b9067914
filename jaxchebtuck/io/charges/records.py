"""What PQR, PDBQT and PDB files share: records of atoms, models and a cell."""

import re
from collections.abc import Iterator

from ..text import TextFile, chosen
from .cell import Cell, from_parameters

DECIMAL = re.compile(r"[-+]?\d*\.\d+")
GLUED_MINUS = re.compile(r"(?<=[\d.])-(?=[\d.])")
_COORDINATE = re.compile(r" *-?\d*\.\d{3}")
_FRACTION = re.compile(r"\.\d")
_OTHER_RECORDS = (
    "REMARK",
    "HEADER",
    "TITLE",
    "CRYST",
    "SCALE",
    "ORIGX",
    "MTRIX",
    "SIG",
    "#",
    "USER",
)
_OF_EXPERIMENTS = ("EXPDTA", "SEQRES", "ANISOU")


def has_columns(line: str) -> bool:
    """Tell whether x, y and z fill the columns 31 to 54."""
    return len(line) >= 54 and all(_COORDINATE.fullmatch(line, at, at + 8) for at in (30, 38, 46))


def coordinates(line: str) -> list[str]:
    """Return x, y and z of a line that ``has_columns``."""
    return [line[30:38], line[38:46], line[46:54]]


class Records:
    """Iterates over the atom lines of one model, and notes what else the file says."""

    def __init__(self, file: TextFile, model: int | None) -> None:
        self._file, self._model, self._models = file, model, 0
        self._crystal: str | None = None
        #: Whether there are records that only a deposited structure has.
        self.deposited = False

    def __iter__(self) -> Iterator[str]:
        file, wanted, fresh, ended = self._file, self._model or 0, True, False
        for line in file.lines():
            start = line.lstrip()[:6].upper()
            if start.startswith(("ATOM", "HETATM")):
                if ended and not fresh:
                    file.warn(
                        f"atoms follow an END record, at line {file.line}; they were read too."
                    )
                self._models, fresh, ended = self._models + fresh, False, False
                if self._models - 1 == wanted:
                    yield line
            elif start.startswith(("MODEL", "ENDMDL")):
                fresh = True
            elif start.rstrip() == "END":
                ended = self._models > 0
            elif start == "CRYST1":
                # A trajectory has one before each model.
                late = self._crystal is None and self._models == wanted + 1 and not fresh
                if self._models <= wanted or late:
                    self._crystal = line.lstrip()[6:]
            elif start in _OF_EXPERIMENTS:
                self.deposited = True
            elif start and not start.startswith(_OTHER_RECORDS):
                cut = "ATOM".startswith(start) or "HETATM".startswith(start)
                if cut or len(_FRACTION.findall(line)) >= 5:
                    file.fail(
                        f"{line.strip()[:100]!r} looks like an atom; start it with ATOM or HETATM."
                    )

    def finish(self) -> Cell | None:
        """Check the choice of the model, and return its cell."""
        chosen(self._file, self._model, self._models, "model", "models")
        return None if self._crystal is None else from_parameters(self._crystal, "CRYST1")
