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
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch.utils.data import BatchSampler, DataLoader

import torchdec
from benchmarks._common import table, tuned
from benchmarks._courses import Text
from examples.text import BATCH, drawn

KNOBS, EVERY = {"lr": [6e-3, 3e-3, 12e-3], "inner": ["Adam-0.5", "Adam-0.9", "NAdam-0.9"]}, 20
BEST = {"lr": 6e-3, "inner": "Adam-0.5"}, {"lr": 6e-3, "inner": "NAdam-0.9"}  # with full batches, and with a small one
SLOWER = 4  # agent 0, which has the English


class Result(NamedTuple):
    steps_to_target: float
    seconds_to_target: float
    rows: float  # of agent 0, a step, until then
    final_loss: float  # on agent 0's language


class Case(NamedTuple):
    seconds_a_row: float = 0.0
    adapts: bool = False
    finishes: bool = False  # whether the run goes on past the target
    most_rows: int = BATCH


def train(course: Text, seed: int, case: Case, lr: float, inner: str) -> Result:
    seconds_a_row, adapts, finishes, most_rows = case
    learner, rank = course.learner(lr, inner, seed), dist.get_rank()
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
        optimizer.param_groups[0]["lr"] = lr * course.share_of_rate(step - 1)
        optimizer.zero_grad()
        model(batch[:most_rows]).backward()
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
                seconds_a_row *= adapts  # from here on, only the batches depend on it
            tests += time.perf_counter() - paused
    with torch.no_grad():
        return Result(*found, float(course.target - course.margin(model)))


def main(row_ms: float, seeds: int, tune: bool) -> None:
    is_first = torchdec.Network().local_agents[0] == 0
    torch.set_flush_denormal(True)  # as in benchmarks.text
    course = Text(width=64)
    quick, slower = row_ms / 1e3, SLOWER if is_first else 1

    def best_with(rows: int) -> dict[str, Any]:
        """By the steps that it takes, so without any sleep."""
        return tuned(KNOBS, lambda **setting: train(course, 0, Case(most_rows=rows), **setting).steps_to_target)

    full, shrunk = (best_with(BATCH), best_with(BATCH // slower)) if tune else BEST
    cases = {
        "equal agents": (Case(quick, finishes=True), full),
        "equal agents, AdaptiveBatches": (Case(quick, adapts=True), full),
        "one slow": (Case(quick * slower), full),
        "one slow, AdaptiveBatches": (Case(quick * slower, adapts=True, finishes=True), shrunk),
    }
    results: dict[str, list[Result]] = {name: [] for name in cases}
    for seed in range(seeds):
        for name, (case, setting) in cases.items():
            results[name].append(train(course, seed, case, **setting))
            if is_first:
                print(name, setting, results[name][-1], file=sys.stderr, flush=True)
    if is_first:
        header = ["", f"steps to {course.target} bits", "seconds", "agent 0's batch", "its bits a byte at the end"]
        means = ((name, map(statistics.mean, zip(*each, strict=True))) for name, each in results.items())
        table(header, ([name, *(f"{mean:.4g}" for mean in each)] for name, each in means))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row-ms", type=float, default=8, help="the time that a quick agent takes for a row")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="find the best settings anew")
    main(**vars(parser.parse_args()))
