"""Cells of a feature that the options do not provide for, each refused with its place and a cure."""

import re

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.text import is_missing, is_number, shown, to_number, to_quantity
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Table, Words
from torchdec.data.tables.cleaning import LIKELY_CODE

_BOUND = re.compile(r"[<>≤≥]=? ?[\d.,]+|[\d.,]+\+")
_MOST_FAULTS_SHOWN = 30
_LEAVE_OUT = "data.ignore=[{}], which counts from 0, leaves the column out"


def check_features(table: Table, features: list[int], options: Options, categorical: set[int]) -> None:
    """Refuse all columns that the options do not provide for, each by its first fault."""
    found, parse = [], to_number if options.reader_version == 1 else to_quantity
    for column in features:
        values = table[column]
        if isinstance(values, Words) and column not in categorical:
            is_value = np.array([parse(cell, table.decimal) is not None for cell in values.values])
            is_word = ~is_value & ~np.array([is_missing(cell) for cell in values.values])
            is_typo = _is_mostly_numbers(values, is_value, is_word)
            is_typo |= options.reader_version > 1 and _has_limits(values, is_value, is_word)
            takes_words = options.encode or options.skip_ids
            if (is_typo or not takes_words) and is_word[values.codes].any():
                row = int(np.argmax(is_word[values.codes]))
                found.append((row, column, _problem(table, column, row, is_typo)))
                continue
        if options.missing == "refuse" and (missing := table.missing(column)).any():
            more = f", as in {missing.sum() - 1:,} more rows" if missing.sum() > 1 else ""
            fix = f"set data.missing=fill or drop, or correct it ({_LEAVE_OUT.format(column)})"
            problem = f"the value is missing or not finite{more}; {fix}"
            found.append((int(np.argmax(missing)), column, problem))
    lines = [f"{table.place(row, column)}: {problem}" for row, column, problem in sorted(found)]
    if (hidden := len(lines) - _MOST_FAULTS_SHOWN) > 0:
        lines[-hidden:] = [f"and so on, in {hidden:,} more columns"]
    if len(lines) > 1 and not options.encode:
        lines.append("data=table encodes text and fills missing values by itself.")
    if lines:
        raise InputError("\n".join(lines))


def _is_mostly_numbers(cells: Words, is_value: np.ndarray, is_word: np.ndarray) -> bool:
    """Then a word in the column is more likely a typing error than a category."""
    counts, values = cells.counts(), [cells.values[k] for k in np.flatnonzero(is_value)]
    fractions = sum("." in cell or "," in cell for cell in values)
    share = counts[is_value].sum() / max(1, counts[is_value | is_word].sum())
    return bool((len(values) > 10 and share >= 0.9) or (fractions > 5 and share >= 0.25))


def _has_limits(cells: Words, is_value: np.ndarray, is_word: np.ndarray) -> bool:
    """Whether many numbers stand beside words such as <2, or beside a code for a missing value."""
    words = (cells.values[k] for k in np.flatnonzero(is_word))
    return bool(is_value.sum() > 10) and all(_BOUND.fullmatch(word) or LIKELY_CODE.fullmatch(word) for word in words)


def _problem(table: Table, column: int, row: int, is_typo: bool) -> str:
    """Why a word among the features was refused, and what to do."""
    cell = table.words(column).at(row)
    if to_number(cell, "," if table.decimal == "." else ".") is not None:
        return f"{shown(cell)} does not fit the file's decimal mark {table.decimal!r}; use one mark throughout"
    if LIKELY_CODE.fullmatch(cell):
        fix = f"if it stands for a missing value, set 'data.missing_values=[{cell}]'"
    elif is_typo and _BOUND.fullmatch(cell):
        fix = f"replace it by a number, or list it in data.missing_values ({_LEAVE_OUT.format(column)})"
    elif is_typo or any(map(is_number, re.split(r"[\s()%$€£]+", cell))):
        fix = f"correct that row, or set data.categorical=[{column}] ({_LEAVE_OUT.format(column)})"
    else:
        fix = (
            f"set data.encode=true if the column holds categories, data.label={column} if it is "
            f"the label, or data.ignore=[{column}] to leave it out (both count from 0)"
        )
        if not (table.sheet.names or row):
            fix += ", or data.header=true if this line is a header"
    return f"{shown(cell)} is not a finite number; {fix}"
