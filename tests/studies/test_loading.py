"""Studies from their files to their reports: what all sites are told, and what they refuse."""

import html
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import torchdec
from tests.studies.common import assert_as_statsmodels, coefficients, patients, study
from tests.studies.test_sites import Hub, as_text, recorded
from tests.support import ROOT, spawn, train, weights
from torchdec import InputError
from torchdec.data import Data

STUDY = "data=table partition=local data.label=ill l2=0 data.holdout=0"


def site(k, **columns):
    return patients(150, k).drop(columns=["patient", "grade", "days"]).assign(**columns)


def in_folders(rank, settings):
    """For each case: the result or the error, all that this site has sent, and its report."""
    found = {}
    for name, own in settings.items():
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(name)
            patch.setenv("LOCAL_RANK", "0")  # each is a host, with a folder of its own
            outcome, sent, *_ = recorded(rank, f"{STUDY} {own[rank]}")
            page = Path(f"run-{rank}/report.html")
            found[name] = outcome, as_text(sent), html.unescape(page.read_text()) if page.exists() else None
    return found


def run_cases(cases):
    """Each has two tables, and perhaps settings for each."""
    for name, case in cases.items():
        Path(name).mkdir(exist_ok=True)
        for k in range(2):
            case[k].to_csv(f"{name}/{k}.csv", index=False)
    return spawn(2, in_folders, {name: case[2:] or ("", "") for name, case in cases.items()})


def few(count, value, usual):
    return np.where(np.arange(150) < count, value, usual)


def test_by_default_no_sum_rests_on_few_rows_and_all_sites_learn_who_refused():
    a, b = site(0), site(1)
    rare = b.assign(ward=few(1, "fibrosis", b["ward"]))
    gaps = {"age": few(9, np.nan, b["age"]), "crp": few(10, np.nan, b["crp"])}
    cases = {
        "one patient": (a, rare),
        "told by the other": (a.assign(ward=few(20, "x", a["ward"])), b.assign(ward=[*"xxyyzz", *b["ward"][6:]])),
        "marks": (a, b.assign(**gaps)),
        "outcome": (a, b.assign(ill=few(2, 1, 0))),
        "tiny": (a, b[:3]),
        "allowed": (a, rare, "l2=0.01", "l2=0.01 data.min_count=1"),
    }
    faults = ["'fibrosis' in only 1 row", "'ward=x' sets 2 rows apart", "'age is missing' and 'crp is missing' set 1"]
    faults += ["the label is '1' in only 2 rows", "fewer training rows than data.min_count=5"]
    others, own = run_cases(cases)
    for name, fault in zip(cases, faults, strict=False):
        assert fault in own[name][0] and "data.min_count=" in own[name][0]
        assert others[name][0].startswith("agent 1: it refused") and "data.min_count" in others[name][0]
        assert fault not in own[name][1] and "fibrosis" not in own[name][1]
    assert "sums" not in own["one patient"][1] and "sums" in own["allowed"][1]
    assert "'ward=fibrosis'" in str(others["allowed"][0]["columns"])
    assert yaml.safe_load(Path("allowed/run-0/config.yaml").read_text())["data"]["min_count"] == 5


def with_a_tiny_site(agent):
    with pytest.raises(InputError) as refusal:
        train(f"{STUDY} data.path={agent}.csv min_agents=3", f"run-{agent}")
    return str(refusal.value)


def test_over_links_a_refusal_stops_every_site_with_its_name_and_cause():
    for k, table in enumerate([site(0), site(1), site(2)[:3]]):
        table.to_csv(f"{k}.csv", index=False)
    with Hub(3, with_a_tiny_site).start() as crew:
        *others, own = crew.results()
    assert all(said.startswith("site porto: it refused") and "fewer training rows" in said for said in others)
    assert own.startswith("2.csv has fewer training rows")


def test_every_report_says_what_was_left_out_doubted_or_merged_and_misread_tables_are_refused():
    a, b = site(0), site(1)
    stages = ["I"] * 4 + ["IV"] * 4 + ["II", "III"] * 71
    days = [each.assign(ill=patients(150, k)["days"]) for k, each in enumerate((a, b))]
    cases = {
        "extra": (a, b.assign(hiv=few(15, "positive", "negative"))),
        "plain": (a[["age", "ill"]], b[["age", "crp", "ill"]], *["data=file"] * 2),
        "ignored": (a, b, "", "data.ignore=[crp]"),
        "code": (a, b.assign(age=few(12, 999, b["age"]))),
        "merged": (a.assign(stage=stages), b.assign(stage=stages)),
        "reversed": (a.assign(ill=a["ill"] + 1), b.assign(ill=b["ill"] + 1), "data.positive=2", "data.positive=1"),
        "months": (a, b.assign(age=12 * b["age"])),
        "hours": (days[0], days[1].assign(ill=24 * days[1]["ill"]), *["model=least_squares"] * 2),
    }
    for k, found in enumerate(run_cases(cases)):
        assert_as_statsmodels(
            pd.concat([patients(150, 0), patients(150, 1)], ignore_index=True), "ill", out=f"extra/run-{k}"
        )
        assert "hiv" not in found["extra"][1] and "lacks or withholds: 1 at agent 1" in found["extra"][2]
        assert found["plain"][0]["columns"] == ["age"] and "crp" not in found["plain"][1]
        assert ["'crp' is left out, as agent 1 lacks or withholds it", "ignored"][k] in found["ignored"][2]
        assert ["agent 1 has a doubt about its table: 'age'", "999 in column 1"][k] in found["code"][2]
        assert "merged, however unlike, into the one term 'stage=(other than II, III)'" in found["merged"][2]
        assert "stage=(other than II, III)" in coefficients(f"merged/run-{k}").index
        assert "read their labels in different ways" in found["reversed"][0]
        assert "'age' seems to have other units" in found["months"][0]
        assert "'label' seems to have other units" in found["hours"][0]


