"""Optimizers that are not torch's, and what is warned of around any."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import SGD, AdamW

import torchdec
from tests.support import spawn
from tests.tools.common import LAZY, fit, flat, net, our_warnings, rows
from torchdec import FlexATC, Gossip, GradientTracking, LowRank, Network


def schedule_free(rank):
    from schedulefree import AdamWScheduleFree

    found = []
    for method in (Gossip, GradientTracking, LowRank):
        model = net()
        optimizer = method(AdamWScheduleFree(model.parameters(), 0.02), Network("complete"))
        with our_warnings() as warned:
            optimizer.train()
            fit(model, optimizer, rank, 30)
        training = flat(model)
        optimizer.eval()
        assert not warned and not torch.equal(flat(model), training)
        found.append(flat(model))
    with pytest.raises(torchdec.InputError, match="keeps a second iterate, which FlexATC cannot mix"):
        FlexATC(AdamWScheduleFree(net().parameters()), Network())
    assert not hasattr(Gossip(SGD(net().parameters()), Network()), "eval")
    return found


def test_schedule_free_agents_agree_on_the_point_that_they_evaluate():
    torch.testing.assert_close(*spawn(2, schedule_free))


class MasterCopy(torch.optim.Optimizer):
    def __init__(self, params):
        super().__init__(params, {"lr": 0.01})

    @torch.no_grad()
    def step(self, closure=None):
        for p in self.param_groups[0]["params"]:
            p.copy_(self.state[p].setdefault("master", p.clone()).sub_(p.grad, alpha=0.01))


def test_an_optimizer_that_keeps_another_copy_of_the_parameters_is_warned_of():
    x = torch.ones(2, 3, requires_grad=True)
    optimizer = Gossip(MasterCopy([x]), Network(agents=2))
    x.sum().backward()
    with pytest.warns(UserWarning, match="a copy of the parameters in its state 'master'"):
        optimizer.step()


def private(rank):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    def make_private(optimizer):
        return DPOptimizer(optimizer, noise_multiplier=0.0, max_grad_norm=0.01, expected_batch_size=16)

    model = GradSampleModule(net())
    for method in (GradientTracking, LowRank, Gossip):
        with pytest.raises(torchdec.InputError, match=f"wrap your plain optimizer in {method.__name__} first"):
            method(make_private(SGD(model.parameters(), 1.0)), Network())
    before = flat(model)
    fit(model, make_private(GradientTracking(SGD(model.parameters(), 1.0), Network("complete"))), rank, 1)
    return flat(model) - before


def test_under_opacus_only_clipped_gradients_travel():
    clipped = []
    for x, y in (rows(0), rows(1)):
        for row, target in zip(x, y, strict=True):
            model = net()
            (model(row) - target).square().sum().backward()
            gradient = torch.cat([p.grad.flatten() for p in model.parameters()])
            clipped.append(gradient * min(1, 0.01 / gradient.norm()))
    for move in spawn(2, private):
        torch.testing.assert_close(move, -torch.stack(clipped).mean(0), rtol=0, atol=2e-7)  # float32's, at weights of 1


def retires_a_head(rank, users):
    def build():
        torch.manual_seed(0)
        heads = nn.ModuleList([nn.Linear(3, 1), nn.Linear(3, 1)])
        torchdec.prox.register(heads[1].weight, torchdec.prox.L1(1e-3))
        return heads, GradientTracking(AdamW(heads.parameters(), 0.01, weight_decay=0.1), Network(LAZY))

    heads, optimizer = build()
    fit(lambda x: heads[0](x) + (heads[1](x) if rank in users else 0), optimizer, rank, 10)
    means = [optimizer.network.average(flat(heads[1]))]
    for _ in range(2):
        fit(heads[0], optimizer, rank, 30)
        means.append(optimizer.network.average(flat(heads[1])))
        weights, state = copy.deepcopy((heads.state_dict(), optimizer.state_dict()))
        heads, optimizer = build()
        heads.load_state_dict(weights)
        optimizer.load_state_dict(state)
    return means, flat(build()[0][1])


@pytest.mark.parametrize("users", [(0, 1), (1,)])
def test_a_head_that_nobody_uses_any_more_stops(users):
    (retired, soon, later), start = spawn(2, retires_a_head, users)[0]
    assert (retired - start).abs().min() > 0.01
    # Mixing rounds by 6e-8 a step. An agent that never used it goes on for the 14 steps in which its tracker fades.
    torch.testing.assert_close(later, retired if len(users) == 2 else soon, rtol=0, atol=1e-6)


def spoiled(rank):
    found = []
    for with_ddp, data in ((True, rank), (False, 0), (False, rank)):
        model = net()
        optimizer = GradientTracking(SGD(model.parameters(), 0.01), Network())
        outer = nn.parallel.DistributedDataParallel(model) if with_ddp else model  # as a tool adds it, afterwards
        with our_warnings() as warned:
            fit(outer, optimizer, data, 4)
        found.append(warned)
        if with_ddp:  # such a tool saves the first process's state alone
            states = [optimizer.state_dict()]
            torch.distributed.broadcast_object_list(states)
            optimizer.load_state_dict(states[0])
    return found


def test_a_hidden_ddp_and_the_same_batches_are_warned_of_once():
    for (ddp,), (batches,), none in spawn(2, spoiled):
        assert "inside DistributedDataParallel over 2 agents" in ddp and "read the same batches" in batches
        assert not none
