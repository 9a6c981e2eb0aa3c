"""A small net, and rows that differ between the agents."""

import contextlib
import warnings
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn

LAZY = [[0.75, 0.25], [0.25, 0.75]]  # two agents that never quite agree


def net(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 7), nn.Tanh(), nn.Linear(7, 1))


def rows(agent, count=16):
    x = torch.randn(count, 3, generator=torch.Generator().manual_seed(agent)) + agent
    return x, x[:, :1].sin() * (1 + agent) - x[:, 1:2]


def fit(model, optimizer, agent, steps):
    x, y = rows(agent)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


@contextlib.contextmanager
def our_warnings():
    """A list that holds, after the block, the texts of those that torchdec's code gave."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(each.message) for each in caught if "/torchdec/" in each.filename]


def collectives():
    """How many the default group has held, whoever asked for them."""
    return dist.group.WORLD._get_sequence_number_for_group() - _messages[0]


_messages = [0]


@contextlib.contextmanager
def counting_collectives(besides=()):
    """gloo numbers single messages along with the collectives, so those are counted to be taken off."""

    def counted(call):
        def counting(*arguments, **options):
            before = dist.group.WORLD._get_sequence_number_for_group()
            work = call(*arguments, **options)
            _messages[0] += dist.group.WORLD._get_sequence_number_for_group() - before
            return work

        return counting

    with mock.patch.multiple(dist, **{name: counted(getattr(dist, name)) for name in ("isend", "irecv", *besides)}):
        yield
