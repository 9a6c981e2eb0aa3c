"""One run, from its settings to its folder."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path

import torch

from torchdec._utils.devices import check_device
from torchdec._utils.errors import InputError
from torchdec.network import Network
from torchdec.network.internal import Members, Rules, Session, launched
from torchdec.topology import Topology, from_file
from torchdec.topology.internal import as_topology
from torchdec.training import _methods
from torchdec.training._picking import pick_method
from torchdec.training._training import Training
from torchdec.training.config.settings import Config, settings
from torchdec.training.config.targets import build, target
from torchdec.training.reports.console import Display
from torchdec.training.storage import torchrun
from torchdec.training.storage.folder import Folder
from torchdec.training.tasks.choice import Loaded, shards_for, task_on
from torchdec.training.tasks.reading import settle_reading
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.task import Metrics, Task

_SIMULATED_AGENTS = 8
_MANY_AGENTS = 500
_MOST_BATCH_NUMBERS = 2e8


def session_of(config: Config) -> Session:
    return launched(Rules.checked(config.min_agents, config.patience, config.timeout))


def processes(config: Config) -> Members:
    """The processes of this launch, before the agents are spread over them."""
    return session_of(config).setup


def topology_of(config: Config) -> Topology:
    """The configured topology. Its target may return any form that `Network` accepts."""
    agents = config.agents or _SIMULATED_AGENTS
    node = {
        key: build(f"topology.{key}", value, agents=agents, seed=config.seed) if isinstance(value, Mapping) else value
        for key, value in config.topology.items()
    }
    if config.agents is None and _has_own_size(config.topology):
        agents = next((part.agents for part in node.values() if isinstance(part, Topology)), 0)
    topology = build("topology", node, agents=agents, seed=config.seed)
    return as_topology(topology, agents or topology.agents)


def _has_own_size(node: Mapping[str, object]) -> bool:
    """Whether the graph, or the one that random links are drawn from, comes from a file."""
    parts = [node, *(value for value in node.values() if isinstance(value, Mapping))]
    return any(target("topology", part) is from_file for part in parts)


def run(config: Config, path: Path, *, quiet: bool = False, loaded: Loaded | None = None) -> Metrics:
    """Train, fill the folder, and return what result.json holds. All processes call this together.

    Runs that are given one `loaded` read their data once.
    """
    session = session_of(config)
    launch, folder = session.setup, Folder(path, config, session)
    config = dataclasses.replace(config, out=str(path), resume=folder.resume)
    with launch.refusing_together():
        own_graph = topology_of(config) if config.agents is None and _has_own_size(config.topology) else None
    config.agents = config.agents or (own_graph.agents if own_graph else session.listed_agents)
    stored = folder.beginning()
    usual_agents = launch.size if torchrun.under_torchrun() or launch.size > 1 else _SIMULATED_AGENTS
    config.agents = config.agents or (stored.agents if stored else usual_agents)
    with launch.refusing_together():
        settle_reading(config, launch.size, stored.reader_version if stored else None, folder.own_settings())
    common = {f"data.{key}": config.data.get(key, False) for key in ("standardize", "bias", "pick_method")}
    common = settings(config, but=("out", "device", "data", "topology.path")) | common
    launch.require_same(common)
    with folder.claimed(common), contextlib.closing(Display(quiet)) as display:
        task = _task(config, launch, own_graph, loaded, stored.algorithm if stored else None)
        display.mute(launch.rank > 0)
        return Training(config, task, folder, display).run()


def _task(
    config: Config,
    launch: Members,
    topology: Topology | None = None,
    loaded: Loaded | None = None,
    stored_method: str | None = None,
) -> Task:
    loaded = {} if loaded is None else loaded
    if (config.agents or 0) > max(_MANY_AGENTS, launch.size):
        # The data first, so that too few rows are refused before a graph takes gigabytes.
        shards_for(config, Members(launch.process_group, config.agents, config.timeout), loaded)
    with launch.refusing_together():
        topology, device = topology or topology_of(config), _device(config.device)
    network = Network(
        topology,
        agents=config.agents,
        timeout=config.timeout,
        min_agents=config.min_agents,
        patience=config.patience,
        bridge=config.bridge,
    )
    network.check_device(device)
    _methods.method_of(config.algorithm)  # refuses a wrong one before the data are read
    shards = shards_for(config, network.session.setup, loaded)
    with launch.refusing_together():
        _check_batches(config, shards)
    pick_method(config, network.whole, shards, stored_method)
    return task_on(config, network, device, shards, _methods.method_of(config.algorithm))


def _check_batches(config: Config, shards: Shards) -> None:
    """Batches that hold more rows than the data must not take the memory that the data never would."""
    size = (config.algorithm.get("estimator") or {}).get("batch_size", config.batch_size)
    if not isinstance(size, int):
        return
    rows, features = len(shards.counts) * size, shards.features
    numbers_a_row = 1 + features.size / features.shape[0]  # of a sparse array, the stored ones
    if rows > features.shape[0] and rows * numbers_a_row > _MOST_BATCH_NUMBERS:
        raise InputError(
            f"batch_size={size:,} makes a step's batches hold {rows * numbers_a_row:.2g} numbers in one "
            f"process, over the limit of {_MOST_BATCH_NUMBERS:.0e}; lower it"
        )


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"device must be cpu or cuda, got {name!r}") from None
    check_device(device)
    if device.type == "cuda" and torch.cuda.is_available():
        if device.index is not None:
            if device.index >= torch.cuda.device_count():
                raise InputError(f"device={name} is not here; this host has {torch.cuda.device_count()} GPUs")
            torch.cuda.set_device(device)  # NCCL and DLPack use the current one
        return torch.device("cuda", torch.cuda.current_device())
    if device.type != "cpu":
        raise InputError(f"device={name} is not available here; use device=cpu")
    return device
