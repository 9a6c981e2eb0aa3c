"""When a run ends before its last step, and why."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchdec.training.tasks.task import Metrics, Task

_LEAST_STEPS_TO_STALL = 200
_LEAST_EVALUATIONS_TO_STALL = 8
_GAIN_WORTH_WAITING_FOR = 0.01  # of the error


class Ending(NamedTuple):
    status: str  # "converged", "finished" or "diverged"
    reason: str | None = None  # why a finished run stopped early


class Referee:
    """Judges a run by its evaluations. All processes do so together, and come to the same verdict.

    Args:
        bias: Why the method may settle short of the optimum and what would help, or None if it will not.
        since: The step at which the members last changed, and with them the optimum.
        may_stop: False while more changes are scheduled.
    """

    def __init__(self, task: Task, bias: str | None, since: int = 0, may_stop: bool = True) -> None:
        self._task = task
        self._bias = bias
        self._since = since
        self._may_stop = may_stop

    def has_diverged(self, history: Sequence[Metrics]) -> bool:
        row, start = history[-1], abs(history[0]["objective"])
        if not math.isfinite(row["objective"] + row["consensus_error"]) or row["objective"] > 1e8 * (start + 1e-3):
            return True
        return self._task.is_bouncing(history)

    def verdict(self, history: Sequence[Metrics]) -> Ending | None:
        """None while the run should go on. The last row must be the task's latest evaluation."""
        config = self._task.config
        if self.has_diverged(history):
            return Ending("diverged")
        if not (config.tol and self._may_stop) or (self._since and history[-1]["step"] <= self._since):
            return None
        if self._task.agents_are_within(config.tol, history[-1]):
            return Ending("converged")
        if self._bias is not None and self._has_stalled(history):
            distance = history[-1]["distance"]
            return Ending("finished", f"stalled at distance {distance:.3g} from the optimum, because {self._bias}")
        return None

    def _has_stalled(self, history: Sequence[Metrics]) -> bool:
        since = self._since
        if since:
            history = [{**row, "step": row["step"] - since} for row in history if row["step"] > since]
        return bool(history) and has_stalled(history, (self._task.config.steps or 0) - since)


def has_stalled(history: Sequence[Metrics], steps: int) -> bool:
    """Whether, at the pace of its second half, the run would gain less than 1% by the last of its `steps`."""
    now = history[-1]["step"]
    if now < _LEAST_STEPS_TO_STALL or len(history) < _LEAST_EVALUATIONS_TO_STALL:
        return False
    halves_left = max(1.0, (steps - now) / (now / 2))
    for name in ("suboptimality", "distance"):
        # The start is left out, since agents that begin alike may drift apart before they approach the optimum.
        before = min((row[name] for row in history if now / 4 <= row["step"] <= now / 2), default=math.inf)
        best = min(row[name] for row in history if row["step"] > now / 2)
        rounding = 1e-14 * (abs(history[-1]["objective"]) if name == "suboptimality" else 1.0)
        if before - best > rounding + _GAIN_WORTH_WAITING_FOR * best / halves_left:
            return False
    return True
