"""The wrappers where ranks can differ, on real processes."""

import copy
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.optim import SGD, Adam
from torch.profiler import ProfilerActivity, profile

import torchdec
from tests.support import spawn
from torchdec import FlexATC, Gossip, GradientTracking, InputError, LocalSteps, LowRank, Network, NetworkError

MIXING = pytest.mark.parametrize("wrapper", [Gossip, GradientTracking, FlexATC])
AVERAGING = partial(LocalSteps, period=1, outer_momentum=0)
WRAPPERS = pytest.mark.parametrize("wrapper", [Gossip, GradientTracking, FlexATC, LowRank, AVERAGING])


def flat(model):
    return torch.cat([p.detach().double().flatten() for p in model.parameters()])


def spread(tensors):
    return float(torch.stack(list(tensors)).std(0).max())


def settle(optimizer, steps=150):
    """Steps with zero gradients, in which the agents must come to agree."""
    for _ in range(steps):
        for p in optimizer._replica.parameters():
            p.grad = torch.zeros_like(p) if p.requires_grad else None
        optimizer.step()


def beside_ddp(rank):
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2)).double()
    ddp = nn.parallel.DistributedDataParallel(copy.deepcopy(model))
    pairs = [
        (model, GradientTracking(Adam(model.parameters(), 0.01), Network("complete"))),
        (ddp, Adam(ddp.parameters(), 0.01)),
    ]
    for _ in range(50):
        x = torch.randn(6, 4, dtype=torch.float64) + rank
        for module, optimizer in pairs:
            optimizer.zero_grad()
            (module(x) - rank).square().mean().backward()
            optimizer.step()
    return flat(model), flat(ddp)


def test_tracking_on_a_complete_graph_is_ddp():
    for ours, theirs in spawn(3, beside_ddp):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-11)


def uneven_gradients(rank, wrapper):
    model = nn.ModuleDict({name: nn.Linear(3, 3) for name in ("shared", "tied", "rare", "frozen", "later")})
    model["table"] = nn.Embedding(5, 3, sparse=True)
    model["tied"].weight = model["shared"].weight
    model["frozen"].requires_grad_(False)
    optimizer = wrapper(SGD(model.parameters(), lr=0.05), Network("ring"))
    start, gradients = copy.deepcopy(model), 0
    for step in range(10):
        if step == 5:
            model["later"].requires_grad_(False)
            later = flat(model["later"])
        optimizer.zero_grad()
        x = model["table"](torch.tensor([rank]))
        for name in ("shared", "tied", "frozen", "later", *["rare"] * (rank == 1)):
            x = model[name](x)
        (x - 1).square().sum().backward()
        parts = [model[name].weight.grad for name in ("rare", "table")]
        gradients += torch.cat([torch.zeros(3, 3) if part is None else part.to_dense() for part in parts])
        optimizer.step()
    settle(optimizer)
    assert model["tied"].weight is model["shared"].weight
    assert torch.equal(flat(model["frozen"]), flat(start["frozen"]))
    assert torch.equal(flat(model["later"]), later)
    # Every wrapper moves the agents' mean by their mean gradient.
    moved = torch.cat([model[name].weight - start[name].weight for name in ("rare", "table")]).detach()
    torch.testing.assert_close(moved, -0.05 * optimizer.network.average(gradients))
    del model["later"]
    return flat(model)


@WRAPPERS
def test_missing_sparse_frozen_and_tied_parameters(wrapper):
    assert spread(spawn(3, uneven_gradients, wrapper)) < 1e-5


def overflow_on_one(rank, make, unscale_first):
    x, scaler = torch.zeros(3, requires_grad=True), torch.amp.GradScaler("cpu", init_scale=1024.0)
    optimizer = make([x], Network("ring"))
    for step in range(200):
        optimizer.zero_grad()
        scaler.scale((x - rank).square().sum() / 2 * (torch.inf if (rank, step) == (1, 3) else 1)).backward()
        if unscale_first:
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_([x], 100.0)
        scaler.step(optimizer)
        scaler.update()
    with optimizer.solution(average=True):
        return x.detach().clone(), scaler.get_scale()


def around_sgd(wrapper, params, network):
    return wrapper(SGD(params, lr=0.1, fused=True), network)


