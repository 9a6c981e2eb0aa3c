"""A user's own file, in whichever format it has."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from torchdec._utils.errors import InputError, number, one_of, switch
from torchdec._utils.files import File, PathLike, load_arrays, within_memory
from torchdec._utils.text import Text, shown
from torchdec.data import _encoding, _holdout, _typed
from torchdec.data._data import Data
from torchdec.data._delimited import Delimited
from torchdec.data._labels import spelled_as
from torchdec.data._libsvm import looks_like_libsvm, read_libsvm
from torchdec.data._npz import read_npz
from torchdec.data._sheet import Sheet
from torchdec.data._table import Labelled, Options, read_table

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}
_DECIMALS = {"point": ".", "comma": ","}
_FORMATS = ("csv", "tsv", "libsvm", "npz", "parquet", "xlsx", "arff")

Columns = Iterable[str | int] | str | int | None


def from_file(
    path: PathLike,
    label: str | int | None = None,
    test_path: PathLike | None = None,
    format: str | None = None,
    *,
    ignore: Columns = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    zero_based: bool | None = None,
    text_labels: bool = False,
    sheet: str | None = None,
    encode: bool = False,
    categorical: Columns = None,
    missing: str = "refuse",
    skip_ids: bool = False,
    holdout: float = 0.0,
    seed: int = 0,
) -> Data:
    """Read a CSV, TSV, Parquet, xlsx, ARFF, LIBSVM or .npz file, by default with its rows as they are.

    Whatever is left as None is read from the file, which is refused if that is in doubt.

    Args:
        path: the file, which may be packed with gzip, bzip2 or xz.
        label: the label column's name, or its number from 0 (negative from the end); by default the last.
        test_path: a file of test rows in the same format.
        format: "csv", "tsv", "parquet", "xlsx", "arff", "libsvm" or "npz".
        ignore: columns that are not features, such as an ID, by name or number.
        header: whether the table starts with column names.
        delimiter: "comma", "semicolon", "tab", "space", "bar", or the character itself.
        decimal: the decimal mark, "point" or "comma".
        encoding: the code page of text that is not Unicode, such as "cp1251".
        zero_based: whether LIBSVM indices start at 0; by default they do if index 0 occurs.
        text_labels: take every label as a class name, even "NA" or one that looks like a number.
        sheet: the name of a workbook's sheet; by default the first.
        encode: give each category of a text column an indicator, and read true and false as 1 and 0.
        categorical: columns to encode so even if they hold numbers, such as a postcode.
        missing: "refuse" gaps, "fill" them with the mean and mark them in a further feature, or "drop" their rows.
        skip_ids: leave out columns of ids and of free text.
        holdout: the share of the rows that become test rows, unless there are some already.
        seed: fixes which those are.
    """
    arguments = dict(locals())
    with within_memory(path):
        file = opened(**arguments)
        file.agree(lambda value: [value])
        return file.data()


@dataclass(eq=False)
class TableData(Data):
    """
    Attributes:
        recipe: How to turn another such table into features, as plain values.
        report: What was done to the rows and to each column.
    """

    recipe: dict[str, Any] = field(default_factory=dict)
    report: list[str] = field(default_factory=list)


class Opened:
    """A file that has been read and checked."""

    #: Whether the features depend on what all agents hold.
    needs_agreement = False

    def __init__(self, data: Data) -> None:
        self._data = data

    def agree(self, gather: _encoding.Gather) -> None:
        """Settle the features with the other agents. What it refuses, it refuses on all."""

    def data(self) -> Data:
        return self._data


def opened(
    path: PathLike,
    label: str | int | None = None,
    test_path: PathLike | None = None,
    format: str | None = None,
    *,
    ignore: Columns = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    zero_based: bool | None = None,
    text_labels: bool = False,
    sheet: str | None = None,
    encode: bool = False,
    categorical: Columns = None,
    missing: str = "refuse",
    skip_ids: bool = False,
    holdout: float = 0.0,
    seed: int = 0,
) -> Opened:
    """The first half of `from_file`."""
    one_of("format", format, (None, *_FORMATS))
    for name, value in (("header", header), ("zero_based", zero_based), ("text_labels", text_labels)):
        if not isinstance(value, bool | None):
            raise InputError(f"{name} must be true or false, got {value!r}")
    options = Options(
        None if label is None else _columns([label])[0],
        _columns(ignore),
        header,
        bool(text_labels),
        switch("encode", encode),
        _columns(categorical),
        one_of("missing", missing, ("refuse", "fill", "drop")),
        switch("skip_ids", skip_ids),
    )
    holdout = 0.0 if test_path is not None else number("holdout", holdout, least=0, most=0.9)
    delimiter = _character("delimiter", delimiter or ("tab" if format == "tsv" else None), _DELIMITERS)
    style = Style(delimiter, _character("decimal", decimal, _DECIMALS), encoding, sheet)

    with within_memory(path):
        files = [File(each) for each in ([path] if test_path is None else [path, test_path])]
        kinds = [kind_of(file, format, style) for file in files]
        for file, kind in zip(files, kinds, strict=True):
            if (kind == "npz") != ("npz" in kinds):
                raise InputError(f"{file.path} is not in npz format; check data.format and data.test_path")
        if kinds[0] == "npz":
            _refuse_options(path, "a NumPy file", ignore=options.ignore or None)
            train, *test = (read_npz(file.path, load_arrays(file), label) for file in files)
            data = replace(train, test_features=test[0].features, test_labels=test[0].labels) if test else train
        elif kinds[0] == "libsvm":
            _refuse_options(path, "a LIBSVM file", label=label, ignore=options.ignore or None)
            data = read_libsvm([Text(file, encoding) for file in files], zero_based, text_labels)
        else:
            by_name = any(isinstance(each, str) for each in (options.label, *options.ignore, *options.categorical))
            sheets = (sheet_of(*each, style, header, by_name) for each in zip(files, kinds, strict=True))
            return _Tables([read_table(each, options) for each in sheets], options, holdout, seed)
    if holdout and data.test_labels is None:
        is_test = _holdout.held_out(np.arange(len(data.labels), dtype=np.uint64), data.labels, holdout, seed)
        if is_test.any():
            train_rows, test_rows = np.flatnonzero(~is_test), np.flatnonzero(is_test)
            x, y = data.features, data.labels
            data = replace(
                data, features=x[train_rows], labels=y[train_rows], test_features=x[test_rows], test_labels=y[test_rows]
            )
    return Opened(data)


@dataclass(frozen=True)
class Style:
    """How a file is written, as far as the user has said."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    usual_sheet: str | None = None  # taken if the workbook has it


