"""Whole runs against independent optima."""

import builtins
import json
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet, LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch import nn

import torchdec
from tests.support import configured, metrics, spawn, train, weights
from torchdec import InputError, models
from torchdec.training._run import run

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(203, 8))
SCORES = FEATURES[:, :3] @ [1.0, -1.0, 0.5] + RNG.normal(size=203)
FILE = "data=file data.path=rows.csv"


def write(labels, name="rows.csv", rows=slice(None)):
    Path(name).write_text(
        "".join(f"{','.join(map(str, a))},{b}\n" for a, b in zip(FEATURES[rows], labels[rows], strict=True))
    )


def sklearn_logistic(labels, l2, l1):
    options = {"solver": "saga", "tol": 1e-13, "max_iter": 10_000, "fit_intercept": False, "random_state": 0}
    if l1 and LogisticRegression().get_params().get("penalty") == "l2":  # before 1.8, l1_ratio alone is ignored
        options["penalty"] = "elasticnet"
    return LogisticRegression(C=1 / (203 * (l1 + l2)), l1_ratio=l1 / (l1 + l2), **options).fit(FEATURES, labels).coef_


@pytest.mark.parametrize("partition", ["iid", "contiguous", "dirichlet", "shards"])
def test_every_partition_reaches_scikit_learns_optimum_with_its_zeros(partition):
    write(labels := np.where(SCORES > 0, "yes", "no"))
    result = train(f"{FILE} partition={partition} l2=0.05 prox=l1 prox.weight=0.03 algorithm=flexatc tol=1e-14")
    expected, found = sklearn_logistic(labels, 0.05, 0.03), weights()["weight"].numpy()
    assert (result["status"], result["classes"]) == ("converged", ["no", "yes"])
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert ((found == 0) == (expected == 0)).all()
    assert result["sparsity"] == (expected == 0).mean() > 0
    margins = np.where(labels == "yes", 1, -1) * (FEATURES @ expected[0])
    optimum = np.logaddexp(0, -margins).mean() + 0.025 * (expected**2).sum() + 0.03 * np.abs(expected).sum()
    assert result["objective"] - result["suboptimality"] == pytest.approx(optimum, abs=1e-13)


def test_multinomial_and_least_squares():
    write(labels := np.digitize(SCORES, [-1, 1]))
    train(f"{FILE} l2=0.05 algorithm=mudag tol=1e-14", "classes")
    np.testing.assert_allclose(weights("classes")["weight"], sklearn_logistic(labels, 0.05, 0), atol=1e-6)
    write(SCORES + 3)
    train(f"{FILE} model=least_squares model.bias=true prox=elastic_net prox.l1=0.1 prox.l2=0.1 tol=1e-14")
    expected = ElasticNet(alpha=0.2, l1_ratio=0.5, tol=1e-14).fit(FEATURES, SCORES + 3)
    np.testing.assert_allclose(weights()["weight"][0], expected.coef_, atol=1e-6)
    np.testing.assert_allclose(weights()["bias"], expected.intercept_, atol=1e-6)


@pytest.mark.parametrize(
    "operator", ["squared_l2", "group_lasso", "nuclear_norm", "box", "non_negative", "l2_ball", "l1_ball", "simplex"]
)
def test_every_operator_converges(operator):
    write(np.digitize(SCORES, [-1, 1]))
    result = train(f"{FILE} l2=0.1 prox={operator} algorithm=nids agents=4 tol=1e-10 steps=1000")
    assert result["status"] == "converged"
    assert result["suboptimality"] > -1e-13


@pytest.mark.parametrize("algorithm", ["pg_extra", "p2d2"])
def test_methods_that_difference_gradients_converge_under_a_schedule(algorithm):
    problem = "l2=0.1 prox=l1 prox.weight=0.02 steps=1000"
    assert train(f"{problem} algorithm={algorithm} schedule=linear schedule.warmup=20")["suboptimality"] < 1e-6


def test_on_skewed_data_tracking_is_exact_and_gossip_stalls():
    skewed = "partition=shards partition.per_agent=1 l2=0.1 algorithm.lr=0.05 steps=3000 tol=1e-10"
    for name in ("gradient_tracking", "flexatc"):
        assert train(f"{skewed} algorithm={name}", name)["status"] == "converged"
    assert train(f"{skewed} algorithm=gossip")["status"] == "finished"
    stopped = metrics()[-1]
    assert stopped["step"] < 3000
    assert stopped["suboptimality"] > 1000 * 1e-10
    run_on = train(f"{skewed} algorithm=gossip", "on", tol=0)
    assert run_on["suboptimality"] == pytest.approx(stopped["suboptimality"], rel=0.01)


