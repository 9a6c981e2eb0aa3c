"""What every method must do, driven by the table."""

import numpy as np
import pytest
import torch

from tests.optim.table import CASES, IDS, TABLE, Problem, iterates, paper_iterates
from tests.support import configured, metrics, spawn, train, weights
from torchdec.training._methods import built_in_methods


@pytest.fixture(autouse=True)
def _rows(_isolated):
    Problem().save()


def test_the_table_has_every_method():
    assert {row.algorithm for row in TABLE} == set(built_in_methods()) - {"newton"}  # which is in tests/studies


@pytest.mark.parametrize(("row", "graph"), CASES, ids=IDS)
def test_iterates_equal_the_papers(row, graph):
    ours, _ = iterates(configured(row.settings(graph)), 50)
    assert np.abs(ours[-1]).max() > 1e-2
    np.testing.assert_allclose(ours, paper_iterates(row, graph, 50), rtol=0, atol=1e-10)


VARIANTS = [
    TABLE[0].settings(graph) + extra
    for graph in ("ring", "random_directed", "one_peer_exponential", "bernoulli")
    for extra in (" algorithm.overlap=true", " algorithm.overlap=true algorithm.p=0.5 batch_size=2")
]
SETTINGS = [row.settings(graph) for row, graph in CASES] + VARIANTS


def all_iterates(rank, configs, steps):
    return [iterates(config, steps) for config in configs]


def test_launch_modes_agree():
    configs = [configured(settings) for settings in SETTINGS]
    simulated = {steps: all_iterates(0, configs, steps) for steps in (34, 18)}  # past the checks at 32 and 16
    for processes, steps in ((2, 34), (4, 18)):
        for settings, (expected, traffic), *ranks in zip(
            SETTINGS, simulated[steps], *spawn(processes, all_iterates, configs, steps), strict=True
        ):
            joined = np.concatenate([outputs for outputs, _ in ranks], axis=1)
            np.testing.assert_allclose(joined, expected, rtol=0, atol=1e-10, err_msg=settings)
            assert all(theirs == traffic for _, theirs in ranks), settings
            if "topology=ring" in settings and not any(name in settings for name in ("low_rank", "local_s", "diloco")):
                # 8 messages of 5 doubles a round; a ring all-reduce sends 6
                messages = 6 if "algorithm=agd" in settings or "algorithm=allreduce" in settings else 8
                assert traffic.bytes_sent == traffic.rounds * messages * 5 * 8 > 0, settings


def _hardest(row):
    """The last graph that the method supports, and mini-batches if it takes them."""
    return row.settings(row.graphs()[-1]) + (" batch_size=2" if row.supports.stochastic and not row.batch else "")


RESUMED = {row.id: _hardest(row) for row in TABLE} | {
    "overlap": VARIANTS[-1],
    "overlap-push-sum": VARIANTS[3],
    "overlap-bfloat16": VARIANTS[4] + " algorithm.message_dtype=bfloat16",
    "overlap-bits": VARIANTS[4] + " algorithm.bits=4",
    "tracking-bits": TABLE[2].settings("pairs") + " algorithm.bits=2 batch_size=2",
    "push-sum-adam": TABLE[2].settings("random_directed") + " optimizer=adam schedule.warmup=30 batch_size=2",
    "push-diging": next(row for row in TABLE if row.algorithm == "push_diging").settings("random_directed"),
    "net": TABLE[5].settings("ring") + " model=mlp model.dropout=0.2 optimizer=momentum batch_size=5",
}


@pytest.mark.parametrize("settings", RESUMED.values(), ids=RESUMED)
def test_a_resumed_run_equals_an_unbroken_one_bit_for_bit(settings):
    train(settings, "unbroken", eval_every=5, steps=40)
    train(settings, eval_every=5, steps=17)
    train(settings, eval_every=5, steps=40, resume=True)
    assert all(torch.equal(tensor, weights("unbroken")[name]) for name, tensor in weights().items())
    resumed, unbroken = ([row | {"train_seconds": 0} for row in metrics(out)] for out in ("run", "unbroken"))
    assert resumed == unbroken
