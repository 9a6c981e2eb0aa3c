"""Exchanges that were given up for silence. Agents that only ever regroup would each train alone."""

import logging
from collections.abc import Sequence

from torchdec._utils.errors import NetworkError, named
from torchdec.network.membership.messages import Member

_log = logging.getLogger("torchdec.network")

_MOST_IN_A_ROW = 3


class Stalls:
    """Counts those among the same processes, until they are made up for.

    Only a whole exchange makes up for one that broke a step. Any step does for one between steps,
    as a method may go for a long time without an exchange.
    """

    def __init__(self, agent: int) -> None:
        self._agent, self._count, self._cause = agent, 0, ""
        self._in_steps = 0  # of that count
        self._incarnations: list[int] = []

    def note(self, cause: str) -> None:
        self._count, self._cause = self._count + 1, cause
        _log.warning("%s gives up an exchange: %s", named(self._agent), cause)

    def clear(self) -> None:
        self._count = self._in_steps = 0

    def note_step(self, *, is_whole: bool, has_exchanged: bool) -> None:
        if not is_whole:
            self._in_steps = self._count
        elif has_exchanged:
            self.clear()
        else:
            self._count = self._in_steps

    def check(self, members: Sequence[Member]) -> None:
        """Refuse to enter a group that has stalled too often."""
        incarnations = [member.incarnation for member in members]
        if incarnations != self._incarnations:
            self._incarnations = incarnations
            self.clear()
        if self._count >= _MOST_IN_A_ROW:
            raise NetworkError(
                f"{named(self._agent)} stops, as {self._count} exchanges in a row were given up, the last because "
                f"{self._cause}. If an agent or a link is just that slow, raise the setting on all agents"
            )
