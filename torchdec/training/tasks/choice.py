"""From the `data` and `model` configs to the task that trains them."""

from __future__ import annotations

import torch

from torchdec._utils.errors import InputError, switch
from torchdec.models.internal import LinearModel
from torchdec.network import Network
from torchdec.network.internal import Members
from torchdec.optim.internal import Decentralized
from torchdec.training.config.settings import Config
from torchdec.training.config.targets import build, takes, target
from torchdec.training.tasks.convex import ConvexTask
from torchdec.training.tasks.linear import MOST_NEWTON_PARAMETERS
from torchdec.training.tasks.nets import NetTask
from torchdec.training.tasks.newton import NewtonTask
from torchdec.training.tasks.schema import check_classes
from torchdec.training.tasks.shards import Shards, load_shards
from torchdec.training.tasks.task import Task

#: Rows that an earlier run has loaded, by the settings that they follow from.
Loaded = dict[str, Shards]
_MOST_LOADED = 4


def classifies(config: Config) -> bool:
    return takes(target("model", config.model), "classes")


def shards_for(config: Config, members: Members, loaded: Loaded) -> Shards:
    rows = repr((config.data, config.partition, config.seed, config.agents, classifies(config)))
    if rows not in loaded:
        if len(loaded) == _MOST_LOADED:
            del loaded[next(iter(loaded))]
        loaded[rows] = load_shards(config, members, classification=classifies(config))
    check_classes(loaded[rows].classes, loaded[rows].source)
    return loaded[rows]


def model_for(config: Config, shards: Shards) -> object:
    if switch("data.bias", config.data.get("bias", False)) and "bias" in config.model:
        config.model["bias"] = True
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        return build("model", config.model, shape=shards.features.shape[1:], classes=len(shards.classes or ()))


def obstacle_to_hessians(model: object) -> str | None:
    if not isinstance(model, LinearModel):
        return "a model that is not linear"
    size = sum(p.numel() for p in model.parameters())
    return f"{size:,} parameters, over its {MOST_NEWTON_PARAMETERS:,}" if size > MOST_NEWTON_PARAMETERS else None


def task_on(
    config: Config, network: Network, device: torch.device, shards: Shards, method: type[Decentralized]
) -> Task:
    """Build the model, and settle in `config` the defaults that depend on its kind."""
    model = model_for(config, shards)
    with network.unjoined():
        if isinstance(model, LinearModel):
            kind = NewtonTask if method.needs_hessians and not obstacle_to_hessians(model) else ConvexTask
            kind.fill_defaults(config, classifies(config), method.convex_batch_size)
            return kind(config, network, shards, model, device)
        if not (classifies(config) and isinstance(model, torch.nn.Module)):
            raise InputError("model._target_ must take `classes`, may take `shape`, and must return an nn.Module")
        NetTask.fill_defaults(config)
        return NetTask(config, network, shards, model, device)
