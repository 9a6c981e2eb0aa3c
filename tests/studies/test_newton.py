"""Newton's method, against its recursion in NumPy, scikit-learn and linear programming."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import torchdec
from tests.studies.common import assert_as_statsmodels, coefficients, patients, study
from tests.support import ROOT, configured, metrics, spawn, train, weights
from torchdec import InputError
from torchdec.training._run import run

ROWS = "data=file data.path=rows.npz algorithm=newton"


def saved(rows=120, classes=2, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4)) * spread
    y = (x @ rng.normal(size=(4, classes)) / spread + rng.gumbel(size=(rows, classes))).argmax(1)
    np.savez("rows.npz", x=x, y=y)
    return x, y


def recursion(x, y, l2, lr, steps):
    """The objective of the output after each step, and how many trial points were turned down."""

    def objective(w):
        return np.logaddexp(0, (1 - 2 * y) * (x @ w)).mean() + l2 / 2 * w @ w

    w, values, refusals = np.zeros(x.shape[1]), [], 0
    while len(values) < steps:
        values.append(objective(w))
        p = expit(x @ w)
        g = x.T @ (p - y) / len(y) + l2 * w
        d, t = -np.linalg.solve(x.T * p * (1 - p) @ x / len(y) + l2 * np.eye(len(w)), g), lr
        while (excess := objective(w + t * d) - values[-1]) > 1e-4 * t * g @ d + 1e-12:
            t *= np.clip(-t * g @ d / (2 * (excess - t * g @ d)), 0.1, 0.5)
            values, refusals = [*values, values[-1]], refusals + 1
        w = w + t * d
    return values[:steps], refusals


@pytest.mark.parametrize(("graph", "lr"), [("ring", 1), ("pairs", 1), ("random_directed", 1), ("star", 40)])
def test_the_iterates_are_those_of_the_recursion_and_too_long_a_step_is_shortened(graph, lr):
    expected, refusals = recursion(*saved(), 0.01, lr, 8)
    train(f"{ROWS} topology={graph} agents=5 partition=dirichlet algorithm.lr={lr} steps=8")
    np.testing.assert_allclose([row["objective"] for row in metrics()[1:]], expected, rtol=1e-12)
    assert bool(refusals) == (lr > 1)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("weight", [None, "balanced"])
def test_a_table_gets_scikit_learns_model_with_a_free_intercept(classes, weight):
    x, y = saved(classes=classes)
    result = train("data=table data.path=rows.npz data.standardize=false data.holdout=0", class_weight=weight)
    assert (result["algorithm"], result["status"]) == ("newton", "converged") and result["steps"] <= 10
    solver = LogisticRegression(C=1 / (1e-3 * len(y)), solver="newton-cholesky", tol=1e-14, class_weight=weight)
    np.testing.assert_allclose(torchdec.load("run").probabilities(x), solver.fit(x, y).predict_proba(x), atol=1e-8)


def test_a_large_mean_is_not_shrunk_but_without_data_bias_the_objective_is_that_of_the_other_methods():
    x, _ = saved()
    np.savez("rows.npz", x=x, y=(y := 1e4 + x[:, 0]))
    train("data=table data.path=rows.npz data.standardize=false data.holdout=0 model=least_squares")
    np.testing.assert_allclose(torchdec.load("run").predict(x), Ridge(1e-3 * len(y)).fit(x, y).predict(x), rtol=1e-12)
    job = "data=file data.path=rows.npz model=least_squares model.bias=true l2=0.1"
    ours, theirs = (train(f"{job} algorithm={name}", name)["objective"] for name in ("newton", "mudag"))
    assert ours == pytest.approx(theirs, rel=1e-12)


@pytest.mark.parametrize(
    "method", ["mudag", "pmgt_saga", "allreduce model=mlp model.hidden=[] batch_size=60 steps=600"]
)
def test_class_weights_reach_every_kind_of_gradient(method):
    x, y = saved()
    np.savez("rows.npz", x=x, y=(y := y * (x[:, 1] > 0)))
    train(f"data=file data.path=rows.npz agents=2 l2=0.05 class_weight=balanced algorithm={method}")
    outputs = 1 + ("mlp" in method)  # two, of opposite signs, have half the penalty of their difference
    solver = LogisticRegression(C=outputs / (0.05 * len(y)), fit_intercept=False, class_weight="balanced", tol=1e-10)
    rows = np.column_stack([x, np.ones(len(x))]) if outputs == 2 else x
    expected = solver.fit(rows, y).predict_proba(rows)
    # A gap of 1e-8 at a curvature of 0.05 is a distance of 6e-4, and a probability moves by a quarter of x·w.
    np.testing.assert_allclose(torchdec.load("run").probabilities(x), expected, atol=6e-4)


def is_separable(x, y, classes):
    """Whether some direction raises a row's own class above another, and lowers none."""
    rows = np.column_stack([x, np.ones(len(x))])
    gains = np.array(
        [
            np.kron(own - other, row)
            for row, own in zip(rows, np.eye(classes)[y], strict=True)
            for other in np.eye(classes)
        ]
    )
    return -linprog(-gains.sum(0), -gains, np.zeros(len(gains)), bounds=(-1, 1)).fun > 1e-7


