"""Reading a user's file up to the point where the agents must agree on its features."""

from dataclasses import replace

import numpy as np

from torchdec._utils.errors import InputError, counted, doubt
from torchdec._utils.files import File
from torchdec._utils.text import Text, shown
from torchdec.data._data import Data, Details, Gather, Opened, TableData
from torchdec.data._recipe import Recipe, feature_names, used
from torchdec.data.readers.formats import kind_of, sheet_of, wrong_format
from torchdec.data.readers.labels import outcomes, question_positive, spelled_as
from torchdec.data.readers.libsvm import read_libsvm
from torchdec.data.readers.npz import Archive
from torchdec.data.readers.options import Options
from torchdec.data.readers.sheet import Sheet
from torchdec.data.tables.encoding import encoded, matched, word_counts
from torchdec.data.tables.holdout import row_hashes, split
from torchdec.data.tables.identifiers import Identifiers, identifiers
from torchdec.data.tables.labelled import Labelled, hint_at_codes, read_table
from torchdec.data.tables.planning import plan_for, shareable
from torchdec.data.tables.summaries import is_measurement, overview

_FOR_TABLES = ("ignore", "names", "missing_values", "group")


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
    if positive := list(options.positive):
        question_positive(data.labels, positive, data.source)
        data.labels = outcomes(data.labels, positive)
        data.test_labels = None if data.test_labels is None else outcomes(data.test_labels, positive)
    if options.holdout and data.test_labels is None:
        x, y = data.features, data.labels
        train, test = split(np.arange(len(y), dtype=np.uint64), y, options.holdout, options.seed)
        if len(test):
            data = Data(x[train], y[train], x[test], y[test], data.source, None, data.index_base)
    return Opened(data, Recipe(positive=positive) if positive else None)


class _Tables(Opened):
    can_agree = True

    def __init__(self, options: Options, sheets: list[Sheet]) -> None:
        self._header = sheets[0].names if options.names else None
        train, *tests = (read_table(_named(sheet, options), options) for sheet in sheets)
        self.needs_agreement = bool(
            options.encode or options.categorical or options.skip_ids or options.missing == "fill"
        )
        if options.missing != "refuse":
            hint_at_codes(train)
        if options.positive:
            question_positive(train.labels, options.positive, train.source)
            train, *tests = (replace(each, labels=outcomes(each.labels, options.positive)) for each in (train, *tests))
        self._notes = [note for rows in (train, *tests) for note in rows.notes]
        self._ids = identifiers(train) if self.needs_agreement else Identifiers(set(), set())  # of all rows
        self._held_out = 0
        if options.holdout:
            kept, held = split(row_hashes(train), train.labels, options.holdout, options.seed)
            if len(held):
                train, tests, self._held_out = train.only(kept), [train.only(held)], len(held)
        self._options, self._train, self._test = options, train, tests[0] if tests else None
        self._test_columns = _matched(train, tests[0]) if tests else {}

    def agree(self, gather: Gather, site: str | None = None) -> None:
        self._everyone = overview(self._train, self._held_out, self._ids, self._options, gather, site)
        self._plan = plan_for(self._train.table, self._everyone, gather, site)

    def data(self) -> Data:
        train, test, sheet, own = self._train, self._test, self._train.table.sheet, self._everyone.own
        plan = self._plan.columns
        if absent := [each["name"] for each in used(plan) if each["name"] not in own]:
            doubt(f"{sheet.path} lacks the columns {', '.join(absent)}, which count as missing values")
        if train.group is None:
            self._question_repeated_ids()
        x, test_x, test_y = encoded(train.table, plan, own, tells=not absent), None, None
        names, report = sheet.names and [sheet.names[c] for c in train.features], list(self._notes)
        if held := self._everyone.held_out:
            whose = f", over {counted(self._everyone.sites, 'site')}" * (self._everyone.sites > 1)
            report.append(f"{held:,} of {held + self._everyone.rows:,} rows are held out for testing{whose}")
        if self.needs_agreement or self._everyone.sites > 1:
            names = feature_names(plan)
            report[:0] = (f"  {name}: {said}" for name, said in self._plan.treatments.items())
        if test:
            test_x, test_y = encoded(test.table, plan, matched(own, self._test_columns)), test.labels
            if test_y.dtype.kind == train.labels.dtype.kind == "U":
                test_y, notes = spelled_as(test_y, np.unique(train.labels).tolist())
                report += notes
        return TableData(x, train.labels, test_x, test_y, train.source, names, None, self.recipe(), report)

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
            details.treatments[keys[column]] = "the group of each row" if column == train.group else "ignored"
        if train.group is not None:
            details.groups = train.table.words(train.group).codes
        in_test = matched(own, self._test_columns)
        for name in (each["name"] for each in used(self._plan.columns)):
            rows = train.table.missing(own[name]) if name in own else np.ones(len(train.table), bool)
            elsewhere = train.dropped[own.get(name, -1)]
            if test:
                elsewhere += int(test.table.missing(in_test[name]).sum()) if name in own else len(test.table)
            if elsewhere or rows.any():
                details.missing[name], details.missing_elsewhere[name] = rows, elsewhere
        return details

    def _question_repeated_ids(self) -> None:
        for name in (each["name"] for each in self._plan.columns if each["kind"] == "unused"):
            if (column := self._everyone.own.get(name, -1)) in self._ids.ids:
                counts = word_counts(self._train.table, column)
                if len(counts) < 0.75 * counts.total():
                    doubt(
                        f"{shown(name)} repeats. If it names people, set data.group to it, or test "
                        "scores can be too good, and standard errors too small"
                    )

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
