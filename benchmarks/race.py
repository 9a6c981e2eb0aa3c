"""Time to 87% on Fashion-MNIST at 100 Mbit/s, against DDP's PowerSGD hook and PostLocalSGD.

    sudo python -m benchmarks.race skewed LowRank-8 PowerSGD-8 [--round-trip 40] [--repeats 3]

Four ranks, one in each network namespace. It needs Fashion-MNIST under TORCHDEC_DATA. The contenders are

    LowRank-R, PowerSGD-R         at rank R
    Gossip-K-B, Overlap-K-B       every K steps, in B bits a number, where 16 is bfloat16
    PostLocalSGD-K                every K steps
    DDP, DDP-16                   plain, and with the fp16 hook
"""

import argparse
import math
import os
import statistics
import sys
import time
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor

import torchdec
from benchmarks import _contenders as contenders
from benchmarks._common import table
from benchmarks._contenders import BATCH, Contender, timed
from benchmarks._namespaces import on_four_hosts

# The rate falls to 0, as at a constant one the first step at the target is mostly noise, for every contender.
TARGET, LR, MOST_STEPS, EVERY = 0.87, 2e-3, 1200, 40
LOCAL = partial(torch.optim.Adam, lr=LR, fused=True)


def contender_named(name: str) -> Contender:
    kind, *numbers = name.split("-")
    match kind, [int(number) for number in numbers]:
        case "LowRank", [rank]:
            return contenders.ours(LOCAL, torchdec.LowRank, rank=rank)
        case "PowerSGD", [rank]:
            return contenders.power_sgd(LOCAL, rank)
        case "Gossip" | "Overlap", [period, bits]:
            packing = {"message_dtype": torch.bfloat16} if bits == 16 else {"bits": bits}
            return contenders.ours(LOCAL, p=1 / period, periodic=True, overlap=kind == "Overlap", **packing)
        case "PostLocalSGD", [period]:
            return contenders.post_local(LOCAL, period)
        case "DDP", [] | [16]:
            return contenders.ddp(LOCAL, half=bool(numbers))
    sys.exit(f"there is no contender {name}; see --help")


def own_rows(skewed: bool) -> list[Tensor]:
    """This rank's features and labels, for training and for testing. Skewed, it has a quarter of the sorted rows."""
    data, rank = torchdec.data.fashion_mnist(root=os.environ.get("TORCHDEC_DATA")), dist.get_rank()
    rows = data.labels.argsort(kind="stable").reshape(4, -1)[rank] if skewed else slice(rank, None, 4)
    parts = data.features[rows], data.labels[rows], data.test_features[rank::4], data.test_labels[rank::4]
    return [torch.tensor(part) for part in parts]


def race(contender: Contender, rows: list[Tensor], repeat: int) -> tuple[float, float]:
    """The steps and the seconds until the ranks' mean model first passes a test."""
    features, labels, tests, answers = rows
    generator, seconds = torch.Generator().manual_seed(4 * repeat + dist.get_rank()), 0.0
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


def round_trip_ms() -> float:
    """The median time of a question to the store on the first host."""
    store, times = dist.distributed_c10d._get_default_store(), []
    for _ in range(9):
        began = time.perf_counter()
        store.add("ping", 1)
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times)


def run(data: str, names: list[str], repeats: int) -> None:
    torchdec.Network()
    rows, reports = own_rows(data == "skewed"), dist.get_rank() == 3
    dist.barrier()
    title = f"{data}, round trip {round_trip_ms():.1f} ms"
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for repeat in range(repeats):
        for name in names:
            results[name].append(race(contender_named(name), rows, repeat))
            if reports:
                print("{}: {} steps, {:.1f} s".format(name, *results[name][-1]), file=sys.stderr, flush=True)
    lines = []
    for name, each in results.items():
        steps, seconds = zip(*each, strict=True)
        spread = f"{min(seconds):.1f} to {max(seconds):.1f}"
        lines.append([name, statistics.median(steps), f"{statistics.median(seconds):.1f}", spread])
    if reports:
        table([title, "steps to 87%", "seconds", "range"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", choices=["iid", "skewed"])
    parser.add_argument("contenders", nargs="+")
    parser.add_argument("--round-trip", type=float, default=0, help="in milliseconds")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    if "RANK" in os.environ:
        run(given.data, given.contenders, given.repeats)
    else:
        on_four_hosts("benchmarks.race", sys.argv[1:], "100mbit", given.round_trip)


if __name__ == "__main__":
    main()
