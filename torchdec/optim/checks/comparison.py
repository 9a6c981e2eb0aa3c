"""Noticing when something that should be the same on all agents is not, or the reverse, without holding up a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdec._utils.tensors import local
from torchdec.network import Network
from torchdec.network.internal import Channel, Traffic

_STEPS_BETWEEN_CHECKS = 32


class Comparison:
    """Compares a number with the neighbours', every 32 steps or at the next exchange after that.

    The eight bytes are read only at the following check, so no step waits for them. They are not counted as
    traffic, which is thus the same as in one process, where nothing can differ.
    """

    def __init__(self, network: Network, device: torch.device) -> None:
        self._channel, self._message = _side_channel(network, device)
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


class SameBatches:
    """Compares the first gradient with the neighbours', in the two first steps that communicate."""

    def __init__(self, network: Network, device: torch.device) -> None:
        self._channel, self._message = _side_channel(network, device)
        self._size: float | None = None
        self.is_done = False

    def before_step(self, params: Sequence[Tensor]) -> None:
        if self._size is None:
            gradients = [local(p.grad) for p in params if p.grad is not None and not p.grad.is_sparse]
            self._size = float(sum(torch.linalg.vector_norm(g, dtype=self._message.dtype) for g in gradients[-8:]))

    def after_exchange(self) -> bool:
        """Whether all neighbours are now known to have had the very same."""
        if not self._channel.started:
            self._channel.start(self._message.fill_(self._size or 0.0), 0)
            return False
        theirs, self.is_done = [float(rows[0]) for rows in self._channel.finish_unmixed().values()], True
        return bool(theirs) and 0 < (self._size or 0) < math.inf and all(size == self._size for size in theirs)


def _side_channel(network: Network, device: torch.device) -> tuple[Channel, Tensor]:
    """A channel for one number an agent, which is not counted as traffic, and its message."""
    host, members = torch.device("cpu"), network.members
    message = torch.zeros(len(members.local), 1, dtype=torch.float64, device=host if members.backend(host) else device)
    return Channel(network.topology, members, Traffic(), message, ahead=False), message
