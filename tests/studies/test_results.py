"""coefficients.csv, the scores, sites.csv and the predictions."""

import csv
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn import metrics

import torchdec
from tests.studies.common import assert_as_statsmodels, coefficients, patients, study
from tests.support import ROOT, spawn, train, weights
from torchdec import InputError, cli

PLAIN = "data=table data.path=all.csv data.label=ill data.ignore=[grade,days]"


@pytest.fixture
def said(monkeypatch, capsys):
    def call(entry, words):
        monkeypatch.setattr(sys, "argv", ["command", *words.split()])
        entry()
        return "".join(capsys.readouterr())

    return call


@pytest.mark.parametrize("label", ["ill", "grade", "days"])
@pytest.mark.parametrize("extra", ["", "data.group=patient", "data.standardize=false"])
def test_the_table_is_that_of_statsmodels(label, extra):
    (table := patients(100, visits=3)).to_csv("all.csv", index=False)
    assert train(f"{study(label)} {extra}")["steps"] <= 10
    assert_as_statsmodels(table, label, is_clustered="group" in extra)
    ours = coefficients()
    odds = np.exp(ours["coefficient"].mask((ours.index == "intercept") | (label == "days")))
    np.testing.assert_allclose(ours["odds_ratio"], odds, rtol=1e-12)
    assert ours.get("class", pd.Series()).tolist() == (["b"] * 7 + ["c"] * 7) * (label == "grade")


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ("", "set l2=0"),
        ("algorithm=apd l2=0 steps=30", "set algorithm=newton"),
        ("l2=0 prox=l1 steps=30", "set prox=none"),
        ("l2=0 class_weight=balanced", "leave class_weight out"),
        ("l2=0 model=least_squares", "set model=logistic"),
        ("l2=0 steps=2", "leave steps and tol unset"),
        ("l2=0 model.bias=false", "set model.bias=true"),
    ],
)
def test_without_valid_errors_the_run_says_how_to_get_them_and_the_coefficients_give_its_predictions(
    said, settings, cure
):
    table = patients(150)
    table.loc[:20, "crp"], table.loc[10:30, "ward"] = np.nan, None
    table.to_csv("all.csv", index=False)
    (line,) = [line for line in said(cli.train, f"{PLAIN} {settings} out=run").splitlines() if "standard err" in line]
    ours = coefficients()
    assert "no standard errors" in line and cure in line and ours[["std_error", "p", "ci_low"]].isna().all(axis=None)
    fill = torchdec.load("run")._stored.recipe["plan"][2]["fill"]
    x = pd.get_dummies(table, prefix_sep="=", columns=["ward"]).assign(intercept=1, smoker=table["smoker"] == "yes")
    x[["crp is missing", "ward is missing"]] = table[["crp", "ward"]].isna()
    margins = x.fillna({"crp": fill})[ours.index].to_numpy(float) @ ours["coefficient"].to_numpy()
    chances = np.clip((margins + 1) / 2, 0, 1) if "least" in settings else expit(margins)
    np.testing.assert_allclose(torchdec.load("run").probabilities(table)[:, 1], chances, atol=1e-12)


def test_a_rare_outcome_is_not_hidden_by_the_accuracy(said):
    known, new = (patients(600, seed).assign(ill=lambda t: t["ill"] * (t.index % 6 == 0)) for seed in (0, 1))
    known.to_csv("all.csv", index=False)
    new.to_csv("new.csv", index=False)
    text = said(cli.train, f"{PLAIN} data.test_path=new.csv out=plain")
    assert f"0 of the {new['ill'].sum()} with '1'; class_weight=balanced" in text
    result = train(f"{PLAIN} data.test_path=new.csv class_weight=balanced")
    guesses = torchdec.load("run").predict(new)
    assert result["test_sensitivity"] == metrics.recall_score(new["ill"], guesses) > 0.5
    assert result["test_specificity"] == metrics.recall_score(new["ill"], guesses, pos_label=0)
    assert result["test_baseline_accuracy"] == (new["ill"] == 0).mean()
    with pytest.raises(InputError, match="class_weight was balanced and is now None"):
        train(f"{PLAIN} data.test_path=new.csv", resume=True)


def at_its_site(rank, label):
    job = f"{study(label, f'{rank}.csv')} data.test_path=new-{rank}.csv"
    return train(f"{job} partition=local data.min_count=1", label)


def all_labels(rank):
    return {label: at_its_site(rank, label) for label in ("ill", "grade", "days")}


