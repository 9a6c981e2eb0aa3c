import os
import signal
import time
from unittest import mock

import networkx as nx
import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchdec
from tests.optim import papers
from tests.support import spawn
from torchdec import InputError, Network, NetworkError, topology
from torchdec.network.mixing import channel as _channel
from torchdec.network.transport import point_to_point as _transport
from torchdec.training.reports.describe import rounds_to_consensus

ACCELERATIONS = [None, "fastmix", "chebyshev"]


def values(agents, width=3):
    return torch.randn(agents, width, dtype=torch.float64, generator=torch.Generator().manual_seed(agents))


@pytest.mark.parametrize("acceleration", ACCELERATIONS)
@pytest.mark.parametrize("rounds", [1, 2, 7])
def test_mix_applies_the_polynomial_and_counts_it(rounds, acceleration):
    network, x = Network(nx.lollipop_graph(4, 5), agents=9), values(9)
    expected = papers.polynomial(network.topology.matrix().toarray(), rounds, acceleration) @ x.numpy()
    np.testing.assert_allclose(network.mix(x, rounds, acceleration), expected, atol=1e-12)
    assert (network.traffic.rounds, network.traffic.bytes_sent) == (rounds, rounds * 22 * 3 * 8)
    assert torch.equal(x, values(9))


def test_rounds_to_consensus_on_a_ring_of_32():
    ring = topology.ring(32, weights="laplacian")
    assert [rounds_to_consensus(ring, acceleration) for acceleration in ACCELERATIONS] == [1432, 120, 74]


@pytest.mark.parametrize("seed", range(20))
def test_mixing_keeps_the_average_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    agents = int(rng.integers(4, 30))
    base = topology.erdos_renyi(agents, seed=seed, weights=str(rng.choice(["metropolis", "laplacian"])))
    graphs = [
        (base, ACCELERATIONS[seed % 3]),
        (topology.random_directed(agents, seed=seed), None),
        (topology.bernoulli(agents, base=base, seed=seed), None),
        (topology.random_gossip(agents, base=base, seed=seed), None),
    ]
    for graph, acceleration in graphs:
        rounds = int(rng.integers(1, 9))
        mixed = Network(graph, agents=agents).mix(values(agents), rounds, acceleration)
        torch.testing.assert_close(mixed.mean(0), values(agents).mean(0), rtol=0, atol=1e-13)
        expected = values(agents).numpy()
        if acceleration:
            expected = papers.polynomial(graph.matrix().toarray(), rounds, acceleration) @ expected
        for turn in range(0 if acceleration else rounds):
            expected = graph.matrix(turn) @ expected
        np.testing.assert_allclose(mixed, expected, rtol=0, atol=1e-12)


def test_many_rounds_cost_one_product_which_is_sparse_on_a_large_ring():
    network, x = Network("ring", agents=10_000), values(10_000)
    with mock.patch.object(_channel, "accumulate", wraps=_channel.accumulate) as product:
        mixed = network.mix(x, rounds=5)
    assert [call.args[2].layout for call in product.call_args_list] == [torch.sparse_csr]
    for _ in range(5):
        x = (x + x.roll(1, 0) + x.roll(-1, 0)) / 3
    torch.testing.assert_close(mixed, x)