def kind_of(file: File, format: str | None, style: Style) -> str:
    """One of the formats, with "csv" for all delimited text. Any other is refused by its name."""
    kind = file.kind()
    if kind in ("gml", "graphml", "mtx") and format is None:
        raise InputError(f"{file.path} is a graph or matrix in {kind} format, and no table; is it for topology.path?")
    if format in ("csv", "tsv", "libsvm") and b"\0" not in file.head[:512] and kind not in _FORMATS:
        kind = "text"  # whatever it looks like
    if " " in kind:
        raise InputError(f"{file.path} is {kind}, which is not read; save it as CSV, Parquet or xlsx, or unpack it")
    if kind == "text" and format in (None, "csv", "tsv", "libsvm"):
        if format or style.delimiter:
            return "libsvm" if format == "libsvm" else "csv"
        is_named = {".libsvm", ".svm", ".svmlight"} & set(Path(file.path).suffixes)
        return "libsvm" if is_named or looks_like_libsvm(file, style.encoding) else "csv"
    if format not in (None, kind):
        raise InputError(f"{file.path} is not in {format} format; check data.format and data.test_path")
    return kind


def sheet_of(file: File, kind: str, style: Style, header: bool | None, by_name: bool, least: int = 2) -> Sheet:
    """Open a table of at least so many columns."""
    if kind == "parquet":
        return _typed.parquet(file)
    if kind == "arff":
        return _typed.arff(Text(file, style.encoding))
    if kind == "xlsx":
        text = _typed.workbook_as_csv(file, style.sheet, style.usual_sheet)
        return Delimited(text, ",", style.decimal or ".", header, by_name, least)
    return Delimited(Text(file, style.encoding), style.delimiter, style.decimal, header, by_name, least)


