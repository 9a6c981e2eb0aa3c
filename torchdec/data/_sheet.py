"""An opened table of any format, and how its columns are collected as numbers or as words."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchdec._utils.files import PathLike, check_memory
from torchdec._utils.text import GAP, is_missing, shown, to_number


class Block(NamedTuple):
    """Some rows: the line of each, an Arrow array of text or numbers for each column, and their share of the file."""

    lines: np.ndarray
    columns: list[Any]
    share: float


class Sheet:
    """
    Attributes:
        names: The header, if there is one.
        unit: What the rows are counted in, for messages.
        nominal: The columns that the file itself declares to be categories.
    """

    path: PathLike
    names: list[str] | None
    width: int
    unit = "line"
    nominal: Collection[int] = ()

    def blocks(self, columns: Sequence[int], numbers: Collection[int]) -> Iterator[Block]:
        """`numbers` are the columns that may come as numbers, if they are written plainly."""
        raise NotImplementedError

    def decimal_mark(self, columns: Sequence[int]) -> str:
        return "."

    def title(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({shown(self.names[column])})" if self.names else "")

    def key(self, column: int) -> str:
        """What a column is called in a stored model, and matched by in another file."""
        if not (self.names and self.names[column]):
            return f"column {column + 1}"
        earlier = self.names[:column].count(self.names[column])
        return f"{self.names[column]} ({earlier + 1})" if earlier else self.names[column]


class Words(NamedTuple):
    """A column of text: row k holds values[codes[k]]."""

    codes: np.ndarray
    values: list[str]

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.values))

    def where(self, test: Any) -> np.ndarray:
        return np.array([bool(test(value)) for value in self.values], dtype=bool)[self.codes]


@dataclass
class Table:
    """
    Attributes:
        numbers: The feature columns that hold only numbers and gaps, side by side, with NaN for a gap.
        slots: For each of those, its place in `numbers`.
        others: The label, and the columns of words.
    """

    sheet: Sheet
    decimal: str
    lines: np.ndarray
    numbers: np.ndarray
    slots: dict[int, int]
    others: dict[int, np.ndarray | Words] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, column: int) -> np.ndarray | Words:
        return self.numbers[:, self.slots[column]] if column in self.slots else self.others[column]

    @cached_property
    def sums(self) -> np.ndarray:
        """Of the columns of `numbers`, and NaN for one with a gap. One pass is quicker than one for each."""
        return self.numbers.sum(0)

    def gaps(self, column: int) -> np.ndarray:
        if column in self.slots and not np.isnan(self.sums[self.slots[column]]):
            return np.zeros(len(self), bool)
        values = self[column]
        return values.where(is_missing) if isinstance(values, Words) else np.isnan(values)

    def place(self, row: int, column: int) -> str:
        return f"{self.sheet.path}, {self.sheet.unit} {self.lines[row]}, {self.sheet.title(column)}"

    def only(self, rows: np.ndarray) -> Table:
        others = {
            column: Words(values.codes[rows], values.values) if isinstance(values, Words) else values[rows]
            for column, values in self.others.items()
        }
        return replace(self, lines=self.lines[rows], numbers=self.numbers[rows], others=others)


def collect(
    sheet: Sheet, features: Sequence[int], label: int | None, words: Collection[int] = (), before: float = math.inf
) -> Table:
    """These columns, up to the line `before`. Those that are not known to be `words` are tried as numbers."""
    columns, words = [*features, *([] if label is None else [label])], set(words)
    decimal = sheet.decimal_mark(columns)
    while True:
        slots = {column: slot for slot, column in enumerate(column for column in features if column not in words)}
        lines, matrix, rows, done = [], np.empty((0, len(slots))), 0, 0.0
        parts: dict[int, list[Any]] = {column: [] for column in columns if column not in slots}
        for block in sheet.blocks(columns, set(columns) - words if decimal == "." else ()):
            count = int(np.searchsorted(block.lines, before))
            arrays = dict(zip(columns, (array[:count] for array in block.columns), strict=True))
            numbers = {column: _numbers(array, decimal) for column, array in arrays.items() if column not in words}
            if found := {column for column, values in numbers.items() if values is None}:
                words |= found
                break
            done += block.share
            if rows + count > len(matrix):  # room for the whole file by its rows so far; unused pages cost nothing
                expected = math.ceil((rows + count) / min(done or 1.0, 1.0))
                check_memory(sheet.path, 8 * expected * len(columns))
                matrix, earlier = np.empty((expected + expected // 8, len(slots))), matrix[:rows]
                matrix[:rows] = earlier
            if slots:
                matrix[rows : rows + count] = np.array([numbers[column] for column in slots]).T
            rows += count
            for column, part in parts.items():
                part.append(_dictionary(arrays[column]) if column in words else numbers[column])
            lines.append(block.lines[:count])
        else:
            others = {c: _words(part) if c in words else joined(part, np.empty(0)) for c, part in parts.items()}
            return Table(sheet, decimal, joined(lines, np.empty(0, np.int64)), matrix[:rows], slots, others)


def joined(parts: list[np.ndarray], like: np.ndarray) -> np.ndarray:
    """The parts one after another. Each is given up once it is copied, so that the memory is not needed twice."""
    result = np.empty((sum(map(len, parts)), *like.shape[1:]), like.dtype)
    stop = len(result)
    while parts:
        part = parts.pop()
        result[stop - len(part) : stop] = part
        stop -= len(part)
    return result


def _numbers(array: Any, decimal: str) -> np.ndarray | None:
    """None if the column holds a word. Each way is slower than the one before, and takes more spellings."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_string(array.type):
        values = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values
    if decimal == "." or not pc.any(pc.match_substring(array, ".")).as_py():
        plain = array if decimal == "." else pc.replace_substring(array, ",", ".")
        if (values := _finite(plain)) is not None:
            return values
        plain = pc.utf8_trim_whitespace(plain)
        is_gap = pc.match_substring_regex(plain, f"^({GAP})$", ignore_case=True)
        if (values := _finite(pc.if_else(is_gap, None, plain))) is not None:
            return values
    distinct = _dictionary(array)
    known = []
    for cell in distinct.dictionary.to_pylist():
        if (value := math.nan if is_missing(cell) else to_number(cell, decimal)) is None:
            return None
        known.append(value)
    return np.array(known)[distinct.indices.to_numpy()]


def _finite(array: Any) -> np.ndarray | None:
    import pyarrow as pa

    try:
        array[:8].cast(pa.float64())  # a cast that fails takes long
        values = array.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return values if np.count_nonzero(np.isfinite(values)) == len(array) - array.null_count else None


def _dictionary(array: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.utf8_trim_whitespace(array.cast(pa.string()).fill_null("")).dictionary_encode()


def _words(parts: list[Any]) -> Words:
    known: dict[str, int] = {}
    codes = []
    for part in parts:
        numbers = [known.setdefault(value, len(known)) for value in part.dictionary.to_pylist()]
        codes.append(np.array(numbers, np.int32)[part.indices.to_numpy()])
    return Words(joined(codes, np.empty(0, np.int32)), list(known))
