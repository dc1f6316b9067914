"""What PQR, PDBQT and PDB files share: records of atoms, models and a cell."""

import re
from collections.abc import Iterator

from ..text import TextFile, check_index
from .cell import Cell, from_parameters

#: x, y and z, and then a charge and a radius, or an occupancy and a B-factor.
NUMBERS_PER_ATOM = 5
#: x, y and z have eight columns each, from the 31st.
_COORDINATES = (slice(30, 38), slice(38, 46), slice(46, 54))
COORDINATES_END = _COORDINATES[-1].stop

DECIMAL = re.compile(r"[-+]?\d*\.\d+")
GLUED_MINUS = re.compile(r"(?<=[\d.])-(?=[\d.])")
_COORDINATE = re.compile(r" *-?\d*\.\d{3}")
_FRACTION = re.compile(r"\.\d")
#: Records that may hold as many numbers as an atom.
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
    return len(line) >= COORDINATES_END and all(map(_COORDINATE.fullmatch, coordinates(line)))


def coordinates(line: str) -> list[str]:
    """Return x, y and z of a line that ``has_columns``."""
    return [line[columns] for columns in _COORDINATES]


class _CrystalRecords:
    """The CRYST1 records of a file, and which model each belongs to.

    One that stands between a MODEL and its atoms, or between the atoms and their ENDMDL, is that
    model's. Any other precedes its model, unless the file has none before its first model and one
    after its last. A model with no record keeps the cell of the one before.
    """

    def __init__(self) -> None:
        #: By the index of the model.
        self._own: dict[int, str] = {}
        #: By the count of models that have begun.
        self._loose: dict[int, str] = {}

    def add(self, text: str, models_begun: int, after_model_record: bool) -> None:
        records = self._own if after_model_record else self._loose
        records[models_begun] = text

    def end_model(self, index: int) -> None:
        """Give the model that an ENDMDL closes any record that came after its first atom."""
        if index + 1 in self._loose:
            self._own[index] = self._loose.pop(index + 1)

    def of_model(self, index: int, models: int) -> str | None:
        follow = 0 not in self._loose and models in self._loose
        shift = 1 if follow else 0
        records = {begun - shift: text for begun, text in self._loose.items()} | self._own
        earlier = [model for model in records if model <= index]
        return records[max(earlier)] if earlier else None


class Records:
    """Iterates over the atom lines of one model, and notes what else the file says."""

    def __init__(self, file: TextFile, model: int | None) -> None:
        self._file = file
        self._model = model
        self._models = 0
        self._crystals = _CrystalRecords()
        #: Whether there are records that only a deposited structure has.
        self.deposited = False

    def __iter__(self) -> Iterator[str]:
        file = self._file
        wanted = self._model or 0
        # The last of the records that shape a model: "MODEL", "ATOM" or "ENDMDL".
        last = "ENDMDL"
        after_end = False
        for line in file.lines():
            record = line.lstrip()[:6].upper()
            if record.startswith(("ATOM", "HETATM")):
                if last != "ATOM":
                    self._models += 1
                elif after_end:
                    file.warn(
                        f"atoms follow an END record, at line {file.line}; they were read too."
                    )
                last = "ATOM"
                after_end = False
                if self._models - 1 == wanted:
                    yield line
            elif record.startswith("MODEL"):
                last = "MODEL"
            elif record == "ENDMDL":
                if last == "ATOM":
                    self._crystals.end_model(self._models - 1)
                last = "ENDMDL"
            elif record.rstrip() == "END":
                after_end = True
            elif record == "CRYST1":
                self._crystals.add(line.lstrip()[6:], self._models, last == "MODEL")
            elif record in _OF_EXPERIMENTS:
                self.deposited = True
            elif record and not record.startswith(_OTHER_RECORDS):
                self._refuse_stray_atom(record, line)

    def _refuse_stray_atom(self, record: str, line: str) -> None:
        is_cut = "ATOM".startswith(record) or "HETATM".startswith(record)
        if is_cut or len(_FRACTION.findall(line)) >= NUMBERS_PER_ATOM:
            self._file.fail(
                f"{line.strip()[:100]!r} looks like an atom; start it with ATOM or HETATM."
            )

    def finish(self) -> Cell | None:
        """Check the choice of the model, and return its cell."""
        check_index(self._file, self._model, self._models, "model", "models")
        text = self._crystals.of_model(self._model or 0, self._models)
        return None if text is None else from_parameters(text, "CRYST1")
