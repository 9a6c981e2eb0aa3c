"""The time that this process spends waiting for others."""

from __future__ import annotations

import time
from dataclasses import dataclass


@dataclass
class _Waiting:
    """A block that is timed.

    Attributes:
        seconds: Of all such blocks so far.
        includes_gpus: Whether the host is to wait wherever a GPU does, so that this counts too.
    """

    seconds: float = 0.0
    includes_gpus: bool = False

    def __enter__(self) -> None:
        self._began = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        self.seconds += time.perf_counter() - self._began


waiting = _Waiting()
