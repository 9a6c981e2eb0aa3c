"""How long each process's steps take, who holds the others up, and the batch that keeps up with them."""

from __future__ import annotations

import logging
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np

from torchdec.network.transport.members import Members
from torchdec.network.transport.waiting import waiting

_log = logging.getLogger("torchdec.network")

WINDOW_STEPS, _AGREEING_WINDOWS = 8, 3
_SLOWER, _FASTER = 1.25, 1.1  # than the quickest other process, before a batch changes
_MUCH_SLOWER = 2.0  # for which the first windows are enough
_LEAST_SHARE, _LEAST_ROWS = 1 / 16, 2  # BatchNorm needs two
_HOLDING_UP, _SECONDS_TO_TELL = 1.5, 5.0
_STEP, _SECONDS, _SHARE = range(3)


class _Window(NamedTuple):
    """Some steps in a row: the last one's number, their median time, and their share of a full batch."""

    step: int
    seconds: float
    share: float


class Pace:
    """A step's time is that between the ends of two steps, less the waiting. Nothing here talks.

    Attributes:
        table: The latest `_Window` that is known of each process; zeros for none. Optimizers pass
            it on to their neighbours.
        waited: The seconds that this process has waited for others, from its first step on.
        rows: An agent's batch now, if that adapts. With several loaders, that of the largest.
    """

    def __init__(self, members: Members) -> None:
        self.waited = self._counted_to = 0.0
        self._has_told = False
        self.rows: int | None = None
        self._full = self._lag = 0
        self.begin(members)

    def begin(self, members: Members) -> None:
        """Count from here, as all members do."""
        self._members, self.table = members, np.zeros((members.size, 3))
        self.steps = self._unsettled = 0
        if self.rows and members.size == 1:
            self.rows = self._full
        self._times: list[float] = []
        self._windows: deque[_Window] = deque(maxlen=256)
        self._seconds_lost = 0.0

    def batch_size(self, full: int, lag: int = 0) -> int:
        """An agent's rows for a step that comes `lag` steps from now. From here on the batch adapts."""
        if self.rows is None or full > self._full:
            self.rows = self._full = full
            waiting.includes_gpus = True
        self._lag = lag
        return min(full, max(round(full * self.rows / self._full), _LEAST_ROWS))

    def count_step(self) -> None:
        """By the count, a loader sees how far it is ahead."""
        self.steps += 1

    def time_step(self, seconds: float, waited_from: float, waited_to: float) -> None:
        """The last step's time, with `waiting.seconds` at its two ends. Two optimizers' steps overlap."""
        self.waited += waited_to - max(waited_from, self._counted_to)
        self._counted_to = waited_to
        if self._unsettled:  # its batch was loaded before the last change
            self._unsettled -= 1
            return
        self._times.append(seconds)
        if len(self._times) == WINDOW_STEPS:
            share = self.rows / self._full if self.rows else 1.0
            self._windows.append(_Window(self.steps, statistics.median(self._times), share))
            self._times.clear()
            self.table[self._members.rank] = self._typical()
            self._adapt()
            self._tell()

    def learn(self, table: np.ndarray) -> None:
        is_newer = table[:, _STEP] > self.table[:, _STEP]
        self.table[is_newer] = table[is_newer]
        self._adapt()

    def summary(self, members: Members) -> dict[int, dict[str, float]]:
        """By live agent, its waiting, and its batch if that adapts. A collective."""
        own = {"waited_seconds": self.waited} | ({"batch_size": self.rows} if self.rows else {})
        found = enumerate(members.gather(own))
        return {members.live[agent]: theirs for rank, theirs in found for agent in members.agents_of(rank)}

    def _typical(self) -> _Window:
        """Of the last few, the one with the median time for a full batch."""
        last = sorted(list(self._windows)[-_AGREEING_WINDOWS:], key=lambda each: each.seconds / each.share)
        return last[len(last) // 2]._replace(step=self.steps)

    def _adapt(self) -> None:
        """Each window says which batch would have taken as long as the quickest other's full one.

        The batch changes only if several agree, or if the first ones find it much too large. To shrink
        it, all since that process's news must agree: it may have become slower too.
        """
        if not self.rows or not self._windows:
            return
        others = np.delete(self.table, self._members.rank, axis=0)
        if not len(others := others[others[:, _STEP] > 0]):
            return
        step, seconds, share = others[np.argmin(others[:, _SECONDS] / others[:, _SHARE])]
        wanted = [self._full * each.share * seconds / share / max(each.seconds, 1e-9) for each in self._windows]
        older = sum(each.step <= step - _AGREEING_WINDOWS * WINDOW_STEPS for each in self._windows)
        latest = wanted[-_AGREEING_WINDOWS:]
        is_early = len(latest) < _AGREEING_WINDOWS
        is_slow = max(wanted[older:] + latest) < self.rows / (_MUCH_SLOWER if is_early else _SLOWER)
        is_quick = not is_early and min(latest) > self.rows * _FASTER
        if not (is_slow or is_quick):
            return
        rows = int(statistics.median(latest) + 0.25)
        rows = self._full if rows * _SLOWER > self._full else rows
        rows = min(self._full, max(rows, _LEAST_ROWS, round(_LEAST_SHARE * self._full)))
        if rows != self.rows:
            self.rows, self._unsettled = rows, self._lag
            self._times.clear()
            _log.info("%s now takes batches of %d", self._members.name_of(self._members.rank), rows)

    def _tell(self) -> None:
        """Once, on the first process and on the slow one itself."""
        members, seconds = self._members, self.table[:, _SECONDS]
        slowest = int(seconds.argmax())
        usual = float(np.median(np.delete(seconds, slowest)))
        is_held_up = seconds.min() > 0 and seconds[slowest] > _HOLDING_UP * usual
        self._seconds_lost = (self._seconds_lost + WINDOW_STEPS * (seconds[slowest] - usual)) * is_held_up
        if self._seconds_lost > _SECONDS_TO_TELL and members.rank in (0, slowest) and not self._has_told:
            self._has_told = True
            advice = "" if self.rows else "; torchdec.AdaptiveBatches, or adapt_batches=true, gives it smaller batches"
            times = f"its steps take {seconds[slowest]:.2g} s, and theirs {usual:.2g}"
            _log.warning("%s holds the others up: %s%s", members.name_of(slowest), times, advice)
