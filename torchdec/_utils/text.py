"""Text files: their encoding, delimiter and cells, and how numbers and missing values are spelt."""

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from torchdec._utils.errors import InputError, warn
from torchdec._utils.files import File, PathLike

Row = tuple[int, list[str]]  # a line number and that line's cells

BLOCK_BYTES = 2**22
_MARKS = {  # UTF-32 first: its mark starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_1252 = {  # for the bytes that "surrogateescape" sets aside
    0xDC00 + n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(128, 256)
}
_LOOK_ALIKES = dict.fromkeys("\ufeff\u200b\u200e\u200f", "") | {"\xa0": " ", "\u202f": " ", "−": "-"}

MISSING = r"|\?|[+-]?(nan|inf|infinity)|<?na>?|n/a|null|#(n/a|div/0!|value!|num!|ref!|name\?)"
_MISSING = re.compile(MISSING, re.I)
_DIGITS = r"[+-]?(?=[{0}]?\d)(\d*|[1-9]\d?\d?([{1} '’]\d\d\d)+)([{0}]\d*)?([eE][+-]?\d+)?"
_NUMBER = {mark: re.compile(_DIGITS.format(mark, group), re.A) for mark, group in (".,", ",.")}
_UNIT = r"%|[A-Z]{0,2}\$|[¢£¥\u20a0-\u20c0]"
_WITH_UNIT = re.compile(rf"([+-]?) ?({_UNIT}) ?([+-]?[\d.,].*)|(.*\d) ?({_UNIT})")
_LINES_AFTER_A_UNIT = 200
_FORMULA = re.compile(r"\s*[=+\-@]")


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


def line_count(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10))  # quicker than bytes.count


class Text:
    """A text file as UTF-8 blocks with plain line ends. A byte-order mark overrules `encoding`."""

    def __init__(self, file: File, encoding: str | None = None) -> None:
        self.file, self.path = file, file.path
        self._encoding = _marked_encoding(file.head) or encoding
        try:
            b"a".decode(self._encoding or "utf-8", "ignore")
        except (LookupError, TypeError):
            raise InputError(f"unknown encoding {encoding!r}; use a name such as utf-8 or cp1252") from None
        self._has_warned = False

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """The number of each block's first line, and its lines, each ending in a line feed."""
        errors = "strict" if self._encoding else "surrogateescape"
        decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")(errors)
        line, rest = 1, b""
        with self.file.open() as stream:
            following = stream.read(BLOCK_BYTES)
            while raw := following:
                following = stream.read(BLOCK_BYTES)
                content = rest + self._as_utf8(raw, decoder, line, is_last=not following)
                if not following:
                    content = content.rstrip(b"\x1a")
                    content += b"" if content.endswith(b"\n") else b"\n"
                cut = max(content.rfind(b"\n"), content.rfind(b"\r", 0, -1)) + 1
                rest = content[cut:]
                if cut:
                    yield line, (block := self._tidied(content[:cut], line))
                    line += line_count(block)

    def lines(self) -> list[str]:
        return b"".join(block for _, block in self.blocks()).decode().split("\n")

    def _as_utf8(self, raw: bytes, decoder: codecs.IncrementalDecoder, line: int, is_last: bool) -> bytes:
        if not self._encoding and raw.isascii() and not decoder.getstate()[0]:
            return raw
        try:
            text = decoder.decode(raw, final=is_last)
        except UnicodeError as error:
            line += raw.count(b"\n", 0, getattr(error, "start", 0))
            raise InputError(f"{self.path}, line {line}: not valid {self._encoding}; save the file as UTF-8") from None
        try:
            return text.encode()
        except UnicodeEncodeError as error:
            line += text.count("\n", 0, error.start)
        # Only spelling is at stake: in any code page, numbers are the same and names stay distinct.
        self._tidied(content := text.translate(_WINDOWS_1252).encode(errors="replace"), 1)
        if not self._has_warned:
            self._has_warned = True
            warn(f"{self.path}, line {line}: not UTF-8, so read as Windows-1252; if names look wrong, save it as UTF-8")
        return content

    def _tidied(self, block: bytes, line: int) -> bytes:
        if b"\0" in block or (line == 1 and re.search(b"[\0-\x08]", block[:4096])):
            raise InputError(f"{self.path} is not a text file, or is damaged; save it as plain text, such as CSV")
        if not block.isascii():
            text = block.decode()
            for odd, plain in _LOOK_ALIKES.items():
                text = text.replace(odd, plain)
            block = unicodedata.normalize("NFC", text).encode()
        return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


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


def without_unit(cell: str) -> tuple[str, str]:
    """The cell without a percent or currency sign beside its digits, and that sign."""
    if not (found := _WITH_UNIT.fullmatch(cell)):
        return cell, ""
    return found[4] or found[1] + found[3], found[2] or found[5]


