"""One partner a round, and the exact mean after a few rounds, for any number of agents."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torchdec._utils.errors import integer
from torchdec._utils.limits import MAX_AGENTS
from torchdec.topology._base import Topology, resizable
from torchdec.topology._weights import completed


class _Couples(NamedTuple):
    """Agents first[k] and second[k] each give this weight to the other's value."""

    first: np.ndarray
    second: np.ndarray
    weight: float


class Pairs(Topology):
    """What `pairs` gives. Its partners can be met at any time, which is not so for other links that change."""


@resizable
def pairs(agents: int) -> Topology:
    """Each agent has at most one partner a round, and one cycle of rounds gives all the exact mean.

    The cycle has log₂ n rounds if n is a power of two, and 2 ⌊log₂ n⌋ + 1 otherwise. The agents form a block for
    each binary digit of n, and each block averages along a hypercube. Then, from the largest block on, all later
    agents trade with the block just as much as gives it the mean of all, and it averages again.

    Takezawa and others, "Beyond Exponential Graph", the Base-2 graph: https://arxiv.org/abs/2305.11420
    """
    agents = integer("agents", agents, most=MAX_AGENTS)
    rounds: defaultdict[int, list[_Couples]] = defaultdict(list)

    def average(block: np.ndarray, first_round: int) -> None:
        offsets = np.arange(len(block))
        for axis in range(len(block).bit_length() - 1):
            lower = block[offsets & 2**axis == 0]
            rounds[first_round + axis].append(_Couples(lower, lower + 2**axis, 0.5))

    rest = np.arange(agents)
    turn = agents.bit_length() - 1  # by then, all blocks have averaged
    while len(rest):
        share = largest_block(len(rest)) / len(rest)
        block, rest = np.split(rest, [largest_block(len(rest))])
        average(block, 0)
        if len(rest):
            rounds[turn].append(_Couples(block[: len(rest)], rest, share))
            turn += 1
            average(block, turn)
    return Pairs(*([_matrix(agents, rounds[k]) for k in sorted(rounds)] or [np.eye(1)]))


def largest_block(agents: int) -> int:
    """The largest power of two that is at most `agents`."""
    return 1 << (agents.bit_length() - 1)


def _matrix(agents: int, couples: list[_Couples]) -> object:
    first = np.concatenate([each.first for each in couples])
    second = np.concatenate([each.second for each in couples])
    weights = np.concatenate([np.full(len(each.first), each.weight) for each in couples])
    return completed(agents, np.append(first, second), np.append(second, first), np.tile(weights, 2))
