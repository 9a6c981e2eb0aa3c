"""From a table's columns to features, by a plan."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import check_memory
from torchdec._utils.text import as_text, is_missing, respelled, shown
from torchdec.data._recipe import Column, feature_names, is_plain, used
from torchdec.data.readers.sheet import Table, Words

T = TypeVar("T")

FLAGS = dict.fromkeys(("true", "yes", "y", "1"), 1.0) | dict.fromkeys(("false", "no", "n", "0"), 0.0)
_LONGEST_CODE = 2  # in which the case may matter, as in the genotypes Aa and aa
_SPELT_AS_CODE = re.compile(r"0\d+(\.\d*)?|\d+\.\d+0", re.A)  # 1.0 is how many programs write 1


class Encoded(NamedTuple):
    features: np.ndarray
    surprises: list[str]  # the unseen categories and the unforeseen missing values, in words


def encoded(table: Table, plan: list[Column], columns: Mapping[str, int]) -> Encoded:
    """A column that is not among `columns` is missing in every row.

    An unseen category sets no feature, or that of the rare values.
    """
    plan = used(plan)
    is_in_order = [columns.get(each["name"]) for each in plan] == list(table.slots)
    if is_plain(plan) and is_in_order and not np.isnan(table.sums).any():
        return Encoded(table.numbers, [])
    width = len(feature_names(plan))
    check_memory(table.sheet.path, 8 * len(table) * width)
    features, first, surprises = np.zeros((len(table), width)), 0, []
    for each in plan:
        name, column = shown(each["name"]), columns.get(each["name"])
        missing = np.ones(len(table), bool) if column is None else table.missing(column)
        values = np.full(len(table), np.nan) if column is None else values_of(table, column, each)
        is_known = ~np.isnan(values)
        if each["kind"] == "category":
            features[np.flatnonzero(is_known), first + values[is_known].astype(np.int64)] = 1.0
            first += len(each["categories"])
            if each.get("has_other"):
                features[:, first], is_known = ~is_known & ~missing, ~missing
                first += 1
        else:
            features[:, first] = np.where(is_known, values, each["fill"])
            first += 1
        if unseen := int((~is_known & ~missing).sum()):
            surprises.append(f"{name} has an unknown category in {unseen:,}")
        if each["marks"]:
            features[:, first] = missing
            first += 1
        elif missing.any():
            surprises.append(f"{name} is missing in {missing.sum():,}, unlike in training, and is filled in")
    return Encoded(features, surprises[:8])


def as_words(table: Table, column: int) -> Words:
    """A column of any kind as categories."""
    values = table.others[column] if column in table.others else table[column]
    if isinstance(values, Words):
        spell = _as_written if column in table.as_written else respelled
        return Words(values.codes, [spell(word, table.decimal) for word in values.values])
    distinct, codes = np.unique(values, return_inverse=True)
    return Words(codes, [as_text(value) for value in distinct.tolist()])


def _as_written(cell: str, decimal: str) -> str:
    """As `respelled`, but leading and trailing zeros stay, since they tell codes apart."""
    plain = cell.replace(decimal, ".")
    return plain if _SPELT_AS_CODE.fullmatch(plain) else respelled(cell, decimal)


def word_counts(table: Table, column: int) -> Counter[str]:
    words, counts = as_words(table, column), Counter[str]()
    for word, count in zip(words.values, words.counts().tolist(), strict=True):
        if count and not is_missing(word):
            counts[word] += count
    return counts


def in_one_case(counts: Mapping[str, Mapping[str, int]]) -> Counter[str]:
    """The sites' counts of words added up, each word in its commonest letter case."""
    total = sum(map(Counter, counts.values()), Counter[str]())
    at_one_site = (Counter(word.casefold() for word in theirs) for theirs in counts.values())
    codes = {word for each in at_one_site for word in each if each[word] > 1 and len(word) <= _LONGEST_CODE}
    spellings: dict[str, str] = {}
    merged = Counter[str]()
    for word in sorted(total, key=lambda word: (-total[word], word)):
        plain = word.casefold()
        merged[word if plain in codes else spellings.setdefault(plain, word)] += total[word]
    return merged


def other_words(table: Table, column: int, categories: list[str]) -> list[str]:
    words = word_counts(table, column)
    return sorted(words.keys() - _places(words, categories))


def matched(wanted: Collection[str], own: Mapping[str, T]) -> dict[str, T]:
    """What `own` has for each wanted name; if not under that name, then in another letter case."""
    spare = {name.casefold(): value for name, value in own.items() if name not in wanted}
    found = (name for name in wanted if name in own or name.casefold() in spare)
    return {name: own[name] if name in own else spare.pop(name.casefold()) for name in found}


def _places(words: Collection[str], categories: list[str]) -> dict[str, int]:
    """Each word's place among the categories, if need be in another letter case."""
    places = {word: place for place, word in enumerate(categories)}
    folded = {word.casefold(): place for word, place in reversed(places.items())}
    return {word: places.get(word, folded[word.casefold()]) for word in words if word.casefold() in folded}


def _places_by_value(words: Collection[str], categories: list[str]) -> dict[str, int]:
    """Where only one category is that number: a spreadsheet turns 030 into 30."""
    numbers = [respelled(category) for category in categories]
    counts = Counter(numbers)
    places = {number: place for place, number in enumerate(numbers) if counts[number] == 1}
    return {word: places[respelled(word)] for word in words if respelled(word) in places}


def values_of(table: Table, column: int, plan: Column) -> np.ndarray:
    """Each row's number, flag or place among the categories, and NaN where it has none."""
    if plan["kind"] == "category":
        words = as_words(table, column)
        places = _places(words.values, plan["categories"])
        has_lost_zeros = not isinstance(table.others.get(column), Words) or not plan.get("has_other")
        if plan.get("as_written") and has_lost_zeros:
            places = _places_by_value(words.values, plan["categories"]) | places
        return words.map(places.get, float)
    if plan["kind"] == "flag":
        return as_words(table, column).map(lambda word: FLAGS.get(word.lower()), float)
    values = table[column]
    if not isinstance(values, Words):
        return values
    numbers = table.quantities(column)
    if (is_word := np.isnan(numbers) & ~table.missing(column)).any():
        row = int(np.argmax(is_word))
        fault = f"{shown(values.at(row))} is no number, as this column's training values are"
        raise InputError(f"{table.place(row, column)}: {fault}")
    return numbers
