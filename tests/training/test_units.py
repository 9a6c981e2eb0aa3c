"""A fit and its verdict do not depend on the units of the labels or the columns."""

import csv
from pathlib import Path

import numpy as np
import pytest

from tests.support import train, weights
from torchdec import InputError, cli

FILE = "data=file data.path=rows.csv model=least_squares agents=4"
TABLE = "data=table data.path=rows.csv data.holdout=0 model=least_squares l2=0 agents=4"


def problem(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, 3))
    return rng, x, x @ rng.normal(size=3) + rng.normal(size=80) * 10 ** rng.uniform(-2, 0)


def fit(settings, x, y, out):
    np.savetxt("rows.csv", np.c_[x, y], delimiter=",", header="a,b,c,y", comments="")
    return train(settings, str(out))


def best_r2(x, y):
    return 1 - np.linalg.lstsq(x, y)[1][0] / len(y) / y.var()


@pytest.mark.parametrize(
    ("seed", "settings"),
    [(0, FILE), (1, f"{FILE} algorithm=mudag"), (2, f"{FILE} algorithm=pmgt_saga"), (3, f"{FILE} dtype=float32")],
)
def test_the_labels_unit_changes_neither_the_steps_nor_r2(seed, settings):
    rng, x, y = problem(seed)
    results = [fit(settings, x, y * scale, scale) for scale in (1, 1e-8, 1e8, 10 ** rng.uniform(-8, 8))]
    assert {(each["status"], each["steps"]) for each in results} == {("converged", results[0]["steps"])}
    for each in results:
        assert each["train_r2"] == pytest.approx(best_r2(x, y), abs=each["tol"])


@pytest.mark.parametrize(("seed", "method"), [(0, ""), (1, "algorithm=gradient_tracking"), (2, "algorithm=mudag")])
def test_nor_do_the_units_of_a_tables_columns(seed, method):
    rng, x, y = problem(seed)
    best = best_r2(np.c_[x, np.ones(len(x))], y)
    for k, scales in enumerate([[1e-8, 1, 1e8, 1e-8], [1e8, 1e8, 1e-8, 1e8], *10 ** rng.uniform(-8, 8, (2, 4))]):
        result = fit(f"{TABLE} {method}", x * scales[:3], y * scales[3], k)
        assert result["status"] == "converged" and result["train_r2"] == pytest.approx(best, abs=1e-8)


def test_labels_far_from_0_are_fitted_as_closely_as_their_spread_asks():
    _, x, y = problem(0)
    result = fit(f"{TABLE} algorithm=nids", x, y + 1e6, "run")
    assert result["status"] == "converged"
    assert result["train_r2"] == pytest.approx(best_r2(np.c_[x, np.ones(len(x))], y), abs=1e-8)
    penalised = "data=table data.path=rows.csv data.holdout=0 model=least_squares agents=4 prox=l1 prox.weight=1e-4"
    near, far = (fit(penalised, x, y + offset, offset)["train_r2"] for offset in (0, 1e6))
    assert far == pytest.approx(near, abs=1e-8) and near > result["train_r2"] - 1e-3
    assert fit(f"{FILE} algorithm=nids", x, y + 1e6, "no intercept")["status"] == "converged"


@pytest.mark.parametrize("offset", [1e5, 1e6])
def test_slopes_are_fitted_where_the_model_cannot_reach_the_labels_mean(offset):
    _, x, y = problem(0)
    result = fit(f"{FILE} data.standardize=true", x, y + offset, "run")
    slopes = np.linalg.lstsq((x - x.mean(0)) / x.std(0), y)[0]
    assert result["status"] == "converged" and weights()["weight"][0].numpy() == pytest.approx(slopes, abs=1e-2)


@pytest.mark.parametrize("prox", ["l2_ball prox.radius=100", "l1_ball prox.radius=100", "group_lasso prox.weight=1e-9"])
def test_a_huge_column_hides_no_other_from_the_optimum_under_a_prox(prox):
    _, x, y = problem(1)
    result = fit(f"{FILE} steps=100 tol=1e-8 prox={prox}", x * [1e8, 1, 1], y, "run")
    assert result["status"] == "finished"
    assert result["suboptimality"] / result["loss_unit"] == pytest.approx(best_r2(x, y) - result["train_r2"], abs=1e-6)


def test_or_else_no_verdict_is_given():
    _, x, y = problem(1)
    with pytest.raises(InputError, match=r"scales differ too much .* set data\.standardize=true"):
        fit(f"{FILE} prox=nuclear_norm", x * [1e8, 1, 1], y, "run")
    assert fit(f"{FILE} prox=nuclear_norm", x * [1e-8, 1e-8, 0], y * 1e8, "run")["status"] == "converged"


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_column_that_is_too_small_to_be_learnt_in_time_is_not_called_converged(scale):
    _, x, y = problem(1)
    result = fit(f"{FILE} steps=500 tol=1e-8", x * [1e-8, 1, 1], y * scale, "run")
    assert result["status"] == "finished" and result["train_r2"] < best_r2(x, y) - 0.01


def test_too_long_a_step_diverges_as_early_in_any_unit():
    _, x, y = problem(2)
    results = [fit(f"{FILE} algorithm.lr=2", x, y * scale, scale) for scale in (1, 1e-8, 1e8)]
    assert {(each["status"], each["steps"]) for each in results} == {("diverged", results[0]["steps"])}


@pytest.mark.filterwarnings("ignore:.* has no checkpoint yet")
@pytest.mark.parametrize("more", ["", "model.bias=true", "out=run resume=true"])
def test_the_usual_l2_is_refused_where_it_would_swamp_the_features(more):
    _, x, y = problem(3)
    settings = f"data=file data.path=rows.csv agents=4 {more}"
    with pytest.raises(InputError, match=r"hold every coefficient near 0; set data\.standardize=true"):
        fit(settings, x * 1e-5, y > 0, "run")
    assert fit(f"{settings} data.standardize=true", x * 1e-5, y > 0, "run")["train_accuracy"] > 0.8


def test_an_experiments_summary_counts_to_the_same_tolerance(command, figures):
    _, x, y = problem(4)
    Path("experiment").mkdir()
    plan = "comparison: {curves: {nids: algorithm=nids}, panels: {ring: {settings: eval_every=1}}}"
    Path("experiment/own.yaml").write_text(f"# @package _global_\n{plan}\n")
    steps = []
    for scale in (1, 1e-8):
        np.savetxt("rows.csv", np.c_[x, y * scale], delimiter=",")
        assert command(cli.train, "--config-dir", ".", "experiment=own", *FILE.split(), f"out={scale}")[0] == 0
        with open(f"{scale}/summary.csv") as file:
            steps.append(int(next(csv.DictReader(file))["step"]))
    assert steps[0] == steps[1] > 5
