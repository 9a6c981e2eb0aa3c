"""Bringing an optimizer's agents to one state after a change of members. See docs/protocol.md."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdec._utils.errors import named
from torchdec._utils.tensors import checksum
from torchdec.network import Network
from torchdec.network.internal import Change, Members, Participant, share_tree
from torchdec.optim.core.choices import Arguments, Choices
from torchdec.optim.core.mixer import Mixer
from torchdec.optim.core.replica import Replica
from torchdec.optim.core.saving import live_agents
from torchdec.optim.core.schedule import Schedule, Standing
from torchdec.optim.core.state import REPLICATED, MethodState, Start

_log = logging.getLogger("torchdec.optim")

T = TypeVar("T")

_MERGED_NUMBERS = 2**18  # at a time, so that no wait grows with the model


@dataclass
class _Report:
    """What an agent tells a new group of its optimizer.

    Attributes:
        replica: Its exchanges and the checksum of its parameters, where those must be equal on all.
        shared: The checksum of its "shared" vectors and its "anchor".
        jumps: Whether it takes the others' step count at once.
        jumped: The steps that it has counted so far without a call of `step()`.
    """

    steps: int
    exchanges: int
    scalars: dict[str, Any]
    start: Start
    has_state: bool
    was_loaded: bool
    replica: tuple[int, int] | None
    shared: int
    chosen_rate: float | None
    jumps: bool
    jumped: int
    schedule: Standing


class _Plan(NamedTuple):
    """What all members conclude from their reports, by rank.

    Attributes:
        sides: The holders of the run's state, by the group that they come from, the furthest first.
        donor: The furthest holder; of several, one with the commonest replica.
        receivers: Those that get its model and optimizer.
        stale: Those that get its "shared" vectors and its "anchor".
        jumping: Those that take its step count at once. The others count up to it.
    """

    sides: list[list[int]]
    donor: int
    receivers: list[int]
    stale: list[int]
    jumping: list[int]
    standings: list[Standing]

    @classmethod
    def of(cls, reports: Sequence[_Report], arrived: list[list[int]]) -> _Plan:
        sides, ranks = _holders(reports, arrived), range(len(reports))
        copies = Counter(reports[rank].replica for rank in sides[0])
        donor = max(sides[0], key=lambda r: (reports[r].steps, reports[r].exchanges, copies[reports[r].replica]))
        given = reports[donor]
        receivers = [r for r in ranks if r not in sides[0] or reports[r].replica != given.replica]
        stale = [r for r in ranks if reports[r].shared != given.shared]
        jumping = [r for r in ranks if reports[r].jumps or given.was_loaded or reports[r].steps > given.steps]
        behind = set(receivers).intersection(jumping)
        standings = [Standing.BEHIND if r in behind else reports[r].schedule for r in ranks]
        return cls(sides, donor, receivers, stale, jumping, standings)


def _holders(reports: Sequence[_Report], sides: list[list[int]]) -> list[list[int]]:
    """The ranks whose state counts, by side. A loaded one counts only if it is ahead of the run."""
    is_running = [each.has_state and not each.was_loaded for each in reports]
    running = [ranks for side in sides if (ranks := [rank for rank in side if is_running[rank]])]
    reached = max((reports[rank].steps for side in running[:1] for rank in side), default=-1)
    loaded = {rank: each.steps for rank, each in enumerate(reports) if each.was_loaded}
    if (furthest := max(loaded.values(), default=-1)) > reached:
        return [[rank for rank, steps in loaded.items() if steps == furthest]]
    return running or [sides[0][:1]]


class Recovery:
    """
    Attributes:
        has_state: Whether this agent took part when the agents shared their start.
        is_nested: Whether its method is inside another, which takes the group's steps for both.
        choices: What `auto` chose for the method, if it did.
        took_anchor: Whether the last transfer set the parameters to an anchor that this agent had missed.
    """

    def __init__(
        self, network: Network, replica: Replica, state: MethodState, mixer: Mixer, is_replicated: bool
    ) -> None:
        self._network, self._replica, self._state, self._mixer = network, replica, state, mixer
        self._is_replicated = is_replicated
        self.has_state, self.is_nested, self.took_anchor = True, False, False
        self.choices: Choices | None = None
        self._schedule = Schedule(replica.optimizer)
        self._jumped = self._idle_calls = 0
        self._checksum_on_joining: int | None = None

    def step(self, participant: Participant, take: Callable[[], T]) -> T | None:
        """A call of `step()`, which takes a step unless this agent is not level with the others."""
        if self.is_nested:
            return take()
        if (self._state.was_loaded or self._checksum_on_joining is not None) and self._reconcile():
            return None  # the gradient is that of a point which is gone
        result = self._network.session.step(participant, partial(self._take_if_due, take))
        if self._idle_calls or self._schedule.paused:
            self._schedule.pause()
        return result

    def restore_agreement(self, change: Change) -> bool:
        """Give every member the run's state. Returns whether nobody and no exchange was lost."""
        members, state = change.members, self._state
        reports = members.gather_records(self._report(change))
        plan = _Plan.of(reports, change.sides)
        given, jumps = reports[plan.donor], members.rank in plan.jumping
        self._transfer(plan, members)
        if jumps:
            self._jumped += max(0, given.steps - state.steps)
            state.steps = given.steps
        if jumps and members.rank in plan.receivers and self.choices is not None:
            self.choices.rate = given.chosen_rate
        state.resumes_at, self._mixer.exchanges = given.steps, given.exchanges
        state.scalars.update(given.scalars)
        self.has_state, state.was_loaded = True, False

        self._idle_calls = self._surplus(reports) if change.is_left_over else 0
        self._schedule.plan(members, plan.standings, [each.steps for each in reports])
        if members.rank in plan.receivers and change.is_set_up:
            self._checksum_on_joining = self._replica.checksum()
        is_level = all((each.steps, each.start) == (given.steps, given.start) for each in reports)
        return is_level and not plan.receivers and given.start.agents == live_agents(self._network)

    def choose_again(self, members: Members) -> Arguments:
        """What `auto` chooses for the new graph. The step size is set here, and the rest returned."""
        choices = self.choices
        if choices is None:
            return {}
        chosen = members.gather(choices.among(self._network.topology, self._network.agents))[0]
        earlier_rate, choices.rate = choices.rate, chosen.pop("lr", None)
        if choices.rate and earlier_rate:  # by a factor, as a schedule may have moved it
            for group in self._replica.optimizer.param_groups:
                for name in {"lr", "initial_lr"} & set(group):
                    group[name] = group[name] * (choices.rate / earlier_rate)
        return chosen

    def _take_if_due(self, take: Callable[[], T]) -> T | None:
        state = self._state
        if state.steps < state.resumes_at:
            state.steps += 1
            return None
        if self._idle_calls:
            self._idle_calls, self._jumped = self._idle_calls - 1, self._jumped - 1
            return None
        self._schedule.before_step(state.steps)
        return take()

    def _reconcile(self) -> bool:
        """If a script has loaded a checkpoint, let the furthest state count. Did the model change?"""
        state, before = self._state, self._replica.checksum()
        state.was_loaded |= self._checksum_on_joining not in (None, before)
        if state.was_loaded:
            self._jumped = 0  # its own count goes on from the checkpoint
            state.was_loaded = not self._network.session.reconcile()
        self._checksum_on_joining = None
        return self._replica.checksum() != before

    def _report(self, change: Change) -> _Report:
        state, exchanges = self._state, self._mixer.exchanges
        return _Report(
            state.steps,
            exchanges,
            state.scalars,
            state.start,
            self.has_state,
            state.was_loaded,
            (exchanges, self._replica.checksum()) if self._is_replicated else None,
            checksum(state.of_kind(*REPLICATED).values()),
            self.choices.rate if self.choices else None,
            change.jumps or self.is_nested or state.was_loaded,
            self._jumped,
            self._schedule.standing,
        )

    def _surplus(self, reports: Sequence[_Report]) -> int:
        """The calls of `step()` that are to be skipped, once only a restarted minority is left.

        A loop with a count of its own has as many calls too many as its agent has jumped over. They
        would fit the model to the few that are left. They are not counted, so a loop that ends by
        `optimizer.steps` loses no step.
        """
        calls = 0 if self.is_nested else min(each.jumped for each in reports)
        if calls and not self._idle_calls:
            _log.warning(
                "the other agents have finished, and have taken %d steps for %s; so many of "
                "its calls of step() now do nothing, and are not counted",
                *(calls, named(self._network.local_agents[0])),
            )
        return calls

    def _transfer(self, plan: _Plan, members: Members) -> None:
        holders = [rank for side in plan.sides for rank in side]
        merged = self._mean_of(members, holders) if len(plan.sides) > 1 else None
        if plan.receivers:
            self._transfer_replica(plan, members)
        if merged is not None:
            self._replica.flat.assign(merged)
        for vector in self._state.of_kind("kept").values() if members.rank not in holders else ():
            vector.zero_()
        if plan.stale:
            own = self._state.of_kind(*REPLICATED)
            theirs = share_tree(members, own, plan.donor, self._replica.flat.x.device, plan.stale)
            for name in own if members.rank in plan.stale else ():
                own[name].copy_(theirs[name])
        self.took_anchor = False
        for anchor in self._state.of_kind("anchor").values():
            if merged is not None:  # the way to the sides' mean is no step of theirs
                anchor.copy_(merged)
            elif members.rank in plan.stale and members.rank not in plan.receivers:
                self._replica.flat.assign(anchor)  # which has its steps, in a mean that it missed
                self.took_anchor = True

    def _mean_of(self, members: Members, ranks: list[int]) -> Tensor:
        values = self._replica.flat.values()
        total = values.clone() if members.rank in ranks else torch.zeros_like(values)
        for part in total.split(_MERGED_NUMBERS, dim=1):
            members.sum(part)
        return total.div_(len(ranks))

    def _transfer_replica(self, plan: _Plan, members: Members) -> None:
        """Send the donor's model and local optimizer to the receivers."""
        replica, optimizer = self._replica, self._replica.optimizer
        is_donor = members.rank == plan.donor
        own = (replica.parameters(), replica.other_tensors(), optimizer.state_dict()) if is_donor else None
        received = share_tree(members, own, plan.donor, replica.flat.x.device, plan.receivers)
        if members.rank in plan.receivers:
            params, others, theirs = received
            replica.take(params, others)
            groups = optimizer.state_dict()["param_groups"]
            if members.rank in plan.jumping:  # one that counts up keeps its scheduler's rates
                groups = [a | b for a, b in zip(groups, theirs["param_groups"], strict=True)]
            optimizer.load_state_dict({**theirs, "param_groups": groups})
        members.gather(None)  # loading may take longer than a step may
