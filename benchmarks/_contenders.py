"""One model trained by torchdec and by its peers, each with its best settings, behind one interface."""

import contextlib
import os
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

import torchdec
from torchdec._utils.tensors import holding
from torchdec.models import mlp

BATCH = 64
DILOCO_PERIOD = 30
_LIGHTHOUSE_PORT = 7100


def net() -> nn.Module:
    return mlp((784,), 10, hidden=(1024, 256))


@dataclass
class Learner:
    """What an agent would train if it were alone."""

    optimizer: Callable[[Any], torch.optim.Optimizer]
    net: Callable[[], nn.Module] = net
    loss: Callable[..., Tensor] = lambda model, x, y: cross_entropy(model(x), y)
    seed: int = 0

    def model(self) -> nn.Module:
        torch.manual_seed(self.seed)
        return self.net()


@dataclass
class Contender:
    model: nn.Module
    step: Callable[..., None]
    optimizers: Callable[[], list[torch.optim.Optimizer]]
    drain: Callable[[], None] = lambda: None  # waits for whatever is still on the wire
    agrees: bool = False  # whether all ranks have the same model
    closing: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        if self.agrees:
            yield
            return
        params = [p.data for p in self.model.parameters()]
        mean = torch.cat([p.flatten() for p in params]).div_(dist.get_world_size())
        dist.all_reduce(mean)
        parts = mean.split([p.numel() for p in params])
        with holding(params, map(Tensor.view_as, parts, params)):
            yield


def timed(contender: Contender, steps: Callable[[], object]) -> float:
    """Seconds until the slowest rank has done the steps and nothing is left on the wire."""
    dist.barrier()
    began = time.perf_counter()
    steps()
    contender.drain()
    seconds = torch.tensor(time.perf_counter() - began)
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds)


def usual(learner: Learner, model: nn.Module, optimizer: Any, ddp: nn.Module | None = None) -> Contender:
    def step(*batch: Tensor) -> None:
        optimizer.zero_grad()
        learner.loss(ddp or model, *batch).backward()
        optimizer.step()

    agrees = ddp is not None or isinstance(optimizer, torchdec.LowRank)
    return Contender(model, step, lambda: [optimizer], agrees=agrees)


def alone(learner: Learner) -> Contender:
    return usual(learner, model := learner.model(), learner.optimizer(model.parameters()))


def ddp(learner: Learner, half: bool = False) -> Contender:
    wrapped = DistributedDataParallel(model := learner.model(), gradient_as_bucket_view=True, static_graph=True)
    if half:
        wrapped.register_comm_hook(None, fp16_compress_hook)
    return usual(learner, model, learner.optimizer(model.parameters()), wrapped)


def power_sgd(learner: Learner, rank: int) -> Contender:
    """In one bucket, as gloo needs, and compressing from the first step at which torch allows it."""
    wrapped = DistributedDataParallel(model := learner.model(), gradient_as_bucket_view=True, bucket_cap_mb=100)
    state = PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2, orthogonalization_epsilon=1e-12)
    wrapped.register_comm_hook(state, powerSGD_hook)
    return usual(learner, model, learner.optimizer(model.parameters()), wrapped)


def post_local(learner: Learner, period: int) -> Contender:
    """With no warm-up and no DDP wrapper, whose hook would have nothing left to do."""
    model, averager = learner.model(), PeriodicModelAverager(period, period - 1)
    return usual(learner, model, PostLocalSGDOptimizer(learner.optimizer(model.parameters()), averager))


def decent_dp(learner: Learner) -> Contender:
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.remove()
    wrapped = DecentralizedDataParallel(
        model := learner.model(), lambda named: learner.optimizer([p for _, p in named]), topology="one-peer-exp"
    )

    def drain() -> None:
        for work in filter(None, wrapped._comm_ops):
            work.wait()

    return Contender(model, lambda *batch: learner.loss(wrapped, *batch).backward(), lambda: wrapped._optims, drain)


def diloco(
    learner: Learner,
    period: int = DILOCO_PERIOD,
    outer_lr: float = 0.7,
    outer_momentum: float = 0.9,
    **streaming: float,
) -> Contender:
    """torchft's, in one bucket, and with its group formed off the clock. It listens everywhere, so use namespaces."""
    os.environ.setdefault("RUST_LOG", "error")
    import torchft.coordination
    from torchft.local_sgd import DiLoCo

    model, rank, agents = learner.model(), dist.get_rank(), dist.get_world_size()
    contender = usual(learner, model, inner := learner.optimizer(model.parameters()))
    first = os.environ["MASTER_ADDR"]
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((first, _LIGHTHOUSE_PORT))
        host = probe.getsockname()[0]
    socket.gethostname = lambda: host  # which it advertises
    if rank == 0:
        server = torchft.coordination.LighthouseServer(f"{first}:{_LIGHTHOUSE_PORT}", agents, quorum_tick_ms=10)
        contender.closing.callback(server.shutdown)
    dist.barrier()
    store = dist.TCPStore(host, 0, is_master=True, wait_for_workers=False)
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(),
        lambda state: None,
        dict,
        min_replica_size=agents,
        use_async_quorum=False,
        init_sync=False,  # all start alike, and it would also copy the first one's inner state
        rank=0,
        world_size=1,
        store_addr=host,
        store_port=store.port,
        lighthouse_addr=f"http://{first}:{_LIGHTHOUSE_PORT}",
        replica_id=str(rank),
        hostname=host,
    )
    contender.closing.callback(lambda: (dist.barrier(), manager.shutdown(wait=False), store))
    outer = torch.optim.SGD(model.parameters(), outer_lr, outer_momentum, nesterov=outer_momentum > 0)
    buckets = {"use_bucketization": True, "bucket_cap_mb": 100}
    hooks = DiLoCo(manager, [model], inner, outer, period, pin_memory=False, **buckets, **streaming)
    contender.closing.enter_context(hooks)
    manager.start_quorum()
    return contender


def ours(
    learner: Learner, method: Any = torchdec.Gossip, graph: str = "pairs", links: Any = None, **options: Any
) -> Contender:
    """`links` are the arguments of a `Network` with peers."""
    model, network = learner.model(), torchdec.Network(graph, **links or {})
    optimizer = method(learner.optimizer(model.parameters()), network, **options)
    contender = usual(learner, model, optimizer)
    if options.get("overlap"):
        contender.drain = torch.no_grad()(optimizer._receive)
    if links:
        contender.closing.callback(network.session.close, has_finished=True)
    return contender
