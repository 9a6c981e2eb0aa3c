"""Which rows are held out for testing. A row's content decides, and not the file that it is in."""

import zlib
from functools import partial

import numpy as np

from torchdec._utils.random import uniform
from torchdec._utils.text import is_missing, to_number
from torchdec.data.readers.sheet import Words
from torchdec.data.tables.labelled import Labelled

_ODD = np.uint64(0x9E3779B97F4A7C15)


def split(hashes: np.ndarray, labels: np.ndarray, share: float, seed: int) -> list[np.ndarray]:
    """The training and the test rows. Those with one hash stay together, and each class keeps a training row."""
    is_test = uniform(seed, "holdout", 0, hashes, 1)[:, 0] < share
    classes, firsts = np.unique(labels, return_index=True)
    if len(classes) <= min(100, len(labels) / 2):
        is_test &= ~np.isin(hashes, hashes[firsts[~np.isin(classes, labels[~is_test])]])
    elif is_test.all():
        is_test = hashes != hashes[firsts[0]]
    return [np.flatnonzero(~is_test), np.flatnonzero(is_test)]


def row_hashes(rows: Labelled) -> np.ndarray:
    """A hash of each row's group, or else of the row, which does not depend on the order of named columns."""
    table = rows.table
    if rows.groups:
        return rows.group_of_rows().map(partial(_bits_of, decimal=table.decimal), np.uint64)
    hashes = np.zeros(len(table), np.uint64)
    for column in (*rows.features, rows.label):
        values = table[column]
        if isinstance(values, Words):
            bits = values.map(partial(_bits_of, decimal=table.decimal), np.uint64)
        else:
            bits = np.where(np.isnan(values), np.uint64(0), (values + 0.0).view(np.uint64))
        bits *= np.uint64(2 * zlib.crc32(table.sheet.keys[column].encode()) + 1)
        hashes += (bits ^ (bits >> np.uint64(32))) * _ODD
    order = np.argsort(hashes, kind="stable")
    copies = np.empty(len(hashes), np.uint64)  # the number of equal rows before each
    copies[order] = np.arange(len(hashes)) - np.searchsorted(hashes[order], hashes[order])
    return hashes + copies * _ODD


def _bits_of(word: str, decimal: str) -> int:
    """A number gets the same as in a column of numbers alone."""
    if (number := to_number(word, decimal)) is not None:
        return int(np.float64(number + 0.0).view(np.uint64))
    return 0 if is_missing(word) else zlib.crc32(word.encode()) + 1
