"""The one place where data and graph files are opened, unpacked, decoded and cut into cells and numbers."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import math
import os
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchdec._errors import InputError
from torchdec._limits import MAX_UNPACKED_BYTES

PathLike = str | os.PathLike[str]
Row = tuple[int, list[str]]  # a line number and that line's cells

_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGED = (OSError, EOFError, lzma.LZMAError, zlib.error)
_FORECAST_AFTER = 64 * 2**20
_MARKS = {  # UTF-32 first: its mark starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_1252 = {  # for the bytes that "surrogateescape" sets aside
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_LOOK_ALIKES = {"\ufeff": "", "\u200b": "", "\u200e": "", "\u200f": "", "\xa0": " ", "\u202f": " ", "−": "-"}

_MISSING = re.compile(r"|\?|[+-]?(nan|inf|infinity)|<?na>?|n/a|null|#(n/a|div/0!|value!|num!|ref!|name\?)", re.I)
_NUMBER = {
    mark: re.compile(rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d?\d?([{group} '’]\d\d\d)+)([{mark}]\d*)?([eE][+-]?\d+)?", re.A)
    for mark, group in (".,", ",.")
}


def locate(path: PathLike) -> Path:
    """`path` with ~ expanded, or a refusal if nothing readable can be there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {path!r}")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        raise InputError(f"{path}: no such file (looked for {os.path.abspath(file)})")
    if file.is_dir():
        raise InputError(f"{path} is a folder; give the path of a file")
    return file


def check_size(path: PathLike, size: float) -> None:
    """Refuse a file that holds `size` bytes once unpacked, if that is over the limit."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} holds about {size / 2**30:,.1f} GiB unpacked, over the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:g} GiB; split it into smaller files"
        )


class _Trickle(io.BytesIO):
    """Hands out few bytes at a time, so that `tell()` shows how much a decompressor has really used."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(min(size, 512) if size else size)


def read_bytes(path: PathLike) -> bytes:
    """A file's content, unpacked if it is gzip, bzip2 or xz, whatever its name says."""
    file = locate(path)
    try:
        check_size(path, file.stat().st_size)
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    opener = next((opener for magic, opener in _PACKED.items() if re.match(magic, content)), None)
    if opener is None:
        return content
    packed, unpacked = _Trickle(content), io.BytesIO()
    try:
        with opener(packed) as stream:
            while unpacked.write(stream.read(2**20)):
                # Forecasting the full size refuses an oversized file long before it fills the memory.
                size = unpacked.tell()
                check_size(path, size * len(content) / packed.tell() if size > _FORECAST_AFTER else size)
    except _DAMAGED as error:
        raise InputError(f"{path} is damaged or cut short ({error}); copy it again") from None
    return unpacked.getvalue()


def holds_arrays(content: bytes) -> bool:
    """Whether this is a .npy file or a zip archive, as a .npz file is."""
    return content.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06"))


def load_arrays(path: PathLike, content: bytes) -> dict[str, np.ndarray]:
    """The arrays of a .npz file by name, or that of a .npy file. Nothing is ever unpickled."""
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"array": loaded}
        members = loaded.zip.infolist()
        if not members or not all(member.filename.endswith(".npy") for member in members):
            raise InputError(f"{path} is a spreadsheet or a zip archive; save it as CSV, or unpack it")
        check_size(path, sum(member.file_size for member in members))
        return {name: np.asarray(loaded[name]) for name in loaded.files}
    except InputError:
        raise
    except Exception as error:  # a damaged header reaches Python's own parser, which raises many kinds
        cause = "it holds Python objects" if "pickle" in str(error) else error
        kind = "zip archive" if isinstance(error, zipfile.BadZipFile) else "NumPy file"
        raise InputError(f"{path} is not a usable {kind} ({cause}); save plain arrays with numpy.savez") from None


