"""Constraints, whose proximal map is the projection on their set."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchdec._utils.errors import InputError, number
from torchdec.prox._metric import rows_and_relative_steps, secular_root, threshold
from torchdec.prox._operator import Batched, Step, indicator, is_per_entry


class Box(Batched):
    """lower ≤ x ≤ upper in every entry. Either bound may be infinite."""

    separable = constraint = True

    def __init__(self, lower: float, upper: float) -> None:
        self.lower = lower if lower == -math.inf else number("lower", lower)
        self.upper = upper if upper == math.inf else number("upper", upper)
        if self.lower > self.upper:
            raise InputError(f"the box is empty: lower={lower} is above upper={upper}")

    def value(self, x: Tensor) -> Tensor:
        return indicator((x - self.prox(x)).abs().max(), float(x.detach().abs().max()))

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        x.clamp_(self.lower, self.upper)


class NonNegative(Box):
    """x ≥ 0 in every entry."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


class _Sized(Batched):
    constraint = diagonal_metric = True

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius, above=0)


class L2Ball(_Sized):
    """‖x‖₂ ≤ radius."""

    def value(self, x: Tensor) -> Tensor:
        return indicator(torch.linalg.vector_norm(x) - self.radius, self.radius)

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        if is_per_entry(step):  # x / (1 + ν t), with the least multiplier ν that brings it into the ball
            rows, steps = rows_and_relative_steps(x, step)
            multiplier = secular_root(rows / self.radius / steps, 1 / steps, x.dtype)
            x.copy_((rows / (1 + multiplier * steps)).view(x.shape))
        else:
            norms = torch.linalg.vector_norm(x.reshape(len(x), -1), dim=1)
            x.mul_(_spread((self.radius / norms).clamp_max_(1), x))


class L1Ball(_Sized):
    """‖x‖₁ ≤ radius."""

    def value(self, x: Tensor) -> Tensor:
        return indicator(x.abs().sum() - self.radius, self.radius)

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        sizes = x.abs()
        # Inside the ball the sort can be saved, but a GPU would stall to find that out.
        if not x.is_cpu or bool((sizes.reshape(len(x), -1).sum(1) > self.radius).any()):
            level = _level(sizes, step, self.radius).clamp_min_(0)
            x.sub_(x.clamp(-level, level))


class Simplex(_Sized):
    """x ≥ 0, with entries that sum to `radius`."""

    def value(self, x: Tensor) -> Tensor:
        return indicator(torch.maximum((x.sum() - self.radius).abs(), -x.min()), self.radius)

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        x.sub_(_level(x, step, self.radius)).clamp_min_(0)


def _level(x: Tensor, step: Step, total: float) -> Tensor:
    """For each agent, the multiple of the step above which the parts of x sum to `total`."""
    if is_per_entry(step):
        rows, steps = rows_and_relative_steps(x, step)
        return (threshold(rows, steps, total) * steps).view(x.shape)
    ordered = x.reshape(len(x), -1).to(torch.promote_types(x.dtype, torch.float32)).sort(descending=True).values
    counts = torch.arange(1, ordered.shape[1] + 1, device=x.device)
    return _spread(((ordered.cumsum(1) - total) / counts).amax(1), x).to(x.dtype)


def _spread(per_agent: Tensor, like: Tensor) -> Tensor:
    return per_agent.view(-1, *[1] * (like.ndim - 1))
