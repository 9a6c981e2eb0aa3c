"""From a table's columns to features: what is done to each, agreed from summaries, so that no row is pooled.

A plan is a list with a dict for each column, which a run stores as JSON:

    name        what the column is matched by
    kind        "number", "flag" (true or false), "category" or "unused"
    fill        what stands in for a gap in a number or a flag: the mean of the training rows
    marks       whether a further feature is 1 at a gap
    categories  the values that get a feature each
"""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import check_memory
from torchdec._utils.text import as_text, is_missing, shown, to_number
from torchdec.data._sheet import Table, Words
from torchdec.data._table import Labelled, Options

Plan = list[dict[str, Any]]
#: Gives every agent's value, this one's among them unless it has joined late.
Gather = Callable[[Any], list[Any]]

MAX_CATEGORIES = 500
_FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|index|unnamed: 0|row[ _]?(number|no\.?|names?)|key|uuid)|.*[a-z]I[Dd]")


def counters_in(rows: Labelled) -> set[int]:
    """The columns of numbers that only tell the rows apart."""
    columns = ((column, rows.table[column]) for column in rows.features if column not in rows.categorical)
    numbers = ((column, values[~np.isnan(values)]) for column, values in columns if isinstance(values, np.ndarray))
    return {column for column, values in numbers if _is_id(values, rows.table.sheet.key(column))}


def plan_for(rows: Labelled, counters: set[int], options: Options, gather: Gather) -> tuple[Plan, list[str]]:
    """The plan, and a line for each column. Words are shared only of columns that the counts show to be categories."""
    table, keys = rows.table, {rows.table.sheet.key(column): column for column in rows.features}
    own = {name: _summary(table, c, c in rows.categorical, c in counters) for name, c in keys.items()}
    everyone = gather([len(table), own, table.sheet.key(rows.label), None if table.sheet.names else table.sheet.width])
    if len({width for *_, width in everyone}) > 1:
        raise InputError("the agents' files differ in their columns; a header in each lets them be matched by name")
    total = sum(count for count, *_ in everyone)
    names = list(dict.fromkeys(name for _, summaries, *_ in everyone for name in summaries))
    if both := [label for _, _, label, _ in everyone if label in names]:
        raise InputError(f"{shown(both[0])} is the label of one agent and a feature of another; set data.label on all")
    found = {name: [summaries[name] for _, summaries, *_ in everyone if name in summaries] for name in names}
    if mixed := [name for name in names if len({each["is_text"] for each in found[name]}) > 1]:
        # Numbers here and text there: all of it counts as text, and so may be too varied to be shared.
        sizes = gather({name: len(_counts(table, keys[name])) for name in mixed if name in keys})
        for name in mixed:
            distinct = [theirs[name] for theirs in sizes if name in theirs]
            found[name] = [each | {"distinct": count} for each, count in zip(found[name], distinct, strict=True)]
    reasons = {name: _reason_to_skip(found[name]) if options.skip_ids else None for name in names}
    worded = [name for name in names if not reasons[name] and any(each["is_text"] for each in found[name])]
    for name in worded:
        if not (options.encode or any(each["is_categorical"] for each in found[name])):
            raise InputError(f"{table.sheet.path}: {shown(name)} holds text; set data.encode=true, or data.ignore it")
        if max(each["distinct"] for each in found[name]) > MAX_CATEGORIES:
            raise InputError(
                f"{table.sheet.path}: {shown(name)} has over {MAX_CATEGORIES} categories; group them, or leave the "
                "column out with data.ignore or data.skip_ids=true"
            )
    counted = gather({name: _counts(table, keys[name]) for name in worded if name in keys})

    plan, lines = [], []
    for name in names:
        filled = sum(each["filled"] for each in found[name])
        column: dict[str, Any] = {"name": name, "marks": filled < total and options.missing == "fill"}
        if reason := reasons[name] or (None if filled else "it is empty"):
            column, said = {"name": name, "kind": "unused"}, f"left out, as {reason}"
        elif name not in worded:
            column |= {"kind": "number", "fill": sum(each["sum"] for each in found[name]) / filled}
            said = "a number"
        else:
            counts = [pair for theirs in counted for pair in theirs.get(name, {}).items()]
            if all(word.lower() in _FLAGS for word, _ in counts):
                column |= {"kind": "flag", "fill": sum(_FLAGS[word.lower()] * count for word, count in counts) / filled}
                said = "0 or 1"
            else:
                column |= {"kind": "category", "categories": sorted({word for word, _ in counts})}
                said = f"{len(column['categories'])} categories, an indicator each"
                _warn_of_twins(name, column["categories"])
                _warn_of_dates(name, column["categories"])
        if column.get("marks"):
            filling = f"filled with the mean {column['fill']:.4g} and " if "fill" in column else ""
            said += f"; {total - filled:,} gap{'s' * (total - filled > 1)} {filling}marked"
        plan.append(column)
        lines.append(f"  {name}: {said}")
    if not feature_names(plan):
        raise InputError("\n".join([f"{table.sheet.path}: no column is left as a feature", *lines]))
    return plan, lines


