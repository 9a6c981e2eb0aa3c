"""What is to be done to each column, agreed from the agents' summaries so that no row is pooled."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from torchdec._utils.errors import InputError, counted, warn
from torchdec._utils.text import is_missing, shown, twins
from torchdec.data._data import Gather
from torchdec.data._recipe import Column, used
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Table, Words
from torchdec.data.tables.encoding import FLAGS, as_words
from torchdec.data.tables.labelled import Labelled

MAX_CATEGORIES = 500
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_ID_WORDS = r"(.*[ _.-])?id|index|unnamed: 0|row[ _]?(number|no\.?|names?)|key|uuid"
_ID_NAME = re.compile(rf"(?i:{_ID_WORDS})|.*[a-z]I[Dd]")


class _Summary(NamedTuple):
    """What one agent tells the others about a column."""

    filled: int
    sum: float = 0.0  # of numbers
    distinct: int = 0  # of words
    is_id: bool = False
    is_text: bool = False
    is_categorical: bool = False  # by the user's or the file's word


def id_columns(rows: Labelled) -> set[int]:
    """The columns of numbers that only tell the rows apart."""
    table = rows.table
    numeric = set(table.slots) - rows.categorical
    return {c for c in numeric if _is_id(table.numbers[:, table.slots[c]], table.sheet.keys[c])}


def plan_for(rows: Labelled, ids: set[int], options: Options, gather: Gather) -> tuple[list[Column], list[str]]:
    """The plan, and a line on each column. Only the words of categorical columns are shared."""
    path, own = rows.table.sheet.path, rows.columns
    total, found = _summaries(rows, ids, gather)
    reasons = {name: _reason_to_skip(found[name]) if options.skip_ids else None for name in found}
    worded = [n for n in found if not reasons[n] and any(each.is_text for each in found[n])]
    for name in worded:
        where = f"{path}: {shown(name)}"
        if not (options.encode or any(each.is_categorical for each in found[name])):
            raise InputError(f"{where} holds text; set data.encode=true, or data.ignore it")
        if max(each.distinct for each in found[name]) > MAX_CATEGORIES:
            raise InputError(
                f"{where} has over {MAX_CATEGORIES} categories; group them, or leave the "
                "column out with data.ignore or data.skip_ids=true"
            )
    counts = {name: Counter[str]() for name in worded}
    for theirs in gather({name: _counts(rows.table, own[name]) for name in worded if name in own}):
        for name, counter in counts.items():
            counter.update(theirs.get(name, {}))

    plan, lines = [], []
    for name, summaries in found.items():
        filled = sum(each.filled for each in summaries)
        column = Column(name=name, marks=filled < total and options.missing == "fill")
        if reason := reasons[name] or (None if filled else "it is empty"):
            column, said = Column(name=name, kind="unused"), f"left out, as {reason}"
        elif name not in counts:
            column |= {"kind": "number", "fill": sum(each.sum for each in summaries) / filled}
            said = "a number"
        elif all(word.lower() in FLAGS for word in counts[name]):
            ones = sum(FLAGS[word.lower()] * count for word, count in counts[name].items())
            column |= {"kind": "flag", "fill": ones / filled}
            said = "0 or 1"
        else:
            column |= {"kind": "category", "categories": sorted(counts[name])}
            said = f"{len(counts[name])} categories, one-hot"
            _question_categories(shown(name), column["categories"])
        if column.get("marks"):
            filling = f"filled with the mean {column['fill']:.4g} and " if "fill" in column else ""
            said += f"; {counted(total - filled, 'missing value')} {filling}marked"
        plan.append(column)
        lines.append(f"  {name}: {said}")
    if not used(plan):
        raise InputError("\n".join([f"{path}: no column is left as a feature", *lines]))
    return plan, lines


def _summaries(rows: Labelled, ids: set[int], gather: Gather) -> tuple[int, dict[str, list[_Summary]]]:
    """The number of all agents' rows, and for each column the summaries of those that have it."""
    table, sheet, own = rows.table, rows.table.sheet, rows.columns
    mine = {name: _summary(table, c, c in rows.categorical, c in ids) for name, c in own.items()}
    told = gather([len(table), mine, sheet.keys[rows.label], None if sheet.names else sheet.width])
    sizes, summaries, labels, widths = zip(*told, strict=True)
    if len(set(widths)) > 1:
        raise InputError("the agents' files differ in their columns; a header in each lets them be matched by name")
    found: dict[str, list[_Summary]] = {}
    for theirs in summaries:
        for name, fields in theirs.items():
            found.setdefault(name, []).append(_Summary(*fields))
    if both := [label for label in labels if label in found]:
        raise InputError(f"{shown(both[0])} is the label of one agent and a feature of another; set data.label on all")
    if mixed := [name for name in found if len({each.is_text for each in found[name]}) > 1]:
        # Numbers here and text there all count as text, and so may be too varied to be shared.
        varieties = gather({name: len(_counts(table, own[name])) for name in mixed if name in own})
        for name in mixed:
            pairs = zip(found[name], (each[name] for each in varieties if name in each), strict=True)
            found[name] = [summary._replace(distinct=count) for summary, count in pairs]
    return sum(sizes), found


def _summary(table: Table, column: int, is_categorical: bool, is_id: bool) -> _Summary:
    values = table[column]
    if isinstance(values, Words) or is_categorical:
        counts = _counts(table, column)
        summary = _Summary(counts.total(), distinct=len(counts), is_text=True)
        return summary._replace(is_categorical=is_categorical)
    if np.isnan(total := table.sums[table.slots[column]]):
        values = values[~np.isnan(values)]
        total = values.sum()
    return _Summary(len(values), float(total), is_id=is_id)


def _counts(table: Table, column: int) -> Counter[str]:
    words, counts = as_words(table, column), Counter[str]()
    for word, count in zip(words.values, words.counts().tolist(), strict=True):
        if count and not is_missing(word):
            counts[word] += count
    return counts


def _is_id(values: np.ndarray, name: str) -> bool:
    """Whole numbers that count up, or that nearly all differ under a name such as "customer_id"."""
    values = values[~np.isnan(values)]
    if not len(values) or (values[:100] % 1).any():
        return False
    if _ID_NAME.fullmatch(name):
        return len(np.unique(values)) > 0.9 * len(values)
    is_dense = len(values) >= 10 and 0 < values[-1] - values[0] < 1.5 * len(values)
    is_year = 1800 < values[0] < 2200
    return bool(is_dense and not is_year and (np.diff(values) > 0).all())


def _reason_to_skip(summaries: list[_Summary]) -> str | None:
    if all(each.is_id for each in summaries):
        return "it numbers the rows"
    if any(each.is_categorical for each in summaries):
        return None
    filled = sum(each.filled for each in summaries)
    distinct = [each.distinct for each in summaries]
    share = sum(distinct) / max(filled, 1)
    if (share > 0.9 and filled >= 10) or (share > 0.5 and max(distinct) > 20):
        return "its values hardly repeat, like ids or free text"
    return f"it has over {MAX_CATEGORIES} different values" if max(distinct) > MAX_CATEGORIES else None


def _question_categories(name: str, words: list[str]) -> None:
    if pair := twins(words, lambda w: unicodedata.normalize("NFKC", w).casefold().rstrip(".")):
        both = " and ".join(map(shown, pair))
        warn(f"{name}: {both} count as two categories")
    if all(map(_DATE.match, words)):
        warn(
            f"{name} seems to hold dates. Each counts as a category, so the model will know nothing "
            "of a later one; turn them into numbers, or leave the column out with data.ignore"
        )
