"""The typed settings of a run."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from omegaconf import MISSING, DictConfig, OmegaConf

from torchdec._utils.errors import InputError, integer, number, one_of
from torchdec._utils.limits import MAX_AGENTS, MAX_COUNT, MAX_ROUNDS
from torchdec.training.config.targets import target

_PACKAGE = Path(__file__).resolve().parents[2]
#: Inside the package in a wheel, and beside it in a checkout.
CONF = (_PACKAGE if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent) / "conf"

AUTO = "auto"

#: Settings that may change when a run resumes. Files are compared by content, not by path.
FREE = (
    *("steps", "tol", "eval_every", "checkpoint_every", "out", "resume", "preview", "comparison"),
    *("device", "timeout", "min_agents", "patience", "bridge", "adapt_batches"),
    *("data.bias", "data.pick_method"),  # model.bias and the algorithm are compared
    *("data.reader_version", "data.confirmed"),  # and so are the data
    *("data.root", "data.path", "data.test_path", "topology.path"),
)
GROUPS = ("algorithm", "topology", "data", "partition", "model", "prox", "optimizer", "schedule")
_MOST_BATCH_ROWS = 100_000_000
_LEAST = {"steps": 0, "eval_every": 1, "batch_size": 1, "checkpoint_every": 0, "seed": 0}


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
    class_weight: str | None = MISSING
    steps: int | None = MISSING
    tol: float | None = MISSING
    eval_every: int | None = MISSING
    batch_size: int | None = MISSING
    adapt_batches: bool = MISSING
    seed: int = MISSING
    dtype: str | None = MISSING
    device: str = MISSING
    timeout: float = MISSING
    min_agents: int | None = MISSING
    patience: float = MISSING
    bridge: bool = MISSING
    deaths: Any = MISSING
    returns: Any = MISSING
    force: bool = MISSING
    out: str | None = MISSING
    checkpoint_every: int | None = MISSING
    resume: bool = MISSING
    preview: bool = MISSING
    comparison: Any = None


def checked(composed: DictConfig, choices: Mapping[str, str], overrides: Sequence[str]) -> Config:
    """Plain, checked settings, given the option chosen in each group and what the user typed."""
    own = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    values = cast(dict, OmegaConf.to_container(own, resolve=True))
    if missing := [key for key, value in flattened(values).items() if value == MISSING]:
        raise InputError(f"{missing[0]} must be set, as in {missing[0]}=...")
    if unknown := set(values) - {field.name for field in dataclasses.fields(Config)}:
        raise InputError(f"there is no setting {min(unknown)!r}; --help lists the settings")
    for group in GROUPS:
        if not isinstance(values[group], dict):
            raise InputError(f"{group} must be an option of its group, as in --help, got {values[group]!r}")
    if not isinstance(estimator := values["algorithm"].get("estimator") or {}, dict):
        raise InputError(f"algorithm.estimator needs a _target_ that names a class, got {estimator!r}")
    config = Config(**values)
    config.algorithm = {"name": choices["algorithm"], **config.algorithm}
    typed = {override.lstrip("+~").partition("=")[0] for override in overrides}
    if "model.bias" in typed and "bias" in config.data and config.model.get("bias") is not True:
        config.data["bias"] = False  # an explicit model.bias wins
    groups = {key.partition(".")[0] for key in typed}
    if config.data.get("pick_method") and groups & {"algorithm", "optimizer", "experiment"}:
        config.data["pick_method"] = False
    for name, least in _LEAST.items():
        if values[name] is not None:
            integer(name, values[name], least=least, most=MAX_COUNT)
    if config.batch_size is not None:
        integer("batch_size", config.batch_size, most=_MOST_BATCH_ROWS)
    if isinstance(rounds := config.algorithm.get("rounds"), int):
        integer("algorithm.rounds", rounds, most=MAX_ROUNDS)
    if config.agents is not None:
        integer("agents", config.agents, most=MAX_AGENTS)
    for name in ("l2", "l2_last"):
        number(name, values[name] or 0.0)
    if config.tol is not None:
        number("tol", config.tol, least=0)
    one_of("dtype", config.dtype or "float32", ("float32", "float64"))
    one_of("class_weight", config.class_weight or "balanced", ("balanced",))
    if config.out is not None and not config.out.strip():
        raise InputError("out is empty; name a folder, or leave it out for a new one under runs/")
    if config.resume and config.out is None:
        raise InputError("resume=true needs out=<the folder of the run>")
    return config


def read_yaml(path: Path) -> dict[str, Any]:
    return cast(dict, OmegaConf.to_container(OmegaConf.load(path)))


def flattened(tree: Mapping[str, object], prefix: str = "") -> dict[str, Any]:
    """{"a": {"b": 1}} as {"a.b": 1}."""
    flat: dict[str, object] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flattened(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def settings(config: Config, *, but: tuple[str, ...] = FREE) -> dict[str, object]:
    """The flat settings, without these keys and groups."""
    flat = flattened(dataclasses.asdict(config))
    return {key: flat[key] for key in flat if key not in but and key.split(".")[0] not in but}


def input_files(config: Config) -> list[str]:
    """The files that the settings name."""
    flat = settings(config, but=("comparison",))
    return [value for key, value in flat.items() if key.endswith("path") and isinstance(value, str)]


def differences(then: Mapping[str, object], now: Mapping[str, object]) -> list[str]:
    """How flat settings have changed, in words.

    A key that one side lacks counts as its default there. So a run stays resumable when
    a later version adds a key, whose default keeps the earlier behaviour.
    """
    changes, defaults = [], read_yaml(CONF / "config.yaml")
    for key in {**then, **now}:
        group, _, name = key.rpartition(".")
        default = None if group else defaults.get(key)
        if (key not in then or key not in now) and (path := now.get(f"{group}._target_")):
            parameters = inspect.signature(target(group, {"_target_": path})).parameters
            if name in parameters and parameters[name].default is not inspect.Parameter.empty:
                default = parameters[name].default
        if (old := then.get(key, default)) != (new := now.get(key, default)):
            changes.append(f"{key} was {old} and is now {new}")
    return changes
