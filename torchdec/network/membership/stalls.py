"""Exchanges that were given up for silence. Agents that only ever regroup would each train alone."""

import logging
from collections.abc import Sequence

from torchdec._utils.errors import NetworkError, named
from torchdec.network.membership.messages import Member

_log = logging.getLogger("torchdec.network")

_MOST_IN_A_ROW = 3


class Stalls:
    """Counts those among the same processes, until an exchange is completed."""

    def __init__(self, agent: int) -> None:
        self._agent, self._count, self._cause = agent, 0, ""
        self._incarnations: list[int] = []

    def note(self, cause: str) -> None:
        self._count, self._cause = self._count + 1, cause
        _log.warning("%s gives up an exchange: %s", named(self._agent), cause)

    def clear(self) -> None:
        self._count = 0

    def check(self, members: Sequence[Member]) -> None:
        """Refuse to enter a group that has stalled too often."""
        incarnations = [member.incarnation for member in members]
        if incarnations != self._incarnations:
            self._incarnations, self._count = incarnations, 0
        if self._count >= _MOST_IN_A_ROW:
            raise NetworkError(
                f"{named(self._agent)} stops, as {self._count} exchanges in a row were given up, the last because "
                f"{self._cause}. If an agent or a link is just that slow, raise the setting on all agents"
            )
