"""An opened table of any format, and how its columns are collected as numbers or as words."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike, check_memory
from torchdec._utils.text import MISSING, is_missing, shown, to_number, to_quantity

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Style:
    """How a file is written, as far as the user has said. What is None is read from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheets: Sequence[str | None] = (None,)  # of a workbook, by preference; None is its first
    by_name: bool = False  # whether the user has named a column, and so expects a header
    least_columns: int = 2
    decimal_option: str = "data.decimal"  # what messages call the way to set `decimal`


class Block(NamedTuple):
    """Some rows of a sheet."""

    lines: np.ndarray  # of each row
    columns: list[pa.Array | np.ndarray]  # cells, or numbers that are finite or NaN
    share: float  # of the whole file


class Sheet:
    path: PathLike
    names: list[str] | None  # the header, if there is one
    width: int
    unit = "line"  # what messages count the rows in
    nominal: Collection[int] = ()  # the columns that the file itself declares to be categories
    trailing_index = 0  # how many of the last columns are a data frame's named index
    doubtful_marks: Mapping[int, str] = {}  # by column, why its numbers with a unit cannot be read
    empty_rows: Collection[int] = ()  # the lines so far that were skipped for having no value

    def blocks(self, columns: Sequence[int], numbers: Collection[int]) -> Iterator[Block]:
        """`numbers` are the columns that may come as numbers, if they are written plainly."""
        raise NotImplementedError

    def decimal_mark(self, columns: Sequence[int]) -> str:
        return "."

    def first_row(self) -> Sequence[str]:
        """Its cells, if they are at hand."""
        return ()

    def title(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({shown(self.names[column])})" if self.names else "")

    @cached_property
    def keys(self) -> list[str]:
        """What each column is called in a stored model, and matched by in another file."""
        keys, seen = [], Counter[str]()
        for number, name in enumerate(self.names or [""] * self.width, 1):
            seen[name] += 1
            key = name if seen[name] == 1 else f"{name} ({seen[name]})"
            keys.append(key if name else f"column {number}")
        return keys


class Words(NamedTuple):
    """A column of text: row k holds values[codes[k]]."""

    codes: np.ndarray
    values: list[str]

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.values))

    def map(self, function: Callable[[str], object], dtype: type | None = None) -> np.ndarray:
        """The function of each row's word. It is called once for each distinct word."""
        return np.array([function(value) for value in self.values], dtype)[self.codes]

    def at(self, row: int) -> str:
        return self.values[self.codes[row]]


@dataclass
class Table:
    sheet: Sheet
    decimal: str
    lines: np.ndarray
    numbers: np.ndarray  # the numeric feature columns side by side, with NaN for a missing value
    slots: dict[int, int]  # for each of those, its place in `numbers`
    others: dict[int, np.ndarray | Words]  # the label, and the columns that were read as words
    units: dict[int, str] = field(default_factory=dict)  # the signs, such as %, that numbers were written with
    as_written: Collection[int] = ()  # the columns in which 030 and 30, or 2.10 and 2.1, are two categories

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, column: int) -> np.ndarray | Words:
        return self.numbers[:, self.slots[column]] if column in self.slots else self.others[column]

    def words(self, column: int) -> Words:
        """A column that was collected as words."""
        values = self[column]
        assert isinstance(values, Words)
        return values

    def quantities(self, column: int) -> np.ndarray:
        """A column of words as numbers, which may have a unit. Other words give NaN."""
        if column in self.sheet.doubtful_marks:
            raise InputError(self.sheet.doubtful_marks[column])
        return self.words(column).map(lambda cell: to_quantity(cell, self.decimal), float)

    @cached_property
    def sums(self) -> np.ndarray:
        """Of all columns of `numbers` in one pass, which is quicker. A missing value gives NaN."""
        return self.numbers.sum(0)

    def missing(self, column: int) -> np.ndarray:
        if column in self.slots and not np.isnan(self.sums[self.slots[column]]):
            return np.zeros(len(self), bool)
        values = self[column]
        return values.map(is_missing, bool) if isinstance(values, Words) else np.isnan(values)

    def place(self, row: int, column: int) -> str:
        return f"{self.sheet.path}, {self.sheet.unit} {self.lines[row]}, {self.sheet.title(column)}"

    def only(self, rows: np.ndarray) -> Table:
        others = {
            column: Words(each.codes[rows], each.values) if isinstance(each, Words) else each[rows]
            for column, each in self.others.items()
        }
        return replace(self, lines=self.lines[rows], numbers=self.numbers[rows], others=others)

    def with_empty_rows(self) -> Table:
        """With missing values for the rows that the sheet has skipped, unless they are at its end."""
        lines = np.array(sorted(line for line in self.sheet.empty_rows if line < self.lines[-1]), np.int64)
        places = np.searchsorted(self.lines, lines)
        others = {
            column: Words(np.insert(each.codes, places, len(each.values)), [*each.values, ""])
            if isinstance(each, Words)
            else np.insert(each, places, np.nan)
            for column, each in self.others.items()
        }
        numbers = np.insert(self.numbers, places, np.nan, axis=0)
        return replace(self, lines=np.insert(self.lines, places, lines), numbers=numbers, others=others)


