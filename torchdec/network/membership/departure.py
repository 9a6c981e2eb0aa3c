"""An agent whose script has ended, well or not, passes bytes on for as long as the others need that."""

from __future__ import annotations

import logging
import time

from torchdec._utils.errors import named
from torchdec.network.membership.mailbox import Mailbox
from torchdec.network.membership.messages import PeerStatus, decode

_log = logging.getLogger("torchdec.network")

_begun: set[Departure] = set()


class Departure:
    def __init__(self, mailbox: Mailbox, agent: int) -> None:
        self._mailbox, self._agent = mailbox, agent
        self._has_finished = False

    def begin(self, *, has_finished: bool) -> None:
        """The link process ends here unless others talk through it. It returns soon, so that an error can be shown."""
        self._has_finished = has_finished
        _begun.add(self)
        self._mailbox.leave()
        if not self._mailbox.is_needed_after(2 * self._mailbox.heartbeat):
            self.cut_short()

    def complete(self) -> None:
        """Wait while they talk through it. If they wait for this agent instead, it makes way for its restart."""
        mailbox, is_told = self._mailbox, False
        began = last_went_on = time.monotonic()
        while self in _begun and mailbox.is_needed_after(mailbox.heartbeat):
            now = time.monotonic()
            if self._has_finished or not self._others_wait():
                last_went_on = now
            elif now > last_went_on + mailbox.patience:
                break
            if last_went_on > began + 2 * mailbox.patience and not is_told:
                is_told = True
                end = "finished" if self._has_finished else "failed"
                _log.warning("%s has %s, and stays until the others no longer talk through it", named(self._agent), end)
        self.cut_short()

    def cut_short(self) -> None:
        if self in _begun:
            _begun.remove(self)
            self._mailbox.close()

    def _others_wait(self) -> bool:
        statuses = (decode(each.status, PeerStatus) for each in self._mailbox.contacts.values() if each.incarnation)
        states = {status.state for status in statuses if isinstance(status, PeerStatus)}
        return bool(states & {"seeking", "absent"}) and not states & {"working", "pending"}


def cut_all_short() -> None:
    for each in list(_begun):
        each.cut_short()
