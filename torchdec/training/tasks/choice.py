"""From the `data` and `model` configs to the task that trains them."""

from __future__ import annotations

import torch

from torchdec._utils.errors import InputError, switch
from torchdec.models.internal import LinearModel
from torchdec.network import Network
from torchdec.training.config.settings import Config
from torchdec.training.config.targets import build, takes, target
from torchdec.training.tasks.convex import ConvexTask
from torchdec.training.tasks.nets import NetTask
from torchdec.training.tasks.shards import Shards, load_shards
from torchdec.training.tasks.task import Task

#: Rows that an earlier run has loaded, by the settings that they follow from.
Loaded = dict[str, Shards]
_MOST_LOADED = 4


def task_for(
    config: Config, network: Network, device: torch.device, convex_batch_size: int | None, loaded: Loaded
) -> Task:
    """Load the data, build the model, and settle in `config` the defaults that depend on its kind."""
    classification = takes(target("model", config.model), "classes")
    if switch("data.bias", config.data.get("bias", False)) and "bias" in config.model:
        config.model["bias"] = True
    rows = repr((config.data, config.partition, config.seed, config.agents, classification))
    if rows not in loaded:
        if len(loaded) == _MOST_LOADED:
            del loaded[next(iter(loaded))]
        loaded[rows] = load_shards(config, network.session.setup, classification=classification)
    return task_on(config, network, device, loaded[rows], convex_batch_size)


def task_on(
    config: Config, network: Network, device: torch.device, shards: Shards, convex_batch_size: int | None = None
) -> Task:
    """The task on rows that are loaded already."""
    classification = takes(target("model", config.model), "classes")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        model = build("model", config.model, shape=shards.features.shape[1:], classes=len(shards.classes or ()))
    with network.unjoined():
        if isinstance(model, LinearModel):
            ConvexTask.fill_defaults(config, classification, convex_batch_size)
            return ConvexTask(config, network, shards, model, device)
        if not (classification and isinstance(model, torch.nn.Module)):
            raise InputError("model._target_ must take `classes`, may take `shape`, and must return an nn.Module")
        NetTask.fill_defaults(config)
        return NetTask(config, network, shards, model, device)
