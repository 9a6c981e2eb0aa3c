"""The table of coefficients where a term has no finite value, and on the screen."""

import io
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.studies.common import COLUMNS, coefficients, design, patients, study
from tests.support import configured
from torchdec.training._run import run


def screen(settings, encoding="utf-8", out="run"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with mock.patch("sys.stdout", stream):
        run(configured(settings), Path(out))
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize("quiet", ["A", "C"])
def test_a_centre_without_events_leaves_the_other_terms_their_errors(quiet):
    table = patients(300).drop(columns="patient").assign(centre=np.repeat(["A", "B", "C"], 100))
    table.loc[table["centre"] == quiet, "ill"] = 0
    table.to_csv("all.csv", index=False)
    text, ours = screen(study("ill")), coefficients()
    rest = table[table["centre"] != quiet]
    fit = sm.Logit(rest["ill"], design(rest).assign(**{"centre=B": (rest["centre"] == "B") * 1.0})).fit(disp=False)
    # If the reference level has no events, nothing that is compared with it is finite.
    unbounded = ["intercept", "centre=B", "centre=C"] if quiet == "A" else ["centre=C"]
    finite = fit.params.index.difference(unbounded)
    expected = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()], axis=1)
    # The run stops when the separated rows hold 1e-7 of the loss, and by so much they pull.
    np.testing.assert_allclose(ours.loc[finite, COLUMNS], expected.loc[finite], atol=1e-5)
    assert ours.loc[unbounded].isna().all(axis=None)
    assert re.findall(r"(\S+) +not finite", text) == unbounded


def test_a_class_that_one_centre_lacks_leaves_the_other_class_its_term():
    table = patients(400).drop(columns="patient").assign(centre=np.repeat(["A", "B"], 200))
    table.loc[(table["centre"] == "B") & (table["grade"] == "c"), "grade"] = "b"
    table.to_csv("all.csv", index=False)
    screen(study("grade"))
    ours = coefficients().drop(["ward=general", "centre=A"], errors="ignore")
    x = design(table).assign(centre=(table["centre"] == "B") * 1.0)
    with pytest.warns(Warning, match="converge"):
        fit = sm.MNLogit(table["grade"], x).fit(disp=False, maxiter=22)
    expected = np.column_stack([np.asarray(each).T.ravel() for each in (fit.params, fit.bse)])
    expected[-1] = np.nan
    np.testing.assert_allclose(ours[COLUMNS[:2]], expected, atol=1e-5)


@pytest.mark.parametrize("label", ["ill", "days"])
def test_an_interval_has_the_digits_that_tell_its_ends_apart_and_the_intercept_no_odds_ratio(label):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"pulse": rng.normal(0, 80, 20_000).round(1), "year": rng.integers(1990, 1993, 20_000)})
    risk = 0.02 * table["pulse"] - 0.5 * (table["year"] - 1991)
    outcomes = {"ill": (risk > rng.logistic(size=20_000)) * 1, "days": risk + rng.normal(0, 1e-3, 20_000), "grade": 0}
    table.assign(**outcomes).to_csv("all.csv", index=False)
    text, ours = screen(study(label)), coefficients()
    ends = ours.loc["pulse", ["ci_low", "ci_high"]].to_numpy(float)
    ends = np.exp(ends) if label == "ill" else ends
    shown = np.array(re.search(r"pulse .* (\S+) to (\S+)", text).groups(), float)
    np.testing.assert_allclose(shown, ends, rtol=0, atol=(ends[1] - ends[0]) / 6)
    assert np.isnan(ours.loc["intercept", "odds_ratio"])
    assert not re.search(r"\binf\b", text + Path("run/report.html").read_text())


def test_any_screen_takes_any_name_of_a_term():
    wards = np.array(["Malmö", "\x1b[2Jwiped", "lorem ipsum " * 2000])[np.arange(150) % 3]
    patients(150).drop(columns="patient").assign(ward=wards).to_csv("all.csv", index=False)
    text = screen(study("ill"), "ascii")
    assert r"ward=Malm\xf6" in text and "ward=lorem ipsum" in text and "\x1b" not in text and len(text) < 4000
    assert coefficients().index.str.len().max() > 20_000


def test_only_a_study_speaks_of_standard_errors_and_it_names_no_cure_that_is_refused():
    assert "standard errors" not in screen("steps=2", out="plain") + Path("plain/report.html").read_text()
    values = np.random.default_rng(0).integers(0, 10, (20, 2001))
    pd.DataFrame(values).add_prefix("x").assign(x2000=np.arange(20) % 2).to_csv("wide.csv", index=False)
    text = screen("data=table data.path=wide.csv data.label=x2000 l2=0 steps=1 agents=2")
    assert "at most 2,000 parameters, and this model has 2,001" in text and "algorithm=newton" not in text
