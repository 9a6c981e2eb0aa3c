"""What is to be done to each column, agreed from the sites' summaries so that no row is pooled."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchdec._utils.errors import InputError, Refusal, counted, doubt, warn
from torchdec._utils.text import is_number, respelled, shown
from torchdec.data._data import Gather, Refusing
from torchdec.data._recipe import Column, features_of, used
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Table
from torchdec.data.tables import scales, spelling
from torchdec.data.tables.encoding import in_one_case, other_words, values_of, word_counts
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
    scales: dict[str, dict[str, Any]]  # the fields of a `Scale`
    classes: list[str]  # of the label


def plan_for(
    table: Table,
    everyone: Overview,
    gather: Gather,
    site: str | None,
    refusing: Refusing,
    check: Callable[[list[Column]], list[str]],
) -> Plan:
    """`check` is a `Check` of this site's own plan. Sums that left before it would give away rows that it removes."""
    path, found, options = table.sheet.path, everyone.columns, everyone.options
    reasons = {name: reason_to_skip(found[name], options, is_shared=site is not None) for name in found}
    kinds = {name: _kind(f"{path}: ", name, found[name], options) for name in found if not reasons[name]}
    if site is not None and options.reader_version == 1:
        with refusing():
            _keep_ids_at_home(everyone, kinds)
    own = _own_values(table, everyone, kinds, is_shared=site is not None)
    if site is not None and options.reader_version > 2:
        with refusing():
            own = own._replace(classes=check(_own_plan(table, everyone, kinds, own)))
    told = [_Values(**theirs) for theirs in gather(own._asdict())]
    if _are_sorted_by_class([*told, own]):
        doubt("two sites have no class in common, so their numbers may differ widely, and their units are not compared")
        own, *told = (each._replace(scales={}) for each in (own, *told))

    columns = {name: Column(name=name, kind="unused") for name in found}
    for name, kind in kinds.items():
        if options.reader_version > 1:
            if not everyone.is_late:
                _check_alike(name, kind, found[name], told, options)
            elif name in own.sums or name in own.counts_of_categories:
                _check_alike(name, kind, [*found[name], everyone.own_summaries[name]], [*told, own], options)
        columns[name] = _column(name, kind, everyone, told)
    for name in _with_other_values(table, everyone, columns, gather):
        columns[name]["has_other"] = True
        if not columns[name]["categories"]:
            columns[name], reasons[name] = Column(name=name, kind="unused"), "no site may tell any of its values"
    if options.reader_version > 2:
        _mark_codes(used(list(columns.values())))
        _tell_of_losses(table, everyone, columns, reasons)

    treatments = {name: _treatment(columns[name], found[name], everyone.rows, reasons[name]) for name in found}
    if not used(list(columns.values())):
        lines = (f"  {name}: {said}" for name, said in treatments.items())
        raise InputError("\n".join([f"{path}: no column is left as a feature", *lines]))
    return Plan(list(columns.values()), treatments)


def shareable(table: Table, column: int, options: Options) -> dict[str, int]:
    """The categories that this site may tell, with their counts. They are sorted, to hide the order of the rows."""
    counts = word_counts(table, column)
    counts = counts if options.reader_version == 1 else in_one_case({"": counts})
    return {word: counts[word] for word in sorted(counts) if counts[word] >= options.min_count}


def reason_to_skip(summaries: list[Summary], options: Options, is_shared: bool) -> str | None:
    if withholding := [each.site for each in summaries if each.is_withheld]:
        return f"{withholding[0]} withholds it, having fewer values than its data.min_count"
    if not (filled := sum(each.filled for each in summaries)):
        return "it is empty"
    distinct = [each.distinct for each in summaries]
    if options.skip_ids and all(each.is_counter for each in summaries):
        return "it numbers the rows"
    if options.reader_version > 1 and spelling.is_measured_at_some_site(summaries):
        return None
    is_confirmed = options.reader_version > 2 and all(each.is_confirmed for each in summaries)
    if options.skip_ids and not is_confirmed and not any(each.is_categorical for each in summaries):
        share = sum(distinct) / filled
        if (share > 0.9 and filled >= 10) or (share > 0.5 and max(distinct) > MANY_VALUES):
            return "its values hardly repeat, like ids or free text"
        if max(distinct) > MAX_CATEGORIES:
            return f"it has over {MAX_CATEGORIES} different values"
    if options.reader_version == 1 or not (options.skip_ids or (is_shared and max(distinct))):
        return None
    # At a small site, any long list of categories looks like ids, so one that has more of them is believed.
    is_id = any(each.is_id for each in summaries if each.distinct == max(distinct))
    if is_id and any(each.is_id and not each.is_named for each in summaries):
        return "it looks like ids (data.confirmed keeps it)"
    return None


def _kind(where: str, name: str, summaries: list[Summary], options: Options) -> str:
    if not any(each.is_text for each in summaries):
        return "number"
    if not (options.encode or any(each.is_categorical for each in summaries)):
        raise InputError(f"{where}{shown(name)} holds text; set data.encode=true, or data.ignore it")
    if options.reader_version == 1:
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


def _keep_ids_at_home(everyone: Overview, kinds: dict[str, str]) -> None:
    """The first rules took repeated ids for categories, and the stored model has a feature for each."""
    own = {name: each for name, each in everyone.own_summaries.items() if kinds.get(name) == "category"}
    if ids := [name for name, each in own.items() if each.is_id and not (each.is_named or each.is_confirmed)]:
        raise Refusal(
            f"this run took {', '.join(map(shown, ids))} for categories, and to resume it would send these ids again; "
            f"start a new run, which leaves them out, or send them with 'data.confirmed=[{','.join(ids)}]'",
            "to resume this run would send its ids again, so start a new run",
        )


