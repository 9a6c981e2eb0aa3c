"""Agents whose learning rates part."""

import warnings
from functools import partial

import torch
from torch.optim import SGD

import torchdec
from tests.support import spawn
from torchdec import FlexATC, Gossip, GradientTracking, Network
from torchdec.optim import AllReduce, PGExtra


def around_sgd(wrapper, params, network, **options):
    return wrapper(SGD(params, lr=0.1), network, **options)


WARNING = {
    "FlexATC": partial(around_sgd, FlexATC),
    "FlexATC, skipping": partial(around_sgd, FlexATC, p=0.2),
    "Gossip": partial(around_sgd, Gossip, overlap=True),
    "AllReduce": partial(around_sgd, AllReduce),
    "PGExtra": partial(PGExtra, lr=0.1),
    "Mudag": partial(torchdec.Mudag, lr=0.1, mu=1.0),
}


def outcomes(rank, parts):
    """Agent 1's rate drops for ten steps. The optimum is 1."""
    results = {}
    for name, make in {**WARNING, "GradientTracking": partial(around_sgd, GradientTracking)}.items():
        x = torch.zeros(1, requires_grad=True)
        optimizer = make([x], Network([[0.75, 0.25], [0.25, 0.75]]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for step in range(160):
                optimizer.param_groups[0]["lr"] = 0.01 if 5 <= step < 15 and (rank or not parts) else 0.1
                x.grad = x.detach() - 2 * rank
                optimizer.step()
        results[name] = x.item(), [str(warning.message) for warning in caught]
    return results


def test_a_method_is_right_or_says_so_when_rates_part():
    for results in spawn(2, outcomes, True):
        x, messages = results.pop("GradientTracking")
        assert abs(x - 1) < 1e-5
        assert not messages
        for name, (_, messages) in results.items():
            assert len(messages) == 1, name
            assert "different learning rates" in messages[0]


def test_one_schedule_on_all_agents_gets_no_warning():
    for results in spawn(2, outcomes, False):
        assert not any(messages for _, messages in results.values())
        assert abs(results["FlexATC"][0] - 1) < 1e-5
