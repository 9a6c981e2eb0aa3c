"""What goes wrong at one agent is mended or refused there, by name, and spoils no other."""

import math
import os
import time
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam

import torchdec
from tests.pretend_gpu import pretending
from tests.support import spawn
from tests.survival.crew import Board, Crew
from tests.tools.common import flat, our_warnings
from torchdec import FlexATC, Gossip, GradientTracking, InputError, LocalSteps, LowRank, Network, NetworkError
from torchdec._integrations.weights import means_of
from torchdec.network.mixing.exact_mean import Round

MIXING = [
    ("ring", Gossip),
    ("ring", partial(Gossip, overlap=True, bits=4)),
    ("random_directed", Gossip),
    ("ring", GradientTracking),
    ("ring", FlexATC),
    ("pairs", partial(LocalSteps, period=4)),
]


def with_a_nan(graph, wrapper, agents, where, at=5, device="cpu", steps=14):
    """Before a step, all of agent 1's weights or first moments turn NaN. Training leaves the weights near 5."""
    network = Network(graph, agents=agents)
    x = torch.full((len(network.local_agents), 4), 5.0, device=device).requires_grad_()
    optimizer = wrapper(Adam([x], 0.01), network)
    for step in range(steps):
        if step == at and 1 in network.local_agents:
            spoilt = x.detach() if where == "weights" else optimizer.state[x]["exp_avg"]
            spoilt[network.local_agents.index(1)].fill_(math.nan)
        x.grad = x.detach() * (1 + network.local_agents[0])
        optimizer.step()
    with optimizer.solution():
        return x.detach().cpu().clone()


def stays_at_its_source(rank, agents, device="cpu"):
    for graph, wrapper in MIXING:
        for where in ("weights", "moments"):
            with our_warnings() as warned:
                x = with_a_nan(graph, wrapper, agents, where, device=device)
            assert (x - 5).abs().max() < 0.5, (wrapper, where, x)
            assert any(text.startswith("agent 1 had a NaN or inf weight") for text in warned) == (rank == 1)
            assert all(text.startswith("agent 1 had") for text in warned)


def test_a_nan_weight_stays_at_its_source_in_processes():
    spawn(3, stays_at_its_source, None)


def test_it_does_among_simulated_agents_and_on_a_gpu():
    stays_at_its_source(1, 3)
    with pretending():
        stays_at_its_source(1, 3, "cuda")


@pytest.mark.filterwarnings("ignore:agent . had a NaN")
def test_it_does_before_the_first_step_and_in_the_first_of_low_ranks_simulated_agents():
    for graph, wrapper in MIXING:
        assert (with_a_nan(graph, wrapper, 3, "weights", at=0) - 5).abs().max() < 0.5, wrapper
    x = torch.ones(3, 2, requires_grad=True)
    optimizer = LowRank(SGD([x], 0.1), Network("pairs", agents=3))
    x.detach()[0, 0], x.grad = math.nan, torch.ones(3, 2)
    optimizer.step()
    torch.testing.assert_close(x.detach(), torch.full((3, 2), 0.9))


@pytest.mark.filterwarnings("ignore:agent 1 had a NaN")
def test_weights_that_keep_turning_nan_are_an_error():
    x = torch.ones(3, 2, requires_grad=True)
    optimizer = Gossip(SGD([x], 0.1), Network(agents=3))
    with pytest.raises(InputError, match="weights of agent 1 have turned NaN or inf 10 times"):
        for _ in range(10):
            x.detach()[1, 0], x.grad = math.inf, torch.ones(3, 2)
            optimizer.step()


@pytest.mark.filterwarnings("ignore:agent 2 had a NaN")
@pytest.mark.parametrize("wrapper", [Gossip, GradientTracking, FlexATC, LocalSteps, LowRank])
@pytest.mark.parametrize("is_scaled", [False, True])
def test_a_nan_row_under_full_gradients_is_an_error(wrapper, is_scaled):
    rows, x = torch.randn(3, 20, 2), torch.zeros(3, 1, 2, requires_grad=True)
    rows[2, 7, 0] = math.nan
    optimizer = wrapper(SGD([x], 0.1), Network("pairs" if wrapper is LocalSteps else "ring", agents=3))
    scaler = torch.amp.GradScaler("cpu", enabled=is_scaled)
    with pytest.raises(InputError, match="overflowed at any scale" if is_scaled else "agent 2 had no finite gradient"):
        for _ in range(100):
            optimizer.zero_grad()
            scaler.scale((x - rows).square().mean()).backward()
            scaler.step(optimizer)
            scaler.update()
    with optimizer.solution(average=True):  # it can still save
        assert x.isfinite().all()


