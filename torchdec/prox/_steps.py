"""The step that an optimizer effectively takes, which is the step its prox must have.

At a minimum, x = prox(x − t · g, t). An optimizer that moves by t · g under a steady gradient g
but has a prox step other than t settles at the minimum of a differently weighted penalty.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adagrad, Adam, AdamW, NAdam, Optimizer, RMSprop

from torchdec.prox._operator import Step

ParamGroup = dict[str, Any]
KNOWN_OPTIMIZERS = (SGD, Adam, AdamW, NAdam, RMSprop, Adagrad)


def effective_step(optimizer: Optimizer, group: ParamGroup, param: Tensor) -> Step | None:
    """A number, a tensor with one step an entry, or None for an optimizer that is not known."""
    if not isinstance(optimizer, KNOWN_OPTIMIZERS):
        return None
    lr: Step = float(group["lr"])
    if isinstance(optimizer, SGD):
        beta = group["momentum"]
        return lr * (1 - group["dampening"]) / (1 - beta) if beta else lr
    state = optimizer.state.get(param)
    if not state:
        return 0.0  # the parameter has had no gradient yet
    count = state["step"]
    if not isinstance(count, Tensor) or count.is_cpu:  # reading it from a GPU would stall
        count = float(count)
        if not count:
            return 0.0
    if isinstance(optimizer, Adagrad):
        lr = lr / (1 + (count - 1) * group["lr_decay"])
        square = state["sum"]
    elif isinstance(optimizer, RMSprop):
        lr = lr / (1 - group["momentum"])
        square = state["square_avg"]
        if group["centered"]:
            square = torch.addcmul(square, state["grad_avg"], state["grad_avg"], value=-1).clamp_min_(0)
    else:
        square = state["max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"]
        square = square / (1 - float(group["betas"][1]) ** count)
    step = square.sqrt().add_(group["eps"]).reciprocal_().mul_(lr)
    return torch.where(count > 0, step, 0.0) if isinstance(count, Tensor) else step
