"""Holding back a learning rate that leaps, until the neighbours have shown that theirs leapt too."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

from torch import Tensor

Groups = Sequence[dict[str, Any]]

_LEAP = 50  # times the highest rate so far
_OPENING_STEPS = 2  # in which a schedule may leap from next to nothing, to any rate below 1


def readable_rates(groups: Groups) -> list[float]:
    return [_readable(group.get("lr")) for group in groups]


class Leaps:
    """One step at such a rate can ruin all agents' models, long before they compare their rates.

    Attributes:
        held: A rate that the last step held back, and the one that it used.
    """

    def __init__(self, groups: Groups) -> None:
        self._peaks: list[float] = []
        self._steps = 0
        self.accept(groups)

    def resume(self, groups: Groups, steps: int) -> None:
        """After a state has been loaded."""
        self._steps = steps
        self.accept(groups)

    def accept(self, groups: Groups) -> None:
        """Take the present rates for those of all agents."""
        self._used = readable_rates(groups)
        self._peaks = [max(pair) for pair in zip_longest(self._peaks, self._used, fillvalue=0.0)]
        self.held: tuple[float, float] | None = None

    @contextlib.contextmanager
    def holding_back(self, groups: Groups) -> Iterator[None]:
        """Inside the block, a group whose rate has leapt has the one that it last used."""
        self.held, asked = None, {}
        self._steps += 1
        for k, (group, rate) in enumerate(zip(groups, readable_rates(groups), strict=True)):
            if k == len(self._peaks):
                self._peaks.append(rate)
                self._used.append(rate)
            peak, is_warm_up = self._peaks[k], self._steps <= _OPENING_STEPS and rate < 1
            if peak and rate > _LEAP * peak and rate > _LEAP * _planned_peak(group) and not is_warm_up:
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
    return max(_readable(group.get(name)) for name in ("initial_lr", "max_lr"))


def _readable(rate: float | Tensor | None) -> float:
    """0 if the optimizer finds its own, or if it is on a GPU, which reading would stall."""
    if rate is None or (isinstance(rate, Tensor) and not rate.is_cpu):
        return 0.0
    return float(rate)
