"""Which members of a new group hold the run's state, and which missed steps. Nothing here talks."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass
class GroupHistory:
    """The groups that an agent's state has come through.

    Attributes:
        origin, group: The names of the first and the last of them.
        generation: That of the last, which is above any that its members had been in.
        known: For each agent, the highest generation among these groups that it was in.
        holders: The incarnations that entered the last with the run's state. One that does not get
            to the end of that regrouping has still missed nothing.
    """

    origin: str
    group: str
    generation: int
    known: list[int]
    holders: list[int]


@dataclass
class Arrival:
    """A member as it enters a group. Without a `history` it has no state of the run."""

    agent: int
    incarnation: int
    steps: int
    history: GroupHistory | None


@dataclass
class Report(Arrival):
    """What each member tells a new group. `last_stepped` is the number of a participant.

    `late_agents` is None until it has taken a step.
    """

    participants: list[int]
    collectives: int
    last_stepped: int
    piece_bytes: int | None
    may_split: bool
    has_seen_a_finish: bool
    late_agents: list[int] | None
    notes: list[list[int]]

    def fits(self, agent: int, agents: int) -> bool:
        has_whole_history = self.history is None or len(self.history.known) == agents
        return self.agent == agent and has_whole_history and len(self.notes) == len(self.participants)


def sides(arrivals: Sequence[Arrival], may_split: bool) -> list[list[int]]:
    """The ranks that hold the run's state, by the group that they come from, the furthest first.

    There are several only if the run `may_split`, and parts of it have gone on apart.
    """
    histories = {rank: each.history for rank, each in enumerate(arrivals) if each.history}
    if not histories:
        return [list(range(len(arrivals)))]

    def is_overtaken(rank: int) -> bool:
        own, agent = histories[rank], arrivals[rank].agent
        return any(
            other.generation > own.generation and other.known[agent] >= own.generation
            for other in histories.values()
            if other.origin == own.origin
        )

    tips = [rank for rank in histories if not is_overtaken(rank)]
    tips.sort(key=lambda rank: -arrivals[rank].steps)
    origin = histories[tips[0]].origin  # a run that began anew elsewhere has nothing to add
    groups = {histories[r].group: histories[r] for r in tips if histories[r].origin == origin}
    found: list[list[int]] = []
    for history in list(groups.values())[: None if may_split else 1]:
        completed = {rank for rank in histories if histories[rank].group == history.group}
        entered = {rank for rank, each in enumerate(arrivals) if each.incarnation in history.holders}
        found.append(sorted((completed | entered.difference(tips)).difference(*found)))
    return found


def following(arrivals: Sequence[Arrival], holding: list[list[int]], group: str, agents: int) -> GroupHistory:
    """The history of all members once they have regrouped."""
    inherited = [history for side in holding for rank in side if (history := arrivals[rank].history)]
    generation = 1 + max((each.history.generation for each in arrivals if each.history), default=0)
    known = [max((each.known[agent] for each in inherited), default=0) for agent in range(agents)]
    for each in arrivals:
        known[each.agent] = generation
    holders = [arrivals[rank].incarnation for rank in holding[0]] if len(holding) == 1 else []
    origin = inherited[0].origin if inherited else group
    return GroupHistory(origin, group, generation, known, holders)
