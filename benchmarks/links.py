"""Step time and time to 87% on Fashion-MNIST, against DDP, PostLocalSGD and Decent-DP, on limited links.

    pip install decent-dp
    sudo python -m benchmarks.links steps
    sudo python -m benchmarks.links accuracy     # needs Fashion-MNIST under TORCHDEC_DATA

Four ranks, one in each network namespace, or all in one for "loopback".
"""

import argparse
import math
import os
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
import torch.distributed as dist

import torchdec
from benchmarks import _contenders as contenders
from benchmarks._common import table
from benchmarks._contenders import BATCH, Contender
from benchmarks._namespaces import namespaces

# The rate falls to 0, as at a constant one the first step at the target is mostly noise, for every contender.
TARGET, LR, MOST_STEPS, EVERY = 0.87, 2e-3, 1200, 40
HALF = {"overlap": True, "message_dtype": torch.bfloat16}


def timed(contender: Contender, steps: Callable[[], None]) -> float:
    """Seconds until the slowest rank has done the steps and nothing is left on the wire."""
    dist.barrier()
    began = time.perf_counter()
    steps()
    contender.drain()
    dist.barrier()
    return time.perf_counter() - began


def step_times(link: str, repeats: int, most: int | None) -> None:
    local = partial(torch.optim.SGD, lr=0.01)
    field = {
        "torchdec, one peer, overlap": contenders.ours(local, overlap=True),
        "Decent-DP, one peer": contenders.decent_dp(local),
        "torchdec, one peer, overlap, bfloat16": contenders.ours(local, **HALF),
        "torchdec, one peer": contenders.ours(local),
        "torchdec, ring": contenders.ours(local, graph="ring"),
        "DDP": contenders.ddp(local),
        "DDP, fp16 hook": contenders.ddp(local, half=True),
        "no communication": contenders.alone(local),
    }
    field = {name: field[name] for name in list(field)[:most]}
    x, y = torch.randn(BATCH, 784), torch.randint(10, (BATCH,))
    times: dict[str, list[float]] = {name: [] for name in field}
    for repeat in range(repeats):
        # TCP remembers what went before, so the order changes, and a turn begins with steps off the clock.
        for k, (name, contender) in random.Random(repeat).sample(list(enumerate(field.items())), len(field)):
            timed(contender, lambda c=contender: [c.step(x, y) for _ in range(2)])
            count = {"100mbit": 16, "1gbit": 30}.get(link, 40) // (1 if k < 2 else 4)
            times[name].append(timed(contender, lambda c=contender, n=count: [c.step(x, y) for _ in range(n)]) / count)
    if dist.get_rank() == 0:
        ours = times["torchdec, one peer, overlap"]
        rows = [
            [
                name,
                f"{1e3 * statistics.median(each):.0f}",
                f"{statistics.median(a / b for a, b in zip(each, ours, strict=True)):.2f}",
            ]
            for name, each in times.items()
        ]
        if link != "loopback":
            wire = 32 * sum(p.numel() for p in contenders.net().parameters()) / {"100mbit": 1e8, "1gbit": 1e9}[link]
            rows.append(
                ["one model on the wire (computed)", f"{1e3 * wire:.0f}", f"{wire / statistics.median(ours):.2f}"]
            )
        table([link, "ms a step", "over the first row"], rows)


def time_to_target(names: list[str], repeats: int) -> None:
    local = partial(torch.optim.Adam, lr=LR, fused=True)
    ours = partial(contenders.ours, local, periodic=True, **HALF)
    slow = {  # minutes each, and so run once
        "Decent-DP": partial(contenders.decent_dp, local),
        "DDP-fp16": partial(contenders.ddp, local, half=True),
        "DDP": partial(contenders.ddp, local),
    }
    field = {
        "torchdec-20-overlap": partial(ours, p=1 / 20),
        **{f"torchdec-{k}": partial(ours, p=1 / k, overlap=False) for k in (40, 80)},
        **{f"PostLocalSGD-{k}": partial(contenders.post_local, local, k) for k in (40, 80, 160)},
        **slow,
    }
    data, rank = torchdec.data.fashion_mnist(root=os.environ.get("TORCHDEC_DATA")), dist.get_rank()
    features, labels, tests, answers = (
        torch.tensor(part[rank::4]) for part in (data.features, data.labels, data.test_features, data.test_labels)
    )

    def race(contender: Contender, repeat: int) -> tuple[float, float]:
        generator, seconds = torch.Generator().manual_seed(4 * repeat + rank), 0.0
        order = torch.cat([torch.randperm(len(labels), generator=generator) for _ in range(10)]).split(BATCH)

        def steps(stop: int) -> None:
            for step in range(max(0, stop - EVERY), stop):
                for optimizer in contender.optimizers():
                    optimizer.param_groups[0]["lr"] = LR * (1 - step / MOST_STEPS)
                contender.step(features[order[step]], labels[order[step]])

        for stop in range(EVERY - 1, MOST_STEPS, EVERY):
            # The clock stops for the evaluation, so a message under way must first arrive, on the clock.
            seconds += timed(contender, partial(steps, stop))
            with torch.no_grad(), contender.averaged():
                right = (contender.model(tests).argmax(1) == answers).sum()
            dist.all_reduce(right)
            if right >= TARGET * 4 * len(answers):
                return stop, seconds
        return math.inf, math.inf

    results: dict[str, list[tuple[float, float]]] = {name: [] for name in names or field}
    for repeat in range(repeats):
        for name in results:
            if not (repeat and name in slow):
                results[name].append(race(field[name](), repeat))
    if rank == 0:
        rows = []
        for name, each in results.items():
            steps, seconds = zip(*each, strict=True)
            spread = f"{min(seconds):.1f} to {max(seconds):.1f}"
            rows.append([name, statistics.median(steps), f"{statistics.median(seconds):.1f}", spread])
        table(["at 100 Mbit/s", "steps to 87%", "seconds", "range"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["steps", "accuracy"])
    parser.add_argument("--links", nargs="+", default=["loopback", "1gbit", "100mbit"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--first", type=int, help="time only so many of the contenders")
    parser.add_argument("--only", nargs="+", default=[], help="the contenders of the race")
    given = parser.parse_args()
    if "RANK" in os.environ:
        torchdec.Network()
        return (
            step_times(given.links[0], given.repeats, given.first)
            if given.what == "steps"
            else time_to_target(given.only, given.repeats)
        )
    for link in given.links if given.what == "steps" else ["100mbit"]:
        command = [sys.executable, "-m", "benchmarks.links", *sys.argv[1:], "--links", link]
        with namespaces(4) as hosts:
            hosts.limit(None if link == "loopback" else link)
            workers = hosts.ranks(command, one_host=link == "loopback")
            if any(worker.wait() for worker in workers):
                raise subprocess.CalledProcessError(1, command)


if __name__ == "__main__":
    main()
