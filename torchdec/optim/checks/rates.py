"""Holding back a learning rate that leaps, until the neighbours have shown that theirs leapt too."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

Groups = Sequence[dict[str, Any]]

_LEAP = 50  # times the highest rate so far


def readable_rates(groups: Groups) -> list[float]:
    """With 0 for one on a GPU, which reading would stall."""
    rates = (group.get("lr", 0.0) for group in groups)
    return [0.0 if isinstance(rate, Tensor) and not rate.is_cpu else float(rate) for rate in rates]


class Leaps:
    """One step at such a rate can ruin all agents' models, long before they compare their rates.

    Attributes:
        held: A rate that the last step held back, and the one that it used.
    """

    def __init__(self, groups: Groups) -> None:
        self.accept(groups)

    def accept(self, groups: Groups) -> None:
        """Take the present rates for those of all agents."""
        self._peaks, self._used = readable_rates(groups), readable_rates(groups)
        self.held: tuple[float, float] | None = None

    @contextlib.contextmanager
    def holding_back(self, groups: Groups) -> Iterator[None]:
        """Inside the block, a group whose rate has leapt has the one that it last used."""
        self.held, asked = None, {}
        for k, (group, rate) in enumerate(zip(groups, readable_rates(groups), strict=True)):
            if k == len(self._peaks):
                self._peaks.append(rate)
                self._used.append(rate)
            peak = self._peaks[k]
            if peak and rate > _LEAP * peak and rate > _LEAP * _planned_peak(group):
                self.held, asked[k], group["lr"] = (rate, self._used[k]), group["lr"], self._used[k]
            else:
                self._peaks[k], self._used[k] = max(peak, rate), rate
        try:
            yield
        finally:
            for k, rate in asked.items():
                groups[k]["lr"] = rate


def _planned_peak(group: dict[str, Any]) -> float:
    """What a scheduler warms up to."""
    return max(float(group.get(name, 0.0)) for name in ("initial_lr", "max_lr"))
