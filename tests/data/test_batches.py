"""`AdaptiveBatches`, and the pace behind it, by a clock that the tests set."""

import copy
import itertools
import logging
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from tests.support import spawn, train
from tests.survival.crew import Board, Crew
from torchdec import AdaptiveBatches, InputError, Network, Sampler
from torchdec.network.pace import Pace
from torchdec.network.transport.members import Members
from torchdec.training.tasks.nets import NetTask

ROWS = TensorDataset(torch.arange(100))


def take_step(pace, seconds):
    pace.count_step()
    pace.time_step(seconds, 0, 0)


def sizes_by(seconds_a_row, steps, noise=0.0):
    """The batches of four processes at each step. Each hears all others every 16 steps, one step late."""
    paces, rng, sizes, sent = (
        [Pace(Members(None, 4, 1, place=(k, 4))) for k in range(4)],
        np.random.default_rng(0),
        [],
        [],
    )
    for step in range(steps):
        sizes.append([pace.batch_size(64) for pace in paces])
        for pace, rows, seconds in zip(paces, sizes[-1], seconds_a_row(step), strict=True):
            take_step(pace, rows * seconds * rng.lognormal(0, noise))
        for pace, table in itertools.product(paces, sent):
            pace.learn(table)
        sent = [pace.table.copy() for pace in paces if step % 16 == 7]
    return np.array(sizes)


