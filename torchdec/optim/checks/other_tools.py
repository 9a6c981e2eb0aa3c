"""What other tools have done around an optimizer, or will do with it, that would spoil training without an error."""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import is_sharded, local
from torchdec.network import Network
from torchdec.prox.internal import hook_of

T = TypeVar("T")

# Wrappers whose step() first makes the gradient what it is to be, so that nothing may be sent before.
_OUTER_WRAPPERS = {
    "opacus": "clips and adds noise in its step, so the gradients would be sent without either; wrap your plain "
    "optimizer in {method} first, and give that to PrivacyEngine.make_private or DPOptimizer",
    "accelerate": "unscales and accumulates in its step; wrap your plain optimizer in {method} first, and see "
    "torchdec.huggingface.decentralize",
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


def check_shards(params: Sequence[Tensor], network: Network) -> None:
    """Sharded parameters are mixed shard by shard, so the shards must lie inside one agent."""
    sharded: Any
    for sharded in filter(is_sharded, params):
        if _agents_among(sharded.device_mesh.mesh.flatten().tolist(), network) > 1 or network.stacked:
            raise InputError(
                "a parameter is a DTensor that is sharded over several agents; shard it within each agent, and give "
                "Network(group=...) the processes that hold the same shard, as in examples/two_levels.py"
            )
        if hook_of(sharded) is not None:
            raise InputError("a prox cannot be applied to a DTensor; use DDP inside an agent, or leave it unsharded")


def shard_of(params: Sequence[Tensor]) -> list[int] | None:
    """This process's place among those of its agent, if the parameters are sharded."""
    sharded: Any = next(filter(is_sharded, params), None)
    return None if sharded is None else list(sharded.device_mesh.get_coordinate())


def agents_under_ddp(params: Sequence[Tensor], network: Network) -> int:
    """Over how many of the agents a DistributedDataParallel averages these parameters' gradients; else 1."""
    if network.members.size == 1 or not dist.is_initialized():
        return 1
    wrappers = _holders_of(params, nn.parallel.DistributedDataParallel)
    groups = (dist.get_process_group_ranks(each.process_group) for each in wrappers)
    return max((_agents_among(ranks, network) for ranks in groups), default=1)


def unshared_tensors(params: Sequence[Tensor]) -> dict[str, Tensor]:
    """The buffers and other frozen weights of the largest module that holds some of these parameters."""
    if not any(isinstance(p, nn.Parameter) for p in params):
        return {}
    module = max(_holders_of(params, nn.Module), key=lambda each: len(list(each.modules())), default=None)
    if module is None:
        return {}
    known = set(params)
    tensors = (*module.named_parameters(), *module.named_buffers())
    return {
        name: t for name, t in tensors if not (t in known or t.requires_grad or t.is_meta or nn.parameter.is_lazy(t))
    }


def copy_of_a_parameter(optimizer: Optimizer, params: Sequence[Tensor]) -> str | None:
    """The name of a state that stays near the parameters, as a second iterate or a master copy does."""
    if type(optimizer).__module__.startswith("torch.optim"):
        return None
    largest = max(params, key=lambda p: local(p).numel())
    values = local(largest.detach()).float()
    for name, state in optimizer.state.get(largest, {}).items():
        is_alike = isinstance(state, Tensor) and not state.is_sparse and state.shape == largest.shape
        if is_alike and (local(state).float() - values).norm() < 0.5 * values.norm():
            return str(name)
    return None


def _agents_among(ranks: Iterable[int], network: Network) -> int:
    if network.company is not None or network.members.size == 1:
        return 1
    return len(set(ranks).intersection(dist.get_process_group_ranks(network.members.process_group)))


def _holders_of(params: Sequence[Tensor], base: type[T]) -> list[T]:
    """An optimizer is given no module, and a parameter knows none. So they are looked for, in some 20 ms."""
    kinds, known = set(_subclasses(base)), set(params)
    modules: list[Any] = [each for each in gc.get_objects() if type(each) in kinds and "_modules" in vars(each)]
    return [module for module in modules if any(p in known for p in nn.Module.parameters(module))]


def _subclasses(base: type) -> Iterator[type]:
    yield base
    kind: type
    for kind in type.__subclasses__(base):
        yield from _subclasses(kind)
