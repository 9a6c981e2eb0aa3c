"""One model for all agents: their mean, or agent 0's. All processes call these together."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from torchdec._integrations.checksums import bytes_of, differing_tensors
from torchdec.network import Network
from torchdec.optim.internal import common_names, merged


def means_of(state: Mapping[str, object], network: Network) -> dict[str, Tensor]:
    """The mean of each entry in which the agents differ; of integers, the maximum."""
    tensors = dict(sorted(differing_tensors(state, network).items()))
    firsts: dict[tuple[int, torch.Size], str] = {}  # tied weights stay tied
    tied_to = {name: firsts.setdefault((each.data_ptr(), each.shape), name) for name, each in tensors.items()}
    weights = network.weighting.weights(network.weighting.training)
    means = merged(network.members, {name: tensors[name][None] for name in firsts.values()}, weights)
    return {name: means[first] for name, first in tied_to.items() if first in means}


@contextlib.contextmanager
def holding_mean(model: nn.Module, network: Network) -> Iterator[None]:
    """A tensor that the block changes keeps that change, as where a hook swaps other weights in."""
    state = model.state_dict()
    means = means_of(state, network)
    own = {name: state[name].clone() for name in means}
    try:
        assign(model, means)
        yield
    finally:
        now = {name: tensor for name, tensor in model.state_dict().items() if name in means}
        unchanged = [n for n in now if bytes_of(now[n]).equal(bytes_of(means[n].to(now[n])))]
        assign(model, {name: own[name] for name in unchanged})


def copy_from_first_agent(model: nn.Module, network: Network) -> None:
    tensors = differing_tensors(model.state_dict(), network)
    for name in common_names(network.members, tensors):
        tensor = tensors[name]
        first = network.members.broadcast(bytes_of(tensor).clone())
        tensor.copy_(first.view(tensor.dtype).view(tensor.shape))


@torch.no_grad()
def assign(model: nn.Module, values: Mapping[str, Tensor]) -> None:
    state = model.state_dict()
    for name, value in values.items():
        state[name].copy_(value)
