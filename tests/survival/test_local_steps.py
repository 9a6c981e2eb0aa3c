"""`LocalSteps` through broken exchanges, a return and a merge, with real processes."""

import itertools
import os
import signal
import time
from pathlib import Path
from unittest import mock

import torch
from torch.optim import SGD

import torchdec
from tests.survival.crew import FEATURES, PATIENCE, Board, Crew
from tests.survival.test_faults import step
from torchdec.network.mixing.exact_mean import Round


def takes_local_steps(agent, dies_in=None):
    """x and the momentum after each step. Agent 2 dies before this round of its changes, two in an exchange.

    Before round 4, agent 0 alone misses the mean, and the others hear of that while they apply it.
    """
    x, network = torch.zeros(FEATURES, dtype=torch.float64, requires_grad=True), torchdec.Network("pairs", patience=3)
    optimizer, run, rounds = torchdec.LocalSteps(SGD([x], 0.1), network, period=3), Round.run, itertools.count(1)

    def dying(self, message):
        if agent == 2 and message.shape[1] == FEATURES and next(rounds) == dies_in:
            while dies_in == 4 and not all(Path(f"has-mean-{other}").exists() for other in (1, 3)):
                time.sleep(0.01)
            os._exit(1)
        run(self, message)

    def lingering():
        while dies_in == 4 and optimizer.steps == 5 and not network.members.cut_off:
            Path(f"has-mean-{agent}").touch()
            time.sleep(0.01)

    found, board = {}, Board()
    with mock.patch.object(Round, "run", dying), mock.patch.object(optimizer, "_prox", lingering):
        while optimizer.steps < 13:
            step(x, optimizer, board)
            found[optimizer.steps] = torch.stack([x.detach(), optimizer.vector.momentum[0]])
    return found, optimizer.vector.momentum, optimizer.vector.anchor


def test_neither_a_period_nor_the_momentum_is_lost_in_a_broken_exchange():
    with Crew(4, takes_local_steps).start() as crew:
        undisturbed = crew.results(0, 1, 2, 3)[0][0]
    for dies_in in (3, 4):  # so that the mean reaches nobody, and all but one
        with Crew(4, takes_local_steps, dies_in).start() as crew:
            survivors = crew.results(0, 1, 3)
        for found, momentum, anchor in survivors:
            assert torch.equal(momentum, survivors[0][1]) and torch.equal(anchor, survivors[0][2])
            assert torch.equal(found[6], undisturbed[6]) == (dies_in == 4)
            (x, first), (later_x, second), (_, third) = found[3], found[6], found[7]
            assert first.all() and not torch.equal(x, later_x)
            assert torch.equal(second, first) == (dies_in == 3)  # as it was, until the exchange is repeated
            assert torch.equal(third, second) == (dies_in == 4)


def notes_its_start(agent):
    x, board = torch.zeros(FEATURES, dtype=torch.float64, requires_grad=True), Board()
    network = torchdec.Network("pairs", min_agents=3, patience=PATIENCE)
    optimizer, vectors = torchdec.LocalSteps(SGD([x], 0.1), network, period=5, bits=4), []
    while optimizer.steps < 30:
        if optimizer.steps >= 12:
            vectors.append(torch.cat([optimizer.vector.anchor, optimizer.vector.momentum]))
        step(x, optimizer, board)
        board.hold_at(optimizer.steps)
    return vectors[0], torch.cat([optimizer.vector.anchor, optimizer.vector.momentum])


def test_an_agent_that_joins_within_a_period_gets_the_anchor_and_the_momentum():
    with Crew(3, notes_its_start) as crew:
        crew.hold_at(12).start().restart_when_held(0)
        (given, last), *others = crew.results(0, 1, 2)
        assert "different models" not in crew.log(0)
    assert given.all() and not torch.equal(given, last)
    assert all(torch.equal(given, held) and torch.equal(last, theirs) for held, theirs in others)


def rests_at(agent):
    """Alone it steps to its own number, and in company it does not step."""
    x, board = torch.full((FEATURES,), 0.5, dtype=torch.float64, requires_grad=True), Board()
    network = torchdec.Network("pairs", min_agents=1, patience=PATIENCE)
    optimizer = torchdec.LocalSteps(SGD([x], 1), network, period=3, outer_momentum=0.5)
    while optimizer.steps < board.last_step:
        x.grad = (x.detach() - 4 * agent) * (len(network.live_agents) == 1)
        optimizer.step()
        board.show(optimizer, x)
    return x.detach()


def test_sides_merge_at_their_mean_and_the_momentum_does_not_carry_them_on():
    with Crew(2, rests_at).start() as crew:
        crew.until_stepping([0, 1])
        crew.signal(0)
        crew.until_stepping([1], 300)
        crew.signal(1)
        crew.signal(0, signal.SIGCONT)
        crew.until_stepping([0], 300)
        crew.signal(1, signal.SIGCONT)
        crew.until_stepping([0, 1])
        crew.end_soon()
        for x in crew.results():  # alone, each has halved its distance a hundred times
            torch.testing.assert_close(x, torch.full_like(x, 2))
