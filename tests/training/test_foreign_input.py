"""What a stored file or another agent says is data: it names no code, no path and no size beyond its own."""

import functools
import json
import shutil
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import torchdec
from tests.support import ROOT, configured, train
from tests.survival.crew import PATIENCE, Crew
from torchdec import InputError, cli
from torchdec.network.membership import messages, monitor
from torchdec.network.transport.members import Members
from torchdec.training.internal import default_path, processes

JOB = "agents=2 tol=0"
MARK = f"{__name__}.mark"
ROW = np.zeros((1, 30))


def mark(*arguments, **keys):
    Path("called").touch()
    raise SystemExit


def own_net(shape, classes, width, source="a/b"):
    return torch.nn.Sequential(torch.nn.Linear(shape[0], width), torch.nn.Linear(width, classes))


def edit(name, old, new):
    text = Path("run", name).read_text()
    assert old in text
    Path("run", name).write_text(text.replace(old, new))


@pytest.mark.parametrize("entry", [{"_target_": MARK}, {"force": True}, {"lr": "${oc.env:HOME}"}, {"lr": {"a": 1}}])
def test_a_checkpoint_only_fills_in_what_is_auto(entry):
    train(JOB, steps=5)
    for file in Path("run/checkpoints").iterdir():
        state = torch.load(file)
        state["run"]["chosen"] |= entry
        torch.save(state, file)
    with pytest.raises(InputError, match="values for `auto`"):
        train(JOB, steps=10, resume=True)
    assert not Path("called").exists()


def test_a_record_of_tuning_sets_only_the_step_and_the_mixing(command):
    shutil.copytree(ROOT / "tests/fixtures/tuning-format-1", ".", dirs_exist_ok=True)
    edit("ring/extra/tuning.json", '"chosen": {', f'"chosen": {{"_target_": "{MARK}",')
    with mock.patch(MARK, side_effect=AssertionError) as named:
        code, _, errors = command(cli.train, *["--config-dir", ".", "experiment=own", "out=run", "resume=true"])
    assert code == 1 and "tuning.json is damaged" in errors and not named.called


def test_a_stored_config_reads_no_environment_variable(monkeypatch):
    monkeypatch.setenv("MADE_UP", "not to be told")
    train(JOB, steps=5)
    edit("config.yaml", "name: gradient_tracking", "name: ${oc.env:MADE_UP}")
    with mock.patch.object(Members, "gather", autospec=True, side_effect=Members.gather) as gather:
        train(JOB, steps=10, resume=True)
    assert gather.called and "not to be told" not in str(gather.call_args_list)


def with_odd_log(agent, odd):
    """When agent 1 comes back, agent 0 hands it a log with one odd entry."""

    def altered(entry):
        if odd == "code" and entry.kind == "the method's settings":
            return messages.LogEntry(entry.kind, json.dumps(json.loads(entry.result) | {"_target_": MARK}))
        if odd == "folder" and entry.result.startswith('"runs/'):
            return messages.LogEntry(entry.kind, json.dumps("runs/../elsewhere"))
        return entry

    def encode(message):
        if isinstance(message, messages.LogTransfer) and agent == 0 and Path("back").exists():
            message = messages.LogTransfer(message.recipient, list(map(altered, message.entries)))
        return messages.encode(message)

    monitor.encode, settings = encode, f"steps={10**8} tol=0 min_agents=1 patience={PATIENCE}"
    try:
        return train(settings, default_path(processes(configured(settings))))
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(("odd", "cause"), [("code", "values for `auto`"), ("folder", "has named a folder")])
def test_another_agents_log_names_neither_code_nor_a_folder(odd, cause):
    with Crew(2, with_odd_log, odd).start() as crew:
        crew.until(lambda: any(Path().glob("runs/*/metrics.csv")))
        crew.kill(1)
        Path("back").touch()
        crew.start(1)
        crew.until(lambda: Path("called").exists() or Path("elsewhere").exists() or Path("result-1").exists())
        assert not Path("called").exists() and not Path("elsewhere").exists()
        assert cause in crew.outcome(1)


