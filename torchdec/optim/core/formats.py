"""A method's part of `state_dict()`: containers and tensors, which load with `weights_only=True`.

Format 2, under the key "torchdec":

    format      2
    method      the class's name
    agents      [first, one past the last] of the agents that the state belongs to
    shared      the numbers that all agents have: `steps`, `exchanges`, the method's `scalars`,
                push-sum `weights`, the last `start` if the members have changed, and each agent's
                `rows`, or None if agents count equally
    traffic     the network's counts
    vectors     {name: {parameter number: [agents, *parameter shape]}}
    extra       {name: [agents, ...]}: an estimator's tables, a sketch's factors, a message under way
    references  {stream: [agents, slots, size]}, what quantized messages have added up to
    inner       the same for a wrapped torchdec method, if there is one
    checksums   of the model's tensors
    shard       this process's place in its agent, if the parameters are sharded
    fits_all    true if every agent has this state

torch.distributed.checkpoint drops all keys but "state" and "param_groups". It therefore gets this
state in the first group too, inside a tuple, which it stores whole.

A state without `rows` is of a run that counted agents equally whatever its Sampler. It goes on so:
the scalar `counts_agents` is set when it is loaded.

Format 1 has `draws` for `exchanges`, and the scalars beside it. PG-EXTRA, P2D2 and DDA had other
vectors, which their `_upgrade` converts.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import torch

from torchdec._utils.errors import InputError, named

FORMAT = 2
COUNTS_AGENTS = "counts_agents"
KEY = "torchdec"
DISTRIBUTED_CHECKPOINT = ("torch.distributed.checkpoint.state_dict",)

State = dict[str, Any]


def key_in_group(shard: list[int] | None) -> str:
    return KEY if shard is None else f"{KEY} {shard}"


def out_of_group(state_dict: State, shard: list[int] | None) -> State:
    first, *others = state_dict.get("param_groups") or [{}]
    if key_in_group(shard) not in first:
        return state_dict
    groups = [{key: value for key, value in first.items() if key != key_in_group(shard)}, *others]
    return {**state_dict, "param_groups": groups, KEY: first[key_in_group(shard)][0]}


def check_origin(state: State | None, method: str, agents: range, shard: list[int] | None) -> State:
    """Refuse a state that another method, other agents or a later release saved."""
    if state is None:
        raise InputError(
            f"this state was not saved by {method}; load a plain optimizer's state into `optimizer.optimizer`"
        )
    if state["format"] not in range(1, FORMAT + 1):
        raise InputError(f"the state has format {state['format']}, and this torchdec reads up to {FORMAT}; upgrade it")
    if state["method"] != method:
        raise InputError(f"the state was saved by {state['method']}, not by {method}")
    first, stop = state["agents"]
    if state.get("shard") != shard:
        raise InputError(
            f"the state is of shard {state.get('shard')}, not of {shard}; save and load one file a process"
        )
    fits_all = state.get("fits_all") or not any(map(state.get, ("vectors", "extra", "references")))
    if stop - first != len(agents) or not (fits_all or first == agents.start):
        raise InputError(
            f"the state belongs to {named(range(first, stop))}, and this process holds "
            f"{named(agents)}; {method} keeps a different state on each agent, so save and load one "
            "file a process, or use torchdec.lightning or torchdec.huggingface"
        )
    return dict(state)


def check_vectors(state: State, names: Collection[str], shapes: Sequence[torch.Size]) -> None:
    """Refuse a state that lacks these vectors, or whose parameters have other shapes."""
    if set(names) != set(state["vectors"]):
        raise InputError(f"the state holds {sorted(state['vectors'])}, but these settings need {sorted(names)}")
    for parts in state["vectors"].values():
        for k, tensor in parts.items():
            if k >= len(shapes) or tensor.shape != shapes[k]:
                raise InputError(f"the state's parameter {k}, of shape {tuple(tensor.shape[1:])}, is not this model's")


def upgraded_shared(shared: State) -> State:
    """The branch "shared" of format 1 as that of format 2."""
    scalars = dict(shared)
    result = {"steps": scalars.pop("steps"), "exchanges": scalars.pop("draws")}
    if "weights" in scalars:
        result["weights"] = scalars.pop("weights")
    return {**result, "scalars": scalars}
