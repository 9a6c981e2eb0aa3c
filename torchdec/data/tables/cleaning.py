"""Codes for missing values, and percent and currency signs."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.text import as_text, is_missing, shown, to_number, to_quantity, without_unit
from torchdec.data.readers.sheet import Table, Words

LIKELY_CODE = re.compile(r"\.+|-+|\*+|missing|unknown|n\.a\.?|n\.?d\.?|none", re.I)
_LIKELY_NUMBER = re.compile(r"-?(99+|888+|777+)(\.9+)?|-[19]")
_FEW_VALUES = 10
_SAMPLE = 5000


def without_codes(table: Table, codes: Mapping[int, Sequence[str]]) -> Table:
    """With a missing value in place of each of a column's codes. It overwrites the table's numbers."""
    others = dict(table.others)
    for column, own in codes.items():
        numbers = [number for code in own if (number := to_number(code)) is not None]
        words, values = {code.casefold() for code in own}, table[column]
        if isinstance(values, Words):
            cells = values.values
            kept = ["" if c.casefold() in words or to_quantity(c, table.decimal) in numbers else c for c in cells]
            others[column] = Words(values.codes, kept)
        else:
            values[np.isin(values, numbers)] = np.nan
    return replace(table, others=others)


def with_quantities(table: Table, features: Collection[int], label: int | None) -> Table:
    """Those of these columns as numbers that have no word but for signs such as % and $.

    A feature keeps its words too, as they may be categories in another file.
    """
    others, units, found = dict(table.others), {}, dict[int, np.ndarray]()
    for column in (*features, *([] if label is None else [label])):
        words = table[column]
        if isinstance(words, Words) and _are_quantities(words, table.decimal):
            signs = {unit: cell for cell in reversed(words.values) if (unit := without_unit(cell)[1])}
            if len(signs) > 1:
                _refuse_units(table, column, list(signs.values()))
                continue
            units[column] = next(iter(signs), "")
            (others if column == label else found)[column] = table.quantities(column)
    if found:
        columns = sorted([*table.slots, *found])
        numbers = np.column_stack([found[c] if c in found else table.numbers[:, table.slots[c]] for c in columns])
        table = replace(table, numbers=numbers, slots={column: slot for slot, column in enumerate(columns)})
    return replace(table, others=others, units=units)


def likely_codes(table: Table, columns: Collection[int], label: int) -> Iterator[tuple[int, str]]:
    """The columns that seem to have a code for a missing value, each with that code."""
    sample = table.numbers[:: max(1, len(table) // _SAMPLE)]
    for column in columns:
        values = table[column]
        if isinstance(values, Words):
            words = (cell for cell in values.values if not is_missing(cell) and to_number(cell, table.decimal) is None)
            word, other = next(words, ""), next(words, None)
            if other is None and LIKELY_CODE.fullmatch(word) and len(values.values) > 2:
                yield column, word
        else:
            yield from ((column, as_text(code)) for code in _strays(sample[:, table.slots[column]]))
    labels = table[label]
    labels = labels.map(lambda cell: to_number(cell, table.decimal), float) if isinstance(labels, Words) else labels
    yield from ((label, as_text(code)) for code in _strays(labels))


def _are_quantities(words: Words, decimal: str) -> bool:
    return all(is_missing(cell) or to_quantity(cell, decimal) is not None for cell in words.values)


def _refuse_units(table: Table, column: int, cells: list[str]) -> None:
    """Unless there are so few values that they serve as categories."""
    words = table.words(column)
    if len(words.values) > _FEW_VALUES:
        first, second = sorted(int(np.argmax(words.codes == words.values.index(cell))) for cell in cells)[:2]
        fault = f"{shown(words.at(second))} has another unit than {shown(words.at(first))} above it"
        raise InputError(f"{table.place(second, column)}: {fault}; convert the column to one unit")


def _strays(values: np.ndarray) -> Iterator[float]:
    """The least or largest value, if it is 0, like 999 or alone negative, recurs, and lies far from the rest."""
    values = values[~np.isnan(values)]
    for code in {float(values.min()), float(values.max())} if len(values) else ():
        is_negative = code <= -9 and code.is_integer() and not ((values < 0) & (values != code)).any()
        if code and not _LIKELY_NUMBER.fullmatch(as_text(code)) and not is_negative:
            continue
        rest = values[values != code]
        if len(values) - len(rest) < 2 or not len(rest) or rest.min() == rest.max():
            continue
        gap, is_far = np.abs(rest - code).min(), abs(rest.mean() - code) > 3.5 * rest.std()
        if code == 0:
            is_stray = is_far and gap > rest.std() and len(np.unique(rest)) > _FEW_VALUES
        elif code == -1:
            is_stray = is_far and rest.min() > 1
        else:
            is_stray = gap > np.ptp(rest) or (code < 0 <= rest.min())
        if is_stray:
            yield code
