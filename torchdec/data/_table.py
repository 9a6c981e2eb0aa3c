"""From an opened table to its label and its feature columns, with every fault named by its place."""

from __future__ import annotations

import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.text import is_missing, is_number, shown, to_number
from torchdec.data._delimited import Delimited
from torchdec.data._header import has_years
from torchdec.data._labels import parse_labels
from torchdec.data._sheet import Sheet, Table, Words, collect

_LABEL_NAMES = ("label", "labels", "class", "target")
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|all", re.I)
_MOST_FAULTS_SHOWN = 30


@dataclass(frozen=True)
class Options:
    """What the user said about a table's columns. `from_file` explains each."""

    label: str | int | None = None
    ignore: Sequence[str | int] = ()
    header: bool | None = None
    text_labels: bool = False
    encode: bool = False
    categorical: Sequence[str | int] = ()
    missing: str = "refuse"
    skip_ids: bool = False


@dataclass
class Labelled:
    """
    Attributes:
        features, categorical: Columns of the table; the second are those to be taken as categories in any case.
        notes: What was done to the rows.
    """

    table: Table
    labels: np.ndarray
    label: int
    features: list[int]
    categorical: set[int]
    notes: list[str] = field(default_factory=list)

    @property
    def source(self) -> str:
        return f"{self.table.sheet.path}, {self.table.sheet.title(self.label)}"

    def only(self, rows: np.ndarray) -> Labelled:
        return Labelled(
            self.table.only(rows), self.labels[rows], self.label, self.features, self.categorical, self.notes
        )


def read_table(sheet: Sheet, options: Options) -> Labelled:
    path = sheet.path
    label, features = _chosen_columns(sheet, options)
    categorical = {column_of(sheet, column) for column in options.categorical}
    categorical |= set(sheet.nominal if options.encode else ())
    words = [label] * options.text_labels
    table = collect(sheet, features, label, words)
    if not len(table):
        raise InputError(f"{path} holds no rows")
    if _ends_in_totals(table, label):
        line = table.lines[-1]
        warnings.warn(
            f"{path}, {sheet.unit} {line}: this row holds the totals of the rest, and is left out", stacklevel=2
        )
        table = collect(sheet, features, label, words, before=line)
    if isinstance(sheet, Delimited) and not sheet.names:
        _question_first_row(sheet, table, label, options)
    if faults := faults_in(table, features, options, categorical):
        raise InputError(faults)

    notes = []
    if options.missing != "refuse":
        lacking = table.gaps(label) if not options.text_labels else _words_of(table[label]).where(lambda cell: not cell)
        gaps = [table.gaps(column) for column in features] if options.missing == "drop" else []
        if (dropped := np.any([lacking, *gaps], axis=0)).all():
            raise InputError(f"{path}: every row has a gap{'; set data.missing=fill' * bool(gaps) or ' in its label'}")
        if dropped.any():
            cause = f"{np.sum(gaps) + lacking.sum():,} gaps" if gaps else "no label"
            notes.append(f"{path}: {dropped.sum():,} of {len(table):,} rows are left out, with {cause}")
            table = table.only(np.flatnonzero(~dropped))
    return Labelled(table, labels_in(table, label, options.text_labels), label, features, categorical, notes)


def labels_in(table: Table, label: int, as_words: bool) -> np.ndarray:
    values = table[label]
    if isinstance(values, np.ndarray) and not np.isnan(values).any():
        return values
    if isinstance(values, np.ndarray):  # read again, to tell how the gap is spelled
        values = _words_of(collect(table.sheet, [], label, [label], before=table.lines[-1] + 1)[label])
    return parse_labels(values, lambda row: table.place(row, label), table.decimal, as_words)


