"""A NaN or inf gradient stays with its agent."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import LBFGS, SGD, Adam

import torchdec
from tests.pretend_gpu import pretending
from tests.support import spawn, train
from tests.tools.common import flat, our_warnings
from torchdec import FlexATC, Gossip, GradientTracking, LowRank, Network
from torchdec._integrations.weights import holding_mean
from torchdec.optim import AllReduce

WRAPPERS = [
    Gossip,
    partial(Gossip, overlap=True, bits=4),
    GradientTracking,
    FlexATC,
    partial(LowRank, rank=1),
    AllReduce,
]


def spoiled(wrapper, network, value, device="cpu", steps=8):
    """At step 4, one entry of agent 1's gradient has this value; with None, all of it is 0."""
    torch.manual_seed(0)
    agents = list(network.local_agents)
    shape = (len(agents),) if network.stacked else ()
    params = [torch.zeros(shape + size, device=device).requires_grad_() for size in ((5, 6), (), (0,))]
    optimizer = wrapper(Adam(params, 0.1), network)
    for step in range(1, steps + 1):
        for p in params:
            p.grad = (p.detach() - torch.randn(3, *p.shape[len(shape) :])[agents].view(p.shape).to(device)).clone()
        if step == 4 and 1 in agents:
            own = [p.grad[agents.index(1)] if network.stacked else p.grad for p in params]
            own[0][2, 3].fill_(value) if value else [part.zero_() for part in own]
        optimizer.step()
    with optimizer.solution():
        return params[0].detach().cpu().clone()


def stays_with_its_agent(rank, agents, device="cpu"):
    for wrapper in WRAPPERS:
        expected = spoiled(wrapper, Network(agents=agents), None, device)
        for value in (math.nan, -math.inf):
            with our_warnings() as warned:
                assert torch.equal(spoiled(wrapper, Network(agents=agents), value, device), expected), wrapper
            assert [text[:33] for text in warned] == ["agent 1 had a NaN or inf gradient"] * (rank == 1)


def test_it_counts_as_no_gradient_and_names_its_agent_between_processes():
    spawn(3, stays_with_its_agent, None)


def test_it_does_among_simulated_agents():
    stays_with_its_agent(1, 3)


def test_it_does_on_a_gpu_which_is_waited_for_once_in_32_steps():
    with pretending() as gpu:
        stays_with_its_agent(1, 3, "cuda")
        x = torch.zeros(3, 2, device="cuda").requires_grad_()
        optimizer, waits = Gossip(SGD([x], 0.1), Network(agents=3)), []
        with pytest.warns(UserWarning, match="agents 0, 1, 2 had a NaN or inf gradient by step 32"):
            for step in range(1, 65):
                gpu.waits.clear()
                x.grad = torch.full_like(x, math.nan if step == 5 else 1.0)
                optimizer.step()
                waits += [step] * len(gpu.waits)
    assert waits == [32, 64]


def test_sparse_expanded_and_large_half_precision_gradients():
    table, half = nn.Embedding(4, 2, sparse=True), torch.zeros(100, dtype=torch.float16, requires_grad=True)
    optimizer, before = Gossip(SGD([table.weight, half], 1e-4), Network()), flat(table)
    (table(torch.tensor([1])).sum() * math.nan).backward()
    half.grad = torch.ones(1, dtype=torch.float16).expand(100)
    with pytest.warns(UserWarning, match="agent 0 had a NaN"):
        optimizer.step()
    assert torch.equal(flat(table), before) and not half.any()
    optimizer.zero_grad()
    half.grad = torch.full_like(half, 1e4)  # whose sum overflows
    optimizer.step()
    assert (half == -1).all()


@pytest.mark.parametrize("search", [None, "strong_wolfe"])
def test_a_step_of_lbfgs_that_meets_one_is_undone(search):
    x = torch.ones(2, requires_grad=True)
    optimizer = Gossip(LBFGS([x], line_search_fn=search), Network())

    def closure():
        x.grad = torch.tensor([1.0, math.nan])
        return x.sum().detach()

    with pytest.warns(UserWarning, match="agent 0 had a NaN"):
        optimizer.step(closure)
    assert x.tolist() == [1, 1]


def test_a_script_that_truly_diverges_is_told_so():
    x = torch.ones(2, 3, requires_grad=True)
    optimizer = GradientTracking(SGD([x], 1e3), Network(agents=2))
    with our_warnings() as warned, pytest.raises(torchdec.InputError, match="agents 0, 1 had no finite gradient"):
        for _ in range(60):
            x.grad = x.detach() * 1e3
            optimizer.step()
    assert len(warned) == 1


class NoGradient(nn.Linear):
    """Its loss is finite, and its gradient never is."""

    def forward(self, rows):
        return super().forward(rows) + (self.bias - self.bias).sqrt()


def test_so_is_the_trainer_even_if_its_loss_stays_finite(monkeypatch):
    monkeypatch.setattr("builtins.broken", lambda shape, classes: NoGradient(shape[0], classes), raising=False)
    with pytest.warns(UserWarning, match="gradient"):
        result = train("steps=500 agents=2", model={"_target_": "builtins.broken"})
    assert result["status"] == "diverged" and result["steps"] < 100 and math.isfinite(result["objective"])


def rolled_back(rank):
    model = nn.Linear(4, 4)
    optimizer = torchdec.LowRank(SGD(model.parameters(), 0.02), Network("pairs"), rank=1)
    scaler = torch.amp.GradScaler("cpu", enabled=False)
    with our_warnings() as warned:
        for step in range(10):
            optimizer.zero_grad()
            (model(torch.randn(4, 4)).square().mean() * (math.nan if (rank, step) == (1, 2) else 1)).backward()
            scaler.step(optimizer)
    return bool(flat(model).isfinite().all()), len(warned)


def test_a_scaler_that_is_switched_off_does_not_hide_it():
    assert spawn(2, rolled_back) == [(True, 0), (True, 1)]


def with_a_nan_in_its_statistics(rank):
    model, network = nn.BatchNorm1d(2), Network()
    model.running_mean.copy_(torch.tensor([math.nan if rank else 3.0, rank]))
    with Gossip(SGD(model.parameters()), network, broadcast=False).solution(average=True, model=model):
        means = [model.running_mean.tolist()]
    with holding_mean(model, network):
        means.append(model.running_mean.tolist())
    return means, model.running_mean.nan_to_num(-1).tolist()


def test_a_nan_in_one_agents_statistics_spoils_neither_the_mean_model_nor_another_agent():
    assert spawn(2, with_a_nan_in_its_statistics) == [([[3, 0.5]] * 2, [3, 0]), ([[3, 0.5]] * 2, [-1, 1])]


def test_the_mean_model_leaves_out_one_agents_infinite_statistics_and_keeps_a_mask():
    network = torchdec.Network("ring", agents=3)
    rows = torch.tensor([[1.0, torch.nan, -torch.inf], [torch.inf, 2.0, -torch.inf], [3.0, 4.0, -torch.inf]])
    assert network.members.merge(rows).tolist() == [2.0, 3.0, -torch.inf]
