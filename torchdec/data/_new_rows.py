"""Rows to predict from: a file, a data frame or an array, brought into the form that a model was trained on."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import File, load_arrays, within_memory
from torchdec._utils.text import Text, as_text, is_missing, shown, to_number
from torchdec.data import _encoding, _typed
from torchdec.data._delimited import Delimited
from torchdec.data._file import Style, kind_of, sheet_of
from torchdec.data._libsvm import read_libsvm
from torchdec.data._npz import rows_to_predict
from torchdec.data._sheet import Sheet, Table, Words, collect


class NewRows(NamedTuple):
    """`labels` are as text, with "" for a gap, if the rows came with any."""

    features: Any
    labels: np.ndarray | None
    source: str


def new_rows(source: Any, recipe: Mapping[str, Any]) -> NewRows:
    """`recipe` is that of `TableData`, with a LIBSVM file's `index_base`, and the training file's `style`."""
    if hasattr(source, "columns") and hasattr(source, "items"):
        return _from_table(_typed.frame(source), recipe)
    if not isinstance(source, str | os.PathLike):
        return _from_array(source.detach().cpu().numpy() if hasattr(source, "detach") else source, recipe)
    with within_memory(source):
        file, style = File(source), Style(**recipe.get("style", {}))
        kind = kind_of(file, None, Style(encoding=style.encoding))
        if kind == "npz":
            features, labels = rows_to_predict(source, load_arrays(file))
            return _from_array(features, recipe)._replace(labels=_as_texts(labels), source=str(source))
        if kind == "libsvm":
            base = recipe.get("index_base")
            data = read_libsvm([Text(file, style.encoding)], None if base is None else base == 0, text_labels=True)
            if base is None and data.index_base == 1 and [data.features.shape[1]] != recipe.get("shape"):
                warnings.warn(
                    f"{source} is read with indices from 1. If the training file's start at 0, which this run has not "
                    "stored, set data.zero_based to true in its config.yaml",
                    stacklevel=2,
                )
            texts = [as_text(label if (n := to_number(label)) is None else n) for label in data.labels.tolist()]
            return NewRows(data.features, np.array(texts), str(source))
        sheet = sheet_of(file, kind, style, None, False, least=1)
        first_row = sheet.head[0][1] if isinstance(sheet, Delimited) and sheet.head and not sheet.names else []
        if recipe.get("has_header") and 2 * len(set(first_row) & set(recipe["layout"])) > len(first_row):
            sheet = sheet_of(file, kind, style, True, False, least=1)  # its names are numbers, or it has only one
        return _from_table(sheet, recipe)


def _from_array(values: Any, recipe: Mapping[str, Any]) -> NewRows:
    """With the columns in the order of the training table, where that had words or gaps."""
    import pyarrow as pa

    if hasattr(values, "tocsr"):
        return NewRows(values.tocsr(), None, "the rows")
    array = np.asarray(values, dtype=None if isinstance(values, np.ndarray) else object)
    if array.ndim < 2:
        raise InputError(f"the rows must be shaped [rows, features], got {array.shape}")
    is_plain = all(each["kind"] == "number" and not each["marks"] for each in recipe["plan"])
    if array.ndim > 2 or (is_plain and array.dtype.kind in "biu"):
        return NewRows(array if array.dtype.kind in "biuf" else array.astype(np.float64), None, "the rows")

    def column(cells: np.ndarray) -> Any:
        if cells.dtype.kind in "biuf":
            return pa.array(cells.astype(np.float64))
        return pa.array(["" if cell is None else as_text(cell) for cell in cells], pa.string())

    sheet = _typed.Typed("the rows", pa.table([column(each) for each in array.T], ["-"] * array.shape[1]))
    sheet.names = None
    return _from_table(sheet, recipe)


def _from_table(sheet: Sheet, recipe: Mapping[str, Any]) -> NewRows:
    plan = recipe["plan"]
    needed = [each["name"] for each in plan if each["kind"] != "unused"]
    places = _places(sheet, recipe, needed)
    if absent := [name for name in needed if name not in places]:
        listing = ", ".join(map(shown, absent[:12]))
        if len(absent) == len(needed) or not recipe.get("fills"):
            raise InputError(f"{sheet.path} lacks the column{'s' * (len(absent) > 1)} {listing}, which the model needs")
        warnings.warn(f"{sheet.path} lacks {listing}, which counts as a gap in every row", stacklevel=2)
    columns, label = {name: places[name] for name in needed if name in places}, places.get(recipe.get("label", ""))
    table = collect(sheet, list(columns.values()), label, [] if label is None else [label])
    if not len(table):
        raise InputError(f"{sheet.path} holds no rows")
    if isinstance(sheet, Delimited) and (empty := sheet.first_empty_row()) and empty < table.lines[-1]:
        warnings.warn(f"{sheet.path}, line {empty}: rows without any value get no prediction", stacklevel=2)
    features = _encoding.encoded(table, plan, columns, tells=True)
    return NewRows(features, None if label is None else _labels(table, label), str(sheet.path))


def _places(sheet: Sheet, recipe: Mapping[str, Any], needed: list[str]) -> dict[str, int]:
    """By name where both tables have a header. Else by position, with or without the label and the unused columns."""
    if sheet.names and recipe.get("has_header"):
        keys = {sheet.key(column): column for column in range(sheet.width)}
        folded = {key.casefold(): column for key, column in keys.items()}
        wanted = [*needed, recipe.get("label", "")]
        return {name: keys.get(name, folded[name.casefold()]) for name in wanted if name.casefold() in folded}
    layout, label = recipe["layout"], recipe.get("label")
    orders = [layout, [name for name in layout if name != label], needed]
    start = int(bool(sheet.names and not sheet.names[0]))  # row numbers
    for order in orders:
        if len(order) == sheet.width - start:
            return {name: start + place for place, name in enumerate(order)}
    counts = " or ".join(map(str, dict.fromkeys(map(len, orders))))
    raise InputError(f"{sheet.path} has {sheet.width} columns, which cannot be matched by name; it needs {counts}")


def _labels(table: Table, label: int) -> np.ndarray:
    words = table[label]
    assert isinstance(words, Words)
    numbers = [to_number(word, table.decimal) for word in words.values]
    texts = [word if number is None else as_text(number) for word, number in zip(words.values, numbers, strict=True)]
    return np.array(["" if is_missing(text) else text for text in texts])[words.codes]


def _as_texts(labels: np.ndarray | None) -> np.ndarray | None:
    return None if labels is None else np.array([as_text(label) for label in labels.ravel().tolist()])
