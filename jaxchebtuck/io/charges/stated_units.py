"""Units that titles and comments give: applied where they are plain, and otherwise warned of.

Three things set a unit: a row of units ("nm nm nm e"), a line that says nothing else ("lengths in
nm"), and words such as "charges in C". A unit of length that is mentioned in any other way gives a
warning, unless Å is mentioned too.
"""

import re
from collections.abc import Sequence

from ..lengths import SPELLINGS, spelled_length
from ..text import LONGEST_RECORD, TextFile
from .header import (
    DELIMITERS,
    KNOWN_UNITS,
    UNKNOWN,
    RowFormat,
    charge_factor,
    split_row,
    without_lead_in,
)
from .reading import ReadOptions

_LONGEST_REMARK = 500
_UNSCALED = (1.0, 1.0, 1.0)
_LARGE_LENGTHS = ("m", "cm", "mm", "um", "µm", "μm")
# Gold and promethium, and not atomic units or picometres.
_ELEMENTS = re.compile(r"\b(Au|Pm)\b")

# The patterns below are for text in lower case.
_OTHER_LENGTH = "|".join(SPELLINGS[name] for name in ("bohr", "nm", "pm"))
_IN_ANGSTROM = re.compile(r"[aå]ngstr|å|\ufffd|\bangs?\b")
_SUBJECT = r"units? of|units?|lengths?|coord\w*|positions?|distances?"
_LINK = r"(?:\W+(?:are|is|given|units? of|units?|in))*\W+"
# Such as "positions are in nm", and what may stand before and after that in its line.
_STATEMENT = re.compile(rf"\b(?:{_SUBJECT}|xyz|z)\b{_LINK}(?P<unit>{_OTHER_LENGTH})(?!\w)")
_BEFORE_STATEMENT = re.compile(r"(all |x\W*y\W*)?")
_AFTER_STATEMENT = re.compile(r"[\s.)\]]*([,;]?\s*(and\s+)?(charges?\b.{0,25}|q in .{1,9}|e))?")
# Such as "(nm)" or "all in bohr".
_ONLY_A_UNIT = re.compile(r"[(\[]?(?:all )?(?:in )?(?P<unit>bohrs?|nm|atomic units)[)\].]?")
_THREE_UNITS = re.compile(r"\b(nm|pm|bohr)(\W+\1){2}\b")
# After a number, as in "a 5 nm box", a unit speaks of that number alone.
_MENTION = re.compile(
    r"(?<![a-z\d])(?<!\d )(bohrs?|nm|(nano|pico)met(er|re)s?|atomic[ _]units?|si units?"
    r"|((?<=in )|(?<=[xyz][(\[_/]))(pm|a\.?u))(?![a-z\d^])"
    rf"|\b({_SUBJECT})\b{_LINK}({'|'.join(_LARGE_LENGTHS)}|met(er|re)s?)(?![\w-])"
)
# Such as "charges are in c" or "q: coulomb".
_CHARGES_IN = re.compile(
    r"\b(?:charges?|q)\W+(?:(?:are|given|units?)\W+)*(?:in|of|(?<=[:=] ))\s*"
    r"(?P<unit>(?:[\d.e-]+ )?\w{0,5}(?:c|coulombs?)|esu)\s*(?:$|[,;.)])"
)


def _tidied(remarks: Sequence[str]) -> list[str]:
    return [_ELEMENTS.sub("element", each[:_LONGEST_REMARK]).lower().strip() for each in remarks]


def _row_of_units(line: str, places: list[int]) -> tuple[float, ...] | None:
    """Return the factors if this line has a unit under each column, or under x, y, z and q."""
    for delimiter in DELIMITERS:
        words = [word.strip("()[]") for word in split_row(line, delimiter)]
        under_all = dict(enumerate(words))
        under_four = dict(zip(sorted(places), filter(None, words), strict=False))
        for units in (under_all, under_four):
            *lengths, charge = (units.get(place, "") for place in places)
            scales = [spelled_length(word) or UNKNOWN for word in lengths]
            is_large = lengths[0] in _LARGE_LENGTHS and len(set(lengths)) == 1
            if UNKNOWN not in scales or is_large:
                return (*scales, charge_factor(charge))
    return None


def _scales_of_row_of_units(
    file: TextFile, lines: Sequence[str], places: list[int]
) -> tuple[float, ...] | None:
    for line in lines:
        if scales := _row_of_units(without_lead_in(line), places):
            if UNKNOWN in scales:
                file.fail(f"the units {line[:100]!r} are unknown; {KNOWN_UNITS}.")
            return scales
    return None


def is_row_of_units(line: str) -> bool:
    """Tell whether a line holds three units of length, and little else."""
    words = re.findall(r"[^\s,;|\"'()\[\]]+", line[:LONGEST_RECORD].lower())
    units = sum(spelled_length(word) is not None for word in words)
    return units >= max(3, len(words) / 2)


def warn_of_mention(file: TextFile, remarks: Sequence[str]) -> None:
    """Warn if text that was passed over speaks of a unit of length, and none of it of Å."""
    lines = _tidied(remarks)
    if any(map(_IN_ANGSTROM.search, lines)):
        return
    for line in lines:
        if found := _STATEMENT.search(line) or _MENTION.search(line):
            file.warn(f"it speaks of {found[0]!r}, but lengths were taken as Å; pass unit=.")
            return


def _stated_length(file: TextFile, lines: Sequence[str]) -> float:
    """Return the unit that a line such as "lengths in nm" sets. A passing mention only warns."""
    if any(map(_IN_ANGSTROM.search, lines)):
        return 1.0
    for line in lines:
        if found := _STATEMENT.search(line):
            starts_line = _BEFORE_STATEMENT.fullmatch(line[: found.start()])
            ends_line = _AFTER_STATEMENT.fullmatch(line[found.end() :])
            if starts_line and ends_line:
                return spelled_length(found["unit"]) or 1.0
        elif found := _ONLY_A_UNIT.fullmatch(line):
            return spelled_length(found["unit"]) or 1.0
        elif found := _THREE_UNITS.search(line):
            file.fail(f"the units {found[0]!r} fit no columns; pass unit=.", at_line=False)
    warn_of_mention(file, lines)
    return 1.0


def _stated_charge(file: TextFile, lines: Sequence[str]) -> float:
    """Return the unit that words such as "charges in C" set."""
    for line in lines:
        if found := _CHARGES_IN.search(line):
            factor = charge_factor(found["unit"])
            if factor == UNKNOWN:
                file.fail(f"the unit in {found[0]!r} is unknown; {KNOWN_UNITS}.", at_line=False)
            return factor
    return 1.0


def with_units(
    file: TextFile, row_format: RowFormat, remarks: Sequence[str], options: ReadOptions
) -> RowFormat:
    """Apply the units that titles and comments give. ``unit=`` replaces those of length."""
    lines = _tidied(remarks)
    under_columns = _scales_of_row_of_units(file, lines, row_format.places)

    lengths = row_format.scales[:3]
    if options.unit is not None:
        lengths = _UNSCALED  # the caller scales the whole reading
    elif under_columns:
        lengths = under_columns[:3]
    elif lengths == _UNSCALED:
        lengths = (_stated_length(file, lines),) * 3

    charge = row_format.scales[3]
    if charge == 1 and under_columns:
        charge = under_columns[3]
    if charge == 1:
        charge = _stated_charge(file, lines)
    return row_format._replace(scales=(*lengths, charge))