def collect(
    sheet: Sheet,
    features: list[int],
    label: int | None,
    as_text: bool,
    before: float = math.inf,
    texts: Collection[int] = (),
    coded: Collection[int] = (),
) -> Table:
    """These columns, up to the line `before`. Each is read as numbers until a word turns up.

    With `as_text`, the label is read as words in any case, and so are the `texts` and the `coded`. The last
    say nothing of the decimal mark: a diagnosis is 250.1 in any country.
    """
    columns = [*features, *([] if label is None else [label])]
    words = {*texts, *coded, label} if as_text else {*texts, *coded}
    decimal = sheet.decimal_mark([column for column in columns if column not in coded] or columns)
    first = enumerate(sheet.first_row())  # which mostly spares a second pass
    words |= {column for column, cell in first if not is_missing(cell) and to_number(cell, decimal) is None}
    columns = list(dict.fromkeys([*texts, *columns]))
    while True:
        numeric = [column for column in columns if column not in words]
        slots = {c: slot for slot, c in enumerate(c for c in features if c not in words)}
        lines, matrix, rows, done = [], np.empty((0, len(slots))), 0, 0.0
        parts: dict[int, list[pa.Array]] = {c: [] for c in columns if c not in slots}
        for block in sheet.blocks(columns, set(numeric) if decimal == "." else ()):
            count = int(np.searchsorted(block.lines, before))
            arrays = dict(zip(columns, (array[:count] for array in block.columns), strict=True))
            numbers = {column: _numbers(arrays[column], decimal) for column in numeric}
            if found := {column for column, values in numbers.items() if values is None}:
                words |= found
                break
            done += block.share
            if rows + count > len(matrix):  # room for the whole file: unused pages cost nothing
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
            others = {c: _words(p) if c in words else joined(p, float) for c, p in parts.items()}
            return Table(sheet, decimal, joined(lines, np.int64), matrix[:rows], slots, others)


def joined(parts: list[np.ndarray], dtype: type) -> np.ndarray:
    """The vectors concatenated. Each is freed once copied, so the memory is not needed twice."""
    stop = sum(map(len, parts))
    result: np.ndarray = np.empty(stop, dtype)
    while parts:
        part = parts.pop()
        result[stop - len(part) : stop] = part
        stop -= len(part)
    return result


def _numbers(array: pa.Array | np.ndarray, decimal: str) -> np.ndarray | None:
    """None if the column holds a word. Each way is slower than the last, and reads more forms."""
    import pyarrow.compute as pc

    if isinstance(array, np.ndarray):
        return array
    if decimal == "." or not pc.any(pc.match_substring(array, ".")).as_py():
        plain = array if decimal == "." else pc.replace_substring(array, ",", ".")
        if (values := _finite(plain)) is not None:
            return values
        plain = pc.utf8_trim_whitespace(plain)
        missing = pc.match_substring_regex(plain, f"^({MISSING})$", ignore_case=True)
        if (values := _finite(pc.if_else(missing, None, plain))) is not None:
            return values
    distinct = _dictionary(array)
    known = []
    for cell in distinct.dictionary.to_pylist():
        if (value := math.nan if is_missing(cell) else to_number(cell, decimal)) is None:
            return None
        known.append(value)
    return np.array(known)[distinct.indices.to_numpy()]


def _finite(array: pa.Array) -> np.ndarray | None:
    try:
        array[:8].cast("float64")  # a cast that fails takes long
        values = array.cast("float64").to_numpy(zero_copy_only=False)
    except ValueError:
        return None
    is_finite = np.count_nonzero(np.isfinite(values)) == len(array) - array.null_count
    return values if is_finite else None


def _dictionary(array: pa.Array) -> pa.DictionaryArray:
    import pyarrow.compute as pc

    return pc.utf8_trim_whitespace(array).dictionary_encode()


def _words(parts: list[pa.DictionaryArray]) -> Words:
    known: dict[str, int] = {}
    codes = []
    for part in parts:
        numbers = [known.setdefault(value, len(known)) for value in part.dictionary.to_pylist()]
        codes.append(np.array(numbers, np.int32)[part.indices.to_numpy()])
    return Words(joined(codes, np.int32), list(known))
