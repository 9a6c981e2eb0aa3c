"""The step that an optimizer effectively takes, which is the step its prox must have.

At a minimum, x = prox(x − t · g, t). An optimizer that moves by t · g under a steady gradient g
but has a prox step other than t settles at the minimum of a differently weighted penalty.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adadelta, Adagrad, Adam, Adamax, AdamW, NAdam, Optimizer, RAdam, RMSprop

from torchdec._utils.errors import InputError
from torchdec.prox._operator import Step

ParamGroup = dict[str, Any]
State = dict[str, Tensor]


def _adam(lr: float, group: ParamGroup, state: State, count: Step) -> Tensor:
    square = _wide(state["max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"])
    return _over_root(lr, square / (1 - float(group["betas"][1]) ** count), group["eps"])


def _radam(lr: float, group: ParamGroup, state: State, count: Step) -> Tensor:
    beta, square = float(group["betas"][1]), _wide(state["exp_avg_sq"])
    bias = torch.as_tensor(1 - beta**count, dtype=torch.float64)
    limit = 2 / (1 - beta) - 1
    rho = limit - 2 * count * beta**count / bias
    rectifier = ((rho - 4) * (rho - 2) * limit / ((limit - 4) * (limit - 2) * rho)).sqrt()
    adaptive = _over_root(lr * rectifier * bias.sqrt(), square, group["eps"])
    return adaptive.nan_to_num_().mul_(rho > 5).add_(lr * (rho <= 5).double())  # its first steps are SGD's


def _adamax(lr: float, group: ParamGroup, state: State, count: Step) -> Tensor:
    return lr / _wide(state["exp_inf"])


def _rmsprop(lr: float, group: ParamGroup, state: State, count: Step) -> Tensor:
    square = _wide(state["square_avg"])
    if group["centered"]:
        square = torch.addcmul(square, state["grad_avg"], state["grad_avg"], value=-1).clamp_min_(0)
    return _over_root(lr / (1 - group["momentum"]), square, group["eps"])


def _adagrad(lr: float, group: ParamGroup, state: State, count: Step) -> Tensor:
    return _over_root(lr / (1 + (count - 1) * group["lr_decay"]), _wide(state["sum"]), group["eps"])


def _adadelta(lr: float, group: ParamGroup, state: State, count: Step) -> Tensor:
    moves, gradients = _wide(state["acc_delta"]) + group["eps"], _wide(state["square_avg"]) + group["eps"]
    return moves.div_(gradients).sqrt_().mul_(lr)


def _over_root(lr: Step, square: Tensor, eps: float) -> Tensor:
    return square.sqrt().add_(eps).reciprocal_().mul_(lr)


def _wide(state: Tensor) -> Tensor:
    """lr / ε is beyond float16."""
    return state.to(torch.promote_types(state.dtype, torch.float32))


_ADAPTIVE: dict[type[Optimizer], Callable[[float, ParamGroup, State, Step], Tensor]] = {
    Adam: _adam,
    AdamW: _adam,
    NAdam: _adam,
    RAdam: _radam,
    Adamax: _adamax,
    RMSprop: _rmsprop,
    Adagrad: _adagrad,
    Adadelta: _adadelta,
}
_KNOWN: tuple[type[Optimizer], ...] = (SGD, *_ADAPTIVE)


def effective_step(optimizer: Optimizer, group: ParamGroup, param: Tensor) -> Step:
    """The t by which one of torch's optimizers has just moved `param` by t · g, were its gradient g steady.

    It is a number, or a tensor with a step for each entry. An optimizer of your own takes prox hooks
    once it has a method of this name. A subclass that keeps its base's update can take this one.

    Example:
        >>> class Counting(torch.optim.Adam):
        ...     effective_step = torchdec.prox.effective_step
        ...     def step(self, closure=None):
        ...         self.calls = getattr(self, "calls", 0) + 1
        ...         return super().step(closure)
    """
    base = _known_base(type(optimizer))
    if base is None:
        raise unknown_step(optimizer)
    lr = float(group["lr"])
    if base is SGD:
        beta = group["momentum"]
        return lr * (1 - group["dampening"]) / (1 - beta) if beta else lr
    state = optimizer.state.get(param)
    if not state:
        return 0.0  # the parameter has had no gradient yet
    count = state["step"]
    if isinstance(count, Tensor) and not count.is_cpu:  # reading it from a GPU would stall
        return torch.where(count > 0, _ADAPTIVE[base](lr, group, state, count), 0.0)
    return _ADAPTIVE[base](lr, group, state, float(count)) if count else 0.0


def step_of(optimizer: Optimizer, group: ParamGroup, param: Tensor) -> Step:
    """The step that the optimizer declares, or else that of its kind."""
    if not has_known_step(type(optimizer)):
        raise unknown_step(optimizer)
    return getattr(type(optimizer), "effective_step", effective_step)(optimizer, group, param)


def has_own_rule(kind: type) -> bool:
    return getattr(kind, "effective_step", effective_step) is not effective_step


def has_known_step(kind: type) -> bool:
    if has_own_rule(kind):
        return True
    return _known_base(kind) is not None and (hasattr(kind, "effective_step") or not _overrides_step(kind))


def unknown_step(optimizer: Optimizer) -> InputError:
    name, base = type(optimizer).__name__, _known_base(type(optimizer))
    reason = "a prox hook needs the step that the optimizer takes, or the run settles away from the optimum"
    if base is not None:
        return InputError(
            f"{reason}, and {name} overrides {base.__name__}.step. If it keeps that update, give the class "
            "`effective_step = torchdec.prox.effective_step`; if not, a method effective_step(group, param)"
        )
    known = ", ".join(kind.__name__ for kind in _KNOWN)
    return InputError(
        f"{reason}, and that of {name} is not known. Use one of {known}, "
        "or give the class a method effective_step(group, param)"
    )


def _known_base(kind: type) -> type[Optimizer] | None:
    return next((base for base in kind.__mro__ if base in _KNOWN), None)


@functools.lru_cache(maxsize=64)
def _overrides_step(kind: type[Optimizer]) -> bool:
    """Whether code other than torch's and torchdec's runs in its step. torch wraps that of every class."""

    def is_foreign(function: object) -> bool:
        module = getattr(function, "__globals__", {}).get("__name__", "")
        return module.partition(".")[0] not in ("torch", "torchdec")

    return is_foreign(inspect.unwrap(kind.step, stop=is_foreign))
