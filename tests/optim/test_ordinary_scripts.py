"""The guards leave ordinary scripts alone, and the weights follow the rows that a script trains on."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import SGD
from torch.optim.lr_scheduler import CyclicLR
from torch.utils.data import DataLoader

from tests.optim.test_row_weights import descend, skewed
from tests.support import spawn
from tests.tools.common import our_warnings
from torchdec import Gossip, GradientTracking, InputError, LocalSteps, LowRank, Network, Sampler


def by_hand(rates):
    return lambda optimizer: lambda step: optimizer.param_groups[0].update(lr=rates(step))


def cyclic(optimizer):
    scheduler = CyclicLR(optimizer, 1e-8, 0.1, step_size_up=20, cycle_momentum=False)
    return lambda step: step and scheduler.step()


SCHEDULES = [
    (1e-8, cyclic),
    (1e-8, by_hand(lambda step: 1e-8 + step / 200)),
    (1e-3, by_hand(lambda step: 0.1)),
    (0.1, by_hand(lambda step: 1e-4 if 3 < step < 9 else 0.1)),
]


def scheduled(wrap, first_rate, schedule, resumes_at=None):
    """With a gradient of 1, the weight is minus the sum of the rates that were used."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = wrap(SGD([x], first_rate))
    set_rate = schedule(optimizer)
    for step in range(12):
        if step == resumes_at:
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        set_rate(step)
        x.grad = torch.ones_like(x)
        optimizer.step()
    return x.item()


def follows_ordinary_schedules(rank):
    for first_rate, schedule in SCHEDULES:
        expected = scheduled(lambda local: local, first_rate, schedule)
        for wrapper in (Gossip, LocalSteps):
            with our_warnings() as warned:
                found = scheduled(lambda local, wrap=wrapper: wrap(local, Network()), first_rate, schedule, 6)
            assert found == pytest.approx(expected, rel=1e-12)
            assert not any("leapt" in text for text in warned)


def saves_after_a_refused_rate(rank):
    x = torch.ones(1, requires_grad=True)
    optimizer = Gossip(SGD([x], 0.1), Network())
    optimizer.param_groups[0]["lr"] *= 1 + 999 * rank
    with our_warnings():
        for _ in range(32):
            descend_once(optimizer, x)
        if rank:
            with pytest.raises(InputError, match=r"from 0\.1 to 100"):
                descend_once(optimizer, x)
        else:
            descend_once(optimizer, x)
    with optimizer.solution():
        assert x.item() == pytest.approx(0.9**33)


def descend_once(optimizer, x):
    x.grad = x.detach().clone()
    optimizer.step()


def takes_an_optimizer_without_a_rate(rank):
    class Relative(torch.optim.Optimizer):
        def step(self):
            x.detach().sub_(x.grad)

    x = torch.ones(1, requires_grad=True)
    descend_once(GradientTracking(Relative([x], {"lr": None}), Network()), x)
    assert x.item() == 0


def tells_gradients_of_one_norm_apart(rank):
    for gradients in ([[1.0, -1.0], [-1.0, 1.0]], [[3.0, 4.0], [-3.0, -4.0]], [[3.0, 4.0]] * 2, [[0.0, 0.0]] * 2):
        x = torch.zeros(2, requires_grad=True)
        optimizer, x.grad = Gossip(SGD([x], 0.1), Network()), torch.tensor(gradients[rank])
        with our_warnings() as warned:
            optimizer.step()
            optimizer.step()
        assert any("the very same" in text for text in warned) == (gradients == [[3, 4]] * 2), gradients


def weighs_by_a_sampler_on_another_network(rank):
    """Agent 0 has 3 rows at 0, and agent 1 has 9 at 4."""
    rows, x = torch.full((3 + 6 * rank,), 4.0 * rank), torch.zeros((), requires_grad=True)
    sampler = Sampler(rows, Network("ring"), partition="local")
    optimizer = LowRank(SGD([x], 1.0), Network("pairs"))
    for batch in DataLoader(rows, 3, sampler=sampler):
        x.grad = x.detach() - batch.mean()
        optimizer.step()
        assert x.item() == 3


