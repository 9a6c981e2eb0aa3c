"""With a `Sampler`, all rows count equally, however they are spread over the agents."""

import copy
import itertools
import pickle
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from tests.optim import stored
from tests.pretend_gpu import pretending
from tests.support import ROOT, spawn
from tests.survival.crew import FEATURES, LABELS, Board, Crew, losses
from torchdec import FlexATC, Gossip, GradientTracking, InputError, LocalSteps, LowRank, Network, Sampler, optim

WRAPPERS = {
    "LowRank": LowRank,
    "LocalSteps": partial(LocalSteps, period=3, outer_momentum=0.3),
    "GradientTracking": GradientTracking,
    "FlexATC": FlexATC,
    "Gossip": Gossip,
    "AllReduce": optim.AllReduce,
    "nested": lambda local, network: GradientTracking(Gossip(local, network), network),
}
METHODS = {name: lambda x, network, wrap=wrap: wrap(SGD([x], 0.25), network) for name, wrap in WRAPPERS.items()} | {
    "PGExtra": lambda x, network: optim.PGExtra([x], network, lr=0.25)
}


def skewed(seed, network, **options):
    """Rows whose mean is the pooled optimum, their sampler, and the mean of each local agent's share."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=150)
    rows = torch.from_numpy(rng.normal(size=(150, 2)) + 3 * labels[:, None])
    sampler = Sampler(rows, network, partition="dirichlet", labels=labels, seed=seed, **options)
    shares = sampler.stack(torch.tensor(list(sampler)))
    return rows, sampler, torch.stack([rows[share.unique()].mean(0) for share in shares])


def descend(optimizer, x, centres, steps):
    for _ in range(steps):
        x.grad = x.detach() - centres
        optimizer.step()
    with optimizer.solution(average=True):
        return x.detach().clone()


def ends_at_the_pooled_optimum(rank, seeds):
    for seed, (name, build) in itertools.product(seeds, METHODS.items()):
        network = Network("complete", agents=4)
        rows, _, centres = skewed(seed, network)
        x = torch.zeros_like(centres, requires_grad=True)
        assert (network.average(centres) - rows.mean(0)).abs().max() > 0.05, "the shares are too alike to tell"
        found = descend(build(x, network), x, centres, 150)
        torch.testing.assert_close(found, rows.mean(0).expand_as(x), rtol=0, atol=1e-7, msg=f"{name} {seed}: {found}")


def test_unequal_shares_end_at_the_pooled_optimum():
    ends_at_the_pooled_optimum(0, range(4))


def with_rows_of_its_own(rank):
    """Agent 0 has 3 rows at 0, and agent 1 has 9 at 4."""
    ends_at_the_pooled_optimum(rank, [1])
    found = {}
    for name, build in METHODS.items():
        network, x = Network("complete"), torch.zeros(2, dtype=torch.float64, requires_grad=True)
        Sampler(range(3 + 6 * rank), network, partition="local")
        found[name] = descend(build(x, network), x, 4.0 * rank, 80)[0].item()
    with pytest.raises(InputError, match="differ in the Sampler's weight"):
        Sampler(range(3), Network(), partition="local", weight=("rows", "agents")[rank])
    return found


def test_they_do_in_processes_and_with_data_sets_of_their_own():
    for found in spawn(2, with_rows_of_its_own):
        assert found == pytest.approx(dict.fromkeys(METHODS, 3.0), abs=1e-6)


def test_agents_count_equally_if_asked_to():
    network = Network("complete", agents=4)
    _, _, centres = skewed(0, network, weight="agents")
    x = torch.zeros_like(centres, requires_grad=True)
    torch.testing.assert_close(descend(METHODS["LowRank"](x, network), x, centres, 150)[0], centres.mean(0))
    with pytest.raises(InputError, match="weight must be one of rows, agents"):
        skewed(0, network, weight="sites")


@pytest.mark.parametrize("name", ["Gossip", "FlexATC", "LocalSteps"])
def test_a_local_adam_does_not_cancel_the_weights(name):
    """Its steps are the gradients' signs here, so one large agent outweighs three small ones only by its rows."""
    network, x = Network("complete", agents=4), torch.zeros(4, 1, requires_grad=True)
    labels = [0] * 70 + [1] * 10 + [2] * 10 + [3] * 10
    sampler = Sampler(labels, network, partition="dirichlet", labels=labels, alpha=1e-3, seed=9)
    sizes = torch.tensor([len(share.unique()) for share in sampler.stack(torch.tensor(list(sampler)))])
    assert sorted(sizes.tolist()) == [10, 10, 10, 70]
    optimizer = WRAPPERS[name](Adam([x], 0.1), network)
    for _ in range(2):
        x.grad = torch.where(sizes == 70, -1.0, 1.0)[:, None]
        optimizer.step()
    with optimizer.solution(average=True):
        assert x[0].item() > 0.2 * (0.7 - 0.3) - 1e-5