def test_a_batch_follows_a_speed_that_changes_and_the_others_stay_full():
    sizes = sizes_by(lambda step: [1e-4, 1e-4, 1e-4 * (4, 2, 1)[step // 200], 1e-4], 600)
    assert sizes[[100, 199, 300, 399, 500], 2].tolist() == [16, 16, 32, 32, 64]
    assert (sizes[:, [0, 1, 3]] == 64).all()


@pytest.mark.parametrize(("slower", "full_steps"), [(4, 9), (1.6, 24)])
def test_at_the_start_one_window_is_enough_only_for_a_much_slower_agent(slower, full_steps):
    sizes = sizes_by(lambda step: [1e-4, 1e-4, 1e-4 * slower, 1e-4], 40)
    assert sizes[:, 2].tolist() == [64] * full_steps + [round(64 / slower)] * (40 - full_steps)


def test_after_a_change_of_members_one_window_does_not_enlarge_a_batch():
    pace, sizes = Pace(members := Members(None, 2, 1, place=(0, 2))), []
    pace.batch_size(64)
    pace.rows = 16
    pace.begin(members)
    pace.learn(np.array([[0, 0, 0], [1, 64e-4, 1]]))
    for _ in range(25):
        sizes.append(pace.batch_size(64))
        take_step(pace, sizes[-1] * 1e-4)
    assert sizes == [16] * 24 + [64]


def test_a_lone_agents_batches_do_not_seem_to_be_loaded_ahead():
    network, x = Network(), torch.zeros(2, requires_grad=True)
    optimizer, x.grad = torchdec.Gossip(torch.optim.SGD([x], 0.1), network), torch.ones(2)
    for _ in AdaptiveBatches(Sampler(ROWS, network), 2):
        optimizer.step()
    assert network.pace._lag == 1


def test_neither_noise_nor_a_slowdown_of_all_changes_a_batch():
    assert (sizes_by(lambda step: [1e-4 * (1 + 3 * (step > 500))] * 4, 1000, noise=0.15) == 64).all()


def test_the_one_that_holds_the_others_up_is_named_once_by_itself_and_by_the_first(caplog):
    with caplog.at_level(logging.WARNING):
        sizes_by(lambda step: [1e-3, 1e-3, 1, 1e-3], 100)
    assert [record.getMessage().split(":")[0] for record in caplog.records] == ["agent 2 holds the others up"] * 2


def test_two_loaders_shrink_alike():
    pace = Pace(Members(None, 2, 1, place=(0, 2)))
    pace.learn(np.array([[0, 0, 0], [1, 80, 1]]))
    for _ in range(50):
        sizes = [pace.batch_size(16), pace.batch_size(64)]
        take_step(pace, 4 * sum(sizes))
    assert sizes == [4, 16]


def test_waiting_within_two_optimizers_steps_counts_once():
    pace = Pace(Members(None, 2, 1, place=(0, 2)))
    pace.time_step(1, 0, 5)
    pace.time_step(1, 2, 6)
    assert pace.waited == 6


def test_at_full_speed_the_batches_are_torchs():
    sampler = Sampler(ROWS, Network(agents=2))
    batches = AdaptiveBatches(sampler, 16)
    for epoch in range(3):
        sampler.set_epoch(epoch)
        assert list(batches) == list(torch.utils.data.BatchSampler(sampler, 16, drop_last=False))


def test_refusals():
    sampler = Sampler(ROWS, Network(agents=2))
    for arguments, cause in [
        ((range(9), 4), "torchdec.Sampler"),
        ((sampler, 3), "divide"),
        ((copy.copy(sampler), 4), "copy"),
    ]:
        with pytest.raises(InputError, match=cause):
            AdaptiveBatches(*arguments)
    with pytest.raises(InputError, match="for nets"):
        train("adapt_batches=true")


class Clock:
    """For the steps' times alone. A row takes 1 s, and on agent 1 four."""

    def __init__(self, rank):
        self.seconds, self._a_row = 0.0, 4 if rank == 1 else 1

    def compute(self, rows):
        self.seconds += rows * self._a_row

    def perf_counter(self):
        return self.seconds + time.perf_counter()


def slow_second_agent(rank):
    clock, network = Clock(rank), Network("pairs")
    mock.patch("torchdec.optim.checks.neighbours.time", clock).start()
    sampler, x = Sampler(ROWS, network, partition="local", shuffle=False), torch.zeros(2, requires_grad=True)
    optimizer, batches = torchdec.Gossip(torch.optim.SGD([x], 0.1), network), AdaptiveBatches(sampler, 18)
    epochs = []
    for _ in range(24):
        epochs.append([])
        for (rows,) in DataLoader(ROWS, batch_sampler=batches):
            clock.compute(len(rows))
            x.grad = torch.randn(2)
            optimizer.step()
            epochs[-1].append(rows.tolist())
    logged, backward = torchdec.log(optimizer, waits=True), NetTask._batch
    with mock.patch.object(NetTask, "_batch", lambda *given: clock.compute(given[-1]) or backward(*given)):
        result = train("data=digits model=mlp model.hidden=4 batch_size=16 adapt_batches=true", steps=100)
    return epochs, logged, result


def test_a_slow_agent_takes_as_many_steps_on_fewer_rows_and_starves_none():
    (quick, logged, result), (slow, _, _) = spawn(2, slow_second_agent)
    assert {len(epoch) for epoch in quick + slow} == {6}
    assert list(map(len, slow[1])) == [18] * 4 + [4] * 2  # from the eleventh step on
    assert (list(map(len, quick[-1])), list(map(len, slow[-1]))) == ([18] * 5 + [10], [4] * 6)
    counts = Counter(row for epoch in slow for batch in epoch for row in batch)
    assert len(counts) == 100 and max(counts.values()) - min(counts.values()) <= 1
    assert (logged["batch_size/0"], logged["batch_size/1"]) == (18, 4) and logged["waited_seconds/0"] > 0
    assert [(each["agent"], each["batch_size"]) for each in result["waits"]] == [(0, 16), (1, 4)]
    assert 100 * 20 < result["gradient_evaluations"] < 100 * 32 - 40 * 12


def loads_ahead(agent):
    """The sizes of its batches, by who was live. Agent 1 is slow."""
    clock, network, board, sizes = Clock(agent), Network("pairs", min_agents=1), Board(), {}
    mock.patch("torchdec.optim.checks.neighbours.time", clock).start()
    rows, x = TensorDataset(torch.arange(10_000)), torch.zeros(2, requires_grad=True)
    optimizer = torchdec.Gossip(torch.optim.SGD([x], 0.1), network)
    batches = AdaptiveBatches(Sampler(rows, network, partition="local"), 16)
    for (batch,) in DataLoader(
        rows, batch_sampler=batches, num_workers=2, prefetch_factor=8, multiprocessing_context="fork"
    ):
        clock.compute(len(batch))
        x.grad = torch.randn(2)
        optimizer.step()
        sizes.setdefault(tuple(network.live_agents), []).append(len(batch))
        board.show(optimizer)
        if optimizer.steps == (300, 200)[agent == 0]:
            return sizes


def test_with_peers_and_loader_workers_a_batch_shrinks_once_and_is_full_again_when_the_quick_agent_has_left():
    with Crew(2, loads_ahead).start() as crew:
        quick, slow = crew.results()
    assert set(quick[0, 1]) == {16}
    assert [size for size, _ in itertools.groupby(slow[0, 1] + slow[1,])] == [16, 4, 16]


def comes_late_to_a_mean(agent):
    network, x = Network("pairs"), torch.zeros(2, requires_grad=True)
    optimizer, x.grad = torchdec.LocalSteps(torch.optim.SGD([x]), network), torch.ones(2)
    optimizer.step()
    while agent == 1 and not Path("is-waiting").exists():
        time.sleep(0.01)
    time.sleep(0.6 * agent)
    Path("is-waiting").touch()
    network.average(x.detach())
    optimizer.step()
    return torchdec.log(optimizer, waits=True)


def test_with_peers_waiting_for_a_collective_counts():
    with Crew(2, comes_late_to_a_mean).start() as crew:
        assert crew.results()[0]["waited_seconds/0"] > 0.3
