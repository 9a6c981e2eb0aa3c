"""SIGTERM and Ctrl-C, deferred until all agents can stop at one step."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from pathlib import Path


class Interrupted(Exception):
    """A signal ended the run, after a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@contextlib.contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Add to an interruption how to carry on."""
    try:
        yield
    except Interrupted as stop:
        stop.args = (f"{stop}; add out={out} resume=true to carry on",)
        raise


class Signals:
    number = 0  # the last signal that has come

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        def note(number: int, _: object) -> None:
            self.number = number

        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT) if is_main else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def raise_if_any(self, step: int) -> None:
        if self.number:
            name = signal.Signals(self.number).name
            raise Interrupted(f"stopped by {name} at step {step}", self.number)