def test_the_second_iterate_of_a_schedule_free_optimizer_is_weighed_too():
    from schedulefree import SGDScheduleFree

    network = Network("complete", agents=4)
    rows, _, centres = skewed(0, network)
    x = torch.zeros_like(centres, requires_grad=True)
    optimizer = Gossip(SGDScheduleFree([x], lr=0.5, momentum=0.5), network)
    optimizer.train()
    assert (descend(optimizer, x, centres, 300) - rows.mean(0)).abs().max() < 1e-3


def test_an_estimator_is_not_weighed_twice():
    def fitted(has_sampler):
        x, optimizer = stored.begin("PMGT")
        if has_sampler:
            skewed(0, optimizer.network)
        stored.advance(x, optimizer, 5)
        return x

    assert torch.equal(fitted(True), fitted(False))


def test_a_scaler_and_clipping_see_the_agents_own_gradient_which_it_keeps():
    network = Network("complete", agents=4)
    rows, sampler, _ = skewed(0, network)
    sizes = torch.tensor([len(share.unique()) for share in sampler.stack(torch.tensor(list(sampler)))])
    x, slopes = torch.zeros(4, 1, requires_grad=True), torch.tensor([[5.0], [-0.5], [0.25], [-7.0]])
    optimizer, scaler = GradientTracking(SGD([x], 1.0), network), torch.amp.GradScaler("cpu")
    scaler.scale((x * slopes).sum()).backward()
    scaler.unscale_(optimizer)
    nn.utils.clip_grad_value_([x], 1.0)
    scaler.step(optimizer)
    assert torch.equal(x.grad, slopes.clamp(-1, 1))
    torch.testing.assert_close(x[0].detach(), -(sizes / len(rows)) @ slopes.clamp(-1, 1))


def epochs(validation, adaptive=False):
    """The iterates of a loop with a second sampler for a larger set, which is built first."""
    network = Network("complete", agents=4)
    labels = torch.arange(400) % 2
    other = Sampler(labels, network, partition="dirichlet", labels=labels, seed=5) if validation else ()
    rows, sampler, _ = skewed(0, network)
    x = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
    optimizer = LowRank(SGD([x], 0.1), network)
    batches = {"batch_sampler": torchdec.AdaptiveBatches(sampler, 32)} if adaptive else {"sampler": sampler}
    for _ in range(2):
        for (batch,) in DataLoader(TensorDataset(rows), 1 if adaptive else 32, **batches):
            with torch.set_grad_enabled(validation == "with gradients"):
                list(other)
            x.grad = x.detach() - sampler.stack(batch).mean(1)
            optimizer.step()
        if validation:
            list(Sampler(labels, network, partition="dirichlet", labels=labels, seed=6))
    return x


def test_a_sampler_for_validation_changes_nothing():
    expected = epochs(None)
    for validation, adaptive in itertools.product(("with gradients", "without"), (False, True)):
        assert torch.equal(epochs(validation, adaptive), expected)


def test_the_weights_follow_a_loop_to_another_data_set():
    network, x = Network("complete", agents=4), torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
    optimizer = LowRank(SGD([x], 1.0), network)
    for seed in (0, 1):
        rows, sampler, centres = skewed(seed, network)
        for _ in DataLoader(rows, 64, sampler=sampler):
            torch.testing.assert_close(descend(optimizer, x, centres, 1)[0], rows.mean(0))


