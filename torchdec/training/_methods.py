"""From the `algorithm` and `optimizer` configs to an optimizer, with every `auto` settled."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchdec._utils.errors import InputError, number
from torchdec._utils.limits import MAX_RATE, MIN_RATE
from torchdec._utils.stored import is_plain
from torchdec.optim import Estimator
from torchdec.optim.internal import Arguments, Decentralized, PlainSGD, auto, method_class, refusal
from torchdec.prox.internal import hooks_of
from torchdec.schedules import constant
from torchdec.training.config.settings import AUTO, CONF, Config, read_yaml
from torchdec.training.config.targets import build, target
from torchdec.training.tasks.choice import obstacle_to_hessians
from torchdec.training.tasks.task import Task

_FUSED = (torch.optim.Adam, torch.optim.AdamW)
_USUAL_SGD_KEYS = {"_target_", "lr", "momentum", "nesterov", "weight_decay"}
_NET_RATE = 0.1  # SGD's effective step on a net, where no curvature is known


class _Ingredients(NamedTuple):
    """What the config and the task offer a method to be built from."""

    config: Config
    task: Task

    def parameters(self) -> list[Tensor]:
        return list(self.task.model.parameters())

    def optimizer(self, lr: float, may_fuse: bool) -> torch.optim.Optimizer:
        node = {**self.config.optimizer, "lr": number("algorithm.lr", lr, above=0)}
        is_usual = node.keys() <= _USUAL_SGD_KEYS and not node.get("nesterov")
        if is_usual and _is_plain_sgd(self.config):
            return PlainSGD(self.parameters(), node["lr"])
        is_free = node.keys().isdisjoint(("fused", "foreach", "differentiable"))
        if may_fuse and is_free and target("optimizer", node) in _FUSED:
            node["fused"] = True
        return build("optimizer", node, self.parameters())

    def objective(self) -> object:
        return self.task.second_order

    def usual_rate(self) -> float:
        if _is_sgd(self.config):
            return _NET_RATE
        node = {key: value for key, value in self.config.optimizer.items() if key != "lr"}
        return build("optimizer", node, [torch.zeros(1, 1)]).defaults["lr"]

    def estimator(self) -> Estimator:
        config, task = self
        node = {"batch_size": config.batch_size, "seed": config.seed}
        node |= config.algorithm.get("estimator") or {}
        rows = task.shards.counts.tolist()
        return build("algorithm.estimator", node, self.parameters(), task.row_loss, rows)


def method_of(algorithm: object) -> type[Decentralized]:
    refused = "algorithm._target_ must be a subclass of torchdec.optim.Method"
    return method_class(target("algorithm", algorithm), refused)


@functools.cache
def built_in_methods() -> Mapping[str, type[Decentralized]]:
    return {path.stem: method_of(read_yaml(path)) for path in sorted(CONF.glob("algorithm/*.yaml"))}


def has_constant_rate(config: Config) -> bool:
    keys = (value for key, value in config.schedule.items() if key != "_target_")
    return target("schedule", config.schedule) is constant and not any(keys)


def check_pairing(config: Config, task: Task) -> None:
    """Refuse a setting that the method does not support, and name the methods that do."""
    method, name = method_of(config.algorithm), config.algorithm["name"]
    obstacle = _obstacle(method, config, task)
    if obstacle and not config.force:
        able = [name for name, other in built_in_methods().items() if not _obstacle(other, config, task)]
        raise InputError(refusal(name, obstacle, able, "force=true"))
    if config.adapt_batches and (task.is_convex or "estimator" in config.algorithm):
        raise InputError("adapt_batches=true is for nets, under a method without an estimator")
    if not method.takes_optimizer and not _is_plain_sgd(config):
        raise InputError(
            f"{name} has its own update rule, so `optimizer` would be ignored; "
            "use algorithm.lr, or algorithm=gradient_tracking, gossip or flexatc"
        )


def describe_bias(config: Config, task: Task, optimizer: Decentralized) -> str | None:
    """Why the method may settle short of the optimum, and which methods would not."""
    cause = optimizer.cause_of_bias(config.batch_size is not None)
    if cause is None or not config.tol:
        return None
    able = {name: m.supports for name, m in built_in_methods().items() if not _obstacle(m, config, task)}
    exact = ", ".join(name for name, each in able.items() if each.exact and not each.centralised)
    condition = "with full-precision messages, and full gradients or variance reduction"
    return f"{cause}. These methods are exact here, {condition}: {exact}" if exact else cause


def choose(config: Config, task: Task) -> dict[str, Any]:
    """A value for each of the algorithm's keys that is `auto`."""
    keys = _keys(config)
    local_rate = config.optimizer.get("lr", AUTO)
    if local_rate != AUTO:
        if keys.get("lr", AUTO) not in (AUTO, local_rate):
            raise InputError("algorithm.lr and optimizer.lr are the same step size; set only one")
        keys["lr"] = local_rate
    if keys.get("lr", AUTO) != AUTO:
        number("algorithm.lr", keys["lr"], least=MIN_RATE, most=MAX_RATE)
    momentum = number("optimizer.momentum", config.optimizer.get("momentum", 0), least=0, most=0.9999)
    wanted = [name for name, value in keys.items() if value == AUTO]
    found = _suggestions(config, task, keys) if wanted else {}
    for name in wanted:
        if name not in found:
            raise InputError(
                f"algorithm.{name} cannot be chosen here: that needs a convex model, SGD as the local "
                f"optimizer, and a rule in the method's `choose`; set algorithm.{name} to a value"
            )
    chosen = {name: found[name] for name in wanted}
    if "lr" in chosen and _is_sgd(config):
        chosen["lr"] *= 1 - momentum
    return chosen if local_rate == AUTO else {**chosen, "lr": local_rate}


