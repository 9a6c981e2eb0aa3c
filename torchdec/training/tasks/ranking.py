"""How well log odds rank two classes: the AUC, and the ROC and calibration curves."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_BITS = 18  # of a bin's number: a float32's sign, exponent and nine more
_FEWEST_ROWS = 10  # behind a point of a curve
_FEWEST_GROUPS = 5  # of blurred rows, behind a point of the calibration curve
_QUANTILES = np.array([NormalDist().inv_cdf((k + 0.5) / 32) for k in range(32)])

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


class _Histogram(NamedTuple):
    odds: np.ndarray  # ascending
    counts: np.ndarray  # [class, log odds]

    @property
    def pairs(self) -> float:
        """Mann and Whitney's U: the pairs of a negative and a positive that are in order, with a tie as a half."""
        return float(self.counts[1] @ _below(self.counts[0]))


def ranking(odds: np.ndarray, labels: np.ndarray, total: Total | None, min_count: int) -> Ranking | None:
    """Of these rows, or with `total` of everyone's. None if a class has no row.

    Processes add up a histogram, in which log odds within 0.2% tie. No cell has fewer than `min_count` rows, or all
    of a class, as each row has there the mean of so many neighbours. The curves come from that histogram alone.
    """
    by_class = [np.sort(odds[labels == label]) for label in (0, 1)]
    if total is None:
        values = np.unique(np.concatenate(by_class))
        places = (np.searchsorted(values, each) for each in by_class)
        histogram = _Histogram(values, np.stack([np.bincount(each, minlength=len(values)) for each in places]))
        pairs = histogram.pairs
        if min_count > 1:
            histogram = _pooled(by_class, lambda tensor: tensor, min_count)[0]
    else:
        histogram, pairs = _pooled(by_class, total, min_count)
    counts, sizes = histogram.counts, histogram.counts.sum(1)
    if not sizes.all():
        return None
    rows = counts.sum(0)
    fine = _starts(rows, (counts / sizes[:, None]).sum(0), 50, max(_FEWEST_ROWS, min_count))
    roc = Curve(*(np.append(0, each[::-1].cumsum()) / each.sum() for each in np.add.reduceat(counts, fine, axis=1)))
    tenths = _starts(rows, rows, 10, max(_FEWEST_ROWS, _FEWEST_GROUPS * min_count))
    expected = rows * torch.from_numpy(histogram.odds).sigmoid().numpy()
    calibration = Curve(
        *(np.add.reduceat(each, tenths) / np.add.reduceat(rows, tenths) for each in (expected, counts[1]))
    )
    return Ranking(float(np.clip(pairs / sizes.prod(), 0, 1)), roc, calibration)


def _pooled(by_class: list[np.ndarray], total: Total, min_count: int) -> tuple[_Histogram, float]:
    """The histogram of everyone's rows, and the pairs that are in order."""

    def added(values: np.ndarray) -> np.ndarray:
        return total(torch.from_numpy(values)).numpy()

    blurred = [_blurred(each, min_count) for each in by_class]
    counts = added(np.stack([_counted(each) for each in blurred]).astype(np.int32)).astype(float)
    # The variance that blurring has taken from each class is given back to it.
    squares = added(np.array([np.square(each - means).sum() for each, means in zip(by_class, blurred, strict=True)]))
    counts = np.stack([_spread_out(each, lost) for each, lost in zip(counts, squares, strict=True)])
    filled = np.flatnonzero(counts.sum(0))
    histogram = _Histogram(_centres(filled), counts[:, filled])
    # U is bilinear in the classes' distributions, so ranking each class's true rows in the other's histogram
    # leaves only the product of the two errors.
    negatives, positives = (_counted(each) for each in by_class)
    ranks = positives @ _below(counts[0]) + negatives @ (counts[1].sum() - _below(counts[1]))
    return histogram, float(added(np.array([ranks]))[0]) - histogram.pairs


def _below(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum() - counts / 2


def _blurred(odds: np.ndarray, min_count: int) -> np.ndarray:
    """Each of these sorted values as the mean of its group of `min_count` or more."""
    group = np.minimum(np.arange(len(odds)) // min_count, max(0, len(odds) // min_count - 1))
    return (np.bincount(group, odds) / np.bincount(group))[group]


def _spread_out(counts: np.ndarray, squares: float) -> np.ndarray:
    """With each bin's rows spread normally around it, by this sum of squares in all."""
    if not squares:
        return counts
    filled = np.flatnonzero(counts)
    odds = _centres(filled)[:, None] + np.sqrt(squares / counts.sum()) * _QUANTILES
    return _counted(odds.ravel(), counts[filled].repeat(len(_QUANTILES)) / len(_QUANTILES))


def _counted(odds: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    bits = odds.astype(np.float32).view(np.int32).astype(np.int64)
    ordered = np.where(bits < 0, -1 - (bits & 0x7FFFFFFF), bits)
    return np.bincount((ordered + 2**31) >> (32 - _BITS), weights, 2**_BITS)


def _centres(bins: np.ndarray) -> np.ndarray:
    ordered = ((2 * bins + 1) << (31 - _BITS)) - 2**31
    sizes = np.where(ordered < 0, -1 - ordered, ordered).astype(np.int32).view(np.float32)
    return np.copysign(sizes.astype(float), ordered)


def _starts(rows: np.ndarray, weights: np.ndarray, parts: int, least_rows: int) -> list[int]:
    """The first bin of each of up to so many parts of equal weight."""
    rows, shares = rows.cumsum(), weights.cumsum() / weights.sum()
    starts, done = [0], 0.0
    for last in np.searchsorted(shares, np.arange(1, parts) / parts - 1e-12).tolist():
        if min(rows[last] - done, rows[-1] - rows[last]) >= least_rows:
            starts, done = [*starts, last + 1], rows[last]
    return starts
