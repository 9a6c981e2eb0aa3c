"""`LowRank` as models and networks grow: its time and memory, and computed bytes and hops against PowerSGD.

torchrun --standalone --nproc-per-node 2 -m benchmarks.sketch
"""

import statistics
import time

import torch
import torch.distributed as dist
from torch.profiler import ProfilerActivity, profile

import torchdec
from benchmarks import _contenders as contenders
from benchmarks._common import table
from benchmarks.overhead import live_bytes
from torchdec.optim.parts.sketch import parts_for
from torchdec.topology.internal import sum_schedule

RANK, WIDTHS = 4, (500, 1580, 5000)  # for 1, 10 and 100 million parameters


def square_layers(width: int) -> list[torch.nn.Parameter]:
    """The parameters of four, with gradients."""
    params = [p for _ in range(4) for p in torch.nn.Linear(width, width).parameters()]
    for p in params:
        p.grad = torch.randn_like(p)
    return params


def even_and_odd_steps(optimizer: torch.optim.Optimizer, size: int) -> tuple[float, float]:
    """The median seconds of each."""
    times = []
    for _ in range(2 * max(8, 50_000_000 // size)):
        dist.barrier()
        began = time.perf_counter()
        optimizer.step()
        times.append(time.perf_counter() - began)
    return statistics.median(times[::2]), statistics.median(times[1::2])


def measured(width: int, network: torchdec.Network) -> list[float]:
    """The parameters, a step's seconds, those of the SGD inside, and the memory held and allocated, in models."""
    params = square_layers(width)
    size, before = sum(p.numel() for p in params), live_bytes()
    optimizer = torchdec.LowRank(torch.optim.SGD(params, lr=1e-6), network, rank=RANK)
    seconds = [statistics.mean(even_and_odd_steps(each, size)) for each in (optimizer, optimizer.optimizer)]
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        optimizer.step()
        optimizer.step()
    largest = max(event.self_cpu_memory_usage for event in profiler.events())
    return [size, *seconds, (live_bytes() - before) / (4 * size), largest / (4 * size)]


def computed(agents: int) -> list[object]:
    """For the MLP of the races. PowerSGD sends both factors and the biases, in three ring all-reduces."""
    shapes = [p.shape for p in contenders.net().parameters()]
    numbers = sum(RANK * sum(shape) if len(shape) > 1 else shape.numel() for shape in shapes)
    cells: list[object] = [
        f"{agents:,}",
        f"{4 * numbers * 2 * (agents - 1) / agents / 1e3:.0f}",
        f"{6 * (agents - 1):,}",
    ]
    for graph in ("pairs", "ring"):
        schedule = sum_schedule(getattr(torchdec.topology, graph)(agents))
        parts = parts_for([torch.empty(1, *shape) for shape in shapes], RANK)
        message = statistics.mean(4 * (sum(part.size(side) + 1 for part in parts) + 1) for side in (0, 1))
        sent = message * sum(len(transfer.senders) for transfer in schedule) / agents
        cells += [f"{sent / 1e3:.0f}", f"{len(schedule):,}"]
    return cells


def main() -> None:
    network = torchdec.Network("pairs")
    rows = [measured(width, network) for width in WIDTHS]
    if dist.get_rank() == 0:
        table(
            ["parameters", "ms a step", "of which SGD", "ns a parameter", "memory held", "largest allocation"],
            (
                [f"{n / 1e6:.0f} M", f"{1e3 * t:.1f}", f"{1e3 * sgd:.1f}", f"{1e9 * t / n:.1f}", f"{m:.3f}", f"{a:.4f}"]
                for n, t, sgd, m, a in rows
            ),
        )
        columns = [f"{name}: {what}" for name in ("PowerSGD", "pairs", "ring") for what in ("kB", "hops")]
        table(["agents (computed)", *columns], map(computed, (16, 64, 256, 1024)))


if __name__ == "__main__":
    main()
