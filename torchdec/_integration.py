"""What the integrations share: wrapping, checks of the data, the mean model, and each agent's own file.

A tool's checkpoint holds the agents' mean model, and so loads without torchdec. Beside it, each agent writes a
`torch.save` of format 1:

    format      1
    agents      how many there were
    weights     those entries of the model's state_dict in which the agents differed
    optimizers  the state_dict of each
    tool        what else the tool keeps for one process only, such as a GradScaler's state
"""

from __future__ import annotations

import contextlib
import os
import random
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import IterableDataset

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import is_dense
from torchdec.network import Network
from torchdec.optim.internal import Decentralized, layers_of

FORMAT = 1

#: A wrapper's class, or a `functools.partial` of one. It is called as method(optimizer, network, model=model).
Wrap = Callable[..., Decentralized]


def check_method(method: object) -> None:
    kind = getattr(method, "func", method)
    if not callable(method) or (isinstance(kind, type) and not getattr(kind, "takes_optimizer", False)):
        raise InputError(
            "method must be a wrapper such as torchdec.LowRank, or functools.partial(torchdec.LowRank, rank=8), "
            f"got {method!r}"
        )


def network_of(topology: Any, timeout: float | timedelta) -> Network:
    if os.environ.get("TORCHDEC_PEERS"):
        raise InputError("this tool holds collectives of its own, so it cannot outlive an agent; launch it by torchrun")
    return topology if isinstance(topology, Network) else Network(topology, timeout=timeout)


def method_in(optimizer: Optimizer) -> Decentralized | None:
    return next((layer for layer in layers_of(optimizer) if isinstance(layer, Decentralized)), None)


def wrapped(optimizer: Optimizer, method: Wrap, network: Network, model: nn.Module | None) -> Optimizer:
    """One that the user has wrapped already stays as it is."""
    return optimizer if method_in(optimizer) else method(optimizer, network, model=model)


def sampler_of(loader: Any) -> Any:
    return getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))


def check_batches(loader: Any, network: Network, limit: int | None = None) -> None:
    """All processes call this together."""
    count = None
    with contextlib.suppress(TypeError, NotImplementedError):
        count = len(loader) if limit is None else min(len(loader), limit)
    counts = network.members.gather(count)
    if len(set(counts)) > 1:
        raise InputError(
            f"the agents have {counts} batches an epoch, and must take equally many steps; cut or repeat their rows "
            "to one length, or give each a RandomSampler with the same num_samples"
        )


def warn_if_not_common(dataset: Any, network: Network, remedy: str) -> None:
    """For a data set that the tool is about to divide among the agents. All processes call this together."""
    marks = network.members.gather(_mark_of(dataset) if network.agents > 1 else None)
    if isinstance(dataset, IterableDataset) and network.agents > 1:
        warnings.warn(f"a stream is taken to be the same on all agents; if each has its own, {remedy}", stacklevel=2)
    elif any(mark != marks[0] for mark in marks):
        warnings.warn(
            f"the agents' data sets differ, and yet each reads only one row in {network.agents} of its own; {remedy}",
            stacklevel=2,
        )


def means_of(state: Mapping[str, Any], network: Network) -> dict[str, Tensor]:
    """The agents' mean of each entry in which they differ; of integers, the maximum. The rest costs no traffic."""
    members = network.members
    means: dict[tuple[int, torch.Size], Tensor] = {}  # tied weights stay tied
    result = {}
    for name, tensor in _differing(state, network).items():
        place = tensor.data_ptr(), tensor.shape
        if place not in means and (tensor.is_floating_point() or tensor.is_complex()):
            means[place] = members.mean(tensor.to(torch.promote_types(tensor.dtype, torch.float32))[None])
        elif place not in means:
            means[place] = members.max(tensor.to(torch.int64, copy=True))
        result[name] = means[place] = means[place].to(tensor.dtype)
    return result


@contextlib.contextmanager
def holding_mean(model: nn.Module, network: Network) -> Iterator[None]:
    state = model.state_dict()
    means = means_of(state, network)
    own = {name: state[name].clone() for name in means}
    try:
        assign(model, means)
        yield
    finally:
        assign(model, own)


@torch.no_grad()
def assign(model: nn.Module, values: Mapping[str, Tensor]) -> None:
    state = model.state_dict()
    for name, value in values.items():
        state[name].copy_(value)


def own_state(
    network: Network, state: Mapping[str, Any], optimizers: list[dict[str, Any]], tool: Mapping[str, Any]
) -> dict[str, Any]:
    """This agent's file. All processes call this together."""
    weights = _differing(state, network)
    return {"format": FORMAT, "agents": network.agents, "weights": weights, "optimizers": optimizers, "tool": {**tool}}


def read_own_state(network: Network, path: str, load: Callable[[str], dict[str, Any]]) -> dict[str, Any]:
    """Refuses, on all processes together, a file that is missing or does not fit."""
    with network.members.refusing_together():
        try:
            own = load(path)
        except FileNotFoundError:
            raise InputError(
                f"cannot resume: {path} is missing. Each agent needs its own file beside the checkpoint, and there "
                "must be as many agents as before. To start anew from the mean model, load its weights only"
            ) from None
        if own["format"] > FORMAT:
            raise InputError(f"{path} has format {own['format']}, and this torchdec reads {FORMAT}; upgrade it")
        if own["agents"] != network.agents:
            raise InputError(f"cannot resume: {path} is one of {own['agents']} agents, and there are {network.agents}")
    return own


def _differing(state: Mapping[str, Any], network: Network) -> dict[str, Tensor]:
    tensors = {name: value for name, value in state.items() if isinstance(value, Tensor) and is_dense(value)}
    marks = zip(tensors, *network.members.gather(_digests(tensors)), strict=True)
    return {name: tensors[name] for name, *sums in marks if len(set(sums)) > 1}


def _mark_of(dataset: Any) -> list[Any] | None:
    """Its length and its first and last item, read with the same random numbers on all agents."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__") or not len(dataset):
        return None
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
                seed(0)
            items = [dataset[0], dataset[len(dataset) - 1]]
    except (KeyError, TypeError, IndexError):  # it takes other keys than row numbers
        items = []
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
    return [len(dataset), *_digests(items)]


def _digests(value: Any) -> list[int]:
    """A number for each tensor, array, picture and plain value in it."""
    if isinstance(value, Mapping | list | tuple):
        return [each for part in (value.values() if isinstance(value, Mapping) else value) for each in _digests(part)]
    if isinstance(value, Tensor):
        return (
            [zlib.crc32(value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)]
            if is_dense(value)
            else []
        )
    if hasattr(value, "__array_interface__") and (array := np.asarray(value)).dtype != object:
        return [zlib.crc32(array.tobytes())]
    return [zlib.crc32(repr(value).encode())] if isinstance(value, int | float | str | bytes) else []
