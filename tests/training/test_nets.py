"""The ways in which the trainer runs a net give the same results."""

import builtins
import threading

import numpy as np
import pytest
import torch
from torch import nn

import torchdec
from benchmarks._common import task_and_optimizer
from tests.support import configured, spawn, train, weights
from torchdec.models.internal import Passes
from torchdec.training import _run
from torchdec.training.reports import console
from torchdec.training.tasks import feeding

CNN = "model=cnn model.channels=[4] model.hidden=8 model.dropout=0.1"
DIGITS = "data=digits data.rows=600 agents=4 partition=dirichlet dtype=float64 optimizer=adam l2=0.01 steps=6"


class Odd(nn.Module):
    """A view, a shared layer, heads that only some batches use, a frozen weight, and a buffer assigned anew."""

    def __init__(self, classes):
        super().__init__()
        self.first, self.again, self.norm = nn.Conv2d(1, 2, 3), nn.Conv2d(2, 2, 3), nn.BatchNorm2d(2)
        self.shared, self.heads = self.norm, nn.ModuleList(nn.Linear(32, classes) for _ in range(3))
        self.first.bias.requires_grad_(False)
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, x):
        if self.training:
            self.seen = self.seen + x.sum()
        features = self.shared(self.again(self.norm(self.first(x)))).view(len(x), -1)
        return self.heads[int(x[0].sum() * 16) % 2 if self.training else 0](features.tanh()) + 1e-4 * self.seen


@pytest.fixture(params=[1, 3])
def threads(request):
    torch.set_num_threads(request.param)
    yield request.param
    torch.set_num_threads(1)


@pytest.mark.parametrize("model", [CNN, "model=mlp model._target_=builtins.Odd ~model.hidden ~model.dropout"])
def test_agents_in_turn_train_as_those_side_by_side(model, threads, monkeypatch):
    monkeypatch.setattr(builtins, "Odd", Odd, raising=False)
    settings = f"{DIGITS} {model} batch_size=16 algorithm=gossip optimizer=momentum"
    expected = train(settings, "together")
    monkeypatch.setattr("torchdec.models._turns._LEAST_NUMBERS", 0)
    monkeypatch.setattr("torchdec.models._replicate.Replicated.forward", None)
    found = train(settings)
    assert torch.get_num_threads() == threads
    torch.testing.assert_close(weights(), weights("together"), rtol=0, atol=1e-12)
    for name in ("objective", "own_test_accuracy", "consensus_error"):
        assert found[name] == pytest.approx(expected[name], rel=1e-10)


class Fussy(nn.Sequential):
    """It comes in evaluation mode, has a sparse buffer, and needs contiguous images only in training."""

    def __init__(self, classes):
        super().__init__(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(72, classes))
        self.register_buffer("graph", torch.eye(3).to_sparse(), persistent=False)
        self[1].register_forward_pre_hook(lambda layer, x: x[0].view(-1).view(x[0].shape) if layer.training else None)
        self.eval()


@pytest.mark.parametrize("batch_size", [8, 200])
def test_a_fussy_model_trains_in_training_mode(batch_size, monkeypatch):
    monkeypatch.setattr(builtins, "Fussy", Fussy, raising=False)
    train(DIGITS, batch_size=batch_size, model={"_target_": "builtins.Fussy"})
    assert weights()["1.num_batches_tracked"] == 6


def test_each_thread_takes_agents_with_its_share_of_the_cores(threads):
    single, seen = nn.Linear(2, 1), {}
    stacked, together = torchdec.replicate(single, torchdec.Network(agents=6)), threading.Barrier(threads)

    def loss(net, k):
        together.wait(timeout=60)
        seen[threading.get_ident()] = torch.get_num_threads()
        return net(torch.full((2,), float(k))).sum()

    Passes(single, stacked, range(6), 0).backward(loss, 1)
    assert list(seen.values()) == [1] * threads
    assert stacked.weight.grad[:, 0].tolist() == [[k, k] for k in range(6)]


