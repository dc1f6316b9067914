"""The one place where text files are opened: compression, encodings, limits and errors."""

import codecs
import gzip
import io
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn, TypeAlias

from .._base import checks
from .._base.limits import check_memory
from .foreign import binary_format

#: What names a file.
FileName: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]

#: No record of an atom or a cell is longer, so a pattern need not be tried on more of a line.
LONGEST_RECORD = 200

#: In characters.
_CHUNK = 2**20
_LONGEST_LINE = 2**20
# Files of charges compress at most some 30-fold. Past a first allowance, more means a bomb.
_FREE_BYTES = 2**24
_EXPANSION = 200
#: After this many blank lines in a row, the rest of the run is passed over in one step.
_KEPT_BLANKS = 20_000
_BLANK_LINES = re.compile(r"\s*\n")
_GZIP_MARK = b"\x1f\x8b"
_SIGNATURE_BYTES = 256
_ARCHIVES = {
    b"PK\x03\x04": "zip (or npz, xlsx)",
    b"BZh9": "bzip2",
    b"\xfd7zX": "xz",
    b"(\xb5/\xfd": "zstd",
}
# As East Asian keyboards type digits and brackets. The wide quote and backslash stay as they are,
# or they would end a quoted text.
_FULL_WIDTH = re.compile("[\uff01\uff03-\uff3b\uff3d-\uff5e]+")
_FILLED_LINE = re.compile(r"\S.*")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileFormatError(ValueError):
    """A file cannot be read. The message names the file, the line and the cause."""


def as_path(path: FileName) -> Path:
    """Return a file's path."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise ValueError(f"path is a {type(path).__name__}; pass a file name or a pathlib.Path.")
    return Path(os.fsdecode(path)).expanduser()


def suffix(path: Path) -> str:
    """Return the lower-case suffix that names the format, with no dot and past any ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix[1:]


def parse_float(word: str) -> float:
    """Return a word's number, or NaN. Fortran's 1D-6 and Mathematica's 1*^-6 are accepted."""
    if "_" in word:  # Python would take it for a separator of digits
        return math.nan
    try:
        return float(word.replace("D", "e").replace("d", "e").replace("*^", "e"))
    except ValueError:
        return math.nan