def test_a_single_process_is_a_single_agent():
    network, x = Network("ring"), torch.randn(2, 3)
    assert (network.agents, network.local_agents) == (1, range(1))
    assert torch.equal(network.mix(x, 3, "chebyshev"), x)
    assert torch.equal(network.average(x), x)
    assert network.traffic.bytes_sent == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda network: network.mix(torch.zeros(3, 2)), "leading axis of 4"),
        (lambda network: network.mix(torch.zeros(4, dtype=torch.int64)), "floating-point"),
        (lambda network: network.mix(torch.zeros(4), 0), "rounds"),
        (lambda network: network.mix(torch.zeros(4), 2, "nesterov"), "fastmix, chebyshev"),
        (lambda network: network.mix(torch.zeros(4), 2, "fastmix"), "undirected"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call(Network("directed_ring", agents=4))


MIXES = [("erdos_renyi", 4, "chebyshev"), ("torus", 3, "fastmix"), ("random_directed", 2, None), ("bernoulli", 3, None)]


def mixes(rank, device="cpu"):
    results = []
    for name, rounds, acceleration in MIXES:
        network = Network(name, agents=14)
        x = values(14)[network.local_agents.start : network.local_agents.stop].to(device)
        results.append((network.mix(x, rounds, acceleration).cpu(), network.average(x).cpu(), network.traffic))
    return results


def assert_as_simulated(ranks):
    for (mixed, _, traffic), *parts in zip(mixes(0), *ranks, strict=True):
        torch.testing.assert_close(torch.cat([part[0] for part in parts]), mixed, rtol=0, atol=1e-13)
        torch.testing.assert_close(torch.cat([part[1] for part in parts]), values(14).mean(0).expand(14, -1))
        assert all(part[2] == traffic for part in parts)


def test_unevenly_spread_agents_mix_as_simulated_ones():
    assert_as_simulated(spawn(3, mixes))


def mixes_in_batches(rank):
    with mock.patch.object(_transport, "_Tagged", _transport._Batched):
        return mixes(rank)


def test_the_transport_for_nccl_also_works_over_gloo():
    assert_as_simulated(spawn(3, mixes_in_batches))


def mixes_in_pieces(rank):
    with mock.patch.multiple(_transport, _PROBE_BYTES=8, _LEAST_PIECE_SECONDS=60, _FAST_BYTES_A_SECOND=np.inf):
        with mock.patch.object(_transport._Tagged, "_piece_bytes", lambda self: 16):
            results = mixes(rank)
        assert Network(agents=3).open_channel(torch.zeros(1, 4))._transport._piece > 0
    return results


def test_messages_in_pieces_for_slow_links():
    assert_as_simulated(spawn(3, mixes_in_pieces))


def mixes_on_gpu(rank):
    torch.cuda.set_device(rank)
    return mixes(rank, "cuda")


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("backend", ["nccl", "cpu:gloo,cuda:nccl"])
def test_nccl(backend):
    assert_as_simulated(spawn(2, mixes_on_gpu, backend=backend))


def in_halves(rank):
    groups = [dist.new_group([0, 2]), dist.new_group([1, 3])]
    return float(Network("ring", group=groups[rank % 2]).mix(torch.tensor(float(rank))))


def test_a_subgroup():
    assert spawn(4, in_halves) == [1, 2, 1, 2]


def messages_of_each_step(rank):
    log = {}
    for method, options in [("Gossip", {"p": 0.5}), ("GradientTracking", {}), ("FlexATC", {"p": 0.5})]:
        network, x = Network("ring"), torch.zeros(10, requires_grad=True)
        optimizer = getattr(torchdec, method)(torch.optim.SGD([x], lr=0.1), network, **options)
        log[method], checks = [], []
        for _ in range(20):
            x.grad, rounds, before = torch.ones(10), network.traffic.rounds, network.traffic.bytes_sent
            collectives = network.members.process_group._get_sequence_number_for_group()
            with (
                mock.patch.object(dist, "isend", wraps=dist.isend) as sends,
                mock.patch.object(dist, "irecv", wraps=dist.irecv) as receives,
            ):
                optimizer.step()
            # gloo numbers every operation, so anything beyond these would be a collective.
            operations = network.members.process_group._get_sequence_number_for_group() - collectives
            assert operations == sends.call_count + receives.call_count
            messages = [call.args for call in sends.call_args_list if call.args[0].dtype == x.dtype]
            checks += [call.args[0].numel() for call in sends.call_args_list if call.args[0].dtype != x.dtype]
            assert sum(message[0].nbytes for message in messages) * 4 == network.traffic.bytes_sent - before
            log[method].append((network.traffic.rounds - rounds, sorted(message[1] for message in messages)))
        # To each neighbour: one number, to learn whether they read the same batches; and after 9 steps, all speeds.
        assert checks == [1, 1, 12, 12]
    return log


def test_a_step_sends_one_message_a_neighbour_and_round_and_a_skipped_step_none():
    for rank, log in enumerate(spawn(4, messages_of_each_step)):
        for steps in log.values():
            assert all(peers == sorted([(rank - 1) % 4, (rank + 1) % 4] * rounds) for rounds, peers in steps)
        assert {rounds for rounds, _ in log["Gossip"]} == {rounds for rounds, _ in log["FlexATC"]} == {0, 1}
        assert {rounds for rounds, _ in log["GradientTracking"]} == {2}


def lose_agent_one(rank, how):
    x = torch.zeros(10, requires_grad=True)
    network = Network("ring", timeout=30)
    optimizer = torchdec.Gossip(torch.optim.SGD([x], lr=0.1), network)
    with pytest.raises(NetworkError) as error:
        for step in range(10):
            if step == 5:
                dist.barrier()
                network.members.timeout /= 15  # short only from here on, so that a busy machine cannot trip it
            if (rank, step) == (1, 5):
                time.sleep(0.2)
                os.kill(os.getpid(), how)
            x.grad = torch.ones(10)
            optimizer.step()
    return str(error.value)


@pytest.mark.parametrize(("how", "cause"), [(signal.SIGKILL, "connection closed"), (signal.SIGSTOP, "within 2 s")])
def test_a_dead_or_frozen_neighbour_is_named(how, cause):
    (message,) = spawn(2, lose_agent_one, how, lost=[1])
    assert "agent 0 lost contact with agent 1 at step 6" in message
    assert cause in message
