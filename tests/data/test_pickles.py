"""What the releases pickled still loads."""

import pickle

import pytest

from tests.support import ROOT
from torchdec.data import Data


@pytest.mark.parametrize("release", [1, 2])
def test_pickled_data_and_samplers_still_load(release):
    stored = pickle.loads((ROOT / f"tests/fixtures/data-release-{release}.pickle").read_bytes())
    data, table, sampler = stored["data"], stored["table"], stored["sampler"]
    assert isinstance(data, Data) and isinstance(table, Data)
    assert (data.features.tolist(), data.labels.tolist()) == ([[1, 2]], [0])
    assert (table.features.tolist(), table.labels.tolist(), table.columns) == ([[1], [2]], ["no", "yes"], ["a"])
    assert (list(sampler), len(sampler)) == (stored["order"], 5)
