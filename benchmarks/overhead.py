"""What a wrapper's step costs over a bare gloo loop with the same exchange and arithmetic, in time and memory.

torchrun --standalone --nproc-per-node 4 -m benchmarks.overhead
"""

import gc
import statistics
from collections.abc import Callable
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor

import torchdec
from benchmarks import _contenders as contenders
from benchmarks._common import table
from benchmarks._contenders import timed

LR, STEPS, REPEATS = 0.01, 10, 9


class Bare:
    """The methods by hand on a ring: parameters are views of one flat tensor, and nothing is allocated."""

    def __init__(self, params: list[Tensor]) -> None:
        self.params, self.sgd = params, torch.optim.SGD(params, lr=LR)
        self.x = torch.cat([p.detach().flatten() for p in params])
        for p, view in zip(params, self.views(self.x), strict=True):
            p.data = view
        self.peers = [(dist.get_rank() + hop) % dist.get_world_size() for hop in (-1, 1)]
        self.correction, self.s, *self.inbox = (torch.zeros_like(self.x) for _ in range(4))
        self.parts = list(zip(params, self.views(self.s), self.views(self.correction), strict=True))

    def views(self, flat: Tensor) -> list[Tensor]:
        return [
            part.view_as(p) for p, part in zip(self.params, flat.split([p.numel() for p in self.params]), strict=True)
        ]

    def exchange(self, x: Tensor) -> None:
        works = [dist.irecv(buffer, peer) for buffer, peer in zip(self.inbox, self.peers, strict=True)]
        for work in works + [dist.isend(x, peer) for peer in self.peers]:
            work.wait()

    def mix(self, x: Tensor) -> None:
        self.exchange(x)
        x.mul_(1 / 3).add_(self.inbox[0], alpha=1 / 3).add_(self.inbox[1], alpha=1 / 3)

    def Gossip(self) -> None:
        self.sgd.step()
        self.mix(self.x)

    def GradientTracking(self) -> None:
        grads = [p.grad for p in self.params]
        for p, s, correction in self.parts:
            torch.add(correction, p.grad, out=s)
        self.mix(self.s)
        for p, s, correction in self.parts:
            torch.sub(s, p.grad, out=correction)
            p.grad = s
        self.sgd.step()
        self.mix(self.x)
        for p, grad in zip(self.params, grads, strict=True):
            p.grad = grad

    def FlexATC(self) -> None:
        self.sgd.step()
        self.exchange(self.x.add_(self.correction, alpha=LR))
        torch.mul(self.x, -2 / 3, out=self.s).add_(self.inbox[0], alpha=1 / 3).add_(self.inbox[1], alpha=1 / 3)
        self.x.add_(self.s, alpha=0.5)
        self.correction.add_(self.s, alpha=0.5 / LR)


def with_gradients() -> list[Tensor]:
    torch.manual_seed(0)  # so that the wrapper and the bare loop can be compared
    params = list(contenders.net().parameters())
    for p in params:
        p.grad = torch.full_like(p, 1e-3 * dist.get_rank())
    return params


def live_bytes() -> int:
    gc.collect()
    storages = (each.untyped_storage() for each in gc.get_objects() if type(each) in (Tensor, torch.nn.Parameter))
    total = reached = 0
    for start, size in sorted((storage.data_ptr(), storage.nbytes()) for storage in storages):
        total += max(0, start + size - max(start, reached))  # a parameter's storage lies within the flat one
        reached = max(reached, start + size)
    return total


def repeat(step: Callable[[], None]) -> None:
    for _ in range(STEPS):
        step()


def row(name: str, network: torchdec.Network) -> list[str]:
    bare, params, idle = Bare(with_gradients()), with_gradients(), contenders.alone(contenders.Learner(torch.optim.SGD))
    before = live_bytes()
    optimizer = getattr(torchdec, name)(torch.optim.SGD(params, lr=LR), network)
    pairs = [
        [timed(idle, partial(repeat, step)) for step in (optimizer.step, getattr(bare, name))]
        for _ in range(REPEATS + 1)
    ][1:]
    torch.testing.assert_close(optimizer._flat.x[0], bare.x)
    times = [f"{1e3 * statistics.median(each) / STEPS:.1f}" for each in zip(*pairs, strict=True)]
    ratio = statistics.median(ours / theirs for ours, theirs in pairs)
    return [name, *times, f"{ratio:.2f}", f"{(live_bytes() - before) / bare.x.nbytes:.2f}"]


def main() -> None:
    network = torchdec.Network("ring")
    rows = [row(name, network) for name in ("Gossip", "GradientTracking", "FlexATC")]
    if dist.get_rank() == 0:
        table(["wrapper", "ms a step", "bare loop", "ratio", "extra memory, in models"], rows)


if __name__ == "__main__":
    main()
