"""Reading a user's file up to the point where the agents must agree on its features."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchdec._utils.errors import InputError, Refusal, counted, doubt, warn
from torchdec._utils.files import File, within_memory
from torchdec._utils.text import Text, shown
from torchdec.data._data import Check, Data, Details, Gather, Opened, Refusing, TableData
from torchdec.data._recipe import Column, Recipe, feature_names, used
from torchdec.data.readers.formats import kind_of, sheet_of, wrong_format
from torchdec.data.readers.labels import outcomes, question_positive, spelled_as
from torchdec.data.readers.libsvm import read_libsvm
from torchdec.data.readers.npz import Archive
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Sheet
from torchdec.data.tables import hints, rare_rows
from torchdec.data.tables.common_columns import compare_names
from torchdec.data.tables.encoding import encoded, matched, other_words, word_counts
from torchdec.data.tables.holdout import row_hashes, split
from torchdec.data.tables.identifiers import Identifiers, identifiers
from torchdec.data.tables.labelled import Labelled, chosen_columns, read_table
from torchdec.data.tables.planning import plan_for, reason_to_skip, shareable
from torchdec.data.tables.summaries import Summary, described, is_measurement, overview

_MOST_DOUBTS = 8
_FOR_TABLES = ("ignore", "columns", "names", "missing_values", "group")


def open_file(options: Options) -> Opened:
    paths = [options.path] if options.test_path is None else [options.path, options.test_path]
    files = [File(path) for path in paths]
    kinds = {file: kind_of(file, options.format, options) for file in files}
    if "npz" in kinds.values():
        if others := [file for file in files if kinds[file] != "npz"]:
            raise wrong_format(others[0], "npz")
        options.refuse_for("a NumPy file", *_FOR_TABLES)
        data, *tests = (Archive(file).data(options.label) for file in files)
        if tests:
            data = replace(data, test_features=tests[0].features, test_labels=tests[0].labels)
    elif kinds[files[0]] == "libsvm":
        options.refuse_for("a LIBSVM file", "label", *_FOR_TABLES)
        texts = [Text(file, options.encoding) for file in files]
        data = read_libsvm(texts, options.zero_based, options.text_labels)
    else:
        return _Tables(options, [sheet_of(file, kinds[file], options) for file in files])
    as_written = data.labels
    if positive := list(options.positive):
        question_positive(data.labels, positive, data.source)
        data.labels = outcomes(data.labels, positive)
        data.test_labels = None if data.test_labels is None else outcomes(data.test_labels, positive)
    if options.holdout and data.test_labels is None:
        x, y = data.features, data.labels
        train, test = split(np.arange(len(y), dtype=np.uint64), y, options.holdout, options.seed)
        if len(test):
            data = Data(x[train], y[train], x[test], y[test], data.source, None, data.index_base)
    file = Opened(data, Recipe(positive=positive) if positive else None)
    file.labels_as_written, file.is_label_confirmed = as_written, "label" in options.confirmed
    return file


class _Tables(Opened):
    can_agree = True

    def __init__(self, options: Options, sheets: list[Sheet]) -> None:
        """The rows are read once it is known which columns are used."""
        self._options, self._header = options, sheets[0].names if options.names else None
        self._sheets = [_named(sheet, options) for sheet in sheets]
        self._chosen = [chosen_columns(sheet, options) for sheet in self._sheets]
        self.has_header = bool(self._sheets[0].names)
        self.needs_agreement = bool(
            options.encode or options.categorical or options.skip_ids or options.missing == "fill"
        )
        self._not_common: dict[str, str] = {}  # what is done to those columns, in words
        self._notes: list[str] = []

    def agree(
        self, gather: Gather, site: str | None = None, refusing: Refusing = nullcontext, check: Check | None = None
    ) -> None:
        options, sheet = self._options, self._sheets[0]
        self._is_guarded = site is not None and options.reader_version > 2
        widths = gather({"width_without_header": None if sheet.names else sheet.width})
        if len({each["width_without_header"] for each in widths}) > 1:
            fix = "a header or data.names for each lets them be matched by name"
            raise InputError(f"the agents' files differ in their columns; {fix}")
        has_common_label = True
        if site is not None and self._is_guarded:
            has_common_label = self._keep_common_columns(gather, site)
        with refusing(), within_memory(sheet.path):
            self._check_choice(has_common_label)
            self._read()
            told = described(self._train, self._ids, options, site)
            if self._is_guarded:
                self._check_counts(told)
        self._everyone = overview(self._train, told, self._ids, options, gather, site)
        self._plan = plan_for(self._train.table, self._everyone, gather, site, refusing, partial(self._try_plan, check))

    def _try_plan(self, check: Check | None, plan: list[Column]) -> list[str]:
        if not (check and plan):
            return []
        train = self._train
        features = encoded(train.table, plan, self._everyone.own).features
        return check(TableData(features, train.labels, source=train.source, columns=feature_names(plan)))

    def _keep_common_columns(self, gather: Gather, site: str) -> bool:
        """Returns whether all sites have a column with the label's name."""
        sheet, (label, features, _) = self._sheets[0], self._chosen[0]
        lacking, further = compare_names([sheet.keys[column] for column in (*features, label)], gather, site)
        for key in (sheet.keys[column] for column in features if sheet.keys[column] in lacking):
            self._not_common[key] = f"left out, as {lacking[key]} lacks or withholds it"
        for key, said in list(self._not_common.items())[:_MOST_DOUBTS]:
            doubt(f"{shown(key)} is {said}")
        if further:
            counts = ", ".join(f"{count:,} at {other}" for other, count in further.items())
            self._notes.append(f"columns that some other site lacks or withholds: {counts}")
        for k, (each, chosen) in enumerate(zip(self._sheets, self._chosen, strict=True)):
            keys = each.keys if each.names and sheet.names else sheet.keys
            left_out = {column for column, key in enumerate(keys) if key in self._not_common}
            self._chosen[k] = chosen._replace(features=[c for c in chosen.features if c not in left_out])
        return sheet.keys[label] not in lacking

    def _check_choice(self, has_common_label: bool) -> None:
        sheet, chosen = self._sheets[0], self._chosen[0]
        if not has_common_label and self._options.label is None:
            raise Refusal(
                f"{sheet.path}: not all sites have its last column, {shown(sheet.keys[chosen.label])}; set data.label",
                "its last column is not one that all sites have, so it must set data.label",
            )
        if not chosen.features:
            cause = "no column besides the label is at all sites; name them alike, as data.names can"
            raise Refusal(f"{sheet.path}: {cause}", cause)

    def _read(self) -> None:
        options = self._options
        train, *tests = (read_table(*each, options) for each in zip(self._sheets, self._chosen, strict=True))
        self._hints = [hints.hint_at_groups(train)]
        if options.missing != "refuse":
            self._hints.append(hints.hint_at_missing_values(train))
        self.labels_as_written, self.is_label_confirmed = train.labels, train.label in train.confirmed
        if options.positive:
            question_positive(train.labels, options.positive, train.source)
            train, *tests = (replace(each, labels=outcomes(each.labels, options.positive)) for each in (train, *tests))
        self._notes += [note for rows in (train, *tests) for note in rows.notes]
        self._ids = Identifiers(set(), set())
        if self.needs_agreement:
            self._ids = identifiers(train, options.reader_version)  # of all rows
            self._hints.append(hints.hint_at_categories(train, self._ids.ids | self._ids.counters))
        self._held_out = 0
        if options.holdout:
            kept, held = split(row_hashes(train), train.labels, options.holdout, options.seed)
            if len(held):
                train, tests, self._held_out = train.only(kept), [train.only(held)], len(held)
        self._train, self._test = train, tests[0] if tests else None
        self._test_columns = _matched(train, tests[0]) if tests else {}

    def _check_counts(self, told: dict[int, dict[str, Any]]) -> None:
        train, options = self._train, self._options
        rare_rows.check_rows(len(train.table), "row", str(options.path), options.min_count)
        if train.groups:
            groups = len(np.unique(train.group_of_rows().codes))
            rare_rows.check_rows(groups, "group", str(options.path), options.min_count)
        summaries = {column: Summary("", **fields) for column, fields in told.items()}
        offered = {
            c: each.is_text for c, each in summaries.items() if not reason_to_skip([each], options, is_shared=True)
        }
        rare_rows.check_columns(train.table, offered, options.min_count)

    def data(self) -> Data:
        train, test, sheet, own = self._train, self._test, self._train.table.sheet, self._everyone.own
        plan = self._plan.columns
        (x, surprises), test_x, test_y = encoded(train.table, plan, own), None, None
        if self._is_guarded:
            self._check_fit(surprises)
        elif absent := [each["name"] for each in used(plan) if each["name"] not in own]:
            doubt(f"{sheet.path} lacks the columns {', '.join(absent)}, which count as missing values")
        elif surprises:
            warn(f"{sheet.path} ({len(x):,} rows): {'; '.join(surprises)}")
        names, report = sheet.names and [sheet.names[c] for c in train.features], list(self._notes)
        if self._held_out and self._everyone.sites > 1:  # the count may be one that is to stay here
            report.append("this site holds out rows for testing; sites.csv has their number at each")
        elif self._held_out:
            report.append(f"{self._held_out:,} of {self._held_out + len(x):,} rows are held out for testing")
        if self.needs_agreement or self._everyone.sites > 1:
            names = feature_names(plan)
            report[:0] = (f"  {name}: {said}" for name, said in (self._plan.treatments | self._not_common).items())
        if test:
            test_x, test_y = encoded(test.table, plan, matched(own, self._test_columns)).features, test.labels
            if test_y.dtype.kind == train.labels.dtype.kind == "U":
                test_y, notes = spelled_as(test_y, np.unique(train.labels).tolist())
                report += notes
        self._repeats_ids = not train.groups and self._question_repeated_ids()
        return TableData(x, train.labels, test_x, test_y, train.source, names, None, self.recipe(), report)

    def _check_fit(self, surprises: list[str]) -> None:
        """The plan may not provide for the table of a site that comes after it was made."""
        table, own, faults = self._train.table, self._everyone.own, list(surprises)
        for column in used(self._plan.columns):
            name, summary = column["name"], self._everyone.own_summaries.get(column["name"])
            if summary is None or summary.is_withheld:
                faults.append(f"this site lacks or withholds {shown(name)}")
            elif column.get("has_other") and not reason_to_skip([summary], self._options, is_shared=True):
                others = other_words(table, own[name], column["categories"])
                if shareable(table, own[name], self._options).keys() & others:
                    faults.append(f"{shown(name)} has an unknown category")
        if faults:
            raise Refusal(
                f"{table.sheet.path} does not fit the columns and categories that the run began with: "
                f"{'; '.join(faults[:_MOST_DOUBTS])}. Start the run again at all sites, with min_agents set to all",
                "its table does not fit the columns and categories that the run began with",
            )

    def recipe(self) -> Recipe:
        train, sheet = self._train, self._train.table.sheet
        agreed = {column: name for name, column in self._everyone.own.items()}
        layout = [agreed.get(column, key) for column, key in enumerate(sheet.keys)]
        recipe = Recipe(plan=self._plan.columns, label=layout[train.label], layout=layout, has_header=bool(sheet.names))
        if train.codes:
            recipe["missing_values"] = {layout[column]: codes for column, codes in train.codes.items()}
        if self._options.positive:
            recipe["positive"] = list(self._options.positive)
        if self._header:
            recipe["header"] = self._header
        return recipe

    def details(self) -> Details:
        train, test, own = self._train, self._test, self._everyone.own
        details = Details(dict(self._plan.treatments), rows_left_out=train.rows_left_out)
        details.if_text_elsewhere, keys = self._counts_of_numbers, train.table.sheet.keys
        for column in sorted(set(range(len(keys))) - {*train.features, train.label}):
            details.treatments[keys[column]] = "the group of each row" if column in train.groups else "ignored"
        details.treatments |= self._not_common
        if train.groups:
            details.groups = train.group_of_rows().codes
        details.doubts_to_tell = [f"{shown(keys[c])} {said}" for each in self._hints for c, said in each.items()]
        if self._repeats_ids:
            details.doubts_to_tell.append("it has ids that repeat, and no data.group")
        in_test = matched(own, self._test_columns)
        for name in (each["name"] for each in used(self._plan.columns)):
            rows = train.table.missing(own[name]) if name in own else np.ones(len(train.table), bool)
            elsewhere = train.dropped[own.get(name, -1)]
            if test:
                elsewhere += int(test.table.missing(in_test[name]).sum()) if name in own else len(test.table)
            if elsewhere or rows.any():
                details.missing[name], details.missing_elsewhere[name] = rows, elsewhere
        return details

    def _question_repeated_ids(self) -> bool:
        found = False
        for name in (each["name"] for each in self._plan.columns if each["kind"] == "unused"):
            if (column := self._everyone.own.get(name, -1)) in self._ids.ids:
                counts = word_counts(self._train.table, column)
                if len(counts) < 0.75 * counts.total():
                    found = True
                    doubt(
                        f"{shown(name)} repeats. If it names people, set data.group to it, or test "
                        "scores can be too good, and standard errors too small"
                    )
        return found

    def _counts_of_numbers(self) -> dict[str, dict[str, int]]:
        table, own = self._train.table, self._everyone.own
        numbers = {each["name"]: own[each["name"]] for each in self._plan.columns if each["kind"] == "number"}
        few = {name: column for name, column in numbers.items() if not is_measurement(table, column)}
        return {name: shareable(table, column, self._options) for name, column in few.items()}


