"""The time to a target at 100 Mbit/s: 87% on Fashion-MNIST, or 3.2 bits a byte on four languages.

    sudo python -m benchmarks.race text LocalSteps,bits=4 DiLoCo,lr=3e-3/1.5e-3/6e-3 [--round-trip 40] [--encrypted]

Four ranks, one in each network namespace. It needs Fashion-MNIST under TORCHDEC_DATA, or the texts of benchmarks.text.
A contender is a name, followed by lr, inner (the optimizer and its β₁, such as NAdam-0.9) and its own arguments:

    LowRank, LocalSteps, Gossip   torchdec's, with encrypted links if so asked
    DiLoCo                        torchft's, installed as for benchmarks.diloco: period, outer_lr, outer_momentum,
                                  and to overlap an exchange, fragment_sync_delay and fragment_update_alpha
    PowerSGD, PostLocalSGD, DDP   torch's: rank, period, half

Where a setting has several values, they are tuned one setting after the other on the first seed.
"""

import argparse
import ast
import math
import os
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

import torchdec
from benchmarks import _contenders as contenders
from benchmarks._common import table, tuned
from benchmarks._contenders import Contender, timed
from benchmarks._courses import Images, Text
from benchmarks._namespaces import on_four_hosts
from benchmarks.sites import ways

COURSES = {"iid": partial(Images, skewed=False), "skewed": partial(Images, skewed=True), "text": Text}
PEERS = {
    "DiLoCo": contenders.diloco,
    "PowerSGD": contenders.power_sgd,
    "PostLocalSGD": contenders.post_local,
    "DDP": contenders.ddp,
}


class Result(NamedTuple):
    """Where a run ended. If its margin is below 0, that was short of the target."""

    steps: int
    seconds: float
    margin: float


def race(course: Images | Text, build: Callable[..., Contender], seed: int, limit: float, **options: Any) -> Result:
    """Until the ranks' mean model first passes a test, or for `limit` seconds."""
    period, delay = options.get("period", contenders.DILOCO_PERIOD), options.get("fragment_sync_delay", 0)
    stops = range(course.every, course.most_steps + 1, course.every)
    if options.get("overlap") or any(0 < -stop % period <= delay for stop in stops):
        raise ValueError(f"an exchange would be under way at a test, every {course.every} steps, where the clock stops")
    lr = options.pop("lr", course.lr)
    contender = build(course.learner(lr, options.pop("inner", course.inner), seed), **options)
    batches, seconds = course.batches(torch.Generator().manual_seed(4 * seed + dist.get_rank())), 0.0

    def steps(stop: int) -> None:
        for step in range(stop - course.every, stop):
            for optimizer in contender.optimizers():
                optimizer.param_groups[0]["lr"] = lr * course.share_of_rate(step)
            contender.step(*next(batches))

    with contender.closing:
        for stop in stops:
            seconds += timed(contender, partial(steps, stop))
            with torch.no_grad(), contender.averaged():
                margin = course.margin(contender.model) / dist.get_world_size()
            dist.all_reduce(margin)
            if margin >= 0 or seconds > limit:
                break
    return Result(stop, seconds, float(margin))


class Entry:
    """A contender as the command line gives it, with the results of its best settings."""

    def __init__(self, words: str, course: Images | Text, links: object) -> None:
        self.name, *settings = words.split(",")
        pairs = (setting.split("=") for setting in settings)
        knobs = {
            knob: [v if knob == "inner" else ast.literal_eval(v) for v in values.split("/")] for knob, values in pairs
        }
        build = PEERS.get(self.name) or partial(contenders.ours, method=getattr(torchdec, self.name), links=links)
        self._race, self._quickest = partial(race, course, build), math.inf
        self.settings = tuned(knobs, self._cost)
        self.results: list[Result] = []

    def run(self, seed: int, limit: float = math.inf, **settings: Any) -> Result:
        result = self._race(seed, limit, **settings)
        if dist.get_rank() == 0:
            print(self.name, settings, "{} steps, {:.1f} s, margin {:.3f}".format(*result), file=sys.stderr, flush=True)
        return result

    def row(self) -> list[object]:
        steps, seconds, margins = zip(*self.results, strict=True)
        times = f"{statistics.mean(seconds):.1f} ({min(seconds):.1f} to {max(seconds):.1f})"
        return [self.name, self.settings, round(statistics.mean(steps)), times, sum(each < 0 for each in margins)]

    def _cost(self, **settings: Any) -> tuple[float, float]:
        """A run ends when it can no longer win. If none gets there, the nearest wins."""
        _, seconds, margin = self.run(0, self._quickest, **settings)
        if margin >= 0:
            self._quickest = min(self._quickest, seconds)
        return max(0, -margin), seconds


def round_trip_ms() -> float:
    """The median time of a question to the store on the first host."""
    store, times = dist.distributed_c10d._get_default_store(), []
    for _ in range(9):
        began = time.perf_counter()
        store.add("ping", 1)
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times)


def run(given: argparse.Namespace) -> None:
    torchdec.Network()
    torch.set_flush_denormal(True)  # as in benchmarks.text
    course, links = COURSES[given.course](), ways(hub=0)["Direct links"] if given.encrypted else None
    dist.barrier()
    title = f"{given.course}, round trip {round_trip_ms():.1f} ms"
    entries = [Entry(words, course, links) for words in given.contenders]
    for seed in range(given.seeds):
        for entry in entries:
            entry.results.append(entry.run(seed, **entry.settings))
    if dist.get_rank() == 3 and given.seeds:
        table([title, "settings", "steps", "seconds", "runs that fell short"], map(Entry.row, entries))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("course", choices=COURSES)
    parser.add_argument("contenders", nargs="+")
    parser.add_argument("--round-trip", type=float, default=0, help="in milliseconds")
    parser.add_argument("--encrypted", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if "RANK" in os.environ:
        run(given)
    else:
        on_four_hosts("benchmarks.race", sys.argv[1:], "100mbit", given.round_trip)


if __name__ == "__main__":
    main()
