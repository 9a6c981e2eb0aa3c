"""The typed settings of a run, and building the objects that its config groups name."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import MISSING, DictConfig, OmegaConf

from torchdec._errors import InputError, integer, number, one_of, switch
from torchdec._limits import MAX_AGENTS, MAX_TIMEOUT_SECONDS

_PACKAGE = Path(__file__).resolve().parents[1]
#: Inside the package in a wheel, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"

AUTO = "auto"
_MOST_CONVEX_STEPS = 200_000

#: Settings that may change when a run resumes. The content of files is compared instead of their paths.
FREE = (
    *("steps", "tol", "eval_every", "checkpoint_every", "out", "resume", "device", "timeout", "comparison"),
    *("data.root", "data.path", "data.test_path", "topology.path"),
)


@dataclass
class Config:
    """conf/config.yaml holds the defaults, and says what each key means."""

    algorithm: Any = MISSING
    topology: Any = MISSING
    data: Any = MISSING
    partition: Any = MISSING
    model: Any = MISSING
    prox: Any = MISSING
    optimizer: Any = MISSING
    schedule: Any = MISSING
    agents: int | None = MISSING
    l2: float | None = MISSING
    l2_last: float | None = MISSING
    steps: int | None = MISSING
    tol: float | None = MISSING
    eval_every: int | None = MISSING
    batch_size: int | None = MISSING
    seed: int = MISSING
    dtype: str | None = MISSING
    device: str = MISSING
    timeout: float = MISSING
    force: bool = MISSING
    out: str | None = MISSING
    checkpoint_every: int | None = MISSING
    resume: bool = MISSING
    comparison: Any = None


def checked(composed: DictConfig, choices: Mapping[str, Any]) -> Config:
    """Plain, checked settings from a composed config and the option chosen in each group."""
    values: Any = OmegaConf.to_container(
        OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"]), resolve=True
    )
    if missing := [key for key, value in flattened(values).items() if value == MISSING]:
        raise InputError(f"{missing[0]} must be set, as in {missing[0]}=...")
    if unknown := set(values) - {field.name for field in dataclasses.fields(Config)}:
        raise InputError(f"there is no setting {min(unknown)!r}; --help lists the settings")
    config = Config(**values)
    config.algorithm = {"name": choices["algorithm"], **config.algorithm}
    for name, least in (("steps", 0), ("eval_every", 1), ("batch_size", 1), ("checkpoint_every", 0), ("seed", 0)):
        if values[name] is not None:
            integer(name, values[name], least=least, most=None if values[name] < 2**63 else 2**63 - 1)
    if config.agents is not None:
        integer("agents", config.agents, most=MAX_AGENTS)
    for name in ("l2", "l2_last"):
        number(name, values[name] or 0.0)
    if config.tol is not None:
        number("tol", config.tol, above=0)
    number("timeout", config.timeout, least=0.001, most=MAX_TIMEOUT_SECONDS)
    one_of("dtype", config.dtype or "float32", ("float32", "float64"))
    if config.resume and config.out is None:
        raise InputError("resume=true needs out=<the folder of the run>")
    return config


def fill_defaults(config: Config, *, convex: bool, classes: bool, estimator: bool) -> None:
    """Settle the keys whose default depends on the kind of model."""
    config.dtype = config.dtype or ("float64" if convex else "float32")
    if config.l2 is None:
        config.l2 = 1e-2 if convex and classes else 0.0
    if config.batch_size is None:
        config.batch_size = 64 if not convex else 8 if estimator else None
    if not convex and config.tol is not None:
        raise InputError("tol needs a convex model, whose optimum is known; set steps instead")
    if config.steps is None:
        if convex and config.tol is None:
            config.tol = 1e-8 if config.dtype == "float64" else 1e-6
        config.steps = _MOST_CONVEX_STEPS if convex else 1000


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"a": {"b": 1}} as {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def settings(config: Config, *, but: tuple[str, ...] = FREE) -> dict[str, Any]:
    """The flat settings, without these keys and groups."""
    flat = flattened(dataclasses.asdict(config))
    return {key: value for key, value in flat.items() if key not in but and key.split(".")[0] not in but}


def differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """How flat settings have changed, in words.

    A key that one side lacks counts as its target's default there. So a run stays resumable when a later version
    adds a key, whose default keeps the earlier behaviour.
    """
    changes = []
    for key in {**then, **now}:
        group, _, name = key.rpartition(".")
        default = None if group else now.get(key)
        if (key not in then or key not in now) and (path := now.get(f"{group}._target_")):
            parameter = inspect.signature(target(group, {"_target_": path})).parameters.get(name)
            default = None if parameter is None or parameter.default is parameter.empty else parameter.default
        if (old := then.get(key, default)) != (new := now.get(key, default)):
            changes.append(f"{key} was {old} and is now {new}")
    return changes


def target(group: str, node: Any) -> Any:
    """The class or function that a config group's `_target_` names."""
    from hydra.utils import get_object

    if not isinstance(node, Mapping) or not node.get("_target_"):
        raise InputError(f"the {group} config needs a _target_ that names a class or function, got {node!r}")
    try:
        return get_object(node["_target_"])
    except ImportError as error:
        raise InputError(
            f"{group}._target_={node['_target_']} cannot be imported: {error.__cause__ or error}"
        ) from None


def takes(function: Callable[..., Any], name: str) -> bool:
    return name in inspect.signature(function).parameters


def build(group: str, node: Mapping[str, Any], *arguments: Any, **offered: Any) -> Any:
    """Call a group's target with its keys, and with those `offered` values that it has a parameter for."""
    function = target(group, node)
    keys = {name: value for name, value in offered.items() if takes(function, name)}
    keys |= {name: value for name, value in node.items() if name != "_target_"}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in keys and (isinstance(parameter.default, bool) or str(parameter.annotation).startswith("bool")):
            switch(f"{group}.{name}", keys[name])
    try:
        inspect.signature(function).bind(*arguments, **keys)
    except TypeError as error:
        raise InputError(f"{group}: {node['_target_']} {error}") from None
    try:
        return function(*arguments, **keys)
    except InputError as error:
        raise InputError(f"{group}: {error}") from None
    except (TypeError, ValueError, IndexError) as error:
        if not node["_target_"].startswith(("torch.", "torchdec.")):
            raise  # a fault in the user's own code, where the traceback helps
        raise InputError(f"{group}: {error}") from error
