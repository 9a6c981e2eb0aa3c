"""What is to be done to each column, agreed from the sites' summaries so that no row is pooled."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from torchdec._utils.errors import InputError, counted
from torchdec._utils.text import shown
from torchdec.data._data import Gather
from torchdec.data._recipe import OTHER, Column, used
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Table
from torchdec.data.tables import spelling
from torchdec.data.tables.encoding import has_other_words, values_of, word_counts
from torchdec.data.tables.identifiers import MANY_VALUES
from torchdec.data.tables.summaries import Overview, Summary

T = TypeVar("T")

MAX_CATEGORIES = 500


class Plan(NamedTuple):
    columns: list[Column]
    treatments: dict[str, str]  # what is done to each, in words


class _Values(NamedTuple):
    """What a site tells of the columns that are kept."""

    sums: dict[str, float]
    counts_of_categories: dict[str, dict[str, int]]


def plan_for(table: Table, everyone: Overview, gather: Gather, site: str | None) -> Plan:
    path, found, options = table.sheet.path, everyone.columns, everyone.options
    reasons = {name: _reason_to_skip(found[name], options, is_shared=site is not None) for name in found}
    kinds = {name: _kind(f"{path}: ", name, found[name], options) for name in found if not reasons[name]}
    own = _own_values(table, everyone, kinds, is_shared=site is not None)
    told = [_Values(**theirs) for theirs in gather(own._asdict())]

    columns = {name: Column(name=name, kind="unused") for name in found}
    for name, kind in kinds.items():
        if not options.is_legacy:
            if not everyone.is_late:
                _check_alike(name, kind, found[name], told)
            elif name in everyone.own:
                _check_alike(name, kind, [*found[name], everyone.own_summaries[name]], [*told, own])
        columns[name] = _column(name, kind, everyone, told)
    for name in _with_other_values(table, everyone, columns, gather):
        columns[name]["has_other"] = True
        if not columns[name]["categories"]:
            columns[name], reasons[name] = Column(name=name, kind="unused"), "no site may tell any of its values"

    treatments = {name: _treatment(columns[name], found[name], everyone.rows, reasons[name]) for name in found}
    if not used(list(columns.values())):
        lines = (f"  {name}: {said}" for name, said in treatments.items())
        raise InputError("\n".join([f"{path}: no column is left as a feature", *lines]))
    return Plan(list(columns.values()), treatments)


def shareable(table: Table, column: int, options: Options) -> dict[str, int]:
    """The categories that this site may tell, with their counts. They are sorted, to hide the order of the rows."""
    counts = word_counts(table, column)
    counts = counts if options.is_legacy else spelling.in_one_case({"": counts})
    return {word: counts[word] for word in sorted(counts) if counts[word] >= options.min_count}


def _reason_to_skip(summaries: list[Summary], options: Options, is_shared: bool) -> str | None:
    if not (filled := sum(each.filled for each in summaries)):
        return "it is empty"
    distinct = [each.distinct for each in summaries]
    if options.skip_ids and all(each.is_counter for each in summaries):
        return "it numbers the rows"
    if not options.is_legacy and spelling.is_measured_at_some_site(summaries):
        return None
    if options.skip_ids and not any(each.is_categorical for each in summaries):
        share = sum(distinct) / filled
        if (share > 0.9 and filled >= 10) or (share > 0.5 and max(distinct) > MANY_VALUES):
            return "its values hardly repeat, like ids or free text"
        if max(distinct) > MAX_CATEGORIES:
            return f"it has over {MAX_CATEGORIES} different values"
    if options.is_legacy or not (options.skip_ids or (is_shared and max(distinct))):
        return None
    # At a small site, any long list of categories looks like ids, so one that has more of them is believed.
    is_id = any(each.is_id for each in summaries if each.distinct == max(distinct))
    if is_id and any(each.is_id and not each.is_named for each in summaries):
        return "it looks like ids (data.categorical keeps it)"
    return None


def _kind(where: str, name: str, summaries: list[Summary], options: Options) -> str:
    if not any(each.is_text for each in summaries):
        return "number"
    if not (options.encode or any(each.is_categorical for each in summaries)):
        raise InputError(f"{where}{shown(name)} holds text; set data.encode=true, or data.ignore it")
    if options.is_legacy:
        return "flag" if all(each.flag == "yes/no" for each in summaries) else "category"
    if spelling.is_flag(summaries):
        return "flag"
    spelling.check_kinds(name, summaries)  # before any value is sent
    if max(each.distinct for each in summaries) > MAX_CATEGORIES:
        raise InputError(
            f"{where}{shown(name)} has over {MAX_CATEGORIES} categories; group them, or leave the "
            "column out with data.ignore or data.skip_ids=true"
        )
    return "category"


def _sum(table: Table, column: int, kind: str) -> float:
    if kind == "flag" or column not in table.slots:
        return float(np.nansum(values_of(table, column, Column(kind=kind))))
    total, values = table.sums[table.slots[column]], table.numbers[:, table.slots[column]]
    return float(values[~np.isnan(values)].sum() if np.isnan(total) else total)


def _own_values(table: Table, everyone: Overview, kinds: dict[str, str], is_shared: bool) -> _Values:
    """What this site would leave out by itself stays here, though its rows count in the others' categories."""
    options, values = everyone.options, _Values({}, {})
    for name, kind in ((name, kind) for name, kind in kinds.items() if name in everyone.own):
        if kind != "category":
            values.sums[name] = _sum(table, everyone.own[name], kind)
        elif is_shared and not options.is_legacy and _reason_to_skip([everyone.own_summaries[name]], options, True):
            values.counts_of_categories[name] = {}
        else:
            values.counts_of_categories[name] = shareable(table, everyone.own[name], options)
    return values


