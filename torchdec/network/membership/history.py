"""Which members of a new group hold the run's state, and which have missed steps. Nothing here talks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass
class Lineage:
    """The groups that an agent's state has come through.

    Attributes:
        origin, group: The names of the first and the last of them.
        number: That of the last. Each is numbered above all that its members have been in.
        known: For each agent, the highest number among those that it was in.
        holders: The lives of those that entered the last with the run's state. Should one of them not get to the
            end of that regrouping, it still has missed nothing.
    """

    origin: str
    group: str
    number: int
    known: list[int]
    holders: list[int]


@dataclass
class Arrival:
    agent: int
    life: int
    steps: int
    lineage: Lineage | None


def sides(arrivals: Sequence[Arrival], may_split: bool) -> list[list[int]]:
    """The ranks that hold the run's state, by the group that they come from, the furthest first.

    There are several only if the run `may_split`, and parts of it have gone on apart.
    """
    veterans = {rank: each.lineage for rank, each in enumerate(arrivals) if each.lineage is not None}
    if not veterans:
        return [list(range(len(arrivals)))]

    def is_overtaken(rank: int) -> bool:
        own, agent = veterans[rank], arrivals[rank].agent
        return any(
            other.origin == own.origin and other.number > own.number and other.known[agent] >= own.number
            for other in veterans.values()
        )

    tips = sorted((rank for rank in veterans if not is_overtaken(rank)), key=lambda rank: -arrivals[rank].steps)
    origin = veterans[tips[0]].origin  # a run that began anew elsewhere has nothing to add
    groups = {veterans[rank].group: veterans[rank] for rank in tips if veterans[rank].origin == origin}
    found: list[list[int]] = []
    for lineage in list(groups.values())[: None if may_split else 1]:
        own = [rank for rank in veterans if veterans[rank].group == lineage.group]
        late = [rank for rank, each in enumerate(arrivals) if each.life in lineage.holders and rank not in tips]
        found.append(sorted({*own, *late}.difference(*found)))
    return found


def following(arrivals: Sequence[Arrival], holding: Sequence[Sequence[int]], group: str, agents: int) -> Lineage:
    """The lineage of all members once they have regrouped."""
    before = [each.lineage for each in arrivals if each.lineage is not None]
    inherited = [lineage for side in holding for rank in side if (lineage := arrivals[rank].lineage)]
    number = 1 + max((lineage.number for lineage in before), default=0)
    known = [max((lineage.known[agent] for lineage in inherited), default=0) for agent in range(agents)]
    for each in arrivals:
        known[each.agent] = number
    holders = [arrivals[rank].life for rank in holding[0]] if len(holding) == 1 else []
    return Lineage(inherited[0].origin if inherited else group, group, number, known, holders)
