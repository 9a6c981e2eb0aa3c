"""report.html, in a real browser."""

import csv
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_auc_score

import torchdec
from tests.studies.common import coefficients, patients
from tests.support import train
from torchdec.training.reports.charts import calibration
from torchdec.training.tasks.ranking import ranking

ATTACK = "<img src=x onerror=document.title=1>"
QUIET = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


@pytest.fixture
def browser(tmp_path, monkeypatch):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET.split(), f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * is_root]:
        options.add_argument(f"--{flag}")
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_the_page_shows_a_users_words_as_text_and_its_charts_show_the_figures(browser):
    table = patients(400).drop(columns=["grade", "days"]).replace({"surgery": ATTACK})
    table = table.rename(columns={"age": "<script>", "crp": "=1+1", "ill": "</title><b>"})
    table.to_csv("all.csv", index=False)
    train("data=table data.path=all.csv l2=0 data.holdout=0")
    browser.get(Path("run/report.html").resolve().as_uri())

    def each(selector, value):
        return browser.execute_script(f"return [...document.querySelectorAll('{selector}')].map(e => {value})")

    assert browser.title == "Logistic regression of </title><b>"
    assert not each("script, img, b, link, a, iframe", "e.tagName") and not browser.get_log("browser")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    rows = {row[0]: row[1:] for row in each("tr", "[...e.cells].map(cell => cell.innerText)")[::-1]}
    ours = coefficients()
    assert rows[f"ward={ATTACK}"][0] == "reference" and rows["patient"][0].startswith("left out")
    assert float(rows["<script>"][0]) == pytest.approx(ours.loc["<script>", "coefficient"], rel=5e-3)  # three digits
    assert float(rows["=1+1"][1]) == pytest.approx(ours.loc["'=1+1", "std_error"], rel=5e-3)
    assert not any(name in browser.page_source for name in table["patient"])

    dots = each("td circle", "e.getBoundingClientRect().x")
    assert np.corrcoef(dots, ours.dropna()["coefficient"])[0, 1] > 0.9999
    points = np.array(each("figure polyline", "[...e.points].map(p => [p.x, p.y])")[0])
    x, y = ((points - points[0]) / (points[-1] - points[0])).T
    area = roc_auc_score(table["</title><b>"], torchdec.load("run").probabilities(table)[:, 1])
    # The curve ties the rows of a band. In each of up to 40 that errs by some 5 of the 40,000 pairs; four deviations.
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(area, abs=4 * 5 * 40**0.5 / 40_000)
    assert len(each("figure circle", "1")) == 10

    for name in ("coefficients.csv", "sites.csv"):
        with open(f"run/{name}", encoding="utf-8-sig") as file:
            assert not [cell for row in csv.reader(file) for cell in row if cell.startswith(("=", "+", "@"))]


def test_calibration_is_scikit_learns_by_tenths_and_a_point_never_has_few_rows():
    rng = np.random.default_rng(0)
    odds = rng.normal(size=500)
    labels = (odds > rng.logistic(size=500)).astype(int)
    y, x = calibration_curve(labels, expit(odds), n_bins=10, strategy="quantile")
    dots = re.findall(r'cx="(.*?)" cy="(.*?)"', calibration(ranking(odds, labels, None, 1).calibration))
    # On a square of side 240, to a tenth of a pixel.
    np.testing.assert_allclose(np.array(dots, float), np.column_stack([48 + 240 * x, 250 - 240 * y]), atol=0.051)
    few = ranking(odds[:47], labels[:47], None, 1)
    sizes = np.diff(few.roc.x * (labels[:47] == 0).sum() + few.roc.y * labels[:47].sum()).round()
    assert len(sizes) == 4 and sizes.min() >= 10 and sizes.sum() == 47
    assert few.auc == pytest.approx(roc_auc_score(labels[:47], odds[:47]), rel=1e-12)
    # All in one band. The documented error of 0.005 on a hundred rows grows as they get fewer.
    assert ranking(odds[:15], odds[:15] > 0, lambda tensor: tensor, min_count=5).auc > 1 - 0.005 * 100 / 15


@pytest.mark.parametrize("model", ["logistic", "least_squares"])
def test_no_effect_at_all_has_a_page(model):
    Path("all.csv").write_text("arm,y\n" + "".join(f"{k % 2},{int(k < 20)}\n" for k in range(60)))
    train(f"data=table data.path=all.csv data.holdout=0 model={model}")
    assert abs(coefficients().loc["arm", "coefficient"]) < 1e-12 and "<svg" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    "job",
    ["data=digits steps=2", "data=digits model=mlp steps=2", "data=synthetic_regression model=least_squares steps=0"],
)
def test_runs_on_other_data_have_a_page_and_linear_ones_coefficients(job):
    train(job)
    assert "Performance" in Path("run/report.html").read_text()
    assert Path("run/coefficients.csv").exists() != ("mlp" in job)
