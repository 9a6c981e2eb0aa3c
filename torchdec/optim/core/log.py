"""Logging a decentralized optimizer to a user's own TensorBoard writer."""

from __future__ import annotations

from typing import Protocol

import torch

from torchdec.network.internal import Members
from torchdec.optim.core.base import Decentralized


class _Writer(Protocol):
    def add_scalar(self, tag: str, scalar_value: float, global_step: int, /) -> None: ...


def log(
    optimizer: Decentralized, writer: _Writer | None = None, step: int | None = None, *, waits: bool = False
) -> dict[str, float]:
    """Measure how far the agents disagree and what they have sent. All call this together.

    Args:
        optimizer: Any torchdec method.
        writer: A `SummaryWriter`, or None on the processes that have none. Tags begin with
            "torchdec/". With peers it also gets `live_agents`.
        step: The step to log at; by default the optimizer's own count.
        waits: Add `waited_seconds/K`, the time that agent K has waited for others so far, and
            under `AdaptiveBatches` its `batch_size/K`.

    Returns:
        `consensus_error` (the root mean square distance of the agents from their mean), `rounds` and
        `bytes_sent`.

    Example:
        >>> optimizer = torchdec.Gossip(torch.optim.SGD(torch.nn.Linear(2, 1).parameters()), torchdec.Network())
        >>> log(optimizer)
        {'consensus_error': 0.0, 'rounds': 0, 'bytes_sent': 0}
    """
    network = optimizer.network
    optimizer.flat_solution()  # which admits new parameters, and must not inside the collective

    def disagreement(members: Members) -> float:
        x = optimizer.flat_solution()
        squares = torch.linalg.vector_norm(x - members.mean(x), dim=1, dtype=torch.float64) ** 2
        return float(members.mean(squares).sqrt())

    values = {"consensus_error": network.session.meet("log()", disagreement), **vars(network.traffic)}
    if waits:
        paces = network.session.meet("log() of waits", network.pace.summary)
        values |= {f"{name}/{agent}": value for agent, pace in paces.items() for name, value in pace.items()}
    if writer is not None:
        for name, value in (values | network.session.metrics()).items():
            writer.add_scalar(f"torchdec/{name}", value, optimizer.steps if step is None else step)
    return values
