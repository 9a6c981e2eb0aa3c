"""What an agent tells the others about itself, and what follows from a set of such cards. Nothing here talks."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

#: "away" while it sets itself up, "coming" from the end of its group until its script gets to seek the next.
State = Literal["away", "coming", "seeking", "working", "left"]


@dataclass
class Card:
    """
    Attributes:
        reach: For each agent, the life of the store that answers this one, or 0. Lives are random, so a card that
            names the reader's is no replay from an earlier start.
        terms: A digest of the settings that it has agreed to. Only agents with the same can form a group.
        ticket: Counts its searches for a group.
        wish: The group that it wants or is in: the terms, then [agent, life, ticket] of each member. The group
            stands as long as all its members show the same wish.
        is_veteran: Whether it has been in a group.
        left: The agents that have ended their scripts while they were in its group.
        addresses: What gloo wants the members to know.
        entries: The length of its record of the set-up.
        place: Where its script is, once its group works. `meetings` has the meaning.
        meeting: The last collective that it has called.
        joined: The number of the group in which it last took over another's state.
    """

    agent: int
    life: int
    reach: list[int]
    serial: int = 0
    state: State = "away"
    terms: str = ""
    ticket: int = 0
    wish: list[Any] = field(default_factory=list)
    is_veteran: bool = False
    left: list[int] = field(default_factory=list)
    addresses: dict[str, str] = field(default_factory=dict)
    entries: int = 0
    place: list[Any] | None = None
    meeting: list[Any] | None = None
    joined: int = 0

    @property
    def wished(self) -> list[int]:
        return [agent for agent, _, _ in self.wish[1:]]

    def hears(self, other: Card) -> bool:
        """Whether each reaches the other."""
        return self.reach[other.agent] == other.life and other.reach[self.agent] == self.life


def wish_for(terms: str, agents: Collection[int], cards: Mapping[int, Card]) -> list[Any]:
    return [terms, *([agent, cards[agent].life, cards[agent].ticket] for agent in sorted(agents))]


def best_group(own: Card, candidates: Mapping[int, Card]) -> list[int]:
    """The largest group with this agent in which all reach each other, as gloo needs.

    It leaves out those that want a better group without it. All members of the best group of all compute just
    that one, so they come to agree, and then the members of the best among the rest do.
    """
    others = {agent: card for agent, card in candidates.items() if own.hears(card)}
    while True:
        group = sorted([own.agent, *_largest_clique(others)])
        taken = [agent for agent in group if agent != own.agent and prefers(others[agent], own.agent, group)]
        if not taken:
            return group
        for agent in taken:
            del others[agent]


def prefers(card: Card, agent: int, group: list[int]) -> bool:
    """Whether it wants a better group than this one, without that agent."""
    return agent not in card.wished and _rank(card.wished) < _rank(group)


def _rank(group: list[int]) -> tuple[int, list[int]]:
    return -len(group), sorted(group)


def _largest_clique(cards: Mapping[int, Card]) -> list[int]:
    """Links are seldom missing, so this branches on one that is."""
    best: list[int] = []
    deaf = [(a, b) for a, b in itertools.combinations(sorted(cards), 2) if not cards[a].hears(cards[b])]

    def search(agents: frozenset[int]) -> None:
        nonlocal best
        if _rank(list(agents)) >= _rank(best):
            return
        missing = [pair for pair in deaf if agents.issuperset(pair)]
        if not missing:
            best = sorted(agents)
            return
        ends = [agent for pair in missing for agent in pair]
        worst = max(set(ends), key=ends.count)
        search(agents - {worst})
        search(agents - {a + b - worst for a, b in missing if worst in (a, b)})

    search(frozenset(cards))
    return best
