"""`LowRank`: its recursion, that its agents stay equal, and what it costs."""

import copy
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam, AdamW
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode

import torchdec
from benchmarks.overhead import live_bytes
from tests.support import spawn, train, weights
from torchdec import InputError, LowRank, Network
from torchdec.optim import AllReduce
from torchdec.optim.parts import sketch


def test_the_iterates_are_those_of_the_recursion():
    agents, rank, steps = 5, 2, 12
    centres = np.random.default_rng(0).normal(size=(agents, 20, 12))
    x = torch.zeros(agents, 20, 12, dtype=torch.float64, requires_grad=True)
    optimizer = LowRank(SGD([x], lr=0.1), Network("ring", agents=agents), rank=rank)
    state = optimizer.state_dict()
    factor = np.random.default_rng(1).normal(size=(12, rank))
    state["torchdec"]["extra"]["factor 0 1"] = torch.tensor(factor.T).expand(agents, -1, -1)
    optimizer.load_state_dict(state)
    expected, errors = np.zeros((20, 12)), np.zeros_like(centres)
    for _ in range(steps):
        x.grad = x.detach() - torch.tensor(centres if len(expected) == 20 else centres.swapaxes(-1, -2))
        optimizer.step()
        errors += expected - centres
        basis = np.linalg.qr(factor)[0]
        sketches = errors @ basis
        errors -= sketches @ basis.T
        factor = sketches.mean(0)
        expected -= 0.1 * factor @ basis.T
        expected, errors, centres = expected.T, errors.swapaxes(-1, -2), centres.swapaxes(-1, -2)
    # Each basis is moved by noise of 1e-5, which a factor's condition and 12 steps enlarge some ten times.
    np.testing.assert_allclose(x.detach(), np.broadcast_to(expected, x.shape), rtol=0, atol=1e-4)
    assert np.abs(expected).max() > 0.5
    assert optimizer.network.traffic.bytes_sent == steps // 2 * 8 * (rank * (20 + 12) + 4) * 8


class Mixed(nn.Module):
    def __init__(self, sparse=False):
        super().__init__()
        self.table = nn.Embedding(40, 18, sparse=sparse)
        self.conv = nn.Conv2d(2, 20, 3)
        self.head = nn.Linear(20, 19)
        self.rare = nn.Linear(19, 19)
        self.unused = nn.Parameter(torch.ones(17, 17))
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, tokens, rare=True):
        images = self.table(tokens).view(-1, 2, 3, 3).to(self.conv.weight.dtype)
        x = self.head(self.conv(images).flatten(1).tanh().to(self.head.weight.dtype)).to(self.scale.dtype)
        return self.scale * (self.rare(x) if rare else x)


def fit(wrap, model, network, steps=15, local=partial(AdamW, lr=0.01)):  # noqa: B008
    optimizer, agents = wrap(local(model.parameters()), network), network.local_agents
    for step in range(steps):
        draws = [torch.Generator().manual_seed(100 * step + agent) for agent in agents]
        tokens = torch.stack(
            [torch.randint(8, (6,), generator=draw) + 4 * a for draw, a in zip(draws, agents, strict=True)]
        )
        optimizer.zero_grad()
        outputs = model(tokens) if network.stacked else model(tokens[0], rare=agents[0] == step % 5)
        (outputs - 1).square().mean((-1, -2)).sum().backward()
        optimizer.step()
    return torch.cat([p.detach().double().reshape(len(agents), -1) for p in model.parameters()], 1)


def own_model(rank, graph):
    model = Mixed(sparse=True)
    model.conv.to(memory_format=torch.channels_last)
    model.head.bfloat16()
    torchdec.prox.register(model.rare.weight, torchdec.prox.L1(1e-3))
    before = [(p.dtype, p.stride()) for p in model.parameters()]
    result = fit(partial(LowRank, rank=2), model, Network(graph))
    assert [(p.dtype, p.stride()) for p in model.parameters()] == before
    assert (model.unused == 1).all()
    return result