def test_a_run_stops_for_separation_exactly_where_linear_programming_finds_one():
    config, found = configured("data=table data.path=rows.npz data.holdout=0 l2=0 agents=2"), []
    for seed in range(40):
        classes, rng = 2 + seed % 2, np.random.default_rng(seed)
        x, y = saved(rows=12 + seed, classes=classes, seed=seed, spread=10.0 ** (seed % 5 - 2))
        x[:, 3] = (np.arange(len(y)) < rng.integers(1, 8)) if seed % 3 else x[:, 3]
        np.savez("rows.npz", x=x, y=(y := np.unique(y, return_inverse=True)[1]))
        result = run(config, Path(str(seed)), quiet=True)
        found.append(is_separable(x, y, y.max() + 1))
        assert ("separate" in (result["reason"] or "")) == found[-1], seed
        assert result["steps"] < 60 and (result["status"] == "converged") != found[-1]
        assert coefficients(seed)["std_error"].isna().any() == found[-1]
    assert 10 < sum(found) < 30


def test_the_separating_column_is_named_and_an_outlier_is_none():
    table = patients(200)
    table.assign(rare=table["ill"] * (table.index % 20 == 0)).to_csv("all.csv", index=False)
    result = train(study("ill"))
    assert result["reason"].startswith("'rare' separates") and result["steps"] < 20
    for k, late in enumerate([{"eval_every": 100}, {"deaths": {60: 0}}]):
        assert train(study("ill"), str(k), **late)["reason"] == result["reason"]
    table.assign(ward=table["ward"].mask(table["ill"].eq(1) & table["ward"].eq("general"), "heart")).to_csv("all.csv")
    with pytest.warns(UserWarning, match="has no name"):
        assert train(study("ill"), "ward")["reason"].startswith("'ward' separates")
    table.loc[table["ill"].idxmax(), "crp"] = 1e6
    table.to_csv("all.csv", index=False)
    assert train(study("ill"), "outlier")["status"] == "converged"


def test_a_collinear_or_constant_column_is_named_and_the_rest_is_fitted_without_it():
    table = patients(200)
    table.assign(months=12 * table["age"] + 6, dose=5).to_csv("all.csv", index=False)
    with pytest.warns(UserWarning) as caught:
        assert train(study("ill"))["steps"] <= 10
    assert [str(each.message).split(",")[0] for each in caught] == [
        "'months' is collinear with 'age'",
        "'dose' is the same in every row",
    ]
    lines = Path("run/coefficients.csv").read_text().splitlines(keepends=True)
    assert lines[-2:] == ["months,,,,,,,\n", "dose,,,,,,,\n"]
    Path("run/coefficients.csv").write_text("".join(lines[:-2]))
    assert_as_statsmodels(table, "ill")


def clustered(rank):
    return train(f"{study('grade')} data.group=patient agents=5")


def test_three_processes_that_split_the_groups_of_one_file_give_its_clustered_fit():
    (table := patients(80, visits=3)).to_csv("all.csv", index=False)
    spawn(3, clustered)
    assert_as_statsmodels(table, "grade", is_clustered=True)


@pytest.mark.parametrize("level", ["acute", "zoo"])
def test_the_fit_is_that_of_the_agents_that_are_left_even_if_a_level_has_left_with_one(level):
    table = patients(240)
    table.loc[:59, "ward"] = level
    table.to_csv("all.csv", index=False)
    with pytest.warns(UserWarning, match=f"'ward={level}' is the same in every row"):
        result = train(f"{study('ill')} agents=4 partition=contiguous", deaths={3: 0})
    ours = coefficients()
    assert result["status"] == "converged" and ours.loc[f"ward={level}"].isna().all()
    ours.drop(f"ward={level}").to_csv("run/coefficients.csv")
    assert_as_statsmodels(table[60:], "ill")
    assert pd.read_csv("run/sites.csv")["status"].tolist() == ["missing", *["took part"] * 3]


def test_a_column_that_becomes_collinear_by_a_loss_hands_its_weight_over():
    table = patients(240)
    table.assign(later=table["age"] + table["ill"].mask(table.index % 3 == 0, 2) * (table.index < 60)).to_csv(
        "all.csv", index=False
    )
    with pytest.warns(UserWarning, match="'later' is collinear with 'age'"):
        train(f"{study('ill')} agents=4 partition=contiguous", deaths={3: 0})
    coefficients().drop("later").to_csv("run/coefficients.csv")
    assert_as_statsmodels(table[60:], "ill")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("model=mlp", "a model that is not linear"),
        ("model=mlp force=true", "cannot be forced"),
        ("prox=l1", "does not support a prox"),
        ("topology=bernoulli", "this time-varying graph"),
        ("dtype=float32", "needs dtype=float64"),
        ("batch_size=4", "and all rows"),
        ("data=synthetic_regression model=least_squares data.features=2001", "2,001 parameters"),
    ],
)
def test_what_it_cannot_do_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        train(f"algorithm=newton {settings}")


def test_a_stored_run_predicts_what_it_did_and_resumes():
    shutil.copytree(ROOT / "tests/fixtures/table-format-2", ".", dirs_exist_ok=True)
    assert json.loads(Path("run/preprocessing.json").read_text())["format"] == 2
    found = torchdec.load("run").probabilities("rows.csv")[:, 1]
    np.testing.assert_allclose(found, np.loadtxt("expected/probabilities.txt"), rtol=1e-12)
    train(Path("settings.txt").read_text(), steps=4, resume=True)
    torch.testing.assert_close(weights(), weights("expected"), rtol=0, atol=1e-12)
