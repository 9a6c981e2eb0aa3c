"""One MLP trained by torchdec and by its peers, each with its best settings, behind one interface."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.functional import cross_entropy

import torchdec
from torchdec.models import mlp

BATCH = 64
Local = Callable[[Any], torch.optim.Optimizer]


@dataclass
class Contender:
    model: nn.Module
    step: Callable[[Tensor, Tensor], None]
    optimizers: Callable[[], list[torch.optim.Optimizer]]
    drain: Callable[[], None] = lambda: None  # waits for whatever is still on the wire
    agrees: bool = False  # whether all ranks have the same model

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        if self.agrees:
            yield
            return
        own = [p.detach().clone() for p in self.model.parameters()]
        for p in self.model.parameters():
            dist.all_reduce(p.data.div_(dist.get_world_size()))
        yield
        for p, value in zip(self.model.parameters(), own, strict=True):
            p.data.copy_(value)


def timed(contender: Contender, steps: Callable[[], object]) -> float:
    """Seconds until the slowest rank has done the steps and nothing is left on the wire."""
    dist.barrier()
    began = time.perf_counter()
    steps()
    contender.drain()
    seconds = torch.tensor(time.perf_counter() - began)
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds)


def net() -> nn.Module:
    torch.manual_seed(0)
    return mlp((784,), 10, hidden=(1024, 256))


def usual(model: nn.Module, optimizer: Any, forward: nn.Module | None = None, agrees: bool = False) -> Contender:
    def step(x: Tensor, y: Tensor) -> None:
        optimizer.zero_grad()
        cross_entropy((forward or model)(x), y).backward()
        optimizer.step()

    return Contender(model, step, lambda: [optimizer], agrees=agrees)


def alone(local: Local) -> Contender:
    return usual(model := net(), local(model.parameters()))


def ddp(local: Local, half: bool = False) -> Contender:
    wrapped = nn.parallel.DistributedDataParallel(model := net(), gradient_as_bucket_view=True, static_graph=True)
    if half:
        wrapped.register_comm_hook(None, fp16_compress_hook)
    return usual(model, local(model.parameters()), wrapped, agrees=True)


def power_sgd(local: Local, rank: int) -> Contender:
    """In one bucket, as gloo needs, and compressing from the first step at which torch allows it."""
    wrapped = nn.parallel.DistributedDataParallel(model := net(), gradient_as_bucket_view=True, bucket_cap_mb=100)
    state = PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2, orthogonalization_epsilon=1e-12)
    wrapped.register_comm_hook(state, powerSGD_hook)
    return usual(model, local(model.parameters()), wrapped, agrees=True)


def post_local(local: Local, period: int) -> Contender:
    """With no warm-up and no DDP wrapper, whose hook would have nothing left to do."""
    model = net()
    return usual(model, PostLocalSGDOptimizer(local(model.parameters()), PeriodicModelAverager(period, period - 1)))


def decent_dp(local: Local) -> Contender:
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.remove()
    wrapped = DecentralizedDataParallel(
        model := net(), lambda named: local([p for _, p in named]), topology="one-peer-exp"
    )

    def drain() -> None:
        for work in filter(None, wrapped._comm_ops):
            work.wait()

    return Contender(model, lambda x, y: cross_entropy(wrapped(x), y).backward(), lambda: wrapped._optims, drain)


def ours(local: Local, method: Any = torchdec.Gossip, graph: str = "pairs", **options: Any) -> Contender:
    model = net()
    optimizer = method(local(model.parameters()), torchdec.Network(graph), **options)
    result = usual(model, optimizer, agrees=method is torchdec.LowRank)
    if options.get("overlap"):
        result.drain = torch.no_grad()(optimizer._receive)
    return result
