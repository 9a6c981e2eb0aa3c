"""The session of an agent with peers: its set-up, steps and collectives, through every change.

A step whose group ends under it is finished without the neighbours, and the agent regroups after
it. A collective is held again in the next group. So no exception passes through a method or a script.
"""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import json
import logging
import multiprocessing.util
import os
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdec._links.identity import Identity
from torchdec._utils.errors import InputError, NetworkError, named, use_site_names
from torchdec._utils.exit_status import has_failed, note_failure, was_interrupted, watch_exit_code
from torchdec._utils.launcher_notes import note_group
from torchdec.network.membership import departure, history, setup_log
from torchdec.network.membership.absences import Absences
from torchdec.network.membership.membership import Membership, too_late
from torchdec.network.membership.messages import Call, LogEntry, Position
from torchdec.network.membership.rules import Rules
from torchdec.network.membership.session import Change, Collective, Participant, Session
from torchdec.network.membership.setup_log import LoggedMembers, Settings, SetupLog
from torchdec.network.mixing.channel import abandon_all
from torchdec.network.transport import received
from torchdec.network.transport.elastic_group import Alone, ElasticGroup
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members, difference
from torchdec.network.transport.state_transfer import TRANSFER_SECONDS
from torchdec.network.transport.torchrun import select_gpu

_log = logging.getLogger("torchdec.network")

T = TypeVar("T")

# A mean that is taken before the first step goes into the log of the set-up, within these limits.
_MOST_LOGGED_BYTES, _MOST_LOGGED = 2**20, 64

_sessions: dict[Identity, ElasticSession] = {}


def shared_session(identity: Identity, rules: Rules) -> ElasticSession:
    """All networks of a process share its address, and so its session."""
    if (rules.min_agents or 0) > identity.directory.agents:
        raise InputError(f"min_agents={rules.min_agents} is more than the {identity.directory.agents} listed peers")
    if identity in _sessions:
        _sessions[identity].add_rules(rules)
        return _sessions[identity]
    departure.cut_all_short()  # an earlier session may still hold the port
    if "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        select_gpu()
    return _sessions.setdefault(identity, ElasticSession(identity, rules))


class _Driver(NamedTuple):
    on_group: Callable[[], None]
    on_leaving: Callable[[], None]


