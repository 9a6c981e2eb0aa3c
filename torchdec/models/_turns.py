"""Running the agents of a replicated model one after another."""

from __future__ import annotations

import copy
from collections.abc import Generator, Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from torchdec._utils.random import key

_LEAST_NUMBERS = 6000  # in one agent's input, from which convolutions are quicker in turn


def is_quicker_in_turn(model: nn.Module, one_input: Tensor) -> bool:
    """vmap makes one grouped convolution of all agents', which a CPU runs slowly.

    This is a rule and not a measurement, so that a run repeats to the last bit.
    """
    if not one_input.is_cpu or one_input.numel() < _LEAST_NUMBERS:
        return False
    return any(isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d) for layer in model.modules())


def make_gradients_dense(model: nn.Module) -> None:
    """A sparse gradient cannot be a row of a stacked one."""
    for layer in model.modules():
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
            layer.sparse = False


def seeded(agents: Sequence[int], seed: int, draws: int, tensors: Iterable[Tensor]) -> Generator[int, None, None]:
    """The local agents' positions, with torch's generators seeded for each and restored after."""
    gpus = sorted({tensor.get_device() for tensor in tensors if tensor.is_cuda})
    generators = [torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)]
    with torch.random.fork_rng(devices=gpus):
        for k, agent in enumerate(agents):
            for generator in generators:
                generator.manual_seed(key(seed, "forward", agent, draws))
            yield k


class Turns:
    """One plain module that stands for each local agent in turn, on its rows of stacked tensors."""

    def __init__(self, single: nn.Module, stacked: nn.Module) -> None:
        self.module = copy.deepcopy(single)
        make_gradients_dense(self.module)
        self._stacked = stacked
        self._params = list(zip(self.module.parameters(), stacked.parameters(), strict=True))

    def each(self, positions: Iterable[int]) -> Iterator[int]:
        """Make `module` the agent at each of these positions, keeping changes to its buffers."""
        # A sparse buffer has no rows to stand in for it, so the module keeps its own copy.
        stacked = {name: buffer for name, buffer in self._stacked.named_buffers() if not buffer.is_sparse}
        buffers = [
            (layer, name, stacked[place])
            for prefix, layer in self.module.named_modules()
            for name, _ in layer.named_buffers(recurse=False)
            if (place := f"{prefix}.{name}".lstrip(".")) in stacked
        ]
        for k in positions:
            for own, param in self._params:
                own.data = param.data[k]
            for layer, name, buffer in buffers:
                getattr(layer, name).data = buffer[k]
            yield k
            for layer, name, buffer in buffers:
                if (own := getattr(layer, name)).data_ptr() != buffer[k].data_ptr():  # it was assigned anew
                    buffer[k].copy_(own.detach())
                    setattr(layer, name, own.detach().clone())
