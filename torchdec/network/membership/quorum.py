"""Which group an agent proposes, given the others' statuses. Nothing here talks."""

import itertools
from collections.abc import Collection, Iterable, Mapping

from torchdec.network.membership.messages import Member, PeerStatus, Proposal


def proposal_for(own: PeerStatus, others: Iterable[PeerStatus]) -> Proposal:
    members = sorted(Member(each.agent, each.incarnation, each.attempt) for each in (own, *others))
    return Proposal(own.setup_digest, tuple(members))


def best_group(own: PeerStatus, candidates: Mapping[int, PeerStatus]) -> list[int]:
    """The largest group with this agent in which all reach each other, as gloo needs.

    It leaves out those that propose a better group without it. All members of the best group of all
    compute just that one, so they come to agree, and then the members of the best among the rest do.
    """
    others = {agent: status for agent, status in candidates.items() if own.hears(status)}
    while True:
        clique = _largest_clique(others)
        group = sorted([own.agent, *clique])
        taken = [agent for agent in clique if prefers(others[agent], own.agent, group)]
        if not taken:
            return group
        for agent in taken:
            del others[agent]


def prefers(status: PeerStatus, agent: int, group: list[int]) -> bool:
    """Whether it proposes a better group than this one, without that agent."""
    return agent not in status.proposed and _order(status.proposed) < _order(group)


def _order(group: Collection[int]) -> tuple[int, list[int]]:
    """Larger groups come first, and then those with lower numbers."""
    return -len(group), sorted(group)


def _largest_clique(statuses: Mapping[int, PeerStatus]) -> list[int]:
    """Links are seldom missing, so this branches on one that is."""
    best: list[int] = []
    pairs = itertools.combinations(sorted(statuses), 2)
    cut = [(a, b) for a, b in pairs if not statuses[a].hears(statuses[b])]

    def search(agents: frozenset[int]) -> None:
        nonlocal best
        if _order(agents) >= _order(best):
            return
        missing = [pair for pair in cut if agents.issuperset(pair)]
        if not missing:
            best = sorted(agents)
            return
        ends = [agent for pair in missing for agent in pair]
        worst = max(set(ends), key=ends.count)
        search(agents - {worst})
        search(agents - {a + b - worst for a, b in missing if worst in (a, b)})

    search(frozenset(statuses))
    return best
