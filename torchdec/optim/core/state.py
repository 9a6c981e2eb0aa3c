"""What a method has learnt: its counters and its named vectors, each [local agents, size]."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchdec._utils.errors import one_of
from torchdec.network.internal import StepCount
from torchdec.optim.core.flat import Flat

#: How a vector begins, and what a change of members does to it.
Kind = Literal[
    "zeros",  # begins at 0, and is reset to 0
    "start",  # begins at the starting point, and is reset to the current point
    "kept",  # begins at 0; each agent keeps its own, and one that joins has 0
    "shared",  # begins at 0; equal on all agents, and handed to whoever joins
    "anchor",  # as "shared", but it begins at the starting point, and the agents step away from it
    "scratch",  # holds nothing between steps, and is not saved
]
#: The kinds that are equal on all agents, and those that outlive a change of members.
REPLICATED: tuple[Kind, ...] = ("shared", "anchor")
LASTING: tuple[Kind, ...] = ("kept", *REPLICATED)
#: Vectors by name and parameter number, which does not depend on the flat layout.
ByParameter = dict[str, dict[int, Tensor]]


class Start(NamedTuple):
    """When a method last started from its current point, and with which agents; None for all."""

    step: int = 0
    agents: list[int] | None = None


#: The state no longer fits that of any other agent, so the method must start again.
BROKEN = Start(0, [])


class Vectors(SimpleNamespace):
    def __setattr__(self, name: str, value: Tensor) -> None:
        # Views and messages point at the first tensor, so `self.vector.m = ...` copies into it.
        if name not in vars(self):
            super().__setattr__(name, value)
        elif value is not vars(self)[name]:
            vars(self)[name].copy_(value)


class MethodState(StepCount):
    """
    Attributes:
        scalars: Plain numbers that are the same on all agents.
        was_loaded: Whether it has been loaded since the agents last compared theirs.
    """

    def __init__(self, kinds: Mapping[str, Kind], message: Sequence[str]) -> None:
        super().__init__()
        for name, kind in kinds.items():
            one_of(f"the kind of the vector {name!r}", kind, get_args(Kind))
        self._kinds, self._message = kinds, message
        self.vectors = Vectors()
        self.scalars: dict[str, Any] = {}
        self.start = Start()
        self.was_loaded = False

    def of_kind(self, *kinds: Kind) -> dict[str, Tensor]:
        tensors = vars(self.vectors)
        return {name: tensors[name] for name, kind in self._kinds.items() if kind in kinds}

    def allocate(self, x: Tensor) -> None:
        """Replace the vectors by new ones. Those of the message lie side by side in "message"."""
        tensors, parts = vars(self.vectors), len(self._message)
        tensors.clear()
        if parts:
            tensors["message"] = x.new_zeros(len(x), parts * x.shape[1])
            tensors.update(zip(self._message, tensors["message"].chunk(parts, dim=1), strict=True))
        tensors.update({name: torch.zeros_like(x) for name in self._kinds if name not in tensors})
        self.begin_at(x)

    def begin_at(self, x: Tensor) -> None:
        for vector in self.of_kind("start").values():
            vector.copy_(x)
        for anchor in self.of_kind("anchor").values():  # the rows' mean, which is exact if they are equal
            anchor.copy_(torch.sub(x, x[:1], out=anchor).mean(0).add_(x[0]) if len(x) > 1 else x)

    def start_again(self, x: Tensor, agents: list[int] | None) -> None:
        self.start = Start(self.group_steps, agents)
        for vector in self.of_kind("zeros").values():
            vector.zero_()
        for vector in self.of_kind("start").values():
            vector.copy_(x)

    def by_parameter(self, flat: Flat, params: Sequence[Tensor]) -> ByParameter:
        """Views of the saved vectors' parts, [local agents, *shape], by their places in `params`."""
        numbers = {param: k for k, param in enumerate(params)}
        return {
            name: {numbers[p]: flat.with_axis(view) for p, view in zip(flat.params, flat.views(rows), strict=True)}
            for name, rows in self.of_kind("zeros", "start", *LASTING).items()
        }


def restore(views: ByParameter, saved: ByParameter) -> None:
    """Copy into the views whatever was saved for them."""
    for name, parts in views.items():
        for k, view in parts.items():
            if k in saved.get(name, {}):
                view.copy_(saved[name][k])
