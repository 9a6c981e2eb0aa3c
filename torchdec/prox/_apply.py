"""Running the hooks at the end of an optimizer's step."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import warn
from torchdec.prox._operator import Batched, Step
from torchdec.prox._span import Span, hook_of
from torchdec.prox._steps import ParamGroup, effective_step


def hooked(optimizer: Optimizer) -> dict[Tensor, ParamGroup]:
    """The optimizer's unfrozen parameters that have a hook, each with its group."""
    return {
        param: group
        for group in optimizer.param_groups
        for param in group["params"]
        if param.requires_grad and hook_of(param) is not None
    }


def apply_hooks(
    optimizer: Optimizer,
    hooks: Iterable[Span],
    groups: dict[Tensor, ParamGroup],
    stand_in: Callable[[Tensor], Tensor],
) -> None:
    """Apply these hooks with the optimizer's effective step.

    Args:
        groups: The parameters to apply them to, as `hooked` gives them.
        stand_in: Gives the tensor, [agents, ...], to change in place of a parameter.
    """
    for hook in hooks:
        params = [param for param in hook.params if param in groups]
        if not params:
            continue
        hook.check_whole(len(params))
        steps = [_step(optimizer, groups[param], param) for param in params]
        if not hook.operator.separable:
            steps = [_one_step(optimizer, hook, steps)] * len(steps)
        hook.apply([stand_in(param) for param in params], steps)


def _step(optimizer: Optimizer, group: ParamGroup, param: Tensor) -> Step:
    if (step := effective_step(optimizer, group, param)) is not None:
        return step
    _warn_once(optimizer, f"the effective step of {type(optimizer).__name__} is not known, so the prox uses lr")
    return float(group["lr"])


def _one_step(optimizer: Optimizer, hook: Span, steps: list[Step]) -> Step:
    tensors = [step for step in steps if isinstance(step, Tensor)]
    numbers = [step for step in steps if not isinstance(step, Tensor)]
    if not tensors and len(set(numbers)) == 1:
        return numbers[0]
    _warn_once(
        optimizer,
        f"{type(hook.operator).__name__} takes one step for all entries, but {type(optimizer).__name__} "
        "has several here, so the prox uses their harmonic mean",
    )
    if 0 in numbers:
        return 0.0
    count = len(numbers) + sum(step.numel() for step in tensors)
    inverses = sum(1 / step for step in numbers) + sum(
        step.reciprocal().sum(dtype=torch.promote_types(step.dtype, torch.float32)) for step in tensors
    )
    # The built-in operators take a scalar tensor, which spares a GPU the wait for its value.
    return count / inverses if isinstance(hook.operator, Batched) else float(count / inverses)


def _warn_once(optimizer: Optimizer, cause: str) -> None:
    if not vars(optimizer).get("_torchdec_warned"):
        vars(optimizer)["_torchdec_warned"] = True
        warn(f"{cause}; the run may settle away from the optimum of the penalised loss")
