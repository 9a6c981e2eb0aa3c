"""The second iterate z of schedule-free optimizers, which must be mixed as the parameters are.

Defazio and others, "The Road Less Scheduled": https://arxiv.org/abs/2405.15682
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.tensors import local
from torchdec.network.internal import Channel, Polynomial
from torchdec.optim.core.flat import Flat


def is_schedule_free(optimizer: Optimizer) -> bool:
    return any("ScheduleFree" in kind.__name__ for kind in type(optimizer).__mro__)


class SecondIterate:
    def __init__(self, flat: Flat, channel: Channel) -> None:
        self._flat, self._channel = flat, channel
        self._rows = torch.zeros_like(flat.x)
        self._views = flat.split(self._rows)

    def gather(self, optimizer: Optimizer) -> Tensor:
        """As [local agents, size]. A parameter that has had no gradient yet has no z, and stands in for it."""
        for p, view in zip(self._flat.params, self._views, strict=True):
            view.copy_(local(optimizer.state.get(p, {}).get("z", p)))
        return self._rows

    def scatter(self, optimizer: Optimizer) -> None:
        for p, view in zip(self._flat.params, self._views, strict=True):
            if (z := optimizer.state.get(p, {}).get("z")) is not None:
                local(z).copy_(view)

    def mix(self, optimizer: Optimizer, polynomial: Polynomial, turn: int) -> None:
        z = self.gather(optimizer)
        torch.where(z.isfinite(), z, self._flat.x, out=z)
        self._channel.mix(z, polynomial, turn)
        self.scatter(optimizer)
