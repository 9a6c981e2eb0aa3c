"""LowRank makes replicas that have drifted apart equal again."""

import pytest
import torch
from torch import nn
from torch.optim import Adam

import torchdec
from tests.support import spawn
from tests.tools.common import flat, our_warnings


def disturb(cause, model, local):
    with torch.no_grad():
        if cause == "the last bits":
            model.weight.view(torch.int32)[..., 0, 0] += 64
        elif cause == "a nudge":
            model.weight[..., 0, 0] += 1e-3
        elif cause == "a moment":
            local.state[model.weight]["exp_avg_sq"].mul_(4)
        elif cause == "a lost state":
            local.state.clear()
        else:
            local.param_groups[0]["lr"] /= 2


def trained(network, cause, odd_one, steps=64, every=None):
    torch.manual_seed(0)
    model = nn.Linear(12, 10)
    model = torchdec.replicate(model, network) if network.stacked else model
    local = Adam(model.parameters(), 0.01)
    optimizer = torchdec.LowRank(local, network, rank=2)
    agents, equal_at = list(network.local_agents), []
    with our_warnings() as warned:
        for step in range(1, steps + 1):
            if odd_one in agents and (step % every == 0 if every else step == 10):
                disturb(cause, model, local)
            rows = torch.randn(network.agents, 4, 12)[agents]
            optimizer.zero_grad()
            (model(rows if network.stacked else rows[0]) - 1).square().sum().backward()
            optimizer.step()
            equal_at.append(model.weight.detach().view(-1, 120)[0].clone())
    return torch.stack(equal_at), flat(model), [text for text in warned if "equal again" in text]


def all_causes(rank, agents):
    network = torchdec.Network("ring", agents=agents)
    return [trained(network, cause, 0) for cause in ("the last bits", "a moment", "a lost state", "a rate")]


@pytest.mark.parametrize(("agents", "named"), [(None, "agent 0"), (6, "agents 0, 1")])
def test_whatever_parts_them_the_commonest_replica_is_restored_with_a_warning(agents, named):
    for (odd, _, told), (second, _, same), (third, _, _) in zip(*spawn(3, all_causes, agents), strict=True):
        assert torch.equal(second, third) and not torch.equal(odd[30], second[30])
        assert torch.equal(odd[31:], second[31:])
        assert told == same and len(told) == 1 and f"the parameters of {named} had drifted" in told[0]


def keeps_drifting(rank):
    return trained(torchdec.Network("pairs"), "a nudge", 1, steps=260, every=5)[0]


def test_where_they_drift_at_every_check_the_repairs_grow_rarer():
    first, second = spawn(2, keeps_drifting)
    equal = (first == second).all(1).tolist()
    assert [step for step in range(2, 261) if equal[step - 1] and not equal[step - 2]] == [32, 64, 128, 256]