def feature_names(plan: Plan) -> list[str]:
    names = []
    for column in (each for each in plan if each["kind"] != "unused"):
        name = column["name"]
        names += [f"{name}={word}" for word in column["categories"]] if column["kind"] == "category" else [name]
        names += [f"{name} is missing"] * column["marks"]
    return names


def encoded(table: Table, plan: Plan, columns: Mapping[str, int], *, tells: bool = False) -> np.ndarray:
    """The features. A column that is not among `columns` is all gaps, and an unseen category sets no indicator.

    With `tells`, those and the gaps that the plan did not foresee are warned of.
    """
    used = [each for each in plan if each["kind"] != "unused"]
    is_plain = all(each["kind"] == "number" and not each["marks"] for each in used)
    if (
        is_plain
        and [columns.get(each["name"]) for each in used] == list(table.slots)
        and not np.isnan(table.sums).any()
    ):
        return table.numbers
    width = len(feature_names(plan))
    check_memory(table.sheet.path, 8 * len(table) * width)
    features, first, surprises = np.zeros((len(table), width)), 0, []
    for each in used:
        name, column = each["name"], columns.get(each["name"])
        gaps = np.ones(len(table), bool) if column is None else table.gaps(column)
        if each["kind"] == "category":
            places = {word: first + place for place, word in enumerate(each["categories"])}
            where = _mapped(table, column, lambda word, places=places: places.get(word, np.nan))  # type: ignore[misc]
            is_known = ~np.isnan(where)
            features[np.flatnonzero(is_known), where[is_known].astype(np.int64)] = 1.0
            first += len(places)
        else:
            values = _mapped(table, column, _flag) if each["kind"] == "flag" else _numbers(table, column)
            is_known = ~np.isnan(values)
            features[:, first] = np.where(is_known, values, each["fill"])
            first += 1
        if each["marks"]:
            features[:, first] = gaps
            first += 1
        if unseen := int((~is_known & ~gaps).sum()):
            surprises.append(f"{shown(name)} has an unknown category in {unseen:,}")
        if gaps.any() and not each["marks"]:
            surprises.append(f"{shown(name)} is missing in {int(gaps.sum()):,}, and never was in training")
    if tells and surprises:
        warnings.warn(f"{table.sheet.path} ({len(table):,} rows): {'; '.join(surprises[:8])}", stacklevel=2)
    return features


def _warn_of_twins(name: str, categories: Sequence[str]) -> None:
    spellings: dict[str, str] = {}
    for word in categories:
        plain = unicodedata.normalize("NFKC", word).casefold().rstrip(".")
        if (other := spellings.setdefault(plain, word)) != word:
            warnings.warn(f"{shown(name)}: {shown(other)} and {shown(word)} count as two categories", stacklevel=2)
            return