@pytest.mark.parametrize("unscale_first", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        *(partial(around_sgd, w) for w in (Gossip, GradientTracking, FlexATC, LowRank)),
        partial(torchdec.DDA, lr=0.1, mu=1.0),
    ],
)
def test_an_overflow_on_one_agent_reaches_no_other(make, unscale_first):
    results = spawn(3, overflow_on_one, make, unscale_first)
    assert [scale for _, scale in results] == [1024, 512, 1024]
    torch.testing.assert_close(results[0][0], torch.ones(3))


def accumulating(rank, wrapper):
    results, data = [], torch.randn(12, 3, dtype=torch.float64)
    for pieces in (1, rank + 2):
        torch.manual_seed(0)
        model = nn.Linear(3, 1).double()
        optimizer = wrapper(Adam(model.parameters(), 0.01), Network("ring"))
        for _ in range(10):
            optimizer.zero_grad(set_to_none=False)
            for part in data.chunk(pieces):
                model(part).square().sum().backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        results.append(flat(model))
    return results


@WRAPPERS
def test_accumulation_may_differ_between_agents(wrapper):
    for whole, in_pieces in spawn(3, accumulating, wrapper):
        torch.testing.assert_close(whole, in_pieces)


def two_optimizers(rank, wrapper):
    network, params = Network("ring"), [torch.full((4,), v, requires_grad=True) for v in (1.0 + rank, -10.0 * rank)]
    options = {"overlap": True} if wrapper is Gossip else {}
    optimizers = [wrapper(SGD([p], lr=0.1), network, broadcast=False, **options) for p in params]
    for _ in range(100):
        settle(optimizers[0], 2)
        settle(optimizers[1], 1)
    return torch.stack(params).detach()[:, 0].tolist()


@MIXING
def test_two_optimizers_cross_no_messages(wrapper):
    assert spawn(3, two_optimizers, wrapper) == [pytest.approx([2, -10], abs=1e-3)] * 3


def batch_norm(rank, wrapper):
    model = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))
    optimizer = wrapper(SGD(model.parameters(), lr=0.1), Network("ring"))
    for _ in range(rank + 1):
        model(torch.randn(8, 2) + 5 * rank).sum().backward()
    optimizer.step()
    own = copy.deepcopy(model.state_dict())
    with optimizer.solution(average=True, model=model):
        merged = copy.deepcopy(model.state_dict())
    torch.testing.assert_close(model.state_dict(), own, rtol=0, atol=0)
    return own, merged


@WRAPPERS
def test_buffers_stay_local_and_merge_in_the_solution(wrapper):
    results = spawn(3, batch_norm, wrapper)
    assert [int(own["0.num_batches_tracked"]) for own, _ in results] == [1, 2, 3]
    for _, merged in results:
        assert merged.pop("0.num_batches_tracked") == 3
        torch.testing.assert_close(merged, {k: torch.stack([own[k] for own, _ in results]).mean(0) for k in merged})


def layouts(rank, wrapper):
    model = nn.Sequential(nn.Conv2d(3, 4, 3).to(memory_format=torch.channels_last), nn.Linear(2, 2).bfloat16())
    before = [(p.dtype, p.stride()) for p in model.parameters()]
    optimizer = wrapper(Adam(model.parameters(), 0.01), Network("complete"), broadcast=False)
    start = flat(model)
    settle(optimizer, 1)
    mixed = flat(model)
    for _ in range(3):
        optimizer.zero_grad()
        model[1](model[0](torch.randn(2, 3, 4, 4)).bfloat16()).sum().backward()
        optimizer.step()
    assert [(p.dtype, p.stride()) for p in model.parameters()] == before
    vectors = optimizer.state_dict()["torchdec"]["vectors"]
    assert all(tensor.dtype == torch.float32 for parts in vectors.values() for tensor in parts.values())
    return start, mixed


@MIXING
def test_strides_and_dtypes_are_kept(wrapper):
    (own, mixed), (other, _) = spawn(2, layouts, wrapper)
    torch.testing.assert_close(mixed, own.lerp(other, 0.25 if wrapper is FlexATC else 0.5), rtol=0, atol=2**-8)


def converted_after_wrapping(rank, wrapper):
    model = nn.Linear(3, 3)
    optimizer = wrapper(SGD(model.parameters(), lr=0.1), Network("ring"))
    settle(optimizer, 2)
    model.double()
    optimizer.add_param_group({"params": [added := torch.full((2,), rank + 1.0, requires_grad=True)]})
    model.load_state_dict({name: torch.full_like(value, rank) for name, value in model.state_dict().items()})
    settle(optimizer, 250)
    return torch.cat([flat(model), added.detach()])


