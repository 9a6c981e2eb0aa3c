"""Collectives of set-up and evaluation: agents check that they match, share a start, and merge buffers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdec._errors import InputError
from torchdec.network import Network
from torchdec.optim._flat import memory_order
from torchdec.prox._hook import hook_of

if TYPE_CHECKING:
    from torchdec.optim._base import Decentralized

_KERNEL_CHOICES = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}


def check(method: Decentralized, settings: Mapping[str, Any]) -> None:
    """Refuse parameters that cannot be mixed, and models or settings that differ between agents."""
    network, params = method.network, method._parameters()
    with network._group.together():
        for k, p in enumerate(params):
            if p.requires_grad:
                network._check_axis(p, f"parameter {k}")
                if not p.is_floating_point():
                    raise InputError(f"parameter {k} is {p.dtype}; only real floating-point ones can be trained")
    if network._group.size == 1:
        return
    facts = {"the method": type(method).__name__, "the optimizer": type(method.optimizer).__name__, **settings}
    facts["the number of parameters"] = len(params)
    for k, p in enumerate(params):
        stacked, hook = network._stacked and p.ndim > 0, hook_of(p)
        order = memory_order(p, stacked)
        facts[f"parameter {k}"] = (
            f"shape {tuple(p.shape[stacked:])} {p.dtype} {p.device.type}"
            + ("" if order == sorted(order) else f" with axes in memory order {order}")
            + ("" if p.requires_grad else " frozen")
            + ("" if hook is None else f" with {hook._operator!r}")
        )
    for k, group in enumerate(method.param_groups):
        for name, value in group.items():
            if name not in _KERNEL_CHOICES and isinstance(value, int | float | str | tuple | None):
                facts[f"{name} of parameter group {k}"] = value
    network._group.require_same({name: str(value) for name, value in facts.items()})


@torch.no_grad()
def broadcast(params: Sequence[Tensor], network: Network) -> None:
    """Give every agent agent 0's values."""
    if network.agents > 1:
        for p in params:
            stacked = network._stacked and p.shape[:1] == (len(network.local_agents),)
            first = (p[0] if stacked else p).clone(memory_format=torch.contiguous_format)
            network._group.broadcast(first.view(-1).view(torch.uint8))
            p.copy_(first)


@contextlib.contextmanager
def merged_buffers(model: torch.nn.Module, network: Network) -> Iterator[None]:
    """Inside the block, float buffers hold their mean over the agents, and integer ones their maximum."""
    buffers = [b for b in model.buffers() if b.numel() and not b.is_complex()]
    saved = [buffer.clone() for buffer in buffers]
    try:
        with torch.no_grad():
            for buffer in buffers:
                network._check_axis(buffer, "each buffer")
                each = buffer if network._stacked else buffer[None]
                if buffer.is_floating_point():
                    buffer.copy_(network._mean(each.double()))
                else:
                    buffer.copy_(network._group.max(each.long().amax(0)))
        yield
    finally:
        with torch.no_grad():
            for buffer, value in zip(buffers, saved, strict=True):
                buffer.copy_(value)
