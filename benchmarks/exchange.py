"""`LocalSteps` as models grow: the time of an exchange, and the memory that it holds beyond Adam's.

torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 -m benchmarks.exchange
"""

import torch
import torch.distributed as dist

import torchdec
from benchmarks._common import table
from benchmarks.overhead import live_bytes
from benchmarks.sketch import WIDTHS, even_and_odd_steps, square_layers


def measured(width: int, bits: int | None) -> list[str]:
    params = square_layers(width)
    adam, size = torch.optim.Adam(params, fused=True), sum(p.numel() for p in params)
    adam.step()
    before = live_bytes()
    optimizer = torchdec.LocalSteps(adam, torchdec.Network("pairs"), period=2, bits=bits)
    alone, with_exchange = even_and_odd_steps(optimizer, size)
    seconds = with_exchange - alone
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
    rows = [measured(width, bits) for bits in (None, 8, 4) for width in WIDTHS]
    if dist.get_rank() == 0:
        table(["parameters", "bits", "ms an exchange", "ns a parameter", "memory held, in models"], rows)