def _warn_of_dates(name: str, categories: Sequence[str]) -> None:
    if all(_DATE.match(word) for word in categories):
        warnings.warn(
            f"{shown(name)} seems to hold dates. Each counts as a category, so the model will know nothing of a later "
            "one; turn them into numbers, or leave the column out with data.ignore",
            stacklevel=2,
        )


def _summary(table: Table, column: int, is_categorical: bool, is_id: bool) -> dict[str, Any]:
    values = table[column]
    summary = {"is_categorical": is_categorical, "is_text": is_categorical, "sum": 0.0, "distinct": 0, "is_id": False}
    if isinstance(values, Words) or is_categorical:
        counts = _counts(table, column)
        return summary | {"is_text": True, "filled": sum(counts.values()), "distinct": len(counts)}
    if np.isnan(total := table.sums[table.slots[column]]):
        total = (values := values[~np.isnan(values)]).sum()
    return summary | {"filled": len(values), "sum": float(total), "is_id": is_id}


def _is_id(values: np.ndarray, name: str) -> bool:
    """Whole numbers that count up row by row, or that nearly all differ under a name such as "customer_id"."""
    if not len(values) or (values[:100] % 1).any():
        return False
    if _ID_NAME.fullmatch(name):
        return len(np.unique(values)) > 0.9 * len(values)
    is_counting = len(values) >= 10 and 0 < values[-1] - values[0] < 1.5 * len(values) and (np.diff(values) > 0).all()
    return bool(is_counting and not 1800 < values[0] < 2200)


def _reason_to_skip(summaries: Sequence[Mapping[str, Any]]) -> str | None:
    if all(each["is_id"] for each in summaries):
        return "it numbers the rows"
    most = max(each["distinct"] for each in summaries)
    distinct, filled = (sum(each[name] for each in summaries) for name in ("distinct", "filled"))
    if any(each["is_categorical"] for each in summaries):
        return None
    if (distinct > 0.9 * filled and filled >= 10) or (distinct > 0.5 * filled and most > 20):
        return "its values hardly repeat, like ids or free text"
    return f"it has over {MAX_CATEGORIES} different values" if most > MAX_CATEGORIES else None


def _as_words(table: Table, column: int) -> Words:
    """With numbers in one spelling, so that 1 and 1.0 are one category in any file."""
    values = table[column]
    if isinstance(values, Words):
        numbers = (to_number(word, table.decimal) for word in values.values)
        return Words(
            values.codes, [w if n is None else as_text(n) for w, n in zip(values.values, numbers, strict=True)]
        )
    distinct, codes = np.unique(values, return_inverse=True)
    return Words(codes, [as_text(value) for value in distinct.tolist()])


def _counts(table: Table, column: int) -> dict[str, int]:
    words, counts = _as_words(table, column), dict[str, int]()
    for word, count in zip(words.values, words.counts().tolist(), strict=True):
        if count and not is_missing(word):
            counts[word] = counts.get(word, 0) + count
    return counts


def _mapped(table: Table, column: int | None, value_of: Callable[[str], float]) -> np.ndarray:
    if column is None:
        return np.full(len(table), np.nan)
    words = _as_words(table, column)
    return np.array([value_of(word) for word in words.values], dtype=np.float64)[words.codes]


def _flag(word: str) -> float:
    return {**_FLAGS, "1": 1.0, "0": 0.0}.get(word.lower(), np.nan)


def _numbers(table: Table, column: int | None) -> np.ndarray:
    values = np.full(len(table), np.nan) if column is None else table[column]
    if not isinstance(values, Words):
        return values
    assert column is not None
    numbers = np.array([to_number(word, table.decimal) for word in values.values], dtype=np.float64)[values.codes]
    if (is_word := np.isnan(numbers) & ~table.gaps(column)).any():
        row = int(np.argmax(is_word))
        cell = shown(values.values[values.codes[row]])
        raise InputError(f"{table.place(row, column)}: {cell} is no number, as this column's training values are")
    return numbers
