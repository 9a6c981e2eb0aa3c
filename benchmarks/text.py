"""A byte-level transformer on four agents with one language each: the loss after equal steps, and the bytes sent.

    python -m benchmarks.text [--only LocalSteps DiLoCo] [--keep results.jsonl]

It needs Debian's fortunes, fortunes-pl, fortunes-ru and fortunes-zh. A contender's knobs are tuned one after the other
on the first seed, and its best setting is run with three. With --keep, finished runs are stored and not run again.
"""

import argparse
import functools
import random
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchdec
from benchmarks._common import adam_named, kept, table, tuned
from examples.text import BATCH, Transformer, drawn, windows_of

LANGUAGES = {"English": "fortunes", "Polish": "fortunes-pl", "Russian": "fortunes-ru", "Chinese": "fortunes-zh"}
STEPS, WARM_UP, BETA2, SEEDS, TEST_WINDOWS = 1500, 50, 0.99, 3, 600
RATES, LOW_RATES = [6e-3, 3e-3, 12e-3], [3e-3, 1.5e-3, 6e-3]
INNER = ["Adam-0.9", "Adam-0.5", "NAdam-0.9"]
HALF_FIRST = ["Adam-0.5", "Adam-0.9", "NAdam-0.9"]  # for those that do best with it, as the first tunes the rate
ALONE, OUTER = {"share_moments": [False]}, {"outer_momentum": [0.9, 0.7, 0.5], "outer_lr": [0.7, 1.0]}
CONTENDERS: dict[str, tuple[str, dict[str, list[Any]]]] = {
    "all-reduce": ("AllReduce", {"lr": RATES, "inner": HALF_FIRST}),
    "DiLoCo": ("LocalSteps", {**OUTER, "lr": LOW_RATES, "inner": HALF_FIRST, **ALONE}),
    "averaging": ("LocalSteps", {"lr": RATES, "inner": INNER, "outer_momentum": [0], **ALONE}),
    "LocalSteps": ("LocalSteps", {"lr": LOW_RATES, "inner": INNER, "outer_momentum": [0.7, 0.5]}),
    "LowRank": ("LowRank", {"lr": RATES, "inner": ["Adam-0.0", "Adam-0.5", "NAdam-0.9"], "rank": [8]}),
}


@functools.cache
def texts(package: str) -> tuple[Tensor, Tensor]:
    """The windows to train on, and those of one entry in twenty, to test on."""
    listed = map(Path, subprocess.check_output(["dpkg", "-L", package], text=True).splitlines())
    plain = [p for p in listed if "fortunes" in p.parts and "games" in p.parts and p.is_file() and not p.is_symlink()]
    files = [path.read_bytes().replace(b"\r", b"") for path in plain if path.suffix not in (".dat", ".u8")]
    entries = sorted({entry for file in files for entry in file.split(b"\n%\n")})
    random.Random(0).shuffle(entries)
    held_out = len(entries) // 20
    return windows_of(b"\n".join(entries[held_out:])), windows_of(b"\n".join(entries[:held_out]))


def share_of_rate(step: int) -> float:
    return min((step + 1) / WARM_UP, 1 - step / STEPS)


def trained(method: str, seed: int, lr: float, inner: str, **options: Any) -> list[float]:
    """The mean model's bits a byte in each language, and then the bytes that an agent sent in a step."""
    torch.manual_seed(seed)
    network, model = torchdec.Network("pairs", agents=len(LANGUAGES)), Transformer()
    stacked = {
        name: torch.stack([p.detach()] * network.agents).requires_grad_() for name, p in model.named_parameters()
    }
    optimizer = getattr(torchdec.optim, method)(adam_named(inner, stacked.values(), lr, BETA2), network, **options)
    train, test = zip(*map(texts, LANGUAGES.values()), strict=True)

    def losses(batches: list[Tensor]) -> list[Tensor]:
        weights = (dict(zip(stacked, own, strict=True)) for own in zip(*stacked.values(), strict=True))
        return [torch.func.functional_call(model, *each) for each in zip(weights, batches, strict=True)]

    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = lr * share_of_rate(step)
        optimizer.zero_grad()
        sum(losses([drawn(windows, BATCH) for windows in train])).backward()
        optimizer.step()
    with optimizer.solution(average=True), torch.no_grad():
        found = losses([drawn(windows, TEST_WINDOWS, torch.Generator().manual_seed(0)) for windows in test])
    return [*map(float, found), network.traffic.bytes_sent / STEPS / network.agents]


def rows(only: list[str], keep: Path | None) -> Any:
    outcome = kept(trained, keep)
    for name in only:
        method, knobs = CONTENDERS[name]
        run = functools.partial(outcome, method=method)
        best = tuned(knobs, lambda run=run, **setting: np.mean(run(seed=0, **setting)[:-1]))
        for label, more in [(name, {}), (f"{name}, 4 bits", {"bits": 4})][: 1 + (name == "LocalSteps")]:
            runs = np.array([run(seed=seed, **best, **more) for seed in range(SEEDS)])
            means, (*languages, sent) = runs[:, :-1].mean(1), runs.mean(0)
            loss = f"{means.mean():.3f} ({means.min():.2f} to {means.max():.2f})"
            yield [label, best, loss, *(f"{each:.2f}" for each in languages), f"{sent / 1e3:.1f}"]


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # the moments of unseen bytes decay to those, which are slow
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--keep", type=Path)
    header = ["method", "best setting", "bits a byte", *LANGUAGES, "kB an agent and step"]
    table(header, rows(**vars(parser.parse_args())))
