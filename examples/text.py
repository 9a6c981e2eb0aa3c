"""A byte-level transformer on text files. Agent k trains on file k, and all end with one model.

torchrun --standalone --nproc-per-node 2 examples/text.py README.md LICENSE
"""

import argparse
import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

import torchdec

CONTEXT, BATCH, HEADS = 48, 8, 4


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attend, self.merge = nn.Linear(width, 3 * width, bias=False), nn.Linear(width, width, bias=False)
        self.widen, self.narrow = nn.Linear(width, 4 * width, bias=False), nn.Linear(4 * width, width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        parts = (part.unflatten(2, (HEADS, -1)).transpose(1, 2) for part in self.attend(normed(x)).chunk(3, 2))
        heard = functional.scaled_dot_product_attention(*parts, is_causal=True)
        x = x + self.merge(heard.transpose(1, 2).flatten(2))
        return x + self.narrow(self.widen(normed(x)).relu())


class Transformer(nn.Module):
    def __init__(self, width: int = 64, depth: int = 2) -> None:
        super().__init__()
        self.bytes, self.places = (nn.Parameter(0.1 * torch.randn(rows, width)) for rows in (256, CONTEXT))
        self.blocks = nn.Sequential(*(Block(width) for _ in range(depth)))
        self.head = nn.Linear(width, 256)

    def forward(self, windows: Tensor) -> Tensor:
        """The bits a byte that it takes to predict each window's bytes from those before."""
        x = self.blocks(functional.embedding(windows[:, :-1], self.bytes) + self.places)
        return functional.cross_entropy(self.head(normed(x)).flatten(0, 1), windows[:, 1:].flatten()) / math.log(2)


def normed(x: Tensor) -> Tensor:
    return functional.layer_norm(x, x.shape[-1:])


def windows_of(text: bytes) -> Tensor:
    return torch.frombuffer(bytearray(text), dtype=torch.uint8).unfold(0, CONTEXT + 1, 1)


def drawn(windows: Tensor, count: int, generator: torch.Generator | None = None) -> Tensor:
    return windows[torch.randint(len(windows), (count,), generator=generator)].long()


def main(files: list[Path], steps: int) -> None:
    network = torchdec.Network("pairs")
    agent = network.local_agents[0]
    windows, model = windows_of(files[agent % len(files)].read_bytes()), Transformer()
    inner = torch.optim.NAdam(model.parameters(), lr=3e-3, betas=(0.9, 0.99))
    optimizer = torchdec.LocalSteps(inner, network, bits=4, model=model)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 50, 1 - step / steps))
    while optimizer.steps < steps:
        optimizer.zero_grad()
        model(drawn(windows, BATCH)).backward()
        optimizer.step()
        scheduler.step()
    with optimizer.solution(average=True), torch.no_grad():
        print(f"agent {agent}: {model(drawn(windows, 256)):.2f} bits a byte on its own text", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=[Path(__file__)])
    parser.add_argument("--steps", type=int, default=120)
    main(**vars(parser.parse_args()))
