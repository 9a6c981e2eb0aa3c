"""Comparing rates and first gradients with the neighbours, without holding up a step.

Each message is one number, which is read only at a later step. It is not counted as traffic, which
is thus the same as in one process, where nothing can differ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.tensors import local
from torchdec.network import Network
from torchdec.network.internal import Channel, Members, Traffic

STEPS_BETWEEN_CHECKS = 32


class _Comparison:
    def __init__(self, network: Network, device: torch.device) -> None:
        host, members = torch.device("cpu"), network.members
        device = host if members.backend(host) else device
        self._message = torch.zeros(len(members.local), 1, dtype=torch.float64, device=device)
        self._channel = Channel(network.topology, members, Traffic(), self._message, ahead=False)

    def _send(self, value: float, turn: int) -> None:
        self._channel.start(self._message.fill_(value), turn)

    def _receive(self) -> dict[int, float]:
        """By process, what the neighbours sent when this one last did."""
        return {peer: float(rows[0]) for peer, rows in self._channel.finish_unmixed().items()}


class SameRates(_Comparison):
    """Compares the sum of all rates so far, every 32 steps or at the next exchange after that."""

    _total = _sent = 0.0
    _unchecked_steps = _checks = 0

    def after_step(self, optimizer: Optimizer, exchanged: bool) -> list[int]:
        """The processes that are now known to have used other rates."""
        for k, group in enumerate(optimizer.param_groups, start=1):
            lr = group.get("lr", 0.0)
            if not isinstance(lr, Tensor) or lr.is_cpu:  # reading it from a GPU would stall that
                self._total += k * float(lr)
        self._unchecked_steps += 1
        if not exchanged or self._unchecked_steps < STEPS_BETWEEN_CHECKS:
            return []
        rounding = 1e-9 * abs(self._sent)  # hosts may round a schedule's cosine differently
        others = [peer for peer, total in self._receive().items() if abs(total - self._sent) > rounding]
        self._send(self._total, self._checks)
        self._sent, self._unchecked_steps, self._checks = self._total, 0, self._checks + 1
        return others

    @staticmethod
    def explanation(method: str, members: Members, other: int) -> str:
        return (
            f"{members.name_of(members.rank)} and {members.name_of(other)} have used different "
            f"learning rates, so {method} will miss the optimum. Give all agents one schedule (for "
            "ReduceLROnPlateau, a loss from network.average), or use GradientTracking, whose rates "
            "may differ"
        )


class SameGradients(_Comparison):
    """Compares the norm of the first gradient, in the first two steps that communicate."""

    _norm: float | None = None
    is_done = False

    def before_step(self, params: Sequence[Tensor]) -> None:
        if self._norm is None:
            dense = [local(p.grad) for p in params if p.grad is not None and not p.grad.is_sparse]
            self._norm = float(sum(torch.linalg.vector_norm(g, dtype=torch.float64) for g in dense[-8:]))

    def after_exchange(self) -> bool:
        """Whether all neighbours are now known to have had the very same."""
        norm = self._norm or 0.0
        if not self._channel.started:
            self._send(norm, 0)
            return False
        self.is_done = True
        return set(self._receive().values()) == {norm} and 0 < norm < math.inf

    @staticmethod
    def explanation(method: str, agents_under_ddp: int) -> str:
        if agents_under_ddp > 1:
            return (
                f"the model is also inside DistributedDataParallel over {agents_under_ddp} agents, so "
                f"every step all-reduces and {method} saves nothing. Leave DDP out, or keep it to the "
                "processes of one agent. Where a tool adds it, use torchdec.lightning or "
                "torchdec.huggingface"
            )
        return (
            "the agents' first gradients are the very same, so they seem to read the same batches, and "
            "gain nothing from each other; give each its own data, or its share with torchdec.Sampler"
        )
