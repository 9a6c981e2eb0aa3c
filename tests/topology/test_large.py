"""Graphs of many agents, and sizes past the limits."""

import tracemalloc

import numpy as np
import pytest
import torch

import torchdec
from tests.support import train
from torchdec import InputError, topology


def peak_megabytes(function, *arguments):
    """Of NumPy and SciPy, in which matrices are made."""
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("make", "rounds"),
    [
        (topology.ring, 300),
        (topology.directed_ring, 300),
        (topology.star, 1000),
        (lambda agents: topology.grid(agents, rows=1), 300),
    ],
    ids=["ring", "directed ring", "star", "path"],
)
def test_many_rounds_take_no_memory_for_each_pair_of_agents(make, rounds):
    graph, x = make(3001), torch.randn(3001, 2, dtype=torch.float64)
    mixed, megabytes = peak_megabytes(torchdec.Network(graph, agents=3001).mix, x, rounds)
    expected = x.numpy()
    for _ in range(rounds):
        expected = graph.matrix() @ expected
    np.testing.assert_allclose(mixed, expected, atol=1e-12)
    assert megabytes < 30  # a matrix has 69


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float64, 1e-10), (torch.float32, 2e-5)])
def test_flexatc_on_a_long_ring_reaches_the_mean_and_counts_its_rounds(dtype, bound):
    network, targets = torchdec.Network("ring", agents=700), torch.randn(700, 3, dtype=dtype) + 5
    x = torch.zeros_like(targets, requires_grad=True)
    optimizer = torchdec.FlexATC(torch.optim.SGD([x], lr=0.5), network, rounds=300, acceleration="chebyshev")
    for _ in range(150):
        x.grad = x.detach() - targets
        optimizer.step()
    assert (x - targets.double().mean(0)).abs().max() < bound
    assert network.traffic.rounds == 150 * 300


@pytest.mark.parametrize("name", ["ring", "exponential", "directed_ring"])
def test_the_spectrum_of_a_large_circulant_graph(name):
    graph = getattr(topology, name)(610)
    solve = np.linalg.eigvalsh if graph.symmetric else np.linalg.eigvals
    assert graph.spectrum.gap == pytest.approx(1 - np.sort(np.abs(solve(graph.matrix().toarray())))[-2], abs=1e-12)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: topology.complete(5001), "the limit is 25,000,000"),
        (lambda: topology.erdos_renyi(10_000, p=0.9), "the limit is"),
        (lambda: topology.erdos_renyi(10_000, gap=0.1), "the limit is"),
        (lambda: topology.erdos_renyi(10**6, p=1e-7), "disconnected; raise p"),
        (lambda: topology.random_directed(10_000, arcs=9 * 10**7), "the limit is"),
        (lambda: torchdec.Network(agents=4).mix(torch.ones(4), rounds=100_001), "rounds .* to 100,000"),
    ],
)
def test_sizes_past_a_limit_are_refused_before_they_take_memory(make, cause):
    def refuse():
        with pytest.raises(InputError, match=cause):
            make()

    assert peak_megabytes(refuse)[1] < 20


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("algorithm.rounds=100001", "rounds must be"),
        ("algorithm.lr=1e308", "lr must be"),
        ("algorithm=apd algorithm.lr=1e-320", "lr must be"),
        ("algorithm=apd algorithm.c=1e308", "c must be"),
        ("algorithm=apd_sc algorithm.mu=1e-320", "mu must be"),
        ("algorithm=led algorithm.p=1e-320", "p must be"),
        ("algorithm=gossip algorithm.periodic=true algorithm.p=1e-320", "p must be"),
    ],
)
def test_numbers_that_would_overflow_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        train(f"data.rows=40 steps=1 {settings}")