def to_quantity(cell: str, decimal: str = ".") -> float | None:
    """As `to_number`, but it may have a unit. The number is as written: 7% is 7."""
    return to_number(without_unit(cell)[0], decimal)


def as_text(value: object) -> str:
    """A label or a category as it is written, with a whole number free of decimals."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return str(value)


def respelled(cell: str, decimal: str = ".") -> str:
    """The cell, with a number in one spelling, so that 1 and 1.0 are the same in any file."""
    number = to_number(cell, decimal)
    return cell if number is None else as_text(number)


def stem(label: str) -> str:
    """A label without what differs between files: its letter case, a full stop, the form of a number."""
    return respelled(without_unit(label)[0]).rstrip(".").casefold()


def as_csv(header: Sequence[str], columns: Iterable[Sequence[object]]) -> bytes:
    """A file for a spreadsheet. Text that it would run as a formula gets an apostrophe before it."""

    def inert(cells: Sequence[object]) -> Sequence[object]:
        texts = set(cells) if str in set(map(type, cells)) else ()
        formulas = {c: f"'{c}" for c in texts if isinstance(c, str) and _FORMULA.match(c) and to_number(c) is None}
        return [formulas.get(cell, cell) if isinstance(cell, str) else cell for cell in cells] if formulas else cells

    text = io.StringIO()
    rows = itertools.chain([inert(header)], zip(*map(inert, columns), strict=True))
    csv.writer(text, lineterminator="\n").writerows(rows)
    # Without a byte-order mark, a spreadsheet misreads accents.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def twins(words: Iterable[str], plain: Callable[[str], str] = str.casefold) -> list[str]:
    """The first two words that have the same `plain` form, if there are any."""
    spellings: dict[str, str] = {}
    for word in words:
        if (other := spellings.setdefault(plain(word), word)) != word:
            return [other, word]
    return []


def decimal_mark(path: PathLike, rows: Iterable[Row], delimiter: str, fix: str) -> tuple[str, dict[int, str]]:
    """The mark in the first number that only one mark explains. Without one, 1,234 is refused.

    A number with a unit may be a category's name, so plain ones near it go first. If it is in doubt, its refusal
    is returned by its place in the row, for whoever reads it as a number.
    """
    by_unit, last_line, doubt, of_units = None, math.inf, None, dict[int, str]()
    for line, cells in rows:
        if line > last_line:
            break
        for place, cell in enumerate(cells):
            if "," in cell or "." in cell:
                number, unit = without_unit(cell)
                marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(number)]
                if len(marks) == 1 and not unit:
                    return marks[0], {}
                if len(marks) == 1 and not by_unit:
                    by_unit, last_line = marks[0], line + _LINES_AFTER_A_UNIT
                if marks and ("," in cell or delimiter == ";") and cell[0] not in "$£":
                    refusal = f"{path}, line {line}: {cell!r} may have decimals or thousands; {fix}"
                    if unit:
                        of_units.setdefault(place, refusal)
                    else:
                        doubt = doubt or refusal
    if doubt and not by_unit:
        raise InputError(doubt)
    return (by_unit, {}) if by_unit else (".", of_units)


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last that holds something."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def split_rows(path: PathLike, lines: list[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that hold something, unquoted and stripped. The delimiter " " is any blanks."""
    blanks = delimiter == " "
    feed = (" ".join(line.split()) if blanks else line for line in lines)
    # A comment is free text, in which a quote opens nothing.
    feed = (line.replace('"', "") if line.startswith("# ") else line for line in feed)
    reader = csv.reader((line + "\n" for line in feed), delimiter=delimiter, skipinitialspace=True)
    has_sep_line = first_line == 1 and lines[0].strip('" ').lower() == f"sep={delimiter}"
    start = 1
    try:
        for cells in reader:
            # Only an unclosed quote swallows the final line end, or whole rows.
            if cells and (reader.line_num > start or reader.line_num == len(lines)):
                runaway = reader.line_num == len(lines) and cells[-1].endswith("\n")
                spans = any("\n" in cell and (blanks or delimiter in cell) for cell in cells)
                joined = lines[start - 1 : reader.line_num]
                if runaway or (spans and (blanks or _are_rows(joined, delimiter))):
                    raise csv.Error("a quote is not closed")
            cells = [cell.strip() for cell in cells]
            if any(cells) and not (start == 1 and has_sep_line):
                yield start + first_line - 1, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {start + first_line - 1}: {error}; check the quotes on that line") from None


def _are_rows(lines: list[str], delimiter: str) -> bool:
    """Whether the lines that a quote joins are rows of their own, and not one with free text."""
    try:
        next(csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return len({line.count(delimiter) for line in lines}) == 1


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
