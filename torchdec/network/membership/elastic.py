"""This process among agents that come and go: its steps, its collectives and its set-up, through every change.

A step whose group ends under it is finished without the neighbours, and the agent regroups after it. A collective is
held again in the next group. So no exception passes through a method or a user's script.
"""

from __future__ import annotations

import atexit
import contextlib
import dataclasses
import hashlib
import json
import logging
import multiprocessing.util
import os
import sys
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch

from torchdec._utils.errors import InputError, NetworkError, listed
from torchdec.network.membership import history as lineage
from torchdec.network.membership.identity import Identity
from torchdec.network.membership.launcher_notes import tell_launcher
from torchdec.network.membership.membership import Roster, Rules
from torchdec.network.membership.setup_log import TERMS, Record, majority
from torchdec.network.mixing.channel import abandon_all
from torchdec.network.transport.elastic_group import Alone, View
from torchdec.network.transport.errors import ContactLost, has_failed
from torchdec.network.transport.members import Members, difference

_log = logging.getLogger("torchdec.network")

T = TypeVar("T")

_companies: dict[Identity, Company] = {}


@dataclass
class Change:
    """A new group, as a participant sees it.

    Attributes:
        sides: The ranks that hold the run's state, by the group that they come from, the furthest first.
        jumps: Whether this agent is to take the others' step count at once, instead of counting up to it.
    """

    members: View
    sides: list[list[int]]
    jumps: bool


@dataclass(eq=False)
class Participant:
    """A network or an optimizer, which its owner keeps alive.

    Attributes:
        regroup: Carries the owner over to a new group, together with the other members.
        steps: How many it has taken, and at how many the group talks again. It takes those between as empty ones.
        obstacle: Why these agents cannot work together, if they cannot.
    """

    regroup: Callable[[Change], None]
    steps: Callable[[], tuple[int, int]]
    obstacle: Callable[[list[int]], str | None] = lambda live: None
    number: int = 0


def company_of(identity: Identity, rules: Rules) -> Company:
    """All networks of a process share its address, and the rules of the first."""
    if identity not in _companies:
        _companies[identity] = Company(identity, rules)
    return _companies[identity]


