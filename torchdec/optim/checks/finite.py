"""Keeping a NaN or inf gradient or weight from the other agents, whose state it would spoil for good."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import listed
from torchdec._utils.tensors import as_integers, local
from torchdec._utils.torch_private import largest_of_each, multiply_each, sparse_entries
from torchdec.optim.checks.neighbours import STEPS_BETWEEN_CHECKS

_MOST_BAD_STEPS = 10  # in a row, without a finite gradient
_MOST_OVERFLOWS = 100  # in a row; GradScaler has by then halved its scale to nothing
_MOST_REPAIRS = 10
_ADVICE = "look for a NaN in the data, or lower the learning rate"


class Finite:
    """Zeroes all gradients of an agent if any entry of them is not finite, and puts back weights that are not.

    A GPU does that by itself at every step, and is asked what it has found every 32 steps.

    Attributes:
        refusal: Why training must not go on, once it is known that some agent's data would not count.
    """

    def __init__(self, optimizer: Optimizer, stacked: bool) -> None:
        self._optimizer, self._stacked = optimizer, stacked
        self.refusal: str | None = None
        self._agents: Sequence[int] = ()
        self._step = self._overflows = 0
        self._awaited_repair = 0
        self._streaks: Tensor | None = None  # for each agent, the bad steps in a row up to now
        self._longest: Tensor | None = None  # of those, since the last report
        self._was_mended: Tensor | None = None  # for each agent, since the last report
        self._repairs: Counter[int] = Counter()
        self._warned: set[int] = set()

    def begin_step(self, agents: Sequence[int], step: int, has_overflowed: bool, awaited_repair: int) -> None:
        """`awaited_repair` is how many steps the method may take to replace weights that are not finite."""
        self._agents, self._step, self._awaited_repair = agents, step, awaited_repair
        self._overflows = self._overflows + 1 if has_overflowed else 0
        if self._overflows >= _MOST_OVERFLOWS:
            self.refusal = (
                f"the gradient of {listed(agents)} has overflowed at any scale of the GradScaler, in "
                f"{_MOST_OVERFLOWS} steps in a row; {_ADVICE}"
            )

    def clean(self, params: Sequence[Tensor]) -> None:
        """Before the step."""
        grads = [grad for p in params if (grad := p.grad) is not None]
        if not grads or (grads[0].is_cpu and _has_finite_sum(grads)):
            self._streaks = None
            return
        entries = [self._writable_entries(p) for p in params if p.grad is not None]
        entries = [each for each in entries if each.numel()] or [params[0].new_zeros(len(self._agents), 1)]
        is_bad = _zero_one_agent(entries) if len(self._agents) == 1 else _zero_bad_agents(entries)
        streaks = is_bad * (1 if self._streaks is None else self._streaks + 1)
        self._streaks = streaks
        self._longest = streaks if self._longest is None else torch.maximum(self._longest, streaks)
        if is_bad.is_cpu or self._step % STEPS_BETWEEN_CHECKS == 0:
            self.report()

    def mend(self, x: Tensor, earlier: Tensor) -> None:
        """Before x, [local agents, size], is sent: entries that are not finite get their `earlier` values."""
        if x.is_cpu and math.isfinite(x.sum()):
            return
        is_finite = x.isfinite()
        torch.where(is_finite, x, earlier, out=x)
        is_bad = ~is_finite.all(1)
        self._was_mended = is_bad if self._was_mended is None else self._was_mended | is_bad
        if x.is_cpu:
            self.report()

    def report(self) -> None:
        """Warn, once for each agent, of what has been found."""
        found, self._longest, self._was_mended = (self._longest, self._was_mended), None, None
        if not (known := [each for each in found if each is not None]):
            return
        nothing = torch.zeros_like(known[0], dtype=torch.int64)
        longest, was_mended = torch.stack([nothing if each is None else each.long() for each in found]).tolist()
        self._report_weights([agent for agent, is_bad in zip(self._agents, was_mended, strict=True) if is_bad])
        self._report_gradients({agent: steps for agent, steps in zip(self._agents, longest, strict=True) if steps})

    def has_diverged(self) -> bool:
        self.report()
        return bool(self._repairs) or (self._streaks is not None and int(self._streaks.max()) >= _MOST_BAD_STEPS)

    def _report_gradients(self, longest: dict[int, int]) -> None:
        stuck = [agent for agent, steps in longest.items() if steps >= _MOST_BAD_STEPS]
        if stuck and not self._awaits_repair(max(longest.values())):
            self.refusal = (
                f"{listed(stuck)} had no finite gradient in {_MOST_BAD_STEPS} steps in a row, so the model would "
                f"lack those data; {_ADVICE}"
            )
        if agents := [agent for agent in longest if agent not in self._warned]:
            self._warned.update(agents)
            warnings.warn(
                f"{listed(agents)} had a NaN or inf gradient by step {self._step}; it counts as no "
                "gradient for that step, and reaches no other agent",
                stacklevel=1,
            )

    def _awaits_repair(self, bad_steps: int) -> bool:
        params = [p.detach() for group in self._optimizer.param_groups for p in group["params"]]
        return bad_steps < self._awaited_repair + _MOST_BAD_STEPS and not _has_finite_sum(params)

    def _report_weights(self, agents: list[int]) -> None:
        if not agents:
            return
        _mend_state(self._optimizer)
        self._repairs.update(agents)
        if relapsed := [agent for agent in agents if self._repairs[agent] >= _MOST_REPAIRS]:
            self.refusal = f"the weights of {listed(relapsed)} have turned NaN or inf {_MOST_REPAIRS} times; {_ADVICE}"
        if first_time := [agent for agent in agents if self._repairs[agent] == 1]:
            warnings.warn(
                f"{listed(first_time)} had a NaN or inf weight by step {self._step}; it got an earlier value "
                "back, and has reached no other agent",
                stacklevel=1,
            )

    def _writable_entries(self, param: Tensor) -> Tensor:
        """A view of its gradient's entries, with an axis of agents and at least one more."""
        assert param.grad is not None
        if self._stacked and param.grad.is_sparse:
            param.grad = param.grad.to_dense()
        if 0 in _entries(param.grad).stride():  # an expanded tensor
            param.grad = param.grad.clone()
        entries = _entries(param.grad)
        return (entries if self._stacked else entries[None])[..., None]


@torch.no_grad()
def _mend_state(optimizer: Optimizer) -> None:
    """Where any of a weight's moments is not finite, all begin again. A second iterate begins at the weight."""
    for param in (p for group in optimizer.param_groups for p in group["params"]):
        state = optimizer.state.get(param, {})
        alike = {name: each for name, each in state.items() if getattr(each, "shape", None) == param.shape}
        tensors = {name: local(each) for name, each in alike.items() if name != "step" and not each.is_sparse}
        if not tensors:
            continue
        is_finite = torch.stack([each.isfinite() for each in tensors.values()]).all(0)
        for name, each in tensors.items():
            each.copy_(each.where(is_finite, local(param) if name == "z" else 0))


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
