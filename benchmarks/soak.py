"""Six agents on skewed Fashion-MNIST, with a kill, a freeze or a cut every 15 s. Needs root, and TORCHDEC_DATA.

    sudo python -m benchmarks.soak [--minutes 15] [--patience 2] [--method LowRank] [--ring]

Each fault is undone after 3 to 5 s. The rate falls to 0 over the steps that are expected to fit, and the undisturbed
twin takes as many in the simulator, whose iterates are those of processes.

With --ring, firewalls leave only the links of a ring, which is also the graph. A host is then cut off for two minutes,
and later a link. Meanwhile the other faults go on, and hit the two ends of the line that is left.
"""

import argparse
import itertools
import os
import random
import signal
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchdec
from benchmarks._common import table
from benchmarks._survivors import Fleet, diary, fleet, mlp, resources, step_and_note

AGENTS, BATCH, LR, PERIOD = 6, 64, 1e-3, 15.0
DROPS = {8: (1,), 30: (2, 3)}  # by their first period: a host, and a link
PERIODS_OF_A_DROP = 8
FALLING = 0.15  # the share of the time at the end in which the rate falls


def shares() -> tuple[list[tuple[Tensor, Tensor]], tuple[Tensor, Tensor]]:
    """Two shards of sorted labels for each agent, and the test rows."""
    data = torchdec.data.fashion_mnist(root=os.environ.get("TORCHDEC_DATA"))
    parts = torchdec.data.shards(data.labels, AGENTS, seed=0, per_agent=2)
    own = [(torch.tensor(data.features[rows]), torch.tensor(data.labels[rows])) for rows in parts]
    return own, (torch.tensor(data.test_features), torch.tensor(data.test_labels))


def batch(rows: tuple[Tensor, Tensor], agent: int, step: int) -> tuple[Tensor, Tensor]:
    chosen = torch.from_numpy(np.random.default_rng([agent, step]).integers(len(rows[1]), size=BATCH))
    return rows[0][chosen], rows[1][chosen]


def rate(step: int, falls_from: int, last: int) -> float:
    return LR * min(1.0, (last - step) / (last - falls_from))


def agent(method: str, graph: str, patience: float) -> None:
    number = int(os.environ["TORCHDEC_AGENT"])
    rows, note = torch.load(f"rows-{number}", weights_only=True), diary(number)
    torch.manual_seed(0)
    model = mlp()
    local = torch.optim.Adam(model.parameters(), lr=LR, fused=True)
    optimizer = getattr(torchdec, method)(local, torchdec.Network(graph, patience=patience))
    plan = 2**40, 2**41
    while optimizer.steps < plan[1]:
        if plan[0] == 2**40 and Path("plan").exists():
            plan = tuple(map(int, Path("plan").read_text().split()))
        optimizer.param_groups[0]["lr"] = rate(optimizer.steps, *plan)
        images, labels = batch(rows, number, optimizer.steps)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(images), labels).backward()
        step_and_note(optimizer, note)
    with optimizer.solution(average=True):
        torch.save(model.state_dict(), f"model-{number}")


def twin(method: str, graph: str, own: list[tuple[Tensor, Tensor]], plan: tuple[int, int]) -> dict[str, Tensor]:
    torch.manual_seed(0)
    network = torchdec.Network(graph, agents=AGENTS)
    model = torchdec.replicate(mlp(), network)
    optimizer = getattr(torchdec, method)(torch.optim.Adam(model.parameters(), lr=LR, fused=True), network)
    for step in range(plan[1]):
        optimizer.param_groups[0]["lr"] = rate(step, *plan)
        images, labels = map(torch.stack, zip(*(batch(rows, k, step) for k, rows in enumerate(own)), strict=True))
        optimizer.zero_grad()
        (AGENTS * torch.nn.functional.cross_entropy(model(images).flatten(0, 1), labels.flatten())).backward()
        optimizer.step()
    with optimizer.solution(average=True):
        return model.agent_state_dict()


def accuracy(state: dict[str, Tensor], test: tuple[Tensor, Tensor]) -> float:
    model = mlp()
    model.load_state_dict(state)
    return 100 * float((model(test[0]).argmax(1) == test[1]).float().mean())


def faults(rng: random.Random) -> Iterator[tuple[str, int]]:
    """The three kinds in random order, again and again. The last agent is never killed, so that its growth shows."""
    while True:
        for kind in rng.sample(["kill", "freeze", "cut"], 3):
            yield kind, rng.randrange(AGENTS - (kind == "kill"))


def disturb(crew: Fleet, kind: str, victim: int, seconds: float) -> None:
    if kind == "cut":
        crew.hosts.cut(victim)
        time.sleep(seconds)
        crew.hosts.mend(victim)
    else:
        crew.send(signal.SIGKILL if kind == "kill" else signal.SIGSTOP, victim)
        time.sleep(seconds)
        crew.start(victim) if kind == "kill" else crew.send(signal.SIGCONT, victim)


