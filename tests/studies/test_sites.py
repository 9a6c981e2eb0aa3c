"""Studies between sites: over encrypted links, through a loss, and with a record of all that is sent."""

import contextlib
import html
import json
import re
import socket
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist

from tests.links.sites import NAMES, Named, line
from tests.studies.common import assert_as_statsmodels, patients, study
from tests.support import spawn, train
from torchdec import InputError, cli
from torchdec.network.transport.members import Members
from torchdec.training._loop import Loop


class Hub(Named):
    """Only the first site takes calls."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        Path("sites.txt").write_text("".join([self.lines[0], *(line(NAMES[k], "-") for k in self.agents[1:])]))


def exports(sites=4):
    """Each in a dress of its own. Returns the pooled rows."""
    tables = [patients(40 + 10 * k, k, visits=3) for k in range(sites)]
    dressed = [
        tables[0],
        tables[1].assign(ward=tables[1]["ward"].str.upper()).rename(columns={"age": "Age"}),
        tables[2].assign(smoker=(tables[2]["smoker"] == "yes").astype(int)).iloc[:, ::-1],
        *tables[3:],
    ]
    for k, table in enumerate(dressed):
        table.to_csv(f"{k}.csv", index=False, **({"sep": ";", "decimal": ","} if k == 3 else {}))
    return pd.concat(tables, ignore_index=True)


def site(agent, label, extra):
    return train(f"{study(label, f'{agent}.csv')} partition=local {extra}", NAMES[agent])


@pytest.mark.parametrize(
    ("label", "extra"), [("ill", ""), ("ill", "data.group=patient"), ("grade", ""), ("days", "data.group=patient")]
)
def test_four_sites_of_which_one_takes_calls_get_statsmodels_table(label, extra):
    pooled = exports()
    with Hub(4, site, label, f"min_agents=4 {extra}").start() as crew:
        results = crew.results()
    assert all(result["algorithm"] == "newton" and result["steps"] <= 10 for result in results)
    for name in NAMES[:4]:
        assert_as_statsmodels(pooled, label, is_clustered=bool(extra), out=name)
    sites = pd.read_csv("porto/sites.csv")
    assert (sites["site"].tolist(), sites["rows"].tolist()) == (NAMES[:4], [120, 150, 180, 210])


def from_step_three(hook):
    """Calls it with the loop before each advance from there on."""
    advance = Loop._advance

    def advancing(loop, stop):
        if stop >= 3:
            hook(loop)
        return advance(loop, stop)

    return mock.patch.object(Loop, "_advance", advancing)


def fails_in_step_three(agent):
    def hang(loop):
        if agent == 2:
            Path("held").touch()
            time.sleep(60)

    with from_step_three(hang):
        return site(agent, "ill", "patience=1")


def test_a_site_that_dies_in_the_fit_is_left_out_of_the_table_and_named_in_the_report():
    pooled = exports(3)
    with Hub(3, fails_in_step_three).start() as crew:
        crew.until(Path("held").exists)
        crew.kill(2)
        assert [result["missing_sites"] for result in crew.results()] == [["porto"]] * 2
    assert_as_statsmodels(pooled[:270], "ill", out="leeds")
    assert "lacks the data of site porto" in Path("leeds/report.html").read_text()
    assert pd.read_csv("leeds/sites.csv")["status"].tolist() == ["took part", "took part", "missing"]


def crawls_until_all_are_back(agent, extra=""):
    def crawl(loop):
        if not Path("back").exists():
            Path(f"{len(loop._task.network.live_agents)} live").touch()
            time.sleep(0.3)

    with from_step_three(crawl):
        return site(agent, "ill", f"patience=1 data.group=patient tol=0 steps=150 {extra}")


def test_a_site_that_comes_back_counts_again():
    pooled = exports(3)
    with Hub(3, crawls_until_all_are_back).start() as crew:
        crew.until(Path("3 live").exists)
        crew.kill(1)
        crew.until(Path("2 live").exists)
        Path("3 live").unlink()
        crew.start(1).until(Path("3 live").exists)
        Path("back").touch()
        assert [result["missing_sites"] for result in crew.results()] == [[]] * 3
    assert_as_statsmodels(pooled, "ill", is_clustered=True, out="malmö")


PRIVATE = "data=table partition=local data.label=outcome"


def secrets(k):
    """A site's table, and what must not leave it."""
    rng, visits = np.random.default_rng(k), (3, 10)[k]
    table = pd.DataFrame({"ref": np.repeat([f"R{k}x{n:03}" for n in range(30)], visits)})
    table["code"] = np.repeat(rng.choice(np.arange(1_000_001, 9_000_000, 10), 30), visits)
    table["mrn"] = np.repeat(4711 + np.arange(30), visits)
    table["sugar"] = [f"{value:.1f} mmol" for value in rng.normal(7, 2, len(table))]
    table["town"] = [f"Hamlet{k}", f"Farm{k}", f"Isle{k}"] * 4 + ["Oslo", "Bergen"] * (len(table) // 2 - 6)
    table["dose"], table["outcome"] = rng.normal(size=len(table)), rng.choice(["ill", "well"], len(table))
    table.loc[17, "town"] = "Lonely" if k else "Bergen"
    table.to_csv(f"{k}.csv", index=False)
    return table, {*table["ref"], *table["sugar"], f"Hamlet{k}", f"Isle{k}", "Lonely", *map(str, table["code"])}


def recorded(rank, settings):
    """The outcome, every tensor that this process has handed to torch.distributed, and the messages among them."""
    sent, messages = [], []

    def recording(function, record, place):
        def call(*arguments, **options):
            value = arguments[place]
            record.append(value.clone() if isinstance(value, torch.Tensor) else json.loads(json.dumps(value)))
            return function(*arguments, **options)

        return call

    with (
        mock.patch.object(Members, "_collective", recording(Members._collective, sent, 2)),
        mock.patch.object(Members, "gather", recording(Members.gather, messages, 1)),
        mock.patch.object(dist, "isend", recording(dist.isend, sent, 0)),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            outcome = train(f"{settings} data.path={rank}.csv", f"run-{rank}")
        except InputError as error:
            outcome = str(error)
    return outcome, sent, messages, [str(each.message) for each in caught]


def as_text(sent):
    return b"".join(tensor.numpy().tobytes() for tensor in sent).decode("latin-1")


@pytest.mark.parametrize("extra", ["", "data.group=ref l2=0 data.holdout=0", "algorithm=mudag steps=3"])
def test_no_id_and_no_rare_value_is_in_anything_that_a_site_sends_or_writes(extra):
    tables, private = zip(*map(secrets, range(2)), strict=True)
    for k, (result, sent, _, _) in enumerate(spawn(2, recorded, f"{PRIVATE} {extra}")):
        assert result["columns"] == ["town=Bergen", "town=Oslo", "town=(other)", "dose"]
        text = as_text(sent) + "".join(path.read_text("latin-1") for path in Path(f"run-{k}").glob("*.*"))
        assert "Bergen" in as_text(sent) and len(sent) > 50
        assert not [word for word in private[k] if word in text and re.search(rf"(?<![\d.]){word}", text)]
        numbers = torch.cat([tensor.flatten().double() for tensor in sent]).unique().numpy()
        ids = tables[k][["code", "mrn"]]
        assert not np.isin([*ids["code"], *ids.sum(), *tables[k]["dose"]], numbers).any()
        assert not any(str(total) in text for total in ids.sum())


def test_the_preview_shows_the_messages_of_a_real_run_and_opens_no_socket(monkeypatch, capsys):
    (_, private), _ = secrets(0), secrets(1)
    messages = spawn(2, recorded, PRIVATE)[0][2]
    monkeypatch.setenv("TORCHDEC_SITES", "absent.txt")
    monkeypatch.setattr(socket, "socket", None)
    monkeypatch.setattr(sys, "argv", ["train", *PRIVATE.split(), "data.path=0.csv", "preview=true"])
    cli.train()
    shown = capsys.readouterr().out
    assert not Path("runs").exists() and not [word for word in private if word in shown]
    parts = [part for each in messages for part in (each if isinstance(each, list) else [each])]
    named = [part for part in parts if isinstance(part, dict)]
    first, last = (next(k for k, each in enumerate(named) if key in each) for key in ("is_table", "label_codes"))
    about_the_table = named[first : last + 1]
    assert "'classes'" in str(about_the_table) and "Bergen" in str(about_the_table)
    for key, value in (pair for message in about_the_table for pair in message.items() if pair[0] != "site"):
        is_nested = isinstance(value, dict) and any(isinstance(part, dict) for part in value.values())
        for name, part in value.items() if is_nested else [(key, value)]:
            assert f"  {name}: {json.dumps(part)}\n" in shown


def test_a_faulty_cell_and_a_rare_class_stay_at_their_site():
    (table, _), _ = secrets(0), secrets(1)
    table.assign(dose=table["dose"].astype(object).mask(table.index == 5, "ask Dr Who")).to_csv("0.csv", index=False)
    (own, sent, *_), (others, *_) = spawn(2, recorded, PRIVATE)
    assert "'ask Dr Who'" in own and "line 7, column 6" in others and "Who" not in as_text(sent)
    table.assign(outcome=table["outcome"].mask(table.index < 3, "plague")).to_csv("0.csv", index=False)
    (own, sent, *_), (others, *_) = spawn(2, recorded, f"{PRIVATE} data.holdout=0")
    assert "'plague'" in own and "data.min_count=5" in own and "plague" not in others + as_text(sent)


def with_keys_of_its_own(rank):
    own = ["data.min_count=1 data.group=ref", "data.missing=drop data.skip_ids=false data.label=death"][rank]
    refusal = recorded(rank, f"{PRIVATE} data.standardize={bool(rank)}")[0]
    return recorded(rank, f"{PRIVATE} l2=0 data.ignore=town {own}")[0], refusal


def test_sites_may_differ_in_how_they_read_and_the_report_says_where_that_matters():
    (first, _), (second, _) = secrets(0), secrets(1)
    first.assign(dose=first["dose"].mask(first.index % 5 == 0)).to_csv("0.csv", index=False)
    second.rename(columns={"outcome": "death"}).to_csv("1.csv", index=False)
    (ours, refusal), (theirs, _) = spawn(2, with_keys_of_its_own)
    assert ours["test_auc"] == theirs["test_auc"] and ours["columns"] == theirs["columns"]
    assert "dose is missing" in theirs["columns"] and "differ in data.standardize" in refusal
    page = html.unescape(Path("run-0/report.html").read_text())
    assert "the label is 'outcome' at agent 0 but 'death' at agent 1" in page and "agent 1 has no data.group" in page


def test_a_preview_refuses_a_rare_class_and_ids_do_not_become_the_label_by_chance(monkeypatch, capsys):
    table, _ = secrets(0)
    table.assign(outcome=["plague"] * 3 + ["well"] * 87).to_csv("0.csv", index=False)
    monkeypatch.setattr(sys, "argv", ["train", *PRIVATE.split(), "data.path=0.csv", "preview=true"])
    with pytest.raises(SystemExit):
        cli.train()
    assert "the label is 'plague' in only" in capsys.readouterr().err
    table[["dose", "code"]].to_csv("0.csv", index=False)
    monkeypatch.setattr(sys, "argv", ["train", "data=table", "data.path=0.csv", "preview=true"])
    for _ in range(2):
        with pytest.raises(SystemExit):
            cli.train()
        assert "looks like ids" in capsys.readouterr().err
        table[["dose", "ref"]].to_csv("0.csv", index=False)
        sys.argv.append("model=least_squares")


def only_the_first_encodes(rank):
    return recorded(rank, f"data=file partition=local steps=1 data.encode={not rank}")


def test_ids_stay_at_a_site_whose_partner_has_only_numbers():
    (first, _), (second, _) = secrets(0), secrets(1)
    first[["ref", "dose", "outcome"]].to_csv("0.csv", index=False)
    second[["dose", "outcome"]].to_csv("1.csv", index=False)
    result, sent, *_ = spawn(2, only_the_first_encodes)[0]
    assert result["columns"] == ["dose"] and "R0x0" not in as_text(sent)


def labelled(rank, cases):
    found = []
    for number, (labels, extra) in enumerate(cases):
        rows = "".join(f"{k % 7},{labels[rank][k % 2]}\n" for k in range(20))
        Path(f"{rank}.csv").write_text("x,outcome\n" + rows)
        outcome, *_, said = recorded(rank, f"data=table partition=local {extra.format(labels[rank][1])}")
        found.append((outcome if isinstance(outcome, str) else outcome["classes"], said))
        with contextlib.suppress(FileNotFoundError):
            Path(f"run-{rank}").rename(f"run-{rank}-{number}")
    return found


def test_sites_with_other_codes_for_the_outcome_are_reconciled_or_refused():
    codes, cased, worded = [(0, 1), (1, 2)], [("no", "yes"), ("No", "Yes")], [("no", "yes"), (0, 1)]
    cases = [(codes, ""), (codes, "data.positive={}"), (cased, ""), (worded, ""), (worded, "data.positive={}")]
    refused, warned, *rest = spawn(2, labelled, [cases[0], (codes, "data.confirmed=label"), *cases[1:]])[1]
    assert refused[0].startswith("the label is 0, 1 at agent 0 but 1, 2 at agent 1") and "confirmed" in refused[0]
    assert warned[0] == [0, 1, 2] and warned[1][0].startswith("the label is 0, 1 at agent 0 but 1, 2 at agent 1")
    assert [classes for classes, _ in rest[:2] + rest[3:]] == [[0, 1], ["no", "yes"], [0, 1]]
    assert "no, yes at agent 0 but 0, 1 at agent 1" in rest[2][0] and not any(said for _, said in rest)