def compares_the_names_in_all_of_the_optimizers_modules(rank):
    def build(names):
        encoder = nn.Sequential(*(nn.Linear(1, 1) for _ in range(4)))
        heads = nn.ModuleDict({name: nn.Linear(1, 1) for name in names})
        params = [*encoder.parameters(), *heads.parameters(), nn.Parameter(torch.ones(1))]
        return LowRank(SGD(params, 0.1), Network("pairs"), model=encoder)

    build(["up", "down"])
    with pytest.raises(InputError, match=r"up\.weight on agent 0, down\.weight on agent 1"):
        build(["up", "down"][:: -1 if rank else 1])


def holds_a_leap_after_a_resume(rank):
    x = torch.ones(1, requires_grad=True)
    optimizer = Gossip(SGD([x], 1e-4), Network())
    descend_once(optimizer, x)
    descend_once(optimizer, x)
    resumed = Gossip(SGD([x], 1e-4), Network())
    resumed.load_state_dict(optimizer.state_dict())
    resumed.param_groups[0]["lr"] *= 1 + 999 * rank
    with our_warnings():
        descend_once(resumed, x)
    assert x.item() == pytest.approx((1 - 1e-4) ** 3)


CHECKS = [
    compares_the_names_in_all_of_the_optimizers_modules,
    holds_a_leap_after_a_resume,
    follows_ordinary_schedules,
    saves_after_a_refused_rate,
    takes_an_optimizer_without_a_rate,
    tells_gradients_of_one_norm_apart,
    weighs_by_a_sampler_on_another_network,
]


@pytest.mark.parametrize("check", CHECKS)
def test_in_processes(check):
    spawn(2, check)


def leaps_with_the_others(rank):
    x, path = torch.ones(1, requires_grad=True), []
    optimizer = LowRank(SGD([x], 1e-4), Network("pairs"))
    with our_warnings():
        for step in range(36):
            optimizer.param_groups[0]["lr"] = 1e-4 if step < 5 else 0.1
            descend_once(optimizer, x)
            path.append(x.item())
    return path


def test_agents_that_leap_together_go_on_together_though_one_has_no_partner_in_a_round():
    first, second, third = spawn(3, leaps_with_the_others)
    assert first == second == third and first[-1] < 0.8


def one_step_to_the_mean(network):
    x = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
    optimizer = LowRank(SGD([x], 1.0), network)
    return lambda centres: descend(optimizer, x, centres, 1)[0]


@pytest.mark.parametrize("batch_size", [64, 10_000])
def test_a_sampler_weighs_each_network_that_trains_on_it_and_no_other(batch_size):
    other, unrelated = (one_step_to_the_mean(Network("complete", agents=4)) for _ in range(2))
    rows, sampler, centres = skewed(0, network := Network("complete", agents=4))
    own = one_step_to_the_mean(network)
    for _ in DataLoader(rows, batch_size, sampler=sampler):
        torch.testing.assert_close(other(centres), rows.mean(0))
        torch.testing.assert_close(own(centres), rows.mean(0))
    torch.testing.assert_close(unrelated(centres), centres.mean(0))


@pytest.mark.parametrize("loading", [{"batch_size": 10_000}, {"batch_size": 128, "num_workers": 1}])
def test_the_weights_follow_a_loop_whose_passes_end_before_their_steps(loading):
    step = one_step_to_the_mean(network := Network("complete", agents=4))
    for rows, sampler, centres in [skewed(seed, network) for seed in (0, 1, 2)]:
        for epoch in range(2):
            sampler.set_epoch(epoch)
            for _ in DataLoader(rows, sampler=sampler, **loading):
                torch.testing.assert_close(step(centres), rows.mean(0))


def test_validation_changes_nothing_for_a_loop_that_loaded_its_rows_beforehand():
    step = one_step_to_the_mean(network := Network("complete", agents=4))
    rows, _, centres = skewed(0, network)
    for _ in range(3):
        torch.testing.assert_close(step(centres), rows.mean(0))
        skewed(1, network)


def test_statistics_that_all_simulated_agents_share_stay_out_of_the_mean_model():
    model = nn.Sequential(nn.BatchNorm1d(3, affine=False))
    model.heads = nn.Parameter(torch.arange(4.0)[:, None])
    with Gossip(SGD(model.parameters(), 0.1), Network(agents=4), broadcast=False).solution(average=True):
        assert model.heads.tolist() == [[1.5]] * 4
