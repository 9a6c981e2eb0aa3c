"""From an opened table to its label and feature columns."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchdec._utils.errors import InputError, counted, warn
from torchdec._utils.text import is_missing, is_number, respelled, shown
from torchdec.data.readers.delimited import Delimited
from torchdec.data.readers.header import has_years
from torchdec.data.readers.labels import parse_labels
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Sheet, Table, Words, collect
from torchdec.data.tables.cleaning import with_quantities, without_codes
from torchdec.data.tables.encoding import in_one_case
from torchdec.data.tables.faults import check_features

_LABEL_NAMES = ("label", "labels", "class", "target")
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|all", re.I)


class Chosen(NamedTuple):
    """Columns by their numbers."""

    label: int
    features: list[int]
    groups: list[int]


@dataclass
class Labelled:
    table: Table
    labels: np.ndarray
    label: int  # its column
    features: list[int]
    categorical: set[int]  # the columns to be taken as categories in any case
    named: set[int]  # those of them that the user has named
    confirmed: set[int]  # the columns that the user vouches for
    groups: list[int]
    codes: dict[int, list[str]]  # for a missing value, by column
    notes: list[str]  # what was done to the rows
    dropped: Counter[int]  # the missing values in the rows that were left out, by column
    rows_left_out: int

    @property
    def source(self) -> str:
        return f"{self.table.sheet.path}, {self.table.sheet.title(self.label)}"

    @cached_property
    def columns(self) -> dict[str, int]:
        """The feature columns by their keys."""
        return {self.table.sheet.keys[column]: column for column in self.features}

    def only(self, rows: np.ndarray) -> Labelled:
        return replace(self, table=self.table.only(rows), labels=self.labels[rows])

    def group_of_rows(self) -> Words:
        first, *others = (self.table.words(column) for column in self.groups)
        for other in others:
            pairs, codes = np.unique(np.column_stack([first.codes, other.codes]), axis=0, return_inverse=True)
            first = Words(codes.ravel(), [f"{first.values[j]}\t{other.values[k]}" for j, k in pairs.tolist()])
        return first


def read_table(sheet: Sheet, chosen: Chosen, options: Options) -> Labelled:
    path, as_text = sheet.path, options.text_labels or bool(options.positive)
    label, features, groups = chosen
    named = {position(sheet, column) for column in options.categorical}
    categorical = named | set(sheet.nominal if options.encode else ())
    numeric = [column for column in features if column not in categorical]
    as_written = features if options.reader_version > 2 else []
    coded = named.intersection(as_written)
    codes = _codes(sheet, options, [*features, label], groups)

    def read(before: float = math.inf) -> Table:
        table = without_codes(collect(sheet, features, label, as_text, before, groups, coded), codes)
        table.as_written = set(as_written)
        return table if options.reader_version == 1 else with_quantities(table, numeric, None if as_text else label)

    if not len(table := read()):
        raise InputError(f"{path} holds no rows")
    if _ends_in_totals(table, label):
        warn(f"{path}, {sheet.unit} {table.lines[-1]}: this row holds the totals of the rest, and is left out")
        table = read(before=table.lines[-1])
    if isinstance(sheet, Delimited) and not sheet.names:
        _question_first_row(sheet, table, label, options)
    check_features(table, features, options, categorical)

    notes, in_dropped, all_rows = [], Counter[int](), len(table)
    if options.missing != "refuse":
        drops = options.missing == "drop"
        missing = {label: table.words(label).map(len) == 0 if options.text_labels else table.missing(label)}
        missing |= {column: table.missing(column) for column in (*features, *groups) if drops}
        if (dropped := np.any([*missing.values()], axis=0)).all():
            ending = "; set data.missing=fill" if drops else " in its label"
            raise InputError(f"{path}: every row has a missing value{ending}")
        if dropped.any():
            in_dropped.update({column: int(rows.sum()) for column, rows in missing.items()})
            rows = f"{dropped.sum():,} of {len(table):,} rows"
            cause = counted(in_dropped.total(), "missing value") if drops else "no label"
            notes.append(f"{path}: {rows} are left out, with {cause}")
            table = table.only(np.flatnonzero(~dropped))
    for group in groups:
        if (lacks := table.missing(group)).any():
            fix = "fill it in, or set data.missing=drop"
            raise InputError(f"{table.place(int(np.argmax(lacks)), group)}: the row's group is missing; {fix}")
    labels = _labels(table, label, options, codes.get(label, ()))
    confirmed, left_out = _confirmed(sheet, options, label), all_rows - len(table)
    return Labelled(
        table, labels, label, features, categorical, named, confirmed, groups, codes, notes, in_dropped, left_out
    )


def _confirmed(sheet: Sheet, options: Options, label: int) -> set[int]:
    """By the names that messages give them, too."""
    places = {"label": label} | {key: column for column, key in enumerate(sheet.keys)}
    return {places[str(given)] if given in places else position(sheet, given) for given in options.confirmed}


def _codes(sheet: Sheet, options: Options, columns: list[int], groups: list[int]) -> dict[int, list[str]]:
    """Codes for all columns are not for the group's, where 999 is an id."""
    found: dict[int, list[str]] = {}
    for given, codes in options.missing_values.items():
        for column in columns if given is None else {position(sheet, given)}.intersection(columns + groups):
            found.setdefault(column, []).extend(codes)
    return found