def _encoding(start: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    # With no mark, UTF-16 shows in that every other byte of Latin text is zero.
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if not odd_zeros and even_zeros > 0.4 * len(start):
        return "utf-16-be"
    if not even_zeros and odd_zeros > 0.4 * len(start):
        return "utf-16-le"
    return "utf-8-sig"


class TextFile:
    """A plain or gzipped text file, read in bounded memory. Use it in a ``with`` block."""

    def __init__(self, path: FileName) -> None:
        self.path = as_path(path)
        #: The number of the line last returned.
        self.line = 0
        #: The count of characters read so far.
        self.size = 0
        # What has been read, but not yet returned, is self._buffer[self._start :].
        self._buffer = ""
        self._start = 0

    def __enter__(self) -> "TextFile":
        self._file = self.path.open("rb")
        self._packed = self._file.peek(2)[:2] == _GZIP_MARK
        self._text: io.TextIOWrapper | None = None
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def fail(self, cause: str, *, at_line: bool = True) -> NoReturn:
        """Raise an error that names the file and the present line."""
        place = f", line {self.line}" if at_line and self.line else ""
        raise FileFormatError(f"{self.path}{place}: {cause}") from None

    def warn(self, message: str) -> None:
        """Warn, naming the file."""
        checks.warn(f"{self.path}: {message}")

    def number(self, word: str, meaning: str) -> float:
        """Return a finite number."""
        value = parse_float(word)
        if not math.isfinite(value):
            self.fail(f"{meaning} is {word[:40]!r}, which is not a finite number; correct it.")
        return value

    def integer(self, word: str, meaning: str) -> int:
        """Return a whole number."""
        value = self.number(word, meaning)
        if value % 1:
            self.fail(f"{meaning} is {word[:40]!r}, which is not a whole number; correct it.")
        if abs(value) > 1e18:
            self.fail(f"{meaning} is {word[:40]!r}, which is too large to be true; correct it.")
        return int(value)

    def _open_text(self) -> io.TextIOWrapper:
        stream = gzip.GzipFile(fileobj=self._file) if self._packed else self._file
        start = stream.peek(_SIGNATURE_BYTES)[:_SIGNATURE_BYTES]
        if foreign := binary_format(start, suffix(self.path)):
            self.fail(foreign.refusal)
        if start[:4] in _ARCHIVES:
            self.fail(f"this is a {_ARCHIVES[start[:4]]} archive; unpack it, or use gzip.")
        # Bytes of a legacy code page become marks, which harm only comments and names.
        return io.TextIOWrapper(stream, _encoding(start), "replace")

    def _read(self) -> str:
        try:
            if self._text is None:
                self._text = self._open_text()
            chunk = self._text.read(_CHUNK)
        except (EOFError, gzip.BadGzipFile, zlib.error, UnicodeError) as error:
            self.fail(f"the file is cut or damaged ({error}); copy it again.", at_line=False)
        if "\0" in chunk:
            self.fail(
                "it holds binary data, which is not supported; save it as text.", at_line=False
            )
        self.size += len(chunk)
        if chunk.isascii():
            return chunk.replace("\x1a", "")  # with which DOS ended a file
        chunk = _FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), chunk)
        chunk = chunk.replace("\N{MINUS SIGN}", "-")
        return chunk.replace("\N{BYTE ORDER MARK}", "").replace("\N{ZERO WIDTH SPACE}", "")

    def _read_ahead(self) -> None:
        if len(self._buffer) - self._start < _CHUNK // 2 and (chunk := self._read()):
            self._buffer = self._buffer[self._start :] + chunk
            self._start = 0

    def upcoming(self, count: int) -> list[str]:
        """Return up to ``count`` of the next lines, and leave them to be read."""
        self._read_ahead()
        end = self._start
        for _ in range(count):
            end = self._buffer.find("\n", end) + 1
            if not end:
                end = len(self._buffer)
                break
        return self._buffer[self._start : end].split("\n")[:count]

    def next_filled(self) -> str:
        """Return the next line that is not blank, with no indent, and leave it to be read."""
        self._read_ahead()
        found = _FILLED_LINE.search(self._buffer, self._start)
        return found[0] if found else ""

    def check_expansion(self) -> None:
        """Refuse a gzip bomb now: unpacking it is a hundred times as quick as parsing it."""
        if self._packed:
            with TextFile(self.path) as ahead:
                while ahead._read():
                    ahead._check_size(0)

    def lines(self) -> Iterator[str]:
        """Yield the lines, but not all of a long run of blank ones.

        After a break, this or ``blocks`` goes on from the next line.
        """
        blanks = 0
        while True:
            if blanks > _KEPT_BLANKS and (run := _BLANK_LINES.match(self._buffer, self._start)):
                self.line += run[0].count("\n")
                self._start = run.end()
            end = self._buffer.find("\n", self._start)
            if end < 0:
                chunk = self._read()
                pending = self._buffer[self._start :]
                self._check_size(len(pending))
                if not chunk and not pending:
                    return
                self._buffer = pending + (chunk or "\n")
                self._start = 0
                continue
            line = self._buffer[self._start : end]
            self._start = end + 1
            self.line += 1
            blanks = 0 if line.strip() else blanks + 1
            yield line

    def filled_lines(self) -> Iterator[str]:
        """Yield the lines that are not blank."""
        return filter(str.strip, self.lines())

    def _check_size(self, pending: int) -> None:
        if pending > _LONGEST_LINE:
            self.fail(f"a line is longer than the limit of {_LONGEST_LINE} characters; is it text?")
        if self.size > max(_FREE_BYTES, _EXPANSION * self._file.tell()):
            self.fail(
                f"the gzip data expands more than the limit of {_EXPANSION}-fold, which no real "
                "file does; if this one is sound, unpack it first.",
                at_line=False,
            )
        check_memory(2 * self.size, f"{self.path}: reading on", "split the file")

    def blocks(self) -> Iterator[str]:
        """Yield the rest in large pieces cut at whitespace; ``line`` is where a piece starts."""
        pending = self._buffer[self._start :]
        self.line += 1
        while chunk := self._read():
            pending += chunk
            cut = pending.rfind("\n") + 1 or max(pending.rfind(" "), pending.rfind("\t")) + 1
            if len(pending) - cut > 4 * _LONGEST_LINE:
                self.fail("a value has no end; is this a text file?")
            block = pending[:cut]
            pending = pending[cut:]
            first_line = self.line
            yield block
            self.line = first_line + block.count("\n")
        yield pending


def check_index(file: TextFile, asked: int | None, count: int, name: str, things: str) -> None:
    """Refuse an index past the file's ``count`` things; warn if one was taken unasked."""
    if asked is None and count > 1:
        file.warn(f"it holds {count} {things}, and the first was read; pass {name}= (from 0).")
    elif asked is not None and asked >= max(count, 1):
        file.fail(f"{name} is {asked}, but there are {count} {things}, from 0.", at_line=False)