def private_file(rank):
    settings = f"data=file data.path={rank}.svm partition=local l2=0.05 data.standardize=true tol=1e-14"
    return train(settings, f"host{rank}")


def test_private_files_that_lack_features_and_classes_reach_the_pooled_optimum():
    from sklearn.datasets import dump_svmlight_file

    labels, features = np.digitize(SCORES, [-1, 1]), FEATURES.copy()
    parts = [np.flatnonzero(labels == k) for k in range(3)]
    features[parts[1], 0] = features[parts[2], -1] = 0
    for rank, part in enumerate(parts):
        dump_svmlight_file(features[part], labels[part], f"{rank}.svm")
    dump_svmlight_file(features, labels, "pooled.svm")
    pooled = train("data=file data.path=pooled.svm l2=0.05 data.standardize=true tol=1e-14")
    assert [r["objective"] for r in spawn(3, private_file)] == pytest.approx([pooled["objective"]] * 3, abs=1e-13)
    torch.testing.assert_close(weights("host0"), weights(), rtol=0, atol=1e-5)


def test_what_a_run_leaves_behind():
    result = train("steps=60 agents=5")
    assert json.loads(Path("run/result.json").read_text()) == {"format": 1, **result}
    assert [row["step"] for row in metrics()] == [0, 25, 50, 60]
    assert (result["rounds"], result["bytes_sent"], result["gradient_evaluations"]) == (
        120,
        120 * 10 * 30 * 8,
        60 * 455,
    )
    assert f"lr: {result['chosen']['lr']}" in Path("run/config.yaml").read_text()
    events = EventAccumulator("run").Reload()
    assert events.Tags()["images"] == ["graph"]
    (content,) = events.PluginTagToContent("hparams").values()
    hparams = HParamsPluginData.FromString(content).session_start_info.hparams
    assert (hparams["agents"].number_value, hparams["algorithm.lr"].number_value) == (5, result["chosen"]["lr"])
    for axis in ("step", "rounds", "bytes_sent", "gradient_evaluations"):
        for name in ("objective", "suboptimality", "consensus_error", "sparsity", "test_accuracy"):
            points = [(point.step, point.value) for point in events.Scalars(f"by_{axis}/{name}")]
            assert points == [(row[axis], pytest.approx(row[name], rel=1e-6)) for row in metrics()]


@pytest.mark.parametrize(("settings", "error"), [("", "suboptimality"), ("model=mlp", "objective")])
def test_tensorboards_first_group_has_the_logarithm_of_the_error_and_the_accuracy(settings, error):
    train(f"{settings} steps=60")
    events = EventAccumulator("run").Reload()
    first = min(events.Tags()["scalars"]).partition("/")[0]
    errors = [(point.step, 10**point.value) for point in events.Scalars(f"{first}/log10_{error}")]
    assert errors == [
        (row["step"], pytest.approx(row[error], rel=1e-5)) for row in metrics()
    ]  # float32, in an exponent
    assert events.Scalars(f"{first}/test_accuracy")[-1].value == pytest.approx(metrics()[-1]["test_accuracy"])


CNN = "data=digits model=cnn model.channels=[8] model.hidden=32 model.dropout=0.1 agents=4 batch_size=16 optimizer=adam"