def raises_its_rate(rank):
    found = []
    for wrapper in (Gossip, GradientTracking, FlexATC, LowRank, partial(LocalSteps, period=4)):
        for raising in ([1], [0, 1]):
            x, errors = torch.ones(3, requires_grad=True), []
            optimizer = wrapper(SGD([x], 0.1 if raising == [1] else 1e-4), Network("complete"))
            with our_warnings() as warned:
                for step in range(100 if raising == [0, 1] else 40):
                    if step == 5 and rank in raising:
                        optimizer.param_groups[0]["lr"] *= 1000
                    x.grad = x.detach() - 2 * rank - 4
                    try:
                        optimizer.step()
                    except InputError as error:
                        errors.append(str(error))
            with optimizer.solution(average=True):
                assert (x - 5).abs().max() < 0.2, (wrapper, raising, x)
            found.append((raising, errors, warned))
    return found


def test_a_rate_that_leaps_at_one_agent_is_never_used_and_one_that_leaps_at_all_is():
    for rank, found in enumerate(spawn(2, raises_its_rate)):
        for raising, errors, warned in found:
            assert any("rate of agent 1 has leapt" in text for text in warned) == (rank == 1)
            assert len(errors) == (raising == [1] and rank == 1)
            assert all("agent 1 has raised its learning rate from 0.1 to 100, and agent 0 has not" in e for e in errors)


def ordered(names, rank):
    model = nn.Sequential(nn.ModuleDict({name: nn.Linear(1, 1, bias=False) for name in names[:: -1 if rank else 1]}))
    return model, SGD(model.parameters(), 0.1)


def with_buffers(rank):
    """Its constants are registered in another order on agent 1, whose cache and table have grown."""
    model = nn.Linear(1, 1)
    for name, value in [("up", 1.0), ("down", -1.0)][:: -1 if rank else 1]:
        model.register_buffer(name, torch.tensor([value * (1 + rank)]))
    model.register_buffer("cache", torch.ones(4), persistent=False)
    model.register_buffer("table", torch.ones(4))
    optimizer = LowRank(SGD(model.parameters(), 0.1), Network("pairs", timeout=20), model=model)
    assert (model.up.item(), model.down.item()) == (1, -1)
    model.up += 2 * rank
    model.down -= 4 * rank
    model.cache, model.table = torch.ones(4 + 4 * rank), torch.ones(4 + 4 * rank)
    with our_warnings() as warned, optimizer.solution(average=True):
        assert (model.up.item(), model.down.item(), len(model.cache)) == (2, -3, 4 + 4 * rank)
    assert len(warned) == 1 and "shape or dtype of table, so" in warned[0]
    with our_warnings():
        means = means_of(model.state_dict(), optimizer.network)
    assert {name: mean.item() for name, mean in means.items()} == {"up": 2, "down": -3}
    optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})


def without_the_model(rank):
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.BatchNorm1d(2))
    model.register_buffer("own", torch.tensor([float(rank)]))
    with our_warnings():
        optimizer = Gossip(SGD(model[1].parameters(), 0.1), Network())
    model[1].running_mean.fill_(2 * rank)
    with optimizer.solution(average=True):
        assert model[1].running_mean.tolist() == [1, 1] and model.own.item() == rank
    return flat(model)


def by_name(rank):
    for is_given in (True, False):
        model, local = ordered(["up", "down"], rank)
        with pytest.raises(InputError, match=r"up\.weight on agent 0, down\.weight on agent 1"):
            LocalSteps(local, Network("pairs"), model=model if is_given else None)
    model, local = ordered(["up", "down"], 0)
    LocalSteps(local, Network("pairs"), model=nn.DataParallel(model) if rank else model)
    with_buffers(rank)
    return without_the_model(rank)


