"""Handling a signal after the same batch on all agents."""

from __future__ import annotations

import signal
import time

from torchdec.network import Network


class DeferredSignal:
    """Holds back a signal's handler, which would find the agents inside different steps."""

    def __init__(self, number: int, network: Network) -> None:
        self._number, self._network = number, network
        self._has_arrived = False
        self._batches, self._due, self._since = 0, 1, time.monotonic()
        self._handler = signal.signal(number, self._note)

    def _note(self, *_: object) -> None:
        self._has_arrived = True

    def after_batch(self) -> None:
        """About once a second, ask whether any agent has had the signal."""
        self._batches += 1
        if self._batches < self._due:
            return
        rate = self._batches / (time.monotonic() - self._since + 1e-9)
        arrivals, rates = zip(*self._network.members.gather([self._has_arrived, rate]), strict=True)
        self._batches, self._since = 0, time.monotonic()
        self._due = min(2 * self._due, *rates)
        if any(arrivals) and callable(self._handler):
            self._handler(self._number, None)
            self._has_arrived = False
