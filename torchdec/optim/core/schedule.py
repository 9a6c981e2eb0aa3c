"""Giving an agent that has missed steps the run's learning rates and momenta.

Its script has built schedulers that count from 0 again. So at its next step, when all scripts are at
the same statement, it takes the rates and the schedulers' state of a leader. That is enough for
schedulers that step with the optimizer. One that steps at the end of an epoch may do so at other
steps than the leader's, so then the agent follows: it is sent the leader's rates at every step.
"""

from __future__ import annotations

import enum
from collections import Counter
from collections.abc import Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchdec._utils.introspection import instances_of
from torchdec.network.internal import ContactLost, Feed, Members, share_tree

T = TypeVar("T")

_SCHEDULED = ("lr", "momentum", "betas")  # of the betas, the first


class Standing(enum.IntEnum):
    IN_STEP = 0
    FOLLOWING = 1
    BEHIND = 2


class Schedule:
    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self.standing = Standing.IN_STEP
        self._feed: Feed | None = None
        self._has_found_none = False
        self.paused: tuple[list[float], dict[LRScheduler, dict[str, object]]] | None = None

    def plan(self, members: Members, standings: Sequence[Standing], steps: Sequence[int]) -> None:
        """Choose the leader of a new group. All members call this together."""
        ranks = range(members.size)
        leader = min(ranks, key=lambda rank: (standings[rank], -steps[rank]))
        followers = [rank for rank in ranks if standings[rank] and rank != leader]
        self.standing = Standing.IN_STEP if members.rank == leader else standings[members.rank]
        width = len(_SCHEDULED) * len(self._optimizer.param_groups)
        feed = Feed(members, width, leader, followers) if followers else None
        self._members, self._leader, self._ranks = members, leader, sorted([leader, *followers])
        self._feed, self._has_handed_over = feed if members.rank in self._ranks else None, False

    def before_step(self, steps: int) -> None:
        if self.paused is not None:
            (rates, states), self.paused = self.paused, None
            set_rates(self._optimizer, rates)
            for scheduler, state in states.items():
                scheduler.load_state_dict(state)
        if self._feed is None or self._members.cut_off:
            return
        try:
            rates = self._feed.pass_on(rates_of(self._optimizer))
            if self.standing:
                set_rates(self._optimizer, rates)
            if not self._has_handed_over:
                self._hand_over(steps)
        except ContactLost as error:
            self._members.lose_contact(error)

    def pause(self) -> None:
        """Undo the script's next scheduler step in advance. OneCycleLR refuses one too many."""
        if self.paused is None:
            self.paused = rates_of(self._optimizer), {each: each.state_dict() for each in self._schedulers()}
        for scheduler, state in self.paused[1].items():
            if isinstance(last_epoch := state.get("last_epoch"), int):
                scheduler.last_epoch = max(0, last_epoch - 1)

    def _hand_over(self, steps: int) -> None:
        group, root = self._members.among(self._ranks), self._ranks.index(self._leader)
        leading = self._outermost_schedulers() if group.rank == root else []
        states = [(type(each).__name__, each.state_dict()) for each in leading]
        is_scheduled = "initial_lr" in self._optimizer.param_groups[0]  # also by another library
        states, is_scheduled = share_tree(group, (states, is_scheduled), root, torch.device("cpu"))
        self._has_handed_over = True
        is_found = bool(states) or not is_scheduled
        if is_found and all(state.get("last_epoch") == steps for _, state in states):
            self.standing, self._feed = Standing.IN_STEP, None
        elif self.standing:
            self.standing = Standing.FOLLOWING
        following = self._outermost_schedulers() if states and group.rank != root else []
        for own, (kind, state) in zip(following, states, strict=False):
            if type(own).__name__ == kind:
                own.load_state_dict(_with_numbers_of(state, own.state_dict()))

    def _outermost_schedulers(self) -> list[LRScheduler]:
        schedulers = self._schedulers()
        inner = [each for outer in schedulers for each in getattr(outer, "_schedulers", ())]
        return [each for each in schedulers if each not in inner]

    def _schedulers(self) -> list[LRScheduler]:
        """Those of this optimizer, or of any wrapper around it.

        All wait for this search. Only ReduceLROnPlateau leaves no `initial_lr`, and is sought once.
        """
        groups = self._optimizer.param_groups
        if self._has_found_none and "initial_lr" not in groups[0]:
            return []
        built = [each for each in instances_of(LRScheduler) if hasattr(each, "optimizer")]
        own = [each for each in built if getattr(each.optimizer, "param_groups", None) is groups]
        self._has_found_none = not own
        return sorted(own, key=lambda each: type(each).__name__)


def rates_of(optimizer: Optimizer) -> list[float]:
    """All that torch's schedulers set, with 0 for what the optimizer does not have."""
    values = (group.get(name) or 0.0 for group in optimizer.param_groups for name in _SCHEDULED)
    return [float(value[0] if isinstance(value, tuple | list) else value) for value in values]


def set_rates(optimizer: Optimizer, rates: Sequence[float]) -> None:
    places = ((group, name) for group in optimizer.param_groups for name in _SCHEDULED)
    for (group, name), rate, own in zip(places, rates, rates_of(optimizer), strict=True):
        if rate == own or name not in group:
            continue
        if isinstance(group[name], Tensor):
            group[name].fill_(rate)
        else:
            group[name] = (rate, *group[name][1:]) if name == "betas" else rate


def _with_numbers_of(theirs: T, own: T) -> T:
    """A scheduler's state. What is no number, such as a function or a Counter, stays its own."""
    if isinstance(own, dict) and isinstance(theirs, dict) and not isinstance(own, Counter):
        return cast(T, {key: _with_numbers_of(theirs.get(key, value), value) for key, value in own.items()})
    if isinstance(own, list) and isinstance(theirs, list) and len(own) == len(theirs):
        return cast(T, list(map(_with_numbers_of, theirs, own)))
    return theirs if isinstance(theirs, int | float) else own
