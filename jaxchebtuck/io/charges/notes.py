"""Units that titles and comments give: applied where they are plain, and otherwise warned of."""

import re
from collections.abc import Sequence

from ..lengths import SPELLINGS, spelled_length
from ..text import TextFile
from .header import DELIMITERS, KNOWN_UNITS, Layout, cells, charge_factor, without_lead_in
from .reading import Request

_LONGEST_NOTE = 500
_LARGE_LENGTHS = ("m", "cm", "mm", "um", "µm", "μm")
_OTHER_LENGTH = "|".join(SPELLINGS[name] for name in ("bohr", "nm", "pm"))
# Gold and promethium, and not atomic units or picometres.
_ELEMENTS = re.compile(r"\b(Au|Pm)\b")
_IN_ANGSTROM = re.compile(r"[aå]ngstr|å|\ufffd|\bangs?\b")
_SUBJECT = r"units? of|units?|lengths?|coord\w*|positions?|distances?"
_LINK = r"(?:\W+(?:are|is|given|units? of|units?|in))*\W+"
_STATED = re.compile(rf"\b(?:{_SUBJECT}|xyz|z)\b{_LINK}({_OTHER_LENGTH})(?!\w)")
_NOTHING_MORE = re.compile(r"[\s.)\]]*([,;]?\s*(and\s+)?(charges?\b.{0,25}|q in .{1,9}|e))?")
_ONLY_A_UNIT = re.compile(r"[(\[]?(?:all )?(?:in )?(bohrs?|nm|atomic units)[)\].]?")
# After a number, as in "a 5 nm box", a unit speaks of that number alone.
_MENTION = re.compile(
    r"(?<![a-z\d])(?<!\d )(bohrs?|nm|(nano|pico)met(er|re)s?|atomic[ _]units?|si units?"
    r"|((?<=in )|(?<=[xyz][(\[_/]))(pm|a\.?u))(?![a-z\d^])"
    rf"|\b({_SUBJECT})\b{_LINK}({'|'.join(_LARGE_LENGTHS)}|met(er|re)s?)(?![\w-])"
)
_CHARGES_IN = re.compile(
    r"\b(?:charges?|q)\W+(?:(?:are|given|units?)\W+)*(?:in|of|(?<=[:=] ))\s*"
    r"((?:[\d.e-]+ )?\w{0,5}(?:c|coulombs?)|esu)\s*(?:$|[,;.)])"
)


def _tidied(notes: Sequence[str]) -> list[str]:
    return [_ELEMENTS.sub("element", note[:_LONGEST_NOTE]).lower().strip() for note in notes]


def _row_of_units(line: str, layout: Layout) -> tuple[float, ...] | None:
    """Return the factors if this line has a unit under each column, or under x, y, z and q."""
    for delimiter in DELIMITERS:
        words = [word.strip("()[]") for word in cells(line, delimiter)]
        packed = dict(zip(sorted(layout.columns), filter(None, words), strict=False))
        for place in (dict(enumerate(words)), packed):
            *lengths, charge = (place.get(index, "") for index in layout.columns)
            scales = [spelled_length(word) or 0.0 for word in lengths]
            if all(scales) or (lengths[0] in _LARGE_LENGTHS and len(set(lengths)) == 1):
                return (*scales, charge_factor(charge))
    return None


def is_row_of_units(line: str) -> bool:
    """Tell whether a line holds three units of length, and little else."""
    words = re.findall(r"[^\s,;|\"'()\[\]]+", line[:200].lower())
    return sum(spelled_length(word) is not None for word in words) >= max(3, len(words) / 2)


def warn_of_mention(file: TextFile, notes: Sequence[str]) -> None:
    """Warn if text that was passed over speaks of a unit of length, and none of it of Å."""
    lines = _tidied(notes)
    mentions = (_STATED.search(line) or _MENTION.search(line) for line in lines)
    if (found := next(filter(None, mentions), None)) and not any(map(_IN_ANGSTROM.search, lines)):
        file.warn(f"it speaks of {found[0]!r}, but lengths were taken as Å; pass unit=.")


def _stated_length(file: TextFile, lines: Sequence[str]) -> float:
    """Return the unit that a line such as "lengths in nm" sets. A passing mention only warns."""
    if any(map(_IN_ANGSTROM.search, lines)):
        return 1.0
    for line in lines:
        if found := _STATED.search(line):
            before, after = line[: found.start()], line[found.end() :]
            if re.fullmatch(r"(all |x\W*y\W*)?", before) and _NOTHING_MORE.fullmatch(after):
                return spelled_length(found[1]) or 1.0
        elif found := _ONLY_A_UNIT.fullmatch(line):
            return spelled_length(found[1]) or 1.0
        elif repeated := re.search(r"\b(nm|pm|bohr)(\W+\1){2}\b", line):
            file.fail(f"the units {repeated[0]!r} fit no columns; pass unit=.", at_line=False)
    warn_of_mention(file, lines)
    return 1.0


def _stated_charge(file: TextFile, lines: Sequence[str]) -> float:
    """Return the unit that words such as "charges in C" set."""
    found = next(filter(None, map(_CHARGES_IN.search, lines)), None)
    if found is None:
        return 1.0
    return charge_factor(found[1]) or file.fail(
        f"the unit in {found[0]!r} is unknown; {KNOWN_UNITS}.", at_line=False
    )


def with_units(file: TextFile, layout: Layout, notes: Sequence[str], request: Request) -> Layout:
    """Apply the units that titles and comments give. ``unit=`` replaces those of length."""
    lengths, charge, lines = layout.scales[:3], layout.scales[3], _tidied(notes)
    for line in lines:
        if found := _row_of_units(without_lead_in(line), layout):
            lengths, charge = found[:3], found[3] if charge == 1 else charge
            if not all(found):
                file.fail(f"the units {line[:100]!r} are unknown; {KNOWN_UNITS}.")
            break
    else:
        if lengths == (1, 1, 1) and request.unit is None:
            lengths = (_stated_length(file, lines),) * 3
    if charge == 1:
        charge = _stated_charge(file, lines)
    return layout._replace(scales=(*(lengths if request.unit is None else (1.0,) * 3), charge))
