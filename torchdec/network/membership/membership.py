"""Who is alive. A thread reads the others' cards and ends the group when it must; the script's thread seeks the next.

Nobody leads. Each agent that seeks shows the group that it wishes for, and the group stands once all its members
show the same.
"""

from __future__ import annotations

import dataclasses
import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchdec._utils.errors import InputError, NetworkError, listed
from torchdec.network.membership import attendance as meetings
from torchdec.network.membership.identity import Identity, claims
from torchdec.network.membership.mailbox import Post
from torchdec.network.membership.quorum import Card, best_group, prefers, wish_for
from torchdec.network.membership.setup_log import Record
from torchdec.network.transport.elastic_group import CONNECTING, View
from torchdec.network.transport.errors import ContactLost

_log = logging.getLogger("torchdec.network")

_GATHERING_SECONDS = 30.0  # that a new run waits for one more agent before it starts without the rest
_FAILURES_TO_SHUN, _SHUNNING_SECONDS = 4, 120.0


class Rules(NamedTuple):
    min_agents: int | None
    patience: float
    timeout: float


class Roster:
    """
    Attributes:
        own: This agent's card. The script's thread sets its `place` without the lock, and all else by `update`.
        view: The last group that it has entered.
        is_awaited: Whether another member waits in a collective that this one may yet pass by.
        is_out_of_turn: Whether it has ended the group because it steps its optimizers in another order.
    """

    def __init__(
        self, identity: Identity, rules: Rules, record: Record, obstacle: Callable[[list[int]], str | None]
    ) -> None:
        self._identity, self._rules, self._record, self._obstacle = identity, rules, record, obstacle
        self._agents = len(identity.addresses)
        self._post = Post(identity, rules.patience)
        self.own = Card(identity.agent, self._post.life, [0] * self._agents)
        self.view: View | None = None
        self.is_awaited = self.is_out_of_turn = False
        self.changed = threading.Condition()
        self._group: list[Any] = []  # the wish that `view` came from
        self._cards: dict[int, Card] = {}
        self._letters: dict[int, bytes] = {}
        self._strangers: dict[int, bool] = {}  # those with another secret or list, and whether they claim to work
        self._parcelled: dict[int, tuple[int, int, int]] = {}
        self._shown_place: list[Any] | None = None
        self._awake_since = time.monotonic()
        self._cause = ""
        self._entered_at = 0.0
        self._proven: set[int] = set()  # the lives in the last group that worked
        self._failures: dict[int, tuple[int, float]] = {}  # for other lives: how many groups failed, and when
        self._is_closed = False
        self.update()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def update(self, *, urgent: bool = True, **fields: Any) -> None:
        """Change this agent's card, and send it."""
        with self.changed:
            own = self.own
            vars(own).update(fields, serial=own.serial + 1, entries=len(self._record.entries))
            card = dict(vars(own))
            self._shown_place = card["place"]
            self._post.send_card(self._identity.seal(card), urgent=urgent)

    def wake(self) -> None:
        self._post.news.set()

    @property
    def may_split(self) -> bool:
        return 2 * self._needed(self.own.left) <= self._agents - len(self.own.left)

    def seek(self, began: float, should_stop: Callable[[], bool]) -> View | None:
        """Wait for a group and connect to it; None once it `should_stop`. May raise `ContactLost`."""
        self.end(self.view, "it has changed its set-up")
        with self.changed:
            urgent = self.own.state != "coming" or self.own.terms != self._record.terms
            self.update(state="seeking", terms=self._record.terms, wish=[], place=None, urgent=urgent)
            group = self._agreed_group(began, should_stop)
            if group is None:
                self.update(state="coming" if self.own.is_veteran else "away", wish=[], ticket=self.own.ticket + 1)
                return None
            ended = self.view
            view = self.view = View(group, self.own.agent, self._rules.timeout, self.end)
            self._group, self._entered_at = self.own.wish, time.monotonic()
            left = self._left_of(group)
            self.update(state="working", left=left, urgent=False)
        view.connect(self._post.host, lambda key, value: self._publish(view, key, value), self._look_up(view))
        if ended is not None:
            ended.until_closed()
        return view

    def end(self, view: View | None, cause: str) -> None:
        """End a group, for all its members."""
        with self.changed:
            if view is None or view.cut_off:
                return
            _log.info("agent %d ends its group: %s", self.own.agent, cause)
            self._cause = cause
            if self.own.state == "working":
                ticket = self.own.ticket + 1
                self.update(state="coming", ticket=ticket, wish=[], addresses={}, place=None, meeting=None)
            view.break_off()
            self.changed.notify_all()

    def settle(self, *, has_worked: bool) -> None:
        """Note how the last group has begun. A newcomer with which it fails, as behind a firewall, is left out."""
        with self.changed:
            lives = {life: agent for agent, life, _ in self._group[1:]}
            if has_worked:
                self._proven, self._failures = set(lives), {k: v for k, v in self._failures.items() if k not in lives}
                return
            weight = _FAILURES_TO_SHUN if time.monotonic() - self._entered_at > 0.8 * CONNECTING.seconds else 1
            for life in set(lives) - self._proven if self._proven else ():
                self._failures[life] = self._failures.get(life, (0, 0.0))[0] + weight, time.monotonic()
                if self._shuns(life):
                    _log.warning("agent %d cannot connect to agent %d over gloo, for now", self.own.agent, lives[life])
        self.wake()

    def roll_call(self, view: View, meeting: list[Any]) -> list[int]:
        """The ranks of those that attend."""
        began = time.monotonic()
        with self.changed:
            if not view.cut_off:
                self.update(meeting=meeting)
            while not view.cut_off:
                answers = [
                    agent == self.own.agent or meetings.attends(self._cards[agent], meeting, self._record.passed)
                    for agent in view.live
                ]
                if None not in answers:
                    return [rank for rank, attends in enumerate(answers) if attends]
                self.changed.wait(self._post.tick)
                if time.monotonic() - max(began, self._awake_since) > self._rules.timeout:
                    self.end(view, f"{listed([view.live[answers.index(None)]])} did not come to a collective")
        raise ContactLost("the group has ended")

    def finished(self) -> list[int]:
        """The agents that are known to have ended their scripts."""
        with self.changed:
            return sorted({*self.own.left, *(agent for agent, card in self._cards.items() if card.state == "left")})

    def close(self, *, cleanly: bool) -> None:
        """Stop for good. The others take it for a death unless it is done `cleanly`."""
        with self.changed:
            if self._is_closed:
                return
            self._is_closed = True
            self.update(state="left" if cleanly else "away", wish=self._group if cleanly else [])
        self.wake()
        self._watcher.join()
        self._post.close()
        if self.view is not None:
            self.view.break_off()
            self.view.until_closed(with_waiter=True)

    # The script's thread

    def _agreed_group(self, began: float, should_stop: Callable[[], bool]) -> list[int] | None:
        own, timeout = self.own, self._rules.timeout
        group, since, said = [own.agent], time.monotonic(), None
        while not should_stop():
            now = time.monotonic()
            waited = now - max(began, self._awake_since)
            before, group = group, best_group(own, self._candidates(patient=waited < timeout))
            since = now if group != before else max(since, self._awake_since)
            self._refuse_strangers()
            objection = self._objection(group, now - since)
            wish = [] if objection else wish_for(own.terms, group, {**self._cards, own.agent: own})
            if any(self._cards[agent].wish == self._group != [] for agent in group if agent != own.agent):
                wish = []  # their tickets are about to change
            if wish != own.wish:
                self.update(wish=wish)
            if wish and all(self._cards[agent].wish == wish for agent in group if agent != own.agent):
                return group
            if objection and objection != said and now - since > self._rules.patience:
                _log.warning("agent %d waits: %s", own.agent, said := objection)
            if waited > (timeout if objection else 2 * timeout):
                reason = objection or f"{listed(group)} could not form a group; the last ended because {self._cause}"
                raise NetworkError(f"agent {own.agent} gave up after {waited:.0f} s (timeout={timeout:g}): {reason}")
            self.changed.wait(self._post.tick)
        return None

    def _objection(self, group: list[int], seconds: float) -> str | None:
        """Why this group, which has been the best for so many seconds, is not to be formed yet."""
        own, needed = self.own, self._needed(self._left_of(group))
        others = [self._cards[agent] for agent in group if agent != own.agent]
        if len(group) < needed:
            unheard = [a for a in self.finished() if a not in self._left_of(group)]
            if len(group) + len(self.finished()) == self._agents and unheard:
                raise NetworkError(f"agent {own.agent} is too late: {listed(unheard)} have finished without it")
            strangers = f"; {listed(sorted(self._strangers))} has another secret" if self._strangers else ""
            return f"it is in touch with {listed(group)} only, of {self._agents}, and min_agents is {needed}{strangers}"
        missing = [a for a in range(self._agents) if a not in group and a not in self._strangers]
        is_new = not any(card.is_veteran for card in (own, *others))
        if is_new and missing and seconds < min(_GATHERING_SECONDS, self._rules.timeout / 2):
            return f"{listed(missing)} may still start"
        # After a thaw, the others take a moment to hear this agent again.
        better = [a for a, card in self._cards.items() if own.reach[a] and card.state != "left"]
        better = [a for a in better if prefers(self._cards[a], own.agent, group)]
        if better and seconds < self._rules.patience:
            return f"{listed(better)} may let it in"
        return self._obstacle(group)

    def _refuse_strangers(self) -> None:
        if self.own.is_veteran or any(card.is_veteran for card in self._cards.values()):
            return
        if any(self._strangers.values()) or 2 * len(self._strangers) >= self._agents:
            raise InputError(
                f"agent {self.own.agent} is refused: its secret (TORCHDEC_SECRET) or the length of its list of peers "
                f"(TORCHDEC_PEERS) differs from that of {listed(sorted(self._strangers))}"
            )

    def _publish(self, view: View, key: str, value: str) -> None:
        with self.changed:
            if not view.cut_off:
                self.update(addresses={**self.own.addresses, key: value})

    def _look_up(self, view: View) -> Callable[[str], str]:
        def look_up(key: str) -> str:
            with self.changed:
                while not view.cut_off:
                    for card in (self.own, *self._cards.values()):
                        if card.wish == self._group and key in card.addresses:
                            return card.addresses[key]
                    self.changed.wait()
            raise ContactLost("the group has ended")

        return look_up

    # Both threads

    def _candidates(self, *, patient: bool) -> dict[int, Card]:
        """Those that seek or have a group on the same terms. If `patient`, also those that are sure to seek one."""
        own, fellows = self.own, [[agent, life] for agent, life, _ in self._group[1:]]

        def counts(card: Card) -> bool:
            was_fellow = [card.agent, card.life] in fellows
            if card.state in ("seeking", "working") and card.terms == own.terms:
                return True
            return patient and card.state not in ("away", "left") and (was_fellow or (not fellows and card.is_veteran))

        return {agent: card for agent, card in self._cards.items() if counts(card)}

    def _left_of(self, group: Sequence[int]) -> list[int]:
        cards = [self.own, *(self._cards[agent] for agent in group if agent != self.own.agent)]
        return sorted({agent for card in cards for agent in card.left}.difference(group))

    def _needed(self, left: Sequence[int]) -> int:
        """Those that have left cannot go on elsewhere, so they do not count."""
        remaining = self._agents - len(left)
        return remaining // 2 + 1 if self._rules.min_agents is None else min(self._rules.min_agents, remaining)

    # The watcher's thread

    def _watch(self) -> None:
        post, last = self._post, time.monotonic()
        while not self._is_closed:
            post.news.wait(post.pause)
            post.news.clear()
            now = time.monotonic()
            if now - last > max(self._rules.patience / 2, 2 * post.tick):  # this process was frozen, or Python busy
                self._awake_since = now
            last = now
            doubted = self._doubted()
            lives = post.reach(self._awake_since, doubted)  # first, since an agent that leaves says so before it goes
            letters = post.cards()
            with self.changed:
                if not self._is_closed:
                    self._read(letters, {agent: life for agent, life in lives.items() if not self._shuns(life)})
                    if not doubted.issuperset(self._doubted()):
                        self.wake()
                    self._share_record()
                    self._judge()
                    self.changed.notify_all()

    def _doubted(self) -> set[int]:
        heard = [card for agent, card in self._cards.items() if self.own.reach[agent]]
        return {a for card in heard for a, life in enumerate(card.reach) if not life and a != card.agent}

    def _shuns(self, life: int) -> bool:
        failures, latest = self._failures.get(life, (0, 0.0))
        return failures >= _FAILURES_TO_SHUN and time.monotonic() < latest + _SHUNNING_SECONDS

    def _read(self, letters: dict[int, bytes], lives: dict[int, int]) -> None:
        own = self.own
        for agent, letter in letters.items():
            if letter and letter != self._letters.get(agent):
                self._letters[agent] = letter
                self._read_card(agent, letter)
        reach = [lives.get(agent, 0) for agent in range(self._agents)]
        gone = [a for a, card in self._cards.items() if card.state == "left" and card.wish == self._group != []]
        left = sorted({*own.left, *gone})
        if reach != own.reach or left != own.left:
            self.update(reach=reach, left=left)

    def _read_card(self, agent: int, letter: bytes) -> None:
        fields = self._identity.opened(letter)
        names = {field.name for field in dataclasses.fields(Card)}
        is_card = isinstance(fields, dict) and set(fields) == names
        if not (is_card and fields["agent"] == agent and len(fields["reach"]) == self._agents):
            if agent not in self._strangers:
                _log.warning("agent %d ignores agent %d, whose secret or list of peers differs", self.own.agent, agent)
            self._strangers[agent] = claims(letter, "state", "working")
            return
        self._strangers.pop(agent, None)
        card, known = Card(**fields), self._cards.get(agent)
        if known is None or known.life != card.life or known.serial < card.serial:
            self._cards[agent] = card

    def _share_record(self) -> None:
        record = self._record
        for agent, card in self._cards.items():
            entries = len(record.entries)
            occasion = card.life, card.ticket, entries
            if not self.own.hears(card):
                self._parcelled.pop(agent, None)
            elif card.entries > entries and (parcel := self._post.parcel(agent)):
                sent = self._identity.opened(parcel)
                if isinstance(sent, list) and sent[0] == self.own.life:
                    record.extend(sent[1])
                    self.update()
            elif card.entries < entries and card.state == "seeking" and self._parcelled.get(agent) != occasion:
                self._parcelled[agent] = occasion
                self._post.send_parcel(agent, self._identity.seal([card.life, record.entries]))

    def _judge(self) -> None:
        own, view = self.own, self.view
        if view is None or own.state != "working":
            return
        if cause := self._reason_to_end(view):
            self.end(view, cause)
            return
        fellows = [self._cards[agent] for agent in view.live if agent != own.agent]
        called = [card.meeting for card in fellows if card.meeting is not None and card.meeting != own.meeting]
        unanswered = [each for each in called if not (self._shown_place and meetings.is_past(self._shown_place, each))]
        self.is_awaited = bool(unanswered)
        if (place := own.place) != self._shown_place:
            self.update(urgent=place is not None and any(meetings.is_past(place, each) for each in unanswered))

    def _reason_to_end(self, view: View) -> str | None:
        own, staying = self.own, 1
        for agent, life, _ in self._group[1:]:
            if agent == own.agent:
                continue
            card = self._cards[agent]
            if card.state == "left" and card.life == life and card.wish == self._group and card.place is not None:
                # Until a step needs it, the others finish theirs as if it were there.
                if own.place is not None and own.place[0] > max(card.place[0], 0):
                    return f"agent {agent} has left"
                continue
            if own.reach[agent] != life:
                return f"agent {agent} does not answer"
            if card.wish != self._group or card.state == "left":
                return f"agent {agent} has ended it"
            if meetings.steps_otherwise(own, card):
                self.is_out_of_turn = True
                return f"agent {agent} steps another optimizer"
            staying += 1
        if staying < self._agents:
            group = best_group(own, self._candidates(patient=False))
            if len(group) > staying and self._obstacle(group) is None:
                return f"{listed([agent for agent in group if agent not in view.live])} can join"
        return None
