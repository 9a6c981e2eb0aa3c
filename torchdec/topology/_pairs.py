"""One partner a round, and the exact mean after a few rounds, for any number of agents."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from torchdec._utils.errors import integer
from torchdec._utils.limits import MAX_AGENTS
from torchdec.topology._base import Topology, resizable
from torchdec.topology._weights import Links, completed


class Pairs(Topology):
    """What `pairs` gives. Unlike other links that change, its links can be used at any step."""


@resizable
def pairs(agents: int) -> Topology:
    """Each agent has at most one partner a round, and one cycle of rounds gives all the exact mean.

    The cycle has log₂ n rounds if n is a power of two, and 2 ⌊log₂ n⌋ + 1 otherwise. The agents
    form a block for each binary digit of n, and each block averages along a hypercube. Then, from
    the largest block on, all later agents trade with the block just as much as gives it the mean of
    all, and it averages again.

    Takezawa and others, "Beyond Exponential Graph" (Base-2): https://arxiv.org/abs/2305.11420
    """
    agents = integer("agents", agents, most=MAX_AGENTS)
    rounds: defaultdict[int, list[Links]] = defaultdict(list)

    def trade(round: int, first: np.ndarray, second: np.ndarray, weight: float) -> None:
        weights = np.full(len(first), weight)
        rounds[round] += [(first, second, weights), (second, first, weights)]

    def average(block: np.ndarray, first_round: int) -> None:
        offsets = np.arange(len(block))
        for axis in range(len(block).bit_length() - 1):
            lower = block[offsets & 2**axis == 0]
            trade(first_round + axis, lower, lower + 2**axis, 0.5)

    rest = np.arange(agents)
    turn = agents.bit_length() - 1  # by then, all blocks have averaged
    while len(rest):
        share = largest_block(len(rest)) / len(rest)
        block, rest = np.split(rest, [largest_block(len(rest))])
        average(block, 0)
        if len(rest):
            trade(turn, block[: len(rest)], rest, share)
            turn += 1
            average(block, turn)
    links = [map(np.concatenate, zip(*rounds[k], strict=True)) for k in sorted(rounds)]
    return Pairs(*([completed(agents, *each) for each in links] or [np.eye(1)]))


def largest_block(agents: int) -> int:
    """The largest power of two that is at most `agents`."""
    return 1 << (agents.bit_length() - 1)
