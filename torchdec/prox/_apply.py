"""Running the hooks at the end of an optimizer's step."""

from __future__ import annotations

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

from torchdec._errors import InputError
from torchdec.prox._hook import Hook, hook_of
from torchdec.prox._operator import Step
from torchdec.prox._steps import effective_step


class _Nesting(threading.local):
    """How many torchdec steps are under way in this thread. The outermost applies the hooks, once."""

    depth = 0


nesting = _Nesting()


def apply_hooks(optimizer: Optimizer, stand_in: Callable[[Tensor], Tensor], *, idle: bool = True) -> None:
    """Apply the hooks on the optimizer's parameters, with its effective step.

    Args:
        stand_in: Gives the tensor, [agents, ...], to change in place of a parameter.
        idle: Whether a hook is applied when none of its parameters has a gradient.
    """
    found: dict[Hook, dict[Tensor, dict[str, Any]]] = {}
    for group in optimizer.param_groups:
        for param in group["params"]:
            if (hook := hook_of(param)) is not None and param.requires_grad:
                found.setdefault(hook, {})[param] = group
    for hook, groups in found.items():
        if idle or any(param.grad is not None for param in groups):
            params = [param for param in hook._params if param in groups]
            check_whole(hook, len(params))
            steps = [_step(optimizer, groups[param], param) for param in params]
            if not hook._operator.separable:
                steps = [_one_step(optimizer, hook, steps)] * len(steps)
            hook._apply([stand_in(param) for param in params], steps)


def check_whole(hook: Hook, trained: int) -> None:
    if trained < len(hook._params) and not hook._operator.separable:
        raise InputError(
            f"{hook._operator!r} spans {len(hook._params)} parameters, but the optimizer trains only {trained} "
            "of them; give it all of them, unfrozen"
        )


@functools.cache
def watch_plain_optimizers() -> None:
    """From now on, optimizers that are not torchdec's apply hooks too."""
    register_optimizer_step_post_hook(torch.compiler.disable(_after_plain_step))


def _after_plain_step(optimizer: Optimizer, *_: Any) -> None:
    if nesting.depth or hasattr(optimizer, "_applies_prox") or getattr(optimizer, "found_inf", False):
        return
    if any(isinstance(value, Optimizer) for value in vars(optimizer).values()):
        return  # a wrapper, whose inner optimizer has applied the hooks
    with torch.no_grad():
        apply_hooks(optimizer, lambda p: p if p._torchdec_hook._stacked else p[None], idle=False)  # type: ignore[attr-defined]


def _step(optimizer: Optimizer, group: dict[str, Any], param: Tensor) -> Step:
    step = effective_step(optimizer, group, param)
    if step is not None:
        return step
    _warn_once(optimizer, f"the effective step of {type(optimizer).__name__} is not known, so the prox uses lr")
    return float(group["lr"])


def _one_step(optimizer: Optimizer, hook: Hook, steps: list[Step]) -> float:
    if not any(isinstance(step, Tensor) for step in steps) and len(set(steps)) == 1:
        return float(steps[0])
    _warn_once(
        optimizer,
        f"{type(hook._operator).__name__} takes one step for all entries, but {type(optimizer).__name__} "
        "has several here, so the prox uses their harmonic mean",
    )
    inverses = torch.cat([torch.as_tensor(step).flatten().reciprocal().cpu() for step in steps])
    return 1 / float(inverses.mean())


def _warn_once(optimizer: Optimizer, cause: str) -> None:
    if not vars(optimizer).get("_torchdec_warned"):
        vars(optimizer)["_torchdec_warned"] = True
        warnings.warn(f"{cause}; the run may settle away from the optimum of the penalised loss", stacklevel=2)
