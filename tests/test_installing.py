"""What torchdec takes from beyond its own code, and what it does where that is missing."""

import argparse
import collections
import re
import runpy
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import torchdec
from tests.support import ROOT, finish, start
from torchdec import cli
from torchdec._utils import torch_private as _torch


def test_the_private_parts_of_torch_are_still_there():
    x = torch.ones(1, requires_grad=True)
    assert all(hasattr(torch.optim.SGD([x]), name) for name in _torch.HOOK_TABLES)
    assert _torch.record_for_profiler is torch.autograd._enable_record_function
    assert _torch.tree_map is torch.utils._pytree.tree_map and torch._disable_dynamo
    before = _torch.version_of(x)
    assert before == _torch.version_of(x) != _torch.version_of(x.detach().add_(1))
    assert _torch.gloo_options("127.0.0.1", timedelta(seconds=1))._threads == 1


def test_without_them_there_is_a_way_on(monkeypatch):
    for owner, name in (
        (torch.autograd, "_enable_record_function"),
        (torch.utils, "_pytree"),
        (torch, "_disable_dynamo"),
    ):
        monkeypatch.delattr(owner, name)
    monkeypatch.setattr(dist, "ProcessGroupGloo", object)
    monkeypatch.setattr(torch.compiler, "disable", lambda function: lambda: ("disabled", function))
    monkeypatch.setitem(sys.modules, "torch._dynamo", sys.modules.get("torch._dynamo"))
    module = runpy.run_path(_torch.__file__)
    point = collections.namedtuple("Point", "x y")
    trees = [{"a": [k, point(2 * k, 3 * k)]} for k in (1, 10)]
    assert module["tree_map"](lambda a, b: a + b, *trees) == {"a": [11, point(22, 33)]}
    assert (
        module["uncompiled"](print)() == module["lazily_uncompiled"](print)() == ("disabled", print)
        and module["record_for_profiler"](False) is None
    )
    assert module["gloo_options"]("127.0.0.1", timedelta(seconds=1)) == timedelta(seconds=1)
    assert module["version_of"](None) != module["version_of"](None)


def test_a_wheel_would_hold_every_package():
    listed = re.search(r"^packages = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.S | re.M)[1]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "torchdec").rglob("*.py")}
    assert folders <= set(re.findall(r'"(.+?)"', listed))


def test_grad_scaler_still_calls_step_on_an_overflow():
    x, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
    optimizer = torchdec.Gossip(torch.optim.SGD([x]), torchdec.Network())
    scaler.scale(x * torch.inf).backward()
    scaler.step(optimizer)
    assert (optimizer.steps, float(x.detach())) == (1, 1.0)


def test_importing_loads_no_integration_and_no_slow_library():
    slow = [
        "lightning",
        "transformers",
        "accelerate",
        "pandas",
        "scipy",
        "hydra",
        "torch._dynamo",
        "torch.distributed.tensor",
        "torchdec.data.readers",
        "torchdec.prediction._predictor",
    ]
    script = f"import sys, torchdec; print([name for name in {slow} if name in sys.modules])"
    assert finish(start([sys.executable, "-c", script])) == (0, "[]\n")


@pytest.mark.parametrize("settings", ["batch_size=1e9", "algorithm.rounds=1e9", "algorithm=null"])
def test_a_bad_setting_is_refused_before_torch_is_imported(settings):
    script = "import sys; sys.modules['torch'] = None; from torchdec import cli; cli.train()"
    code, output = finish(start([sys.executable, "-c", script, settings]))
    assert code == 1 and output.startswith(f"error: {settings.partition('=')[0]}") and output.count("\n") == 1


@pytest.mark.parametrize("settings", ["prox=l1", "algorithm=mudag"])
def test_a_convex_run_loads_neither_the_compiler_nor_scikit_learn(settings):
    report = "print([name for name in ('torch._dynamo', 'sklearn', 'matplotlib') if name in sys.modules])"
    script = f"import sys; from torchdec import cli; cli.train(); {report}"
    code, output = finish(start([sys.executable, "-c", script, "steps=1", settings]))
    assert (code, output.splitlines()[-1]) == (0, "[]")


def test_the_command_line_works_with_the_stricter_argparse_of_python_3_14(monkeypatch, capsys):
    add_argument = argparse.ArgumentParser.add_argument

    def checking(parser, *names, **options):
        action = add_argument(parser, *names, **options)
        parser._check_help(action)
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checking)
    monkeypatch.setattr(argparse.ArgumentParser, "_check_help", lambda _, a: "%" in (a.help or ""), raising=False)
    with pytest.raises(TypeError):
        argparse.ArgumentParser().add_argument("--lazy", help=object())
    monkeypatch.setattr(sys, "argv", ["torchdec-train", "steps=1"])
    cli.train()
    assert "finished after 1 steps" in capsys.readouterr().out
