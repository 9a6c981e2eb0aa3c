"""Learning rates that change: dividing by them safely, and noticing when the agents' rates part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdec.network import Network
from torchdec.network.internal import Channel, Traffic

_LEAST_RATE = 1e-3  # of the peak: dividing by a smaller rate would blow rounding up into a lasting bias
_STEPS_BETWEEN_CHECKS = 32


def divisors(groups: Sequence[dict[str, Any]], peaks: list[float]) -> list[float]:
    """For each group, what a correction that is kept in units of the gradient is to be divided by.

    That is its rate, but not less than a thousandth of the highest so far, which `peaks` keeps. At a rate of 0 it is
    infinite, so that the correction stays as it is.
    """
    peaks += [0.0] * (len(groups) - len(peaks))
    result = []
    for k, group in enumerate(groups):
        lr = float(group.get("lr", 1.0))
        peaks[k] = max(peaks[k], lr, float(group.get("initial_lr", 0.0)))
        result.append(max(lr, _LEAST_RATE * peaks[k]) if lr > 0 else math.inf)
    return result


class RateCheck:
    """Compares the sum of all rates so far with the neighbours', every 32 steps or at the next exchange after that.

    The eight bytes are read only at the following check, so no step waits for them. They are not counted as
    traffic, which is thus the same as in one process, where the rates cannot differ.
    """

    def __init__(self, network: Network, device: torch.device) -> None:
        host = torch.device("cpu")
        self._message = torch.zeros(
            len(network.local_agents), 1, dtype=torch.float64, device=host if network.members.backend(host) else device
        )
        self._channel = Channel(network.topology, network.members, Traffic(), self._message, ahead=False)
        self._total = self._sent = 0.0
        self._unchecked_steps = self._checks = 0

    def after_step(self, groups: Sequence[dict[str, Any]], exchanged: bool) -> list[int]:
        """The processes that are now known to have used other rates."""
        for k, group in enumerate(groups, start=1):
            lr = group.get("lr", 0.0)
            if not isinstance(lr, Tensor) or lr.is_cpu:  # reading it from a GPU would stall that
                self._total += k * float(lr)
        self._unchecked_steps += 1
        if not exchanged or self._unchecked_steps < _STEPS_BETWEEN_CHECKS:
            return []
        received = self._channel.finish_unmixed() if self._channel.started else {}
        # Hosts may round a schedule's cosine differently.
        others = [peer for peer, rows in received.items() if not math.isclose(float(rows[0]), self._sent, rel_tol=1e-9)]
        self._channel.start(self._message.fill_(self._total), self._checks)
        self._sent = self._total
        self._unchecked_steps = 0
        self._checks += 1
        return others
