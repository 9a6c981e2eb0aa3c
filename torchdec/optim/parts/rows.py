"""Gradients of single rows and of batches: what an estimator needs, and autograd's way to give it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec.optim.core.flat import Flat

_CHUNK = 1024
_MOST_TABLE_BYTES = 2**33


@runtime_checkable
class Rows(Protocol):
    """The local agents' rows. Points are [agents, size], and `indices` [agents, batch].

    A row's slope is what its gradient is a linear function of: the gradient itself, or something shorter.
    """

    def slopes(self, x: Tensor, indices: Tensor) -> Tensor:
        """[agents, batch, slope size]."""

    def total(self, indices: Tensor, slopes: Tensor) -> Tensor:
        """The sum of the gradients that have these slopes."""

    def table(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes of all rows, padded to the longest agent, and the mean gradient."""

    def mean(self, x: Tensor, indices: Tensor | None) -> Tensor:
        """The mean gradient of these rows, or of all."""

    def add_penalty(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Add the gradient of what does not depend on the rows."""


class AutogradRows:
    """`Rows` for any model, from a function that gives the losses of rows."""

    def __init__(self, loss: Callable[[Tensor], Tensor], flat: Flat, counts: np.ndarray) -> None:
        self._loss, self._flat = loss, flat
        self._counts = torch.from_numpy(counts).to(flat.x.device)[:, None]
        self._most_rows = int(counts.max())
        self._buffer = torch.empty_like(flat.x)

    def slopes(self, x: Tensor, indices: Tensor) -> Tensor:
        return torch.stack([self._gradient(x, column, 1.0) for column in indices.split(1, dim=1)], dim=1)

    def total(self, indices: Tensor, slopes: Tensor) -> Tensor:
        return slopes.sum(1)

    def table(self, x: Tensor) -> tuple[Tensor, Tensor]:
        indices, real = self._all()
        if (size := indices.shape[1] * x.nbytes) > _MOST_TABLE_BYTES:
            raise InputError(f"SAGA's table would take {size / 2**30:.0f} GiB for this model and data; use LSVRG")
        table = self.slopes(x, indices).mul_(real[..., None])
        return table, table.sum(1) / self._counts

    def mean(self, x: Tensor, indices: Tensor | None) -> Tensor:
        if indices is not None:
            return self._gradient(x, indices, 1 / indices.shape[1])
        indices, real = self._all()
        total = torch.zeros_like(x)
        for part, weights in zip(indices.split(_CHUNK, dim=1), real.split(_CHUNK, dim=1), strict=True):
            total += self._gradient(x, part, weights)
        return total / self._counts

    def add_penalty(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient

    def _all(self) -> tuple[Tensor, Tensor]:
        """Every row's number, with short agents' last one repeated, and which entries are real."""
        numbers = torch.arange(self._most_rows, device=self._counts.device)
        return torch.minimum(numbers, self._counts - 1), numbers < self._counts

    def _gradient(self, x: Tensor, indices: Tensor, weights: float | Tensor) -> Tensor:
        flat = self._flat
        if x is not flat.x:
            with flat.holding(x):
                return self._gradient(flat.x, indices, weights)
        asked = indices if flat.stacked else indices[0]
        with torch.enable_grad():
            losses = self._loss(asked)
            if getattr(losses, "shape", None) != asked.shape:
                raise InputError(
                    f"loss must return one value for each row, shaped {tuple(asked.shape)}, got shape "
                    f"{tuple(getattr(losses, 'shape', ()))}; use reduction='none'"
                )
            trained = [p for p in flat.params if p.requires_grad]
            grads = dict(
                zip(trained, torch.autograd.grad((losses * weights).sum(), trained, allow_unused=True), strict=True)
            )
        return flat.gradients(self._buffer, (grads.get(p) for p in flat.params)).clone()
