from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from torch.utils.data import ChainDataset, DataLoader, Dataset, Subset, TensorDataset

import torchdec
from tests.support import spawn
from torchdec._utils.errors import InputError
from torchdec.data import Sampler

LABELS = torch.arange(103) % 5
DATASET = TensorDataset(torch.arange(103), LABELS)


def network(first=0, last=4):
    return SimpleNamespace(agents=4, local_agents=range(first, last))


@pytest.mark.parametrize("partition", ["iid", "dirichlet", "shards"])
def test_agents_get_equally_long_disjoint_streams_however_they_are_launched(partition):
    alone = [list(Sampler(DATASET, network(agent, agent + 1), partition=partition)) for agent in range(4)]
    assert sorted(row for stream in alone for row in set(stream)) == list(range(103))
    assert all(max(counts) - min(counts) <= 1 for counts in (Counter(stream).values() for stream in alone))
    for first, last in [(0, 4), (2, 4)]:
        sampler = Sampler(DATASET, network(first, last), partition=partition)
        loader = DataLoader(DATASET, batch_size=5 * (last - first), sampler=sampler)
        assert torch.cat([sampler.stack(rows) for rows, _ in loader], dim=1).tolist() == alone[first:last]
        assert len(sampler) == len(alone[0]) * (last - first)


def test_an_epoch_changes_the_order_but_not_the_rows():
    sampler, fixed = Sampler(DATASET, network(0, 1)), Sampler(DATASET, network(0, 1), shuffle=False)
    before = list(sampler)
    assert list(sampler) == before
    sampler.set_epoch(1)
    assert list(sampler) != before
    assert sorted(sampler) == sorted(before) == list(fixed)


class Unloadable(Dataset):
    def __init__(self, name, labels):
        setattr(self, name, labels)

    def __len__(self):
        return 103


@pytest.mark.parametrize(
    "dataset",
    [
        DATASET,
        Unloadable("targets", LABELS.tolist()),
        Unloadable("labels", LABELS.numpy()),
        Subset(Unloadable("targets", LABELS.flip(0)), range(102, -1, -1)),
        list(DATASET),
        [(None, "abcde"[label]) for label in LABELS],
    ],
)
def test_labels_are_found_wherever_the_data_set_keeps_them(dataset):
    expected = Sampler(range(103), network(), partition="shards", labels=LABELS)
    assert list(Sampler(dataset, network(), partition="shards")) == list(expected)


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (DATASET, {"partition": "random"}, "partition must be one of"),
        (DATASET, {"labels": [0, 1]}, "103 rows, but there are 2 labels"),
        (range(103), {"partition": "dirichlet"}, "pass labels="),
        (range(3), {}, "too few"),
        (ChainDataset([]), {}, "map-style"),
    ],
)
def test_bad_arguments_are_refused(dataset, options, message):
    with pytest.raises(InputError, match=message):
        Sampler(dataset, network(), **options)


def test_stack_refuses_a_batch_that_would_mix_agents():
    with pytest.raises(InputError, match="multiple of 4"):
        Sampler(DATASET, network()).stack(torch.zeros(6))


def own_epochs(rank):
    return [own_epoch(rank, sizes) for sizes in ((7, 3, 5), (4, 0, 2))]


def own_epoch(rank, sizes):
    try:
        return list(Sampler(range(sizes[rank]), torchdec.Network(), partition="local"))
    except InputError as error:
        return str(error)


def test_agents_with_data_of_their_own_use_all_of_it_in_equally_long_epochs():
    for size, (epoch, refusal) in zip((7, 3, 5), spawn(3, own_epochs), strict=True):
        assert (len(epoch), set(epoch)) == (7, set(range(size)))
        assert refusal == "an agent's data set is empty"
    with pytest.raises(InputError, match="holds several agents"):
        Sampler(DATASET, network(), partition="local")
