"""Operators attached to parameters, and how they follow a copy of the parameter.

Pickled models name `Hook`, `attach` and `_bare` by this module's path.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import partial

from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec.prox import _plain
from torchdec.prox._operator import Operator
from torchdec.prox._span import ATTRIBUTE, Span, hook_of, is_stacked, mark_stacked

_ATTRIBUTES = (ATTRIBUTE, "__deepcopy__", "__reduce_ex__")


class Hook(Span):
    """The handle that `register` returns."""

    def remove(self) -> None:
        """Take the operator off its parameters."""
        for param in self.params:
            if hook_of(param) is self:
                for name in _ATTRIBUTES:
                    delattr(param, name)
        _plain.forget(self)

    def __enter__(self) -> Hook:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickles of the first release have these names with an underscore.
        vars(self).update({k.lstrip("_"): value for k, value in state.items() if k != "_stacked"})


def register(params: Tensor | Iterable[Tensor], operator: Operator) -> Hook:
    """Have every optimizer step on these parameters end with the operator's prox.

    It works with torchdec's methods and with a plain `torch.optim` optimizer, and follows the
    parameters through `copy.deepcopy` and `torchdec.replicate`. An operator that is not separable
    sees several parameters as one flat vector.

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
                f"the parameter already has {earlier.operator!r}, and two proxes in a row are not "
                "the prox of the sum; remove that one, or write one operator for both"
            )
    hook = Hook(list(dict.fromkeys(given)), operator)
    _check_shapes(hook)
    for param in hook.params:
        attach(param, hook)
    return hook


def _check_shapes(hook: Hook) -> None:
    """Refuse shapes that the operator takes neither as they are nor without an axis of agents.

    Only an optimizer's network can tell whether a tensor that was stacked by hand has that axis.
    """
    stacked = is_stacked(hook.params[0])
    try:
        hook.check_shapes(stacked)
    except Exception as refusal:  # a user's operator may refuse in any way
        if stacked or any(param.ndim < 2 for param in hook.params):
            raise
        try:
            hook.check_shapes(stacked=True)
        except Exception:
            raise refusal from None


def attach(param: Tensor, hook: Span) -> None:
    """Put the hook on the parameter, and replace its own copying, which drops attributes."""
    _plain.watch(hook)
    for name, value in zip(_ATTRIBUTES, (hook, partial(_deepcopy, param), partial(_reduce, param)), strict=True):
        setattr(param, name, value)


def _bare(kind: type, data: Tensor, requires_grad: bool, stacked: bool = False) -> Tensor:
    param = kind(data, requires_grad) if kind is not Tensor else data.requires_grad_(requires_grad)
    if stacked:
        mark_stacked([param])
    return param


def _deepcopy(param: Tensor, memo: dict[int, object]) -> Tensor:
    memo[id(param)] = result = _bare(type(param), param.detach().clone(), param.requires_grad, is_stacked(param))
    attach(result, copy.deepcopy(getattr(param, ATTRIBUTE), memo))
    return result


def _reduce(param: Tensor, protocol: int) -> tuple[object, ...]:
    arguments = type(param), param.detach(), param.requires_grad, is_stacked(param)
    return _bare, arguments, hook_of(param), None, None, attach