def _marked_encoding(content: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 without one."""
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    even, odd = content[0:4096:2], content[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def decode_lines(path: PathLike, content: bytes, encoding: str | None = None) -> list[str]:
    """The lines of a text file, without their ends. A byte-order mark overrules `encoding`."""
    encoding = _marked_encoding(content) or encoding
    doubt = None
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"unknown encoding {encoding!r}; use a name such as utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding:
            raise InputError(f"{path}, line {line}: not valid {encoding}; save the file as UTF-8") from None
        # Numbers are the same in every code page and distinct names stay distinct: only spelling is at stake.
        text = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
        doubt = f"{path}, line {line}: not UTF-8, so read as Windows-1252; if names look wrong, save it as UTF-8"
    if re.search("[\0-\x08]", text[:4096]) or "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged; save it as plain text, such as CSV")
    if doubt:
        warnings.warn(doubt, stacklevel=2)
    if not text.isascii():
        for odd, plain in _LOOK_ALIKES.items():
            text = text.replace(odd, plain)
        text = unicodedata.normalize("NFC", text)
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or spells a missing or infinite value."""
    return _MISSING.fullmatch(cell) is not None


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The cell's finite value, or None. Digits may be grouped in threes."""
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def decimal_mark(path: PathLike, rows: Iterable[Row], delimiter: str, fix: str) -> str:
    """The mark in the first number that only one mark explains. Without one, 1,234 is refused."""
    doubt = None
    for line, cells in rows:
        for cell in cells:
            if "," in cell or "." in cell:
                marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                if marks and not doubt and ("," in cell or delimiter == ";"):
                    doubt = f"{path}, line {line}: {cell!r} may have decimals or thousands; {fix}"
    if doubt:
        raise InputError(doubt)
    return "."


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last that holds something."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def split_rows(path: PathLike, lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold something, unquoted and stripped. A space as `delimiter` means any run of blanks."""
    blanks = delimiter == " "
    feed = (" ".join(line.split()) if blanks else line for line in lines)
    # A comment is free text, in which a quote opens nothing.
    feed = (line.replace('"', "") if line.startswith("# ") else line for line in feed)
    reader = csv.reader((line + "\n" for line in feed), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            # Only an unclosed quote swallows the final line end, or whole rows.
            if cells and (reader.line_num > start or reader.line_num == len(lines)):
                runaway = reader.line_num == len(lines) and cells[-1].endswith("\n")
                if runaway or any("\n" in cell and (blanks or delimiter in cell) for cell in cells):
                    raise csv.Error("a quote is not closed")
            cells = [cell.strip() for cell in cells]
            if any(cells) and not (start == 1 and lines[0].strip('" ').lower() == f"sep={delimiter}"):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {start}: {error}; check the quotes on that line") from None


def find_delimiter(lines: list[str]) -> str:
    """Tab, semicolon, bar or comma, whichever cuts out the most numbers, or else a space."""
    if declared := re.fullmatch('"?sep=([\t;,|])"?', lines[0].strip(" "), re.I):
        return declared[1]
    sample = [line[:4096] for line in lines[:2000] if line.strip() and not line.lstrip().startswith("# ")][:60]
    sample = sample[len(sample) // 3 :]  # titles come first
    scores = {}
    for delimiter in "\t;|,":  # a tie goes against the comma, which may be a decimal mark
        rows = [next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True)) for line in sample]
        rows = [cells for cells in rows if len(cells) > 1]
        if rows and len(rows) >= len(sample) / 2:
            scores[delimiter] = sum(is_number(cell.strip()) for cells in rows for cell in cells)
    best = max(scores, key=scores.__getitem__, default=" ")
    # In "1,5 2,5" the commas are decimal marks; in "1, 5, 2" they are not.
    fields = [line.split() for line in sample if not re.search(r",\s|\s,", line)]
    spaced = sum(len(cells) > 1 and all(map(is_number, cells)) for cells in fields)
    return " " if best == "," and spaced > len(sample) / 2 else best