def _named(sheet: Sheet, options: Options) -> Sheet:
    """With the names that the user has given."""
    names = [" ".join(name.split()) for name in options.names]
    if not names:
        return sheet
    if len(names) != sheet.width:
        raise InputError(f"{sheet.path} has {counted(sheet.width, 'column')}, but data.names has {len(names)}")
    if sheet.names and not options.header and list(map(str.casefold, sheet.names)) != list(map(str.casefold, names)):
        raise InputError(
            f"{sheet.path} seems to have a header, which begins with {shown(sheet.names[0])}; set "
            "data.header=true to replace it by data.names, or data.header=false if it is a row of data"
        )
    sheet.names = names
    return sheet


def _matched(train: Labelled, test: Labelled) -> dict[str, int]:
    """The test table's column for each feature: by name if both have a header, else by order."""
    ours, theirs = train.columns, test.columns
    if not (train.table.sheet.names and test.table.sheet.names):
        if len(ours) != len(theirs):
            fault = f"training rows have {len(ours)} features but test rows {len(theirs)}"
            raise InputError(f"{train.source}: {fault}; give both the same features")
        return dict(zip(ours, test.features, strict=True))
    if odd := sorted(set(ours) ^ set(theirs)):
        fault = f"{train.source} and {test.source} differ in their features"
        raise InputError(f"{fault}, such as {shown(odd[0])}; give both files the same columns")
    return theirs
