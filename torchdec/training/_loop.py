"""The training loop: steps, and between them evaluation, checkpoints and the decision to stop."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch

from torchdec.optim.internal import Decentralized
from torchdec.training._ending import Ending, Referee
from torchdec.training.tasks.task import Metrics, Task

_SECONDS_BETWEEN_PAUSES = 1.0
_SECONDS_BETWEEN_CHECKPOINTS = 60.0


class Interrupted(Exception):
    """A signal ended the run, after a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class _News(NamedTuple):
    """What only some processes may have seen. At a pause, all take the largest of each."""

    signal_number: float
    not_finite: float
    seconds_a_step: float
    seconds_unsaved: float


class Loop:
    """Attributes:
    history: The scheduled evaluations so far.
    seconds: The time spent in steps.
    """

    def __init__(
        self, task: Task, optimizer: Decentralized, rate: Callable[[int], float] | None, referee: Referee
    ) -> None:
        self._task = task
        self._optimizer = optimizer
        self._rate = rate
        self._referee = referee
        self.history: list[Metrics] = []
        self.seconds = 0.0
        self._signal = 0
        self._evaluated: int | None = None  # the step whose averaged model the task holds

    def run(
        self, record: Callable[[Metrics], None], checkpoint: Callable[[], None], show: Callable[[int, Metrics], None]
    ) -> tuple[Ending, Metrics]:
        """Train to the end, and return how it ended and the last evaluation."""
        config, optimizer = self._task.config, self._optimizer
        steps, every = config.steps or 0, config.checkpoint_every
        ending = self._begin(record)
        saved_at = time.monotonic()
        stride = 1  # steps between pauses, which come about once a second
        with self._deferring_signals():
            while ending is None and optimizer.steps < steps:
                start = optimizer.steps
                due = self._task.next_evaluation(start)
                stop = min(due, steps, start + stride, (start // every + 1) * every if every else steps)
                news = self._pause(self._advance(stop) / (stop - start), time.monotonic() - saved_at)
                stride = max(1, min(4 * stride, int(_SECONDS_BETWEEN_PAUSES / max(news.seconds_a_step, 1e-6))))
                if stop == due or news.not_finite:
                    self.history.append(self._evaluate(final=stop == steps))
                    record(self.history[-1])
                    ending = self._referee.verdict(self.history)
                show(stop, self.history[-1])
                if ending is not None and ending.status == "diverged":
                    break
                overdue = every is None and news.seconds_unsaved > _SECONDS_BETWEEN_CHECKPOINTS
                if (every and stop % every == 0) or overdue or news.signal_number:
                    checkpoint()
                    saved_at = time.monotonic()
                if news.signal_number:
                    number = signal.Signals(int(news.signal_number))
                    raise Interrupted(f"stopped by {number.name} at step {stop}", number.value)
        last = self.history[-1]
        if self._evaluated != optimizer.steps:
            last = self._evaluate(final=True)
        if last["step"] != self.history[-1]["step"]:
            record(last)  # but not into the history: a longer run would not have evaluated here
            ending = self._referee.verdict([*self.history, last])
        ending = ending or Ending("finished")
        if ending.status != "diverged":
            checkpoint()
        return ending, last

    def _begin(self, record: Callable[[Metrics], None]) -> Ending | None:
        """Evaluate the start. A resumed run may have had its last step already."""
        config, step = self._task.config, self._optimizer.steps
        if not self.history:
            self.history.append(self._evaluate(final=not config.steps))
            record(self.history[0])
        elif self.history[-1]["step"] == step and config.tol:
            self._evaluate(final=True)  # the verdict needs the agents' models
        else:
            return None
        return self._referee.verdict(self.history)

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
        self.seconds += elapsed
        return elapsed

    def _pause(self, seconds_a_step: float, seconds_unsaved: float) -> _News:
        own = _News(self._signal, not self._optimizer.is_finite(), seconds_a_step, seconds_unsaved)
        return _News(*self._task.members.max(torch.tensor(own, dtype=torch.float64)).tolist())

    def _evaluate(self, final: bool) -> Metrics:
        task, optimizer = self._task, self._optimizer
        self._evaluated = optimizer.steps
        row = {
            "step": optimizer.steps,
            **task.evaluate(optimizer, final),
            **vars(task.network.traffic),
            "gradient_evaluations": optimizer.gradient_evaluations(task.rows_per_step),
            "train_seconds": self.seconds,
        }
        # Hosts may round differently, and all must stop at the same step.
        deciding = [name for name in ("objective", "suboptimality", "distance") if name in row]
        agreed = task.members.broadcast(torch.tensor([row[name] for name in deciding], dtype=torch.float64))
        return row | dict(zip(deciding, agreed.tolist(), strict=True))

    @contextlib.contextmanager
    def _deferring_signals(self) -> Iterator[None]:
        """Note SIGTERM and Ctrl-C instead of dying, so that all agents can stop at one step."""

        def note(number: int, _: object) -> None:
            self._signal = number

        numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
