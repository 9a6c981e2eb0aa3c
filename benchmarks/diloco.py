"""With DiLoCo's settings, the iterates of `LocalSteps` are those of torchft's DiLoCo. Needs root.

    pip install torchft==0.2.0 opentelemetry-sdk==1.39.1 opentelemetry-exporter-otlp-proto-http==1.39.1
    sudo python -m benchmarks.diloco

torchft listens everywhere, so the processes get a network namespace to themselves.
"""

import contextlib
import socket
import sys
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import nn

import torchdec
from benchmarks._namespaces import namespaces
from examples.text import BATCH, CONTEXT, Transformer

AGENTS, PERIOD, STEPS, OUTER_LR, OUTER_MOMENTUM = 3, 5, 22, 0.7, 0.9
LIGHTHOUSE = "localhost:7100"


@contextlib.contextmanager
def torchft_diloco(model: nn.Module, inner: torch.optim.Optimizer) -> Iterator[torch.optim.Optimizer]:
    import torchft.coordination
    from torchft.local_sgd import DiLoCo

    socket.gethostname = lambda: "localhost"  # which it advertises
    rank, store = dist.get_rank(), dist.TCPStore("localhost", 0, is_master=True, wait_for_workers=False)
    server = None if rank else torchft.coordination.LighthouseServer(LIGHTHOUSE, min_replicas=AGENTS)
    dist.barrier()
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(),
        lambda state: None,
        dict,
        min_replica_size=AGENTS,
        use_async_quorum=False,
        init_sync=False,  # all start alike, and it would also copy the first one's inner state
        rank=0,
        world_size=1,
        store_addr="localhost",
        store_port=store.port,
        lighthouse_addr=f"http://{LIGHTHOUSE}",
        replica_id=str(rank),
        hostname="localhost",
    )
    outer = torch.optim.SGD(model.parameters(), OUTER_LR, OUTER_MOMENTUM, nesterov=True)
    with DiLoCo(manager, [model], inner, outer, sync_every=PERIOD, pin_memory=False):
        yield inner
    dist.barrier()
    manager.shutdown(wait=False)
    if server:
        server.shutdown()


@contextlib.contextmanager
def ours(model: nn.Module, inner: torch.optim.Optimizer) -> Iterator[torch.optim.Optimizer]:
    settings = {"period": PERIOD, "outer_lr": OUTER_LR, "outer_momentum": OUTER_MOMENTUM, "share_moments": False}
    yield torchdec.LocalSteps(inner, torchdec.Network("pairs"), **settings)


def compare() -> None:
    rank, runs = torchdec.Network().local_agents[0], []
    for wrap in (ours, torchft_diloco):
        torch.manual_seed(0)
        model, draws, iterates = Transformer().double(), torch.Generator().manual_seed(rank), []
        with wrap(model, torch.optim.AdamW(model.parameters(), 3e-3)) as optimizer:
            for _ in range(STEPS):
                optimizer.zero_grad()
                model(torch.randint(30, (BATCH, CONTEXT + 1), generator=draws) + 20 * rank).backward()
                optimizer.step()
                iterates.append(nn.utils.parameters_to_vector(model.parameters()).detach())
        runs.append(torch.stack(iterates))
    moved, apart = (runs[0][-1] - runs[0][0]).abs().max(), (runs[0] - runs[1]).abs().max()
    print(f"agent {rank}: weights moved by up to {moved:.2g}, and differ from torchft's by {apart:.2g}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["agent"]:
        compare()
    else:
        with namespaces(AGENTS) as hosts:
            agents = hosts.ranks([sys.executable, "-m", __spec__.name, "agent"], one_host=True)
            sys.exit(max(each.wait() for each in agents))
