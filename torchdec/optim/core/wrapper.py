"""The base of the methods whose local step is a user's optimizer."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer, SparseAdam

from torchdec._utils.errors import InputError, integer, number, switch
from torchdec._utils.random import coin
from torchdec._utils.tensors import local
from torchdec.network import Network
from torchdec.optim.checks.other_tools import copy_of_a_parameter, refuse_outer_wrappers
from torchdec.optim.core.base import Decentralized
from torchdec.optim.core.flat import interchangeable
from torchdec.optim.core.ingredients import Ingredients
from torchdec.optim.parts.second_iterate import SecondIterate, is_schedule_free
from torchdec.prox import internal as prox
from torchdec.topology import Topology

_NOT_ENTRYWISE = ("LBFGS", "Adafactor", "Muon")


class Wrapper(Decentralized):
    takes_optimizer = True
    _pads = True
    #: Whether it mixes a schedule-free optimizer's second iterate, or has no need to.
    _takes_second_iterate: ClassVar[bool] = True

    def __init__(self, optimizer: Optimizer, network: Network, settings: Mapping[str, object], **options: Any) -> None:
        if not isinstance(optimizer, Optimizer):
            raise InputError(
                f"{type(self).__name__} wraps an optimizer instance, such as torch.optim.SGD(model.parameters()), "
                f"got {optimizer!r}"
            )
        kind = type(optimizer).__name__
        if kind in _NOT_ENTRYWISE and getattr(network, "stacked", False):
            raise InputError(f"{kind} would treat the axis of agents as part of the model; use one agent a process")
        refuse_outer_wrappers(type(self).__name__, optimizer)
        self._has_second_iterate = is_schedule_free(optimizer) and not self._keeps_agents_equal
        can_mix = self._takes_second_iterate and getattr(getattr(network, "whole", None), "doubly_stochastic", True)
        if self._has_second_iterate and not can_mix:
            raise InputError(
                f"{kind} keeps a second iterate, which {type(self).__name__} cannot mix here; use LowRank, or else "
                "GradientTracking or Gossip on a doubly stochastic graph"
            )
        self._closure: Callable[[], Any] | None = None
        self._staged: dict[Tensor, Tensor] = {}
        super().__init__(optimizer, network, settings, **options)

    def __getattr__(self, name: str) -> Any:
        """`train` and `eval` exist if the wrapped optimizer has them, as a schedule-free one does."""
        if name in ("train", "eval") and "optimizer" in vars(self):
            return getattr(self.optimizer, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @classmethod
    def first_argument(cls, ingredients: Ingredients, arguments: dict[str, Any]) -> Optimizer:
        # A fused kernel rounds the end of a tensor otherwise than its body, which would part agents that are equal.
        return ingredients.optimizer(arguments.pop("lr"), may_fuse=not cls._keeps_agents_equal)

    @classmethod
    def choose_blindly(cls, ingredients: Ingredients, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        return {**super().choose_blindly(ingredients, topology, given), "lr": ingredients.usual_rate()}

    def _open_channels(self) -> None:
        super()._open_channels()
        self._second_iterate = None
        if self._has_second_iterate:
            channel = self.network.open_channel(self._flat.x, message_dtype=self._settings["message_dtype"])
            self._second_iterate = SecondIterate(self._flat, channel)

    def _take_step(self) -> Any:
        exchange = self._exchanges
        result = super()._take_step()
        if self._exchanges > exchange and not self._keeps_agents_equal and self._second_iterate is not None:
            self._second_iterate.mix(self.optimizer, self._polynomial, exchange)
        return result

    def _look_around(self) -> None:
        super()._look_around()
        mixes_all = self._keeps_agents_equal or self._has_second_iterate or self.network.agents == 1
        if not mixes_all and (name := copy_of_a_parameter(self.optimizer, self._flat.params)):
            self._warn_once(
                f"{type(self.optimizer).__name__} seems to keep a copy of the parameters in its state {name!r}, which "
                f"{type(self).__name__} does not mix, so the agents may never agree; LowRank has no need to"
            )

    def _evaluate(self, closure: Callable[[], Any] | None) -> Any:
        if isinstance(self.optimizer, LBFGS):  # it calls the closure as often as it likes
            self._closure = closure
            return None
        return super()._evaluate(closure)

    def _local_step(self) -> Any:
        """The wrapped optimizer's step, left out after an overflow. Afterwards the flat x is up to date."""
        loss = None
        if not self._overflow:
            loss = self.optimizer.step() if self._closure is None else self.optimizer.step(self._closure)
        elif isinstance(self.optimizer, Decentralized):  # its neighbours wait for it too
            vars(self.optimizer)["found_inf"] = True
            self.optimizer.step()
            del vars(self.optimizer)["found_inf"]
        self._closure = None
        self._flat.gather()
        return loss

    def _local_step_along(self, direction: Tensor, is_used: Callable[[Tensor, Tensor], bool]) -> None:
        """The local step, with `direction` in place of the gradients of the parameters that some agent uses.

        The others get no weight decay or momentum, as without a network.
        """
        gradients: list[Tensor | None] = []
        for p, view in zip(self._flat.params, self._flat.views(direction), strict=True):
            if not (p.requires_grad and is_used(p, view)):
                gradients.append(p.grad)
            elif interchangeable(p, view):
                gradients.append(view)
            else:
                gradients.append(staged := self._stage(p))
                local(staged).copy_(view)
        self._local_step_with(gradients)

    def _local_step_with(self, gradients: Sequence[Tensor | None]) -> None:
        """The local step, while the parameters have these gradients."""
        params = self._flat.params
        own = [p.grad for p in params]
        try:
            for p, gradient in zip(params, gradients, strict=True):
                p.grad = gradient
            self._local_step()
        finally:
            for p, gradient in zip(params, own, strict=True):
                p.grad = gradient

    def _stage(self, param: Tensor) -> Tensor:
        staged = self._staged.get(param)
        if staged is None or staged.device != param.device or not interchangeable(param, staged):
            staged = self._staged[param] = torch.empty_like(param)
        return staged

    def _prox(self, resting: Collection[Tensor] = ()) -> None:
        """Apply the hooks to the flat x, with the wrapped optimizer's effective step."""
        if not self._hooks or self._overflow:
            return
        outer = prox.steps.claimed[:-1]  # a method around this one applies its hooks itself
        hooks = [hook for hook in self._hooks if not any(hook in theirs for theirs in outer)]
        hooks = [hook for hook in hooks if not (resting and all(p in resting for p in hook.params))]
        inner = self.optimizer
        while isinstance(inner, Wrapper):
            inner = inner.optimizer
        prox.apply_hooks(inner, hooks, prox.hooked(inner), self._flat.stand_in)


class Skips:
    """Which steps communicate: each with probability p, or every ⌊1/p⌋-th. All agents choose alike."""

    def __init__(self, p: float, periodic: bool, seed: int) -> None:
        self.p = number("p", p, above=0, most=1)
        self._seed = integer("seed", seed, least=0)
        self._period = int(1 / self.p + 1e-9) if switch("periodic", periodic) else None
        if self._period:
            self.p = 1 / self._period

    def communicates(self, step: int) -> bool:
        if self._period:
            return (step + 1) % self._period == 0
        return self.p == 1 or coin(self._seed, "communicate", step, self.p)


def refuse_own_gradients(method: str, optimizer: Optimizer) -> None:
    """For methods that replace the gradient by a dense one."""
    if isinstance(optimizer, LBFGS | SparseAdam):
        raise InputError(
            f"{method} hands the optimizer one dense gradient a step, which {type(optimizer).__name__} "
            "cannot use; wrap it in Gossip or FlexATC"
        )
