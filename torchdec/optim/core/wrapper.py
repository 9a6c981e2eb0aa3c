"""The base of the methods whose local step is a user's optimizer."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer, SparseAdam

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import local
from torchdec.network import Network
from torchdec.optim.checks.finite import Finite
from torchdec.optim.checks.neighbours import STEPS_BETWEEN_CHECKS
from torchdec.optim.checks.other_tools import copy_of_a_parameter, refuse_outer_wrappers
from torchdec.optim.core.base import Closure, Decentralized, Ingredients
from torchdec.optim.core.choices import Arguments
from torchdec.optim.core.flat import interchangeable
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.second_iterate import SecondIterate, is_schedule_free
from torchdec.optim.core.weights import Weights
from torchdec.prox import internal as prox
from torchdec.topology import Topology

_NOT_ENTRYWISE = ("LBFGS", "Adafactor", "Muon")


class Wrapper(Decentralized):
    """Its `_iterate` calls one of the `_local_step`s, and `_prox`. docs/architecture.md has an example."""

    takes_optimizer = True
    _pads = True
    #: Whether it can mix a schedule-free optimizer's second iterate.
    _mixes_second_iterate: ClassVar[bool] = True
    #: Whether it hands the optimizer one dense gradient of its own making.
    _replaces_gradients: ClassVar[bool] = False
    #: The most steps that it takes to replace one agent's weights, if it does that by itself.
    _steps_to_repair = 0

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        settings: Mapping[str, object],
        mixing: Mixing,
        broadcast: bool,
        model: nn.Module | None,
        force: bool = False,
    ) -> None:
        self._has_second_iterate = is_schedule_free(optimizer) and not self._is_replicated
        if isinstance(network, Network):  # else it is refused below
            self._check_optimizer(optimizer, network)
            self._finite = Finite(optimizer, network.stacked)
        self._closure: Closure | None = None
        self._staged: dict[Tensor, Tensor] = {}
        self._before: Tensor | None = None  # x before a step that is to be scaled
        super().__init__(optimizer, network, settings, mixing, broadcast, model, force)

    def __getattr__(self, name: str) -> Callable[[], None]:
        """`train` and `eval` exist if the wrapped optimizer has them, as a schedule-free one does."""
        if name in ("train", "eval") and "optimizer" in vars(self):
            return getattr(self.optimizer, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @contextlib.contextmanager
    def solution(self, average: bool = False, model: nn.Module | None = None) -> Iterator[None]:
        self._finite.report()
        self._raise_refusal()
        with super().solution(average, model):
            yield

    def is_finite(self) -> bool:
        return not self._finite.has_diverged() and super().is_finite()

    @classmethod
    def first_argument(cls, ingredients: Ingredients, arguments: Arguments) -> Optimizer:
        # A fused kernel rounds a tensor's end otherwise than its body, so replicas would drift apart.
        return ingredients.optimizer(arguments.pop("lr"), may_fuse=not cls._is_replicated)

    @classmethod
    def choose_blindly(cls, ingredients: Ingredients, topology: Topology, given: Arguments) -> Arguments:
        return {**super().choose_blindly(ingredients, topology, given), "lr": ingredients.usual_rate()}

    def _check_optimizer(self, optimizer: Optimizer, network: Network) -> None:
        method, kind = type(self).__name__, type(optimizer).__name__
        if not isinstance(optimizer, Optimizer):
            raise InputError(
                f"{method} wraps an optimizer instance, such as torch.optim.SGD(model.parameters()), got {optimizer!r}"
            )
        if self._replaces_gradients and isinstance(optimizer, LBFGS | SparseAdam):
            raise InputError(
                f"{method} hands the optimizer one dense gradient a step, which {kind} cannot use; "
                "wrap it in Gossip or FlexATC"
            )
        if kind in _NOT_ENTRYWISE and network.stacked:
            raise InputError(f"{kind} would treat the axis of agents as part of the model; use one agent a process")
        refuse_outer_wrappers(method, optimizer)
        can_mix = self._mixes_second_iterate and network.whole.doubly_stochastic
        if self._has_second_iterate and not can_mix:
            raise InputError(
                f"{kind} keeps a second iterate, which {method} cannot mix here; use LowRank, or else "
                "GradientTracking or Gossip on a doubly stochastic graph"
            )

    def _connect(self) -> None:
        super()._connect()
        self._before, self._earlier = None, self._open_earlier_weights()
        if self._has_second_iterate:
            channel = self.network.open_channel(self._flat.x, 1, self._mixer.options.message_dtype)
            self._second_iterate = SecondIterate(self._flat, channel)

    def _weighs_gradients(self) -> bool:
        return self._replaces_gradients or isinstance(self.optimizer, Decentralized)

    def _step_weights(self) -> Weights | None:
        """Those by which the local step is scaled."""
        return None if self._weighs_gradients() else self._weights

    def _refusal(self) -> str | None:
        reason, self._finite.refusal = self._finite.refusal, None
        return reason or super()._refusal()

    def _prepare_gradients(self) -> None:
        super()._prepare_gradients()
        agents, step = self.network.members.numbers, self._method_state.steps + 1
        self._finite.begin_step(agents, step, self._skips_local_step, self._steps_to_repair)
        if not self._skips_local_step and self._closure is None:
            self._finite.clean(self._flat.params)
        is_push_sum = not self.network.whole.doubly_stochastic  # which reads the weights before the local step
        if self._earlier is not None and (is_push_sum or not self._has_stepped):
            self._flat.gather()
            self._mend_weights()

    def _open_earlier_weights(self) -> Tensor | None:
        """What replaces a weight that is not finite; None if weights are never sent. Half precision will do."""
        if self._is_replicated or self.network.agents == 1:
            return None
        return self._flat.values().to(torch.bfloat16).nan_to_num_(0, 0, 0)

    def _renew_earlier_weights(self, earlier: Tensor) -> None:
        earlier.copy_(self._flat.values()).nan_to_num_(0, 0, 0)

    def _after_step(self, communicated: bool) -> None:
        is_due = not self._has_stepped or self._method_state.steps % STEPS_BETWEEN_CHECKS == 0
        if self._earlier is not None and is_due:  # a script may have loaded weights before its first step
            self._renew_earlier_weights(self._earlier)
        if self._has_second_iterate and communicated:
            self._second_iterate.mix(self.optimizer, self._mixer.polynomial, self._mixer.exchanges - 1)

    def _after_first_step(self) -> None:
        super()._after_first_step()
        mixes_all = self._is_replicated or self._has_second_iterate or self.network.agents == 1
        if not mixes_all and (name := copy_of_a_parameter(self.optimizer, self._flat.params)):
            self._warn_once(
                f"{type(self.optimizer).__name__} seems to keep a copy of the parameters in its state "
                f"{name!r}, which {type(self).__name__} does not mix, so the agents may never agree; "
                "LowRank has no need to"
            )

    def _evaluate(self, closure: Closure | None) -> object:
        if not isinstance(self.optimizer, LBFGS):
            return super()._evaluate(closure)
        self._closure = closure  # which it calls as often as it likes
        return None

    def _step_with_closure(self, closure: Callable[[], Any]) -> object:
        """Its gradients are seen only afterwards, so a step that meets a NaN is undone."""
        before = self._flat.gather().clone()
        loss = self.optimizer.step(closure)
        if not self._flat.gather().isfinite().all():
            self._flat.assign(before)
            self.optimizer.state.clear()
        self._finite.clean(self._flat.params)
        return loss

    def _local_step(self) -> object:
        """The wrapped optimizer's step, unless that is skipped. Afterwards x is up to date, and finite."""
        weights = self._step_weights()
        loss = self._plain_step() if weights is None else self._weighted_step(weights)
        self._mend_weights()
        return loss

    def _weighted_step(self, weights: Weights) -> object:
        x = self._flat.gather()
        self._before = x.clone() if self._before is None else self._before.copy_(x)
        z = self._second_iterate.gather(self.optimizer).clone() if self._has_second_iterate else None
        loss = self._plain_step()
        weights.scale_step(self._before, x)
        if z is not None:
            weights.scale_step(z, self._second_iterate.gather(self.optimizer))
            self._second_iterate.scatter(self.optimizer)
        return loss

    def _mend_weights(self) -> None:
        if self._earlier is not None:
            self._finite.mend(self._flat.x, self._earlier)

    def _plain_step(self) -> object:
        loss = None
        if not self._skips_local_step:
            loss = self._step_with_closure(self._closure) if self._closure else self.optimizer.step()
        elif isinstance(self.optimizer, Decentralized):  # its neighbours wait for it too
            vars(self.optimizer)["found_inf"] = True
            self.optimizer.step()
            del vars(self.optimizer)["found_inf"]
        self._closure = None
        self._flat.gather()
        return loss

    def _local_step_along(self, direction: Tensor, is_used: Callable[[Tensor, Tensor], bool]) -> None:
        """The local step, with `direction` as the gradient of the parameters that some agent uses.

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
        if not self._hooks or self._skips_local_step:
            return
        # A method around this one applies its hooks itself.
        outer = [hooks for hooks in prox.steps.claimed if hooks is not self._hooks]
        hooks = [hook for hook in self._hooks if not any(hook in theirs for theirs in outer)]
        hooks = [hook for hook in hooks if not (resting and all(p in resting for p in hook.params))]
        inner = self._replica.optimizer
        prox.apply_hooks(inner, hooks, prox.hooked(inner), self._flat.stand_in)
        if not self._flat.x.is_cpu:  # where a moment that is not finite stays until the next report
            self._mend_weights()
