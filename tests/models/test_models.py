import copy
import dataclasses

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import torchdec
from tests.support import spawn
from torchdec import InputError, Network, models
from torchdec.models._objective import LinearObjective

LOSSES = {
    "binary": lambda m, y: functional.binary_cross_entropy_with_logits(m[:, 0], y.double(), reduction="sum"),
    "multinomial": lambda m, y: functional.cross_entropy(m, y, reduction="sum"),
    "least_squares": lambda m, y: (m[:, 0] - y).square().sum() / 2,
}


@pytest.mark.parametrize("form", ["dense", "dense in parts", "sparse", "shifted"])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("kind", LOSSES)
def test_closed_form_gradients_equal_autograd(kind, bias, form, monkeypatch):
    if form in ("dense in parts", "shifted"):
        monkeypatch.setattr("torchdec.models._design._CACHED_BYTES", 1)
    rng, counts, classes = np.random.default_rng(0), np.array([7, 2, 5]), 3 if kind == "multinomial" else 2
    features = rng.normal(size=(14, 4)) * (rng.random((14, 4)) < 0.5)
    if form == "shifted":
        features = features * (rng.random((14, 4)) < 0.2) + np.array([0.5, -2.0, 0.0, 1.0])
    labels = torch.tensor(rng.normal(size=14) if kind == "least_squares" else rng.integers(classes, size=14))
    model = (
        models.least_squares([4], bias=bias) if kind == "least_squares" else models.logistic([4], classes, bias=bias)
    )
    l2 = torch.tensor([0.1, 0.0, -0.2], dtype=torch.float64)
    objective = LinearObjective(
        model, scipy.sparse.csr_array(features) if form == "sparse" else features, labels, counts, 0.3, l2
    )
    assert (type(objective.design).__name__ == "_Shifted") == (form == "shifted")
    x = torch.randn(3, sum(p.numel() for p in model.parameters()), dtype=torch.float64)
    batch = torch.tensor([[6, 0, 6], [1, 1, 0], [4, 2, 3]])
    total = 0.0
    for agent, rows in enumerate(np.split(np.arange(14), [7, 9])):
        for indices, picked, scale in ((None, rows, 0.3), (batch, rows[batch[agent]], 0.3 * len(rows) / 3)):
            point = x[agent].clone().requires_grad_()
            weight, offset = point[: model.weight.numel()].view(-1, 4), point[model.weight.numel() :] if bias else None
            loss = LOSSES[kind](functional.linear(torch.tensor(features[picked]), weight, offset), labels[picked])
            (scale * loss + l2[agent] / 2 * point.square().sum()).backward()
            torch.testing.assert_close(objective.gradient(x, indices)[agent], point.grad)
            total += loss.item() if indices is None else 0
    assert objective.loss_sum(x).item() == pytest.approx(total)


class Odd(nn.Module):
    """Tied weights, a recurrent layer, a branch on values, a reassigned buffer and structured output."""

    def __init__(self):
        super().__init__()
        self.rnn, self.first, self.second = nn.LSTM(6, 6), nn.Linear(6, 6), nn.Linear(6, 6)
        self.second.weight = self.first.weight
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, x):
        self.seen = self.seen + x.sum()
        x = self.rnn(x.flatten(0, 2))[0]
        return self.second(self.first(x if x.sum() > 0 else -x))


class Counting(nn.Linear):
    """A reassigned buffer in a model that vmap can otherwise run."""

    def __init__(self):
        super().__init__(6, 6)
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, x):
        self.seen = self.seen + x.sum()
        return super().forward(x)


