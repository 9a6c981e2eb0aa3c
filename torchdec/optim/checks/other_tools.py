"""What other tools do around an optimizer that would spoil training without an error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdec._utils.errors import InputError
from torchdec._utils.introspection import instances_of
from torchdec._utils.tensors import local
from torchdec.network.internal import Members

M = TypeVar("M", bound=nn.Module)

# Wrappers whose step() first changes the gradient, so that nothing may be sent before.
_OUTER_WRAPPERS = {
    "opacus": "clips and adds noise in its step, so the gradients would be sent without either; "
    "wrap your plain optimizer in {method} first, and give that to PrivacyEngine.make_private or "
    "DPOptimizer",
    "accelerate": "unscales and accumulates in its step; wrap your plain optimizer in {method} "
    "first, and see torchdec.huggingface.decentralize",
}


def refuse_outer_wrappers(method: str, optimizer: Optimizer) -> None:
    for layer in layers_of(optimizer):
        for kind in type(layer).__mro__:
            if reason := _OUTER_WRAPPERS.get(kind.__module__.partition(".")[0]):
                raise InputError(f"{type(layer).__name__} {reason.format(method=method)}")


def layers_of(optimizer: Optimizer) -> Iterator[Optimizer]:
    """This optimizer, and those that it holds."""
    yield optimizer
    for inner in vars(optimizer).values():
        if isinstance(inner, Optimizer) and inner is not optimizer:
            yield from layers_of(inner)


def agents_under_ddp(params: Sequence[Tensor], members: Members) -> int:
    """Over how many agents a DistributedDataParallel averages these parameters' gradients."""
    if members.size == 1 or not dist.is_initialized():
        return 1
    wrappers = _holders_of(params, nn.parallel.DistributedDataParallel)
    groups = (dist.get_process_group_ranks(each.process_group) for each in wrappers)
    return max(map(members.count_among, groups), default=1)


def modules_of(params: Sequence[Tensor]) -> list[nn.Module]:
    """Those that hold some of these parameters, the largest first, and in the same order on all agents."""
    if not any(isinstance(p, nn.Parameter) for p in params):
        return []

    def size_and_names(module: nn.Module) -> tuple[int, list[str]]:
        return len(list(module.modules())), [name for name, _ in module.named_parameters()]

    return sorted(_holders_of(params, nn.Module), key=size_and_names, reverse=True)


def copy_of_a_parameter(optimizer: Optimizer, params: Sequence[Tensor]) -> str | None:
    """The name of a state that stays near the parameters, as a master copy does."""
    if type(optimizer).__module__.startswith("torch.optim"):
        return None
    largest = max(params, key=lambda p: local(p).numel())
    values = local(largest.detach()).float()
    for name, state in optimizer.state.get(largest, {}).items():
        is_alike = isinstance(state, Tensor) and not state.is_sparse and state.shape == largest.shape
        if is_alike and (local(state).float() - values).norm() < 0.5 * values.norm():
            return str(name)
    return None


def _holders_of(params: Sequence[Tensor], kind: type[M]) -> list[M]:
    known = set(params)
    modules = [each for each in instances_of(kind) if "_modules" in vars(each)]  # not half-built
    return [module for module in modules if any(p in known for p in nn.Module.parameters(module))]