def test_a_folder_does_not_choose_the_code_that_builds_its_model(command):
    train(JOB, steps=1)
    edit("config.yaml", "torchdec.models.logistic", MARK)
    with pytest.raises(InputError, match="not torchdec's"):
        torchdec.load("run")
    edit("config.yaml", MARK, "torchdec.models._nets.nn.Linear")
    assert "not torchdec's" in command(cli.predict, "run", "rows.csv")[2]
    assert not Path("called").exists()


def test_ones_own_model_loads_when_it_is_given_again(command):
    own = {"_target_": f"{__name__}.own_net", "width": 3, "source": "a/b"}
    result = train(JOB, steps=20, tol=None, model=own)
    data = torchdec.data.breast_cancer()
    right = torchdec.load("run", model=own_net).predict(data.test_features) == data.test_labels
    assert right.mean() == result["test_accuracy"]
    np.save("rows.npy", data.test_features)
    assert command(cli.predict, "run", "rows.npy", "--model", own["_target_"])[0] == 0
    edit("config.yaml", "a/b", "/etc/other")
    with pytest.raises(InputError, match=r"model\.source is '/etc/other'"):
        torchdec.load("run", model=own_net)
    for given in (functools.partial(own_net, source="/etc/other"), lambda shape, classes: own_net(shape, classes, 3)):
        assert torchdec.load("run", model=given).model[0].out_features == 3


@pytest.mark.parametrize("name", ["model.pt", "scaling.pt"])
def test_any_flipped_bit_in_a_stored_tensor_is_refused(name):
    train(f"{JOB} data.standardize=true", steps=5)
    path, rng = Path("run", name), np.random.default_rng(0)
    whole = path.read_bytes()
    values = next(iter(torch.load(path).values())).numpy().tobytes()
    for place in whole.index(values) + rng.integers(len(values), size=10):
        content = bytearray(whole)
        content[place] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{name} is damaged"):
            torchdec.load("run")


def deflate():
    with zipfile.ZipFile("run/model.pt") as stored:
        members = {name: stored.read(name) for name in stored.namelist()}
    with zipfile.ZipFile("run/model.pt", "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content + bytes(10**6) * ("/data/" in name))


def multiply_aliases():
    lines = ["a0: &a0 {x: 1}", *(f"a{k}: &a{k} {{x: *a{k - 1}, y: *a{k - 1}}}" for k in range(1, 4))]
    edit("config.yaml", "\nseed: 0\n", "\n".join(["\nseed: 0", *lines, ""]))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (deflate, "it is compressed"),
        (lambda: torch.save({"1.weight": torch.zeros(1).expand(10**6, 10**6)}, "run/model.pt"), "far more values"),
        (multiply_aliases, "has an alias"),
        (lambda: edit("config.yaml", "- 64", f"- {10**12}"), "does not fit"),
        (lambda: edit("config.yaml", "dtype: float32", "dtype: load"), "dtype must be one of"),
        (lambda: edit("result.json", '"classes"', '"others"'), "damaged"),
        (lambda: torch.save([], "run/model.pt"), "damaged"),
    ],
)
def test_a_stored_run_takes_no_more_memory_than_its_files_bear_out(damage, cause):
    train("agents=2 model=mlp", steps=1)
    assert torchdec.load("run").predict(ROW).shape == (1,)
    damage()
    with pytest.raises(InputError, match=cause):
        torchdec.load("run")


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("scaling.pt", lambda state: {key: value[:15] for key, value in state.items()}, "scaling.pt does not fit"),
        ("scaling.pt", lambda state: {}, "damaged"),
        ("model.pt", lambda state: {key: value * np.nan for key, value in state.items()}, "gives NaN"),
    ],
)
def test_files_that_do_not_fit_together_give_no_predictions(name, change, cause):
    train(f"{JOB} data.standardize=true", steps=1)
    torch.save(change(torch.load(f"run/{name}")), f"run/{name}")
    with pytest.raises(InputError, match=cause):
        torchdec.load("run").predict(ROW)
