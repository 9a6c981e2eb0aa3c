"""Learning rates that change: dividing by them safely, and noticing when the agents' rates part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdec.network import Network
from torchdec.optim.checks.comparison import Comparison

_LEAST_RATE = 1e-3  # of the peak: dividing by a smaller rate would blow rounding up into a lasting bias


def divisors(groups: Sequence[dict[str, Any]], peaks: list[float]) -> list[float]:
    """For each group, what a correction that is kept in units of the gradient is to be divided by.

    That is its rate, but not less than a thousandth of the highest so far, which `peaks` keeps. At a rate of 0 it is
    infinite, so that the correction stays as it is.
    """
    peaks += [0.0] * (len(groups) - len(peaks))
    result = []
    for k, group in enumerate(groups):
        lr = float(group.get("lr", 1.0))
        peaks[k] = max(peaks[k], lr, float(group.get("initial_lr", 0.0)))
        result.append(max(lr, _LEAST_RATE * peaks[k]) if lr > 0 else math.inf)
    return result


class RateCheck:
    """Compares the sum of all rates so far with the neighbours'."""

    def __init__(self, network: Network, device: torch.device) -> None:
        self._comparison = Comparison(network, device)
        self._total = 0.0

    def after_step(self, groups: Sequence[dict[str, Any]], exchanged: bool) -> list[int]:
        """The processes that are now known to have used other rates."""
        for k, group in enumerate(groups, start=1):
            lr = group.get("lr", 0.0)
            if not isinstance(lr, Tensor) or lr.is_cpu:  # reading it from a GPU would stall that
                self._total += k * float(lr)
        # Hosts may round a schedule's cosine differently.
        return self._comparison.after_step(exchanged, lambda: (self._total, 1e-9 * abs(self._total)))