def faults_in(table: Table, features: Sequence[int], options: Options, categorical: set[int]) -> str:
    """A line for each column that cannot be used as the options stand, by the place of its first fault."""
    found = []
    for column in features:
        values, takes_words = table[column], options.encode or column in categorical
        if isinstance(values, Words) and column not in categorical:
            is_word = np.array(
                [not is_missing(cell) and to_number(cell, table.decimal) is None for cell in values.values]
            )
            is_typo = _is_mostly_numbers(values, is_word)
            if (is_typo or not (takes_words or options.skip_ids)) and is_word[values.codes].any():
                row = int(np.argmax(is_word[values.codes]))
                found.append((row, column, _problem(values.values[values.codes[row]], table, column, row, is_typo)))
                continue
        if options.missing == "refuse" and (gaps := table.gaps(column)).any():
            more = f", as in {gaps.sum() - 1:,} more rows" if gaps.sum() > 1 else ""
            remedy = f"set data.missing=fill or drop, or correct it ({_leave_out(column)})"
            found.append((int(np.argmax(gaps)), column, f"the value is missing or not finite{more}; {remedy}"))
    lines = [f"{table.place(row, column)}: {problem}" for row, column, problem in sorted(found)]
    if len(lines) > _MOST_FAULTS_SHOWN:
        lines[_MOST_FAULTS_SHOWN:] = [f"and so on, in {len(lines) - _MOST_FAULTS_SHOWN:,} more columns"]
    return "\n".join(
        [*lines, *["data=table encodes text and fills gaps by itself."] * (len(lines) > 1 and not options.encode)]
    )


def column_of(sheet: Sheet, column: str | int) -> int:
    """The position of a column given by name, or by number: from 0, or from the end if negative."""
    path, names, width = sheet.path, sheet.names, sheet.width
    if isinstance(column, str) or (not -width <= column < width and str(column) in (names or ())):
        column = str(column)
        for spell in (str, str.casefold):
            found = [
                place
                for place, name in enumerate(names or ())
                if spell(name) == spell(unicodedata.normalize("NFC", " ".join(column.split())))
            ]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f"{path} has {len(found)} columns named {column!r}; give its number, from 0")
        listed = ", ".join(map(shown, names[:12])) + ", ..." * (width > 12) if names else "no header"
        raise InputError(f"{path} has no column named {column!r}; it has {listed}")
    if not -width <= column < width:
        raise InputError(f"{path} has no column {column}; its {width} columns are numbered 0 to {width - 1}")
    if names and str(column) in names and names[column] != str(column):
        raise InputError(
            f"{path}: {column} is the name of one column and the number of another; "
            f"count from the end: {names.index(str(column)) - width} or {column % width - width}"
        )
    return column % width


def _chosen_columns(sheet: Sheet, options: Options) -> tuple[int, list[int]]:
    path, names, width = sheet.path, sheet.names, sheet.width
    label = column_of(sheet, -1 if options.label is None else options.label)
    left_out = {label, *(column_of(sheet, column) for column in options.ignore)}
    for column in range(width):  # pandas and R write row numbers under no name
        if not names or names[column]:
            break
        if column not in left_out:
            warnings.warn(f"{path}: column {column + 1} has no name, so it is not used as a feature", stacklevel=2)
            left_out.add(column)
    kept = [column for column in range(width) if column not in left_out]
    if not kept:
        raise InputError(f"{path} has no feature column besides the label")

    if names and options.label is None and names[label].casefold() not in _LABEL_NAMES:
        for column in kept:
            if names[column].casefold() in _LABEL_NAMES:
                warnings.warn(
                    f"{path}: the label is the last column, {shown(names[label])}, and {sheet.title(column)} is a "
                    "feature; set data.label to choose",
                    stacklevel=2,
                )
    return label, kept


def _question_first_row(sheet: Delimited, table: Table, label: int, options: Options) -> None:
    """In a table without a header."""
    first_row = sheet.head[0][1]
    if options.header is None and (has_years(sheet.head) or _may_be_header(first_row[: sheet.width], table[label])):
        raise InputError(
            f"{sheet.path}, line {table.lines[0]}: this may be a header with numbers as names, or a row of data; "
            "set data.header=true or data.header=false"
        )
    if options.label is None and len(first_row) > sheet.width:
        warnings.warn(
            f"{sheet.path}: the last column is empty, so the label is {sheet.title(label)}; "
            f"data.label={label}, which counts from 0, confirms that, and another value chooses otherwise",
            stacklevel=2,
        )


