"""Many agents of one module in one process."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.modules.module import register_module_forward_pre_hook

from torchdec._utils.errors import InputError, integer
from torchdec._utils.torch_private import tree_leaves, tree_map
from torchdec.models._turns import is_quicker_in_turn, make_gradients_dense, seeded
from torchdec.prox.internal import mark_stacked

#: A model's tensors by name, and for each attribute that holds a tensor, that tensor's name.
State = dict[str, Tensor]
Places = dict[str, str]
Inputs = tuple[tuple[object, ...], dict[str, object]]


class _Agents(Protocol):
    @property
    def local_agents(self) -> Sequence[int]: ...


def replicate(model: nn.Module, network: _Agents, *, seed: int = 0) -> Replicated:
    """A copy of `model` for each agent in this process, as one module.

    Parameters and buffers keep their names and prox hooks, and gain a leading axis of
    `len(network.local_agents)`. So do the tensors passed to it and returned by it. Sum the agents'
    losses before `backward()`.

    The copies run as one `torch.func.vmap` where the model allows that, and otherwise in turn, as
    do convolutions of large batches on a CPU. Random layers such as dropout draw from (`seed`,
    agent, `draws`), so they do not depend on where an agent runs. Embeddings get dense gradients.

    Example:
        >>> network = torchdec.Network("ring", agents=16)
        >>> model = replicate(torch.nn.Linear(4, 2), network)
        >>> model(torch.ones(16, 32, 4)).shape
        torch.Size([16, 32, 2])
    """
    if not isinstance(model, nn.Module) or isinstance(model, Replicated):
        raise InputError(f"replicate takes one agent's nn.Module, got a {type(model).__name__}")
    if not getattr(network, "stacked", True):
        raise InputError("replicate needs a network with an axis of agents: Network(topology, agents=N)")
    return Replicated(copy.deepcopy(model), network.local_agents, integer("seed", seed, least=0))


class Replicated(nn.Module):
    """What `replicate` returns.

    Attributes:
        draws: The forward passes in training mode so far. Set it to resume the random layers.
    """

    def __init__(self, model: nn.Module, agents: Sequence[int], seed: int) -> None:
        super().__init__()
        for tensor in itertools.chain(model.parameters(), model.buffers()):
            if nn.parameter.is_lazy(tensor):
                raise InputError("the model has lazy parameters; call it once before replicate")
            tensor.grad = None
            tensor.data = torch.stack([tensor.detach()] * len(agents))
        mark_stacked(model.parameters())
        make_gradients_dense(model)
        # Sharing the model's tables gives this module its names, without a prefix.
        for table in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
            vars(self)[table] = vars(model)[table]
        vars(self)["_model"] = model
        self._agents = agents
        self._seed = seed
        self.draws = 0
        self.training = model.training
        self._in_turn: set[bool] = set()  # the modes, training or not, in which vmap has failed
        self._recomputes: dict[bool, bool] = {}  # for each mode, whether backward() reruns layers

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"_recomputes": {}, **state})
        mark_stacked(self.parameters())  # a copy of a Parameter has none of its attributes

    def train(self, mode: bool = True) -> Replicated:
        vars(self)["_model"].train(mode)
        self.training = mode
        return self

    def agent_state_dict(self, index: int = 0) -> State:
        """The `state_dict` of one of the local agents, which loads into the original model."""
        return {name: v[index].clone() if isinstance(v, Tensor) else v for name, v in self.state_dict().items()}

    def forward(self, *args: object, **kwargs: object) -> Any:
        agents, inputs = len(self._agents), (args, kwargs)
        for leaf in tree_leaves(inputs):
            if isinstance(leaf, Tensor) and leaf.shape[:1] != (agents,):
                raise InputError(f"each input needs a leading axis of {agents} agents, got shape {tuple(leaf.shape)}")
        state, places = _tensors(self)  # at every call, as layers may be swapped
        self.draws += self.training
        if torch.is_grad_enabled() and self.training not in self._recomputes and not torch.compiler.is_compiling():
            with _restoring_on(_Recomputes, state):
                with _watching_for_checkpoints():
                    outputs = self._forward(state, places, inputs)
                self._recomputes[self.training] = False
                return outputs
            self._recomputes[self.training] = True
        if torch.is_grad_enabled() and self._recomputes.get(self.training):
            return self._each(partial(self._call_a_copy, state, places), state, inputs)
        return self._forward(state, places, inputs)

    def _forward(self, state: State, places: Places, inputs: Inputs) -> object:
        tensors = (leaf for leaf in tree_leaves(inputs) if isinstance(leaf, Tensor))
        may_batch = len(self._agents) > 1 and self.training not in self._in_turn
        tries_vmap = may_batch and not any(is_quicker_in_turn(self, x[0]) for x in tensors)
        if tries_vmap:
            axes = tree_map(lambda leaf: 0 if isinstance(leaf, Tensor) else None, inputs)
            batched = vmap(partial(self._batched_call, places), in_dims=(0, axes), randomness="error")
            # These come of randomness, control flow on values, or an operation that vmap lacks.
            with _restoring_on((RuntimeError, ValueError), state):
                return batched(state, inputs)
        outputs = self._each(partial(self._call, places), state, inputs)
        if tries_vmap:
            self._in_turn.add(self.training)
        return outputs

    def _call(self, places: Places, state: State, inputs: Inputs) -> object:
        """Run the model on `state`, which receives any buffer that the model assigns anew."""
        placed = {place: state[name] for place, name in places.items()}
        outputs = functional_call(vars(self)["_model"], placed, *inputs, tie_weights=False)
        state.update({name: placed[place] for place, name in places.items() if placed[place] is not state[name]})
        return outputs

    def _call_a_copy(self, stacked: State, places: Places, state: State, inputs: Inputs) -> object:
        """As `_call`, on a copy that still holds this agent's tensors when backward() reruns it."""
        twin = copy.deepcopy(vars(self)["_model"], {id(stacked[name]): tensor for name, tensor in state.items()})
        outputs = twin(*inputs[0], **inputs[1])
        state.update({places[place]: buffer for place, buffer in twin.named_buffers() if place in places})
        return outputs

    def _batched_call(self, places: Places, state: State, inputs: Inputs) -> object:
        after = dict(state)
        outputs = self._call(places, after, inputs)
        if any(after[name] is not tensor for name, tensor in state.items()):
            raise RuntimeError("vmap would drop a buffer that the model assigned anew")
        return outputs

    def _each(self, call: Callable[[State, Inputs], object], state: State, inputs: Inputs) -> object:
        parts = {name: _rows(tensor) for name, tensor in state.items()}
        outputs = []
        with contextlib.closing(seeded(self._agents, self._seed, self.draws, state.values())) as positions:
            for k in positions:
                own = {name: rows[k] for name, rows in parts.items()}
                outputs.append(call(own, tree_map(lambda x, k=k: x[k] if isinstance(x, Tensor) else x, inputs)))
                for name, tensor in own.items():
                    if tensor is not parts[name][k]:  # a buffer that the model assigned anew
                        parts[name][k].copy_(tensor.detach())
        return tree_map(_stacked, *outputs)


