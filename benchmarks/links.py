"""The time of a step on limited links, against DDP, its hooks and Decent-DP.

    pip install decent-dp
    sudo python -m benchmarks.links

Four ranks, one in each network namespace, or all in one for "loopback".
"""

import argparse
import os
import random
import statistics
import sys
from functools import partial

import torch
import torch.distributed as dist

import torchdec
from benchmarks import _contenders as contenders
from benchmarks._common import table
from benchmarks._contenders import BATCH, timed
from benchmarks._namespaces import on_four_hosts

LEARNER = contenders.Learner(partial(torch.optim.SGD, lr=0.01))
FIELD = {
    "Gossip, overlap": partial(contenders.ours, overlap=True),
    "Decent-DP, one peer": contenders.decent_dp,
    "Gossip, overlap, bfloat16": partial(contenders.ours, overlap=True, message_dtype=torch.bfloat16),
    "Gossip, overlap, 4 bits": partial(contenders.ours, overlap=True, bits=4),
    "GradientTracking, 4 bits": partial(contenders.ours, method=torchdec.GradientTracking, bits=4),
    "LowRank, rank 4": partial(contenders.ours, method=torchdec.LowRank),
    "DDP, PowerSGD hook, rank 4": partial(contenders.power_sgd, rank=4),
    "DDP": contenders.ddp,
    "DDP, fp16 hook": partial(contenders.ddp, half=True),
    "no communication": contenders.alone,
}


def step_times(link: str, repeats: int, most: int | None) -> None:
    field = {name: FIELD[name](LEARNER) for name in list(FIELD)[:most]}
    x, y = torch.randn(BATCH, 784), torch.randint(10, (BATCH,))
    times: dict[str, list[float]] = {name: [] for name in field}
    for repeat in range(repeats):
        # TCP remembers what went before, so the order changes, and a turn begins with steps off the clock.
        for k, (name, contender) in random.Random(repeat).sample(list(enumerate(field.items())), len(field)):
            timed(contender, lambda c=contender: [c.step(x, y) for _ in range(2)])
            count = {"100mbit": 16, "1gbit": 32}.get(link, 40) // (1 if k < 2 else 4)
            times[name].append(timed(contender, lambda c=contender, n=count: [c.step(x, y) for _ in range(n)]) / count)
    if dist.get_rank() == 0:
        first = next(iter(times.values()))
        rows = [
            [
                name,
                f"{1e3 * statistics.median(each):.0f}",
                f"{statistics.median(a / b for a, b in zip(each, first, strict=True)):.2f}",
            ]
            for name, each in times.items()
        ]
        if link != "loopback":
            wire = 32 * sum(p.numel() for p in contenders.net().parameters()) / {"100mbit": 1e8, "1gbit": 1e9}[link]
            rows.append(
                ["one model on the wire (computed)", f"{1e3 * wire:.0f}", f"{wire / statistics.median(first):.2f}"]
            )
        table([link, "ms a step", "over the first row"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", nargs="+", default=["loopback", "1gbit", "100mbit"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--first", type=int, help="time only so many of the contenders")
    given = parser.parse_args()
    if "RANK" in os.environ:
        torchdec.Network()
        step_times(given.links[0], given.repeats, given.first)
        return
    for link in given.links:
        on_four_hosts("benchmarks.links", [*sys.argv[1:], "--links", link], link)


if __name__ == "__main__":
    main()
