"""Forming groups and ending them. See docs/protocol.md.

Nobody leads. Each agent that seeks shows the group that it proposes, and the group stands once all
its members show the same. The script's thread seeks; the monitor's thread ends a group when it must.
"""

from __future__ import annotations

import hashlib
import logging
import socket
import time
from collections.abc import Callable, Sequence
from functools import partial

from torch.distributed import ProcessGroupGloo

from torchdec._links.identity import Identity
from torchdec._utils.errors import InputError, NetworkError, listed, named
from torchdec.network.membership import attendance
from torchdec.network.membership.departure import Departure
from torchdec.network.membership.messages import Call, PeerStatus, Proposal
from torchdec.network.membership.monitor import FAILURES_TO_QUARANTINE, Monitor
from torchdec.network.membership.quorum import best_group, prefers, proposal_for
from torchdec.network.membership.rules import Rules
from torchdec.network.membership.setup_log import SetupLog
from torchdec.network.membership.stalls import Stalls
from torchdec.network.transport import gloo_setup
from torchdec.network.transport.elastic_group import ElasticGroup, Watch
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.waiting import waiting

_log = logging.getLogger("torchdec.network")

_GATHERING_SECONDS = 30.0  # that a new run waits for one more agent, before it starts without


class Membership:
    """
    Attributes:
        group: The last one that this agent has entered.
        is_awaited: Whether another member waits in a collective that this one may yet pass by.
        is_out_of_turn: Whether it ended the group, as it steps its optimizers in another order.
    """

    def __init__(
        self, identity: Identity, rules: Rules, log: SetupLog, obstacle: Callable[[list[int]], str | None]
    ) -> None:
        self.rules, self._setup_log, self._obstacle = rules, log, obstacle
        self._agents = identity.directory.agents
        self._address = identity.directory.sites[identity.directory.own].address
        self.monitor = Monitor(identity, rules.patience, log, self._judge)
        self._own, self._peers = self.monitor.own, self.monitor.peers
        self.group: ElasticGroup | None = None
        self.departure = Departure(self.monitor.mailbox, self._own.agent)
        self.stalls = Stalls(self._own.agent)
        self.is_awaited = self.is_out_of_turn = False
        self._agreed = Proposal("", ())  # that `group` came from
        self._cause = ""  # of the last group's end
        self._seconds_to_connect = 0.0
        self._proven: set[int] = set()  # the incarnations in the last group that worked
        self.monitor.thread.start()

    @property
    def may_split(self) -> bool:
        """Whether two groups could both have a quorum."""
        finished = self._own.finished
        return 2 * self._quorum(finished) <= self._agents - len(finished)

    def finished(self) -> list[int]:
        """The agents that are known to have ended their scripts."""
        with self.monitor.changed:
            seen = (agent for agent, status in self._peers.items() if status.state == "finished")
            return sorted({*self._own.finished, *seen})

    def has_seen_group_finish(self) -> bool:
        """Whether a member has finished in the last group that this agent entered."""
        with self.monitor.changed:
            return any(map(self._has_finished_here, self._peers))

    def seek(self, began: float, should_stop: Callable[[], bool]) -> ElasticGroup | None:
        """Wait for a group and connect to it; None once it `should_stop`. May raise ContactLost."""
        monitor, own, digest, ended = self.monitor, self._own, self._setup_log.digest, self.group
        self.end("it has changed its set-up")
        with monitor.changed:
            urgent = own.state != "pending" or own.setup_digest != digest
            monitor.update(state="seeking", setup_digest=digest, proposal=None, position=None, urgent=urgent)
            proposal = self._negotiate(began, should_stop)
            if proposal is None:
                state = "pending" if own.has_joined else "absent"
                monitor.update(state=state, proposal=None, attempt=own.attempt + 1)
                return None
            self.stalls.check(proposal.members)
            is_linked = not all(each.is_on_loopback for each in (own, *self._others(own.proposed)))
            watch = Watch(self._end, self._give_up, monitor.silent_since)
            group = self.group = ElasticGroup(own.proposed, own.agent, self.rules.timeout, watch, is_linked)
            self._agreed = proposal
            monitor.update(state="working", finished=self._finished_beside(group.live), urgent=False)
        entered = time.monotonic()
        try:
            group.connect(lambda: self._through_links(group, proposal) if is_linked else self._on_loopback(group))
        finally:
            self._seconds_to_connect = time.monotonic() - entered
        if ended is not None:
            ended.until_closed()
        return group

    def end(self, cause: str) -> None:
        """End the group, for all its members."""
        if self.group is not None:
            self._end(self.group, cause)

    def settle(self, *, has_worked: bool) -> None:
        """Note how the last group began. A newcomer that spoils it, as by a firewall, is left out."""
        with self.monitor.changed:
            members = {member.incarnation: member.agent for member in self._agreed.members}
            if has_worked:
                self._proven = set(members)
                self.monitor.acquit(members)
            elif self._proven:
                newcomers = {each: agent for each, agent in members.items() if each not in self._proven}
                has_timed_out = self._seconds_to_connect > 0.8 * gloo_setup.CONNECTING.seconds
                self.monitor.blame(newcomers, FAILURES_TO_QUARANTINE if has_timed_out else 1)

    def roll_call(self, group: ElasticGroup, call: Call) -> list[int]:
        """The ranks of those that attend."""
        monitor, began = self.monitor, time.monotonic()

        def attends(agent: int) -> bool | None:
            if agent == self._own.agent:
                return True
            return attendance.attends(self._peers[agent], call, self._setup_log.read)

        with monitor.changed:
            if not group.cut_off:
                monitor.update(call=call)
            while not group.cut_off:
                answers = [attends(agent) for agent in group.live]
                if None not in answers:
                    return [rank for rank, answer in enumerate(answers) if answer]
                with waiting:
                    monitor.wait()
                if time.monotonic() - max(began, monitor.silent_since(group.live)) > self.rules.timeout:
                    late = named(group.live[answers.index(None)])
                    self._give_up(group, f"{late} did not come to a collective (timeout={self.rules.timeout:g})")
        raise ContactLost("the group has ended")

    def close(self, *, has_finished: bool) -> None:
        """Stop for good. Unless this agent `has_finished`, the others take that for a death.

        The link process stays if they talk through it, until `departure` is completed.
        """
        monitor = self.monitor
        with monitor.changed:
            if monitor.is_stopped:
                return
            monitor.is_stopped = True
            if has_finished:
                monitor.update(state="finished", proposal=self._agreed)
            else:
                monitor.update(state="absent", proposal=None)
        monitor.wake()
        monitor.thread.join()
        try:
            monitor.mailbox.flush(self.rules.timeout if has_finished else self.rules.patience)
            if self.group is not None:
                self.group.break_off()
                self.group.until_closed(with_waiter=True)
        finally:
            self.departure.begin(has_finished=has_finished)

    # The script's thread

    def _negotiate(self, began: float, should_stop: Callable[[], bool]) -> Proposal | None:
        monitor, own, timeout = self.monitor, self._own, self.rules.timeout
        agents, since, reported = [own.agent], time.monotonic(), None
        while not should_stop():
            if monitor.mailbox.has_broken:
                raise NetworkError(f"the link process of {named(own.agent)} has ended; start the agent again")
            now = time.monotonic()
            waited = now - max(began, monitor.awake_since, monitor.mailbox.last_piece)
            before, agents = agents, best_group(own, self._candidates(patient=waited < timeout))
            since = now if agents != before else max(since, monitor.awake_since)
            self._refuse_if_stranger()
            objection, others = self._objection(agents, now - since), self._others(agents)
            # One that still shows the last group is about to begin another attempt.
            is_early = any(other.proposal == self._agreed for other in others)
            proposal = None if objection or is_early else proposal_for(own, others)
            if proposal != own.proposal:
                monitor.update(proposal=proposal)
            if proposal and all(other.proposal == proposal for other in others):
                return proposal
            if objection and objection != reported and now - since > self.rules.patience:
                _log.warning("%s waits: %s", named(own.agent), "; ".join([objection, *monitor.troubles()]))
                reported = objection
            if waited > (timeout if objection else 2 * timeout):
                failure = f"{listed(agents)} could not form a group; the last ended because {self._cause}"
                causes = "; ".join([objection or failure, *monitor.troubles()])
                raise NetworkError(f"{named(own.agent)} gave up after {waited:.0f} s (timeout={timeout:g}): {causes}")
            monitor.wait()
        return None

    def _objection(self, agents: list[int], seconds: float) -> str | None:
        """Why this group, which has been the best for so many seconds, is not to be formed yet."""
        own, strangers, excused = self._own, self.monitor.strangers, self._finished_beside(agents)
        if len(agents) < (quorum := self._quorum(excused)):
            unheard = [agent for agent in self.finished() if agent not in excused]
            if unheard and len(agents) + len(self.finished()) == self._agents:
                raise too_late(own.agent, unheard)
            return f"it is in touch with {listed(agents)} only, of {self._agents}, and min_agents is {quorum}"
        missing = [a for a in range(self._agents) if a not in agents and a not in strangers]
        is_new_run = not any(status.has_joined for status in (own, *self._others(agents)))
        if is_new_run and missing and seconds < min(_GATHERING_SECONDS, self.rules.timeout / 2):
            return f"{listed(missing)} may still start"
        # After a thaw, the others take a moment to hear this agent again.
        heard = [each for each in self._peers.values() if own.reach[each.agent] and each.state != "finished"]
        better = [each.agent for each in heard if prefers(each, own.agent, agents)]
        if better and seconds < self.rules.patience:
            return f"{listed(better)} may let it in"
        return self._obstacle(agents)

    def _refuse_if_stranger(self) -> None:
        """An agent is the odd one if the others already work, or are at least half of all."""
        strangers = self.monitor.strangers
        if any(status.has_joined for status in (self._own, *self._peers.values())):
            return
        if any(why.is_working for why in strangers.values()) or 2 * len(strangers) >= self._agents:
            what = " or its ".join(sorted({why.what for why in strangers.values()}))
            others = listed(sorted(strangers))
            raise InputError(f"{named(self._own.agent)} is refused: its {what} differs from that of {others}")

    def _on_loopback(self, group: ElasticGroup) -> ProcessGroupGloo:
        records = gloo_setup.Records(partial(self._publish, group), partial(self._look_up, group))
        return gloo_setup.on_loopback(group.rank, group.size, records, gloo_setup.host_for(self._address))

    def _through_links(self, group: ElasticGroup, proposal: Proposal) -> ProcessGroupGloo:
        flow = int.from_bytes(hashlib.sha256(repr(proposal).encode()).digest()[:8], "big")

        def carry(rank: int, connection: socket.socket) -> None:
            member = proposal.members[rank]
            self.monitor.mailbox.carry(member.agent, member.incarnation, flow, connection)

        return gloo_setup.through_links(group.rank, group.size, carry)

    def _publish(self, group: ElasticGroup, record: bytes) -> None:
        with self.monitor.changed:
            if not group.cut_off:
                self.monitor.update(endpoint=record)

    def _look_up(self, group: ElasticGroup, rank: int) -> bytes:
        with self.monitor.changed:
            while not group.cut_off:
                status = self._own if rank == group.rank else self._peers[group.live[rank]]
                if status.proposal == self._agreed and status.endpoint:
                    return status.endpoint
                self.monitor.changed.wait()
        raise ContactLost("the group has ended")

    # Both threads

    def _end(self, group: ElasticGroup, cause: str) -> None:
        with self.monitor.changed:
            if group.cut_off:
                return
            _log.info("%s ends its group: %s", named(self._own.agent), cause)
            self._cause = cause
            if self._own.state == "working":
                self._own.attempt += 1
                self.monitor.update(state="pending", proposal=None, endpoint=b"", position=None, call=None)
            group.break_off()
            self.monitor.changed.notify_all()

    def _give_up(self, group: ElasticGroup, cause: str) -> None:
        """End the group for a silence in the middle of an exchange."""
        with self.monitor.changed:
            if not group.cut_off:
                self.stalls.note(cause)
            self._end(group, cause)

    def _candidates(self, *, patient: bool) -> dict[int, PeerStatus]:
        """Those with this set-up that seek or work. If `patient`, also those sure to seek soon."""
        fellows = {member.incarnation for member in self._agreed.members}

        def counts(status: PeerStatus) -> bool:
            if status.state in ("absent", "finished"):
                return False
            if status.state != "pending" and status.setup_digest == self._own.setup_digest:
                return True
            return patient and (status.incarnation in fellows if fellows else status.has_joined)

        return {agent: status for agent, status in self._peers.items() if counts(status)}

    def _others(self, agents: Sequence[int]) -> list[PeerStatus]:
        return [self._peers[agent] for agent in agents if agent != self._own.agent]

    def _finished_beside(self, agents: Sequence[int]) -> list[int]:
        """Those that any of these agents has seen finish, and that have not come back."""
        seen = {agent for status in (self._own, *self._others(agents)) for agent in status.finished}
        return sorted(seen.difference(agents))

    def _quorum(self, finished: Sequence[int]) -> int:
        """Those that have finished cannot go on elsewhere, so they do not count."""
        remaining = self._agents - len(finished)
        return min(self.rules.quorum(remaining), remaining)

    # The monitor's thread

    def _judge(self) -> None:
        monitor, own, group = self.monitor, self._own, self.group
        finished = sorted({*own.finished, *(a for a in self._peers if self._has_finished_here(a))})
        if finished != own.finished:
            monitor.update(finished=finished)
        if group is None or own.state != "working":
            return
        if cause := self._reason_to_end(group):
            self._end(group, cause)
            return
        calls = [each.call for each in self._others(group.live) if each.call and each.call != own.call]
        unanswered = [call for call in calls if not attendance.is_past(monitor.sent_position, call)]
        self.is_awaited = bool(unanswered)
        if (position := own.position) != monitor.sent_position:
            monitor.update(urgent=any(attendance.is_past(position, call) for call in unanswered))

    def _has_finished_here(self, agent: int) -> bool:
        return self._peers[agent].state == "finished" and self._peers[agent].proposal == self._agreed

    def _reason_to_end(self, group: ElasticGroup) -> str | None:
        own, staying = self._own, 1
        for agent, incarnation, _ in self._agreed.members:
            if agent == own.agent:
                continue
            status = self._peers[agent]
            if self._has_finished_here(agent) and status.position is not None:
                # Until a step needs it, the others finish theirs as if it were there.
                if own.position is not None and own.position.steps > max(status.position.steps, 0):
                    return f"{named(agent)} has finished"
                continue
            if own.reach[agent] != incarnation:
                cause = f"{named(agent)} does not answer (patience={self.rules.patience:g})"
                if group.is_waiting and not own.reach[agent]:
                    self.stalls.note(cause)
                return cause
            if status.proposal != self._agreed or status.state == "finished":
                return f"{named(agent)} has ended it"
            if attendance.is_out_of_turn(own, status):
                self.is_out_of_turn = True
                return f"{named(agent)} steps another optimizer"
            staying += 1
        if staying < self._agents:
            larger = best_group(own, self._candidates(patient=False))
            if len(larger) > staying and self._obstacle(larger) is None:
                return f"{listed([agent for agent in larger if agent not in group.live])} can join"
        return None


def too_late(agent: int, finished: Sequence[int]) -> NetworkError:
    return NetworkError(f"{named(agent)} is too late: {listed(finished)} have finished without it")
