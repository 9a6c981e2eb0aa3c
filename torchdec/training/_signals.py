"""SIGTERM and Ctrl-C, put off until all agents can stop at one step."""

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
        raise Interrupted(f"{stop}; add out={out} resume=true to carry on", stop.signal_number) from None


class Signals:
    """Attributes:
    number: The last signal that has come, or 0.
    """

    def __init__(self) -> None:
        self.number = 0

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        def note(number: int, _: object) -> None:
            self.number = number

        numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def raise_if_any(self, step: int) -> None:
        if self.number:
            raise Interrupted(f"stopped by {signal.Signals(self.number).name} at step {step}", self.number)