class Company:
    """
    Attributes:
        is_driven: Whether the caller catches `ContactLost` and calls `regroup` itself, as the trainer does. All its
            agents then run the same loop, and so need no roll call.
        has_stepped: Whether the script has got past its set-up.
    """

    def __init__(self, identity: Identity, rules: Rules) -> None:
        self.agent, self.agents, self.rules = identity.agent, len(identity.addresses), rules
        self.alone = Alone(self.agent, rules.timeout)
        self.is_driven = self.has_stepped = False
        self._identity = identity
        self._record = Record()
        self._participants: dict[int, weakref.ref[Participant]] = {}
        self._roster = Roster(identity, rules, self._record, self._obstacle)
        self._view: View | None = None  # the last group that all participants were carried over to
        self._lineage: lineage.Lineage | None = None
        self._place: list[Any] = [0, 0, {}]
        self._last_stepped = 0
        self._terms = ""  # of `_view`
        self._skips_through: int | None = None  # the participant after whose step this script is in the others' turn
        self._present: Members | None = None
        self._is_stepping = False
        self._failure: Exception | None = None
        self._said: set[str] = set()
        self._process = os.getpid()
        atexit.register(self._leave)
        multiprocessing.util.Finalize(None, self._leave, exitpriority=0)  # its processes skip atexit

    @property
    def recorded(self) -> int:
        return self._record.passed

    @property
    def is_whole(self) -> bool:
        """Whether this agent is in a group that works."""
        return self._view is not None and not self._view.cut_off

    def finished(self) -> list[int]:
        return self._roster.finished()

    # The set-up

    def agree(self, kind: str, collective: Callable[[Members], Any]) -> Any:
        """The result, as JSON gives it back, of a collective that is held once in a run and read by latecomers."""
        if self._present is not None:
            return collective(self._present)
        record = self._record
        while record.passed == len(record.entries):
            if self.is_whole:
                with self._catching_loss():
                    result = self._hold([self._place[0], None, record.passed], partial(self._for_record, collective))
                    with self._roster.changed:
                        if record.passed == len(record.entries):  # else another's record has brought it
                            record.entries.append([kind, json.loads(json.dumps(result))])
                        self._roster.update(urgent=False)
            else:
                self.regroup(lambda: record.passed < len(record.entries))
        with self._ending_on_error():
            return record.take(kind)

    def require_same(
        self,
        settings: Mapping[str, Any],
        then: Callable[[Members], None] = lambda members: None,
        kind: str = "settings",
    ) -> bool:
        """Refuse this agent if the run has other settings. Returns whether it took part in `then`."""
        took_part = False

        def collective(members: Members) -> Any:
            nonlocal took_part
            agreed = majority(members, settings)
            then(members)
            took_part = True
            return agreed

        with self._ending_on_error():
            agreed, own = self.agree(kind, collective), json.loads(json.dumps(settings))
            if agreed != own:
                raise InputError(difference(agreed, "the running agents", own, f"agent {self.agent}"))
        return took_part

    def admit(self, settings: Mapping[str, Any], then: Callable[[Members], None] = lambda members: None) -> bool:
        """As `require_same`, for a participant, which is to `join` next."""
        return self.require_same(settings, then, TERMS)

    def join(self, participant: Participant) -> None:
        participant.number = participant.number or self._record.passed
        self._participants = {number: each for number, each in self._participants.items() if each() is not None}
        self._participants[participant.number] = weakref.ref(participant)
        self._roster.end(self._roster.view, "it has changed its set-up")
        if not self.is_driven:
            self.regroup()

    # Collectives and steps

    def meet(self, kind: str, collective: Callable[[Members], T]) -> T:
        """A collective among those that call it at this place. Each member must hear from all in it."""
        if self._present is not None or self.is_driven:
            return collective(self._present or self._view or self.alone)
        while self.is_whole or (not self._is_stepping and self.regroup()):
            with self._catching_loss():
                steps, ended, counts = self._place
                result = self._hold([steps, ended + 1, kind], collective)
                self._move_to([steps, ended + 1, counts])
                return result
        if not self._is_stepping:
            self.say_once(f"agent {self.agent} has not joined the others yet, so {kind} covers it alone")
        return collective(self.alone)

    def is_in_turn(self, participant: Participant) -> bool:
        """Whether a step is to count. A script with several optimizers may first have to come round to the others'."""
        if self._skips_through is None:
            return True
        if self._skips_through == participant.number:
            self._skips_through = None
        return False

    @contextlib.contextmanager
    def stepping(self, participant: Participant) -> Iterator[None]:
        self.has_stepped = self._is_stepping = True
        self._last_stepped, counts = participant.number, dict(self._place[2])
        if (name := str(participant.number)) in counts:
            counts[name] += 1
        self._move_to([self._place[0] + 1, 0, counts])
        try:
            yield
        finally:
            self._is_stepping = False
        if self.is_whole:
            return
        if self.is_driven:
            raise ContactLost("the group has ended")
        if not self.regroup():
            self.say_once(
                f"agent {self.agent} trains alone until its script has built the optimizers, and added the "
                "parameters, that the others have"
            )

    def regroup(self, should_stop: Callable[[], bool] = lambda: False) -> bool:
        """Form the next group and carry all participants over. False if this agent is behind in its set-up."""
        if self._failure is not None:
            raise self._failure
        began, roster, record = time.monotonic(), self._roster, self._record
        with self._ending_on_error():
            tell_launcher("out")
            while not record.is_behind and not should_stop():
                try:
                    view = roster.seek(began, lambda: record.is_behind or should_stop())
                    if view is not None:
                        self._carry_over(view)
                        roster.settle(has_worked=True)
                        tell_launcher("in")
                        return True
                except ContactLost as error:
                    self.lose_contact(error)
                    roster.settle(has_worked=False)
        if record.is_behind and not should_stop():
            roster.end(roster.view, "it is behind in its set-up")
            roster.update(state="away")
        return False

    def start_afresh(self, cause: str) -> None:
        """End the group once all that are at this place have come to it, and form the next."""
        if self.is_whole:
            with self._catching_loss():
                self._hold([self._place[0], self._place[1] + 1, cause], lambda members: members.gather(None))
        self._roster.end(self._roster.view, cause)
        self.regroup()

    def lose_contact(self, error: ContactLost) -> None:
        self._roster.end(self._roster.view, str(error))

    def say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            _log.warning("%s", message)

    def _for_record(self, collective: Callable[[Members], T], members: Members) -> T:
        assert self._view is not None
        if 2 * members.size <= len(set(self._view.live).difference(self.finished())):
            with self._ending_on_error():
                raise InputError(
                    f"agent {self.agent} sets up an optimizer or adds parameters while the others step on; all must "
                    "do that at the same step, so go by optimizer.steps, and not by a count of your own"
                )
        result = collective(members)
        with self._catching_loss():  # the group may end next, which must find all with their result
            members.gather(None)
        return result

    def _hold(self, meeting: list[Any], collective: Callable[[Members], T]) -> T:
        view = self._view
        assert view is not None
        self._present = view.among(self._roster.roll_call(view, meeting))
        try:
            return collective(self._present)
        finally:
            self._present = None

    def _move_to(self, place: list[Any]) -> None:
        self._place = place
        if self.is_whole:
            self._roster.own.place = place
            if self._roster.is_awaited:
                self._roster.wake()

    @torch.inference_mode(False)  # the buffers that are made outlive the call
    def _carry_over(self, view: View) -> None:
        roster, before = self._roster, self._view
        participants = {number: alive for number, each in self._participants.items() if (alive := each()) is not None}
        own = lineage.Arrival(
            self.agent,
            roster.own.life,
            sum(each.steps()[0] for each in participants.values()),
            None if roster.is_out_of_turn else self._lineage,
        )
        piece_bytes = before.piece_bytes if before else None
        place: list[Any] = [self._place[1], self._last_stepped]
        reports = view.gather([dataclasses.asdict(own), list(participants), piece_bytes, place, roster.may_split])
        fields, numbers, pieces, places, may_split = zip(*reports, strict=True)
        arrivals = [
            lineage.Arrival(**each | {"lineage": each["lineage"] and lineage.Lineage(**each["lineage"])})
            for each in fields
        ]
        view.piece_bytes = next((each for each in pieces if each is not None), None)  # timing the links takes long
        sides = lineage.sides(arrivals, any(may_split))
        is_new = view.rank not in sides[0]
        jumps = is_new or self.is_driven or self._terms != roster.own.terms  # on new terms all are at one line
        shared = [each for number, each in participants.items() if all(number in theirs for theirs in numbers)]
        for participant in shared:
            participant.regroup(Change(view, sides, jumps))

        name = hashlib.sha256(json.dumps([[each.life for each in arrivals], fields]).encode()).hexdigest()[:16]
        self._lineage = lineage.following(arrivals, sides, name, self.agents)
        counts = {str(each.number): each.steps() for each in shared}
        ended = self._place[1]
        if is_new:
            ended, last = places[max(sides[0], key=lambda rank: (arrivals[rank].steps, places[rank][0]))]
            takes_turns = sum(talking > 0 for _, talking in counts.values()) > 1
            self._skips_through = last if takes_turns and last not in (0, self._last_stepped) else None
        leads = {number: taken - talking for number, (taken, talking) in counts.items()}
        place = [sum(leads.values()), ended, leads]
        self._view, self._place, self._terms = view, place, roster.own.terms
        with roster.changed:
            roster.is_out_of_turn = False
            joined = self._lineage.number if is_new else roster.own.joined
            roster.update(is_veteran=True, joined=joined, place=None if view.cut_off else place, urgent=False)
        roster.wake()
        self._report(before, view, max((talking for _, talking in counts.values()), default=0), len(sides) > 1)

    def _report(self, before: View | None, view: View, step: int, has_merged: bool) -> None:
        was, now = set(before.live if before else range(self.agents)), set(view.live)
        events = [
            f"{listed(sorted(agents))} {verb}"
            for agents, verb in (
                ((was - now) - set(self.finished()), "lost" if before else "missing"),
                ((was - now) & set(self.finished()), "finished"),
                (now - was, "merged" if has_merged else "joined"),
            )
            if agents
        ]
        _log.log(
            logging.WARNING if events or (step and before is None) else logging.INFO,
            "agent %d, step %d: %s; live: %s, of %d",
            *(self.agent, step, ", ".join(events) or "regrouped", listed(view.live), self.agents),
        )

    def _obstacle(self, live: list[int]) -> str | None:
        participants = (each() for each in list(self._participants.values()))
        return next(filter(None, (each.obstacle(live) for each in participants if each is not None)), None)

    @contextlib.contextmanager
    def _catching_loss(self) -> Iterator[None]:
        try:
            yield
        except ContactLost as error:
            self.lose_contact(error)

    @contextlib.contextmanager
    def _ending_on_error(self) -> Iterator[None]:
        """An agent that is refused or has given up must not be waited for, even if its script goes on."""
        try:
            yield
        except (InputError, NetworkError) as error:
            self._failure = error
            self._close(cleanly=False)
            raise

    def _leave(self) -> None:
        if os.getpid() == self._process:
            cleanly = not has_failed() and sys.exc_info()[0] is None
            if cleanly:
                abandon_all()
            self._close(cleanly=cleanly and self._view is not None)

    def _close(self, *, cleanly: bool) -> None:
        if _companies.get(self._identity) is self:
            del _companies[self._identity]
        self._roster.close(cleanly=cleanly)