def _labels(table: Table, label: int, options: Options, codes: Sequence[str]) -> np.ndarray:
    values = table[label]
    if isinstance(values, np.ndarray):
        if not np.isnan(values).any():
            return values
        # Read again, to tell how the missing label is spelt.
        again = collect(table.sheet, [], label, True, before=table.lines[-1] + 1)
        values = without_codes(again, {label: codes}).words(label)
    elif options.positive and (options.text_labels or not table.missing(label).any()):
        return values.map(lambda word: respelled(word, table.decimal))  # numbers and words may be mixed
    elif options.encode and not options.text_labels and options.reader_version > 2:
        values = _in_one_case(values)
    return parse_labels(values, lambda row: table.place(row, label), table.decimal, options.text_labels)


def _in_one_case(cells: Words) -> Words:
    """Classes are matched as categories are."""
    counts = Counter[str]()
    for cell, count in zip(cells.values, cells.counts().tolist(), strict=True):
        counts[cell] += count
    kept = {word: place for place, word in enumerate(in_one_case({"": +counts}))}
    folded = {word.casefold(): place for word, place in kept.items()}
    return Words(cells.map(lambda cell: kept.get(cell, folded.get(cell.casefold(), 0)), np.int32), list(kept))


def position(sheet: Sheet, column: str | int) -> int:
    """Of a column given by name, or by number: from 0, or from the end if negative."""
    path, names, width, name = sheet.path, sheet.names or [], sheet.width, str(column)
    if not isinstance(column, str) and -width <= column < width:
        if name in names and names[column] != name:
            raise InputError(
                f"{path}: {column} is the name of one column and the number of another; "
                f"count from the end: {names.index(name) - width} or {column % width - width}"
            )
        return column % width
    if not isinstance(column, str) and name not in names:
        raise InputError(f"{path} has no column {column}; its {width} columns are numbered 0 to {width - 1}")
    plain = unicodedata.normalize("NFC", " ".join(name.split()))
    for spell in (str, str.casefold):
        found = [place for place, other in enumerate(names) if spell(other) == spell(plain)]
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} columns named {name!r}; give its number, from 0")
        if found:
            return found[0]
    listed = ", ".join(map(shown, names[:12])) + ", ..." * (width > 12) if names else "no header"
    hint = ". Several go in brackets, as in [a,b]" * ("," in name)
    raise InputError(f"{path} has no column named {name!r}; it has {listed}{hint}")


