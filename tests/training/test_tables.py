"""From a raw table to predictions."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.datasets import dump_svmlight_file, load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import torchdec
from tests.support import ROOT, configured, spawn, train, weights
from torchdec import cli
from torchdec.training.internal import as_meant

TABLE = "data=table data.path=train.csv"
LABELS = ["=1+1", "sûr"]


def people(rows, seed):
    rng = np.random.default_rng(seed)
    towns = rng.choice(["Oslo", "Bergen", "Bodø", "Molde"], rows)
    table = pd.DataFrame({"id": np.arange(rows), "age": rng.integers(18, 90, rows), "town": towns})
    table["income"] = rng.lognormal(10, 1, rows).round()
    odds = (table["age"] - 50) / 20 + (towns == "Oslo") - rng.logistic(size=rows)
    return table.assign(outcome=np.where(odds > 0, *LABELS))


def printed(outcome):
    """Both streams of a command."""
    _, out, err = outcome
    return out + err


def refusal(outcome):
    code, _, err = outcome
    assert code
    return err


def test_a_raw_table_gives_scikit_learns_model_and_the_command_its_predictions(command):
    known, new = people(300, 0), people(100, 1)
    known.to_csv("train.csv", index=False)
    new.to_csv("test.csv", index=False)
    said = printed(command(cli.train, *f"{TABLE} data.test_path=test.csv algorithm=mudag tol=1e-15 out=run".split()))
    assert said.startswith("mudag") and "column 5 ('outcome'), with 2 classes: =1+1, sûr" in said
    assert "id: left out" in said and "town: 4 categories" in said and "age: a number" in said

    columns = make_column_transformer(
        (OneHotEncoder(), ["town"]), ("passthrough", ["age", "income"]), sparse_threshold=0
    )
    bias = FunctionTransformer(lambda x: np.column_stack([x, np.ones(len(x))]))
    solver = LogisticRegression(C=1 / (1e-3 * 300), fit_intercept=False, solver="newton-cholesky", tol=1e-14)
    reference = make_pipeline(columns, StandardScaler(), bias, solver).fit(known, known["outcome"])
    expected, predictor = reference.predict_proba(new), torchdec.load("run")
    # A gap of 1e-15 at a strong convexity of 1e-3 leaves 1.4e-6 in the weights.
    for rows in ("test.csv", new.iloc[:, ::-1], new.to_numpy(), new[["age", "town", "income"]].to_numpy()):
        np.testing.assert_allclose(predictor.probabilities(rows), expected, atol=3e-6)
    assert predictor.classes == LABELS and predictor.predict(new).tolist() == reference.predict(new).tolist()
    accuracy, auc = reference.score(new, new["outcome"]), roc_auc_score(new["outcome"], expected[:, 1])
    assert f"test AUC              {auc:.4g}" in said

    said = printed(command(cli.predict, "run", "test.csv", "--out", "p.csv"))
    assert f"accuracy {accuracy:.4f} on the 100 rows" in said
    with open("p.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["prediction", "probability_=1+1", "probability_sûr"]
    assert [row[0] for row in rows] == [label.replace("=", "'=") for label in reference.predict(new)]

    Path("odd.csv").write_text("INCOME;town;age\n;Narvik;40\n")
    with pytest.warns(UserWarning, match="'town' has an unknown category in 1; 'income' is missing in 1"):
        found = predictor.probabilities("odd.csv")
    columns.named_transformers_["onehotencoder"].handle_unknown = "ignore"
    filled = new[:1].assign(town="Narvik", age=40, income=known["income"].mean())
    np.testing.assert_allclose(found, reference.predict_proba(filled), atol=3e-6)
    assert "would overwrite" in refusal(command(cli.predict, "run", "test.csv", "--out", "./test.csv"))
    assert "is no run's folder" in refusal(command(cli.predict, ".", "test.csv"))


PRIVATE = "data=table l2=0.05"


def with_own_file(rank):
    return train(f"{PRIVATE} partition=local data.path=site-{rank}.csv data.label=outcome data.min_count=1")


def test_sites_that_each_lack_some_categories_reach_the_model_of_the_pooled_file():
    table = people(450, 2).sort_values("town", ignore_index=True).assign(id=range(450))
    table.loc[:20, "income"] = np.nan  # at one site only
    table.to_csv("all.csv", index=False)
    for site in range(3):
        part = table[150 * site : 150 * (site + 1)]
        assert part["town"].nunique() < 4
        part.to_csv(f"site-{site}.csv", index=False)
    private = spawn(3, with_own_file)[0]
    pooled = train(f"{PRIVATE} data.path=all.csv", "pooled")
    assert private["columns"] == pooled["columns"] and private["test_accuracy"] == pooled["test_accuracy"]
    torch.testing.assert_close(weights(), weights("pooled"), rtol=0, atol=1e-8)
    # Scores tie in the histogram if they are within 0.2%, which few of the 2,000 pairs are.
    assert private["test_auc"] == pytest.approx(pooled["test_auc"], abs=1e-3)


def test_the_quickest_method_that_suits_is_picked_unless_one_is_named():
    people(60, 0).to_csv("train.csv", index=False)
    picks = {"algorithm=nids": "nids", "topology=pairs": "newton", "l2=0": "newton", "prox=l1": "prox_mudag"}
    picks |= {"schedule=cosine": "mudag", "dtype=float32 topology=exponential": "apd_sc", "data.path=wide.npz": "mudag"}
    picks |= {"topology=bernoulli": "gradient_tracking", "model=mlp": "gradient_tracking"}
    np.savez("wide.npz", x=np.random.default_rng(0).normal(size=(30, 500)), y=np.arange(30) % 2)
    for k, (setting, name) in enumerate(picks.items()):
        assert train(f"{TABLE} {setting} steps=1", str(k))["algorithm"] == name


def test_every_run_is_scored_and_a_doubtful_label_or_scale_is_told(command):
    table = people(40, 0)[["outcome", "income", "age"]].assign(outcome=np.arange(40) % 2)
    table.to_csv("train.csv", index=False)
    said = printed(command(cli.train, "data=file", "data.path=train.csv", "steps=1"))
    assert "looks like a measurement or an id; set data.label" in said and "data.standardize=true" in said
    result = train("data=file data.path=train.csv data.label=0 data.standardize=true")
    odds = torchdec.load("run").probabilities(table)[:, 1]
    assert result["train_accuracy"] == ((odds > 0.5) == table["outcome"]).mean()
    assert result["train_auc"] == pytest.approx(roc_auc_score(table["outcome"], odds), abs=1e-12)


def test_nets_sparse_rows_and_regressions_predict_too():
    digits = torchdec.data.digits()
    result = train("data=digits model=cnn optimizer=adam agents=2 steps=20", "net")
    assert (torchdec.load("net").predict(digits.test_features) == digits.test_labels).mean() == result["test_accuracy"]

    features, labels = load_digits(return_X_y=True)
    dump_svmlight_file(features[:200], labels[:200], "train.svm", zero_based=False)
    dump_svmlight_file(features[200:300, :40], labels[200:300], "test.svm", zero_based=False)
    job = "data=file data.path=train.svm data.test_path=test.svm data.standardize=true model.bias=true steps=30"
    result = train(job, "sparse")
    assert (torchdec.load("sparse").predict("test.svm") == labels[200:300]).mean() == result["test_accuracy"]

    Path("line.csv").write_text("".join(f"{x},{3 * x + 0.5}\n" for x in range(20)))
    train("data=file data.path=line.csv model=least_squares model.bias=true data.standardize=true tol=1e-14", "line")
    Path("new.csv").write_text("30\n40\n")
    np.testing.assert_allclose(torchdec.load("line").predict("new.csv"), [90.5, 120.5], atol=1e-5)


def test_predicting_remembers_the_sheet_and_copes_with_other_spellings(command):
    table = people(60, 0).assign(outcome=lambda rows: rows["age"] > 50)[["age", "town", "outcome"]]
    with pd.ExcelWriter("train.xlsx") as book:
        table[:10].to_excel(book, sheet_name="some", index=False)
        table.to_excel(book, sheet_name="all", index=False)
    train("data=table data.path=train.xlsx data.sheet=all")
    table.to_parquet("new.parquet")  # which spells the labels in lower case
    said = printed(command(cli.predict, "run", "train.xlsx"))
    assert "wrote 60" in said and printed(command(cli.predict, "run", "new.parquet")) == said
    assert "wrote 10" in printed(command(cli.predict, "run", "train.xlsx", "--sheet", "some"))
    Path("new.csv").write_text("age;town\n25,125;Oslo\n;\n70;Oslo\n")
    assert "set --decimal" in refusal(command(cli.predict, "run", "new.csv"))
    with pytest.raises(torchdec.InputError, match=r"set data\.decimal"):
        torchdec.load("run").predict("new.csv")
    assert "line 3: rows without any value" in printed(command(cli.predict, "run", "new.csv", "--decimal", "comma"))


def test_a_run_that_has_not_stored_where_its_indices_start_says_so():
    Path("train.svm").write_text("1 0:1 2:1\n0 1:1\n" * 4)
    Path("new.svm").write_text("0 1:1\n")
    train("data=file data.path=train.svm steps=20")
    Path("run/preprocessing.json").unlink()  # as in a released run
    with pytest.warns(UserWarning, match="set data.zero_based to true"):
        torchdec.load("run").predict("new.svm")
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("zero_based: null", "zero_based: true"))
    assert torchdec.load("run").predict("new.svm").tolist() == [0]


def test_a_folder_s_name_never_breaks_a_plot(command):
    train("steps=2", "runs/c")
    shutil.copytree("runs/c", "runs/_a$^$b")
    assert not command(cli.plot, "runs", "--out", "runs.svg")[0]
    assert "_a" in Path("runs.svg").read_text()


def test_a_released_run_predicts():
    shutil.copytree(ROOT / "tests/fixtures/format-1", "run")
    predictor, data = torchdec.load("run"), torchdec.data.from_file("run/rows.csv")
    weight = weights()["weight"].numpy()
    assert np.array_equal(predictor.predict("run/rows.csv") == predictor.classes[1], data.features @ weight[0] > 0)


@pytest.mark.filterwarnings("ignore:.*'town' is missing in 1")
def test_a_stored_run_on_a_table_predicts_what_it_did_and_resumes():
    shutil.copytree(ROOT / "tests/fixtures/table-format-1", "run")
    shutil.copy("run/rows.csv", ".")
    predictor = torchdec.load("run")
    assert predictor.classes == ["ill", "well"]
    # Both files of numbers were written by the release that made the run.
    np.testing.assert_allclose(predictor.probabilities("rows.csv")[:, 1], np.loadtxt("run/probabilities.txt"), 1e-12)
    recipe = Path("run/preprocessing.json").read_text()
    train(Path("run/settings.txt").read_text(), steps=20, resume=True)
    np.testing.assert_allclose(weights()["weight"][0], np.loadtxt("run/weight-at-step-20.txt"), rtol=0, atol=1e-10)
    assert json.loads(Path("run/preprocessing.json").read_text()) == json.loads(recipe)


@pytest.mark.parametrize(
    ("typed", "key", "value"),
    [
        ("data.path=~/données (1) [x],y.csv", "path", "~/données (1) [x],y.csv"),
        ("data.path=it's\\", "path", "it's\\"),
        ("data.path='a b'", "path", "a b"),
        ("data.label=Größe [cm]", "label", "Größe [cm]"),
        ("data.path=my\\ file.csv", "path", "my file.csv"),
        ("data.ignore=[a\\ b]", "ignore", ["a b"]),
        ("data.label=-2", "label", -2),
        ("data.ignore=[Größe, first name,3]", "ignore", ["Größe", "first name", 3]),
        ("data.delimiter=,", "delimiter", ","),
        ("data.delimiter=;", "delimiter", ";"),
        ("data.rows=1.5e3", "rows", 1500),
    ],
)
def test_values_are_taken_as_they_are_typed(typed, key, value):
    assert cli.compose(as_meant(["data=file", "data.path=x", typed])).data[key] == value


def test_sweeps_stay_sweeps_and_a_near_miss_says_what_was_meant(command):
    assert as_meant(["-m", "steps=1e1,20", "seed=range(3)", "out=ä,b"])[1:] == [
        "steps=10,20",
        "seed=range(3)",
        "out='ä','b'",
    ]
    sweeps = ["-m", "data.label=range(0,3)", "data.path=choice(a.csv,b.csv)", "data.ignore=null,[id]"]
    assert as_meant(sweeps) == sweeps
    for typed, meant in (("lr=1", "algorithm.lr="), ("agent=4", "agents="), ("data.path=x", "data=table or data=file")):
        assert meant in refusal(command(cli.train, typed))
    assert printed(command(cli.train, "--version")) == f"torchdec {torchdec.__version__}\n"
    assert configured("data=table data.path=x model.bias=false").data["bias"] is False


def test_dates_that_would_become_categories_are_questioned():
    Path("days.csv").write_text("day,dose,y\n" + "".join(f"2024-03-0{k % 3 + 1},{k % 7},{k % 2}\n" for k in range(40)))
    with pytest.warns(UserWarning, match="'day' seems to hold dates"):
        train("data=table data.path=days.csv data.label=y steps=1")