@MIXING
def test_a_converted_extended_and_reloaded_model_is_what_gets_mixed(wrapper):
    for result in spawn(3, converted_after_wrapping, wrapper):
        torch.testing.assert_close(result, torch.ones_like(result), rtol=0, atol=1e-7)


def saving_alone(rank, make):
    results = []
    for interrupt in (False, True):
        x = torch.zeros(3, requires_grad=True)
        optimizer = make(SGD([x], lr=0.1, momentum=0.5), Network("ring"))
        for step in range(12):
            x.grad = x.detach() - rank
            optimizer.step()
            if interrupt and step == 4 + rank:  # on one rank at a time, which would hang if it sent anything
                torch.save(optimizer.state_dict(), f"{rank}-alone.pt")
            if interrupt and step == 8:
                torch.save(optimizer.state_dict(), f"{rank}.pt")
                with optimizer.solution(average=True):
                    pass
                optimizer = make(SGD([x], lr=9.0), optimizer.network, broadcast=False)
                optimizer.load_state_dict(torch.load(f"{rank}.pt", weights_only=True))
        results.append((x.detach().tolist(), optimizer.network.traffic))
    return results


@pytest.mark.parametrize("make", [partial(Gossip, overlap=True), GradientTracking, partial(FlexATC, p=0.5)])
def test_state_dicts_send_nothing_and_resume_exactly(make):
    for unbroken, resumed in spawn(3, saving_alone, make):
        assert unbroken == resumed


def one_runs_short(rank, wrapper):
    network = Network("ring", timeout=30)
    optimizer = wrapper(SGD([torch.zeros(3, requires_grad=True)]), network)
    network.members.timeout /= 30
    with pytest.raises(NetworkError) as error:
        settle(optimizer, 5 - rank)
        with optimizer.solution(average=True):
            pass
    return str(error.value)


@WRAPPERS
def test_unequal_numbers_of_batches_are_named(wrapper):
    assert all("unequal numbers of batches" in message for message in spawn(2, one_runs_short, wrapper))


def mismatches(rank, wrapper):
    def refusal(make):
        with pytest.raises(InputError) as error:
            make()
        dist.barrier()
        return str(error.value)

    def build(width=2, lr=0.1, local=SGD, **options):
        return wrapper(local(nn.Linear(2, width).parameters(), lr=lr), Network(), **options)

    return [
        refusal(lambda: build(width=2 + rank)),
        refusal(lambda: build(lr=0.1 + rank)),
        refusal(lambda: build(local=[SGD, Adam, SGD][rank])),
        refusal(lambda: build(rounds=1 + rank)),
        refusal(lambda: Network(["ring", "ring", "star"][rank])),
    ]


@MIXING
def test_different_models_or_settings_are_refused_on_all_ranks(wrapper):
    first, *others = spawn(3, mismatches, wrapper)
    assert others == [first] * 2
    causes = [
        "shape (3, 2) torch.float32 cpu on agent 1",
        "lr of parameter group 0",
        "SGD on agent 0, Adam",
        "rounds",
        "topology",
    ]
    assert all(cause in message for cause, message in zip(causes, first, strict=True))


def largest_allocation(rank):
    sizes = {}
    for wrapper, options in [
        (Gossip, {}),
        (Gossip, {"overlap": True, "message_dtype": torch.float16}),
        (GradientTracking, {"rounds": 3, "acceleration": "chebyshev"}),
        (GradientTracking, {"message_dtype": torch.bfloat16}),
        (FlexATC, {"variant": "gt"}),
        (GradientTracking, {"bits": 4}),
        (FlexATC, {"bits": 2}),
    ]:
        model = nn.Linear(100, 100)
        torchdec.prox.register(model.weight, torchdec.prox.L1(0.1))
        optimizer = wrapper(SGD(model.parameters(), lr=0.1, momentum=0.9), Network("ring"), **options)
        settle(optimizer, 3)
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
            optimizer.step()
        sizes[f"{wrapper.__name__} {options}"] = max(event.self_cpu_memory_usage for event in profiler.events())
    return sizes


def test_a_steady_step_allocates_nothing_model_sized():
    for sizes in spawn(3, largest_allocation):
        assert max(sizes.values()) < 1000, sizes
