"""What is shown and sent in an evaluation and at the end keeps to data.min_count."""

import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score

import torchdec
from tests.studies.common import patients, study
from tests.support import configured, metrics, spawn, train
from torchdec.network.transport.members import Members
from torchdec.training.tasks.ranking import ranking

SCORING = {"_summary", "scores", "ranking"}


def site(rank, cases):
    """For each case the result, and the whole numbers that this site has added to a total of the scores."""
    found, add = [], Members.sum

    def adding(members, tensor):
        callers, frame = set(), sys._getframe()
        while frame := frame.f_back:
            callers.add(frame.f_code.co_name)
        if callers & SCORING:
            sent.update(each for each in tensor[tensor != 0].tolist() if each % 1 == 0)
        return add(members, tensor)

    job = f"{study('ill')} partition=local data.min_count=5 data.missing=drop"
    for case in cases:
        sent, path = set(), "gaps.csv" if (case, rank) == ("gaps", 1) else f"{rank}.csv"
        data = configured(job).data | {"path": path, "test_path": f"{case}-{rank}.csv"}
        with mock.patch.object(Members, "sum", adding):
            found.append((train(job, case, data=data), sent))
    return found


def held_out(rng, ill, well):
    rows = patients(400, int(rng.integers(100, 1000))).drop(columns="patient")
    return pd.concat([rows[rows["ill"] == 1][:ill], rows[rows["ill"] == 0][:well]])


def test_no_small_count_is_sent_or_follows_from_what_is_shown():
    rng, usual = np.random.default_rng(0), (60, 70)
    cases = {"plenty": usual, "events": (2, 70), "rows": (1, 2), "errors": (8, 70), "gaps": usual}
    tests = {
        case: [held_out(rng, *usual), held_out(rng, *sizes), held_out(rng, 70, 70)] for case, sizes in cases.items()
    }
    for rank in range(3):
        patients(150 + 10 * rank, rank).drop(columns="patient").to_csv(f"{rank}.csv", index=False)
        for case, parts in tests.items():
            parts[rank].to_csv(f"{case}-{rank}.csv", index=False)
    pd.read_csv("1.csv").assign(crp=lambda table: table["crp"].mask(table.index < 3)).to_csv("gaps.csv", index=False)
    everyone = spawn(3, site, list(cases))
    for own in everyone:
        assert own[0][1] > {5}
        assert all(not sent & {1, 2, 3, 4} for _, sent in own), [sorted(sent)[:4] for _, sent in own]
    results = {case: result for case, (result, _) in zip(cases, everyone[0], strict=True)}
    sites = {case: pd.read_csv(f"{case}/sites.csv") for case in cases}

    def hidden(case, column):
        return sites[case][column].isna().tolist()

    def told(case):
        names = ("accuracy", "baseline_accuracy", "auc", "sensitivity")
        return [name for name in names if results[case][f"test_{name}"] is not None]

    rows = pd.concat(tests["plenty"])
    assert len(told("plenty")) == 4 and not sites["plenty"].isna().any(axis=None)
    assert results["plenty"]["test_accuracy"] == (torchdec.load("plenty").predict(rows) == rows["ill"]).mean()

    assert hidden("events", "outcome=1") == hidden("events", "outcome=0") == [True, True, False]
    assert told("events") == ["accuracy"] and hidden("events", "test_baseline_accuracy") == [False, True, False]
    page = Path("events/report.html").read_text()
    assert "scores are withheld" in page and "<figure>" not in page and not re.search(r">\s*132\s*<", page)

    assert hidden("rows", "rows") == hidden("rows", "test_rows") == [True, True, False] and not told("rows")
    assert not any("test_accuracy" in row for row in metrics("rows"))

    assert told("errors") == ["accuracy", "baseline_accuracy", "auc"]
    assert hidden("errors", "test_sensitivity") == hidden("errors", "test_specificity") == [False, True, False]

    for column in ("missing in crp", "missing_values", "rows_left_out"):
        assert hidden("gaps", column) == [True, True, False]


def test_one_file_hides_a_second_agents_outcomes_too():
    table = patients(240).drop(columns="patient")
    table.loc[:79, "ill"] = (table.index[:80] < 2).astype(int)
    table.to_csv("all.csv", index=False)
    train(f"{study('ill')} agents=3 partition=contiguous data.min_count=5")
    sites = pd.read_csv("run/sites.csv")
    for column in ("outcome=0", "outcome=1", "train_baseline_accuracy", "train_auc"):
        assert sites[column].isna().tolist() == [True, True, False]


def pooled(parts, min_count):
    """The ranking over these sites' rows, and all that they have sent. Each pass settles one more total."""
    totals = []
    while True:
        sent = [[] for _ in parts]

        def adder(own):
            return lambda tensor: own.append(tensor.clone()) or [*totals, *[tensor] * 9][len(own) - 1]

        found = [ranking(*part, adder(own), min_count) for part, own in zip(parts, sent, strict=True)]
        if len(totals) == len(sent[0]):
            return found[0], sent
        totals.append(sum(own[len(totals)] for own in sent))


@pytest.mark.parametrize(("rows", "error"), [(100, 0.01), (1000, 0.001)])
def test_the_auc_over_sites_is_as_close_as_documented_and_no_band_has_a_small_cell(rows, error):
    rng = np.random.default_rng(rows)
    for _ in range(4):
        labels = (np.arange(rows) % 10 < 3).astype(int)
        odds = rng.normal(size=rows) + 1.2 * labels - 1
        parts = [(odds[k::3], labels[k::3]) for k in range(3)]
        found, sent = pooled(parts, 5)
        assert found.auc == pytest.approx(roc_auc_score(labels, odds), abs=error)
        numbers = torch.cat([tensor[tensor != 0].double() for own in sent for tensor in own])
        assert not torch.isin(numbers, torch.arange(1.0, 5.0).double()).any()
    # Without blurring, only log odds within 0.2% tie: with 512 bins an octave, under one pair in a thousand.
    assert pooled(parts, 1)[0].auc == pytest.approx(roc_auc_score(labels, odds), abs=5e-4)