def large_batches(rank, out):
    return train(f"{DIGITS} {CNN} batch_size=200 algorithm=gossip", out)["own_test_accuracy"]


def test_agents_in_turn_agree_across_launch_modes_and_through_a_resume(monkeypatch):
    monkeypatch.setattr("torchdec.models._replicate.Replicated.forward", None)
    assert spawn(2, large_batches, "two") == [large_batches(0, "one")] * 2
    torch.testing.assert_close(weights("two"), weights("one"), rtol=0, atol=1e-9)
    for steps in (3, 6):
        train(f"{DIGITS} {CNN} batch_size=200 algorithm=gossip", steps=steps, resume=steps > 3)
    torch.testing.assert_close(weights(), weights("one"), rtol=0, atol=0)


def test_own_accuracy_is_that_of_each_agents_model_in_plain_pytorch(monkeypatch):
    monkeypatch.setattr(feeding, "_MOST_ROWS", 50)
    config, data = configured(f"{DIGITS} {CNN} algorithm=gossip algorithm.lr=0.03"), torchdec.data.digits()
    task, optimizer = task_and_optimizer(config)
    for step in range(20):
        task.backward(step)
        optimizer.step()
    shares, accuracies = [], []
    task.show_evaluation = shares.append
    found = task.evaluate(optimizer, final=True)["own_test_accuracy"]
    for agent in range(4):
        plain = torchdec.models.cnn((1, 8, 8), 10, channels=4, hidden=8, dropout=0.1).double().eval()
        plain.load_state_dict(task.model.agent_state_dict(agent))
        accuracies.append(
            (plain(torch.tensor(data.test_features).double()).argmax(1).numpy() == data.test_labels).mean()
        )
    assert found == pytest.approx(np.mean(accuracies)) and len(set(accuracies)) > 1
    assert shares == sorted(shares) and (len(shares), shares[-1]) == (12 + 8, 1)


def test_evaluation_leaves_the_rows_alone_when_the_model_overwrites_its_input(monkeypatch):
    for name, inplace in (("copying", False), ("overwriting", True)):
        net = nn.Sequential(nn.LeakyReLU(0.5, inplace), nn.Linear(30, 2))
        nn.init.ones_(net[1].weight[:1]), nn.init.zeros_(net[1].weight[1:]), nn.init.zeros_(net[1].bias)
        monkeypatch.setattr(builtins, "Net", lambda classes, net=net: net, raising=False)
        train("steps=4 eval_every=1 dtype=float64", name, model={"_target_": "builtins.Net"})
    torch.testing.assert_close(weights("overwriting"), weights("copying"), rtol=0, atol=0)


def test_a_long_evaluation_shows_its_progress(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_LINES", 0)
    _run.run(configured("model=mlp steps=1"), tmp_path / "run")
    assert "step 1: evaluating, 100%" in capsys.readouterr().out


def test_grey_images_stay_channels_last_through_a_convolution_and_pieces_fit_the_cache():
    images, model = torch.randn(2, 1, 28, 28), torchdec.models.cnn((1, 28, 28), 10).eval()
    assert feeding.channels_last(images).equal(images)
    assert model[0](feeding.channels_last(images)).stride(1) == 1
    assert feeding.rows_that_fit(model, images) == feeding._CACHED_BYTES // (16 * 28 * 28 * 4)


@pytest.mark.parametrize(
    ("settings", "is_fused"),
    [("algorithm=gossip", True), ("algorithm=low_rank", None), ("+optimizer.foreach=true", None)],
)
def test_adam_is_fused_unless_agents_must_stay_equal_or_the_user_chooses(settings, is_fused):
    _, optimizer = task_and_optimizer(configured(f"agents=4 model=mlp optimizer=adam {settings}"))
    assert optimizer.defaults["fused"] is is_fused