@pytest.mark.parametrize(("graph", "processes"), [("pairs", 3), ("pairs", 4), ("ring", 5), ("directed_ring", 3)])
def test_agents_stay_equal_to_the_last_bit(graph, processes):
    first, *others = spawn(processes, own_model, graph)
    assert first.isfinite().all()
    assert all(torch.equal(first, other) for other in others)


def stacked(rank, dtype, local=partial(AdamW, lr=0.01)):  # noqa: B008
    torch.manual_seed(0)
    network = Network("pairs", agents=7)
    return fit(partial(LowRank, rank=2), torchdec.replicate(Mixed().to(dtype), network), network, local=local)


@pytest.mark.parametrize(
    "local",
    [partial(AdamW, lr=0.01), partial(Adam, lr=0.01, fused=True), partial(SGD, lr=0.05, momentum=0.9, fused=True)],
)
def test_so_do_agents_that_share_processes(local):
    for rows in (stacked(0, torch.float32, local), torch.cat(spawn(3, stacked, torch.float32, local))):
        assert (rows == rows[0]).all()


def test_launch_modes_agree():
    torch.testing.assert_close(
        torch.cat(spawn(3, stacked, torch.float64)), stacked(0, torch.float64), rtol=0, atol=1e-9
    )


def beside_all_reduce(rank):
    model, network = Mixed().double(), Network("pairs")
    return [fit(wrap, copy.deepcopy(model), network) for wrap in (partial(LowRank, rank=19), AllReduce)]


def test_at_full_rank_it_is_all_reduce():
    for ours, theirs in spawn(3, beside_all_reduce):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-12)


def test_a_lone_agent_is_the_bare_optimizer():
    model = Mixed()
    bare = fit(lambda optimizer, _: optimizer, copy.deepcopy(model), Network())
    assert torch.equal(fit(partial(LowRank, rank=1), model, Network()), bare)


def test_nothing_is_lost_not_even_of_a_gradient_that_misses_the_first_rows_and_columns():
    gradient = torch.zeros(3, 30, 20)
    gradient[:, 10:, 10:] = torch.randn(3, 20, 10)
    x = torch.zeros(3, 30, 20, requires_grad=True)
    optimizer = LowRank(SGD([x], lr=1.0), Network("pairs", agents=3), rank=2)
    for step in range(60):
        x.grad = gradient * (step == 3)
        optimizer.step()
    torch.testing.assert_close(x.detach(), -gradient.mean(0).expand(3, -1, -1))


def overflows(rank):
    x, scaler = torch.zeros(20, 20, requires_grad=True), torch.amp.GradScaler("cpu")
    torchdec.prox.register(x, torchdec.prox.L1(1e-3))
    optimizer, history = LowRank(SGD([x], lr=0.1, momentum=0.9), Network("pairs")), []
    for step in range(6):
        optimizer.zero_grad()
        factor = torch.inf if step == 4 or (step, rank) == (2, 1) else 1.0
        scaler.scale((x - torch.randn(20, 20)).square().sum() * factor).backward()
        scaler.step(optimizer)
        scaler.update()
        history.append(x.detach().clone())
    return torch.stack(history)


def test_an_agent_that_overflows_follows_the_others_and_all_skip_if_all_do():
    first, *others = spawn(3, overflows)
    assert all(torch.equal(first, other) for other in others)
    assert [torch.equal(first[k], first[k - 1]) for k in range(1, 6)] == [False, False, False, True, False]


def memory(rank, agents, dtype):
    network = Network("pairs", agents=agents)
    model = nn.Sequential(nn.Linear(784, 1024), nn.Linear(1024, 256), nn.Linear(256, 10)).to(dtype)
    model = torchdec.replicate(model, network) if agents else model
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    size, before = 4 * sum(p.numel() for p in model.parameters()), live_bytes()
    optimizer = LowRank(SGD(model.parameters(), lr=0.1), network)
    for _ in range(4):
        optimizer.step()
    with optimizer.solution(average=True):
        pass
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        optimizer.step()
        optimizer.step()
    return (live_bytes() - before) / size, max(event.self_cpu_memory_usage for event in profiler.events()) / size


