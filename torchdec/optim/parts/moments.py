"""Sharing an adaptive optimizer's second moment, by the means of its rows and its columns."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec.optim.core.flat import Flat

_NAMES = ("exp_avg_sq", "square_avg", "sum")  # Adam's and its kin's, RMSprop's, Adagrad's
_CHUNK = 2**20  # numbers of the estimate at a time, so that none is as large as a weight


class SecondMoments:
    """With R and C the row and column means of all n agents' v, each takes max(v / n, R C / mean R).

    R C / mean R is Adafactor's estimate of the mean v, and exact for a vector. The mean is never
    below v / n, so a large entry that the estimate misses still keeps its steps short.

    Attributes:
        size: The numbers in an agent's message; 0 if the optimizer is not adaptive.
    """

    def __init__(self, optimizer: Optimizer, flat: Flat) -> None:
        self._optimizer, self._flat = optimizer, flat
        # Centred RMSprop subtracts its own first moment, which a shared second one may lie below.
        is_adaptive = "eps" in optimizer.defaults and not any(g.get("centered") for g in optimizer.param_groups)
        self._params = [p for p in flat.params if is_adaptive and p.numel()]
        shapes = (self._laid_out(p, p).shape for p in self._params)
        self._sizes = [size for shape in shapes for size in (shape[1], math.prod(shape[2:]))]
        self.size = sum(self._sizes)

    def write(self, message: Tensor) -> None:
        message.zero_()
        for v, rows, columns in self._moments(message):
            rows.copy_(v.mean(tuple(range(2, v.ndim)), keepdim=True, dtype=rows.dtype))
            columns.copy_(v.mean(1, keepdim=True, dtype=rows.dtype))
        message.nan_to_num_(0, 0, 0)  # one agent's overflow must not reach the others

    def read(self, mean: Tensor, agents: int) -> None:
        for v, rows, columns in self._moments(mean):
            scale = rows.mean(1, keepdim=True).clamp_(min=torch.finfo(rows.dtype).tiny)
            count = max(1, _CHUNK // columns.numel())
            for part, shares in zip(v.split(count, 1), (rows / scale).split(count, 1), strict=True):
                torch.maximum(part.div_(agents), (shares * columns).to(v.dtype), out=part)

    def _moments(self, message: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each that exists so far, with its two parts of the message."""
        parts = message.split(self._sizes, dim=1) if self._sizes else ()
        for p, rows, columns in zip(self._params, parts[::2], parts[1::2], strict=True):
            state = self._optimizer.state.get(p, {})
            v = next((state[name] for name in _NAMES if name in state), None)
            if isinstance(v, Tensor) and v.shape == p.shape and v.is_floating_point():
                v = self._laid_out(p, v)
                yield v, rows.view(*v.shape[:2], *[1] * (v.ndim - 2)), columns.view(len(v), 1, *v.shape[2:])

    def _laid_out(self, param: Tensor, tensor: Tensor) -> Tensor:
        """As [local agents, rows, at least one more axis]."""
        tensor = self._flat.in_memory_order(param, tensor)
        return tensor[(..., *[None] * (3 - tensor.ndim))]
