"""Reading a user's file up to the point where the agents must agree on its features."""

from dataclasses import replace

import numpy as np

from torchdec._utils.errors import InputError, warn
from torchdec._utils.files import File
from torchdec._utils.text import Text, shown
from torchdec.data._data import Data, Gather, Opened, TableData
from torchdec.data._recipe import Recipe, feature_names, used
from torchdec.data.readers.formats import kind_of, sheet_of, wrong_format
from torchdec.data.readers.labels import spelled_as
from torchdec.data.readers.libsvm import read_libsvm
from torchdec.data.readers.npz import Archive
from torchdec.data.readers.options import Options
from torchdec.data.tables.encoding import encoded
from torchdec.data.tables.holdout import row_hashes, split
from torchdec.data.tables.labelled import Labelled, read_table
from torchdec.data.tables.planning import id_columns, plan_for


def open_file(options: Options) -> Opened:
    paths = [options.path] if options.test_path is None else [options.path, options.test_path]
    files = [File(path) for path in paths]
    kinds = {file: kind_of(file, options.format, options) for file in files}
    if "npz" in kinds.values():
        if others := [file for file in files if kinds[file] != "npz"]:
            raise wrong_format(others[0], "npz")
        options.refuse_for("a NumPy file", "ignore")
        data, *tests = (Archive(file).data(options.label) for file in files)
        if tests:
            data = replace(data, test_features=tests[0].features, test_labels=tests[0].labels)
    elif kinds[files[0]] == "libsvm":
        options.refuse_for("a LIBSVM file", "label", "ignore")
        texts = [Text(file, options.encoding) for file in files]
        data = read_libsvm(texts, options.zero_based, options.text_labels)
    else:
        sheets = (sheet_of(file, kinds[file], options) for file in files)
        return _Tables(options, *(read_table(sheet, options) for sheet in sheets))
    if options.holdout and data.test_labels is None:
        x, y = data.features, data.labels
        train, test = split(np.arange(len(y), dtype=np.uint64), y, options.holdout, options.seed)
        if len(test):
            data = Data(x[train], y[train], x[test], y[test], data.source, None, data.index_base)
    return Opened(data)


class _Tables(Opened):
    def __init__(self, options: Options, train: Labelled, test: Labelled | None = None) -> None:
        self._notes = [*train.notes, *(test.notes if test else ())]
        self._ids = id_columns(train) if options.skip_ids else set()  # before rows are held out
        self.needs_agreement = bool(
            options.encode or options.categorical or options.skip_ids or options.missing == "fill"
        )
        if options.holdout:
            kept, held = split(row_hashes(train), train.labels, options.holdout, options.seed)
            if len(held):
                self._notes.append(f"{len(held):,} of {len(train.labels):,} rows are held out for testing")
                train, test = train.only(kept), train.only(held)
        self._options, self._train, self._test = options, train, test
        self._test_columns = _matched(train, test) if test else {}

    def agree(self, gather: Gather) -> None:
        self._plan, self._lines = plan_for(self._train, self._ids, self._options, gather)

    def data(self) -> Data:
        train, test, sheet, plan = self._train, self._test, self._train.table.sheet, self._plan
        if absent := [each["name"] for each in used(plan) if each["name"] not in train.columns]:
            warn(f"{sheet.path} lacks the columns {', '.join(absent)}, which count as missing values")
        x, test_x, test_y = encoded(train.table, plan, train.columns), None, None
        names, report = sheet.names and [sheet.names[c] for c in train.features], self._notes
        if self.needs_agreement:
            names, report = feature_names(plan), self._lines + self._notes
        if test:
            test_x, test_y = encoded(test.table, plan, self._test_columns), test.labels
            if test_y.dtype.kind == train.labels.dtype.kind == "U":
                test_y, notes = spelled_as(test_y, np.unique(train.labels).tolist())
                report = report + notes
        label = sheet.keys[train.label]
        recipe = Recipe(plan=plan, label=label, layout=sheet.keys, has_header=bool(sheet.names))
        return TableData(x, train.labels, test_x, test_y, train.source, names, None, recipe, report)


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