@pytest.mark.parametrize(("agents", "dtype"), [(None, torch.float32), (None, torch.bfloat16), (8, torch.float32)])
def test_it_holds_little_more_than_one_model_and_allocates_only_small_things(agents, dtype):
    for held, allocated in spawn(4, memory, agents, dtype):
        assert 1 < held < 1.3
        assert allocated < 0.04


def alike_layers(rank, dtype):
    """The same weights in one process, where nothing is batched. One layer and its bias rest at times."""
    network = Network("pairs", agents=2)
    shapes = [(20, 30), (20,)] * 3
    params = [torch.zeros(len(network.local_agents), *shape, dtype=dtype, requires_grad=True) for shape in shapes]
    optimizer, generator = LowRank(SGD(params, 1.0), network, rank=2), torch.Generator().manual_seed(0)
    for step in range(8):
        for k, p in enumerate(params):
            both = torch.randn(2, *p.shape[1:], generator=generator).to(dtype)
            p.grad = None if k // 2 == 1 and step % 3 == 2 else both[list(network.local_agents)]
        optimizer.step()
    return [p.detach()[0] for p in params], len(optimizer._parts)


def test_batched_sketches_equal_single_ones():
    expected, singles = alike_layers(0, torch.float64)
    for found, batches in spawn(2, alike_layers, torch.float64):
        assert (singles, batches) == (6, 2)
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


def drifts_beside_another_layout(rank):
    """The first process has two agents, and so does not batch its sketches."""
    network = Network("pairs", agents=3)
    params = [torch.zeros(len(network.local_agents), 20, 30, requires_grad=True) for _ in range(2)]
    optimizer = LowRank(SGD(params, 0.1), network, rank=2)
    params[1].detach().add_(rank)
    with pytest.warns(UserWarning, match="had drifted"):
        for _ in range(34):
            for p in params:
                p.grad = torch.randn_like(p)
            optimizer.step()
    return len(optimizer._parts), [p.detach()[0] for p in params]


def test_drift_is_repaired_between_batched_and_single_sketches():
    (parts, ours), (other_parts, theirs) = spawn(2, drifts_beside_another_layout)
    assert {parts, other_parts} == {1, 2}
    torch.testing.assert_close(ours, theirs)


