"""`LocalSteps` as models grow: the time of an exchange, and the memory that it holds beyond Adam's.

torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 -m benchmarks.exchange
"""

import statistics
import time

import torch
import torch.distributed as dist

import torchdec
from benchmarks._common import table
from benchmarks.overhead import live_bytes

LAYERS = 4


def measured(width: int, bits: int | None) -> list[str]:
    params = list(torch.nn.Sequential(*(torch.nn.Linear(width, width) for _ in range(LAYERS))).parameters())
    for p in params:
        p.grad = torch.randn_like(p)
    adam, size = torch.optim.Adam(params, fused=True), sum(p.numel() for p in params)
    adam.step()
    before = live_bytes()
    optimizer, times = torchdec.LocalSteps(adam, torchdec.Network("pairs"), period=2, bits=bits), []
    for _ in range(2 * max(4, 50_000_000 // size)):
        dist.barrier()
        began = time.perf_counter()
        optimizer.step()
        times.append(time.perf_counter() - began)
    seconds = statistics.median(times[1::2]) - statistics.median(times[::2])
    held = (live_bytes() - before) / (4 * size)
    return [
        f"{size / 1e6:.0f} M",
        str(bits or 32),
        f"{1e3 * seconds:.1f}",
        f"{1e9 * seconds / size:.1f}",
        f"{held:.2f}",
    ]


if __name__ == "__main__":
    torchdec.Network()
    rows = [measured(width, bits) for bits in (None, 8, 4) for width in (500, 1580, 5000)]
    if dist.get_rank() == 0:
        table(["parameters", "bits", "ms an exchange", "ns a parameter", "memory held, in models"], rows)
