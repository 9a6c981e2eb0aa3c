"""From the `algorithm` and `optimizer` configs to an optimizer, with every `auto` settled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from omegaconf import OmegaConf

from torchdec._errors import InputError, number
from torchdec.optim._base import Decentralized
from torchdec.optim._supports import refusal
from torchdec.optim._wrapper import Wrapper
from torchdec.prox._hook import hooks_of
from torchdec.training._auto import auto
from torchdec.training._config import AUTO, CONF, Config, build, target
from torchdec.training._convex import ConvexTask
from torchdec.training._task import Task

_NET_RATE = 0.1  # SGD's effective step on a net, where no curvature is known


def method_of(algorithm: Any) -> type[Decentralized]:
    method = target("algorithm", algorithm)
    if not (isinstance(method, type) and issubclass(method, Decentralized)):
        raise InputError(f"algorithm._target_ must be a subclass of torchdec.optim.Method, got {method!r}")
    return method


def built_in_methods() -> dict[str, type[Decentralized]]:
    return {path.stem: method_of(OmegaConf.load(path)) for path in sorted((CONF / "algorithm").glob("*.yaml"))}


def check_pairing(config: Config, task: Task) -> None:
    """Refuse a setting that the method does not support, and name the methods that do."""
    method, name = method_of(config.algorithm), config.algorithm["name"]
    setting = task.network.topology, [hook._operator for hook in hooks_of(task.single.parameters())]
    mu = task.curvature.mu if isinstance(task, ConvexTask) else 0.0
    given_mu = config.algorithm.get("mu", AUTO)
    facts: dict[str, Any] = {
        "batches": config.batch_size is not None,
        "mu": mu if given_mu == AUTO else number("algorithm.mu", given_mu, least=0),
    }
    if not config.force and (obstacle := method.supports._obstacle(*setting, **facts)):
        able = [name for name, other in built_in_methods().items() if not other.supports._obstacle(*setting, **facts)]
        raise InputError(refusal(name, obstacle, able, "force=true"))
    if not issubclass(method, Wrapper) and not _is_plain_sgd(config.optimizer):
        raise InputError(
            f"{name} has its own update rule, so `optimizer` would be ignored; "
            "use algorithm.lr, or algorithm=gradient_tracking, gossip or flexatc"
        )


def choose(config: Config, task: Task) -> dict[str, Any]:
    """A value for each of the algorithm's keys that is `auto`."""
    method, keys = method_of(config.algorithm), _keys(config)
    local_rate = config.optimizer.get("lr", AUTO)
    if local_rate != AUTO:
        if keys.get("lr", AUTO) not in (AUTO, local_rate):
            raise InputError("algorithm.lr and optimizer.lr are the same step size; set only one")
        keys["lr"] = local_rate
    wanted = [name for name, value in keys.items() if value == AUTO]
    sgd = target("optimizer", config.optimizer) is torch.optim.SGD
    damping = 1 - number("optimizer.momentum", config.optimizer.get("momentum", 0), least=0, most=0.9999)
    if not wanted:
        found: dict[str, Any] = {}
    elif isinstance(task, ConvexTask) and sgd:
        fixed = {name: value for name, value in keys.items() if name not in wanted or name == "p"}
        if config.batch_size is not None:
            fixed["batch_size"] = config.batch_size
        found = auto(method, task.network, task.curvature, **fixed)
    else:
        topology, several = task.network.topology, keys.get("rounds", AUTO) not in (1, AUTO)
        # Not Chebyshev's polynomial: its large negative values amplify the noise of mini-batches in a tracker.
        acceleration = "fastmix" if several and topology.fixed and topology.symmetric else None
        found = {"rounds": 1, "acceleration": acceleration}
        if issubclass(method, Wrapper):
            found["lr"] = _NET_RATE if sgd else _local_optimizer(config, [torch.zeros(1, 1)], None).defaults["lr"]
    if unsettled := [name for name in wanted if name not in found]:
        raise InputError(
            f"algorithm.{unsettled[0]} cannot be chosen here: that needs a convex model, SGD as the local "
            f"optimizer, and a rule in the method's `choose`; set algorithm.{unsettled[0]} to a value"
        )
    chosen = {name: found[name] for name in wanted}
    if "lr" in chosen and sgd:
        chosen["lr"] *= damping
    return chosen if local_rate == AUTO else {**chosen, "lr": local_rate}


def build_optimizer(config: Config, task: Task, chosen: Mapping[str, Any]) -> Decentralized:
    keys, params = _keys(config) | dict(chosen), list(task.model.parameters())
    if isinstance(keys.get("message_dtype"), str):
        keys["message_dtype"] = getattr(torch, keys["message_dtype"], keys["message_dtype"])
    first: Any = params
    if issubclass(method_of(config.algorithm), Wrapper):
        first = _local_optimizer(config, params, number("algorithm.lr", keys.pop("lr"), above=0))
    elif estimator := config.algorithm.get("estimator"):
        rows = task.shards.counts.tolist()
        options = {"batch_size": config.batch_size, "seed": config.seed}
        first = build("algorithm.estimator", {**options, **estimator}, params, task.row_loss, rows)
    if config.force and not method_of(config.algorithm).supports.centralised:
        keys["force"] = True
    node = {"_target_": config.algorithm["_target_"], **keys}
    return build("algorithm", node, first, task.network, seed=config.seed)


def _keys(config: Config) -> dict[str, Any]:
    return {key: value for key, value in config.algorithm.items() if key not in ("_target_", "name", "estimator")}


def _local_optimizer(config: Config, params: list[Any], lr: float | None) -> torch.optim.Optimizer:
    node = {key: value for key, value in config.optimizer.items() if key != "lr"}
    return build("optimizer", node if lr is None else {**node, "lr": lr}, params)


def _is_plain_sgd(node: Mapping[str, Any]) -> bool:
    extras = (node.get(key) for key in ("momentum", "weight_decay"))
    return target("optimizer", node) is torch.optim.SGD and not any(extras)
