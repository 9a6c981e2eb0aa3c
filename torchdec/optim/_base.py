"""The `Optimizer` contract that all methods share: live groups, flat buffers, state and `solution()`."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._errors import InputError, one_of
from torchdec.network import Network
from torchdec.network._channel import Channel
from torchdec.network._polynomial import polynomial
from torchdec.optim import _agreement, _state
from torchdec.optim._flat import Flat
from torchdec.optim._supports import Supports, refusal
from torchdec.optim._tuning import Curvature
from torchdec.prox._apply import nesting
from torchdec.prox._hook import Hook, hooks_of
from torchdec.topology import Topology

Kind = Literal["zeros", "start", "scratch"]


class _Vectors(SimpleNamespace):
    def __setattr__(self, name: str, value: Tensor) -> None:
        # Views, messages and saved state all point at the first tensor, so `self.v.m = ...` copies into it.
        if name not in vars(self):
            super().__setattr__(name, value)
        elif value is not vars(self)[name]:
            vars(self)[name].copy_(value)


def _live(name: str) -> Any:
    return property(
        lambda self: getattr(self.optimizer, name), lambda self, value: setattr(self.optimizer, name, value)
    )


class Decentralized(Optimizer):
    """An optimizer around another, which holds the parameter groups, on a network.

    Subclasses declare their `vectors`, each [local agents, size] and found in `self.v`, and write `_iterate`.
    """

    supports: ClassVar[Supports] = Supports()
    #: Name to kind: state that begins as "zeros" or as the "start" point, or "scratch" that is not kept.
    vectors: Mapping[str, Kind] = {}
    #: Vectors that travel in one message, `self.v.message`.
    message: ClassVar[tuple[str, ...]] = ()

    _positive: ClassVar[bool] = False  # whether the method needs W ⪰ 0
    _channel: Channel
    _applies_prox = True
    _step_supports_amp_scaling = True  # so that GradScaler calls step() on an overflow too

    param_groups, state, defaults = _live("param_groups"), _live("state"), _live("defaults")

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        settings: Mapping[str, Any],
        *,
        rounds: int = 1,
        acceleration: str | None = None,
        message_dtype: torch.dtype | None = None,
        broadcast: bool = True,
        force: bool = False,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError(f"network must be a torchdec.Network, got {network!r}")
        self.optimizer, self.network = optimizer, network
        super().__setstate__({})  # Optimizer's hook tables, without groups of its own
        for table in ("state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"):
            setattr(self, f"_optimizer_{table}_hooks", getattr(optimizer, f"_optimizer_{table}_hooks"))
        self._message_dtype = one_of("message_dtype", message_dtype, (None, torch.bfloat16, torch.float16))
        self._broadcast, self._force = broadcast, force
        self._settings = {"rounds": rounds, "acceleration": acceleration, "broadcast": broadcast, **settings}
        self._hooks: list[Hook] = []
        #: Steps taken, steps that communicated, and whatever else is the same on all agents.
        self._shared: dict[str, Any] = {"steps": 0, "draws": 0}
        self._overflow = self._in_solution = False
        self._warned: set[str] = set()
        self._admit(self._parameters())
        self._check_support()
        self._polynomial = polynomial(network.topology, rounds, acceleration, positive=self._positive)
        self._lay_out([p for p in self._parameters() if p.requires_grad])

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        """Values for the constructor's arguments on a convex problem, taking the `given` ones as fixed."""
        return {"lr": 0.5 / curvature.L_local}

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return int(self._shared["steps"])

    @torch._disable_dynamo  # torch.compiler.disable would import the compiler along with torchdec
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One iteration. All agents must call it equally often."""
        if self._in_solution:
            raise InputError("step() was called inside solution(), which would undo it on leaving")
        self.network._group.step = self.steps + 1
        self._refresh()
        nesting.depth += 1
        try:
            loss = self._evaluate(closure)
            with torch.no_grad():
                self._unscale()
                result = self._iterate()
        finally:
            nesting.depth -= 1
        self._shared["steps"] += 1
        return loss if result is None else result

    @contextlib.contextmanager
    def solution(self, average: bool = False, model: torch.nn.Module | None = None) -> Iterator[None]:
        """Have the parameters hold the method's output inside the block, and restore them afterwards.

        Args:
            average: Hold the mean output of all agents, which must all enter the block.
            model: With `average`, the module whose buffers are merged too. Floating-point ones, such as
                BatchNorm's statistics, are averaged, and integer ones take their maximum.
        """
        self._refresh()
        with contextlib.ExitStack() as stack:
            values = self._solution()
            stack.enter_context(self._flat.holding(self.network._mean(values) if average else values.clone()))
            if average and model is not None:
                stack.enter_context(_agreement.merged_buffers(model, self.network))
            stack.callback(setattr, self, "_in_solution", self._in_solution)
            self._in_solution = True
            yield

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to train. All agents must do so together."""
        self.optimizer.add_param_group(param_group)
        try:
            self._admit(self.param_groups[-1]["params"])
        except InputError:
            self.param_groups.pop()
            raise
        self._refresh()

    def state_dict(self) -> dict[str, Any]:
        """The wrapped optimizer's state, with the method's under "torchdec". It sends nothing."""
        self._refresh()
        return _state.save(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what `state_dict` returned on the same agents."""
        _state.load(self, state_dict)

    def __getstate__(self) -> dict[str, Any]:
        raise InputError(f"{type(self).__name__} is tied to its network and cannot be copied; use state_dict()")

    def _iterate(self) -> Any:
        raise NotImplementedError

    def _output(self, x: Tensor) -> Tensor:
        return x

    def _solution(self) -> Tensor:
        with torch.no_grad():
            x = self._flat.gather()
            return self._output(x) if self.steps else x

    def _evaluate(self, closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if all(p.grad is None for p in self._flat.params):
            self._warn_once(
                "no parameter has a gradient: call backward() before step(), and build the optimizer after "
                "anything that replaces the model's parameters, such as load_state_dict(assign=True)"
            )
        return loss

    def _unscale(self) -> None:
        """Do what GradScaler leaves to an optimizer that it calls on overflows too."""
        self._overflow = bool(getattr(self, "found_inf", False))
        scale = getattr(self, "grad_scale", None)
        if scale is not None and not self._overflow:
            for p in self._flat.params:
                if p.grad is not None:
                    p.grad.div_(scale.to(p.device))

    def _mix(self, x: Tensor) -> Tensor:
        return self._channel.mix(x, self._polynomial, self._shared["draws"])

    def _difference(self, x: Tensor, out: Tensor) -> Tensor:
        return self._channel.difference(x, self._polynomial, self._shared["draws"], out)

    def _weights(self) -> Tensor:
        """The local agents' push-sum weights v, as a column. A method divides by them to undo imbalance."""
        local = self.network.local_agents
        v = self._shared.setdefault("weights", torch.ones(self.network.agents, dtype=torch.float64))
        return v[local.start : local.stop, None].to(self._flat.x)

    def _push_weights(self, draw: int | None = None) -> Tensor:
        """v ← P v; returns the new local weights."""
        self._weights()
        draw = self._shared["draws"] if draw is None else draw
        self._shared["weights"] = self._channel.pushed(self._shared["weights"], len(self._polynomial.rounds), draw)
        return self._weights()

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _admit(self, params: list[Tensor]) -> None:
        """Check new parameters against the other agents', and start them from agent 0's."""
        _agreement.check(self, self._settings | {"message_dtype": self._message_dtype})
        if self._broadcast:
            _agreement.broadcast(params, self.network)

    def _refresh(self) -> None:
        """Follow what the user may have done since: new hooks, unfrozen or added parameters, `model.to`."""
        flat, params = self._flat, self._parameters()
        trained = [p for p in params if p.requires_grad or p in flat.index]
        if len(trained) != len(flat.params) or not flat.is_current():
            self._admit([])
            with torch.inference_mode(False):  # later steps write to the new buffers
                self._lay_out(trained)
        if hooks_of(params) != self._hooks:
            self._check_support()

    def _lay_out(self, params: list[Tensor]) -> None:
        """Build the buffers and the channel, and carry over what state there is."""
        earlier = _state.vectors(self) if hasattr(self, "_flat") else {}
        if hasattr(self, "_channel") and self._channel.started:
            self._settle()
        self._flat = flat = Flat(params, len(self.network.local_agents), self.network._stacked)
        self.v = _Vectors()
        like = flat.x
        if self.message:
            like = self.v.message = flat.x.new_zeros(len(flat.x), len(self.message) * flat.x.shape[1])
            vars(self.v).update(zip(self.message, like.chunk(len(self.message), dim=1), strict=True))
        for name in self.vectors:
            if name not in self.message:
                setattr(self.v, name, torch.zeros_like(flat.x))
        self._begin()
        _state.restore_vectors(self, earlier)
        self._channel = self.network._channel(like, vectors=len(self.message) or 1, message_dtype=self._message_dtype)

    def _begin(self) -> None:
        for name, kind in self.vectors.items():
            if kind == "start":
                getattr(self.v, name).copy_(self._flat.x)

    def _settle(self) -> None:
        """Apply an exchange that is under way."""

    def _extra_state(self) -> dict[str, Tensor]:
        """State beyond the vectors, each with a leading axis of local agents."""
        return {}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        """Restore `_extra_state`."""

    def _check_support(self) -> None:
        hooks = hooks_of(self._parameters())
        setting = self.network.topology, [hook._operator for hook in hooks]
        if not self._force and (obstacle := self.supports._obstacle(*setting)):
            able = {cls.__name__ for cls in _methods(Decentralized) if not cls.supports._obstacle(*setting)}
            raise InputError(refusal(type(self).__name__, obstacle, list(able), "force=True"))
        self._hooks = hooks

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)


def _methods(base: type[Decentralized]) -> Iterator[type[Decentralized]]:
    for cls in base.__subclasses__():
        if "supports" in vars(cls):
            yield cls
        yield from _methods(cls)
