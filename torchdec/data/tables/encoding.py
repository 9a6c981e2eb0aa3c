"""From a table's columns to features, by a plan."""

from collections.abc import Mapping

import numpy as np

from torchdec._utils.errors import InputError, warn
from torchdec._utils.files import check_memory
from torchdec._utils.text import as_text, respelled, shown, to_number
from torchdec.data._recipe import Column, feature_names, is_plain, used
from torchdec.data.readers.sheet import Table, Words

FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def encoded(table: Table, plan: list[Column], columns: Mapping[str, int], *, tells: bool = False) -> np.ndarray:
    """The features. A column that is not among `columns` is missing in every row.

    An unseen category sets no feature. `tells` warns of those, and of unforeseen missing values.
    """
    plan = used(plan)
    is_in_order = [columns.get(each["name"]) for each in plan] == list(table.slots)
    if is_plain(plan) and is_in_order and not np.isnan(table.sums).any():
        return table.numbers
    width = len(feature_names(plan))
    check_memory(table.sheet.path, 8 * len(table) * width)
    features, first, surprises = np.zeros((len(table), width)), 0, []
    for each in plan:
        name, column = shown(each["name"]), columns.get(each["name"])
        missing = np.ones(len(table), bool) if column is None else table.missing(column)
        values = np.full(len(table), np.nan) if column is None else _values(table, column, each)
        is_known = ~np.isnan(values)
        if each["kind"] == "category":
            features[np.flatnonzero(is_known), first + values[is_known].astype(np.int64)] = 1.0
            first += len(each["categories"])
        else:
            features[:, first] = np.where(is_known, values, each["fill"])
            first += 1
        if unseen := int((~is_known & ~missing).sum()):
            surprises.append(f"{name} has an unknown category in {unseen:,}")
        if each["marks"]:
            features[:, first] = missing
            first += 1
        elif missing.any():
            surprises.append(f"{name} is missing in {missing.sum():,}, and never was in training")
    if tells and surprises:
        found = "; ".join(surprises[:8])
        warn(f"{table.sheet.path} ({len(table):,} rows): {found}")
    return features


def as_words(table: Table, column: int) -> Words:
    """A column of any kind as categories."""
    values = table[column]
    if isinstance(values, Words):
        return Words(values.codes, [respelled(word, table.decimal) for word in values.values])
    distinct, codes = np.unique(values, return_inverse=True)
    return Words(codes, [as_text(value) for value in distinct.tolist()])


def _values(table: Table, column: int, plan: Column) -> np.ndarray:
    """Each row's number, flag or place among the categories, and NaN where it has none."""
    if plan["kind"] == "category":
        places = {word: place for place, word in enumerate(plan["categories"])}
        return as_words(table, column).map(places.get, float)
    if plan["kind"] == "flag":
        flags = FLAGS | {"1": 1.0, "0": 0.0}
        return as_words(table, column).map(lambda word: flags.get(word.lower()), float)
    values = table[column]
    if not isinstance(values, Words):
        return values
    numbers = values.map(lambda word: to_number(word, table.decimal), float)
    if (is_word := np.isnan(numbers) & ~table.missing(column)).any():
        row = int(np.argmax(is_word))
        fault = f"{shown(values.at(row))} is no number, as this column's training values are"
        raise InputError(f"{table.place(row, column)}: {fault}")
    return numbers
