"""The exact mean over a graph's links, on real processes."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist

from tests.support import spawn
from torchdec import Network

CASES = [
    (name, agents)
    for name in ("pairs", "ring", "star", "complete", "directed_ring", "random_directed")
    for agents in (4, 7, 16)
]


def values(agents, step):
    return torch.randn(agents, 33, generator=torch.Generator().manual_seed(step))


def means(rank):
    results = []
    for name, agents in CASES:
        network = Network(name, agents=agents)
        local = slice(network.local_agents.start, network.local_agents.stop)
        mean = network.open_mean(values(agents, 0)[local])
        results.append(([mean(values(agents, step)[local]) for step in range(3)], network.traffic))
    return results


@pytest.mark.parametrize("processes", [3, 4])
def test_all_agents_get_the_same_bits_and_traffic_as_in_one_process(processes):
    for (_, agents), (_, traffic), *ranks in zip(CASES, means(0), *spawn(processes, means), strict=True):
        assert all(theirs == traffic for _, theirs in ranks)
        for step in range(3):
            joined = torch.cat([outputs[step] for outputs, _ in ranks])
            assert (joined == joined[0]).all()
            torch.testing.assert_close(joined[0], values(agents, step).mean(0))


def messages(rank, name):
    network, events = Network(name), []

    def spy(call, kind):
        return lambda tensor, peer, *rest: events.append((kind, peer, tensor.nbytes)) or call(tensor, peer, *rest)

    with (
        mock.patch.object(dist, "isend", spy(dist.isend, "send")),
        mock.patch.object(dist, "irecv", spy(dist.irecv, "receive")),
    ):
        mean = network.open_mean(torch.zeros(1, 10))
        ahead = len(events)
        with mock.patch.object(network.members, "_collective", side_effect=AssertionError):
            mean(torch.ones(1, 10))
    return events[:ahead], events[ahead:], network.traffic.bytes_sent


@pytest.mark.parametrize("name", ["pairs", "ring", "directed_ring"])
def test_receives_are_posted_ahead_and_the_counted_bytes_go_over_the_links(name):
    results, graph = spawn(5, messages, name), Network(name, agents=5).topology.graph()
    sent = [
        (rank, peer, size)
        for rank, (_, events, _) in enumerate(results)
        for kind, peer, size in events
        if kind == "send"
    ]
    assert all(graph.has_edge(sender, receiver) for sender, receiver, _ in sent)
    assert sum(size for _, _, size in sent) == results[0][2]
    for rank, (ahead, events, _) in enumerate(results):
        assert sorted(peer for _, peer, _ in ahead) == sorted(sender for sender, to, _ in sent if to == rank)
        assert [event for event in events if event[0] == "receive"] == ahead  # for the next mean
