"""Dividing by a learning rate that changes."""

import math
from collections.abc import Sequence

from torchdec.optim.core.formats import State

_LEAST_RATE = 1e-3  # of the peak: dividing by less would blow rounding up into a lasting bias


def divisors(groups: Sequence[State], peaks: list[float]) -> list[float]:
    """For each group, what a correction that is kept in units of the gradient is divided by.

    That is its rate, but at least a thousandth of the highest so far, which `peaks` keeps. At a rate
    of 0 it is infinite, so that the correction stays as it is.
    """
    peaks += [0.0] * (len(groups) - len(peaks))
    result = []
    for k, group in enumerate(groups):
        lr = float(group.get("lr", 1.0))
        peaks[k] = max(peaks[k], lr, float(group.get("initial_lr", 0.0)))
        result.append(max(lr, _LEAST_RATE * peaks[k]) if lr > 0 else math.inf)
    return result