def test_an_old_run_does_not_send_its_ids_again_or_lend_its_rules_to_a_new_site():
    tables = [site(k, ref=np.repeat([f"R{k}x{n}" for n in range(30)], 5)) for k in range(2)]
    stored = yaml.safe_load((ROOT / "tests/fixtures/misread-table-format-1/run/config.yaml").read_text())
    for folder in ("both/run-0", "both/run-1", "sent/run-0", "sent/run-1", "one/run-0"):
        Path(folder).mkdir(parents=True)
        Path(folder, "config.yaml").write_text(yaml.safe_dump(stored | {"agents": 2}))
    again = "resume=true out=run l2=0.1 steps=1"
    cases = dict.fromkeys(("both", "one"), (*tables, again, again))
    for k, found in enumerate(run_cases(cases | {"sent": (*tables, *[f"{again} data.confirmed=[ref]"] * 2)})):
        assert "would send these ids again; start a new run" in found["both"][0]
        assert "resumes a run of an earlier release" in found["one"][0]
        assert f"R{k}x0" not in found["both"][1] + found["one"][1] and f"ref=R{k}x0" in found["sent"][0]["columns"]


def own_columns(rank):
    rows = site(rank)
    names = ["age", "crp"] if rank else ["age"]
    return Data(rows[names].to_numpy(), rows["ill"].to_numpy(), columns=names)


def with_an_own_loader(rank):
    loader = "data=digits data._target_=tests.studies.test_loading.own_columns"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.studies.test_sites.train", lambda *_: train(f"{loader} +data.rank={rank} {OWN}"))
        result, sent, *_ = recorded(rank, "")
    return result["columns"], "crp" in as_text(sent)


OWN = "partition=local steps=1"


def test_a_column_of_one_site_s_own_loader_stays_there_too():
    assert spawn(2, with_an_own_loader) == [(["age"], False)] * 2


def test_a_process_that_is_alone_is_no_site():
    with pytest.raises(InputError, match="this process is alone"):
        train("partition=local steps=1")


def test_a_group_may_be_several_columns():
    parts = [patients(40, k, visits=3) for k in range(2)]
    table = pd.concat(parts, ignore_index=True)
    numbered = table.assign(patient=np.tile(np.repeat(np.arange(40), 3), 2), centre=np.repeat(["a", "b"], 120))
    numbered.to_csv("all.csv", index=False)
    train(f"{study('ill')} data.group=[centre,patient]")
    assert_as_statsmodels(table, "ill", is_clustered=True)
    with pytest.warns(UserWarning, match=r"set 'data.group=\[centre,patient\]'"):
        train(f"{study('ill')} data.group=patient", "alone")
    result = train(f"{study('ill')} data.group=[centre,patient] data.categorical=[centre]", "adjusted")
    assert "centre=b" in result["columns"]


@pytest.fixture
def stored():
    """A run on codes with zeros, and what the version that wrote it made of a longer one."""
    shutil.copytree(ROOT / "tests/fixtures/table-format-3", ".", dirs_exist_ok=True)
    return torchdec.load("run")


def test_a_stored_run_on_codes_predicts_the_same_and_resumes(stored):
    expected = np.loadtxt("expected/probabilities.txt")
    np.testing.assert_allclose(stored.probabilities("rows.csv")[:, 1], expected, rtol=1e-12)
    rows = pd.read_csv("rows.csv", dtype={"icd": str})
    assert len(np.unique(stored.probabilities(rows.assign(age=50))[:, 1].round(12))) == rows["icd"].nunique() == 3
    is_padded = rows["icd"] == "038.9"  # which a spreadsheet saves as 38.9
    np.testing.assert_allclose(stored.probabilities(rows[is_padded].assign(icd=38.9))[:, 1], expected[is_padded])
    train(Path("settings.txt").read_text(), steps=20, resume=True)
    torch.testing.assert_close(weights(), weights("expected"), rtol=0, atol=1e-13)


def test_rows_without_a_column_of_the_model_are_refused():
    site(0).to_csv("all.csv", index=False)
    train("data=table data.path=all.csv data.label=ill")
    with pytest.raises(InputError, match="lacks the column 'age', which the model needs"):
        torchdec.load("run").predict(site(1).rename(columns={"age": "age_years"}))
    recipe = json.loads(Path("run/preprocessing.json").read_text())
    for damage in (
        {"shape": [10**9]},
        {"shape": [-1]},
        {"plan": [{"name": "age", "kind": "os.system"}]},
        {"plan": [{"name": "age", "kind": "category", "marks": False, "categories": 10**9}]},
        {"missing_values": {"age": "${oc.env:HOME}"}},
    ):
        Path("run/preprocessing.json").write_text(json.dumps(recipe | damage))
        with pytest.raises(InputError, match=r"preprocessing\.json is damaged"):
            torchdec.load("run")
