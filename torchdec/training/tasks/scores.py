"""How well the final model predicts, from counts and sums that the processes can add up."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec.models.internal import predicted
from torchdec.training.tasks.ranking import Ranking, Total, ranking

_FIGURES = ("auc", "sensitivity", "specificity", "baseline_accuracy", "rmse", "r2")
SCORES = (*(f"test_{name}" for name in _FIGURES), "train_accuracy", *(f"train_{name}" for name in _FIGURES))


class Scores(NamedTuple):
    """
    Attributes:
        figures: By their names in SCORES, without the "test_" or "train_".
        counts: For each class, its rows and those of them that are found; nothing if those are withheld.
        ranking: For two classes.
    """

    figures: dict[str, float | None]
    counts: list[tuple[int, int]] = []
    ranking: Ranking | None = None


class Tellable(NamedTuple):
    """Which counts of the scored rows may be told."""

    rows: bool = True
    right: bool = True  # the right and the wrong predictions
    classes: bool = True  # the rows of each class
    confusion: bool = True  # the right and the wrong predictions in each class

    @classmethod
    def of(cls, margins: Tensor, labels: Tensor, classes: int, min_count: int) -> Tellable:
        has_rows = are_large([len(labels)], min_count)
        if not classes:
            return cls(has_rows, has_rows, has_rows, has_rows)
        rows, found, claimed = _tallies(margins, labels, classes).numpy()
        has_classes = are_large([*rows, len(labels) - rows.sum()], min_count)
        has_cells = has_classes and are_large([*found, *(rows - found), *(claimed - found)], min_count)
        return cls(has_rows, are_large([found.sum(), len(labels) - found.sum()], min_count), has_classes, has_cells)


def are_large(counts: Iterable[float], min_count: int) -> bool:
    """Whether each is 0, or `min_count` at least. Parts of a whole are told together or not at all."""
    return not any(0 < count < min_count for count in counts)


def scores(
    margins: Tensor, labels: Tensor, classes: int, told: Tellable, total: Total | None = None, min_count: int = 1
) -> Scores:
    """Of these rows, or with `total` of everyone's. No classes means a regression. Only what is `told` is added up."""
    add = total or (lambda tensor: tensor)
    if not classes:
        return Scores(_of_regression(margins[:, 0], labels, add) if told.rows else {"rmse": None, "r2": None})
    figures: dict[str, float | None] = dict.fromkeys(("accuracy", "sensitivity", "specificity", "baseline_accuracy"))
    own, counts, ranked = _tallies(margins, labels, classes), [], None
    if told.right:
        right, count = add(own[1:].sum(1)).tolist()
        figures["accuracy"] = right / count
    if told.classes:
        *rows_by_class, count = add(torch.cat([own[0], own.new_tensor([len(labels)])])).tolist()
        figures["baseline_accuracy"] = max(rows_by_class) / count
    if told.confusion:
        rows, found, claimed = add(own).double().numpy()
        others = claimed.sum() - rows
        judged = slice(1, 2) if classes == 2 else rows > 0  # the second of two; of more, each against the rest
        figures["sensitivity"] = _mean_share(found[judged], rows[judged])
        figures["specificity"] = _mean_share((others - claimed + found)[judged], others[judged])
        counts = [(int(each), int(right)) for each, right in zip(rows, found, strict=True)]
    if classes == 2:
        odds = (margins[:, 0] if margins.shape[1] == 1 else margins[:, 1] - margins[:, 0]).double().numpy()
        ranked = ranking(odds, labels.numpy(), total, min_count) if told.classes else None
        figures["auc"] = ranked.auc if ranked else None
    return Scores(figures, counts, ranked)


def mean_and_variance(values: Tensor, total: Total) -> tuple[float, float]:
    """Of everyone's values, however large their offset. Equal ones have a variance of exactly 0."""
    count, whole = total(values.new_tensor([len(values), values.sum()])).tolist()
    centred = values - (mean := whole / count)
    drift, square = (total(torch.stack([centred.sum(), centred.square().sum()])) / count).tolist()
    variance = square - drift**2  # which takes out the rounding of the mean
    return mean, variance if variance > (torch.finfo(values.dtype).eps * mean) ** 2 else 0.0


def _of_regression(guesses: Tensor, labels: Tensor, add: Total) -> dict[str, float | None]:
    count, squares = add(labels.new_tensor([len(labels), (guesses - labels).square().sum()])).tolist()
    variance = mean_and_variance(labels, add)[1]
    return {"rmse": math.sqrt(squares / count), "r2": 1 - squares / count / variance if variance else None}


def _tallies(margins: Tensor, labels: Tensor, classes: int) -> Tensor:
    """For each class: its rows, those of them that are found, and the rows that are predicted to be in it."""
    guesses = predicted(margins)
    kinds = labels[labels >= 0], guesses[guesses == labels], guesses
    return torch.stack([torch.bincount(each, minlength=classes) for each in kinds])


def _mean_share(parts: np.ndarray, wholes: np.ndarray) -> float | None:
    return float((parts / wholes).mean()) if len(wholes) and wholes.all() else None
