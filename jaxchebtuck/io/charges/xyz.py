"""XYZ files: extended, or plain with the charge in a fifth column."""

import itertools
import re
from array import array

import numpy as np

from ..._base.limits import check_memory
from ..lengths import LENGTHS
from ..text import TextFile, chosen
from . import header
from .cell import Cell, faulty, from_parameters, from_vectors
from .header import Layout
from .notes import with_units
from .reading import Reading, Request, Warrant

CHARGE_NAMES = ("charge", "charges", "initial_charges")
_TRUTHS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


def _setting(comment: str, key: str) -> str | None:
    value = r"""(?:"([^"]*)"|'([^']*)'|\[(\s*\[.*?\]\s*)\]|[\[{]([^\]}]*)|(\S+))"""
    found = re.search(rf'(?:^|\s)"?{key}"?\s*=\s*{value}', comment, re.IGNORECASE)
    return None if found is None else "".join(filter(None, found.groups()))


def _cell(comment: str) -> Cell | None:
    """Return the cell that ``Lattice`` and ``pbc`` give, or a comment like "cell: 20 20 20"."""
    lattice, flags = _setting(comment, "Lattice"), _setting(comment, "pbc")
    if plain := re.fullmatch(r"\s*cell\s*[:=]?((\s+[\d.]+){3}|(\s+[\d.]+){6})\s*", comment, re.I):
        return from_parameters(plain[1] + " 90 90 90" * (plain[2] is not None), "cell")
    if lattice is None and flags is None:
        return None
    words = re.findall(r"\w+", (flags or "t").lower())
    if len(words) not in (1, 3) or not set(words) <= set(_TRUTHS):
        return faulty(f"pbc is {str(flags)[:100]!r}, and not three of T and F")
    first, second, third = (_TRUTHS[word] for word in (words * 3)[:3])
    if lattice is None:
        return faulty("pbc is set, but there is no Lattice") if first or second or third else None
    try:
        vectors = np.array(re.findall(r"[^\s,\[\]]+", lattice), float).reshape(3, 3)
    except ValueError:
        return faulty(f"Lattice is {lattice[:100]!r}, and not nine numbers")
    if flags is None and not vectors.any():
        return None
    return from_vectors(vectors, (first, second, third))


def _extended_layout(file: TextFile, properties: str, name: str | None) -> Layout:
    parts = properties.lower().split(":")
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
    names = [key for key in ([name.lower()] if name else CHARGE_NAMES) if (key, 1) in found]
    if place is None or not names:
        file.fail(
            f"Properties has {', '.join(parts[::3])[:300]}; it needs pos and a column of charges "
            f"({name or ', '.join(CHARGE_NAMES)}). If it has another name, pass charge_column=."
        )
    if len(names) > 1:
        file.warn(f"it has {' and '.join(names)}, and {names[0]} was read; pass charge_column=.")
    columns = [place, place + 1, place + 2, found[names[0], 1]]
    warrant = Warrant.CHOSEN if name else Warrant.NAMED
    return Layout(None, columns, starts[-1], name=names[0], warrant=warrant)


def _plain_layout(file: TextFile, comment: str, width: int, name: str | None) -> Layout:
    """Return the layout of rows of ``width`` fields, which the comment may name."""
    named = header.header_layout(file, header.without_lead_in(comment.lstrip("#!% ")), name)
    if named is not None and width - named.width in (0, 1):
        return named if width == named.width else named.after_label()
    if width == 4 or header.denies_charges(comment.lstrip("#!% "), width):
        file.fail(
            "this is a plain XYZ file, with no charges; add them as a fifth column (charge_column= "
            "only picks among columns that the file names)."
        )
    if width != 5 or name is not None:
        file.fail(
            f"the atom has {width} fields, and no Properties names them; name each with columns=, "
            'such as columns="element x y z q _".'
        )
    return Layout(None, [1, 2, 3, 4], 5, warrant=Warrant.PLACED)


def _layout(file: TextFile, comment: str, row: str, request: Request) -> Layout:
    properties = _setting(comment, "Properties")
    if request.columns is not None:
        layout = header.given_layout(request)
    elif properties:
        layout = _extended_layout(file, properties, request.charge_column)
    else:
        layout = _plain_layout(file, comment, len(row.split()), request.charge_column)
    if properties:  # any other key may speak of anything
        unit = (_setting(comment, "(?:length_|pos_)?units?") or "").lower()
        # Atomic units may be those of the energy alone, so they only earn a warning.
        comment = f"units: {unit}" if unit in LENGTHS else f"some units: {unit}"
    return with_units(file, layout, [comment], request)


def read_xyz(file: TextFile, request: Request) -> Reading:
    """Return one frame's atoms."""
    values, frames, lines, layout, cell = array("d"), 0, file.lines(), None, None
    filled = filter(str.strip, lines)
    for first in filled:
        count = file.integer(first.strip(), "the count of atoms that starts a frame")
        if count < 0:
            file.fail(f"the count of atoms is {count}; correct it.")
        check_memory(32 * count, f"{file.path}: a frame of {count} atoms", "check its first line")
        comment, wanted, read = next(lines, ""), frames == (request.model or 0), 0
        if not comment and _setting("".join(file.upcoming(1)), "Properties"):  # doubled line ends
            comment = next(lines)
        for line in itertools.islice(filled, count):
            read += 1
            if not wanted:
                continue
            if layout is None:
                layout, cell = _layout(file, comment, line, request), _cell(comment)
            words = line.split()
            if len(words) != layout.width:
                file.fail(f"the atom has {len(words)} fields, where {layout.width} belong.")
            values.extend(file.number(words[i], f"field {i + 1}") for i in layout.columns)
        if read < count:
            file.fail(f"the frame declares {count} atoms, but ends after {read}; the file is cut.")
        frames += 1
    chosen(file, request.model, frames, "model", "frames")
    if layout is None:
        return Reading(np.zeros((0, 4)), "", Warrant.PLACED)
    atoms = np.frombuffer(values).reshape(-1, 4) * layout.scales
    if cell is not None:
        cell = cell._replace(vectors=cell.vectors * layout.scales[:3])
    return Reading(atoms, layout.column, layout.warrant, cell)
