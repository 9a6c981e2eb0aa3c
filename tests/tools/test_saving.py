"""A wrapped model and optimizer under the tools that save them, and the start that the agents share."""

import copy
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import load_model, save_model
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.optim import SGD, Adam

import torchdec
from tests.support import spawn
from tests.tools.common import LAZY, fit, flat, net, our_warnings
from torchdec import FlexATC, Gossip, GradientTracking, LowRank, Network


def uneven():
    """A scalar stands first, so that nothing after it would be aligned."""
    sizes = [(), (70, 70), (3,), (8,), (65, 65)]
    return nn.ParameterList(torch.randn(size, generator=torch.Generator().manual_seed(1)) for size in sizes)


@pytest.mark.parametrize("make", [Gossip, GradientTracking, FlexATC, LowRank, partial(Gossip, bits=8), None])
def test_each_parameter_has_an_aligned_storage_of_its_own(make):
    model, other = uneven(), uneven()
    optimizer = make(SGD(model, 0.1), Network()) if make else torchdec.DDA(model, Network(), lr=0.1)
    sum(p.sum() for p in model).backward()
    optimizer.step()
    for p, start in zip(model, uneven(), strict=True):
        assert p.data_ptr() % 16 == 0 and p.untyped_storage().nbytes() == p.nbytes
        torch.testing.assert_close(p, start - 0.1)
    save_model(model, "model.safetensors")
    for each in (other, model):
        load_model(each, "model.safetensors")
    assert torch.equal(flat(other), flat(model))
    assert torch.equal(optimizer.flat_solution()[0], flat(model))


def test_large_parameters_are_not_copied_although_odd_ones_stand_before_them():
    model = uneven()
    x = Gossip(SGD(model, 0.1), Network())._flat.x
    assert [0 <= p.data_ptr() - x.data_ptr() < x.nbytes for p in model] == [True, True, True, False, True]


def test_a_message_that_was_saved_without_the_gaps_is_still_applied():
    def build():
        params = [torch.arange(2.0)[:, None].expand(2, size).clone().requires_grad_() for size in (1, 5000)]
        return params, Gossip(SGD(params, 0.0), Network(LAZY, agents=2), overlap=True, broadcast=False)

    def step(params, optimizer):
        sum(p.sum() for p in params).backward()
        optimizer.step()

    first, (params, optimizer) = build(), build()
    step(*first)
    state = first[1].state_dict()
    state["torchdec"]["extra"]["sent"] = torch.arange(2.0)[:, None].expand(2, 5001)
    optimizer.load_state_dict(state)
    step(params, optimizer)
    assert all(torch.equal(p, torch.tensor([[0.25], [0.75]]).expand_as(p)) for p in params)


KINDS = [
    (GradientTracking, Adam),
    (FlexATC, SGD),
    (partial(Gossip, overlap=True), SGD),
    (partial(LowRank, rank=1), Adam),
    (partial(torchdec.LocalSteps, period=4, bits=4), Adam),
]


def through_distributed_checkpoint(rank):
    def build(method, local):
        model = net()
        return model, method(local(model.parameters(), 0.05), Network(LAZY))

    for k, kind in enumerate(KINDS):
        unbroken, saving, resumed, from_disk = (build(*kind) for _ in range(4))
        fit(*unbroken, rank, 8)
        fit(*saving, rank, 4)
        saving[1].zero_grad()
        weights, state = copy.deepcopy(get_state_dict(*saving))
        set_state_dict(*resumed, model_state_dict=weights, optim_state_dict=state)
        dcp.save({f"agent-{rank}": {"model": weights, "optimizer": state}}, checkpoint_id=f"saved-{k}")
        empty = dict(zip(("model", "optimizer"), get_state_dict(*from_disk), strict=True))
        dcp.load({f"agent-{rank}": empty}, checkpoint_id=f"saved-{k}")
        set_state_dict(*from_disk, model_state_dict=empty["model"], optim_state_dict=empty["optimizer"])
        for each in (saving, resumed, from_disk):
            fit(*each, rank, 4)
            assert torch.equal(flat(each[0]), flat(unbroken[0])) and each[1].steps == 8
        assert "torchdec" not in {**resumed[1].param_groups[0], **resumed[1].state_dict()["param_groups"][0]}


