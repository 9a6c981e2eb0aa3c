"""A method's named vectors, each [local agents, size]."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Literal

import torch
from torch import Tensor

from torchdec.optim.core.flat import Flat

#: State that begins as "zeros" or as the "start" point, or "scratch" that is not kept.
Kind = Literal["zeros", "start", "scratch"]
#: Vectors by name and parameter number, which does not depend on the flat layout.
ByParameter = dict[str, dict[int, Tensor]]


class Vectors(SimpleNamespace):
    def __setattr__(self, name: str, value: Tensor) -> None:
        # Views, messages and saved state all point at the first tensor, so `self.vector.m = ...` copies into it.
        if name not in vars(self):
            super().__setattr__(name, value)
        elif value is not vars(self)[name]:
            vars(self)[name].copy_(value)


def allocate(vectors: Vectors, names: Sequence[str], message: Sequence[str], like: Tensor) -> None:
    """Replace the vectors by new zeros. Those of the `message` lie side by side in a vector of that name."""
    tensors = vars(vectors)
    tensors.clear()
    if message:
        tensors["message"] = like.new_zeros(len(like), len(message) * like.shape[1])
        tensors.update(zip(message, tensors["message"].chunk(len(message), dim=1), strict=True))
    for name in names:
        if name not in message:
            tensors[name] = torch.zeros_like(like)


def by_parameter(rows: Tensor, flat: Flat, params: Sequence[Tensor]) -> dict[int, Tensor]:
    """Views of a vector's parts, [local agents, *shape], by the number that each parameter has among `params`."""
    numbers = {param: k for k, param in enumerate(params)}
    return {numbers[param]: flat.with_axis(view) for param, view in zip(flat.params, flat.views(rows), strict=True)}


def restore(views: ByParameter, saved: Mapping[str, Mapping[int, Tensor]]) -> None:
    """Copy into the views whatever was saved for them."""
    for name, parts in views.items():
        for k, view in parts.items():
            if k in saved.get(name, {}):
                view.copy_(saved[name][k])


def absorb(total: Tensor, carry: Tensor, scratch: Tensor) -> Tensor:
    """Add `carry` to `total`, and leave in `carry` what rounding kept out (Kahan's summation)."""
    scratch.copy_(total)
    total.add_(carry)
    carry.add_(scratch.sub_(total))
    return total
