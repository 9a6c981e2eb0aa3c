"""This process's copy of the model with its local optimizer, and how all copies start alike."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import checksum, checksums, is_dense, is_sharded, local
from torchdec.network.internal import Members, share_tree
from torchdec.optim.checks.agreement import unwrapped
from torchdec.optim.checks.other_tools import modules_of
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
        self._adopted: set[str] = set()  # the names of frozen weights that are shared without a `module`

    def parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    @functools.cached_property
    def _found_module(self) -> nn.Module | None:
        return next(iter(modules_of(self.parameters())), None)

    def any_module(self) -> nn.Module | None:
        """The one that was given, or else one that is found to hold the parameters."""
        return self._found_module if self.module is None else self.module

    def other_tensors(self) -> dict[str, Tensor]:
        """The buffers and weights that go with the optimizer's parameters, in the order of their names."""
        others = {} if self.module is None and not self._adopted else self._others()
        return {name: others[name] for name in sorted(others) if self.module is not None or name in self._adopted}

    def tensors(self) -> list[Tensor]:
        """In the module's own order, which a saved state's checksums have."""
        shared = self.other_tensors()
        return [*self.parameters(), *(shared[name] for name in (self._others() if shared else ()) if name in shared)]

    def _others(self) -> dict[str, Tensor]:
        if (module := self.any_module()) is None:
            return {}
        known, named = set(self.parameters()), (*module.named_parameters(), *module.named_buffers())
        return unwrapped((name, tensor) for name, tensor in named if tensor not in known and is_dense(tensor))

    @torch.no_grad()
    def take(self, params: Sequence[Tensor], others: Mapping[str, Tensor]) -> None:
        """Another agent's values. A buffer that has another size there, as a cache may, stays as it is."""
        if self.module is None:
            self._adopted.update(others)
        own = self.other_tensors()
        fitting = [(own[name], each) for name, each in others.items() if name in own and own[name].shape == each.shape]
        for tensor, values in (*zip(self.parameters(), params, strict=True), *fitting):
            tensor.data.copy_(values)  # a graph may await its backward pass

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

    def share_frozen_weights(self, members: Members) -> None:
        """Without a `module`, compare what is not trained. Buffers that differ may be meant to, and stay."""
        real = {name: t for name, t in self._others().items() if not (t.is_meta or nn.parameter.is_lazy(t))}
        tensors = {name: tensor for name, tensor in real.items() if not tensor.requires_grad}
        layouts = [f"{tuple(local(each).shape)} {each.dtype}" for each in tensors.values()]
        own = dict(zip(tensors, zip(layouts, checksums(tensors.values()), strict=True), strict=True))
        everyone = members.gather(own)
        common = [name for name in everyone[0] if all(name in theirs for theirs in everyone)]
        differing = [name for name in common if any(theirs[name] != everyone[0][name] for theirs in everyone)]
        alike = [name for name in differing if all(theirs[name][0] == own[name][0] for theirs in everyone)]
        self._adopted = {name for name in alike if isinstance(tensors[name], nn.Parameter)}
        if differing:
            self.broadcast(list(self.other_tensors().values()), members)
            warnings.warn(
                f"the agents start from different values of {', '.join(differing[:3])}; frozen weights are taken "
                f"from {members.name_of(0)}, and buffers stay each agent's own. To share those too, give a wrapper "
                "model=model, or build the model from one seed on all agents",
                stacklevel=1,
            )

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
