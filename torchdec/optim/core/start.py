"""Giving all agents the first one's start, without losing what they had restored for a resume."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import checksums, is_dense, is_sharded, local
from torchdec.network.internal import Members, share_tree
from torchdec.optim.checks.other_tools import unshared_tensors


class Overwritten:
    """The values that the broadcast has replaced, kept on the CPU until the first step.

    Some tools restore the weights, then build the optimizer, and then load its state. That state has checksums of the
    weights that it was saved with, by which these values are known to be the right ones.
    """

    def __init__(self) -> None:
        self._values: dict[Tensor, Tensor] = {}

    def keep(self, tensor: Tensor) -> None:
        self._values.setdefault(tensor, local(tensor.detach()).to("cpu", copy=True))

    def forget(self) -> None:
        self._values.clear()

    @torch.no_grad()
    def restore(self, tensors: Sequence[Tensor], saved: Sequence[int]) -> None:
        for tensor, checksum in zip(tensors, saved, strict=False):
            if tensor in self._values and checksums([self._values[tensor]]) == [checksum]:
                local(tensor).copy_(self._values[tensor])


@torch.no_grad()
def broadcast(tensors: Sequence[Tensor], members: Members, stacked: bool, overwritten: Overwritten) -> None:
    for tensor in tensors if members.agents > 1 else ():
        if is_dense(tensor) and local(tensor).numel():
            first = _of_first_agent(local(tensor), members, stacked)
            if not stacked and members.rank and not torch.equal(first, local(tensor)):
                overwritten.keep(tensor)
            local(tensor).copy_(first)


@torch.no_grad()
def are_equal(params: Sequence[Tensor], members: Members, stacked: bool) -> bool:
    """Whether all agents have the same values in those that are trained."""
    trained = [local(p) for p in params if p.requires_grad and local(p).numel()]
    equal = [bool((p == _of_first_agent(p, members, stacked)).all()) for p in trained]
    return all(members.gather(all(equal)))


def share_state(optimizer: Optimizer, members: Members, may_share: bool) -> None:
    """Where only some processes have loaded the optimizer's state, give the first one's to the rest, or refuse."""
    has_state = members.gather(any(optimizer.state.values()))
    if len(set(has_state)) == 1:
        return
    params = [p for group in optimizer.param_groups for p in group["params"]]
    if not (may_share and has_state[0]) or any(map(is_sharded, params)):
        some, others = (members.name_of(has_state.index(has)) for has in (True, False))
        raise InputError(
            f"{type(optimizer).__name__} has a state on {some} and none on {others}; load it on all agents, or with "
            "broadcast=True on agent 0, where the parameters come from"
        )
    state = share_tree(members, None if members.rank else optimizer.state_dict()["state"], 0, params[0].device)
    if not has_state[members.rank]:
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})


def warn_of_other_tensors(params: Sequence[Tensor], members: Members, method: str) -> None:
    """Without `model=`, only the parameters are shared."""
    tensors = unshared_tensors(params)
    first, *others = members.gather(dict(zip(tensors, checksums(list(tensors.values())), strict=True)))
    if names := [name for name in first if any(theirs.get(name, first[name]) != first[name] for theirs in others)]:
        warnings.warn(
            f"the agents start from different values of {', '.join(names[:3])}, which {method} does not train and "
            "so never shares; give a wrapper model=model, or build the model from one seed on all agents",
            stacklevel=1,
        )


def _of_first_agent(param: Tensor, members: Members, stacked: bool) -> Tensor:
    stacked = stacked and param.shape[:1] == (len(members.local),)
    first = (param[0] if stacked else param).clone(memory_format=torch.contiguous_format)
    members.broadcast(first.view(-1).view(torch.uint8))
    return first
