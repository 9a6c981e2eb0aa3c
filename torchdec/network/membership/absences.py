"""Telling who has come and gone: in the log at each change, and at the end where nobody can miss it."""

import contextlib
import logging
import sys
from collections.abc import Sequence

from torchdec._utils.errors import listed, named

_log = logging.getLogger("torchdec.network")


class Absences:
    """
    Attributes:
        late: The agents without which the run took its first step.
    """

    def __init__(self, agent: int, agents: int) -> None:
        self._agent, self._agents = agent, agents
        self._live: Sequence[int] | None = None
        self.late: list[int] = []

    def note_group(
        self, live: Sequence[int], finished: Sequence[int], late: list[int] | None, step: int, has_merged: bool
    ) -> None:
        """`late` is None if no member has taken a step, so that this group may be the first to."""
        is_first = self._live is None
        was, now = set(self._live or range(self._agents)), set(live)
        self._live = live
        self.late = self._missing(finished) if late is None else late
        changes = {
            "missing" if is_first else "lost": (was - now).difference(finished),
            "finished": (was - now).intersection(finished),
            "merged" if has_merged else "joined": now - was,
        }
        events = ", ".join(f"{listed(sorted(some))} {verb}" for verb, some in changes.items() if some)
        level = logging.WARNING if events or (step and is_first) else logging.INFO
        members = f"live: {listed(live)}, of {self._agents}"
        _log.log(level, "%s, step %d: %s; %s", named(self._agent), step, events or "regrouped", members)

    def tell(self, finished: Sequence[int]) -> None:
        """As the process's last words, however logging is set up."""
        absences = {"began": self.late, "ended": self._missing(finished)}
        if told := " and ".join(f"{verb} without {listed(some)}" for verb, some in absences.items() if some):
            effect = "The model lacks their data" if absences["ended"] else "Its first steps lack their data"
            advice = f"To wait for all, set min_agents={self._agents}"
            with contextlib.suppress(OSError, ValueError):
                sys.stdout.flush()
            print(f"\nWARNING: this run {told}. {effect}. {advice}.", file=sys.stderr, flush=True)

    def _missing(self, finished: Sequence[int]) -> list[int]:
        return sorted(set(range(self._agents)).difference(self._live or (), finished))
