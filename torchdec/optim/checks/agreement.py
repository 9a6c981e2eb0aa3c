"""What all agents must have in common when they build an optimizer."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from torch import Tensor, nn
from torch.optim import Optimizer

from torchdec._utils.devices import check_device
from torchdec._utils.errors import InputError
from torchdec._utils.tensors import is_sharded, local, memory_order
from torchdec.network import Network
from torchdec.optim.checks.other_tools import modules_of
from torchdec.prox.internal import hook_of

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor

KERNEL_CHOICES = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}
#: What torch.compile, DDP, Opacus and activation checkpointing add to a name, perhaps on some agents only.
_WRAPPERS = {"_orig_mod", "module", "_module", "_checkpoint_wrapped_module"}


def facts(
    network: Network, optimizer: Optimizer, module: nn.Module | None, others: Mapping[str, Tensor]
) -> dict[str, object]:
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
    for k, name in enumerate(_names_of(params, module)):
        found[f"the order of the parameters, at number {k}"] = name
    for name, tensor in others.items():
        shape = tuple(tensor.shape[network.stacked :])
        found[f"the buffer or frozen weight {name}"] = f"shape {shape} {tensor.dtype}"
    for k, group in enumerate(optimizer.param_groups):
        for name, value in group.items():
            if name not in KERNEL_CHOICES and isinstance(value, int | float | str | tuple | None):
                found[f"{name} of parameter group {k}"] = value
    return found


def plain_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


def unwrapped(named: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """By their plain names, unless two would then have the same."""
    tensors = dict(named)
    plain = {plain_name(name): tensor for name, tensor in tensors.items()}
    return plain if len(plain) == len(tensors) else tensors


def _names_of(params: Sequence[Tensor], module: nn.Module | None) -> list[str]:
    """In this module, or else in the largest that holds them."""
    trained = set(params)
    names = {} if module is None else _names_in(module, trained)
    for other in modules_of(list(trained - names.keys())):
        names |= _names_in(other, trained - names.keys())
    return [names.get(p, "one of no module") for p in params]


def _names_in(module: nn.Module, params: Collection[Tensor]) -> dict[Tensor, str]:
    """What they all begin with is left out, as that depends on the module found."""
    paths = {p: plain_name(name).split(".") for name, p in module.named_parameters() if p in params}
    while len({path[0] for path in paths.values()}) == 1 and min(map(len, paths.values())) > 1:
        paths = {p: path[1:] for p, path in paths.items()}
    return {p: ".".join(path) for p, path in paths.items()}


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
