"""Comparing rates, first gradients and speeds with the neighbours, without holding up a step.

Each message is a few numbers, which are read only at a later step. It is not counted as traffic, which
is thus the same as in one process, where nothing can differ.
"""

from __future__ import annotations

import math
import time
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.tensors import local
from torchdec.network import Network
from torchdec.network.internal import WINDOW_STEPS, Channel, Traffic, waiting
from torchdec.optim.checks.rates import Leaps, readable_rates
from torchdec.topology import Topology

STEPS_BETWEEN_CHECKS = 32
_STEPS_BETWEEN_PACES = 16
_FAR_HIGHER = 10  # than a neighbour's rate, for a leap to be refused


class _Comparison:
    def __init__(self, network: Network, device: torch.device, width: int = 1, graph: Topology | None = None) -> None:
        host, members = torch.device("cpu"), network.members
        device = host if members.backend(host) else device
        self._message = torch.zeros(len(members.local), width, dtype=torch.float64, device=device)
        self._channel = Channel(graph or network.topology, members, Traffic(), self._message, ahead=False)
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
    """Compares the rates every 32 steps, and a digest of the first `gradients`."""

    def __init__(
        self, network: Network, device: torch.device, leaps: Leaps, needs_equal_rates: bool, gradients: bool
    ) -> None:
        self._members, self._leaps, self._needs_equal_rates = network.members, leaps, needs_equal_rates
        self._rates = _Comparison(network, device, width=2, graph=_whole_cycle(network.topology))
        self._refusal: str | None = None
        self._gradients = _Comparison(network, device) if gradients else None
        self._paces = _Paces(network, device)
        self._total, self._unchecked_steps = 0.0, 0
        self._sent_total, self._sent_rate, self._has_sent_leap = 0.0, 0.0, False
        self._digest: int | None = None

    def before_step(self, params: Sequence[Tensor]) -> None:
        if self._gradients and self._digest is None:
            dense = [local(p.grad) for p in params if p.grad is not None and not p.grad.is_sparse]
            self._digest = _digest_of(dense[-8:])

    def take_refusal(self) -> str | None:
        """Why this agent cannot go on, if a step has shown that. It is told once, so that a script can still save."""
        reason, self._refusal = self._refusal, None
        return reason

    def after_step(self, method: Optimizer, exchanged: bool, under_ddp: bool) -> Iterator[str]:
        """What there is to warn of."""
        members, name = self._members, type(method).__name__
        self._paces.after_step(exchanged)
        if self._leaps.held:
            yield (
                f"the learning rate of {members.name_of(members.rank)} has leapt far above any before, and is held "
                "back until a neighbour has confirmed it; to warm up, build the optimizer with the highest rate"
            )
        if (others := self._other_rates(method, exchanged)) and self._needs_equal_rates:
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

    def _other_rates(self, method: Optimizer, exchanged: bool) -> list[int]:
        """The processes that are now known to have set other rates. A message is read at the next exchange."""
        rate = sum(k * each for k, each in enumerate(readable_rates(method.param_groups), start=1))
        self._total += rate
        self._unchecked_steps += 1
        if not exchanged:
            return []
        theirs = self._rates.receive()
        if theirs and self._has_sent_leap:
            self._judge_leap(method, {peer: their_rate for peer, (_, their_rate) in theirs.items()})
        rounding = 1e-9 * abs(self._sent_total)  # hosts may round a schedule's cosine differently
        others = [peer for peer, (total, _) in theirs.items() if abs(total - self._sent_total) > rounding]
        if self._unchecked_steps >= STEPS_BETWEEN_CHECKS:
            self._rates.send([self._total, rate])
            self._sent_total, self._sent_rate, self._unchecked_steps = self._total, rate, 0
            self._has_sent_leap = self._leaps.held is not None
        return others

    def _judge_leap(self, method: Optimizer, rates: dict[int, float]) -> None:
        members, lowest = self._members, min(rates, key=rates.__getitem__)
        if self._leaps.held is None:
            return
        if self._sent_rate <= _FAR_HIGHER * rates[lowest]:
            self._leaps.accept(method.param_groups)
            return
        asked, used = self._leaps.held
        self._refusal = (
            f"{members.name_of(members.rank)} has raised its learning rate from {used:g} to {asked:g}, and "
            f"{members.name_of(lowest)} has not; no step was taken at that rate. Give all agents one schedule"
        )

    def _has_same_gradient(self, gradients: _Comparison) -> bool:
        """The digest is sent at the first exchange, and the neighbours' are read at the second."""
        digest = self._digest or 0
        if not gradients.turns:
            gradients.send([digest])
            return False
        self._gradients = None
        return {theirs for (theirs,) in gradients.receive().values()} == {digest} and digest != 0


def _whole_cycle(topology: Topology) -> Topology:
    """The links of all its rounds at once. An agent without a partner would else hold a leap longer than the others."""
    is_cycle = not topology.fixed and topology.period is not None
    return Topology(topology.mean_matrix) if is_cycle else topology


def _digest_of(gradients: Sequence[Tensor]) -> int:
    """Of their norms and first entries; 0 if they are zero or not finite, which says nothing of the batch."""
    norm = float(sum(torch.linalg.vector_norm(g, dtype=torch.float64) for g in gradients))
    if not 0 < norm < math.inf:
        return 0
    return zlib.crc32(repr([norm, *(g.flatten()[:64].tolist() for g in gradients)]).encode())
