"""Quantized messages on the three wrappers."""

import io
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.optim import SGD

from tests.optim.test_wrappers import quadratics
from tests.support import spawn, train
from torchdec import FlexATC, Gossip, GradientTracking, InputError, Network
from torchdec.topology import Topology

BITS = pytest.mark.parametrize("bits", [8, 4, 2])


@BITS
@pytest.mark.parametrize("graph", ["ring", "pairs", "one_peer_exponential"])
@pytest.mark.parametrize("options", [{}, {"overlap": True}, {"p": 0.3}, {"rounds": 2}], ids=str)
def test_gossip_keeps_the_average_and_mixes(options, graph, bits):
    x, optimum, _ = quadratics(Gossip, 60, graph=graph, bits=bits, **options)
    central = optimum * (1 - torch.tensor([0.9] * 10 + [0.95] * 10, dtype=torch.float64) ** 60)
    torch.testing.assert_close(x.mean(0), central, rtol=0, atol=1e-13)
    lazy = Topology(*((np.eye(8) + w.toarray()) / 2 for w in Network(graph, agents=8).topology._matrices))
    unpacked = quadratics(Gossip, 60, graph=lazy if bits == 2 else graph, **options)[0]
    assert (x - unpacked).std() < 0.1 * (quadratics(Gossip, 60, p=1e-9)[0] - central).std()


@BITS
@pytest.mark.parametrize(
    ("wrapper", "graph", "options"),
    [
        (GradientTracking, "ring", {}),
        (GradientTracking, "pairs", {}),
        (GradientTracking, "random_directed", {}),
        (GradientTracking, "grid", {"rounds": 3}),
        (FlexATC, "ring", {}),
        (FlexATC, "torus", {"p": 0.5}),
        (FlexATC, "complete", {"variant": "gt", "rounds": 2}),
    ],
)
def test_the_exact_methods_keep_their_invariant_and_stay_exact(wrapper, graph, options, bits):
    for steps in (7, 600):
        x, optimum, optimizer = quadratics(wrapper, steps, graph=graph, bits=bits, **options)
        assert optimizer.vector.correction.sum(0).abs().max() < 1e-11
    assert (x - optimum).abs().max() < 1e-11  # 0.95⁶⁰⁰ is 4e-14


def test_gossip_is_choco_sgd():
    """With four bits, and a scale that is rounded to bfloat16."""
    x, _, optimizer = quadratics(Gossip, 12, bits=4)
    w, rates = optimizer.network.topology.matrix().toarray(), np.repeat([0.1, 0.05], 10)
    pull = quadratics(Gossip, 1, p=1e-9)[0].numpy()
    expected, reference = np.zeros((2, 8, 20))
    for _ in range(12):
        expected += pull - rates * expected
        scale = torch.tensor(np.abs(expected - reference).max(1, keepdims=True) / 7).bfloat16().double().numpy()
        reference += np.round((expected - reference) / scale) * scale
        expected += (w - np.eye(8)) @ reference
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-13)


RUNS = [
    ("ring", partial(Gossip, bits=4)),
    ("pairs", partial(Gossip, bits=2, overlap=True)),
    ("random_directed", partial(Gossip, bits=8, overlap=True, p=0.5, broadcast=False)),
    ("pairs", partial(GradientTracking, bits=4)),
    ("ring", partial(GradientTracking, bits=4, rounds=2, acceleration="chebyshev")),
    ("star", partial(FlexATC, bits=4, variant="gt", p=0.5)),
    ("ring", partial(FlexATC, bits=8, broadcast=False)),
]


def drive(graph, make, agents, dtype=torch.float64, interrupt=False):
    network = Network(graph, agents=agents)
    local = slice(network.local_agents.start, network.local_agents.stop)
    start, centres = torch.randn(2, agents, 300, generator=torch.Generator().manual_seed(0), dtype=dtype)[:, local]
    x = start.clone().requires_grad_()
    optimizer = make(SGD([x], lr=0.1), network)
    for step in range(14):
        x.grad = x.detach() - centres
        optimizer.step()
        if interrupt and step == 6:
            torch.save([x, optimizer.state_dict()], file := io.BytesIO())
            optimizer = make(SGD([x], lr=0.1), network)
            values, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
            x.detach().copy_(values.detach())
            optimizer.load_state_dict(state)
    return x.detach(), network.traffic


