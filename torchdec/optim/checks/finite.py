"""Keeping a NaN or inf gradient from the other agents, whose state it would spoil for good."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec._utils.errors import listed
from torchdec._utils.tensors import as_integers, local
from torchdec._utils.torch_private import largest_of_each, multiply_each, sparse_entries
from torchdec.optim.checks.neighbours import STEPS_BETWEEN_CHECKS

_STEPS_TO_DIVERGE = 10  # in a row, without a finite gradient


class FiniteGradients:
    """Zeroes all gradients of an agent if any entry of them is not finite.

    A GPU does that by itself at every step, and is asked what it has found every 32 steps.
    """

    def __init__(self, stacked: bool) -> None:
        self._stacked = stacked
        self._agents: Sequence[int] = ()
        self._streaks: Tensor | None = None  # for each agent, the bad steps in a row up to now
        self._longest: Tensor | None = None  # of those, since the last report
        self._step = 0
        self._warned: set[tuple[int, bool]] = set()

    def clean(self, params: Sequence[Tensor], agents: Sequence[int], step: int) -> None:
        """Before the step with this number, on these local agents."""
        grads = [grad for p in params if (grad := p.grad) is not None]
        if not grads or (grads[0].is_cpu and _has_finite_sum(grads)):
            self._streaks = None
            return
        self._agents, self._step = agents, step
        entries = [self._writable_entries(p) for p in params if p.grad is not None]
        entries = [each for each in entries if each.numel()] or [params[0].new_zeros(len(agents), 1)]
        is_bad = _zero_one_agent(entries) if len(agents) == 1 else _zero_bad_agents(entries)
        streaks = is_bad * (1 if self._streaks is None else self._streaks + 1)
        self._streaks = streaks
        self._longest = streaks if self._longest is None else torch.maximum(self._longest, streaks)
        if is_bad.is_cpu or step % STEPS_BETWEEN_CHECKS == 0:
            self.report()

    def report(self) -> None:
        """Warn, once for each agent, of what has been found."""
        if self._longest is None:
            return
        longest, self._longest = dict(zip(self._agents, self._longest.tolist(), strict=True)), None
        if agents := self._not_yet_warned([agent for agent, steps in longest.items() if steps], False):
            warnings.warn(
                f"{listed(agents)} had a NaN or inf gradient by step {self._step}; it counts as no "
                "gradient for that step, and reaches no other agent",
                stacklevel=1,
            )
        diverged = [agent for agent, steps in longest.items() if steps >= _STEPS_TO_DIVERGE]
        if agents := self._not_yet_warned(diverged, True):
            warnings.warn(
                f"the run has diverged: {listed(agents)} had no finite gradient in {_STEPS_TO_DIVERGE} "
                "steps in a row; lower the learning rate, or look for a NaN in the data",
                stacklevel=1,
            )

    def has_diverged(self) -> bool:
        self.report()
        return self._streaks is not None and int(self._streaks.max()) >= _STEPS_TO_DIVERGE

    def _not_yet_warned(self, agents: list[int], of_divergence: bool) -> list[int]:
        agents = [agent for agent in agents if (agent, of_divergence) not in self._warned]
        self._warned.update((agent, of_divergence) for agent in agents)
        return agents

    def _writable_entries(self, param: Tensor) -> Tensor:
        """A view of its gradient's entries, with an axis of agents and at least one more."""
        assert param.grad is not None
        if self._stacked and param.grad.is_sparse:
            param.grad = param.grad.to_dense()
        if 0 in _entries(param.grad).stride():  # an expanded tensor
            param.grad = param.grad.clone()
        entries = _entries(param.grad)
        return (entries if self._stacked else entries[None])[..., None]


def _has_finite_sum(grads: Sequence[Tensor]) -> bool:
    return math.isfinite(sum([_entries(grad).sum().item() for grad in grads]))


def _entries(gradient: Tensor) -> Tensor:
    return sparse_entries(gradient) if gradient.is_sparse else local(gradient)


def _zero_bad_agents(entries: Sequence[Tensor]) -> Tensor:
    """Returns which they are. Unlike a sum, the largest magnitude cannot overflow."""
    largest = [torch.linalg.vector_norm(each, math.inf, dim=tuple(range(1, each.ndim))) for each in entries]
    is_bad = ~torch.stack(largest).isfinite().all(0)
    for each in entries:
        each.masked_fill_(is_bad.view(-1, *[1] * (each.ndim - 1)), 0)
    return is_bad


def _zero_one_agent(entries: Sequence[Tensor]) -> Tensor:
    """The same in a few launches. NaN times 0 is NaN, so it is the bits that are multiplied."""
    is_good = torch.stack(list(largest_of_each(entries))).isfinite().all()
    integers = list(map(as_integers, entries))
    for dtype in {each.dtype for each in integers}:
        multiply_each([each for each in integers if each.dtype == dtype], is_good.to(dtype))
    return ~is_good[None]
