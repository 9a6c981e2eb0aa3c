"""What keeps the inside easy to follow, and what its moves must not break."""

import pickle
import re
import sys

import pytest
from torch.optim import Optimizer

import torchdec
from tests.support import ROOT, finish, start


def test_no_method_is_more_than_four_classes_from_optimizer():
    methods = [value for value in vars(torchdec.optim).values() if isinstance(value, type)]
    depths = [method.__mro__.index(Optimizer) for method in methods if issubclass(method, Optimizer)]
    assert len(depths) > 20 and max(depths) <= 4


def test_only_the_network_knows_which_kind_of_session_there_is():
    asking = re.compile(r"Elastic(Session|Group)|(?<!self)\.survives|isinstance\([\w.]*session|get\(.TORCHDEC_PEERS")
    outside = [path for path in (ROOT / "torchdec").rglob("*.py") if "network" not in path.relative_to(ROOT).parts]
    assert len(outside) > 100 and not [path.name for path in outside if asking.search(path.read_text())]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (b"ctorchdec.optim._low_rank\nLowRank\n.", torchdec.LowRank),
        (b"ctorchdec.optim._supports\nSupports\n.", torchdec.optim.Supports),
        (b"ctorchdec.optim._tuning\nCurvature\n.", torchdec.Curvature),
        (b"ctorchdec.network._channel\nTraffic\n.", type(torchdec.Network().traffic)),
    ],
)
def test_a_class_that_a_release_pickled_is_found_where_it_is_now(stored, expected):
    assert pickle.loads(stored) is expected


WITHOUT_DISTRIBUTED = """
import torch, torch.distributed as dist
x = torch.ones(2, 3, requires_grad=True)
local = torch.optim.SGD([x], 0.5)
for name in [name for name in vars(dist) if not name.startswith("_")]:
    delattr(dist, name)
dist.is_available = lambda: False
import torchdec
optimizer = torchdec.LowRank(local, torchdec.Network(agents=2))
x.sum().backward()
optimizer.step()
with optimizer.solution(average=True):
    print(x.sum().item(), torchdec.log(optimizer)["consensus_error"])
try:
    torchdec.Network(peers="127.0.0.1:1", agent=0, secret="s")
except torchdec.InputError as error:
    print(error)
"""


def test_a_torch_without_distributed_simulates_and_refuses_peers():
    code, output = finish(start([sys.executable, "-c", WITHOUT_DISTRIBUTED]))
    assert code == 0 and output.startswith("3.0 0.0\n") and "torch was built without" in output, output
