"""How well the final model classifies, beyond the test accuracy that every evaluation has."""

from __future__ import annotations

import numpy as np
import torch

from torchdec.models.internal import predicted
from torchdec.network.internal import Members
from torchdec.training.tasks.task import Task

SCORES = ("test_auc", "train_accuracy", "train_auc")
_BINS = 2**18  # a float32's sign, exponent and nine more bits


def final_scores(task: Task, has_tests: bool) -> dict[str, float]:
    """The AUC for two classes, and without test rows the training accuracy. A collective."""
    shards, members = task.shards, task.members
    if shards.classes is None or (has_tests and len(shards.classes) > 2):
        return {}
    margins = task.margins(of_tests=has_tests)
    labels = shards.test_labels if has_tests else shards.labels
    scores = {}
    if not has_tests:
        right = members.sum((predicted(margins) == labels).sum())
        scores["train_accuracy"] = int(right) / shards.rows
    if len(shards.classes) == 2:
        is_whole = members.size == 1 or (has_tests and not shards.has_own_tests)
        odds = (margins[:, 0] if margins.shape[1] == 1 else margins[:, 1] - margins[:, 0]).numpy()
        if (area := _auc(odds, labels.numpy(), None if is_whole else members)) is not None:
            scores["test_auc" if has_tests else "train_auc"] = area
    return scores


def _auc(odds: np.ndarray, labels: np.ndarray, members: Members | None) -> float | None:
    """Several processes sum a histogram, so that no row's score is sent. Scores within 0.2% tie."""
    if members is None:
        ranks = np.unique(odds, return_inverse=True)[1]
    else:
        bits = odds.astype(np.float32).view(np.int32).astype(np.int64)
        ranks = (np.where(bits < 0, -1 - (bits & 0x7FFFFFFF), bits) + 2**31) * _BINS >> 32
    bins = len(odds) if members is None else _BINS
    own = np.stack([np.bincount(ranks[labels == label], minlength=bins) for label in (0, 1)])
    counts = torch.from_numpy(own).int()
    negatives, positives = (counts if members is None else members.sum(counts)).double().numpy()
    pairs = negatives.sum() * positives.sum()
    return float(positives @ (negatives.cumsum() - negatives / 2) / pairs) if pairs else None