def test_a_cnns_saved_model_has_the_reported_accuracy_in_plain_pytorch():
    result, data = train(f"{CNN} algorithm.lr=0.01 schedule=cosine steps=100"), torchdec.data.digits()
    front = nn.Conv2d(1, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()
    model = nn.Sequential(*front, nn.Linear(128, 32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 10)).eval()
    model.load_state_dict(weights())
    accuracy = (model(torch.tensor(data.test_features).float()).argmax(1).numpy() == data.test_labels).mean()
    assert result["test_accuracy"] == accuracy > 0.9
    assert result["own_test_accuracy"] > 0.9


def short_cnn(rank, out):
    return train(f"{CNN} dtype=float64 partition=dirichlet steps=10 prox=l1", out) | {"train_seconds": 0, "waits": None}


def test_a_net_trains_alike_in_all_launch_modes():
    simulated, (result, *_) = short_cnn(0, "one"), spawn(3, short_cnn, "three")
    torch.testing.assert_close(weights("three"), weights("one"), rtol=0, atol=1e-9)
    for name in ("objective", "test_accuracy", "own_test_accuracy", "consensus_error", "bytes_sent"):
        assert result[name] == pytest.approx(simulated[name])


@pytest.mark.parametrize("model", ["resnet18", "mlp algorithm=pmgt_lsvrg"])
def test_one_step_on_all_rows_is_that_of_plain_pytorch(model):
    """One agent's batch of 16 is all its rows, and LSVRG's first estimate is their mean gradient."""
    settings = f"data=digits data.rows=16 batch_size=16 agents=1 dtype=float64 algorithm.lr=0.1 model={model}"
    classes = train(settings, "start", steps=0)["classes"]
    train(settings, steps=1)
    data = torchdec.data.digits()
    build = partial(models.torchvision_model, name="resnet18") if model == "resnet18" else models.mlp
    plain = build((1, 8, 8), len(classes)).double()
    plain.load_state_dict(weights("start"))
    labels = torch.tensor([classes.index(label) for label in data.labels[:16]])
    nn.functional.cross_entropy(plain(torch.tensor(data.features[:16]).double()), labels).backward()
    torch.optim.SGD(plain.parameters(), lr=0.1).step()
    torch.testing.assert_close(weights(), dict(plain.state_dict()))


def test_auto_from_python_on_a_users_model():
    features, targets = (
        torch.tensor(FEATURES[:200] * np.logspace(0, -1, 8)).view(10, 20, 8),
        torch.tensor(SCORES[:200]).view(10, 20),
    )
    network = torchdec.Network("star", agents=10)
    x = torch.zeros(10, 8, 1, dtype=torch.float64, requires_grad=True)

    def loss():
        return ((features @ x)[..., 0] - targets).square().mean(1).sum() / 2 + 0.005 * x.square().sum()

    curvature, hessians = (
        torchdec.estimate_curvature(loss, [x], network, mu=0.01),
        features.mT @ features / 20 + 0.01 * torch.eye(8),
    )
    expected = torch.linalg.eigvalsh(hessians.mean(0)).max().item(), torch.linalg.eigvalsh(hessians).max().item()
    assert (curvature.L, curvature.L_local) == pytest.approx(expected, rel=1e-3)
    optimizer = torchdec.Mudag([x], network, **torchdec.auto(torchdec.Mudag, network, curvature))
    for _ in range(250):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    optimum = torch.linalg.solve(hessians.mean(0), (features.mT @ targets[..., None]).mean(0) / 20)
    torch.testing.assert_close(x.detach(), optimum.expand_as(x), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "settings", ["model=least_squares algorithm.lr=5", "algorithm.lr=150 data=synthetic_classification"]
)
def test_a_diverging_run_stops_early(settings):
    result = train(f"{settings} steps=50000")
    assert result["status"] == "diverged"
    assert result["steps"] <= 1000
    assert not Path("run/model.pt").exists()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("algorithm=mudag prox=l1", "mudag does not support a prox. These do: .*prox_mudag.*force=true"),
        ("algorithm=pg_extra topology=bernoulli", "time-varying graph. These do: .*dda"),
        ("algorithm=mudag l2=0", "not strongly convex"),
        ("algorithm=dda batch_size=4", "mini-batches"),
        ("algorithm=dda optimizer=adam", "own update rule"),
        ("algorithm.lr=fast", "lr must be"),
        ("algorithm.lr=0.1 optimizer.lr=0.2", "set only one"),
        ("algorithm=dsm model=mlp", "set algorithm.lr"),
        ("model=cnn", "needs images"),
        ("model=mlp tol=1e-3", "convex"),
        ("data=synthetic_regression", "least_squares"),
        ("data=file", "data.path must be set"),
        ("data.rows=1 agents=1", "two classes"),
        ("data.rows=9999", "data.rows"),
        ("+prox.wieght=1 prox=l1", "wieght"),
        ("+optimizer.wieght_decay=0", "wieght_decay"),
        ("l2=-1", "negative"),
        ("device=tpu", "device"),
        ("model.bias=no", "model.bias must be true or false"),
        ("data.standardize=off", "data.standardize must be true or false"),
        ("topology=file topology.path=g.txt topology.directed=no", "topology.directed must be true or false"),
        ("model=mlp optimizer=adam optimizer.betas=[0.9]", "optimizer: "),
        ("data=digits data.rows=50 model=resnet18 agents=1 batch_size=1", "batch_size=1"),
    ],
)
def test_refusals_name_the_cause_and_leave_no_run(settings, cause):
    with pytest.raises(InputError, match=cause):
        train(settings)
    assert not Path("run").exists()


def slow_to_arrive():
    time.sleep(2.5 * torch.distributed.get_rank())
    return torchdec.data.synthetic_classification()


def loads_slowly(rank):
    config = configured("steps=1", timeout=2.0, data={"_target_": "builtins.slow_to_arrive"})
    builtins.slow_to_arrive = slow_to_arrive
    torchdec.Network().average(torch.zeros(1))
    return run(config, Path("run"), quiet=True)["steps"]


def test_a_host_that_is_still_fetching_its_data_is_waited_for_beyond_the_timeout():
    assert spawn(2, loads_slowly) == [1, 1]
