"""Extended XYZ files."""

import itertools
import re
from array import array

import numpy as np

from .._base.limits import check_memory
from .text import TextFile, chosen

_CHARGE_NAMES = ("charge", "charges", "initial_charges")


def _setting(comment: str, key: str) -> str | None:
    pattern = rf"""(?:^|\s)"?{key}"?\s*=\s*(?:"([^"]*)"|'([^']*)'|[\[{{]([^\]}}]*)|(\S+))"""
    found = re.search(pattern, comment, re.IGNORECASE)
    return None if found is None else "".join(filter(None, found.groups()))


def _columns(file: TextFile, comment: str, name: str | None) -> tuple[list[int], int]:
    """Return the columns of x, y, z and the charge, and how many columns there are."""
    parts = (_setting(comment, "Properties") or "species:S:1:pos:R:3").lower().split(":")
    if len(parts) % 3:
        file.fail("Properties must list name:type:count triples; correct it.")
    counts = [file.integer(count, "a count in Properties") for count in parts[2::3]]
    if min(counts) < 1:
        file.fail("a count in Properties is below 1; correct it.")
    starts = list(itertools.accumulate(counts, initial=0))
    found = {
        (key, count): start for key, count, start in zip(parts[::3], counts, starts, strict=False)
    }
    place = found.get(("pos", 3), found.get(("positions", 3)))
    names = [key for key in ([name.lower()] if name else _CHARGE_NAMES) if (key, 1) in found]
    if place is None or not names:
        file.fail(
            f"Properties has {', '.join(parts[::3])}; it needs pos and a column of charges "
            f"({name or ', '.join(_CHARGE_NAMES)}). Name another with charge_column=."
        )
    if len(names) > 1:
        file.warn(f"it has {' and '.join(names)}, and {names[0]} was read; pass charge_column=.")
    flags = _setting(comment, "pbc")
    if re.search(r"\b(t|true|1)\b", flags.lower()) if flags else _setting(comment, "Lattice"):
        file.warn("the cell is periodic, but sums are taken in free space, with no images.")
    return [place, place + 1, place + 2, found[names[0], 1]], starts[-1]


def read_xyz(file: TextFile, model: int | None, charge_column: str | None) -> np.ndarray:
    """Return one frame's ``(N, 4)`` positions and charges."""
    values, frames, lines = array("d"), 0, file.lines()
    filled = filter(str.strip, lines)
    for first in filled:
        count = file.integer(first.strip(), "the count of atoms that starts a frame")
        if count < 0:
            file.fail(f"the count of atoms is {count}; correct it.")
        check_memory(32 * count, f"{file.path}: a frame of {count} atoms", "check its first line")
        comment, wanted, read = next(lines, ""), frames == (model or 0), 0
        if wanted:
            columns, width = _columns(file, comment or next(filled, ""), charge_column)
        for line in itertools.islice(filled, count):
            read += 1
            if wanted:
                words = line.split()
                if len(words) != width:
                    file.fail(f"the atom has {len(words)} fields, but Properties declares {width}.")
                values.extend(file.number(words[i], f"field {i + 1}") for i in columns)
        if read < count:
            file.fail(f"the frame declares {count} atoms, but ends after {read}; the file is cut.")
        frames += 1
    chosen(file, model, frames, "model", "frames")
    return np.frombuffer(values).reshape(-1, 4)
