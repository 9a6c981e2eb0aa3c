"""Rows to predict from, in a file, a data frame or an array, as the features that a model takes."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchdec._utils.errors import InputError, warn
from torchdec._utils.files import File, within_memory
from torchdec._utils.sparse import Matrix
from torchdec._utils.text import Text, as_text, is_missing, respelled, shown
from torchdec.data._recipe import Recipe, is_plain, used
from torchdec.data.readers.delimited import Delimited
from torchdec.data.readers.formats import kind_of, sheet_of
from torchdec.data.readers.libsvm import read_libsvm
from torchdec.data.readers.npz import Archive
from torchdec.data.readers.sheet import Sheet, Style, Words, collect
from torchdec.data.readers.typed import frame, matrix
from torchdec.data.tables.cleaning import without_codes
from torchdec.data.tables.encoding import encoded
from torchdec.data.tables.labelled import position


class NewRows(NamedTuple):
    features: Matrix
    labels: np.ndarray | None = None  # as text, with "" for a missing one
    source: str = "the rows"
    kept: Mapping[str, Words] = {}


def new_rows(source: object, recipe: Recipe, style: Style, keep: Sequence[str] = ()) -> NewRows:
    """`keep` names columns of a table in a file, whose cells are to be copied as they are."""
    if hasattr(source, "columns") and hasattr(source, "items"):
        return _from_table(frame(source), recipe)
    if hasattr(source, "tocsr"):
        return NewRows(source.tocsr())
    if not isinstance(source, str | os.PathLike):
        return _from_array(source, recipe)
    with within_memory(source):
        file = File(source)
        kind = kind_of(file, None, style)
        if keep and kind in ("npz", "libsvm"):
            raise InputError(f"{source} is no table, so it has no column for --keep")
        if kind == "npz":
            features, labels = Archive(file).rows_to_predict()
            if labels is not None:
                labels = np.array([as_text(label) for label in labels.ravel().tolist()])
            return NewRows(_from_array(features, recipe).features, labels, str(source))
        if kind == "libsvm":
            return _from_libsvm(Text(file, style.encoding), recipe)
        sheet = sheet_of(file, kind, style)
        if isinstance(sheet, Delimited) and sheet.head and not sheet.names:
            first = sheet.head[0][1]  # a header looks like data if it is numbers, or one name
            known = {*recipe["layout"], *recipe.get("header", ())} if recipe.get("has_header") else set()
            if len(known.intersection(first)) > len(first) / 2:
                sheet = sheet_of(file, kind, replace(style, header=True))
        return _from_table(sheet, recipe, keep)


def _from_libsvm(text: Text, recipe: Recipe) -> NewRows:
    base = recipe.get("index_base")
    data = read_libsvm([text], None if base is None else base == 0, text_labels=True)
    if base is None and data.index_base == 1 and [data.features.shape[1]] != recipe.get("shape"):
        warn(
            f"{text.path} is read with indices from 1. If the training file's start at 0, which "
            "this run has not stored, set data.zero_based to true in its config.yaml"
        )
    return NewRows(data.features, np.array(list(map(respelled, data.labels.tolist()))), data.source)


def _from_array(values: object, recipe: Recipe) -> NewRows:
    """With the columns in the order of the training table, where that needed encoding."""
    values = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
    array = np.asarray(values, dtype=None if isinstance(values, np.ndarray) else object)
    if array.ndim < 2:
        raise InputError(f"the rows must be shaped [rows, features], got {array.shape}")
    if array.ndim > 2 or (is_plain(recipe["plan"]) and "missing_values" not in recipe and array.dtype.kind in "biu"):
        return NewRows(array if array.dtype.kind in "biuf" else array.astype(np.float64))
    return _from_table(matrix(array), recipe)


def _from_table(sheet: Sheet, recipe: Recipe, keep: Sequence[str] = ()) -> NewRows:
    path, needed = sheet.path, [each["name"] for each in used(recipe["plan"])]
    places = _places(sheet, recipe, needed)
    if absent := [name for name in needed if name not in places]:
        names = ", ".join(map(shown, absent[:12]))
        noun = "column" if len(absent) == 1 else "columns"
        fix = "check the header, or add an empty column for values that are unknown"
        raise InputError(f"{path} lacks the {noun} {names}, which the model needs; {fix}")
    columns = {name: places[name] for name in needed}
    as_written = [columns[each["name"]] for each in used(recipe["plan"]) if each.get("as_written")]
    label = places.get(recipe.get("label") or "")
    copied = dict(_kept_column(sheet, places, name) for name in keep)
    table = collect(sheet, list(columns.values()), label, as_text=True, texts=list(copied.values()), coded=as_written)
    table.as_written = as_written
    if not len(table):
        raise InputError(f"{path} holds no rows")
    if (line := min(sheet.empty_rows, default=table.lines[-1])) < table.lines[-1]:
        warn(f"{path}, line {line}: rows without any value are predicted from missing values alone")
        table = table.with_empty_rows()
    kept = {name: table.words(column) for name, column in copied.items()}
    codes = {places[name]: each for name, each in recipe.get("missing_values", {}).items() if name in places}
    table = without_codes(table, {c: each for c, each in codes.items() if c == label or c in columns.values()})
    features, surprises = encoded(table, recipe["plan"], columns)
    if surprises:
        warn(f"{path} ({len(table):,} rows): {'; '.join(surprises)}")
    if label is None:
        return NewRows(features, None, str(path), kept)
    labels = table.words(label).map(lambda w: "" if is_missing(w) else respelled(w, table.decimal))
    return NewRows(features, labels, str(path), kept)


def _kept_column(sheet: Sheet, places: Mapping[str, int], given: str) -> tuple[str, int]:
    """By its name in this file or in training, or by its number."""
    if given in places and given not in (sheet.names or ()):
        return given, places[given]
    is_number = given.lstrip("-").isdecimal() and given not in (sheet.names or ())
    column = position(sheet, int(given) if is_number else given)
    return sheet.keys[column], column


def _places(sheet: Sheet, recipe: Recipe, needed: list[str]) -> dict[str, int]:
    """By name if both tables have a header. Else by position, with or without the unneeded."""
    label = recipe.get("label") or ""
    if sheet.names and recipe.get("has_header"):
        renamed = dict(zip(recipe.get("header", ()), recipe["layout"], strict=False))
        is_original = sum(key in renamed for key in sheet.keys) >= sum(key in recipe["layout"] for key in sheet.keys)
        keys = {renamed.get(key, key) if is_original else key: column for column, key in enumerate(sheet.keys)}
        folded = {key.casefold(): column for key, column in keys.items()}
        found = (name for name in (*needed, label) if name.casefold() in folded)
        return {name: keys.get(name, folded[name.casefold()]) for name in found}
    orders = [recipe["layout"], [name for name in recipe["layout"] if name != label], needed]
    start = int(bool(sheet.names and not sheet.names[0]))  # row numbers
    for order in orders:
        if len(order) == sheet.width - start:
            return {name: start + place for place, name in enumerate(order)}
    counts = " or ".join(map(str, dict.fromkeys(map(len, orders))))
    raise InputError(f"{sheet.path} has {sheet.width} columns, which cannot be matched by name; it needs {counts}")