def all_runs(rank, agents):
    for graph, make in RUNS:
        unbroken, resumed = (drive(graph, make, agents, torch.float32, interrupt) for interrupt in (False, True))
        assert torch.equal(unbroken[0], resumed[0])
        assert unbroken[1] == resumed[1]
    return [drive(graph, make, agents) for graph, make in RUNS]


@pytest.mark.parametrize("agents", [3, 7])
def test_launch_modes_agree_and_resume_exactly(agents):
    for (expected, traffic), *ranks in zip(all_runs(0, agents), *spawn(3, all_runs, agents), strict=True):
        torch.testing.assert_close(torch.cat([x for x, _ in ranks]), expected, rtol=0, atol=1e-12)
        assert all(theirs == traffic for _, theirs in ranks)


def float32_run(rank, wrapper):
    x = torch.zeros(700, requires_grad=True)
    optimizer, centre = wrapper(SGD([x], lr=0.3), Network("ring"), bits=4), torch.randn(700)
    with mock.patch.object(dist, "isend", wraps=dist.isend) as sends:
        for _ in range(150):
            x.grad = x.detach() - centre
            optimizer.step()
    sent = sum(call.args[0].nbytes for call in sends.call_args_list if call.args[0].dtype == torch.uint8)  # no checks
    error = (x.detach() - optimizer.network.average(centre)).abs().max()
    return float(error), sent, optimizer.network.traffic.bytes_sent


@pytest.mark.parametrize(("wrapper", "streams"), [(GradientTracking, 2), (FlexATC, 1)])
def test_the_wire_carries_the_counted_bytes_and_float32_reaches_its_floor(wrapper, streams):
    errors, sent, counted = zip(*spawn(3, float32_run, wrapper), strict=True)
    assert sum(sent) == counted[0] == 150 * streams * 6 * (350 + 3 * 2)
    assert max(errors) < 8 * 2**-23 / 0.3  # a few roundings a step, of numbers below 4


def test_a_run_may_go_on_with_other_bits_and_new_parameters():
    x, optimum, optimizer = quadratics(GradientTracking, 5)
    first, second = (group["params"][0] for group in optimizer.param_groups)
    centres = torch.randn(8, 20, generator=torch.Generator().manual_seed(0), dtype=x.dtype) + 2
    later = GradientTracking(SGD([{"params": [first]}, {"params": [second]}]), optimizer.network, bits=4)
    later.load_state_dict(optimizer.state_dict())
    for step in range(600):
        if step == 3:
            later.add_param_group({"params": [torch.ones(8, 3, dtype=x.dtype, requires_grad=True)]})
        first.grad, second.grad = (torch.cat([first, second], 1).detach() - centres).chunk(2, dim=1)
        later.step()
    assert (torch.cat([first, second], 1) - optimum).abs().max() < 1e-11


@BITS
@pytest.mark.parametrize("algorithm", ["gradient_tracking", "flexatc"])
def test_auto_reaches_the_optimum_with_a_prox_for_fewer_bytes(algorithm, bits):
    settings = f"algorithm={algorithm} agents=10 prox=l1 partition=contiguous l2=0.1 tol=1e-10"
    full, packed = train(settings, "full"), train(f"{settings} algorithm.bits={bits}")
    assert packed["status"] == "converged"
    assert packed["bytes_sent"] < full["bytes_sent"] / 4


@pytest.mark.parametrize(
    "settings",
    [
        "algorithm=flexatc algorithm.bits=4 agents=30 data=synthetic_classification data.scale_spread=1000",
        "algorithm=gradient_tracking algorithm.bits=2 agents=30 data=synthetic_regression model=least_squares",
        "algorithm=atc_gt algorithm.bits=2 agents=5 topology=complete data=synthetic_regression model=least_squares",
    ],
)
def test_auto_allows_for_an_error_that_acceleration_or_a_full_consensus_step_would_amplify(settings):
    assert (
        train(f"{settings} data.samples=600 partition=contiguous l2=0.1 steps=3000 tol=1e-9")["status"] == "converged"
    )


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        ("ring", {"bits": 3}, "bits must be one of None, 8, 4, 2, got 3"),
        ("ring", {"bits": "4"}, "bits must be"),
        ("ring", {"bits": 4, "message_dtype": torch.float16}, "not both"),
        ("bernoulli", {"bits": 4}, "random links; use a fixed graph.*pairs"),
    ],
)
def test_refusals(graph, options, cause):
    with pytest.raises(InputError, match=cause):
        Gossip(SGD([torch.zeros(4, 2, requires_grad=True)]), Network(graph, agents=4), **options)
