"""The rules by which agents choose a group and a state, and what travels between them, without processes."""

import itertools

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import spawn
from torchdec import Network
from torchdec.network.internal import share_tree
from torchdec.network.membership.history import Arrival, following, sides
from torchdec.network.membership.messages import Member, PeerStatus, Position, Proposal, decode, encode
from torchdec.network.membership.quorum import best_group, proposal_for


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(1, 8), st.floats(0.3, 1), st.integers(0, 10**6), st.randoms(use_true_random=False))
def test_whatever_links_are_cut_all_come_to_agree_and_a_largest_group_forms(agents, p, seed, random):
    graph = nx.gnp_random_graph(agents, p, seed)
    statuses = {a: PeerStatus(a, a + 1, [(b + 1) * graph.has_edge(a, b) for b in range(agents)]) for a in range(agents)}
    for _ in range(2 * agents + 2):
        for agent in random.sample(range(agents), agents):
            heard = {other: statuses[other] for other in graph[agent]}
            group = best_group(statuses[agent], heard)
            statuses[agent].proposal = proposal_for(statuses[agent], [heard[a] for a in group if a != agent])
    for status in statuses.values():
        assert all(statuses[other].proposal == status.proposal for other in status.proposed)
        assert all(graph.has_edge(a, b) for a, b in itertools.combinations(status.proposed, 2))
    assert max(len(status.proposed) for status in statuses.values()) == max(map(len, nx.find_cliques(graph)))


class History:
    """Agents that regroup and step. Those that are `interrupted` do not get to the end of the regrouping."""

    def __init__(self, agents, may_split=False):
        self.all, self._may_split, self._groups = [Arrival(a, a + 1, 0, None) for a in range(agents)], may_split, 0

    def regroup(self, *agents, steps=10, interrupted=()):
        arrivals, self._groups = [self.all[agent] for agent in agents], self._groups + 1
        found = sides(arrivals, self._may_split)
        history = following(arrivals, found, str(self._groups), len(self.all))
        reached = max(arrivals[rank].steps for rank in found[0]) + steps
        for arrival in (each for each in arrivals if each.agent not in interrupted):
            arrival.history, arrival.steps = history, reached
        return [[agents[rank] for rank in side] for side in found]


def test_one_that_went_on_counts_for_more_than_two_that_did_not():
    history = History(5)
    history.regroup(0, 1, 2, 3, 4)
    history.regroup(2, 3, 4)
    assert history.regroup(0, 1, 4) == [[4]]


def test_an_interrupted_regrouping_neither_demotes_a_holder_nor_promotes_a_latecomer():
    history = History(4)
    history.regroup(0, 1, 2, 3)
    history.regroup(0, 1, 2)
    history.regroup(0, 1, 2, 3, steps=0, interrupted=[1, 3])
    assert history.regroup(0, 1, 2, 3) == [[0, 1, 2]]


def test_sides_merge_but_a_run_that_began_anew_does_not():
    history = History(4, may_split=True)
    history.regroup(0, 1, 2)
    history.regroup(0, 1)
    history.regroup(2, steps=50)
    history.regroup(3)
    assert history.regroup(0, 1, 2, 3) == [[2], [0, 1]]


def test_a_message_comes_back_with_its_types():
    status = PeerStatus(0, 7, [0], position=Position(1, 2, {3: 4}), proposal=Proposal("", (Member(0, 7, 1),)))
    status.endpoint = bytes(range(256))
    assert decode(encode(status), PeerStatus) == status


@pytest.mark.parametrize(
    ("text", "what"),
    [(b'[2,{"state":"working"}]', "3 here, 2 there"), (b'[3,{"agent":"0"}]', "Expected `int`, got `str`")],
)
def test_a_message_of_another_version_is_refused_as_that(text, what):
    mismatch = decode(text, PeerStatus)
    assert what in mismatch.what and mismatch.what.startswith("version of torchdec")


def tree():
    image = torch.arange(24.0).view(1, 2, 3, 4).to(memory_format=torch.channels_last)
    return {0: {"m": image, "odd": torch.ones(3, dtype=torch.bool), "h": torch.ones(1).half(), "e": torch.ones(0)}}


def shares(rank):
    sent = tree() | {"betas": (0.9, None), "step": torch.tensor(3.0), "code": print}
    return share_tree(Network().members, sent if rank else None, 1, torch.device("cpu"))


def test_a_state_travels_with_its_types_and_strides_and_without_code():
    received = spawn(2, shares)[0]
    assert received.pop("betas") == (0.9, None) and received.pop("step") == 3
    torch.testing.assert_close(received, tree(), rtol=0, atol=0, check_stride=True)
