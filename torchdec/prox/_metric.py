"""The scalar searches that give a prox in a diagonal metric, where each entry has a step of its own.

All work on the last axis, and in float64, since Adam's steps differ by many orders of magnitude.
"""

from __future__ import annotations

import torch
from torch import Tensor

LEAST_STEP = 1e-150  # stands in for 0, and can be divided by


def rows_and_relative_steps(x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Both as [agents, entries], with each agent's longest step at 1: a projection depends on their ratios only.

    An entry with a step of 0 then moves only if the others cannot meet the constraint.
    """
    steps = step.expand_as(x).reshape(len(x), -1).double().clamp_min(LEAST_STEP)
    return x.reshape(len(x), -1).double(), steps.div_(steps.amax(1, keepdim=True)).clamp_min_(LEAST_STEP)


def threshold(x: Tensor, steps: Tensor, total: float) -> Tensor:
    """The θ at which the positive parts of x − θ · steps sum to `total`."""
    order = (x / steps).argsort(descending=True)
    return ((x.gather(-1, order).cumsum(-1) - total) / steps.gather(-1, order).cumsum(-1)).amax(-1, keepdim=True)


def secular_root(a: Tensor, d: Tensor, dtype: torch.dtype) -> Tensor:
    """The least s ≥ 0 with ‖a / (s + d)‖ ≤ 1, for d > 0, to the precision of `dtype`.

    This is the secular equation of trust-region methods. 1 / ‖a / (s + d)‖ is concave and nearly
    linear in s, so Newton's method on it rises to the root from below, as a rule in a few iterations.
    A GPU runs a fixed number, which is enough where d spans up to 30 orders of magnitude.
    """
    tolerance, iterations = (1e-15, 64) if dtype == torch.float64 else (1e-8, 32)
    squares, shifted = a.abs().sub_(d), torch.empty_like(a)
    s = squares.amax(-1, keepdim=True).clamp_min_(0)  # from here on no ratio is above 1
    for _ in range(256 if a.is_cpu else iterations):
        torch.div(a, torch.add(s, d, out=shifted), out=squares).square_()
        total = squares.sum(-1, keepdim=True)
        excess = total.sqrt() - 1
        is_short = excess > tolerance
        if a.is_cpu and not is_short.any():  # a GPU would stall to find that out
            break
        slope = squares.div_(shifted).sum(-1, keepdim=True)
        s += torch.where(is_short, excess * total / slope, 0.0)
    return s
