"""One operator over one or more parameters, and the marks that parameters carry."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec.prox._operator import Operator, Step

ATTRIBUTE = "_torchdec_hook"
_STACKED = "_torchdec_stacked"


class Span:
    """What an optimizer needs of a hook."""

    def __init__(self, params: list[Tensor], operator: Operator) -> None:
        self.params = params
        self.operator = operator

    @property
    def takes_steps_per_entry(self) -> bool:
        return self.operator.separable or self.operator.diagonal_metric

    def apply(self, tensors: Sequence[Tensor], steps: Sequence[Step]) -> None:
        """Apply the prox in place to stand-ins for the parameters, each [agents, ...]."""
        if self.operator.separable or len(tensors) == 1:
            for tensor, step in zip(tensors, steps, strict=True):
                self.operator.prox_in_place(tensor, step)
            return
        rows = [tensor.reshape(len(tensor), -1) for tensor in tensors]
        joined = torch.cat(rows, 1)
        step = steps[0] if is_one_step(steps) else torch.cat(list(map(_step_of_each_entry, tensors, steps)), 1)
        self.operator.prox_in_place(joined, step)
        for tensor, part in zip(tensors, joined.split([row.shape[1] for row in rows], 1), strict=True):
            tensor.copy_(part.reshape(tensor.shape))

    def value(self, tensors: Sequence[Tensor]) -> Tensor:
        """The penalty at one agent's stand-ins for the parameters."""
        if self.operator.separable or len(tensors) == 1:
            return torch.stack([torch.as_tensor(self.operator.value(tensor)) for tensor in tensors]).sum()
        return self.operator.value(torch.cat([tensor.flatten() for tensor in tensors]))

    def check_shapes(self, stacked: bool) -> None:
        """Have the operator look at one agent's parameters, so that it can refuse their shapes."""
        self.value([param.detach()[0] if stacked else param.detach() for param in self.params])

    def check_whole(self, trained: int) -> None:
        """Refuse an optimizer that trains only some parameters of an inseparable operator."""
        if trained < len(self.params) and not self.operator.separable:
            raise InputError(
                f"{self.operator!r} spans {len(self.params)} parameters, but the optimizer trains "
                f"only {trained} of them; give it all of them, unfrozen"
            )


def is_one_step(steps: Sequence[Step]) -> bool:
    return not any(isinstance(step, Tensor) for step in steps) and len(set(steps)) == 1


def _step_of_each_entry(tensor: Tensor, step: Step) -> Tensor:
    """As [agents, entries]."""
    if not isinstance(step, Tensor):
        step = tensor.new_full((), step, dtype=torch.promote_types(tensor.dtype, torch.float32))
    return step.expand_as(tensor).reshape(len(tensor), -1)


def hook_of(param: Tensor) -> Span | None:
    return getattr(param, ATTRIBUTE, None)


def hooks_of(params: Iterable[Tensor]) -> list[Span]:
    """The hooks on these parameters, each once."""
    return [hook for hook in dict.fromkeys(map(hook_of, params)) if hook is not None]


def mark_stacked(params: Iterable[Tensor]) -> None:
    """Note that these parameters have a leading axis of agents."""
    for param in params:
        setattr(param, _STACKED, True)


def is_stacked(param: Tensor) -> bool:
    return hasattr(param, _STACKED)
