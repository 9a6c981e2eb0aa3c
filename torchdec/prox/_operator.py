"""The interface of a proximal operator."""

from __future__ import annotations

import math
from typing import ClassVar, TypeGuard

import torch
from torch import Tensor

from torchdec._utils.errors import InputError

Step = float | Tensor


def is_per_entry(step: Step) -> TypeGuard[Tensor]:
    return isinstance(step, Tensor) and step.ndim > 0


class Operator:
    """A convex penalty r and its proximal map. Subclass it and write `value` and `prox`.

        prox(x, step) = argmin over u of  r(u) + ‖u − x‖² / (2 · step)

    Both methods see one agent's tensor, in the parameter's ordinary shape.

    Attributes:
        separable: Whether r is a sum over single entries. If so, `step` may be a tensor of one step
            an entry, which Adam needs, and `prox` may be given several agents at once.
        diagonal_metric: Whether `prox` takes such a tensor although r is not separable. It must then
            minimise r(u) + Σ (uᵢ − xᵢ)² / (2 · stepᵢ). Without either, Adam and its kin are refused.
        constraint: Whether r is 0 on a set and infinite outside, so that `prox` is a projection.
    """

    separable: ClassVar[bool] = False
    diagonal_metric: ClassVar[bool] = False
    constraint: ClassVar[bool] = False

    def value(self, x: Tensor) -> Tensor:
        """r(x), as a scalar tensor."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x)")

    def prox(self, x: Tensor, step: Step) -> Tensor:
        """The proximal point, as a new tensor."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step)")

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if isinstance(v, int | float | str))
        return f"{type(self).__name__}({', '.join(settings)})"

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        """Internal: replace each agent's entry of x, [agents, ...], by its proximal point."""
        steps = step.expand_as(x) if is_per_entry(step) else [step] * len(x)
        for part, own in [(x, step)] if self.separable else zip(x, steps, strict=True):
            result = self.prox(part, own)
            if not isinstance(result, Tensor) or result.shape != part.shape:
                raise InputError(f"{type(self).__name__}.prox must return a tensor shaped as its input")
            part.copy_(result)


class Batched(Operator):
    """An operator that is written once, in place and for all agents, as `prox_in_place`."""

    def prox(self, x: Tensor, step: Step = 1.0) -> Tensor:
        result = x.detach().clone()
        self.prox_in_place(result[None], step)
        return result


def indicator(excess: Tensor, scale: float) -> Tensor:
    """0 if a constraint holds up to rounding at the given scale, and infinity otherwise."""
    slack = math.sqrt(torch.finfo(excess.dtype).eps) * max(scale, 1e-3)
    return torch.where(excess <= slack, 0.0, math.inf).to(excess.dtype)
