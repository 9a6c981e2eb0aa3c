"""One run, from its settings to its folder."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from torchdec._devices import check_device
from torchdec._errors import InputError
from torchdec.network import Network
from torchdec.network.internal import Members, default_group
from torchdec.schedules import constant
from torchdec.topology import Topology
from torchdec.topology.internal import as_topology
from torchdec.training import _methods
from torchdec.training._ending import Referee
from torchdec.training._loop import Interrupted, Loop
from torchdec.training.config.settings import Config, differences, settings
from torchdec.training.config.targets import build, target
from torchdec.training.reports.console import Display, listing
from torchdec.training.reports.records import COLUMNS, Records
from torchdec.training.storage import torchrun
from torchdec.training.storage.checkpoints import Checkpoints
from torchdec.training.storage.folder import Folder
from torchdec.training.tasks.choice import task_for
from torchdec.training.tasks.task import Task

_log = logging.getLogger("torchdec.training")

_SIMULATED_AGENTS = 8


def processes(config: Config) -> Members:
    """The processes of this launch, before the agents are spread over them."""
    return Members(default_group(config.timeout), None, config.timeout)


def topology_of(config: Config) -> Topology:
    """The configured topology. Its target may return any form that `Network` accepts."""
    agents = config.agents or _SIMULATED_AGENTS
    node = {
        key: build(f"topology.{key}", value, agents=agents, seed=config.seed) if isinstance(value, Mapping) else value
        for key, value in config.topology.items()
    }
    return as_topology(build("topology", node, agents=agents, seed=config.seed), agents)


def run(config: Config, path: Path, *, quiet: bool = False) -> dict[str, Any]:
    """Train, fill the folder, and return what result.json holds. All processes call this together."""
    launch = processes(config)
    folder = Folder(path, config.resume, launch)
    config = dataclasses.replace(config, out=str(path))
    if config.agents is None:
        stored = folder.stored_agents() if config.resume or folder.restarted else None
        config.agents = stored or (launch.size if torchrun.under_torchrun() or launch.size > 1 else _SIMULATED_AGENTS)
    launch.require_same(settings(config, but=("out", "device", "data", "topology.path")))
    task = _task(config, launch)
    _methods.check_pairing(config, task)
    display = Display(quiet or launch.rank > 0)
    try:
        return _train(config, task, folder, display)
    finally:
        display.close()


def _task(config: Config, launch: Members) -> Task:
    with launch.refusing_together():
        topology, device = topology_of(config), _device(config.device)
    network = Network(topology, agents=config.agents, timeout=config.timeout)
    network.check_device(device)
    return task_for(config, network, device, _methods.method_of(config.algorithm).convex_batch_size)


def _train(config: Config, task: Task, folder: Folder, display: Display) -> dict[str, Any]:
    members, network = task.members, task.network
    checkpoints = Checkpoints(folder.path, members)
    identity = {**settings(config), "the graph": network.topology.fingerprint(), "the data": task.shards.fingerprint}
    saved = _saved_state(config, folder, checkpoints, identity, members)
    chosen = saved["run"]["chosen"] if saved else _methods.choose(config, task)
    optimizer = _methods.build_optimizer(config, task, chosen)
    rates = _rates(config, optimizer.param_groups[0]["lr"])
    bias = _methods.describe_bias(config, task, optimizer) if rates is None else None  # a falling rate shrinks it
    loop = Loop(task, optimizer, rates, Referee(task, bias))

    size = sum(p.numel() for p in task.single.parameters())
    display.say(
        f"{config.algorithm['name']}: {network.agents:,} agents in {members.size} process{'es' * (members.size > 1)}, "
        f"{task.shards.rows:,} rows, {size:,} parameters, l2={config.l2:g}"
    )
    curvature = dataclasses.asdict(task.curvature) if task.curvature else None
    if chosen:
        display.say(f"chosen: {listing(chosen)}" + (f" (from {listing(curvature)})" if curvature else ""))
    for line in task.advice():
        display.say(line)
    if saved:
        task.model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        loop.history, loop.seconds = saved["run"]["history"], saved["run"]["seconds"]
        display.say(f"resuming at step {optimizer.steps:,}")
    task.prepare(saved["run"] if saved else None)

    def checkpoint() -> None:
        if checkpoints.newest != optimizer.steps:
            shared = {"identity": identity, "chosen": chosen, "history": loop.history, "seconds": loop.seconds}
            shared |= task.shared_state()
            state = {"run": shared, "model": task.model.state_dict(), "optimizer": optimizer.state_dict()}
            checkpoints.save(optimizer.steps, state)

    folder.begin(config, chosen)
    _log.info("%s begins at step %d", folder.path, optimizer.steps)
    records = None
    with members.refusing_together():
        if members.rank == 0:
            shown = settings(config, but=("comparison",)) | {f"algorithm.{k}": v for k, v in chosen.items()}
            records = Records(folder.path, network.topology, shown, loop.history)
    try:
        ending, last = loop.run(
            records.add if records else lambda row: None,
            checkpoint,
            lambda step, row: display.progress(step, config.steps or 0, row),
        )
        if records:
            records.flush()
    except Interrupted as stop:
        raise Interrupted(f"{stop}; add out={folder.path} resume=true to carry on", stop.signal_number) from None
    finally:
        if records:
            records.close()
    result = {
        "status": ending.status,
        "reason": ending.reason,
        "steps": last["step"],
        **{name: last.get(name) for name in COLUMNS[1:]},
        "algorithm": config.algorithm["name"],
        "agents": network.agents,
        "chosen": chosen,
        "lr": (config.algorithm | chosen).get("lr"),
        "curvature": curvature,
        "classes": task.shards.classes,
        "columns": task.shards.columns,
    }
    files: dict[str, Any] = {"model.pt": task.single.state_dict(), "scaling.pt": task.shards.scaling}
    folder.finish(result, {name: state for name, state in files.items() if state and ending.status != "diverged"})
    _log.info("%s %s after %d steps", folder.path, ending.status, last["step"])
    display.close()
    display.summary(result, folder.path)
    if ending.reason:
        display.say(f"tol={config.tol:g} is out of reach: the agents have {ending.reason}. tol=0 never stops early.")
    elif ending.status == "finished" and config.tol:
        display.say(f"tol={config.tol:g} was not reached by all agents; raise steps and add resume=true to go on")
    return result


def _saved_state(
    config: Config, folder: Folder, checkpoints: Checkpoints, identity: Mapping[str, Any], members: Members
) -> dict[str, Any] | None:
    """The checkpoint to carry on from, if there is to be one and it belongs to this problem."""
    if not (config.resume or folder.restarted):
        return None
    if (stored := folder.stored_agents()) not in (None, config.agents):
        raise InputError(f"cannot resume {folder.path}: agents was {stored} and is now {config.agents}")
    saved = checkpoints.load()
    if saved is None:
        if not folder.restarted and (checkpoints.exist() or any(members.gather(folder.holds("result.json")))):
            raise InputError(f"cannot resume {folder.path}: it has no checkpoint that is whole for all agents")
        if members.rank == 0:
            warnings.warn(f"{folder.path} has no checkpoint yet, so the run starts from step 0", stacklevel=1)
        return None
    with members.refusing_together():
        if changes := differences(saved["run"]["identity"], identity):
            raise InputError(f"cannot resume {folder.path}: {'; '.join(changes[:4])}")
        if saved["step"] > (config.steps or 0):
            raise InputError(f"cannot resume {folder.path}: it is at step {saved['step']}, beyond steps={config.steps}")
    return saved


def _rates(config: Config, lr: float) -> Callable[[int], float] | None:
    """The learning rate at each step, or None if it never changes."""
    schedule, steps = target("schedule", config.schedule), config.steps or 0
    keys = {key: value for key, value in config.schedule.items() if key != "_target_"}
    build("schedule", config.schedule, 0, steps)  # refuses bad keys before the run begins
    return None if schedule is constant and not any(keys.values()) else lambda step: lr * schedule(step, steps, **keys)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"device must be cpu or cuda, got {name!r}") from None
    check_device(device)
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device()) if device.index is None else device
    if device.type != "cpu":
        raise InputError(f"device={name} is not available here; use device=cpu")
    return device
