"""What each site first tells the others about its table: names and counts, and no value."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchdec._utils.errors import InputError, doubt
from torchdec._utils.text import shown, to_quantity
from torchdec.data._data import Gather
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Table, Words
from torchdec.data.tables.encoding import matched, word_counts
from torchdec.data.tables.identifiers import MANY_VALUES, Identifiers, is_scattered
from torchdec.data.tables.labelled import Labelled

#: The ways to write a flag. Only the first makes one of a column by itself.
FLAG_SPELLINGS = {"yes/no": {"yes", "no", "true", "false"}, "y/n": {"y", "n"}, "1/0": {"1", "0"}}


class Summary(NamedTuple):
    """Of one column at one site. What has its default is not sent."""

    site: str
    filled: int
    is_text: bool = False
    distinct: int = 0  # of text; of numbers, only if another site has text
    has_numbers: bool = False  # among its text
    is_measurement: bool = False  # of numbers, if another site has text
    flag: str = ""  # one of FLAG_SPELLINGS, if all values are written so
    unit: str = ""
    is_counter: bool = False
    is_id: bool = False
    is_categorical: bool = False  # by the user's or the file's word
    is_named: bool = False  # whether its values may be sent even if they look like ids
    is_confirmed: bool = False
    is_withheld: bool = False  # for having too few values; nothing else is then told


class Overview(NamedTuple):
    """All sites' tables."""

    rows: int
    sites: int
    columns: dict[str, list[Summary]]  # from those that have the column
    own: dict[str, int]  # this site's columns by those names
    own_summaries: dict[str, Summary]
    options: Options  # this site's, but it fills, encodes and skips ids if any site does
    is_late: bool  # whether this site has joined a run that is under way, and so is not among them


def described(rows: Labelled, found: Identifiers, options: Options, site: str | None) -> dict[int, dict[str, Any]]:
    """The fields of each feature column's `Summary`."""
    told = {column: _told(rows, column, found, site) for column in rows.features}
    if site is not None and options.reader_version > 2:
        too_few = [column for column in told if 0 < told[column]["filled"] < options.min_count]
        told |= {column: {"filled": 0, "is_withheld": True} for column in too_few}
    return told


def overview(
    rows: Labelled,
    told: dict[int, dict[str, Any]],
    found: Identifiers,
    options: Options,
    gather: Gather,
    site: str | None,
) -> Overview:
    """`told` is what `described` gives."""
    sheet = rows.table.sheet
    own: dict[str, object] = {"site": site, "rows": len(rows.table)}
    own["label"] = sheet.keys[rows.label]
    own |= {"fills": options.missing == "fill", "encodes_text": options.encode, "skips_ids": options.skip_ids}
    own["columns"] = {name: told[column] for name, column in rows.columns.items()}
    tables = gather(own)
    sites = [table["site"] or f"agent {k}" for k, table in enumerate(tables)]
    columns: dict[str, list[Summary]] = {}
    for its_site, table in zip(sites, tables, strict=True):
        names = {name: name for name in table["columns"]}
        if options.reader_version > 1:
            names |= {theirs: name for name, theirs in matched(columns, names).items()}
        for name, fields in table["columns"].items():
            columns.setdefault(names[name], []).append(Summary(its_site, **fields))
    if both := [table["label"] for table in tables if table["label"] in columns]:
        raise InputError(f"{shown(both[0])} is the label of one agent and a feature of another; set data.label on all")
    labels = {table["label"].casefold(): (table["label"], each) for each, table in zip(sites, tables, strict=True)}
    if len(labels) > 1:
        doubt("the label is " + " but ".join(f"{shown(name)} at {each}" for name, each in labels.values()))
    fills, encodes, skips = (any(table[key] for table in tables) for key in ("fills", "encodes_text", "skips_ids"))
    if options.reader_version > 1:
        options = replace(options, missing="fill" if fills else "drop", encode=encodes, skip_ids=skips)
    mine = matched(columns, rows.columns)
    offered = [name for name in columns if not any(each.is_withheld for each in columns[name])]
    worded = [mine[name] for name in offered if name in mine and any(each.is_text for each in columns[name])]
    told = told | {c: _told(rows, c, found, site, as_text=True) for c in worded if not told[c].get("is_text")}
    if mixed := [name for name in offered if len({each.is_text for each in columns[name]}) > 1]:
        again = gather({"columns_with_text_at_some_site": {name: told[mine[name]] for name in mixed if name in mine}})
        for name in mixed:
            fields = (theirs[name] for each in again for theirs in each.values() if name in theirs)
            columns[name] = [Summary(old.site, **new) for old, new in zip(columns[name], fields, strict=True)]
    total = sum(table["rows"] for table in tables)
    summaries = {name: Summary(site or "", **told[column]) for name, column in mine.items()}
    return Overview(total, len(tables), columns, mine, summaries, options, site not in (None, *sites))


def is_measurement(table: Table, column: int) -> bool:
    """Whether these numbers are too varied to be categories."""
    values = table.numbers[~table.missing(column), table.slots[column]]
    count = len(np.unique(values))
    return count > MANY_VALUES or bool((values % 1).any() and count > min(MANY_VALUES, len(values)) / 2)


def _told(rows: Labelled, column: int, found: Identifiers, site: str | None, as_text: bool = False) -> dict[str, Any]:
    named = rows.categorical if site is None else rows.named
    table, is_categorical = rows.table, column in rows.categorical
    values = table[column]
    is_text = isinstance(values, Words) or is_categorical
    fields: dict[str, object] = {"is_text": is_text, "unit": table.units.get(column)}
    fields |= {"is_counter": column in found.counters, "is_id": column in found.ids}
    fields |= {"is_categorical": is_categorical, "is_named": column in named, "is_confirmed": column in rows.confirmed}
    if is_text or as_text:
        counts = word_counts(table, column)
        spellings = (name for name, words in FLAG_SPELLINGS.items() if all(word.lower() in words for word in counts))
        fields |= {"distinct": len(counts), "flag": next(spellings, "")}
        if is_text:
            fields["has_numbers"] = any(to_quantity(word) is not None for word in counts)
        else:
            are_whole = not (np.asarray(values) % 1 > 0).any()
            fields["is_measurement"] = is_measurement(table, column)
            fields["is_id"] = fields["is_id"] or (are_whole and is_scattered(np.array([*counts.values()])))
    filled = len(table) - int(table.missing(column).sum())
    return {"filled": filled} | {name: value for name, value in fields.items() if value}
