from pathlib import Path

import numpy as np
import pytest
from hydra.utils import call
from omegaconf import OmegaConf

from torchdec._utils.errors import InputError
from torchdec.data import contiguous, dirichlet, iid, shards

PARTITIONS = [iid, contiguous, dirichlet, shards]
LABELS = np.arange(2000) % 10


def as_lists(shares):
    return [rows.tolist() for rows in shares]


@pytest.mark.parametrize("partition", PARTITIONS)
def test_every_row_goes_to_one_agent_and_no_agent_is_empty(partition):
    for seed in range(80):
        rng = np.random.default_rng(seed)
        agents = int(rng.choice([1, 2, 7, 30]))
        rows = agents + rng.choice([0, 1, 20, 200])
        kinds = [rng.integers(3, size=rows), rng.random(rows), rng.choice(["a", "b"], rows), rng.random(rows) ** 99]
        options = {dirichlet: {"alpha": 10.0 ** rng.integers(-6, 4)}, shards: {"per_agent": rng.integers(1, 5)}}
        shares = partition(kinds[seed % 4], agents, seed=seed, **options.get(partition, {}))
        assert len(shares) == agents
        assert all(len(share) and (np.diff(share) > 0).all() for share in shares)
        assert sorted(np.concatenate(shares)) == list(range(rows))


@pytest.mark.parametrize("partition", PARTITIONS)
def test_the_config_calls_the_function_and_the_seed_fixes_the_result(partition):
    config = OmegaConf.load(Path(__file__).parents[2] / "conf" / "partition" / f"{partition.__name__}.yaml")
    shares = as_lists(partition(LABELS, 4, seed=5))
    assert as_lists(call(config, _partial_=True)(LABELS, 4, seed=5)) == shares
    assert (as_lists(partition(LABELS, 4, seed=6)) == shares) == (partition is contiguous)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_ten_thousand_agents_need_as_many_rows(partition):
    assert min(map(len, partition(np.arange(30_000) % 10, 10_000))) >= 1
    with pytest.raises(InputError, match="2,000 rows are too few for 10,000 agents"):
        partition(LABELS, 10_000)


def test_even_partitions_differ_by_at_most_one_row():
    assert as_lists(contiguous(range(5), 2)) == [[0, 1, 2], [3, 4]]
    assert {len(share) for share in iid(LABELS, 7)} == {285, 286}


@pytest.mark.parametrize("labels", [LABELS, np.linspace(0, 1, 2000), np.arange(2000) ** 2])
def test_alpha_sets_the_skew_of_classes_and_of_real_targets(labels):
    decile = np.argsort(np.argsort(labels)) // 200

    def largest_share(alpha):
        counts = [np.bincount(decile[share], minlength=10) for share in dirichlet(labels, 5, alpha=alpha)]
        return np.max(counts, axis=0).mean() / 200

    assert largest_share(0.01) > 0.9
    assert largest_share(1000) < 0.22


def test_shards_limit_the_classes_of_an_agent():
    shares = shards(LABELS, 10, per_agent=2)
    assert {len(share) for share in shares} == {200}
    assert max(len(set(LABELS[share])) for share in shares) == 2


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="alpha must be"):
        dirichlet(LABELS, 2, alpha=0)
    with pytest.raises(InputError, match="shards per agent must be"):
        shards(LABELS, 2, per_agent=0)