def test_equal_shares_add_no_operation_to_a_step():
    def operations(name, has_sampler):
        network, x = Network("ring", agents=4), torch.zeros(4, 2, requires_grad=True)
        if has_sampler:
            list(Sampler(range(100), network))
        optimizer, x.grad = METHODS[name](x, network), torch.ones(4, 2)
        with torch.profiler.profile() as profiler:
            for _ in range(3):
                optimizer.step()
        return [event.name for event in profiler.events() if event.name.startswith("aten::")]

    for name in ("LowRank", "LocalSteps", "Gossip"):
        assert operations(name, True) == operations(name, False) != []


def test_unequal_shares_do_not_wait_for_a_gpu():
    with pretending() as gpu:
        for name in ("GradientTracking", "LocalSteps", "Gossip"):
            network, x = Network("ring", agents=4), torch.zeros(4, 2, device="cuda").requires_grad_()
            skewed(0, network)
            optimizer, x.grad = METHODS[name](x, network), torch.ones_like(x)
            optimizer.step()
            gpu.waits.clear()
            for _ in range(6):
                optimizer.step()
            assert not gpu.waits


@pytest.mark.parametrize("name", ["GradientTracking", "LocalSteps"])
def test_a_state_resumes_with_its_weights_even_beside_a_pickled_sampler(name):
    network = Network("ring", agents=4)
    _, sampler, centres = skewed(0, network)
    x = torch.zeros_like(centres, requires_grad=True)
    optimizer = METHODS[name](x, network)
    descend(optimizer, x, centres, 4)
    y, state = copy.deepcopy((x, optimizer.state_dict()))
    assert list(pickle.loads(pickle.dumps(sampler))) == list(sampler)
    resumed = METHODS[name](z := torch.zeros_like(x, requires_grad=True), Network("ring", agents=4))
    z.detach().copy_(y)
    resumed.load_state_dict(state)
    assert torch.equal(descend(resumed, z, centres, 5), descend(optimizer, x, centres, 5))


def test_a_run_that_was_stored_counting_agents_goes_on_so_through_another_save():
    saved = torch.load(ROOT / "tests/fixtures/optimizer-format-2.pt", weights_only=True)["FlexATC"]
    for _ in range(2):
        x, optimizer = stored.begin("FlexATC")
        skewed(0, optimizer.network)
        x.detach().copy_(saved["x"])
        optimizer.load_state_dict(saved["optimizer"])
        with pytest.warns(UserWarning, match="counted agents equally"):
            stored.advance(x, optimizer, 5)
        saved = {"x": x.detach(), "optimizer": optimizer.state_dict()}
    expected, unbroken = stored.begin("FlexATC")
    stored.advance(expected, unbroken, stored.STORED_STEPS + 10)
    torch.testing.assert_close(x, expected, rtol=0, atol=1e-13)


def test_a_broken_exchange_of_weighted_changes_keeps_each_agents_steps(monkeypatch):
    network = Network("ring", agents=4)
    _, _, centres = skewed(0, network)
    x = torch.zeros_like(centres, requires_grad=True)
    optimizer = METHODS["LocalSteps"](x, network)
    descend(optimizer, x, centres, 2)
    monkeypatch.setattr("torchdec.network.mixing.exact_mean.Round.run", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        descend(optimizer, x, centres, 1)
    torch.testing.assert_close(x.detach(), (1 - 0.75**3) * centres)


def comes_and_goes(agent):
    """Half of the penalty is the optimizer's weight decay, so the weights must also have the right sum."""
    x, board = torch.zeros(FEATURES, dtype=torch.float64, requires_grad=True), Board()
    mock.patch("torchdec.network.membership.membership._GATHERING_SECONDS", 0.5).start()
    network = Network("ring", patience=2, min_agents=2)
    optimizer = GradientTracking(SGD([x], 0.3, weight_decay=0.25), network)
    Sampler(LABELS[agent], network, partition="local")
    while optimizer.steps < board.last_step:
        optimizer.zero_grad()
        (losses(x, agent).mean() - 0.125 * x @ x).backward()
        optimizer.step()
        board.show(optimizer, x)


def test_the_weights_follow_the_rows_of_the_live_agents_also_of_one_that_comes_late():
    with Crew(3, comes_and_goes).start(0, 1) as crew:
        crew.until_at_optimum([0, 1], by_rows=True)
        crew.start(2).until_at_optimum([0, 1, 2], by_rows=True)
        crew.kill(0)
        crew.until_at_optimum([1, 2], by_rows=True)
        crew.start(0).until_at_optimum([0, 1, 2], by_rows=True)
