"""One of four agents is four times slower a row: all-reduce on four languages, with and without `AdaptiveBatches`.

    torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 -m benchmarks.slow

It needs the texts of benchmarks.text. Where the processes share cores, one that is slowed down would speed the others
up. So each sleeps until its forward and backward pass has taken a set time for each row, longer than it needs.
"""

import argparse
import itertools
import math
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import BatchSampler, DataLoader

import torchdec
from benchmarks._common import table, tuned
from benchmarks._courses import Text
from examples.text import BATCH, drawn

KNOBS = {"lr": [6e-3, 3e-3, 12e-3], "inner": ["Adam-0.5", "Adam-0.9", "NAdam-0.9"]}
EVERY, TURNS = 20, 16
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
    most_rows: int = BATCH


def steps(course: Text, seed: int, case: Case, lr: float, inner: str) -> Iterator[tuple[nn.Module, int]]:
    """The model after each step, and this agent's rows in it."""
    learner, rank = course.learner(lr, inner, seed), dist.get_rank()
    network, model = torchdec.Network("pairs"), learner.model()
    optimizer = torchdec.optim.AllReduce(learner.optimizer(model.parameters()), network)
    windows = drawn(course.windows, BATCH * course.most_steps, torch.Generator().manual_seed(4 * seed + rank))
    sampler = torchdec.Sampler(windows, network, partition="local")
    batches = torchdec.AdaptiveBatches(sampler, BATCH) if case.adapts else BatchSampler(sampler, BATCH, False)
    for step, batch in enumerate(DataLoader(windows, batch_sampler=batches)):
        due = time.perf_counter() + case.seconds_a_row * len(batch)
        optimizer.param_groups[0]["lr"] = lr * course.share_of_rate(step)
        optimizer.zero_grad()
        model(batch[: case.most_rows]).backward()
        time.sleep(max(0, due - time.perf_counter()))
        optimizer.step()
        yield model, len(batch)


def timed(run: Iterator[tuple[nn.Module, int]]) -> tuple[float, nn.Module, int]:
    """The seconds of the next few steps, the model, and this agent's rows in them."""
    dist.barrier()
    began = time.perf_counter()
    models, rows = zip(*itertools.islice(run, EVERY), strict=True)
    return time.perf_counter() - began, models[-1], sum(rows)


def train(course: Text, seed: int, case: Case, lr: float, inner: str, finishes: bool = False) -> Result:
    """To the target, or if it `finishes`, to the last step."""
    run, found, all_seconds, all_rows = steps(course, seed, case, lr, inner), (math.inf, math.inf, math.nan), 0.0, 0
    for step in range(EVERY, course.most_steps + 1, EVERY):
        seconds, model, rows = timed(run)
        all_seconds, all_rows = all_seconds + seconds, all_rows + rows
        if found[0] == math.inf:
            with torch.no_grad():
                dist.all_reduce(margin := course.margin(model))
            if margin >= 0:
                found = step, all_seconds, all_rows / step
                if not finishes:
                    return Result(*found, math.nan)
    with torch.no_grad():
        return Result(*found, float(course.target - course.margin(model)))


def cost_with_equal_agents(course: Text, seed: int, seconds_a_row: float, **setting: Any) -> tuple[float, float]:
    """The time with adapted batches over that without, and agent 0's batch. The runs take turns, for equal noise."""
    runs = [steps(course, seed, Case(seconds_a_row, adapts), **setting) for adapts in (False, True)]
    seconds, rows = [0.0, 0.0], 0
    for adapts in (0, 1, 1, 0) * (TURNS // 2):
        taken, _, its_rows = timed(runs[adapts])
        seconds[adapts], rows = seconds[adapts] + taken, rows + adapts * its_rows
    return seconds[1] / seconds[0], rows / (TURNS * EVERY)


def main(row_ms: float, seeds: int, tune: bool, race_only: bool) -> None:
    is_first = torchdec.Network().local_agents[0] == 0
    torch.set_flush_denormal(True)  # as in benchmarks.text
    course = Text(width=64)
    quick, slower = row_ms / 1e3, SLOWER if is_first else 1

    def best_with(rows: int) -> dict[str, Any]:
        """By the steps that it takes, so without any sleep."""
        return tuned(KNOBS, lambda **setting: train(course, 0, Case(most_rows=rows), **setting).steps_to_target)

    full, shrunk = (best_with(BATCH), best_with(BATCH // slower)) if tune else BEST
    cases = {
        "one slow": (Case(quick * slower), full),
        "one slow, AdaptiveBatches": (Case(quick * slower, adapts=True), shrunk | {"finishes": not race_only}),
    }
    if not race_only:
        cases["equal agents"] = Case(quick), full | {"finishes": True}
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
    if race_only:
        return
    costs = [cost_with_equal_agents(course, seed, quick, **full) for seed in range(seeds)]
    if is_first:
        header = ["equal agents, seed", "time with AdaptiveBatches over that without", "agent 0's batch"]
        table(header, ([seed, f"{cost:.3f}", f"{rows:.2f}"] for seed, (cost, rows) in enumerate(costs)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row-ms", type=float, default=4, help="the time that a quick agent takes for a row")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="find the best settings anew")
    parser.add_argument("--race-only", action="store_true", help="only the two times to the target with a slow agent")
    main(**vars(parser.parse_args()))