def chosen_columns(sheet: Sheet, options: Options) -> Chosen:
    path, names = sheet.path, sheet.names or []
    last = sheet.width - 1 - (0 if options.reader_version == 1 else sheet.trailing_index)
    label = last if options.label is None else position(sheet, options.label)
    groups = list(dict.fromkeys(position(sheet, column) for column in options.group))
    if label in groups:
        raise InputError(f"{path}: {sheet.title(label)} is both the label and the group; check data.label")
    left_out = set(groups)
    if len(groups) > 1:
        left_out -= {position(sheet, column) for column in options.categorical}
    left_out |= {label, *(position(sheet, column) for column in options.ignore)}
    if options.columns is not None:
        left_out |= set(range(sheet.width)) - {position(sheet, column) for column in options.columns}
    for column, name in enumerate(names):  # pandas and R write row numbers under no name
        if name:
            break
        if column not in left_out:
            warn(f"{path}: column {column + 1} has no name, so it is not used as a feature")
            left_out.add(column)
    kept = [column for column in range(sheet.width) if column not in left_out]
    if not kept:
        raise InputError(f"{path} has no feature column besides the label")
    if names and options.label is None and names[label].casefold() not in _LABEL_NAMES:
        chosen = f"{path}: the label is the last column, {shown(names[label])}"
        for title in (sheet.title(c) for c in kept if names[c].casefold() in _LABEL_NAMES):
            fault = f"{chosen}, and {title} is a feature; set data.label to choose"
            if options.encode and options.reader_version > 2:
                raise InputError(fault)
            warn(fault)
    return Chosen(label, kept, groups)


def _question_first_row(sheet: Delimited, table: Table, label: int, options: Options) -> None:
    """In a table without a header."""
    first_row = sheet.head[0][1]
    if options.header is None and _may_be_header(sheet, table[label]):
        raise InputError(
            f"{sheet.path}, line {table.lines[0]}: this may be a header with numbers as names, "
            "or a row of data; set data.header=true or data.header=false"
        )
    if options.label is None and len(first_row) > sheet.width:
        warn(
            f"{sheet.path}: the last column is empty, so the label is {sheet.title(label)}; "
            f"data.label={label}, which counts from 0, confirms that, and another value chooses otherwise"
        )


def _may_be_header(sheet: Delimited, labels: np.ndarray | Words) -> bool:
    """Whether the first row, though numeric, stands out as names do: 0,1,2 or 400,410,class."""
    cells = sheet.head[0][1][: sheet.width]
    if has_years(sheet.head) or (len(cells) > 2 and cells == list(map(str, range(len(cells))))):
        return True
    if not isinstance(labels, Words):
        return False
    first, counts = labels.at(0), dict(zip(labels.values, labels.counts(), strict=True))
    if counts.pop(first) > 1 or is_number(first) or is_missing(first) or not counts:
        return False
    is_odd_one_out = all(map(is_number, counts)) or min(counts.values()) >= 10
    return is_odd_one_out or first.casefold() in _LABEL_NAMES


def _ends_in_totals(table: Table, label: int) -> bool:
    """Whether the last row holds the sums of most columns, or of one if the row says "Total"."""
    if len(table) < 5:
        return False
    others = [each[:, None] for each in table.others.values() if isinstance(each, np.ndarray)]
    columns = [table.numbers, *others]
    last = np.concatenate([each[-1] for each in columns])
    first = np.nansum(table.numbers, axis=0) if np.isnan(table.sums).any() else table.sums
    sums = np.concatenate([first, *(np.nansum(each, axis=0) for each in others)]) - last
    is_sum = (np.abs(last - sums) <= 0.01 * np.abs(sums)) & (sums != 0)
    if not is_sum.any():
        return False
    has_terms = np.concatenate([np.count_nonzero(each[:-1], axis=0) for each in columns]) >= 3
    words = [each.at(-1) for each in table.others.values() if isinstance(each, Words)]
    if any(_TOTAL.fullmatch(word.rstrip(":")) for word in words) or table.missing(label)[-1]:
        return bool((is_sum & has_terms).any())
    # A small whole number is a sum by chance.
    largest = np.concatenate([np.fmax.reduce(np.abs(each[:-1]), axis=0) for each in columns])
    is_exact = (last % 0.5 != 0) & (np.abs(last - sums) <= 1e-6 * np.abs(sums))
    matches = is_sum & has_terms & ((np.abs(last) > largest) | is_exact)
    return matches.sum() >= max(2, 0.6 * (has_terms & ~np.isnan(last)).sum())
