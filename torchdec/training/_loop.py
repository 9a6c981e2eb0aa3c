"""The training loop: steps, and between them evaluation, checkpoints and the decision to stop."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, NamedTuple, TypedDict

import msgspec
import torch

from torchdec._utils.errors import InputError
from torchdec._utils.foreign import typed
from torchdec.optim.internal import Decentralized
from torchdec.training._ending import Ending, Referee
from torchdec.training._signals import Signals
from torchdec.training.tasks.task import Metrics, Task

_SECONDS_BETWEEN_PAUSES = 1.0
_SECONDS_BETWEEN_CHECKPOINTS = 60.0

_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _UsualRow(TypedDict):
    step: _Count
    objective: float
    consensus_error: float
    sparsity: float
    rounds: int | float
    bytes_sent: int | float
    gradient_evaluations: int
    train_seconds: float


class _Row(_UsualRow, total=False):
    suboptimality: float
    distance: float
    test_accuracy: float | None
    own_test_accuracy: float | None
    live_agents: _Count


class _Change(TypedDict):
    step: _Count
    live_agents: list[int]


class _Fields(TypedDict, total=False):
    """The types of a `Progress`. Earlier checkpoints lack some of the fields."""

    chosen: dict[str, Any]
    history: list[_Row]
    seconds: float
    changes: list[_Change]
    gradients_before: int
    rows_per_step: _Count


@dataclass
class Progress:
    """What all agents know of the run so far, and a checkpoint keeps.

    Attributes:
        chosen: The values for `auto`, for the present members.
        history: The scheduled evaluations.
        seconds: The time spent in steps.
        changes: The `step` and the `live_agents` of each change of members.
        gradients_before: What to add to a count of gradients that takes `rows_per_step` for all steps.
    """

    chosen: dict[str, Any] = field(default_factory=dict)
    history: list[Metrics] = field(default_factory=list)
    seconds: float = 0.0
    changes: list[Metrics] = field(default_factory=list)
    gradients_before: int = 0
    rows_per_step: int = 0

    @classmethod
    def of(cls, given: object, agents: int, source: str) -> Progress:
        """From what a checkpoint or another agent has, which may be anything."""
        fields: dict[str, Any] = dict(typed(given, _Fields, f"{source} is damaged"))
        progress = cls(**fields)
        progress.history = [{**row, "live_agents": row.get("live_agents", agents)} for row in progress.history]
        for live in (change["live_agents"] for change in progress.changes):
            if not live or live != sorted(set(live)) or not 0 <= live[0] <= live[-1] < agents:
                raise InputError(f"{source} is damaged: it lists other live agents than some of this run's {agents:,}")
        return progress

    @property
    def last_change(self) -> int:
        return self.changes[-1]["step"] if self.changes else 0

    def up_to(self, step: int) -> Progress:
        history = [row for row in self.history if row["step"] <= step]
        changes = [change for change in self.changes if change["step"] <= step]
        return dataclasses.replace(self, history=history, changes=changes)


class _News(NamedTuple):
    """What only some processes may have seen. At a pause, all take the largest of each."""

    signal_number: float
    not_finite: float
    seconds_a_step: float
    seconds_unsaved: float


class Loop:
    """The steps of one set of members."""

    def __init__(
        self,
        task: Task,
        optimizer: Decentralized,
        rate: Callable[[int], float] | None,
        referee: Referee,
        progress: Progress,
        signals: Signals,
    ) -> None:
        self._task = task
        self._optimizer = optimizer
        self._rate = rate
        self._referee = referee
        self._progress = progress
        self._signals = signals
        self._evaluated: Metrics | None = None  # the row of the averaged model that the task holds

    def run(
        self,
        record: Callable[[Metrics], None],
        checkpoint: Callable[[], None],
        unsaved: Callable[[], float],
        show: Callable[[int, Metrics], None],
        until: int | None,
    ) -> tuple[Ending, Metrics] | None:
        """How the run ends, and its last evaluation; or None on reaching step `until`.

        `unsaved` gives the seconds since the last checkpoint.
        """
        config, optimizer, history = self._task.config, self._optimizer, self._progress.history
        steps, every = config.steps or 0, config.checkpoint_every
        ending = self._begin(record)
        stride = 1  # steps between pauses, which come about once a second
        while ending is None and optimizer.steps < steps:
            start = optimizer.steps
            if start == until:
                return None
            due = self._task.next_evaluation(start)
            saving = (start // every + 1) * every if every else steps
            stop = min(due, saving, until or steps, start + stride)
            news = self._pause(self._advance(stop) / (stop - start), unsaved())
            stride = max(1, min(4 * stride, int(_SECONDS_BETWEEN_PAUSES / max(news.seconds_a_step, 1e-6))))
            if stop == due or news.not_finite:
                history.append(self._evaluate(final=stop == steps))
                record(history[-1])
                ending = Ending("diverged") if news.not_finite else self._referee.verdict(history)
            show(stop, history[-1])
            if ending is not None and ending.status == "diverged":
                break
            overdue = every is None and news.seconds_unsaved > _SECONDS_BETWEEN_CHECKPOINTS
            if (every and stop % every == 0) or overdue or news.signal_number:
                checkpoint()
            if news.signal_number:
                cohort = self._task.network.session.cohort  # any others go on without it
                self._signals.number = max(cohort.gather(self._signals.number))
                self._signals.raise_if_any(stop)
        last = self._evaluated
        if last is None or last["step"] != optimizer.steps:
            last = self._evaluate(final=True)
        if last["step"] != history[-1]["step"]:
            record(last)  # but not into the history: a longer run would not have evaluated here
            ending = self._referee.verdict([*history, last])
        ending = ending or Ending("finished")
        if ending.status != "diverged":
            checkpoint()
        if (members := self._task.members).size > 1:
            paces = self._task.network.pace.summary(members)
            last = last | {"waits": [{"agent": agent, **pace} for agent, pace in paces.items()]}
        return ending, last

    def _begin(self, record: Callable[[Metrics], None]) -> Ending | None:
        """Evaluate the start. A resumed run may have had its last step already."""
        config, step, history = self._task.config, self._optimizer.steps, self._progress.history
        if not history:
            history.append(self._evaluate(final=not config.steps))
            record(history[0])
            return self._referee.verdict(history)
        if history[-1]["step"] == step and config.tol:  # judged anew, as the members and their rows may be others
            return self._referee.verdict([*history[:-1], self._evaluate(final=True)])
        return None

    def _advance(self, stop: int) -> float:
        """Take the steps up to `stop`, and return their seconds."""
        task, optimizer = self._task, self._optimizer
        began = time.perf_counter()
        for step in range(optimizer.steps, stop):
            if self._rate is not None:
                for group in optimizer.param_groups:
                    group["lr"] = self._rate(step)
            vars(task.model)["draws"] = step
            optimizer.step_after(partial(task.backward, step))
        if task.device.type == "cuda":
            torch.cuda.synchronize(task.device)
        elapsed = time.perf_counter() - began
        self._progress.seconds += elapsed
        return elapsed

    def _pause(self, seconds_a_step: float, seconds_unsaved: float) -> _News:
        own = _News(self._signals.number, not self._optimizer.is_finite(), seconds_a_step, seconds_unsaved)
        return _News(*self._task.members.max(torch.tensor(own, dtype=torch.float64)).tolist())

    def _evaluate(self, final: bool) -> Metrics:
        task, optimizer = self._task, self._optimizer
        gradients = optimizer.gradient_evaluations(task.rows_per_step)
        if task.config.adapt_batches:
            self._progress.gradients_before -= sum(task.members.gather(task.rows_spared))
            task.rows_spared = 0
        row = {
            "step": optimizer.steps,
            **task.evaluate(optimizer, final),
            **vars(task.network.traffic),
            "gradient_evaluations": self._progress.gradients_before + gradients,
            "train_seconds": self._progress.seconds,
            "live_agents": task.members.agents,
        }
        # Hosts may round differently, and all must stop at the same step.
        deciding = [name for name in ("objective", "suboptimality", "distance") if name in row]
        agreed = task.members.broadcast(torch.tensor([row[name] for name in deciding], dtype=torch.float64))
        self._evaluated = row | dict(zip(deciding, agreed.tolist(), strict=True))
        return self._evaluated