def set_drop(crew: Fleet, drop: tuple[int, ...], is_on: bool) -> None:
    if len(drop) == 1:
        (crew.hosts.cut if is_on else crew.hosts.mend)(*drop)
        return
    rule = f"type filter hook input priority -1; ip saddr {crew.hosts.address(drop[0])} drop;"
    crew.hosts.nft(drop[1], f"table ip gone {{ chain in {{ {rule} }}; }}" if is_on else "delete table ip gone")


def stalled(crew: Fleet, periods: list[tuple[float, str, set[int]]]) -> dict[str, list[float]]:
    """For each period, the seconds that a survivor spent in steps that took over five times the usual."""
    times = [np.array([step.time for step in crew.steps(agent)]) for agent in range(AGENTS)]
    usual = float(np.median(np.diff(times[-1])))
    found: dict[str, list[float]] = {}
    for began, kind, victims in periods:
        losses = []
        for own in (each for agent, each in enumerate(times) if agent not in victims):
            gaps = np.diff(own)[(own[1:] > began) & (own[1:] <= began + PERIOD)]
            losses.append((gaps[gaps > 5 * usual] - usual).sum())
        found.setdefault(kind, []).append(statistics.mean(losses))
    return found


def soak(minutes: float, patience: float, method: str, ring: bool) -> None:
    (own, test), graph = shares(), "ring" if ring else "pairs"
    rng, everyone, count = random.Random(0), range(AGENTS), round(60 * minutes / PERIOD)
    periods, usage, plan = [], [], (0, 0)
    with fleet(AGENTS, __spec__.name, "agent", method, graph, patience) as crew:
        if ring:
            crew.hosts.ring(AGENTS)
        for k, rows in enumerate(own):
            torch.save(rows, crew.folder / f"rows-{k}")
        crew.start(*everyone)
        assert crew.until_together(everyone), crew.logs()
        start = time.monotonic()
        for k, (kind, victim) in enumerate(itertools.islice(faults(rng), count)):
            if k == int((1 - FALLING) * count):
                step = crew.steps(0, only_last=True)[-1].number
                plan = step + 100, round(step * (count + 0.5) / k)
                (crew.folder / "draft").write_text(f"{plan[0]} {plan[1]}")
                (crew.folder / "draft").rename(crew.folder / "plan")
            if any(crew.folder.glob("model-*")):
                break
            first = next((first for first in DROPS if ring and first <= k <= first + PERIODS_OF_A_DROP), None)
            drop, away = DROPS.get(first, ()), set()
            if drop:
                away = set(drop) if len(drop) == 1 else set()
                victim = (drop[0] - 1, drop[0] + 1)[victim % 2] if away else drop[victim % 2]
            if drop and k - first in (0, PERIODS_OF_A_DROP):  # that is this period's fault
                set_drop(crew, drop, is_on=k == first)
                kind = f"a {'host' if away else 'link'} {'drops' if k == first else 'is back'}"
                periods.append((time.monotonic(), kind, away))
                away = away if k == first else set()
            else:
                periods.append((time.monotonic(), kind, away | {victim}))
                disturb(crew, kind, victim, rng.uniform(3, 5))
            time.sleep(max(0.0, start + (k + 1) * PERIOD - 0.5 - time.monotonic()))
            if crew.until_together(sorted(set(everyone) - away), time.monotonic() - 1, 30):
                usage.append(np.sum(resources(crew.processes[AGENTS - 1].pid), 0))
            else:  # the last step may have come while one was away
                assert any(crew.folder.glob("model-*")), crew.logs()
            time.sleep(max(0.0, start + (k + 1) * PERIOD - time.monotonic()))
        codes = [process.wait(400) for process in crew.processes.values()]
        late = set() if usage and len(usage) == len(periods) else periods[-1][2]
        assert not any(code for k, code in zip(crew.processes, codes, strict=True) if k not in late), crew.logs()
        stalls = stalled(crew, periods)
        reached = accuracy(torch.load(min(crew.folder.glob("model-*")), weights_only=True), test)
    total = sum(map(sum, stalls.values()))
    print(f"{len(periods)} faults, {plan[1]:,} steps, stalled for {100 * total / (len(periods) * PERIOD):.1f}%")
    table(["Fault and return", "Stall, s"], ([kind, f"{statistics.mean(each):.2f}"] for kind, each in stalls.items()))
    fifths = np.array_split(np.array(usage), min(5, len(usage)))
    table(["Fifth", "Threads", "Sockets", "MB"], ([k + 1, *part.max(0).round()] for k, part in enumerate(fifths)))
    print(f"\naccuracy {reached:.2f}", flush=True)
    print(f"undisturbed {accuracy(twin(method, graph, own, plan), test):.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["agent"]:
        agent(sys.argv[2], sys.argv[3], float(sys.argv[4]))
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("--minutes", type=float, default=15)
        parser.add_argument("--patience", type=float, default=2.0)
        parser.add_argument("--method", default="LowRank")
        parser.add_argument("--ring", action="store_true")
        soak(**vars(parser.parse_args()))
