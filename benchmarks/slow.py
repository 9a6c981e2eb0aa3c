"""One of four agents is four times slower a row: all-reduce on four languages, with and without `AdaptiveBatches`.

    torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 -m benchmarks.slow

It needs the texts of benchmarks.text. Where the processes share cores, one that is slowed down would speed the others
up. So each sleeps until its forward and backward pass has taken a set time for each row, longer than it needs.
"""

import argparse
import math
import statistics
import sys
import time
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch.utils.data import BatchSampler, DataLoader

import torchdec
from benchmarks._common import table
from benchmarks._courses import Text
from examples.text import BATCH, drawn

LR, INNER, EVERY = 6e-3, "Adam-0.5", 20
SLOWER = 4  # agent 0, which has the English


class Result(NamedTuple):
    steps_to_target: float
    seconds_to_target: float
    rows: float  # of agent 0, a step, until then
    final_loss: float  # on agent 0's language


def train(course: Text, seed: int, seconds_a_row: float, adapts: bool, finishes: bool) -> Result:
    learner, rank = course.learner(LR, INNER, seed), dist.get_rank()
    network, model = torchdec.Network("pairs"), learner.model()
    optimizer = torchdec.optim.AllReduce(learner.optimizer(model.parameters()), network)
    windows = drawn(course.windows, BATCH * course.most_steps, torch.Generator().manual_seed(4 * seed + rank))
    sampler = torchdec.Sampler(windows, network, partition="local")
    batches = torchdec.AdaptiveBatches(sampler, BATCH) if adapts else BatchSampler(sampler, BATCH, drop_last=False)
    rows, tests, found = 0, 0.0, (math.inf, math.inf, math.nan)
    dist.barrier()
    began = time.perf_counter()
    for step, batch in enumerate(DataLoader(windows, batch_sampler=batches), start=1):
        due, rows = time.perf_counter() + seconds_a_row * len(batch), rows + len(batch)
        optimizer.param_groups[0]["lr"] = LR * course.share_of_rate(step - 1)
        optimizer.zero_grad()
        model(batch).backward()
        time.sleep(max(0, due - time.perf_counter()))
        optimizer.step()
        if step % EVERY == 0 and found[0] == math.inf:
            paused = time.perf_counter()
            with torch.no_grad():
                dist.all_reduce(margin := course.margin(model))
            if margin >= 0:
                found = step, paused - began - tests, rows / step
                if not finishes:
                    return Result(*found, math.nan)
            tests += time.perf_counter() - paused
    with torch.no_grad():
        return Result(*found, float(course.target - course.margin(model)))


def main(row_ms: float, seeds: int) -> None:
    is_first = torchdec.Network().local_agents[0] == 0
    torch.set_flush_denormal(True)  # as in benchmarks.text
    course = Text(width=64)
    cases = {  # how much slower agent 0 is, whether batches adapt, and whether the run goes on past the target
        "equal agents": (1, False, True),
        "equal agents, AdaptiveBatches": (1, True, False),
        "one slow": (SLOWER, False, False),
        "one slow, AdaptiveBatches": (SLOWER, True, True),
    }
    results: dict[str, list[Result]] = {name: [] for name in cases}
    for seed in range(seeds):
        for name, (slower, adapts, finishes) in cases.items():
            results[name].append(train(course, seed, row_ms / 1e3 * (slower if is_first else 1), adapts, finishes))
            if is_first:
                print(name, results[name][-1], file=sys.stderr, flush=True)
    if is_first:
        header = ["", f"steps to {course.target} bits", "seconds", "agent 0's batch", "its bits a byte at the end"]
        means = ((name, map(statistics.mean, zip(*each, strict=True))) for name, each in results.items())
        table(header, ([name, *(f"{mean:.4g}" for mean in each)] for name, each in means))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row-ms", type=float, default=4, help="the time that a quick agent takes for a row")
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
