"""Running the hooks at the end of an optimizer's step, and refusing beforehand those that would not be exact."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from torch import Tensor
from torch.optim import SGD, Optimizer

from torchdec._utils.errors import InputError
from torchdec.prox._operator import Step
from torchdec.prox._span import Span, hook_of, hooks_of, is_one_step
from torchdec.prox._steps import ParamGroup, has_known_step, has_own_rule, step_of, unknown_step


def hooked(optimizer: Optimizer) -> dict[Tensor, ParamGroup]:
    """The optimizer's unfrozen parameters that have a hook, each with its group."""
    return {
        param: group
        for group in optimizer.param_groups
        for param in group["params"]
        if param.requires_grad and hook_of(param) is not None
    }


def check_hooks(optimizer: Optimizer, groups: dict[Tensor, ParamGroup]) -> None:
    """Before a step, refuse what `apply_hooks` would refuse after it.

    An optimizer's own `effective_step` may need the state of that step, and so is not asked yet.
    """
    if groups and not has_known_step(type(optimizer)):
        raise unknown_step(optimizer)
    for hook in hooks_of(groups):
        params = [param for param in hook.params if param in groups]
        hook.check_whole(len(params))
        if hook.takes_steps_per_entry or has_own_rule(type(optimizer)):
            continue
        if not (isinstance(optimizer, SGD) and is_one_step(_steps(optimizer, groups, params))):
            raise _several_steps(optimizer, hook)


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
        steps = _steps(optimizer, groups, params)
        if not (hook.takes_steps_per_entry or is_one_step(steps)):
            raise _several_steps(optimizer, hook)
        hook.apply([stand_in(param) for param in params], steps)


def _steps(optimizer: Optimizer, groups: dict[Tensor, ParamGroup], params: list[Tensor]) -> list[Step]:
    return [step_of(optimizer, groups[param], param) for param in params]


def _several_steps(optimizer: Optimizer, hook: Span) -> InputError:
    return InputError(
        f"the prox of {type(hook.operator).__name__} takes one step for all entries, and {type(optimizer).__name__} "
        "takes different ones here, so the run would settle away from the optimum. Train these parameters "
        "with SGD at one rate, with or without momentum, or use an operator that has `diagonal_metric`"
    )
