"""Variance-reduced estimates of an agent's gradient, from mini-batches of its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec._utils.errors import InputError, integer, number
from torchdec._utils.random import batch, uniform
from torchdec._utils.tensors import absorb
from torchdec.network.internal import Members
from torchdec.optim.core.flat import Flat
from torchdec.optim.parts.rows import AutogradRows, Rows


class Estimator:
    """Subclass this to add an estimator for `PMGT` or `GTVR`: write `mean`, using `gradient`.

    The base draws the batches, with replacement, and weights each agent by its share of all rows.
    The arguments are `SAGA`'s.

    Attributes:
        state: What `mean` keeps between steps, by name: tensors [local agents, ...] in the dtype of
            x. It is saved. It is empty at the first step, and may be again after a change of members.

    Example:
        >>> class Minibatch(Estimator):
        ...     def mean(self, x, indices, step):
        ...         return self.gradient(x, indices)
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        loss: Callable[[Tensor], Tensor] | Rows,
        rows: int | Sequence[int],
        *,
        batch_size: int = 1,
        seed: int = 0,
    ) -> None:
        if not (callable(loss) or isinstance(loss, Rows)):
            raise InputError(f"loss must be a function from row numbers to their losses, got {loss!r}")
        self.params, self._loss, self._given_rows = list(params), loss, rows
        self.batch_size, self.seed = integer("batch_size", batch_size), integer("seed", seed, least=0)
        self.state: dict[str, Tensor] = {}
        self.evaluations = np.zeros(1, dtype=np.int64)  # gradients of single rows, by local agent

    def mean(self, x: Tensor, indices: Tensor, step: int) -> Tensor:
        """An estimate of each agent's mean gradient at x, from its rows `indices`.

        Those are [local agents, batch], and the result and x [local agents, size]. The method goes
        on to change x, so clone it to keep it.
        """
        raise NotImplementedError

    def gradient(self, x: Tensor, indices: Tensor | None = None) -> Tensor:
        """The mean gradient of these rows, or of all, at any x, as a new tensor. It is counted."""
        self.evaluations += self._counts if indices is None else indices.shape[1]
        return self._rows.mean(x, indices)

    # For the method that holds it. None of this is promised to users.

    def bind(self, flat: Flat, members: Members) -> None:
        """For a new layout or new members. All processes call this together."""
        self._agents, given = members.numbers, self._given_rows
        with members.refusing_together():
            counts = list(given) if isinstance(given, Iterable) else [given] * len(self._agents)
            if len(counts) != len(self._agents):
                raise InputError(f"rows needs {len(self._agents)} counts, one a local agent, got {len(counts)}")
            self._counts = np.array([integer("rows", count) for count in counts])
        self._most = int(self._counts.max())
        sizes = torch.from_numpy(self._counts)[:, None]
        self._sizes = sizes.to(flat.x)
        self._share = (sizes.double() * members.agents / members.sum(sizes.sum())).to(flat.x)
        self._rows = self._loss if isinstance(self._loss, Rows) else AutogradRows(self._loss, flat, self._counts)
        self.evaluations = self.evaluations + np.zeros_like(self._counts)

    def estimate(self, x: Tensor, step: int, out: Tensor) -> Tensor:
        indices = torch.from_numpy(batch(self.seed, step, self._agents, self._counts, self.batch_size))
        mean = self.mean(x, upload(indices, x.device), step)
        if (shape := getattr(mean, "shape", None)) != x.shape:
            found = repr(mean) if shape is None else f"shape {tuple(shape)}"
            raise InputError(f"{type(self).__name__}.mean must return a tensor shaped {tuple(x.shape)}, got {found}")
        return self._rows.add_penalty(x, torch.mul(mean, self._share, out=out))