class ElasticSession(Session):
    """`Session` says what each method is for."""

    def __init__(self, identity: Identity, rules: Rules) -> None:
        directory = identity.directory
        self._identity, self._agent = identity, directory.own
        self.listed_agents = self._agents = directory.agents
        self.site_names = [site.name for site in directory.sites[: self._agents]] if directory.file else []
        use_site_names(self.site_names)
        super().__init__(Alone(self._agent, rules.timeout))
        require = partial(self._require, "settings")
        self.setup = LoggedMembers(self, self._agent, self._agents, require, self._closing_on_error)
        self._setup_log = SetupLog()
        self._participants: weakref.WeakValueDictionary[int, Participant] = weakref.WeakValueDictionary()
        self._membership = Membership(identity, rules, self._setup_log, self._obstacle_among)
        self._monitor = self._membership.monitor
        self._absences = Absences(self._agent, self._agents)
        # Of the last group that all participants were carried over to:
        self._group: ElasticGroup | None = None
        self._history: history.GroupHistory | None = None
        self._setup_digest = ""
        # Of the script:
        self._position = Position(0, 0, {})
        self._last_stepped = 0
        self._skips_through: int | None = None  # steps are skipped up to this participant's next
        self._attendees: Members | None = None  # of the collective that it is in
        self._is_stepping = self._has_outcome = False
        self._driver: _Driver | None = None
        self._failure: Exception | None = None
        self._warned: set[str] = set()
        self._process = os.getpid()
        watch_exit_code()
        atexit.register(self._leave)
        multiprocessing.util.Finalize(None, self._leave, exitpriority=0)  # its processes skip atexit

    def add_rules(self, rules: Rules) -> None:
        merged = self._membership.rules = self._membership.rules.merged(rules)
        self._monitor.mailbox.set_patience(merged.patience)

    # The set-up

    def agree(self, kind: str, collective: Collective[T]) -> T:
        if self._attendees is not None or self._driver:
            return self.meet(kind, collective)
        return self._logged(kind, collective)

    def admit(self, settings: Settings, then: Collective[None] | None = None) -> bool:
        return self._require(setup_log.PARTICIPANT, settings, then)

    def join(self, participant: Participant) -> None:
        participant.number = participant.number or self._setup_log.read
        with self._monitor.changed:
            self._participants[participant.number] = participant
        self._membership.end("it has changed its set-up")
        if not self._driver:
            self._regroup()

    def obstacle(self, to_change: Callable[[], str | None]) -> str | None:
        return to_change()

    def is_restart(self, has_unfinished_run: bool) -> bool:
        return has_unfinished_run

    def _require(self, kind: str, settings: Settings, then: Collective[None] | None = None) -> bool:
        took_part = False

        def collective(members: Members) -> Settings:
            nonlocal took_part
            agreed = setup_log.majority(members, settings)
            if then is not None:
                then(members)
            took_part = True
            return agreed

        with self._closing_on_error():
            agreed = received.typed(self._logged(kind, collective), dict, setup_log.SENDER)
            own = json.loads(json.dumps(settings))
            if agreed != own:
                raise InputError(difference(agreed, "the running agents", own, named(self._agent)))
        return took_part

    def _logged(self, kind: str, collective: Collective[T]) -> T:
        """The next entry of the log, for which the collective is held unless it has been."""
        log = self._setup_log
        while not log.has_next:
            if not self._is_connected:
                self._regroup(lambda: log.has_next)
                continue
            with self._catching_loss():
                call = Call(self._position.steps, log.read, None)
                result = self._hold(call, partial(self._for_log, collective))
                with self._monitor.changed:
                    if not log.has_next:  # else another's log has brought it
                        log.entries.append(LogEntry(kind, json.dumps(result)))
                    self._monitor.update(urgent=False)
        with self._closing_on_error():
            return log.take(kind)

    def _for_log(self, collective: Collective[T], members: Members) -> T:
        if 2 * members.size <= self._count_running():
            with self._closing_on_error():
                raise InputError(
                    f"{named(self._agent)} sets up an optimizer or adds parameters while the others "
                    "step on; all must do that at the same step, so go by optimizer.steps, and not "
                    "by a count of your own"
                )
        result = collective(members)
        with self._catching_loss():  # the group may end next, which must find all with their result
            members.gather(None)
        return result

    # Steps and collectives

    def step(self, participant: Participant, take: Callable[[], T]) -> T | None:
        number = participant.number
        if self._skips_through is not None:
            self._skips_through = None if self._skips_through == number else self._skips_through
            return None
        counts = dict(self._position.steps_by_participant)
        if number in counts:
            counts[number] += 1
        self._move_to(Position(self._position.steps + 1, 0, counts))
        self._last_stepped = number
        waits = self._group.waits if self._group else 0
        with self._stepping():
            result = take()
        has_exchanged = self._group is not None and self._group.waits > waits
        self._membership.stalls.note_step(is_whole=self._is_connected, has_exchanged=has_exchanged)
        if not self._is_connected and self._driver:
            raise ContactLost("the group has ended")
        if not (self._is_connected or self._regroup()):
            self._warn_once(
                "trains alone until its script has built the optimizers, and added the parameters, that the others have"
            )
        return result

    def meet(self, kind: str, collective: Collective[T]) -> T:
        if self._attendees is not None or self._driver:  # a driver's agents are all at one position
            return collective(self._attendees or self._group or self.unjoined)

        def warning_of_absentees(members: Members) -> T:
            # One that has just joined goes on to its first step, whatever the others do before theirs.
            if members.size < self._count_running() and self._position.steps > 0:
                self._warn_once(
                    f"has left live agents out of {kind}, which they did not call at the same step, "
                    "as after a fault; call it by optimizer.steps, not by a count of your own"
                )
            return collective(members)

        while self._is_connected or (not self._is_stepping and self._regroup()):
            with self._catching_loss():
                steps, ended, counts = self._position
                result = self._hold(Call(steps, ended + 1, kind), warning_of_absentees)
                self._move_to(Position(steps, ended + 1, counts))
                if not self._last_stepped:  # a script of collectives alone has no other exchange
                    self._membership.stalls.clear()
                return result
        if not self._is_stepping:
            self._warn_once(f"has not joined the others yet, so {kind} covers it alone")
        return collective(self.unjoined)

    def mean(self, rows: Tensor) -> Tensor:
        has_room = self._setup_log.read < _MOST_LOGGED and rows.nbytes <= _MOST_LOGGED_BYTES
        if has_room and not self._last_stepped:
            entry = self.agree("an average", lambda members: setup_log.encoded(members.mean(rows)))
            return setup_log.decoded(entry, rows[0])
        kind = f"average() of {rows.shape[1]} {rows.dtype}"
        return self.meet(kind, lambda members: members.mean(rows))

    def reconcile(self) -> bool:
        cause = "it has loaded a state"
        if self._is_connected:  # first wait for all that come to this position
            with self._catching_loss():
                call = Call(self._position.steps, self._position.collectives + 1, cause)
                self._hold(call, lambda members: members.gather(None))
        self._membership.end(cause)
        return self._regroup()

    def metrics(self) -> dict[str, int]:
        return {"live_agents": (self._group or self.unjoined).agents}

    def refusals(self) -> dict[int, str]:
        with self._monitor.changed:
            return {agent: status.refusal for agent, status in self._monitor.peers.items() if status.refusal}

    def recall_late_agents(self, agents: Sequence[int]) -> None:
        self._absences.late = list(agents)

    def drive(self, on_group: Callable[[], None], on_leaving: Callable[[], None]) -> None:
        self._driver = _Driver(on_group, on_leaving)

    def run(self, train: Callable[[], T], should_stop: Callable[[], bool]) -> T | None:
        driver, finished = self._driver, self._membership.finished
        assert driver is not None
        outcome = None
        try:
            while self._regroup(lambda: should_stop() or bool(finished())):
                with self._catching_loss():
                    outcome = None
                    driver.on_group()
                    outcome = train()
                    # So whoever finishes knows that all have the outcome.
                    self.meet("the end", lambda members: members.gather(None))
                    break
            else:
                if not self._membership.has_seen_group_finish():  # the others have gone on without this agent
                    outcome = None
            if outcome is None and not should_stop():
                raise too_late(self._agent, finished())
        except NetworkError:
            driver.on_leaving()
            raise
        finally:
            self._has_outcome = outcome is not None
            if outcome is None:
                note_failure()
        if outcome is None:
            driver.on_leaving()
        return outcome

    @contextlib.contextmanager
    def _stepping(self) -> Iterator[None]:
        """A collective in this block begins no regrouping."""
        self._is_stepping = True
        try:
            yield
        finally:
            self._is_stepping = False

    def _hold(self, call: Call, collective: Collective[T]) -> T:
        assert self._group is not None
        self._attendees = self._group.among(self._membership.roll_call(self._group, call))
        try:
            return collective(self._attendees)
        finally:
            self._attendees = None

    def _move_to(self, position: Position) -> None:
        self._position = position
        if self._is_connected:
            self._monitor.own.position = position
            if self._membership.is_awaited:
                self._monitor.wake()

    def _count_running(self) -> int:
        """The members whose scripts have not ended."""
        assert self._group is not None
        return len(set(self._group.live).difference(self._membership.finished()))

    # Regrouping

    @property
    def _is_connected(self) -> bool:
        return self._group is not None and not self._group.cut_off

    def _regroup(self, should_stop: Callable[[], bool] = lambda: False) -> bool:
        """Form the next group and carry all participants over. False if stopped, or behind in set-up."""
        if self._failure is not None:
            raise self._failure
        began, membership, log = time.monotonic(), self._membership, self._setup_log
        with self._closing_on_error():
            while not (log.is_behind or should_stop()):
                connected = None
                try:
                    if group := membership.seek(began, lambda: log.is_behind or should_stop()):
                        connected = time.monotonic()
                        with group.unhurried(TRANSFER_SECONDS):
                            self._carry_over(group)
                        membership.settle(has_worked=True)
                        note_group(group.live, membership.rules.patience)
                        return True
                except ContactLost as error:
                    membership.end(str(error))
                    membership.settle(has_worked=False)
                    if connected is not None:  # a state transfer is no time spent waiting
                        began += time.monotonic() - connected
        if not should_stop():
            membership.end("it is behind in its set-up")
            self._monitor.update(state="absent")
        return False

    @torch.inference_mode(False)  # the buffers that are made outlive the call
    def _carry_over(self, group: ElasticGroup) -> None:
        own = self._monitor.own
        # Holding their methods keeps the owners alive, as the reports say that they are.
        regroups = {each: each.regroup() for each in self._participants.values()}
        participants = {each.number: each for each, regroup in regroups.items() if regroup}
        reports = group.gather_records(self._report(participants))
        for agent, report in zip(group.live, reports, strict=True):
            if not report.fits(agent, self._agents):
                raise received.malformed(named(agent), "its report to a new group")
        if group.piece_bytes is None:  # timing the links takes long, so it is done once in a run
            group.piece_bytes = next((r.piece_bytes for r in reports if r.piece_bytes is not None), None)
        sides = history.sides(reports, any(report.may_split for report in reports))
        is_new = group.rank not in sides[0]
        # After a change of set-up, all scripts are at the same statement.
        jumps = is_new or bool(self._driver) or self._setup_digest != own.setup_digest
        is_minority = 2 * group.size <= self._agents and not self._driver
        is_left_over = is_minority and any(report.has_seen_a_finish for report in reports)
        is_set_up = not (self._last_stepped or self._driver)
        change = Change(group, sides, jumps, is_set_up, is_left_over)
        shared = [each for n, each in participants.items() if all(n in r.participants for r in reports)]
        for participant in shared:
            if regroup := regroups[participant]:
                notes = [report.notes[report.participants.index(participant.number)] for report in reports]
                with self._stepping():  # it may finish a broken step, and so call the user's hooks
                    regroup(replace(change, notes=notes))

        name = hashlib.sha256(repr(reports).encode()).hexdigest()[:16]
        self._history = history.following(reports, sides, name, self._agents)
        self._take_position(shared, [reports[rank] for rank in sides[0]] if is_new else [])
        self._group, self._setup_digest = group, own.setup_digest
        with self._monitor.changed:
            self._membership.is_out_of_turn = False
            joined_in = self._history.generation if is_new else own.joined_in
            position = None if group.cut_off else self._position
            self._monitor.update(has_joined=True, joined_in=joined_in, position=position, urgent=False)
        self._monitor.wake()
        step = max((each.count.group_steps for each in shared), default=0)
        late = next((report.late_agents for report in reports if report.late_agents is not None), None)
        self._absences.note_group(group.live, self._membership.finished(), late, step, has_merged=len(sides) > 1)

    def _report(self, participants: dict[int, Participant]) -> history.Report:
        membership = self._membership
        return history.Report(
            self._agent,
            self._monitor.own.incarnation,
            sum(each.count.steps for each in participants.values()),
            None if membership.is_out_of_turn else self._history,
            list(participants),
            self._position.collectives,
            self._last_stepped,
            self._group.piece_bytes if self._group else None,
            membership.may_split,
            bool(membership.finished()),
            self._absences.late if self._last_stepped and self._group else None,
            [each.note() for each in participants.values()],
        )

    def _take_position(self, shared: list[Participant], holders: list[history.Report]) -> None:
        """Count from the new group's first step. One that has missed steps follows the `holders`."""
        collectives = self._position.collectives
        if holders:
            furthest = max(holders, key=lambda report: (report.steps, report.collectives))
            collectives, last = furthest.collectives, furthest.last_stepped
            # A script with several optimizers may first have to come round to the others' turn.
            takes_turns = sum(each.count.group_steps > 0 for each in shared) > 1
            self._skips_through = last if takes_turns and last not in (0, self._last_stepped) else None
        leads = {each.number: each.count.steps - each.count.group_steps for each in shared}
        self._position = Position(sum(leads.values()), collectives, leads)

    def _obstacle_among(self, live: list[int]) -> str | None:
        obstacles = (each.obstacle(live) for each in list(self._participants.values()))
        return next(filter(None, obstacles), None)

    # Errors, and the end

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s %s", named(self._agent), message)

    @contextlib.contextmanager
    def _catching_loss(self) -> Iterator[None]:
        try:
            yield
        except ContactLost as error:
            self._membership.end(str(error))

    @contextlib.contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        """An agent that is refused or has given up is not waited for, even if its script goes on."""
        try:
            yield
        except (InputError, NetworkError) as error:
            self._failure = error
            self._monitor.own.refusal = str(error)[:1000] if isinstance(error, InputError) else ""
            self.close(has_finished=False)
            raise

    def _leave(self) -> None:
        if os.getpid() != self._process:
            return
        is_clean = not self._monitor.is_stopped and (self._has_outcome or not has_failed())
        if is_clean:
            abandon_all()
        has_finished = is_clean and self._group is not None
        try:
            self.close(has_finished=has_finished)
            if has_finished or not was_interrupted():
                self._membership.departure.complete()
        finally:
            self._membership.departure.cut_short()
            if has_finished:
                self._absences.tell(self._membership.finished())

    def close(self, *, has_finished: bool) -> None:
        if _sessions.get(self._identity) is self:
            del _sessions[self._identity]
        self._membership.close(has_finished=has_finished)
