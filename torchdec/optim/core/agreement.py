"""Collectives of set-up and evaluation: agents check that they match, and merge buffers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.devices import check_device
from torchdec._utils.errors import InputError
from torchdec._utils.tensors import is_dense, local
from torchdec.network import Network
from torchdec.network.internal import Members
from torchdec.optim.checks.other_tools import check_shards
from torchdec.optim.core.flat import memory_order
from torchdec.prox.internal import hook_of

_KERNEL_CHOICES = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}


def facts(network: Network, optimizer: Optimizer, others: Sequence[Tensor]) -> dict[str, object]:
    """What all agents must share of an optimizer and a module's other tensors. Refuses what cannot be mixed."""
    params = [p for group in optimizer.param_groups for p in group["params"]]
    with network.set_up.refusing_together():
        for k, p in enumerate(params):
            if p.requires_grad:
                check_device(p.device)
                network.check_axis(p, f"parameter {k}")
                if not p.is_floating_point():
                    raise InputError(f"parameter {k} is {p.dtype}; only real floating-point ones can be trained")
        check_shards(params, network)
    if network.set_up.size == 1:
        return {}
    found: dict[str, object] = {"the optimizer": type(optimizer).__name__, "the number of parameters": len(params)}
    for k, p in enumerate(params):
        found[f"parameter {k}"] = _described(p, network.stacked and p.ndim > 0)
    for k, tensor in enumerate(others):
        found[f"buffer or frozen weight {k}"] = f"shape {tuple(tensor.shape[network.stacked :])} {tensor.dtype}"
    for k, group in enumerate(optimizer.param_groups):
        for name, value in group.items():
            if name not in _KERNEL_CHOICES and isinstance(value, int | float | str | tuple | None):
                found[f"{name} of parameter group {k}"] = value
    return found


def other_tensors(module: torch.nn.Module | None, params: Sequence[Tensor]) -> list[Tensor]:
    """A module's buffers, and those of its weights that are not among `params`."""
    if module is None:
        return []
    known = set(params)
    return [tensor for tensor in (*module.parameters(), *module.buffers()) if tensor not in known and is_dense(tensor)]


def _described(param: Tensor, stacked: bool) -> str:
    words = [f"shape {tuple(local(param).shape[stacked:])} {param.dtype} {param.device.type}"]
    order = memory_order(param, stacked)
    if order != sorted(order):
        words.append(f"with axes in memory order {order}")
    if not param.requires_grad:
        words.append("frozen")
    hook = hook_of(param)
    if hook is not None:
        words.append(f"with {hook.operator!r}")
    return " ".join(words)


def buffers_of(model: torch.nn.Module | None, network: Network) -> list[Tensor]:
    """Views of those that can be merged, each with an axis of local agents."""
    buffers = [] if model is None else [b for b in model.buffers() if is_dense(b) and b.numel() and not b.is_complex()]
    for buffer in buffers:
        network.check_axis(buffer, "each buffer")
    return [buffer if network.stacked else buffer[None] for buffer in buffers]


@torch.no_grad()
def merged(buffers: Sequence[Tensor], members: Members) -> list[Tensor]:
    """The mean over the agents of each float buffer, and the maximum of each integer one."""
    return [members.mean(b.double()) if b.is_floating_point() else members.max(b.long().amax(0)) for b in buffers]


@contextlib.contextmanager
def holding(buffers: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """Have the buffers hold these values inside the block."""

    @torch.no_grad()
    def assign(new: Sequence[Tensor]) -> None:
        for buffer, value in zip(buffers, new, strict=True):
            buffer.copy_(value)

    saved = [buffer.clone() for buffer in buffers]
    try:
        assign(values)
        yield
    finally:
        assign(saved)
