"""The `Optimizer` contract that all methods share: live groups, flat buffers, state and `solution()`."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._devices import upload
from torchdec._errors import InputError, switch
from torchdec.network import Network
from torchdec.network.internal import Channel, check_packing, polynomial
from torchdec.optim import _agreement, _state, _vectors
from torchdec.optim._flat import Flat
from torchdec.optim._ingredients import Ingredients
from torchdec.optim._rates import RateCheck
from torchdec.optim._supports import Supports, refusal
from torchdec.optim._tuning import Curvature
from torchdec.optim._vectors import ByParameter, Kind, Vectors
from torchdec.prox import internal as prox
from torchdec.topology import Topology

_log = logging.getLogger("torchdec.optim")


def _live(name: str) -> Any:
    return property(
        lambda self: getattr(self.optimizer, name), lambda self, value: setattr(self.optimizer, name, value)
    )


class Decentralized(Optimizer, prox.AppliesHooks):
    """An optimizer around another, which holds the parameter groups, on a network.

    Subclasses declare their `vectors`, each [local agents, size] and found in `self.vector`, and write `_iterate`.
    """

    supports: ClassVar[Supports] = Supports()
    #: The name and kind of each vector.
    vectors: Mapping[str, Kind] = {}
    #: Vectors that travel in one message, `self.vector.message`.
    message: ClassVar[tuple[str, ...]] = ()

    _needs_positive_mixing: ClassVar[bool] = False  # W ⪰ 0
    _needs_equal_rates: ClassVar[bool] = True
    _step_supports_amp_scaling = True  # so that GradScaler calls step() on an overflow too
    _layout: ClassVar[type[Flat]] = Flat
    _channel: Channel  # for the model
    _second_channel: Channel  # for a second stream of messages, which begins at 0
    _has_second_stream = False

    param_groups, state, defaults = _live("param_groups"), _live("state"), _live("defaults")

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        settings: Mapping[str, object],
        *,
        rounds: int = 1,
        acceleration: str | None = None,
        message_dtype: torch.dtype | None = None,
        bits: int | None = None,
        broadcast: bool = True,
        force: bool = False,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError(f"network must be a torchdec.Network, got {network!r}")
        self.optimizer = optimizer
        self.network = network
        super().__setstate__({})  # Optimizer's hook tables, without groups of its own
        for table in ("state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"):
            setattr(self, f"_optimizer_{table}_hooks", getattr(optimizer, f"_optimizer_{table}_hooks"))
        check_packing(network.topology, message_dtype, bits)
        self._message_dtype = message_dtype
        self._bits = bits
        self._broadcast = switch("broadcast", broadcast)
        self._force = switch("force", force)
        self._settings = {
            "rounds": rounds,
            "acceleration": acceleration,
            "message_dtype": message_dtype,
            "bits": bits,
            "broadcast": broadcast,
            **settings,
        }
        self._hooks: list[prox.Span] = []
        self._steps = 0
        self._exchanges = 0  # the steps that communicated
        self._scalars: dict[str, Any] = {}
        self._all_weights: Tensor | None = None  # of push-sum, for all agents
        self._vectors = self.v = Vectors()  # v is another name for `vector`
        self._overflow = False
        self._in_solution = False
        self._warned: set[str] = set()
        self._admit(self._parameters())
        self._check_support()
        self._polynomial = polynomial(
            network.topology, rounds, acceleration, positive=self._needs_positive_mixing, bits=bits
        )
        self._lay_out([p for p in self._parameters() if p.requires_grad])
        compares_rates = self._needs_equal_rates and network.members.size > 1
        self._rate_check = RateCheck(network, self._flat.x.device) if compares_rates else None

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        """Values for the constructor's arguments on a convex problem, taking the `given` ones as fixed."""
        return {"lr": 0.5 / curvature.L_local}

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._steps

    # These two are no properties, so that a user's subclass may have attributes of the same names.
    @functools.cached_property
    def vector(self) -> Vectors:
        """The declared `vectors`, as attributes."""
        return self._vectors

    @functools.cached_property
    def scalars(self) -> dict[str, Any]:
        """Plain numbers that are the same on all agents, and go into `state_dict()`."""
        return self._scalars

    @torch._disable_dynamo  # torch.compiler.disable would import the compiler along with torchdec
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One iteration. All agents must call it equally often."""
        if self._in_solution:
            raise InputError("step() was called inside solution(), which would undo it on leaving")
        self.network.members.step = self._steps + 1
        self._refresh()
        exchanges = self._exchanges
        prox.steps.claimed.append(self._hooks)
        try:
            loss = self._evaluate(closure)
            with torch.no_grad():
                self._unscale()
                result = self._iterate()
        finally:
            prox.steps.claimed.pop()
        self._steps += 1
        if self._rate_check is not None:
            self._warn_of_other_rates(self._rate_check.after_step(self.param_groups, self._exchanges > exchanges))
        return loss if result is None else result

    @contextlib.contextmanager
    def solution(self, average: bool = False, model: torch.nn.Module | None = None) -> Iterator[None]:
        """Have the parameters hold the method's output inside the block, and restore them afterwards.

        Args:
            average: Hold the mean output of all agents, which must all enter the block.
            model: With `average`, the module whose buffers are merged too. Floating-point ones, such as
                BatchNorm's statistics, are averaged, and integer ones take their maximum.
        """
        average = switch("average", average)
        values = self.flat_solution()
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._flat.holding(self.network.mean(values) if average else values.clone()))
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
        result = self.optimizer.state_dict()
        shared = {"steps": self._steps, "exchanges": self._exchanges, "scalars": copy.deepcopy(self._scalars)}
        if self._all_weights is not None:
            shared["weights"] = self._all_weights.clone()
        ours = {
            "format": _state.FORMAT,
            "method": type(self).__name__,
            "agents": [self.network.local_agents.start, self.network.local_agents.stop],
            "shared": shared,
            "traffic": dataclasses.asdict(self.network.traffic),
            "vectors": {name: {k: t.clone() for k, t in parts.items()} for name, parts in self._kept().items()},
            "extra": {name: tensor.clone() for name, tensor in self._extra_state().items()},
            "references": {name: tensor.clone() for name, tensor in self._references().items()},
        }
        if _state.KEY in result:
            ours["inner"] = result[_state.KEY]
        return {**result, _state.KEY: ours}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what `state_dict` returned on the same agents. A state that is refused changes nothing."""
        ours = _state.check_origin(state_dict.get(_state.KEY), type(self).__name__, self.network.local_agents)
        if ours["format"] == 1:
            ours["shared"] = _state.upgraded_shared(ours["shared"])
            ours["vectors"] = self._upgrade(ours["vectors"], state_dict["param_groups"])
        _state.check_vectors(ours, self._kept(), [self._flat.with_axis(p).shape for p in self._parameters()])
        inner = {key: value for key, value in state_dict.items() if key != _state.KEY}
        if "inner" in ours:
            inner[_state.KEY] = ours["inner"]
        self.optimizer.load_state_dict(inner)
        self._channel.abandon()
        self._refresh()
        shared = ours["shared"]
        self._steps = shared["steps"]
        self._exchanges = shared["exchanges"]
        self._scalars.clear()
        self._scalars.update(copy.deepcopy(shared["scalars"]))
        self._all_weights = shared["weights"].cpu().clone() if "weights" in shared else None
        vars(self.network.traffic).update(ours["traffic"])
        _vectors.restore(self._kept(), ours["vectors"])
        self._load_extra_state(ours["extra"])
        for name, channel in self._streams().items():
            saved = ours.get("references", {}).get(name)
            # Without them a run goes on from other references, which costs a few rounds of coarser messages.
            if saved is not None and channel.references is not None and saved.shape == channel.references.shape:
                channel.set_references(saved)
            elif name == "model":
                self._refer_to_model(same_on_all=False)

    def __getstate__(self) -> dict[str, Any]:
        raise InputError(f"{type(self).__name__} is tied to its network and cannot be copied; use state_dict()")

    # For the trainer, which thus never asks which method it has. None of this is promised to users.

    #: Whether the local step is that of an optimizer.
    takes_optimizer: ClassVar[bool] = False
    #: The rows of a step on a convex problem, unless the user chooses; None for all.
    convex_batch_size: ClassVar[int | None] = None

    @classmethod
    def first_argument(cls, ingredients: Ingredients, arguments: dict[str, Any]) -> object:
        """What the constructor takes first. Whatever went into that is removed from its other `arguments`."""
        return ingredients.parameters()

    @classmethod
    def choose_blindly(cls, ingredients: Ingredients, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        """As `choose`, where the curvature is not known."""
        # Not Chebyshev's polynomial: its large negative values amplify the noise of mini-batches in a tracker.
        accelerates = given.get("rounds", 1) != 1 and topology.fixed and topology.symmetric
        accelerates = accelerates and given.get("bits") is None
        return {"rounds": 1, "acceleration": "fastmix" if accelerates else None}

    @classmethod
    def curvature_of_batches(cls, curvature: Curvature, batch_size: int) -> Curvature:
        """The curvature that `choose` is to plan for when gradients come from mini-batches."""
        return curvature.with_batches(batch_size)

    @classmethod
    def curvature_of_model(cls, curvature: Curvature, params: Sequence[Tensor], given: Mapping[str, Any]) -> Curvature:
        """The curvature that `choose` is to plan for with these parameters, which have an axis of agents."""
        return curvature

    def step_after(self, backward: Callable[[], None]) -> None:
        """A step, after `backward` if the method wants the parameters' gradients."""
        backward()
        self.step()

    def gradient_evaluations(self, rows_per_step: int) -> int:
        """Gradients of single rows so far, over all agents. All processes call this together."""
        return self._steps * rows_per_step

    def cause_of_bias(self, batches: bool) -> str | None:
        """What keeps the agents from the optimum at a constant step, if anything does."""
        if not self.supports.exact:
            return "the method is not exact where the agents' data differ"
        if self._message_dtype is not None:
            return "its messages are rounded"
        return "its gradients are those of mini-batches" if batches else None

    def flat_solution(self) -> Tensor:
        """The local agents' outputs as [local agents, size]. Do not change them."""
        self._refresh()
        with torch.no_grad():
            x = self._flat.values()
            return self._output(x) if self._steps else x

    def is_finite(self) -> bool:
        """Whether the local agents' parameters are."""
        return self._flat.is_finite()

    # What a method writes

    def _iterate(self) -> Any:
        raise NotImplementedError

    def _output(self, x: Tensor) -> Tensor:
        return x

    def _drop_exchange(self) -> None:
        """Give up an exchange that is under way, because the layout is about to change."""

    def _extra_state(self) -> dict[str, Tensor]:
        """State beyond the vectors, each with a leading axis of local agents."""
        return {}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        """Restore `_extra_state`."""

    def _upgrade(self, saved: ByParameter, groups: list[dict[str, Any]]) -> ByParameter:
        """The vectors of a state of format 1 as today's."""
        return saved

    # What a method uses

    def _mix(self, x: Tensor, channel: Channel | None = None) -> Tensor:
        return (channel or self._channel).mix(x, self._polynomial, self._exchanges)

    def _scaled_difference(self, x: Tensor, out: Tensor, channel: Channel | None = None) -> float:
        """Fill `out` so that (P − I) x is `out` times the number returned."""
        return (channel or self._channel).difference(x, self._polynomial, self._exchanges, out)

    def _difference(self, x: Tensor, out: Tensor) -> Tensor:
        """out ← (P − I) x."""
        factor = self._scaled_difference(x, out)
        return out if factor == 1 else out.mul_(factor)

    def _weights(self) -> Tensor:
        """The local agents' push-sum weights v, as a column. A method divides by them to undo imbalance."""
        if self._all_weights is None:
            self._all_weights = torch.ones(self.network.agents, dtype=torch.float64)
        local, x = self.network.local_agents, self._flat.x
        return upload(self._all_weights[local.start : local.stop, None], x.device, x.dtype)

    def _mix_weights(self, exchange: int | None = None) -> Tensor:
        """v ← P v; returns the new local weights. They follow from the graph, so none is sent."""
        if self._all_weights is None:
            self._all_weights = torch.ones(self.network.agents, dtype=torch.float64)
        rounds = len(self._polynomial.rounds)
        first = rounds * (self._exchanges if exchange is None else exchange)
        v = self._all_weights.numpy()
        for turn, (_, gain) in enumerate(self._polynomial.rounds, start=first):
            v = gain * (self.network.topology.matrix(turn) @ v) + (1 - gain) * v
        self._all_weights = torch.from_numpy(v)
        return self._weights()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)

    # The contract

    def _evaluate(self, closure: Callable[[], Any] | None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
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

    def _warn_of_other_rates(self, processes: list[int]) -> None:
        members = self.network.members
        for process in processes[:1]:
            self._warn_once(
                f"{members.name_of(members.rank)} and {members.name_of(process)} have used different learning "
                f"rates, so {type(self).__name__} will miss the optimum. Give all agents one schedule (for "
                "ReduceLROnPlateau, a loss from network.average), or use GradientTracking, whose rates may differ"
            )

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _kept(self) -> ByParameter:
        """Views of the vectors that are state."""
        params = self._parameters()
        return {
            name: _vectors.by_parameter(getattr(self._vectors, name), self._flat, params)
            for name, kind in self.vectors.items()
            if kind != "scratch"
        }

    def _admit(self, params: list[Tensor]) -> None:
        """Check new parameters against the other agents', and start them from agent 0's."""
        _agreement.check(self.network, self.optimizer, {"the method": type(self).__name__, **self._settings})
        if self._broadcast:
            _agreement.broadcast(params, self.network)

    def _refresh(self) -> None:
        """Follow what the user may have done since: new hooks, unfrozen or added parameters, `model.to`."""
        flat, params = self._flat, self._parameters()
        trained = [p for p in params if p.requires_grad or p in flat.index]
        if len(trained) != len(flat.params) or not flat.is_current():
            _log.info("the parameters changed before step %d, and are laid out anew", self._steps + 1)
            self._admit([])
            with torch.inference_mode(False):  # later steps write to the new buffers
                self._lay_out(trained)
        if prox.hooks_of(params) != self._hooks:
            self._check_support()

    def _lay_out(self, params: list[Tensor]) -> None:
        """Build the buffers and the channel, and carry over what state there is."""
        is_first = not hasattr(self, "_flat")
        earlier = {} if is_first else self._kept()
        if not is_first:
            self._drop_exchange()
        self._flat = self._layout(params, len(self.network.local_agents), self.network.stacked)
        _vectors.allocate(self._vectors, list(self.vectors), self.message, self._flat.x)
        self._begin()
        _vectors.restore(self._kept(), earlier)
        self._open_channels()
        self._refer_to_model(same_on_all=is_first and self._broadcast)

    def _open_channels(self) -> None:
        like = self._vectors.message if self.message else self._flat.x
        options = {"vectors": len(self.message) or 1, "message_dtype": self._message_dtype, "bits": self._bits}
        self._channel = self._second_channel = self.network.open_channel(like, **options)
        if self._has_second_stream and self._channel.references is not None:  # else they can share the buffers
            self._second_channel = self.network.open_channel(like, **options)
            self._second_channel.set_references(like.new_zeros(()), same_on_all=True)

    def _refer_to_model(self, same_on_all: bool) -> None:
        if self._channel.references is not None:
            with torch.no_grad():
                self._channel.set_references(self._flat.gather()[:, None], same_on_all=same_on_all)

    def _streams(self) -> dict[str, Channel]:
        shared = self._second_channel is self._channel
        return {"model": self._channel} | ({} if shared else {"second": self._second_channel})

    def _references(self) -> dict[str, Tensor]:
        return {name: each.references for name, each in self._streams().items() if each.references is not None}

    def _begin(self) -> None:
        for name, kind in self.vectors.items():
            if kind == "start":
                getattr(self._vectors, name).copy_(self._flat.x)

    def _check_support(self) -> None:
        hooks = prox.hooks_of(self._parameters())
        setting = self.network.topology, [hook.operator for hook in hooks]
        obstacle = None if self._force else self.supports.obstacle(*setting)
        if obstacle:
            able = {cls.__name__ for cls in _methods(Decentralized) if not cls.supports.obstacle(*setting)}
            raise InputError(refusal(type(self).__name__, obstacle, list(able), "force=True"))
        for hook in hooks:
            hook.check_shapes(self.network.stacked)
        self._hooks = hooks


def method_class(value: object, refusal: str) -> type[Decentralized]:
    """`value`, if it is the class of a method."""
    if not (isinstance(value, type) and issubclass(value, Decentralized)):
        raise InputError(f"{refusal}, got {value!r}")
    return value


def _methods(base: type[Decentralized]) -> Iterator[type[Decentralized]]:
    for cls in base.__subclasses__():
        if "supports" in vars(cls):
            yield cls
        yield from _methods(cls)
