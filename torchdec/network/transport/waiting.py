"""The time that this process spends waiting for others."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch


@dataclass
class _Waiting:
    """A block that is timed.

    Attributes:
        seconds: Of all such blocks so far.
        includes_gpus: Whether the host is to wait wherever a GPU does, so that this counts too.
    """

    seconds: float = 0.0
    includes_gpus: bool = False

    @contextlib.contextmanager
    def on(self, device: torch.device) -> Iterator[None]:
        """For a block in which, on a GPU, only its stream waits."""
        self._catch_up_with(device)
        with self:
            yield
            self._catch_up_with(device)

    def _catch_up_with(self, device: torch.device) -> None:
        if self.includes_gpus and device.type == "cuda" and torch.cuda.is_initialized():
            torch.cuda.current_stream(device).synchronize()

    def __enter__(self) -> None:
        self._began = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        self.seconds += time.perf_counter() - self._began


waiting = _Waiting()
