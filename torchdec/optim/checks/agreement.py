"""What all agents must have in common when they build an optimizer."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.devices import check_device
from torchdec._utils.errors import InputError
from torchdec._utils.tensors import checksums, is_sharded, local, memory_order
from torchdec.network import Network
from torchdec.network.internal import Members
from torchdec.optim.checks.other_tools import unshared_tensors
from torchdec.prox.internal import hook_of

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor

KERNEL_CHOICES = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}


def facts(network: Network, optimizer: Optimizer, others: Sequence[Tensor]) -> dict[str, object]:
    """Those of an optimizer and of a module's other tensors. Refuses what cannot be mixed."""
    params = [p for group in optimizer.param_groups for p in group["params"]]
    with network.session.setup.refusing_together():
        for k, p in enumerate(params):
            if p.requires_grad:
                _check_trained(p, f"parameter {k}", network)
            if is_sharded(p):
                _check_sharded(p, network)
    if network.session.setup.size == 1:
        return {}
    found: dict[str, object] = {"the optimizer": type(optimizer).__name__, "the number of parameters": len(params)}
    for k, p in enumerate(params):
        found[f"parameter {k}"] = _described(p, network.stacked and p.ndim > 0)
    for k, tensor in enumerate(others):
        shape = tuple(tensor.shape[network.stacked :])
        found[f"buffer or frozen weight {k}"] = f"shape {shape} {tensor.dtype}"
    for k, group in enumerate(optimizer.param_groups):
        for name, value in group.items():
            if name not in KERNEL_CHOICES and isinstance(value, int | float | str | tuple | None):
                found[f"{name} of parameter group {k}"] = value
    return found


def warn_of_unshared_tensors(params: Sequence[Tensor], members: Members, method: str) -> None:
    """Without `model=`, only the parameters are shared."""
    tensors = unshared_tensors(params)
    first, *others = members.gather(dict(zip(tensors, checksums(tensors.values()), strict=True)))
    names = [name for name, own in first.items() if any(each.get(name, own) != own for each in others)]
    if names:
        warnings.warn(
            f"the agents start from different values of {', '.join(names[:3])}, which {method} does "
            "not train and so never shares; give a wrapper model=model, or build the model from one "
            "seed on all agents",
            stacklevel=1,
        )


def _check_trained(param: Tensor, name: str, network: Network) -> None:
    check_device(param.device)
    network.check_axis(param, name)
    if not param.is_floating_point():
        raise InputError(f"{name} is {param.dtype}; only real floating-point ones can be trained")


def _check_sharded(param: DTensor, network: Network) -> None:
    """It is mixed shard by shard, so its shards must lie inside one agent."""
    if network.stacked or network.members.count_among(param.device_mesh.mesh.flatten().tolist()) > 1:
        raise InputError(
            "a parameter is a DTensor that is sharded over several agents; shard it within each "
            "agent, and give Network(group=...) the processes that hold the same shard, as in "
            "examples/two_levels.py"
        )
    if hook_of(param) is not None:
        raise InputError("a prox cannot be applied to a DTensor; use DDP inside an agent, or leave it unsharded")


def _described(param: Tensor, stacked: bool) -> str:
    words = [f"shape {tuple(local(param).shape[stacked:])} {param.dtype} {param.device.type}"]
    order = memory_order(param, stacked)
    if order != sorted(order):
        words.append(f"with axes in memory order {order}")
    if not param.requires_grad:
        words.append("frozen")
    if (hook := hook_of(param)) is not None:
        words.append(f"with {hook.operator!r}")
    return " ".join(words)
