"""The base of all methods: the `Optimizer` contract, and what a method may add to it."""

from __future__ import annotations

import contextlib
import functools
import inspect
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdec._utils.errors import InputError, switch
from torchdec._utils.introspection import is_called_from, subclasses_of
from torchdec._utils.torch_private import HOOK_TABLES, has_step_hooks, uncompiled
from torchdec.network import Network
from torchdec.network.internal import Change, Members, Participant, check_packing
from torchdec.optim.checks.agreement import facts
from torchdec.optim.checks.neighbours import NeighbourChecks
from torchdec.optim.checks.other_tools import agents_under_ddp
from torchdec.optim.checks.privacy import OpacusWatch
from torchdec.optim.checks.rates import Leaps
from torchdec.optim.core.choices import Arguments, Choices, Curvature, may_accelerate
from torchdec.optim.core.flat import Flat
from torchdec.optim.core.formats import DISTRIBUTED_CHECKPOINT, State
from torchdec.optim.core.merging import holding_mean_model
from torchdec.optim.core.mixer import Mixer, Mixing
from torchdec.optim.core.recovery import Recovery
from torchdec.optim.core.replica import Replica
from torchdec.optim.core.saving import Saving, live_agents
from torchdec.optim.core.state import BROKEN, ByParameter, Kind, MethodState, Vectors, restore
from torchdec.optim.core.supports import Supports, refusal
from torchdec.optim.core.weights import Weights, weights_of_step
from torchdec.prox import internal as prox
from torchdec.topology import Topology

_log = logging.getLogger("torchdec.optim")

#: What `step` may be given. It evaluates the loss and its gradients, and returns the loss.
Closure = Callable[[], object]

BATCHES = "its gradients are those of mini-batches"


class Ingredients(Protocol):
    """What the trainer offers to build a method from. `first_argument` takes what it needs."""

    def parameters(self) -> list[Tensor]: ...

    def optimizer(self, lr: float, may_fuse: bool) -> Optimizer: ...

    def estimator(self) -> object: ...

    def objective(self) -> object: ...

    def usual_rate(self) -> float:
        """That of the local optimizer, where nothing is known of the problem."""


def _of_wrapped(name: str) -> Any:
    return property(attrgetter(f"optimizer.{name}"), lambda self, value: setattr(self.optimizer, name, value))


