"""This process's copy of the model with its local optimizer, and how all copies start alike."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import checksum, checksums, is_dense, is_sharded, local
from torchdec.network import Network
from torchdec.network.internal import Members, share_tree
from torchdec.optim.core.flat import Flat


class Replica:
    """
    Attributes:
        optimizer: The innermost one, which holds the parameter groups and takes the local step.
        module: The one whose buffers and frozen weights go with the parameters, if it is known.
        flat: The layout of the trained parameters.
        is_inside_ddp: Whether DistributedDataParallel gives all agents one gradient.
        set_aside: The parameters' own values, for each `solution()` that is open.
    """

    flat: Flat

    def __init__(self, optimizer: Optimizer, module: nn.Module | None, stacked: bool) -> None:
        self.optimizer, self.module, self._stacked = optimizer, module, stacked
        self.is_inside_ddp = False
        self.set_aside: list[Tensor] = []
        self._overwritten: dict[Tensor, Tensor] = {}

    def parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def other_tensors(self) -> list[Tensor]:
        """The module's buffers, and those of its weights that the optimizer does not have."""
        if self.module is None:
            return []
        known, tensors = set(self.parameters()), (*self.module.parameters(), *self.module.buffers())
        return [tensor for tensor in tensors if tensor not in known and is_dense(tensor)]

    def tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.other_tensors()]

    def checksum(self) -> int:
        """Of the first local agent's trained parameters."""
        return checksum([self.flat.with_axis(local(p))[0] for p in self.flat.params])

    @contextlib.contextmanager
    def holding(self, values: Tensor) -> Iterator[None]:
        """Have the parameters hold these values inside the block."""
        with self.flat.holding(values) as own:
            self.set_aside.append(own)
            try:
                yield
            finally:
                self.set_aside.pop()

    @contextlib.contextmanager
    def holding_own(self) -> Iterator[None]:
        """Inside `holding`, give the parameters their own values, which the block may change."""
        if not self.set_aside:
            yield
            return
        with self.flat.holding(self.set_aside[0]):
            try:
                yield
            finally:
                self.set_aside[0].copy_(self.flat.values())

    # The start

    @torch.no_grad()
    def broadcast(self, tensors: Sequence[Tensor], members: Members) -> None:
        """Give all agents the first one's values. What that replaces is kept until the first step."""
        for tensor, first in self._beside_first_agents(tensors, members):
            if not self._stacked and members.rank and not torch.equal(first, local(tensor)):
                self._overwritten.setdefault(tensor, local(tensor.detach()).to("cpu", copy=True))
            local(tensor).copy_(first)

    @torch.no_grad()
    def undo_broadcast(self, saved: Sequence[int]) -> None:
        """Bring back the replaced values that have these checksums, those of a loaded state.

        Some tools restore the weights, then build the optimizer, and only then load its state.
        """
        for tensor, expected in zip(self.tensors(), saved, strict=False):
            if tensor in self._overwritten and checksums([self._overwritten[tensor]]) == [expected]:
                local(tensor).copy_(self._overwritten[tensor])

    def forget_overwritten(self) -> None:
        self._overwritten.clear()

    @torch.no_grad()
    def equals_others(self, params: Sequence[Tensor], members: Members) -> bool:
        """Whether all agents have the same values in those that are trained."""
        pairs = self._beside_first_agents([p for p in params if p.requires_grad], members)
        is_equal = all(bool((local(p) == first).all()) for p, first in pairs)
        return all(members.gather(is_equal))

    def share_optimizer_state(self, members: Members, may_share: bool) -> None:
        """Where only some have loaded the optimizer's state, share the first one's, or refuse."""
        optimizer, params = self.optimizer, self.parameters()
        has_state = members.gather(any(optimizer.state.values()))
        if len(set(has_state)) == 1:
            return
        if self._stacked or not (may_share and has_state[0]) or any(map(is_sharded, params)):
            some, others = (members.name_of(has_state.index(has)) for has in (True, False))
            raise InputError(
                f"{type(optimizer).__name__} has a state on {some} and none on {others}; load it on "
                "all agents, or with broadcast=True on agent 0, where the parameters come from"
            )
        state = share_tree(members, optimizer.state_dict()["state"], 0, params[0].device)
        if not has_state[members.rank]:
            optimizer.load_state_dict({**optimizer.state_dict(), "state": state})

    def _beside_first_agents(self, tensors: Sequence[Tensor], members: Members) -> Iterator[tuple[Tensor, Tensor]]:
        """Each tensor that can be sent, with the first agent's values. A collective."""
        sent = [t for t in tensors if members.agents > 1 and is_dense(t) and local(t).numel()]
        has_axis = [self._stacked and t.shape[:1] == (len(members.local),) for t in sent]
        own = [t[0].clone() if axis else local(t) for t, axis in zip(sent, has_axis, strict=True)]
        firsts = share_tree(members, own, 0, torch.device("cpu"))
        return ((t, first.to(t.device)) for t, first in zip(sent, firsts, strict=True))


def mergeable_buffers(model: nn.Module | None, network: Network) -> list[Tensor]:
    """Views of those that can be merged, each with an axis of local agents."""
    buffers = [] if model is None else model.buffers()
    buffers = [each for each in buffers if is_dense(each) and each.numel() and not each.is_complex()]
    for buffer in buffers:
        network.check_axis(buffer, "each buffer")
    return [buffer if network.stacked else buffer[None] for buffer in buffers]
