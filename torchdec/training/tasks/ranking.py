"""How well log odds rank two classes: the AUC, and the ROC and calibration curves."""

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


class Curve(NamedTuple):
    """A point for each band of rows with similar log odds."""

    x: np.ndarray
    y: np.ndarray


class Ranking(NamedTuple):
    auc: float
    roc: Curve  # the sensitivity over 1 − specificity
    calibration: Curve  # the observed share over the predicted probability


def ranking(odds: np.ndarray, labels: np.ndarray, total: Total | None, min_count: int) -> Ranking | None:
    """Of these rows, or with `total` of everyone's. None if a class has no row.

    Processes add up a histogram, in which log odds within 0.2% tie. It shows no single row, as each has there the mean
    of `min_count` neighbours. So it only orders the rows within a band; each band's counts are the true ones.
    """
    add = (lambda values: values) if total is None else (lambda values: total(torch.from_numpy(values)).numpy())
    by_class = [np.sort(odds[labels == label]) for label in (0, 1)]
    if total is None:
        ranks = np.split(np.unique(np.concatenate(by_class), return_inverse=True)[1], [len(by_class[0])])
        told, bins = ranks, len(odds)
    else:
        ranks, by_class = [_bins(each) for each in by_class], [_blurred(each, min_count) for each in by_class]
        told, bins = [_bins(each) for each in by_class], _BINS
    counts = add(np.stack([np.bincount(each, minlength=bins) for each in told]).astype(np.int32)).astype(float)
    if not counts.sum(1).all():
        return None

    def in_bands(starts: list[int], bins_of_rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return add(np.bincount(_bands(starts, bins_of_rows), weights, len(starts)).astype(float))

    rows, least_rows = counts.sum(0), max(_FEWEST_ROWS, min_count)
    along_curve = (counts / counts.sum(1, keepdims=True)).sum(0)
    fine, tenths = _starts(rows, along_curve, 50, least_rows), _starts(rows, rows, 10, least_rows)
    negatives, positives = (in_bands(fine, each) for each in ranks)
    # Mann and Whitney: within a band, a positive is the higher of a pair with the chance ½ + their mean places apart.
    (of_negatives, low), (of_positives, high) = (_places(rows, fine, each) for each in ranks)
    apart = add(np.array([negatives[of_positives] @ high - positives[of_negatives] @ low]))[0]
    auc = np.clip((positives @ (negatives.cumsum() - negatives / 2) + apart) / negatives.sum() / positives.sum(), 0, 1)

    chances = torch.from_numpy(np.concatenate(by_class)).sigmoid().numpy()
    predicted = in_bands(tenths, np.concatenate(told), chances) / np.add.reduceat(rows, tenths)
    others, cases = (in_bands(tenths, each) for each in ranks)
    has_rows = others + cases > 0
    false_rate, true_rate = (np.append(0, each[::-1].cumsum()) / each.sum() for each in (negatives, positives))
    calibration = Curve(predicted[has_rows], cases[has_rows] / (others + cases)[has_rows])
    return Ranking(float(auc), Curve(false_rate, true_rate), calibration)


def _bands(starts: list[int], bins: np.ndarray) -> np.ndarray:
    return np.searchsorted(starts, bins, side="right") - 1


def _places(rows: np.ndarray, starts: list[int], bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The band of each of these bins, and the share of its rows that lie below, by a histogram of all `rows`."""
    bands, sizes = _bands(starts, bins), np.add.reduceat(rows, starts)
    filled = np.flatnonzero(rows)
    ranks = np.interp(bins, filled, (rows.cumsum() - rows / 2)[filled])
    return bands, ((ranks - (sizes.cumsum() - sizes)[bands]) / sizes[bands]).clip(0, 1)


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
