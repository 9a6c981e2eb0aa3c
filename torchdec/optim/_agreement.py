"""Collectives of set-up and evaluation: agents check that they match, share a start, and merge buffers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._devices import check_device
from torchdec._errors import InputError
from torchdec.network import Network
from torchdec.optim._flat import memory_order
from torchdec.prox.internal import hook_of

_KERNEL_CHOICES = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}


def check(network: Network, optimizer: Optimizer, settings: Mapping[str, object]) -> None:
    """Refuse parameters that cannot be mixed, and models or settings that differ between agents."""
    params = [p for group in optimizer.param_groups for p in group["params"]]
    with network.members.refusing_together():
        for k, p in enumerate(params):
            if p.requires_grad:
                check_device(p.device)
                network.check_axis(p, f"parameter {k}")
                if not p.is_floating_point():
                    raise InputError(f"parameter {k} is {p.dtype}; only real floating-point ones can be trained")
    if network.members.size == 1:
        return
    facts = {**settings, "the optimizer": type(optimizer).__name__, "the number of parameters": len(params)}
    for k, p in enumerate(params):
        facts[f"parameter {k}"] = _described(p, network.stacked and p.ndim > 0)
    for k, group in enumerate(optimizer.param_groups):
        for name, value in group.items():
            if name not in _KERNEL_CHOICES and isinstance(value, int | float | str | tuple | None):
                facts[f"{name} of parameter group {k}"] = value
    network.members.require_same({name: str(value) for name, value in facts.items()})
    for device in dict.fromkeys(p.device for p in params):
        network.check_device(device)


def _described(param: Tensor, stacked: bool) -> str:
    words = [f"shape {tuple(param.shape[stacked:])} {param.dtype} {param.device.type}"]
    order = memory_order(param, stacked)
    if order != sorted(order):
        words.append(f"with axes in memory order {order}")
    if not param.requires_grad:
        words.append("frozen")
    hook = hook_of(param)
    if hook is not None:
        words.append(f"with {hook.operator!r}")
    return " ".join(words)


@torch.no_grad()
def broadcast(params: Sequence[Tensor], network: Network) -> None:
    """Give every agent agent 0's values."""
    if network.agents > 1:
        for p in params:
            p.copy_(_of_first_agent(p, network))


@torch.no_grad()
def are_equal(params: Sequence[Tensor], network: Network) -> bool:
    """Whether all agents have the same values in those that are trained."""
    equal = [bool((p == _of_first_agent(p, network)).all()) for p in params if p.requires_grad]
    return all(network.members.gather(all(equal)))


def _of_first_agent(param: Tensor, network: Network) -> Tensor:
    stacked = network.stacked and param.shape[:1] == (len(network.local_agents),)
    first = (param[0] if stacked else param).clone(memory_format=torch.contiguous_format)
    network.members.broadcast(first.view(-1).view(torch.uint8))
    return first


@contextlib.contextmanager
def merged_buffers(model: torch.nn.Module, network: Network) -> Iterator[None]:
    """Inside the block, float buffers hold their mean over the agents, and integer ones their maximum."""
    buffers = [b for b in model.buffers() if b.numel() and not b.is_complex()]
    saved = [buffer.clone() for buffer in buffers]
    try:
        with torch.no_grad():
            for buffer in buffers:
                network.check_axis(buffer, "each buffer")
                each = buffer if network.stacked else buffer[None]
                if buffer.is_floating_point():
                    buffer.copy_(network.mean(each.double()))
                else:
                    buffer.copy_(network.members.max(each.long().amax(0)))
        yield
    finally:
        with torch.no_grad():
            for buffer, value in zip(buffers, saved, strict=True):
                buffer.copy_(value)
