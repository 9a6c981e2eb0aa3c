"""Studies in which a site is lost, comes back, or sleeps through the end."""

import html
import json
import os
import signal
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchdec
from tests.links.sites import NAMES, Named, link_process
from tests.studies.common import COLUMNS, assert_as_statsmodels, coefficients, design, patients, study
from tests.support import configured, train
from torchdec.optim.internal import Newton
from torchdec.training import _training
from torchdec.training._run import run
from torchdec.training.tasks import linear

PLACES = {"step": (Newton, "hold"), "tables": (_training, "findings"), "last sums": (linear, "coefficients")}


def site(agent, settings, place=None, victim=None):
    """The victim waits to be killed when it comes to this place, or sleeps there until the test wakes it."""
    owner, name = PLACES[place or "tables"]
    real, calls = getattr(owner, name), []

    def waiting(*arguments):
        calls.append(name)
        if agent == victim and len(calls) == (3 if place == "step" else 1):
            Path("held").touch()
            while not Path("woken").exists():
                time.sleep(0.01)
        return real(*arguments)

    job = f"{study('ill', f'{agent}.csv')} partition=local data.min_count=5 patience=1 {settings}"
    with (
        open(f"screen-{agent}", "w") as screen,
        mock.patch("sys.stdout", screen),
        mock.patch.object(owner, name, waiting),
    ):
        return run(configured(job), Path(NAMES[agent]))


def files(sites, has_gaps=False):
    tables = [patients(120 + 10 * k, k) for k in range(sites)]
    if has_gaps:
        tables[-1]["crp"] += 8
        for table in tables:
            table.loc[table.index % 5 == 0, "crp"] = np.nan
    for k, table in enumerate(tables):
        table.drop(columns="patient").to_csv(f"{k}.csv", index=False)
    return tables


def kill_when_held(crew, victim):
    crew.until(Path("held").exists)
    crew.kill(victim)


def assert_incomplete(result, agent, cause):
    stored = json.loads(Path(NAMES[agent], "result.json").read_text())
    assert result["status"] == stored["status"] == "incomplete" and cause in stored["reason"]
    screen, page = Path(f"screen-{agent}").read_text(), html.unescape(Path(NAMES[agent], "report.html").read_text())
    assert "incomplete after" in screen and cause in screen and "converged" not in screen + page
    assert "of 2 sites" in page and cause in page


def test_without_a_lost_site_the_table_is_that_of_the_others_and_with_it_again_that_of_all():
    tables = files(3, has_gaps=True)

    def expected(sites):
        rows = pd.concat(tables[:sites], ignore_index=True)
        x = design(rows.fillna({"crp": rows["crp"].mean()})).assign(**{"crp is missing": rows["crp"].isna() * 1.0})
        return rows, x, sm.Logit(rows["ill"], x).fit(disp=False, tol=1e-12)

    def assert_fit_of(sites):
        rows, x, fit = expected(sites)
        for name in NAMES[:sites]:
            ours = coefficients(name).loc[x.columns]
            np.testing.assert_allclose(ours[COLUMNS[:2]], np.column_stack([fit.params, fit.bse]), rtol=1e-7)
            np.testing.assert_allclose(torchdec.load(name).probabilities(rows)[:, 1], fit.predict(x), rtol=1e-7)

    with Named(3, site, "", "step", 2).start() as crew:
        kill_when_held(crew, 2)
        for agent, result in enumerate(crew.results()):
            assert_incomplete(result, agent, "site porto was lost at step")
        assert_fit_of(2)
        results = crew.start(arguments=["min_agents=3 resume=true"]).results()
    assert [result["status"] for result in results] == ["converged"] * 3
    assert_fit_of(3)


def test_a_site_that_comes_back_with_one_more_row_is_refused_and_the_others_say_why():
    files(3, has_gaps=True)
    with Named(3, site, "l2=0.05 min_agents=2", "step", 2) as crew:
        crew.start(0, 2).start(1, arguments=["l2=0.05 min_agents=2", "tables", 1])
        kill_when_held(crew, 2)
        Path("held").unlink()
        crew.until(Path("held").exists)  # the second site holds the study open
        pd.read_csv("2.csv").iloc[[0, *range(140)]].to_csv("2.csv", index=False)
        assert "the data of site porto differ" in crew.start(2, arguments=["l2=0.05 min_agents=2"]).outcome(2)
        crew.until(lambda: "refused site porto" in crew.log(0) + crew.log(1))
        Path("woken").touch()
        for agent, result in enumerate(crew.results()):
            assert_incomplete(result, agent, "site porto refused to take part (the data of site porto differ")
        assert_as_pooled()

        # With a site away, no checksum shows that the checkpoint is of other rows.
        pd.read_csv("1.csv").assign(ill=lambda table: 1 - table["ill"]).to_csv("1.csv", index=False)
        crew.start(0, 1, arguments=["l2=0.05 min_agents=2 resume=true timeout=4"]).results()
        assert_as_pooled("again")


def assert_as_pooled(out="run"):
    """The penalty acts on standardized columns, so nothing of a lost site may stay in the scaling."""
    pd.concat(map(pd.read_csv, ["0.csv", "1.csv"])).to_csv("all.csv", index=False)
    train(f"{study('ill')} l2=0.05", out)
    np.testing.assert_allclose(coefficients(NAMES[0])["coefficient"], coefficients(out)["coefficient"], rtol=1e-7)


@pytest.mark.parametrize("settings", ["min_agents=2", "min_agents=2 tol=0 steps=9"])
def test_a_site_that_is_started_again_at_the_tables_leaves_them_as_they_would_have_been(settings):
    tables = files(2)
    with Named(2, site, settings, "tables", 1).start() as crew:
        kill_when_held(crew, 1)
        results = crew.start(1, arguments=[settings]).results()
    assert [result["status"] for result in results] == ["finished" if "tol" in settings else "converged"] * 2
    for name in NAMES[:2]:
        assert_as_statsmodels(pd.concat(tables, ignore_index=True), "ill", out=name)


def test_a_site_that_sleeps_through_the_end_has_no_result_of_its_own():
    files(3)
    with Named(3, site, "timeout=8", "last sums", 2).start() as crew:
        crew.until(Path("held").exists)
        sleepers = [crew.processes[2].pid, link_process(crew.processes[2].pid)]
        try:
            for pid in sleepers:
                os.kill(pid, signal.SIGSTOP)
            Path("woken").touch()
            crew.until(Path(NAMES[0], "result.json").exists)
        finally:
            for pid in sleepers:
                os.kill(pid, signal.SIGCONT)
        for agent, result in enumerate(crew.results(0, 1)):
            assert_incomplete(result, agent, "site porto was lost at step")
        assert "NetworkError" in crew.outcome(2)
    assert not Path(NAMES[2], "coefficients.csv").exists()