class _Tables(Opened):
    def __init__(self, parts: list[Labelled], options: Options, holdout: float, seed: int) -> None:
        self._options, self._train, self._test = options, parts[0], parts[1] if parts[1:] else None
        self._notes = [note for part in parts for note in part.notes]
        self._counters = _encoding.counters_in(parts[0]) if options.skip_ids else set()  # before rows are held out
        self.needs_agreement = bool(
            options.encode or options.categorical or options.skip_ids or options.missing == "fill"
        )
        if (
            holdout
            and (is_test := _holdout.held_out(_holdout.marks_of(parts[0]), parts[0].labels, holdout, seed)).any()
        ):
            self._train, self._test = parts[0].only(np.flatnonzero(~is_test)), parts[0].only(np.flatnonzero(is_test))
            self._notes.append(f"{is_test.sum():,} of {len(is_test):,} rows are held out for testing")
        self._columns = {self._train.table.sheet.key(column): column for column in self._train.features}
        self._test_columns = _matched(self._train, self._test) if self._test else {}

    def agree(self, gather: _encoding.Gather) -> None:
        self._plan, self._lines = _encoding.plan_for(self._train, self._counters, self._options, gather)

    def data(self) -> Data:
        train, test, sheet, plan = self._train, self._test, self._train.table.sheet, self._plan
        if absent := [each["name"] for each in plan if each["kind"] != "unused" and each["name"] not in self._columns]:
            warnings.warn(f"{sheet.path} lacks the columns {', '.join(absent)}, which count as gaps", stacklevel=2)
        features, test_features, test_labels = _encoding.encoded(train.table, plan, self._columns), None, None
        report = [*(self._lines if self.needs_agreement else ()), *self._notes]
        if test is not None:
            test_features, test_labels = _encoding.encoded(test.table, plan, self._test_columns), test.labels
            if test.labels.dtype.kind == train.labels.dtype.kind == "U":
                test_labels, note = spelled_as(test.labels, np.unique(train.labels).tolist())
                report += [note] if note else []
        names = [sheet.names[column] for column in train.features] if sheet.names else None
        recipe = {
            "plan": plan,
            "label": sheet.key(train.label),
            "layout": [sheet.key(column) for column in range(sheet.width)],
            "has_header": bool(sheet.names),
        }
        columns = _encoding.feature_names(plan) if self.needs_agreement else names
        return TableData(
            features, train.labels, test_features, test_labels, train.source, columns, recipe=recipe, report=report
        )


def _matched(train: Labelled, test: Labelled) -> dict[str, int]:
    """The test table's column for each feature: by name if both have a header, and else in their order."""
    ours, theirs = ({part.table.sheet.key(column): column for column in part.features} for part in (train, test))
    if not (train.table.sheet.names and test.table.sheet.names):
        if len(ours) != len(theirs):
            raise InputError(
                f"{train.source}: training rows have {len(ours)} features but test rows {len(theirs)}; "
                "give both the same features"
            )
        return dict(zip(ours, test.features, strict=True))
    if odd := sorted(set(ours) ^ set(theirs)):
        raise InputError(
            f"{train.source} and {test.source} differ in their features, such as {shown(odd[0])}; "
            "give both files the same columns"
        )
    return theirs


def _columns(given: Columns) -> list[str | int]:
    columns: list[Any] = [] if given is None else [given]
    if isinstance(given, Iterable) and not isinstance(given, str):
        columns = list(given)
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise InputError(f"label, ignore and categorical take column names or whole numbers, got {column!r}")
    return columns


def _character(option: str, value: str | None, names: dict[str, str]) -> str | None:
    """The character that an option gives by name or as itself."""
    value = "\t" if value == "\\t" else value
    return value if value is None or value in names.values() else names[one_of(option, value, names)]


def _refuse_options(path: PathLike, kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{path} is {kind}, to which {name}={value!r} does not apply; leave it unset")