def test_each_sites_figures_and_those_of_all_are_scikit_learns():
    known, new = [patients(90 + 40 * k, k) for k in range(2)], [patients(50, 5 + k) for k in range(2)]
    known[1].loc[:15, "crp"] = new[1].loc[:2, "crp"] = np.nan
    for k in range(2):
        known[k].to_csv(f"{k}.csv", index=False)
        new[k].to_csv(f"new-{k}.csv", index=False)
    results = spawn(2, all_labels)[1]
    for label, result in results.items():
        sites, predictor = pd.read_csv(f"{label}/sites.csv"), torchdec.load(label)
        assert sites[["rows", "test_rows", "missing in crp"]].to_numpy().tolist() == [[140, 50, 0], [180, 50, 19]]
        for found, rows in zip([*sites.to_dict("records"), result], [*new, pd.concat(new)], strict=True):
            y, guesses = rows[label], predictor.predict(rows)
            if label == "days":
                expected = {"rmse": metrics.root_mean_squared_error(y, guesses), "r2": metrics.r2_score(y, guesses)}
            else:
                average = "binary" if label == "ill" else "macro"
                expected = {"accuracy": (y == guesses).mean(), "baseline_accuracy": y.value_counts().max() / len(y)}
                expected["sensitivity"] = metrics.recall_score(y, guesses, average=average)
            assert {name: found[f"test_{name}"] for name in expected} == pytest.approx(expected, rel=1e-9)
    sites, both = pd.read_csv("ill/sites.csv"), [pd.concat(pair) for pair in zip(known, new, strict=True)]
    assert sites["outcome=1"].tolist() == [rows["ill"].sum() for rows in both]
    areas = [metrics.roc_auc_score(rows["ill"], torchdec.load("ill").probabilities(rows)[:, 1]) for rows in new]
    assert sites["test_auc"].tolist() == pytest.approx(areas, rel=1e-12)
    assert pd.read_csv("days/sites.csv")["mean_outcome"].tolist() == pytest.approx([t["days"].mean() for t in both])


def test_every_row_has_a_line_with_its_kept_cells_as_they_are_written(said):
    table = patients(60).assign(patient=["007", "=A1", "1.50", *map(str, range(57))])
    table.to_csv("all.csv", index=False)
    train("data=table data.path=all.csv data.label=grade data.positive=[b,c] data.ignore=[patient,ill,days]")
    expected = torchdec.load("run").probabilities(table)[:, 1]
    lines = table.assign(ward=table["ward"].str.upper()).to_csv(index=False).splitlines()
    lines[5] = "," * 7
    Path("new.csv").write_text("\n".join([*lines, ",,,,,,,", ""]))
    text = said(cli.predict, "run new.csv --keep patient --keep 3")
    right = ((expected > 0.5) == (table["grade"] != "a")).drop(4)
    assert "line 6: rows without any value" in text and f"accuracy {right.mean():.4f} on the 59 rows" in text
    with open("predictions.csv") as file:
        header, *rows = csv.reader(file)
    assert header == ["patient", "ward", "prediction", "probability_0", "probability_1"]
    assert [row[0] for row in rows] == ["007", "'=A1", "1.50", "0", "", *map(str, range(2, 57))]
    np.testing.assert_allclose(np.delete([float(row[-1]) for row in rows], 4), np.delete(expected, 4), rtol=1e-12)


def test_new_rows_have_the_codes_units_and_either_names_of_the_training_file():
    Path("all.csv").write_text("Gewicht,y\n" + "".join(f"{k % 9 or 999},{k % 9 // 5}\n" for k in range(50)))
    train("data=table data.path=all.csv data.names=[mass,y] data.header=true data.missing_values=[999]")
    predictor = torchdec.load("run")
    expected = predictor.probabilities([[3.0], [np.nan], [7.0]])
    np.testing.assert_array_equal(predictor.probabilities(np.array([[3], [999], [7]])), expected)
    for text in ("Gewicht\n3\n999\n7\n", "mass,y\n3%,0\n999%,1\n7%,0\n", "3\n999.0\n7\n"):
        Path("new.csv").write_text(text)
        np.testing.assert_array_equal(predictor.probabilities("new.csv"), expected)
    Path("new.csv").write_text("3\n\n7\n")
    with pytest.warns(UserWarning, match="line 2: rows without any value"):
        np.testing.assert_array_equal(predictor.probabilities("new.csv"), expected)


def test_a_released_run_on_a_table_that_is_now_read_otherwise_predicts_the_same_and_resumes_twice():
    shutil.copytree(ROOT / "tests/fixtures/misread-table-format-1", ".", dirs_exist_ok=True)
    found = torchdec.load("run").probabilities("rows.csv")[:, 1]
    np.testing.assert_allclose(found, np.loadtxt("expected/probabilities.txt"), rtol=1e-12)
    job = Path("settings.txt").read_text()
    for steps in (15, 20):
        result = train(job, steps=steps, resume=True)
    torch.testing.assert_close(weights(), weights("expected"), rtol=0, atol=1e-12)
    assert result["algorithm"] == "mudag" and len(result["columns"]) > 30
    assert train(job, "new")["columns"] == ["ef", "ward=heart", "ward=surgery"]
