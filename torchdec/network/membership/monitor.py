"""The failure detector: a thread that reads the others' statuses, and notes who answers."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping

from torchdec._links.control import Contact
from torchdec._links.identity import Identity
from torchdec._utils.errors import NetworkError, named
from torchdec._utils.foreign import printable
from torchdec.network.membership.mailbox import Mailbox
from torchdec.network.membership.messages import LogTransfer, Mismatch, PeerStatus, Position, decode, encode
from torchdec.network.membership.setup_log import SetupLog

_log = logging.getLogger("torchdec.network")

FAILURES_TO_QUARANTINE = 4
_QUARANTINE_SECONDS = 120.0


class Monitor:
    """Keeps the statuses and the log of the set-up current, and calls `on_news` with the lock held.

    Attributes:
        own: This agent's status. The script's thread sets its `position` without the lock, and
            everything else by `update`.
        peers: The latest status of each other agent that has sent one.
        strangers: The agents that are refused, or refuse this one, and why.
        changed: The lock of all these, notified whenever they may have changed.
        sent_position: The position that the others have last been told.
        awake_since: When this process last woke from a freeze. No wait counts the time before.
    """

    def __init__(self, identity: Identity, patience: float, log: SetupLog, on_news: Callable[[], None]) -> None:
        self._directory, self._setup_log, self._on_news = identity.directory, log, on_news
        self.mailbox = Mailbox(identity, patience)
        self.own = PeerStatus(self._directory.own, self.mailbox.incarnation, [0] * self._directory.agents)
        self.own.is_on_loopback = self._directory.is_on_loopback
        self.peers: dict[int, PeerStatus] = {}
        self.strangers: dict[int, Mismatch] = {}
        self.changed = threading.Condition()
        self.sent_position: Position | None = None
        self.awake_since = time.monotonic()
        self.is_stopped = False
        self._received: dict[int, bytes] = {}
        self._logs_sent: dict[int, tuple[int, int, int]] = {}
        self._failures: dict[int, tuple[int, float]] = {}  # by incarnation: how many, and when
        self.thread = threading.Thread(target=self._watch, daemon=True)
        self.update()

    def update(self, *, urgent: bool = True, **fields: object) -> None:
        """Change this agent's status, and send it."""
        with self.changed:
            own = self.own
            vars(own).update(fields, serial=own.serial + 1, log_length=len(self._setup_log.entries))
            snapshot = PeerStatus(**vars(own))
            self.sent_position = snapshot.position
            self.mailbox.send_status(encode(snapshot), is_working=own.state == "working", urgent=urgent)

    def wake(self) -> None:
        self.mailbox.news.set()

    def wait(self) -> None:
        """With the lock held, wait for news, or for one heartbeat at most."""
        self.changed.wait(self.mailbox.heartbeat)

    def silent_since(self, agents: Iterable[int]) -> float:
        """Since when this process has been awake, and no byte has moved to or from these agents."""
        return max(self.awake_since, self.mailbox.still_since(agents))

    def troubles(self) -> list[str]:
        """Why there is no link to each site that no way leads to, as far as that is known."""
        contacts = sorted(self.mailbox.contacts.items())
        return [f"{self._directory.name_of(site)}: {each.failure}" for site, each in contacts if each.failure]

    def blame(self, newcomers: Mapping[int, int], failures: int) -> None:
        """Count failed groups against these agents' incarnations. Too many quarantine one."""
        for incarnation, agent in newcomers.items():
            earlier, _ = self._failures.get(incarnation, (0, 0.0))
            self._failures[incarnation] = earlier + failures, time.monotonic()
            if self._is_quarantined(incarnation):
                _log.warning("%s cannot connect to %s over gloo, for now", named(self.own.agent), named(agent))
        self.wake()

    def acquit(self, incarnations: Collection[int]) -> None:
        for incarnation in incarnations:
            self._failures.pop(incarnation, None)

    def _watch(self) -> None:
        try:
            self._keep_watching()
        except BaseException:  # without this thread the agent is deaf, so it is to be lost, and to learn that
            self.mailbox.break_off()
            raise

    def _keep_watching(self) -> None:
        mailbox, last = self.mailbox, time.monotonic()
        while not self.is_stopped:
            mailbox.news.wait(mailbox.heartbeat)
            mailbox.news.clear()
            now = time.monotonic()
            if now - last > mailbox.patience / 2:  # this process was frozen, or Python busy
                self.awake_since = now
            last = now
            suspected, contacts = self._suspected(), mailbox.contacts.values()
            with self.changed:
                if self.is_stopped:
                    return
                for contact in contacts:
                    mismatch = self._read(contact.site, contact.status)
                    self._note_stranger(contact, mismatch)
                self._note_reach(contacts, suspected)
                if not suspected.issuperset(self._suspected()):
                    self.wake()
                for status in self.peers.values():
                    self._exchange_logs(status)
                self._on_news()
                self.changed.notify_all()

    def _suspected(self) -> set[int]:
        """Those that some agent which answers does not reach."""
        heard = [status for agent, status in self.peers.items() if self.own.reach[agent]]
        agents = range(len(self.own.reach))
        return {a for status in heard for a in agents if a != status.agent and not status.reach[a]}

    def _is_quarantined(self, incarnation: int) -> bool:
        failures, latest = self._failures.get(incarnation, (0, 0.0))
        return failures >= FAILURES_TO_QUARANTINE and time.monotonic() < latest + _QUARANTINE_SECONDS

    def _note_reach(self, contacts: Iterable[Contact], suspected: set[int]) -> None:
        """One that another has found silent gets half the patience. One whose status is unreadable is lost."""
        understood = (c for c in contacts if c.site not in self.strangers)
        incarnations = {c.site: c.incarnation for c in understood if not (c.is_doubtful and c.site in suspected)}
        answering = (incarnations.get(agent, 0) for agent in range(len(self.own.reach)))
        reach = [0 if self._is_quarantined(each) else each for each in answering]
        if reach != self.own.reach:
            self.update(reach=reach)

    def _note_stranger(self, contact: Contact, unreadable: Mismatch | None) -> None:
        agent = contact.site
        why = Mismatch(contact.differs, contact.is_working) if contact.differs else unreadable
        if why is None or agent >= self._directory.agents:
            self.strangers.pop(agent, None)
            return
        if agent not in self.strangers:
            _log.warning("%s ignores %s, whose %s differs", named(self.own.agent), named(agent), why.what)
        self.strangers[agent] = why

    def _read(self, agent: int, text: bytes) -> Mismatch | None:
        if not text or text == self._received.get(agent):
            return None
        status = decode(text, PeerStatus)
        if isinstance(status, Mismatch):
            return status
        if not status.fits(agent, len(self.own.reach)):  # as no honest site's is
            return Mismatch(self._directory.list_name, status.state == "working")
        self._received[agent] = text
        known = self.peers.get(agent)
        if status.refusal and not (known and known.incarnation == status.incarnation and known.refusal):
            _log.warning("%s refused %s: %s", named(self.own.agent), named(agent), printable(status.refusal, 1000))
        if known is None or known.incarnation != status.incarnation or known.serial < status.serial:
            self.peers[agent] = status
        return None

    def _exchange_logs(self, status: PeerStatus) -> None:
        """Take the log from an agent that has more of it, or send it to one that seeks with less."""
        agent, entries = status.agent, self._setup_log.entries
        occasion = status.incarnation, status.attempt, len(entries)
        wants_more = status.log_length < len(entries) and status.state == "seeking"
        if not self.own.hears(status):
            self._logs_sent.pop(agent, None)
        elif status.log_length > len(entries) and (text := self.mailbox.attachment(agent)):
            if fault := self._take_log(text):
                _log.warning("%s ignores what %s sent: %s", named(self.own.agent), named(agent), fault)
        elif wants_more and self._logs_sent.get(agent) != occasion:
            self._logs_sent[agent] = occasion
            transfer = LogTransfer(status.incarnation, entries)
            self.mailbox.send_attachment(agent, encode(transfer))

    def _take_log(self, text: bytes) -> str | None:
        """Returns what is wrong with it, if anything."""
        transfer = decode(text, LogTransfer)
        if isinstance(transfer, Mismatch):
            return f"its log of the set-up is of another {transfer.what}"
        if transfer.recipient == self.own.incarnation:
            try:
                self._setup_log.extend(transfer.entries)
            except NetworkError as error:
                return str(error)
            self.update()
        return None
