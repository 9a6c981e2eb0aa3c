"""Many agents of one module in one process."""

from __future__ import annotations

import copy
import dataclasses
import itertools
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.utils._pytree import tree_leaves, tree_map

from torchdec._errors import InputError, integer
from torchdec._random import key
from torchdec.prox._hook import STACKED, hooks_of


class _Agents(Protocol):
    local_agents: range


def replicate(model: nn.Module, network: _Agents, *, seed: int = 0) -> Replicated:
    """A copy of `model` for each agent in this process, as one module.

    Parameters and buffers keep their names and prox hooks, and gain a leading axis of
    `len(network.local_agents)`. So do the tensors passed to it and returned by it. Sum the agents' losses
    before `backward()`.

    The copies run as one `torch.func.vmap` where the model allows that, and otherwise in turn. Random layers
    such as dropout draw from (`seed`, agent, `draws`), so they do not depend on where an agent runs.
    Embeddings get dense gradients, and `torch.utils.checkpoint` cannot be used inside the model.

    Example:
        >>> network = torchdec.Network("ring", agents=16)
        >>> model = replicate(torch.nn.Linear(4, 2), network)
        >>> model(torch.ones(16, 32, 4)).shape
        torch.Size([16, 32, 2])
    """
    if not isinstance(model, nn.Module) or isinstance(model, Replicated):
        raise InputError(f"replicate takes one agent's nn.Module, got a {type(model).__name__}")
    if not getattr(network, "_stacked", True):
        raise InputError("replicate needs a network with an axis of agents: Network(topology, agents=N)")
    return Replicated(copy.deepcopy(model), network.local_agents, integer("seed", seed, least=0))


class Replicated(nn.Module):
    """What `replicate` returns.

    Attributes:
        draws: The number of forward passes in training mode so far. Set it to resume the random layers.
    """

    def __init__(self, model: nn.Module, agents: range, seed: int) -> None:
        super().__init__()
        for tensor in itertools.chain(model.parameters(), model.buffers()):
            if nn.parameter.is_lazy(tensor):
                raise InputError("the model has lazy parameters; call it once before replicate")
            tensor.grad = None
            tensor.data = torch.stack([tensor.detach()] * len(agents))
        for param in model.parameters():
            setattr(param, STACKED, True)
        for hook in hooks_of(model.parameters()):
            hook._stacked = True
        for module in model.modules():
            if isinstance(module, nn.Embedding | nn.EmbeddingBag):
                module.sparse = False
        # Sharing the model's tables gives this module its names, without a prefix.
        for table in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
            vars(self)[table] = vars(model)[table]
        vars(self)["_model"] = model
        self._agents, self._seed, self.draws, self.training = agents, seed, 0, model.training
        self._in_turn: set[bool] = set()  # the modes, training or not, in which vmap has failed

    def train(self, mode: bool = True) -> Replicated:
        vars(self)["_model"].train(mode)
        self.training = mode
        return self

    def agent_state_dict(self, index: int = 0) -> dict[str, Any]:
        """The `state_dict` of one of the local agents, which loads into the original model."""
        return {name: v[index].clone() if isinstance(v, Tensor) else v for name, v in self.state_dict().items()}

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        agents, inputs = len(self._agents), (args, kwargs)
        for leaf in tree_leaves(inputs):
            if isinstance(leaf, Tensor) and leaf.shape[:1] != (agents,):
                raise InputError(f"each input needs a leading axis of {agents} agents, got shape {tuple(leaf.shape)}")
        buffers = dict(self.named_buffers())
        state, self._places = {**dict(self.named_parameters()), **buffers}, _places(self)  # layers may be swapped
        self.draws += self.training
        if agents > 1 and self.training not in self._in_turn:
            before = [buffer.clone() for buffer in buffers.values()]
            axes = tree_map(lambda leaf: 0 if isinstance(leaf, Tensor) else None, inputs)
            try:
                return vmap(self._batched_call, in_dims=(0, axes), randomness="error")(state, inputs)
            except (RuntimeError, ValueError):  # randomness, control flow on values, or an operation vmap lacks
                for buffer, value in zip(buffers.values(), before, strict=True):
                    buffer.copy_(value)
            outputs = self._each(state, inputs)
            self._in_turn.add(self.training)
            return outputs
        return self._each(state, inputs)

    def _call(self, state: dict[str, Tensor], inputs: Any) -> Any:
        """Run the model on `state`, which receives any buffer that the model assigns anew."""
        placed = {place: state[name] for place, name in self._places.items()}
        outputs = functional_call(vars(self)["_model"], placed, *inputs, tie_weights=False)
        state.update({name: placed[place] for place, name in self._places.items() if placed[place] is not state[name]})
        return outputs

    def _batched_call(self, state: dict[str, Tensor], inputs: Any) -> Any:
        outputs = self._call(after := dict(state), inputs)
        if any(after[name] is not tensor for name, tensor in state.items()):
            raise RuntimeError("vmap would drop a buffer that the model assigned anew")
        return outputs

    def _each(self, state: dict[str, Tensor], inputs: Any) -> Any:
        parts = {name: _rows(tensor) for name, tensor in state.items()}
        gpus = sorted({tensor.get_device() for tensor in state.values() if tensor.is_cuda})
        generators = [torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)]
        outputs = []
        with torch.random.fork_rng(devices=gpus):
            for k, agent in enumerate(self._agents):
                for generator in generators:
                    generator.manual_seed(key(self._seed, "forward", agent, self.draws))
                own = {name: rows[k] for name, rows in parts.items()}
                outputs.append(self._call(own, tree_map(lambda x, k=k: x[k] if isinstance(x, Tensor) else x, inputs)))
                for name, tensor in own.items():
                    if tensor is not parts[name][k]:  # a buffer that the model assigned anew
                        parts[name][k].copy_(tensor.detach())
        return tree_map(_stacked, *outputs)


def _places(model: nn.Module) -> dict[str, str]:
    """Each attribute that holds a tensor, and that tensor's name. A module that is used twice appears once."""
    names = {tensor: name for name, tensor in itertools.chain(model.named_parameters(), model.named_buffers())}
    return {
        place: names[tensor]
        for prefix, module in model.named_modules()
        for own in (module.named_parameters, module.named_buffers)
        for place, tensor in own(prefix, recurse=False, remove_duplicate=False)
    }


def _stacked(first: Any, *others: Any) -> Any:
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
    if not tensor.requires_grad:  # each gets a version counter of its own, as BatchNorm writes to them in turn
        return [row.data for row in tensor]
    return [tensor.squeeze(0)] if len(tensor) == 1 else list(tensor.unbind())