class Decentralized(Optimizer):
    """An optimizer around another, which holds the parameter groups, on a network.

    A subclass declares its `vectors` and writes `_iterate`. The rest is done by collaborators:

        _replica       the model and the local optimizer of this process's agents
        _method_state  the steps, vectors and scalars
        _mixer         the messages
        _saving        `state_dict` and its inverse
        _recovery      what happens when the members change
    """

    supports: ClassVar[Supports] = Supports()
    #: The name and kind of each vector.
    vectors: Mapping[str, Kind] = {}
    #: Vectors that travel in one message, `self.vector.message`.
    message: ClassVar[tuple[str, ...]] = ()

    _streams: tuple[str, ...] = ("model",)  # the names of the channels that `_mixer` opens
    _needs_positive_mixing: ClassVar[bool] = False  # W ⪰ 0
    _needs_equal_rates: ClassVar[bool] = True
    _is_replicated: ClassVar[bool] = False  # it never mixes the parameters, which must stay equal
    _layout: ClassVar[type[Flat]] = Flat
    _pads: ClassVar[bool] = False  # to align large parameters; off where users see flat vectors
    _applies_prox_hooks = True
    _overwrites_gradients: ClassVar[bool] = False  # it leaves the mean gradient in `grad`

    state, defaults = map(_of_wrapped, ("state", "defaults"))

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        settings: Mapping[str, object],
        mixing: Mixing,
        broadcast: bool = True,
        model: nn.Module | None = None,
        force: bool = False,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError(f"network must be a torchdec.Network, got {network!r}")
        if not isinstance(model, nn.Module | None):
            raise InputError(f"model must be the nn.Module that holds the parameters, got a {type(model).__name__}")
        check_packing(network.whole, mixing.message_dtype, mixing.bits)
        self.optimizer, self.network, self._opacus = optimizer, network, OpacusWatch(network.agents)
        super().__setstate__({})  # Optimizer's hook tables, without groups of its own
        vars(self).update({name: getattr(optimizer, name) for name in HOOK_TABLES if hasattr(optimizer, name)})
        self._settings: dict[str, Any] = dict(settings)
        self._broadcasts, self._force = switch("broadcast", broadcast), switch("force", force)

        inner = optimizer if isinstance(optimizer, Decentralized) else None
        local = inner._replica.optimizer if inner else optimizer  # noqa: SLF001
        self._replica: Replica = Replica(local, model, network.stacked)
        self._method_state = MethodState(self.vectors, self.message)
        self._mixer = Mixer(network, mixing, self._needs_positive_mixing)
        parts = network, self._replica, self._method_state, self._mixer
        self._saving = Saving(type(self).__name__, optimizer, *parts)
        self._recovery: Recovery = Recovery(*parts, self._is_replicated)
        self._note: list[int] = []  # for the other members, who find it in `Change.notes`
        self._participant = Participant(self._regroup, self._method_state, note=self._note.copy)

        self.v = self._method_state.vectors  # another name for `vector`
        self._hooks: list[prox.Span] = []
        self._skips_local_step = self._has_stepped = self._is_driven = False
        self._weights: Weights | None = None  # of this step, unless all agents count the same
        self._leaps = Leaps(self.param_groups)
        self._warned: set[str] = set()
        self._overrides_step = inspect.unwrap(type(self).step) is not inspect.unwrap(Decentralized.step)
        self._admit([*self._replica.parameters(), *self._replica.other_tensors().values()], is_start=True)
        with network.unjoined():
            self._check_support()
            self._fit_to_graph()
            self._lay_out([p for p in self._replica.parameters() if p.requires_grad], {})
            self._open_checks()
        if isinstance(choices := network.choices.get(type(self)), Choices):
            self._recovery.choices = choices.as_used_with(self.param_groups[0] | self._arguments())
        if inner:
            inner._recovery.is_nested = True  # noqa: SLF001
        network.session.join(self._participant)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        """The constructor's arguments for a convex problem, with the `given` ones fixed."""
        return {"lr": 1 / curvature.L if cls._is_replicated else 0.5 / curvature.L_local}

    @property
    def param_groups(self) -> list[State]:
        """Those of the optimizer inside."""
        self._opacus.on_groups_read()
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[State]) -> None:
        self.optimizer.param_groups = groups

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._method_state.steps

    # These two are no properties, so that a user's subclass may have attributes of the same names.
    @functools.cached_property
    def vector(self) -> Vectors:
        """The declared `vectors`, as attributes."""
        return self._method_state.vectors

    @functools.cached_property
    def scalars(self) -> dict[str, Any]:
        """Plain numbers that are the same on all agents, and go into `state_dict()`."""
        return self._method_state.scalars

    @uncompiled
    def step(self, closure: Closure | None = None) -> Any:
        """One iteration. All agents must call it equally often."""
        if self._replica.set_aside:
            raise InputError("step() was called inside solution(), which would undo it on leaving")
        if self._is_probed():
            return self.optimizer.step() if self.takes_optimizer else None
        self.network.members.step = self._method_state.steps + 1
        self._refresh()
        self._opacus.before_step(self.steps)
        result = self._step_with_hooks(functools.partial(self._evaluate, closure))
        self._raise_refusal()
        return result

    @contextlib.contextmanager
    def solution(self, average: bool = False, model: nn.Module | None = None) -> Iterator[None]:
        """Have the parameters hold the method's output inside the block, and then restore them.

        Args:
            average: Hold the mean output of all agents, which must all enter the block. Each counts
                as it does in training.
            model: With `average`, the module whose buffers are merged too; by default the
                constructor's. Floating-point ones are averaged, and integer ones take their maximum.
                Without either, only the running statistics of BatchNorm and its kin are.
        """
        if switch("average", average):
            self._refresh()  # which may talk, and so must not happen inside the collective
            block = holding_mean_model(self.network, self._replica, self._flat_output, model)
        else:
            self._refresh_alone()
            block = self._replica.holding(self._flat_output().clone())
        with block:
            yield

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: State) -> None:
        """Add parameters to train. All agents must do so together."""
        self.optimizer.add_param_group(param_group)
        try:
            self._admit(self.param_groups[-1]["params"])
        except InputError:
            self.param_groups.pop()
            raise
        self._refresh(is_admitted=True)

    def state_dict(self) -> State:
        """The wrapped optimizer's state, with the method's under "torchdec". It sends nothing."""
        self._refresh_alone()
        return self._saving.save(self._extra_state())

    def load_state_dict(self, state_dict: State) -> None:
        """Restore what `state_dict` gave on the same agents. A refused state changes nothing."""
        ours = self._saving.load_wrapped(state_dict, self._upgrade)
        self._refresh()
        self._saving.load(ours)
        self._load_extra_state(ours["extra"])
        self._leaps.resume(self.param_groups, self.steps)

    def __getstate__(self) -> State:
        raise InputError(f"{type(self).__name__} is tied to its network and cannot be copied; use state_dict()")

    # For the trainer, which thus never asks which method it has. None of this is promised to users.

    #: Whether the local step is that of an optimizer.
    takes_optimizer: ClassVar[bool] = False
    #: Whether it takes the trainer's objective, and so is of no use to a script.
    needs_hessians: ClassVar[bool] = False
    #: The rows of a step on a convex problem, unless the user chooses; None for all.
    convex_batch_size: ClassVar[int | None] = None

    @classmethod
    def first_argument(cls, ingredients: Ingredients, arguments: Arguments) -> object:
        """What the constructor takes first. What goes into that is removed from `arguments`."""
        return ingredients.parameters()

    @classmethod
    def choose_blindly(cls, ingredients: Ingredients, topology: Topology, given: Arguments) -> Arguments:
        """As `choose`, where the curvature is not known."""
        # Chebyshev's polynomial has large negative values, which amplify mini-batch noise.
        accelerates = given.get("rounds", 1) != 1 and may_accelerate(topology, given)
        return {"rounds": 1, "acceleration": "fastmix" if accelerates else None}

    @classmethod
    def curvature_of_batches(cls, curvature: Curvature, batch_size: int) -> Curvature:
        """The curvature that `choose` is to plan for when gradients come from mini-batches."""
        return curvature.with_batches(batch_size)

    @classmethod
    def curvature_of_model(cls, curvature: Curvature, params: Sequence[Tensor], given: Arguments) -> Curvature:
        """The curvature that `choose` is to plan for with these stacked parameters."""
        return curvature

    def step_after(self, backward: Callable[[], None]) -> None:
        """A step, after `backward` if the method wants the parameters' gradients.

        On a small problem, `step` spends a tenth of its time looking for what a script may have
        changed. The trainer changes nothing, so that is left out, unless a subclass adds to it.
        """
        self._is_driven = True  # the trainer asks `is_finite`, and ends the run on all agents
        backward()
        if self._overrides_step or has_step_hooks(self):
            self.step()
            return
        self.network.members.step = self._method_state.steps + 1
        self._step_with_hooks(lambda: None)

    def gradient_evaluations(self, rows_per_step: int) -> int:
        """Gradients of single rows so far, over all agents. All processes call this together."""
        return self._method_state.steps * rows_per_step

    def cause_of_bias(self, batches: bool) -> str | None:
        """What keeps the agents from the optimum at a constant step, if anything does."""
        if not self.supports.exact:
            return "the method is not exact where the agents' data differ"
        if self._mixer.options.message_dtype is not None:
            return "its messages are rounded"
        return BATCHES if batches else None

    def flat_solution(self) -> Tensor:
        """The local agents' outputs as [local agents, size]. Do not change them."""
        self._refresh()
        return self._flat.unpadded(self._flat_output())

    def is_finite(self) -> bool:
        """Whether the local agents have not diverged."""
        return self._flat.is_finite()

    def take_module(self, module: nn.Module) -> None:
        """Have an agent that joins get this module's buffers too."""
        self._replica.module = module

    def take_choices(self, chosen: Mapping[str, object]) -> None:
        """Go on with other arguments, directly after a change of members."""
        for group in self.param_groups if "lr" in chosen else ():
            group["lr"] = chosen["lr"]
        for settings in (self._settings, vars(self._mixer.options)):
            settings.update({name: value for name, value in chosen.items() if name in settings})
        self._fit_to_graph()

    @torch.no_grad()
    def take_over(self, state_dict: State, rows: Tensor, is_own: Tensor) -> None:
        """Start from the state of a method with other agents, as by `Saving.take_over`."""
        self._saving.take_over(state_dict, rows, is_own)
        self._start_again()
        self._mixer.set_references({}, self._flat.x)

    # What a method writes

    def _iterate(self) -> object:
        """One iteration on `_flat.x`. It returns the loss, if it has computed that itself."""
        raise NotImplementedError

    def _communicates(self) -> bool:
        """Whether this step does, and so takes the next turn of a time-varying graph."""
        return True

    def _after_step(self, communicated: bool) -> None:
        """The parameters now hold x, and the step has been counted."""

    def _weighs_gradients(self) -> bool:
        """Whether `_iterate` is to find gradients times `_weights`. Otherwise it applies those itself."""
        return True

    def _after_regrouping(self) -> None:
        """The method is connected to the new group."""

    def _refusal(self) -> str | None:
        """Why a script must not go on, if the last step has shown that."""
        return self._neighbour_checks.take_refusal() if self._neighbour_checks else None

    def _output(self, x: Tensor) -> Tensor:
        return x

    def _fit_to_graph(self) -> None:
        """Work out what follows from the settings and the graph, which change with the members."""
        self._mixer.fit_to_graph()

    def _connect(self) -> None:
        """Open channels for the present layout and members."""
        like = self._method_state.vectors.message if self.message else self._flat.x
        self._mixer.open(self._streams, like, len(self.message) or 1)

    def _start_again(self) -> None:
        """Forget what depends on who the agents are, and go on from the current point."""
        self._method_state.start_again(self._flat.gather(), live_agents(self.network))
        self._mixer.all_weights = None

    def _catch_up(self, change: Change) -> None:
        """Finish a broken step with the new members, where that spares a state transfer."""

    def _extra_state(self) -> dict[str, Tensor]:
        """State beyond the vectors, each with a leading axis of local agents."""
        return {}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        """Restore `_extra_state`."""

    def _upgrade(self, saved: ByParameter, groups: list[State]) -> ByParameter:
        """The vectors of a state of format 1 as today's."""
        return saved

    def _share_start(self, tensors: list[Tensor], members: Members, is_start: bool) -> None:
        if is_start and members.size > 1:
            self._replica.share_optimizer_state(members, may_share=self._broadcasts)
            if self._broadcasts and self._replica.module is None and not self.network.stacked:
                self._replica.share_frozen_weights(members)
        if self._broadcasts:
            self._replica.broadcast(tensors, members)

    def _evaluate(self, closure: Closure | None) -> object:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if all(p.grad is None for p in self._flat.params):
            self._warn_once(
                "no parameter has a gradient: call backward() before step(), and build the optimizer "
                "after anything that replaces the parameters, such as load_state_dict(assign=True)"
            )
        return loss

    # What a method uses

    @property
    def _steps_since_start(self) -> int:
        return self._method_state.steps - self._method_state.start.step

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)

    # A step

    def _step_with_hooks(self, evaluate: Closure) -> object:
        """Evaluate and step, while no other optimizer applies this one's prox hooks."""
        with prox.claiming(self._hooks):
            loss = evaluate()
            with torch.no_grad():
                result = self._recovery.step(self._participant, self._take_step)
        return loss if result is None else result

    def _take_step(self) -> object:
        state, communicates = self._method_state, self._communicates()
        if state.start is BROKEN:
            self._start_again()
        self._prepare_gradients()
        self._has_missed_mean = False  # `_iterate` sets it, and the exchange then does not count
        if checks := self._neighbour_checks:
            checks.before_step(self._flat.params)
        result = self._iterate_with_weights_and_safe_rates()
        self._flat.scatter()
        state.steps += 1
        self._mixer.exchanges += communicates and not self._has_missed_mean
        self._after_step(communicates)
        if not self._has_stepped:
            self._after_first_step()
        self.network.pace.count_step()
        if checks:
            for warning in checks.after_step(self, communicates, self._replica.is_inside_ddp):
                self._warn_once(warning)
        if self.network.members.cut_off:
            state.start = BROKEN
        return result

    def _iterate_with_weights_and_safe_rates(self) -> object:
        is_outermost = not self._recovery.is_nested
        if is_outermost:
            weighting, state = self.network.weighting, self._method_state
            weighting.before_step(is_first=not self._has_stepped and not (state.steps and weighting.training))
            self._weights = weights_of_step(self.network, state.scalars, self._flat.x, self._weights)
        weighs_gradients = self._weights is not None and self._weighs_gradients()
        checks_rates = self._neighbour_checks is not None and is_outermost and not self._is_driven
        if not (weighs_gradients or checks_rates):
            return self._iterate()
        with contextlib.ExitStack() as stack:
            if self._weights is not None and weighs_gradients:
                stack.enter_context(self._weights.on_gradients(self._flat.params, not self._overwrites_gradients))
            if checks_rates:
                stack.enter_context(self._leaps.holding_back(self.param_groups))
            return self._iterate()

    def _raise_refusal(self) -> None:
        """Only once a step has ended, so that no neighbour is left waiting within it."""
        if not (self._is_driven or self._recovery.is_nested) and (reason := self._refusal()):
            raise InputError(reason)

    def _prepare_gradients(self) -> None:
        """Do what GradScaler leaves to an optimizer that it calls on overflows too."""
        self._skips_local_step = bool(vars(self).get("found_inf", False))
        scale = vars(self).get("grad_scale")
        if scale is not None and not self._skips_local_step:
            for p in self._flat.params:
                if p.grad is not None:
                    p.grad.div_(scale.to(p.device))

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """True, so that GradScaler calls step() on an overflow too.

        Lightning takes it to mean that gradients cannot be unscaled, and would refuse to clip them.
        """
        return not is_called_from(("lightning", "pytorch_lightning"), depth=1)

    def _is_probed(self) -> bool:
        """torch.distributed.checkpoint steps at a rate of 0, to have the optimizer's state made."""
        lr = self.param_groups[0].get("lr")
        may_be_zero = isinstance(lr, Tensor) or not lr  # reading a tensor would stall a GPU
        return may_be_zero and is_called_from(DISTRIBUTED_CHECKPOINT, depth=12)

    def _flat_output(self) -> Tensor:
        with torch.no_grad():
            x = self._flat.values()
            return self._output(x) if self._steps_since_start > 0 else x

    # Checks

    def _after_first_step(self) -> None:
        """Now that all tools are in place, warn of any that spoils the method."""
        self._has_stepped = True
        self._replica.forget_overwritten()
        if (agents := agents_under_ddp(self._flat.params, self.network.members)) > 1:
            self._replica.is_inside_ddp = agents == self.network.agents
            self._warn_once(
                f"the model is also inside DistributedDataParallel over {agents} agents, so every step "
                f"all-reduces and {type(self).__name__} saves nothing. Leave DDP out, or keep it to the "
                "processes of one agent. Where a tool adds it, use torchdec.lightning or torchdec.huggingface"
            )

    def _open_checks(self) -> None:
        is_start = not (self._method_state.resumes_at or self.network.stacked)
        self._neighbour_checks: NeighbourChecks | None = None
        if self.network.members.size > 1:
            self._neighbour_checks = NeighbourChecks(
                self.network, self._flat.x.device, self._leaps, self._needs_equal_rates, is_start
            )

    def _check_support(self) -> None:
        hooks = prox.hooks_of(self._replica.parameters())
        setting = self.network.whole, [hook.operator for hook in hooks]

        def obstacle_to(supports: Supports) -> str | None:
            to_change = functools.partial(supports.obstacle_to_survival, *setting)
            return supports.obstacle(*setting) or self.network.session.obstacle(to_change)

        if not self._force and (obstacle := obstacle_to(self.supports)):
            methods = (
                each for each in subclasses_of(Decentralized) if "supports" in vars(each) and not each.needs_hessians
            )
            able = {each.__name__ for each in methods if not obstacle_to(each.supports)}
            raise InputError(refusal(type(self).__name__, obstacle, able, "force=True"))
        for hook in hooks:
            hook.check_shapes(self.network.stacked)
        self._hooks = hooks

    # The set-up, and changes of it

    def _arguments(self) -> dict[str, object]:
        return {**vars(self._mixer.options), "broadcast": self._broadcasts, **self._settings}

    def _admit(self, tensors: list[Tensor], is_start: bool = False) -> None:
        """Check the settings and the model against the others', and share the new tensors."""
        network = self.network
        module = self._replica.any_module() if network.session.setup.size > 1 else None
        found = facts(network, self.optimizer, module, self._replica.other_tensors() if is_start else {})
        found = {"the method": type(self).__name__, **self._arguments(), **found}
        share = functools.partial(self._share_start, tensors, is_start=is_start)
        took_part = network.session.admit({name: str(value) for name, value in found.items()}, share)
        self._recovery.has_state &= took_part
        for device in dict.fromkeys(p.device for p in self._replica.parameters()):
            network.check_device(device)

    def _refresh(self, is_admitted: bool = False) -> None:
        """Follow what the user may have done: new hooks, unfrozen or added parameters, `to`."""
        flat, params = self._flat, self._replica.parameters()
        trained = [p for p in params if p.requires_grad or p in flat.index]
        has_changed = len(trained) != len(flat.params) or not flat.is_current()
        if has_changed:
            _log.info("the parameters changed before step %d, and are laid out anew", self._method_state.steps + 1)
            if not is_admitted:
                self._admit([])
            self._mixer.abandon()
            with torch.inference_mode(False), self.network.unjoined():  # later steps write there
                self._lay_out(trained, self._saving.vectors(), is_start=False)
        if has_changed or is_admitted:
            self.network.session.join(self._participant)
        if prox.hooks_of(params) != self._hooks:
            self._check_support()

    def _refresh_alone(self) -> None:
        """For what one agent may do by itself. Laying out anew is a collective, so that waits for the next step."""
        if self.network.agents == len(self.network.local_agents) or not self._flat.has_its_shapes():
            self._refresh()

    def _lay_out(self, params: list[Tensor], earlier: ByParameter, is_start: bool = True) -> None:
        """Build the buffers and the channels, and carry the `earlier` vectors over."""
        network = self.network
        pads = self._pads and self._mixer.options.bits is None  # quantizing would fill the padding
        self._flat: Flat = self._layout(params, len(network.members.local), network.stacked, pads)
        self._replica.flat, self._weights = self._flat, None
        self._method_state.allocate(self._flat.x)
        restore(self._saving.vectors(), earlier)
        self._connect()
        self._mixer.set_references({}, self._flat.x, same_on_all=is_start and self._broadcasts)

    @torch.no_grad()
    def _regroup(self, change: Change) -> None:
        """Carry the method over to a new group. It starts again, unless nothing was lost."""
        with self._replica.holding_own():
            self._catch_up(change)
            is_intact = self._recovery.restore_agreement(change)
            extra, references = self._extra_state(), self._mixer.references()
            self._mixer.abandon()
            if not is_intact:
                self._start_again()
            # Should this group end halfway, all start again and choose again in the next.
            start, self._method_state.start = self._method_state.start, BROKEN
            self.take_choices({} if is_intact else self._recovery.choose_again(change.members))
            self._connect()
            self._open_checks()
            if is_intact:
                self._load_extra_state(extra)
            self._mixer.set_references(references if is_intact else {}, self._flat.gather())
            self._method_state.start = start
            self._after_regrouping()


def method_class(value: object, refusal: str) -> type[Decentralized]:
    """`value`, if it is the class of a method."""
    if not (isinstance(value, type) and issubclass(value, Decentralized)):
        raise InputError(f"{refusal}, got {value!r}")
    return value
