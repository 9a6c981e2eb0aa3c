"""Noticing when something that should be the same on all agents is not, without holding up a step."""

from __future__ import annotations

from collections.abc import Callable

import torch

from torchdec.network import Network
from torchdec.network.internal import Channel, Traffic

_STEPS_BETWEEN_CHECKS = 32


class Comparison:
    """Compares a number with the neighbours', every 32 steps or at the next exchange after that.

    The eight bytes are read only at the following check, so no step waits for them. They are not counted as
    traffic, which is thus the same as in one process, where nothing can differ.
    """

    def __init__(self, network: Network, device: torch.device) -> None:
        host = torch.device("cpu")
        self._message = torch.zeros(
            len(network.members.local), 1, dtype=torch.float64, device=host if network.members.backend(host) else device
        )
        self._channel = Channel(network.topology, network.members, Traffic(), self._message, ahead=False)
        self._sent = self._tolerance = 0.0
        self._unchecked_steps = self._checks = 0

    def after_step(self, exchanged: bool, measure: Callable[[], tuple[float, float]]) -> list[int]:
        """The processes that are now known to differ. `measure` gives the number, and by how much it may."""
        self._unchecked_steps += 1
        if not exchanged or self._unchecked_steps < _STEPS_BETWEEN_CHECKS:
            return []
        received = self._channel.finish_unmixed() if self._channel.started else {}
        others = [peer for peer, rows in received.items() if abs(float(rows[0]) - self._sent) > self._tolerance]
        self._sent, self._tolerance = measure()
        self._channel.start(self._message.fill_(self._sent), self._checks)
        self._unchecked_steps = 0
        self._checks += 1
        return others
