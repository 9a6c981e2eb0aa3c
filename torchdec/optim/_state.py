"""A method's part of `state_dict()`: plain containers and tensors, which load with `weights_only=True`.

Format 1, under the key "torchdec":

    format    1
    method    the class's name
    agents    [first, one past the last] of the agents that the state belongs to
    shared    counters and push-sum weights, the same on all agents
    traffic   the network's counts
    vectors   {name: {parameter number: [agents, *parameter shape]}}
    extra     {name: [agents, ...]}: an estimator's tables, or a message under way
    inner     the same for a wrapped torchdec method, if there is one
"""

from __future__ import annotations

import copy
import dataclasses
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchdec._errors import InputError, named

if TYPE_CHECKING:
    from torchdec.optim._base import Decentralized

FORMAT = 1
KEY = "torchdec"

Vectors = dict[str, dict[int, Tensor]]


def save(method: Decentralized) -> dict[str, Any]:
    result, local = method.optimizer.state_dict(), method.network.local_agents
    ours = {
        "format": FORMAT,
        "method": type(method).__name__,
        "agents": [local.start, local.stop],
        "shared": copy.deepcopy(method._shared),
        "traffic": dataclasses.asdict(method.network.traffic),
        "vectors": {name: {k: t.clone() for k, t in parts.items()} for name, parts in vectors(method).items()},
        "extra": {name: tensor.clone() for name, tensor in method._extra_state().items()},
    }
    if KEY in result:
        ours["inner"] = result[KEY]
    return {**result, KEY: ours}


def load(method: Decentralized, state: dict[str, Any]) -> None:
    ours = _checked(method, state.get(KEY))
    inner = {key: value for key, value in state.items() if key != KEY}
    method.optimizer.load_state_dict(inner | ({KEY: ours["inner"]} if "inner" in ours else {}))
    method._channel.abandon()
    method._refresh()
    method._shared = {k: v.cpu().clone() if isinstance(v, Tensor) else copy.copy(v) for k, v in ours["shared"].items()}
    vars(method.network.traffic).update(ours["traffic"])
    restore_vectors(method, ours["vectors"])
    method._load_extra_state(ours["extra"])


def vectors(method: Decentralized) -> Vectors:
    """Views of the kept vectors, by parameter, so that they do not depend on the flat layout."""
    flat, numbers = method._flat, {p: k for k, p in enumerate(method._parameters())}
    return {
        name: {
            numbers[p]: flat.with_axis(view)
            for p, view in zip(flat.params, flat.views(getattr(method.v, name)), strict=True)
        }
        for name, kind in method.vectors.items()
        if kind != "scratch"
    }


def restore_vectors(method: Decentralized, saved: Vectors) -> None:
    for name, parts in vectors(method).items():
        for k, view in parts.items():
            if k in saved.get(name, {}):
                view.copy_(saved[name][k])


def _checked(method: Decentralized, ours: Any) -> dict[str, Any]:
    """Refuse a state that does not belong here, before anything is changed."""
    name, local = type(method).__name__, method.network.local_agents
    if ours is None:
        raise InputError(
            f"this state was not saved by {name}; load a plain optimizer's state into `optimizer.optimizer`"
        )
    if ours["format"] != FORMAT:
        raise InputError(f"the state has format {ours['format']}, and this torchdec reads {FORMAT}; upgrade it")
    if ours["method"] != name:
        raise InputError(f"the state was saved by {ours['method']}, not by {name}")
    first, stop = ours["agents"]
    if stop - first != len(local) or ((ours["vectors"] or ours["extra"]) and first != local.start):
        raise InputError(
            f"the state belongs to {named(range(first, stop))}, and this process holds {named(local)}; "
            f"{name} keeps a different state on each agent, so save and load one file a process"
        )
    kept = {name for name, kind in method.vectors.items() if kind != "scratch"}
    if kept != set(ours["vectors"]):
        raise InputError(f"the state holds {sorted(ours['vectors'])}, but these settings need {sorted(kept)}")
    shapes = [method._flat.with_axis(p).shape for p in method._parameters()]
    for parts in ours["vectors"].values():
        for k, tensor in parts.items():
            if k >= len(shapes) or tensor.shape != shapes[k]:
                raise InputError(f"the state's parameter {k}, of shape {tuple(tensor.shape[1:])}, is not this model's")
    return dict(ours)