def _may_be_header(cells: list[str], labels: np.ndarray | Words) -> bool:
    """Whether the first row, though numeric, stands out as names do: 0,1,2,3 or 400,410,420,class."""
    if len(cells) > 2 and cells == list(map(str, range(len(cells)))):
        return True
    if not isinstance(labels, Words):
        return False
    counts, first = Counter(dict(zip(labels.values, labels.counts(), strict=True))), labels.values[labels.codes[0]]
    if counts.pop(first) > 1 or is_number(first) or is_missing(first) or not counts:
        return False
    return first.casefold() in _LABEL_NAMES or all(map(is_number, counts)) or min(counts.values()) >= 10


def _ends_in_totals(table: Table, label: int) -> bool:
    """Whether the last row holds the sums of the columns: of most, or of one if the row says "Total"."""
    if len(table) < 5:
        return False
    columns = [table.numbers, *(each[:, None] for each in table.others.values() if isinstance(each, np.ndarray))]
    last = np.concatenate([each[-1] for each in columns])
    first = np.nansum(table.numbers, axis=0) if np.isnan(table.sums).any() else table.sums
    sums = np.concatenate([first, *(np.nansum(each, axis=0) for each in columns[1:])]) - last
    is_sum = (np.abs(last - sums) <= 0.01 * np.abs(sums)) & (sums != 0)
    if not is_sum.any():
        return False
    terms = np.concatenate([np.count_nonzero(each[:-1], axis=0) for each in columns])
    words = [each.values[each.codes[-1]] for each in table.others.values() if isinstance(each, Words)]
    says_so = any(_TOTAL.fullmatch(word.rstrip(":")) for word in words) or table.gaps(label)[-1]
    if not says_so:  # a small whole number is a sum by chance
        largest = np.concatenate([np.fmax.reduce(np.abs(each[:-1]), axis=0) for each in columns])
        is_sum &= (np.abs(last) > largest) | ((last % 0.5 != 0) & (np.abs(last - sums) <= 1e-6 * np.abs(sums)))
    matches = int((is_sum & (terms >= 3)).sum())
    return matches >= (1 if says_so else max(2, 0.6 * np.count_nonzero((terms >= 3) & ~np.isnan(last))))


def _is_mostly_numbers(values: Words, is_word: np.ndarray) -> bool:
    """Then a word in it is more likely a slip than a category."""
    is_value = ~is_word & ~np.array([is_missing(cell) for cell in values.values])
    counts = values.counts()
    fractions = sum("." in cell or "," in cell for cell in itertools.compress(values.values, is_value))
    share = counts[is_value].sum() / max(1, counts[is_value | is_word].sum())
    return bool((is_value.sum() > 10 and share >= 0.9) or (fractions > 5 and share >= 0.25))


def _words_of(values: np.ndarray | Words) -> Words:
    assert isinstance(values, Words)
    return values


def _leave_out(column: int) -> str:
    return f"data.ignore=[{column}], which counts from 0, leaves the column out"


def _problem(cell: str, table: Table, column: int, row: int, is_typo: bool) -> str:
    """Why a word among the features was refused, and what to do."""
    if to_number(cell, "," if table.decimal == "." else ".") is not None:
        return f"{shown(cell)} does not fit the file's decimal mark {table.decimal!r}; use one mark throughout"
    if is_typo or any(map(is_number, re.split(r"[\s()%$€£]+", cell))):
        remedy = f"correct that row, or set data.categorical=[{column}]"
        return f"{shown(cell)} is not a finite number; {remedy} ({_leave_out(column)})"
    return (
        f"{shown(cell)} is not a finite number; set data.encode=true if the column holds categories, "
        f"data.label={column} if it is the label, or data.ignore=[{column}] to leave it out (both count from 0)"
        + ("" if table.sheet.names or row else ", or data.header=true if this line is a header")
    )
