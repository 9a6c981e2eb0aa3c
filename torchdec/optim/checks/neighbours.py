"""Comparing rates, first gradients and speeds with the neighbours, without holding up a step.

Each message is a few numbers, which are read only at a later step. It is not counted as traffic, which
is thus the same as in one process, where nothing can differ.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.tensors import local
from torchdec.network import Network
from torchdec.network.internal import WINDOW_STEPS, Channel, Traffic, waiting

STEPS_BETWEEN_CHECKS = 32
_STEPS_BETWEEN_PACES = 16


class _Comparison:
    def __init__(self, network: Network, device: torch.device, width: int = 1) -> None:
        host, members = torch.device("cpu"), network.members
        device = host if members.backend(host) else device
        self._message = torch.zeros(len(members.local), width, dtype=torch.float64, device=device)
        self._channel = Channel(network.topology, members, Traffic(), self._message, ahead=False)
        self.turns = 0

    def send(self, values: Sequence[float]) -> None:
        self._message.copy_(torch.tensor(values, dtype=torch.float64))
        self._channel.start(self._message, self.turns)
        self.turns += 1

    def receive(self) -> dict[int, list[float]]:
        """By process, what the neighbours sent when this one last did."""
        return {peer: rows[0].tolist() for peer, rows in self._channel.finish_unmixed().items()}


class _Paces:
    """Times the steps, and passes on what is known of all processes' times."""

    def __init__(self, network: Network, device: torch.device) -> None:
        self._pace, self._tables = network.pace, _Comparison(network, device, network.pace.table.size)
        self._clocks: tuple[float, float] | None = None
        self._steps_to_sending = 1 + WINDOW_STEPS  # the first step is not timed

    def after_step(self, exchanged: bool) -> None:
        pace = self._pace
        before, self._clocks = self._clocks, (time.perf_counter(), waiting.seconds)
        if before is not None:
            waited = self._clocks[1] - before[1]
            pace.time_step(self._clocks[0] - before[0] - waited, before[1], self._clocks[1])
        self._steps_to_sending -= 1
        if not exchanged:
            return
        for table in self._tables.receive().values():
            pace.learn(np.reshape(table, pace.table.shape))
        if self._steps_to_sending <= 0:
            self._tables.send(pace.table.ravel().tolist())
            self._steps_to_sending = _STEPS_BETWEEN_PACES


class NeighbourChecks:
    """Compares the sum of all `rates` so far every 32 steps, and the norm of the first `gradients`."""

    def __init__(self, network: Network, device: torch.device, rates: bool, gradients: bool) -> None:
        self._members = network.members
        self._rates = _Comparison(network, device) if rates else None
        self._gradients = _Comparison(network, device) if gradients else None
        self._paces = _Paces(network, device)
        self._total, self._sent_total, self._unchecked_steps = 0.0, 0.0, 0
        self._norm: float | None = None

    def before_step(self, params: Sequence[Tensor]) -> None:
        if self._gradients and self._norm is None:
            dense = [local(p.grad) for p in params if p.grad is not None and not p.grad.is_sparse]
            self._norm = float(sum(torch.linalg.vector_norm(g, dtype=torch.float64) for g in dense[-8:]))

    def after_step(self, method: Optimizer, exchanged: bool, under_ddp: bool) -> Iterator[str]:
        """What there is to warn of."""
        members, name = self._members, type(method).__name__
        self._paces.after_step(exchanged)
        if self._rates and (others := self._other_rates(self._rates, method, exchanged)):
            yield (
                f"{members.name_of(members.rank)} and {members.name_of(others[0])} have used "
                f"different learning rates, so {name} will miss the optimum. Give all agents one "
                "schedule (for ReduceLROnPlateau, a loss from network.average), or use "
                "GradientTracking, whose rates may differ"
            )
        if self._gradients and exchanged and self._has_same_gradient(self._gradients) and not under_ddp:
            yield (
                "the agents' first gradients are the very same, so they seem to read the same batches, "
                "and gain nothing from each other; give each its own data, or its share with torchdec.Sampler"
            )

    def _other_rates(self, rates: _Comparison, method: Optimizer, exchanged: bool) -> list[int]:
        """The processes that are now known to have used other rates."""
        for k, group in enumerate(method.param_groups, start=1):
            lr = group.get("lr", 0.0)
            if not isinstance(lr, Tensor) or lr.is_cpu:  # reading it from a GPU would stall that
                self._total += k * float(lr)
        self._unchecked_steps += 1
        if not exchanged or self._unchecked_steps < STEPS_BETWEEN_CHECKS:
            return []
        rounding = 1e-9 * abs(self._sent_total)  # hosts may round a schedule's cosine differently
        others = [peer for peer, (total,) in rates.receive().items() if abs(total - self._sent_total) > rounding]
        rates.send([self._total])
        self._sent_total, self._unchecked_steps = self._total, 0
        return others

    def _has_same_gradient(self, gradients: _Comparison) -> bool:
        """The norm is sent at the first exchange, and the neighbours' are read at the second."""
        norm = self._norm or 0.0
        if not gradients.turns:
            gradients.send([norm])
            return False
        self._gradients = None
        return {theirs for (theirs,) in gradients.receive().values()} == {norm} and 0 < norm < math.inf