def _own_values(table: Table, everyone: Overview, kinds: dict[str, str], is_shared: bool) -> _Values:
    """What this site would leave out by itself stays here, though its rows count in the others' categories."""
    options, values = everyone.options, _Values({}, {}, {}, [])
    for name, kind in ((name, kind) for name, kind in kinds.items() if name in everyone.own):
        if everyone.own_summaries[name].is_withheld:  # by a site that joins late
            continue
        if kind != "category":
            values.sums[name] = _sum(table, everyone.own[name], kind)
            if is_shared and kind == "number" and options.reader_version > 2:
                numbers = values_of(table, everyone.own[name], Column(kind=kind))
                values.scales[name] = scales.scale_of(numbers, options.min_count)._asdict()
        elif is_shared and options.reader_version > 1 and reason_to_skip([everyone.own_summaries[name]], options, True):
            values.counts_of_categories[name] = {}
        else:
            values.counts_of_categories[name] = shareable(table, everyone.own[name], options)
    return values


def _own_plan(table: Table, everyone: Overview, kinds: dict[str, str], own: _Values) -> list[Column]:
    """The columns of which this site would tell a value, with only its own means and categories."""
    plan = []
    for name, kind in kinds.items():
        filled = everyone.own_summaries[name].filled if name in everyone.own else 0
        column = Column(name=name, kind=kind, marks=filled < len(table))
        if categories := list(own.counts_of_categories.get(name, ())):
            has_other = bool(other_words(table, everyone.own[name], categories))
            plan.append(column | Column(categories=categories, has_other=has_other))
        elif filled and name in own.sums:
            plan.append(column | Column(fill=own.sums[name] / filled))
    return plan


def _are_sorted_by_class(told: list[_Values]) -> bool:
    classes = {frozenset(each.classes) for each in told if each.classes and each.scales}
    are_of_one_kind = len({all(map(is_number, each)) for each in classes}) == 1  # unlike no, yes and 0, 1
    return are_of_one_kind and any(one.isdisjoint(other) for one, other in itertools.combinations(classes, 2))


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
    words = set().union(*counts.values()) if options.reader_version == 1 else in_one_case(counts)
    column["categories"] = sorted(words)
    if column["categories"]:
        spelling.question_categories(name, column["categories"])
    return column


def _check_alike(name: str, kind: str, summaries: list[Summary], told: list[_Values], options: Options) -> None:
    if kind != "number" and not spelling.is_flag(summaries):
        spelling.check_kinds(name, summaries)
    if kind != "category":
        spelling.check_units(name, summaries, _by_site(name, summaries, (each.sums for each in told)))
    elif not any(each.is_categorical for each in summaries):
        spelling.check_categories(name, _by_site(name, summaries, (each.counts_of_categories for each in told)))
    if options.reader_version < 3 or len(summaries) < 2:
        return
    is_confirmed = any(each.is_confirmed for each in summaries)
    if kind == "category":
        counts = _by_site(name, summaries, (each.counts_of_categories for each in told))
        spelling.check_numbered_categories(name, counts, is_confirmed)
    elif any(name in each.scales for each in told):
        fields = _by_site(name, summaries, (each.scales for each in told))
        scales.check_scales(name, {site: scales.Scale(**each) for site, each in fields.items()}, is_confirmed)


def _mark_codes(columns: Sequence[Column]) -> None:
    """Only where the spelling of a number can matter, so that other plans keep their format."""
    for column in columns:
        words = column.get("categories", [])
        has_rare_numbers = column.get("has_other") and any(map(is_number, words))
        if has_rare_numbers or any(word != respelled(word) for word in words):
            column["as_written"] = True


def _tell_of_losses(
    table: Table, everyone: Overview, columns: dict[str, Column], reasons: dict[str, str | None]
) -> None:
    """What `min_count` has cost the model."""
    for name, column in columns.items():
        if any(each.is_withheld for each in everyone.columns[name]):
            doubt(f"{shown(name)} is left out, as {reasons[name]}")
        elif column.get("has_other"):
            doubt(
                f"{shown(name)}: the values that are too rare to be told are merged, however unlike, into the one "
                f"term {shown(_merged_term(column))}"
            )
            if name in everyone.own and (own := other_words(table, everyone.own[name], column["categories"])):
                warn(f"{table.sheet.path}: here the merged values of {shown(name)} include {', '.join(own[:8])}")


def _merged_term(column: Column) -> str:
    return features_of(column)[len(column["categories"])]


def _with_other_values(table: Table, everyone: Overview, columns: dict[str, Column], gather: Gather) -> set[str]:
    """The categorical columns in which some site has a value that none has told."""
    listed = {name: columns[name]["categories"] for name in everyone.own if columns[name]["kind"] == "category"}
    own = [name for name in listed if other_words(table, everyone.own[name], listed[name])]
    return {name for each in gather({"columns_with_rare_values": own}) for name in each["columns_with_rare_values"]}


def _treatment(column: Column, summaries: list[Summary], rows: int, reason: str | None) -> str:
    if reason:
        return f"left out, as {reason}"
    said = {"number": "a number", "flag": "0 or 1"}.get(column["kind"])
    said = said or f"{len(column['categories'])} categories, one-hot"
    if unit := max(each.unit for each in summaries):
        said += f", in {unit}"
    if column.get("has_other"):
        said += f"; values with too few rows to be told are merged into {_merged_term(column)}"
    if column["marks"]:
        filling = f"filled with the mean {column['fill']:.4g} and " if "fill" in column else ""
        said += f"; {counted(rows - sum(each.filled for each in summaries), 'missing value')} {filling}marked"
    return said