def checked_choices(config: Config, chosen: object) -> dict[str, Any]:
    """What a checkpoint or another agent says was chosen. It may only fill in an `auto`, and with plain values."""
    open_keys = {"lr", *(name for name, value in _keys(config).items() if value == AUTO)}
    if not isinstance(chosen, Mapping) or not open_keys.issuperset(chosen) or not all(map(is_plain, chosen.values())):
        raise InputError(
            "the values for `auto` that a checkpoint or another agent gives are not plain values for "
            f"{', '.join(sorted(open_keys))}; begin a new run"
        )
    return dict(chosen)


def build_optimizer(config: Config, task: Task, chosen: Mapping[str, object]) -> Decentralized:
    method = method_of(config.algorithm)
    keys = _keys(config) | checked_choices(config, chosen)
    if isinstance(dtype := keys.get("message_dtype"), str):
        keys["message_dtype"] = getattr(torch, dtype, dtype)
    first = method.first_argument(_Ingredients(config, task), cast(Arguments, keys))
    if config.force and not method.supports.centralised:
        keys["force"] = True
    node = {"_target_": config.algorithm["_target_"], **keys}
    return build("algorithm", node, first, task.network, seed=config.seed)


def _suggestions(config: Config, task: Task, keys: Mapping[str, object]) -> Mapping[str, Any]:
    method = method_of(config.algorithm)
    given = cast(Arguments, {name: value for name, value in keys.items() if value != AUTO or name == "p"})
    if task.curvature is None or not _is_sgd(config):
        return method.choose_blindly(_Ingredients(config, task), task.network.topology, given)
    if config.batch_size is not None:
        given["batch_size"] = config.batch_size
    curvature = method.curvature_of_model(task.curvature, list(task.model.parameters()), given)
    return auto(method, task.network, curvature, **given)


def _obstacle(method: type[Decentralized], config: Config, task: Task) -> str | None:
    if method.needs_hessians and (obstacle := obstacle_to_hessians(task.single)):
        return obstacle
    mu = config.algorithm.get("mu", AUTO)
    if mu == AUTO:
        mu = task.curvature.mu if task.curvature else task.mean_l2 * task.is_convex
    setting = task.network.whole, [hook.operator for hook in hooks_of(task.single.parameters())]
    batches, mu = config.batch_size is not None, number("algorithm.mu", mu, least=0)
    obstacle = method.supports.obstacle(*setting, batches=batches, mu=mu)
    return obstacle or task.network.session.obstacle(lambda: method.supports.obstacle_to_survival(*setting))


def _keys(config: Config) -> dict[str, Any]:
    return {k: v for k, v in config.algorithm.items() if k not in ("_target_", "name", "estimator")}


def _is_sgd(config: Config) -> bool:
    return target("optimizer", config.optimizer) is torch.optim.SGD


def _is_plain_sgd(config: Config) -> bool:
    return _is_sgd(config) and not any(map(config.optimizer.get, ("momentum", "weight_decay")))
