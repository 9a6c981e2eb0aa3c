"""Operators attached to parameters, and how they follow a copy of the parameter."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdec._errors import InputError
from torchdec.prox._operator import Operator, Step

STACKED = "_torchdec_stacked"  # the attribute by which `replicate` marks its parameters
_ATTRIBUTES = ("_torchdec_hook", "__deepcopy__", "__reduce_ex__")


class Hook:
    """One operator on one or more parameters. It is the handle that `register` returns."""

    def __init__(self, params: list[Tensor], operator: Operator) -> None:
        self._params, self._operator = params, operator
        self._stacked = hasattr(params[0], STACKED)  # whether the parameters have a leading axis of agents

    def remove(self) -> None:
        """Take the operator off its parameters."""
        for param in self._params:
            if hook_of(param) is self:
                for name in _ATTRIBUTES:
                    delattr(param, name)

    def __enter__(self) -> Hook:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _apply(self, tensors: Sequence[Tensor], steps: Sequence[Step]) -> None:
        """Apply the prox in place to stand-ins for the parameters, each [agents, ...]."""
        if self._operator.separable or len(tensors) == 1:
            for tensor, step in zip(tensors, steps, strict=True):
                self._operator._apply(tensor, step)
            return
        rows = [tensor.reshape(len(tensor), -1) for tensor in tensors]
        joined = torch.cat(rows, 1)
        self._operator._apply(joined, steps[0])
        for tensor, part in zip(tensors, joined.split([row.shape[1] for row in rows], 1), strict=True):
            tensor.copy_(part.reshape(tensor.shape))

    def _value(self, tensors: Sequence[Tensor]) -> Tensor:
        """The penalty at one agent's stand-ins for the parameters."""
        if self._operator.separable or len(tensors) == 1:
            return torch.stack([torch.as_tensor(self._operator.value(tensor)) for tensor in tensors]).sum()
        return self._operator.value(torch.cat([tensor.flatten() for tensor in tensors]))


def register(params: Tensor | Iterable[Tensor], operator: Operator) -> Hook:
    """Have every optimizer step on these parameters end with the operator's prox.

    It works with torchdec's methods and with a plain `torch.optim` optimizer, and follows the parameters
    through `copy.deepcopy` and `torchdec.replicate`. An operator that is not separable sees several
    parameters as one flat vector.

    Returns:
        A handle whose `remove()` takes the operator off again.

    Example:
        >>> weight = torch.nn.Parameter(torch.tensor([1.0, 0.1]))
        >>> handle = register(weight, torchdec.prox.L1(0.5))
        >>> weight.grad = torch.zeros(2)
        >>> _ = torch.optim.SGD([weight], lr=1.0).step()
        >>> weight.tolist()
        [0.5, 0.0]
    """
    if not isinstance(operator, Operator):
        raise InputError(f"the operator must be an instance of torchdec.prox.Operator, got {operator!r}")
    given = list(params) if isinstance(params, Iterable) and not isinstance(params, Tensor) else [params]
    if not given:
        raise InputError("register got no parameters")
    for param in given:
        if not (isinstance(param, Tensor) and param.is_leaf and param.is_floating_point()):
            raise InputError(
                f"a prox hook goes on floating-point parameters, not on a {type(param).__name__} "
                "that is none, or is computed from one"
            )
        if (earlier := hook_of(param)) is not None:
            raise InputError(
                f"the parameter already has {earlier._operator!r}, and two proxes in a row are not the prox "
                "of the sum; remove that one, or write one operator for both"
            )
    hook = Hook(list(dict.fromkeys(given)), operator)
    # This refuses a shape that the operator cannot take.
    hook._value([param.detach()[0] if hook._stacked else param.detach() for param in hook._params])
    for param in hook._params:
        attach(param, hook)
    return hook


def hook_of(param: Tensor) -> Hook | None:
    return getattr(param, "_torchdec_hook", None)


def hooks_of(params: Iterable[Tensor]) -> list[Hook]:
    """The hooks on these parameters, each once."""
    return list(dict.fromkeys(hook for param in params if (hook := hook_of(param)) is not None))


def attach(param: Tensor, hook: Hook) -> None:
    """Put the hook on the parameter. A Parameter's own copying drops attributes, so that is replaced too."""
    from torchdec.prox._apply import watch_plain_optimizers

    watch_plain_optimizers()
    for name, value in zip(_ATTRIBUTES, (hook, partial(_deepcopy, param), partial(_reduce, param)), strict=True):
        setattr(param, name, value)


def _bare(kind: type, data: Tensor, requires_grad: bool) -> Tensor:
    return kind(data, requires_grad) if kind is not Tensor else data.requires_grad_(requires_grad)


def _deepcopy(param: Tensor, memo: dict[int, Any]) -> Tensor:
    memo[id(param)] = result = _bare(type(param), param.detach().clone(), param.requires_grad)
    attach(result, copy.deepcopy(param._torchdec_hook, memo))  # type: ignore[attr-defined]
    return result


def _reduce(param: Tensor, protocol: int) -> tuple[Any, ...]:
    return _bare, (type(param), param.detach(), param.requires_grad), hook_of(param), None, None, attach
