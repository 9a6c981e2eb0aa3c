"""The training loop: steps, and between them evaluation, checkpoints and the decision to stop."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

import torch

from torchdec.optim._base import Decentralized
from torchdec.optim._pmgt import VarianceReduced
from torchdec.training._task import Metrics, Task

_SECONDS_BETWEEN_PAUSES = 1.0
_SECONDS_BETWEEN_CHECKPOINTS = 60.0
_STRIKES = 8


class Interrupted(Exception):
    """A signal ended the run, after a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class Loop:
    """Attributes:
    history: The scheduled evaluations so far.
    seconds: The time spent in steps.
    """

    def __init__(self, task: Task, optimizer: Decentralized, rate: Callable[[int], float] | None) -> None:
        self._task, self._optimizer, self._rate = task, optimizer, rate
        self.history: list[Metrics] = []
        self.seconds = 0.0
        self._signal = 0
        self._evaluated: int | None = None  # the step whose averaged model the task holds

    def run(
        self, record: Callable[[Metrics], None], checkpoint: Callable[[], None], show: Callable[[int, Metrics], None]
    ) -> tuple[str, Metrics]:
        """Train to the end, and return the status and the last evaluation."""
        config, optimizer = self._task.config, self._optimizer
        steps, every = config.steps or 0, config.checkpoint_every
        if not self.history:
            self.history.append(self._evaluate(final=steps == 0))
            record(self.history[0])
        saved_at, stride = time.monotonic(), 1
        with self._deferring_signals():
            while (status := self._status(self.history[-1])) is None and optimizer.steps < steps:
                due = self._task.next_evaluation(start := optimizer.steps)
                stop = min(due, steps, start + stride, (start // every + 1) * every if every else steps)
                pace = self._advance(stop) / (stop - start)
                # The processes pause at the same steps, about once a second, to agree on what only some have seen.
                news = [self._signal, not optimizer._flat.x.sum().isfinite(), pace, time.monotonic() - saved_at]
                signalled, broken, pace, unsaved = self._task.group.max(
                    torch.tensor(news, dtype=torch.float64)
                ).tolist()
                stride = max(1, min(4 * stride, int(_SECONDS_BETWEEN_PAUSES / max(pace, 1e-6))))
                if stop == due or broken:
                    self.history.append(self._evaluate(final=stop == steps))
                    record(self.history[-1])
                show(stop, self.history[-1])
                wanted = stop % every == 0 if every else every is None and unsaved > _SECONDS_BETWEEN_CHECKPOINTS
                if (wanted or signalled) and self._status(self.history[-1]) != "diverged":
                    checkpoint()
                    saved_at = time.monotonic()
                    if signalled:
                        raise Interrupted(
                            f"stopped by {signal.Signals(int(signalled)).name} at step {stop}", int(signalled)
                        )
        last = self.history[-1] if self._evaluated == optimizer.steps else self._evaluate(final=True)
        if last["step"] != self.history[-1]["step"]:
            record(last)  # but not into the history: a longer run would not have evaluated here
        status = status or self._status(last) or "finished"
        if status != "diverged":
            checkpoint()
        return status, last

    def _advance(self, stop: int) -> float:
        task, optimizer = self._task, self._optimizer
        own_gradients = isinstance(optimizer, VarianceReduced)
        began = time.perf_counter()
        for step in range(optimizer.steps, stop):
            if self._rate is not None:
                for group in optimizer.param_groups:
                    group["lr"] = self._rate(step)
            vars(task.model)["draws"] = step
            if not own_gradients:
                task.backward(step)
            optimizer.step()
        if task.device.type == "cuda":
            torch.cuda.synchronize(task.device)
        elapsed = time.perf_counter() - began
        self.seconds += elapsed
        return elapsed

    def _evaluate(self, final: bool) -> Metrics:
        task, optimizer = self._task, self._optimizer
        evaluations = optimizer.steps * task.rows_per_step
        if isinstance(optimizer, VarianceReduced):
            evaluations = int(task.group.sum(torch.tensor(optimizer.estimator._evaluations.sum())))
        self._evaluated = optimizer.steps
        row = {
            "step": optimizer.steps,
            **task.evaluate(optimizer, final),
            **vars(task.network.traffic),
            "gradient_evaluations": evaluations,
            "train_seconds": self.seconds,
        }
        # Hosts may round differently, and all must stop at the same step.
        deciding = [name for name in ("objective", "suboptimality") if name in row]
        agreed = task.group.broadcast(torch.tensor([row[name] for name in deciding], dtype=torch.float64))
        return row | dict(zip(deciding, agreed.tolist(), strict=True))

    def _status(self, row: Metrics) -> str | None:
        """ "diverged", "converged", or None while the run should go on."""
        start, tol = abs(self.history[0]["objective"]), self._task.config.tol
        if not math.isfinite(row["objective"] + row["consensus_error"]) or row["objective"] > 1e8 * (start + 1e-3):
            return "diverged"
        # Logistic losses grow only linearly, so too long a step leaves them bouncing instead of overflowing.
        recent = [past["objective"] for past in self.history[-_STRIKES:]]
        if "suboptimality" in row and row["step"] >= 25 * _STRIKES and min(recent) > 2 * start + 1e-3:
            half = len(recent) // 2
            if half and min(recent[half:]) > 0.9 * min(recent[:half]):
                return "diverged"
        return "converged" if tol is not None and row["suboptimality"] < tol else None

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