def test_distributed_checkpoint_round_trips_exactly_and_takes_no_step_of_its_own():
    spawn(2, through_distributed_checkpoint)


def starts(rank):
    def build(seed):
        model = net(seed)
        model[0].requires_grad_(False)
        model[1].register_buffer("noise", torch.randn(2))
        return model, Adam(model[2].parameters())

    found = []
    for seed, gives_model in ((rank, True), (rank, False), (0, False)):
        model, local = build(seed)
        with our_warnings() as warned:
            GradientTracking(local, Network(), model=model if gives_model else None)
        found.append((torch.cat([flat(model), model[1].noise]), warned))
    return found


def test_with_the_model_all_of_the_start_is_shared_and_without_it_a_difference_is_told():
    (shared, unshared, seeded), (theirs, _, _) = spawn(2, starts)
    assert torch.equal(shared[0], theirs[0]) and not shared[1] and not seeded[1]
    (warning,) = unshared[1]
    assert "different values of 0.weight, 0.bias, 1.noise" in warning and "model=model" in warning


def one_has_a_state(rank):
    def build(loader):
        model = net()
        local = Adam(model.parameters(), 0.01)
        fit(model, local, rank, 5 * (rank == loader))
        GradientTracking(local, Network())
        return local.state[model[0].weight]

    with pytest.raises(torchdec.InputError, match="Adam has a state on agent 1 and none on agent 0"):
        build(loader=1)
    return build(loader=0)


def test_a_state_that_one_agent_has_loaded_is_shared_or_refused():
    first, second = spawn(2, one_has_a_state)
    torch.testing.assert_close(second, first, rtol=0, atol=0)
    assert second["step"] == 5


def resumes_with_the_weights_first(rank):
    def build(weights=None, method=GradientTracking):
        model = net(rank)
        if weights:
            model.load_state_dict(weights)
        return model, method(Adam(model.parameters(), 0.01), Network(LAZY))

    for method, loads_weights in ((GradientTracking, True), (LowRank, rank == 0)):
        unbroken = build(method=method)
        fit(*unbroken, rank, 4)
        weights, state = copy.deepcopy([each.state_dict() for each in unbroken])
        resumed = build(weights if loads_weights else None, method)  # the second relies on the broadcast
        resumed[1].load_state_dict(state)
        for each in (unbroken, resumed):
            fit(*each, rank, 4)
        assert torch.equal(flat(resumed[0]), flat(unbroken[0]))


def test_weights_that_were_restored_before_the_optimizer_was_built_come_back_and_no_others():
    spawn(2, resumes_with_the_weights_first)


def with_odd_buffers(rank):
    from torchdec._integrations.weights import means_of

    model, network = torch.nn.Linear(2, 1), torchdec.Network()
    model.register_buffer("links", torch.sparse_coo_tensor([[rank], [0]], [1.0], (10**6, 10**6), check_invariants=True))
    model.register_buffer("counts", torch.zeros(2, dtype=torch.int64))
    for options in ({}, {"model": model}):
        optimizer = torchdec.Gossip(torch.optim.SGD(model.parameters()), network, **options)
    with optimizer.solution(average=True, model=model):
        optimizer.load_state_dict(optimizer.state_dict())
    model.counts[rank] = 32  # the sums are equal
    return {name: value.tolist() for name, value in means_of(model.state_dict(), network).items()}


def test_a_sparse_buffer_is_left_alone_and_buffers_with_equal_sums_are_told_apart():
    assert spawn(2, with_odd_buffers) == [{"counts": [32, 32]}] * 2
