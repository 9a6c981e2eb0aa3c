"""How well the final model predicts, from counts and sums that the processes can add up."""

from __future__ import annotations

import math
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
        counts: For each class, its rows and those of them that are found.
        ranking: For two classes.
    """

    figures: dict[str, float | None]
    counts: list[tuple[int, int]] = []
    ranking: Ranking | None = None


def scores(margins: Tensor, labels: Tensor, classes: int, total: Total | None = None, min_count: int = 1) -> Scores:
    """Of these rows, or with `total` of everyone's. No classes means a regression."""
    add = total or (lambda tensor: tensor)
    if not classes:
        count, label_sum = add(labels.new_tensor([len(labels), labels.sum()])).tolist()
        errors = torch.stack([margins[:, 0] - labels, labels - label_sum / count])
        left, spread = add(errors.square().sum(1)).tolist()
        return Scores({"rmse": math.sqrt(left / count), "r2": 1 - left / spread if spread else None})
    guesses = predicted(margins)
    tallies = [torch.bincount(each, minlength=classes) for each in (labels[labels >= 0], guesses[guesses == labels])]
    rows, found, claimed = add(torch.stack([*tallies, torch.bincount(guesses, minlength=classes)])).double().numpy()
    count = claimed.sum()
    judged = slice(1, 2) if classes == 2 else rows > 0  # the second of two; of more, each against the rest
    figures = {
        "accuracy": float(found.sum() / count),
        "sensitivity": _mean_share(found[judged], rows[judged]),
        "specificity": _mean_share((count - rows - claimed + found)[judged], (count - rows)[judged]),
        "baseline_accuracy": float(rows.max() / count),
    }
    counts = [(int(each), int(right)) for each, right in zip(rows, found, strict=True)]
    if classes != 2:
        return Scores(figures, counts)
    odds = (margins[:, 0] if margins.shape[1] == 1 else margins[:, 1] - margins[:, 0]).double().numpy()
    ranked = ranking(odds, labels.numpy(), total, min_count)
    return Scores(figures | {"auc": ranked.auc if ranked else None}, counts, ranked)


def _mean_share(parts: np.ndarray, wholes: np.ndarray) -> float | None:
    return float((parts / wholes).mean()) if len(wholes) and wholes.all() else None