def test_tensors_are_matched_by_name_or_refused_with_their_names():
    assert torch.equal(*spawn(2, by_name))


def rejoins_with_a_short_cache(agent, is_restarted=False):
    model, board = nn.Linear(1, 1), Board()
    for name in ["up", "down"][:: -1 if is_restarted else 1]:
        model.register_buffer(name, torch.zeros(1))
    model.register_buffer("cache", torch.ones(2), persistent=False)
    network = Network("pairs", min_agents=2, patience=2)
    optimizer = LowRank(SGD(model.parameters(), 0.1), network, model=model)
    if not is_restarted:
        model.up, model.down, model.cache = torch.ones(1), -torch.ones(1), torch.ones(5)
    while optimizer.steps < 6:
        model(torch.randn(1)).backward()
        optimizer.step()
        board.show(optimizer)
        board.hold_at(optimizer.steps)
    return model.up.item(), model.down.item(), len(model.cache)


def test_an_agent_that_rejoins_gets_buffers_by_name_and_keeps_its_cache():
    with Crew(2, rejoins_with_a_short_cache) as crew:
        crew.hold_at(3).start().until(lambda: crew.board.steps(0) == crew.board.steps(1) == 3)
        crew.kill(1)
        crew.hold_at(None).start(1, arguments=(True,))
        assert crew.results(0, 1) == [(1, -1, 5), (1, -1, 2)]


def saves_alone(rank):
    model = nn.Linear(2, 2)
    optimizer = GradientTracking(SGD(model.parameters(), 0.1), Network(timeout=10))
    model(torch.randn(2)).sum().backward()
    optimizer.step()
    before, expected = flat(model), optimizer.state_dict()["torchdec"]["vectors"]
    if rank == 0:
        model.double()
        torch.testing.assert_close(optimizer.state_dict()["torchdec"]["vectors"], expected, rtol=0, atol=0)
        with optimizer.solution():
            assert torch.equal(flat(model), before.double())
        model.float()
    optimizer.step()
    return optimizer.steps


def steps_after_an_error(rank):
    x = torch.zeros(2, requires_grad=True)
    optimizer, x.grad = LocalSteps(SGD([x], 0.5), Network("pairs", timeout=10), period=1), torch.ones(2)
    optimizer.step()
    with mock.patch.object(Round, "run", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        optimizer.step()
    with pytest.raises(NetworkError, match="broke off the last exchange"):
        optimizer.step()
    return x.detach().tolist()


def test_one_agent_saves_a_converted_model_without_the_others():
    assert spawn(2, saves_alone) == [2, 2]


def test_a_step_after_a_broken_exchange_is_refused_at_once_and_loses_nothing():
    assert spawn(2, steps_after_an_error) == [pytest.approx([-0.85 - 1] * 2)] * 2


def misses_an_anchor(agent):
    """Agent 2 dies in the first exchange, whose mean reaches all others but agent 0. It lies outside the box."""
    x = torch.zeros(4, requires_grad=True)
    torchdec.prox.register(x, torchdec.prox.Box(-1, 1))
    network, run, rounds = Network("pairs", patience=3), Round.run, []
    optimizer = LocalSteps(SGD([x], 1), network, period=1)

    def dying(self, message):
        rounds.append(self)
        if agent == 2 and len(rounds) == 2:
            while not all(Path(f"has-mean-{other}").exists() for other in (1, 3)):
                time.sleep(0.01)
            os._exit(1)
        run(self, message)
        while len(rounds) == 2 and not network.members.cut_off:
            Path(f"has-mean-{agent}").touch()
            time.sleep(0.01)

    x.grad = torch.ones(4)
    with mock.patch.object(Round, "run", dying):
        optimizer.step()
    return x.tolist(), optimizer.vector.anchor[0, 0].item()


def test_an_agent_that_takes_over_a_missed_anchor_applies_the_prox():
    with Crew(4, misses_an_anchor).start() as crew:
        assert crew.results(0, 1, 3) == [([-1] * 4, pytest.approx(-1.7))] * 3
