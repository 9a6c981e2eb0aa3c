"""How well log odds rank two classes: the AUC, and the counts behind the ROC and calibration curves."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_BINS = 2**18  # a float32's sign, exponent and nine more bits
_FEWEST_ROWS = 10  # behind a point of a curve

#: Adds a tensor up over those who hold the rows.
Total = Callable[[Tensor], Tensor]


class Bands(NamedTuple):
    """The rows in bands, by rising log odds. `expected` is the sum of their probabilities."""

    negatives: np.ndarray
    positives: np.ndarray
    expected: np.ndarray


class Ranking(NamedTuple):
    auc: float
    roc: Bands
    calibration: Bands


def ranking(odds: np.ndarray, labels: np.ndarray, total: Total | None, min_count: int) -> Ranking | None:
    """Of these rows, or with `total` of everyone's. None if a class has no row.

    Processes add up a histogram, in which log odds within 0.2% tie. With `min_count`, it only serves to choose
    bands, and shows no single row: each has there the mean of its neighbours. The AUC is then that of the bands.
    """
    add = (lambda values: values) if total is None else (lambda values: total(torch.from_numpy(values)).numpy())
    by_class = [np.sort(odds[labels == label]) for label in (0, 1)]
    if total is None:
        ranks = np.split(np.unique(np.concatenate(by_class), return_inverse=True)[1], [len(by_class[0])])
        told, bins = ranks, len(odds)
    else:
        ranks, told = [_bins(each) for each in by_class], [_bins(_blurred(each, min_count)) for each in by_class]
        bins = _BINS
    counts = add(np.stack([np.bincount(each, minlength=bins) for each in told]).astype(np.int32)).astype(float)
    if not counts.sum(1).all():
        return None

    def bands(parts: int, weights: np.ndarray) -> Bands:
        starts = _starts(counts.sum(0), weights, parts, max(_FEWEST_ROWS, min_count))
        places = [np.searchsorted(starts, each, side="right") - 1 for each in ranks]
        chances = torch.from_numpy(np.concatenate(by_class)).sigmoid().numpy()
        own = [np.bincount(each, minlength=len(starts)) for each in places]
        return Bands(*add(np.stack([*own, np.bincount(np.concatenate(places), chances, len(starts))]).astype(float)))

    roc = bands(50, (counts / counts.sum(1, keepdims=True)).sum(0))  # of equal length along the curve
    negatives, positives = counts if total is None or min_count == 1 else roc[:2]
    auc = positives @ (negatives.cumsum() - negatives / 2) / negatives.sum() / positives.sum()
    return Ranking(float(auc), roc, bands(10, counts.sum(0)))


def _blurred(odds: np.ndarray, min_count: int) -> np.ndarray:
    """Each of these sorted values as the mean of its group of `min_count` or more."""
    group = np.minimum(np.arange(len(odds)) // min_count, max(0, len(odds) // min_count - 1))
    return (np.bincount(group, odds) / np.bincount(group))[group]


def _bins(odds: np.ndarray) -> np.ndarray:
    bits = odds.astype(np.float32).view(np.int32).astype(np.int64)
    return (np.where(bits < 0, -1 - (bits & 0x7FFFFFFF), bits) + 2**31) * _BINS >> 32


def _starts(rows: np.ndarray, weights: np.ndarray, parts: int, least_rows: int) -> list[int]:
    """The first bin of each of up to so many parts of equal weight."""
    rows, shares = rows.cumsum(), weights.cumsum() / weights.sum()
    starts, done = [0], 0.0
    for last in np.searchsorted(shares, np.arange(1, parts) / parts - 1e-12).tolist():
        if min(rows[last] - done, rows[-1] - rows[last]) >= least_rows:
            starts, done = [*starts, last + 1], rows[last]
    return starts
