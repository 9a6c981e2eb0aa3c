"""LowRank makes replicas that have drifted apart equal again."""

import collections
import copy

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
        elif cause == "a NaN":
            model.weight[..., 0, 0] = torch.nan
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


def has_a_nan(rank):
    return trained(torchdec.Network("pairs"), "a NaN", 0)


def test_a_replica_with_a_nan_is_never_the_one_that_counts():
    (_, first, told), (_, second, _) = spawn(2, has_a_nan)
    assert first.isfinite().all() and torch.equal(first, second) and "of agent 0 had drifted" in told[0]


class Odd(torch.optim.Optimizer):
    """It keeps a number in its group, as schedule-free optimizers do, and a state that cannot be sent."""

    def __init__(self, params):
        super().__init__(params, {"lr": 0.01, "peak": 0.0})

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        group["peak"] = max(group["peak"], group["lr"])
        for p in group["params"]:
            self.state[p].setdefault("count", 0)
            self.state[p]["count"] += 1
            if self.state[p]["count"] == 1:
                self.state[p]["recent"] = [collections.deque(maxlen=2)]
            self.state[p]["recent"][0].append(1)
            p.sub_(p.grad, alpha=group["peak"])


def one_loads_alone(rank):
    x = torch.zeros(3, requires_grad=True)
    optimizer = torchdec.LowRank(Odd([x]), torchdec.Network("pairs", timeout=20))
    optimizer.param_groups[0]["foreach"] = bool(rank)  # each agent's own choice
    with our_warnings():
        for step in range(70):
            if step == 2:
                earlier = copy.deepcopy(optimizer.state_dict())
            if (rank, step) == (1, 12):
                optimizer.load_state_dict(earlier)
                optimizer.param_groups[0]["peak"] = 0.5
                optimizer.param_groups[0]["foreach"] = True
            x.grad = x.detach() - rank
            optimizer.step()
    return x.tolist(), optimizer.param_groups[0]["peak"], optimizer.param_groups[0]["foreach"]


def test_an_odd_optimizer_whose_state_one_agent_loads_alone_is_repaired_too():
    first, second = spawn(2, one_loads_alone)
    assert first[:2] == second[:2] and first[1] == 0.01 and (first[2], second[2]) == (False, True)
