"""The base of the methods whose local step is a user's optimizer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer, SparseAdam

from torchdec._errors import InputError, integer, number, switch
from torchdec._random import coin
from torchdec.network import Network
from torchdec.optim._base import Decentralized
from torchdec.optim._flat import interchangeable
from torchdec.optim._ingredients import Ingredients
from torchdec.prox import internal as prox
from torchdec.topology import Topology

_NOT_ENTRYWISE = ("LBFGS", "Adafactor", "Muon")


class Wrapper(Decentralized):
    takes_optimizer = True

    def __init__(self, optimizer: Optimizer, network: Network, settings: Mapping[str, object], **options: Any) -> None:
        if not isinstance(optimizer, Optimizer):
            raise InputError(
                f"{type(self).__name__} wraps an optimizer instance, such as torch.optim.SGD(model.parameters()), "
                f"got {optimizer!r}"
            )
        kind = type(optimizer).__name__
        if kind in _NOT_ENTRYWISE and getattr(network, "stacked", False):
            raise InputError(f"{kind} would treat the axis of agents as part of the model; use one agent a process")
        self._closure: Callable[[], Any] | None = None
        self._staged: dict[Tensor, Tensor] = {}
        super().__init__(optimizer, network, settings, **options)

    @classmethod
    def first_argument(cls, ingredients: Ingredients, arguments: dict[str, Any]) -> Optimizer:
        return ingredients.optimizer(arguments.pop("lr"))

    @classmethod
    def choose_blindly(cls, ingredients: Ingredients, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        return {**super().choose_blindly(ingredients, topology, given), "lr": ingredients.usual_rate()}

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

    def _local_step_along(self, direction: Tensor) -> None:
        """The local step, with `direction` in place of the gradients."""
        gradients: list[Tensor | None] = []
        for p, view in zip(self._flat.params, self._flat.views(direction), strict=True):
            # A parameter that no agent has used gets no weight decay or momentum, as without a network.
            if p.requires_grad and (p.grad is not None or view.any()):
                gradients.append(view if interchangeable(p, view) else self._stage(p).copy_(view))
            else:
                gradients.append(p.grad)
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

    def _prox(self) -> None:
        """Apply the hooks to the flat x, with the wrapped optimizer's effective step."""
        if not self._hooks or self._overflow:
            return
        outer = prox.steps.claimed[:-1]  # a method around this one applies its hooks itself
        hooks = [hook for hook in self._hooks if not any(hook in theirs for theirs in outer)]
        local = self.optimizer
        while isinstance(local, Wrapper):
            local = local.optimizer
        prox.apply_hooks(local, hooks, prox.hooked(local), self._flat.stand_in)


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
