"""A user's own file, in whichever format it has."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from pathlib import Path

from torchdec import _text
from torchdec._errors import InputError, one_of
from torchdec._text import PathLike
from torchdec.data._data import Data
from torchdec.data._libsvm import looks_like_libsvm, read_libsvm
from torchdec.data._npz import read_npz
from torchdec.data._table import Layout, read_table

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}
_DECIMALS = {"point": ".", "comma": ","}


def from_file(
    path: PathLike,
    label: str | int | None = None,
    test_path: PathLike | None = None,
    format: str | None = None,
    *,
    ignore: Iterable[str | int] | str | int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    zero_based: bool | None = None,
    text_labels: bool = False,
) -> Data:
    """Read a CSV, TSV, LIBSVM or .npz file, with its rows as they are.

    Whatever is left as None is read from the file, which is refused if that is in doubt.

    Args:
        path: the file, which may be packed with gzip, bzip2 or xz.
        label: the label column's name, or its number from 0 (negative from the end); by default the last.
        test_path: a file of test rows in the same format.
        format: "csv", "tsv", "libsvm" or "npz".
        ignore: columns that are not features, such as an ID, by name or number.
        header: whether the table starts with column names.
        delimiter: "comma", "semicolon", "tab", "space", "bar", or the character itself.
        decimal: the decimal mark, "point" or "comma".
        encoding: the code page of text that is not Unicode, such as "cp1251".
        zero_based: whether LIBSVM indices start at 0; by default they do if index 0 occurs.
        text_labels: take every label as a class name, even "NA" or one that looks like a number.
    """
    one_of("format", format, (None, "csv", "tsv", "libsvm", "npz"))
    for name, switch in (("header", header), ("zero_based", zero_based), ("text_labels", text_labels)):
        if not isinstance(switch, bool | None):
            raise InputError(f"{name} must be true or false, got {switch!r}")
    if ignore is not None and (isinstance(ignore, str) or not isinstance(ignore, Iterable)):
        ignore = [ignore]
    ignored = [] if ignore is None else list(ignore)
    for column in ignored if label is None else (label, *ignored):
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise InputError(f"label and ignore take column names or whole numbers, got {column!r}")
    delimiter = _character("delimiter", delimiter or ("tab" if format == "tsv" else None), _DELIMITERS)
    layout = Layout(label, ignored, header, delimiter, _character("decimal", decimal, _DECIMALS), text_labels)

    contents = [(file, _text.read_bytes(file)) for file in ([path] if test_path is None else [path, test_path])]
    for file, content in contents:
        if _text.holds_arrays(content):
            format = format or "npz"
        if _text.holds_arrays(content) != (format == "npz") and format:
            raise InputError(f"{file} is not in {format} format; check data.format and data.test_path")
    if format == "npz":
        _refuse_options(path, "a NumPy file", ignore=ignored or None)
        return _joined([read_npz(file, _text.load_arrays(file, content), label) for file, content in contents])

    files = [(file, _text.decode_lines(file, content, encoding)) for file, content in contents]
    del contents, content
    if format is None and not delimiter:
        named = {".libsvm", ".svm", ".svmlight"} & set(Path(path).suffixes)
        format = "libsvm" if named or looks_like_libsvm(files[0][1]) else "csv"
    if format == "libsvm":
        _refuse_options(path, "a LIBSVM file", label=label, ignore=ignored or None)
        return read_libsvm(files, zero_based, text_labels)
    return _joined([read_table(file, lines, layout) for file, lines in files])


def _character(option: str, value: str | None, names: dict[str, str]) -> str | None:
    """The character that an option gives by name or as itself."""
    return value if value is None or value in names.values() else names[one_of(option, value, names)]


def _refuse_options(path: PathLike, kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{path} is {kind}, to which {name}={value!r} does not apply; leave it unset")


def _joined(parts: list[Data]) -> Data:
    """The first part, with the second, if there is one, as its test set. Columns are matched by name."""
    if len(parts) == 1:
        return parts[0]
    train, test = parts
    features = test.features
    if train.columns and test.columns and train.columns != test.columns:
        places = {name: place for place, name in enumerate(test.columns)}
        if sorted(train.columns) != sorted(test.columns) or len(places) < len(test.columns):
            odd = sorted(set(train.columns) ^ set(test.columns)) or train.columns
            raise InputError(
                f"{train.source} and {test.source} differ in their features, such as {odd[0]!r}; "
                "give both files the same columns"
            )
        features = features[:, [places[name] for name in train.columns]]
    return replace(train, test_features=features, test_labels=test.labels)
