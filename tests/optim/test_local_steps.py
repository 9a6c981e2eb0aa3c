"""`LocalSteps`: its outer step, the shared moment, quantized means, and what it costs."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim import SGD, Adam

from benchmarks.overhead import live_bytes
from tests.support import spawn
from torchdec import InputError, LocalSteps, Network, prox
from torchdec.network.mixing.exact_mean import Round

CENTRES = torch.linspace(-3, 9, 5 * 600, dtype=torch.float64).square().sin().view(5, 20, 30)


def descend(network, steps, local=lambda params: SGD(params, 0.1), **options):
    centres = CENTRES[network.local_agents.start : network.local_agents.stop]
    x = torch.zeros_like(centres, requires_grad=True)
    optimizer = LocalSteps(local([x]), network, **options)
    for _ in range(steps):
        x.grad = x.detach() - centres
        optimizer.step()
    return x, optimizer


def test_diloco_is_torchs_nesterov_step_on_the_mean_change():
    options = {"period": 3, "outer_lr": 0.7, "outer_momentum": 0.9, "share_moments": False}
    ours, _ = descend(Network("pairs", agents=5), 12, lambda params: Adam(params, 0.1), **options)
    anchor, x = torch.zeros_like(CENTRES[0]), torch.zeros_like(CENTRES)
    inner, outer = Adam([x], 0.1), SGD([anchor], 0.7, 0.9, nesterov=True)
    for step in range(1, 13):
        x.grad = x - CENTRES
        inner.step()
        if step % 3 == 0:
            anchor.grad = (anchor - x).mean(0)
            outer.step()
            x.copy_(anchor)
    torch.testing.assert_close(ours.detach(), x, rtol=0, atol=1e-12)


def test_the_second_moment_is_the_factored_mean_but_at_least_the_agents_own_share():
    x, optimizer = descend(Network("ring", agents=5), 1, Adam, period=1)
    own = 0.001 * CENTRES.numpy() ** 2
    mean = own.mean(0)
    expected = np.maximum(own / 5, np.outer(mean.mean(1), mean.mean(0)) / mean.mean())
    np.testing.assert_allclose(optimizer.state[x]["exp_avg_sq"], expected, rtol=1e-12)
    assert optimizer.network.traffic.bytes_sent == 8 * (600 + 20 + 30) * 8  # 8 messages of doubles


def test_a_run_that_ends_within_a_period_keeps_its_steps():
    x, optimizer = descend(Network("ring", agents=5), 7)
    with optimizer.solution(average=True):
        torch.testing.assert_close(x[2].detach(), (1 - 0.9**7) * CENTRES.mean(0))
    assert optimizer.network.traffic.bytes_sent == 0


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(["pairs", "ring", "star", "directed_ring"]),
    st.integers(3, 11),
    st.sampled_from([None, 8, 4, 2]),
    st.sampled_from([1, 300, 2**15 + 7]),
)
def test_all_get_the_same_mean_and_the_errors_hold_what_it_lacks(graph, agents, bits, size):
    x = torch.randn(agents, size, dtype=torch.float64, generator=torch.Generator().manual_seed(size))
    total, error = x.sum(0), torch.zeros_like(x)
    assert Network(graph, agents=agents).open_lean_mean(x, bits)(x, error)
    assert (x == x[0]).all()
    torch.testing.assert_close(x.sum(0) + error.sum(0), total, rtol=0, atol=1e-12)
    assert bits is None or size == 1 or 0 < error.sum(0).norm() < total.norm() * agents / 2**bits * 2


def quantized(rank):
    found = []
    for graph in ("pairs", "star"):
        x, optimizer = descend(Network(graph, agents=5), 9, Adam, period=3, bits=4)
        found.append((x.detach(), optimizer.network.traffic))
    return found


def test_launch_modes_agree_with_bits():
    for (expected, traffic), *parts in zip(quantized(0), *spawn(3, quantized), strict=True):
        joined = torch.cat([x for x, _ in parts])
        assert (joined == joined[0]).all() and all(theirs == traffic for _, theirs in parts)
        torch.testing.assert_close(joined, expected, rtol=0, atol=1e-12)


def test_with_four_bits_it_still_reaches_the_mean():
    x, _ = descend(Network("pairs", agents=5), 600, lambda params: SGD(params, 0.01), period=2, bits=4)
    # A change is at most 0.04 here, and four bits round it to 1/14 of that; m enlarges it 3.3 times.
    assert (x - CENTRES.mean(0)).abs().max() < 0.04 / 14 * 3.3 * 3  # in each of three rounds


def test_an_interrupted_exchange_leaves_the_model_as_it_was():
    x, optimizer = descend(Network("ring", agents=5), 2, period=3)
    before, x.grad = x.detach().clone(), torch.zeros_like(x)
    with mock.patch.object(Round, "run", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        optimizer.step()
    torch.testing.assert_close(x.detach(), before)


def test_a_parameter_that_is_added_within_a_period_starts_from_its_value():
    x, optimizer = descend(Network("ring", agents=5), 2, period=3)
    late = torch.full((5, 2), 7.0, dtype=torch.float64, requires_grad=True)
    optimizer.add_param_group({"params": [late]})
    optimizer.step()
    assert (late == 7).all() and (x == x[0]).all()


def test_a_parameter_that_was_frozen_in_the_loaded_state_starts_from_its_loaded_value():
    def built(is_frozen):
        x, late = torch.zeros(3, 2, requires_grad=True), torch.zeros(3, 2, requires_grad=not is_frozen)
        x.grad = torch.ones_like(x)
        return late, LocalSteps(SGD([x, late], 0.1), Network("ring", agents=3), period=2)

    (_, first), (late, second) = built(True), built(False)
    first.step()
    late.detach().fill_(7)
    second.load_state_dict(first.state_dict())
    second.step()
    assert (late == 7).all()


def test_without_a_broadcast_weights_that_are_loaded_first_resume_within_a_period():
    network, options = Network("ring", agents=5), {"period": 3, "broadcast": False}
    (expected, _), (x, stopped) = descend(network, 6, **options), descend(network, 4, **options)
    x = x.detach().clone().requires_grad_()
    resumed = LocalSteps(SGD([x], 0.1), network, **options)
    resumed.load_state_dict(stopped.state_dict())
    for _ in range(2):
        x.grad = x.detach() - CENTRES
        resumed.step()
    assert torch.equal(x, expected)


def test_without_a_broadcast_the_agents_meet_at_their_mean_in_the_first_exchange():
    x = CENTRES.clone().requires_grad_()
    x.grad = torch.zeros_like(x)
    LocalSteps(SGD([x]), Network("ring", agents=5), period=1, broadcast=False).step()
    torch.testing.assert_close(x.detach(), CENTRES.mean(0).expand_as(x))


def test_an_outer_step_is_projected_even_if_its_local_step_overflowed():
    x = torch.zeros(3, 1, requires_grad=True)
    prox.register(x, prox.Box(-1, 1))
    optimizer, x.grad = LocalSteps(SGD([x], 1), Network("ring", agents=3), period=2), torch.ones_like(x)
    optimizer.step()
    optimizer.found_inf = torch.tensor(1.0)  # as GradScaler sets it
    optimizer.step()
    assert (x == -1).all() and (optimizer.vector.anchor == -1.7).all()


def test_one_agents_overflowed_moment_stays_its_own():
    x, optimizer = descend(Network("ring", agents=5), 1, Adam, period=2)
    optimizer.state[x]["exp_avg_sq"][0, 0, 0] = torch.inf
    optimizer.step()
    assert optimizer.state[x]["exp_avg_sq"][1:].isfinite().all()


def loaded_alone_and_memory(rank):
    model = nn.Linear(20, 20)
    optimizer = LocalSteps(SGD(model.parameters(), 0.01), Network("pairs"), period=2, bits=8)
    if rank == 0:
        model.load_state_dict(nn.Linear(20, 20).state_dict())
    with warnings.catch_warnings(record=True) as caught:
        for _ in range(4):
            model(torch.randn(20)).square().mean().backward()
            optimizer.step()
    held = []
    for graph, bits in (("ring", None), ("pairs", 4)):
        x = torch.zeros(1000, 1000, requires_grad=True)
        x.grad, before = torch.randn_like(x), live_bytes()
        large = LocalSteps(SGD([x]), Network(graph), period=1, bits=bits)
        large.step()
        large.step()
        held.append((live_bytes() - before) / x.nbytes)
        del large, x
    return model.weight.detach(), [str(each.message) for each in caught], held


def test_a_model_that_one_agent_loads_is_noticed_and_a_large_one_takes_under_three_and_a_half_copies():
    found = spawn(5, loaded_alone_and_memory)
    for weight, (message,), held in found:
        assert torch.equal(weight, found[0][0]) and "began a period from different models" in message
        assert all(2 < each < 3.5 for each in held), held


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        ("bernoulli", {}, "needs pairs, or any fixed graph"),
        ("ring", {"period": 0}, "period must be"),
        ("ring", {"outer_momentum": 1}, "outer_momentum must be"),
        ("ring", {"bits": 3}, "bits must be"),
    ],
)
def test_refusals(graph, options, cause):
    with pytest.raises(InputError, match=cause):
        LocalSteps(SGD([torch.randn(4, 2, requires_grad=True)]), Network(graph, agents=4), **options)


def rounds_under_way(rank):
    x, start, finish, counts = torch.zeros(50, requires_grad=True), Round.start, Round.finish, [0]

    def counting(method, change):
        return lambda *arguments: (counts.append(counts[-1] + change), method(*arguments))

    optimizer, x.grad = LocalSteps(Adam([x]), Network("pairs"), period=1), torch.ones(50)
    with mock.patch.multiple(Round, start=counting(start, 1), finish=counting(finish, -1)):
        optimizer.step()
    return counts


def test_the_moments_travel_beside_the_change_and_not_before_it():
    assert spawn(2, rounds_under_way) == [[0, 1, 2, 1, 0]] * 2