class Launches(TorchDispatchMode):
    """Counts what a GPU would launch. A list of tensors takes one launch if CUDA's foreach can batch it."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        if name.startswith("_foreach"):
            lists = [each for each in args if isinstance(each, list) and isinstance(each[0], torch.Tensor)]
            dtypes = {t.dtype for each in lists[: 1 if "copy" in name else None] for t in each}
            self.count += 1 if len(dtypes) == 1 else len(args[0])
        elif not (function.is_view or "empty" in name or "profiler" in str(function)):
            self.count += 1
        return function(*args, **kwargs or {})


def launches_of_gpt2(rank, width=24):
    """With all sides, and the chunks, scaled from a width of 768."""
    for name in ("_CPU_CHUNK", "_GPU_CHUNK"):
        mock.patch.object(sketch, name, getattr(sketch, name) * width**2 // 768**2).start()
    tokens = 50257 * width // 768
    block = [(width,)] * 6 + [(width, 3 * width), (3 * width,), (width, width), (width, 4 * width), (4 * width,)]
    shapes = [(tokens, width), (4 * width // 3, width), *[*block, (4 * width, width)] * 12, (width,), (width,)]
    counts = []
    for dtype in (torch.float32, torch.bfloat16):
        params = [torch.zeros(shape, dtype=dtype, requires_grad=True) for shape in shapes]
        optimizer = LowRank(SGD(params, 0.1, foreach=True), Network("pairs"), broadcast=False)
        for p in params:
            p.grad = torch.randn_like(p)
        for _ in range(3):
            with mock.patch.object(torch.Tensor, "is_cpu", False), Launches() as launches:
                optimizer.step()
        counts.append(launches.count)
    return counts


def test_a_step_on_the_layers_of_gpt2_is_under_300_operations():
    assert all(50 < count <= 300 for counts in spawn(2, launches_of_gpt2) for count in counts)


NET = "data=digits model=mlp agents=6 algorithm=low_rank algorithm.rank=2 optimizer=adam batch_size=8 topology=pairs"


def resumed_in_processes(rank):
    return train(NET, steps=20, dtype="float64", resume=True)["consensus_error"]


def test_a_run_resumes_exactly_and_in_other_processes():
    train(NET, "unbroken", steps=20, dtype="float64")
    for out in ("run", "here"):
        train(NET, out, steps=7, dtype="float64")
    train(NET, "here", steps=20, dtype="float64", resume=True)
    torch.testing.assert_close(weights("here"), weights("unbroken"), rtol=0, atol=0)
    assert max(spawn(2, resumed_in_processes)) < 1e-14
    torch.testing.assert_close(weights(), weights("unbroken"), rtol=0, atol=1e-9)


def test_a_state_of_another_rank_keeps_its_error():
    x, network = torch.zeros(2, 12, 12, requires_grad=True), Network(agents=2)
    gradient = torch.randn(2, 12, 12)
    narrow, full = (LowRank(SGD([x], lr=1.0), network, rank=rank) for rank in (1, 12))
    x.grad = gradient.clone()
    narrow.step()
    full.load_state_dict(narrow.state_dict())
    x.grad.zero_()
    full.step()
    torch.testing.assert_close(x[0].detach(), -gradient.mean(0))


@pytest.mark.parametrize("l2", [0.1, 100])
@pytest.mark.parametrize("rank", [1, 4])
def test_auto_reaches_the_optimum_of_a_convex_problem_on_skewed_data(rank, l2):
    settings = f"data=digits data.rows=300 l2={l2} partition=shards agents=5 algorithm=low_rank algorithm.rank={rank}"
    assert train(settings)["status"] == "converged"


def test_parameters_that_share_a_gradient_get_their_own_means():
    first, second = (torch.zeros(2, 12, 12, requires_grad=True) for _ in range(2))
    optimizer, gradient = LowRank(SGD([first, second], lr=1.0), Network(agents=2), rank=2), torch.randn(2, 12, 12)
    for step in range(40):
        first.grad = second.grad = gradient * (step == 0)
        optimizer.step()
    torch.testing.assert_close(torch.stack([first[0], second[1]]), -gradient.mean(0).expand(2, -1, -1))


def loaded_later(rank, alone):
    model = nn.Linear(20, 20)
    optimizer = LowRank(SGD(model.parameters(), lr=0.01), Network("pairs"))
    torch.manual_seed(7)
    if rank == 0 or not alone:
        model.load_state_dict(nn.Linear(20, 20).state_dict())
    with warnings.catch_warnings(record=True) as caught:
        for _ in range(64):
            optimizer.zero_grad()
            model(torch.randn(20) + rank).square().mean().backward()
            optimizer.step()
    return ["has made them equal again" in str(warning.message) for warning in caught]


def test_a_model_that_only_one_agent_loads_is_noticed():
    assert spawn(2, loaded_later, True) == [[True], [True]]
    assert spawn(2, loaded_later, False) == [[], []]


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        ("bernoulli", {}, "needs pairs, or any fixed graph"),
        ("one_peer_exponential", {}, "needs pairs, or any fixed graph"),
        ("ring", {"rank": 0}, "rank must be a whole number at least 1"),
        ("ring", {"broadcast": False}, "never come to agree"),
    ],
)
def test_refusals(graph, options, cause):
    with pytest.raises(InputError, match=cause):
        LowRank(SGD([torch.randn(4, 2, requires_grad=True)]), Network(graph, agents=4), **options)
