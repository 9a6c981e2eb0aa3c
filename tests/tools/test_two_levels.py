"""Two agents of two processes each."""

import copy

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.optim import Adam
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from tests.support import spawn
from tests.tools.common import LAZY, flat, net, our_warnings, rows

METHODS = [torchdec.GradientTracking, torchdec.FlexATC, torchdec.Gossip, torchdec.LowRank]
DATA = TensorDataset(*(torch.cat(parts).double() for parts in zip(rows(0), rows(1), strict=True)))


def train(model, optimizer, within=None, epochs=(0, 1)):
    sampler = torchdec.Sampler(
        DATA, optimizer.network, partition="shards", labels=torch.arange(32) // 16, shards=1, within=within
    )
    for epoch in epochs:
        sampler.set_epoch(epoch)
        for x, y in DataLoader(DATA, 2 if within else 4, sampler=sampler):
            optimizer.zero_grad()
            (model(x) - y).square().mean().backward()
            optimizer.step()


def single(rank):
    models = [net(rank).double() for _ in METHODS]
    for model, method in zip(models, METHODS, strict=True):
        train(model, method(Adam(model.parameters(), 0.02), torchdec.Network(LAZY)))
    return list(map(flat, models))


def doubled(rank):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("between", "within"))
    network, within = torchdec.Network(LAZY, group=mesh["between"].get_group()), mesh["within"]

    def build(method, is_sharded):
        model = net(rank // 2).double()
        if is_sharded:
            fully_shard(model, mesh=within)  # the last layer has one row, so one shard of it is empty
        else:
            model = nn.parallel.DistributedDataParallel(model, process_group=within.get_group())
        return model, method(Adam(model.parameters(), 0.02), network, model=model)

    found = {False: [], True: []}
    with our_warnings() as warned:
        for is_sharded in found:
            for method in METHODS:
                first, (model, optimizer) = build(method, is_sharded), build(method, is_sharded)
                train(*first, within, epochs=[0])
                weights, state = copy.deepcopy(get_state_dict(*first))
                set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state)
                train(model, optimizer, within, epochs=[1])
                whole = [p.full_tensor() if is_sharded else p for p in model.parameters()]
                found[is_sharded].append(torch.cat([p.detach().flatten() for p in whole]))
    assert not warned
    with pytest.raises(torchdec.InputError, match="DTensor that is sharded over several agents"):
        torchdec.Gossip(Adam(fully_shard(net(), mesh=within).parameters()), torchdec.Network())
    return found


def test_with_ddp_or_fsdp2_inside_they_equal_two_single_processes_also_through_a_resume():
    expected = spawn(2, single)
    assert not torch.allclose(expected[0][0], expected[1][0], atol=1e-4)
    for rank, found in enumerate(spawn(4, doubled)):
        for each in found.values():
            # The sums differ in their order, and Adam's division magnifies float64's rounding a thousandfold at most.
            torch.testing.assert_close(each, expected[rank // 2], rtol=0, atol=1e-12)
