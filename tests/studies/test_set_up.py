"""What has left a site when it refuses, what is not refused, and what a latecomer brings."""

import html
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from sklearn.datasets import load_iris

from tests.links.sites import NAMES
from tests.studies.common import coefficients, design, patients, study
from tests.studies.test_loading import few, run_cases, site
from tests.studies.test_sites import Hub, crawls_until_all_are_back
from tests.support import train
from torchdec.training._roster import _checksum


def test_no_sum_has_left_any_site_when_one_refuses_rows_that_it_may_then_remove():
    """The sums of the next attempt would differ by those rows."""
    a, b = site(0), site(1)
    cases = {
        "two events": (a, b.assign(ill=few(2, 1, 0))),
        "twins": (a.assign(cough=a["smoker"]), b.assign(cough=few(2, "yes", few(4, "no", b["smoker"])))),
        "alone": (a.assign(double=2 * a["crp"]), b.assign(double=2 * b["crp"] + few(1, 5, 0))),
        "cut": (a, b, "", "data.rows=149"),
    }
    faults = ["the label is '1' in only 2 rows", "'smoker' and 'cough' set", "single out 1 of", "data.rows=149 leaves"]
    others, own = run_cases(cases)
    for name, fault in zip(cases, faults, strict=True):
        assert fault in own[name][0] and others[name][0].startswith("agent 1: it refused")
        sent = own[name][1] + others[name][1]
        assert "filled" in sent and "sums" not in sent and "surgery" not in sent


def test_sites_with_classes_of_their_own_are_not_refused_for_their_units():
    iris = load_iris(as_frame=True).frame.rename(columns={"target": "ill"})
    setosa, others = iris[:50], iris[50:]
    in_millimetres = iris[1::2].assign(**{"sepal width (cm)": 10 * iris["sepal width (cm)"]})
    net = ["model=mlp steps=1"] * 2
    for found in run_cases({"sorted": (setosa, others, *net), "mixed": (iris[::2], in_millimetres, *net)}):
        result, _, page = found["sorted"]
        assert result["classes"] == [0, 1, 2] and "their units are not compared" in page
        assert "'sepal width (cm)' seems to have other units" in found["mixed"][0]


def test_the_doubts_of_a_site_that_joins_late_are_in_every_report_once():
    for k in range(3):
        table = patients(150, k)
        table.assign(age=few(12, 999, table["age"])).to_csv(f"{k}.csv", index=False)
    with Hub(3, crawls_until_all_are_back, "timeout=10 steps=40").start(0, 1) as crew:
        crew.until(Path("2 live").exists)
        crew.start(2).until(Path("3 live").exists)
        Path("back").touch()
        assert [result["late_sites"] for result in crew.results()] == [["porto"]] * 3
    page = html.unescape(Path(NAMES[0], "report.html").read_text())
    assert [page.count(f"site {name} has a doubt about its table: 'age'") for name in NAMES[:3]] == [0, 1, 1]


@pytest.mark.filterwarnings("ignore:.*separat")
def test_under_class_weights_a_term_without_a_finite_value_is_empty_too():
    table = patients(300).drop(columns="patient")
    table.loc[table["ward"] == "surgery", "ill"] = 0
    table.to_csv("all.csv", index=False)
    train(f"{study('ill')} class_weight=balanced")
    ours, rest = coefficients(), table[table["ward"] != "surgery"]
    assert np.isnan(ours.loc["ward=surgery", "coefficient"]) and ours["std_error"].isna().all()
    weights = (1 / table["ill"].value_counts())[rest["ill"]].to_numpy()
    fit = sm.GLM(rest["ill"], design(rest), sm.families.Binomial(), var_weights=weights).fit(tol=1e-12)
    pd.testing.assert_series_equal(ours["coefficient"][fit.params.index], fit.params, atol=1e-4, check_names=False)


def test_the_checksum_that_a_site_tells_cannot_be_matched_by_guessing_its_one_test_row():
    """A partner may know the checksum of the training rows, and not those rows."""
    known = {"local_checksum": 7, "test_features": np.ones((1, 2)), "test_labels": torch.ones(1)}
    assert len({_checksum(SimpleNamespace(features=np.full((9, 2), k), **known)) for k in range(2)}) == 2
