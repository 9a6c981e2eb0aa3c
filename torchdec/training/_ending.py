"""When a run ends before its last step, and why."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchdec.training.tasks.task import Metrics, Task

_LEAST_STEPS_TO_STALL = 200
_LEAST_EVALUATIONS_TO_STALL = 8
_GAIN_WORTH_WAITING_FOR = 0.01  # of the error


class Ending(NamedTuple):
    status: str  # "converged", "finished" or "diverged"; or "incomplete", for a study that lacks a site
    reason: str | None = None  # why a finished run stopped early
    advice: str | None = None  # what the user is told about it


@dataclass
class Referee:
    """Judges a run by its evaluations. All processes do so together, and come to the same verdict.

    Args:
        bias: Why the method may settle short of the optimum and what would help, if it may.
        since: The step at which the members last changed, and with them the optimum.
        may_stop: False while more changes are scheduled.
    """

    task: Task
    bias: str | None
    since: int = 0
    may_stop: bool = True

    def verdict(self, history: Sequence[Metrics]) -> Ending | None:
        """None while the run should go on. The last row must be the task's latest evaluation."""
        config, since, last = self.task.config, self.since, history[-1]
        is_finite = math.isfinite(last["objective"] + last["consensus_error"])
        has_exploded = last["objective"] > 1e8 * (abs(history[0]["objective"]) + 1e-3 * self.task.loss_unit)
        if not is_finite or has_exploded or self.task.is_bouncing(history):
            return Ending("diverged")
        if not self.may_stop or (since and last["step"] <= since):
            return None
        if cause := self.task.lack_of_optimum():
            return Ending("finished", cause, "it stopped early, as the loss has no minimum")
        if not config.tol:
            return None
        if self.task.agents_are_within(config.tol, last):
            return Ending("converged")
        if since:
            history = [dict(row, step=row["step"] - since) for row in history if row["step"] > since]
        if self.bias is not None and has_stalled(history, (config.steps or 0) - since):
            place = f"distance {last['distance']:.3g} from the optimum"
            reason = f"stalled at {place}, because {self.bias}"
            advice = f"tol={config.tol:g} is out of reach: the agents have {reason}. tol=0 never stops early."
            return Ending("finished", reason, advice)
        return None


def has_stalled(history: Sequence[Metrics], steps: int) -> bool:
    """Whether, at the pace of its second half, the run would gain under 1% in all its `steps`."""
    now = history[-1]["step"]
    if now < _LEAST_STEPS_TO_STALL or len(history) < _LEAST_EVALUATIONS_TO_STALL:
        return False
    halves_left = max(1.0, (steps - now) / (now / 2))
    # Without the start, since agents that begin alike may drift apart before they converge.
    earlier = [row for row in history if now / 4 <= row["step"] <= now / 2]
    for name in ("suboptimality", "distance"):
        before = min((row[name] for row in earlier), default=math.inf)
        best = min(row[name] for row in history if row["step"] > now / 2)
        rounding = 1e-14 * (abs(history[-1]["objective"]) if name == "suboptimality" else 1.0)
        if before - best > rounding + _GAIN_WORTH_WAITING_FOR * best / halves_left:
            return False
    return True