def _tensors(model: nn.Module) -> tuple[State, Places]:
    """A module that is used twice appears once."""
    names: dict[Tensor, str] = {}
    places = {}
    for prefix, module in model.named_modules():
        for table in ("_parameters", "_buffers"):
            for attribute, tensor in vars(module)[table].items():
                if tensor is not None:
                    place = f"{prefix}.{attribute}" if prefix else attribute
                    places[place] = names.setdefault(tensor, place)
    return {name: tensor for tensor, name in names.items()}, places


@contextlib.contextmanager
def _restoring_on(errors: type[Exception] | tuple[type[Exception], ...], state: State) -> Iterator[None]:
    """Swallow these errors, and undo what the block did to the buffers until then."""
    before = {tensor: tensor.clone() for tensor in state.values() if not isinstance(tensor, nn.Parameter)}
    try:
        yield
    except errors:
        for buffer, value in before.items():
            buffer.copy_(value)


class _Recomputes(Exception):
    """The model uses activation checkpointing."""


@contextlib.contextmanager
def _watching_for_checkpoints() -> Iterator[None]:
    """Raise `_Recomputes` after a block that ran a module inside `torch.utils.checkpoint`."""
    found = []

    def look(*_: object) -> None:
        frame = inspect.currentframe()
        while frame is not None and frame.f_code is not Replicated.forward.__code__:
            if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
                found.append(True)
            frame = frame.f_back

    with register_module_forward_pre_hook(look):
        yield
    if found:
        raise _Recomputes


def _stacked(first: object, *others: object) -> object:
    """One leaf of the agents' outputs, with a leading axis."""
    if isinstance(first, Tensor | int | float):
        return torch.stack([torch.as_tensor(leaf) for leaf in (first, *others)])
    if dataclasses.is_dataclass(first):
        result = copy.copy(first)
        for field in dataclasses.fields(first):
            values = (getattr(leaf, field.name) for leaf in (first, *others))
            object.__setattr__(result, field.name, tree_map(_stacked, *values))
        return result
    if isinstance(first, str | None) and all(leaf == first for leaf in others):
        return first
    raise InputError(
        f"the agents' outputs of type {type(first).__name__} cannot be stacked; "
        "return tensors or numbers, alone or in tuples, lists, dicts or dataclasses"
    )


def _rows(tensor: Tensor) -> list[Tensor]:
    if not tensor.requires_grad:  # a version counter for each, as BatchNorm writes to them in turn
        return [row.data for row in tensor]
    return [tensor.squeeze(0)] if len(tensor) == 1 else list(tensor.unbind())
