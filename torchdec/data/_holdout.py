"""Which rows are held out for testing. That follows from a row's content, so not from the file that it is in."""

import zlib

import numpy as np

from torchdec._utils import random as _random
from torchdec._utils.text import is_missing, to_number
from torchdec.data._sheet import Words
from torchdec.data._table import Labelled

_ODD = np.uint64(0x9E3779B97F4A7C15)


def held_out(marks: np.ndarray, labels: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Equal rows are told apart by their turn. If the labels are classes, each keeps a row for training."""
    order = np.argsort(marks, kind="stable")
    turns = np.empty(len(marks), np.uint64)
    turns[order] = np.arange(len(marks)) - np.searchsorted(marks[order], marks[order])
    is_test = _random.uniform(seed, "holdout", 0, marks + turns * _ODD, 1)[:, 0] < share
    classes, firsts = np.unique(labels, return_index=True)
    lacking = ~np.isin(classes, labels[~is_test])
    is_test[firsts[lacking] if len(classes) <= min(100, len(labels) / 2) else firsts[: int(is_test.all())]] = False
    return is_test


def marks_of(rows: Labelled) -> np.ndarray:
    """A number for each row, which does not depend on the order of named columns."""
    marks = np.zeros(len(rows.table), np.uint64)
    for column in (*rows.features, rows.label):
        values = rows.table[column]
        if isinstance(values, Words):
            bits = np.array([_bits_of(word, rows.table.decimal) for word in values.values], np.uint64)[values.codes]
        else:
            bits = np.where(np.isnan(values), np.uint64(0), (values + 0.0).view(np.uint64))
        marks += _mixed(bits * np.uint64(2 * zlib.crc32(rows.table.sheet.key(column).encode()) + 1))
    return marks


def _bits_of(word: str, decimal: str) -> int:
    """A number gets the same as in a column of numbers alone."""
    if (number := to_number(word, decimal)) is not None:
        return int(np.float64(number + 0.0).view(np.uint64))
    return 0 if is_missing(word) else zlib.crc32(word.encode()) + 1


def _mixed(bits: np.ndarray) -> np.ndarray:
    return (bits ^ (bits >> np.uint64(32))) * _ODD