class Recomputing(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.first, self.reentrant = nn.Linear(6, 6), reentrant
        self.block = nn.Sequential(nn.BatchNorm2d(1), nn.Linear(6, 6), nn.Tanh())

    def forward(self, x):
        return checkpoint(self.block, self.first(x), use_reentrant=self.reentrant)


MODELS = {
    "activation checkpoints": lambda: Recomputing(False),
    "reentrant checkpoints": lambda: Recomputing(True),
    "cnn": lambda: models.cnn((1, 6, 6), 3, channels=[4]),
    "odd": Odd,
    "cumulative": lambda: nn.Sequential(nn.BatchNorm2d(1, momentum=None)),
    "counting": Counting,
    "one layer twice": lambda: nn.Sequential(layer := nn.Linear(6, 6), nn.Tanh(), layer),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_replicas_train_as_separate_copies(make):
    single = make().double()
    copies, replicas = [copy.deepcopy(single) for _ in range(3)], torchdec.replicate(single, Network(agents=3))
    optimizers = [torch.optim.SGD(model.parameters(), lr=0.1) for model in (replicas, *copies)]
    for _ in range(3):
        x = torch.randn(3, 5, 1, 6, 6, dtype=torch.float64)
        replicas(x).square().flatten(1).mean(1).sum().backward()
        for model, own in zip(copies, x, strict=True):
            model(own).square().mean().backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    for agent, model in enumerate(copies):
        torch.testing.assert_close(replicas.agent_state_dict(agent), dict(model.state_dict()))
    torch.testing.assert_close(replicas.eval()(x)[2], copies[2].eval()(x[2]))


@dataclasses.dataclass(frozen=True)
class Answer:
    parts: dict
    total: float
    note: str = "same"


class Answering(nn.Embedding):
    def forward(self, x):
        return Answer({"vectors": super().forward(x)}, float(x.sum()))


def test_structured_outputs_and_sparse_embeddings_reach_every_agent():
    model = torchdec.replicate(Answering(3, 2, sparse=True), Network(agents=3))
    answer = model(torch.arange(3)[:, None])
    answer.parts["vectors"].sum().backward()
    assert (answer.total.tolist(), answer.note) == ([0, 1, 2], "same")
    torch.testing.assert_close(model.weight.grad, torch.eye(3)[..., None].expand(3, 3, 2))


def test_a_hook_on_a_replica_sees_one_agent_at_a_time():
    model = torchdec.replicate(nn.Linear(3, 2), Network(agents=4))
    with torchdec.prox.register(model.weight, torchdec.prox.GroupLasso(0.1, dim=1, size=3)):
        pass
    torchdec.prox.register(model.weight, torchdec.prox.L2Ball(0.01))
    model(torch.randn(4, 5, 3)).sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    torch.testing.assert_close(model.weight.flatten(1).norm(dim=1), torch.full((4,), 0.01))


def masks(rank):
    network = Network(agents=4)
    model, before = torchdec.replicate(nn.Dropout(), network), torch.get_rng_state()
    result = torch.stack([model(torch.ones(len(network.local_agents), 64)) for _ in range(2)], 1)
    assert torch.equal(before, torch.get_rng_state())
    return result


def test_dropout_differs_by_agent_and_step_but_not_by_launch():
    simulated = masks(0)
    assert len(simulated.flatten(0, 1).unique(dim=0)) == 8
    assert torch.equal(torch.cat(spawn(3, masks)), simulated)


def test_replicate_refusals():
    with pytest.raises(InputError, match="agents=N"):
        torchdec.replicate(nn.Linear(1, 1), Network())
    with pytest.raises(InputError, match="leading axis of 3"):
        torchdec.replicate(nn.Linear(1, 1), Network(agents=3))(torch.zeros(5, 1))
    with pytest.raises(InputError, match="type Normal cannot be stacked"):
        (model := nn.Identity()).register_forward_hook(lambda _, __, x: torch.distributions.Normal(x, 1))
        torchdec.replicate(model, Network(agents=3))(torch.zeros(3, 1))
    with pytest.raises(InputError, match="lazy"):
        torchdec.replicate(nn.LazyLinear(1), Network(agents=3))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(
    "settings", ["data=synthetic_classification data.density=0.5 algorithm=pmgt_saga", "model=mlp"]
)
def test_a_gpu_run_equals_a_cpu_run(settings):
    from tests.support import train

    cpu, gpu = (train(f"{settings} steps=30 dtype=float64", device, device=device) for device in ("cpu", "cuda"))
    assert gpu["objective"] == pytest.approx(cpu["objective"])
