"""What each agent saves beside a tool's checkpoint, which holds the mean model.

It is a `torch.save` of an `AgentFile`. All processes call these functions together.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, cast

from torch import Tensor

from torchdec._integrations.checksums import differing_tensors
from torchdec._utils.errors import InputError
from torchdec.network import Network

FORMAT = 1


class AgentFile(TypedDict):
    format: int
    agents: int  # how many there were
    weights: dict[str, Tensor]  # the entries of the model's state_dict in which they differed
    optimizers: list[dict[str, object]]  # the state_dict of each
    tool: dict[str, Any]  # what else the tool keeps for each process, such as a GradScaler's state


def contents(
    network: Network,
    state: Mapping[str, object],
    optimizers: list[dict[str, object]],
    tool: dict[str, object],
) -> AgentFile:
    weights = differing_tensors(state, network)
    return AgentFile(format=FORMAT, agents=network.agents, weights=weights, optimizers=optimizers, tool=tool)


def read(network: Network, paths: Sequence[str], load: Callable[[str], object]) -> AgentFile:
    """The first of the files that exists. All refuse together if one has none that fits."""
    with network.members.refusing_together():
        for path in paths:
            try:
                own = cast(AgentFile, load(path))
                break
            except FileNotFoundError:
                continue
        else:
            raise InputError(
                f"cannot resume: {paths[0]} is missing. Each agent needs its own file beside the "
                "checkpoint, and there must be as many agents as before. To start anew from the "
                "mean model, load its weights only"
            )
        if own["format"] > FORMAT:
            raise InputError(f"{path} has format {own['format']}, and this torchdec reads {FORMAT}; upgrade it")
        if own["agents"] != network.agents:
            raise InputError(f"cannot resume: {path} is one of {own['agents']} agents, and there are {network.agents}")
    return own
