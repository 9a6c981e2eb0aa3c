"""Each method reaches the optimum of whoever is alive, with real processes."""

import signal

import numpy as np
import pytest
import torch
from torch.optim import SGD

import torchdec
from tests.support import spawn
from tests.survival.crew import FEATURES, L2, LABELS, PATIENCE, Board, Crew, losses, optimum
from torchdec import optim


def chosen_by_auto(x, network, agent):
    curvature = torchdec.estimate_curvature(lambda: losses(x, agent).mean(), [x], network, mu=L2)
    return optim.Mudag([x], network, **torchdec.auto(optim.Mudag, network, curvature))


def saga(x, network, agent):
    estimator = optim.SAGA([x], lambda indices: losses(x, agent, indices), len(LABELS[agent]), batch_size=8)
    return optim.PMGT(estimator, network, lr=0.1)


METHODS = {
    "GradientTracking": ("ring", lambda x, network, _: optim.GradientTracking(SGD([x], 0.3, 0.3), network)),
    "4 bits": ("pairs", lambda x, network, _: optim.GradientTracking(SGD([x], 0.2), network, bits=4)),
    "push-sum": ("random_directed", lambda x, network, _: optim.GradientTracking(SGD([x], 0.2), network)),
    "FlexATC": ("ring", lambda x, network, _: optim.FlexATC(SGD([x], 0.4), network, p=0.7)),
    "LowRank": ("pairs", lambda x, network, _: optim.LowRank(SGD([x], 0.5, 0.3), network)),
    "AllReduce": ("ring", lambda x, network, _: optim.AllReduce(SGD([x], 0.5), network)),
    "Mudag": ("ring", chosen_by_auto),
    "PMGT": ("ring", saga),
    "APDSC": ("random_directed", lambda x, network, _: optim.APDSC([x], network, lr=0.1, mu=L2, alpha=2.0)),
    "DDA": ("bernoulli", lambda x, network, _: optim.DDA([x], network, lr=0.2, mu=L2)),
    "Gossip": ("random_directed", lambda x, network, _: optim.Gossip(SGD([x], 0.02), network, overlap=True, p=0.5)),
}


def logistic(agent, name, steps=None):
    graph, make = METHODS[name]
    x = torch.randn(FEATURES, dtype=torch.float64).requires_grad_()
    optimizer, board = make(x, torchdec.Network(graph, patience=PATIENCE), agent), steps or Board()
    began = optimizer.steps
    while optimizer.steps < (steps or board.last_step):
        optimizer.zero_grad()
        losses(x, agent).mean().backward()
        optimizer.step()
        steps or board.show(optimizer, x)
    return began, x.detach(), vars(optimizer.network.traffic)


@pytest.mark.parametrize(("victim", "name"), [(k % 5, name) for k, name in enumerate(METHODS) if name != "Gossip"])
def test_the_survivors_reach_their_own_optimum_and_after_a_return_that_of_all(victim, name):
    everyone = range(5)
    others = [agent for agent in everyone if agent != victim]
    assert np.abs(optimum(others) - optimum(everyone)).max() > 0.01
    with Crew(5, logistic, name).start() as crew:
        crew.until_stepping(everyone, 20)
        crew.kill(victim)
        crew.until_at_optimum(others, by_rows=name == "PMGT")
        reached = crew.board.steps(others[0])
        crew.start(victim)
        crew.until_at_optimum(everyone, by_rows=name == "PMGT")
        crew.end_soon(100)
        assert crew.results(*everyone)[victim][0] >= reached


def test_gossip_with_an_exchange_under_way_goes_through_a_kill_and_a_freeze_at_once():
    with Crew(5, logistic, "Gossip").start() as crew:
        crew.until_stepping(range(5), 20)
        crew.signal(0)
        crew.kill(3)
        crew.until_stepping([1, 2, 4])
        # It is not exact, so it is only asked to be nearer to the new optimum than that is to the old.
        best, before = optimum([1, 2, 4]), optimum(range(5))
        crew.until(
            lambda: np.abs(crew.board.rows[[1, 2, 4], 3:].mean(0) - best).max() < np.abs(before - best).max() / 2
        )
        crew.signal(0, signal.SIGCONT)
        crew.start(3)
        crew.until_stepping(range(5))


def several(agent):
    return [logistic(agent, name, steps=40) for name in METHODS]


def test_without_faults_the_iterates_are_those_of_a_plain_group():
    with Crew(4, several).start(3, 1, 0, 2) as crew:
        ours = crew.results(0, 1, 2, 3)
    for agent, plain in enumerate(spawn(4, several)):
        for name, (_, x, traffic), (_, expected, sent) in zip(METHODS, ours[agent], plain, strict=True):
            assert torch.equal(x, expected), name
            assert traffic == sent, name
