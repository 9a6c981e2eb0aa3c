"""The `Optimizer` contract that all methods share: set-up, steps, `solution()`, and what the trainer asks."""

from __future__ import annotations

import contextlib
import functools
import inspect
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import InputError, switch
from torchdec._utils.torch_private import caller_among, has_step_hooks, uncompiled
from torchdec.network import Network
from torchdec.network.internal import Members, check_packing
from torchdec.optim.checks.comparison import SameBatches
from torchdec.optim.checks.other_tools import agents_under_ddp
from torchdec.optim.checks.rates import RateCheck
from torchdec.optim.core import agreement as _agreement
from torchdec.optim.core import formats as _state
from torchdec.optim.core import start as _start
from torchdec.optim.core.ingredients import Ingredients
from torchdec.optim.core.recovery import Surviving
from torchdec.optim.core.supports import Supports, refusal
from torchdec.optim.core.vectors import Vectors
from torchdec.optim.tuning.search import Curvature, may_accelerate
from torchdec.prox import internal as prox
from torchdec.topology import Topology

_log = logging.getLogger("torchdec.optim")

BATCHES = "its gradients are those of mini-batches"


class Decentralized(Surviving, prox.AppliesHooks):
    """The base of all methods, on top of the layers `Mixing`, `Saving` and `Surviving`.

    Subclasses declare their `vectors`, each [local agents, size] and found in `self.vector`, and write `_iterate`.
    """

    supports: ClassVar[Supports] = Supports()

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
        model: torch.nn.Module | None = None,
        force: bool = False,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError(f"network must be a torchdec.Network, got {network!r}")
        if not isinstance(model, torch.nn.Module | None):
            raise InputError(f"model must be the nn.Module that holds the parameters, got a {type(model).__name__}")
        check_packing(network.whole, message_dtype, bits)
        mixing = {"rounds": rounds, "acceleration": acceleration, "message_dtype": message_dtype, "bits": bits}
        super().__init__(optimizer, network, {**mixing, "broadcast": switch("broadcast", broadcast), **settings})
        self._force = switch("force", force)
        self._module = model
        self._hooks: list[prox.Span] = []
        self._overflow = False
        self._overrides_step = inspect.unwrap(type(self).step) is not inspect.unwrap(Decentralized.step)
        self._has_looked_around = False
        self._admit(self._model_tensors())
        with network.apart():
            self._check_support()
            self._fit_to_graph()
            self._lay_out([p for p in self._parameters() if p.requires_grad])
            self._open_checks()
        if network.company is not None and type(self) in network.choices:
            self._choices = network.choices[type(self)].as_used_with({**self.param_groups[0], **self._settings})
        if isinstance(optimizer, Decentralized):
            vars(optimizer)["_is_nested"] = True
        self._join()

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

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """True, so that GradScaler calls step() on an overflow too.

        Lightning takes it to mean that gradients cannot be unscaled beforehand, and would refuse to clip them.
        """
        return not caller_among(("lightning", "pytorch_lightning"), depth=1)

    @uncompiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One iteration. All agents must call it equally often."""
        if self._set_aside:
            raise InputError("step() was called inside solution(), which would undo it on leaving")
        if self._is_probed():
            return self.optimizer.step() if self.takes_optimizer else None
        self.network.members.step = self._steps + 1
        self._refresh()
        return self._step_with_hooks(functools.partial(self._evaluate, closure))

    @contextlib.contextmanager
    def solution(self, average: bool = False, model: torch.nn.Module | None = None) -> Iterator[None]:
        """Have the parameters hold the method's output inside the block, and restore them afterwards.

        Args:
            average: Hold the mean output of all agents, which must all enter the block.
            model: With `average`, the module whose buffers are merged too. Floating-point ones, such as
                BatchNorm's statistics, are averaged, and integer ones take their maximum. By default it is the
                constructor's `model`.
        """
        self._refresh()  # which may talk, and so must not happen inside the collective
        if switch("average", average):
            buffers = _agreement.buffers_of(self._module if model is None else model, self.network)
            values, merged = self.network.meet(
                f"solution(average=True) of {self._flat.x.shape[1]} parameters and {len(buffers)} buffers",
                lambda members: (members.mean(self._flat_output()), _agreement.merged(buffers, members)),
            )
        else:
            values, buffers, merged = self._flat_output().clone(), [], []
        outer = self._set_aside
        with self._flat.holding(values) as own, _agreement.holding(buffers, merged):
            self._set_aside = [*outer, own]
            try:
                yield
            finally:
                self._set_aside = outer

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
        self._refresh(is_admitted=True)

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
        accelerates = given.get("rounds", 1) != 1 and may_accelerate(topology, given)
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
        """A step, after `backward` if the method wants the parameters' gradients.

        On a small problem, `step` and torch's wrapper around it take a tenth of the time to look for what a script may
        have changed. The trainer changes nothing, so they are left out, unless a subclass has added to them.
        """
        backward()
        if self._overrides_step or has_step_hooks(self):
            self.step()
            return
        self.network.members.step = self._steps + 1
        self._step_with_hooks(lambda: None)

    def gradient_evaluations(self, rows_per_step: int) -> int:
        """Gradients of single rows so far, over all agents. All processes call this together."""
        return self._steps * rows_per_step

    def cause_of_bias(self, batches: bool) -> str | None:
        """What keeps the agents from the optimum at a constant step, if anything does."""
        if not self.supports.exact:
            return "the method is not exact where the agents' data differ"
        if self._settings["message_dtype"] is not None:
            return "its messages are rounded"
        return BATCHES if batches else None

    def flat_solution(self) -> Tensor:
        """The local agents' outputs as [local agents, size]. Do not change them."""
        self._refresh()
        return self._flat.without_gaps(self._flat_output())

    def is_finite(self) -> bool:
        """Whether the local agents' parameters are."""
        return self._flat.is_finite()

    # What a method writes

    def _iterate(self) -> Any:
        raise NotImplementedError

    def _output(self, x: Tensor) -> Tensor:
        return x

    def _share_start(self, tensors: list[Tensor], members: Members) -> None:
        broadcasts, stacked = self._settings["broadcast"], self.network.stacked
        if members.size > 1 and not hasattr(self, "_flat"):
            _start.share_state(self._local_optimizer(), members, may_share=broadcasts and not stacked)
            if broadcasts and self._module is None and not stacked:
                _start.warn_of_other_tensors(tensors, members, type(self).__name__)
        if broadcasts:
            _start.broadcast(tensors, members, stacked, self._overwritten)

    def _look_around(self) -> None:
        """After the first step, when all tools are in place, warn of what spoils it."""
        self._overwritten.forget()
        agents = agents_under_ddp(self._flat.params, self.network)
        if agents > 1:
            self._is_like_all = agents == self.network.agents
            self._warn_once(
                f"the model is also inside DistributedDataParallel over {agents} agents, so every step all-reduces "
                f"and {type(self).__name__} saves nothing. Leave DDP out, or keep it to the processes of one agent. "
                "Where a tool adds it, use torchdec.lightning or torchdec.huggingface"
            )

    # The contract

    def _step_with_hooks(self, evaluate: Callable[[], Any]) -> Any:
        """Evaluate and step, while no other optimizer applies this one's prox hooks."""
        prox.steps.claimed.append(self._hooks)
        try:
            loss = evaluate()
            with torch.no_grad():
                result = self._step_if_due()
        finally:
            prox.steps.claimed.pop()
        return loss if result is None else result

    def _take_step(self) -> Any:
        exchanges = self._exchanges
        self._unscale()
        if self._same_batches is not None:
            self._same_batches.before_step(self._flat.params)
        result = self._iterate()
        self._steps += 1
        if not self._has_looked_around:
            self._has_looked_around = True
            self._look_around()
        if self._same_batches is not None and self._exchanges > exchanges:
            self._compare_batches(self._same_batches)
        if self._rate_check is not None:
            self._warn_of_other_rates(self._rate_check.after_step(self.param_groups, self._exchanges > exchanges))
        if self.network.members.cut_off:
            self._last_start = _state.BROKEN
        return result

    def _is_probed(self) -> bool:
        """torch.distributed.checkpoint takes a step at a rate of 0, only to have the optimizer's state made."""
        lr = self.param_groups[0].get("lr")
        is_still = isinstance(lr, Tensor) or not lr  # a tensor is not read, which would stall a GPU
        return is_still and caller_among(_state.DISTRIBUTED_CHECKPOINT, depth=12) is not None

    def _flat_output(self) -> Tensor:
        with torch.no_grad():
            x = self._flat.values()
            return self._output(x) if self._steps_since_start > 0 else x

    def _open_checks(self) -> None:
        network, device = self.network, self._flat.x.device
        has_peers = network.members.size > 1
        self._rate_check = RateCheck(network, device) if has_peers and self._needs_equal_rates else None
        is_start = has_peers and not (self._talks_from or network.stacked)
        self._same_batches = SameBatches(network, device) if is_start else None

    def _compare_batches(self, check: SameBatches) -> None:
        if check.after_exchange() and not self._is_like_all:
            self._warn_once(
                "the agents' first gradients are the very same, so they seem to read the same batches, and gain "
                "nothing from each other; give each its own data, or its share with torchdec.Sampler"
            )
        if check.is_done:
            self._same_batches = None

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
        self._overflow = bool(vars(self).get("found_inf", False))
        scale = vars(self).get("grad_scale")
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

    def _admit(self, tensors: list[Tensor]) -> None:
        """Check the settings and the model against the other agents', and start new tensors from agent 0's."""
        others = _agreement.other_tensors(self._module, self._parameters())
        facts = _agreement.facts(self.network, self.optimizer, others)
        facts = {"the method": type(self).__name__, **self._settings, **facts}
        share = functools.partial(self._share_start, tensors)
        self._has_state &= self.network.admit({name: str(value) for name, value in facts.items()}, share)
        for device in dict.fromkeys(p.device for p in self._parameters()):
            self.network.check_device(device)

    def _refresh(self, is_admitted: bool = False) -> None:
        """Follow what the user may have done since: new hooks, unfrozen or added parameters, `model.to`."""
        flat, params = self._flat, self._parameters()
        trained = [p for p in params if p.requires_grad or p in flat.index]
        if len(trained) != len(flat.params) or not flat.is_current():
            _log.info("the parameters changed before step %d, and are laid out anew", self._steps + 1)
            if not is_admitted:
                self._admit([])
            with torch.inference_mode(False), self.network.apart():  # later steps write to the new buffers
                self._lay_out(trained)
            self._join()
        elif is_admitted:
            self._join()
        if prox.hooks_of(params) != self._hooks:
            self._check_support()

    def _check_support(self) -> None:
        hooks = prox.hooks_of(self._parameters())

        def obstacle_to(supports: Supports) -> str | None:
            setting = self.network.whole, [hook.operator for hook in hooks]
            obstacle = supports.obstacle(*setting)
            return obstacle if obstacle or self.network.company is None else supports.obstacle_to_survival(*setting)

        if not self._force and (obstacle := obstacle_to(self.supports)):
            able = {cls.__name__ for cls in _methods(Decentralized) if not obstacle_to(cls.supports)}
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
