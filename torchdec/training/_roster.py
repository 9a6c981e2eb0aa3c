"""Who takes part in a study, and with which rows."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np

from torchdec._utils.errors import InputError, named
from torchdec._utils.foreign import printable
from torchdec.network.internal import Members
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.task import Metrics, Task

_Checksums = list[tuple[int, int]]  # with their agents


class Roster:
    """The checksum of the rows with which each site first came. Sums over other rows would give the difference away."""

    def __init__(self, task: Task) -> None:
        self._session = task.network.session
        self._agent, self._is_study = self._session.cohort.live[0], task.is_study
        self._own = _checksum(task.shards) if self._is_study and self._session.listed_agents else 0
        self._known: dict[int, int] = {}
        if self._session.listed_agents:  # else nobody can come back
            self._learn(self._session.setup.gather_as([(self._agent, self._own)], _Checksums))
            self._check()

    def call(self, members: Members) -> None:
        """In each new group, before any sum. A collective."""
        self._learn(members.gather_as(list(self._known.items()), _Checksums))
        self._check()
        self._learn(members.gather_as([(self._agent, self._own)], _Checksums))

    def _learn(self, lists: list[_Checksums]) -> None:
        for theirs in lists:
            self._known = dict(theirs) | self._known

    def _check(self) -> None:
        with self._session.setup.refusing_together():
            if self._is_study and self._known.get(self._agent, self._own) != self._own:
                raise InputError(
                    f"the data of {named(self._agent)} differ from those with which it took part in this study; "
                    "start it with the earlier file and settings, or begin a new study at all sites"
                )


def absences(missing: Sequence[int], changes: Sequence[Metrics], refusals: Mapping[int, str]) -> str:
    """Why each of these sites is not in the result."""
    causes = []
    for agent in missing:
        lost_at = 0
        for change in reversed(changes):
            if agent in change["live_agents"]:
                break
            lost_at = change["step"]
        if agent in refusals:
            causes.append(f"{named(agent)} refused to take part ({printable(refusals[agent], 400)})")
        elif lost_at:
            causes.append(f"{named(agent)} was lost at step {lost_at:,}, and did not come back")
        else:
            causes.append(f"{named(agent)} was not there at the first step, and did not come later")
    return "; ".join(causes)


def _checksum(shards: Shards) -> int:
    """Of all rows at once, by a hash that cannot be taken apart. That of a few test rows would let them be guessed."""
    digest = hashlib.blake2b(str(shards.local_checksum).encode(), digest_size=7)
    for rows in (shards.features, shards.test_features, shards.test_labels.numpy()):
        digest.update(np.ascontiguousarray(rows if isinstance(rows, np.ndarray) else rows.data).data)
    return int.from_bytes(digest.digest(), "big")