def _by_site(name: str, summaries: list[Summary], told: Iterable[Mapping[str, T]]) -> dict[str, T]:
    theirs = (each[name] for each in told if name in each)
    return dict(zip((summary.site for summary in summaries), theirs, strict=True))


def _column(name: str, kind: str, everyone: Overview, told: list[_Values]) -> Column:
    summaries, options = everyone.columns[name], everyone.options
    filled = sum(each.filled for each in summaries)
    column = Column(name=name, marks=filled < everyone.rows and options.missing == "fill", kind=kind)
    if kind != "category":
        column["fill"] = sum(each.sums.get(name, 0) for each in told) / filled
        return column
    counts = _by_site(name, summaries, (each.counts_of_categories for each in told))
    column["categories"] = sorted(set().union(*counts.values()) if options.is_legacy else spelling.in_one_case(counts))
    if column["categories"]:
        spelling.question_categories(name, column["categories"])
    return column


def _check_alike(name: str, kind: str, summaries: list[Summary], told: list[_Values]) -> None:
    if kind != "number" and not spelling.is_flag(summaries):
        spelling.check_kinds(name, summaries)
    if kind != "category":
        spelling.check_units(name, summaries, _by_site(name, summaries, (each.sums for each in told)))
    elif not any(each.is_categorical for each in summaries):
        spelling.check_categories(name, _by_site(name, summaries, (each.counts_of_categories for each in told)))


def _with_other_values(table: Table, everyone: Overview, columns: dict[str, Column], gather: Gather) -> set[str]:
    """The categorical columns in which some site has a value that none has told."""
    listed = {name: columns[name]["categories"] for name in everyone.own if columns[name]["kind"] == "category"}
    own = [name for name in listed if has_other_words(table, everyone.own[name], listed[name])]
    return {name for each in gather({"columns_with_rare_values": own}) for name in each["columns_with_rare_values"]}


def _treatment(column: Column, summaries: list[Summary], rows: int, reason: str | None) -> str:
    if reason:
        return f"left out, as {reason}"
    said = {"number": "a number", "flag": "0 or 1"}.get(column["kind"])
    said = said or f"{len(column['categories'])} categories, one-hot"
    if unit := max(each.unit for each in summaries):
        said += f", in {unit}"
    if column.get("has_other"):
        said += f"; values that no site may tell count as {OTHER}"
    if column["marks"]:
        filling = f"filled with the mean {column['fill']:.4g} and " if "fill" in column else ""
        said += f"; {counted(rows - sum(each.filled for each in summaries), 'missing value')} {filling}marked"
    return said
