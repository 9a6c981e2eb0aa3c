"""The docs' examples run, and their tables say what the code does."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import torchdec
from tests.support import ROOT
from torchdec import cli
from torchdec.training._methods import built_in_methods
from torchdec.training.config.settings import CONF, flattened

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PARTS = ("optim", "prox", "topology", "data", "models", "schedules", "lightning", "huggingface")
MODULES = ["torchdec", *(f"torchdec.{name}" for name in PARTS)]
COMMANDS = {
    "torchdec-train": cli.train,
    "torchdec-predict": cli.predict,
    "torchdec-plot": cli.plot,
    "torchdec-topology": cli.describe,
}
NEEDS_A_DOWNLOAD = re.compile(r"data=(a9a|banknote|fashion_mnist)|experiment=(?!graphs|fair)")


def readers_own():
    """What the examples take for the reader's."""
    dataset = torch.utils.data.TensorDataset(torch.randn(64, 4), torch.arange(64) % 2)
    rows = (f"{a:.3f},{b:.3f},{'yes' if a > c else 'no'}\n" for a, b, c in torch.randn(40, 3).tolist())
    Path("mine.csv").write_text("".join(["age,dose,outcome\n", *rows]))
    loader = torch.utils.data.DataLoader
    names = {"torch": torch, "torchdec": torchdec, "DataLoader": loader, "network": torchdec.Network(), "epochs": 1}
    model, loss_fn = torch.nn.Linear(4, 2), torch.nn.functional.cross_entropy
    return names | {"dataset": dataset, "loader": loader(dataset, 16), "model": model, "loss_fn": loss_fn, "b": 4}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, monkeypatch):
    text, names = page.read_text(), readers_own()
    monkeypatch.syspath_prepend(Path.cwd())
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if file := re.match(r"(?:# @package .*\n)?# (\S+\.(?:py|yaml))\n", code):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(code)
        elif language == "python":
            Path("example.py").write_text(code)
            names = runpy.run_path("example.py", names)
        for line in code.splitlines() if language == "sh" else ():
            if line.split(" ")[0] in COMMANDS and not NEEDS_A_DOWNLOAD.search(line):
                monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
                COMMANDS[sys.argv[0]]()
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def public():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield module.__name__, name, getattr(module, name)


def test_docstring_examples():
    runner, names = doctest.DocTestRunner(), {"torch": torch, "torchdec": torchdec, "Network": torchdec.Network}
    for value, name in {value: name for _, name, value in public() if callable(value)}.items():
        for test in doctest.DocTestFinder(recurse=False).find(
            value, name, globs=names | {name: value, "Curvature": torchdec.Curvature}
        ):
            runner.run(test)
    assert runner.tries > 30
    assert not runner.failures


def listed_names(section):
    """The names in the first column of a section's first table, or else in its prose, except a class's members."""
    table = re.search(r"(^\|.*\n)+", section, re.M)
    text = " ".join(row.split("|")[1] for row in table[0].splitlines()) if table else section
    return set(re.findall(r"(?<!with its )`(\w+)[`(]", text))


def test_the_reference_lists_exactly_the_public_names():
    sections = dict(re.findall(r"^## `(.+?)`\n(.*?)(?=^## |\Z)", (ROOT / "docs/api.md").read_text(), re.S | re.M))
    assert list(sections) == MODULES
    for module, section in sections.items():
        assert listed_names(section) == set(importlib.import_module(module).__all__), module


def surface():
    """A line for each public name, argument and config key."""
    for module, name, value in public():
        yield f"{module}.{name}"
        listed_above = module != "torchdec" and name in torchdec.__all__
        if callable(value) and not name.endswith("Error") and not listed_above:
            for p in inspect.signature(value).parameters.values():
                yield f"{module}.{name}({p.name}{'' if p.default is p.empty else f'={p.default!r}'})"
    for path in sorted(CONF.rglob("*.yaml")):
        option = path.relative_to(CONF).with_suffix("").as_posix()
        keys = flattened(OmegaConf.to_container(OmegaConf.load(path))) if not option.startswith("experiment") else {}
        yield " ".join([option, *(key for key in keys if not key.startswith(("hydra", "_target_", "defaults")))])


def test_the_public_surface_is_pinned():
    def by_name(line):
        """The module that defines a class is private."""
        return re.sub(r"<class 'torchdec\.[\w.]+\.(\w+)'>", r"\1", line)

    pinned = (ROOT / "tests/fixtures/public.txt").read_text().splitlines()
    assert list(map(by_name, surface())) == list(map(by_name, pinned))


def support_row(name, supports):
    words = {True: "yes", False: "", "balanced": "balanced", "penalties": "penalties"}
    cells = [
        supports.prox,
        supports.directed,
        supports.time_varying,
        supports.stochastic,
        not supports.needs_mu,
        supports.exact,
    ]
    if supports.centralised:
        cells[1:3] = [True, True]
    return f"| `{name}` | " + " | ".join(words[cell] for cell in cells) + " |"


def test_the_table_of_methods_is_what_they_declare():
    text = (ROOT / "docs/methods.md").read_text()
    for name, method in built_in_methods().items():
        assert support_row(name, method.supports) in text