class SAGA(Estimator):
    """Keeps each row's last gradient: v = mean over the batch of (new − stored) + mean of all stored.

    The table holds a model-sized vector for each row, and a step takes one backward pass for each
    row of the batch. For a large model use `LSVRG`. The trainer's linear models store one number
    for each row and output.

    Args:
        params: The parameters.
        loss: Maps a tensor of row numbers to one loss for each, at the parameters' current values.
            With `Network(agents=N)` both are [local agents, batch]. Put any smooth penalty in each.
        rows: How many rows this agent has, or a sequence with one count for each local agent.
        batch_size: Rows drawn a step on each agent, with replacement.
        seed: The seed of the draws.

    Defazio, Bach and Lacoste-Julien: https://arxiv.org/abs/1407.0202
    """

    def mean(self, x: Tensor, indices: Tensor, step: int) -> Tensor:
        rows, state = self._rows, self.state
        if not state:
            state["table"], state["mean"] = rows.table(x)
            self.evaluations += self._counts
        table = state["table"] = _fitted(state["table"], self._most)
        where = torch.arange(len(x), device=x.device)[:, None], indices
        new = rows.slopes(x, indices)
        change = new - table[where]
        estimate = rows.total(indices, change).div_(self.batch_size).add_(state["mean"])
        ordered, order = indices.sort(dim=1, stable=True)
        first = order.gather(1, torch.searchsorted(ordered, indices))  # where each row first stands in its batch
        repeats = first != torch.arange(self.batch_size, device=x.device)
        total = rows.total(indices, change.masked_fill_(repeats[..., None], 0))
        if "carry" not in state:  # the mean is a running sum, whose rounding must not add up
            state["carry"] = torch.zeros_like(state["mean"])
        absorb(state["mean"], state["carry"].addcdiv_(total, self._sizes), scratch=total)
        table[where] = new[where[0], first]
        self.evaluations += self.batch_size
        return estimate


class _Snapshots(Estimator):
    """v = g_batch(x) − g_batch(w) + g_all(w), for a snapshot w."""

    def _reduced(self, x: Tensor, indices: Tensor) -> Tensor:
        change = self.gradient(x, indices).sub_(self.gradient(self.state["snapshot"], indices))
        return change.add_(self.state["mean"])

    def _snapshot(self, x: Tensor, due: np.ndarray) -> None:
        if due.any():
            chosen = upload(torch.from_numpy(due), x.device)[:, None]
            for name, new in (("snapshot", x), ("mean", self._rows.mean(x, None))):
                self.state[name] = torch.where(chosen, new, self.state.get(name, new))
            self.evaluations += self._counts * due


class LSVRG(_Snapshots):
    """Loopless SVRG: v = g_batch(x) − g_batch(w) + g_all(w), and w becomes x with probability p.

    It stores two model-sized vectors, and computes about three times as many row gradients as `SAGA`.

    Args:
        p: The probability of a new snapshot; by default batch_size / rows.
        The other arguments are `SAGA`'s.

    Kovalev, Horváth and Richtárik: https://arxiv.org/abs/1901.08689
    """

    def __init__(self, *arguments: Any, p: float | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.p = None if p is None else number("p", p, above=0, most=1)

    def mean(self, x: Tensor, indices: Tensor, step: int) -> Tensor:
        if not self.state:
            self._snapshot(x, np.ones(len(x), dtype=bool))
        estimate = self._reduced(x, indices)
        coins = uniform(self.seed, "snapshot", step, self._agents, 1)[:, 0]
        self._snapshot(x, coins < (self.p or self.batch_size / self._counts))
        return estimate


class SVRG(_Snapshots):
    """SVRG with a new snapshot every `period` steps, by default rows / batch_size. Otherwise as `LSVRG`."""

    def __init__(self, *arguments: Any, period: int | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.period = None if period is None else integer("period", period)

    def mean(self, x: Tensor, indices: Tensor, step: int) -> Tensor:
        periods = np.full(len(x), self.period) if self.period else -(-self._counts // self.batch_size)
        self._snapshot(x, (step % periods == 0) | (not self.state))
        return self._reduced(x, indices)


def _fitted(table: Tensor, rows: int) -> Tensor:
    """A table that was padded for other agents, cut to these."""
    return table if table.shape[1] == rows else table[:, :rows].contiguous()
